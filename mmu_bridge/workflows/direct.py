"""Prepare a case from a patient with no matrix file between, and go on to a written plan."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self, get_type_hints

import numpy as np

from mmu_bridge.dose import MatrixEngine
from mmu_bridge.dose.workers import LastingWorkers, Workers
from mmu_bridge.intake.building import computed_case, with_whole_rows
from mmu_bridge.intake.earlier_dose import with_earlier_dose
from mmu_bridge.intake.monte_carlo import MonteCarloSetup
from mmu_bridge.intake.radiobiology import machine_for
from mmu_bridge.intake.setup import Arrangement, Setup, arranged, set_up
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.spots import Beam
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.goals.beams import for_beams
from mmu_bridge.model.patient import Patient
from mmu_bridge.model.plan import BeamChoice, Plan
from mmu_bridge.options.anatomy import AdaptOptions, BreathingOptions, DoseOptions, ImportOptions
from mmu_bridge.options.choices import Effort, Method
from mmu_bridge.options.monte_carlo import MonteCarloOptions
from mmu_bridge.options.planning import EarlierDoseOptions, ExportOptions, SolverOptions, SpotLimits
from mmu_bridge.results.folder import ResultFolder
from mmu_bridge.runtime.assumptions import recorded_assumptions, unsaid_assumptions
from mmu_bridge.runtime.cores import core_count
from mmu_bridge.runtime.meanwhile import meanwhile
from mmu_bridge.runtime.memory import release_freed_memory
from mmu_bridge.runtime.spelling import spell
from mmu_bridge.solve.rows.layout import TILES
from mmu_bridge.workflows.beams import chosen_beams, usable_limits
from mmu_bridge.workflows.cluster import dose_workers
from mmu_bridge.workflows.correcting import check_correctable, corrected_plan
from mmu_bridge.workflows.delivering import check_moving_target, limits_of, require_timing
from mmu_bridge.workflows.needs import needs_of_plan, require
from mmu_bridge.workflows.planning import optimized_plan
from mmu_bridge.workflows.preloading import for_results
from mmu_bridge.workflows.repainting import painted, repainted

if TYPE_CHECKING:
    from mmu_bridge.intake.adapting import Adaptation
    from mmu_bridge.intake.mapped_dose import DoseMapper

_COARSE_VOXEL_MM, _COARSE_SPACING_MM = 6.0, 10.0
"""Fine enough to tell which directions spare an organ, with an eighth or less of the usual entries for each beam."""


@dataclass(frozen=True)
class Request:
    """This holds the options of `dose` and of `optimize`."""

    import_options: ImportOptions
    dose_options: DoseOptions
    limit_options: SpotLimits
    solver_options: SolverOptions
    export_options: ExportOptions
    monte_carlo_options: MonteCarloOptions
    earlier_doses: EarlierDoseOptions
    adapt_options: AdaptOptions = field(default_factory=AdaptOptions)
    breathing: BreathingOptions = field(default_factory=BreathingOptions)

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        """Build each group from those of `given` that are its own."""
        return cls(**{name: group.among(given) for name, group in get_type_hints(cls).items()})

    def paths(self) -> list[Path]:
        return [path for group in vars(self).values() for path in group.paths()]


class Planner(NamedTuple):
    """A planner is a prepared case with the way to plan it, under any limits and goals."""

    case: Case
    solve: Callable[..., Plan]
    """It takes the first arguments of `optimized_plan`."""


def prepared_case(
    source: Path | Patient,
    import_options: ImportOptions,
    dose_options: DoseOptions,
    earlier_doses: EarlierDoseOptions,
    breathing: BreathingOptions | None = None,
) -> Case:
    """Place the spots, and return a case that computes their dose whenever it is asked."""
    dose_options = dose_options.combined_for(breathing := breathing or BreathingOptions())
    with dose_workers(dose_options.scheduler) as workers:
        setup = set_up(_arrangement(source, import_options, dose_options, breathing), dose_options, workers)
        engine = setup.engine(workers)
        case = _case(
            setup, engine, earlier_doses, SolverOptions(), None, [*import_options.paths(), *dose_options.paths()]
        )
    engine.workers = LastingWorkers(
        partial(dose_workers, dose_options.scheduler), share_memory=dose_options.scheduler is None
    )
    return case


def plan_directly(
    source: Path, out: Path, request: Request, progress: Callable[[float, float], None] | None
) -> tuple[Plan, list[Path]]:
    folder = ResultFolder(out, request.export_options, [source, *request.paths()])
    with planner_for(source, out, request) as (case, solve):
        folder.prepare(case)
        is_corrected = request.monte_carlo_options.mcsquare is not None
        # Between its kernels a solve leaves cores idle, which load what the results need.
        jobs = for_results(case, with_report=request.export_options.report)
        with meanwhile(*jobs, when=core_count() > 1 and not is_corrected):
            plan = solve(case, request.limit_options, request.solver_options, progress)
        # The scenarios' tiles make room for their whole doses.
        if case.scenario_count > 1 and plan.solution and not is_corrected:
            release_freed_memory()
            _ = plan.solution.explanations
            case.memo.forget(TILES)
            release_freed_memory()
        return plan, folder.write(plan)


@contextmanager
def planner_for(source: Path, out: Path, request: Request) -> Iterator[Planner]:
    """Prepare a patient for planning. The workers that compute the dose last as long as the block."""
    request = replace(request, dose_options=request.dose_options.combined_for(request.breathing))
    inputs, solver_options = [source, *request.paths()], request.solver_options
    if request.dose_options.machine is None and not request.limit_options.has_minimum:
        raise InputError(f"no minimum is known; give {spell('machine')}, or {spell('min_weight')} for a generic beam")
    check_moving_target(request.limit_options, is_breathing=request.breathing.breathing)
    if request.limit_options.chooses_paintings:
        require_timing(machine_for(request.dose_options), "paintings")
    monte_carlo = MonteCarloSetup.of(request.monte_carlo_options)
    with dose_workers(request.dose_options.scheduler) as workers:
        adaptation = _adaptation(source, request)
        read = ImportOptions(objectives=request.import_options.objectives) if adaptation else request.import_options
        arrangement = _arrangement(
            adaptation.patient if adaptation else source, read, request.dose_options, request.breathing
        )
        mapper = _dose_mapper(request, adaptation)
        beams, choice = _choice(arrangement, request, workers, out, mapper) if solver_options.max_beams else ((), None)
        aims = tuple(arrangement.aims[index] for index in choice.chosen) if choice else arrangement.aims
        numbers = [index + 1 for index in choice.chosen] if choice else []
        setup = set_up(
            replace(arrangement, aims=aims),
            request.dose_options,
            workers,
            numbers,
            has_monte_carlo=bool(monte_carlo),
            kept=adaptation.kept_beams if adaptation else (),
        )
        if adaptation:
            setup, old_weights = adaptation.with_old_spots(setup, with_all=solver_options.effort is Effort.BEST)
            solver_options = replace(solver_options, start=old_weights)
        if choice:  # the beams keep their numbers among the candidates
            layout = replace(setup.layout, beams=beams, beam=np.array(choice.chosen)[setup.layout.beam])
            setup = replace(setup, layout=layout)
        if monte_carlo:
            check_correctable(setup, solver_options)
        engine = setup.engine(workers)
        case = _case(setup, engine, request.earlier_doses, solver_options, out, inputs, mapper=mapper)

        def solve(
            case: Case, asked: SpotLimits, options: SolverOptions, progress: Callable[[float, float], None] | None
        ) -> Plan:
            options = replace(options, start=solver_options.start) if adaptation else options
            case = replace(case, fine_engine=None) if monte_carlo else case  # which knows nothing of a correction
            # The paintings are chosen after a correction, for the weights that it has left.
            once = asked.before_choice if monte_carlo else asked
            first = partial(optimized_plan, case, once, options, choice=choice, is_adapted=bool(adaptation))
            if not monte_carlo:
                return first(progress)
            check_correctable(setup, options)
            # With other seeds than those of `recompute`, which can then check the plan independently.
            engine_for = partial(monte_carlo.engine, arrangement.source, setup.medium.body, workers=workers, stream=1)
            plan = corrected_plan(first, engine_for, once, options, progress)
            return repainted(plan, asked) if asked.chooses_paintings else plan

        yield Planner(case, solve)
    engine.workers = LastingWorkers()  # the caller may ask the plan for further doses


def _adaptation(source: Path, request: Request) -> "Adaptation | None":
    if request.adapt_options.adapt is None:
        return None
    from mmu_bridge.intake.adapting import read_adaptation

    for name in ("start", "max_beams", "method"):
        if name in request.solver_options.changed():
            raise InputError(f"an adapted plan starts from the old one; drop this or {spell('adapt')}", option=name)
    return read_adaptation(source, request.import_options, request.dose_options, request.adapt_options)


def _dose_mapper(request: Request, adaptation: "Adaptation | None") -> "DoseMapper | None":
    choice = request.adapt_options
    if not request.earlier_doses.earlier_dose:
        if choice.registration is not None and not adaptation:
            raise InputError(f"this needs {spell('adapt')} or {spell('earlier_dose')}", option="registration")
        return None
    from mmu_bridge.intake.mapped_dose import DoseMapper

    return DoseMapper(choice, adaptation.pair if adaptation else None)


def _arrangement(
    source: Path | Patient, import_options: ImportOptions, dose_options: DoseOptions, breathing: BreathingOptions
) -> Arrangement:
    if breathing.period is not None:
        require_timing(machine_for(dose_options), "period")
    arrangement = arranged(source, import_options, dose_options, breathing)
    if arrangement.patient.planning.fractions is None:
        raise InputError(
            f"{arrangement.patient.path}: no number of fractions is known, and doses are given for the whole course; "
            f"set fractions in the file of {spell('objectives')}"
        )
    arrangement.dose_grid(dose_options)  # which refuses one that is too fine, before beams are chosen
    return arrangement


def _case(
    setup: Setup,
    engine: MatrixEngine,
    earlier_doses: EarlierDoseOptions,
    solver_options: SolverOptions,
    out: Path | None,
    inputs: Sequence[Path] = (),
    *,
    is_exact: bool = False,
    mapper: "DoseMapper | None" = None,
) -> Case:
    """Build the case, and refuse it if it would not fit in memory."""
    case, patient = computed_case(setup, engine), setup.patient
    if is_exact or solver_options.method is not Method.GRADUATED:
        case = with_whole_rows(case)
    placed = for_beams(case, np.unique(setup.layout.beam).tolist())
    if placed.prescription is not None:  # else the solver says what is lacking
        require(needs_of_plan(placed, engine, single_field=solver_options.single_field), setup, out, is_file=False)
    with recorded_assumptions() as assumed:
        case = with_earlier_dose(case, earlier_doses, mapper)
    if mapper:
        if mapper.must_map and case.earlier and not any(part.is_mapped for part in case.earlier.parts):
            raise InputError(
                "no earlier dose is known to be from another CT, so this would not be used; drop it, or put the dose "
                "into a folder with its own CT and no other",
                option="registration",
            )
        known = {own.image: own for own in (*patient.registrations, *mapper.registrations.values())}
        case = replace(case, patient=replace(case.patient, registrations=tuple(known.values())))
    # With its own angles a run takes no beams from a plan, such as the one that it left in the folder last time.
    read = patient.read_files if setup.options.gantry is None else (*patient.files, *patient.phase_files)
    own = [patient.read_in / path for path in (patient.path, *read)]
    paths = dict.fromkeys(path.absolute() for path in (*own, *inputs, *earlier_doses.paths()))
    return replace(case, assumptions=(*case.assumptions, *assumed), inputs=tuple(paths))


def _choice(
    arrangement: Arrangement, request: Request, workers: Workers, out: Path, mapper: "DoseMapper | None"
) -> tuple[tuple[Beam, ...], BeamChoice]:
    """Return all candidates, and the best of them on a coarse nominal dose of the patient at rest."""
    dose_options, solver_options = request.dose_options, replace(request.solver_options, single_field=False)
    coarse = replace(
        dose_options,
        dose_resolution=[max(step_mm, _COARSE_VOXEL_MM) for step_mm in arrangement.resolution_mm(dose_options)],
        spot_spacing=max(dose_options.spot_spacing or 0, _COARSE_SPACING_MM),
        setup_error=0.0,
        range_error=0.0,
        scenarios=9,
    )
    with unsaid_assumptions():  # they are said of the chosen beams
        setup = set_up(replace(arrangement, patient=replace(arrangement.patient, breathing=None)), coarse, workers)
        case = _case(
            setup, setup.engine(workers), request.earlier_doses, solver_options, out, is_exact=True, mapper=mapper
        )
        case = painted(case, asked := request.limit_options.before_choice)
        limits = usable_limits(case, limits_of(case, asked), solver_options)
        return setup.layout.beams, chosen_beams(case, limits, solver_options)
