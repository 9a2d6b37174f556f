"""Write sweep.csv with one row a run, and choose a minimum. docs/reference/sweep.md lists the columns."""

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
    *("max_dose_gy", "hot_spot", "max_time_s", "goals_met", "goals_missed", "first_rank_met"),
    *("min_gy", "cold_spot", "constraints_met_as_drawn"),
    *("varied_goal", "varied_limit", "report", "ion_plan", "comparison", "comparison_error"),
    *("interplay_added", "interplay_met", "safeguards_met"),
)
RUN_COLUMNS = ("case", "method", "minimum", "minimum_unit", "max_time_s", "varied_limit")
_LATER = ("max_dose_gy", "hot_spot", "cold_spot", "constraints_met_as_drawn")
"""A run of an earlier release may lack these."""
_DETAILS = ("scorecard", "dose_rate", "timing_is_example", "ntcp", "cautions", "machine", "min_mu_range")
"""A row also holds these parts of its summary, which are no columns."""
_FOR_THE_PAGE = ("varied_unit", "export", "trade_off", "compared")


def new_row(**known: Any) -> Row:
    return (
        dict.fromkeys((*COLUMNS, *_DETAILS, *_FOR_THE_PAGE))
        | {"recommended": False, "format_version": FORMAT_VERSION}
        | known
    )


def figures_of(summary: dict[str, Any]) -> Row:
    """Return the columns that a run's summary.json fills."""
    targets = [structure for structure in summary["structures"] if structure["prescription_gy"]]
    target: Row = max(targets, key=lambda structure: structure["prescription_gy"], default={})
    card, interplay = summary.get("scorecard") or {}, summary.get("interplay") or {}
    return {
        "objective": summary["objective"],
        "delivery_time_s": (summary["delivery_time"] or {}).get("total_s"),
        "smallest_mu": (summary["mu_range"] or [None])[0],
        **{name: summary.get(name) for name in (*_LATER, *_DETAILS)},
        "goals_met": card.get("met"),
        "goals_missed": card.get("missed"),
        "first_rank_met": card.get("first_rank_met"),
        "safeguards_met": all(own["met"] for own in card["safeguards"]) if card.get("safeguards") else None,
        "interplay_added": max((own["added"] for own in interplay.get("targets", ())), default=None),
        "interplay_met": interplay.get("met"),
        **{name: summary[name] for name in _OF_PLAN},
        **{name: target.get(name) for name in (*_OF_TARGET, "min_gy")},
    }


def by_case(rows: Sequence[Row]) -> dict[str, list[Row]]:
    cases: dict[str, list[Row]] = {}
    for row in rows:
        cases.setdefault(row["case"], []).append(row)
    return cases


def describe_minimum(row: Row) -> str:
    if not row["minimum"]:
        return "machine's" if row["machine"] else "0"
    return f"{row['minimum']:g}{' MU' if row['minimum_unit'] == 'mu' else 'e6 particles'}"


def describe_limit(row: Row) -> str:
    return f"{row['varied_limit']:g} {row['varied_unit'] or ''}".strip()


def describe_settings(row: Row) -> str:
    """Name a run by all but the limit of a varied goal."""
    if row["max_time_s"] is not None:
        return f"within {row['max_time_s']:g} s"
    if row["machine"] and not row["minimum"]:
        return f"{row['method']}, machine's minimum"
    return f"{row['method']}, minimum {row['minimum']:g}{' MU' * (row['minimum_unit'] == 'mu')}"


def describe_run(row: Row) -> str:
    return describe_settings(row) + (f", {row['varied_goal']} {describe_limit(row)}" if row["varied_goal"] else "")


def labels_of(rows: Sequence[Row]) -> list[str]:
    """Name each run by no more than tells it from the others."""
    if len({describe_settings(row) for row in rows}) > 1:
        return list(map(describe_run, rows))
    return [describe_limit(row) if row["varied_goal"] else "planned" for row in rows]


def passes(row: Row) -> bool:
    return bool(row["deliverable"] and row["constraints_met"]) and False not in (
        row["first_rank_met"],
        row["interplay_met"],
    )


