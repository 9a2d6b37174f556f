"""Read the beam directions, isocentres and fractions of an RT Ion Plan, and what else it says."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset

from mmu_bridge.dicom.read.gantry import gantry_path
from mmu_bridge.dicom.read.ion_beam import (
    BOLUS,
    bolus_numbers,
    devices,
    other_than_spots,
    particle_of,
    shifters_in,
    treats,
)
from mmu_bridge.dicom.read.parsing import items, number, numbers, parsing, read_whole, text
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.geometry.aim import Aim
from mmu_bridge.model.geometry.iec import gantry_sign, to_patient_angles
from mmu_bridge.model.machine.particle import Particle
from mmu_bridge.runtime.spelling import spell

_TILTS = ("TableTopPitchAngle", "TableTopRollAngle", "GantryPitchAngle", "TableTopEccentricAngle")
_TILT_TOLERANCE_DEG = 0.05
_MOST_NAMED = 8
_SET_UP = {
    "FixationDeviceSequence": "a fixation device",
    "ShieldingDeviceSequence": "a shield",
    "MotionSynchronizationSequence": "gating or breath-hold",
}


@dataclass(frozen=True)
class PlanGeometry:
    aims: tuple[Aim, ...]
    fractions: int | None
    assumptions: tuple[str, ...]
    """A sentence for each thing that bears on the dose and is not taken over as it is."""
    other_beams: tuple[str, ...]
    """The numbers of set-up and imaging beams, and of those that no fraction has."""
    boli: tuple[tuple[int, ...], ...] = ()
    """For each aim, the ROI numbers of its beam's."""


def chosen_groups(plan: Dataset, wanted: int | None) -> dict[int, Dataset]:
    """Return the fraction groups by their numbers: the one that is wanted, or all."""
    listed = items(plan, "FractionGroupSequence")
    groups = {int(number(group, "FractionGroupNumber", place)): group for place, group in enumerate(listed, 1)}
    if len(groups) < len(listed):
        raise InputError("two fraction groups have the same FractionGroupNumber; export the plan again")
    if wanted is not None and wanted not in groups:
        known = ", ".join(map(str, groups)) or "none"
        raise InputError(f"the plan has no fraction group {wanted} (it has {known})", option="fraction_group")
    return groups if wanted is None else {wanted: groups[wanted]}


def setup_of(plan: Dataset, beam: Dataset, ct_position: str) -> tuple[Dataset, str]:
    """Return a beam's item of PatientSetupSequence, and the patient's position in it or else in the CT."""
    setups = {number(setup, "PatientSetupNumber", 0): setup for setup in items(plan, "PatientSetupSequence")}
    setup = setups.get(number(beam, "ReferencedPatientSetupNumber", min(setups, default=0)), Dataset())
    return setup, text(setup, "PatientPosition").upper() or ct_position


def read_plan_geometry(
    path: Path, ct_position: str, group: int | None = None, *, keeps_boli: bool = False
) -> PlanGeometry:
    """Read the treatment beams. A beam that turns gives one aim for the middle of each segment that irradiates."""
    with parsing(path):
        plan = read_whole(path)
        groups = list(chosen_groups(plan, group).values())
        if len(groups) > 1:
            raise InputError(
                f"the plan has {len(groups)} fraction groups, but a matRad plan has one; "
                f"choose it with {spell('fraction_group')}"
            )
        fractions = int(number(groups[0], "NumberOfFractionsPlanned", 0)) if groups else 0
        delivered = {
            number(item, "ReferencedBeamNumber") for own in groups for item in items(own, "ReferencedBeamSequence")
        }
        beams = [
            beam
            for beam in items(plan, "IonBeamSequence")
            if treats(beam) and (not delivered or number(beam, "BeamNumber") in delivered)
        ]
        if not beams:
            raise InputError("the plan has no treatment beams")
        aims: list[Aim] = []
        boli: list[tuple[int, ...]] = []
        beams_with: dict[str, list[str]] = {}
        for beam in beams:
            name = f"{number(beam, 'BeamNumber'):g}"
            setup, position = setup_of(plan, beam, ct_position)
            with located(f"beam {name}"):
                own = list(dict.fromkeys(_irradiating_aims(beam, position)))
                boli += [bolus_numbers(beam) if keeps_boli else ()] * len(own)
                lost = [device for device in _lost(beam, setup) if not (keeps_boli and device == BOLUS)]
                findings = [f"has {', '.join(lost)}, which the case leaves out"] if lost else []
                findings += [f"has {name}, which is not taken over: `dose` chooses its own" for name in _shifters(beam)]
                findings += _changes(beam, len(own), position, ct_position)
            aims += own
            for finding in findings:
                beams_with.setdefault(finding, []).append(name)
        assumptions = (f"The plan ({_named(names, len(beams))}) {finding}." for finding, names in beams_with.items())
        used = set(map(id, beams))
        others = (text(beam, "BeamNumber") for beam in items(plan, "IonBeamSequence") if id(beam) not in used)
        return PlanGeometry(
            tuple(aims), fractions if fractions > 0 else None, tuple(assumptions), tuple(others), tuple(boli)
        )


