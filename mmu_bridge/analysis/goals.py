"""Report what a plan achieves of each objective and constraint, in the dose figure that it is about, as drawn."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeVar

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.points import Points, SummedPoints
from mmu_bridge.model.geometry.structure import StructureKind
from mmu_bridge.model.goals.clinical import GoalText, RankedGoal, parse_goal
from mmu_bridge.model.goals.constraint import Constraint
from mmu_bridge.model.goals.demands import AnyCriterion
from mmu_bridge.model.goals.evaluation import (
    CONSTRAINT_TOLERANCE,
    VOXEL_WISE,
    ConstraintResult,
    TermResult,
    check_constraint,
    takes_minimum,
)
from mmu_bridge.model.goals.metrics import DoseAtVolume, Side
from mmu_bridge.model.goals.objective import Objective, Quantity
from mmu_bridge.model.goals.wording import describe_constraint, describe_objective, describe_span
from mmu_bridge.model.judged_dose import JudgedDose
from mmu_bridge.runtime.memo import once

OneCriterion = TypeVar("OneCriterion", Objective, Constraint)
_STRICTLY, _ROUNDING = 1e-6, 1e-10
"""In percent of a volume: less than any one point, and a product's error."""


@dataclass(frozen=True)
class Line:
    """A line is an objective or a constraint as the terminal and the report word it."""

    structure: str
    kept_share: float
    """Of the structure, after overlap."""
    wording: str
    achieved: str
    whole: str
    """The same figure for the whole structure; empty if overlap took nothing."""
    verdict: str


@dataclass(frozen=True)
class DrawnConstraint:
    """This constraint is judged on the points of its structure, and not on the dose voxels that it binds."""

    kept: ConstraintResult
    whole: ConstraintResult
    line: Line


def achieved_figure(objective: Objective, dose: Floats) -> tuple[str, float]:
    """Return the name of the figure that is shown for an objective, and its value in the unit of `dose`."""
    return objective.metric.figure(dose, objective.side)


def is_reached(objective: Objective, figure_gy: float) -> bool | None:
    """Tell whether an objective is reached within the tolerance of constraints, or None if it has two sides."""
    if objective.side is Side.BOTH or (not objective.is_squared and not objective.metric.is_dose):
        return None
    return objective.side.sign * (figure_gy - objective.dose_gy) <= CONSTRAINT_TOLERANCE * abs(objective.dose_gy)


@once
def term_figures(plan: JudgedDose, term: TermResult) -> tuple[str, float, float]:
    """Return the figure's name, and its value per fraction in what overlap leaves of the structure and in all of it."""
    values = plan.values(term.objective.quantity, term.objective.scope)[0]

    @cache
    def figure(points: Points) -> tuple[str, float]:
        return achieved_figure(_sized(term.objective, points), points.distribution(values).values())

    kept, whole = _kept_and_whole(plan, term.structure, term.objective)
    return *figure(kept), figure(whole)[1]


def term_line(plan: JudgedDose, term: TermResult) -> Line:
    case, objective, kept = plan.case, term.objective, _kept_share(plan, term.structure)
    name, kept_gy, whole_gy = term_figures(plan, term)
    if (goal := _spelled(objective)) and (goal.volume_is_cc or goal.is_cold):
        name = f"{'DC' if goal.is_cold else 'D'}{goal.volume:g}{'cc' if goal.volume_is_cc else '%'}"
    off_by = f"{(kept_gy - objective.dose_gy) * case.fractions:+z.2f}"
    return Line(
        case.structures[term.structure].name,
        kept,
        describe_objective(objective, case.fractions),
        f"{name} {kept_gy * case.fractions:.2f} {case.unit_of(objective)}",
        f"{whole_gy * case.fractions:.2f} {case.unit_of(objective)}" if kept < 1 else "",
        {None: "", True: "reached", False: off_by}[is_reached(objective, kept_gy)],
    )


def constraint_line(plan: JudgedDose, result: ConstraintResult) -> Line:
    return as_drawn(plan, result).line


def objective_in(plan: JudgedDose, term: TermResult, dose: Floats) -> float:
    """Return an objective's figure for the course, as drawn, in one scenario's dose."""
    points = _kept_and_whole(plan, term.structure, term.objective)[0]
    return achieved_figure(_sized(term.objective, points), points.distribution(dose).values())[1] * plan.case.fractions


def constraint_in(plan: JudgedDose, result: ConstraintResult, side: int, dose: Floats) -> tuple[float, str, bool]:
    """Return the figure, unit and verdict of the upper (1) or lower (-1) bound, as drawn, in one scenario's dose."""
    points = _kept_and_whole(plan, result.structure, result.constraint)[0]
    sized, values = _sized(result.constraint, points), points.distribution(dose).values()
    sized = replace(sized, lower=sized.lowest) if side > 0 else replace(sized, upper=sized.highest)
    figures, unit, _ = _as_spelled(plan, sized, values, points.point_cc)
    return figures[-1 if side > 0 else 0], unit, check_constraint(plan.case, result.structure, sized, values).met


def shows_cold_volume(criterion: AnyCriterion) -> bool:
    """Tell whether the figure is a cold volume, as in 'CV15Gy >= 700cc'. Such a figure falls as the dose rises."""
    goal = criterion.spelled if isinstance(criterion, RankedGoal) else _spelled(criterion)
    return goal is not None and goal.is_cold and not goal.names_dose


def missed_as_drawn(plan: JudgedDose) -> list[Line]:
    """List the constraints that hold on the dose grid only."""
    found = (as_drawn(plan, result) for result in plan.evaluation.constraints if result.met)
    return [drawn.line for drawn in found if not drawn.kept.met]


