import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from mmu_bridge.cli.flags import Out
from mmu_bridge.cli.status import CHECK_FAILED, end_with
from mmu_bridge.options.planning import ExportOptions, ReadOptions, SpotLimits


def export(
    files: Annotated[
        list[Path],
        Argument(metavar="CASE.mat...", help="dij, cst, pln, stf and ct; or the folder of a patient's run in a sweep."),
    ],
    out: Out,
    limit_options: SpotLimits,
    read_options: ReadOptions,
    export_options: ExportOptions,
    weights: Annotated[Path | None, Option(metavar="FILE.mat", help="Holds w or resultGUI.w.")] = None,
) -> None:
    """Write the plan for weights from any optimiser, if they are deliverable."""
    if weights is None:
        from mmu_bridge.workflows.saved_runs import export_run

        written, passed = export_run(
            files, out, [limit_options, read_options, export_options], force=export_options.force
        )
        print(f"Wrote {', '.join(written)} to {out}")
        return end_with(passed=passed)

    from mmu_bridge.analysis.plan_text import print_written
    from mmu_bridge.analysis.verdict import Undeliverable
    from mmu_bridge.intake.case import case_from
    from mmu_bridge.results.folder import ResultFolder
    from mmu_bridge.workflows.planning import plan_to_export

    folder = ResultFolder(out, export_options, [*files, weights, *read_options.paths()])
    plan = plan_to_export(case_from(files, read_options), weights, limit_options)
    try:
        print_written(plan, folder.write(plan))
    except Undeliverable as refusal:
        print(f"error: {weights}: {refusal}", file=sys.stderr)
        raise Exit(CHECK_FAILED) from None
    return end_with(passed=plan.passes)
