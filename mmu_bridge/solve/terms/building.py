"""Turn a formulation into the rows and the terms that stand for it."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mmu_bridge.model.arrays import Bools
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.limits import Limits
from mmu_bridge.model.goals.constraint import Constraint
from mmu_bridge.model.goals.evaluation import VOXEL_WISE, probabilities, takes_minimum
from mmu_bridge.model.goals.fine_limits import FineLimit, is_checkable
from mmu_bridge.model.goals.formulation import Formulation
from mmu_bridge.model.goals.metrics import FractionMetric, MeanDose, PointDose, PowerMean, Side, VolumeAtDose
from mmu_bridge.model.goals.objective import Objective, Robustness
from mmu_bridge.model.goals.parts import TermGroup
from mmu_bridge.model.goals.protocol import PlacedGoal
from mmu_bridge.model.goals.safeguards import Safeguard
from mmu_bridge.model.goals.views import View
from mmu_bridge.model.goals.wording import describe_constraint, describe_goal
from mmu_bridge.solve.rows.layout import Layout, layout_for
from mmu_bridge.solve.rows.points import PointRows
from mmu_bridge.solve.rows.views import VoxelRows
from mmu_bridge.solve.terms.any_metric import MetricRows
from mmu_bridge.solve.terms.compound import CompoundRow, OrganEud
from mmu_bridge.solve.terms.limits import GoalLimit, Limit
from mmu_bridge.solve.terms.measures import (
    CellMeasure,
    MeanMeasure,
    Measure,
    MetricMeasure,
    ObjectiveMeasure,
    VoxelMeasure,
)
from mmu_bridge.solve.terms.objectives import Combination, DoseObjective, MeanDeviation, MetricPenalty, Squares
from mmu_bridge.solve.terms.power_mean import MeanRow
from mmu_bridge.solve.terms.volume_goal import VolumeGoal
from mmu_bridge.solve.tuning import (
    CEILING,
    CONSTRAINT,
    CONSTRAINT_OVER_GOALS,
    GOAL,
    HOT_SPOT,
    LAYER,
    PENALTIES,
    RANKING,
    LimitKind,
)

CEILING_KEY = "ceiling"
Rows = TypeVar("Rows", VoxelRows, PointRows)


class Terms:
    """These are the terms of a formulation and of a layer minimum, with the matrix that they look at."""

    def __init__(self, case: Case, formulation: Formulation, limits: Limits | None, layout: Layout | None) -> None:
        self._case, self._scale, self._figure_rows = case, formulation.scale, itertools.count()
        parts, figure_count = formulation.parts, _figure_count(case, formulation)
        is_usable = limits.max_weight > 0 if limits else np.ones(case.spots.count, np.bool_)
        min_layer_mu = limits.min_layer_mu if limits else 0.0
        self.layout = layout or layout_for(case, formulation, figure_count, is_usable, has_totals=bool(min_layer_mu))
        self.rows, totals = self.layout.rows_for_a_solve(figure_count), self.layout.totals
        ceilings = ceiling_views(case, formulation, self.layout.is_dosed)

        # A protocol's objectives cover the whole body, most of which is far from their aims.
        self._reach_gy = 2 * GOAL.reach * self._scale.dose_gy if formulation.has_protocol else None
        self.objectives, self._is_checked_finely = self._objectives(parts), formulation.is_checked_finely
        self._point_weight = PENALTIES.point_weight * self._scale.voxel_penalty
        self.goals = [
            self._goal(goal, _price(goal, formulation.goals) * (len(goal.ranked.models) or 1))
            for goal in formulation.goals
        ]
        self.goals += [self._goal(own, 1.0 if own.is_median else RANKING.floor) for own in formulation.safeguards]
        self._constraint_kind = CONSTRAINT_OVER_GOALS if self.goals else CONSTRAINT
        self.constraints = [limit for p in parts for c in p.constraints for limit in self._constraint(p, c)]
        self.guarded_rows = [self.layout.rows_of(view, False, skips_undosed=True) for view, _ in ceilings]
        self.guard = [
            self._on_voxels([rows], 1, level, kind)
            for rows, (_, level) in zip(self.guarded_rows, ceilings, strict=True)
            for kind in (CEILING, HOT_SPOT)
        ]
        for number, limit in enumerate(self.guard):
            limit.key = "guard", number, ceilings[number // 2][1]
        if most := formulation.ceilings and formulation.ceilings.most:
            for rows, (_, level) in zip(self.guarded_rows, ceilings, strict=True):
                measure, key = VoxelMeasure(rows, HOT_SPOT.reach * self._scale.dose_gy), (CEILING_KEY, level)
                self.goals.append(
                    GoalLimit(
                        [measure], 1, most * level, self._point_weight, self._scale, formulation.ceiling_rank, key
                    )
                )
                self.goals[-1].label = f"the ceiling of {most * level * case.fractions:.3g} Gy"
        self.goals += map(self._fine_limit, formulation.fine_limits)
        self.goals.sort(key=lambda limit: limit.rank)
        self.layer_minimum = totals and self._on_voxels([totals[0]], -1, totals[1] * min_layer_mu, LAYER)

    def _doses(self, view: View, robustness: Robustness, worst_side: int, skips_undosed: bool) -> list[VoxelRows]:
        rows = self.layout.rows_of(view, robustness is not Robustness.NONE, skips_undosed=skips_undosed)
        return _by_dose(rows, robustness, worst_side)

    def _objectives(self, parts: list[TermGroup]) -> list[Combination]:
        terms, composite = [], []
        for part in parts:
            for objective in part.objectives:
                own = [one for view in part.views for one in self._objective(part, objective, view)]
                if objective.robustness is Robustness.COWC:
                    composite.append(own)
                    continue
                shares = probabilities(self._case) if objective.robustness is Robustness.STOCH else np.ones(len(own))
                terms.append(
                    Combination([[o] for o in own], None if objective.robustness is Robustness.OWC else shares)
                )
        return terms + [Combination(list(zip(*composite, strict=True)), None)] * bool(composite)

    def _objective(self, part: TermGroup, objective: Objective, view: View) -> list[DoseObjective]:
        metric, worst_side = objective.metric, -1 if takes_minimum(part.is_target, objective.robustness) else 1
        is_blind = isinstance(metric, MeanDose) or (isinstance(metric, PointDose) and objective.side is Side.OVER)
        doses = self._doses(view, objective.robustness, worst_side, is_blind)
        if isinstance(metric, PointDose):
            return [Squares(objective, rows, self._reach_gy) for rows in doses]
        if isinstance(metric, PowerMean):
            return [MeanDeviation(objective, self._mean(metric, rows)) for rows in doses]
        return [MetricPenalty(objective, rows, self._scale.dose_gy, self._slopes()) for rows in doses]

    def _constraint(self, part: TermGroup, constraint: Constraint) -> list[Limit]:
        limits = self._bounds(part, constraint)
        name = "" if part.structure is None else self._case.structures[part.structure].name
        for limit in limits:
            limit.label = f"the constraint {name} {describe_constraint(constraint, self._case.fractions)}"
            limit.key = limit.label, limit.side
        return limits

    def _bounds(self, part: TermGroup, constraint: Constraint) -> list[Limit]:
        kind = self._constraint_kind
        view, robustness, count = part.views[0], constraint.robustness, part.views[0].voxels.size
        if constraint.objective:
            (bounded,) = self._objective(part, replace(constraint.objective, penalty=1, robustness=robustness), view)
            return [self._limit([ObjectiveMeasure(bounded)], 1, math.sqrt(constraint.upper), kind, self._scale.penalty)]
        sides = [(-1, constraint.lower, 0)] * (constraint.lower > constraint.lowest)
        sides += [(1, constraint.upper, 0)] * (constraint.upper < math.inf)
        if constraint.is_on_volume:
            below, above = (round(min(bound, 100) * count / 100, 9) for bound in (constraint.lower, constraint.upper))
            sides = [(-1, constraint.dose_gy, count - math.ceil(below)), (1, constraint.dose_gy, math.floor(above))]
        metric, worst_side, limits = constraint.metric, -1 if takes_minimum(part.is_target, robustness) else 1, []
        for side, limit_gy, free_count in (own for own in sides if own[2] < count):
            doses = self._doses(view, robustness, worst_side, side > 0 and type(metric) is not PowerMean)
            if isinstance(metric, PointDose | VolumeAtDose):
                limits.append(self._on_voxels(doses, side, limit_gy, kind, free_count))
            else:
                measures, read_gy = self._metric_measures(doses, metric, limit_gy)
                limits.append(self._limit(measures, side, read_gy, kind, self._scale.penalty))
        return limits

    def _goal(self, goal: PlacedGoal, price: float) -> Limit:
        ranked, side = goal.ranked, goal.side
        rows = self.layout.points_of(goal.view, goal.is_robust, skips_undosed=True)
        limit_gy, weight, scale, equivalent = goal.dose_gy, self._scale.penalty, self._scale, goal.spelled.equivalent
        if equivalent and goal.is_voxel_wise:
            # A point keeps the limit exactly if its own dose keeps the physical dose that the earlier one leaves it.
            limit_gy = goal.physical_gy
            if rows.offsets is not None:
                rows = replace(rows, offsets=limit_gy - equivalent.physical(goal.dose_gy - rows.offsets))
        doses = _by_dose(rows, ranked.robustness, side)
        if ranked.models or (equivalent and not goal.is_voxel_wise):
            measures = self._compound_measures(goal)
        elif metric := goal.spelled.metric:
            measures, limit_gy = self._metric_measures(doses, metric, limit_gy)
        else:
            # Points that get no dose use up the volume that a lower limit lets off.
            free_count, weight = (
                goal.free_count - (side < 0) * (rows.count - len(rows.cells.shares)),
                self._point_weight,
            )
            measures = [CellMeasure(own, GOAL.reach * scale.dose_gy, free_count) for own in doses]
        is_mean = side > 0 and isinstance(goal.spelled.metric, PowerMean) and not (goal.is_on_peak or ranked.models)
        margin_gy = 0.0 if self._is_checked_finely and goal.is_voxel_wise and is_checkable(goal) else goal.margin_gy
        arguments = measures, side, limit_gy, weight, scale, goal.rank, goal.key, margin_gy, price
        if goal.is_on_volume:
            whole_volume = goal.points.volume_cc if goal.spelled.volume_is_cc else 100.0
            limit: Limit = VolumeGoal(*arguments, dose_gy=scale.dose_gy, whole_volume=whole_volume)
        else:
            limit = GoalLimit(*arguments, is_organs_mean=is_mean and goal.structure not in self._case.targets)
        limit.label = f"{'the safeguard ' * isinstance(goal, Safeguard)}{goal.name} {describe_goal(ranked)}"
        limit.label += f" in CT phase {goal.case.ct_phase + 1}" * bool(goal.case.ct_phase)
        return limit

    def _fine_limit(self, own: FineLimit) -> Limit:
        rows = self.layout.nominal_points(own.cells, own.offsets, own.point_count)
        if own.metric:
            (measures, limit_gy), weight = self._metric_measures([rows], own.metric, own.dose_gy), self._scale.penalty
        else:
            measures = [CellMeasure(rows, GOAL.reach * self._scale.dose_gy, own.free_count)]
            limit_gy, weight = own.dose_gy, self._point_weight
        return GoalLimit(measures, own.side, limit_gy, weight, self._scale, math.inf, own.key)

    def _compound_measures(self, goal: PlacedGoal) -> list[Measure]:
        def in_each_dose(organ: PlacedGoal) -> list[OrganEud]:
            rows, spelled = self.layout.points_of(organ.view, goal.is_robust, skips_undosed=True), organ.spelled
            doses = _by_dose(rows, goal.ranked.robustness, goal.side)
            return [OrganEud(own, spelled.exponent, spelled.equivalent) for own in doses]

        return [
            MeanMeasure(CompoundRow(organs, goal.combined, self.rows.matrix, next(self._figure_rows)))
            for organs in zip(*map(in_each_dose, goal.organs), strict=True)
        ]

    def _on_voxels(
        self, doses: list[VoxelRows], side: int, limit_gy: float, kind: LimitKind, free_count: int = 0
    ) -> Limit:
        measures: list[Measure] = [VoxelMeasure(rows, kind.reach * self._scale.dose_gy, free_count) for rows in doses]
        return self._limit(measures, side, limit_gy, kind, self._point_weight)

    def _metric_measures(
        self, doses: Sequence[VoxelRows | PointRows], metric: FractionMetric, bound: float
    ) -> tuple[list[Measure], float]:
        """Return the measures of a metric, and what they read at its bound."""
        if isinstance(metric, PowerMean):
            return [MeanMeasure(self._mean(metric, rows)) for rows in doses], bound
        dose_gy = self._scale.dose_gy
        return [MetricMeasure(metric, rows, bound, dose_gy, self._slopes()) for rows in doses], dose_gy

    def _limit(self, measures: list[Measure], side: int, limit_gy: float, kind: LimitKind, weight: float) -> Limit:
        return Limit(measures, side, limit_gy, kind, weight, self._scale.dose_gy)

    def _mean(self, metric: PowerMean, rows: VoxelRows | PointRows) -> MeanRow:
        return MeanRow(metric.exponent, rows, self.rows.matrix, next(self._figure_rows))

    def _slopes(self) -> MetricRows:
        return MetricRows(self.rows.matrix, self._figure_rows)


def _by_dose(rows: Rows, robustness: Robustness, worst_side: int) -> list[Rows]:
    """Return a view in each dose that a term of this robustness is computed from."""
    if robustness in VOXEL_WISE:
        return [rows.in_scenarios(slice(None), worst_side)]
    return [rows.in_scenarios(slice(index, index + 1)) for index in range(len(rows))]


def _price(goal: PlacedGoal, goals: Sequence[PlacedGoal]) -> float:
    """Return what a Gy of a goal is worth beside the others of its rank: most in an organ's peak, then in a target."""

    def worth(own: PlacedGoal) -> float:
        return RANKING.target if own.structure in own.case.targets else RANKING.peak if own.is_on_peak else 1.0

    # A later rank's prices must stay well under those of the earlier ones. The first has only objectives to beat.
    if goal.rank == min(own.rank for own in goals):
        return worth(goal)
    least = min(worth(own) for own in goals if own.rank == goal.rank)
    # Coverage in the last rank needs as much as in an only one, or it would yield to the default objectives.
    is_last_coverage = least == RANKING.target and goal.rank == max(own.rank for own in goals)
    return worth(goal) / least * (RANKING.alone if is_last_coverage else 1.0)


