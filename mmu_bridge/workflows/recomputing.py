"""Compute the dose of a clinic's own plan, and compare it with their planning system's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mmu_bridge.analysis.breathing import breathing_figures, interplay_cautions
from mmu_bridge.analysis.comparison import AGREEMENT_RULE, WHOLE_PERCENT, Comparison
from mmu_bridge.analysis.delivery import value_range
from mmu_bridge.analysis.dvh import ScenarioDvh, dvhs_of, structure_row
from mmu_bridge.analysis.rescan import OnPlanningCt, beside_planning_ct, registration_figures
from mmu_bridge.analysis.review import ReferenceDose, review_cautions, review_figures, with_goals_on_dose
from mmu_bridge.analysis.setup import angle_figures, beam_setup
from mmu_bridge.analysis.tables import figure, floored
from mmu_bridge.dicom.read.dose_labels import ON_ANOTHER_CT
from mmu_bridge.dicom.read.parsing import parsing, text
from mmu_bridge.dicom.read.plan_doses import WHOLE_PLAN, StoredDose
from mmu_bridge.dicom.read.scanned_plan import open_ion_plan
from mmu_bridge.dicom.write.instance import save, with_uids
from mmu_bridge.dose import DEFAULT_ENGINE, BreathingEngine, MatrixEngineMaker, MonteCarlo, delivered_doses, engine_for
from mmu_bridge.dose.depth_change import depth_changes
from mmu_bridge.dose.engine import NOMINAL, Progress, progress_between, progress_of_step
from mmu_bridge.dose.medium import Body
from mmu_bridge.dose.workers import Workers
from mmu_bridge.intake.clinical_plan import breathing_under, read_clinical_plan, set_up_delivery, under_fractions
from mmu_bridge.intake.monte_carlo import MonteCarloSetup
from mmu_bridge.intake.patient import patient_and_settings
from mmu_bridge.intake.setup import spot_targets
from mmu_bridge.matrad.case_writer import PROTON_RBE
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.course import Course
from mmu_bridge.model.delivery.delivery import Delivery
from mmu_bridge.model.delivery.interplay import Interplay
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.goals.demands import PlacedProtocol
from mmu_bridge.model.goals.wording import without_equivalents
from mmu_bridge.model.judged_dose import GivenDose
from mmu_bridge.model.monte_carlo import MonteCarloRun
from mmu_bridge.model.patient import Patient
from mmu_bridge.model.scenarios import ErrorScenarios, Scenario
from mmu_bridge.model.version import VERSION
from mmu_bridge.options.anatomy import BreathingOptions, ImportOptions, RecomputeOptions, RescanOptions
from mmu_bridge.options.monte_carlo import MonteCarloOptions
from mmu_bridge.results.carried_structures import CARRIED_NAME, write_carried_structures
from mmu_bridge.results.dose_files import (
    FOUR_D,
    exported_dose,
    write_dynamic_dose,
    write_phase_doses,
    write_worst_cases,
)
from mmu_bridge.results.earlier import is_of_earlier_result
from mmu_bridge.results.folder import RESULT_NAMES, write_json
from mmu_bridge.results.inputs import spare_inputs
from mmu_bridge.results.labels import plan_title
from mmu_bridge.results.staging import check_destination, staged_folder
from mmu_bridge.runtime.assumptions import assume, recorded_assumptions, unsaid_assumptions
from mmu_bridge.runtime.spelling import spell
from mmu_bridge.workflows.cluster import dose_workers
from mmu_bridge.workflows.delivering import require_timing
from mmu_bridge.workflows.in_water import doses_in_water, require_plain_request, write_water_results

if TYPE_CHECKING:
    from mmu_bridge.intake.rescan import Rescan

FORMAT_VERSION = 1
_AGREEMENT_PERCENT, _AGREEMENT_SHARE = AGREEMENT_RULE.plan_percent, AGREEMENT_RULE.high_dose_share or 0.0
_HIGH_SHARE = 0.8
"""Of the highest dose. In a plan with no target, what gets more stands for one."""

_NAMES = (
    *("summary.json", "report.html", CARRIED_NAME, "planes", "phase_doses", "dose_dynamic.dcm"),
    *("beam_doses", "dose_min.dcm", "dose_max.dcm", "dose.dcm"),
)


class _Computed(NamedTuple):
    """This is a delivery's dose in one patient. The beams' doses are nominal, and for the course."""

    judged: GivenDose
    doses: dict[int, Floats]
    total: Floats
    pencil_beam: dict[int, Floats]
    run: MonteCarloRun | None
    body: Body


@dataclass(frozen=True)
class _Calculator:
    """A calculator gives a delivery's dose in any patient, always by the same engine and under the same errors."""

    errors: ErrorScenarios
    monte_carlo: MonteCarloSetup | None
    make_engine: MatrixEngineMaker
    workers: Workers

    def computed(
        self,
        patient: Patient,
        protocol: PlacedProtocol,
        delivery: Delivery,
        stored: Sequence[StoredDose],
        options: RecomputeOptions,
        progress: Progress,
    ) -> _Computed:
        errors = replace(self.errors, phases=patient.breathing.names if patient.breathing else ())
        monte_carlo, workers = self.monte_carlo, self.workers
        course, source, body = set_up_delivery(
            patient.path, patient, protocol, delivery, stored, options, errors, has_monte_carlo=bool(monte_carlo)
        )
        protocol = with_goals_on_dose(course.protocol, course.structures)
        if len(delivery.groups) > 1:
            protocol = without_equivalents(protocol, course.structures, "the plan's fractions are not all alike")
        course = replace(course, protocol=protocol, scenario_probabilities=np.array(errors.probabilities))
        steps = [progress_of_step(progress, index, course.scenario_count) for index in range(course.scenario_count)]
        engine = engine_for(self.make_engine, source, body, delivery.layout, workers)
        course = replace(course, phase_engine=engine if isinstance(engine, BreathingEngine) else None)
        doses = pencil_beam = delivered_doses(engine, delivery, course.rbe, NOMINAL, None if monte_carlo else steps[0])
        if not any(dose.any() for dose in doses.values()):
            remedy = "check the set-up" if patient.registrations else "give the CT that the plan was made on"
            raise InputError(f"{patient.plan_path or patient.path}: its spots give no dose to this CT; {remedy}")

        def simulated(scenario: Scenario, step: Progress) -> tuple[MonteCarloRun, dict[int, Floats]]:
            assert monte_carlo is not None  # each new engine has the same seeds, so scenarios differ less by noise
            simulator = monte_carlo.engine(source, body, delivery.layout, workers)
            return _simulated(simulator, delivery, course.rbe, scenario, step)

        run, erring, others = None, course.scenario_errors[1:], list[Floats]()
        if monte_carlo:
            run, doses = simulated(NOMINAL, steps[0])
            others = [_total(own) for _, own in map(simulated, erring, steps[1:])]
        elif erring:
            rest = progress_between(progress, 1 / course.scenario_count, 1)
            others = engine.doses(course.rbe * delivery.course_weights, erring, progress=rest)
        total = _total(doses)
        # Each is let go once it is converted, as 28 fine grids take gigabytes.
        judged = GivenDose.of(course, chain([total], (others.pop(0) for _ in erring)))
        return _Computed(judged, doses, total, pencil_beam, run, body)


