"""Report a protocol's goals, each met or missed, and what stands in the way of a missed one."""

from copy import deepcopy
from typing import Any

import numpy as np

from mmu_bridge.analysis.not_done import not_done, on_part_figures
from mmu_bridge.analysis.obstacles import obstacle, trade_offs, whole_percent
from mmu_bridge.model.biology.quantities import UNITS
from mmu_bridge.model.delivery.dose_rate import RateResult
from mmu_bridge.model.goals.ceilings import ceilings_of
from mmu_bridge.model.goals.objective import Quantity, Robustness
from mmu_bridge.model.goals.omissions import missing_names
from mmu_bridge.model.goals.outcomes import IndexGoal
from mmu_bridge.model.goals.protocol import GoalResult
from mmu_bridge.model.goals.safeguards import safeguards_of
from mmu_bridge.model.goals.scope import Scope
from mmu_bridge.model.goals.wording import describe_goal, qualified
from mmu_bridge.model.judged_dose import JudgedDose
from mmu_bridge.model.plan import Plan
from mmu_bridge.runtime.memo import once

RATE = "dose rate"
"""The quantity of a goal on the dose rate, in the scorecard."""
_AT_LIMIT = 0.015


def ranked_results(plan: JudgedDose) -> list[GoalResult | RateResult]:
    """List the results of all goals in the scorecard's order."""
    results: list[GoalResult | RateResult] = [*plan.evaluation.goals, *plan.rate_results]
    return sorted(results, key=lambda own: own.goal.rank if isinstance(own, RateResult) else own.goal.ranked.rank)


def scorecard(plan: JudgedDose) -> dict[str, Any] | None:
    """Return summary.json's "scorecard", or None if there is no protocol, no goal and nothing that was skipped."""
    return deepcopy(_scorecard(plan))


@once
def _scorecard(plan: JudgedDose) -> dict[str, Any] | None:
    case, results = plan.case, ranked_results(plan)
    if not (case.has_protocol or results or case.protocol.omissions):
        return None
    unjudged = [
        (s.goals or s.rate_goals)[0].protocol_name or case.structures[index].name
        for index, s in enumerate(case.demands)
        if (s.goals or s.rate_goals) and not case.points(index).has_figures
    ]
    goals = [_rate_entry(plan, own) if isinstance(own, RateResult) else _entry(plan, own) for own in results]
    return {
        "met": sum(goal["met"] for goal in goals),
        "missed": sum(not goal["met"] for goal in goals),
        "first_rank_met": plan.first_rank_met,
        "skipped": [*missing_names(case.protocol.omissions), *unjudged],
        "goals": goals,
        "safeguards": safeguard_entries(plan),
        "not_done": not_done(case),
    }


def _entry(plan: JudgedDose, result: GoalResult) -> dict[str, Any]:
    goal, equivalent = result.goal, result.goal.spelled.equivalent
    is_sum = plan.case.earlier and goal.ranked.scope.has_earlier and goal.ranked.quantity.is_dose
    return {
        "rank": goal.ranked.rank,
        "structure": goal.name,
        "protocol_name": goal.ranked.protocol_name or goal.name,
        "goal": goal.ranked.text,
        **scope_figures(goal.ranked.scope),
        "robustness": str(goal.ranked.robustness),
        "quantity": str(goal.ranked.quantity),
        "unit": UNITS.get(goal.ranked.quantity, "Gy") if result.unit == "Gy" else result.unit,
        "equivalent": equivalent and equivalent.kind,
        "alpha_beta_gy": equivalent and equivalent.alpha_beta_gy,
        "sum": (equivalent.kind if equivalent else "physical") if is_sum and not goal.ranked.models else None,
        "definition": goal.definition if isinstance(goal, IndexGoal) else None,
        "limit": None if goal.ranked.is_open else result.limit,
        "achieved": result.achieved,
        "dose_gy": goal.spelled.course_dose_gy if goal.spelled.is_dose and not goal.ranked.is_open else None,
        "percent_of_gy": goal.ranked.percent_of_gy or None
        if goal.spelled.names_dose and goal.spelled.is_dose
        else None,
        **on_part_figures(plan.case, goal.name, holds=result.met),
        "nominal_only": goal.is_robust and not plan.case.has_scenarios,
        "obstacle": None if result.met else obstacle(plan, result) or None,
        "trade_offs": [own._asdict() for own in trade_offs(plan, result)],
    }


def safeguard_entries(plan: JudgedDose) -> list[dict[str, Any]]:
    """Return the scorecard's rows for what protects the targets. Each figure is in percent of a prescription."""
    case, rows, dose = plan.case, [], plan.prescribed_dose
    for safeguard in safeguards_of(case, [result.goal for result in plan.evaluation.goals]):
        result = safeguard.judged([dose])
        rows.append((safeguard.name, describe_goal(safeguard.ranked), result.limit, result.achieved, result.met))
    if (ceilings := ceilings_of(case)) and ceilings.most and case.prescription:
        hottest = np.r_[ceilings.held(dose), dose.argmax()]
        share = float((dose[hottest] / ceilings.at(hottest)).max()) / ceilings.most
        limit = round(100 * ceilings.most * ceilings.usual_gy / case.prescription[1], 6)
        text = f"Dmax <= {limit:g}%" + ", or what a goal allows" * bool(ceilings.raised)
        rows.append(("Everywhere", case.prescribed.worded(text), limit, share * limit, share <= 1))
    return [dict(zip(("structure", "goal", "limit", "achieved", "met"), row, strict=True)) for row in rows]


