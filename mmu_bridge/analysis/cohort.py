"""Tabulate a sweep goal by goal and structure by structure: its CSV files, and the tables of its page."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mmu_bridge.analysis.ntcp import model_lines, percent_cell
from mmu_bridge.analysis.scorecard import goal_cells
from mmu_bridge.analysis.sweep_table import RUN_COLUMNS, Row, by_case, labels_of
from mmu_bridge.analysis.tables import table_lines
from mmu_bridge.model.goals.clinical import RELATION

NAME_COLUMNS = ("case", "name", "structure", "remark")
_RUNS_IN_A_TABLE = 6
_GOAL_COLUMNS = ("rank", "structure", "goal", "quantity", "robustness", "achieved", "unit")
_LATER_COLUMNS = ("limit", "beam", "this_plan_only", "compared", "difference")
_AGAIN = ", further limit"


class DoseOutcome(NamedTuple):
    """An outcome is a dose's figure in one goal or NTCP model. A goal with no limit is neither met nor missed."""

    achieved: float
    limit: float | None = None
    met: bool | None = None
    rank: int | None = None


Series = dict[str, dict[str, dict[str, DoseOutcome]]]
"""The outcomes by the kind of run, the case and their title."""


def outcomes_of(dose: Row) -> dict[str, DoseOutcome]:
    """Return the outcomes of a run or of a given dose, by titles that are the same for all patients and limits."""
    found: dict[str, DoseOutcome] = {}
    for goal in _goals(dose):
        title = _title(goal)
        while title in found:
            title += _AGAIN
        is_limited = goal["limit"] is not None
        found[title] = DoseOutcome(goal["achieved"], goal["limit"], goal["met"] if is_limited else None, goal["rank"])
    for own in dose["ntcp"] or ():
        if own["percent"] is not None:
            found.setdefault(f"NTCP({own['name']}) [%]", DoseOutcome(own["percent"]))
    return found


def _title(goal: Row) -> str:
    """Name a goal's figure without its limit, as in 'Cord D0.1cc (OWC) [Gy]'.

    Figures of one title are pooled and subtracted. So it tells a worst case from a nominal dose, and a part of a
    structure from the whole.
    """
    figure = re.sub(rf"(?i)^minimi[sz]e\s+|\s*({RELATION}).*", "", goal["goal"])
    robustness = "none" if goal.get("nominal_only") else goal["robustness"]
    _, structure, wording, *_ = goal_cells(goal | {"goal": figure, "robustness": robustness}, "Gy")
    kind = (
        f" {goal['equivalent']}" if goal.get("equivalent") and goal["equivalent"].lower() not in figure.lower() else ""
    )
    named = wording if figure.lower().startswith("ntcp(") else f"{structure} {wording}{kind}"
    return named + " on a part" * bool(goal.get("on_part")) + f" [{goal['unit']}]" * bool(goal["unit"])


def series_of(rows: Sequence[Row]) -> Series:
    """Return the outcomes by the kind of run and by the case. A given dose comes first.

    The runs of a single case also have each safeguard that one of them misses, since that may be what pays for a goal.
    """
    done, found = [row for row in rows if not row["error"]], Series()
    for row in (row for row in done if row["compared"]):
        found.setdefault(row["compared"]["label"], {})[row["case"]] = outcomes_of(row["compared"])
    is_single = len(by_case(done)) == 1
    safeguards = [_safeguards(row) if is_single else {} for row in done]
    missed = {title for own in safeguards for title, one in own.items() if not one.met}
    for row, label, own in zip(done, labels_of(done), safeguards, strict=True):
        shown = {title: one for title, one in own.items() if title in missed}
        found.setdefault(label, {})[row["case"]] = outcomes_of(row) | shown
    return found


def _safeguards(row: Row) -> dict[str, DoseOutcome]:
    entries = (row["scorecard"] or {}).get("safeguards", ())
    titles = (f"{own['structure']} safeguard: {own['goal'].partition(',')[0]}" for own in entries)
    return {
        title: DoseOutcome(own["achieved"], own["limit"], own["met"])
        for title, own in zip(titles, entries, strict=True)
    }