def recompute_plan(
    folder: Path,
    out: Path,
    import_options: ImportOptions,
    options: RecomputeOptions,
    rescan_options: RescanOptions,
    monte_carlo_options: MonteCarloOptions,
    errors: ErrorScenarios,
    progress: Progress,
    make_engine: MatrixEngineMaker = DEFAULT_ENGINE,
    breathing: BreathingOptions | None = None,
) -> dict[str, Any]:
    breathing = breathing or BreathingOptions()
    if breathing.breathing and (rescan_options.is_water or rescan_options.registration_word == "phantom"):
        raise InputError(
            "neither water nor a centred phantom is followed through its phases; drop this, or set a moving phantom up "
            f"with {spell('registration', 'none')}",
            option="breathing",
        )
    if any((out / name).exists() for name in RESULT_NAMES if name not in _NAMES):
        raise InputError(f"{out} holds a plan, whose dose and report would be replaced; give another folder")
    inputs = [folder, *import_options.paths(), *options.paths(), *rescan_options.paths()]
    check_destination(out, _NAMES, force=options.force, inputs=inputs)
    monte_carlo = MonteCarloSetup.of(monte_carlo_options)
    staged = partial(staged_folder, out, _NAMES, force=options.force, is_earlier=is_of_earlier_result)
    is_phantom, before = rescan_options.registration_word == "phantom", None
    if rescan_options.is_water:
        require_plain_request(import_options, errors)
    with recorded_assumptions() as assumed, dose_workers(options.scheduler) as workers:
        # A phantom has the protocol to itself, since it shares no structure with the patient.
        of_plan = replace(import_options, objectives=None) if is_phantom else import_options
        patient, protocol, delivery, stored = read_clinical_plan(folder, of_plan, options)
        assert patient.plan_path and delivery.machine
        spare_inputs(out, _NAMES, [*patient.read_files, *(dose.path for dose in stored)])
        with parsing(patient.plan_path):
            stored_plan = open_ion_plan(patient.plan_path)
            title = plan_title(text(stored_plan, "RTPlanLabel"), patient.plan_path, patient.study)
        if rescan_options.is_water:
            make = monte_carlo.engine if monte_carlo else make_engine
            in_water = doses_in_water(patient, delivery, stored_plan, options, rescan_options, make, workers, progress)
            with staged() as scratch:
                return write_water_results(in_water, stored_plan, assumed, scratch, title, with_report=options.report)
        if breathing.period is not None:
            require_timing(delivery.machine, "period")
        # On another CT it is that one which breathes. The plan's own does so too, if its phases are marked.
        if rescan_options.folder is None:
            patient = breathing_under(patient, protocol, delivery, breathing)
        elif breathing.breathing and patient.phase_count:
            patient = breathing_under(patient, protocol, delivery, replace(breathing, phases=()))
        elif breathing.breathing:
            assume("The planning CT is no 4D CT, so the figures on it are those of a patient at rest.")
        spare_inputs(out, _NAMES, patient.read_files)
        calculator = _Calculator(errors, monte_carlo, make_engine, workers)
        if rescan_options.changed():
            moved = _rescan(patient, protocol, delivery, import_options, rescan_options)
            spare_inputs(out, _NAMES, moved.patient.read_files)
            other, asked = moved.patient, protocol
            if rescan_options.folder:
                other, asked = _under_protocol(other, patient, import_options, options)
                other = breathing_under(other, asked, moved.delivery, breathing)
            if is_phantom:
                found = calculator.computed(other, asked, moved.delivery, (), options, progress)
            else:
                with unsaid_assumptions():  # they are said of the other CT
                    first = calculator.computed(
                        patient, protocol, delivery, stored, options, progress_between(progress, 0, 0.5)
                    )
                # The same voxels and the same RBE, whatever the plan's RT Dose chose.
                case, progress = first.judged.case, progress_between(progress, 0.5, 1)
                other = replace(other, planning=replace(other.planning, rbe=case.rbe))
                alike = replace(options, dose_resolution=case.dose_grid.spacing_mm)
                is_aligned = not rescan_options.folder or moved.delivery.layout.beams == delivery.layout.beams
                found = calculator.computed(other, asked, moved.delivery, stored if is_aligned else (), alike, progress)
                before = _on_planning_ct(first, delivery, found, moved.delivery, rescan_options)
            delivery, stored = moved.delivery, []
        else:
            found = calculator.computed(patient, protocol, delivery, stored, options, progress)
        ours, doses, total, run = found.judged, found.doses, found.total, found.run
        course = ours.case
        stored = [] if breathing.breathing else stored
        comparisons = _comparisons(course, delivery, stored, total, doses)
        interplay = Interplay.of(ours, delivery) if breathing.breathing else None
        _ = interplay and interplay.worst_dose  # while the workers are there
    whole, reference = next((one for one in comparisons if one.name == WHOLE_PLAN), None), None
    if whole and any(own.is_wanted for own in course.demands):
        reference = ReferenceDose.beside(ours, *_stored_whole(stored, whole), whole.covered)
    dvhs = whole.dvhs if whole else dvhs_of(course, total)
    cautions = [
        *filter(None, [one.local_caution for one in comparisons[:1]]),
        *review_cautions(ours, reference),
        *interplay_cautions(ours, delivery, interplay),
        *(f"ASSUMED: {sentence}" for sentence in dict.fromkeys(assumed)),
        *(run.cautions if run else ()),
    ]
    summary = _summary(course, delivery, stored, total, dvhs, comparisons, cautions) | review_figures(ours, reference)
    summary |= breathing_figures(ours, delivery, interplay)
    with_pencil_beam = _with_pencil_beam(course, delivery, found.pencil_beam, doses) if run else []
    summary["monte_carlo"] = run and run.figures() | {"pencil_beam": [one.figures() for one in with_pencil_beam]}
    summary |= beside_planning_ct(summary, before) if before else {}
    with staged() as scratch:
        write_json(summary, scratch / "summary.json")
        write_carried_structures(course.patient, scratch)
        method = "Monte Carlo (MCsquare)" if run else "Recomputed"
        method = f"{ON_ANOTHER_CT}: {method}" if rescan_options.folder else f"Shifted: {method}" if before else method
        method = f"{method} {FOUR_D}" if breathing.breathing else method
        stored_plan.SeriesDescription = f"{method} by mmu-bridge for {summary['machine']}"[:64]
        study = with_uids(course.study)
        build = partial(exported_dose, region=course.computed_region, study=study, ion_plan=stored_plan, rbe=course.rbe)
        build_whole = partial(build, group_number=delivery.picked_group)
        save(build_whole(total), scratch / "dose.dcm")
        write_worst_cases(ours.scenario_doses, delivery.fractions, build_whole, scratch)
        write_phase_doses(course, ours.scenario_doses, build_whole, scratch)
        if interplay:
            write_dynamic_dose(interplay, build_whole, scratch)
        if options.beam_doses:
            (scratch / "beam_doses").mkdir()
            for group, (number, dose) in product(delivery.groups, doses.items()):
                if share := delivery.times_given(number, group) / delivery.times_given(number):
                    name = f"beam_{number}.dcm" if share == 1 else f"beam_{number}_group_{group}.dcm"
                    save(build(share * dose, beam_number=number, group_number=group), scratch / "beam_doses" / name)
        if options.report:
            from mmu_bridge.analysis.recompute_page import Recomputed, write_recompute_page

            beams = list(zip(delivery.numbers, delivery.layout.beams, strict=True))
            shown = Recomputed(
                ours, reference, total, dvhs, doses, beams, comparisons, with_pencil_beam, before, interplay
            )
            where = (
                f", on {rescan_options.folder.resolve().name}" if rescan_options.folder else ", shifted" * bool(before)
            )
            write_recompute_page(summary, shown, title + where, scratch / "report.html")
    return summary


