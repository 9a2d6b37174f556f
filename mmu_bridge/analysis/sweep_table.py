"""sweep.csv: one row a run, and the choice of a minimum. docs/sweep.md lists the columns."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

Row = dict[str, Any]

FORMAT_VERSION = 1
_OF_PLAN = ("deliverable", "constraints_met", "spots_used", "layers_used", "total_mu", "solve_seconds", "target")
_OF_TARGET = (
    *("d98_gy", "d95_gy", "d2_gy", "mean_gy", "max_gy"),
    *("homogeneity_index", "conformity_index", "worst_d95_gy", "worst_d2_gy"),
)
COLUMNS = (
    *("case", "method", "minimum", "minimum_unit", "objective", "excess_percent", "recommended"),
    *("delivery_time_s", "smallest_mu", *_OF_PLAN, *_OF_TARGET, "weights", "error", "format_version"),
    *("max_dose_gy", "hot_spot"),
)


def new_row(**known: Any) -> Row:
    return dict.fromkeys(COLUMNS) | {"recommended": False, "format_version": FORMAT_VERSION} | known


def figures_of(summary: dict[str, Any]) -> Row:
    """The columns that a run's summary.json fills."""
    targets = [structure for structure in summary["structures"] if structure["prescription_gy"]]
    target: Row = max(targets, key=lambda structure: structure["prescription_gy"], default={})
    return {
        "objective": summary["objective"],
        "delivery_time_s": (summary["delivery_time"] or {}).get("total_s"),
        "smallest_mu": (summary["mu_range"] or [None])[0],
        **{name: summary.get(name) for name in ("max_dose_gy", "hot_spot")},  # which the first release did not record
        **{name: summary[name] for name in _OF_PLAN},
        **{name: target.get(name) for name in _OF_TARGET},
    }


def by_case(rows: Sequence[Row]) -> dict[str, list[Row]]:
    cases: dict[str, list[Row]] = {}
    for row in rows:
        cases.setdefault(row["case"], []).append(row)
    return cases


def _is_sound(row: Row) -> bool:
    return bool(row["deliverable"] and row["constraints_met"])


def reference_objective(rows: Sequence[Row]) -> float | None:
    """The best objective of one case's plans with a minimum of 0."""
    return min((row["objective"] for row in rows if row["minimum"] == 0 and _is_sound(row)), default=None)


def compare_with_reference(rows: Sequence[Row], tolerance: float | None) -> None:
    """Fill in one case's excess_percent, and recommend each method's largest minimum within the tolerance."""
    reference = reference_objective(rows)
    if reference is None:
        return
    largest: dict[str, Row] = {}
    for row in sorted(rows, key=lambda row: row["minimum"]):
        if row["objective"] is not None and reference > 0:
            row["excess_percent"] = 100 * (row["objective"] / reference - 1)
        is_candidate = row["minimum"] > 0 and _is_sound(row) and not row["hot_spot"]
        if tolerance is not None and is_candidate and row["objective"] <= reference * (1 + tolerance):
            largest[row["method"]] = row
    for row in largest.values():
        row["recommended"] = True


def describe_choices(rows: Sequence[Row], tolerance: float | None) -> list[str]:
    """One case's recommendations in words."""
    if tolerance is None:
        return []
    if reference_objective(rows) is None:
        return ["No minimum can be named, because the plan with none failed or missed a constraint."]
    within = f"within {100 * tolerance:g}% of the plan with no minimum"
    chosen = {row["method"]: row for row in rows if row["recommended"]}
    return [
        f"{method}: the largest minimum {within} is {row['minimum']:g}{' MU' * (row['minimum_unit'] == 'mu')}."
        if (row := chosen.get(method))
        else f"{method}: none of the minimums stays {within}."
        for method in dict.fromkeys(row["method"] for row in rows if not row["error"])
    ]


def write_sweep_table(rows: Sequence[Row], path: Path) -> None:
    # With a byte-order mark, without which Excel garbles names that are not ASCII.
    with path.open("w", newline="", encoding="utf-8-sig", errors="replace") as file:
        csv.writer(file).writerows([COLUMNS, *([_cell(row[name]) for name in COLUMNS] for row in rows)])


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    # A spreadsheet would run text that starts like a formula.
    is_formula = isinstance(value, str) and (value.lstrip().startswith(tuple("=+-@")) or value.startswith(("\t", "\r")))
    return f"'{value}" if is_formula else value
