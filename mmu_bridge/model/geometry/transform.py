"""Map places from one image to another, rigidly or with a field of displacements."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.model.arrays import Bools, Floats
from mmu_bridge.model.geometry.grid import Grid

_PLACES_AT_ONCE = 1 << 19
_INVERTING_STEPS, _INVERTED_MM = 40, 0.02
_INVERTING_SHARE = 0.6
"""Of the remaining error that a step corrects. Whole steps overshoot where tissue is stretched to twice its length."""


@dataclass(frozen=True, eq=False, repr=False)
class Transform:
    """A transform takes a place x to `matrix` times x, plus the displacement at x. Places are rows of x, y and z."""

    matrix: Floats = field(default_factory=lambda: np.eye(4))
    grid: Grid | None = None
    """Where the displacements are known, evenly spaced. Beyond it, the nearest one holds."""
    displacements_mm: NDArray[np.float32] | None = None
    """A [z, y, x] cube on that grid for each of x, y and z."""

    @classmethod
    def rigid(cls, rotation: Floats, translation_mm: Floats) -> "Transform":
        return cls(np.vstack([np.column_stack([rotation, translation_mm]), [0, 0, 0, 1]]))

    @property
    def rotation(self) -> Floats:
        return self.matrix[:3, :3]

    @property
    def angles_deg(self) -> Floats:
        """The turns about the fixed axes x, y and z, in that order, by the right-hand rule."""
        from scipy.spatial.transform import Rotation

        return np.asarray(Rotation.from_matrix(self.rotation).as_euler("xyz", degrees=True))

    def __call__(self, places_mm: Floats) -> Floats:
        mapped = np.asarray(np.einsum("...j,ij->...i", places_mm, self.rotation) + self.matrix[:3, 3])
        if self.grid is not None and self.displacements_mm is not None:
            for axis, cube in enumerate(self.displacements_mm):
                mapped[..., axis] += interpolated(cube, self.grid, places_mm)
        return mapped

    def inverse(self, grid: Grid | None = None) -> "Transform":
        """Return the transform that leads back. Its displacements, if this has any, are found on `grid`."""
        back = Transform(np.asarray(np.linalg.inv(self.matrix), np.float64))
        if self.displacements_mm is None:
            return back
        assert grid is not None
        displacements = np.empty((3, *grid.shape), np.float32)
        for planes, centres in _centres(grid):
            wanted = centres.reshape(-1, 3)
            found, unsettled = back(wanted), np.arange(len(wanted))
            for _ in range(_INVERTING_STEPS):
                error = wanted[unsettled] - self(found[unsettled])
                found[unsettled] += _INVERTING_SHARE * np.einsum("kj,ij->ki", error, back.rotation)
                unsettled = unsettled[np.abs(error).max(axis=1, initial=0) > _INVERTED_MM]
            displacements[:, planes] = np.moveaxis((found - back(wanted)).reshape(centres.shape), -1, 0)
        return Transform(back.matrix, grid, displacements)

    def pulled(self, cube: NDArray[Any], source: Grid, onto: Grid, outside: float | None = 0.0) -> NDArray[np.float32]:
        """Give each voxel of `onto` a cube's value at the place that it is mapped to.

        Off the `source` grid that is `outside`, or with None the nearest value.
        """
        values = np.empty(onto.shape, np.float32)
        for planes, centres in _centres(onto):
            values[planes] = interpolated(cube, source, places := self(centres))
            if outside is not None:
                values[planes][~is_within(source, places)] = outside
        return values

    def volume_ratios(self, places_mm: Floats) -> Floats:
        """Return the Jacobian's determinant at these places. Where it is not positive, the transform folds."""
        steps = np.diag(self.grid.spacing_mm if self.grid else np.ones(3))
        slopes = [(self(places_mm + step / 2) - self(places_mm - step / 2)) / step.sum() for step in steps]
        return np.asarray(np.linalg.det(np.stack(slopes, axis=-1)))


def is_within(grid: Grid, places_mm: Floats) -> Bools:
    low, high = grid.bounds_mm
    return np.asarray(((places_mm >= low) & (places_mm <= high)).all(axis=-1))


def box_grid(corners_mm: Floats, spacing_mm: tuple[float, float, float]) -> Grid:
    """Return an even grid whose outer centres enclose some places."""
    low, high = corners_mm.min(axis=0), corners_mm.max(axis=0)
    x, y, z = (
        first + step * np.arange(np.ceil((last - first) / step - 1e-6) + 1)
        for first, last, step in zip(low, high, spacing_mm, strict=True)
    )
    return Grid(x, y, z, spacing_mm)


def centres_mm(grid: Grid, planes: slice = slice(None)) -> Floats:
    """Return the places of the voxels as [z, y, x, axis]."""
    return np.stack(np.meshgrid(grid.z_mm[planes], grid.y_mm, grid.x_mm, indexing="ij")[::-1], axis=-1)


def _centres(grid: Grid) -> Iterator[tuple[slice, Floats]]:
    """Yield a few planes at a time, with the places of their voxels."""
    count = max(_PLACES_AT_ONCE // (grid.x_mm.size * grid.y_mm.size), 1)
    for first in range(0, grid.z_mm.size, count):
        planes = slice(first, first + count)
        yield planes, centres_mm(grid, planes)


def interpolated(cube: NDArray[Any], grid: Grid, places_mm: Floats) -> NDArray[np.float32]:
    from scipy.ndimage import map_coordinates

    flat = places_mm.reshape(-1, 3)
    indices = [np.interp(flat[:, n], axis, np.arange(axis.size)) for n, axis in enumerate(grid.axes_mm)]
    values = map_coordinates(cube, indices[::-1], np.float32, order=1, mode="nearest")
    return np.asarray(values.reshape(places_mm.shape[:-1]))
