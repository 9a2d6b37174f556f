"""The patient as the engine traces it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.model.arrays import Bools, Floats
from mmu_bridge.model.grid import Grid
from mmu_bridge.model.study import Image

TRACING_VOXEL_MM = 2.0
"""Finer CT voxels are merged up to this size: pyRadPlan needs 8 GB to trace a head in 0.6 mm pixels."""
_AIR = 0.1
"""A stopping power that the noise of a CT's air stays under."""


@dataclass(frozen=True, eq=False)
class Medium:
    """Cubes on one grid."""

    grid: Grid
    stopping_power: NDArray[np.float32]
    target: Bools
    patient: Bools
    table_hu: tuple[float, float]
    off_table: NDArray[np.float32]
    """The share of each voxel whose HU lie beyond the table."""
    left_out: NDArray[np.float32]
    """The stopping power of what lies outside the patient, and counts as air."""


def traced_medium(ct: Image, target: Bools, patient: Bools, table: Floats, dose_grid: Grid) -> Medium:
    """Merging averages stopping power, which keeps each ray's range. `table` has rows of HU and stopping power."""
    limits = np.minimum(dose_grid.spacing_mm, TRACING_VOXEL_MM)
    factors = np.maximum(limits / ct.grid.spacing_mm + 1e-6, 1).astype(int)
    # Under a table that starts with air there is only more air.
    lowest_hu, highest_hu = table[0, 0] if table[0, 1] > _AIR else -np.inf, table[-1, 0]

    def layers(hu: NDArray[Any], inside: Bools) -> NDArray[np.float32]:
        power = np.interp(hu, table[:, 0], table[:, 1]).astype(np.float32)
        is_off = (hu < lowest_hu) | (hu > highest_hu)
        return _merge(np.add, np.array([power * inside, is_off & inside, power * (~inside & (power > _AIR))]), in_plane)

    in_plane = np.array([*factors[:2], 1])
    planes = np.stack([layers(hu, inside) for hu, inside in zip(ct.hu, patient, strict=True)], axis=1)
    stopping_power, off_table, left_out = np.add.reduceat(planes, np.arange(0, len(ct.hu), factors[2]), axis=1)
    share = np.float32(1 / factors.prod())
    dx, dy, dz = (factors * ct.grid.spacing_mm).tolist()
    x, y, z = (
        axis[0] + step * (np.arange(0, axis.size, factor) + (factor - 1) / 2)
        for axis, step, factor in zip(ct.grid.axes_mm, ct.grid.spacing_mm, factors, strict=True)
    )
    return Medium(
        Grid(x, y, z, (dx, dy, dz)),
        stopping_power * share,
        _merge(np.logical_or, target, factors),
        _merge(np.logical_or, patient, factors),
        (float(table[0, 0]), float(table[-1, 0])),
        off_table * share,
        left_out * share,
    )


def _merge(operation: np.ufunc, cube: NDArray[Any], factors: NDArray[Any]) -> NDArray[Any]:
    for dimension, factor in zip((2, 1, 0), factors, strict=True):
        cube = operation.reduceat(cube, np.arange(0, cube.shape[dimension], factor), axis=dimension)
    return cube
