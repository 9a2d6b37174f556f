"""Say which goals can be checked on a fine dose grid, and hold one as that grid sees it."""

from collections.abc import Hashable
from typing import NamedTuple

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case
from mmu_bridge.model.geometry.points import Cells
from mmu_bridge.model.goals.objective import Quantity
from mmu_bridge.model.goals.protocol import FINE_MM, PlacedGoal
from mmu_bridge.model.matrix import EngineMatrix


class FineLimit(NamedTuple):
    """A fine limit bounds points whose `offsets` take the dose between a case's voxels to that on the fine grid."""

    key: Hashable
    side: int
    dose_gy: float
    free_count: int
    cells: Cells
    offsets: Floats


def has_fine_dose(case: Case) -> bool:
    """Say whether an engine can give a case's dose on a grid that is finer than its own."""
    is_plain = not (case.phase_engine or case.biology.alpha)
    return isinstance(case.scenarios[0], EngineMatrix) and is_plain and max(case.dose_grid.spacing_mm) > FINE_MM


def is_checkable(goal: PlacedGoal) -> bool:
    """Say whether a goal bounds points of the nominal dose of all beams."""
    ranked = goal.ranked
    is_nominal = not (goal.is_robust and goal.case.has_scenarios)
    return goal.is_voxel_wise and is_nominal and ranked.quantity is Quantity.DOSE and ranked.scope.beam is None
