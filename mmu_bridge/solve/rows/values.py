"""The values of all rows for given weights, and the matrix of their slopes. Only here does the quantity matter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.biology.quantities import Formula, LinearQuadratic
from mmu_bridge.runtime.lanes import WIDTH, aligned_zeros
from mmu_bridge.solve.kernels.blend import blank_blend, blend
from mmu_bridge.solve.kernels.tiles import Singles
from mmu_bridge.solve.kernels.tiling import Source, build_tile_matrix
from mmu_bridge.solve.tuning import SWEEPS


@dataclass(frozen=True, eq=False)
class Block:
    """The rows of one quantity, from some beams, in one scenario of one CT phase."""

    formula: Formula
    sources: list[Source]
    """One for each matrix of the formula. Their rows count from the block's first."""
    rows: slice


class Values(NamedTuple):
    """Of all rows. A quantity that is not linear also has the products with its matrices, and its slopes for them."""

    rows: Singles
    products: Singles | None = None
    slopes: Singles | None = None


class LinearRows:
    """Rows whose values are their products with the weights."""

    def __init__(self, blocks: Sequence[Block], figure_tiles: int) -> None:
        self.matrix = build_tile_matrix([b.sources[0] for b in blocks], [b.rows for b in blocks], figure_tiles)

    def values(self, weights: Floats) -> Values:
        return Values(self.matrix.dose(weights))

    def linearise(self, values: Values) -> None:
        """Make `matrix` hold the slopes at these values."""


class CurvedRows(LinearRows):
    """Rows of a linear-quadratic model. The sweeps work on a linearisation, and each stage starts from true values."""

    def __init__(self, blocks: Sequence[Block], figure_tiles: int) -> None:
        self._parts, spans, end = [], list[slice](), 0
        for block in blocks:
            length, rows = block.rows.stop - block.rows.start, block.sources[0].row_of_voxel
            spans += (own := [slice(end, end := end + length) for _ in block.sources])
            tissue, voxels = np.zeros((2, length), np.float32), np.flatnonzero(rows >= 0)
            if isinstance(block.formula, LinearQuadratic):
                tissue[:, rows[voxels]] = block.formula.tissue_of(voxels)
            self._parts.append((block.formula, block.rows, slice(own[0].start, end), (tissue[0], tissue[1])))
        self._source = build_tile_matrix([source for block in blocks for source in block.sources], spans, 0)
        tiles = [np.arange(b.rows.start, b.rows.stop, WIDTH) // WIDTH for b in blocks for _ in b.sources]
        self._tile_of_source = np.concatenate(tiles).astype(np.int32)
        self.matrix = blank_blend(self._source, self._tile_of_source, blocks[-1].rows.stop // WIDTH, figure_tiles)
        self._slopes = aligned_zeros((end,), np.float32)
        self.linearise(self.values(np.zeros(self._source.unit_gy.size)))

    def values(self, weights: Floats) -> Values:
        products, slopes = self._source.dose(weights), np.ones_like(self._slopes)
        values = aligned_zeros((self.matrix.tile_count * WIDTH,), np.float32)
        for formula, rows, span, tissue in self._parts:
            if isinstance(formula, LinearQuadratic):
                values[rows], own = formula.curve(np.split(products[span], len(formula.sources)), tissue)
                slopes[span] = np.concatenate(own)
            else:
                values[rows] = products[span]
        return Values(values, products, slopes)

    def linearise(self, values: Values) -> None:
        assert values.products is not None and values.slopes is not None
        drift = np.square((values.slopes - self._slopes) * values.products).sum()
        if drift >= SWEEPS.stale_slopes**2 * np.square(values.slopes * values.products).sum():
            self._slopes[:] = values.slopes
            blend(self._source, self._tile_of_source, self._slopes, self.matrix)
