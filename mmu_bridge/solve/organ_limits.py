"""Keep the number in an organ's limit from steering the search for layers, so that a tighter one gives no more dose.

That search is not exhaustive, and any change to what it is asked leads it to other layers, better or worse.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from functools import partial

from mmu_bridge.model.goals.formulation import Formulation
from mmu_bridge.model.goals.protocol import PlacedGoal
from mmu_bridge.solve.attempt import Attempt, Kept, Outcome
from mmu_bridge.solve.comparing import before, first_worse, held_levels, loses
from mmu_bridge.solve.problem import Iterate
from mmu_bridge.solve.terms.term import Level, Status
from mmu_bridge.solve.tuning import RANKING, SELECTION

_OUT_OF_SIGHT = 100.0
"""No dose comes near so many prescriptions."""


class OrganLimits:
    """The upper limits on organs are lifted at first, and each counts only once a plan has broken it.

    None is lifted if no layers are searched for, or if the search goes on from a given plan.
    """

    def __init__(self, attempt: Attempt, whole: Formulation) -> None:
        self._attempt, self._whole = attempt, whole
        self._ranks = {
            goal.key: goal.rank
            for goal in (whole.goals if attempt.limits.delivery.is_limited and attempt.start is None else ())
            if goal.side > 0 and goal.ranked.names_a_dose and not goal.ranked.is_open
            if goal.structure not in goal.case.targets
        }
        self._lifted = set(self._ranks)

    def without_rank(self, rank: float) -> Formulation:
        """Return the formulation with only the limits of this rank lifted, for a plan that keeps the others."""
        self._lifted = {key for key, own in self._ranks.items() if own == rank}
        return self._restated(self._lifted)

    def solved_before(self, rank: float) -> Outcome | None:
        """Solve with all limits lifted, and then bring in those of the ranks before this one.

        None is minimised, which would leave the later ranks no layers. If one is missed, the plan without those is
        made too.
        """
        found = self._attempt.run(self._restated(self._lifted))
        for own in sorted({own for own in self._ranks.values() if own < rank}):
            found = found and self.brought_in(found, own, minimises=False)
        return found

    def brought_in(self, start: Outcome, rank: float, *others: Outcome, minimises: bool = True) -> Outcome:
        """Bring in the limits of one rank. No earlier rank may end worse than in the start, or in the other plans.

        A plan that breaks some is optimised on its own layers. Those that it still misses are minimised instead, on
        these layers and on new ones, so that what they reach does not depend on what they ask for.
        """
        if rank not in self._ranks.values():
            return start
        start = self._judged(start, rank)
        if not self._missed(start, rank):
            return start
        self._lifted -= self._missed(start, rank)
        references = start, *others
        found = self._carried(start, rank, (), references)
        out_of_reach = self._missed(found, rank)
        is_free = first_worse(found, start) > max(goal.rank for goal in self._whole.goals)
        if not out_of_reach and is_free:
            return found
        out_of_reach = out_of_reach if minimises else set()
        # On given layers, a large problem ends at the same figure whatever is asked. A small one does only roughly.
        is_steady = start.problem.is_large or not out_of_reach
        tries = [found if is_steady else self._carried(start, rank, out_of_reach, references)]
        searching = replace(self._attempt, is_promising=partial(_could_gain, tries[0], rank))
        if anew := self._solved(searching, rank, out_of_reach, {}, Kept.NOTHING):
            tries += [anew] * _keeps_ranks(anew, references, rank)
        best = min(tries, key=lambda own: _misses(own, rank))
        best = best if is_steady else self._carried(best, rank, out_of_reach, references)
        if out_of_reach - self._missed(best, rank):  # which has then taken more than it needs
            return self._carried(best, rank, (), references)
        return best

    def _carried(
        self, plan: Outcome, rank: float, minimised: Collection[Hashable], references: tuple[Outcome, ...]
    ) -> Outcome:
        """Optimise a plan on its layers, with less weight on a rank's limits while they cost an earlier one."""
        for number in range(RANKING.tries):
            weakened = [key for key, own in self._ranks.items() if own == rank and number]
            levels = dict.fromkeys(weakened, Level(Status.RELAXED, strength=RANKING.weakening**number))
            levels |= held_levels(plan, rank)
            kept = Kept.SPOTS if number > 1 else Kept.LAYERS
            found = self._solved(self._attempt.carried_on(plan), rank, minimised, levels, kept)
            if found and _keeps_ranks(found, references, rank):
                return min(found, plan, key=lambda own: _misses(own, rank))
        return plan

    def _solved(
        self,
        attempt: Attempt,
        rank: float,
        minimised: Collection[Hashable],
        levels: Mapping[Hashable, Level],
        kept: Kept,
    ) -> Outcome | None:
        """Solve, and go on for as long as the plan breaks a limit up to this rank that was lifted."""
        while found := attempt.run(self._restated(self._lifted, minimised), levels, kept):
            found = self._judged(found, rank)
            if not (broken := self._lifted & {own.key for own in found.missed()}):
                break
            self._lifted -= broken
            attempt, kept = attempt.carried_on(found), Kept.LAYERS
        return found

    def _judged(self, found: Outcome, rank: float) -> Outcome:
        return self._attempt.judged(self._restated([key for key, own in self._ranks.items() if own > rank]), found)

    def _missed(self, found: Outcome, rank: float) -> set[Hashable]:
        return {own.key for own in found.missed() if self._ranks.get(own.key) == rank}

    def _restated(self, lifted: Collection[Hashable], minimised: Collection[Hashable] = ()) -> Formulation:
        def restated(goal: PlacedGoal) -> PlacedGoal:
            if goal.key in lifted:
                return replace(goal, moved_gy=_OUT_OF_SIGHT * self._whole.scale.dose_gy)
            if goal.key in minimised:
                return replace(goal, allows_no_volume=True) if goal.is_on_volume else replace(goal, moved_gy=0.0)
            return goal

        whole = self._whole
        return replace(whole, goals=tuple(map(restated, whole.goals))) if lifted or minimised else whole


def _keeps_ranks(found: Outcome, references: tuple[Outcome, ...], rank: float) -> bool:
    return not any(loses(found, other, before(rank)) for other in references)


def _could_gain(found: Outcome, first_rank: float, opening: Iterate) -> bool:
    """Say whether, with all layers open, a goal that a plan misses would be met or come noticeably nearer."""
    missed = (own for own in found.missed() if own.rank >= first_rank)
    pairs = ((own, own.beyond(found.rows), own.beyond(opening.values.rows)) for own in missed)
    return any(
        least <= 0 or now - least > SELECTION.worth_other_layers * (own.limit_gy + own.side * now)
        for own, now, least in pairs
    )


def _misses(found: Outcome, first_rank: float) -> list[tuple[int, float]]:
    """Return for this rank and each later one how many limits a plan misses, and by how many Gy in sum."""
    ranks = sorted({own.rank for own in found.problem.goals if own.rank >= first_rank})
    by_rank = ([gy for own, gy in found.candidate.missed.items() if own.rank == rank] for rank in ranks)
    return [(len(own), sum(own)) for own in by_rank]