@once
def as_drawn(plan: JudgedDose, result: ConstraintResult) -> DrawnConstraint:
    case, constraint, index = plan.case, result.constraint, result.structure
    is_lowest = takes_minimum(case.structures[index].kind is StructureKind.TARGET, constraint.robustness)
    quantity, worst = case.quantity_of(constraint), np.minimum if is_lowest else np.maximum
    shown = plan.values(constraint.quantity, constraint.scope)[: None if constraint.robustness in VOXEL_WISE else 1]
    is_converted = quantity in (Quantity.EFFECT, Quantity.BED)
    bound = plan.exact_values(quantity, constraint.scope, 0)[: len(shown)] if is_converted else shown

    def described(
        sized: Constraint, values: Floats, dose: Floats, point_cc: float
    ) -> tuple[ConstraintResult, str, str]:
        """Return the result, its figures in words, and its miss in words."""
        found = check_constraint(case, index, sized, values)
        figures, unit, miss = _as_spelled(plan, sized, dose, point_cc)
        if constraint.objective:
            return found, describe_span(found.achieved, ".4g"), f"{found.miss:.3g}"
        if is_converted and not constraint.is_on_volume:
            figures, miss = [figure * case.fractions for figure in found.achieved], found.miss * case.fractions
        is_visible = miss >= 0.005 or not found.met  # in the figure
        return found, f"{describe_span(figures, '.2f')} {unit}", f"{miss:.3g} {unit}" * is_visible

    @cache
    def on(points: Points) -> tuple[ConstraintResult, str, str]:
        dose = points.distribution(*shown, worst=worst).values()
        own = points.alone if isinstance(points, SummedPoints) else points  # an effect holds no earlier dose
        values = own.distribution(*bound, worst=worst).values() if is_converted else dose
        return described(_sized(constraint, points), values, dose, points.point_cc)

    (kept, achieved, miss), (whole, whole_achieved, _) = map(on, _kept_and_whole(plan, index, constraint))
    verdict = f"met within {100 * CONSTRAINT_TOLERANCE:g} % of the dose" if miss else "met"
    if not result.met:
        values, dose = (worst.reduce([own[case.objective_voxels[index]] for own in each]) for each in (bound, shown))
        _, on_grid, grid_miss = described(constraint, values, dose, case.dose_grid.voxel_volume_cc)
        verdict = f"MISSED by {grid_miss}" + " on the dose grid" * (on_grid != achieved)
    elif not kept.met:
        verdict = "met on the DOSE GRID ONLY"
    share, wording = _kept_share(plan, index), describe_constraint(constraint, case.fractions)
    whole_achieved *= share < 1 and not constraint.objective
    return DrawnConstraint(
        kept, whole, Line(case.structures[index].name, share, wording, achieved, whole_achieved, verdict)
    )


def _as_spelled(
    plan: JudgedDose, constraint: Constraint, dose: Floats, point_cc: float
) -> tuple[list[float], str, float]:
    """Return the course's figures, unit and miss: 'D95% >= 50 Gy' gives a dose, and 'V50Gy >= 95%' a volume."""
    fractions, unit = plan.case.fractions, plan.case.unit_of(constraint)
    goal = _spelled(constraint)
    if constraint.is_on_volume and goal and goal.names_dose:
        # The hottest voxel that the bound does not let off, so that the dose and the volume give one verdict.
        share = constraint.lower if goal.relation == ">=" else constraint.upper + 1e-7
        figure = DoseAtVolume(min(max(share - 1e-9, 0), 100)).value(dose)
        miss = (figure - constraint.dose_gy) * (-1 if goal.relation == ">=" else 1)
        return [figure * fractions], unit, max(miss, 0) * fractions
    scale = float(fractions)
    if constraint.is_on_volume:
        is_cc = goal is not None and goal.volume_is_cc
        scale, unit = (dose.size * point_cc / 100, "cc") if is_cc else (1, "%")
    low, high = constraint.metric.span(dose)
    figures = [100 - high, 100 - low] if goal and goal.is_cold else [low, high]
    return [figure * scale for figure in figures], unit, max(constraint.lower - low, high - constraint.upper, 0) * scale


def _kept_and_whole(plan: JudgedDose, structure: int, criterion: Objective | Constraint) -> tuple[Points, Points]:
    """Return the points at which the criterion's `plan.values` are shown."""
    shown = Quantity.DOSE if criterion.quantity.is_dose else criterion.quantity
    kept, whole = (
        plan.case.summed_points(structure, shown, criterion.scope, after_overlap=cut) for cut in (True, False)
    )
    return kept if 0 < kept.count < whole.count else whole, whole


def _kept_share(plan: JudgedDose, structure: int) -> float:
    return plan.case.points(structure, after_overlap=True).count / plan.case.points(structure).count or 1.0


def _spelled(criterion: Objective | Constraint) -> GoalText | None:
    with suppress(InputError):  # a cst can hold any text there
        return parse_goal(criterion.text)
    return None


def _sized(criterion: OneCriterion, points: Points) -> OneCriterion:
    """Return a copy in which a volume in cc has become its share of these points."""
    if not ((goal := _spelled(criterion)) and goal.volume_is_cc):
        return criterion
    percent = goal.hot_percent(points.volume_cc)
    if isinstance(criterion, Objective):
        return replace(criterion, metric=DoseAtVolume(min(max(percent, 0), 100)))
    if goal.relation == "<=":
        return replace(
            criterion, upper=min(max(percent + (-_STRICTLY if goal.is_strict else _ROUNDING), criterion.lower), 100)
        )
    return replace(
        criterion, lower=min(max(percent + (_STRICTLY if goal.is_strict else -_ROUNDING), 0), criterion.upper, 100)
    )
