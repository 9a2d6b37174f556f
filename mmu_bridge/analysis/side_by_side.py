"""Give the figures of several doses of one patient side by side, as `compare` shows them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from mmu_bridge.analysis.dvh import highest_dose_gy, structure_figures
from mmu_bridge.analysis.goals import constraint_line, term_line
from mmu_bridge.analysis.ntcp import model_lines, ntcp_figures, organs_cell, percent_cell, threshold_cell
from mmu_bridge.analysis.scorecard import goal_cells, scorecard
from mmu_bridge.analysis.summary import earlier_dose_figures, objective_figures
from mmu_bridge.analysis.tables import figure, table_lines
from mmu_bridge.analysis.verdict import cold_spot, hollow_indices, hot_spot, unknown_doses
from mmu_bridge.model.judged_dose import JudgedDose
from mmu_bridge.model.version import VERSION

FORMAT_VERSION = 1


class Result(NamedTuple):
    """This is how one dose fares in one row of the scorecards."""

    achieved: str = "-"
    verdict: str = "not judged"
    met: bool | None = None


def side_by_side(doses: Mapping[str, JudgedDose], assumed: Sequence[str]) -> dict[str, Any]:
    """Return the summary.json of a comparison. Each change is from the first dose."""
    entries = [_entry(label, dose) for label, dose in doses.items()]
    for entry in entries:
        for own, first in zip(entry["ntcp"], entries[0]["ntcp"], strict=True):
            is_known = own is not first and None not in (own["percent"], first["percent"])
            own["change_points"] = change = own["percent"] - first["percent"] if is_known else None
            own["reaches_threshold"] = (
                -change >= own["threshold_points"] if change is not None and own["threshold_points"] else None
            )
    return {
        "format_version": FORMAT_VERSION,
        "software_version": VERSION,
        "cautions": [
            *(f"{entry['label']}: {caution}" for entry in entries for caution in entry["cautions"]),
            *(f"ASSUMED: {sentence}" for sentence in assumed),
        ],
        "doses": entries,
    }


def _entry(label: str, dose: JudgedDose) -> dict[str, Any]:
    case, card, soft = dose.case, scorecard(dose), objective_figures(dose)
    for goal in card["goals"] if card else ():
        goal["obstacle"] = None  # which takes the beams
    lines = [constraint_line(dose, own) for own in dose.evaluation.constraints]
    lines += [term_line(dose, own) for own in dose.evaluation.terms]
    for own, line in zip([*soft["constraints"], *soft["terms"]], lines, strict=True):
        own["line"] = [line.wording, line.achieved, line.verdict]
    spots = {"HOT SPOT": hot_spot(dose), "COLD SPOT": cold_spot(dose)}
    return {
        "label": label,
        "fractions": case.fractions,
        "unit": case.dose_unit,
        "voxel_mm": [float(step) for step in case.dose_grid.spacing_mm],
        "max_dose_gy": highest_dose_gy(dose),
        "cautions": [
            *(f"{mark}: {text}" for mark, text in spots.items() if text),
            *hollow_indices(dose),
            *unknown_doses(case),
        ],
        "scorecard": card,
        "ntcp": ntcp_figures(dose),
        "structures": [structure_figures(dose, index) for index in range(len(case.structures))],
        "earlier_dose": earlier_dose_figures(dose),
        **soft,
    }


def goal_rows(entries: Sequence[dict[str, Any]]) -> dict[tuple[str, ...], list[Result]]:
    """Return each dose's result by the rank, the structure and the wording of a goal, a constraint or an objective."""
    found: list[dict[tuple[str, ...], Result]] = []
    for entry in entries:
        found.append(own := {})
        for goal in entry["scorecard"]["goals"] if entry["scorecard"] else ():
            cells = goal_cells(goal, entry["unit"])
            own[cells[:3]] = Result(
                cells[3], cells[4].replace("minimised", "no limit"), goal["met"] if goal["limit"] is not None else None
            )
        for kind, key in (("hard", "constraints"), ("soft", "terms")):
            for one in entry[key]:
                wording, achieved, verdict = one["line"]
                own[kind, one["structure"], wording] = Result(achieved, verdict, one.get("met_as_drawn"))
    keys = dict.fromkeys(key for own in found for key in own)
    order = sorted(keys, key=lambda key: int(key[0]) if key[0].isdigit() else {"hard": 0, "soft": float("inf")}[key[0]])
    return {key: [own.get(key, Result()) for own in found] for key in order}


def goal_places(entries: Sequence[dict[str, Any]]) -> list[dict[tuple[str, ...], str]]:
    """Return for each dose the key of each goal's place in the viewer, by its row in `goal_rows`."""
    return [
        {
            goal_cells(goal, entry["unit"])[:3]: f"{entry['label']}: goal {number}"
            for number, goal in enumerate(entry["scorecard"]["goals"] if entry["scorecard"] else ())
        }
        for entry in entries
    ]


def notes(entries: Sequence[dict[str, Any]]) -> list[str]:
    """Return the definitions of the indices, and what was not judged. That names the dose, unless it holds for all."""
    cards = {entry["label"]: entry["scorecard"] for entry in entries if entry["scorecard"]}
    lines = [f"{goal['definition']}." for card in cards.values() for goal in card["goals"] if goal["definition"]]
    for label, card in cards.items():
        for own in card["not_done"]:
            whose = "" if all(own in other["not_done"] for other in cards.values()) else f" in {label}"
            lines.append(f"Not judged{whose}: {own['structure']}, {own['asked']}, as {own['reason']}.")
    return list(dict.fromkeys(lines))


def counts_met(entries: Sequence[dict[str, Any]]) -> str:
    counts = [
        f"{sum(limited)} of {len(limited)} in {entry['label']}"
        for entry in entries
        if entry["scorecard"]
        if (limited := [goal["met"] for goal in entry["scorecard"]["goals"] if goal["limit"] is not None])
    ]
    return f"Goals met: {', '.join(counts)}." if counts else ""


def side_by_side_lines(summary: dict[str, Any]) -> Iterator[str]:
    entries = summary["doses"]
    if rows := goal_rows(entries):
        heads = ("Rank", "Structure", "Goal", *(head for entry in entries for head in (entry["label"], "Result")))
        yield from table_lines(
            [heads, *((*key, *(cell for own in row for cell in own[:2])) for key, row in rows.items())]
        )
    else:
        means = zip(*(entry["structures"] for entry in entries), strict=True)
        cells = [(row[0]["name"], *(figure(own["mean_gy"], ".2f") for own in row)) for row in means]
        yield from table_lines([("Mean dose, Gy", *(entry["label"] for entry in entries)), *cells])
    yield from (*filter(None, [counts_met(entries)]), *notes(entries), "")
    if entries[0]["ntcp"]:
        cells = [
            (
                *(own["name"] * (entry is entries[0]), entry["label"], percent_cell(own)),
                *(
                    figure(own["change_points"], "+.1f") * (entry is not entries[0]),
                    threshold_cell(own),
                    organs_cell(own),
                ),
            )
            for index in range(len(entries[0]["ntcp"]))
            for entry in entries
            for own in [entry["ntcp"][index]]
        ]
        threshold = "Threshold" * any(row[4] for row in cells)
        yield from table_lines(
            [("Model", "Dose", "NTCP", "Change, points" * (len(entries) > 1), threshold, "From"), *cells]
        )
        yield from model_lines(entries[0]["ntcp"])
