"""Compute the interplay: how a dose departs from the 4D dose if each spot meets only the phase of its moment."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.breathing import Breathing
from mmu_bridge.model.course import Course
from mmu_bridge.model.delivery.delivery import Delivery
from mmu_bridge.model.delivery.delivery_time import Timeline
from mmu_bridge.model.geometry.structure import StructureKind
from mmu_bridge.model.judged_dose import JudgedDose

USUAL_MAX_INTERPLAY = 2.0
"""In points of a target's D5 - D95."""
_FEWEST_STARTS = 10
_COURSES = 7
"""For each period. A course is a mean over its fractions, and so varies little."""
_NOTICEABLE_SHARE = 0.02
"""Of the highest dose. No interplay is computed where there is less."""
_TREATED_SHARE = 0.25
"""Of the highest dose. A target whose mean has less is another plan's."""


class Breath(NamedTuple):
    """This is how the patient breathes during one fraction."""

    period_s: float
    start: float
    """Where the breath is at the first spot, in phases from the beginning of the first."""


def breaths_of(count: int, periods_s: Iterable[float]) -> list[Breath]:
    """List each period with each start. Each of `count` phases is one, so their doses' mean is the 4D dose."""
    parts = -(-_FEWEST_STARTS // count)
    return [Breath(period_s, step / parts) for period_s in periods_s for step in range(count * parts)]


def phase_shares(timeline: Timeline, breath: Breath, count: int) -> tuple[Ints, Ints, Floats]:
    """Return the spot, the phase and the MU of each pulse. One during which the phase changes is split."""
    per_s, pulses = count / breath.period_s, timeline.pulses
    begins, lengths = breath.start + per_s * timeline.pulse_starts_s, per_s * timeline.pulse_lengths_s.clip(1e-9)
    firsts = np.floor(begins).astype(np.int64)
    parts = np.floor(begins + lengths).astype(np.int64) - firsts + 1
    pulse = np.repeat(np.arange(parts.size), parts)
    phase = firsts[pulse] + np.arange(pulse.size) - (np.cumsum(parts) - parts)[pulse]
    within = np.minimum(phase + 1 - begins[pulse], lengths[pulse]) - np.maximum(phase - begins[pulse], 0)
    return pulses.spots[pulse], phase % count, pulses.mu[pulse] * within / lengths[pulse]


class TargetSpread(NamedTuple):
    """This holds a target's D5 - D95 in this plan's dose, in percent of what the plan is to give it."""

    structure: int
    in_4d: float
    fractions: Floats
    """[period, start]"""

    @property
    def in_a_fraction(self) -> float:
        """The mean over the starts, at the worst period."""
        return float(self.fractions.mean(axis=1).max())

    @property
    def added(self) -> float:
        return self.in_a_fraction - self.in_4d


@dataclass(frozen=True, eq=False, repr=False)
class MovingDose:
    """This holds a delivery's 4D dose, and computes how other timings of the same spots depart from it."""

    course: Course
    delivery: Delivery
    gy: Floats
    """The 4D dose of this plan alone, for one fraction."""
    gains: Floats | float
    """What a physical dose is multiplied by. Under a variable RBE that is each voxel's RBE in the 4D dose."""

    @classmethod
    def of(cls, judged: JudgedDose, delivery: Delivery) -> "MovingDose":
        course = judged.case
        assert course.phase_engine and course.patient.breathing
        if course.phase_scenarios and not course.biology.alpha:
            return cls(course, delivery, judged.own_dose, course.rbe)
        count = len(course.patient.breathing.phases)
        physical = course.phase_engine.timed_dose(np.tile(delivery.weights / count, (count, 1)))
        if not course.phase_scenarios:
            return cls(course, delivery, course.rbe * physical, course.rbe)
        return cls(course, delivery, judged.own_dose, judged.own_dose / np.where(physical > 0, physical, np.inf))

    @property
    def breathing(self) -> Breathing:
        assert self.course.patient.breathing
        return self.course.patient.breathing

    @cached_property
    def targets(self) -> dict[int, float]:
        """The dose per fraction that the plan is to give each of its targets: the prescription, or else their mean."""
        course, least_gy, found = self.course, _TREATED_SHARE * self.gy.max(), {}
        for index, structure in enumerate(course.structures):
            if structure.kind is StructureKind.TARGET and (points := course.points(index)).has_figures:
                mean_gy, asked_gy = points.distribution(self.gy).mean, course.prescriptions_gy[index]
                if mean_gy > least_gy or (asked_gy and mean_gy):
                    found[index] = asked_gy if asked_gy and course.earlier is None else mean_gy
        return found

    @cached_property
    def target_voxels(self) -> Ints:
        """The dose voxels between which the targets' points lie."""
        cells = [self.course.points(index).cells.voxels for index in self.targets]
        return np.unique(np.concatenate([np.zeros(0, np.int64), *cells]))

    def spreads_percent(self, target: int, doses: Iterable[Floats]) -> Floats:
        """Return a target's D5 - D95 in each of some doses."""
        found = map(self.course.points(target).distribution, doses)
        return np.array([100 * (own.at_volume(5) - own.at_volume(95)) / self.targets[target] for own in found])

    def rows(self, voxels: Ints) -> Iterator[Any]:
        """Yield each phase's matrix as a SciPy array with a row for each of some ascending voxels.

        It has the spots' cores. Their halos are faint and so wide that motion hardly changes them.
        """
        from scipy.sparse import csc_array

        assert self.course.phase_engine
        is_used = self.delivery.layout.on_first_copies(self.delivery.weights) > 0
        row_of_voxel = np.zeros(self.gy.size, np.int32)
        row_of_voxel[voxels] = np.arange(voxels.size)
        for phase in range(len(self.breathing.phases)):
            own = self.course.phase_engine.phase_rows(phase, voxels, is_used).to_sparse()
            yield csc_array((own.data, row_of_voxel[own.indices], own.indptr), (voxels.size, is_used.size))

    def _changes(self, timeline: Timeline, breath: Breath) -> Floats:
        """Return how far the weights in each phase are from an even share, as [phase, spot] on the first copies."""
        count, delivery = len(self.breathing.phases), self.delivery
        spots, phases, mu = phase_shares(timeline, breath, count)
        size, weights = delivery.mu.size, mu * delivery.weights[spots] / delivery.mu[spots]
        timed = np.bincount(phases * size + delivery.layout.first_copy[spots], weights, count * size)
        return np.asarray(timed.reshape(count, size) - delivery.layout.on_first_copies(delivery.weights) / count)

    def interplay(self, timeline: Timeline, voxels: Ints, rows: Iterable[Any], stretch: float = 1.0) -> "Interplay":
        """Compute the interplay at some voxels, whose `rows` these are. The timeline may have other paintings.

        The periods are multiplied by `stretch`.
        """
        breaths = breaths_of(len(self.breathing.phases), (stretch * own for own in self.breathing.periods_s))
        changes = np.stack([self._changes(timeline, own).astype(np.float32) for own in breaths], axis=-1)
        physical = sum(matrix @ own for matrix, own in zip(rows, changes, strict=True))
        departures = np.ascontiguousarray(np.transpose(physical) * np.broadcast_to(self.gains, self.gy.shape)[voxels])
        return Interplay(self, timeline, breaths, voxels, departures.astype(np.float32))

    def dynamic(self, timeline: Timeline, breath: Breath) -> Floats:
        """Compute the whole dose of one fraction, with the halos too."""
        assert self.course.phase_engine
        departure = self.course.phase_engine.timed_dose(self._changes(timeline, breath))
        return np.asarray(np.maximum(self.gy + self.gains * departure, 0))


@dataclass(frozen=True, eq=False, repr=False)
class Interplay:
    """This holds the dose of one fraction for each of some breaths, as its departure from the 4D dose."""

    moving: MovingDose
    timeline: Timeline
    breaths: list[Breath]
    voxels: Ints
    in_fractions: NDArray[np.float32]
    """[breath, voxel], in Gy."""

    @classmethod
    def of(cls, judged: JudgedDose, delivery: Delivery) -> "Interplay | None":
        """Return the interplay wherever there is dose, or None unless all fractions have the same known times."""
        if delivery.timeline is None or len(delivery.groups) > 1:
            return None
        moving = MovingDose.of(judged, delivery)
        voxels = np.union1d(moving.target_voxels, np.flatnonzero(moving.gy > _NOTICEABLE_SHARE * moving.gy.max()))
        return moving.interplay(delivery.timeline, voxels, moving.rows(voxels))

    @cached_property
    def in_courses(self) -> NDArray[np.float32]:
        """The departures per fraction in some courses. Each keeps its period, and its fractions start at random."""
        periods, fractions = len(self.moving.breathing.periods_s), self.moving.course.fractions
        starts = len(self.breaths) // periods
        counts = np.random.default_rng(0).multinomial(fractions, np.full(starts, 1 / starts), (periods, _COURSES))
        found = (counts / fractions).astype(np.float32) @ self.in_fractions.reshape(periods, starts, -1)
        return np.asarray(found.reshape(periods * _COURSES, -1))

    def doses(self, departures: NDArray[np.float32], earlier_gy: Floats | None = None) -> Iterator[Floats]:
        """Yield the dose per fraction for each of some departures. All are one array, which the next one changes."""
        dose = self.moving.gy + (0.0 if earlier_gy is None else earlier_gy)
        own_gy, had_gy = self.moving.gy[self.voxels], 0.0 if earlier_gy is None else earlier_gy[self.voxels]
        for departure in departures:
            dose[self.voxels] = np.maximum(own_gy + departure, 0) + had_gy
            yield dose

    @cached_property
    def spreads(self) -> list[TargetSpread]:
        moving, percents = self.moving, self.moving.spreads_percent

        return [
            TargetSpread(
                index,
                float(percents(index, [moving.gy])[0]),
                percents(index, self.doses(self.in_fractions)).reshape(len(moving.breathing.periods_s), -1),
            )
            for index in moving.targets
        ]

    @cached_property
    def worst_breath(self) -> Breath:
        """The one that adds most to a target's D5 - D95, or without a target to any voxel's dose."""
        added = [own.fractions.ravel() - own.in_4d for own in self.spreads] or [self.in_fractions.max(axis=1)]
        return self.breaths[int(np.max(added, axis=0).argmax())]

    @cached_property
    def worst_dose(self) -> Floats:
        """The dose of one fraction with that breath."""
        return self.moving.dynamic(self.timeline, self.worst_breath)
