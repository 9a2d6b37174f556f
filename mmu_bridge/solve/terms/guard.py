"""What keeps a plan sane where its goals say nothing: a ceiling on every voxel, and a liking for less dose."""

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.solve.kernels.lanes import WIDTH, aligned_zeros
from mmu_bridge.solve.kernels.surrogate import Surrogate
from mmu_bridge.solve.kernels.tiles import Singles, TileMatrix

_NEAR, _TOLERATED, _ABSURD = -0.02, 0.03, 0.06
"""Shares of a voxel's ceiling above it: where its penalty is set up, stiffens, and counts as a missed constraint."""
_FIRST_WEIGHT, _GROWTH, _STIFFEST, _FADING = 0.25, 2.0, 50.0, 0.7
"""A voxel's penalty starts as this share of a target voxel's, and ends as this many of any that asks for dose."""
_OBJECTIVE_SHARE = 1e-3
"""As much dose as the target's, anywhere, costs this share of the objective: enough to break ties, and no more."""
_LEAST_PRICE, _FIRST_PRICE = 1e-7, 2e-3
"""The same, as shares of the objective of an empty plan. The high one leads across a flat objective, and fades."""
_FLAT = 1e-6


class Guard:
    def __init__(
        self, matrix: TileMatrix, rows: Ints, ceilings_gy: Floats, voxel_weight: float, scale: tuple[float, float]
    ) -> None:
        """`scale` has the objective of an empty plan, and the sum of the doses that the target's voxels should get."""
        self._first_weight = _FIRST_WEIGHT * voxel_weight
        self._ceilings_gy = np.full(matrix.tile_count * WIDTH, np.inf)
        self._ceilings_gy[rows] = ceilings_gy
        self._near_gy = ((1 + _NEAR) * self._ceilings_gy).astype(np.float32)
        self._weights, self._watched = np.zeros(self._near_gy.size), rows[:0]
        self._empty_objective, target_gy = scale
        counted = aligned_zeros((matrix.tile_count * WIDTH,), np.float32)
        counted[rows] = 1
        self._amounts = matrix.transposed(counted) / target_gy
        self.most_weights: Floats = (1 + _TOLERATED) * ceilings_gy.max() / matrix.peak_gy
        """At which a spot alone reaches the highest ceiling."""
        self.is_flat = False
        """Whether many plans share the best objective."""
        self.progress = 0.0

    def observe(self, dose: Singles, weights: Floats, objective: float) -> tuple[float, float]:
        """The violation and the cost."""
        self._objective = objective
        self.is_flat |= objective < _FLAT * self._empty_objective
        self._near = np.flatnonzero(dose > self._near_gy)
        ceilings_gy = self._ceilings_gy[self._near]
        self._excess = dose[self._near] / ceilings_gy - 1
        violation = float((np.maximum(self._excess - _ABSURD, 0) * ceilings_gy).max(initial=0)) ** 2
        penalty = self._first_weight * float(np.square(np.maximum(self._excess, 0) * ceilings_gy).sum())
        # Not a dot product, after which BLAS's threads would spin on the cores that the kernels need.
        return violation, penalty + self._price(1.0) * float((self._amounts * weights).sum())

    def add_to(self, surrogate: Surrogate, heaviest: float) -> None:
        """A voxel has no penalty until it comes near, so a plan that keeps clear is made as without the guard."""
        weights, near, first = self._weights, self._near, self._first_weight
        grown = np.clip(weights[near] * np.where(self._excess > _TOLERATED, _GROWTH, 1), first, _STIFFEST * heaviest)
        weights[self._watched] *= _FADING
        weights[near] = grown
        self._watched = np.union1d(self._watched[weights[self._watched] > 0.1 * first], near)
        surrogate.add_square(self._watched, weights[self._watched], self._ceilings_gy[self._watched], 1)
        self.gradient: Floats = self._price(self.progress if self.is_flat else 1.0) * self._amounts

    def _price(self, progress: float) -> float:
        share = _FIRST_PRICE * (_LEAST_PRICE / _FIRST_PRICE) ** progress
        return float(_OBJECTIVE_SHARE * self._objective + share * self._empty_objective)
