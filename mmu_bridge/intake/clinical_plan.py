"""Read a clinic's finished plan, and prepare a patient for its dose."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mmu_bridge.dicom.read.parsing import items, numbers, parsing
from mmu_bridge.dicom.read.plan_doses import StoredDose, read_plan_doses
from mmu_bridge.dicom.read.plan_spots import read_plan_spots
from mmu_bridge.dicom.read.scanned_plan import open_ion_plan
from mmu_bridge.dose import MatrixEngine, Progress, matrices_of
from mmu_bridge.dose.medium import Body
from mmu_bridge.dose.paths import Paths
from mmu_bridge.dose.source import Source
from mmu_bridge.dose.tested import account_for_beam, account_for_grid
from mmu_bridge.intake.boli import referenced_boli
from mmu_bridge.intake.building import case_of
from mmu_bridge.intake.grid_size import require_affordable, voxel_size
from mmu_bridge.intake.machines import read_machine
from mmu_bridge.intake.medium import medium_of, source_of
from mmu_bridge.intake.patient import apply_protocol, overridden, patient_and_settings, with_breathing, with_curve
from mmu_bridge.intake.setup import spot_targets
from mmu_bridge.matrad.case_writer import DOSE_RESOLUTION_MM, PROTON_RBE
from mmu_bridge.matrad.dose_writer import default_dose_grid
from mmu_bridge.model.case import Case
from mmu_bridge.model.course import Course
from mmu_bridge.model.delivery.delivery import Delivery
from mmu_bridge.model.delivery.fields import describe_outside_field
from mmu_bridge.model.delivery.spots import Spots
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.runs import mask_of
from mmu_bridge.model.geometry.structure import StructureKind
from mmu_bridge.model.goals.beams import for_beams
from mmu_bridge.model.goals.demands import PlacedProtocol
from mmu_bridge.model.goals.rates import RateGoal
from mmu_bridge.model.goals.wording import without
from mmu_bridge.model.machine.machine import SAME_ENERGY_MEV, Machine
from mmu_bridge.model.machine.particle import Particle
from mmu_bridge.model.patient import Patient, Planning
from mmu_bridge.model.scenarios import ErrorScenarios
from mmu_bridge.options.anatomy import BreathingOptions, EngineOptions, ImportOptions
from mmu_bridge.runtime.assumptions import assume, record_assumptions
from mmu_bridge.runtime.spelling import spell

if TYPE_CHECKING:
    from mmu_bridge.settings.objectives_file import ObjectivesFile

_FINEST_MM, _COARSEST_MM = 2.0, 5.0
_SPOT_AREA_MM2, _MOST_ENTRIES = 3000.0, 2.5e8
"""About what a spot doses across, and the entries of 2 GB."""
_SAME_RANGE_MM = 5.0
"""A plan may state its range at any level of the distal fall-off, which is about so wide."""
_GENERIC_REACH = 1.06
"""The generic curves are stretched this far beyond their energies, to the 250 MeV of the largest machines."""


def read_clinical_plan(
    folder: Path, import_options: ImportOptions, options: EngineOptions
) -> tuple[Patient, PlacedProtocol, Delivery, list[StoredDose]]:
    """Read a folder's patient with the protocol, its RT Ion Plan, and the RT Doses of that plan."""
    if options.machine is None:
        raise InputError("a plan's MU mean nothing without its machine; give a machine file", option="machine")
    machine = read_machine(options.machine, with_kernels=True)
    if machine.particle is not Particle.PROTONS:
        raise InputError(
            f"'{machine.name}' delivers {machine.particle.plural}, whose dose depends on the planning system's RBE "
            "model, so only proton plans are computed again; give a proton machine and its plan",
            option="machine",
        )
    patient, settings = patient_and_settings(folder, import_options, for_beams=False)
    record_assumptions(patient.assumptions)
    patient, protocol = under_fractions(patient, settings, patient.stored.known.fractions, options)
    if patient.plan_path is None:
        raise InputError(
            f"{folder}: there is not exactly one RT Ion Plan on this CT; add it, or choose with {spell('plan')}"
        )
    spots = read_delivery(patient.plan_path, patient, machine, import_options.fraction_group)
    if len(spots.groups) > 1:
        assume(
            f"The dose is the sum of the plan's {len(spots.groups)} fraction groups; "
            f"{spell('fraction_group')} chooses one."
        )
    elif not spots.is_whole and any(own.is_wanted for own in protocol.demands):
        assume(
            f"The objectives file's doses are held against fraction group {min(spots.groups)} alone, not against "
            "the plan's whole course."
        )
    _account_for_prior_dose(patient.plan_path)
    stored = read_plan_doses(patient.dose_paths, spots, patient.study.frame_of_reference_uid)
    return patient, protocol, spots, stored