def statistics(rows: Sequence[Row]) -> list[Row]:
    """Describe each outcome of each kind of run over the cohort, and its change from each patient's given dose."""
    series, found = series_of(rows), []
    given = {row["case"]: outcomes_of(row["compared"]) for row in rows if row["compared"]}
    labels = {row["compared"]["label"] for row in rows if row["compared"]}
    for title in titles_in(series):
        for label, cases in series.items():
            own = {case: outcomes[title] for case, outcomes in cases.items() if title in outcomes}
            if not own:
                continue
            values, verdicts = (
                [one.achieved for one in own.values()],
                [one.met for one in own.values() if one.met is not None],
            )
            changes = [
                one.achieved - given[case][title].achieved
                for case, one in own.items()
                if label not in labels and title in given.get(case, ())
            ]
            limits = [one.limit for one in own.values() if one.limit is not None]
            found.append(
                {"title": title, "label": label, "count": len(own)}
                | {"limits": limits and [min(limits), max(limits)], "met": sum(verdicts) if verdicts else None}
                | {
                    "median": float(np.median(values)),
                    "range": [min(values), max(values)],
                    "mean": float(np.mean(values)),
                }
                | {"sd": float(np.std(values, ddof=1)) if len(values) > 1 else None, "pairs": len(changes)}
                | {
                    "change": float(np.mean(changes)) if changes else None,
                    "change_range": changes and [min(changes), max(changes)],
                }
            )
    return found


def titles_in(series: Series) -> list[str]:
    """List all outcomes' titles by rank, with the NTCP models last."""
    ranks = {
        title: own.rank for cases in reversed(series.values()) for one in cases.values() for title, own in one.items()
    }
    return sorted(ranks, key=lambda title: ranks[title] or np.inf)


def wide_rows(rows: Sequence[Row]) -> list[Row]:
    """Return cohort.csv: a row for each case and dose, with a column of plain numbers for each goal and NTCP."""
    doses: list[tuple[Row, dict[str, DoseOutcome]]] = []
    for name, own in by_case(rows).items():
        blank = dict.fromkeys(("case", "dose", *RUN_COLUMNS)) | {"case": name}
        if given := next((row["compared"] for row in own if row["compared"]), None):
            doses.append((blank | {"dose": given["label"]}, outcomes_of(given)))
        doses += [
            (blank | {key: row[key] for key in RUN_COLUMNS} | {"dose": "planned"}, outcomes_of(row)) for row in own
        ]
    headings = [{title: own.achieved for title, own in one.items() if not title.endswith(_AGAIN)} for _, one in doses]
    empty = dict.fromkeys(heading for own in headings for heading in own)
    return [run | empty | own for (run, _), own in zip(doses, headings, strict=True)] if empty else []


def goal_rows(rows: Sequence[Row]) -> list[Row]:
    """Return scorecard.csv: a row for each run and goal, each structure that a run skipped, and each NTCP."""
    found, blank = [], dict.fromkeys((*_GOAL_COLUMNS, "result", *_LATER_COLUMNS))

    def against_given(row: Row, title: str, achieved: float | None) -> Row:
        given = outcomes_of(row["compared"]).get(title) if row["compared"] and achieved is not None else None
        return {"compared": given.achieved, "difference": (achieved or 0.0) - given.achieved} if given else {}

    for row, run in _runs_with("scorecard", rows):
        for goal in _goals(row):
            figures = {name: goal.get(name) for name in (*_GOAL_COLUMNS, *_LATER_COLUMNS)}
            result = "met" if goal["met"] else "part" if goal.get("met_in_part") else "missed"
            found.append(
                run | blank | figures | {"result": result} | against_given(row, _title(goal), goal["achieved"])
            )
        found += [run | blank | {"structure": name, "result": "skipped"} for name in row["scorecard"]["skipped"]]
    for row, run in _runs_with("ntcp", rows):
        for own in row["ntcp"]:
            figures = {"goal": f"NTCP({own['name']})", "achieved": own["percent"], "unit": "%"}
            result = "skipped" if own["reason"] else "figure"
            changes = against_given(row, f"{figures['goal']} [%]", own["percent"])
            found.append(run | blank | figures | {"result": result} | changes)
    return found