def _named(names: list[str], count: int) -> str:
    return f"beam {', '.join(names)}" if len(names) <= _MOST_NAMED else f"{len(names)} of its {count} beams"


def _shifters(beam: Dataset) -> list[str]:
    shifters = []
    for shifter, setting, _ in shifters_in(beam):
        thickness = setting.get("RangeShifterWaterEquivalentThickness")
        water = f" ({thickness:.4g} mm of water)" if thickness else ""
        shifters.append(f"the range shifter '{text(shifter, 'RangeShifterID')[:16]}'{water}")
    is_set = items(beam, "IonControlPointSequence", "RangeShifterSettingsSequence")
    if not is_set and (items(beam, "RangeShifterSequence") or number(beam, "NumberOfRangeShifters", 0)):
        shifters.append("a range shifter")
    return list(dict.fromkeys(shifters))


def _lost(beam: Dataset, setup: Dataset) -> list[str]:
    angles = [number(point, "BeamLimitingDeviceAngle", 0) % 360 for point in items(beam, "IonControlPointSequence")]
    turned = [f"a collimator angle of {angle:g}" for angle in angles if angle][:1]
    set_up = [name for keyword, name in _SET_UP.items() if items(setup, keyword)]
    return [*devices(beam), *turned, *set_up]


def _changes(beam: Dataset, directions: int, position: str, ct_position: str) -> Iterator[str]:
    if mode := other_than_spots(beam):
        yield f"has {mode}, but the case is for spot scanning"
    if directions > 1:
        yield f"moves during the beam, which becomes {directions} fixed beams"
    if ct_position and position != ct_position:
        yield (
            f"treats the patient {position[:16]}, but the CT is {ct_position[:16]}. The beams keep their direction in "
            f"the patient, and a plan that is written is for {ct_position[:16]}"
        )


def _irradiating_aims(beam: Dataset, position: str) -> list[Aim]:
    """Return the aims of the segments that irradiate, or in a plan without metersets those of all control points."""
    aims, path = aims_by_point(beam, position), gantry_path(beam)
    points = np.flatnonzero(path.irradiates)
    return [turned(aims[point], path.turns_deg[point] / 2, position) for point in points] or aims


def turned(aim: Aim, by_deg: float, position: str) -> Aim:
    """Return the aim after the machine's gantry has turned clockwise by `by_deg`."""
    if not by_deg:
        return aim
    return replace(aim, gantry_deg=round(float(aim.gantry_deg + gantry_sign(position) * by_deg) % 360, 6) % 360)


def aims_by_point(beam: Dataset, position: str) -> list[Aim]:
    if particle_of(beam) is not Particle.PROTONS:
        raise InputError("its RadiationType is not PROTON")
    if text(beam, "PatientSupportType") == "CHAIR":
        raise InputError("its patient sits in a chair, which matRad's gantry and couch angles cannot express")
    points = items(beam, "IonControlPointSequence")
    if not points:
        raise InputError("it has no control points")
    gantry, couch = number(points[0], "GantryAngle"), number(points[0], "PatientSupportAngle", 0)
    x, y, z = numbers(points[0], "IsocenterPosition", 3).tolist()
    aims = []
    for point in points:  # a control point states only what changes
        for keyword in _TILTS:
            if abs(((point.get(keyword) or 0) + 180) % 360 - 180) > _TILT_TOLERANCE_DEG:
                raise InputError(f"its {keyword} is not 0, which matRad's gantry and couch angles cannot express")
        gantry, couch = number(point, "GantryAngle", gantry), number(point, "PatientSupportAngle", couch)
        if numbers(point, "IsocenterPosition").size:
            x, y, z = numbers(point, "IsocenterPosition", 3).tolist()
        aims.append(Aim(*to_patient_angles(gantry, couch, position), (x, y, z)))
    return aims
