"""Tighten goals and constraints to leave room for the noise of the Monte Carlo dose that will judge them."""

import math
from dataclasses import replace
from statistics import NormalDist

from mmu_bridge.model.goals.constraint import Constraint
from mmu_bridge.model.goals.formulation import Formulation
from mmu_bridge.model.goals.metrics import PointDose
from mmu_bridge.model.goals.protocol import PlacedGoal

_LEAST, _MOST = 0.3, 3.0
"""Margins, in standard deviations of a voxel: for a mean, which noise averages out of, and for the ends of a DVH."""
_PILED = 0.7
"""Were all of a structure at its limit, noise would move Dx by the normal quantile of x. Only part of it is."""


def with_margins(formulation: Formulation, noise_share: float) -> Formulation:
    """Tighten a formulation for this noise at the prescription. Noise grows with the root of the dose."""

    def moved(dose_gy: float, sigmas: float) -> float:
        if math.isinf(dose_gy):
            return dose_gy
        return max(dose_gy + sigmas * noise_share * math.sqrt(dose_gy * formulation.scale.dose_gy), dose_gy / 2)

    def goal(own: PlacedGoal) -> PlacedGoal:
        sigmas = _at_volume(own.share) if own.is_voxel_wise else _LEAST
        return replace(own, moved_gy=moved(own.dose_gy, -own.side * sigmas)) if own.ranked.names_a_dose else own

    def constraint(own: Constraint) -> Constraint:
        if not own.names_a_dose or own.objective:
            return own
        if own.is_on_volume:
            up, down = (own.lower > 0) * _at_volume(own.lower / 100), (own.upper < 100) * _at_volume(own.upper / 100)
            return own.with_doses(lambda dose_gy: moved(dose_gy, up - down))
        sigmas = _MOST if isinstance(own.metric, PointDose) else _LEAST
        lower, upper = moved(own.lower, sigmas), moved(own.upper, -sigmas)
        return replace(own, lower=lower, upper=upper) if lower < upper else own

    parts = [replace(part, constraints=tuple(map(constraint, part.constraints))) for part in formulation.parts]
    return replace(formulation, parts=parts, goals=tuple(map(goal, formulation.goals)))


def _at_volume(share: float) -> float:
    return min(max(_PILED * abs(NormalDist().inv_cdf(share)), _LEAST), _MOST) if 0 < share < 1 else _MOST
