"""Describe the spots of a case, in the order of the dose-influence matrix's columns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints, freeze
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.aim import Aim, Bolus
from mmu_bridge.model.machine.particle import Particle

PROTONS_PER_WEIGHT = 1e6
SAME_SHIFTER_PLACE_MM = 5.0
"""So much more air behind a thick range shifter widens a spot's sigma by about 0.2 mm."""


@dataclass(frozen=True)
class Beam:
    """This is a beam as the patient sees it: the IEC 61217 angles of a head-first supine set-up."""

    gantry_deg: float
    couch_deg: float
    isocenter_mm: tuple[float, float, float]
    source_distance_mm: float
    two_sources_mm: tuple[float, float] | None = None
    """The distances for X and for Y, if the dose was computed with two. `source_distance_mm` is then their mean."""
    boli: tuple[Bolus, ...] = ()
    turn: tuple[float, ...] = ()
    """On a CT that is turned against the plan's, the rotation from the plan's axes to that CT's, row by row."""

    def __post_init__(self) -> None:
        if not np.isfinite([self.gantry_deg, self.couch_deg, *self.isocenter_mm]).all():
            raise InputError("a beam's angles and isocentre must be finite numbers")
        if not all(0 < distance < np.inf for distance in (self.source_distance_mm, *self.source_distances_mm)):
            raise InputError("a beam's source distance must be positive")

    @classmethod
    def from_sources(cls, aim: Aim, distances_mm: tuple[float, float]) -> "Beam":
        two = None if distances_mm[0] == distances_mm[1] else distances_mm
        return cls(aim.gantry_deg, aim.couch_deg, aim.isocenter_mm, sum(distances_mm) / 2, two, aim.boli)

    @property
    def source_distances_mm(self) -> tuple[float, float]:
        return self.two_sources_mm or (self.source_distance_mm, self.source_distance_mm)


@dataclass(frozen=True)
class RangeShifter:
    number: int
    water_thickness_mm: float
    source_distance_mm: float


@dataclass(frozen=True, eq=False)
class StatedOrder:
    """This is how an existing plan delivers its spots. They stand in that order, and no beam is split or sorted."""

    layer: Ints
    """For each spot; it rises wherever the machine must change something."""
    paintings: Ints
    numbers: tuple[int, ...]
    """The plan's number for each beam of the layout, like `names`."""
    names: tuple[str, ...]
    point: Ints | None = None
    """Each spot's control point, of which a layer may have several."""


@dataclass(frozen=True, eq=False)
class SpotLayout:
    """A layout says where each spot goes. Every array has one entry per spot."""

    beams: tuple[Beam, ...]
    beam: Ints
    """Index into `beams`."""
    energy_mev: Floats
    x_mm: Floats
    """IEC GANTRY X in the isocentre plane."""
    y_mm: Floats
    focus: Ints
    """Index into the machine's spot sizes at that energy."""
    shifter: Ints
    """Index into `shifters`, or -1 for none."""
    shifters: tuple[RangeShifter, ...] = ()
    machine_name: str = ""
    """The base data that the dose was computed with."""
    other_isocenter_shift_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """How the isocentres would move if the reader had guessed the file's convention wrongly."""
    stated: StatedOrder | None = None

    def __post_init__(self) -> None:
        indices = [freeze(self, name, np.int64) for name in ("beam", "focus", "shifter")]
        values = [freeze(self, name, np.float64) for name in ("energy_mev", "x_mm", "y_mm")]
        if len({array.size for array in indices + values}) != 1:
            raise InputError("every spot needs a beam, an energy, a position, a focus and a shifter")
        if not np.isfinite(values).all() or (self.energy_mev <= 0).any():
            raise InputError("spot positions must be finite and spot energies positive")
        if ((self.beam < 0) | (self.beam >= len(self.beams)) | (self.shifter >= len(self.shifters))).any():
            raise InputError("a spot names a beam or a range shifter that does not exist")

    @cached_property
    def layer(self) -> Ints:
        """Each spot's energy layer, over all beams: by beam, falling energy, shifter and focus, or as stated."""
        within = [self.stated.layer] if self.stated else [-self.energy_mev.round(4), self.shifter, self.focus]
        keys = np.column_stack([self.beam, *within])
        return np.unique(keys, axis=0, return_inverse=True)[1].reshape(-1).astype(np.int64)

    @cached_property
    def first_copy(self) -> Ints:
        """For each spot, the first with the same beam, energy and place. A repainted plan lists some several times."""
        keys = np.column_stack([self.beam, self.energy_mev, self.shifter, self.focus, self.x_mm, self.y_mm])
        _, firsts, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return np.asarray(firsts[kinds.reshape(-1)], np.int64)

    def on_first_copies(self, per_spot: Floats) -> Floats:
        """Move all of each spot's amount to its first copy."""
        return np.bincount(self.first_copy, per_spot, per_spot.size).astype(np.float64)

    @property
    def beam_numbers(self) -> Ints:
        """The number that a plan gives each beam."""
        return np.array(self.stated.numbers) if self.stated else np.arange(1, len(self.beams) + 1)

    @property
    def layer_count(self) -> int:
        return int(self.layer.max()) + 1


@dataclass(frozen=True, eq=False)
class Spots:
    """This holds each spot's MU calibration and MU limits, from the dij or from a machine."""

    protons_per_mu: Floats
    min_mu: Floats
    max_mu: Floats
    layout: SpotLayout | None = None
    """None when the case came without steering information."""
    particle: Particle | None = None
    """None when nothing says. `protons_per_mu` counts these, and an ion's energy is per nucleon."""

    def __post_init__(self) -> None:
        sizes = {freeze(self, name, np.float64).size for name in ("protons_per_mu", "min_mu", "max_mu")}
        if self.layout is not None:
            sizes.add(self.layout.beam.size)
        if len(sizes) != 1:
            raise InputError("the MU data and the spot layout describe different numbers of spots")
        if not (np.isfinite(self.protons_per_mu) & (self.protons_per_mu > 0)).all():
            raise InputError("protons or ions per MU must be positive and finite for every spot")
        if not (np.isfinite(self.min_mu) & (self.min_mu >= 0) & (self.max_mu >= self.min_mu)).all():
            raise InputError("every spot's minimum MU must be finite, 0 or more, and not above its maximum")

    @property
    def count(self) -> int:
        return self.protons_per_mu.size

    def to_mu(self, weights: Floats) -> Floats:
        return weights * (PROTONS_PER_WEIGHT / self.protons_per_mu)

    def to_weights(self, mu: Floats) -> Floats:
        return mu * (self.protons_per_mu / PROTONS_PER_WEIGHT)
