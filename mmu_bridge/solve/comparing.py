"""Compare the outcomes of two solves, rank by rank."""

import math
from collections.abc import Hashable

from mmu_bridge.solve.attempt import Outcome
from mmu_bridge.solve.terms.term import Level
from mmu_bridge.solve.tuning import RANKING


def loses(found: Outcome, other: Outcome, rank: float) -> bool:
    """Say whether a plan is later than another, or worse in a limit up to a rank with no gain in an earlier rank."""
    late_s, other_s = found.candidate.late_s, other.candidate.late_s
    if bool(late_s) != bool(other_s):
        return late_s > other_s
    if late_s - other_s > RANKING.equally_late * other.candidate.seconds:  # being less late makes up for nothing
        return True
    worse, better = first_worse(found, other), first_worse(other, found)
    return worse <= min(rank, better) and worse < math.inf


def first_worse(found: Outcome, other: Outcome) -> float:
    """Return the earliest rank in which a plan misses a limit that another meets, or misses it by more."""
    allowed = {own.key: excess + 2 * own.slack_gy(excess) for own, excess in other.candidate.missed.items()}
    worse = (own.rank for own in found.missed() if found.candidate.missed[own] > allowed.get(own.key, 0))
    return min(worse, default=math.inf)


def before(rank: float) -> float:
    """Return a rank that takes in all earlier ones, and not this one."""
    return math.nextafter(rank, -math.inf)


def held_levels(best: Outcome, rank: float, *, has_slack: bool = True) -> dict[Hashable, Level]:
    """Return levels that keep the missed constraints, and the missed goals before a rank, where a plan has them."""
    return {
        limit.key: limit.as_achieved(best.rows, excess_gy, has_slack=has_slack)._replace(strength=RANKING.firm)
        for limit, excess_gy in best.candidate.missed.items()
        if 0 < limit.rank < rank or limit in best.problem.constraints
    }
