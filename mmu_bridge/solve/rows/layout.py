"""Decide which voxels become rows of the tile matrix, and in what order."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple
from uuid import uuid4

import numpy as np

from mmu_bridge.model.arrays import Bools, Floats, Ints
from mmu_bridge.model.biology.quantities import Formula, LinearQuadratic
from mmu_bridge.model.case import Case
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.hilbert import hilbert_order
from mmu_bridge.model.geometry.points import Cells
from mmu_bridge.model.goals.formulation import Formulation
from mmu_bridge.model.goals.objective import Quantity
from mmu_bridge.model.goals.views import View
from mmu_bridge.model.influence import Influence
from mmu_bridge.runtime.lanes import WIDTH
from mmu_bridge.runtime.memo import digest
from mmu_bridge.solve.kernels.bands import Bands
from mmu_bridge.solve.kernels.tiles import Singles, Tiles
from mmu_bridge.solve.kernels.tiling import TileSource, count_blocks, dosed_voxels, stored_rows
from mmu_bridge.solve.rows.points import PointRows
from mmu_bridge.solve.rows.remainder import Remainder
from mmu_bridge.solve.rows.values import Block, CurvedRows, LinearRows
from mmu_bridge.solve.rows.views import VoxelRows
from mmu_bridge.solve.tuning import SWEEPS

TILES = "tiles"
"""The name of a layout in a case's memo."""
_FIGURE_ROWS = 256
"""Room is left for a multiple of so many mean doses, so that one more goal needs no other layout."""


class BlockKey(NamedTuple):
    """This key is what the rows of a block have in common."""

    phase: int
    quantity: Quantity
    beams: tuple[int, ...] | None
    gain: float
    is_error: bool
    """Then there is one block for each error scenario."""


def _keys(view: View, is_robust: bool) -> list[BlockKey]:
    return [
        BlockKey(view.phase, view.quantity, view.beams, view.gain, is_error)
        for is_error in (False, True)[: 1 + is_robust]
    ]


