"""Report what set-up and range errors do to a plan."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from mmu_bridge.analysis.goals import constraint_in, is_reached, objective_in, shows_cold_volume
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.goals.clinical import RankedGoal
from mmu_bridge.model.goals.constraint import Constraint
from mmu_bridge.model.goals.demands import AnyCriterion
from mmu_bridge.model.goals.objective import Objective, Quantity, Robustness
from mmu_bridge.model.goals.protocol import goals_in_phases, judged_in_phases
from mmu_bridge.model.goals.scope import Scope
from mmu_bridge.model.goals.wording import describe_constraint, describe_goal, describe_objective
from mmu_bridge.model.judged_dose import JudgedDose
from mmu_bridge.model.scenarios import Scenario, describe_errors, largest_errors
from mmu_bridge.runtime.memo import once

WORST_CASES = {"min": "Voxel-wise minimum", "max": "Voxel-wise maximum"}


@dataclass(frozen=True, eq=False)
class Row:
    """A row is a goal, a constraint or an objective, with one figure and one verdict for each scenario."""

    criterion: AnyCriterion
    structure: int
    wording: str
    unit: str
    achieved: Sequence[float]
    met: Sequence[bool]
    side: int
    """1 for an upper limit on the dose, -1 for a lower one."""

    @property
    def kind(self) -> str:
        return {RankedGoal: "goal", Constraint: "constraint", Objective: "objective"}[type(self.criterion)]

    @property
    def rank(self) -> int | None:
        return self.criterion.rank if isinstance(self.criterion, RankedGoal) else None

    @property
    def badness(self) -> Floats:
        """Each scenario's figure, scaled from 0 in the best to 1 in the worst."""
        is_reversed = self.kind != "objective" and shows_cold_volume(self.criterion)  # an objective's figure is a dose
        signed = (-self.side if is_reversed else self.side) * np.array(self.achieved)
        return np.asarray((signed - signed.min()) / (np.ptp(signed) or 1.0))


Doses = Callable[[Scope, Quantity], Iterable[Floats]]
"""Gives the values of a quantity in each of some doses, or none if those do not tell it."""


@once
def scenario_rows(plan: JudgedDose) -> list[Row]:
    return rows_in(plan, plan.doses_of) if plan.case.scenario_count > 1 else []


def rows_in(plan: JudgedDose, doses_of: Doses) -> list[Row]:
    """Judge a plan's constraints, goals and objectives in each of some doses."""
    rows = (*_constraints(plan, doses_of), *_goals(plan, doses_of), *_objectives(plan, doses_of))
    return [row for row in rows if row.achieved]


def worst_case_doses(doses: Sequence[Floats]) -> dict[str, Floats]:
    """Return each voxel's lowest and highest dose by the keys of WORST_CASES, or none for a single scenario."""
    return {"min": reduce(np.minimum, doses), "max": reduce(np.maximum, doses)} if len(doses) > 1 else {}


def robustness_figures(plan: JudgedDose) -> dict[str, Any] | None:
    """Return summary.json's "robustness"; None with a single scenario."""
    case, names = plan.case, plan.case.scenario_names
    if len(names) < 2:
        return None
    rows = scenario_rows(plan)
    deciding = [row for row in rows if row.kind != "objective"]  # which are soft
    robust = [row for row in deciding if row.criterion.is_robust]
    deciding = robust or deciding
    passes = np.all([row.met for row in deciding], axis=0)
    goals = zip(plan.evaluation.goals, (row for row in rows if row.kind == "goal"), strict=True)
    return {
        "scenarios": names,
        "counts_only_robust": bool(robust),
        "passed": int(passes.sum()) if deciding else None,
        "passed_percent": 100 * float(passes.mean()) if deciding else None,
        "worst_scenario": names[_worst(deciding)] if deciding else None,
        "missed_only_voxel_wise": [
            f"{result.goal.name} {row.wording}"
            for result, row in goals
            if result.goal.ranked.robustness is Robustness.VWWC and all(row.met) and not result.met
        ],
        "goals": [
            {
                "kind": row.kind,
                "rank": row.rank,
                "structure": case.structures[row.structure].name,
                "goal": row.wording,
                "unit": row.unit,
                "robust": row.criterion.is_robust,
                "achieved": [float(figure) for figure in row.achieved],
                "met": [bool(verdict) for verdict in row.met],
                "passed_percent": 100 * float(np.mean(row.met)),
                "worst_scenario": names[worst],
                "worst": float(row.achieved[worst]),
            }
            for row in rows
            for worst in [_worst([row])]
        ],
    }


