"""Build the tile matrix from stored matrices: one pass counts each spot's blocks, and another fills them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.model.arrays import Bools, Floats, Ints
from mmu_bridge.model.blocks import FULL_COUNT, Blocks
from mmu_bridge.model.influence import Influence
from mmu_bridge.model.matrix import CorrectedMatrix, EngineMatrix, Matrix
from mmu_bridge.model.packed_matrix import PackedMatrix, Words, next_run
from mmu_bridge.runtime.compiled import inlined, kernel
from mmu_bridge.runtime.lanes import WIDTH, load, spread, store_counts
from mmu_bridge.runtime.memory import release_freed_memory
from mmu_bridge.runtime.parallel import in_parallel, parts
from mmu_bridge.solve.kernels.tiles import Counts, TileMatrix, Tiles

_WAVES = 6
"""A beam's blocks are freed after the wave that holds its last spot, so this is a multiple of the usual beams."""
Stored = Influence | PackedMatrix | list[Blocks]


class TileSource(NamedTuple):
    """This is a matrix with its voxels' rows and the spots to take from it, and what `count_blocks` found."""

    matrix: Stored
    row_of_voxel: Tiles
    is_taken: Bools
    blocks: Ints
    peaks: Floats
    gain: float = 1.0
    is_main: bool = True
    """Whether it counts toward `peak_gy`."""


def stored_rows(scenarios: Sequence[Matrix], row_of_voxel: Tiles, is_taken: Bools, tile_count: int) -> Sequence[Stored]:
    """Return each scenario's entries at the voxels that have a row, in the form that takes least time and memory."""
    matrices = [own.matrix if isinstance(own, CorrectedMatrix) else own for own in scenarios]
    voxels, computed = np.flatnonzero(row_of_voxel >= 0), [own for own in matrices if isinstance(own, EngineMatrix)]
    if not computed or len(computed) < len(matrices):
        return [own if isinstance(own, PackedMatrix) else own.rows(voxels) for own in matrices]
    voxel_of_row = np.full(tile_count * WIDTH, -1)
    voxel_of_row[row_of_voxel[voxels]] = voxels
    return computed[0].blocks(computed, voxel_of_row.reshape(-1, WIDTH), is_taken)


def dosed_voxels(matrix: Matrix) -> Bools:
    if not isinstance(matrix, Influence):
        return matrix.is_dosed
    is_dosed = np.zeros(matrix.voxel_count, np.bool_)
    in_parallel(lambda part: _mark(matrix.voxels[part], is_dosed), parts(matrix.voxels.size))
    return is_dosed


def count_blocks(matrix: Stored, row_of_voxel: Tiles, is_taken: Bools, tile_count: int) -> tuple[Ints, Floats, Bools]:
    """Return each spot's block count and peak dose, and which tiles get any dose. Row -1 leaves a voxel out."""
    blocks, peaks, spots = np.zeros(is_taken.size, np.int64), np.zeros(is_taken.size), np.flatnonzero(is_taken)
    if isinstance(matrix, list):
        is_reached = np.zeros(tile_count, np.bool_)
        for own in matrix:
            _count_listed(own, row_of_voxel, is_reached, blocks, peaks)
        return blocks, peaks, is_reached

    def reached_by(part: slice) -> Bools:
        last_spot = np.full(tile_count, -1, np.int32)
        rest = row_of_voxel, spots[part], last_spot, blocks, peaks
        if isinstance(matrix, PackedMatrix):
            _count_in_runs(matrix.starts, matrix.words, matrix.unit_gy, *rest)
        else:
            _count_in_entries(matrix.starts, matrix.voxels, matrix.values, *rest)
        return last_spot >= 0

    return blocks, peaks, np.logical_or.reduce(in_parallel(reached_by, parts(spots.size)))


