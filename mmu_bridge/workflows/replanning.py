"""Turn a clinic's finished plan into one with the same dose under other limits."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydicom.dataset import Dataset

from mmu_bridge.analysis.comparison import Comparison
from mmu_bridge.analysis.drift import DRIFT_RULE, describe_drift
from mmu_bridge.analysis.summary import summarize
from mmu_bridge.dicom.read.parsing import parsing, read_whole, text
from mmu_bridge.dicom.read.plan_doses import StoredDose
from mmu_bridge.dicom.read.scanned_plan import read_scanned_plan
from mmu_bridge.dicom.read.verification import check_beams
from mmu_bridge.dicom.write.edited_plan import edit_ion_plan
from mmu_bridge.dicom.write.ion_plan import passes_in
from mmu_bridge.dose import DEFAULT_ENGINE, BreathingEngine, DoseEngine, MatrixEngineMaker, delivered_doses
from mmu_bridge.intake.clinical_plan import (
    breathing_under,
    case_of_delivery,
    read_clinical_plan,
    read_delivery,
    set_up_delivery,
)
from mmu_bridge.intake.departures import account_for_departures
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.delivery import Delivery
from mmu_bridge.model.delivery.limits import Limits, resolve_limits, round_to_resolution
from mmu_bridge.model.delivery.painting import Paintings
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.study import Study
from mmu_bridge.model.goals.beams import named_beams
from mmu_bridge.model.goals.scope import Scope
from mmu_bridge.model.plan import Plan
from mmu_bridge.options.anatomy import ImportOptions, ReplanOptions
from mmu_bridge.options.planning import ExportOptions, SolverOptions, SpotLimits
from mmu_bridge.results.dicom_export import DicomExport
from mmu_bridge.results.folder import Extras, ResultFolder
from mmu_bridge.results.labels import plan_title
from mmu_bridge.runtime.assumptions import assume, recorded_assumptions, unsaid_assumptions
from mmu_bridge.workflows.beams import with_barred_said
from mmu_bridge.workflows.cluster import dose_workers
from mmu_bridge.workflows.delivering import (
    check_moving_target,
    delivery_settings,
    limits_of,
    require_timing,
)
from mmu_bridge.workflows.fitting import fit_to
from mmu_bridge.workflows.planning import optimized_plan
from mmu_bridge.workflows.recomputing import disagreement
from mmu_bridge.workflows.repainting import painted, repainted

_DOSE_SHARE, _FIT_SHARE = 0.3, 0.55
"""Of the progress."""
_SAME_DOSE_SHARE, _SAME_EDGE_SHARE = 0.01, 0.04
"""Of a beam's maximum, and of the step across a voxel's neighbours. The air before the skin is that of a typical spot
in use, so fewer spots can move the range by a tenth of a millimetre."""
_OF_THE_ORIGINAL = (
    "ntcp",
    *("deliverable", "spots_used", "spots_outside_limits", "layers_used", "total_mu", "mu_range", "max_dose_gy"),
    *("delivery_time", "beams", "structures", "paintings", "interplay"),
)


def replan_clinical(
    folder: Path,
    out: Path,
    import_options: ImportOptions,
    options: ReplanOptions,
    progress: Callable[[float], None] | None,
    make_engine: MatrixEngineMaker = DEFAULT_ENGINE,
) -> tuple[dict[str, Any], list[Path]]:
    """Fit a plan to the dose of a folder's RT Ion Plan, and return its summary and its files."""
    report = progress or (lambda _: None)
    export_options = ExportOptions.among(vars(options))
    results = ResultFolder(out, export_options, [folder, *import_options.paths(), *options.paths()])
    with dose_workers(options.scheduler) as workers:
        with recorded_assumptions() as assumed:
            patient, protocol, delivery, stored = read_clinical_plan(folder, import_options, options)
            path, machine = patient.plan_path, delivery.machine
            assert path and machine
            if out.exists() and out.samefile(path.parent):
                raise InputError(f"{out} holds the original, which could be replaced; give another folder")
            results.spare([*patient.read_files, *(dose.path for dose in stored)])
            limit_options = SpotLimits.among(vars(options))
            check_moving_target(limit_options, is_breathing=options.breathing)
            timed = {"max_time": options.max_time, "period": options.period, "paintings": options.chooses_paintings}
            for name in (name for name, value in timed.items() if value is not None and value is not False):
                require_timing(machine, name)
            patient = breathing_under(patient, protocol, delivery, options)
            results.spare(patient.read_files)
            course, source, body = set_up_delivery(
                folder, patient, protocol, delivery, stored, options, options.uncertainty, has_matrices=True
            )
            account_for_departures(delivery, path, keeps_paintings=options.paintings is None)
            if body.phases:
                moving = BreathingEngine(make_engine, source, body, delivery.layout, workers)
                course = replace(course, phase_engine=moving)
                assume("Only the interplay follows the breathing. The dose that is kept and shown is that at rest.")
            engine = make_engine(source, body, delivery.layout, workers)
            case = case_of_delivery(course, delivery, engine, lambda share: report(_DOSE_SHARE * share))
            del engine  # and with it the traced beams, before the solver needs the memory
            original = _original(case, options.scale * delivery.weights)
            _account_for_original(original, path, delivery, stored, options.scale)
        case = replace(case, assumptions=tuple(dict.fromkeys(assumed)))
        plan = _fitted(original, case, options, lambda share, _: report(_DOSE_SHARE + _FIT_SHARE * share))
        plan = replace(plan, case=with_barred_said(plan.case, plan.weights), original=original)
        comparisons = _comparisons(original, plan)
        plan = plan.with_drift(describe_drift(original, plan, comparisons))
        with parsing(path):
            title = plan_title(text(read_whole(path), "RTPlanLabel"), path, patient.study)
        extras = _extras(original, plan, comparisons, options)._replace(title=f"{title}, replanned")

        def edited(plan: Plan, _: Study, cautions: Sequence[str]) -> Dataset:
            return edit_ion_plan(path, min(delivery.groups), plan, options.scale, cautions)

        def faults(plan: Plan, copy: Path) -> list[str]:
            """Check the written file: its beams as `verify` does, then its MU, and then its dose, computed afresh."""
            beams = [beam for beam in read_scanned_plan(copy)[0] if beam.number in delivery.numbers]
            if violations := check_beams(beams, [], machine=machine)["violations"]:
                return list(violations)
            with unsaid_assumptions():  # they were said of the original
                written = read_delivery(copy, patient, machine, delivery.picked_group)
            return _faults(plan, written, make_engine(source, body, written.layout, workers))

        results.export_with(DicomExport(export_options, edited, faults, delivery.picked_group))
        files = results.write(plan, extras)
    report(1.0)
    return summarize(plan) | extras.figures, files


