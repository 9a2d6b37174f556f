"""Compute Monte Carlo dose of any spots, in independent batches whose spread gives the noise."""

import math
import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import cache
from itertools import count, product

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.dose.engine import NOMINAL, Progress
from mmu_bridge.dose.medium import Body
from mmu_bridge.dose.monte_carlo.batch import Batch
from mmu_bridge.dose.monte_carlo.beam import BeamFiles, beam_files, require_known_physics
from mmu_bridge.dose.monte_carlo.materials import SHIFTER
from mmu_bridge.dose.monte_carlo.phantom import Phantom
from mmu_bridge.dose.monte_carlo.program import Program
from mmu_bridge.dose.monte_carlo.simulation import Simulation
from mmu_bridge.dose.source import Source
from mmu_bridge.dose.workers import Workers, local_workers
from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.delivery.spots import SpotLayout
from mmu_bridge.model.monte_carlo import WANTED_NOISE_PERCENT, MonteCarloRun
from mmu_bridge.model.scenarios import Scenario
from mmu_bridge.runtime.cores import core_count

_NOISE_LEEWAY = 1.05
_TRIAL_PROTONS = 200_000
"""They show how many it takes."""
_MOST_PROTONS = 2_000_000_000
"""A day of one core. Beyond it, the noise is left as it is."""
_BATCHES, _BATCH_PROTONS = 32, (100_000, 500_000)
"""Enough for many cores and for progress; starting the program costs about as much as 10,000 protons."""
_FEWEST_PROTONS = 160
_TOP_VOXELS = 100
"""Their mean stands for the maximum, which noise would inflate."""


@dataclass(eq=False)
class _Tally:
    """A tally holds beams that can be in one run of the program, and the running mean of their batches (Welford)."""

    group: int
    phantom: Phantom
    files: BeamFiles
    weight: float
    protons: int = 0
    batches: int = 0
    mean: NDArray[np.float32] = field(default_factory=lambda: np.zeros(1, np.float32))
    squares: NDArray[np.float32] = field(default_factory=lambda: np.zeros(1, np.float32))

    def add(self, dose: NDArray[np.float32], protons: int) -> None:
        self.protons, self.batches = self.protons + protons, self.batches + 1
        step = (self.weight * dose - self.mean).astype(np.float32)
        self.mean = self.mean + np.float32(protons / self.protons) * step
        self.squares = self.squares + np.float32(protons * (1 - protons / self.protons)) * step**2

    @property
    def variance(self) -> NDArray[np.float32]:
        return self.squares / np.float32((self.batches - 1) * self.protons)


