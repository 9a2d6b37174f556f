"""Compute the pencil beam's dose of any spots, as matrices or summed with their weights."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mmu_bridge.dose.engine import NOMINAL, Progress, progress_between
from mmu_bridge.dose.medium import Body, cropped
from mmu_bridge.dose.pencil_beam.block import LayerSpots, VoxelBlock
from mmu_bridge.dose.pencil_beam.deposit import SpotPositions, add_at, copy_columns
from mmu_bridge.dose.pencil_beam.layer import TabulatedLayer, make_layer
from mmu_bridge.dose.pencil_beam.view import BeamView, look_along
from mmu_bridge.dose.pencil_beam.voxel_tiles import Nozzle
from mmu_bridge.dose.source import Source
from mmu_bridge.dose.tracing import Singles
from mmu_bridge.dose.weightings import Weighting
from mmu_bridge.dose.workers import Workers
from mmu_bridge.model.arrays import Bools, Floats, Ints
from mmu_bridge.model.blocks import Blocks
from mmu_bridge.model.delivery.spots import SpotLayout
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.influence import Influence
from mmu_bridge.model.scenarios import Scenario
from mmu_bridge.runtime.lanes import WIDTH

Result = TypeVar("Result")

_BLOCK_VOXELS = 1 << 14
"""So that a task's voxels stay in the processor's cache. No result depends on it."""
_SHIFTS_IN_A_BLOCK = 8
"""So many take twice the room of a voxel's other figures, so a block is then smaller."""
_KEPT_VIEW_VOXELS = 6_000_000
"""Views take 68 bytes a voxel. Those beyond 400 MB, as of an arc, are traced again for each use."""
_COUNTING_SHARE = 0.3
"""Of the time that a matrix takes."""
_USUAL_SHIFT_MM, _USUAL_DEPTH_FACTOR = 10.0, 0.9
"""A view allows for errors of this size, so that it seldom has to be traced again."""


@dataclass(frozen=True, eq=False)
class _Field:
    """A field is the spots of one beam that have one range shifter, or none. Each layer's are by rising Y."""

    beam: int
    shifter_mm: float
    shifter_place_mm: float | None
    layers: list[tuple[TabulatedLayer, Ints]]


class _Request(NamedTuple):
    """A request says what to compute: in which scenarios, of which spots, and at which voxels of each view."""

    scenarios: Sequence[Scenario]
    weighting: Weighting | None
    is_used: Bools
    select: Callable[[BeamView], BeamView] = lambda view: view
    cores_only: bool = False
    joins_shifts: bool = True
    """Whether one task takes all scenarios of a depth factor."""


