"""matRad's objective function and the constraints, in float64 on the full matrix."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case
from mmu_bridge.model.constraint import Constraint
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.objective import Objective, Robustness
from mmu_bridge.model.protocol import GoalResult, judge, placed_goals, wishes
from mmu_bridge.model.structure import Structure, StructureKind

CONSTRAINT_TOLERANCE = 1e-3
"""A constraint is met if moving the dose by this share of itself, plus the dose below, would meet it exactly."""
_NEGLIGIBLE_GY = 1e-4
VOXEL_WISE = (Robustness.VWWC, Robustness.VWWC_INV)


@dataclass(frozen=True)
class TermResult:
    structure: int
    """Index into the case's structures."""
    objective: Objective
    nominal_value: float
    value: float
    """Under the term's robustness. COWC terms give their value in the worst scenario."""


@dataclass(frozen=True)
class ConstraintResult:
    structure: int
    constraint: Constraint
    achieved: tuple[float, float]
    """The figures that the lower and the upper bound apply to, in the bounds' unit."""
    miss: float
    """How far the worse figure lies outside its bound, in the bounds' unit; 0 if inside."""
    met: bool


@dataclass(frozen=True)
class Evaluation:
    objective: float
    terms: tuple[TermResult, ...]
    constraints: tuple[ConstraintResult, ...]
    goals: tuple[GoalResult, ...]

    @property
    def constraints_met(self) -> bool:
        return all(result.met for result in self.constraints)


def smooth_maximum(values: Floats) -> float:
    """matRad's default stand-in for the worst case: log-sum-exp with no scale factor."""
    return float(np.logaddexp.reduce(values))


def takes_minimum(structure: Structure, robustness: Robustness) -> bool:
    """Whether a voxel-wise worst case is the lowest dose over the scenarios, not the highest."""
    return (structure.kind is StructureKind.TARGET) == (robustness is Robustness.VWWC)


def probabilities(case: Case) -> Floats:
    if case.scenario_probabilities is not None:
        return case.scenario_probabilities
    if len(case.scenarios) == 1:
        return np.ones(1)
    raise InputError(
        f"{case.name}: STOCH objectives need the probability of each of the {len(case.scenarios)} scenarios, "
        "and pln.multScen does not tell them. Give scenario_probabilities in the objectives file, or set "
        "pln.multScen = struct('scenProb', model.scenProb), with the model that the dij was computed with"
    )


def asks_for_robustness(case: Case) -> bool:
    settings = {o.robustness for s in case.structures for o in s.objectives}
    settings |= {c.robustness for s in case.structures for c in s.constraints}
    settings |= {goal.robustness for s in case.structures for goal in s.goals}
    return not settings <= {Robustness.NONE}


def scenarios_needed(case: Case) -> int:
    """How many scenarios, from the first, the objectives and constraints look at."""
    return len(case.scenarios) if asks_for_robustness(case) else 1


def evaluate_doses(case: Case, doses: Sequence[Floats]) -> Evaluation:
    """Evaluate the dose of each scenario."""
    with suppress(OverflowError), np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite((evaluation := _evaluate(case, doses)).objective):
            return evaluation
    raise InputError(
        f"{case.name}: the objective overflows; look for a weight, penalty or dose that is off by many orders of "
        "magnitude"
    )


def _evaluate(case: Case, doses: Sequence[Floats]) -> Evaluation:
    terms: list[tuple[int, Objective, Floats]] = []
    constraints: list[ConstraintResult] = []
    for index, structure, voxels in case.optimised:
        local = np.array([dose[voxels] for dose in doses])
        for objective in structure.objectives:
            seen = seen_doses(structure, objective.robustness, local)
            terms.append((index, objective, np.array([objective.value(dose) for dose in (local[0], *seen)])))
        constraints += [
            _check(index, constraint, seen_doses(structure, constraint.robustness, local)[0])
            for constraint in structure.constraints
        ]
    total, values = combine(case, [(objective.robustness, values[1:]) for _, objective, values in terms])
    results = (TermResult(i, o, float(own[0]), value) for (i, o, own), value in zip(terms, values, strict=True))
    total += sum(wish.value(doses[0][voxels]) for structure, voxels in wishes(case) for wish in structure.objectives)
    goals = tuple(judge(goal, doses) for goal in placed_goals(case))
    return Evaluation(total, tuple(results), tuple(constraints), goals)


def combine(case: Case, terms: Sequence[tuple[Robustness, Floats]]) -> tuple[float, list[float]]:
    """The objective and each term's part in it, from the terms' values for each dose that they see."""
    composite = np.atleast_1d(sum(values for robustness, values in terms if robustness is Robustness.COWC))
    total = smooth_maximum(composite) if composite.max() > 0 else 0.0
    parts = []
    for robustness, values in terms:
        if robustness is Robustness.COWC:
            parts.append(float(values[composite.argmax()]))
        else:
            parts.append(
                float(probabilities(case) @ values) if robustness is Robustness.STOCH else smooth_maximum(values)
            )
            total += parts[-1]
    return total, parts


def seen_doses(structure: Structure, robustness: Robustness, local: Floats) -> Floats:
    """Of a structure's doses, scenarios x voxels, the one or more that a term with this robustness looks at."""
    if robustness in VOXEL_WISE:
        worst = np.min if takes_minimum(structure, robustness) else np.max
        return np.asarray(worst(local, axis=0, keepdims=True))
    return local[:1] if robustness is Robustness.NONE else local


def _check(index: int, constraint: Constraint, dose: Floats) -> ConstraintResult:
    low, high = constraint.achieved(dose)
    miss = max(constraint.lower - low, high - constraint.upper, 0.0)
    # Every bounded figure rises with the dose, so each bound has one direction to try.
    lower_met = constraint.achieved(dose * (1 + CONSTRAINT_TOLERANCE) + _NEGLIGIBLE_GY)[0] >= constraint.lower
    upper_met = constraint.achieved(dose * (1 - CONSTRAINT_TOLERANCE) - _NEGLIGIBLE_GY)[1] <= constraint.upper
    return ConstraintResult(index, constraint, (low, high), miss, lower_met and upper_met)
