"""Read a patient from DICOM or a workspace, and apply a protocol to them."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from mmu_bridge.dicom.read.folder import scan
from mmu_bridge.dicom.read.parsing import is_dicom_path
from mmu_bridge.dicom.read.regions import Region
from mmu_bridge.dicom.read.structure_set import Roi
from mmu_bridge.intake.biology import with_derived_tissues
from mmu_bridge.intake.dicom_patient import missing_structure_set, read_dicom_patient
from mmu_bridge.intake.objectives import file_first, names_in_dicom, names_in_workspace, read_settings
from mmu_bridge.intake.outline import missing_outline
from mmu_bridge.intake.workspace_patient import read_workspace_patient
from mmu_bridge.model.delivery.spots import Beam
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.geometry.structure import Structure, StructureKind
from mmu_bridge.model.goals.demands import PlacedProtocol
from mmu_bridge.model.machine.particle import Particle
from mmu_bridge.model.patient import AssumedMatter, Patient, Planning, StoredPlan
from mmu_bridge.options.anatomy import BreathingOptions, ImportOptions
from mmu_bridge.options.spec import PathLike
from mmu_bridge.runtime.assumptions import assume, record_assumptions, recorded_assumptions
from mmu_bridge.runtime.spelling import spell

if TYPE_CHECKING:
    from mmu_bridge.settings.objectives_file import ObjectivesFile

log = logging.getLogger(__name__)

_OUTLINE_NAMES = ("BODY", "BODY (from the CT)")


def patient_and_settings(
    source: Path | Patient, import_options: ImportOptions, *, for_dose: bool = True, for_beams: bool = True
) -> "tuple[Patient, ObjectivesFile | None]":
    """Read a patient and the protocol that goes with them. The protocol's mistakes are raised before any heavy work.

    For our own dose, `for_dose` allows for an outline of the body. A caller that reads the ion plan itself does not
    ask `for_beams`.
    """
    others, outlines = [name for name in import_options.changed() if name != "objectives"], _OUTLINE_NAMES * for_dose
    if isinstance(source, Patient):
        if others:
            raise InputError("the patient has been read already; give this to `read_patient`", option=others[0])
        patient = source.as_read or source
        names = [*patient.roi_names, *outlines * bool(patient.files)]
        return patient, read_settings(import_options.objectives, lambda: names)
    with recorded_assumptions() as assumed:
        if is_dicom_path(source) or not (for_dose and for_beams):
            found = cache(lambda: scan(source))
            settings = read_settings(
                import_options.objectives, lambda: [*names_in_dicom(found()), *outlines * bool(found().structure_sets)]
            )
            needs_structures = settings is not None and (for_dose or bool(list(settings.entries())))
            patient = read_dicom_patient(source, found(), import_options, for_dose, for_beams, needs_structures)
            if not found().structure_sets:
                log.warning("%s: the case has no structures, as %s.", source, missing_structure_set(found()))
        elif others:
            raise InputError("this option applies only to a DICOM folder; drop it", option=others[0])
        else:
            settings = read_settings(import_options.objectives, lambda: names_in_workspace([source]))
            patient = read_workspace_patient(source)
    return replace(patient, assumptions=tuple(assumed), read_in=Path.cwd()), settings


def apply_protocol(
    patient: Patient, settings: "ObjectivesFile | None", planning: Planning | None = None, *, for_dose: bool = False
) -> tuple[Patient, PlacedProtocol]:
    """Return a patient with a protocol's types, derived structures and stopping powers, and what it asks of each.

    `planning` has the number of fractions, and by default is the stored plan's with the protocol's settings.
    For our own dose, a missing outline of the body is made, and contoured devices get their matter.
    """
    planning = planning or overridden(patient.stored.planning(Particle.PROTONS), settings)
    is_dicom = not patient.structure_properties
    if for_dose and is_dicom:
        patient = with_outline(patient, settings)
    structures, given = patient.structures, {}
    with recorded_assumptions() as of_protocol:
        is_replaced = settings is not None and settings.replaces_objectives
        protocol = (StoredPlan() if is_replaced else patient.stored).protocol(structures, planning)
        if settings is not None:
            from mmu_bridge.settings.left_out import without_left_out
            from mmu_bridge.settings.objectives import apply_objectives

            grid = patient.dij_grid or (structures[0] if structures else patient.image).grid
            with located(settings.origin):
                settings = without_left_out(settings, structures, patient.left_out)
                structures, protocol = apply_objectives(
                    settings, structures, protocol, grid, patient.memo, patient.left_out, patient.ct
                )
            structures, given = with_derived_tissues(structures), given_overrides(settings, structures)
    overrides, outline = {**patient.overrides, **given}, patient.outline
    with recorded_assumptions() as of_dose:
        for index, material in patient.materials.items() if for_dose else ():
            if index not in given:
                assume(material.assumption)
                overrides |= {} if material.stopping_power is None else {index: material.stopping_power}
        if for_dose and not is_dicom:  # a cst keeps its rows
            outline = missing_outline(patient.image, structures, patient.study.patient_position)
    planned = replace(
        patient,
        structures=structures,
        overrides=dict(sorted(overrides.items())),
        # A bolus that neither the CT nor a density gives any matter is not in the dose.
        boli={own: i for own, i in patient.boli.items() if i in overrides or not _is_air(patient.materials.get(i))},
        outline=outline,
        planning=planning,
        as_read=patient,
        assumptions=tuple(dict.fromkeys([*patient.assumptions, *of_protocol, *of_dose])),
        protocol_assumptions=tuple(of_protocol),
    )
    record_assumptions(planned.assumptions)
    return planned, protocol


def _is_air(material: AssumedMatter | None) -> bool:
    return material is not None and material.stopping_power is not None


def with_outline(patient: Patient, settings: "ObjectivesFile | None") -> Patient:
    """Add a structure for the body, unless one outlines it. The protocol may make one of them EXTERNAL."""
    drawn: Sequence[Structure] = patient.structures
    if settings is not None:
        from mmu_bridge.settings.structure_names import Roster

        with suppress(InputError):  # applying the protocol says which entry is wrong
            drawn = Roster(settings.model_copy(update={"skip_missing": True}), drawn, derive=False).structures
    with recorded_assumptions() as assumed:
        if not (runs := missing_outline(patient.image, drawn, patient.study.patient_position)):
            return patient
    name = _OUTLINE_NAMES["body" in map(str.casefold, patient.roi_names)]
    roi = Roi(0, name, name, StructureKind.EXTERNAL, (0.0, 0.6, 0.0), "")
    structures = (*patient.structures, Region(roi, patient.image.grid, runs, ()).structure())
    return replace(patient, structures=structures, assumptions=(*patient.assumptions, *assumed))


def with_breathing(
    patient: Patient, targets: Sequence[Structure], options: BreathingOptions, beams: Sequence[Beam] = ()
) -> Patient:
    """Return the patient with the phases of their 4D CT if those are asked for, and else say that they are not used."""
    if options.breathing:
        from mmu_bridge.intake.breathing import with_phases
        from mmu_bridge.intake.rescan import target_places_mm

        return with_phases(patient, target_places_mm(targets, beams), options)
    account_for_phases(patient)
    return patient


def account_for_phases(patient: Patient) -> None:
    if patient.phase_count:
        one = "Only one CT is used" if patient.files else "Only the first is used and written"
        assume(
            f"{'The folder holds' if patient.files else 'ct has several phases, and so is'} a 4D CT of "
            f"{patient.phase_count} phases. {one}, as if the patient did not breathe; `plan`, `recompute` and `replan` "
            f"follow the motion with {spell('breathing', True)}."
        )


def with_curve(patient: Patient, hu_table: PathLike | None) -> Patient:
    """Return the patient with the clinic's CT curve, if one is given."""
    if hu_table is None:
        return patient
    from mmu_bridge.settings.hu_table import read_hu_table

    table = read_hu_table(Path(hu_table))
    return replace(patient, ct=replace(patient.image, curve=table), ct_fields={**patient.ct_fields, "hlut": table})


def overridden(planning: Planning, settings: "ObjectivesFile | None") -> Planning:
    """Return a plan's settings with the fractions and the RBE of a protocol."""
    fractions, rbe = file_first("fractions", planning.fractions, settings), file_first("rbe", planning.rbe, settings)
    return replace(planning, fractions=fractions, rbe=rbe)


def given_overrides(settings: "ObjectivesFile | None", structures: Sequence[Structure]) -> dict[int, float]:
    """Return the stopping powers of a protocol, by the structure's index."""
    if settings is None:
        return {}
    from mmu_bridge.settings.structure_names import Roster

    given = {name: entry.stopping_power for name, entry in settings.structures.items()}
    roster = Roster(settings, structures, derive=False)
    found = {roster.find([name]): power for name, power in given.items() if power is not None}
    return {index: power for index, power in found.items() if index is not None}
