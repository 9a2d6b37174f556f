"""Give a plan's dose on a fine grid as `recompute` would, which traces a fine CT in smaller voxels for it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mmu_bridge.dose import MatrixEngine
from mmu_bridge.dose.medium import merged_voxels
from mmu_bridge.intake.medium import medium_of
from mmu_bridge.intake.setup import Setup
from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.goals.protocol import FINE_MM
from mmu_bridge.model.scenarios import Scenario
from mmu_bridge.runtime.assumptions import unsaid_assumptions


@dataclass(frozen=True, eq=False)
class Refined:
    """This is the `FineEngine` of a case whose patient does not breathe."""

    setup: Setup
    engine: MatrixEngine

    def dose(self, weights: Floats, grid: Grid, voxels: Ints) -> Floats:
        own = self._traced.on_grid(grid, voxels)
        own.workers = self.engine.workers
        return own.doses(weights, [Scenario()])[0]

    @cached_property
    def _traced(self) -> MatrixEngine:
        setup, arrangement, steps_mm = self.setup, self.setup.arrangement, (FINE_MM,) * 3
        ct = setup.patient.image.grid
        if np.array_equal(merged_voxels(ct, steps_mm), merged_voxels(ct, setup.dose_grid.spacing_mm)):
            return self.engine
        # The medium takes only the voxel size from this grid, as each dose names its own.
        corner = ct.covering(steps_mm, np.add.outer(ct.origin_mm, [0, FINE_MM]))
        placed = setup.patient, arrangement.target, corner, arrangement.aims
        with unsaid_assumptions():  # they were said of the plan's own grid
            medium = medium_of(*placed, all_matter=setup.options.all_matter, couch=arrangement.machine.couch)
        return replace(setup, medium=medium).engine(self.engine.workers)
