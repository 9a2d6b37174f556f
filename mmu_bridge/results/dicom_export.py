"""Export a plan as DICOM files, which are checked before and read back afterwards."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset

from mmu_bridge.analysis.beam_doses import physical_beam_dose
from mmu_bridge.analysis.let import averaged_let, physical_and_let_dose
from mmu_bridge.analysis.verdict import Undeliverable, cautions
from mmu_bridge.dicom.read.scanned_plan import read_scanned_plan
from mmu_bridge.dicom.read.verification import STORAGE_ERROR, check_beams, count_between_steps
from mmu_bridge.dicom.write.hardware import choose_hardware
from mmu_bridge.dicom.write.instance import save, with_uids
from mmu_bridge.dicom.write.ion_plan import build_ion_plan, metering, passes_in
from mmu_bridge.dicom.write.phantom import require_writable_ct, write_phantom
from mmu_bridge.dicom.write.rt_dose import as_let
from mmu_bridge.dicom.write.template import read_template
from mmu_bridge.model.arrays import Bools
from mmu_bridge.model.case import Case
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.geometry import iec
from mmu_bridge.model.geometry.rays import check_rays
from mmu_bridge.model.geometry.study import Study
from mmu_bridge.model.goals.scope import PLAN_ONLY
from mmu_bridge.model.machine.particle import Particle
from mmu_bridge.model.matrix import EngineMatrix, doses_of
from mmu_bridge.model.plan import Plan
from mmu_bridge.options.planning import ExportOptions
from mmu_bridge.results.dose_files import (
    FOUR_D,
    exported_dose,
    summed_dose,
    write_dynamic_dose,
    write_phase_doses,
    write_worst_cases,
)
from mmu_bridge.runtime.spelling import give_stf

log = logging.getLogger(__name__)

_NOTICEABLE_SHIFT_MM = 0.5


@dataclass(frozen=True, eq=False)
class DicomExport:
    """An export holds all that can be settled, and refused, before the weights are known."""

    options: ExportOptions
    build: Callable[[Plan, Study, Sequence[str]], Dataset]
    """The RT Ion Plan of a plan with these cautions."""
    faults_read_back: Callable[[Plan, Path], list[str]]
    group_number: int | None = None
    """Set if the plan is one of several fraction groups in its file."""

    @classmethod
    def prepare(cls, case: Case, used: Bools | None, options: ExportOptions) -> "DicomExport":
        """Check and set up the export. `used` marks the spots that the plan has; by default all that it may have."""
        layout = case.spots.layout
        if layout is None:
            raise InputError(f"{case.name}: there is no stf, and a DICOM plan needs its beams and spots; {give_stf()}")
        particle = case.spots.particle or Particle.PROTONS
        clinic = None if options.template is None else read_template(Path(options.template), particle)
        if used is None:
            used = (case.spots.max_mu > 0) | (case.machine is None)
        spots = np.flatnonzero(used)
        with located(case.name):
            for index in np.unique(layout.beam[spots]):
                beam = layout.beams[index]
                iec.to_machine_angles(beam.gantry_deg, beam.couch_deg, case.study.patient_position)
            # An engine's dose is made from these very rays.
            samples = [] if isinstance(case.scenarios[0], EngineMatrix) else check_rays(case, layout)
            if options.with_ct:
                require_writable_ct(case.ct)
        hardware = choose_hardware(layout, spots, case.machine, clinic)
        distances = hardware.common.source_distances_mm
        if distances and any(tuple(beam.source_distances_mm) != tuple(distances) for beam in layout.beams):
            samples = samples or check_rays(case, layout)
            shift = max((sample.shift_mm(distances) for sample in samples), default=0)
            if shift > _NOTICEABLE_SHIFT_MM:
                log.warning(
                    "The machine's sources are %g and %g mm away, but the dose was computed for %g mm. That moves "
                    "the dose of outer spots by about %.1f mm, which the reported dose does not show.",
                    *distances,
                    samples[0].beam.source_distance_mm,
                    shift,
                )
        return cls(options, lambda plan, study, said: build_ion_plan(plan, study, hardware, said), _faults_read_back)

    def write_plan(self, plan: Plan, path: Path) -> None:
        self._write_plan(plan, with_uids(plan.case.study), path)

    def write_study(self, plan: Plan, folder: Path) -> None:
        case, study = plan.case, with_uids(plan.case.study)
        if self.options.with_ct:
            ct = require_writable_ct(case.ct)
            boli = {bolus for field in plan.fields for bolus in field.beam.boli}
            study = write_phantom(ct, case.structures, boli, study, folder / "case_ct", folder / "case_structures.dcm")
        ion_plan = self._write_plan(plan, study, folder / "plan.dcm")
        if case.phase_scenarios:
            ion_plan.SeriesDescription = f"{FOUR_D}, {ion_plan.SeriesDescription}"[:64]
        if plan.monte_carlo:  # the doses take their description from the plan
            ion_plan.SeriesDescription = f"Monte Carlo, {ion_plan.SeriesDescription}"[:64]
        is_physical = self.options.physical_dose
        rbe = 1.0 if is_physical else case.biology.model or case.rbe
        doses = doses_of(case.scenarios, plan.weights) if is_physical else plan.doses_of(PLAN_ONLY)
        build = partial(
            exported_dose, region=case.computed_region, study=study, ion_plan=ion_plan, group_number=self.group_number
        )
        save(build(doses[0] * case.fractions, rbe=rbe), folder / "dose.dcm")
        if case.earlier:
            whole = summed_dose(plan, study=study, ion_plan=ion_plan, rbe=case.biology.model or case.rbe)
            save(whole, folder / "dose_sum.dcm")
        write_worst_cases(doses, case.fractions, partial(build, rbe=rbe), folder)
        if case.biology.let:
            save(as_let(build(averaged_let(*physical_and_let_dose(plan)), rbe=1.0)), folder / "let.dcm")
        write_phase_doses(case, doses, partial(build, rbe=rbe), folder)
        if plan.interplay:
            write_dynamic_dose(plan.interplay, partial(build, rbe=rbe), folder, is_physical=is_physical)
        if self.options.beam_doses:
            (folder / "beam_doses").mkdir()
            if isinstance(rbe, str):
                log.warning("The beam doses are physical, because doses under a variable RBE do not add up.")
                rbe = 1.0
            for beam in plan.schedule.beams:
                dose_gy = physical_beam_dose(plan, beam, case.fractions * rbe)
                dose = build(dose_gy, rbe=rbe, beam_number=beam.number)
                save(dose, folder / "beam_doses" / f"beam_{beam.number}.dcm")

    def _write_plan(self, plan: Plan, study: Study, path: Path) -> Dataset:
        layout = plan.case.spots.layout
        assert layout is not None
        empty = sorted(set(range(len(layout.beams))) - set(layout.beam[plan.weights > 0].tolist()))
        if empty and not (plan.schedule.arc or plan.beam_choice):
            log.warning(
                "The plan leaves out the beams without spots: %s.", ", ".join(map(str, layout.beam_numbers[empty]))
            )
        ion_plan = self.build(plan, study, cautions(plan))
        unchecked = path.with_name("unchecked.part")
        save(ion_plan, unchecked)
        if faults := self.faults_read_back(plan, unchecked):
            raise Undeliverable(f"the plan fails its check when read back, so nothing is written: {faults[0]}")
        unchecked.rename(path)
        return ion_plan


def _faults_read_back(plan: Plan, path: Path) -> list[str]:
    """Check the file as `verify` does, then each layer's angle and each spot's MU, the minimum with no tolerance."""
    beams, inconsistencies = read_scanned_plan(path)
    unit, metered = metering(plan.case)
    result = check_beams(beams, inconsistencies, min_weight=0 if unit == "NP" else None, machine=plan.case.machine)
    if not result["passed"]:
        return [*result["violations"], *inconsistencies]
    read = np.concatenate([layer.metersets for beam in beams for layer in beam.layers])
    passes = [(field, one) for beam in plan.schedule.beams for field, _, one in passes_in(plan, beam)]
    spots = np.concatenate([one.spots for _, one in passes])
    shares = np.concatenate([np.full(one.spots.size, one.repeats) for _, one in passes]) / plan.paintings[spots]
    given, low, high = (
        metered.to_mu(own)[spots] * shares for own in (plan.weights, plan.limits.min_weight, plan.limits.max_weight)
    )
    repeats = [layer.paintings for beam in beams for layer in beam.layers]
    if repeats != [one.repeats for _, one in passes]:
        return ["its layers do not have the paintings that were meant"]
    if read.size != spots.size or not np.allclose(read, given, rtol=STORAGE_ERROR, atol=1e-30):
        return ["its spots do not have the MU that were meant"]
    position = plan.case.study.patient_position
    meant = [iec.to_machine_angles(f.beam.gantry_deg, 0, position)[0] for f, _ in passes]
    middles = np.array([layer.gantry_deg + layer.turn_deg / 2 for beam in beams for layer in beam.layers])
    if not np.allclose((middles - meant + 180) % 360, 180, rtol=0, atol=1e-6):
        return ["its layers are not at the gantry angles that were meant"]
    if ((read < low) | (read > high * (1 + STORAGE_ERROR))).any():
        return ["a spot is outside its limits"]
    return ["its MU are not rounded to the resolution"] if count_between_steps(read, plan.limits.mu_step) else []
