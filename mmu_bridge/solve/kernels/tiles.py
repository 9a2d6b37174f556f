"""Hold the dose-influence matrix in the form that the kernels sweep.

It is still compressed by column, but an entry is a *block*: a spot's dose to one *tile* of 16 neighbouring rows,
as 16-bit counts of that spot's own unit. A block is one vector instruction, and the matrix takes about a third
of the memory of the original. Rounding moves an entry by at most 8e-6 of the spot's peak dose.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.model.arrays import Bools, Floats, Ints
from mmu_bridge.model.blocks import FULL_COUNT
from mmu_bridge.runtime.compiled import inlined, kernel
from mmu_bridge.runtime.lanes import WIDTH, aligned_zeros, load, prefetch, spread, store, total
from mmu_bridge.runtime.parallel import in_parallel, parts

Singles = NDArray[np.float32]
Tiles = NDArray[np.int32]
Counts = NDArray[np.uint16]

_BLOCKS_PER_TILE, _LEAST_BLOCKS = 32, 100_000
"""A partial sum with this much work spends little of its time on waking a thread, and on its own copy of the dose."""
_PARTIAL_SUMS = 4, 64


def partial_sums(blocks: int, tile_count: int) -> int:
    """Return in how many parts to sum a dose. The work decides and not the cores, so plans are the same on any."""
    fewest, most = _PARTIAL_SUMS
    return min(max(blocks // max(_BLOCKS_PER_TILE * tile_count, _LEAST_BLOCKS), fewest), most)


@dataclass(frozen=True, eq=False)
class TileMatrix:
    """A tile matrix is filled once. Solves only read it, so they can share it and run side by side."""

    starts: Ints
    tiles: Tiles
    counts: Counts
    unit_gy: Floats
    """The dose per fraction of one count at weight 1, for each spot."""
    tile_count: int
    peak_share: Floats
    leading: tuple[int, Ints]
    """A number of tiles, usually the nominal dose's, and where each column's blocks in those end."""

    @classmethod
    def blank(cls, blocks: Ints, unit_gy: Floats, peak_share: Floats, tile_count: int) -> Self:
        starts = np.concatenate([[0], np.cumsum(blocks)])
        tiles, counts = np.empty(starts[-1], np.int32), aligned_zeros((int(starts[-1]), WIDTH), np.uint16)
        return cls(starts, tiles, counts, unit_gy, tile_count, peak_share, (tile_count, starts[1:]))

    def ends_for(self, is_live: Bools) -> Ints:
        """Return for each column a block from which on it has none in a live tile."""
        count, ends = self.leading
        return self.starts[1:] if is_live[count : self.tile_count].any() else ends

    @property
    def arrays(self) -> tuple[Ints, Tiles, Counts, Floats]:
        return self.starts, self.tiles, self.counts, self.unit_gy

    @property
    def peak_gy(self) -> Floats:
        return self.unit_gy * FULL_COUNT * self.peak_share

    def dose(self, weights: Floats) -> Singles:
        """Return the dose of every row."""
        spots = np.flatnonzero(weights)

        def of_part(part: slice) -> Singles:
            dose = aligned_zeros((self.tile_count * WIDTH,), np.float32)
            add_dose(*self.arrays, self.starts[1:], spots[part], weights, dose)
            return dose

        blocks = int((self.starts[spots + 1] - self.starts[spots]).sum())
        first, *others = in_parallel(of_part, parts(spots.size, partial_sums(blocks, self.tile_count)))
        for other in others:
            first += other
        return first

    def transposed(self, per_row: Singles, spots: Ints | None = None) -> Floats:
        """Return for each spot, or each of `spots`, the sum over rows of its dose times `per_row`."""
        chosen = np.arange(self.unit_gy.size) if spots is None else spots
        is_live = live_tiles(per_row)
        sums, ends = np.empty(chosen.size), self.ends_for(is_live)
        in_parallel(
            lambda part: _transposed(*self.arrays, ends, chosen[part], is_live, per_row, sums[part]), parts(sums.size)
        )
        return sums


class SolveMatrix:
    """This is a tile matrix with one solve's own rows for figures, such as mean doses, in its first tiles."""

    def __init__(self, shared: TileMatrix, figure_rows: int) -> None:
        self.shared, self.figure_tiles = shared, -(-figure_rows // WIDTH)
        self.figures: Counts = aligned_zeros((shared.unit_gy.size, self.figure_tiles * WIDTH), np.uint16)
        self.revision = 0
        """Counts the times that the entries were replaced, as those of a curved quantity are."""

    @property
    def tile_count(self) -> int:
        return self.shared.tile_count

    @property
    def peak_gy(self) -> Floats:
        return self.shared.peak_gy

    def transposed(self, per_row: Singles, spots: Ints | None = None) -> Floats:
        chosen, pulls = slice(None) if spots is None else spots, per_row[: self.figures.shape[1]]
        rows = np.flatnonzero(pulls)
        of_figures = np.einsum("ij,j->i", self.figures[:, rows][chosen], pulls[rows].astype(np.float64))
        return np.asarray(self.shared.transposed(per_row, spots) + of_figures * self.shared.unit_gy[chosen])

    def set_figure(self, row: int, dose_per_weight: Floats) -> float:
        """Make a row hold a weighted sum of other rows, such as a mean dose, times the gain that is returned."""
        counts = dose_per_weight / self.shared.unit_gy
        gain = FULL_COUNT / counts.max() if counts.max() > 0 else 1.0
        self.figures[:, row] = np.rint(counts * gain)
        return float(gain)


def live_tiles(per_row: Singles) -> Bools:
    """Mark the tiles that hold any value but 0."""
    halves = (per_row != 0).view(np.uint64)  # eight rows at a time, many times quicker than any(axis=1)
    return np.asarray((halves[::2] | halves[1::2]) != 0)


@inlined
def prefetch_block(tiles: Tiles, counts: Counts, block: np.int64) -> None:
    """Prefetch a block of the column that comes next, which the processor cannot guess."""
    prefetch(counts, block)
    prefetch(tiles, block >> 4)


@inlined
def add_blocks(
    tiles: Tiles, counts: Counts, first: np.uint64, last: np.uint64, gy_per_count: float, dose: Singles
) -> None:
    factor = spread(gy_per_count)
    for block in range(first, last):
        store(dose, tiles[block], load(dose, tiles[block]) + factor * load(counts, block))


@kernel
def add_dose(
    starts: Ints, tiles: Tiles, counts: Counts, unit_gy: Floats, ends: Ints, spots: Ints, weights: Floats, dose: Singles
) -> None:
    """Add the dose of each spot's blocks up to `ends[spot]`."""
    for spot in spots:
        if weights[spot] != 0:
            add_blocks(
                tiles, counts, np.uint64(starts[spot]), np.uint64(ends[spot]), weights[spot] * unit_gy[spot], dose
            )


@kernel
def _transposed(
    starts: Ints,
    tiles: Tiles,
    counts: Counts,
    unit_gy: Floats,
    ends: Ints,
    spots: Ints,
    is_live: Bools,
    per_row: Singles,
    result: Floats,
) -> None:
    for index, spot in enumerate(spots):
        sums, ahead = spread(0.0), starts[spots[min(index + 1, spots.size - 1)]] - starts[spot]
        for block in range(np.uint64(starts[spot]), np.uint64(ends[spot])):
            if is_live[np.uint32(tiles[block])]:
                prefetch_block(tiles, counts, np.int64(block) + ahead)
                sums = sums + load(counts, block) * load(per_row, tiles[block])
        result[index] = total(sums) * unit_gy[spot]
