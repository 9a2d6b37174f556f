"""Sample a structure as it is drawn: the centres of its CT voxels, to which the dose is interpolated linearly."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.model.arrays import Bools, Floats, Ints
from mmu_bridge.model.biology.equivalent import Equivalent
from mmu_bridge.model.earlier_dose import EarlierDose
from mmu_bridge.model.geometry.computed_region import ComputedRegion
from mmu_bridge.model.geometry.distribution import Distribution
from mmu_bridge.model.geometry.grid import Brackets, Grid
from mmu_bridge.model.geometry.runs import Lines, ranges
from mmu_bridge.model.geometry.structure import Structure

_SMALL_CC = 2.0
"""Lenses, cochleae, optic nerves and the chiasm are smaller. Larger structures keep the figures of other programs."""
_FINE_CC = 0.002
"""A small structure gets 15 points in the 0.03 cc of a near-maximum."""
COARSEST = 1.25
"""Points may be so many voxels of an earlier dose apart. Slices of 3 mm thus serve for the usual grid of 2.5 mm."""
_MOST_POINTS = 2_000_000
"""To bound time and memory, no structure is cut finer than this for an earlier dose. It is a brain at 1 mm."""
_CHUNK_POINTS = 1 << 16
"""So many stay in the cache."""


class Cells(NamedTuple):
    """These are points by the cell of eight dose voxels that they lie in. Those off the dose grid are in none."""

    voxels: Ints
    """Ascending."""
    corners: NDArray[np.int32]
    """Eight indices into `voxels` for each cell. Corner k is at +x if k & 1, +y if k & 2 and +z if k & 4."""
    starts: Ints
    """The points of cell c are `starts[c]:starts[c + 1]`."""
    shares: NDArray[np.float32]
    """Each point's x, y and z in its cell, from 0 to 1."""
    origins: Ints
    """The voxel at which each cell begins. Its first corner is another if that voxel has no dose of its own."""

    def touching(self, is_marked: Bools) -> "Cells":
        """Keep only the cells with a corner among the marked voxels."""
        is_kept = is_marked[self.corners].any(axis=1)
        return self if is_kept.all() else self.part(np.flatnonzero(is_kept))

    def part(self, chosen: Ints) -> "Cells":
        sizes, shares = np.diff(self.starts)[chosen], self.shares[self.points_of(chosen)]
        return Cells.of(self.voxels[self.corners[chosen]], sizes, shares, self.origins[chosen])

    def points_of(self, chosen: Ints) -> Ints:
        return ranges(self.starts[chosen], self.starts[chosen + 1] - self.starts[chosen])

    def places_mm(self, grid: Grid) -> Floats:
        """Return the (x, y, z) of the points, on an even grid."""
        return np.repeat(grid.positions_mm(self.origins), np.diff(self.starts), axis=0) + self.shares * grid.spacing_mm

    @classmethod
    def of(cls, corners: Ints | NDArray[np.int32], sizes: Ints, shares: NDArray[np.float32], origins: Ints) -> "Cells":
        """Build cells from `corners` that are voxel numbers."""
        is_used = np.zeros(corners.max(initial=0) + 1, np.bool_)
        is_used[corners] = True
        index = np.cumsum(is_used, dtype=np.int32) - 1
        return cls(np.flatnonzero(is_used), index[corners], np.r_[0, np.cumsum(sizes)], shares, origins)


