"""Trace a beam's rays through the voxels of a cube, with their exact lengths (Siddon, Med Phys 12 (1985) 252)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.delivery.spots import Beam
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.rays import beam_axes
from mmu_bridge.runtime.compiled import kernel
from mmu_bridge.runtime.parallel import in_parallel, parts

Array = NDArray[Any]
Singles = NDArray[np.float32]

_SKIN = 0.05
"""The stopping power at which a ray has entered the patient, as in matRad."""
_NO_SLOPE = 1e-12


def beam_coordinates(beam: Beam, positions_mm: Floats) -> Floats:
    """Return rows of the points' mm from the isocentre: along IEC X, downstream, and along IEC Y."""
    # Without BLAS, whose threads would compete with the tasks.
    return np.asarray(np.einsum("ij,jk->ki", positions_mm - beam.isocenter_mm, beam_axes(beam)))


def in_beam(beam: Beam, positions_mm: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the X and Y of the spots through these points, and the points' distances past the isocentre."""
    return projected(beam, beam_coordinates(beam, positions_mm))


def projected(beam: Beam, coordinates_mm: Array) -> tuple[Array, Array, Array]:
    (x, distance, y), (x_source, y_source) = coordinates_mm, beam.source_distances_mm
    return x / (1 + distance / x_source), y / (1 + distance / y_source), distance


def crossed_voxels(grid: Grid, beam: Beam, aims_mm: Floats) -> tuple[Ints, Floats]:
    """Return, by [ray, step] for the rays of these (X, Y), each voxel's place in a flat cube and the mm in it.

    A ray's row is filled up with the place -1 and no length.
    """
    origins, slopes, obliquity = _rays(grid, beam, aims_mm)
    places, ends = np.full((len(aims_mm), sum(grid.shape)), -1), np.zeros((len(aims_mm), sum(grid.shape) + 1))
    counts = np.array(grid.shape[::-1])
    for ray in range(len(aims_mm)):
        steps = _cross(counts, origins[ray], slopes[ray], -beam.source_distance_mm, places[ray], ends[ray])
        ends[ray, steps:] = ends[ray, steps]
    return places, np.diff(ends) * obliquity[:, None]


def depths_along(
    stopping_power: Singles, grid: Grid, beam: Beam, aims_mm: Floats, first_mm: float, step_mm: float, planes: int
) -> tuple[Singles, Singles]:
    """Return the [ray, plane] depths in water at even distances past the isocentre, and where each ray enters, or
    infinity."""
    depths, skins = np.empty((len(aims_mm), planes), np.float32), np.empty(len(aims_mm), np.float32)
    cube, counts, source_mm = stopping_power.reshape(-1), np.array(grid.shape[::-1]), -beam.source_distance_mm

    def trace(part: slice) -> None:
        work = np.empty(sum(grid.shape), np.int64), np.empty(sum(grid.shape) + 1)
        rays = _rays(grid, beam, aims_mm[part])
        _accumulate(cube, counts, *rays, source_mm, first_mm, step_mm, *work, depths[part], skins[part])

    in_parallel(trace, parts(len(aims_mm)))
    return depths, skins


def _rays(grid: Grid, beam: Beam, aims_mm: Floats) -> tuple[Floats, Floats, Floats]:
    """Return where each ray crosses the isocentre's plane and how it moves in 1 mm downstream, in voxels from the
    cube's corner, and the mm that it travels in that."""
    axes, spacing = beam_axes(beam), np.array(grid.spacing_mm)
    corner = np.array([axis[0] for axis in grid.axes_mm]) - spacing / 2
    tangents = aims_mm / beam.source_distances_mm
    origins = beam.isocenter_mm - corner + aims_mm[:, :1] * axes[:, 0] + aims_mm[:, 1:] * axes[:, 2]
    slopes = axes[:, 1] + tangents[:, :1] * axes[:, 0] + tangents[:, 1:] * axes[:, 2]
    slopes[np.abs(slopes) < _NO_SLOPE] = _NO_SLOPE
    # A ray along a face between voxels goes through the higher one, whatever the rounding.
    return origins / spacing + 1e-7, slopes / spacing, np.sqrt(1 + np.square(tangents).sum(axis=1))


@kernel
def _cross(counts: Array, origin: Array, slope: Array, source_mm: float, places: Array, ends: Array) -> int:
    """List one ray's voxels and the distances of their borders, and return the number of voxels."""
    entry, leaving = source_mm, np.inf
    for axis in range(3):
        near, far = -origin[axis] / slope[axis], (counts[axis] - origin[axis]) / slope[axis]
        entry, leaving = max(entry, min(near, far)), min(leaving, max(near, far))
    ends[0] = entry
    if not entry < leaving:
        return 0
    nx, ny, nz = counts[0], counts[1], counts[2]
    x = min(max(int(origin[0] + entry * slope[0]), 0), nx - 1)
    y = min(max(int(origin[1] + entry * slope[1]), 0), ny - 1)
    z = min(max(int(origin[2] + entry * slope[2]), 0), nz - 1)
    dx, dy, dz = 1 if slope[0] > 0 else -1, 1 if slope[1] > 0 else -1, 1 if slope[2] > 0 else -1
    x_step, y_step, z_step = dx / slope[0], dy / slope[1], dz / slope[2]
    x_end = (x + (dx > 0) - origin[0]) / slope[0]
    y_end = (y + (dy > 0) - origin[1]) / slope[1]
    z_end = (z + (dz > 0) - origin[2]) / slope[2]
    steps = 0
    while 0 <= x < nx and 0 <= y < ny and 0 <= z < nz:
        places[steps] = (z * ny + y) * nx + x
        steps += 1
        if x_end <= y_end and x_end <= z_end:
            ends[steps], x_end, x = x_end, x_end + x_step, x + dx
        elif y_end <= z_end:
            ends[steps], y_end, y = y_end, y_end + y_step, y + dy
        else:
            ends[steps], z_end, z = z_end, z_end + z_step, z + dz
    return steps


@kernel
def _accumulate(
    cube: Array,
    counts: Array,
    origins: Array,
    slopes: Array,
    obliquity: Array,
    source_mm: float,
    first_mm: float,
    step_mm: float,
    places: Array,
    ends: Array,
    depths: Array,
    skins: Array,
) -> None:
    planes = depths.shape[1]
    for ray in range(depths.shape[0]):
        depth, plane, skin = 0.0, 0, np.inf
        for step in range(_cross(counts, origins[ray], slopes[ray], source_mm, places, ends)):
            power, start, end = cube[places[step]] * obliquity[ray], ends[step], ends[step + 1]
            if power > _SKIN and end > start + 1e-4:
                skin = min(skin, start)
            while plane < planes and first_mm + plane * step_mm <= end:
                depths[ray, plane] = depth + power * max(first_mm + plane * step_mm - start, 0.0)
                plane += 1
            if plane == planes:
                break
            depth += power * (end - start)
        for rest in range(plane, planes):
            depths[ray, rest] = depth
        skins[ray] = skin
