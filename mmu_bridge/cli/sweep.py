import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from mmu_bridge.analysis.tables import figure, print_table, time_form
from mmu_bridge.cli.flags import Out
from mmu_bridge.cli.status import end_with
from mmu_bridge.options.sweeping import SweepOptions

_FIGURES = {
    "Objective": ("objective", ".4g"),
    "Min": ("min_gy", ".2f"),
    "D95": ("d95_gy", ".2f"),
    "D2": ("d2_gy", ".2f"),
    "Spots": ("spots_used", ","),
    "Delivery s": ("delivery_time_s", ".1f"),
}


def sweep(
    out: Out,
    options: SweepOptions,
    cases: Annotated[
        list[Path] | None,
        Argument(
            metavar="SOURCE...",
            help="DICOM folders, or MAT-files with an anatomy or a whole case. By default, the table's.",
        ),
    ] = None,
) -> None:
    """Plan a cohort, or try several minimums, times, methods or limits of a goal. A rerun goes on where it stopped."""
    from mmu_bridge.analysis.cohort import goal_tables, ntcp_notes
    from mmu_bridge.analysis.delivery import EXAMPLE_TIMING
    from mmu_bridge.analysis.sweep_table import by_case, describe_choices, passes
    from mmu_bridge.workflows.sweeping import TABLES, run_sweep

    rows = run_sweep(cases or [], out, options, _print_progress, partial(print, flush=True))
    if options.dry_run:
        return end_with(passed=all(row["name"] for row in rows))
    for name, own in by_case(rows).items():
        print(f"== {name} ==")
        print_table([("Method", "Minimum", *_FIGURES, ""), *map(_cells, own)])
        print(*describe_choices(own, options.tolerance), "", sep="\n")
    for table in goal_tables(rows):
        print_table(table)
        print()
    if any(row["timing_is_example"] for row in rows):
        print(EXAMPLE_TIMING)
    for note in ntcp_notes(rows):
        print(note)
    details = [f"{name}, " for name in TABLES if (out / name).exists()]
    print(f"Wrote {''.join(details)}sweep.csv, sweep.html and runs to {out}")
    return end_with(passed=all(passes(row) and not row["comparison_error"] for row in rows))


def _print_progress(row: dict[str, Any]) -> None:
    from mmu_bridge.analysis.sweep_table import describe_run

    outcome = f"failed: {row['error']}" if row["error"] else f"objective {row['objective']:.4g}"
    print(f"{row['case']}, {describe_run(row)}: {outcome}", file=sys.stderr, flush=True)


def _cells(row: dict[str, Any]) -> tuple[str, ...]:
    from mmu_bridge.analysis.sweep_table import describe_limit, marks_of

    remark = ", ".join(marks_of(row))
    method = row["method"] + (f", within {row['max_time_s']:g} s" if row["max_time_s"] else "")
    method += f", {describe_limit(row)}" if row["varied_goal"] else ""
    forms = dict(_FIGURES.values()) | {"delivery_time_s": time_form(row["delivery_time_s"], ".1f")}
    return method, f"{row['minimum']:g}", *(figure(row[name], form) for name, form in forms.items()), remark
