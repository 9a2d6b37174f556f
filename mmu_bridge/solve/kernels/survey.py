"""Preparing columns for the sweeps of a stage."""

import numpy as np

from mmu_bridge.model.arrays import Bools, Ints
from mmu_bridge.runtime.compiled import inlined, kernel
from mmu_bridge.runtime.lanes import lesser, load, spread, store_counts, total
from mmu_bridge.solve.kernels.sweep import Columns
from mmu_bridge.solve.kernels.tiles import Counts, Singles, Tiles, prefetch_block


@kernel
def survey(
    columns: Columns,
    fixed_blocks: int,
    spots: Ints,
    is_live: Bools,
    gradient: Singles,
    row_curvature: Singles,
    negligible_share: float,
    usual_curvature: float,
    shares: Singles,
) -> None:
    """Find each spot's curvature, and move its blocks that hold a negligible share of it to the column's tail.

    The share is of the curvature with no row stiffer than usual, so that a stiff organ cannot crowd out the target.
    """
    starts, tiles, counts, unit_gy, ends, tail_gradient, curvature = columns
    for index, spot in enumerate(spots):
        first, ahead = starts[spot], starts[spots[min(index + 1, spots.size - 1)]] - starts[spot]
        last = _live_first(tiles, counts, first + fixed_blocks, starts[spot + 1], is_live)
        whole = usual = spread(0.0)
        for block in range(first, last):
            prefetch_block(tiles, counts, block + ahead)
            squares, stiff = load(counts, block) * load(counts, block), load(row_curvature, tiles[np.uint64(block)])
            shares[np.uint64(block - first)] = total(squares * stiff)
            whole, usual = whole + squares * stiff, usual + squares * lesser(stiff, spread(usual_curvature))
        least = negligible_share * total(usual)
        head, tail = first + fixed_blocks, last - 1
        while head <= tail:
            if shares[np.uint64(head - first)] > least:
                head += 1
            elif shares[np.uint64(tail - first)] <= least:
                tail -= 1
            else:
                _swap(tiles, counts, head, tail)
                head, tail = head + 1, tail - 1
        sums = spread(0.0)
        for block in range(head, last):
            sums = sums + load(counts, block) * load(gradient, tiles[np.uint64(block)])
        ends[spot] = head
        tail_gradient[spot] = total(sums) * unit_gy[spot]
        curvature[spot] = total(whole) * unit_gy[spot] ** 2


@inlined
def _live_first(tiles: Tiles, counts: Counts, first: int, last: int, is_live: Bools) -> int:
    """Gives the end of the live blocks. Few tiles change between stages, so the others need not be fetched again."""
    while True:
        while first < last and is_live[np.uint32(tiles[np.uint64(first)])]:
            first += 1
        while first < last and not is_live[np.uint32(tiles[np.uint64(last - 1)])]:
            last -= 1
        if first == last:
            return first
        _swap(tiles, counts, first, last - 1)


@inlined
def _swap(tiles: Tiles, counts: Counts, one: int, other: int) -> None:
    tiles[one], tiles[other] = tiles[other], tiles[one]
    held = load(counts, one)
    store_counts(counts, one, load(counts, other))
    store_counts(counts, other, held)
