"""The options from a patient's images to a case."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from mmu_bridge.options.choices import MaskFormat
from mmu_bridge.options.common import ChoosingDicom, Goals, Replacing
from mmu_bridge.options.spec import Kind, PathLike, option

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Resolution = float | Sequence[float]


class Importing(ChoosingDicom, Goals):
    plan: str | None = option(None, Kind.ID, "The ion plan, where the DICOM folder holds several.", "ID")
    resolution: Resolution | None = option(
        None, Kind.NUMBERS, "Resample the CT to this voxel size in mm, or to one each for x, y and z.", "MM"
    )
    structures: Sequence[str] = option((), Kind.NAMES, "Take only these structures.", "NAME", flag="structure")
    exclude: Sequence[str] = option((), Kind.NAMES, "Leave these structures out.", "NAME")


class Converting(Replacing):
    masks: PathLike | None = option(None, Kind.PATH, "Also write the CT and each mask as an image there.", "DIR")
    mask_format: MaskFormat = option(MaskFormat.NIFTI, Kind.CHOICE, "The images' format.", choices=MaskFormat)


class Dosing(Replacing):
    gantry: "ArrayLike | None" = option(
        None, Kind.NUMBERS, "Each beam's angle in degrees, as the machine sets it (the source's plan).", "0,120,240"
    )
    couch: "ArrayLike | None" = option(None, Kind.NUMBERS, "One angle for all beams, or one each (0).", "DEGREES")
    isocenter: "ArrayLike | None" = option(
        None, Kind.NUMBERS, "In patient mm (the plan's, or with gantry angles the targets' centre).", "X,Y,Z"
    )
    spot_spacing: float | None = option(None, Kind.NUMBER, "Between spots, in mm (pln's, or 5).", "MM", within=(1, 50))
    dose_resolution: Resolution | None = option(
        None, Kind.NUMBERS, "The dose voxel in mm, or one size each for x, y and z (pln's, or 3).", "MM"
    )