def _worst(rows: Sequence[Row]) -> int:
    """Find the scenario that misses most of the earliest rank, then of the next, and then has the worst figures."""
    ranks = [row.rank or 0 for row in rows]
    misses = [
        sum(np.logical_not(row.met) for row, own in zip(rows, ranks, strict=True) if own == rank)
        for rank in sorted(set(ranks))
    ]
    keys = np.column_stack([*misses, sum(row.badness for row in rows)]).tolist()
    return int(keys.index(max(keys)))


def _goals(plan: JudgedDose, doses_of: Doses) -> Iterator[Row]:
    for result, (_, *later) in zip(plan.evaluation.goals, goals_in_phases(plan.case), strict=True):
        goal, ranked = result.goal, result.goal.ranked
        quantity = Quantity.DOSE if ranked.quantity.is_dose else ranked.quantity
        each = [
            judged_in_phases(
                [goal, *later],
                [[dose], *([plan.in_scenario(index, quantity, ranked.scope, own.case.ct_phase)] for own in later)],
            )
            for index, dose in enumerate(doses_of(ranked.scope, ranked.quantity))
        ]
        figures, met = [own.achieved for own in each], [own.met for own in each]
        unit = plan.case.unit_of(ranked) if result.unit == "Gy" else result.unit
        yield Row(ranked, goal.structure, describe_goal(ranked), unit, figures, met, goal.side)


def _constraints(plan: JudgedDose, doses_of: Doses) -> Iterator[Row]:
    for result in plan.evaluation.constraints:
        constraint = result.constraint
        if plan.case.quantity_of(constraint) is not Quantity.DOSE or constraint.objective:
            continue
        wording = describe_constraint(constraint, plan.case.fractions)
        # Each bound has a row of its own.
        bounds = {-1: constraint.lower > constraint.lowest, 1: constraint.upper < constraint.highest}
        for side in (side for side, is_set in bounds.items() if is_set):
            each = [constraint_in(plan, result, side, dose) for dose in doses_of(constraint.scope, Quantity.DOSE)]
            if not each:
                continue
            figures, units, met = zip(*each, strict=True)
            end = f", {'upper' if side > 0 else 'lower'} bound" if all(bounds.values()) else ""
            yield Row(constraint, result.structure, wording + end, units[0], figures, met, side)


def _objectives(plan: JudgedDose, doses_of: Doses) -> Iterator[Row]:
    for term in plan.evaluation.terms:
        objective, case = term.objective, plan.case
        if objective.quantity.is_dose and is_reached(objective, 0.0) is not None:
            figures = [objective_in(plan, term, dose) for dose in doses_of(objective.scope, Quantity.DOSE)]
            met = [bool(is_reached(objective, figure / case.fractions)) for figure in figures]
            wording, side = describe_objective(objective, case.fractions), int(objective.side.sign)
            yield Row(objective, term.structure, wording, case.unit_of(objective), figures, met, side)


def error_figures(scenarios: Sequence[Scenario]) -> dict[str, Any] | None:
    """Return summary.json's "errors"; None with a single scenario, or where they are not known."""
    if len(scenarios) < 2:
        return None
    setup_mm, range_percent, range_mm = largest_errors(scenarios)
    return {
        "description": describe_errors(scenarios),
        "setup_mm": setup_mm,
        "range_percent": range_percent,
        "range_mm": range_mm,
        "scenarios": [
            {
                "name": one.name,
                "shift_mm": [mm + 0.0 for mm in one.shift_mm],
                "depth_percent": one.depth_percent,
                "depth_mm": one.depth_offset_mm,
            }
            | ({"phase": one.phase} if one.phase else {})
            for one in scenarios
        ],
    }
