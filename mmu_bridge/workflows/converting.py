"""Convert a DICOM folder to a matRad case."""

import logging
from contextlib import ExitStack
from pathlib import Path

from mmu_bridge.dicom.write import masks as images
from mmu_bridge.intake.ct_checks import account_for_units
from mmu_bridge.intake.patient import account_for_phases, apply_protocol, patient_and_settings
from mmu_bridge.intake.workspace_patient import workspace_variables
from mmu_bridge.matrad.case_writer import PROTON_RBE, pln_variable
from mmu_bridge.matrad.ct import with_assumptions
from mmu_bridge.matrad.matfile.mat5_writer import write_matfile
from mmu_bridge.model.geometry.structure import StructureKind
from mmu_bridge.options.anatomy import ConvertOptions, ImportOptions
from mmu_bridge.results.staging import check_destination, check_file_destination, staged_file, staged_folder
from mmu_bridge.runtime.assumptions import recorded_assumptions

log = logging.getLogger(__name__)


def convert(folder: Path, out: Path, import_options: ImportOptions, options: ConvertOptions) -> list[Path]:
    masks, mask_format, force = options.masks, options.mask_format, options.force
    check_file_destination(out, force=force, inputs=[folder, *import_options.paths()])
    if masks is not None:
        check_destination(masks, images.file_names([], mask_format), force=force)
    with recorded_assumptions() as assumed:
        patient, protocol = apply_protocol(*patient_and_settings(folder, import_options, for_dose=False))
        account_for_units(patient)
        account_for_phases(patient)
        if patient.structures and not any(s.kind is StructureKind.EXTERNAL for s in patient.structures):
            log.warning("No structure is EXTERNAL. matRad takes all that lies outside the structures for air.")
    variables, planning = workspace_variables(patient, protocol), patient.planning
    variables["ct"] = with_assumptions(variables["ct"], assumed)
    if planning.angles_deg is not None or planning.fractions or planning.rbe:
        variables["pln"] = pln_variable(planning.aims, planning.fractions, planning.rbe or PROTON_RBE)
    written = [out]
    with ExitStack() as stages:
        write_matfile(stages.enter_context(staged_file(out, force=force, inputs=patient.read_files)), variables)
        if masks is not None:
            names = images.file_names([structure.name for structure in patient.structures], mask_format)
            scratch = stages.enter_context(staged_folder(masks, names, force=force))
            images.write_images(
                patient.image, [own.runs for own in patient.structures], [scratch / name for name in names]
            )
            written += [Path(masks, name) for name in names]
    return written
