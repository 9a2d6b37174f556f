"""Estimate the time that one fraction takes. docs/reference/delivery.md has worked examples."""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmu_bridge.model.arrays import Bools, Floats, Ints
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.arc import WINDOW_DEG, Track, rises
from mmu_bridge.model.delivery.fields import Field
from mmu_bridge.model.delivery.gantry import braking_s, turning_s
from mmu_bridge.model.delivery.painting import Paintings, Pass, passes_of, visits_of
from mmu_bridge.model.delivery.spots import SpotLayout
from mmu_bridge.model.machine.machine import SAME_ENERGY_MEV
from mmu_bridge.model.machine.timing import Timing

_EMPTY = 1e-9
"""Of a spill: a sum's error."""


class Pauses(NamedTuple):
    """These are the pauses of each layer of a sequence. All but `spills_s` come before it."""

    beam_switches_s: Floats
    layer_switches_s: Floats
    gantry_s: Floats
    """Waiting, in an arc, for the gantry to arrive."""
    spills_s: Floats
    """Waiting, within the layer, for a synchrotron's next spills."""
    starts_beam: Bools
    spill_used: Floats
    """The share of the spill that is gone when it starts."""

    @property
    def before_s(self) -> Floats:
        return self.beam_switches_s + self.layer_switches_s + self.gantry_s

    @property
    def total_s(self) -> Floats:
        return self.before_s + self.spills_s


@dataclass(frozen=True, eq=False)
class Pulses:
    """Pulses are a fraction's spots in delivery order, painting after painting. None of it depends on the timing."""

    spots: Ints
    mu: Floats
    moves_mm: Floats
    """Along X and along Y, before each."""
    firsts: Ints
    """Where each layer starts."""
    layers: Ints
    """Their numbers in the layout."""

    def by_layer(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.firsts)

    def by_pulse(self, values: Floats) -> Floats:
        return np.repeat(values, np.diff(self.firsts, append=self.spots.size))


@dataclass(frozen=True, eq=False)
class Timeline:
    """A timeline holds a fraction's times, layer by layer."""

    pulses: Pulses
    pauses: Pauses
    spot_travel_s: Floats
    beam_on_s: Floats
    pulse_waits_s: Floats
    """All that comes before each pulse."""
    pulse_lengths_s: Floats

    @property
    def total_s(self) -> float:
        return float((self.pauses.total_s + self.spot_travel_s + self.beam_on_s).sum())

    @property
    def pulse_starts_s(self) -> Floats:
        return np.cumsum(self.pulse_waits_s + self.pulse_lengths_s) - self.pulse_lengths_s

    def beams(self) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield for each beam its pulses' spots, the moments at which they start, and how long they last."""
        starts_s = self.pulse_starts_s
        for own in np.split(np.arange(starts_s.size), self.pulses.firsts[self.pauses.starts_beam][1:]):
            yield self.pulses.spots[own], starts_s[own] - starts_s[own[0]], self.pulse_lengths_s[own]


