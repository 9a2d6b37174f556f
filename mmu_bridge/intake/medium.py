"""Build the medium that the beams pass through, and their source."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from mmu_bridge.dose.couch import on_couch
from mmu_bridge.dose.medium import Matter, Medium, traced_medium
from mmu_bridge.dose.source import Source
from mmu_bridge.intake.couch import placed_couch
from mmu_bridge.intake.ct_checks import account_for_units, cut_by_scan_circle
from mmu_bridge.intake.machines import example_beam
from mmu_bridge.intake.outline import flesh
from mmu_bridge.matrad.basedata import generic_base_data, read_base_data
from mmu_bridge.matrad.ct import DEFAULT_STOPPING_POWERS
from mmu_bridge.model.arrays import Bools
from mmu_bridge.model.delivery.spots import Beam
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.aim import Aim, Bolus
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.runs import Runs, mask_of
from mmu_bridge.model.machine.couch import CouchSlab
from mmu_bridge.model.machine.machine import Machine
from mmu_bridge.model.machine.particle import Particle
from mmu_bridge.model.patient import Patient
from mmu_bridge.runtime.assumptions import assume, unsaid_assumptions


def medium_of(
    patient: Patient,
    target: Bools,
    dose_grid: Grid,
    aims: Sequence[Aim | Beam] = (),
    *,
    all_matter: bool = False,
    couch: tuple[CouchSlab, ...] = (),
) -> Medium:
    """Build the medium. As in matRad, the patient is all structures together. Of two overrides, the smaller holds.

    A beam sees no bolus but its own. Each breathing phase has its own CT, with the structures carried there.
    """
    ct = patient.image
    if min(*ct.grid.shape, *dose_grid.shape) < 2:
        raise InputError("the CT or its dose grid is only one voxel thick; use the whole CT, or a finer dose grid")
    account_for_units(patient)
    overrides = dict(
        sorted(patient.overrides.items(), key=lambda override: -patient.structures[override[0]].runs.count)
    )
    if overrides:
        listed = ", ".join(f"'{patient.structures[index].name}' {power:.3f}" for index, power in overrides.items())
        assume(f"These relative stopping powers replace the CT's: {listed}.")
    if all_matter:
        devices = "fixation must be that" if couch else "couch and fixation must be those"
        assume(f"All matter that the CT shows counts, so its {devices} of the treatment.")
    placed = placed_couch(patient, couch) if couch else None
    table = DEFAULT_STOPPING_POWERS if ct.curve is None else ct.curve
    is_flesh = flesh(ct, patient.structures, patient.outline)

    def seen_with(boli: Iterable[Bolus]) -> Medium:
        absent = {patient.boli[bolus] for bolus in patient.boli.keys() - set(boli)}
        present = [own.runs for index, own in enumerate(patient.structures) if index not in absent]
        inside = mask_of(filter(None, (*present, patient.outline)), ct.grid)
        # A bolus that was scanned with the patient is taken off too, but the patient under its contour stays.
        is_outside = ~ct.grid.to_flat(inside) if absent else np.zeros(0, np.bool_)
        powers = [
            (Runs.of(own[is_outside[own]]), 0.0) for index in absent for own in [patient.structures[index].voxels]
        ]
        powers += [(patient.structures[index].runs, power) for index, power in overrides.items() if index not in absent]
        cut = cut_by_scan_circle(patient, inside)
        powers += [(placed[1], 0.0)] if placed else []
        medium = traced_medium(Matter(ct, target, inside, tuple(powers), all_matter, cut, is_flesh), table, dose_grid)
        return on_couch(medium, placed[0]) if placed else medium

    whole = seen_with(patient.boli)
    others = {boli: seen_with(boli) for boli in {aim.boli for aim in aims} if set(boli) != patient.boli.keys()}
    body = replace(whole.body, with_boli={boli: other.body for boli, other in others.items()})
    medium = replace(whole, body=body, with_boli=others)
    if patient.breathing is None:
        return medium
    from mmu_bridge.intake.carrying import in_phase

    with unsaid_assumptions():  # they were said of this CT
        phases = tuple(
            medium
            if phase.image.hu is ct.hu
            else medium_of(*in_phase(patient, target, phase), dose_grid, aims, all_matter=all_matter, couch=couch)
            for phase in patient.breathing.phases
        )
    pairs = zip(patient.breathing.phases, phases, strict=True)
    bodies = {phase.name: own.body.following(body, phase.way.there) for phase, own in pairs}
    return replace(medium, body=replace(body, phases=bodies), phases=phases)


def source_of(machine: Machine, patient: Patient | None) -> Source:
    """Return the machine's beam, and say what is assumed of it and of the patient's CT curve."""
    model, has_curve = machine.beam_model, patient is None or patient.image.curve is not None
    if model is None:
        try:
            model, kind = read_base_data(generic_base_data(machine.particle), with_kernels=True).kernels, "generic"
        except InputError:  # a plain install lacks matRad's data, and should still plan with every example
            model, kind = example_beam(machine) if machine.particle is Particle.PROTONS else None, "made-up"
            if model is None:
                raise
        curve = "" if has_curve else ", with matRad's default CT curve"
        assume(f"The dose is that of a {kind} {machine.particle.removesuffix('s')} beam{curve}.")
    elif not has_curve:
        assume("Stopping power comes from matRad's default CT curve, not from the clinic's.")
    assert model is not None
    return Source(model, machine.tunes, machine.particle)
