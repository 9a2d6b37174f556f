"""Keep every goal from being lost to a later rank or to an objective. docs/reference/protocols.md has the method."""

from bisect import bisect_right
from collections.abc import Callable
from functools import partial

from mmu_bridge.model.goals.formulation import Formulation
from mmu_bridge.solve.attempt import Attempt, Kept, Outcome
from mmu_bridge.solve.comparing import before, held_levels, loses
from mmu_bridge.solve.organ_limits import OrganLimits
from mmu_bridge.solve.terms.term import Level, Status
from mmu_bridge.solve.tuning import RANKING


def solve_by_rank(attempt: Attempt, whole: Formulation) -> Outcome | None:
    """Solve for all ranks at once. If one but the last is missed, solve without the last, and then add it.

    That solve is the very one that a protocol without the last rank gets, and the rank is added only where it leaves
    the earlier ones as they were.
    """
    return _Ranking(attempt, whole).up_to(len(whole.ranks))


class _Ranking:
    """A ranking keeps the plan for each number of ranks that it has needed."""

    def __init__(self, attempt: Attempt, whole: Formulation) -> None:
        self._attempt, self._whole, self._plans = attempt, whole, dict[int, Outcome | None]()

    def up_to(self, count: int) -> Outcome | None:
        if count not in self._plans:
            ranks = self._whole.ranks[:count]
            own = self._whole if ranks == self._whole.ranks else self._whole.up_to(ranks[-1])
            self._plans[count] = self._solved(own, ranks) if ranks else self._attempt.run(own)
        return self._plans[count]

    def _solved(self, own: Formulation, ranks: list[float]) -> Outcome | None:
        organs, last = OrganLimits(self._attempt, own), ranks[-1]
        # A goal with no limit is never met, so there is no use in trying all at once.
        is_open = any(goal.ranked.is_open and goal.rank < last for goal in own.goals)
        found = None if is_open else organs.solved_before(last)
        if found and len(ranks) > 1 and _is_needlessly_late(found, partial(self.up_to, len(ranks) - 1)):
            found = None
        missed = [limit.rank for limit in found.missed() if limit.rank < last] if found else ranks[-2:-1]
        if not missed or len(ranks) < 2:
            return found and organs.brought_in(found, last)
        # The ranks after the last one that is missed need no comparison, which saves their solves.
        alone = self.up_to(max(bisect_right(ranks, max(missed)), 1))
        if found and not (alone and loses(found, alone, max(missed))):
            return organs.brought_in(found, last, *filter(None, [alone]))
        if (earlier := self.up_to(len(ranks) - 1)) is None:
            return found and organs.brought_in(found, last)
        return organs.brought_in(_with_rank(self._attempt, organs.without_rank(last), earlier), last, earlier)


def _is_needlessly_late(found: Outcome, earlier: Callable[[], Outcome | None]) -> bool:
    """Say whether a plan misses the time, and the one without its last rank keeps it."""
    if not 0 < found.candidate.late_s < RANKING.hopelessly_late * found.candidate.seconds:
        return False
    return (other := earlier()) is not None and not other.candidate.late_s


def _with_rank(attempt: Attempt, whole: Formulation, earlier: Outcome) -> Outcome:
    """Add the last rank to a plan for the others, with less weight for as long as it would cost an earlier one."""
    rank, best = whole.ranks[-1], attempt.judged(whole, earlier)
    held, own = held_levels(best, rank), [goal.key for goal in whole.goals if goal.rank == rank]
    for number in range(RANKING.tries):
        share = RANKING.weakening**number
        levels = held | dict.fromkeys(own, Level(Status.RELAXED, strength=share))
        # The last tries keep to the spots in use, so that neither the minimum nor a limit on delivery is at stake.
        tries = [partial(attempt.carried_on(best).run, kept=Kept.SPOTS if number > 1 else Kept.NOTHING)]
        if number == 2 and attempt.limits.delivery.is_limited:  # layers chosen without the rank leave it little
            tries.insert(0, partial(attempt.run))
        for run in tries:
            found = run(whole.up_to(rank, share), levels)
            if found and not loses(found, best, before(rank)):
                return found
    return best
