"""Where spots go."""

import numpy as np

from mmu_bridge.dose.medium import Body
from mmu_bridge.dose.placement.coverage import Coverage
from mmu_bridge.model.delivery.spots import Beam
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.scenarios import ErrorScenarios


def test_spots_that_are_closer_than_the_slices_cover_both_ends_of_the_target():
    """Slices of 5 mm from z = -5 to 5, and one more as the margin, end at 12.5 mm on either side."""
    grid = Grid(2.0 * np.arange(-10, 11), 2.0 * np.arange(-10, 11), 5.0 * np.arange(-5, 6), (2, 2, 5))
    target = np.zeros(grid.shape, bool)
    target[4:7, 8:13, 8:13] = True
    body = Body(grid, np.ones(grid.shape, np.float32), target, grid, np.arange(grid.size, dtype=np.int32))
    beam, energies, peaks = Beam(0, 0, (0, 0, 0), 1e4), np.array([50.0]), np.array([21.0])
    spots = Coverage(body, beam, 3.0, ErrorScenarios(), (400, 400), energies, peaks).spots()
    assert np.unique(spots[:, 1]).tolist() == list(range(-12, 13, 3))
