"""Define what a limit measures: voxels, points as drawn, a mean or an objective."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.goals.metrics import FractionMetric
from mmu_bridge.solve.kernels.cells import squares_on_corners, worst_points
from mmu_bridge.solve.kernels.surrogate import Surrogate
from mmu_bridge.solve.kernels.tiles import Singles
from mmu_bridge.solve.rows.points import PointRows
from mmu_bridge.solve.rows.views import VoxelRows, lowest
from mmu_bridge.solve.terms.any_metric import MetricAt, MetricRows
from mmu_bridge.solve.terms.compound import CompoundRow
from mmu_bridge.solve.terms.objectives import DoseObjective
from mmu_bridge.solve.terms.power_mean import MeanRow

_ONLY_ENTRY = np.zeros(1, np.int64)


class Measured(NamedTuple):
    """These are the values that a limit bounds in one plan."""

    entries: Ints
    values: Floats
    add_squares: Callable[[Surrogate, Floats, Floats, Floats], None]
    """Takes a weight, a knee and a multiplier for each."""
    cells: Ints | None = None
    """For a structure as drawn, the cell of each. It is the same in every scenario."""
    points: Floats | None = None
    """For such a structure, side * value of all points that are near the limit or beyond it."""


_NOTHING_NEAR = Measured(_ONLY_ENTRY[:0], np.zeros(0), lambda *_: None, _ONLY_ENTRY[:0], np.zeros(0))


@dataclass(frozen=True, eq=False)
class VoxelMeasure:
    """This measures each voxel of a view, but for the farthest ones, whose volume a DVH limit lets off."""

    rows: VoxelRows
    reach_gy: float
    """Points that are farther inside the limit than this are not looked at."""
    free_count: int = 0

    def evaluate(self, values: Singles, side: int, aim_gy: float, allowances: Floats | None, watched: Ints) -> Measured:
        points, near = self.rows.beyond(values, side, aim_gy - side * self.reach_gy, watched % self.rows.count)
        if not points.size:
            return _NOTHING_NEAR
        local = near.look(values)
        past = side * (near.seen(local)[0] - aim_gy)
        is_bound = near.is_seen(local) if near.worst_side == -side else np.ones(local.shape, np.bool_)
        is_bound[:, lowest(-past, self.free_count)] = False
        if allowances is not None:
            local -= side * allowances[points]
            is_bound &= np.isfinite(local)
        entries = (np.arange(len(local))[:, None] * self.rows.count + points)[is_bound]
        return Measured(
            entries,
            local[is_bound],
            lambda into, weights, knees, _: near.add_square(into, is_bound, weights, knees, side),
        )


@dataclass(frozen=True, eq=False)
class CellMeasure:
    """This measures a structure as drawn. The worst point of a cell speaks for it, however fine the CT is."""

    rows: PointRows
    reach_gy: float
    free_count: int = 0
    let_off_gy: float | None = None
    """Points beyond this dose are free too, however many they are."""

    def coldest(self, values: Singles) -> Floats:
        """Return the lowest value in each cell."""
        return np.minimum.reduceat(self.rows.look(values).min(axis=0), self.rows.cells.starts[:-1])

    def evaluate(self, values: Singles, side: int, aim_gy: float, allowances: Floats | None, watched: Ints) -> Measured:
        voxels, cells, count = self.rows.voxels, self.rows.cells, len(self.rows.cells.corners)
        local, allowed = voxels.look(values), np.zeros(count) if allowances is None else allowances
        is_near = self.rows.farthest(local, side) - allowed > side * aim_gy - self.reach_gy
        is_near[watched % count] = True
        if not is_near.any():
            return _NOTHING_NEAR
        sampled = self.rows.in_cells(local, near := np.flatnonzero(is_near))
        seen = side * self.rows.seen(sampled)[0]
        is_free = lowest(-seen, self.free_count)
        if self.let_off_gy is not None:
            is_free |= seen > side * self.let_off_gy
        points, worst = worst_points(sampled, is_free, cells, near, side)
        is_bound = points[0] >= 0
        near, points, worst = near[is_bound], points.compress(is_bound, 1), worst.compress(is_bound, 1)
        worst -= side * allowed[near]

        def add_squares(surrogate: Surrogate, weights: Floats, knees: Floats, _: Floats) -> None:
            rooms = side * (knees.reshape(worst.shape) - worst)
            for scenario, own in enumerate(zip(points, weights.reshape(worst.shape), rooms, strict=True)):
                for joined, room in squares_on_corners(cells, near, *own):
                    at = scenario, joined > 0
                    voxels.add_square(surrogate, at, joined[at[1]], local[at] + side * room[at[1]], side)

        entries = (np.arange(len(local))[:, None] * count + near).ravel()
        return Measured(entries, worst.ravel(), add_squares, np.tile(near, len(local)), seen)


@dataclass(frozen=True, eq=False)
class MeanMeasure:
    """This measures a mean dose, an EUD, or a function of some."""

    mean: MeanRow | CompoundRow

    def evaluate(self, values: Singles, side: int, aim_gy: float, allowances: Floats | None, watched: Ints) -> Measured:
        value = self.mean.value(values)

        def add_squares(surrogate: Surrogate, weights: Floats, knees: Floats, multipliers: Floats) -> None:
            self.mean.linearise(surrogate, value, side * multipliers[0])
            self.mean.add_square(surrogate, weights[0], knees[0], side)

        return Measured(_ONLY_ENTRY, np.array([value]), add_squares)


@dataclass(frozen=True, eq=False)
class ObjectiveMeasure:
    """This measures an objective's root, a distance between doses. Its multiplier becomes the objective's penalty."""

    objective: DoseObjective

    def evaluate(self, values: Singles, side: int, aim_gy: float, allowances: Floats | None, watched: Ints) -> Measured:
        value, add_share = self.objective.evaluate(values)
        slope = 1 / (2 * max(math.sqrt(value), aim_gy) or 1)
        return Measured(_ONLY_ENTRY, np.sqrt([value]), lambda into, _, __, pulls: add_share(into, slope * pulls[0]))


@dataclass(frozen=True, eq=False)
class MetricMeasure:
    """This measures any other metric in Gy: as how far the dose must move for it to reach its bound."""

    metric: FractionMetric
    rows: VoxelRows | PointRows
    bound: float
    prescription_gy: float
    """It reads this at the bound."""
    slopes: MetricRows

    def allowance(self, values: Singles, side: int, slack_gy: float) -> float:
        """Return how far the bound must move, in the metric's own unit, for a plan to keep it with some slack."""
        at = MetricAt(self.metric, self.rows, values, self.prescription_gy)
        return side * (at.value - self.bound) + slack_gy * at.slope

    def evaluate(self, values: Singles, side: int, aim_gy: float, allowances: Floats | None, watched: Ints) -> Measured:
        at, level = MetricAt(self.metric, self.rows, values, self.prescription_gy), self.prescription_gy
        over = at.value - self.bound - (0 if allowances is None else side * allowances[0])
        value = level + over / max(at.slope, abs(over) / level, 1e-30)

        def add_squares(surrogate: Surrogate, weights: Floats, knees: Floats, multipliers: Floats) -> None:
            if at.slope:
                at.linearise(surrogate, multipliers[0] / at.slope, self.slopes)
                self.slopes.add_square(surrogate, weights[0] / at.slope**2, (knees[0] - value) * at.slope, side)

        return Measured(_ONLY_ENTRY, np.array([value]), add_squares)


Measure = VoxelMeasure | CellMeasure | MeanMeasure | ObjectiveMeasure | MetricMeasure
