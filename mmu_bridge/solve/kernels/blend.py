"""Build one tile matrix as a sum of another's rows, each with a factor: a quantity's slope at the present plan."""

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.blocks import FULL_COUNT
from mmu_bridge.runtime.compiled import kernel
from mmu_bridge.runtime.lanes import WIDTH, aligned_zeros, lesser, load, spread, store, store_counts
from mmu_bridge.runtime.parallel import in_parallel, parts
from mmu_bridge.solve.kernels.tiles import Counts, Singles, TileMatrix, Tiles


def blank_blend(source: TileMatrix, tile_of_source: Tiles, tile_count: int) -> TileMatrix:
    """Make a matrix with room for `blend`. `tile_of_source` says which tile each of the source's goes into."""
    blocks = np.zeros(source.unit_gy.size, np.int64)

    def count(part: slice) -> None:
        last_spot = np.full(tile_count, -1, np.int32)
        _count(source.starts, source.tiles, tile_of_source, part.start, part.stop, last_spot, blocks)

    in_parallel(count, parts(blocks.size))
    return TileMatrix.blank(blocks, source.unit_gy.copy(), source.peak_share, tile_count)


def blend(source: TileMatrix, tile_of_source: Tiles, factors: Singles, into: TileMatrix) -> None:
    """Fill `into` with the source's rows times factors that are not negative. Figures have to be set again."""

    def fill(part: slice) -> None:
        sums = aligned_zeros((int(np.diff(into.starts).max()) + 1, WIDTH), np.float32)
        block_of_tile = np.full(into.tile_count, -1)
        arrays = *source.arrays, tile_of_source, factors, *into.arrays
        _blend(*arrays, part.start, part.stop, block_of_tile, sums)

    in_parallel(fill, parts(source.unit_gy.size))


@kernel
def _count(
    starts: Ints, tiles: Tiles, tile_of_source: Tiles, first: int, last: int, last_spot: Tiles, blocks: Ints
) -> None:
    for spot in range(first, last):
        for block in range(starts[spot], starts[spot + 1]):
            tile = tile_of_source[tiles[block]]
            blocks[spot] += last_spot[tile] != spot
            last_spot[tile] = spot


@kernel
def _blend(
    starts: Ints,
    tiles: Tiles,
    counts: Counts,
    unit_gy: Floats,
    tile_of_source: Tiles,
    factors: Singles,
    new_starts: Ints,
    new_tiles: Tiles,
    new_counts: Counts,
    new_unit_gy: Floats,
    first: int,
    last: int,
    block_of_tile: Ints,
    sums: Singles,
) -> None:
    spare = sums.shape[0] - 1
    for spot in range(first, last):
        head = free = new_starts[spot]
        lowest = spread(0.0)  # of the negated sums
        for block in range(np.uint64(starts[spot]), np.uint64(starts[spot + 1])):
            tile = tile_of_source[np.uint32(tiles[block])]
            values = load(counts, block) * load(factors, tiles[block])
            if block_of_tile[tile] < head:
                block_of_tile[tile], new_tiles[free] = free, tile
                free += 1
            else:
                values = values + load(sums, block_of_tile[tile] - head)
            store(sums, block_of_tile[tile] - head, values)
            lowest = lesser(lowest, spread(0.0) - values)
        store(sums, spare, lowest)
        peak = np.float32(0)
        for lane in range(WIDTH):
            peak = max(peak, -sums[spare, lane])
        scale = (FULL_COUNT - 1) / peak if peak > 1e-30 else 1.0
        new_unit_gy[spot] = unit_gy[spot] / scale
        for block in range(head, free):
            store_counts(new_counts, block, load(sums, block - head) * spread(scale) + spread(0.5))