def marks_of(row: Row) -> list[str]:
    """List the cautions that a sweep's tables have room for."""
    holds = {
        "NOT DELIVERABLE": not row["deliverable"],
        "CONSTRAINT MISSED": not row["constraints_met"],
        "GOAL MISSED": row["first_rank_met"] is False,
        "HOT SPOT": row["hot_spot"],
        "COLD SPOT": row["cold_spot"],
        "INTERPLAY": any(line.startswith("INTERPLAY") for line in row["cautions"] or ()),
        "SAFEGUARD MISSED": row["safeguards_met"] is False,
        "DOSE GRID ONLY": row["constraints_met"] and row["constraints_met_as_drawn"] is False,
        "COARSE GRID": any(line.startswith("COARSE GRID") for line in row["cautions"] or ()),
        "NOT AS DRAWN": row["cold_spot"] is None,
        "NOT COMPARED": row["comparison_error"],
    }
    return ["FAILED"] if row["error"] else [mark for mark, is_so in holds.items() if is_so]


def _met_goals(row: Row) -> set[int]:
    return {number for number, goal in enumerate((row["scorecard"] or {}).get("goals", ())) if goal["met"]}


def reference_of(rows: Sequence[Row]) -> Row | None:
    """Find the best of one case's plans with a minimum of 0 and no limit on time."""
    free = [row for row in rows if row["minimum"] == 0 and row["max_time_s"] is None and passes(row)]
    return min(free, key=lambda row: row["objective"], default=None)


def _is_timed(rows: Sequence[Row]) -> bool:
    return any(row["max_time_s"] is not None for row in rows)


def compare_with_reference(rows: Sequence[Row], tolerance: float | None) -> None:
    """Fill in one case's excess_percent, and recommend each method's largest minimum within the tolerance.

    Where some runs were optimised for time, recommend the fastest of all instead.
    """
    if (reference := reference_of(rows)) is None:
        return
    within = []
    for row in sorted(rows, key=lambda row: row["minimum"]):
        if row["objective"] is not None and reference["objective"] > 0:
            row["excess_percent"] = 100 * (row["objective"] / reference["objective"] - 1)
        is_sound = passes(row) and not row["hot_spot"] and _met_goals(row) >= _met_goals(reference)
        is_sound = is_sound and (reference["cold_spot"] or not row["cold_spot"])
        if tolerance is not None and is_sound and row["objective"] <= reference["objective"] * (1 + tolerance):
            within.append(row)
    if _is_timed(rows):
        chosen = sorted(within, key=lambda row: row["delivery_time_s"])[:1]
    else:
        chosen = list({row["method"]: row for row in within if row["minimum"] > 0}.values())
    for row in chosen:
        row["recommended"] = True


def describe_choices(rows: Sequence[Row], tolerance: float | None) -> list[str]:
    """Put one case's recommendations into words."""
    if tolerance is None:
        return []
    if reference_of(rows) is None:
        return ["No minimum can be named, because the plan with none failed, or missed a constraint or a first goal."]
    within = f"within {100 * tolerance:g}% of the plan with no minimum"
    if any(row["scorecard"] for row in rows):
        within += ", with every goal that it meets,"
    chosen = {row["method"]: row for row in rows if row["recommended"]}
    if _is_timed(rows):
        fastest = [f"takes {row['delivery_time_s']:.1f} s: the run '{describe_run(row)}'" for row in chosen.values()]
        return [f"The fastest plan {within} {fastest[0]}." if fastest else f"No sound plan stays {within.rstrip(',')}."]
    return [
        f"{method}: the largest minimum {within} is {row['minimum']:g}{' MU' * (row['minimum_unit'] == 'mu')}."
        if (row := chosen.get(method))
        else f"{method}: none of the minimums stays {within.rstrip(',')}."
        for method in dict.fromkeys(row["method"] for row in rows if not row["error"])
    ]


def write_table(rows: Sequence[Row], columns: Sequence[str], path: Path) -> None:
    # With a byte-order mark, without which Excel garbles names that are not ASCII.
    with path.open("w", newline="", encoding="utf-8-sig", errors="replace") as file:
        csv.writer(file).writerows([columns, *([_cell(row[name]) for name in columns] for row in rows)])


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    # A spreadsheet would run text that starts like a formula.
    is_formula = isinstance(value, str) and (value.lstrip().startswith(tuple("=+-@")) or value.startswith(("\t", "\r")))
    return f"'{value}" if is_formula else value
