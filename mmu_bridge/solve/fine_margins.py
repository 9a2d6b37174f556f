"""Give the goals that a plan meets just the margins that they need to stay met on a fine dose grid."""

import math
from dataclasses import replace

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
    goals, leeway_gy = {own.key for own in plan.formulation.goals}, FINE_GRID.safeguards_leeway * scale_gy

    def misses(checks: list[Checked]) -> list[Checked]:
        return [own for own in checks if own.beyond_gy > leeway_gy * (own.limit.key not in goals)]

    def score(checks: list[Checked]) -> list[tuple[float, float]]:
        """Count the misses rank by rank, and then add them up."""
        ranks = sorted({own.rank for own in plan.problem.goals})
        counts = [(sum(own.limit.rank == rank for own in misses(checks)), 0.0) for rank in ranks]
        return [*counts, (0, sum(own.beyond_gy for own in misses(checks)))]

    held = {own.key: Level(strength=RANKING.firm) for own in plan.problem.goals}
    held |= held_levels(plan, math.inf)
    best = latest = plan, dose.checked(plan)
    failures = 0
    for _ in range(FINE_GRID.rounds):
        if not misses(best[1]) or failures == FINE_GRID.failures:
            break
        limits = tuple(own.fine for own in latest[1] if own.beyond_gy > -FINE_GRID.near * scale_gy)
        strength = FINE_GRID.strength * FINE_GRID.weakening**failures
        levels = held | {own.key: Level(Status.RELAXED, strength=strength) for own in limits}
        found = attempt.carried_on(latest[0]).run(replace(plan.formulation, fine_limits=limits), levels, Kept.SHAPE)
        if found is None:
            break
        latest = found, dose.checked(found)
        if loses(found, plan, before(math.inf)):
            failures += 1
            continue
        best = min(best, latest, key=lambda own: score(own[1]))
        if failures and any(own.beyond_gy > FINE_GRID.hopeless * scale_gy for own in latest[1]):
            break
    return best[0], [FineMiss(own.limit.label, own.beyond_gy * attempt.case.fractions) for own in misses(best[1])]
