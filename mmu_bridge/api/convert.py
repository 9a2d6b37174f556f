"""From a DICOM folder to a matRad case."""

import logging
import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from mmu_bridge.api.anatomy import Resolution
from mmu_bridge.api.dicom_case import read_anatomy
from mmu_bridge.api.staging import PathLike, check_destination, staged_file, staged_folder
from mmu_bridge.dicom import masks as images
from mmu_bridge.matrad.case_writer import PROTON_RBE, pln_variable
from mmu_bridge.matrad.ct import with_assumptions
from mmu_bridge.matrad.mat5_writer import write_matfile
from mmu_bridge.model.assumptions import recorded_assumptions
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.structure import StructureKind

log = logging.getLogger(__name__)


def convert_dicom(
    folder: PathLike,
    out: PathLike,
    *,
    resolution: Resolution | None = None,
    objectives: PathLike | None = None,
    structures: Sequence[str] = (),
    exclude: Sequence[str] = (),
    series: str | None = None,
    structure_set: str | None = None,
    plan: str | None = None,
    masks: PathLike | None = None,
    mask_format: str = "nifti",
    force: bool = False,
) -> list[Path]:
    """Write a folder's CT and structures as matRad's ct and cst, with pln if it holds an ion plan.

    Args:
        folder: Searched at any depth, whatever its files are called.
        out: The MAT-file to write.
        resolution: The voxel size in mm, one value or (x, y, z). By default the CT's own.
        objectives: A TOML file with the objectives to put into cst.
        structures, exclude: The names of the only structures to take, and of those to leave out.
        series, structure_set, plan: Which to use, where the folder holds several.
        masks: A folder for the CT and one mask per structure, as `mask_format`: 'nifti' or 'nrrd'.
        force: Replace earlier files.

    Returns:
        The files that were written.
    """
    out = Path(out)
    if mask_format not in images.SUFFIXES:
        raise InputError(f"the mask format must be {' or '.join(images.SUFFIXES)}, not '{mask_format}'")
    check_case_destination(out, force=force)
    if masks is not None:
        check_destination(masks, images.file_names([], mask_format), force=force)
    with recorded_assumptions() as assumed:
        anatomy = read_anatomy(
            Path(folder),
            resolution=resolution,
            objectives=objectives,
            structures=structures,
            exclude=exclude,
            series=series,
            structure_set=structure_set,
            plan=plan,
        )
        if anatomy.structures and not any(s.kind is StructureKind.EXTERNAL for s in anatomy.structures):
            log.warning("No structure is EXTERNAL. matRad takes all that lies outside the structures for air.")
    variables, planning = anatomy.variables(), anatomy.planning
    variables["ct"] = with_assumptions(variables["ct"], assumed)
    if planning.angles_deg is not None or planning.fractions or planning.rbe:
        variables["pln"] = pln_variable(planning.aims, planning.fractions, planning.rbe or PROTON_RBE)
    written = [out]
    with ExitStack() as stages:
        write_matfile(stages.enter_context(staged_file(out, force=force)), variables)
        if masks is not None:
            names = images.file_names([structure.name for structure in anatomy.structures], mask_format)
            scratch = stages.enter_context(staged_folder(masks, names, force=force))
            images.write_images(anatomy.ct, anatomy.voxels, [scratch / name for name in names])
            written += [Path(masks, name) for name in names]
    return written


def check_case_destination(out: Path, *, force: bool) -> None:
    if os.path.isdir(out):  # noqa: PTH112 (pathlib can raise)
        raise InputError(f"{out} is a folder; give the name of the MAT-file to write, such as {out / 'case.mat'}")
    check_destination(out.parent, [out.name], force=force)
