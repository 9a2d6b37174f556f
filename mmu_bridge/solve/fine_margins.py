"""Give the goals that a plan meets just the margins that they need to stay met on a fine dose grid."""

import math
from dataclasses import replace

import numpy as np

from mmu_bridge.model.solution import FineMiss
from mmu_bridge.solve.attempt import Attempt, Kept, Outcome
from mmu_bridge.solve.comparing import before, held_levels, loses
from mmu_bridge.solve.fine_dose import Checked, FineDose
from mmu_bridge.solve.terms.term import Level, Status
from mmu_bridge.solve.tuning import FINE_GRID, RANKING


def with_fine_margins(attempt: Attempt, plan: Outcome) -> tuple[Outcome, list[FineMiss]]:
    """Return a plan on the same spots that keeps its limits on the fine grid too, and those for which there is no room.

    The fine grid's limits are a rank after all others, so no goal pays for them.
    """
    dose, scale_gy = FineDose(plan), plan.formulation.scale.dose_gy

    def misses(checks: list[Checked]) -> list[Checked]:
        return [own for own in checks if own.beyond_gy > (0 if own.is_goal else FINE_GRID.safeguards_leeway * scale_gy)]

    def score(checks: list[Checked]) -> list[tuple[float, float]]:
        """Count the misses rank by rank, and then add them up."""
        ranks = sorted({own.limit.rank for own in checks})
        counts = [(sum(own.limit.rank == rank for own in misses(checks)), 0.0) for rank in ranks]
        return [*counts, (0, sum(own.beyond_gy for own in misses(checks)))]

    held = {own.key: Level(strength=RANKING.firm) for own in plan.problem.goals} | held_levels(plan, math.inf)
    best = latest = plan, dose.checked(plan)
    strength = FINE_GRID.strength
    for _ in range(FINE_GRID.rounds):
        if not misses(best[1]):
            break
        limits = tuple(own.fine for own in latest[1] if own.beyond_gy > -FINE_GRID.near * scale_gy)
        levels = held | {own.key: Level(Status.RELAXED, strength=strength) for own in limits}
        found = attempt.carried_on(latest[0]).run(replace(plan.formulation, fine_limits=limits), levels, Kept.SHAPE)
        if found is None or loses(found, plan, before(math.inf)) or _is_same(found, latest[0]):
            if strength < FINE_GRID.strength:
                break
            strength = FINE_GRID.weak
            continue
        latest = found, dose.checked(found)
        best = min(best, latest, key=lambda own: score(own[1]))
    return best[0], [FineMiss(own.limit.label, own.beyond_gy * attempt.case.fractions) for own in misses(best[1])]


def _is_same(one: Outcome, other: Outcome) -> bool:
    return np.array_equal(one.candidate.weights, other.candidate.weights)
