"""Turn the beams' directions into spots that a machine can deliver."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mmu_bridge.dose.medium import Body, Medium, cropped
from mmu_bridge.dose.paths import Paths
from mmu_bridge.dose.placement.coverage import Coverage
from mmu_bridge.dose.placement.shifters import choose_device, place_shifter
from mmu_bridge.dose.slowing import shifter_scatter
from mmu_bridge.dose.source import Source
from mmu_bridge.dose.tested import account_for_beam
from mmu_bridge.dose.tracing import crossed_voxels
from mmu_bridge.dose.workers import Workers
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.delivery.spots import Beam, RangeShifter, SpotLayout
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.aim import Aim
from mmu_bridge.model.machine.beam_model import Emittance
from mmu_bridge.model.machine.machine import SAME_ENERGY_MEV, Machine
from mmu_bridge.model.machine.particle import Particle
from mmu_bridge.model.scenarios import ErrorScenarios
from mmu_bridge.runtime.assumptions import assume
from mmu_bridge.runtime.spelling import spell

MAX_SPOTS = 500_000
SPOT_SPACING_MM = 5.0
_SPACING_IN_SIGMAS = 1.2
_LEAST_RANGE_MM = 1.0
_LEAST_GAP_MM = 10.0
_TRANSMISSION_RAYS = 1000
_PEAK_MM = 10.0
"""So far before its maximum, a Bragg peak of the highest energies is at about twice the plateau."""


class KeptBeam(NamedTuple):
    """This is what a beam keeps from an earlier plan."""

    shifter: RangeShifter | None
    """Its distance counts from the isocentre, as the old plan's sources may be others."""
    spacing_mm: float | None


