from mmu_bridge.cli.flags import Out, Source
from mmu_bridge.cli.progress import shown_progress
from mmu_bridge.cli.status import end_with
from mmu_bridge.options.anatomy import AdaptOptions, BreathingOptions, DoseOptions, ImportOptions
from mmu_bridge.options.monte_carlo import MonteCarloOptions
from mmu_bridge.options.planning import EarlierDoseOptions, ExportOptions, SolverOptions, SpotLimits


def plan(
    source: Source,
    out: Out,
    dose_options: DoseOptions,
    limit_options: SpotLimits,
    solver_options: SolverOptions,
    import_options: ImportOptions,
    export_options: ExportOptions,
    monte_carlo_options: MonteCarloOptions,
    earlier_doses: EarlierDoseOptions,
    adapt_options: AdaptOptions,
    breathing: BreathingOptions,
) -> None:
    """Make a deliverable plan from a CT with structures: place spots, compute their dose and optimise."""
    from mmu_bridge.analysis.plan_text import print_written
    from mmu_bridge.workflows.direct import Request, plan_directly

    request = Request(
        import_options,
        dose_options,
        limit_options,
        solver_options,
        export_options,
        monte_carlo_options,
        earlier_doses,
        adapt_options,
        breathing,
    )
    with shown_progress("Optimising") as progress:
        made, written = plan_directly(source, out, request, progress)
    print_written(made, written)
    end_with(passed=made.passes)
