"""DoseConstraintFromObjective: its objective joins the others, with a weight that moves until the bound holds."""

import math

import numpy as np

from mmu_bridge.solve.kernels.surrogate import Surrogate
from mmu_bridge.solve.kernels.tiles import Singles
from mmu_bridge.solve.terms.figures import FigureTerm
from mmu_bridge.solve.terms.voxel_terms import VoxelTerm

_AIM = 0.995
_LONGEST_STEP, _LIGHTEST, _HEAVIEST = 3.0, 1e-6, 1e4


class ObjectiveLimit:
    def __init__(self, term: VoxelTerm | FigureTerm, bound: float, weight: float) -> None:
        """`term` has a penalty of 1, and `weight` is the first one to give it."""
        self._term, self._bound, self._first, self._weight = term, bound, weight, weight
        self.sides = ()
        self.violation = 0.0

    def observe(self, dose: Singles) -> None:
        (self._value,) = self._term.observe(dose)
        self.violation = max(math.sqrt(self._value) - math.sqrt(self._bound), 0) ** 2

    def add_to(self, surrogate: Surrogate, most_stiffening: float) -> None:
        # A square falls with at most the square of its weight, so this step does not overshoot.
        step = math.sqrt(self._value / (_AIM * self._bound)) if self._bound else _LONGEST_STEP
        self._weight *= min(max(step, 1 / _LONGEST_STEP), _LONGEST_STEP)
        self._weight = min(max(self._weight, _LIGHTEST * self._first), _HEAVIEST * self._first)
        self._term.add_to(surrogate, np.array([self._weight]))
