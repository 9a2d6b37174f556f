"""Read another CT of a plan's patient, set the patient up on it, and give it structures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mmu_bridge.dicom.read.folder import Contents, scan
from mmu_bridge.dicom.read.parsing import is_dicom_path, parsing, read_header, text
from mmu_bridge.dicom.read.selection import refers_to, share_frame
from mmu_bridge.intake.boli import without_boli
from mmu_bridge.intake.carrying import with_carried_structures
from mmu_bridge.intake.dicom_patient import read_dicom_patient
from mmu_bridge.intake.objectives import names_in_dicom
from mmu_bridge.intake.outline import outline_of
from mmu_bridge.intake.registering import ScanPair, stored_transforms
from mmu_bridge.intake.workspace_patient import read_workspace_patient
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.delivery.delivery import Delivery
from mmu_bridge.model.delivery.spots import Beam
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.iec import spot_sign, to_patient_angles
from mmu_bridge.model.geometry.rays import beam_axes
from mmu_bridge.model.geometry.registration import Correspondence, Registration
from mmu_bridge.model.geometry.structure import Structure
from mmu_bridge.model.geometry.transform import Transform, is_within
from mmu_bridge.model.patient import Patient
from mmu_bridge.options.anatomy import ImportOptions, RegistrationChoice
from mmu_bridge.runtime.assumptions import assume, record_assumptions, recorded_assumptions

PLANNING_CT = "Planning CT"
_MOST_PLACES = 20_000
_BALL_MM = 30.0
"""Without a target, the match is made around a ball of this radius at each isocentre."""
_SCANNER = ("Manufacturer", "ManufacturerModelName", "KVP")
_NO_SHIFT = (0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Rescan:
    """A rescan is the patient on the other CT, with no protocol yet, and the plan as that CT sees it."""

    patient: Patient
    delivery: Delivery
    pair: ScanPair | None = None
    """It is None for a phantom, and for a shift on the plan's own CT."""


def target_places_mm(targets: Sequence[Structure], beams: Sequence[Beam]) -> Floats:
    """Return a sample of the targets' voxels, or of the places around the isocentres."""
    rng = np.random.default_rng(0)
    if targets:
        return rng.permutation(np.concatenate([own.grid.positions_mm(own.voxels) for own in targets]))[:_MOST_PLACES]
    cube = rng.uniform(-_BALL_MM, _BALL_MM, (2000, 3))
    ball = cube[np.linalg.norm(cube, axis=1) <= _BALL_MM]
    return np.concatenate([ball + centre for centre in {beam.isocenter_mm for beam in beams}])


def shifted(first: Patient, delivery: Delivery, shift_mm: Sequence[float]) -> Rescan:
    """Move the patient by hand on the plan's own CT."""
    way = _with_shift(Correspondence(Transform(), Transform(), "on the planning CT"), shift_mm)
    patient = replace(first, registrations=(Registration(PLANNING_CT, first.image, way.reversed()),))
    return Rescan(patient, _delivered(delivery, way.there, patient))


def read_rescan(
    path: Path,
    first: Patient,
    delivery: Delivery,
    target_mm: Floats,
    import_options: ImportOptions,
    choice: RegistrationChoice,
    shift_mm: Sequence[float] = _NO_SHIFT,
) -> Rescan:
    """Read the other CT and register the plan's to it. `first` is the plan's patient, as it was read."""
    with recorded_assumptions() as assumed:
        other = _read_other(path, first, import_options)
        _account_for_scanner(first, other)
        if choice.registration_word == "phantom":
            way, pair = _in_phantom(first, other, delivery, shift_mm), None
            other = replace(other, registrations=(Registration(PLANNING_CT, first.image, way.reversed()),))
            delivery = without_boli(delivery)
        else:
            stored = stored_transforms(first, other, [*other.registration_paths, *first.registration_paths], choice)
            by_hand = _translation(-np.array(shift_mm)) if choice.registration_word == "none" else None
            on_ct = target_mm[is_within(first.image.grid, target_mm)]
            pair = ScanPair(first, other, on_ct if len(on_ct) else target_mm, stored, by_hand)
            way = pair.rigid if by_hand else _with_shift(pair.rigid, shift_mm)
            _account_for_identity(first, other)
            other = _with_structures(first, other, pair, way)
            delivery = _with_boli_of(other, delivery)
    record_assumptions(assumed)
    other = replace(other, assumptions=tuple(assumed))
    return Rescan(other, _delivered(delivery, way.there, other), pair)


def _read_other(path: Path, first: Patient, options: ImportOptions) -> Patient:
    if path.is_file() and not is_dicom_path(path):
        return replace(read_workspace_patient(path), read_in=Path.cwd())
    contents = _without_first(scan(path), first, options)
    known = {name.casefold() for name in names_in_dicom(contents)} if options.structures or options.exclude else set()
    wanted, unwanted = (
        [n for n in own if n.strip().casefold() in known] for own in (options.structures, options.exclude)
    )
    options = replace(options, plan=None, fraction_group=None, structures=wanted, exclude=unwanted)
    other = read_dicom_patient(path, contents, options, for_dose=True, for_beams=False, needs_structures=False)
    if other.study.ct_series_uid == first.study.ct_series_uid and np.array_equal(other.image.hu, first.image.hu):
        assume("The other CT is the planning CT itself.")
    return replace(other, read_in=Path.cwd())


