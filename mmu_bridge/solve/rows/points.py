"""View a structure as drawn, whose points lie between the rows of the tile matrix."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.geometry.points import Cells
from mmu_bridge.solve.kernels.cells import farthest_corners, interpolate, spread_to_corners
from mmu_bridge.solve.kernels.surrogate import Surrogate
from mmu_bridge.solve.kernels.tiles import Singles
from mmu_bridge.solve.rows.views import Scenarios, VoxelRows


@dataclass(frozen=True, eq=False)
class PointRows(Scenarios):
    """These points take their values from the dose of the voxels around, so a fine CT adds no rows."""

    voxels: VoxelRows
    """Those of `cells`, in their order."""
    cells: Cells
    offsets: Floats | None = None
    """What each point has on top of that, such as an earlier dose."""

    def in_scenarios(self, scenarios: slice, worst_side: int = 0) -> Self:
        return replace(self, voxels=self.voxels.in_scenarios(scenarios), worst_side=worst_side)

    def __len__(self) -> int:
        return len(self.voxels)

    def look(self, values: Singles) -> Floats:
        return self.in_cells(self.voxels.look(values), np.arange(len(self.cells.corners)))

    def in_cells(self, local: Floats, chosen: Ints) -> Floats:
        """Return the points of some cells in each scenario, from what `voxels.look` gave."""
        found = interpolate(local, self.cells, chosen)
        if self.offsets is not None:
            found += self.offsets[self.cells.points_of(chosen)]
        return found

    def farthest(self, local: Floats, side: int) -> Floats:
        """Return for each cell a bound that side * value passes at none of its points, in any scenario."""
        found = farthest_corners(local, self.cells, side)
        return found if self.offsets is None else found + self._farthest_offsets[side]

    @cached_property
    def _farthest_offsets(self) -> dict[int, Floats]:
        assert self.offsets is not None
        return {side: np.maximum.reduceat(side * self.offsets, self.cells.starts[:-1]) for side in (-1, 1)}

    def total(self, values: Singles) -> float:
        if self.worst_side:
            return super().total(values)
        return float((self.voxels.look(values) * self._volumes).sum()) + len(self) * self._total_offset

    @cached_property
    def _total_offset(self) -> float:
        return 0.0 if self.offsets is None else float(self.offsets.sum())

    def add_transposed(self, per_point: Floats | float, per_row: Singles) -> None:
        spread = (
            spread_to_corners(per_point, self.cells) if isinstance(per_point, np.ndarray) else per_point * self._volumes
        )
        self.voxels.add_transposed(spread, per_row)

    def add_curvature(self, surrogate: Surrogate, weights: Floats) -> None:
        self.voxels.add_curvature(surrogate, spread_to_corners(weights, self.cells))

    @cached_property
    def _volumes(self) -> Floats:
        """How many points' worth each voxel counts in a sum over them."""
        return spread_to_corners(np.ones((1, len(self.cells.shares))), self.cells)
