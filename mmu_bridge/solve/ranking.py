"""Keep every goal from being lost to a later rank or to an objective. docs/reference/protocols.md has the method."""

import math
from bisect import bisect_right
from dataclasses import replace
from functools import cache, partial

from mmu_bridge.model.goals.formulation import Formulation
from mmu_bridge.solve.attempt import Attempt, Outcome
from mmu_bridge.solve.terms.term import Level, Status
from mmu_bridge.solve.tuning import RANKING


def solve_by_rank(attempt: Attempt, whole: Formulation) -> Outcome | None:
    """Solve for all ranks at once. If one but the last is missed, solve without the last, and then add it.

    That solve is the very one that a protocol without the last rank gets, and the rank is added only where it leaves
    the earlier ones as they were.
    """

    @cache
    def up_to(count: int) -> Outcome | None:
        ranks = whole.ranks[:count]
        own = whole if ranks == whole.ranks else whole.up_to(ranks[-1])
        if count < 2:
            return attempt.run(own)
        # A goal with no limit is never met, so there is no use in trying all at once.
        is_open = any(goal.ranked.is_open and goal.rank < ranks[-1] for goal in own.goals)
        found = None if is_open else attempt.run(own)
        missed = [limit.rank for limit in found.missed() if limit.rank < ranks[-1]] if found else [ranks[-2]]
        if not missed:
            return found
        # The ranks after the last one that is missed need no comparison, which saves their solves.
        alone = up_to(max(bisect_right(ranks, max(missed)), 1))
        if found and not (alone and _loses(found, alone, max(missed))):
            return found
        earlier = up_to(count - 1)
        return _with_rank(attempt, own, earlier) if earlier else found

    return up_to(len(whole.ranks))


def _with_rank(attempt: Attempt, whole: Formulation, earlier: Outcome) -> Outcome:
    """Add the last rank to a plan for the others, with less weight for as long as it would cost an earlier one."""
    rank, best = whole.ranks[-1], attempt.judged(whole, earlier)
    held = {
        limit.key: limit.as_achieved(best.rows, excess_gy)._replace(strength=RANKING.firm)
        for limit, excess_gy in best.candidate.missed.items()
        if 0 < limit.rank < rank or limit in best.problem.constraints
    }
    own = [goal.key for goal in whole.goals if goal.rank == rank]
    for number in range(RANKING.tries):
        share = RANKING.weakening**number
        levels = held | dict.fromkeys(own, Level(Status.RELAXED, strength=share))
        # The last tries keep to the spots in use, so that neither the minimum nor a limit on delivery is at stake.
        tries = [partial(replace(attempt, start=best.checkpoint).run, on_same_spots=number > 1)]
        if number == 2 and attempt.limits.delivery.is_limited:  # layers chosen without the rank leave it little
            tries.insert(0, partial(attempt.run))
        for run in tries:
            found = run(whole.up_to(rank, share), levels)
            if found and not _loses(found, best, math.nextafter(rank, 0)):
                return found
    return best


def _loses(found: Outcome, other: Outcome, rank: float) -> bool:
    """Say whether a plan is later than another, or worse in a limit up to a rank with no gain in an earlier rank."""
    if found.candidate.late_s != other.candidate.late_s:
        return found.candidate.late_s > other.candidate.late_s
    worse, better = _first_worse(found, other), _first_worse(other, found)
    return worse <= min(rank, better) and worse < math.inf


def _first_worse(found: Outcome, other: Outcome) -> float:
    """Return the earliest rank in which a plan misses a limit that another meets, or misses it by more."""
    allowed = {own.key: excess + 2 * RANKING.slack * own.scale_gy for own, excess in other.candidate.missed.items()}
    worse = (own.rank for own in found.missed() if found.candidate.missed[own] > allowed.get(own.key, 0))
    return min(worse, default=math.inf)
