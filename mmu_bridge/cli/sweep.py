"""mmu-bridge sweep"""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from mmu_bridge.cli.flags import Out
from mmu_bridge.cli.status import end_with
from mmu_bridge.cli.tables import figure, print_table
from mmu_bridge.options.planning import Sweeping

_FIGURES = {
    "Objective": ("objective", ".4g"),
    "D95": ("d95_gy", ".2f"),
    "D2": ("d2_gy", ".2f"),
    "Spots": ("spots_used", ","),
    "Delivery s": ("delivery_time_s", ".1f"),
}


def sweep(
    cases: Annotated[list[Path], Argument(metavar="CASE.mat...", help="Each file is one whole case.")],
    out: Out,
    options: Sweeping,
) -> None:
    """Try several minimums and methods on one or many cases. A rerun goes on where it stopped."""
    from mmu_bridge.analysis.sweep_table import by_case, describe_choices
    from mmu_bridge.workflows.sweeping import run_sweep

    rows = run_sweep(cases, out, options, _print_progress)
    for name, own in by_case(rows).items():
        print(f"== {name} ==")
        print_table([("Method", "Minimum", *_FIGURES, ""), *map(_cells, own)])
        print(*describe_choices(own, options.tolerance), "", sep="\n")
    print(f"Wrote sweep.csv, sweep.html and runs to {out}")
    end_with(passed=all(row["deliverable"] and row["constraints_met"] for row in rows))


def _print_progress(row: dict[str, Any]) -> None:
    outcome = f"failed: {row['error']}" if row["error"] else f"objective {row['objective']:.4g}"
    print(f"{row['case']}, {row['method']}, minimum {row['minimum']:g}: {outcome}", file=sys.stderr, flush=True)


def _cells(row: dict[str, Any]) -> tuple[str, ...]:
    checks = {
        "FAILED": not row["error"],
        "NOT DELIVERABLE": row["deliverable"],
        "CONSTRAINT MISSED": row["constraints_met"],
        "HOT SPOT": not row["hot_spot"],
    }
    remark = next((remark for remark, is_fine in checks.items() if not is_fine), "")
    return row["method"], f"{row['minimum']:g}", *(figure(row[name], form) for name, form in _FIGURES.values()), remark