def _account_for_original(
    original: Plan, path: Path, delivery: Delivery, stored: Sequence[StoredDose], scale: float
) -> None:
    case, doses = original.case, {number: dose / scale for number, dose in _beam_doses(original).items()}
    if dark := [number for number, dose in doses.items() if not dose.any()]:
        raise InputError(f"{path}: beam {dark[0]} gives no dose to this CT; give the CT that the plan was made on")
    if verdict := disagreement(case, delivery, stored, doses):
        assume(f"The machine file does not reproduce the original's RT Dose, so check it with recompute. {verdict}")
    is_asked_of_beams = named_beams(case) or any(own.beam_roles for own in case.demands)
    if is_asked_of_beams and delivery.numbers != tuple(range(1, len(delivery.numbers) + 1)):
        listed = ", ".join(map(str, delivery.numbers))
        assume(f"Goals and [[beam]] tables count the plan's beams {listed} from 1, in this order.")
    if scale != 1:
        assume(
            f"A fraction has {scale:g} times the original's dose. Their number and the plan's "
            "prescription are unchanged."
        )


def _faults(plan: Plan, written: Delivery, engine: DoseEngine) -> list[str]:
    passes = [one for beam in plan.schedule.beams for *_, one in passes_in(plan, beam)]
    of_a_painting = plan.weights / plan.paintings
    meant = np.concatenate([of_a_painting[one.spots] * one.repeats for one in passes])
    if written.weights.size != meant.size or not np.allclose(written.weights, meant, rtol=1e-6, atol=0):
        return ["its spots do not have the MU that were meant"]
    if written.stated.paintings.tolist() != [one.repeats for one in passes for _ in one.spots]:
        return ["its layers do not have the paintings that were meant"]
    written = replace(written, weights=written.layout.on_first_copies(written.weights))
    afresh, grid = delivered_doses(engine, written, plan.case.rbe), plan.case.dose_grid
    return [
        f"the dose of beam {number} is up to {off.max() / dose.max():.1%} off the one that was meant"
        for number, dose in _beam_doses(plan).items()
        if (grid.to_cube(off := np.abs(afresh.get(number, 0) - dose)) > _leeway_gy(grid.to_cube(dose))).any()
    ]