def _rescan(
    patient: Patient,
    protocol: PlacedProtocol,
    delivery: Delivery,
    import_options: ImportOptions,
    options: RescanOptions,
) -> "Rescan":
    from mmu_bridge.intake.rescan import read_rescan, shifted, target_places_mm

    if options.folder is None:
        return shifted(patient, delivery, options.shift_mm)
    target_mm = target_places_mm(spot_targets(patient.structures, protocol), delivery.layout.beams)
    chosen = replace(import_options, series=options.on_series, structure_set=options.on_structure_set)
    try:
        return read_rescan(
            options.folder, patient.as_read or patient, delivery, target_mm, chosen, options, options.shift_mm
        )
    except InputError as error:  # the reader names the options of the plan's folder
        for name in ("series", "structure_set"):
            error.args = (error.args[0].replace(f"with {spell(name)}:", f"with {spell(f'on_{name}')}:"),)
        raise


def _under_protocol(
    other: Patient, first: Patient, import_options: ImportOptions, options: RecomputeOptions
) -> tuple[Patient, PlacedProtocol]:
    with located(other.path):
        other, settings = patient_and_settings(other, ImportOptions(objectives=import_options.objectives))
        return under_fractions(other, settings, first.planning.fractions, options)


def _on_planning_ct(
    first: _Computed, planned: Delivery, other: _Computed, moved: Delivery, options: RescanOptions
) -> OnPlanningCt:
    course, body = first.judged.case, first.body
    targets = spot_targets(course.structures, course.protocol)
    high_mm = course.dose_grid.positions_mm(np.flatnonzero(first.total >= _HIGH_SHARE * first.total.max()))
    target_mm = np.concatenate([own.grid.positions_mm(own.voxels) for own in targets] or [high_mm])
    # On another CT a shift may well bring the target back to its planned place, so only there do the rays' ends stay.
    moved_mm = np.zeros(3) if options.folder else np.array(options.shift_mm)
    changes = depth_changes((body, planned.layout), (other.body, moved.layout), target_mm, moved_mm)
    return OnPlanningCt(first.judged, dvhs_of(course, first.total), changes)