@dataclass(frozen=True, eq=False)
class Steering:
    """Steering holds the rules by which spots are placed."""

    source: Source
    machine: Machine
    uncertainty: ErrorScenarios
    spacing_mm: float | None = None
    range_shifter: str = "auto"
    air_gap_mm: float | None = None
    has_monte_carlo: bool = False
    """Whether Monte Carlo will correct the pencil beam."""
    transmission: Collection[int] = ()
    """The indices of the beams that have the highest energy alone."""
    kept: Sequence[KeptBeam] = ()
    """One for each beam of a plan that is adapted. An option that is not at its default goes before it."""

    def place_spots(
        self, medium: Medium, aims: Sequence[Aim], workers: Workers, numbers: Sequence[int] = ()
    ) -> tuple[SpotLayout, list[float]]:
        """Return the spots, by beam, ray and energy; and each beam's spacing."""
        source, machine, error = self.source, self.machine, self.uncertainty
        if source.emittance and not machine.source_distances_mm:
            assume("The machine file has no source_distances_mm, so the beams are taken to be nearly parallel.")
        distances_mm = machine.source_distances_mm or (source.source_distance_mm,) * 2
        beams = tuple(Beam.from_sources(aim, distances_mm) for aim in aims)
        offered, passes = self._offered(), np.isin(np.arange(len(beams)), list(self.transmission))
        energies = offered[-1:] if passes.all() else self._energies(offered)
        peaks, last_peak_mm = source.peak_mm(energies), float(source.peak_mm(offered[-1:])[0])
        paths = Paths.trace(medium, beams)
        lowest_mm = np.where(passes, -np.inf, peaks[0])
        if self.kept and self.range_shifter == "auto":
            shifters = [
                self._kept_shifter(medium, beam, own.shifter) for beam, own in zip(beams, self.kept, strict=True)
            ]
        else:
            shifters = [self._shifter(medium, *own) for own in zip(beams, paths.depths_mm, lowest_mm, strict=True)]
        if self.air_gap_mm is not None and not any(shifters):
            assume("No beam has a range shifter, so the air gap that was asked for has no effect.")
        taken_mm = np.array([shifter.water_thickness_mm if shifter else 0 for shifter in shifters])
        in_patient = peaks - taken_mm[:, None]
        paths.account_for_matter(numbers)
        if source.particle is Particle.PROTONS and not self.has_monte_carlo:
            paths.account_for_pencil_beam(numbers)
        deepest_mm = np.where(passes, last_peak_mm, peaks[-1]) - taken_mm
        paths.account_for_reach(lowest_mm - taken_mm, deepest_mm, machine.max_field_mm)
        typical = [
            np.interp(np.median(depths), own, energies) for depths, own in zip(paths.depths_mm, in_patient, strict=True)
        ]
        spacings = [
            self.spacing_mm or self._spacing_mm(*own)
            for own in zip(beams, shifters, np.where(passes, offered[-1], typical).tolist(), strict=True)
        ]
        if self.kept and not self.spacing_mm:
            spacings = [own.spacing_mm or usual for own, usual in zip(self.kept, spacings, strict=True)]
        bodies = [cropped(own.body, max(spacings) + error.setup_mm) for own in medium.phases or (medium,)]
        tasks = (
            Coverage(
                body.seen_by(beam),
                beam,
                spacing,
                error,
                machine.max_field_mm,
                offered[-1:] if is_through else energies[own > _LEAST_RANGE_MM],
                None if is_through else own[own > _LEAST_RANGE_MM],
                is_smeared=source.emittance is not None,
            ).spots
            for beam, spacing, own, is_through in zip(beams, spacings, in_patient, passes, strict=True)
            for body in bodies
        )
        found, count, coming = [], 0, iter(workers.run(tasks))
        for number, *in_phases in zip(numbers or range(1, len(aims) + 1), *[coming] * len(bodies), strict=True):
            spots = np.unique(np.concatenate(in_phases), axis=0) if medium.phases else in_phases[0]
            if not spots.size:
                raise InputError(
                    f"beam {number} gets no spots: the target is too shallow, too deep or too thin for the "
                    "machine's energies from that direction, or outside its field; choose another angle or isocentre"
                )
            if (count := count + len(spots)) > MAX_SPOTS:
                raise InputError(f"the spots exceed the limit of {MAX_SPOTS:,}; use a wider spacing or fewer beams")
            found.append(spots)
        counts, devices = [len(spots) for spots in found], tuple(dict.fromkeys(filter(None, shifters)))
        x_mm, y_mm, energy_mev = np.concatenate(found).T
        shifter = np.repeat([devices.index(one) if one else -1 for one in shifters], counts)
        beam, focus = np.repeat(np.arange(len(beams)), counts), np.zeros(count, np.int64)
        name = machine.name if source.emittance else source.model.name
        layout = SpotLayout(beams, beam, energy_mev, x_mm, y_mm, focus, shifter, devices, name)
        named = {index: numbers[index] if numbers else index + 1 for index in self.transmission}
        account_for_stopping(
            cropped(medium.body, 0) if medium.phases else bodies[0], layout, named, last_peak_mm, error.range_percent
        )
        if not self.has_monte_carlo:
            account_for_beam(source, layout, paths)
        return layout, spacings

    def _offered(self) -> Floats:
        machine, model = self.machine, self.source.model
        tables = () if machine.extrapolate else (machine.protons_per_mu, machine.min_mu, machine.max_mu)
        known = [model.energies_mev, np.array(machine.energy_range_mev), *(table.energy_mev for table in tables)]
        lowest, highest = max(e[0] for e in known if e.size), min(e[-1] for e in known if e.size)
        offered = np.array(machine.energies_mev) if machine.energies_mev else model.energies_mev
        offered = offered[(offered >= lowest - SAME_ENERGY_MEV) & (offered <= highest + SAME_ENERGY_MEV)]
        if not offered.size:
            raise InputError(
                f"the machine '{machine.name}' has no energy that its beam model, its range and its tables all "
                "cover; correct energy_range_mev or energies_mev in its file"
            )
        return np.asarray(offered)

    def _energies(self, offered: Floats) -> Floats:
        is_continuous = isinstance(self.source.model, Emittance) and not self.machine.energies_mev
        chosen = self.source.layer_energies(offered, may_interpolate=is_continuous)
        if not np.isin(chosen, offered).all():
            assume(
                "The beam model's energies are too far apart for a flat dose, so some between them are used. If the "
                "machine lacks those, list its own as energies_mev in its file."
            )
        return chosen

    def _shifter(self, medium: Medium, beam: Beam, depths_mm: Floats, lowest_mm: float) -> RangeShifter | None:
        shallowest = depths_mm * (1 - self.uncertainty.range_percent / 100)
        index = choose_device(self.range_shifter, self.machine.range_shifters, shallowest, lowest_mm)
        if index is None:
            return None
        if self.machine.particle is not Particle.PROTONS:
            raise InputError(
                f"a beam would have the range shifter '{self.machine.range_shifters[index].id}', whose scatter is "
                f"known for protons only; give {spell('range_shifter', 'none')}"
            )
        return place_shifter(
            self.machine, index, beam, medium.seen_by(beam), self.air_gap_mm, self.uncertainty.setup_mm
        )

    def _kept_shifter(self, medium: Medium, beam: Beam, old: RangeShifter | None) -> RangeShifter | None:
        """Return the machine's shifter of the old thickness. It stays in its place while that clears the patient."""
        if old is None:
            return None
        devices = self.machine.range_shifters
        if (index := next((i for i, own in enumerate(devices) if own.fits(old.water_thickness_mm)), None)) is None:
            raise InputError(
                f"the plan has a range shifter of {old.water_thickness_mm:g} mm of water, which the machine file "
                "lacks; add it under [[range_shifters]]"
            )
        is_free = self.air_gap_mm is None and devices[index].isocenter_distance_mm is None
        gap_mm, setup_mm = _LEAST_GAP_MM if is_free else self.air_gap_mm, self.uncertainty.setup_mm
        new = place_shifter(self.machine, index, beam, medium.seen_by(beam), gap_mm, setup_mm)
        old_mm = beam.source_distance_mm + old.source_distance_mm
        if is_free and new.source_distance_mm < old_mm:
            assume(f"A range shifter is moved out by {old_mm - new.source_distance_mm:.0f} mm, to clear the patient.")
        return replace(new, source_distance_mm=min(new.source_distance_mm, old_mm)) if is_free else new

    def _spacing_mm(self, beam: Beam, shifter: RangeShifter | None, energy_mev: float) -> float:
        """Return the spot spacing, which with an emittance follows this energy's spot size in air at the isocentre."""
        if not self.source.emittance:
            return SPOT_SPACING_MM
        variance = self.source.in_air_mm2(energy_mev, np.zeros(1))[1][0].min()
        if shifter:
            behind_mm = beam.source_distance_mm - shifter.source_distance_mm
            angle, inside_mm = shifter_scatter(float(self.source.range_mm(energy_mev)), shifter.water_thickness_mm)
            variance += angle * behind_mm * (behind_mm + 2 * inside_mm)
        return float(np.clip(np.round(_SPACING_IN_SIGMAS * np.sqrt(variance)), 3, 10))