def layout_for(
    case: Case, formulation: Formulation, figure_rows: int, is_usable: Bools, *, has_totals: bool
) -> "Layout":
    """Return the rows for a formulation. They are the case's last ones if those were made for the same voxels."""
    matrix = case.scenarios[0]
    is_dosed = case.memo.get("dosed", [matrix], None, lambda: dosed_voxels(matrix))
    views, wanted = formulation.views(is_dosed), dict[BlockKey, Bools]()
    members = [v.voxels if is_robust or v.phase else v.voxels[is_dosed[v.voxels]] for v, is_robust in views]
    for (view, is_robust), voxels in zip(views, members, strict=True):
        for key in _keys(view, is_robust):
            wanted.setdefault(key, np.zeros(is_dosed.size, np.bool_))[voxels] = True
    if formulation.has_protocol:  # whose organs need no tiles of their own, so any goals can follow
        members = [own for own, (_, is_robust) in zip(members, views, strict=True) if is_robust]
        members += [own[is_dosed[own]] for own in (case.whole_voxels[index] for index in case.targets)]
        members += [np.flatnonzero(np.logical_or.reduce(list(wanted.values())))]
    groups, room = sorted(members, key=len), _FIGURE_ROWS * (1 + figure_rows // _FIGURE_ROWS)
    formulas = [case.phases[key.phase].formula(key.quantity) for key in wanted]
    objects = [case.spots, *(own for formula in formulas for matrices in formula.sources for own in matrices)]
    tissues = [own for formula in formulas if isinstance(formula, LinearQuadratic) for own in formula.tissue]
    settings = tuple(wanted), formulation.quantity, room, has_totals, case.rbe
    contents = digest([*groups, *wanted.values(), *tissues, is_usable])
    make = partial(Layout, case, is_dosed, wanted, groups, formulation.quantity, room, is_usable, has_totals=has_totals)
    return case.memo.get(TILES, objects, (settings, contents), make)


class Layout:
    """A layout gives rows to the wanted voxels, and holds their tiles. Voxels that no spot reaches share one row."""

    def __init__(
        self,
        case: Case,
        is_dosed: Bools,
        wanted: Mapping[BlockKey, Bools],
        groups: list[Ints],
        main: Quantity,
        figure_rows: int,
        is_usable: Bools,
        *,
        has_totals: bool,
    ) -> None:
        """Lay out the rows. The voxels of each of `groups` share tiles. With `has_totals`, each layer's MU have a
        row."""
        self.is_dosed, self._empty_row, self._is_usable = is_dosed, figure_rows, is_usable
        self._grid = case.dose_grid
        self._end, self._blocks = self._empty_row + WIDTH, list[Block]()
        self.remainder, self.identity = Remainder(), uuid4()
        """A plan remembers the identity, and not the layout, which is large."""
        self._position_of_voxel, count = _positions(case.dose_grid, groups)
        self._of_key = {
            key: self._add(case, key, np.where(own, self._position_of_voxel, np.int32(-1)), count // WIDTH, main)
            for key, own in wanted.items()
        }
        errors = [
            [np.arange(b.rows.start, b.rows.stop, WIDTH) for b in own] for k, own in self._of_key.items() if k.is_error
        ]
        self.error_tiles: Ints = (
            np.concatenate([np.zeros(0, np.int64), *(np.ravel(own, "F") for own in errors if own)]) // WIDTH
        )
        """The tiles of the error scenarios, with those of the same voxels together."""
        self.gives_dose: Bools = np.any([s.blocks > 0 for b in self._blocks for s in b.sources], axis=0)
        """Whether a spot reaches any row."""
        self.totals = None
        """The rows of the layers' MU, and the gain that makes those the size of a dose."""
        if has_totals and case.spots.layout:
            self.totals = self._add_totals(case.spots.layout.layer, case.spots.to_mu(np.ones(case.spots.count)))
        is_curved = any(isinstance(block.formula, LinearQuadratic) for block in self._blocks)
        self._kind = CurvedRows if is_curved else LinearRows
        self._tiles = self._kind.tiled(self._blocks)
        for block in self._blocks:
            block.sources.clear()  # matrices that were computed for this alone can now be freed

    @cached_property
    def bands(self) -> Bands | None:
        """Where the spots lie along the patient. It is None for a curved quantity, whose tiles are not those swept."""
        if self._kind is CurvedRows:
            return None
        block, places_mm = self._blocks[0], np.zeros(self._tiles.tile_count)
        voxels = np.flatnonzero(block.row_of_voxel >= 0)
        tiles = (block.rows.start + block.row_of_voxel[voxels]) // WIDTH
        sums, counts = np.bincount(tiles, self._grid.z_mm[self._grid.indices(voxels)[2]]), np.bincount(tiles)
        places_mm[: sums.size] = sums / np.maximum(counts, 1)
        return Bands.of(self._tiles, places_mm, SWEEPS.band_width, SWEEPS.band_blocks)

    def rows_for_a_solve(self, figure_rows: int) -> LinearRows:
        return self._kind(self._blocks, self._tiles, figure_rows)

    def _add(self, case: Case, key: BlockKey, positions: Tiles, tile_count: int, main: Quantity) -> list[Block]:
        phase, layout, voxels = case.phases[key.phase], case.spots.layout, np.flatnonzero(positions >= 0)
        formula = phase.formula(key.quantity)
        formula, is_main = replace(formula, gain=formula.gain * key.gain), key.quantity is main and key.gain == 1
        is_taken = self._is_usable & (np.isin(layout.beam, key.beams) if layout and key.beams else True)
        scenarios = range(1, len(phase.scenarios)) if key.is_error else range(1)
        held = zip(
            *(stored_rows([own[s] for s in scenarios], positions, is_taken, tile_count) for own in formula.sources),
            strict=True,
        )
        counted = [[(m, *count_blocks(m, positions, is_taken, tile_count)) for m in own] for own in held]
        is_kept = np.any([np.zeros(tile_count), *(found[3] for own in counted for found in own)], axis=0)
        is_exact = all(own[s].is_exact for own in formula.sources for s in scenarios)
        if not is_exact:
            is_kept[positions[voxels] // WIDTH] = True
        first_rows, rows = (np.cumsum(is_kept) - 1)[:, None] * WIDTH, positions  # in place, as a grid can be large
        rows[voxels] = np.where(is_kept[:, None], first_rows + np.arange(WIDTH), -1).ravel()[positions[voxels]]
        sources = [
            [TileSource(m, rows, is_taken, n, peaks, formula.gain, is_main) for m, n, peaks, _ in own]
            for own in counted
        ]
        blocks = [self._append(formula, own, int(is_kept.sum())) for own in sources]
        if not is_exact:
            self.remainder.add(
                formula, is_taken, voxels, rows[voxels], {s: b.rows for s, b in zip(scenarios, blocks, strict=True)}
            )
        return blocks

    def _append(self, formula: Formula, sources: list[TileSource], tile_count: int) -> Block:
        self._blocks.append(
            Block(formula, sources, slice(self._end, self._end + tile_count * WIDTH), sources[0].row_of_voxel)
        )
        self._end += tile_count * WIDTH
        return self._blocks[-1]

    def _add_totals(self, group_of_spot: Ints, amounts: Floats) -> tuple[VoxelRows, float]:
        count, first = int(group_of_spot.max()) + 1, self._blocks[0].sources[0]
        gain = first.gain * float(first.peaks.sum() / amounts[first.peaks > 0].sum())
        matrix = Influence(count, np.arange(amounts.size + 1), group_of_spot.astype(np.int32), gain * amounts)
        rows, tile_count = np.arange(count, dtype=np.int32), -(-count // WIDTH)
        blocks, peaks, _ = count_blocks(matrix, rows, self.gives_dose, tile_count)
        source = TileSource(matrix, rows, self.gives_dose, blocks, peaks, is_main=False)
        block = self._append(Formula(((matrix,),)), [source], tile_count)
        return VoxelRows(block.rows.start + np.arange(count)[None], count=count), gain

    def rows_of(self, view: View, is_robust: bool, *, skips_undosed: bool) -> VoxelRows:
        """Return a view's rows. `skips_undosed` leaves out voxels that can never get dose, but they count in its
        size."""
        positions = self._position_of_voxel[view.voxels]
        order = np.flatnonzero(positions >= 0) if skips_undosed and view.offset is None else np.arange(positions.size)
        order = order[np.argsort(positions[order])]
        offset = None if view.offset is None else view.offset[view.voxels[order]]
        return VoxelRows(self._rows(view, is_robust, view.voxels[order]), offset, count=view.voxels.size)

    def points_of(self, view: View, is_robust: bool, *, skips_undosed: bool) -> PointRows:
        """Return the rows for a view of a structure as drawn, as `rows_of` does for voxels."""
        assert view.points is not None
        cells, offsets = view.points.cells, view.points.cell_offsets
        if skips_undosed and offsets is None:
            cells = cells.touching((self._rows(view, is_robust, view.voxels) != self._empty_row).any(axis=0))
        voxels = VoxelRows(self._rows(view, is_robust, cells.voxels), count=cells.voxels.size)
        return PointRows(voxels, cells, offsets, count=view.points.count)

    def nominal_values(self, values: Singles, voxels: Ints) -> Floats:
        """Return the nominal dose of some voxels, from the values of all rows."""
        return np.asarray(values[self._rows(View(voxels), False, voxels)[0]], np.float64)

    def nominal_points(self, cells: Cells, offsets: Floats | None = None, count: int = 0) -> PointRows:
        """Return the rows for any points of the nominal dose."""
        voxels = VoxelRows(self._rows(View(cells.voxels), False, cells.voxels), count=cells.voxels.size)
        return PointRows(voxels, cells, offsets, count=count or len(cells.shares))

    def _rows(self, view: View, is_robust: bool, voxels: Ints) -> Ints:
        blocks = [block for key in _keys(view, is_robust) for block in self._of_key[key]]
        rows = np.array([block.row_of_voxel[voxels] for block in blocks], np.int64)
        return np.where(rows < 0, self._empty_row, rows + [[block.rows.start] for block in blocks])


def _positions(grid: Grid, groups: list[Ints]) -> tuple[Tiles, int]:
    """Number the voxels by their first group, then along a Hilbert curve, so that a tile is a compact clump.

    Voxels in no group get -1. Each group starts a new tile.
    """
    position_of_voxel = np.full(grid.size, -1, np.int32)
    free = 0
    for voxels in groups:
        voxels = voxels[position_of_voxel[voxels] < 0]
        position_of_voxel[voxels[hilbert_order(*grid.indices(voxels))]] = free + np.arange(voxels.size)
        free += -(-voxels.size // WIDTH) * WIDTH
    return position_of_voxel, free
