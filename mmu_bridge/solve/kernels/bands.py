"""Sweep bands of spots on several cores at once.

Spots far apart along the patient share little dose. So they are cut into bands, and every other band is swept at the
same time, each on its own copy of the dose. The bands follow from the matrix alone, not from the number of cores.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.runtime.compiled import kernel
from mmu_bridge.runtime.lanes import aligned_zeros, load, store, total
from mmu_bridge.runtime.parallel import in_parallel, parts
from mmu_bridge.solve.kernels.sweep import (
    Bounds,
    Columns,
    Earlier,
    Rows,
    SweepSchedule,
    coast,
    has_overshot,
    sweep,
    sweeps,
)
from mmu_bridge.solve.kernels.tiles import Counts, Singles, TileMatrix, Tiles


class Bands(NamedTuple):
    """This says where each spot lies along the patient, and how wide a band must be to keep its neighbours apart."""

    places_mm: Floats
    least_width_mm: float
    least_blocks: float

    @classmethod
    def of(cls, matrix: TileMatrix, tile_places_mm: Floats, width: float, least_blocks: float) -> "Bands":
        """Place the spots. The `width` is in spreads of a spot's squared dose."""
        moments = np.zeros((matrix.unit_gy.size, 3))
        arrays = matrix.starts, matrix.leading[1], matrix.tiles, matrix.counts, tile_places_mm
        in_parallel(lambda part: _moments(*arrays, part.start, part.stop, moments), parts(len(moments)))
        means, squares = moments[:, 1:].T / np.maximum(moments[:, 0], 1e-300)
        spreads = np.sqrt(np.maximum(squares - means**2, 0))[moments[:, 0] > 0]
        return cls(means, width * float(np.percentile(spreads, 90)), least_blocks)

    def cut(self, pool: Ints, work: Floats) -> list[Ints]:
        """Cut a pool into bands that are wide enough, and have enough blocks to visit."""
        order = np.argsort(self.places_mm[pool], kind="stable")
        places, done, cuts = self.places_mm[pool[order]], np.cumsum(work[order]), [0]
        while cuts[-1] < pool.size:
            wide = np.searchsorted(places, places[max(cuts[-1] - 1, 0)] + self.least_width_mm)
            cuts.append(int(max(wide, np.searchsorted(done, done[cuts[-1]] + self.least_blocks) + 1)))
        return [pool[order[first:last]] for first, last in pairwise(cuts)]


class FigureRows(NamedTuple):
    """These are the rows of figures such as mean doses, which bands share however far apart they are."""

    counts: Counts
    curvature: Singles


def sweeps_in_bands(
    places: Bands,
    figures: FigureRows,
    columns: Columns,
    bounds: Bounds,
    rows: Rows,
    pool: Ints,
    schedule: SweepSchedule,
    since_halt: int,
    random: NDArray[np.uint64],
    weights: Floats,
    earlier: Earlier,
) -> tuple[int, int]:
    """Do what `sweeps` does, with the even bands side by side and then the odd ones."""
    lengths = columns.ends - columns.starts
    bands = places.cut(pool, lengths[pool] * np.where(weights[pool] > 0, 1, 1 / schedule.sweeps_per_offer) + 1.0)
    if len(bands) < 3:
        return sweeps(columns, bounds, rows, pool, schedule, since_halt, random, weights, earlier)
    squares = [np.square(figures.counts[band] * columns.unit_gy[band, None]) for band in bands]
    gains = _gains([own / columns.curvature[band, None] for own, band in zip(squares, bands, strict=True)])
    curvature = columns.curvature.copy()
    for band, own, gain in zip(bands, squares, gains, strict=True):
        curvature[band] += np.einsum("ij,j->i", own, (gain - 1) * figures.curvature)
    columns, doses = (
        columns._replace(curvature=curvature),
        aligned_zeros(((len(bands) + 1) // 2, earlier.dose.size), np.float32),
    )
    streams = (
        np.random.SeedSequence(int(random[0])).generate_state(len(bands) + 1, np.uint64).astype(np.uint64)[:, None]
    )
    largest_first = sorted(range(len(bands)), key=lambda index: -lengths[bands[index]].sum())
    random[:], visits = streams[-1], 0

    def sweep_band(index: int) -> int:
        awake = bands[index][weights[bands[index]] != 0] if number % schedule.sweeps_per_offer else bands[index]
        _copy(rows.live_tiles, rows.dose, own := doses[index // 2])
        noise = schedule.noise * np.sqrt(hardness) * (1 - hardness)
        sweep(
            columns,
            bounds,
            rows._replace(dose=own, figure_gains=gains[index]),
            awake,
            hardness,
            noise,
            streams[index],
            weights,
        )
        return int(lengths[awake].sum())

    for number, hardness in enumerate(schedule.ramp):  # noqa: B007
        coast(pool, rows, schedule.momentum, since_halt, weights, earlier)
        for first in range(2):
            visits += sum(in_parallel(sweep_band, (index for index in largest_first if index % 2 == first)))
            _merge(rows.live_tiles, doses, np.ascontiguousarray(gains[first::2]), rows.dose)
        since_halt = 0 if has_overshot(pool, curvature, weights, earlier) else since_halt + 1
    return since_halt, visits


def _gains(reaches: list[Floats]) -> Singles:
    """Return by band and figure how many times its own change a band must expect, as others change the figure too.

    Their inverses add up to 1 over the bands that run together, so that those cannot overshoot (Cauchy-Schwarz).
    `reaches` has, by spot and figure of each band, the squared entry over the spot's curvature.
    """
    sizes = np.sqrt([own.sum(axis=0) for own in reaches])
    together = np.array([sizes[index % 2 :: 2].sum(axis=0) for index in range(len(reaches))])
    return np.asarray(np.divide(together, sizes, out=np.ones_like(sizes), where=sizes > 1e-6 * together), np.float32)


@kernel
def _moments(
    starts: Ints, ends: Ints, tiles: Tiles, counts: Counts, places_mm: Floats, first: int, last: int, moments: Floats
) -> None:
    for spot in range(first, last):
        for block in range(starts[spot], ends[spot]):
            share, place = total(load(counts, block) * load(counts, block)), places_mm[tiles[block]]
            moments[spot, 0] += share
            moments[spot, 1] += share * place
            moments[spot, 2] += share * place * place


@kernel
def _copy(tiles: Ints, dose: Singles, into: Singles) -> None:
    for tile in tiles:
        store(into, tile, load(dose, tile))


@kernel
def _merge(tiles: Ints, doses: Singles, gains: Singles, dose: Singles) -> None:
    """Add what each band has changed in its copy."""
    tile_count, figure_tiles = doses.shape[1] >> 4, gains.shape[1] >> 4
    for tile in tiles:
        before = merged = load(dose, tile)
        for band in range(len(gains)):
            change = load(doses, band * tile_count + tile) - before
            merged = merged + (change / load(gains, band * figure_tiles + tile) if tile < figure_tiles else change)
        store(dose, tile, merged)
