"""Which voxels become rows of the tile matrix, and in what order."""

from dataclasses import dataclass

import numpy as np

from mmu_bridge.model.arrays import Bools, Ints
from mmu_bridge.model.case import Case
from mmu_bridge.model.constraint import Constraint, ConstraintKind
from mmu_bridge.model.evaluation import scenarios_needed
from mmu_bridge.model.grid import Grid
from mmu_bridge.model.objective import Objective, ObjectiveKind, Robustness
from mmu_bridge.model.protocol import Part
from mmu_bridge.model.structure import Structure
from mmu_bridge.solve.kernels.lanes import WIDTH
from mmu_bridge.solve.kernels.tiles import TileMatrix, Tiles, build_tile_matrix, count_blocks, dosed_voxels

BY_SCENARIO = (Robustness.STOCH, Robustness.COWC, Robustness.OWC)
FIGURE_KINDS = (ObjectiveKind.MEAN_DOSE, ObjectiveKind.EUD, ConstraintKind.MEAN_DOSE, ConstraintKind.EUD)


@dataclass(frozen=True, eq=False)
class Region:
    """An optimised structure's rows."""

    structure: Structure
    rows: Ints
    """Shape (scenarios, voxels kept). Voxels that no spot reaches are kept only where a term needs them."""
    voxel_count: int


def build_rows(case: Case, parts: list[Part], *, everywhere: bool) -> tuple[TileMatrix, list[Region], Tiles]:
    """A region for each part, and each voxel's nominal row or -1. `everywhere` gives one to all that get dose."""
    scenario_count = scenarios_needed(case)
    goals: list[tuple[Objective | Constraint, ...]] = [(*s.objectives, *s.constraints) for s, _ in parts]
    members = [voxels for _, voxels in parts]
    rest = []
    if everywhere:
        is_dosed = dosed_voxels(case.scenarios[0])
        rest = [np.flatnonzero(is_dosed)]
        for index, own in enumerate(goals):
            if all(goal.robustness is Robustness.NONE and _ignores_undosed_voxels(goal) for goal in own):
                members[index] = members[index][is_dosed[members[index]]]
    position_of_voxel, position_count = _positions(case.dose_grid, sorted(members, key=len) + rest)

    robust_positions = np.full_like(position_of_voxel, -1) if scenario_count > 1 else position_of_voxel
    is_kept = np.zeros(position_count // WIDTH, np.bool_)
    for voxels, own in zip(members, goals, strict=True):
        if any(goal.robustness is not Robustness.NONE for goal in own):
            robust_positions[voxels] = position_of_voxel[voxels]
        if not all(map(_ignores_undosed_voxels, own)):
            is_kept[position_of_voxel[voxels] // WIDTH] = True
    positions = [position_of_voxel] + [robust_positions] * (scenario_count - 1)
    counted = [count_blocks(case.scenarios[s], positions[s], is_kept.size) for s in range(scenario_count)]
    is_kept |= np.logical_or.reduce([reached for _, _, reached in counted])

    figure_rows = sum(
        scenario_count if goal.robustness in BY_SCENARIO else 1
        for own in goals
        for goal in own
        if goal.kind in FIGURE_KINDS
    )
    figure_tiles = -(-figure_rows // WIDTH)
    kept_rows = int(is_kept.sum()) * WIDTH
    first_rows = figure_tiles * WIDTH + kept_rows * np.arange(scenario_count)
    row_of_position = np.append(_compacted(is_kept), -1).astype(np.int32)
    scenarios = [
        (case.scenarios[s], (row_of_position + first * (row_of_position >= 0))[positions[s]], counted[s][0])
        for s, first in enumerate(first_rows.astype(np.int32))
    ]
    peaks = np.maximum.reduce([peak for _, peak, _ in counted])
    matrix = build_tile_matrix(scenarios, peaks, case.rbe, int(first_rows[-1] + kept_rows) // WIDTH, figure_tiles)
    regions = []
    for (structure, whole), voxels in zip(parts, members, strict=True):
        own_positions = np.sort(position_of_voxel[voxels])
        rows = row_of_position[own_positions[is_kept[own_positions // WIDTH]]]
        regions.append(Region(structure, first_rows[:, None] + rows, whole.size))
    return matrix, regions, scenarios[0][1]


def _ignores_undosed_voxels(goal: Objective | Constraint) -> bool:
    if isinstance(goal, Constraint):
        return goal.kind is ConstraintKind.MEAN_DOSE or (goal.kind is ConstraintKind.DOSE and goal.lower == 0)
    return goal.kind in (ObjectiveKind.SQUARED_OVERDOSING, ObjectiveKind.MAX_DVH, ObjectiveKind.MEAN_DOSE)


def _compacted(is_kept: Bools) -> Ints:
    rows = (np.cumsum(is_kept) - 1)[:, None] * WIDTH + np.arange(WIDTH)
    return np.where(is_kept[:, None], rows, -1).reshape(-1)


def _positions(grid: Grid, groups: list[Ints]) -> tuple[Tiles, int]:
    """Number the voxels by their first group, then along a Z-order curve, so that a tile is a compact clump.

    Voxels in no group get -1. Each group starts a new tile.
    """
    position_of_voxel = np.full(grid.size, -1, np.int32)
    spaced = sum(((np.arange(max(grid.shape)) >> bit) & 1) << 3 * bit for bit in range(17))
    free = 0
    for voxels in groups:
        voxels = voxels[position_of_voxel[voxels] < 0]
        x, y, z = (np.asarray(spaced)[index] for index in grid.indices(voxels))
        position_of_voxel[voxels[np.argsort(y | x << 1 | z << 2)]] = free + np.arange(voxels.size)
        free += -(-voxels.size // WIDTH) * WIDTH
    return position_of_voxel, free