def _total(doses: Mapping[int, Floats]) -> Floats:
    return sum(doses.values(), np.zeros(1))


def _simulated(
    engine: MonteCarlo, delivery: Delivery, rbe: float, scenario: Scenario, progress: Progress
) -> tuple[MonteCarloRun, dict[int, Floats]]:
    """Return a run and its doses, as `delivered_doses` has them. All directions of an arc share their protons."""
    numbers = list(dict.fromkeys(delivery.numbers))
    groups = np.array([numbers.index(number) for number in delivery.numbers])
    result = engine.simulate(rbe * delivery.course_weights, scenario, groups=groups, progress=progress)
    return result.run, dict(zip(numbers, result.group_doses(), strict=True))


def _with_pencil_beam(
    course: Course, delivery: Delivery, pencil_beam: Mapping[int, Floats], simulated: Mapping[int, Floats]
) -> list[Comparison]:
    """Compare the whole plan, and then each of several beams. The pencil beam is the reference."""
    beams = list(zip(delivery.layout.beams, delivery.numbers, strict=True))
    return [Comparison(course, WHOLE_PLAN, _total(pencil_beam), _total(simulated), delivery.layout.beams)] + [
        Comparison(course, f"Beam {number}", dose, simulated[number], [beam for beam, own in beams if own == number])
        for number, dose in pencil_beam.items()
        if dose.any() and len(simulated) > 1
    ]