class PencilBeam:
    """This `MatrixEngine` traces each beam once, and then each block of its voxels is a task for each scenario."""

    def __init__(self, source: Source, body: Body, layout: SpotLayout, workers: Workers) -> None:
        self._source, self._body, self._layout, self.workers = source, cropped(body, 0), layout, workers
        self._fields = list(_fields(source, layout))
        self._reached: Bools | None = None
        self._kept: tuple[tuple[float, float], tuple[BeamView, ...]] = (_USUAL_SHIFT_MM, _USUAL_DEPTH_FACTOR), ()
        """The errors that the views allow for, and the first fields' views. Threads only ever replace it whole."""

    def beam_doses(
        self, weights: Floats, scenario: Scenario = NOMINAL, *, progress: Progress = None
    ) -> Iterator[Floats]:
        size, beam = self._body.dose_grid.size, 0
        dose = np.zeros(size)
        for own, block, (values,) in self._doses(weights, _Request([scenario], None, weights != 0), progress):
            while beam < own:
                yield dose
                beam, dose = beam + 1, np.zeros(size)
            dose[block.view.voxels] += values
        yield dose
        yield from (np.zeros(size) for _ in self._layout.beams[beam + 1 :])

    def doses(
        self,
        weights: Floats,
        scenarios: Sequence[Scenario],
        weighting: Weighting | None = None,
        voxels: Ints | None = None,
        *,
        progress: Progress = None,
    ) -> list[Floats]:
        size = self._body.dose_grid.size if voxels is None else voxels.size
        doses, place_of_voxel = (
            {own: np.zeros(size) for own in scenarios},
            np.empty(self._body.dose_grid.size, np.int32),
        )
        place_of_voxel[slice(None) if voxels is None else voxels] = np.arange(size, dtype=np.int32)
        request = _Request(list(doses), weighting, weights != 0, partial(self._part, voxels))
        for _, block, values in self._doses(weights, request, progress):
            places = place_of_voxel[block.view.voxels]
            for scenario, own in zip(block.scenarios, values, strict=True):
                add_at(doses[scenario], places, own)
        return [doses[scenario] for scenario in scenarios]

    def _doses(
        self, weights: Floats, request: _Request, progress: Progress = None
    ) -> Iterator[tuple[int, VoxelBlock, Singles]]:
        def task(block: VoxelBlock) -> Callable[[], Singles]:
            return partial(block.doses, [weights[layer.numbers].astype(np.float32) for layer in block.layers])

        return self._run(task, request, progress)

    def blocks(
        self,
        tiles: Ints,
        scenarios: Sequence[Scenario],
        weighting: Weighting | None,
        is_used: Bools,
        *,
        cores_only: bool,
    ) -> list[list[Blocks]]:
        size = self._body.dose_grid.size
        found = {own: list[Blocks]() for own in scenarios}
        request = _Request(list(found), weighting, is_used, lambda view: view.in_tiles(tiles, size), cores_only, False)
        for _, block, listed in self._run(lambda block: block.blocks, request, None):
            found[block.scenarios[0]] += listed
        return [list(found[own]) for own in scenarios]

    def reached(self) -> Bools:
        if self._reached is None:
            reached = np.zeros(self._body.dose_grid.size, np.bool_)
            for view in self._looks([NOMINAL]):
                reached[view.voxels] = True
            self._reached = reached
        return self._reached

    def _part(self, voxels: Ints | None, view: BeamView) -> BeamView:
        if voxels is None:
            return view
        is_wanted = np.zeros(self._body.dose_grid.size, np.bool_)
        is_wanted[voxels] = True
        return view if (is_seen := is_wanted[view.voxels]).all() else view.part(np.flatnonzero(is_seen))

    def on_grid(self, grid: Grid, voxels: Ints) -> "PencilBeam":
        own = copy(self)  # which keeps the layers' tables
        own._body, own._reached, own._kept = self._body.on_grid(grid, voxels), None, ((0.0, 1.0), ())
        return own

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
        """Compute the matrix, counting the entries first so that they can go straight to their places."""
        is_used = np.ones(self._layout.beam.size, np.bool_) if is_used is None else is_used

        def ascending(view: BeamView) -> BeamView:
            return (view := self._part(voxels, view)).part(np.argsort(view.voxels))

        request = _Request([scenario], weighting, is_used, ascending, cores_only)
        counted = self._run(lambda block: block.counts, request, progress_between(progress, 0, _COUNTING_SHARE))
        parts, starts = [(block.spots, counts) for _, block, counts in counted], np.zeros(1 + request.is_used.size, int)
        for spots, counts in parts:
            starts[spots + 1] += counts
        starts = starts.cumsum()
        rows, values, ends = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32), starts.copy()
        places = []
        for spots, counts in parts:
            places.append((counts, ends[spots]))
            ends[spots] += counts
        coming = iter(places)

        def task(block: VoxelBlock) -> Callable[[], Any]:
            counts, own = next(coming)
            if self.workers.share_memory:
                return partial(block.write, own, rows, values)
            return partial(block.entries, counts)

        written = self._run(task, request, progress_between(progress, _COUNTING_SHARE, 1))
        for (_, _, entries), (counts, own) in zip(written, places, strict=True):
            if entries:
                copy_columns(counts, entries[0], entries[1], own, rows, values)
        return Influence(self._body.dose_grid.size, starts, rows, values)

    def _run(
        self, task: Callable[[VoxelBlock], Callable[[], Result]], request: _Request, progress: Progress
    ) -> Iterator[tuple[int, VoxelBlock, Result]]:
        """Yield each block with its beam's index and its result, by field and in the order of its view."""
        started: deque[tuple[int, VoxelBlock, float]] = deque()

        def tasks() -> Iterator[Callable[[], Result]]:
            for one in self._blocks(request):
                started.append(one)
                yield task(one[1])

        for result in self.workers.run(tasks()):
            beam, block, share = started.popleft()
            yield beam, block, result
            if progress and share < 1:
                progress(share)
        if progress:
            progress(1.0)

    def _blocks(self, request: _Request) -> Iterator[tuple[int, VoxelBlock, float]]:
        """Yield each block with its beam's index, and the share of the work that is done with it."""
        layout, (scenarios, weighting, is_used, select, cores_only, joins_shifts) = self._layout, request
        x_mm, y_mm = layout.x_mm.astype(np.float32), layout.y_mm.astype(np.float32)
        tables = cache(lambda layer: layer.tables(weighting))
        tissue = None if weighting is None else weighting.tissue_of_voxel
        factors = dict.fromkeys(scenario.depth_factor for scenario in scenarios)
        alike = [[own for own in scenarios if own.depth_factor == factor] for factor in factors]
        alike = alike if joins_shifts else [[own] for own in scenarios]
        for done, (field, view) in enumerate(zip(self._fields, self._looks(scenarios), strict=True)):
            used = ((layer, spots[is_used[spots]]) for layer, spots in field.layers)
            layers = [
                LayerSpots(tables(layer), own, SpotPositions.at(x_mm[own], y_mm[own]))
                for layer, own in used
                if own.size
            ]
            if not layers:
                continue
            seen, place_mm = select(view), -np.inf if field.shifter_place_mm is None else field.shifter_place_mm
            setting = layout.beams[field.beam], Nozzle(float(self._source.nozzle_mm), float(place_mm)), layers
            size = _BLOCK_VOXELS // (1 + max(map(len, alike)) // _SHIFTS_IN_A_BLOCK) // WIDTH * WIDTH
            for first in range(0, seen.voxels.size, size):
                part = seen.part(slice(first, first + size))
                curves = np.full(part.voxels.size, weighting is not None, np.int16)
                curves = curves if tissue is None else curves + tissue[part.voxels]
                share = (done + (first + part.voxels.size) / seen.voxels.size) / len(self._fields)
                for own in alike:
                    yield field.beam, VoxelBlock(*setting, part, own, curves, cores_only), share

    def _looks(self, scenarios: Sequence[Scenario]) -> Iterator[BeamView]:
        """Yield each field's view."""
        (shift_mm, factor), kept = self._kept
        needed = (
            max(shift_mm, *(float(np.linalg.norm(own.shift_mm)) for own in scenarios)),
            min(factor, *(own.depth_factor for own in scenarios)),
        )
        if needed != (shift_mm, factor):
            self._kept = needed, (kept := ())
        yield from kept
        looks = (self._look(field, *needed) for field in islice(self._fields, len(kept), None))
        for index, view in enumerate(self.workers.run(looks), len(kept)):
            allowed, views = self._kept
            is_next = index == len(views) and needed == allowed
            if is_next and sum(one.voxels.size for one in (*views, view)) <= _KEPT_VIEW_VOXELS:
                self._kept = needed, (*views, view)
            yield view

    def _look(self, field: _Field, shift_mm: float, depth_factor: float) -> Callable[[], BeamView]:
        layout, spots = self._layout, np.concatenate([spots for _, spots in field.layers])
        beam, aims = layout.beams[field.beam], np.array([layout.x_mm[spots], layout.y_mm[spots]])
        window = np.array([aims.min(axis=1), aims.max(axis=1)])
        # The spare mm are for rays that diverge.
        reach_mm = 1.05 * (max(layer.physical.reach_mm for layer, _ in field.layers) + shift_mm)
        deepest_mm = max(layer.deepest_mm for layer, _ in field.layers) / depth_factor
        body, particle = self._body.seen_by(beam), self._source.particle
        return partial(look_along, body, beam, particle, field.shifter_mm, window, reach_mm, deepest_mm)


def _fields(source: Source, layout: SpotLayout) -> Iterator[_Field]:
    layer_of = cache(partial(make_layer, source))
    keys = np.array([layout.beam, layout.shifter, layout.energy_mev, layout.focus])
    order = np.lexsort((layout.x_mm, layout.y_mm, *keys[::-1]))
    layers = np.split(order, 1 + np.flatnonzero(np.diff(keys[:, order]).any(axis=0)))
    for (beam, device), own in groupby(layers, lambda spots: (layout.beam[spots[0]], layout.shifter[spots[0]])):
        thickness_mm, place_mm = 0.0, None
        if device >= 0:
            shifter = layout.shifters[device]
            thickness_mm = float(shifter.water_thickness_mm)
            place_mm = layout.beams[beam].source_distance_mm - shifter.source_distance_mm
        settings = ((float(layout.energy_mev[spots[0]]), int(layout.focus[spots[0]]), spots) for spots in own)
        found = [(layer_of(energy, focus, thickness_mm, place_mm or 0.0), spots) for energy, focus, spots in settings]
        yield _Field(int(beam), thickness_mm, place_mm, found)