class MonteCarlo:
    """This `DoseEngine` gives dose to water. Each call has new seeds, and no result depends on the number of
    workers."""

    def __init__(
        self,
        program: Program,
        source: Source,
        body: Body,
        layout: SpotLayout,
        workers: Workers,
        protons: int | None = None,
        stream: int = 0,
    ) -> None:
        """Set up the engine. Without `protons`, a run goes on to the noise that is asked of it. Each `stream` has seeds
        of its own."""
        require_known_physics(source, layout.energy_mev)
        self.program, self._source, self._body, self._layout = program, source, body, layout
        self._workers, self._protons, self._phantom = workers, protons, cache(Phantom.of)
        # A seed of 0 would stand for the clock.
        self._seeds = (1 + int(np.random.default_rng([batch, stream]).integers(2**30)) for batch in count())

    def beam_doses(
        self, weights: Floats, scenario: Scenario = NOMINAL, *, progress: Progress = None
    ) -> Iterator[Floats]:
        return self.simulate(weights, scenario, progress=progress).group_doses()

    def simulate(
        self,
        weights: Floats,
        scenario: Scenario = NOMINAL,
        *,
        groups: Ints | None = None,
        noise_percent: float = WANTED_NOISE_PERCENT,
        progress: Progress = None,
    ) -> Simulation:
        """Simulate each group of beams. `groups` numbers them from 0, to sum an arc's; by default none are summed."""
        groups = np.arange(len(self._layout.beams)) if groups is None else groups
        tallies, report = list(self._tallies(weights, scenario, groups)), progress or (lambda _: None)
        done, wanted, shown = 0, self._protons or _TRIAL_PROTONS, 0.0
        while True:
            is_trial = not (done or self._protons)
            with closing(self._run(tallies, wanted - done, scenario.depth_factor)) as batches:
                for protons in batches:
                    done += protons
                    report(shown := max(shown, 0.0 if is_trial else min(done / wanted, 0.999)))
            result = self._summed(tallies, int(groups.max()) + 1)
            excess = result.run.noise_percent / noise_percent
            if self._protons or excess <= _NOISE_LEEWAY or done >= _MOST_PROTONS:
                report(1.0)
                return result
            wanted = min(math.ceil(done * excess**2), _MOST_PROTONS)

    def _tallies(self, weights: Floats, scenario: Scenario, groups: Ints) -> Iterator[_Tally]:
        layout, shifter = self._layout, self.program.materials.named[SHIFTER]
        together: dict[tuple[int, Body, tuple[float, float]], list[int]] = {}
        phases = self._body.in_phases(scenario.phase)  # which share the protons of a 4D dose
        for (index, beam), phase in product(enumerate(layout.beams), phases):
            key = int(groups[index]), phase.seen_by(beam), beam.source_distances_mm
            together.setdefault(key, []).append(index)
        for (group, body, _), beams in together.items():
            if (spots := np.flatnonzero(np.isin(layout.beam, beams) & (weights > 0))).size:
                phantom = self._phantom(body, layout.beams[beams[0]].turn)
                files = beam_files(self._source, layout, spots, weights, phantom, shifter, scenario)
                yield _Tally(group, phantom, files, float(weights[spots].sum()) / len(phases))

    def _run(self, tallies: Sequence[_Tally], protons: int, depth_factor: float) -> Generator[int, None, None]:
        """Add about so many protons to the tallies, each by its weight, and yield each batch's count as it ends."""
        size, total = np.clip(protons / _BATCHES, *_BATCH_PROTONS), sum(tally.weight for tally in tallies)
        planned = []
        for tally in tallies:
            own = protons * tally.weight / total
            parts = max(math.ceil(own / size), 2 - tally.batches, 1)
            planned += [(tally, max(round(own / parts), _FEWEST_PROTONS))] * parts
        with ExitStack() as stack:
            workers, stop = self._workers, None
            if workers.share_memory:  # the threads only wait, each for a process
                workers, stop = stack.enter_context(local_workers(core_count())), threading.Event()
                stack.callback(stop.set)
            tasks = (
                Batch(self.program, tally.phantom, tally.files, depth_factor, own, next(self._seeds), stop).dose
                for tally, own in planned
            )
            doses = stack.enter_context(closing(workers.run(tasks)))
            for (tally, own), dose in zip(planned, doses, strict=True):
                tally.add(self._on_own_voxels(dose, tally.phantom), own)
                yield own

    def _on_own_voxels(self, dose: NDArray[np.float32], phantom: Phantom) -> NDArray[np.float32]:
        """Move a dose to the body's dose voxels, since a beam that lacks a bolus has fewer."""
        whole = np.zeros(self._body.dose_grid.size, np.float32)
        whole[phantom.dose_voxels] = dose
        return whole[self._body.dose_voxels]

    def _summed(self, tallies: Sequence[_Tally], group_count: int) -> Simulation:
        body, nothing = self._body, np.zeros(self._body.dose_voxels.size, np.float32)
        doses = [sum((t.mean for t in tallies if t.group == group), nothing) for group in range(group_count)]
        variances = [sum((t.variance for t in tallies if t.group == group), nothing) for group in range(group_count)]
        total, variance = sum(doses, nothing), sum(variances, nothing)
        in_target = body.dose_grid.to_flat(body.grid.sample_nearest(body.target, body.dose_grid))[body.dose_voxels]
        is_high = total > np.sort(total)[-_TOP_VOXELS:].mean() / 2
        # A plan's targets may lack contours, or lie beside its field.
        is_judged = in_target & (total > 0) if (in_target & is_high).any() else is_high
        is_judged &= total >= np.percentile(total[is_judged], 90) / 2 if is_judged.any() else False
        noise = float(np.sqrt(variance[is_judged].mean()) / total[is_judged].mean()) if is_judged.any() else 0.0
        run = MonteCarloRun(self.program.path.name, sum(tally.protons for tally in tallies), 100 * noise)
        return Simulation(doses, variances, body, run)