def _rbe_factor(course: Course, stored: StoredDose) -> float:
    """Return the factor that gives an RT Dose the RBE of ours."""
    return course.rbe / (1.0 if stored.is_physical else stored.rbe or (course.rbe if course.rbe != 1 else PROTON_RBE))


def _stored_whole(stored_doses: Sequence[StoredDose], whole: Comparison) -> tuple[Floats, Grid]:
    """Return the planning system's dose on its own grid, unless it has to be summed from parts on different ones."""
    first = stored_doses[0]
    parts = [first] if first.name == WHOLE_PLAN else stored_doses
    if all(part.grid.matches(first.grid) for part in parts):
        cube = sum((part.cube_gy * _rbe_factor(whole.course, part) for part in parts), np.zeros(1))
        return first.grid.to_flat(cube), first.grid
    grid = whole.course.dose_grid
    assert whole.covered is not None
    x, y, z = (slice(index.min(), index.max() + 1) for index in grid.indices(np.flatnonzero(whole.covered)))
    box = Grid(grid.x_mm[x], grid.y_mm[y], grid.z_mm[z], grid.spacing_mm)
    return box.to_flat(grid.to_cube(whole.reference)[z, y, x]), box


def disagreement(
    course: Course, delivery: Delivery, stored_doses: Sequence[StoredDose], doses: Mapping[int, Floats]
) -> str:
    """Say how these beam doses differ from the plan's RT Dose. The text is empty if they agree, or if it has none."""
    comparisons = _comparisons(course, delivery, stored_doses, _total(doses), doses)
    agrees, verdict = _verdict([comparison.figures() for comparison in comparisons], course, delivery, stored_doses)
    return verdict if agrees is False else ""


