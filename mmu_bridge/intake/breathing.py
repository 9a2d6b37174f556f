"""Read the phases of a patient's 4D CT, and register the one that has the structures to each of the others."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmu_bridge.dicom.read.acquisition import doubts_about
from mmu_bridge.dicom.read.folder import DicomEntry, scan
from mmu_bridge.dicom.read.hounsfield import read_image
from mmu_bridge.dicom.read.phases import find_phases, split_by_phase
from mmu_bridge.dicom.read.series import read_stack, regular_grid
from mmu_bridge.intake.registering import ScanPair, stored_transforms
from mmu_bridge.matrad import ct as matrad_ct
from mmu_bridge.matrad.workspace import read_variables
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.breathing import Breathing, BreathingPhase, excursion_mm, unmoved
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.geometry.registration import Correspondence
from mmu_bridge.model.geometry.transform import Transform, is_within
from mmu_bridge.model.patient import Patient
from mmu_bridge.options.anatomy import BreathingOptions, RegistrationChoice
from mmu_bridge.registration.checked import UnclearMatch
from mmu_bridge.registration.measures import distance_mm
from mmu_bridge.runtime.assumptions import assume, recorded_assumptions, unsaid_assumptions
from mmu_bridge.runtime.spelling import spell

log = logging.getLogger(__name__)

_AROUND_MM = 15.0
_MOST_DETOUR, _NOTICEABLE_MM = 1.5, 3.0
"""A breath takes the target there and back. A way this much longer, in a motion over so many mm, is a zigzag."""
_LEAST_GAIN = 1.2
"""A deformation is kept if the rigid match leaves this many times as much of the images unexplained."""
_MOVED_BONE_MM = 5.0
"""Ribs near a target move less than this in a quiet breath."""


class _Scans(NamedTuple):
    """These are the patient in each phase, still with the structures as they were drawn."""

    patients: dict[str, Patient]
    reference: str | None
    """None if the structures were drawn on no phase."""
    ordered_by: str
    left_out: tuple[str, ...] = ()


def with_phases(patient: Patient, target_mm: Floats, options: BreathingOptions) -> Patient:
    """Return the patient with their breathing, checked near some places of the target."""
    log.info("Reading the phases.")
    found = (_from_dicom if patient.files else _from_workspace)(patient, options.phases)
    on_ct = target_mm[is_within(patient.image.grid, target_mm)]
    target_mm = on_ct if len(on_ct) else target_mm
    reference = found.reference or _most_alike(patient, found.patients, target_mm)
    fixed, names = found.patients[reference], list(found.patients)
    others = f" Left out: {'; '.join(found.left_out)}." * bool(found.left_out)
    log.info("%s", f"Found the phases {', '.join(names)}, by {found.ordered_by}. The reference is {reference}.{others}")
    phases = tuple(
        BreathingPhase(name, own.image, unmoved() if own is fixed else _registered(fixed, own, name, target_mm))
        for name, own in found.patients.items()
    )
    breathing = Breathing(phases, names.index(reference), found.ordered_by, found.left_out, options.periods_s)
    _account_for_motion(breathing, target_mm)
    files = dict.fromkeys(path for own in found.patients.values() for path in own.files)
    return replace(patient, breathing=breathing, phase_files=tuple(files))


def _from_dicom(patient: Patient, named: Sequence[str]) -> _Scans:
    folder, first = patient.read_in / patient.path, (patient.read_in / patient.files[0]).resolve()
    contents = scan(folder)
    parts = (part for series in contents.series for part in split_by_phase(series))
    if (own := next((part for part in parts if first in {path.resolve() for path in part.headers}), None)) is None:
        raise InputError(f"{patient.path}: the patient's CT is no longer there; read the patient again")
    with located(patient.path):
        found = find_phases(contents, own, named)

    def in_phase(name: str, series: DicomEntry) -> Patient:
        if series.path == own.path:
            return patient
        with unsaid_assumptions(), recorded_assumptions() as flaws:
            stack = read_stack(series)
        for flaw in flaws:
            if flaw not in patient.assumptions:
                assume(f"Phase {name}: {flaw}")
        for doubt in doubts_about(series):
            assume(doubt)
        image = read_image(stack, regular_grid(stack.grid, patient.image.grid.spacing_mm))
        return replace(patient, ct=replace(image, curve=patient.image.curve), files=tuple(series.headers))

    patients = {name: in_phase(name, series) for name, series in zip(found.names, found.series, strict=True)}
    left_out = tuple(f"series {one.number or '(no number)'} '{one.label}'".removesuffix(" ''") for one in found.others)
    reference = next((name for name, one in patients.items() if one is patient), None)
    return _Scans(patients, reference, found.ordered_by, left_out)


def _from_workspace(patient: Patient, named: Sequence[str]) -> _Scans:
    if not (count := patient.phase_count):
        raise InputError(f"{patient.path}: ct.cubeHU has only one phase; save all of them in it", option="breathing")
    every = [str(number) for number in range(1, count + 1)]
    names = [word.strip() for name in named for word in name.split(",")] or every
    if not 1 < len(names) == len(set(names) & set(every)):
        raise InputError(f"{patient.path}: give two or more of the numbers 1 to {count}, each once", option="phases")
    if "1" not in names:
        raise InputError(f"{patient.path}: the structures are those of phase 1; name it too", option="phases")
    ct = read_variables([patient.read_in / patient.path], ["ct"])["ct"]

    def in_phase(name: str) -> Patient:
        image = matrad_ct.read_image(ct, None, int(name) - 1)
        if image is None or not np.isfinite(image.hu).all():
            ct.refuse(f"needs finite Hounsfield units in phase {name} of cubeHU; save it as matRad makes it")
        return replace(patient, ct=replace(image, curve=patient.image.curve))

    assume("The structures are those of the first phase, and follow our own registration; ct.dvf is not used.")
    patients = {name: patient if name == "1" else in_phase(name) for name in names}
    return _Scans(patients, "1", "the order that was given" if named else "their order in ct")


def _most_alike(patient: Patient, phases: dict[str, Patient], target_mm: Floats) -> str:
    """Choose a reference for structures that were drawn on another CT. Deforming a blurred average would be wrong."""
    places_mm = target_mm + np.random.default_rng(0).uniform(-_AROUND_MM, _AROUND_MM, target_mm.shape)
    drawn, *others = (
        own.image.grid.sample_at(own.image.hu.astype(np.float32), places_mm) for own in (patient, *phases.values())
    )
    name = list(phases)[int(np.square(np.array(others) - drawn).sum(axis=1).argmin())]
    assume(
        f"The structures are drawn on a CT that is no phase, such as an average. They are taken to lie as they are on "
        f"phase {name}, which is most like it near the target, and to move from there. A target that encloses the "
        "motion already, as an ITV does, thus has it counted twice."
    )
    return name


def _registered(fixed: Patient, moving: Patient, name: str, target_mm: Floats) -> Correspondence:
    """Register a phase as a repeat CT is. The rigid match is only a start, since the beams stay where they are."""
    log.info("%s", f"Registering phase {name}.")
    paths = [fixed.read_in / path for path in fixed.registration_paths]
    try:
        with unsaid_assumptions():
            pair = ScanPair(fixed, moving, target_mm, stored_transforms(fixed, moving, paths, RegistrationChoice()))
            try:
                rigid = pair.rigid
            except UnclearMatch:  # as in a phantom whose insert slides along a cylinder
                rigid = (pair := replace(pair, by_hand=Transform())).rigid
            with recorded_assumptions() as doubts:
                way = pair.deformable
    except InputError as error:
        # Its remedies name an option that only a repeat CT has.
        cause = re.split(r"; |\. Check", str(error).removeprefix(f"{fixed.path} and {moving.path}: "))[0]
        raise InputError(
            f"{fixed.path}: phase {name} cannot be registered: {cause}. Check that it is a whole phase of this scan. "
            f"Leave it out with {spell('phases')}, or put a DICOM deformable registration for it into the folder"
        ) from None
    for doubt in doubts:
        assume(f"Phase {name}: {doubt}")
    is_bone = rigid.fit is not None and rigid.fit.bone_correlation is not None
    if is_bone and np.linalg.norm((rigid.there(target_mm) - target_mm).mean(axis=0)) > _MOVED_BONE_MM:
        assume(
            f"The bones near the target move by over {_MOVED_BONE_MM:g} mm between phases, which counts as breathing."
        )
    is_given = any(own.is_deformable for own in pair.stored)
    return rigid if not is_given and _is_rigid(rigid, way, target_mm, fixed.image.grid.spacing_mm) else way


def _is_rigid(rigid: Correspondence, deformed: Correspondence, target_mm: Floats, voxel_mm: Sequence[float]) -> bool:
    """Say whether deforming only fits the blur of the voxels, as in a phantom that moves as a whole."""
    assert rigid.fit and deformed.fit
    is_as_good = 1 - rigid.fit.correlation <= _LEAST_GAIN * (1 - deformed.fit.correlation) + 1e-6
    return is_as_good and distance_mm(rigid.there(target_mm), deformed.there(target_mm)) < min(voxel_mm) / 4


def _account_for_motion(breathing: Breathing, target_mm: Floats) -> None:
    shifts_mm = breathing.shifts_mm(target_mm)
    far_mm, way_mm = excursion_mm(shifts_mm), np.linalg.norm(shifts_mm - np.roll(shifts_mm, 1, 0), axis=1).sum()
    if far_mm > _NOTICEABLE_MM and way_mm > _MOST_DETOUR * 2 * far_mm:
        assume(
            f"In this order of the phases the target goes to and fro, {way_mm:.0f} mm in all for a motion of "
            f"{far_mm:.0f} mm. The interplay depends on the order; {spell('phases')} gives another."
        )
