"""Check the limits that a plan meets on a fine dose grid, which is computed only where it could change a verdict."""

from collections.abc import Hashable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.geometry.computed_region import grown
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.points import Cells
from mmu_bridge.model.goals.fine_limits import FineLimit, is_checkable
from mmu_bridge.model.goals.protocol import FINE_MM, PlacedGoal
from mmu_bridge.solve.attempt import Outcome
from mmu_bridge.solve.terms.building import CEILING_KEY, ceiling_views
from mmu_bridge.solve.terms.limits import Limit
from mmu_bridge.solve.terms.measures import CellMeasure
from mmu_bridge.solve.tuning import FINE_GRID


class Checked(NamedTuple):
    """This is a limit of the plan, with how the fine grid sees it."""

    limit: Limit
    fine: FineLimit
    beyond_gy: float
    """How far its figure on the fine grid lies past the limit. A metric that is no dose has its own unit."""


class _Watched(NamedTuple):
    """These are the points of a limit that are near it or beyond it."""

    limit: Limit
    coarse: FineLimit
    """The limit on these points, whose offsets are only what they have on top of the plan's dose."""
    near: Ints
    """The numbers of those whose side of the limit a finer grid could change."""
    places_mm: Floats
    """Of those."""


class FineDose:
    """A fine dose checks the limits that a first plan meets, in that and in later ones."""

    def __init__(self, plan: Outcome) -> None:
        self._case, self._reach_gy = plan.problem.case, FINE_GRID.reach * plan.formulation.scale.dose_gy
        self._met = {own.key for own in plan.problem.goals if own not in plan.candidate.missed}
        self._watched: dict[Hashable, Ints] = {}

    def checked(self, plan: Outcome) -> list[Checked]:
        case, met = self._case, {own.key: own for own in plan.problem.goals if own.key in self._met}
        watched = [own for own in (*self._of_goals(plan, met), *self._of_ceilings(plan, met)) if own.near.size]
        if not watched:
            return []
        assert case.fine_engine is not None
        grid = self._around(everywhere_mm := np.concatenate([own.places_mm for own in watched]), FINE_MM)
        dose = case.rbe * case.fine_engine.dose(plan.candidate.weights, grid, _corners(grid, everywhere_mm))
        return [self._check(own, plan, grid.sample_at(grid.to_cube(dose), own.places_mm)) for own in watched]

    def _check(self, watched: _Watched, plan: Outcome, fine_gy: Floats) -> Checked:
        own, near, offsets = watched.coarse, watched.near, watched.coarse.offsets.copy()
        coarse = plan.problem.layout.nominal_points(own.cells).look(plan.rows)[0]
        offsets[near] += fine_gy - coarse[near]
        beyond = _beyond(own, coarse + offsets)
        aim_gy = own.dose_gy - own.side * FINE_GRID.margin * abs(own.dose_gy)
        return Checked(watched.limit, own._replace(key=("fine", own.key), dose_gy=aim_gy, offsets=offsets), beyond)

    def _with_earlier(self, key: Hashable, members: Ints) -> Ints:
        """Add cells to those that a limit has had. They keep their order, and so their multipliers."""
        earlier = self._watched.get(key, members[:0])
        self._watched[key] = np.r_[earlier, np.setdiff1d(members, earlier)]
        return self._watched[key]

    def _of_goals(self, plan: Outcome, met: dict[Hashable, Limit]) -> Iterator[_Watched]:
        goals = {own.key: own for own in (*plan.formulation.goals, *plan.formulation.safeguards) if is_checkable(own)}
        for goal, limit in ((goal, met[key]) for key, goal in goals.items() if key in met):
            if own := self._by_point(plan, limit) if goal.is_voxel_wise else self._whole(plan, limit, goal):
                yield own

    def _by_point(self, plan: Outcome, limit: Limit) -> _Watched | None:
        (measure,), side = limit.measures, limit.side
        assert isinstance(measure, CellMeasure)
        rows, free_count = measure.rows, max(measure.free_count, 0)
        local, least_gy = rows.voxels.look(plan.rows), side * limit.limit_gy - self._reach_gy
        chosen = self._with_earlier(limit.key, np.flatnonzero(rows.farthest(local, side) > least_gy))
        if (past := side * (rows.in_cells(local, chosen)[0] - limit.limit_gy)).size <= free_count:
            return None
        cells, near = rows.cells.part(chosen), np.flatnonzero(past < self._reach_gy)
        offsets = np.zeros(past.size) if rows.offsets is None else rows.offsets[rows.cells.points_of(chosen)]
        coarse = FineLimit(limit.key, side, limit.limit_gy, free_count, cells, offsets, rows.count, None)
        return _Watched(limit, coarse, near, cells.places_mm(self._case.dose_grid)[near])

    def _whole(self, plan: Outcome, limit: Limit, goal: PlacedGoal) -> _Watched | None:
        """Watch all points of a figure that takes them together, unless it is a dose with room to spare."""
        rows = plan.problem.layout.points_of(goal.view, False, skips_undosed=True)
        has_room = goal.ranked.names_a_dose and limit.beyond(plan.rows) < -FINE_GRID.means_reach * goal.dose_gy
        if has_room or (count := len(rows.cells.shares)) > FINE_GRID.most_points:
            return None
        offsets = np.zeros(count) if rows.offsets is None else rows.offsets
        coarse = FineLimit(limit.key, goal.side, goal.dose_gy, 0, rows.cells, offsets, rows.count, goal.spelled.metric)
        return _Watched(limit, coarse, np.arange(count), rows.cells.places_mm(self._case.dose_grid))

    def _of_ceilings(self, plan: Outcome, met: dict[Hashable, Limit]) -> Iterator[_Watched]:
        """Give each voxel at or beside a dose near its ceiling a cell, whose points are the fine voxels in it."""
        grid, layout = self._case.dose_grid, plan.problem.layout
        for view, level in ceiling_views(self._case, plan.formulation, layout.is_dosed):
            if (limit := met.get((CEILING_KEY, level))) is None:
                continue
            had_gy = np.zeros(grid.size) if view.offset is None else view.offset
            is_near = np.zeros(grid.size, np.bool_)
            doses = layout.nominal_values(plan.rows, view.voxels) + had_gy[view.voxels]
            is_near[view.voxels] = doses > limit.limit_gy - self._reach_gy
            if (hot := self._with_earlier(limit.key, view.voxels[grown(is_near, grid)[view.voxels]])).size:
                fine = self._around(grid.positions_mm(hot), max(grid.spacing_mm))
                numbers = np.zeros(grid.size, np.int32)
                numbers[hot] = 1 + np.arange(hot.size)
                owners = fine.to_flat(grid.sample_nearest(grid.to_cube(numbers), fine))
                inside = (inside := np.flatnonzero(owners))[np.argsort(owners[inside], kind="stable")]
                cell, sizes = np.unique(owners[inside] - 1, return_counts=True)
                cells = Cells.of(np.tile(hot[cell, None], 8), sizes, np.zeros((inside.size, 3), np.float32), hot[cell])
                offsets = np.repeat(had_gy[hot[cell]], sizes).astype(np.float64)
                coarse = FineLimit(limit.key, 1, limit.limit_gy, 0, cells, offsets, inside.size, None)
                yield _Watched(limit, coarse, np.arange(inside.size), fine.positions_mm(inside))

    def _around(self, places_mm: Floats, rim_mm: float) -> Grid:
        """Return a part of the fine grid that `recompute` would take."""
        assert self._case.ct is not None
        ends_mm = np.column_stack([places_mm.min(axis=0) - rim_mm, places_mm.max(axis=0) + rim_mm])
        return self._case.ct.grid.covering((FINE_MM,) * 3, ends_mm)


def _beyond(limit: FineLimit, values: Floats) -> float:
    if limit.metric:
        return limit.side * (limit.metric.value(np.pad(values, (0, limit.point_count - values.size))) - limit.dose_gy)
    return float(np.partition(limit.side * (values - limit.dose_gy), -1 - limit.free_count)[-1 - limit.free_count])


def _corners(grid: Grid, places_mm: Floats) -> Ints:
    """Return the voxels that these places are interpolated from."""
    is_needed = np.zeros(grid.size, np.bool_)
    for indices in product(*((own.below, own.above) for own in grid.brackets(tuple(places_mm.T)))):
        is_needed[grid.numbers(*indices)] = True
    return np.flatnonzero(is_needed)