def _comparisons(
    course: Course, delivery: Delivery, stored_doses: Sequence[StoredDose], total: Floats, doses: Mapping[int, Floats]
) -> list[Comparison]:
    """Compare with each RT Dose, the whole plan's first. Without that, the sum of its parts' stands for it where they
    all cover."""
    grid, found, shares = course.dose_grid, [], dict.fromkeys(doses, 0.0)
    pairs = list(zip(delivery.layout.beams, delivery.numbers, strict=True))
    for stored in stored_doses:
        values = grid.to_flat(stored.grid.sample_linear(stored.cube_gy, grid)) * _rbe_factor(course, stored)
        if not values.any():
            assume("An RT Dose is left out of the comparison: it is off the dose grid.")
            continue
        covered = grid.to_flat(stored.grid.sample_nearest(np.ones(stored.grid.shape, np.bool_), grid))
        ours = total
        if stored.name != WHOLE_PLAN:
            ours = sum((share * doses[number] for number, share in stored.shares.items()), np.zeros(1))
        beams = [beam for beam, number in pairs if number in stored.shares]
        found.append(Comparison(course, stored.name, values, ours, beams, covered))
        shares = {number: share + stored.shares.get(number, 0) for number, share in shares.items()}
    if found and found[0].name != WHOLE_PLAN and np.allclose(list(shares.values()), 1):
        covered = np.logical_and.reduce([one.covered for one in found if one.covered is not None])
        if (values := covered * sum(one.reference for one in found)).any():
            found.insert(0, Comparison(course, WHOLE_PLAN, values, total, delivery.layout.beams, covered))
    return found


