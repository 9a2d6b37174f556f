"""Load the kernels before a case is at hand."""

import numpy as np

from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.limits import resolve_limits
from mmu_bridge.model.delivery.spots import Spots
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.structure import Structure, StructureKind
from mmu_bridge.model.goals.demands import Demands, PlacedProtocol
from mmu_bridge.model.goals.metrics import PointDose
from mmu_bridge.model.goals.objective import Objective
from mmu_bridge.model.influence import Influence
from mmu_bridge.model.patient import Patient
from mmu_bridge.options.choices import Effort
from mmu_bridge.options.planning import SolverOptions
from mmu_bridge.solve.driver import solve


def warm_up() -> None:
    """Plan one spot in one voxel, since numba loads a kernel at its first call, which adds up to half a second."""
    origin, voxels = np.zeros(1), np.zeros(1, np.int32)
    grid, aim = Grid(origin, origin, origin, (1, 1, 1)), Objective(PointDose(), 1.0)
    target = Structure("Target", StructureKind.TARGET, grid, voxels.astype(np.int64))
    spots = Spots(np.full(1, 1e6), np.zeros(1), np.full(1, np.inf))
    matrix = Influence(1, np.arange(2), voxels, np.ones(1))
    case = Case(grid, Patient((target,)), PlacedProtocol((Demands((aim,)),)), scenarios=(matrix,), spots=spots)
    solve(case, resolve_limits(case), SolverOptions(effort=Effort.FAST))
