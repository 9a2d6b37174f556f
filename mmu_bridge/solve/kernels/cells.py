"""Interpolate points between the dose voxels, each from the eight corners of its cell."""

import numpy as np

from mmu_bridge.model.arrays import Bools, Floats, Ints
from mmu_bridge.model.geometry.points import Cells
from mmu_bridge.runtime.compiled import inlined, kernel
from mmu_bridge.solve.kernels.tiles import Singles, Tiles


def farthest_corners(local: Floats, cells: Cells, side: int) -> Floats:
    """Return each cell's largest side * value over its corners and the scenarios. No point of it has more."""
    _farthest_corners(local, cells.corners, side, found := np.full(len(cells.corners), -np.inf))
    return found


def interpolate(local: Floats, cells: Cells, chosen: Ints) -> Floats:
    """Interpolate the points of some cells, in each scenario."""
    found = np.empty((len(local), (cells.starts[chosen + 1] - cells.starts[chosen]).sum()))
    _interpolate(local, *cells[1:4], chosen, found)
    return found


def spread_to_corners(per_point: Floats, cells: Cells) -> Floats:
    """Apply the transpose of `interpolate` for all cells."""
    _spread_to_corners(per_point, *cells[1:4], into := np.zeros((len(per_point), cells.voxels.size)))
    return into


def worst_points(sampled: Floats, is_free: Bools, cells: Cells, chosen: Ints, side: int) -> tuple[Ints, Floats]:
    """Return the number and value of the farthest point that is not free, or -1, by scenario and chosen cell."""
    points, values = np.full((len(sampled), chosen.size), -1), np.zeros((len(sampled), chosen.size))
    _worst_points(sampled, is_free, cells.starts, chosen, side, points, values)
    return points, values


def squares_on_corners(cells: Cells, chosen: Ints, points: Ints, weights: Floats, room: Floats) -> Floats:
    """Bound one-sided squares on points, each with some `room` before it begins, by two such squares on each voxel.

    A point's square is at most the sum of its shares of the same square on each corner, and has the same gradient.
    Those that have begun are joined at their mean, and the others at the nearest. Each of the two has weights and room.
    """
    squares = np.zeros((2, 2, cells.voxels.size))
    _squares_on_corners(cells.corners, cells.shares, chosen, points, weights, room, squares)
    squares[0, 1] /= np.where(squares[0, 0] > 0, squares[0, 0], 1)
    return squares


@inlined
def _share(shares: Singles, point: int, corner: int) -> float:
    x, y, z = shares[point, 0], shares[point, 1], shares[point, 2]
    return float((x if corner & 1 else 1 - x) * (y if corner & 2 else 1 - y) * (z if corner & 4 else 1 - z))


@kernel
def _farthest_corners(local: Floats, corners: Tiles, side: int, found: Floats) -> None:
    for own in local:
        for cell in range(len(corners)):
            for corner in range(8):
                found[cell] = max(found[cell], side * own[corners[cell, corner]])


@kernel
def _interpolate(local: Floats, corners: Tiles, starts: Ints, shares: Singles, cells: Ints, found: Floats) -> None:
    for scenario, own in enumerate(local):
        done = 0
        for cell in cells:
            at = corners[cell]
            a, b, c, d = own[at[0]], own[at[2]], own[at[4]], own[at[6]]
            da, db, dc, dd = own[at[1]] - a, own[at[3]] - b, own[at[5]] - c, own[at[7]] - d
            for point in range(starts[cell], starts[cell + 1]):
                x, y, z = shares[point, 0], shares[point, 1], shares[point, 2]
                low, high = a + x * da, c + x * dc
                low, high = low + y * (b + x * db - low), high + y * (d + x * dd - high)
                found[scenario, done] = low + z * (high - low)
                done += 1


@kernel
def _spread_to_corners(per_point: Floats, corners: Tiles, starts: Ints, shares: Singles, into: Floats) -> None:
    for scenario in range(len(into)):
        for cell in range(len(corners)):
            for point in range(starts[cell], starts[cell + 1]):
                for corner in range(8):
                    into[scenario, corners[cell, corner]] += per_point[scenario, point] * _share(shares, point, corner)


@kernel
def _worst_points(
    sampled: Floats, is_free: Bools, starts: Ints, cells: Ints, side: int, points: Ints, values: Floats
) -> None:
    for scenario, own in enumerate(sampled):
        done = 0
        for index, cell in enumerate(cells):
            for point in range(starts[cell], starts[cell + 1]):
                is_worse = points[scenario, index] < 0 or side * own[done] > side * values[scenario, index]
                if is_worse and not is_free[done]:
                    points[scenario, index], values[scenario, index] = point, own[done]
                done += 1


@kernel
def _squares_on_corners(
    corners: Tiles, shares: Singles, cells: Ints, points: Ints, weights: Floats, room: Floats, squares: Floats
) -> None:
    for index, cell in enumerate(cells):
        for corner in range(8):
            voxel, weight = corners[cell, corner], weights[index] * _share(shares, points[index], corner)
            if room[index] < 0:
                squares[0, 0, voxel] += weight
                squares[0, 1, voxel] += weight * room[index]
            elif weight > 0:
                squares[1, 1, voxel] = min(squares[1, 1, voxel], room[index]) if squares[1, 0, voxel] else room[index]
                squares[1, 0, voxel] += weight
