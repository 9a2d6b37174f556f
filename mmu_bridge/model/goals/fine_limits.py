"""Say which goals can be checked on a fine dose grid, and hold one as that grid sees it."""

from collections.abc import Hashable
from typing import NamedTuple

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case
from mmu_bridge.model.geometry.points import Cells
from mmu_bridge.model.goals.metrics import FractionMetric
from mmu_bridge.model.goals.objective import Quantity
from mmu_bridge.model.goals.protocol import FINE_MM, PlacedGoal


class FineLimit(NamedTuple):
    """A fine limit bounds points whose `offsets` take the dose between a case's voxels to that on the fine grid."""

    key: Hashable
    side: int
    dose_gy: float
    free_count: int
    cells: Cells
    offsets: Floats
    point_count: int
    """Of all its structure's points. Those that are not in `cells` have no dose, or are far inside the limit."""
    metric: FractionMetric | None
    """What it bounds, if that is not each point."""


def has_fine_dose(case: Case) -> bool:
    """Say whether an engine can give a case's dose on a grid that is finer than its own."""
    return case.fine_engine is not None and not case.biology.alpha and max(case.dose_grid.spacing_mm) > FINE_MM


def is_checkable(goal: PlacedGoal) -> bool:
    """Say whether a goal is about the nominal physical dose of all beams, or about a limit that amounts to one."""
    ranked = goal.ranked
    is_nominal = not (goal.is_robust and goal.case.has_scenarios)
    is_physical = not ranked.models and (goal.is_voxel_wise or not goal.spelled.equivalent)
    return is_physical and is_nominal and ranked.quantity is Quantity.DOSE and ranked.scope.beam is None