def build_tile_matrix(sources: Sequence[TileSource], spans: Sequence[slice]) -> TileMatrix:
    """Build the tile matrix, in which each source's rows count from the start of its span."""
    gain, tile_count = sources[0].gain, spans[-1].stop // WIDTH
    peaks = np.maximum.reduce([source.peaks * (source.gain / gain) for source in sources])
    main = np.maximum.reduce([source.peaks * (source.gain / gain) for source in sources if source.is_main])
    unit = np.where(peaks > 0, peaks, peaks.max() or 1.0) / FULL_COUNT
    share = np.divide(main, peaks, out=np.ones_like(main), where=main > 0)
    whole = TileMatrix.blank(np.sum([s.blocks for s in sources], axis=0), unit * gain, share, tile_count)

    def fill(wave: slice, part: slice) -> None:
        heads, first, last = whole.starts[:-1], wave.start + part.start, wave.start + part.stop
        for source, span in zip(sources, spans, strict=True):
            matrix, spots = source.matrix, first + np.flatnonzero(source.is_taken[first:last])
            block_of_tile, counts_per_gy = np.full((span.stop - span.start) // WIDTH, -1), source.gain / gain / unit
            into = _Target(span.start // WIDTH, heads, block_of_tile, whole.tiles, whole.counts.reshape(-1))
            if isinstance(matrix, list):
                free = into._replace(heads=heads.copy())
                for own in (own for own in matrix if own.lowest_spot < last and own.highest_spot >= first):
                    _fill_from_listed(own, counts_per_gy, source.row_of_voxel, first, last, free)
            elif isinstance(matrix, PackedMatrix):
                factors = matrix.unit_gy * counts_per_gy
                _fill_from_runs(matrix.starts, matrix.words, factors, source.row_of_voxel, spots, into)
            else:
                entries = matrix.starts, matrix.voxels, matrix.values
                _fill_from_entries(*entries, counts_per_gy, source.row_of_voxel, spots, into)
            heads = heads + source.blocks

    # Listed blocks are freed as the tiles fill, or the matrix would be held twice.
    lists = [source.matrix for source in sources if isinstance(source.matrix, list)]
    for wave in parts(peaks.size, _WAVES if lists else 1):
        in_parallel(partial(fill, wave), parts(wave.stop - wave.start))
        for listed in lists:
            listed[:] = [own for own in listed if own.highest_spot >= wave.stop]
        if lists:
            release_freed_memory()
    return replace(whole, leading=(spans[0].stop // WIDTH, whole.starts[:-1] + sources[0].blocks))


class _Target(NamedTuple):
    """This says where one source's blocks go."""

    first_tile: int
    heads: Ints
    block_of_tile: Ints
    tiles: Tiles
    flat_counts: Counts


@kernel
def _mark(voxels: Tiles, is_marked: Bools) -> None:
    for voxel in voxels:
        if not is_marked[np.uint32(voxel)]:  # only reading spares the cores from fighting over cache lines
            is_marked[np.uint32(voxel)] = True


@inlined
def _opens_block(row: int, spot: int, last_spot: Tiles) -> bool:
    tile = np.uint32(row) >> np.uint32(4)
    is_new: bool = last_spot[tile] != spot
    last_spot[tile] = spot
    return is_new


@kernel
def _count_listed(listed: Blocks, row_of_voxel: Tiles, is_reached: Bools, blocks: Ints, peaks: Floats) -> None:
    for block, spot in enumerate(listed.spots):
        is_reached[row_of_voxel[listed.voxels[block]] >> 4] = True
        blocks[spot], peaks[spot] = blocks[spot] + 1, max(peaks[spot], listed.peaks[block])


@kernel
def _fill_from_listed(
    listed: Blocks, factors: Floats, row_of_voxel: Tiles, first: int, last: int, into: _Target
) -> None:
    """Place the blocks of the spots from `first` up to `last`, and move their heads on."""
    for block, spot in enumerate(listed.spots):
        if first <= spot < last:
            place, factor = into.heads[spot], listed.peaks[block] * factors[spot] / FULL_COUNT
            into.tiles[place] = into.first_tile + (row_of_voxel[listed.voxels[block]] >> 4)
            store_counts(into.flat_counts, place, load(listed.counts, block) * spread(factor) + spread(0.5))
            into.heads[spot] = place + 1


@kernel
def _count_in_entries(
    starts: Ints,
    voxels: Tiles,
    values: NDArray[Any],
    row_of_voxel: Tiles,
    spots: Ints,
    last_spot: Tiles,
    blocks: Ints,
    peaks: Floats,
) -> None:
    for spot in spots:
        count, peak = 0, 0.0
        for entry in range(np.uint64(starts[spot]), np.uint64(starts[spot + 1])):
            row = row_of_voxel[np.uint32(voxels[entry])]
            if row >= 0:
                count += _opens_block(row, spot, last_spot)
                peak = max(peak, values[entry])
        blocks[spot], peaks[spot] = count, peak


@kernel
def _count_in_runs(
    starts: Ints,
    words: Words,
    unit_gy: Floats,
    row_of_voxel: Tiles,
    spots: Ints,
    last_spot: Tiles,
    blocks: Ints,
    peaks: Floats,
) -> None:
    for spot in spots:
        count, peak, position, voxel = 0, np.uint16(0), starts[spot], 0
        while position < starts[spot + 1]:
            position, voxel, length = next_run(words, position, voxel)
            for step in range(length):
                row = row_of_voxel[np.uint64(voxel + step)]
                if row >= 0:
                    count += _opens_block(row, spot, last_spot)
                    peak = max(peak, words[np.uint64(position + step)])
            position, voxel = position + length, voxel + length
        blocks[spot], peaks[spot] = count, peak * unit_gy[spot]


@inlined
def _place(row: int, count: float, head: int, free: int, into: _Target) -> int:
    """Place an entry, and return the next free block. It has no branch, which the processor would mispredict at every
    new tile."""
    tile = np.uint32(row) >> np.uint32(4)
    is_new: bool = into.block_of_tile[tile] < head
    block = free if is_new else into.block_of_tile[tile]
    into.block_of_tile[tile] = block
    into.tiles[np.uint64(block)] = into.first_tile + tile
    into.flat_counts[np.uint64(block * WIDTH + (row & 15))] = np.int32(count + 0.5)
    return free + is_new


@kernel
def _fill_from_entries(
    starts: Ints, voxels: Tiles, values: NDArray[Any], factors: Floats, row_of_voxel: Tiles, spots: Ints, into: _Target
) -> None:
    for spot in spots:
        head = free = into.heads[spot]
        factor = factors[spot]
        for entry in range(np.uint64(starts[spot]), np.uint64(starts[spot + 1])):
            row = row_of_voxel[np.uint32(voxels[entry])]
            if row >= 0:
                free = _place(row, values[entry] * factor, head, free, into)


@kernel
def _fill_from_runs(
    starts: Ints, words: Words, factors: Floats, row_of_voxel: Tiles, spots: Ints, into: _Target
) -> None:
    for spot in spots:
        head = free = into.heads[spot]
        factor, position, voxel = factors[spot], starts[spot], 0
        while position < starts[spot + 1]:
            position, voxel, length = next_run(words, position, voxel)
            for step in range(length):
                row = row_of_voxel[np.uint64(voxel + step)]
                if row >= 0:
                    free = _place(row, words[np.uint64(position + step)] * factor, head, free, into)
            position, voxel = position + length, voxel + length
