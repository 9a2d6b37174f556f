"""Build a scanned RT Ion Plan, laid out as clinical systems do it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import RTIonPlanStorage, RTStructureSetStorage

from mmu_bridge.dicom.write.hardware import Hardware
from mmu_bridge.dicom.write.instance import dataset, decimal, extend, new_instance, new_uid, reference
from mmu_bridge.dicom.write.plan_labels import plan_labels
from mmu_bridge.dicom.write.shifters import PlacedShifter
from mmu_bridge.dicom.write.template import Template
from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.fields import Field, Layer
from mmu_bridge.model.delivery.flash_order import is_order_fixed
from mmu_bridge.model.delivery.painting import Paintings, Pass, visits_of
from mmu_bridge.model.delivery.schedule import TreatmentBeam
from mmu_bridge.model.delivery.spots import Spots
from mmu_bridge.model.geometry import iec
from mmu_bridge.model.geometry.study import Study
from mmu_bridge.model.goals.objective import Quantity
from mmu_bridge.model.machine.particle import Particle
from mmu_bridge.model.plan import Plan

_CLEARANCE = 1e-11
"""Keeps a stored spot inside its limits in whichever order a reader multiplies and divides."""


def metering(case: Case) -> tuple[str, Spots]:
    """Return the dosimeter unit, and the spots with that as their MU. Without a machine, ions are counted."""
    if case.machine or case.spots.particle in (None, Particle.PROTONS):
        return "MU", case.spots
    return "NP", replace(case.spots, protons_per_mu=np.ones(case.spots.count))


def stored_mu(plan: Plan, parts: Ints | int = 1) -> Floats:
    """Return each spot's meterset, or one of so many parts of it, as the 32-bit number that the file holds.

    It is rounded up, which keeps the minimum of spots and layers, unless that would pass the maximum.
    """
    spots = metering(plan.case)[1]
    low = spots.to_mu(plan.limits.min_weight) / parts * (1 + _CLEARANCE)
    high = spots.to_mu(plan.limits.max_weight) / parts * (1 - _CLEARANCE)
    stored = np.minimum(as_single(spots.to_mu(plan.weights) / parts * (1 - 1e-14), np.inf), as_single(high, -np.inf))
    return np.where(plan.weights > 0, np.maximum(stored, as_single(low, np.inf)), 0)


class StoredMetersets(NamedTuple):
    """These are each spot's metersets as the file holds them: of all its paintings, and of one."""

    whole: Floats
    of_a_painting: Floats

    @classmethod
    def of(cls, plan: Plan) -> "StoredMetersets":
        return cls(stored_mu(plan), stored_mu(plan, plan.paintings))

    def in_pass(self, one: Pass) -> Floats:
        """Return the weights of a control point, which the standard divides by its NumberOfPaintings."""
        return (self.whole if one.repeats > 1 else self.of_a_painting)[one.spots]


def passes_in(plan: Plan, treated: TreatmentBeam) -> list[tuple[Field, Layer, Pass]]:
    """List a beam's passes in the order of their delivery, each with its field and its layer."""
    layout, paintings = plan.case.spots.layout, plan.limits.paintings or Paintings.in_one_visit(plan.paintings)
    assert layout is not None
    return [
        (field, field.layers[index], one)
        for field in treated.fields
        for index, passes in visits_of(layout, [layer.spots for layer in field.layers], paintings)
        for one in passes
    ]


def as_single(values: Floats, towards: float) -> Floats:
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    falls_short = single < values if towards > 0 else single > values
    return np.where(falls_short, np.nextafter(single, np.float32(towards)), single).astype(np.float64)


def build_ion_plan(plan: Plan, study: Study, hardware: Hardware, cautions: Sequence[str]) -> Dataset:
    case, mu = plan.case, StoredMetersets.of(plan)
    instance = new_instance(study, RTIonPlanStorage, "RTPLAN")
    beams = [_beam(plan, beam, mu, hardware, study.patient_position) for beam in plan.schedule.beams]
    metersets = [
        dataset(
            ReferencedBeamNumber=beam.number, BeamDose=dose, BeamMeterset=decimal(_cumulative_mu(plan, beam, mu)[-1])
        )
        for beam, dose in zip(plan.schedule.beams, _beam_doses_gy(plan), strict=True)
    ]
    group = dataset(
        FractionGroupNumber=1,
        NumberOfFractionsPlanned=case.fractions,
        NumberOfBeams=len(beams),
        NumberOfBrachyApplicationSetups=0,
        ReferencedBeamSequence=metersets,
    )
    structure_set, tolerances = study.structure_set_uid, hardware.common.tolerance_table
    return extend(
        instance,
        **plan_labels(cautions),
        RTPlanDate=instance.InstanceCreationDate,
        RTPlanTime=instance.InstanceCreationTime,
        PlanIntent="RESEARCH",
        RTPlanGeometry="PATIENT" if structure_set else "TREATMENT_DEVICE",
        ReferencedStructureSetSequence=[reference(RTStructureSetStorage, structure_set)] if structure_set else None,
        DoseReferenceSequence=_prescription(plan),
        IonToleranceTableSequence=[tolerances] if tolerances else None,
        PatientSetupSequence=[dataset(PatientSetupNumber=1, PatientPosition=study.patient_position)],
        FractionGroupSequence=[group],
        IonBeamSequence=beams,
        ApprovalStatus="UNAPPROVED",
    )