def breathing_under(
    patient: Patient, protocol: PlacedProtocol, delivery: Delivery, options: BreathingOptions
) -> Patient:
    """Return the patient with their breathing near a plan's targets or isocentres, if it is asked for."""
    return with_breathing(patient, spot_targets(patient.structures, protocol), options, delivery.layout.beams)


def under_fractions(
    patient: Patient, settings: "ObjectivesFile | None", fractions: int | None, options: EngineOptions
) -> tuple[Patient, PlacedProtocol]:
    """Apply a protocol for judging a finished plan, which has so many fractions."""
    planning = overridden(Planning(), settings)
    if fractions and planning.fractions not in (None, fractions):
        assume(
            f"The dose is for the plan's {fractions} fractions, not for the objectives file's "
            f"{planning.fractions}, and the file's doses are held against it as they stand."
        )
    planning = replace(planning, fractions=fractions)
    patient, protocol = apply_protocol(with_curve(patient, options.hu_table), settings, planning, for_dose=True)
    if any(own.rate_goals for own in protocol.demands):
        assume("The objectives file's goals on the dose rate are not judged for an existing plan.")
        reason = "an existing plan's dose rate is not computed"
        protocol = without(protocol, patient.structures, lambda criterion: isinstance(criterion, RateGoal), reason)
    return patient, protocol


def read_delivery(path: Path, patient: Patient, machine: Machine, group: int | None) -> Delivery:
    """Read an RT Ion Plan, whose boli are among this patient's structures."""
    return read_plan_spots(path, patient.study.patient_position, machine, group, partial(referenced_boli, patient))


def set_up_delivery(
    folder: Path,
    patient: Patient,
    protocol: PlacedProtocol,
    delivery: Delivery,
    stored: Sequence[StoredDose],
    options: EngineOptions,
    errors: ErrorScenarios,
    *,
    has_matrices: bool = False,
    has_monte_carlo: bool = False,
) -> tuple[Course, Source, Body]:
    """Return what judges a delivery's dose in a patient, and the beam and the body that an engine computes it from.

    The dose grid holds the whole patient. Its voxels and the kind of dose are those of the first RT Dose, if any.
    Unless it is chosen, the grid is coarser if the scenarios' matrices would not fit in an ordinary computer.
    """
    layout, machine, path = delivery.layout, delivery.machine, patient.plan_path or folder
    assert machine is not None
    source = source_of(machine, patient)
    with located(path):
        check_spots(delivery, source, machine)
    pairs = ((own, own.runs) for own in patient.structures)
    target = mask_of((runs for s, runs in pairs if s.kind is StructureKind.TARGET), patient.image.grid)
    grid = require_affordable(_dose_grid(patient, stored, options))
    if has_matrices and options.dose_resolution is None:
        grid = _affordable(grid, len(errors.scenarios) * float(source.range_mm(layout.energy_mev).sum()))
    with located(folder):
        medium = medium_of(patient, target, grid, layout.beams, all_matter=options.all_matter, couch=machine.couch)
        if not medium.body.dose_voxels.size:
            raise InputError("the dose grid misses the patient; check the structures")
    paths = Paths.trace(medium, layout.beams)
    paths.account_for_matter(delivery.numbers)
    if not has_monte_carlo:
        paths.account_for_pencil_beam(delivery.numbers)
        account_for_beam(source, layout, paths)
    account_for_grid(grid)
    rbe = patient.planning.rbe or (stored and (1.0 if stored[0].is_physical else stored[0].rbe)) or PROTON_RBE
    course = Course(
        medium.body.dose_grid, patient, protocol, rbe, scenario_errors=tuple(errors.scenarios), name=path.name
    )
    return course, source, medium.body


