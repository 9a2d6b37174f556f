"""Compute matRad's objective function and the constraints, in float64 on the full matrix."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.biology.quantities import dose_of
from mmu_bridge.model.course import Course
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.goals.constraint import Constraint
from mmu_bridge.model.goals.default_objectives import default_objectives
from mmu_bridge.model.goals.objective import Objective, Quantity, Robustness
from mmu_bridge.model.goals.parts import group_of
from mmu_bridge.model.goals.protocol import GoalResult, goals_in_phases, judged_in_phases
from mmu_bridge.model.goals.scope import WHOLE, Scope
from mmu_bridge.model.goals.views import View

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
    """Return matRad's default stand-in for the worst case: log-sum-exp with no scale factor."""
    return float(np.logaddexp.reduce(values))


def takes_minimum(is_target: bool, robustness: Robustness) -> bool:
    """Tell whether a voxel-wise worst case is the lowest dose over the scenarios, not the highest."""
    return is_target == (robustness is Robustness.VWWC)


def probabilities(case: Course) -> Floats:
    """Return the probabilities of the scenarios of all CT phases."""
    return np.concatenate([_probabilities(phase, len(case.phases)) for phase in case.phases])


def _probabilities(case: Course, phase_count: int) -> Floats:
    if case.scenario_probabilities is not None:
        return case.scenario_probabilities
    if case.scenario_count == 1:
        return np.full(1, 1 / phase_count)
    raise InputError(
        f"{case.name}: STOCH objectives need the probability of each of the {case.scenario_count} scenarios, "
        "and pln.multScen does not tell them. Give scenario_probabilities in the objectives file, or set "
        "pln.multScen = struct('scenProb', model.scenProb), with the model that the dij was computed with"
    )


def asks_for_robustness(case: Course) -> bool:
    return any(criterion.is_robust for criterion in case.criteria)


def scenarios_needed(case: Course) -> int:
    """Count how many scenarios, from the first, the objectives and constraints look at."""
    return case.scenario_count if asks_for_robustness(case) else 1


Values = Callable[[Quantity, Scope, int], Sequence[Floats]]
"""Of a quantity and a scope in a CT phase, for each scenario that is needed."""


def evaluate_weights(case: Course, values: Values) -> Evaluation:
    with suppress(OverflowError), np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite((evaluation := _evaluate(case, values)).objective):
            return evaluation
    raise InputError(
        f"{case.name}: the objective overflows; look for a weight, penalty or dose that is off by many orders of "
        "magnitude"
    )


def _evaluate(case: Course, values_of: Values) -> Evaluation:
    def local(view: View, scope: Scope = WHOLE) -> Floats:
        return np.array([values[view.voxels] for values in values_of(view.quantity, scope, view.phase)])

    terms: list[tuple[int, Objective, Floats]] = []
    constraints: list[ConstraintResult] = []
    for index, asked in case.optimised:
        for objective in asked.objectives:
            part = group_of(case, index, objective)
            phases = [local(view, objective.scope) for view in part.views]
            seen = [dose for own in phases for dose in seen_doses(part.is_target, objective.robustness, own)]
            value = part.objectives[0].value
            terms.append((index, objective, np.array([value(dose) for dose in (phases[0][0], *seen)])))
        for constraint in asked.constraints:
            part = group_of(case, index, constraint)
            own = seen_doses(part.is_target, constraint.robustness, local(part.views[0], constraint.scope))[0]
            constraints.append(check_constraint(case, index, constraint, own))
    total, values = combine(case, [(objective.robustness, values[1:]) for _, objective, values in terms])
    results = (TermResult(i, o, float(own[0]), value) for (i, o, own), value in zip(terms, values, strict=True))
    for part in default_objectives(case):
        doses = local(part.views[0])
        for own in part.objectives:
            shares = probabilities(case) if own.robustness is Robustness.STOCH else np.ones(1)
            total += float(shares @ [own.value(dose) for dose in doses[: shares.size]])
    goals = tuple(
        judged_in_phases(each, [values_of(own.ranked.quantity, own.ranked.scope, own.case.ct_phase) for own in each])
        for each in goals_in_phases(case)
    )
    return Evaluation(total, tuple(results), tuple(constraints), goals)


def combine(case: Course, terms: Sequence[tuple[Robustness, Floats]]) -> tuple[float, list[float]]:
    """Return the objective and each term's part in it, from the terms' values for each dose that they see."""
    composite = np.atleast_1d(sum(values for robustness, values in terms if robustness is Robustness.COWC))
    total = smooth_maximum(composite) if composite.max() > 0 else 0.0
    parts = []
    for robustness, values in terms:
        if robustness is Robustness.COWC:
            parts.append(float(values[composite.argmax()]))
        else:
            shares = probabilities(case) if robustness is Robustness.STOCH else np.ones(values.size)
            parts.append(smooth_maximum(values) if robustness is Robustness.OWC else float(shares @ values))
            total += parts[-1]
    return total, parts


def seen_doses(is_target: bool, robustness: Robustness, local: Floats) -> Floats:
    """Return those of a structure's doses, scenarios x voxels, that a term with this robustness looks at."""
    if robustness in VOXEL_WISE:
        worst = np.min if takes_minimum(is_target, robustness) else np.max
        return np.asarray(worst(local, axis=0, keepdims=True))
    return local[:1] if robustness is Robustness.NONE else local


def check_constraint(case: Course, index: int, constraint: Constraint, values: Floats) -> ConstraintResult:
    """Judge a constraint by the `values` of the quantity that it binds, at the voxels or points of its structure."""
    part = group_of(case, index, constraint)
    result = _check(index, part.constraints[0], values)
    if part.quantity in (Quantity.EFFECT, Quantity.BED) and not constraint.objective:
        result = _in_gy(result, constraint, part.quantity, case.structures[index].tissue)
    return replace(result, constraint=constraint)


def _in_gy(
    result: ConstraintResult, constraint: Constraint, quantity: Quantity, tissue: tuple[float, float]
) -> ConstraintResult:
    """Restate a result in the doses that give such an effect or BED in the structure's own tissue."""
    if constraint.is_on_volume:
        return result
    low, high = (dose_of(quantity, figure, tissue) for figure in result.achieved)
    return replace(result, achieved=(low, high), miss=max(constraint.lower - low, high - constraint.upper, 0.0))


def _check(index: int, constraint: Constraint, dose: Floats) -> ConstraintResult:
    low, high = constraint.metric.span(dose)
    miss = max(constraint.lower - low, high - constraint.upper, 0.0)
    if constraint.objective:  # whose root is a distance between doses
        room = CONSTRAINT_TOLERANCE * constraint.objective.dose_gy + _NEGLIGIBLE_GY
        return ConstraintResult(index, constraint, (low, high), miss, high**0.5 <= constraint.upper**0.5 + room)
    if not constraint.metric.is_dose:  # it need not rise with the dose
        room = float(np.abs(constraint.metric.gradient(dose)) @ (CONSTRAINT_TOLERANCE * dose + _NEGLIGIBLE_GY))
        return ConstraintResult(index, constraint, (low, high), miss, miss <= room)
    # Every bounded figure rises with the dose, so each bound has one direction to try.
    lower_met = constraint.metric.span(dose * (1 + CONSTRAINT_TOLERANCE) + _NEGLIGIBLE_GY)[0] >= constraint.lower
    upper_met = constraint.metric.span(dose * (1 - CONSTRAINT_TOLERANCE) - _NEGLIGIBLE_GY)[1] <= constraint.upper
    return ConstraintResult(index, constraint, (low, high), miss, lower_met and upper_met)
