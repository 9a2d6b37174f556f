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

    score: list[float]
    """How many limits it misses there in each rank, and then by how many Gy in all."""
    plan: Outcome
    checks: list[Checked]
    misses: list[Checked]


def with_fine_margins(attempt: Attempt, plan: Outcome) -> tuple[Outcome, list[FineMiss]]:
    """Return a plan on the same spots that keeps its limits on the fine grid too, and those that it does not keep.

    The fine grid's limits are a rank after all others. If two rounds in a row cost a goal, there is no room for them
    all, and a last one seeks those that cost next to nothing.
    """
    dose, goals, scale_gy = FineDose(plan), plan.formulation.goals, plan.formulation.scale.dose_gy
    leeways_gy, ranks = {own.key: 0.0 for own in goals}, sorted({own.rank for own in plan.problem.goals})

    def judged(found: Outcome) -> _Round:
        checks, usual_gy = dose.checked(found), FINE_GRID.safeguards_leeway * scale_gy
        misses = [own for own in checks if own.beyond_gy > leeways_gy.get(own.limit.key, usual_gy)]
        counts = (sum(own.limit.rank == rank for own in misses) for rank in ranks)
        return _Round([*counts, sum(own.beyond_gy for own in misses)], found, checks, misses)

    def strength(key: Hashable, has_room: bool) -> float:
        rising = min(FINE_GRID.strength * 2.0 ** times_missed[key], FINE_GRID.strongest)
        return rising if has_room else FINE_GRID.weak

    def after(start: _Round, *, has_room: bool) -> _Round | None:
        limits = tuple(own.fine for own in start.checks if own.beyond_gy > -FINE_GRID.near * scale_gy)
        levels = {own.key: Level(strength=RANKING.firm) for own in plan.problem.goals}
        levels |= held_levels(plan, math.inf, has_slack=has_room)
        levels |= {own.key: Level(Status.RELAXED, strength=strength(own.key, has_room)) for own in limits}
        found = attempt.carried_on(start.plan).run(replace(plan.formulation, fine_limits=limits), levels, Kept.SHAPE)
        return found and judged(found)

    best = latest = judged(plan)
    failures, times_missed = 0, Counter[Hashable]()
    for _ in range(FINE_GRID.rounds):
        has_room = failures < 2
        if not best.misses or (found := after(latest if has_room else best, has_room=has_room)) is None:
            break
        latest, has_lost = found, loses(found.plan, plan, before(math.inf))
        best = found if not has_lost and found.score < best.score else best
        failures = has_lost * (failures + 1)
        times_missed.update(own.fine.key for own in found.misses if not has_lost)
        if not has_room:
            break
    by_key = {own.key: own for own in goals}
    left = ((own, by_key.get(own.limit.key)) for own in best.misses)
    return best.plan, [
        FineMiss(own.limit.label, own.beyond_gy * attempt.case.fractions, _unit(goal))
        for own, goal in left
        if not (goal and goal.is_around)  # which may be missed while the index that it stands for is met
    ]


def _unit(goal: PlacedGoal | None) -> str:
    if goal and not goal.ranked.names_a_dose:
        return ""
    return "Gy in the dose to that volume" if goal and goal.is_on_volume else "Gy"
