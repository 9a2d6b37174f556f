"""Read one dose of a comparison, and put it on the patient with the protocol. It keeps its own grid."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from mmu_bridge.dicom.read.folder import scan
from mmu_bridge.dicom.read.planned_fractions import as_planned, planned_groups
from mmu_bridge.dicom.read.rt_dose import Extent, Period, RtDose, read_rt_dose
from mmu_bridge.intake.dose_file import LEAST_COUNT, checked_scale, read_dose, with_given_fractions
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.course import Course
from mmu_bridge.model.dose import Dose
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.structure import Structure
from mmu_bridge.model.goals.demands import PlacedProtocol
from mmu_bridge.model.goals.omissions import Omission
from mmu_bridge.model.goals.outcomes import NEGLIGIBLE_SHARE, IndexGoal
from mmu_bridge.model.goals.protocol import all_goals
from mmu_bridge.model.goals.wording import without
from mmu_bridge.model.patient import Patient
from mmu_bridge.model.plan import Plan
from mmu_bridge.options.planning import DoseSource
from mmu_bridge.options.spec import path_of
from mmu_bridge.runtime.assumptions import assume
from mmu_bridge.runtime.spelling import spell

_DARK_SHARE = 0.01
"""Of a dose's maximum. Beyond a side of its box that has less than this, it is taken to be 0."""
_CLIFF_SHARE = 0.05
"""Of a dose's maximum. A computed dose has a tail, and so never falls from more than this to nothing in one voxel."""
_MOST_VOXELS = 40_000_000
"""To bound the memory, no dose is filled out with zeros beyond this."""


def read_compared_dose(given: DoseSource, name: str, patient: Patient) -> RtDose:
    """Read a file, a folder, a `Plan` or a `Dose` as the dose of a whole course, and record what is doubtful."""
    if not patient.structures:
        raise InputError(f"{patient.path}: it has no structures to judge a dose in; give them too")
    blank = Course(patient.image.grid, patient, PlacedProtocol.blank(patient.structures), name=str(patient.path))
    if isinstance(given.source, Plan | Dose):
        dose, given = _of_value(given.source, blank), given._replace(source=name)
    elif (path := path_of(given.source, "dose")).is_dir():
        dose = _of_folder(path)
    else:
        dose = read_dose(given, blank)
    is_counted = not (given.fractions or dose.fractions)
    dose = with_given_fractions(dose, given)
    if dose.period is Period.FRACTION:
        if dose.fractions is None:  # a scale such as 1.1 or 5.5 does not tell them
            raise InputError(
                f"{given.source}: it is the dose of one fraction, and no plan beside it tells their number; "
                f"give {spell('dose_fractions')}"
            )
        if LEAST_COUNT <= (given.scale or 0) < dose.fractions:
            raise InputError(
                f"{given.source}: it is one of {dose.fractions} fractions, so a scale of {given.scale:g} may be their "
                f"number or an RBE; give {spell('dose_fractions')}, and that number times any RBE as the scale"
            )
        if is_counted:
            assume(
                f"{name} is taken to have {dose.fractions} fractions by its scale; else give {spell('dose_fractions')}."
            )
        given = given._replace(fractions=dose.fractions)
    scale = checked_scale(given, name, dose, blank)
    if dose.period is not Period.FRACTION and scale != 1:
        assume(f"{name} is multiplied by {scale:g}.")
    return replace(dose, cube_gy=scale * dose.cube_gy)


def _of_value(value: Plan | Dose, patient: Course) -> RtDose:
    dose = value.course_dose_of(alone=True) if isinstance(value, Plan) else value
    dose._require_same_frame(Dose.of(patient, np.zeros(0)))
    if dose.array.min() < 0 or not dose.array.any():
        raise InputError(
            "a dose is empty or negative in places, as a difference is; give each by itself", option="dose"
        )
    is_sum = len(dose._parts) > 1 or any(part.course.earlier and part.earlier_factor for part in dose._parts)
    return RtDose(
        dose.grid,
        dose.array,
        Period.COURSE,
        Extent.PLANS if is_sum else Extent.PLAN,
        is_physical=dose.unit == "Gy",
        may_be_of_ions=isinstance(value, Plan) or dose.unit != "Gy",
        frame_uid=patient.study.frame_of_reference_uid,
        fractions=dose._course.fractions if dose._has_fractions and not is_sum else None,
    )


def _of_folder(folder: Path) -> RtDose:
    """Read a folder's one dose: that of one of our results, of a whole plan, or the sum of one plan's beams."""
    is_result = (folder / "summary.json").is_file() and (folder / "dose.dcm").is_file()
    doses = {path: read_rt_dose(path) for path in ([folder / "dose.dcm"] if is_result else scan(folder).doses)}
    wholes = {path: own for path, own in doses.items() if own.extent is not Extent.BEAMS}
    if len({own.plans for own in doses.values()}) == 1 and len(wholes) < 2:
        (path, first), *others = (wholes or doses).items()
        beams = [beam for own in doses.values() for beam in own.beams or (0, 0)]
        kinds = {(own.period, own.is_physical, own.groups) for own in doses.values()}
        are_alike = len(kinds) == 1 and all(own.grid.matches(first.grid) for _, own in others)
        if not others or (are_alike and len(set(beams)) == len(beams)):
            cube_gy = sum((own.cube_gy for _, own in others), first.cube_gy)
            summed = replace(first, cube_gy=cube_gy, beams=tuple(sorted(beams))) if others else first
            return _of_all_beams(summed, path)
    found = ", ".join(path.name for path in doses) or "no RT Dose"
    raise InputError(f"{folder}: it holds {found}; give the one file that you mean", option="dose")