def name_lines(names: Sequence[Row]) -> Iterator[str]:
    """List for each patient what each name of the protocol finds."""
    for case, own in by_case(names).items():
        yield f"== {case} =="
        cells = [(row["name"], row["structure"] or "NONE", row["remark"]) for row in own if row["name"]]
        yield from table_lines([("In the protocol", "In the patient", ""), *cells]) if cells else ()
        yield from (f"PROBLEM: {row['remark']}" for row in own if not row["name"])
        yield ""


def ntcp_notes(rows: Sequence[Row]) -> list[str]:
    """Return the coefficients of the runs' NTCP models, and why one gives no number."""
    entries = [(row["case"], own) for row in rows for own in row["ntcp"] or ()]
    lines = [f"{case}: {own['name']} has no number, as {own['reason']}." for case, own in entries if own["reason"]]
    return list(dict.fromkeys(filter(None, [*lines, *model_lines([own for _, own in entries])]))) if entries else []


def _goals(row: Row) -> list[Row]:
    """Return a run's goals under the protocol's names, which all patients share. An older run may lack those."""
    return [
        goal | {"structure": goal.get("protocol_name", goal["structure"])}
        for goal in (row["scorecard"] or {}).get("goals", ())
    ]


def _skipped(row: Row) -> list[str]:
    return list((row["scorecard"] or {}).get("skipped", ()))


def dose_rate_rows(rows: Sequence[Row]) -> list[Row]:
    return [
        run | {"dose_gy": row["dose_rate"]["dose_gy"], "structure": own.pop("name")} | own
        for row, run in _runs_with("dose_rate", rows)
        for own in map(dict, row["dose_rate"]["structures"])
    ]


def _runs_with(key: str, rows: Sequence[Row]) -> Iterator[tuple[Row, Row]]:
    return ((row, {name: row[name] for name in RUN_COLUMNS}) for row in rows if row[key])


def goal_tables(rows: Sequence[Row]) -> list[list[tuple[str, ...]]]:
    """Tabulate goals down and doses across, a few in each table. The first two lines of each are its headings."""
    done = [row for row in rows if row["scorecard"] or row["ntcp"]]
    scored, labels, results = list[Row](), [], []
    for runs in by_case([row | {"label": own} for row, own in zip(done, labels_of(done), strict=True)]).values():
        doses = [runs[0] | runs[0]["compared"] | {"varied_goal": None}, *runs] if runs[0]["compared"] else runs
        scored += doses
        labels += [row["label"] for row in doses]
        shared = set.intersection(*({(goal["structure"], goal["goal"]) for goal in _goals(row)} for row in runs))
        for row in doses:  # a varied goal has one line, whatever its limit
            is_varied = (row["varied_goal"] and (goal["structure"], goal["goal"]) not in shared for goal in _goals(row))
            worded = (
                goal | {"goal": re.sub(rf"({RELATION}).*", r"\1 the limit", goal["goal"])} if varies else goal
                for goal, varies in zip(_goals(row), is_varied, strict=True)
            )
            results.append({own[:3]: " ".join(own[3:]) for own in (goal_cells(goal, "Gy") for goal in worded)})
    goals = sorted(dict.fromkeys(goal for own in results for goal in own), key=lambda goal: int(goal[0]))
    skipped = dict.fromkeys(name for row in scored for name in _skipped(row))
    goals += [("", name, "") for name in skipped if all(name != goal[1] for goal in goals)]
    for row, own in zip(scored, results, strict=True):
        own |= {("", "", f"NTCP({model['name']})"): percent_cell(model) for model in row["ntcp"] or ()}
    goals = list(dict.fromkeys([*goals, *(goal for own in results for goal in own)]))
    columns = [
        (
            *(row["case"], label),
            *(own.get(goal, "skipped" if goal[1] in _skipped(row) else "-") for goal in goals),
        )
        for row, label, own in zip(scored, labels, results, strict=True)
    ]
    names = list(zip(("", "", ""), ("Rank", "Structure", "Goal"), *goals, strict=True))
    return [
        list(zip(*names, *columns[first : first + _RUNS_IN_A_TABLE], strict=True))
        for first in range(0, len(columns), _RUNS_IN_A_TABLE)
    ]
