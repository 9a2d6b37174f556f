"""Give a patient beams and spots, ready for a dose engine."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mmu_bridge.dose import DEFAULT_ENGINE, KeptBeam, MatrixEngine, MatrixEngineMaker, Steering, engine_for
from mmu_bridge.dose.medium import Medium
from mmu_bridge.dose.source import Source
from mmu_bridge.dose.tested import account_for_grid, account_for_let
from mmu_bridge.dose.weightings import Weighting
from mmu_bridge.dose.workers import Workers
from mmu_bridge.intake.boli import with_boli
from mmu_bridge.intake.grid_size import require_affordable, voxel_size
from mmu_bridge.intake.medium import medium_of, source_of
from mmu_bridge.intake.patient import apply_protocol, overridden, patient_and_settings, with_breathing, with_curve
from mmu_bridge.intake.radiobiology import extra_matrices, machine_for, rbe_model
from mmu_bridge.matrad.case_writer import DOSE_RESOLUTION_MM, PROTON_RBE
from mmu_bridge.matrad.dose_writer import default_dose_grid
from mmu_bridge.model.arrays import Bools, Floats
from mmu_bridge.model.biology.rbe_models import RbeModel
from mmu_bridge.model.delivery.spots import SpotLayout, Spots
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.geometry.aim import Aim, aims_of
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.iec import to_patient_angles
from mmu_bridge.model.geometry.runs import mask_of
from mmu_bridge.model.geometry.structure import Structure, StructureKind
from mmu_bridge.model.goals.demands import PlacedProtocol
from mmu_bridge.model.machine.machine import Machine
from mmu_bridge.model.patient import Patient
from mmu_bridge.model.scenarios import ErrorScenarios
from mmu_bridge.options.anatomy import BreathingOptions, DoseOptions, ImportOptions
from mmu_bridge.runtime.assumptions import record_assumptions, recorded_assumptions
from mmu_bridge.runtime.spelling import spell

log = logging.getLogger(__name__)

MAX_BEAMS = 720


@dataclass(frozen=True, eq=False, repr=False)
class Arrangement:
    """An arrangement is a patient under a protocol, with the beams that are aimed at them but not yet traced."""

    patient: Patient
    protocol: PlacedProtocol
    """Without a number of fractions, its doses are for the whole course."""
    machine: Machine
    source: Source
    target: Bools
    aims: tuple[Aim, ...]
    assumptions: tuple[str, ...]

    def resolution_mm(self, options: DoseOptions) -> tuple[float, float, float]:
        usual = self.patient.planning.dose_resolution_mm or DOSE_RESOLUTION_MM
        return voxel_size(usual if options.dose_resolution is None else options.dose_resolution, "dose_resolution")

    def dose_grid(self, options: DoseOptions) -> Grid:
        return require_affordable(default_dose_grid(self.patient.image.grid, self.resolution_mm(options)))


@dataclass(frozen=True, eq=False, repr=False)
class Setup:
    """A set-up holds a patient's spots, and all else that their dose depends on."""

    arrangement: Arrangement
    options: DoseOptions
    medium: Medium
    layout: SpotLayout
    spacings_mm: list[float]
    """Of each beam's spots."""
    model: RbeModel | None
    weightings: Mapping[str, Weighting]
    """The matrices beside the physical dose, by their names in a dij."""
    tissue: tuple[Floats, Floats] | None
    assumptions: tuple[str, ...]

    @property
    def patient(self) -> Patient:
        return self.arrangement.patient

    @property
    def dose_grid(self) -> Grid:
        return self.medium.body.dose_grid

    @property
    def rbe(self) -> float:
        return 1.0 if self.model else self.arrangement.patient.planning.rbe or PROTON_RBE

    @property
    def errors(self) -> ErrorScenarios:
        return replace(self.options.uncertainty, phases=tuple(self.medium.body.phases))

    def calibrated_spots(self) -> Spots:
        machine, ones = self.arrangement.machine, np.ones(self.layout.beam.size)
        return machine.calibrate(Spots(ones, ones, ones, self.layout, machine.particle))

    def engine(self, workers: Workers, make_engine: MatrixEngineMaker = DEFAULT_ENGINE) -> MatrixEngine:
        return engine_for(make_engine, self.arrangement.source, self.medium.body, self.layout, workers)


def arranged(
    source: Path | Patient,
    import_options: ImportOptions,
    options: DoseOptions,
    breathing: BreathingOptions | None = None,
) -> Arrangement:
    """Read a patient if need be, apply the protocol, and aim the beams."""
    machine = machine_for(options)
    patient, settings = patient_and_settings(source, import_options)
    with recorded_assumptions() as assumed:
        record_assumptions(patient.assumptions)
        planning = overridden(patient.stored.planning(machine.particle), settings)
        patient, protocol = apply_protocol(with_curve(patient, options.hu_table), settings, planning, for_dose=True)
        with located(patient.path):
            target = _target(patient, protocol)
            aims = with_boli(_aims(patient, target, options), patient, are_the_plans=options.gantry is None)
            beam = source_of(machine, patient)
        patient = with_breathing(patient, spot_targets(patient.structures, protocol), breathing or BreathingOptions())
    return Arrangement(patient, protocol, machine, beam, target, tuple(aims), tuple(assumed))