def _of_all_beams(dose: RtDose, path: Path) -> RtDose:
    """Hold a folder's dose against its plan, if that is there, since a missing beam would flatter every organ."""
    groups = planned_groups(path, dose)
    if dose.extent is Extent.BEAMS and dose.beams and len(groups) == 1 and groups[0].beams:
        if missing := groups[0].beams - set(dose.beams):
            raise InputError(
                f"{path.parent}: it lacks the dose of beam {', '.join(map(str, sorted(missing)))} of its plan; "
                "export that too, or the dose of the whole plan"
            )
        is_whole = len(planned_groups(path, replace(dose, groups=()))) == 1
        dose = replace(dose, extent=Extent.PLAN if is_whole else Extent.GROUP)
    return as_planned(dose, groups)


def _ends_mm(structure: Structure, axis: int) -> Floats:
    at = structure.lines
    reached = structure.grid.axes_mm[axis][(at.x, np.r_[at.y, at.y + at.lengths - 1], at.z)[axis]]
    return np.array([reached.min(), reached.max()])


def account_for_cliffs(dose: RtDose, name: str, structures: Iterable[Structure]) -> None:
    """Record the structures in which a dose drops to nothing at a plane, as one that was padded with zeros does."""
    cube, cut, drawn = dose.cube_gy, dict[str, float](), [own for own in structures if own.lines.x.size]
    for axis, (own, step) in enumerate(zip(dose.grid.axes_mm, dose.grid.spacing_mm, strict=True)):
        planes_gy = np.moveaxis(cube, 2 - axis, 0).max(axis=(1, 2))
        for side, last in enumerate(np.flatnonzero(planes_gy)[[0, -1]] if planes_gy.any() else ()):
            if 0 < last < own.size - 1 and planes_gy[last] > _CLIFF_SHARE * cube.max():
                beyond = (one for one in drawn if (2 * side - 1) * (_ends_mm(one, axis)[side] - own[last]) > 2 * step)
                cut |= {one.name: max(cut.get(one.name, 0), float(planes_gy[last])) for one in beyond}
    if cut:
        assume(
            f"{name} drops from {max(cut.values()):.3g} Gy to 0 at a plane, and is taken to be 0 in the parts of "
            f"{', '.join(cut)} beyond it. If it was padded with zeros there, their figures and NTCP are too low; "
            "export it on a larger grid."
        )


def filled_out(dose: RtDose, name: str, patient: Patient) -> tuple[Grid, Floats]:
    """Return a dose with zeros beyond those sides of its box at which it has ended, as far as the structures reach."""
    grid, cube, widths = dose.grid, dose.cube_gy, []
    for axis, (own, step) in enumerate(zip(grid.axes_mm, grid.spacing_mm, strict=True)):
        reached = np.array([_ends_mm(one, axis) for one in patient.structures if one.lines.x.size])
        faces = np.moveaxis(cube, 2 - axis, 0)[[0, -1]].max(axis=(1, 2))
        beyond = np.array([own[0] - reached.min(), reached.max() - own[-1]]) / step
        widths.append(np.ceil(beyond * (beyond > 1) * (faces < _DARK_SHARE * cube.max())).astype(int).tolist())
    if not np.any(widths) or np.prod(np.sum(widths, axis=1) + grid.shape[::-1]) > _MOST_VOXELS:
        return grid, cube
    assume(f"{name} is under {100 * _DARK_SHARE:g} % of its maximum at sides of its grid, and is 0 beyond them.")
    x, y, z = (
        np.r_[own[0] - step * np.arange(low, 0, -1), own, own[-1] + step * np.arange(1, high + 1)]
        for own, step, (low, high) in zip(grid.axes_mm, grid.spacing_mm, widths, strict=True)
    )
    return Grid(x, y, z, grid.spacing_mm), np.pad(cube, widths[::-1])


def with_uncovered_parts(course: Course, cube_gy: Floats) -> Course:
    """Record each structure that the dose covers only in part, so that no goal on it is plainly met.

    A goal on the peak in a structure that holds the main target, as the body does, needs none of the rest.
    An index is not judged if its isodose may run off the grid inside the patient.
    """
    found: dict[int, Omission] = {}
    for goal in (goal for goal in all_goals(course) if goal.is_judged and not goal.ranked.models):
        points, target = goal.points, course.prescription
        is_around_peak = (
            goal.is_on_peak and target and np.isin(course.whole_voxels[target[0]], goal.voxels).mean() > 0.9
        )
        if points.unknown_count > NEGLIGIBLE_SHARE * points.count and (
            goal.structure in course.targets or not is_around_peak
        ):
            part = f"{math.ceil(100 * points.unknown_count / points.count)} % of {goal.name}"
            reason = "it lies off the dose's grid"
            found[goal.structure] = Omission(part, "its dose", reason, part_of=goal.name, leaves_partial=True)
    edge_gy = max(float(np.moveaxis(cube_gy, axis, 0)[[0, -1]].max()) for axis in range(3))
    cut = [
        goal.ranked
        for goal in all_goals(course)
        if isinstance(goal, IndexGoal) and (bound := goal.stand_in).is_around
        if edge_gy >= bound.spelled.course_dose_gy and bound.points.unknown_count
    ]
    protocol = without(course.protocol, course.structures, cut.__contains__, "its isodose runs off the dose's grid")
    return replace(course, protocol=protocol.omitting(list(found.values())))
