"""Work out how the patient stands to the beams, and the CT curve, as the reports state them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.course import Course
from mmu_bridge.model.delivery.fields import LARGEST_FIELD_MM
from mmu_bridge.model.delivery.spots import Beam, RangeShifter
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.iec import to_machine_angles
from mmu_bridge.model.geometry.rays import beam_axes
from mmu_bridge.model.geometry.structure import Structure
from mmu_bridge.model.machine.machine import Machine

_STEP_MM = 0.25


def beam_setup(case: Course, machine: Machine | None, beam: Beam, shifter: RangeShifter | None) -> dict[str, Any]:
    """Return a beam's isocentre and air gaps to all the drawn structures. A gap is None without a shifter, or a place
    for it."""
    on_axis = smallest = None
    patient = [own for own in case.structures if own.voxels.size and not own.is_derived]
    if shifter and shifter.source_distance_mm > 0 and patient:
        place_mm = beam.source_distance_mm - shifter.source_distance_mm
        field_mm = machine.max_field_mm if machine else LARGEST_FIELD_MM
        on_axis, smallest = (
            place_mm - max(skins) if (skins := [mm for mm in found if mm is not None]) else None
            for found in (
                [_skin_on_axis_mm(own, beam) for own in patient],
                [_nearest_skin_mm(own, beam, field_mm) for own in patient],
            )
        )
    if on_axis is not None:
        smallest = on_axis if smallest is None else min(smallest, on_axis)
    return {"isocenter_mm": [mm + 0.0 for mm in beam.isocenter_mm], "air_gap_mm": on_axis, "least_air_gap_mm": smallest}


def _skin_on_axis_mm(structure: Structure, beam: Beam) -> float | None:
    """Return how far before the isocentre the central axis enters the structure."""
    grid = structure.grid
    corners = np.array([axis[[0, -1]] for axis in grid.axes_mm]).T
    reach_mm = float(np.linalg.norm(np.abs(corners - beam.isocenter_mm).max(axis=0) + grid.spacing_mm))
    before_mm = np.arange(-reach_mm, reach_mm, _STEP_MM)
    voxels = grid.voxels_at(beam.isocenter_mm - before_mm[:, None] * beam_axes(beam)[:, 1])
    is_inside = structure.voxels.take(np.searchsorted(structure.voxels, voxels), mode="clip") == voxels
    return float(before_mm[is_inside].max()) + _STEP_MM / 2 if is_inside.any() else None


def _nearest_skin_mm(structure: Structure, beam: Beam, field_mm: Sequence[float]) -> float | None:
    """Return how far before the isocentre the structure begins, anywhere under the field. The outermost voxels are
    among the ends of its lines."""
    lines, (x, y, z), axes = structure.lines, structure.grid.axes_mm, beam_axes(beam)
    ends = np.concatenate([[x[lines.x], y[own], z[lines.z]] for own in (lines.y, lines.y + lines.lengths - 1)], axis=1)
    across, along, up = np.einsum("ij,ik->kj", ends - np.array(beam.isocenter_mm)[:, None], axes)
    is_under = (np.abs(across) <= field_mm[0] / 2) & (np.abs(up) <= field_mm[1] / 2)
    half_voxel_mm = np.abs(axes[:, 1]) @ structure.grid.spacing_mm / 2
    return float(half_voxel_mm - along[is_under].min()) if is_under.any() else None


def curve_rows(case: Course) -> list[list[float]] | None:
    """Return rows of HU and relative stopping power, or None if the CT comes without a curve."""
    curve: Floats | None = case.ct.curve if case.ct else None
    return None if curve is None else list(curve.tolist())


def machine_angles(case: Course, gantry_deg: float, couch_deg: float = 0.0) -> tuple[float, float]:
    """Return a beam's angles as the machine sets them. A plan that has none cannot be exported, and keeps its own."""
    with suppress(InputError):
        return to_machine_angles(gantry_deg, couch_deg, case.study.patient_position)
    return gantry_deg, couch_deg


def angle_figures(case: Course, beam: Beam) -> dict[str, float]:
    """Return a beam's angles as for a head-first supine patient, and the machine's beside them."""
    names = "gantry_deg", "couch_deg", "machine_gantry_deg", "machine_couch_deg"
    own = beam.gantry_deg, beam.couch_deg
    return dict(zip(names, (*own, *machine_angles(case, *own)), strict=True))
