"""Define what a plan from a protocol minimises while its goals hold. docs/reference/protocols.md lists the terms."""

import math
from dataclasses import replace

import numpy as np

from mmu_bridge.model.arrays import Bools, Ints
from mmu_bridge.model.breathing import excursion_mm
from mmu_bridge.model.course import Course
from mmu_bridge.model.geometry.structure import with_margins
from mmu_bridge.model.goals.ceilings import ceilings_of
from mmu_bridge.model.goals.metrics import MeanDose, PointDose, PowerMean, Side
from mmu_bridge.model.goals.objective import Objective, Robustness
from mmu_bridge.model.goals.parts import TermGroup
from mmu_bridge.model.goals.protocol import placed_goals
from mmu_bridge.model.scenarios import largest_errors

# The penalties define the reported objective. Those on one figure are per Gy of the prescription, so no unit matters.
_EVEN, _CONFORMAL, _FAR_AWAY, _LESS_DOSE = 1000.0, 10.0, 2e4, 12.0
_SPARED_MEAN, _SPARED_PEAK, _BESIDE_A_PEAK = 65.0, 33.0, 4.0
"""These are near the knee on six head-and-neck patients: ten times as much gains 1 Gy, and costs body and maximum."""
_SERIAL_EXPONENT = 14.0
"""An EUD of this exponent stands for an organ's peak, and follows it also where a contour is far too wide."""
_CONFORMAL_LEVEL, _FAR_LEVEL = 0.5, 0.75
"""Of the lowest prescription. The second is what one beam may give on its way in."""
_COOL, _HOT_LEVEL, _HOT_RIM_MM = 1e5, 0.97, 6.0
"""The level is of the guard's ceiling. On POPI they take the hottest 0.1 cc of any phase from 118 to under 110 %."""
_PENUMBRA_MM = 15.0
"""Beyond this distance from the targets, and any set-up error or motion, no high dose is needed to cover them."""


def default_objectives(case: Course) -> list[TermGroup]:
    """Ask for targets that are even at their own doses, a conformal dose, and little of it in organs and body.

    Each of several CT phases has its share of the penalties.
    """
    return [
        replace(
            group, objectives=tuple(replace(own, penalty=own.penalty / len(case.phases)) for own in group.objectives)
        )
        for phase in case.phases
        for group in _in_phase(phase)
    ]


def _in_phase(case: Course) -> list[TermGroup]:
    if case.prescription is None or not case.has_protocol:
        return []
    level = np.zeros(case.dose_grid.size, np.float32)
    targets = {index: dose_gy for index, dose_gy in case.targets.items() if case.whole_voxels[index].size}
    for index, dose_gy in targets.items():
        level[case.whole_voxels[index]] = np.maximum(level[case.whole_voxels[index]], dose_gy)
    outside, top_gy = np.flatnonzero(level == 0), case.prescription[1]
    target_count = level.size - outside.size
    if not target_count:
        return []

    groups = []
    for index, dose_gy in targets.items():
        own = case.whole_voxels[index][level[case.whole_voxels[index]] == np.float32(dose_gy)]
        # Between counting each target alike and each voxel alike.
        even = Objective(PointDose(), dose_gy, _EVEN * math.sqrt(own.size / target_count))
        groups.append(
            TermGroup(
                (case.view(own, scope=case.prescribed),),
                (even,),
                structure=index,
                is_target=True,
                prescribed_gy=dose_gy,
            )
        )
    groups += _sparing(case, top_gy)
    # Summed and not averaged, so that the length of the scan does not matter.
    size = outside.size / target_count
    conformal = Objective(PointDose(), _CONFORMAL_LEVEL * min(targets.values()), _CONFORMAL * size, Side.OVER)
    little = Objective(MeanDose(), 0, _LESS_DOSE * top_gy * size, is_squared=False)
    groups.append(TermGroup((case.view(outside, scope=case.prescribed),), (conformal, little)))
    far = case.memo.get(
        "far", [case.dose_grid, *map(case.whole_voxels.__getitem__, targets)], None, lambda: _far_from(case, level > 0)
    )
    # It is steep, or streaks reach the prescription. It saturates, or a single beam's entrance would outweigh goals.
    far_gy, penalty = _FAR_LEVEL * min(targets.values()), _FAR_AWAY * far.size / target_count
    no_streak = Objective(PointDose(), far_gy, penalty, Side.OVER, saturation=top_gy**2)
    groups.append(TermGroup((case.view(far, scope=case.prescribed),), (no_streak,)))
    groups += _cool_in_each_phase(case, level > 0)
    return [group for group in groups if group.views[0].voxels.size]


def _cool_in_each_phase(case: Course, is_target: Bools) -> list[TermGroup]:
    """Put a price on hot spots at the targets in single breathing phases, where robust goals look at those anyway.

    Hot spots that only the mean evens out cost next to nothing to avoid, and come back whenever the breath changes.
    """
    ceilings = ceilings_of(case) if case.phase_scenarios and not case.earlier else None
    if ceilings is None or not any(criterion.is_robust for criterion in case.criteria):
        return []
    near = with_margins(np.flatnonzero(is_target), case.dose_grid, ((_HOT_RIM_MM,) * 2,) * 3)
    level_gy, size = _HOT_LEVEL * float(ceilings.at(near).max()), near.size / np.count_nonzero(is_target)
    cool = Objective(PointDose(), level_gy, _COOL * size, Side.OVER, robustness=Robustness.STOCH)
    return [TermGroup((case.view(near, scope=case.prescribed),), (cool,))]


def _sparing(case: Course, prescription_gy: float) -> list[TermGroup]:
    """Put a price on each organ's own figure, so that it falls on below its limit while that costs little."""
    ranks: dict[tuple[int, bool], float] = {}
    for goal in (organ for own in placed_goals(case) for organ in own.organs):
        is_organ = goal.structure not in case.targets and goal.voxels.size
        if is_organ and goal.side > 0 and goal.ranked.names_a_dose and not _holds_a_target(case, goal.voxels):
            ranks.setdefault((goal.structure, goal.is_on_peak), goal.rank)
    mean = Objective(MeanDose(), 0, _SPARED_MEAN * prescription_gy, is_squared=False)
    peak = Objective(PowerMean(_SERIAL_EXPONENT), 0, _SPARED_PEAK * prescription_gy, is_squared=False)
    with_peak = peak, replace(mean, penalty=_BESIDE_A_PEAK * prescription_gy)
    return [
        TermGroup(
            (case.view(case.whole_voxels[index]),), with_peak if is_serial else (mean,), structure=index, rank=rank
        )
        for (index, is_serial), rank in ranks.items()
    ]


def _holds_a_target(case: Course, voxels: Ints) -> bool:
    """Say whether a structure holds nearly all of the main target, as the body does, so that its peak cannot fall."""
    assert case.prescription is not None
    return bool(np.isin(case.whole_voxels[case.prescription[0]], voxels, assume_unique=True).mean() > 0.9)


def _far_from(case: Course, is_target: Bools) -> Ints:
    """Return the voxels that lie beyond the targets' penumbra."""
    setup_mm = largest_errors(case.known_errors)[0] if case.known_errors else 0.0
    if breathing := case.patient.breathing:
        setup_mm += max(excursion_mm(breathing.shifts_of(case.structures[index])) for index in case.targets)
    near = with_margins(np.flatnonzero(is_target), case.dose_grid, ((_PENUMBRA_MM + setup_mm,) * 2,) * 3)
    return np.setdiff1d(np.arange(is_target.size), near, assume_unique=True)