def _summary(
    course: Course,
    delivery: Delivery,
    stored_doses: Sequence[StoredDose],
    total: Floats,
    dvhs: Sequence[ScenarioDvh | None],
    comparisons: Sequence[Comparison],
    cautions: list[str],
) -> dict[str, Any]:
    machine, mu = delivery.machine, delivery.mu
    assert machine is not None
    layout, rows = delivery.layout, [comparison.figures() for comparison in comparisons]
    agrees, verdict = _verdict(rows, course, delivery, stored_doses)
    if comparisons:
        whose = "" if comparisons[0].name == WHOLE_PLAN else f" in {comparisons[0].name.lower()}"
        verdict += f" The largest difference{whose} is {comparisons[0].in_words(comparisons[0].largest_difference)}."
    # A beam's box matters for its own field alone.
    for one in comparisons:
        if one.lack and (one is comparisons[0] or one.covered_percent < WHOLE_PERCENT):
            whose = "" if one.name == WHOLE_PLAN else f" of {one.name.lower()}"
            verdict += f" The RT Dose{whose} covers only {one.lack}, and the rest is not compared."

    def beam(number: int) -> dict[str, Any]:
        own, first = np.array(delivery.numbers)[layout.beam] == number, layout.beams[delivery.numbers.index(number)]
        shifters = [layout.shifters[index] for index in set(layout.shifter[own]) if index >= 0]
        thickest = max(shifters, key=lambda shifter: shifter.water_thickness_mm, default=None)
        return {
            "number": number,
            **angle_figures(course, first),
            "range_shifter_mm": thickest and thickest.water_thickness_mm,
            **beam_setup(course, machine, first, thickest),
            "energy_range_mev": value_range(layout.energy_mev[own]),
            "layers": np.unique(delivery.stated.layer[own]).size,
            "spots": int(own.sum()),
            "mu": float(mu[own].sum()),
            "boli": [bolus.name for bolus in first.boli],
        }

    return {
        "format_version": FORMAT_VERSION,
        "software_version": VERSION,
        "agrees": agrees,
        "verdict": verdict,
        "cautions": cautions,
        "machine": machine.name,
        "fractions": delivery.fractions,
        "fraction_groups": [
            {"number": number, "fractions": group.fractions, "beams": list(group.factors)}
            for number, group in delivery.groups.items()
        ],
        "rbe": course.rbe,
        "max_dose_gy": float(total.max()),
        "spots": mu.size,
        "total_mu": float(mu.sum()),
        "beams": [beam(number) for number in dict.fromkeys(delivery.numbers)],
        "structures": list(map(structure_row, course.structures, dvhs)),
        "comparisons": rows,
        "registrations": [registration_figures(own, layout.beams) for own in course.patient.registrations],
        "carried_structures": course.patient.carried_from is not None,
        "holds": None,
        "planning_ct": None,
        "depth_changes": [],
    }


def _verdict(
    rows: Sequence[Mapping[str, Any]], course: Course, delivery: Delivery, stored_doses: Sequence[StoredDose]
) -> tuple[bool | None, str]:
    if course.patient.registrations:
        return None, "The plan's own RT Dose is for another set-up, so it is not compared."
    if course.phase_scenarios:
        return None, "An RT Dose does not say how it counts the breathing, so none is compared with the 4D dose."
    if not rows:
        return None, "The folder has no RT Dose of this plan, so there is nothing to compare with."
    worst = min((row["gamma"][AGREEMENT_RULE.criterion] for row in rows), key=lambda gamma: gamma["passed_percent"])
    ratio = max((row["high_dose_ratio"] for row in rows), key=lambda ratio: abs(ratio - 1))
    verdict = (
        f"At worst, {floored(worst['passed_percent'])} % pass gamma {worst['percent']:g} % / {worst['mm']:g} mm and "
        f"the high dose is {figure(100 * ratio - 100, '+.1f')} % off; agreement needs {_AGREEMENT_PERCENT:g} % "
        f"and {100 * _AGREEMENT_SHARE:g} %."
    )
    if course.rbe == 1 and abs(ratio * PROTON_RBE - 1) <= _AGREEMENT_SHARE:
        verdict += f" The RT Dose is marked PHYSICAL, but looks weighted by an RBE of {PROTON_RBE:g}."
    elif delivery.fractions > 1 and abs(ratio / delivery.fractions - 1) <= _AGREEMENT_SHARE:
        verdict += " The RT Dose looks like that of one fraction."
    agrees = worst["passed_percent"] >= _AGREEMENT_PERCENT and abs(ratio - 1) <= _AGREEMENT_SHARE
    if lacking := _uncompared_beams(
        delivery, [dose for dose in stored_doses if dose.name in {row["name"] for row in rows}]
    ):
        return None if agrees else False, f"Not compared, for lack of an RT Dose: {lacking}. {verdict}"
    return agrees, verdict


def _uncompared_beams(delivery: Delivery, doses: Sequence[StoredDose]) -> str:
    """Name the beams of which these RT Doses hold no dose, or not all fractions."""
    shares = {number: sum(dose.shares.get(number, 0) for dose in doses) for number in delivery.numbers}
    lacking = {number: share for number, share in shares.items() if round(share, 6) < 1}
    return ", ".join(f"{'some fractions of ' * (share > 0)}beam {number}" for number, share in lacking.items())