def _prescription(plan: Plan) -> list[Dataset] | None:
    case = plan.case
    if case.prescription is None:
        return None
    target, dose_gy = case.prescription
    # A system that records the treatment holds the beams' doses against this, so it is the plan's own part.
    had_gy = case.earlier_mean_gy(target)
    return [
        dataset(
            DoseReferenceNumber=1,
            DoseReferenceUID=new_uid(),
            DoseReferenceStructureType="SITE",
            DoseReferenceDescription=case.structures[target].name,
            DoseReferenceType="TARGET",
            NominalPriorDose=had_gy * case.fractions or None,
            TargetPrescriptionDose=(dose_gy - case.credited_gy(target)) * case.fractions,
        )
    ]


def _beam_doses_gy(plan: Plan) -> list[float]:
    """Return each beam's share of one fraction's mean dose in the prescribed target, or else of the maximum."""
    case, doses = plan.case, []
    voxels = case.whole_voxels[case.prescription[0]] if case.prescription else np.zeros(0, np.int64)
    if not voxels.size:
        voxels = np.array([plan.own_dose.argmax()])
    for beam in plan.schedule.beams:
        doses.append(case.formula(Quantity.DOSE).of(beam.own(plan.weights), 0, voxels).mean())
    # Under a variable RBE the whole is less than the sum of its parts.
    scale = plan.own_dose[voxels].mean() / (sum(doses) or 1) if case.biology.alpha else 1
    return [float(f"{dose * scale:.6g}") for dose in doses]


def _cumulative_mu(plan: Plan, beam: TreatmentBeam, mu: StoredMetersets) -> list[float]:
    return [0.0, *np.cumsum([mu.in_pass(one).sum() for *_, one in passes_in(plan, beam)]).tolist()]