@dataclass(frozen=True, eq=False, repr=False)
class Points:
    """Points are a structure as drawn, seen from a dose grid.

    Up to one voxel beyond the grid's last centres, a point has the dose at the grid's edge. Further out it has none.
    """

    region: ComputedRegion
    axes_mm: tuple[Floats, Floats, Floats]
    lines: Lines
    """The points, as indices into those axes."""
    point_cc: float

    @classmethod
    def of(
        cls,
        structure: Structure,
        region: ComputedRegion,
        without: Sequence[Structure] = (),
        resolved: Sequence[Grid] = (),
    ) -> "Points":
        """Find a structure's points. `resolved` are the grids of other doses, whose detail must not fall between
        them."""
        grid, (nx, ny, nz) = structure.grid, (parts := _subdivisions(structure, resolved))
        taken = [
            other.lines if other.grid.matches(grid) else Lines.of(other.voxels_on(grid), grid) for other in without
        ]
        lines = structure.lines.without(taken, grid)
        x, y, z = (
            (axis[:, None] + step * ((np.arange(count) + 0.5) / count - 0.5)).ravel()
            for axis, step, count in zip(grid.axes_mm, grid.spacing_mm, parts, strict=True)
        )
        if nx * ny * nz > 1:
            copies = [
                (lines.x * nx + i, lines.y * ny, lines.z * nz + k, lines.lengths * ny)
                for i, k in product(range(nx), range(nz))
            ]
            table = np.concatenate(copies, axis=1)
            lines = Lines(*table[:, np.argsort(table[2], kind="stable")])
        return cls(region, (x, y, z), lines, grid.voxel_volume_cc / (nx * ny * nz))

    @cached_property
    def count(self) -> int:
        return int(self.lines.lengths.sum())

    @property
    def volume_cc(self) -> float:
        return self.count * self.point_cc

    @property
    def has_figures(self) -> bool:
        """Whether the dose is known at any point."""
        return self.unknown_count < self.count

    def sample(self, values: Floats) -> Floats:
        """Interpolate a value at each point, from one for each voxel number of the dose grid."""
        sampled = np.zeros(self.count)
        for chosen, (own,) in self._interpolated([values]):
            sampled[ranges(self._firsts[chosen], self.lines.lengths[chosen])] = own
        return sampled

    def distribution(self, *scenarios: Floats, worst: np.ufunc = np.maximum) -> Distribution:
        """Sort the values of `sample`, in less time and memory where much has no dose. Of several scenarios, each point
        takes its `worst`."""
        parts = (reduce(worst, own) for own in self.chunks(*scenarios))
        return Distribution.of((part[part > 0] for part in parts), self.count)

    def chunks(self, *values: Floats) -> Iterator[list[Floats]]:
        """Yield `sample` of each array, a few points at a time. Points at which all are 0 may be left out."""
        return (own for _, own in self._interpolated(values))

    def count_anywhere(self, values: Floats, level: float) -> int:
        """Count how many points would have this level or more, if the structure filled the CT."""
        (x, y, z), cube = self._brackets, self.region.grid.to_cube(self.region.extended(values) >= level)
        reached = np.asarray(cube.any(axis=1))
        first = np.where(reached, cube.argmax(axis=1), cube.shape[1])
        last = np.where(reached, cube.shape[1] - 1 - cube[:, ::-1].argmax(axis=1), -1)
        near = (
            np.flatnonzero(np.isin(own.below, has) | np.isin(own.above, has))
            for own, has in zip((z, x), reached.nonzero(), strict=True)
        )
        iz, ix = (own.ravel() for own in np.meshgrid(*near, indexing="ij"))
        around = list(product((z.below[iz], z.above[iz]), (x.below[ix], x.above[ix])))
        starts = np.searchsorted(y.above, np.min([first[corner] for corner in around], axis=0))
        stops = np.searchsorted(y.below, np.max([last[corner] for corner in around], axis=0), side="right")
        lines = Lines(*(own[stops > starts] for own in (ix, starts, iz, stops - starts)))
        return sum(int(np.count_nonzero(own >= level)) for (own,) in replace(self, lines=lines).chunks(values))

    @cached_property
    def cells(self) -> Cells:
        grid = self.region.grid
        shares, firsts, sizes, done = np.empty((self.count, 3), np.float32), [], [], 0
        for cell, indices in self._by_cell():
            for axis, (brackets, index) in enumerate(zip(self._brackets, indices, strict=True)):
                shares[done : done + cell.size, axis] = brackets.share[index]
            done += cell.size
            heads = np.flatnonzero(np.diff(cell, prepend=-1))
            firsts.append(cell[heads])
            sizes.append(np.diff(heads, append=cell.size))
        origins = np.concatenate(firsts)
        ix, iy, iz = (
            np.minimum(index[:, None] + (np.arange(8) >> axis & 1), grid.axes_mm[axis].size - 1)
            for axis, index in enumerate(grid.indices(origins))
        )
        return Cells.of(self.region.sources[grid.numbers(ix, iy, iz)], np.concatenate(sizes), shares[:done], origins)

    @property
    def cell_offsets(self) -> Floats | None:
        """What each point of `cells` has on top of the plan's own dose; None for nothing."""
        return None

    def _by_cell(self) -> Iterator[tuple[Ints, list[Ints]]]:
        """Yield the points on the dose grid, a slab at a time and sorted by cell: their cells and their indices."""
        grid, (x, y, z), lines = self.region.grid, self._brackets, self.lines
        for slab in np.split(np.arange(lines.z.size), 1 + np.flatnonzero(np.diff(z.below[lines.z]))):
            ix, iy, iz = Lines(*(own[slab] for own in lines)).indices()
            cell, on = grid.numbers(x.below[ix], y.below[iy], z.below[iz]), x.is_on[ix] & y.is_on[iy] & z.is_on[iz]
            order = np.flatnonzero(on)[np.argsort(cell[on], kind="stable")]
            yield cell[order], [ix[order], iy[order], iz[order]]

    def positions_mm(self, numbers: Ints) -> Floats:
        """Return the (x, y, z) of some of `sample`'s points, shape (n, 3)."""
        lines, (x, y, z) = self.lines, self.axes_mm
        line = np.searchsorted(self._firsts, numbers, side="right") - 1
        return np.column_stack([x[lines.x[line]], y[lines.y[line] + numbers - self._firsts[line]], z[lines.z[line]]])

    @cached_property
    def unknown_count(self) -> int:
        """The points for which no dose was computed: off the grid, or far from the computed voxels."""
        (x, y, z), lines, is_unknown = self._brackets, self.lines, self.region.is_unknown
        on_before = np.r_[0, np.cumsum(y.is_on)]
        on = (on_before[lines.y + lines.lengths] - on_before[lines.y]) @ (x.is_on[lines.x] & z.is_on[lines.z])
        far = self.distribution(is_unknown.astype(np.float64)).count_from(0.5) if is_unknown.any() else 0
        return self.count - int(on) + far

    @cached_property
    def _brackets(self) -> tuple[Brackets, Brackets, Brackets]:
        return self.region.grid.brackets(self.axes_mm)

    @cached_property
    def _firsts(self) -> Ints:
        """The number of each line's first point."""
        return np.cumsum(self.lines.lengths) - self.lines.lengths

    def _interpolated(self, scenarios: Sequence[Floats]) -> Iterator[tuple[Ints, list[Floats]]]:
        """Yield a few lines at a time, with each scenario's values at their points, and skip those with no dose."""
        (x, y, z), lines = self._brackets, self.lines
        if not self.count:
            return
        spans = ((z, lines.z, lines.z), (x, lines.x, lines.x), (y, lines.y, lines.y + lines.lengths - 1))
        box = tuple(slice(own.below[low.min()], own.above[high.max()] + 1) for own, low, high in spans)
        sources = self.region.grid.to_cube(self.region.sources).transpose(0, 2, 1)[box]
        depth, width = sources.shape[1:]
        columns = [values[sources].reshape(-1, width).astype(np.float64, copy=False) for values in scenarios]
        around = [
            (iz[lines.z] - box[0].start) * depth + ix[lines.x] - box[1].start
            for iz, ix in product((z.below, z.above), (x.below, x.above))
        ]
        has_dose = np.logical_or.reduce([own.any(axis=1) for own in columns])
        lit = np.flatnonzero(has_dose[around].any(axis=0) & x.is_on[lines.x] & z.is_on[lines.z])
        cuts = 1 + np.flatnonzero(np.diff(np.cumsum(np.maximum(lines.lengths[lit], width)) // _CHUNK_POINTS))
        for chosen in np.split(lit, cuts):
            lengths, across, up = lines.lengths[chosen], x.share[lines.x[chosen], None], z.share[lines.z[chosen], None]
            iy = ranges(lines.y[chosen], lengths)
            below = np.repeat(width * np.arange(chosen.size) - box[2].start, lengths) + y.below[iy]
            along, found = y.share[iy], []
            for own in columns:
                a, b, c, d = (own[corner[chosen]] for corner in around)
                rows = _between(_between(a, b, across), _between(c, d, across), up).ravel()
                # Where the next value is of another line, its share is 0.
                between = _between(rows[below], rows.take(below + 1, mode="clip"), along)
                found.append(between if y.is_on.all() else between * y.is_on[iy])
            yield chosen, found


@dataclass(frozen=True, eq=False, repr=False)
class SummedPoints(Points):
    """These are the points of a structure, for values that hold an earlier dose.

    The plan's dose grid softens that dose's peaks. So it is taken out of the values, and added from its own grids.
    With `equivalent`, each dose is converted before that, and the plan's may be the only one.
    """

    alone: Points
    earlier: EarlierDose | None
    equivalent: Equivalent | None

    @classmethod
    def on(cls, points: Points, earlier: EarlierDose | None, equivalent: Equivalent | None) -> "SummedPoints":
        return cls(points.region, points.axes_mm, points.lines, points.point_cc, points, earlier, equivalent)

    @cached_property
    def cells(self) -> Cells:
        return self.alone.cells

    @cached_property
    def unknown_count(self) -> int:
        return self.alone.unknown_count

    @cached_property
    def cell_offsets(self) -> Floats | None:
        if self.earlier is None:
            return None
        slabs = (zip(self.axes_mm, indices, strict=True) for _, indices in self._by_cell())
        places = (np.column_stack([mm[index] for mm, index in own]) for own in slabs)
        return np.concatenate([self.earlier.at(own, self.equivalent) for own in places])

    @cached_property
    def _earlier_gy(self) -> Floats:
        assert self.earlier is not None
        found = np.empty(self.count)
        for first in range(0, self.count, _CHUNK_POINTS):
            numbers = np.arange(first, min(first + _CHUNK_POINTS, self.count))
            found[numbers] = self.earlier.at(self.positions_mm(numbers), self.equivalent)
        return found

    def _interpolated(self, scenarios: Sequence[Floats]) -> Iterator[tuple[Ints, list[Floats]]]:
        def earlier_in(lines: Ints) -> Floats:
            return self._earlier_gy[ranges(self._firsts[lines], self.lines.lengths[lines])]

        earlier, is_left = self.earlier, np.ones(self.lines.x.size, np.bool_)
        for chosen, found in super()._interpolated([own - earlier.gy if earlier else own for own in scenarios]):
            is_left[chosen], had = False, earlier_in(chosen) if earlier else 0.0
            yield chosen, [(self.equivalent.of(own) if self.equivalent else own) + had for own in found]
        if earlier and (left := np.flatnonzero(is_left)).size:
            yield left, [earlier_in(left)] * len(scenarios)


def _between(low: Floats, high: Floats, share: Floats) -> Floats:
    """Interpolate linearly, in a form that keeps an even dose exactly what it is."""
    return low + share * (high - low)


def _subdivisions(structure: Structure, resolved: Sequence[Grid]) -> list[int]:
    """Decide into how many parts each voxel is cut along x, y and z."""
    parts, grid = np.ones(3, np.int64), structure.grid
    if 0 < structure.volume_cc < _SMALL_CC:
        while grid.voxel_volume_cc / parts.prod() > _FINE_CC * (1 + 1e-9):
            sides_mm = grid.spacing_mm / parts
            parts += np.isclose(sides_mm, sides_mm.max())
    steps_mm = [other.spacing_mm for other in resolved if _reaches(structure, other)]
    while steps_mm and (coarseness := grid.spacing_mm / parts / np.min(steps_mm, axis=0)).max() > COARSEST:
        finer = parts + np.isclose(coarseness, coarseness.max())
        if finer.prod() * structure.lines.lengths.sum() > _MOST_POINTS:
            break
        parts = finer
    return list(parts.tolist())


def _reaches(structure: Structure, other: Grid) -> bool:
    lines, (x, y, z), (low, high) = structure.lines, structure.grid.edges_mm, other.bounds_mm
    starts = np.column_stack([x[lines.x], y[lines.y], z[lines.z]])
    ends = np.column_stack([x[lines.x + 1], y[lines.y + lines.lengths], z[lines.z + 1]])
    return bool(((starts < high) & (ends > low)).all(axis=1).any())
