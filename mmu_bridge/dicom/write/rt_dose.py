"""Build an RT Dose for the whole course."""

import logging
from collections.abc import Sequence

import numpy as np
from pydicom.dataset import Dataset
from pydicom.tag import Tag
from pydicom.uid import RTDoseStorage

from mmu_bridge.dicom.read.dose_labels import SUM_COMMENT
from mmu_bridge.dicom.write.instance import (
    add_image_plane,
    dataset,
    even_steps_mm,
    extend,
    new_instance,
    reference,
)
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.study import Study

log = logging.getLogger(__name__)

_LEVELS = 65_000
"""A little under 2**16, so that the scaling can be cut to a few digits."""


def build_dose(
    dose_gy: Floats,
    grid: Grid,
    study: Study,
    ion_plan: Dataset,
    *,
    rbe: float | str,
    beam_number: int | None = None,
    group_number: int | None = None,
) -> Dataset:
    """Build an RT Dose from each voxel's course dose, weighted already by `rbe`: a factor, or a model's name.

    It is that of the whole plan, unless a fraction group or a beam is named.
    """
    weighting = f"variable RBE ({rbe[:32]})" if isinstance(rbe, str) else f"constant RBE {rbe:g}"
    cube, grid = _on_even_pixels(grid.to_cube(dose_gy), grid)
    scaling = float(f"{cube.max() / _LEVELS:.6g}") or 1.0
    pixels = np.empty(cube.shape, dtype="<u2")
    for plane, doses in zip(pixels, cube, strict=True):
        plane[:] = doses / scaling + 0.5
    plan_reference = reference(ion_plan.SOPClassUID, ion_plan.SOPInstanceUID)
    summation = "BEAM" if beam_number is not None else "PLAN" if group_number is None else "FRACTION"
    if summation != "PLAN":
        beams = None if beam_number is None else [dataset(ReferencedBeamNumber=beam_number)]
        first = int(ion_plan.FractionGroupSequence[0].get("FractionGroupNumber", 1))
        number = first if group_number is None else group_number
        group = dataset(ReferencedFractionGroupNumber=number, ReferencedBeamSequence=beams)
        extend(plan_reference, ReferencedFractionGroupSequence=[group])
    instance = new_instance(study, RTDoseStorage, "RTDOSE")
    add_image_plane(instance, grid, grid.z_mm[0])
    if grid.z_mm.size > 1:
        extend(
            instance,
            NumberOfFrames=grid.z_mm.size,
            FrameIncrementPointer=Tag("GridFrameOffsetVector"),
            GridFrameOffsetVector=grid.z_mm - grid.z_mm[0],
        )
    return extend(
        instance,
        SeriesDescription=ion_plan.SeriesDescription,
        DoseUnits="GY",
        DoseType="PHYSICAL" if rbe == 1 else "EFFECTIVE",
        DoseComment="Whole course, " + ("physical dose" if rbe == 1 else weighting),
        DoseSummationType=summation,
        DoseGridScaling=scaling,
        ReferencedRTPlanSequence=[plan_reference],
        PixelData=pixels,
    )


def as_sum(dose: Dataset, earlier_plans: Sequence[tuple[str, str]], *, is_mapped: bool = False) -> Dataset:
    """Mark a plan's RT Dose as holding earlier doses too.

    MULTI_PLAN needs two plans, so if the earlier doses name none, only its comment and description mark it.
    """
    plans = dict.fromkeys(earlier_plans)
    return extend(
        dose,
        SeriesDescription="Sum with earlier dose",
        DoseComment=f"{SUM_COMMENT}, {'mapped by' if is_mapped else 'with no'} registration",
        DoseSummationType="MULTI_PLAN" if plans else "PLAN",
        ReferencedRTPlanSequence=[*dose.ReferencedRTPlanSequence, *(reference(*plan) for plan in plans)],
    )


def as_let(dose: Dataset) -> Dataset:
    """Mark an RT Dose as holding LET. DICOM has no unit for that, and RELATIVE keeps it from being taken for Gy."""
    words = "Dose-averaged LET in keV/um"
    return extend(dose, DoseUnits="RELATIVE", DoseComment=words, SeriesDescription=words)


def as_session(dose: Dataset) -> Dataset:
    """Mark the RT Dose of a beam or of a fraction group as that of one fraction."""
    comment = dose.DoseComment.replace("Whole course", "One fraction")
    return extend(dose, DoseSummationType=f"{dose.DoseSummationType}_SESSION", DoseComment=comment)


def as_plane(dose: Dataset, plane_gy: Floats, grid: Grid, y_mm: float) -> Dataset:
    """Turn an RT Dose into one coronal plane of it, given by [z, x]. It is seen from the front, with the head up."""
    for keyword in ("NumberOfFrames", "FrameIncrementPointer", "GridFrameOffsetVector"):
        dose.pop(keyword, None)
    scaling = float(f"{plane_gy.max() / _LEVELS:.6g}") or 1.0
    return extend(
        dose,
        ImagePositionPatient=[grid.x_mm[0], y_mm, grid.z_mm[-1]],
        ImageOrientationPatient=[1, 0, 0, 0, 0, -1],
        PixelSpacing=[grid.spacing_mm[2], grid.spacing_mm[0]],
        SliceThickness="",
        Rows=grid.z_mm.size,
        DoseGridScaling=scaling,
        PixelData=plane_gy[::-1] / scaling + 0.5,
    )


def _on_even_pixels(cube: Floats, grid: Grid) -> tuple[Floats, Grid]:
    if None not in even_steps_mm(grid)[:2]:
        return cube, grid
    log.warning("The dose grid is unevenly spaced in x or y, which DICOM cannot hold; its dose is interpolated.")
    x, y = (
        np.linspace(axis[0], axis[-1], min(round(np.ptp(axis) / np.diff(axis).min(initial=np.inf)) + 1, 4 * axis.size))
        for axis in (grid.x_mm, grid.y_mm)
    )
    even = Grid(x, y, grid.z_mm, grid.spacing_mm)
    return grid.sample_linear(cube, even), even
