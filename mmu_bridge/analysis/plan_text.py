"""Write a plan's scorecard and main figures as lines of plain text, for a terminal or a notebook."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mmu_bridge.analysis.breathing import breathing_lines
from mmu_bridge.analysis.dose_rate import CAVEAT, KINDS
from mmu_bridge.analysis.goals import constraint_line, term_line
from mmu_bridge.analysis.not_done import not_done_cells
from mmu_bridge.analysis.ntcp import ntcp_lines
from mmu_bridge.analysis.scorecard import goal_cells, reference_cells, safeguard_cells
from mmu_bridge.analysis.summary import summarize
from mmu_bridge.analysis.tables import table_lines
from mmu_bridge.analysis.verdict import faults, guard_note
from mmu_bridge.model.goals.wording import describe_span
from mmu_bridge.model.plan import Plan
from mmu_bridge.runtime.spelling import spell

_MOST_GOALS = 14
"""Beyond so many, only the missed ones are all listed."""


def plan_lines(plan: Plan, *, with_scorecard: bool = True) -> Iterator[str]:
    summary, case = summarize(plan), plan.case
    lines = [(term_line(plan, term), f"{term.value:.4g}") for term in plan.evaluation.terms]
    lines += [(line := constraint_line(plan, result), line.verdict) for result in plan.evaluation.constraints]
    whole = "Whole structure" if any(line.whole for line, _ in lines) else ""
    cells = [(line.structure, line.wording, line.achieved, line.whole, value) for line, value in lines]
    if summary["scorecard"] and with_scorecard:
        yield from scorecard_lines(summary["scorecard"], case.dose_unit)
    yield from ntcp_lines(summary["ntcp"])
    if cells:
        yield from table_lines([("Structure", "Objective", "Achieved", whole, "Value"), *cells])
        yield ""
    if summary["robustness"]:
        yield from robustness_lines(summary["robustness"], None)
    yield from breathing_lines(summary)
    layers = "" if summary["layers_used"] is None else f", in {summary['layers_used']:,} layers"
    machine = f"on {summary['machine']}" if summary["calibrated"] else "(uncalibrated)"
    rows = [("Objective", f"{plan.objective:.6g}"), ("Deliverable", "yes" if plan.deliverable else "NO")]
    if summary["constraints"]:
        met = "all met" if summary["constraints_met_as_drawn"] else "all met on the dose grid, but not as drawn"
        rows.append(("Constraints", met if summary["constraints_met"] else "MISSED"))
    highest_gy, structures, whose = summary["max_dose_gy"], summary["structures"], ""
    if case.earlier and case.prescribed.is_plan_only:
        alone = {own["name"]: own["own"] for own in summary["earlier_dose"]["structures"]}
        highest_gy, whose = summary["earlier_dose"]["own_max_dose_gy"], " from this plan"
        structures = [own | alone.get(own["name"], {}) for own in structures]
    share = (
        f", {highest_gy / case.fractions / case.prescription[1]:.0%} of the prescription" if case.prescription else ""
    )
    rows.append(("Maximum dose", f"{highest_gy:,.2f} {case.dose_unit}{whose}{share}"))
    if targets := [own for own in structures if own["prescription_gy"] and own["min_gy"] is not None]:
        coldest = min(targets, key=lambda own: own["min_gy"] / own["prescription_gy"])
        share = f"{int(100 * coldest['min_gy'] / coldest['prescription_gy'])}% of its prescription"
        rows.append(
            ("Target minimum", f"{coldest['min_gy']:,.2f} {case.dose_unit}{whose} in {coldest['name']}, {share}")
        )
    rows.append(("Spots", f"{summary['spots_used']:,} of {summary['spots']:,}{layers}"))
    rows.append(("Weights", _range_and_minimum(summary, "weight_range")))
    if summary["calibrated"]:
        rows.append(("MU of a spot", _range_and_minimum(summary, "mu_range")))
    if summary["paintings"] and summary["paintings"][1] > 1:
        rows.append(("Paintings", f"{describe_span(summary['paintings'], 'g')}, which share a spot's MU and minimum"))
    if (summary["layer_visits"] or 0) > (summary["layers_used"] or 0):
        rows.append(("Layer visits", f"{summary['layer_visits']:,}, as the beams return to their heavy layers"))
    rows.append(("MU per fraction", f"{summary['total_mu']:,.1f} {machine}"))
    if earlier := summary["earlier_dose"]:
        both = "the physical sum reaches {:,.2f}, and this plan alone {:,.2f}".format(
            summary["max_dose_gy"], earlier["own_max_dose_gy"]
        )
        rows.append(("Earlier dose", f"is in all doses here that are not marked; {both} {case.dose_unit}"))
    if choice := summary["beam_choice"]:
        chosen = (_candidate(own) for own in choice["candidates"] if own["chosen"])
        rows.append(("Chosen beams", f"{', '.join(chosen)}, of {len(choice['candidates'])}"))
    if summary["errors"]:
        rows.append(("Errors", summary["errors"]["description"]))
    if summary["delivery_time"]:
        seconds = summary["delivery_time"]["total_s"]
        whose = ", by an example's timing and not a real machine's" if summary["timing_is_example"] else ""
        rows.append(("Delivery", f"about {seconds:,.{0 if seconds >= 100 else 1 if seconds >= 1 else 3}f} s{whose}"))
    if arc := summary["arc"]:
        spans = ", then ".join(
            f"{own['machine_start_deg']:.1f} to {own['machine_end_deg']:.1f}" for own in arc["passes"]
        )
        rows.append(("Arc", f"{spans} degrees, with {arc['up_switches']} switches up"))
    if plan.solve_seconds is not None:
        rows.append(("Solved in", f"{plan.solve_seconds:.1f} s"))
    yield from table_lines(rows)
    if summary["dose_rate"]:
        yield from _dose_rate_lines(summary["dose_rate"])
    if plan.schedule.misses:
        yield f"\nCONSTRAINT MISSED: {'; '.join(plan.schedule.misses)}."
    if not plan.deliverable:
        yield from ("", *faults(plan))
    if note := guard_note(plan):
        yield f"\n{note} With {spell('guard', False)} you get the pure optimum."
    for entry in summary["registrations"]:
        yield f"\n{entry['statement']}"
    if plan.monte_carlo:
        yield f"\n{plan.monte_carlo.statement}"
    # The tables above have said the others.
    marks = (
        "HOT SPOT",
        "COLD SPOT",
        "NOT COVERED",
        "INTERPLAY",
        "DOSE GRID ONLY",
        "COARSE GRID",
        "NOISY",
        "NOT COMMISSIONED",
        "UNCALIBRATED",
        "ASSUMED",
    )
    if unsaid := [caution for caution in summary["cautions"] if caution.startswith(marks)]:
        yield from ("", *unsaid)


def _range_and_minimum(summary: dict[str, Any], key: str) -> str:
    return f"{describe_span(summary[key])} (minimum {describe_span(summary[f'min_{key}'])})"


def _candidate(row: dict[str, Any]) -> str:
    couch = f", couch {row['machine_couch_deg']:g}" if row["machine_couch_deg"] else ""
    return f"{row['number']} (gantry {row['machine_gantry_deg']:g}{couch})"


def _dose_rate_lines(rates: dict[str, Any]) -> Iterator[str]:
    yield f"\nPercent over {rates['dose_gy']:g} Gy in a fraction, and at {rates['rate_gy_per_s']:g} Gy/s or more:"
    shares = ("over_dose_percent", *(f"{kind}_percent" for kind in KINDS))
    cells = [(own["name"], *(f"{own[share]:.1f}" for share in shares)) for own in rates["structures"]]
    yield from table_lines([("Structure", "Over the dose", *KINDS.values()), *cells])
    yield CAVEAT


def scorecard_lines(card: dict[str, Any], dose_unit: str) -> Iterator[str]:
    goals = card["goals"]
    reference = card.get("reference")
    met = [n for n, goal in enumerate(goals) if goal["met"] and not (reference and goal["reference"]["met"] is False)]
    unlisted = met[max(_MOST_GOALS - len(goals) + len(met), 0) :]
    cells = [
        goal_cells(goal, dose_unit) + (reference_cells(goal, dose_unit) if reference else ())
        for index, goal in enumerate(goals)
        if index not in unlisted
    ]
    cells += [safeguard_cells(entry) + ("", "") * bool(reference) for entry in card["safeguards"]]
    cells += [not_done_cells(entry) + ("", "") * bool(reference) for entry in card["not_done"]]
    heads: tuple[str, ...] = ("Rank", "Structure", "Goal", "Achieved", "Result")
    heads += (reference.get("name", "Planning system"), "Result") if reference else ()
    yield from table_lines([heads, *cells])
    rest = f" The summary and the report list the other {len(unlisted)} that are." if unlisted else ""
    skipped = f" Skipped: {', '.join(card['skipped'])}." if card["skipped"] else ""
    yield f"{card['met']} of {len(card['goals'])} goals are met.{rest}{skipped}"
    if reference:
        place = reference.get("place", "In the planning system's dose")
        yield f"{place}, {reference['met']} of {reference['met'] + reference['missed']} are."
    yield from (f"{own}." for own in dict.fromkeys(goal.get("definition") for goal in goals) if own)
    for goal in card["goals"]:
        if goal["obstacle"]:
            _, structure, wording, *_ = goal_cells(goal, dose_unit)
            yield f"In the way of {structure} {wording}: {goal['obstacle']}."
    for reason in dict.fromkeys(entry["reason"] for entry in card["not_done"] if entry["fails_plan"]):
        yield f"SKIPPED, which fails the plan: {reason}."
    yield ""


def robustness_lines(figures: dict[str, Any], errors: dict[str, Any] | None) -> Iterator[str]:
    """Describe the goals that some scenario misses."""
    count = len(figures["scenarios"])
    cells = [
        (
            *(goal["structure"], goal["goal"], f"{sum(goal['met'])} of {count}"),
            *(f"{goal['worst']:.2f} {goal['unit']}", goal["worst_scenario"]),
        )
        for goal in figures["goals"]
        if not all(goal["met"]) and goal["kind"] != "objective"
    ]
    if errors:
        yield f"{errors['description']}."
    if cells:
        yield from table_lines([("Structure", "Goal", "Met in", "Worst", "Worst scenario"), *cells])
    if worst := figures["worst_scenario"]:
        counted = "all goals that ask for robustness" if figures["counts_only_robust"] else "all goals"
        yield f"{figures['passed']} of {count} scenarios meet {counted}. The worst is: {worst}."
    if missed := figures["missed_only_voxel_wise"]:
        yield f"Met in each scenario by itself, but MISSED in the voxel-wise worst case (VWWC): {', '.join(missed)}."
    if errors or worst:
        yield ""


def notebook_html(plan: Plan) -> str:
    """Return the report's scorecard, and under it the terminal's other figures."""
    from mmu_bridge.analysis.page import TEMPLATES

    summary = summarize(plan)
    cells = [goal_cells(goal, plan.case.dose_unit) for goal in (summary["scorecard"] or {}).get("goals", ())]
    first, text = summary | {"key": "", "goal_cells": cells}, "\n".join(plan_lines(plan, with_scorecard=False))
    return TEMPLATES.get_template("notebook.html").render(first=first, plans=[first], several=False, text=text)


def print_written(plan: Plan, written: Sequence[Path]) -> None:
    print(f"{plan}\n\nWrote {', '.join(path.name for path in written)} to {written[0].parent}")
