"""Define what a case needs of a dose-influence matrix, which need not be held in memory."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from mmu_bridge.model.arrays import Bools, Floats, Ints, at_voxels
from mmu_bridge.model.blocks import Blocks
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.influence import Influence


class Matrix(Protocol):
    """A matrix is voxels x spots. `Influence` and `PackedMatrix` are stored, and an engine gives a `ComputedMatrix`."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def is_dosed(self) -> Bools:
        """For each voxel, whether some spot may reach it."""

    @property
    def is_exact(self) -> bool:
        """Whether `rows` gives all of the dose. If not, a solver adds what is lacking as an offset, and renews that."""

    def dose(self, weights: Floats, voxels: Ints | None = None) -> Floats:
        """Return the product with one weight per spot. With `voxels`, it is given for those alone."""

    def rows(self, voxels: Ints) -> Influence:
        """Return the entries that a solver works on, in these voxels at least."""

    def columns(self, is_wanted: Bools) -> Influence:
        """Return all entries of these spots at least."""


class EngineMatrix(ABC):
    """This is a `Matrix` that an engine computes on demand, which has two quicker ways."""

    @abstractmethod
    def doses(self, kindred: Sequence[Self], weights: Floats, voxels: Ints | None) -> list[Floats]:
        """Return the `dose` of each of some matrices that differ from this one only in their scenario."""

    @abstractmethod
    def blocks(self, kindred: Sequence[Self], tiles: Ints, is_used: Bools) -> list[list[Blocks]]:
        """Return the `rows` of each for some spots, in blocks. `tiles` has the voxels of each, or -1 for none."""


class FineEngine(Protocol):
    """This gives the nominal physical dose on a grid that is finer than the case's."""

    def dose(self, weights: Floats, grid: Grid, voxels: Ints) -> Floats:
        """Return a value for each voxel of the grid, which is 0 in all but these."""


class PhaseEngine(Protocol):
    """This gives physical doses in the breathing phases, for the voxels of the reference phase wherever they are."""

    def timed_dose(self, weights: Floats) -> Floats:
        """Return the sum over the phases of the dose of their own weights, which are given as [phase, spot]."""

    def phase_rows(self, phase: int, voxels: Ints, is_used: Bools) -> Influence:
        """Return the cores of these spots at these voxels."""


def doses_of(scenarios: Sequence[Matrix], weights: Floats, voxels: Ints | None = None) -> list[Floats]:
    """Return the dose of some scenarios' matrices, at these voxels or at all. An engine shares work between them."""
    computed = [own for own in scenarios if isinstance(own, EngineMatrix)]
    if computed and len(computed) == len(scenarios):
        return computed[0].doses(computed, weights, voxels)
    return [own.dose(weights, voxels) for own in scenarios]


@dataclass(frozen=True, eq=False, repr=False)
class DirtyMatrix:
    """This matrix has the entries of a dose whose own LET is over a threshold."""

    physical: Matrix
    let: Matrix
    kev_um: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.physical.shape

    @property
    def is_dosed(self) -> Bools:
        return self.physical.is_dosed

    @property
    def is_exact(self) -> bool:
        return self.physical.is_exact

    def dose(self, weights: Floats, voxels: Ints | None = None) -> Floats:
        is_used = weights != 0
        dose, let = (matrix.columns(is_used).to_sparse()[:, is_used] for matrix in (self.physical, self.let))
        return at_voxels(self._dirty(dose, let) @ weights[is_used], voxels)

    def rows(self, voxels: Ints) -> Influence:
        return self._stored or self._of(self.physical.rows(voxels), self.let.rows(voxels))

    def columns(self, is_wanted: Bools) -> Influence:
        return self._stored or self._of(self.physical.columns(is_wanted), self.let.columns(is_wanted))

    @cached_property
    def _stored(self) -> Influence | None:
        physical, let = self.physical, self.let
        return self._of(physical, let) if isinstance(physical, Influence) and isinstance(let, Influence) else None

    def _of(self, physical: Influence, let: Influence) -> Influence:
        return Influence.from_sparse(self._dirty(physical.to_sparse(), let.to_sparse()))

    def _dirty(self, dose: Any, let: Any) -> Any:
        return dose.multiply(let > self.kev_um * dose)


@dataclass(frozen=True, eq=False, repr=False)
class CorrectedMatrix:
    """This adds to a matrix a fixed difference for each beam, which grows and shrinks with that beam's total weight."""

    matrix: Matrix
    beam_of_spot: Ints
    differences: Floats
    """[beam, voxel], for a total weight of 1 in the beam."""

    @classmethod
    def at(cls, matrix: Matrix, beam_of_spot: Ints, weights: Floats, differences: Floats) -> "CorrectedMatrix":
        """Build it so that with these `weights`, each beam's dose is the matrix's plus its row of `differences`."""
        totals = np.bincount(beam_of_spot, weights, len(differences))
        return cls(matrix, beam_of_spot, differences / np.where(totals > 0, totals, np.inf)[:, None])

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @cached_property
    def is_dosed(self) -> Bools:
        return np.asarray(self.matrix.is_dosed | self.differences.any(axis=0))

    @property
    def is_exact(self) -> bool:
        return False

    def dose(self, weights: Floats, voxels: Ints | None = None) -> Floats:
        dose = self.matrix.dose(weights, voxels)
        for total, difference in zip(np.bincount(self.beam_of_spot, weights), self.differences, strict=False):
            dose = dose + total * at_voxels(difference, voxels) if total else dose
        return np.maximum(dose, 0)

    def rows(self, voxels: Ints) -> Influence:
        return self.matrix.rows(voxels)

    def columns(self, is_wanted: Bools) -> Influence:
        """Return the columns without the differences, which are not known spot by spot."""
        return self.matrix.columns(is_wanted)