class Clock:
    """A clock times the plans of one case. Layers go by their numbers in the layout."""

    def __init__(self, layout: SpotLayout, timing: Timing, paintings: int, track: Track | None = None) -> None:
        self.timing, self.paintings, self.track, self._layout = timing, paintings, track, layout
        firsts = np.unique(layout.layer, return_index=True)[1]
        self.energy_mev: Floats = layout.energy_mev[firsts]
        # A change of range shifter starts a new beam in our plans, but not in an existing one.
        self.beam, self._shifter = layout.beam[firsts], layout.shifter[firsts] * (layout.stated is None)

    @classmethod
    def of(cls, case: Case, track: Track | None = None) -> "Clock | None":
        layout, machine = case.spots.layout, case.machine
        if layout is None or machine is None or machine.timing is None:
            return None
        return cls(layout, machine.timing, machine.paintings, track)

    def with_timing(self, timing: Timing) -> "Clock":
        other = copy(self)
        other.timing = timing
        return other

    def timeline(self, fields: tuple[Field, ...], mu: Floats, paintings: Paintings | None = None) -> Timeline:
        """Time some fields. `paintings` stand in for the plan's or the machine's."""
        paths = [[layer.spots for layer in field.layers] for field in fields]
        if paintings is None:
            return self.timed(self.pulses([path for own in paths for path in own], mu))
        visits = [passes for own in paths for _, passes in visits_of(self._layout, own, paintings)]
        return self.timed(self.pulses_in(visits, mu, paintings.counts))

    def pulses(self, paths: Sequence[Ints], mu: Floats) -> Pulses:
        """Return the pulses of each layer's ordered spots."""
        layout = self._layout
        paintings = layout.stated.paintings if layout.stated else np.broadcast_to(self.paintings, mu.shape)
        return self.pulses_in([passes_of(layout, path, paintings) for path in paths], mu, paintings)

    def pulses_in(self, layers: Sequence[Sequence[Pass]], mu: Floats, paintings: Ints) -> Pulses:
        """Return the pulses of each layer's passes. A further painting begins with the move back to the start."""
        layout, sizes = self._layout, np.array([sum(one.spots.size * one.repeats for one in own) for own in layers])
        spots = np.concatenate([path for own in layers for one in own for path in [one.spots] * one.repeats])
        firsts = np.cumsum(sizes) - sizes
        moves_mm = np.abs(np.diff([layout.x_mm[spots], layout.y_mm[spots]], prepend=0))
        moves_mm[:, firsts] = 0
        return Pulses(spots, mu[spots] / paintings[spots], moves_mm, firsts, layout.layer[spots[firsts]])

    def timed(self, pulses: Pulses) -> Timeline:
        timing, energy, (x_mm, y_mm) = self.timing, self.energy_mev[pulses.layers], pulses.moves_mm
        x_speed, y_speed = timing.scan_speed_m_per_s
        waits_s = np.maximum(x_mm / (1000 * x_speed), y_mm / (1000 * y_speed)) + timing.spot_switch_s  # both at once
        waits_s[pulses.firsts] = 0
        rates = timing.rate(energy, np.minimum.reduceat(pulses.mu, pulses.firsts))
        lengths_s = pulses.mu / pulses.by_pulse(rates) + timing.spot_time_s
        travel_s, beam_on_s, mu = map(pulses.by_layer, (waits_s, lengths_s, pulses.mu))
        pauses = self.pauses(pulses.layers, travel_s + beam_on_s, mu)
        if pauses.spills_s.any():  # the spot in which a spill ends is taken to wait for the next
            drawn = timing.spills(pulses.by_pulse(energy), pulses.mu)
            used = np.cumsum(drawn)
            refills = _refills(used + pulses.by_pulse(pauses.spill_used - (used - drawn)[pulses.firsts]))
            new = np.diff(refills, prepend=0)
            new[pulses.firsts] = refills[pulses.firsts]
            waits_s += new * pulses.by_pulse(timing.refill_s(energy))
        waits_s[pulses.firsts] += pauses.before_s
        return Timeline(pulses, pauses, travel_s, beam_on_s, waits_s, lengths_s)

    def braking_s(self, scans_s: Floats) -> Floats:
        """Estimate the time that an arc's gantry loses around a layer that takes so long."""
        return braking_s(WINDOW_DEG / scans_s.clip(1e-12), self.timing) * (self.track is not None)

    def in_order(self, layers: Ints) -> Ints:
        """Sort layers as `arrange_fields` delivers them."""
        return np.asarray(layers[np.lexsort((layers, self._shifter[layers], self.beam[layers]))])

    def pauses(self, layers: Ints, scans_s: Floats, mu: Floats) -> Pauses:
        """Return the pauses of layers in delivery order, which take `scans_s` themselves and have these MU."""
        timing, energy, beams = self.timing, self.energy_mev[layers], self.beam[layers]
        is_up, is_same = rises(energy), np.abs(np.diff(energy)) <= SAME_ENERGY_MEV
        switch_s = np.where(is_up, timing.up_s(energy[1:]), timing.down_s(energy[1:]))
        if self.track is None:
            is_new = (np.diff(beams) != 0) | (np.diff(self._shifter[layers]) != 0)
        else:
            starts, ends, is_rewound = self.track.windows(beams, timing.reach_deg(scans_s))
            is_new, switch_s = is_rewound[1:], switch_s * ~is_same
        spills_s, used = np.zeros((2, layers.size))
        if timing.has_spills:
            drawn = timing.spills(energy, mu)
            used, is_shared = _share_spills(drawn, is_new | is_up, is_same & (self.track is not None), timing)
            switch_s = np.where(is_shared & (switch_s > 0), timing.switch_in_spill_s, switch_s)
            spills_s = _refills(used + drawn) * timing.refill_s(energy)
        if self.track is None:
            # The energy changes during a change of beam, which a switch up can outlast.
            between_s = switch_s * (is_up & (timing.layer_switch_up_s is not None))
            gantry_s = slowed_s = np.zeros(is_up.size)
        else:
            turn_s, slowed_s = turning_s(starts, ends, is_new, scans_s + spills_s, switch_s, timing)
            between_s, gantry_s = np.maximum(switch_s, turn_s), np.maximum(turn_s - switch_s, 0) * ~is_new
        parts = (np.maximum(between_s, timing.beam_switch_s) * is_new, switch_s * ~is_new, gantry_s + slowed_s)
        beam_s, layer_s, gantry_s = (np.r_[0.0, part][: layers.size] for part in parts)
        return Pauses(beam_s, layer_s, gantry_s, spills_s, np.r_[True, is_new][: layers.size], used)


def _refills(spills: Floats) -> Floats:
    """Count how many further spills it takes to draw so many."""
    return np.asarray(np.maximum(np.ceil(spills - _EMPTY) - 1, 0))


def _share_spills(drawn: Floats, needs_new: Bools, is_same: Bools, timing: Timing) -> tuple[Floats, Bools]:
    """Return the share of the spill that is gone before each layer, and whether each later one goes on with it."""
    used, is_shared, energies = np.zeros(drawn.size), np.zeros(needs_new.size, np.bool_), 1
    for before, (new, same) in enumerate(zip(needs_new.tolist(), is_same.tolist(), strict=True)):
        total = float(used[before] + drawn[before])
        refills = max(math.ceil(total - _EMPTY) - 1, 0)
        energies = (1 if refills else energies) + (not same)
        if not new and energies <= timing.layers_per_spill and (same or total - refills < 1 - _EMPTY):
            used[before + 1], is_shared[before] = total - refills, True
        else:
            energies = 1
    return used, is_shared