def _beam(plan: Plan, treated: TreatmentBeam, mu: StoredMetersets, hardware: Hardware, position: str) -> Dataset:
    layout, common = plan.case.spots.layout, hardware.common
    assert layout is not None
    field, cumulative = treated.fields[0], _cumulative_mu(plan, treated, mu)
    has_dose_reference = plan.case.prescription is not None
    points: list[Dataset] = []
    passes = passes_in(plan, treated)
    for index, (_, layer, one) in enumerate(passes):
        size = hardware.fwhm_mm[layer.spots[0]]
        positions = np.column_stack([layout.x_mm[one.spots], layout.y_mm[one.spots]])
        both = dataset(
            NominalBeamEnergy=round(layer.energy_mev, 4),
            ScanSpotTuneID=hardware.tune_ids[layer.focus],
            NumberOfScanSpotPositions=one.spots.size,
            ScanSpotPositionMap=iec.spot_sign(position) * positions + 0.0,
            ScanningSpotSize=None if np.isnan(size).any() else size,
            NumberOfPaintings=one.repeats,
            ScanSpotReorderingAllowed="NOT ALLOWED" if is_order_fixed(plan.case, plan.limits.delivery) else None,
        )
        for weights, so_far in zip((mu.in_pass(one), np.zeros(one.spots.size)), cumulative[index:], strict=False):
            point = dataset(
                ControlPointIndex=len(points), CumulativeMetersetWeight=so_far, ScanSpotMetersetWeights=weights
            )
            point.update(both)
            if has_dose_reference:
                share = dataset(
                    CumulativeDoseReferenceCoefficient=so_far / cumulative[-1], ReferencedDoseReferenceNumber=1
                )
                extend(point, ReferencedDoseReferenceSequence=[share])
            points.append(point)
    _add_geometry(points[0], field, hardware, position)
    if treated.segments:
        _add_turns(points, treated.gantry_deg, position)
    tolerances = common.tolerance_table
    distances = list(common.source_distances_mm or field.beam.source_distances_mm)
    beam = dataset(
        **common.identity,
        BeamNumber=treated.number,
        BeamName=treated.name,
        BeamType="DYNAMIC" if any(own.start_deg != own.end_deg for own in treated.segments) else "STATIC",
        **_radiation(plan.case.spots.particle or Particle.PROTONS),
        ScanMode="MODULATED",
        TreatmentDeliveryType="TREATMENT",
        PrimaryDosimeterUnit=metering(plan.case)[0],
        VirtualSourceAxisDistances=distances,
        ReferencedPatientSetupNumber=1,
        ReferencedToleranceTableNumber=tolerances.ToleranceTableNumber if tolerances else None,
        SnoutSequence=[common.snout] if common.snout else None,
        NumberOfWedges=0,
        NumberOfCompensators=0,
        NumberOfBoli=len(field.beam.boli),
        ReferencedBolusSequence=[dataset(ReferencedROINumber=bolus.roi_number) for bolus in field.beam.boli] or None,
        NumberOfBlocks=0,
        NumberOfRangeModulators=0,
        NumberOfRangeShifters=0,
        FinalCumulativeMetersetWeight=cumulative[-1],
        NumberOfControlPoints=len(points),
        IonControlPointSequence=points,
    )
    _add_magnets(beam, points[0], distances, common)
    # What changes during a beam is stated at every control point, as is a range shifter that follows the skin.
    places = [hardware.shifters[own.beam, own.shifter] if own.shifter else None for own, *_ in passes]
    for index, point in enumerate(points if len(set(places)) > 1 else points[:1]):
        if placed := places[index // 2]:
            _add_range_shifter(beam, point, placed, common)
    return beam


def _radiation(particle: Particle) -> dict[str, Any]:
    if particle is Particle.PROTONS:
        return {"RadiationType": "PROTON"}
    mass, atomic = particle.nucleus
    numbers = {"RadiationMassNumber": mass, "RadiationAtomicNumber": atomic, "RadiationChargeState": atomic}
    return {"RadiationType": "ION"} | numbers


def _add_geometry(point: Dataset, field: Field, hardware: Hardware, position: str) -> None:
    gantry, couch = iec.to_machine_angles(field.beam.gantry_deg, field.beam.couch_deg, position)
    common = hardware.common
    extend(
        point,
        GantryAngle=gantry,
        GantryRotationDirection="NONE",
        GantryPitchAngle=0.0,
        GantryPitchRotationDirection="NONE",
        BeamLimitingDeviceAngle=0,
        BeamLimitingDeviceRotationDirection="NONE",
        PatientSupportAngle=couch,
        PatientSupportRotationDirection="NONE",
        TableTopPitchAngle=0.0,
        TableTopPitchRotationDirection="NONE",
        TableTopRollAngle=0.0,
        TableTopRollRotationDirection="NONE",
        TableTopVerticalPosition=0,
        TableTopLongitudinalPosition=0,
        TableTopLateralPosition=0,
        IsocenterPosition=field.beam.isocenter_mm,
        SnoutPosition=common.snout_position_mm,
        MetersetRate=common.meterset_rate,
    )


def _add_turns(points: list[Dataset], angles_deg: list[float], position: str) -> None:
    """Give each control point its gantry angle, and the direction to the next. With the same angle there, any direction
    but NONE means a full turn."""
    angles = [iec.to_machine_angles(angle, 0, position)[0] for angle in angles_deg]
    is_clockwise = (angles_deg[-1] > angles_deg[0]) == (iec.gantry_sign(position) > 0)
    for point, (angle, following) in zip(points, pairwise([*angles, angles[-1]]), strict=True):
        direction = "NONE" if angle == following else "CW" if is_clockwise else "CC"
        extend(point, GantryAngle=angle, GantryRotationDirection=direction)


def _add_magnets(beam: Dataset, first_point: Dataset, distances_mm: list[float], common: Template) -> None:
    magnets, settings = list(common.spreaders), list(common.spreader_settings)
    if not (magnets and settings):
        magnets = [
            dataset(
                LateralSpreadingDeviceNumber=number,
                LateralSpreadingDeviceID=f"Magnet{axis}",
                LateralSpreadingDeviceType="MAGNET",
            )
            for number, axis in enumerate("XY", 1)
        ]
        settings = [
            dataset(
                ReferencedLateralSpreadingDeviceNumber=number,
                LateralSpreadingDeviceSetting="IN",
                IsocenterToLateralSpreadingDeviceDistance=distance,
                LateralSpreadingDeviceWaterEquivalentThickness=0.0,
            )
            for number, distance in enumerate(distances_mm, 1)
        ]
    extend(beam, NumberOfLateralSpreadingDevices=len(magnets), LateralSpreadingDeviceSequence=magnets)
    extend(first_point, LateralSpreadingDeviceSettingsSequence=settings)


def _add_range_shifter(beam: Dataset, point: Dataset, placed: PlacedShifter, common: Template) -> None:
    device = placed.device
    number = 1 if device.number is None else device.number
    shifter = dataset(
        RangeShifterNumber=number,
        RangeShifterID=device.id,
        RangeShifterType=device.kind,
        AccessoryCode=device.accessory_code or None,
    )
    setting = dataset(
        ReferencedRangeShifterNumber=number,
        RangeShifterSetting=device.setting,
        IsocenterToRangeShifterDistance=placed.isocenter_distance_mm,
        RangeShifterWaterEquivalentThickness=device.water_thickness_mm,
    )
    extend(beam, NumberOfRangeShifters=1, RangeShifterSequence=[shifter])
    extend(point, RangeShifterSettingsSequence=[setting], SnoutPosition=placed.snout_position_mm)
    if snout := common.shifter_snouts.get(device.id):
        extend(beam, SnoutSequence=[snout])
