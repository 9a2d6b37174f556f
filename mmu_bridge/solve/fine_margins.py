"""Give the goals that a plan meets just the margins that they need to stay met on a fine dose grid."""

import math
from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

from mmu_bridge.model.goals.protocol import PlacedGoal
from mmu_bridge.model.solution import FineMiss
from mmu_bridge.solve.attempt import Attempt, Kept, Outcome
from mmu_bridge.solve.comparing import before, held_levels, loses
from mmu_bridge.solve.fine_dose import Checked, FineDose
from mmu_bridge.solve.terms.term import Level, Status
from mmu_bridge.solve.tuning import FINE_GRID, RANKING


class _Round(NamedTuple):
    """A round is a plan with what the fine grid makes of it."""

    plan: Outcome
    checks: list[Checked]
    misses: list[Checked]
    has_lost: bool
    """Whether a goal has paid for it."""

    @property
    def score(self) -> tuple[bool, list[float], float]:
        """The least is best: it costs no goal, and misses the fewest limits of the earliest ranks, by the least."""
        ranks = sorted((-own.limit.rank for own in self.misses), reverse=True)
        return self.has_lost, ranks, sum(own.beyond_gy for own in self.misses)


def with_fine_margins(attempt: Attempt, plan: Outcome) -> tuple[Outcome, list[FineMiss]]:
    """Return a plan on the same spots that keeps its limits on the fine grid too, and those that it does not keep."""
    best, goals = _Rounds(attempt, plan).best(), {own.key: own for own in plan.formulation.goals}
    left = ((own, goals.get(own.limit.key)) for own in best.misses)
    return best.plan, [
        FineMiss(own.limit.label, own.beyond_gy * attempt.case.fractions, _unit(goal))
        for own, goal in left
        if not (goal and goal.is_around)  # which may be missed while the index that it stands for is met
    ]


class _Rounds:
    """In these rounds the fine grid's limits are a rank after all others."""

    def __init__(self, attempt: Attempt, plan: Outcome) -> None:
        self._attempt, self._first, self._dose = attempt, plan, FineDose(plan)
        self._scale_gy, self._times_missed = plan.formulation.scale.dose_gy, Counter[Hashable]()

    def best(self) -> _Round:
        """Go on until all hold. If two rounds in a row cost a goal, a last one seeks what costs next to nothing."""
        best = latest = self._judged(self._first)
        failures = 0
        for _ in range(FINE_GRID.rounds):
            has_room = failures < 2
            if not best.misses or (found := self._after(latest if has_room else best, has_room=has_room)) is None:
                break
            best = min(best, found, key=lambda own: own.score)
            latest, failures = found, found.has_lost * (failures + 1)
            self._times_missed.update(own.fine.key for own in found.misses if not found.has_lost)
            if not has_room:
                break
        return best

    def _judged(self, plan: Outcome) -> _Round:
        goals, checks = {own.key for own in plan.formulation.goals}, self._dose.checked(plan)
        leeway_gy = FINE_GRID.safeguards_leeway * self._scale_gy
        misses = [own for own in checks if own.beyond_gy > leeway_gy * (own.limit.key not in goals)]
        return _Round(plan, checks, misses, loses(plan, self._first, before(math.inf)))

    def _after(self, start: _Round, *, has_room: bool) -> _Round | None:
        limits = tuple(own.fine for own in start.checks if own.beyond_gy > -FINE_GRID.near * self._scale_gy)
        levels = {own.key: Level(strength=RANKING.firm) for own in self._first.problem.goals}
        levels |= held_levels(self._first, math.inf, has_slack=has_room)
        for own in limits:
            rising = min(FINE_GRID.strength * 2.0 ** self._times_missed[own.key], FINE_GRID.strongest)
            levels[own.key] = Level(Status.RELAXED, strength=rising if has_room else FINE_GRID.weak)
        formulation = replace(self._first.formulation, fine_limits=limits)
        found = self._attempt.carried_on(start.plan).run(formulation, levels, Kept.SHAPE)
        return found and self._judged(found)


def _unit(goal: PlacedGoal | None) -> str:
    if goal and not goal.ranked.names_a_dose:
        return ""
    return "Gy in the dose to that volume" if goal and goal.is_on_volume else "Gy"