def set_up(
    arrangement: Arrangement,
    options: DoseOptions,
    workers: Workers,
    numbers: Sequence[int] = (),
    *,
    has_monte_carlo: bool = False,
    kept: Sequence[KeptBeam] = (),
) -> Setup:
    """Trace the beams, and place their spots. `numbers` are what messages call the beams."""
    patient, machine, source = arrangement.patient, arrangement.machine, arrangement.source
    options = replace(options, spot_spacing=options.spot_spacing or patient.planning.spot_spacing_mm)  # checks pln's
    dose_grid = arrangement.dose_grid(options)
    rules = options.uncertainty, options.spot_spacing, str(options.range_shifter).strip(), options.air_gap
    with recorded_assumptions() as assumed, located(patient.path):
        medium = medium_of(
            patient, arrangement.target, dose_grid, arrangement.aims, all_matter=options.all_matter, couch=machine.couch
        )
        model = rbe_model(patient, machine.particle)
        with_let = options.let or arrangement.protocol.needs_let
        weightings, tissue = extra_matrices(patient, medium.body, source, model, with_let=with_let)
        steering = Steering(
            source, machine, *rules, has_monte_carlo, options.transmitted(len(arrangement.aims), numbers), kept
        )
        layout, spacings_mm = steering.place_spots(medium, arrangement.aims, workers, numbers)
        account_for_grid(dose_grid)
        if weightings:
            account_for_let(layout)
    said = tuple(dict.fromkeys([*arrangement.assumptions, *assumed]))
    return Setup(arrangement, options, medium, layout, spacings_mm, model, weightings, tissue, said)


def spot_targets(structures: Sequence[Structure], protocol: PlacedProtocol) -> tuple[Structure, ...]:
    """Return those that get spots. As in matRad, they are the targets that have objectives, or all if none has."""
    pairs = zip(structures, protocol.demands, strict=True)
    targets = [(own, asked) for own, asked in pairs if own.kind is StructureKind.TARGET and own.volume_cc]
    return tuple(own for own, asked in targets if asked.is_wanted) or tuple(own for own, _ in targets)


def _target(patient: Patient, protocol: PlacedProtocol) -> Bools:
    if not (targets := spot_targets(patient.structures, protocol)):
        raise InputError(
            "no structure is a TARGET with voxels, so there is nowhere to put spots; "
            'give one type = "TARGET" under [structures] in an objectives file'
        )
    if len(targets) > 1 and not protocol.demands[patient.structures.index(targets[0])].is_wanted:
        names = ", ".join(f"'{own.name}'" for own in targets)
        log.warning("No target has objectives, so spots cover all of %s.", names)
    return mask_of([own.runs for own in targets], patient.image.grid)


def _aims(patient: Patient, target: Bools, options: DoseOptions) -> tuple[Aim, ...]:
    gantry, couch, isocenter = options.gantry, options.couch, options.isocenter
    angles, centres = patient.planning.angles_deg, patient.planning.isocenters_mm
    if gantry is not None:
        gantries, couches = _numbers("gantry angles", gantry), _numbers("couch angles", 0 if couch is None else couch)
        if couches.size not in (1, gantries.size):
            raise InputError(f"there are {gantries.size} gantry angles but {couches.size} couch angles; give one each")
        pairs = zip(gantries, np.broadcast_to(couches, gantries.size), strict=True)
        angles, centres = np.array([to_patient_angles(*pair, patient.study.patient_position) for pair in pairs]), None
    elif angles is None or couch is not None:
        raise InputError(f"the gantry angles are missing; give them, as in {spell('gantry', [0, 120, 240])}")
    if len(angles) > MAX_BEAMS:
        raise InputError(f"{len(angles):,} beams exceed the limit of {MAX_BEAMS}; use fewer")
    grid = patient.image.grid
    if isocenter is not None:
        centres = _numbers("isocentre", isocenter)[None]
        if centres.size != 3:
            raise InputError("the isocentre needs three coordinates: x, y and z in mm")
    elif centres is None:
        counts = (target.sum(axis=others) for others in ((0, 1), (0, 2), (1, 2)))
        centres = np.array([[np.average(axis, weights=n) for axis, n in zip(grid.axes_mm, counts, strict=True)]])
    low, high = grid.bounds_mm
    if not (np.isfinite(angles).all() and ((low <= centres) & (centres <= high)).all()):
        raise InputError(
            f"the angles must be finite and the isocentre inside the CT, which spans {low.round(1).tolist()} to "
            f"{high.round(1).tolist()} mm; give {spell('gantry')} or {spell('isocenter')}"
        )
    return aims_of(angles, centres)


def _numbers(what: str, given: ArrayLike) -> Floats:
    try:
        values = np.asarray(given, dtype=np.float64).reshape(-1)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.size == 0 or not np.isfinite(values).all():
        raise InputError(f"the {what} must be finite numbers")
    return values
