"""Compute a plan's dose on a fine grid, at those points that are near a limit which it meets."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.points import Cells
from mmu_bridge.model.goals.fine_limits import FineLimit, is_checkable
from mmu_bridge.model.goals.protocol import FINE_MM
from mmu_bridge.model.matrix import EngineMatrix
from mmu_bridge.solve.attempt import Outcome
from mmu_bridge.solve.terms.building import CEILING_KEY, ceiling_views
from mmu_bridge.solve.terms.limits import Limit
from mmu_bridge.solve.terms.measures import CellMeasure
from mmu_bridge.solve.tuning import FINE_GRID


class Checked(NamedTuple):
    """This is a limit of the plan, with how the fine grid sees it."""

    limit: Limit
    is_goal: bool
    fine: FineLimit
    beyond_gy: float
    """How far its figure on the fine grid lies past the limit."""


class _Watched(NamedTuple):
    """These are the points of a limit that are near it or beyond it."""

    limit: Limit
    free_count: int
    cells: Cells
    offsets: Floats
    """What they have on top of the plan's dose."""
    near: Ints
    """The numbers of those whose side of the limit a finer grid could change."""
    places_mm: Floats
    """Of those."""


class FineDose:
    """A fine dose serves for a plan and for others near it. Its voxels are those that `recompute` would take."""

    def __init__(self, outcome: Outcome) -> None:
        case, formulation = outcome.problem.case, outcome.formulation
        assert case.ct is not None and isinstance(case.scenarios[0], EngineMatrix)
        self._case, self._ct_grid, self._reach_gy = case, case.ct.grid, FINE_GRID.reach * formulation.scale.dose_gy
        self._goals = {goal.key for goal in formulation.goals}
        self._watched = [own for own in (*self._of_goals(outcome), *self._of_ceilings(outcome)) if own.near.size]
        if self._watched:
            places_mm = np.concatenate([own.places_mm for own in self._watched])
            self._grid = self._around(places_mm, FINE_MM)
            self._matrix = case.scenarios[0].on_grid(self._grid, _corners(self._grid, places_mm))

    def checked(self, outcome: Outcome) -> list[Checked]:
        if not self._watched:
            return []
        cube, found = self._grid.to_cube(self._case.rbe * self._matrix.dose(outcome.candidate.weights)), []
        for limit, free_count, cells, offsets, near, places_mm in self._watched:
            coarse, offsets = outcome.problem.layout.nominal_points(cells).look(outcome.rows)[0], offsets.copy()
            offsets[near] += self._grid.sample_at(cube, places_mm) - coarse[near]
            if free_count < coarse.size:
                past = np.sort(limit.side * (coarse + offsets - limit.limit_gy))
                aim_gy = limit.limit_gy * (1 - limit.side * FINE_GRID.margin)
                fine = FineLimit(("fine", limit.key), limit.side, aim_gy, free_count, cells, offsets)
                found.append(Checked(limit, limit.key in self._goals, fine, float(past[-1 - free_count])))
        return found

    def _of_goals(self, outcome: Outcome) -> Iterator[_Watched]:
        formulation = outcome.formulation
        keys = {own.key for own in (*formulation.goals, *formulation.safeguards) if is_checkable(own)}
        for limit in (own for own in outcome.problem.goals if own.key in keys and own not in outcome.candidate.missed):
            (measure,), side = limit.measures, limit.side
            assert isinstance(measure, CellMeasure)
            rows, least_gy = measure.rows, side * limit.limit_gy - self._reach_gy
            is_kept = rows.farthest(local := rows.voxels.look(outcome.rows), side) > least_gy
            values = side * rows.in_cells(local, np.flatnonzero(is_kept))[0]
            if np.count_nonzero(values > least_gy) > max(measure.free_count, 0):
                cells = rows.cells.part(is_kept)
                near = np.flatnonzero(abs(values - side * limit.limit_gy) < self._reach_gy)
                offsets = np.zeros(values.size) if rows.offsets is None else rows.offsets[rows.cells.points_of(is_kept)]
                places_mm = cells.places_mm(self._case.dose_grid)[near]
                yield _Watched(limit, max(measure.free_count, 0), cells, offsets, near, places_mm)

    def _of_ceilings(self, outcome: Outcome) -> Iterator[_Watched]:
        """Give each voxel near its ceiling a cell of its own, whose points are the fine voxels within it."""
        case, layout, limits = self._case, outcome.problem.layout, {own.key: own for own in outcome.problem.goals}
        for view, level in ceiling_views(case, outcome.formulation, layout.is_dosed):
            if (limit := limits.get((CEILING_KEY, level))) is None or limit in outcome.candidate.missed:
                continue
            had_gy = np.zeros(case.dose_grid.size) if view.offset is None else view.offset
            doses = layout.nominal_values(outcome.rows, view.voxels) + had_gy[view.voxels]
            if (hot := view.voxels[doses > limit.limit_gy - self._reach_gy]).size:
                grid = self._around(case.dose_grid.positions_mm(hot), max(case.dose_grid.spacing_mm))
                is_hot = np.zeros(case.dose_grid.size, np.bool_)
                is_hot[hot] = True
                cube = case.dose_grid.sample_nearest(case.dose_grid.to_cube(is_hot), grid)
                inside = np.flatnonzero(grid.to_flat(cube))
                owners = case.dose_grid.voxels_at(places_mm := grid.positions_mm(inside))
                order = np.argsort(owners, kind="stable")
                voxels, sizes = np.unique(owners, return_counts=True)
                cells = Cells.of(np.tile(voxels[:, None], 8), sizes, np.zeros((order.size, 3), np.float32), voxels)
                yield _Watched(limit, 0, cells, had_gy[owners[order]], np.arange(order.size), places_mm[order])

    def _around(self, places_mm: Floats, rim_mm: float) -> Grid:
        ends_mm = np.column_stack([places_mm.min(axis=0) - rim_mm, places_mm.max(axis=0) + rim_mm])
        return self._ct_grid.covering((FINE_MM,) * 3, ends_mm)


def _corners(grid: Grid, places_mm: Floats) -> Ints:
    """Return the voxels that these places are interpolated from."""
    is_needed = np.zeros(grid.size, np.bool_)
    for indices in product(*((own.below, own.above) for own in grid.brackets(tuple(places_mm.T)))):
        is_needed[grid.numbers(*indices)] = True
    return np.flatnonzero(is_needed)
