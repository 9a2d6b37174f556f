"""Find the part of a dose grid in which dose was computed, and the voxels beyond it that interpolation needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.model.arrays import Bools, Floats, Ints
from mmu_bridge.model.geometry.grid import SAME_POSITION_MM, Grid
from mmu_bridge.model.geometry.runs import Lines, ranges
from mmu_bridge.model.geometry.structure import Structure

_REACH = 2
"""In voxels. The corners around a thin part, such as an ear, can be so far from the nearest centre in the body."""


@dataclass(frozen=True, eq=False, repr=False)
class ComputedRegion:
    """This marks where dose was computed. matRad computes none outside its structures, and those zeros must not be
    blended into the skin.

    So each voxel just outside stands for the nearest computed one. Being a map of indices, this is linear.
    """

    grid: Grid
    is_inside: Bools
    """For each voxel number, whether its centre is in the patient."""
    sources: NDArray[np.int32]
    """For each voxel number, the one whose value it takes: mostly itself."""
    is_unknown: Bools
    """The voxels that a structure needs, but that are too far from any computed one."""
    padding: Ints
    """For x, y and z, and for the low and the high side: 1 if a structure goes on beyond centres that have dose."""

    @classmethod
    def of(
        cls, grid: Grid, is_dosed: Bools, structures: Sequence[Structure], voxels: Sequence[Ints]
    ) -> "ComputedRegion":
        """Find the region: the voxels that some spot doses, and the `voxels` on this grid of the patient's
        structures."""
        inside, needed = np.zeros(grid.size, np.bool_), np.zeros(grid.size, np.bool_)
        is_beyond = np.zeros((3, 2), np.bool_)
        for structure, own in zip(structures, voxels, strict=True):
            is_beyond |= _sides_passed(structure, grid)
            if not structure.is_derived:  # whose margin may reach into the air
                inside[own] = True
                _mark_corners(structure, grid, needed)
        is_computed = inside | is_dosed
        # Another program may also interpolate between the last CT voxel and the contour.
        missing = np.flatnonzero((needed | grown(inside, grid)) & ~is_computed)
        sources, is_unknown = np.arange(grid.size, dtype=np.int32), np.zeros(grid.size, np.bool_)
        sources[missing] = _nearest(missing, is_computed, grid)
        is_unknown[missing] = sources[missing] == missing
        cube = grid.to_cube(is_dosed)
        has_dose = np.array([[np.moveaxis(cube, axis, 0)[end].any() for end in (0, -1)] for axis in (2, 1, 0)])
        return cls(grid, inside, sources, is_unknown, (is_beyond & has_dose).astype(np.int64))

    def extended(self, values: Floats) -> Floats:
        """Return one value per voxel number as it is interpolated, with the nearest computed one just outside."""
        return values[self.sources]

    def exported(self, values: Floats) -> tuple[Floats, Grid]:
        """Return `extended` on a padded grid, so that any program that interpolates the values finds our figures."""
        grid = self.grid
        if not self.padding.any():
            return self.extended(values), grid
        x, y, z = (
            np.r_[[axis[0] - step] * low, axis, [axis[-1] + step] * high]
            for axis, step, (low, high) in zip(grid.axes_mm, grid.spacing_mm, self.padding.tolist(), strict=True)
        )
        padded = Grid(x, y, z, grid.spacing_mm)
        return padded.to_flat(np.pad(grid.to_cube(self.extended(values)), self.padding[::-1], mode="edge")), padded


def _sides_passed(structure: Structure, grid: Grid) -> Bools:
    lines, passed = structure.lines, np.zeros((3, 2), np.bool_)
    if lines.x.size:
        for axis, index in enumerate((lines.x, np.r_[lines.y, lines.y + lines.lengths - 1], lines.z)):
            ends_mm = structure.grid.axes_mm[axis][[index.min(), index.max()]]
            passed[axis] = (ends_mm - grid.axes_mm[axis][[0, -1]]) * (-1, 1) > SAME_POSITION_MM
    return passed


def _mark_corners(structure: Structure, grid: Grid, marks: Bools) -> None:
    """Mark the corners of the cells that hold the centres of the structure's voxels."""
    lines, (x, y, z) = structure.lines, grid.brackets(structure.grid.axes_mm)
    is_on = x.is_on[lines.x] & z.is_on[lines.z]
    lines = Lines(*(own[is_on] for own in lines))
    ny = grid.y_mm.size
    first, last = y.below[lines.y], y.above[lines.y + lines.lengths - 1]
    for ix, iz in product((x.below, x.above), (z.below, z.above)):
        column = grid.numbers(ix[lines.x], 0, iz[lines.z])
        starts, lengths = np.divmod(np.unique((column + first) * (ny + 1) + last - first + 1), ny + 1)
        marks[ranges(starts, lengths)] = True


def grown(inside: Bools, grid: Grid) -> Bools:
    """Grow a mask by each voxel's 26 neighbours."""
    wider = inside.copy()
    for axis in range(3):
        planes = np.moveaxis(grid.to_cube(wider), axis, 0)
        planes[1:] |= planes[:-1].copy(order="K")
        planes[:-1] |= planes[1:].copy(order="K")
    return wider


def _nearest(voxels: Ints, is_computed: Bools, grid: Grid) -> Ints:
    """Return for each voxel the nearest computed one within reach, or else itself."""
    steps = np.array(list(product(range(-_REACH, _REACH + 1), repeat=3)))
    places, sizes = np.column_stack(grid.indices(voxels)), grid.shape[::-1]
    nearest, open_ = voxels.copy(), np.arange(voxels.size)
    for step in steps[np.argsort(np.square(steps * grid.spacing_mm).sum(axis=1), kind="stable")]:
        # At the grid's edge, clipping gives a shorter step, which has failed already.
        others = grid.numbers(*np.clip(places[open_] + step, 0, np.subtract(sizes, 1)).T)
        is_found = is_computed[others]
        nearest[open_[is_found]] = others[is_found]
        open_ = open_[~is_found]
    return nearest
