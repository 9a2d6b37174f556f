"""Compute the dose of a patient who breathes, with an engine for each phase."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.dose.engine import NOMINAL, MatrixEngine, MatrixEngineMaker, Progress, progress_of_step
from mmu_bridge.dose.medium import Body
from mmu_bridge.dose.source import Source
from mmu_bridge.dose.weightings import Weighting
from mmu_bridge.dose.workers import Workers
from mmu_bridge.model.arrays import Bools, Floats, Ints
from mmu_bridge.model.blocks import FULL_COUNT, Blocks
from mmu_bridge.model.delivery.spots import SpotLayout
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.influence import Influence
from mmu_bridge.model.scenarios import Scenario
from mmu_bridge.runtime.compiled import kernel
from mmu_bridge.runtime.lanes import WIDTH

_TILES_AT_ONCE = 1024
"""All phases' blocks of so many tiles are held until they are summed, which takes about 100 MB."""
_BLOCKS_IN_A_PART = 1 << 15


class BreathingEngine:
    """This `MatrixEngine` gives a scenario the dose of its phase, or without one the mean over all phases.

    A phase's dose is computed at the places to which the reference's voxels have moved, so warping blurs nothing.
    """

    def __init__(
        self, make_engine: MatrixEngineMaker, source: Source, body: Body, layout: SpotLayout, workers: Workers
    ) -> None:
        self._engines = {name: make_engine(source, own, layout, workers) for name, own in body.phases.items()}
        self._layout, self._size, self._workers = layout, body.dose_grid.size, workers
        self._reached: Bools | None = None

    @property
    def workers(self) -> Workers:
        return self._workers

    @workers.setter
    def workers(self, workers: Workers) -> None:
        self._workers = workers
        for engine in self._engines.values():
            engine.workers = workers

    def _of(self, scenario: Scenario) -> list[MatrixEngine]:
        return [engine for name, engine in self._engines.items() if scenario.phase in ("", name)]

    def reached(self) -> Bools:
        if self._reached is None:
            self._reached = np.logical_or.reduce([engine.reached() for engine in self._engines.values()])
        return self._reached

    def beam_doses(
        self, weights: Floats, scenario: Scenario = NOMINAL, *, progress: Progress = None
    ) -> Iterator[Floats]:
        engines, count = self._of(scenario), len(self._layout.beams)
        weights = self._layout.on_first_copies(weights) / len(engines)
        coming = [engine.beam_doses(weights, replace(scenario, phase="")) for engine in engines]
        for beam in range(count):
            yield sum(map(next, coming), np.zeros(self._size))
            if progress:
                progress((beam + 1) / count)

    def doses(
        self,
        weights: Floats,
        scenarios: Sequence[Scenario],
        weighting: Weighting | None = None,
        voxels: Ints | None = None,
        *,
        progress: Progress = None,
    ) -> list[Floats]:
        weights, count, found = self._layout.on_first_copies(weights), len(self._engines), dict[Scenario, Floats]()
        for index, (name, engine) in enumerate(self._engines.items()):
            wanted = [own for own in dict.fromkeys(scenarios) if own.phase in ("", name)]
            errors, step = [replace(own, phase="") for own in wanted], progress_of_step(progress, index, count)
            doses = engine.doses(weights, errors, weighting, voxels, progress=step) if wanted else []
            for scenario, dose in zip(wanted, doses, strict=True):
                found[scenario] = dose if scenario.phase else found.get(scenario, 0.0) + dose / count
        return [found[scenario] for scenario in scenarios]

    def timed_dose(self, weights: Floats) -> Floats:
        pairs = zip(self._engines.values(), map(self._layout.on_first_copies, weights), strict=True)
        return sum((engine.doses(own, [NOMINAL])[0] for engine, own in pairs), np.zeros(self._size))

    def phase_rows(self, phase: int, voxels: Ints, is_used: Bools) -> Influence:
        return list(self._engines.values())[phase].matrix(voxels=voxels, is_used=is_used, cores_only=True)

    def blocks(
        self,
        tiles: Ints,
        scenarios: Sequence[Scenario],
        weighting: Weighting | None,
        is_used: Bools,
        *,
        cores_only: bool,
    ) -> list[list[Blocks]]:
        found = {
            own: self._mean_blocks(tiles, own, weighting, is_used, cores_only) for own in scenarios if not own.phase
        }
        for name, engine in self._engines.items():
            if wanted := [own for own in scenarios if own.phase == name]:
                errors = [replace(own, phase="") for own in wanted]
                listed = engine.blocks(tiles, errors, weighting, is_used, cores_only=cores_only)
                found |= zip(wanted, listed, strict=True)
        return [list(found[own]) for own in scenarios]

    def _mean_blocks(
        self, tiles: Ints, scenario: Scenario, weighting: Weighting | None, is_used: Bools, cores_only: bool
    ) -> list[Blocks]:
        tiles = tiles[(self.reached()[tiles] & (tiles >= 0)).any(axis=1)]
        tile_of_voxel, found = np.zeros(self._size + 1, np.int64), list[Blocks]()
        for first in range(0, len(tiles), _TILES_AT_ONCE):
            own = tiles[first : first + _TILES_AT_ONCE]
            tile_of_voxel[own] = np.arange(len(own))[:, None]
            listed = [
                part
                for engine in self._engines.values()
                for part in engine.blocks(own, [scenario], weighting, is_used, cores_only=cores_only)[0]
            ]
            found += _summed(listed, own.max(axis=1), tile_of_voxel, is_used.size, 1 / len(self._engines))
        return found

    def matrix(
        self,
        scenario: Scenario = NOMINAL,
        weighting: Weighting | None = None,
        *,
        voxels: Ints | None = None,
        is_used: Bools | None = None,
        cores_only: bool = False,
        progress: Progress = None,
    ) -> Influence:
        engines, errors = self._of(scenario), replace(scenario, phase="")
        steps = (progress_of_step(progress, index, len(engines)) for index in range(len(engines)))
        matrices = (
            engine.matrix(errors, weighting, voxels=voxels, is_used=is_used, cores_only=cores_only, progress=step)
            for engine, step in zip(engines, steps, strict=True)
        )
        return Influence.from_sparse(sum(own.to_sparse() * np.float32(1 / len(engines)) for own in matrices))

    def on_grid(self, grid: Grid, voxels: Ints) -> MatrixEngine:
        raise NotImplementedError("only the voxels of its own grid are followed through the phases")