def _leeway_gy(cube: Floats) -> Floats:
    from scipy.ndimage import morphological_gradient

    return np.asarray(_SAME_DOSE_SHARE * cube.max() + _SAME_EDGE_SHARE * morphological_gradient(cube, size=3))


def _original(case: Case, weights: Floats) -> Plan:
    """Judge the original by the machine's limits alone. The case's cautions are said once, with the new plan."""
    limits = resolve_limits(case)
    # A spot at the minimum can be just under it in the single precision of DICOM.
    bounded = np.clip(weights, limits.min_weight, limits.max_weight)
    return Plan(case, np.where(np.isclose(weights, bounded, rtol=1e-5, atol=0), bounded, weights), limits)


def _fitted(original: Plan, case: Case, options: ReplanOptions, progress: Callable[[float, float], None]) -> Plan:
    """Fit a plan to the original, or return the original itself if it keeps the limits."""
    started, limit_options = time.perf_counter(), SpotLimits.among(vars(options))
    case, weights = painted(case, limit_options), original.weights
    if case.paintings and case.spots.layout:
        weights = case.spots.layout.on_first_copies(weights)
    once = limit_options.before_choice
    limits = limits_of(case, once)
    plan = Plan(case, _rounded(case, limits, weights), limits)
    settings = {"method": "unchanged"} | delivery_settings(once)
    if not plan.deliverable or plan.schedule.misses:
        solver_options = SolverOptions.among(vars(options) | {"guard": False, "start": weights})
        fit = optimized_plan(case, once, solver_options, progress, fit_to(original))
        plan, settings = Plan(case, _rounded(case, limits, fit.weights), limits), dict(fit.settings)
    if options.chooses_paintings:  # with these weights, which keep the dose best
        plan, settings = repainted(plan, limit_options), settings | delivery_settings(limit_options)
    return replace(
        plan, settings=settings | {"scale": float(options.scale)}, solve_seconds=time.perf_counter() - started
    )


def _rounded(case: Case, limits: Limits, weights: Floats) -> Floats:
    """Round each painting to the machine's resolution, also where layers differ in their paintings."""
    spots, layout = case.spots, case.spots.layout
    assert layout and layout.stated and case.machine
    further = layout.stated.paintings // case.machine.paintings
    return round_to_resolution(spots, replace(limits, paintings=Paintings.in_one_visit(further)), weights)


def _beam_doses(plan: Plan) -> dict[int, Floats]:
    """Return each beam's dose for the course, by its number. The plan keeps what it has computed."""
    numbered = enumerate(plan.delivery.numbers, 1)
    return {number: plan.case.fractions * plan.in_scenario(0, scope=Scope(beam)) for beam, number in numbered}


def _comparisons(original: Plan, plan: Plan) -> list[Comparison]:
    """Compare the two plans as a whole, and then beam by beam."""
    case = plan.case
    assert case.spots.layout is not None
    beams, before, after = case.spots.layout.beams, _beam_doses(original), _beam_doses(plan)
    return [
        Comparison(case, "Plan", case.fractions * original.dose, case.fractions * plan.dose, beams),
        *(Comparison(case, f"Beam {n}", before[n], after[n], [beam]) for n, beam in zip(before, beams, strict=True)),
    ]


def _extras(original: Plan, plan: Plan, comparisons: list[Comparison], options: ReplanOptions) -> Extras:
    before = summarize(original)
    figures = {
        "scale": float(options.scale),
        "drifted": bool(plan.drift),
        "original": {name: before[name] for name in _OF_THE_ORIGINAL},
        "comparisons": [comparison.figures() for comparison in comparisons],
    }
    labels, section = ("Original" if options.scale == 1 else f"Original x {options.scale:g}", "Replanned"), None
    if options.report:
        from mmu_bridge.analysis.comparison_page import comparison_section

        section = comparison_section(comparisons, labels, DRIFT_RULE, with_dvh=False)
    return Extras({labels[1]: plan, labels[0]: original}, section, figures)
