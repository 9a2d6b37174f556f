"""Read a patient's CT and structures from a DICOM folder, with the beams of its ion plan."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mmu_bridge.dicom.read.acquisition import doubts_about, reconstruction_diameter_mm
from mmu_bridge.dicom.read.folder import Contents, DicomEntry, read_identity, read_scanner
from mmu_bridge.dicom.read.hounsfield import read_image
from mmu_bridge.dicom.read.phases import drawn_phase, phase_count
from mmu_bridge.dicom.read.plan_geometry import read_plan_geometry
from mmu_bridge.dicom.read.plan_spots import read_fractions
from mmu_bridge.dicom.read.regions import Region, place
from mmu_bridge.dicom.read.selection import select, select_plan
from mmu_bridge.dicom.read.series import read_stack, regular_grid
from mmu_bridge.dicom.read.structure_set import Roi, is_carried_over, read_rois
from mmu_bridge.intake.grid_size import voxel_size
from mmu_bridge.matrad.case_writer import dicom_fields
from mmu_bridge.model.errors import InputError, located, nearest_names
from mmu_bridge.model.geometry.aim import Bolus
from mmu_bridge.model.geometry.study import Image
from mmu_bridge.model.patient import AssumedMatter, Patient, Planning, StoredPlan
from mmu_bridge.options.anatomy import ImportOptions
from mmu_bridge.runtime.assumptions import assume
from mmu_bridge.runtime.spelling import spell

log = logging.getLogger(__name__)

_AIR_HU = -800


def read_dicom_patient(
    folder: Path, contents: Contents, options: ImportOptions, for_dose: bool, for_beams: bool, needs_structures: bool
) -> Patient:
    """Read a patient. Without `for_beams`, only the number of fractions is taken from the ion plan."""
    spacing_mm = None if options.resolution is None else voxel_size(options.resolution, "resolution")
    plan = options.plan
    chosen = select(contents, series=options.series, structure_set=options.structure_set, plan=plan)
    if chosen.series is None:
        raise InputError(f"{folder}: there is no CT ({found_instead(contents)}); give the folder that holds it too")
    if chosen.structure_set is None and needs_structures:
        raise InputError(f"{folder}: {missing_structure_set(contents)}")
    if chosen.structure_set and _has_segmentation(contents):
        assume("The folder's DICOM segmentation is not read, so only the structure set's structures count.")
    series = drawn_phase(chosen.series, chosen.structure_set)
    stack = read_stack(series)
    grid = regular_grid(stack.grid, spacing_mm)
    if not stack.is_even and spacing_mm is None:
        assume(f"The gaps between the CT's slices are uneven, so it is resampled to {grid.spacing_mm[2]:g} mm.")
    for doubt in doubts_about(series):
        assume(doubt)
    study = read_identity(series, chosen.structure_set)
    ion_plan = select_plan(contents, chosen, plan)
    if ion_plan is None and options.fraction_group is not None:
        raise InputError(f"{folder}: there is not exactly one ion plan to take it from", option="fraction_group")
    planning, beam_boli = _planning(ion_plan if for_beams else None, study.patient_position, options, for_dose)
    if not study.patient_position:
        assume("The CT states no PatientPosition, so head first supine is assumed.")
        study = replace(study, patient_position="HFS")

    regions = []
    if chosen.structure_set and is_carried_over(chosen.structure_set):
        assume("The structures were carried over from another CT, and their file says that nobody has approved them.")
    rois = read_rois(chosen.structure_set.path) if chosen.structure_set else []
    with located(chosen.structure_set.path if chosen.structure_set else folder):
        taken = chosen_rois(rois, options.structures, options.exclude)
        for roi in rois:
            if roi.material and (roi.contours or roi.fault) and roi not in taken:
                assume(f"Structure '{roi.name}' is left out. It {roi.material}.")
        for roi in taken:
            try:
                regions.append(place(roi, stack.grid, study.frame_of_reference_uid, grid))
            except InputError as error:
                remedy = f"correct it, or leave it out with {spell('exclude')}"
                raise InputError(f"ROI '{roi.name}': {error}; {remedy}") from None
            warn_of(regions[-1], of_material=not for_dose)

    ct, kept = read_image(stack, grid), [region for region in regions if not region.is_empty]
    if ion_plan and not for_beams:
        planning = Planning(read_fractions(ion_plan.path, options.fraction_group))
    return Patient(
        tuple(region.structure() for region in kept),
        ct,
        study,
        path=folder,
        files=tuple(path for entry in (series, chosen.structure_set) if entry for path in entry.headers),
        stored=StoredPlan(planning),
        plan_path=ion_plan.path if ion_plan else None,
        dose_paths=tuple(contents.doses),
        registration_paths=tuple(contents.registrations),
        phase_count=phase_count(contents, series),
        overrides={i: own.roi.stopping_power for i, own in enumerate(kept) if own.roi.stopping_power is not None},
        materials={index: material for index, own in enumerate(kept) if (material := _material(own, ct))},
        boli={Bolus(own.roi.number, own.roi.name): index for index, own in enumerate(kept) if own.roi.is_bolus},
        beam_boli=beam_boli,
        scan_diameter_mm=reconstruction_diameter_mm(series),
        left_out=tuple(region.left_out for region in regions if region.left_out),
        ct_fields=dicom_fields(grid, study, read_scanner(series)),
    )


def _material(region: Region, ct: Image) -> AssumedMatter | None:
    """Say what has to be assumed of a ROI's matter. A bolus that was drawn in air, with no density, counts as water."""
    roi, remedy = region.roi, "give it a stopping_power under [structures] in an objectives file"
    if roi.stopping_power is not None:
        said = f"The stopping power of '{roi.name}' is estimated from its density alone; if you know it, {remedy}."
        return AssumedMatter(None, said) if roi.is_estimate else None
    if roi.is_bolus and not _is_in_ct(region, ct):
        said = f"The bolus '{roi.name}' is not in the CT and has no density, so it counts as water; else {remedy}."
        return AssumedMatter(1.0, said)
    return (
        AssumedMatter(None, f"Structure '{roi.name}' {roi.material}. To change that, {remedy}.")
        if roi.material
        else None
    )