def _without_first(contents: Contents, first: Patient, options: ImportOptions) -> Contents:
    """Leave out plans and doses, and the planning CT with its structures, which an export may hold too."""
    study = first.study
    same = [
        own for own in contents.series if own.uid == study.ct_series_uid and study.frame_of_reference_uid in own.frames
    ]
    series = [own for own in contents.series if own not in same or options.series is not None] or same
    sets = [
        own
        for own in contents.structure_sets
        if options.structure_set is not None
        or any(refers_to(own, ct) for ct in series)
        or not (
            own.uid == study.structure_set_uid
            or study.ct_series_uid in own.references
            or any(refers_to(own, ct) for ct in same)
            or (own.frames == {study.frame_of_reference_uid} and not any(share_frame(own, ct) for ct in series))
        )
    ]
    return replace(contents, series=series, structure_sets=sets, plans=[], doses=[])


def _account_for_scanner(first: Patient, other: Patient) -> None:
    def scanner(patient: Patient) -> list[str]:
        with parsing(patient.files[0]):
            header = read_header(patient.files[0])
            return [text(header, keyword).removesuffix(".0") for keyword in _SCANNER]

    pairs = zip(_SCANNER, scanner(first), scanner(other), strict=True) if other.files else ()
    if changes := [f"{name} '{new}', not '{old}'" for name, old, new in pairs if old and new and old != new]:
        assume(f"This CT has {'; '.join(changes)}. One CT curve is used for both, so check that it holds for this one.")


def _account_for_identity(first: Patient, other: Patient) -> None:
    if len({first.study.patient_id, other.study.patient_id} - {""}) > 1:
        assume("The two CTs have different PatientIDs, and are taken to be of the same patient.")
    if (old := first.study.patient_position) != (new := other.study.patient_position):
        assume(f"The planning CT is {old}, and this one {new}. The beams keep their direction in the patient.")


def _translation(by_mm: Floats) -> Transform:
    return Transform.rigid(np.eye(3), by_mm)


def _with_shift(way: Correspondence, shift_mm: Sequence[float]) -> Correspondence:
    """Move the patient along the planning CT's axes, which moves the beams the other way."""
    there = Transform(way.there.matrix @ _translation(-np.array(shift_mm)).matrix)
    return replace(way, there=there, back=there.inverse())


def _in_phantom(first: Patient, phantom: Patient, delivery: Delivery, shift_mm: Sequence[float]) -> Correspondence:
    """Put the phantom's middle at the first isocentre, lying on the couch as it was scanned.

    The shift is along its own axes, so that it goes the same way in the room for every plan.
    """
    ct, beam = phantom.image, delivery.layout.beams[0]
    if not (body := outline_of(ct, phantom.study.patient_position)).any():
        raise InputError(f"{phantom.path}: the CT shows no phantom; give one in Hounsfield units")
    filled = (
        axis[body.any(axis=others)] for axis, others in zip(ct.grid.axes_mm, ((0, 1), (0, 2), (1, 2)), strict=True)
    )
    middle_mm = np.array([(own[0] + own[-1]) / 2 for own in filled])
    rotation = _room_axes(phantom.study.patient_position) @ _room_axes(first.study.patient_position).T
    there = Transform.rigid(rotation, middle_mm - shift_mm - rotation @ beam.isocenter_mm)
    assume("The phantom is not registered. Its middle is put at the isocentre, and the beams keep their room angles.")
    return Correspondence(there, there.inverse(), "with the phantom's middle at the isocentre")


def _room_axes(position: str) -> Floats:
    """Return the axes of a beam from the ceiling, in a patient who lies in this position."""
    axes = beam_axes(Beam(*to_patient_angles(0, 0, position), _NO_SHIFT, 1.0))
    return np.asarray(axes * [spot_sign(position), 1, spot_sign(position)]).round()


def _with_structures(first: Patient, other: Patient, pair: ScanPair, way: Correspondence) -> Patient:
    is_carried = not other.structures and bool(first.study.structure_set_uid)
    deformable = pair.deformable.reversed() if is_carried else None
    other = replace(other, registrations=(Registration(PLANNING_CT, first.image, way.reversed(), deformable),))
    if is_carried:
        unshifted = replace(other.registrations[0], rigid=pair.rigid.reversed())
        return with_carried_structures(first, other, unshifted, first.read_in / first.files[-1])
    own = {other.structures[index].name.casefold() for index in other.overrides}
    if lost := [f"'{name}'" for i in first.overrides if (name := first.structures[i].name).casefold() not in own]:
        assume(f"The planning CT has a density override in {', '.join(lost)}, which this CT's structure set lacks.")
    return other


def _with_boli_of(other: Patient, delivery: Delivery) -> Delivery:
    """Give each beam the other CT's boli that have the names of its own."""
    known, beams = {bolus.name.casefold(): bolus for bolus in other.boli}, delivery.layout.beams
    if lacking := {bolus.name for beam in beams for bolus in beam.boli if bolus.name.casefold() not in known}:
        raise InputError(f"{other.path}: the plan has the bolus '{min(lacking)}', which this CT lacks; draw it there")
    return delivery.with_beams(
        replace(beam, boli=tuple(sorted(known[bolus.name.casefold()] for bolus in beam.boli))) for beam in beams
    )


def _delivered(delivery: Delivery, rigid: Transform, patient: Patient) -> Delivery:
    moved, grid = delivery.moved(rigid), patient.image.grid
    if not is_within(grid, np.array([beam.isocenter_mm for beam in moved.layout.beams])).all():
        assume("An isocentre lies outside this CT.")
    return moved