def _figure_count(case: Case, formulation: Formulation) -> int:
    """Return an upper bound on the number of rows for means and other metrics."""

    def rows(metric: object) -> int:
        return 0 if isinstance(metric, PointDose | None) else 1 if isinstance(metric, PowerMean) else MetricRows.COUNT

    doses = sum(len(phase.scenarios) for phase in case.phases)
    count = sum(
        (1 if goal.ranked.models else rows(goal.spelled.metric)) * (doses if goal.is_robust else 1)
        for goal in formulation.goals
    )
    count += sum(rows(own.metric) for own in formulation.fine_limits)
    for criterion in (criterion for part in formulation.parts for criterion in part.criteria):
        if isinstance(criterion, Constraint):
            count += 2 * rows((criterion.objective or criterion).metric)
        else:
            count += rows(criterion.metric) * (doses if criterion.is_robust else len(case.phases))
    return count


def ceiling_views(case: Case, formulation: Formulation, is_dosed: Bools) -> list[tuple[View, float]]:
    """List the guard's ceilings, each with a view of all voxels that have it."""
    if formulation.ceilings is None:
        return []
    voxels, quantity = np.flatnonzero(is_dosed), formulation.quantity
    levels = case.formula(quantity).level(formulation.ceilings.at(voxels), voxels)
    views = (
        (case.view(voxels[levels == level], quantity, case.prescribed), level)
        for level in np.unique(levels).tolist()
        if level > 0
    )
    # Where the earlier dose alone is over the ceiling, the plan is only kept from adding to it.
    return [(v if v.offset is None else replace(v, offset=np.minimum(v.offset, level)), level) for v, level in views]
