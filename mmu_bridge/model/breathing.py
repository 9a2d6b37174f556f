"""Describe a patient's breathing: the phases of a 4D CT, and where each piece of tissue is in them."""

from dataclasses import dataclass

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.geometry.registration import Correspondence
from mmu_bridge.model.geometry.structure import Structure
from mmu_bridge.model.geometry.study import Image
from mmu_bridge.model.geometry.transform import Transform

_MOST_PLACES = 5000


@dataclass(frozen=True, eq=False, repr=False)
class BreathingPhase:
    """A phase is one CT of a breath."""

    name: str
    """As in '50 %'."""
    image: Image
    way: Correspondence
    """From the reference phase to this one. That of the reference has no fit, as it moves nothing."""


@dataclass(frozen=True, eq=False, repr=False)
class Breathing:
    """This holds the phases in the order of a breath. They last equally long, and one has the structures."""

    phases: tuple[BreathingPhase, ...]
    reference: int
    ordered_by: str
    """As in 'their percentages'."""
    left_out: tuple[str, ...]
    """The CT series that are no phases."""
    periods_s: tuple[float, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(phase.name for phase in self.phases)

    def shifts_mm(self, places_mm: Floats) -> Floats:
        """Return how far some places of the reference phase have moved on average, as x, y and z for each phase."""
        return np.array([(phase.way.there(places_mm) - places_mm).mean(axis=0) for phase in self.phases])

    def shifts_of(self, structure: Structure) -> Floats:
        voxels = structure.voxels
        return self.shifts_mm(structure.grid.positions_mm(voxels[:: -(-voxels.size // _MOST_PLACES)]))


def unmoved() -> Correspondence:
    return Correspondence(Transform(), Transform(), "as the reference")


def excursion_mm(shifts_mm: Floats) -> float:
    """Return the largest distance between the places in any two phases."""
    return float(np.linalg.norm(shifts_mm[:, None] - shifts_mm, axis=-1).max())