def account_for_stopping(
    body: Body, layout: SpotLayout, numbers: Mapping[int, int], peak_mm: float, range_percent: float
) -> None:
    """Say where one of these beams, whose peak lies so deep in water, has it inside the patient.

    `numbers` has what each is called, by its index.
    """
    for index, number in numbers.items():
        spots = np.flatnonzero(layout.beam == index)
        spots, beam = spots[:: -(-spots.size // _TRANSMISSION_RAYS)], layout.beams[index]
        own, aims = body.seen_by(beam), np.column_stack([layout.x_mm[spots], layout.y_mm[spots]])
        places, lengths = crossed_voxels(own.grid, beam, aims)
        through_mm = (lengths * own.stopping_power.reshape(-1)[places]).sum(axis=1) * (1 + range_percent / 100)
        shifter = layout.shifter[spots[0]]
        left_mm = peak_mm - (layout.shifters[shifter].water_thickness_mm if shifter >= 0 else 0)
        if (is_stopped := through_mm > left_mm - _PEAK_MM).any():
            x_mm, y_mm = aims[through_mm.argmax()]
            percent = max(round(100 * is_stopped.mean()), 1)
            assume(
                f"Transmission beam {number} does not pass through everywhere: {percent} % of its spots have their "
                f"Bragg peak in the patient or at the far skin. The peak lies at {left_mm:.0f} mm of water, and the "
                f"patient is up to {through_mm.max():.0f} mm thick, at X = {x_mm:g}, Y = {y_mm:g} mm. Their dose is "
                "computed as it falls; another angle may avoid it."
            )