def engine_for(
    make_engine: MatrixEngineMaker, source: Source, body: Body, layout: SpotLayout, workers: Workers
) -> MatrixEngine:
    """Make the engine for a body, which follows its breathing if it has phases."""
    if body.phases:
        return BreathingEngine(make_engine, source, body, layout, workers)
    return make_engine(source, body, layout, workers)


def _summed(
    listed: Sequence[Blocks], voxel_of_tile: Ints, tile_of_voxel: Ints, spot_count: int, share: float
) -> Iterator[Blocks]:
    """Add up the blocks of the same spot and tile, and yield this share of them in parts, by rising spot."""
    count = voxel_of_tile.size
    keys = [part.spots * np.int64(count) + tile_of_voxel[part.voxels] for part in listed]
    is_filled = np.zeros(spot_count * count, np.bool_)
    for own in keys:
        is_filled[own] = True
    filled, slot_of_key = np.flatnonzero(is_filled), np.empty(is_filled.size, np.int32)
    slot_of_key[filled], sums = np.arange(filled.size), np.zeros((filled.size, WIDTH), np.float32)
    for part, own in zip(listed, keys, strict=True):
        _add(slot_of_key[own], part.peaks, part.counts, sums)
    for first in range(0, filled.size, _BLOCKS_IN_A_PART):
        own, doses = filled[first : first + _BLOCKS_IN_A_PART], sums[first : first + _BLOCKS_IN_A_PART]
        spots, voxels = (own // count).astype(np.int32), voxel_of_tile[own % count].astype(np.int32)
        peaks = doses.max(axis=1)
        counts = (doses / peaks.clip(1e-30)[:, None] * FULL_COUNT + 0.5).astype(np.uint16)
        yield Blocks(spots, voxels, peaks * np.float32(share / FULL_COUNT), counts, int(spots[0]), int(spots[-1]))


@kernel
def _add(
    slots: NDArray[np.int32], peaks: NDArray[np.float32], counts: NDArray[np.uint16], sums: NDArray[np.float32]
) -> None:
    for block, slot in enumerate(slots):
        for lane in range(WIDTH):
            sums[slot, lane] += peaks[block] * np.float32(counts[block, lane])
