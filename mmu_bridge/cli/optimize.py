from mmu_bridge.cli.flags import CaseFiles, Out
from mmu_bridge.cli.progress import shown_progress
from mmu_bridge.cli.status import end_with
from mmu_bridge.options.planning import ExportOptions, ReadOptions, SolverOptions, SpotLimits
from mmu_bridge.runtime.meanwhile import meanwhile

_BUILDING_S = 0.4
"""A solve keeps all cores busy at first."""


def optimize(
    files: CaseFiles,
    out: Out,
    limit_options: SpotLimits,
    solver_options: SolverOptions,
    read_options: ReadOptions,
    export_options: ExportOptions,
) -> None:
    """Optimise spot weights under a minimum, and write the plan."""
    from mmu_bridge.analysis.plan_text import print_written
    from mmu_bridge.intake.case import case_from
    from mmu_bridge.results.folder import ResultFolder
    from mmu_bridge.workflows import preloading

    folder = ResultFolder(out, export_options, [*files, *read_options.paths(), *solver_options.paths()])
    is_large = preloading.is_large(files)
    with meanwhile(preloading.load_solver, preloading.load_dicom_export, when=is_large):
        case = case_from(files, read_options)
    from mmu_bridge.workflows.planning import optimized_plan  # which has loaded meanwhile

    folder.prepare(case)
    jobs = preloading.for_results(case, with_report=export_options.report)
    with (
        shown_progress("Optimising") as progress,
        meanwhile(*jobs, when=is_large, after_s=_BUILDING_S),
    ):
        plan = optimized_plan(case, limit_options, solver_options, progress)
    print_written(plan, folder.write(plan))
    end_with(passed=plan.passes)
