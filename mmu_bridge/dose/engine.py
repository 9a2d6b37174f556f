"""Define what the rest of the program may ask of a dose engine.

An engine is made for one patient and one layout of spots. Doses are physical, in Gy, for weights in 1e6 particles.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Protocol, Self

from mmu_bridge.dose.medium import Body
from mmu_bridge.dose.source import Source
from mmu_bridge.dose.weightings import Weighting
from mmu_bridge.dose.workers import Workers
from mmu_bridge.model.arrays import Bools, Floats, Ints
from mmu_bridge.model.blocks import Blocks
from mmu_bridge.model.delivery.delivery import Delivery
from mmu_bridge.model.delivery.spots import SpotLayout
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.influence import Influence
from mmu_bridge.model.matrix import EngineMatrix
from mmu_bridge.model.scenarios import Scenario

Progress = Callable[[float], None] | None
"""Is called now and then with the share of the work that is done."""
NOMINAL = Scenario()


def progress_between(progress: Progress, start: float, end: float) -> Progress:
    return None if progress is None else lambda share: progress((1 - share) * start + share * end)


def progress_of_step(progress: Progress, index: int, count: int) -> Progress:
    """Return the progress callback for one of `count` equal steps."""
    return progress_between(progress, index / count, (index + 1) / count)


class DoseEngine(Protocol):
    """A dose engine gives the whole dose of spots whose weights are known, with no matrix."""

    def beam_doses(
        self, weights: Floats, scenario: Scenario = NOMINAL, *, progress: Progress = None
    ) -> Iterator[Floats]:
        """Yield the dose of each beam of the layout in turn, with a value for each voxel of the dose grid."""


class MatrixEngine(DoseEngine, Protocol):
    """This engine also gives each spot's dose. A whole matrix times the weights is the sum of the beams' doses."""

    workers: Workers

    def reached(self) -> Bools:
        """Mark the voxels of the dose grid that it computes."""

    def doses(
        self,
        weights: Floats,
        scenarios: Sequence[Scenario],
        weighting: Weighting | None = None,
        voxels: Ints | None = None,
        *,
        progress: Progress = None,
    ) -> list[Floats]:
        """Compute the dose of all beams together in each scenario. With `voxels`, it is given for those alone."""

    def blocks(
        self,
        tiles: Ints,
        scenarios: Sequence[Scenario],
        weighting: Weighting | None,
        is_used: Bools,
        *,
        cores_only: bool,
    ) -> list[list[Blocks]]:
        """Compute each scenario's `matrix` in blocks. `tiles` has the sixteen voxels of each, or -1 for none."""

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
        """Compute the matrix. With `voxels` all other rows are empty, and with `is_used` all other columns.

        `cores_only` leaves out the low, smooth dose around each spot, which is most of the entries.
        """

    def on_grid(self, grid: Grid, voxels: Ints) -> "MatrixEngine":
        """Return the engine for these voxels of another dose grid."""


def matrices_of(
    engine: MatrixEngine, scenarios: Sequence[Scenario], weightings: Iterable[Weighting] = (), progress: Progress = None
) -> Iterator[Influence]:
    """Yield each scenario's whole matrix, and then the same for each weighting, making one at a time."""
    asked = list(product((None, *weightings), scenarios))
    for done, (weighting, scenario) in enumerate(asked):
        yield engine.matrix(scenario, weighting, progress=progress_of_step(progress, done, len(asked)))


MatrixEngineMaker = Callable[[Source, Body, SpotLayout, Workers], MatrixEngine]
"""Makes the engine for a machine's beam, a patient and some spots. A workflow is given one."""


def delivered_doses(
    engine: DoseEngine, delivery: Delivery, rbe: float, scenario: Scenario = NOMINAL, progress: Progress = None
) -> dict[int, Floats]:
    """Return each beam's dose for the course, times the RBE, by its number. The engine has the delivery's layout."""
    doses: dict[int, Floats] = {}
    parts = engine.beam_doses(rbe * delivery.course_weights, scenario, progress=progress)
    for number, dose in zip(delivery.numbers, parts, strict=True):
        doses[number] = doses[number] + dose if number in doses else dose
    return doses


@dataclass(frozen=True, eq=False, repr=False)
class ComputedMatrix(EngineMatrix):
    """This is a `Matrix` whose doses are whole and exact."""

    engine: MatrixEngine
    shape: tuple[int, int]
    scenario: Scenario
    weighting: Weighting | None = None
    is_exact: bool = False
    """If not, a solver gets only the spots' cores, which have about 95 % of the dose in a quarter of the entries."""

    @property
    def is_dosed(self) -> Bools:
        return self.engine.reached()

    def dose(self, weights: Floats, voxels: Ints | None = None) -> Floats:
        return self.doses([self], weights, voxels)[0]

    def doses(self, kindred: Sequence[Self], weights: Floats, voxels: Ints | None) -> list[Floats]:
        return self.engine.doses(weights, [own.scenario for own in kindred], self.weighting, voxels)

    def blocks(self, kindred: Sequence[Self], tiles: Ints, is_used: Bools) -> list[list[Blocks]]:
        scenarios = [own.scenario for own in kindred]
        return self.engine.blocks(tiles, scenarios, self.weighting, is_used, cores_only=not self.is_exact)

    def rows(self, voxels: Ints) -> Influence:
        return self.engine.matrix(self.scenario, self.weighting, voxels=voxels, cores_only=not self.is_exact)

    def columns(self, is_wanted: Bools) -> Influence:
        return self.engine.matrix(self.scenario, self.weighting, is_used=is_wanted)
