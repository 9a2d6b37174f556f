"""mmu-bridge sweep"""

import re
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import mmu_bridge
from mmu_bridge.cli import options
from mmu_bridge.cli.status import CHECK_FAILED
from mmu_bridge.cli.tables import figure, print_table
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.options import Effort, Method

_FIGURES = {
    "Objective": ("objective", ".4g"),
    "D95": ("d95_gy", ".2f"),
    "D2": ("d2_gy", ".2f"),
    "Spots": ("spots_used", ","),
    "Delivery s": ("delivery_time_s", ".1f"),
}


def sweep(
    cases: Annotated[list[Path], Argument(metavar="CASE.mat...", help="Each file is one whole case.")],
    out: options.Out,
    min_weight: Annotated[str | None, Option(metavar="5,30,100", help="Minimums in 1e6 protons per fraction.")] = None,
    min_mu: Annotated[str | None, Option(metavar="1,2,4", help="Minimums in MU instead.")] = None,
    method: Annotated[str, Option(metavar="NAME,...", help=f"Any of {', '.join(Method)}.")] = Method.GRADUATED.value,
    tolerance: Annotated[
        str | None, Option(metavar="5%", help="Name the largest minimum whose objective stays this close to none's.")
    ] = None,
    objectives: options.Objectives = None,
    machine: options.Machine = None,
    effort: options.SolveEffort = Effort.NORMAL,
    seed: options.Seed = 0,
    no_guard: options.NoGuard = False,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")] = None,
    force: Annotated[bool, Option("--force", help="Replace runs that were made from other inputs.")] = False,
) -> None:
    """Try several minimums and methods on one or many cases. A rerun goes on where it stopped."""
    from mmu_bridge.analysis.sweep_table import by_case, describe_choices

    share = None if tolerance is None else _parse_percent(tolerance)
    rows = mmu_bridge.sweep(
        cases,
        out,
        min_weight=_parse_list("--min-weight", min_weight),
        min_mu=_parse_list("--min-mu", min_mu),
        methods=_words(method),
        tolerance=share,
        objectives=objectives,
        machine=machine,
        effort=effort,
        seed=seed,
        guard=not no_guard,
        scheduler=scheduler,
        force=force,
        progress=_print_progress,
    )
    for name, own in by_case(rows).items():
        print(f"== {name} ==")
        print_table([("Method", "Minimum", *_FIGURES, ""), *map(_cells, own)])
        print(*describe_choices(own, share), "", sep="\n")
    print(f"Wrote sweep.csv, sweep.html and runs to {out}")
    if not all(row["deliverable"] and row["constraints_met"] for row in rows):
        raise Exit(CHECK_FAILED)


def _words(text: str) -> list[str]:
    return re.findall(r"[^,\s]+", text)


def _parse_list(option: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        if re.search(r"(^|[,\s])0\d", text):  # as in 0,02, a decimal comma
            raise ValueError
        return [float(word) for word in _words(text)]
    except ValueError:
        raise InputError(
            f"{option} is '{text}'; give numbers with decimal points between commas, as in 0.5,1,2"
        ) from None


def _parse_percent(text: str) -> float:
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", text.replace(",", "."))
    if not match:
        raise InputError(f"--tolerance is '{text}'; give it in percent with the sign, as in 5% (5%% in a batch file)")
    return float(match[1]) / 100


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