def _is_in_ct(region: Region, ct: Image) -> bool:
    ix, iy, iz = ct.grid.indices(region.runs.starts + region.runs.lengths // 2)
    return bool(np.median(ct.hu[iz, iy, ix]) >= _AIR_HU)


def found_instead(contents: Contents) -> str:
    counts = ((len(contents.structure_sets), "RT Structure Set"), (len(contents.plans), "RT Ion Plan"))
    found = [f"{count} x {kind}" for count, kind in counts if count] + [contents.describe_passed_over()]
    return f"found: {', '.join(filter(None, found)) or 'nothing'}"


def missing_structure_set(contents: Contents) -> str:
    """Say that a folder has no structure set, what it has in its place, and the remedy."""
    if _has_segmentation(contents):
        return "there is a DICOM segmentation, but no structure set; export the structures as an RT Structure Set"
    return f"there is no structure set ({found_instead(contents)}); export it with the CT"


def _has_segmentation(contents: Contents) -> bool:
    return any("Segmentation" in kind for kind in contents.passed_over)


def warn_of(region: Region, *, of_material: bool = True) -> None:
    for remark in region.remarks:
        log.warning("Structure '%s' %s.", region.roi.name, remark)
    for assumption in region.assumptions:
        if of_material or region.is_empty or assumption != region.roi.material:
            assume(f"Structure '{region.roi.name}' {assumption}.")


def _planning(
    plan: DicomEntry | None, position: str, options: ImportOptions, keeps_boli: bool
) -> tuple[Planning, tuple[tuple[int, ...], ...]]:
    """Return an ion plan's fractions and beams, and the ROI numbers of each beam's boli."""
    if plan is None:
        return Planning(), ()
    try:
        geometry = read_plan_geometry(plan.path, position, options.fraction_group, keeps_boli=keeps_boli)
    except InputError as error:
        if options.plan is not None or options.fraction_group is not None:
            raise
        assume(f"No beams are taken over from the plan: {str(error).removeprefix(f'{plan.path}: ')}.")
        return Planning(), ()
    for assumption in geometry.assumptions:
        assume(assumption)
    if geometry.other_beams:
        log.warning("The plan's beams that do not treat are left out: %s.", ", ".join(geometry.other_beams))
    return Planning(
        geometry.fractions,
        angles_deg=np.array([(aim.gantry_deg, aim.couch_deg) for aim in geometry.aims]),
        isocenters_mm=np.array([aim.isocenter_mm for aim in geometry.aims]),
    ), geometry.boli


def chosen_rois(rois: list[Roi], wanted: Sequence[str], unwanted: Sequence[str]) -> list[Roi]:
    def named(names: Sequence[str]) -> set[Roi]:
        found = set()
        for name in names:
            matches = [roi for roi in rois if roi.name == name] or [
                roi for roi in rois if name.strip().casefold() in (roi.name.casefold(), roi.stored_name.casefold())
            ]
            if not matches:
                nearest = nearest_names(name, (roi.name for roi in rois))
                raise InputError(f"there is no structure '{name}'" + (nearest and f"; the nearest names are {nearest}"))
            found.update(matches)
        return found

    chosen = (named(wanted) or set(rois)) - named(unwanted)
    return [roi for roi in rois if roi in chosen]