def case_of_delivery(course: Course, delivery: Delivery, engine: MatrixEngine, progress: Progress = None) -> Case:
    """Compute the matrices of a plan's own spots, whose weights are then `delivery.weights`."""
    assert delivery.machine is not None
    layout, ones = delivery.layout, np.ones(delivery.weights.size)
    # The limits hold for each painting, and the plan keeps its own.
    paintings = delivery.stated.paintings
    machine = replace(delivery.machine, paintings=int(np.gcd.reduce(paintings)))
    spots, further = machine.calibrate(Spots(ones, ones, ones, layout)), paintings // machine.paintings
    case = case_of(
        course,
        scenarios=tuple(matrices_of(engine, course.scenario_errors, progress=progress)),
        spots=replace(spots, min_mu=further * spots.min_mu, max_mu=further * spots.max_mu),
        machine=machine,
    )
    return for_beams(case, range(len(layout.beams)))


def _account_for_prior_dose(path: Path) -> None:
    with parsing(path):
        stated = [numbers(own, "NominalPriorDose") for own in items(open_ion_plan(path), "DoseReferenceSequence")]
    if prior_gy := np.concatenate([[0.0], *stated]).max():
        assume(f"The plan states a prior dose of {prior_gy:.3g} Gy, which is in none of these figures.")


def check_spots(spots: Delivery, source: Source, machine: Machine) -> None:
    layout, (lowest, highest) = spots.layout, source.model.energies_mev[[0, -1]]
    highest *= 1 if machine.beam_model else _GENERIC_REACH
    if layout.energy_mev.min() < lowest - SAME_ENERGY_MEV or layout.energy_mev.max() > highest + SAME_ENERGY_MEV:
        raise InputError(
            f"the plan has {layout.energy_mev.min():g} to {layout.energy_mev.max():g} MeV, but the beam model of "
            f"'{machine.name}' {lowest:.4g} to {highest:.4g}; give the file of the plan's machine"
        )
    for focus in set(layout.focus.tolist()) - {0}:  # whose size is taken in proportion to the first tune's
        for tune in (machine.tunes[0], machine.tunes[focus]):
            for table in filter(None, (tune.fwhm_x_mm, tune.fwhm_y_mm)):
                machine.look_up(table, layout.energy_mev[layout.focus == focus])
    if far := describe_outside_field(layout.x_mm, layout.y_mm, machine.max_field_mm):
        assume(f"{far}. Their dose counts all the same.")
    for energy_mev, depth_mm in spots.distal_depths:
        if abs((own_mm := float(source.range_mm(energy_mev))) - depth_mm) > _SAME_RANGE_MM:
            assume(
                f"The plan states a range of {depth_mm:.1f} mm for {energy_mev:g} MeV, but the dose is computed with "
                f"the beam model's {own_mm:.1f} mm."
            )


def _affordable(grid: Grid, tracks_mm: float) -> Grid:
    """Return the grid, or a coarser one if spots whose ranges add up to `tracks_mm` would need too much memory."""
    needed_mm = min((tracks_mm * _SPOT_AREA_MM2 / _MOST_ENTRIES) ** (1 / 3), _COARSEST_MM)
    if needed_mm**3 <= 1000 * grid.voxel_volume_cc:
        return grid
    step_mm = float(np.ceil(2 * needed_mm) / 2)
    assume(f"To save memory, the dose grid has voxels of {step_mm:g} mm; {spell('dose_resolution')} chooses others.")
    return default_dose_grid(grid, (step_mm, step_mm, step_mm))


def _dose_grid(patient: Patient, stored: Sequence[StoredDose], options: EngineOptions) -> Grid:
    ct, chosen = patient.image.grid, options.dose_resolution
    steps_mm = None if chosen is None else voxel_size(chosen, "dose_resolution")
    if not stored:
        return default_dose_grid(ct, steps_mm or DOSE_RESOLUTION_MM)
    # Of a very fine grid, every second or third voxel.
    dx, dy, dz = steps_mm or (step * max(round(_FINEST_MM / step), 1) for step in stored[0].grid.spacing_mm)
    inside = mask_of([own.runs for own in patient.structures], ct)
    box = [
        np.r_[axis[inside.any(axis=others)], own[[0, -1]]]
        for axis, own, others in zip(ct.axes_mm, stored[0].grid.axes_mm, ((0, 1), (0, 2), (1, 2)), strict=True)
    ]
    # A voxel whose centre is up to half a CT voxel outside a structure's last one is still in it.
    ends = [
        (min(own[0], max(places.min() - step / 2, axis[0])), max(own[-1], min(places.max() + step / 2, axis[-1])))
        for places, own, axis, step in zip(box, stored[0].grid.axes_mm, ct.axes_mm, ct.spacing_mm, strict=True)
    ]
    return stored[0].grid.covering((dx, dy, dz), np.array(ends))
