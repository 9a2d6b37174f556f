"""Judge any doses of one patient by one protocol, side by side."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from mmu_bridge.analysis.review import with_goals_on_dose
from mmu_bridge.analysis.side_by_side import side_by_side
from mmu_bridge.dicom.read.parsing import is_dicom_path
from mmu_bridge.dicom.read.rt_dose import Extent, RtDose
from mmu_bridge.intake.compared_dose import account_for_cliffs, filled_out, read_compared_dose, with_uncovered_parts
from mmu_bridge.intake.dose_file import account_for_sum
from mmu_bridge.intake.earlier_dose import needs_fractions, with_earlier_dose
from mmu_bridge.intake.patient import account_for_phases, apply_protocol, patient_and_settings, with_outline
from mmu_bridge.matrad.case_writer import PROTON_RBE
from mmu_bridge.model.course import Course
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.goals.wording import without_equivalents
from mmu_bridge.model.judged_dose import GivenDose
from mmu_bridge.model.name_matching import folded
from mmu_bridge.model.patient import Patient, Planning
from mmu_bridge.options.anatomy import CompareOptions, ImportOptions
from mmu_bridge.options.planning import DoseSource
from mmu_bridge.results.earlier import is_of_earlier_result
from mmu_bridge.results.folder import RESULT_NAMES, write_json
from mmu_bridge.results.inputs import spare_inputs
from mmu_bridge.results.staging import check_destination, staged_folder
from mmu_bridge.runtime.assumptions import assume, recorded_assumptions, unsaid_assumptions
from mmu_bridge.runtime.spelling import spell
from mmu_bridge.settings.objectives_file import ObjectivesFile
from mmu_bridge.settings.skipped import criteria_of

_NAMES = ("summary.json", "report.html")
_OTHER_DOSE = (0.7, 1.4)
"""A target's median beyond these shares of its prescription is hardly that of a plan for this protocol."""


def compare_doses(
    source: Path | Patient, out: Path | None, options: CompareOptions, doses: Sequence[DoseSource] = ()
) -> dict[str, Any]:
    """Judge the doses side by side. `doses` stand in for those of the options, each with a scale of its own or none."""
    doses = doses or options.doses
    if out is not None:
        if any((out / name).exists() for name in RESULT_NAMES if name not in _NAMES):
            raise InputError(f"{out} holds a plan or a dose, whose report would be replaced; give another folder")
        inputs = [*([source] if isinstance(source, Path) else []), *options.paths()]
        check_destination(out, _NAMES, force=options.force, inputs=inputs)
    is_dicom = isinstance(source, Path) and is_dicom_path(source)
    patient, settings = patient_and_settings(source, ImportOptions.among(vars(options)), for_beams=not is_dicom)
    if settings and not patient.structure_properties and _names_the_body(settings):
        patient = with_outline(patient, settings)
    if out is not None:
        spare_inputs(out, _NAMES, patient.read_files)
    judged: dict[str, GivenDose] = {}
    with recorded_assumptions() as assumed:
        if not patient.files:  # a workspace's later phases have structures of their own
            account_for_phases(patient)
        for label, given in zip(options.label or _labels(doses), doses, strict=True):
            name = f"The dose '{label}'"
            judged[label] = _judged(
                read_compared_dose(given, name, patient), name, patient, settings, options, is_first=not judged
            )
    summary = side_by_side(judged, assumed)
    if out is not None:
        with staged_folder(out, _NAMES, force=options.force, is_earlier=is_of_earlier_result) as scratch:
            write_json(summary, scratch / "summary.json")
            if options.report:
                from mmu_bridge.analysis.side_by_side_page import write_side_by_side_page

                write_side_by_side_page(summary, judged, scratch / "report.html")
    return summary


def _names_the_body(settings: ObjectivesFile) -> bool:
    """Tell whether a protocol uses the outline that `plan` makes for a patient who has none."""
    names = [name for own, *_ in criteria_of(settings) for name in own]
    names += [part for own in settings.structures.values() for part in own.parts]
    return any(folded(own).startswith("body") for name in names for own in settings.aliases.all_of([name]))


def _labels(doses: Sequence[DoseSource]) -> list[str]:
    """Name each dose after its file. One of ours, and one whose name another has too, is named after its folder."""
    paths = [Path(own.source).resolve() if isinstance(own.source, str | os.PathLike) else None for own in doses]
    names = [(path.stem if path.suffix.lower() in (".dcm", ".mat") else path.name) if path else "" for path in paths]
    labels = [
        (path.parent.name if path and (name == "dose" or names.count(name) > 1) else name) or f"Dose {number}"
        for number, (path, name) in enumerate(zip(paths, names, strict=True), 1)
    ]
    return [f"{own} ({number})" if labels.count(own) > 1 else own for number, own in enumerate(labels, 1)]


def _judged(
    dose: RtDose,
    name: str,
    patient: Patient,
    settings: ObjectivesFile | None,
    options: CompareOptions,
    *,
    is_first: bool,
) -> GivenDose:
    """Place the protocol for a dose's own grid and fractions."""
    usual = settings and settings.fractions
    planning = Planning(dose.fractions or usual or 1)
    with nullcontext() if is_first else unsaid_assumptions():
        placed, protocol = apply_protocol(patient, settings, planning)
    protocol = with_goals_on_dose(protocol, placed.structures, "a dose alone does not tell it")
    account_for_cliffs(dose, name, placed.structures)
    grid, cube_gy = filled_out(dose, name, placed)
    rbe = 1.0 if dose.is_physical else dose.rbe or PROTON_RBE  # which only tells the unit
    course = Course(grid, placed, protocol, rbe if dose.may_be_of_ions else 1.0, name=name)
    if needs_fractions(course) and dose.fractions:
        account_for_sum(name, dose)
    elif needs_fractions(course):
        if usual and dose.extent is not Extent.PLANS:
            assume(f"{name} is taken to have the protocol's {usual} fractions; else give {spell('dose_fractions')}.")
        else:
            reason = f"the dose does not tell the size of its fractions; give {spell('dose_fractions')}"
            course = replace(course, protocol=without_equivalents(protocol, placed.structures, reason))
    course = GivenDose.of(course, [gy := grid.to_flat(cube_gy)]).case
    if not any(
        course.points(index).distribution(gy).maximum
        for index in range(len(course.structures))
        if course.points(index).has_figures
    ):
        raise InputError(f"{name} has no dose in any structure of {patient.path}; give a dose on this CT")
    judged = GivenDose(with_earlier_dose(with_uncovered_parts(course, cube_gy), options), (gy / course.fractions,))
    _account_for_level(judged, name)
    return judged


def _account_for_level(judged: GivenDose, name: str) -> None:
    if (prescription := (case := judged.case).prescription) is None:
        return
    points = case.summed_points(prescription[0], scope=case.prescribed)
    share = points.distribution(judged.prescribed_dose).at_volume(50) / prescription[1] if points.count else 1.0
    if not _OTHER_DOSE[0] <= share <= _OTHER_DOSE[1]:
        assume(
            f"{name} gives '{case.structures[prescription[0]].name}' a median of {100 * share:.0f} % of its "
            "prescription. Check that it is of this patient, of the whole course and of all beams."
        )
