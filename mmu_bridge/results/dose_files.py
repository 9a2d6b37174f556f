"""Write the RT Dose files of a plan."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydicom.dataset import Dataset

from mmu_bridge.analysis.breathing import describe_breath
from mmu_bridge.analysis.robustness import WORST_CASES, worst_case_doses
from mmu_bridge.dicom.write.instance import save
from mmu_bridge.dicom.write.rt_dose import as_sum, build_dose
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.course import Course
from mmu_bridge.model.delivery.interplay import Interplay
from mmu_bridge.model.geometry.computed_region import ComputedRegion
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.points import COARSEST
from mmu_bridge.model.plan import Plan

FOUR_D = "4D dose"
"""This stands in the SeriesDescription of the mean over the breathing phases."""
_MOST_SUM_VOXELS = 2**24
"""A file of 32 MB, which holds a head at the size of its CT's voxels."""


def exported_dose(dose_gy: Floats, region: ComputedRegion, **described: Any) -> Dataset:
    """Build an RT Dose that goes a voxel beyond the skin and the grid, so that other programs find our figures."""
    return build_dose(*region.exported(dose_gy), **described)


def summed_dose(plan: Plan, **described: Any) -> Dataset:
    """Build the RT Dose of a plan and its earlier doses, on a grid that keeps the detail of each."""
    case = plan.case
    assert case.earlier is not None
    parts, region = case.earlier.parts, case.computed_region
    if all(part.grid.matches(case.dose_grid) for part in parts):
        dose_gy, grid = region.exported(plan.dose)
    else:
        (own_gy, own_grid), grid = region.exported(plan.own_dose), _sum_grid(plan)
        cube_gy = own_grid.sample_linear(own_grid.to_cube(own_gy), grid)
        for part in parts:
            cube_gy += part.grid.sample_linear(part.cube_gy, grid)
        dose_gy = grid.to_flat(cube_gy)
    plans, is_mapped = [own for part in parts for own in part.plans], any(part.is_mapped for part in parts)
    return as_sum(build_dose(dose_gy * case.fractions, grid, **described), plans, is_mapped=is_mapped)


def _sum_grid(plan: Plan) -> Grid:
    """Return the CT's voxels around the patient, where the figures are taken. A finer dose adds planes between them."""
    case = plan.case
    assert case.earlier is not None
    ct, grid = case.structures[0].grid, case.dose_grid
    places_mm = grid.positions_mm(np.flatnonzero(case.computed_region.is_inside | (plan.dose > 0)))
    ends_mm = np.column_stack([places_mm.min(axis=0) - grid.spacing_mm, places_mm.max(axis=0) + grid.spacing_mm])
    spans = [np.interp(ends, axis, np.arange(axis.size)) for ends, axis in zip(ends_mm, ct.axes_mm, strict=True)]
    firsts, lasts = np.floor(spans)[:, 0], np.ceil(spans)[:, 1]
    finest_mm = np.min([grid.spacing_mm, *(part.grid.spacing_mm for part in case.earlier.parts)], axis=0)
    steps = 1 / np.ceil(ct.spacing_mm / finest_mm / COARSEST)  # in CT voxels
    while np.prod((lasts - firsts) / steps + 1) > _MOST_SUM_VOXELS:
        axis = np.argmin(steps * ct.spacing_mm)
        steps[axis] = steps[axis] + 1 if steps[axis] >= 1 else 1 / round(1 / steps[axis] - 1)
    x, y, z = (
        np.interp(np.arange(first, last + 1e-6, step), np.arange(axis.size), axis)
        for first, last, step, axis in zip(firsts, lasts, steps, ct.axes_mm, strict=True)
    )
    dx, dy, dz = (steps * ct.spacing_mm).tolist()
    return Grid(x, y, z, (dx, dy, dz))


def write_worst_cases(
    doses_gy: Sequence[Floats], scale: float, build: Callable[[Floats], Dataset], folder: Path
) -> None:
    """Write dose_min.dcm and dose_max.dcm, if there are several scenarios."""
    for end, dose in worst_case_doses(doses_gy).items():
        words = f"{WORST_CASES[end]} of {len(doses_gy)} scenarios"
        save(_described(build(scale * dose), words), folder / f"dose_{end}.dcm")


def write_phase_doses(
    case: Course, doses_gy: Sequence[Floats], build: Callable[[Floats], Dataset], folder: Path
) -> None:
    """Write each breathing phase's dose on the reference phase, from the scenarios' doses for one fraction."""
    for place, (name, index) in enumerate(case.phase_scenarios.items(), 1):
        (folder / "phase_doses").mkdir(exist_ok=True)
        dose = _described(build(case.fractions * doses_gy[index]), f"Breathing phase {name}")
        save(dose, folder / "phase_doses" / f"phase_{place:02}.dcm")


def write_dynamic_dose(
    interplay: Interplay, build: Callable[[Floats], Dataset], folder: Path, *, is_physical: bool = False
) -> None:
    """Write dose_dynamic.dcm: the course as it would be if each fraction were the worst that was sampled."""
    moving, dose = interplay.moving, interplay.worst_dose
    dose = dose / np.where(moving.gains, moving.gains, 1) if is_physical else dose
    dataset = _described(build(moving.course.fractions * dose), "Dynamic dose x fractions")
    dataset.SeriesDescription = f"Dynamic dose, {describe_breath(moving.breathing, interplay.worst_breath)}"[:64]
    save(dataset, folder / "dose_dynamic.dcm")


def _described(dose: Dataset, words: str) -> Dataset:
    dose.SeriesDescription = words
    dose.DoseComment = f"{words}, {dose.DoseComment.partition(', ')[2]}"[:64]
    return dose
