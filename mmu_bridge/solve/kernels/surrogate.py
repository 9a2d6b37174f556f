"""The surrogate is a convex stand-in for the objective near the present dose, which kernels evaluate row by row.

Its derivative with respect to a row's dose d, the row's *gradient*, is

    offset + slope * d + bend_1 * max(d - knee_1, 0) + bend_2 * max(d - knee_2, 0)

This is exact for a voxel with up to two one-sided terms. Of more, the two that are stiffest for their distance stay
exact, and the others stay on or off as they are now.
"""

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.runtime.compiled import inlined, kernel
from mmu_bridge.runtime.lanes import WIDTH, aligned_zeros, load, store, where_positive
from mmu_bridge.solve.kernels.packing import Packing
from mmu_bridge.solve.kernels.tiles import Singles, Tiles

OFFSET, SLOPE, KNEE_1, BEND_1, KNEE_2, BEND_2 = range(6)
FIELDS = 6
_USUAL_STEP = 0.03
"""Of a voxel's dose: about how far it moves in a stage, so that knees within this are equally near."""


class Surrogate:
    """A surrogate holds the table of that derivative for all rows."""

    def __init__(self, tile_count: int, figure_tiles: int, spare_tiles: int = 0) -> None:
        self._figure_tiles = figure_tiles
        self.whole_table: Singles = aligned_zeros((tile_count + spare_tiles, FIELDS, WIDTH), np.float32)
        self.whole_dose: Singles = aligned_zeros(((tile_count + spare_tiles) * WIDTH,), np.float32)
        """These have the spare tiles of a `Packing` too."""
        self.table, self.dose = self.whole_table[:tile_count], self.whole_dose[: tile_count * WIDTH]
        """Where it was set up."""

    def reset(self, dose: Singles) -> None:
        self.table.fill(0)
        self.dose[:] = dose

    def add_square(self, rows: Ints, weight: float | Floats, aim: float | Floats, side: int = 0) -> None:
        """Add weight * (d - aim)^2: only above `aim` if `side` is 1, only below it if -1."""
        _add_square(self.table, self.dose, rows, _per_row(weight), _per_row(aim), side)

    def add_linear(self, row: int, gradient: float) -> None:
        self.table[row // WIDTH, OFFSET, row % WIDTH] += gradient

    def freeze_knees(self) -> None:
        """Keep every one-sided term on or off as it is now, which leaves a least-squares problem."""
        dose = self.dose.reshape(-1, WIDTH)
        for knee, bend in ((KNEE_1, BEND_1), (KNEE_2, BEND_2)):
            active = self.table[:, bend] * (dose > self.table[:, knee])
            self.table[:, SLOPE] += active
            self.table[:, OFFSET] -= active * self.table[:, knee]
            self.table[:, bend] = 0

    def derivatives(self, margin_gy: float) -> tuple[Singles, Singles]:
        """Return each row's first derivative, and the largest second one within `margin_gy` of its dose."""
        gradient, row_curvature = (aligned_zeros(self.dose.shape, np.float32) for _ in range(2))
        _differentiate(self.table, self.dose, np.float32(margin_gy), gradient, row_curvature)
        # A figure's row is not in Gy, so its knees always count.
        _differentiate(self.table[: self._figure_tiles], self.dose, np.float32(np.inf), gradient, row_curvature)
        return gradient, row_curvature

    def pack(self, packing: Packing) -> None:
        """Copy the rows that have a slot into it. The last tile's other lanes count for nothing."""
        spare = self.whole_table[packing.first_tile :][: packing.tile_count]
        spare[-1:] = 0
        slots = np.arange(packing.rows.size)
        spare[slots // WIDTH, :, slots % WIDTH] = self.table[packing.rows // WIDTH, :, packing.rows % WIDTH]
        self.whole_dose[packing.slots] = self.dose[packing.rows]

    def entries(self, tiles: Ints) -> Tiles:
        """Return for each of these tiles the first of its run of equal table entries, which keeps the table in the
        cache."""
        entry_of_tile = np.empty(len(self.whole_table), np.int32)
        _share_entries(self.whole_table.reshape(len(self.whole_table), -1), tiles, entry_of_tile)
        return entry_of_tile


def _per_row(values: float | Floats) -> Floats:
    return np.array(values, dtype=np.float64, ndmin=1)


@inlined
def derivatives_of_tile(table: Singles, entry: int, dose: Singles) -> tuple[Singles, Singles]:
    """Return a tile's gradient and its slope. It takes and gives vectors of lanes."""
    first = entry * FIELDS
    past_1, past_2 = dose - load(table, first + KNEE_1), dose - load(table, first + KNEE_2)
    bend_1 = where_positive(past_1, load(table, first + BEND_1))
    bend_2 = where_positive(past_2, load(table, first + BEND_2))
    slope = load(table, first + SLOPE)
    return load(table, first + OFFSET) + slope * dose + bend_1 * past_1 + bend_2 * past_2, slope + bend_1 + bend_2


@inlined
def _importance(knee: np.float32, bend: np.float32, dose: np.float32) -> float:
    """Return how much it matters that a knee is exact. A stiff limit that is left off would be overshot and swing."""
    return float(abs(bend) / (abs(knee - dose) + _USUAL_STEP * abs(dose) + 1e-9) ** 2)


@kernel
def _add_square(table: Singles, dose: Singles, rows: Ints, weights: Floats, aims: Floats, side: int) -> None:
    for index, row in enumerate(rows):
        tile, lane = row >> 4, row & 15
        bend = np.float32(2 * weights[index if weights.size > 1 else 0])
        knee = np.float32(aims[index if aims.size > 1 else 0])
        if bend == 0:
            continue
        if side <= 0:  # a square below the knee is the whole square less the part above it
            table[tile, SLOPE, lane] += bend
            table[tile, OFFSET, lane] -= bend * knee
            bend = -bend
        if side == 0:
            continue
        for knee_field in (KNEE_1, KNEE_2):
            held_knee, held_bend = table[tile, knee_field, lane], table[tile, knee_field + 1, lane]
            if held_bend == 0 or held_knee == knee:
                table[tile, knee_field, lane], table[tile, knee_field + 1, lane] = knee, held_bend + bend
                bend = np.float32(0)
                break
            if _importance(knee, bend, dose[row]) > _importance(held_knee, held_bend, dose[row]):
                table[tile, knee_field, lane], table[tile, knee_field + 1, lane] = knee, bend
                knee, bend = held_knee, held_bend
        if dose[row] > knee:
            table[tile, SLOPE, lane] += bend
            table[tile, OFFSET, lane] -= bend * knee


@kernel
def _differentiate(
    table: Singles, dose: Singles, margin: np.float32, gradient: Singles, row_curvature: Singles
) -> None:
    zero = np.float32(0)
    for tile in range(table.shape[0]):
        store(gradient, tile, derivatives_of_tile(table, tile, load(dose, tile))[0])
        for lane in range(WIDTH):
            here, stiff = dose[tile * WIDTH + lane], table[tile, SLOPE, lane]
            for knee_field in (KNEE_1, KNEE_2):
                bend = table[tile, knee_field + 1, lane]
                reach = here + margin if bend > 0 else here - margin
                stiff += bend if reach > table[tile, knee_field, lane] else zero
            row_curvature[tile * WIDTH + lane] = max(stiff, zero)


@kernel
def _share_entries(table: Singles, tiles: Ints, entry_of_tile: Tiles) -> None:
    entry = 0
    for tile in tiles:
        differences = 0
        for index in range(FIELDS * WIDTH):
            differences += table[tile, index] != table[entry, index]
        entry = tile if differences else entry
        entry_of_tile[tile] = entry