def safeguard_cells(entry: dict[str, Any]) -> tuple[str, ...]:
    digits = next((n for n in range(1, 8) if entry["met"] or round(entry["achieved"], n) != entry["limit"]), 1)
    achieved = f"{entry['achieved']:.{digits}f} %"
    return "", entry["structure"], f"safeguard: {entry['goal']}", achieved, "met" if entry["met"] else "MISSED"


def scope_figures(scope: Scope) -> dict[str, Any]:
    return {"beam": scope.beam, "this_plan_only": scope.is_plan_only}


def _rate_entry(plan: JudgedDose, result: RateResult) -> dict[str, Any]:
    assert isinstance(plan, Plan)
    goal, name = result.goal, plan.case.structures[result.structure].name
    return {
        "rank": goal.rank,
        "structure": name,
        "protocol_name": goal.protocol_name or name,
        "goal": goal.text,
        "robustness": "none",
        "quantity": RATE,
        **scope_figures(Scope()),
        "unit": "%",
        **dict.fromkeys(("equivalent", "alpha_beta_gy", "sum", "definition")),
        "limit": goal.spelled.percent,
        "achieved": result.achieved,
        "dose_gy": plan.limits.delivery.flash_dose_gy,
        "percent_of_gy": None,
        **on_part_figures(plan.case, name, holds=result.met),
        "nominal_only": False,
        "trade_offs": [],
        "obstacle": None if result.met else _rate_obstacle(plan, result),
    }


def _rate_obstacle(plan: Plan, result: RateResult) -> str:
    timeline, machine = plan.schedule.timeline, plan.case.machine
    assert timeline and machine and machine.timing and plan.case.spots.layout
    pulses, reasons = timeline.pulses, []
    energy, mu = plan.case.spots.layout.energy_mev[pulses.spots[pulses.firsts]], pulses.by_layer(pulses.mu)
    rates, caps = (
        machine.timing.rate(energy, own) for own in (np.minimum.reduceat(pulses.mu, pulses.firsts), np.inf * mu)
    )
    if (share := float((mu / caps).sum() / (mu / rates).sum())) < 1 - _AT_LIMIT:
        reasons.append(f"the smallest spots hold the current at {whole_percent(share)} of the machine's highest")
    if result.goal.spelled.kind == "over_time" and timeline.pauses.layer_switches_s.any():
        reasons.append("switches between layers lie within a voxel's dose, which transmission beams avoid")
    return "; ".join(reasons) or "the machine is at its highest current, so look at the size of the fields and spots"


def goal_cells(entry: dict[str, Any], dose_unit: str) -> tuple[str, ...]:
    """Return rank, structure, goal, achieved and verdict, with as many decimals as it takes to show a miss."""
    achieved, quantity = entry["achieved"], Quantity.DOSE if entry["quantity"] == RATE else Quantity(entry["quantity"])
    holds = entry["met"] or entry.get("met_in_part")  # a run that was saved earlier lacks the later fields
    verdict = (
        ("minimised" if entry["limit"] is None else "met") if entry["met"] else "ONLY ON A PART" if holds else "MISSED"
    )
    remarks = ["nominal only"] * entry.get("nominal_only", False)
    remarks += [f"without {', '.join(entry['lacks'])}"] if entry.get("lacks") else []
    digits = next((n for n in range(2, 8) if holds or round(achieved, n) != round(entry["limit"], n)), 2)
    dose_unit = UNITS.get(quantity, dose_unit)
    unit = dose_unit if entry["unit"] == "Gy" else entry["unit"]
    if percent_of_gy := entry.get("percent_of_gy"):  # which a run that was saved earlier lacks
        unit += f" of {percent_of_gy:g} {dose_unit}"
    if kind := entry.get("equivalent"):
        marks = f"{kind}{' sum' * bool(entry['sum'])}, a/b {entry['alpha_beta_gy']:.4g}"
        unit = f"Gy {marks}" if entry["unit"] == "Gy" else f"{unit} in {marks}"
    elif entry.get("sum"):
        unit += ", physical sum"
    scope = Scope(entry.get("beam"), entry.get("this_plan_only", False))
    return (
        str(entry["rank"]),
        entry["structure"],
        qualified(entry["goal"], quantity, scope, Robustness(entry["robustness"])),
        f"{achieved:.{digits + bool(entry.get('definition'))}f} {unit}".replace(" ,", ",").strip(),
        verdict + (f" ({'; '.join(remarks)})" if remarks else ""),
    )


def reference_cells(entry: dict[str, Any], dose_unit: str) -> tuple[str, ...]:
    """Return the achieved figure and the verdict in the planning system's dose."""
    other = entry["reference"]
    if other["met"] is None:
        return "\u2013", "not covered"
    return goal_cells(entry | {"nominal_only": entry["robustness"] != "none"} | other, dose_unit)[3:]
