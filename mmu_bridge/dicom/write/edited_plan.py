"""Write a copy of a clinic's plan in which only spots, layers, paintings, the approval and its own identity change."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from datetime import datetime
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import RTIonPlanStorage

from mmu_bridge.dicom.read.parsing import items, number, parsing, text
from mmu_bridge.dicom.read.plan_geometry import chosen_groups
from mmu_bridge.dicom.read.scanned_plan import open_ion_plan, spots_at
from mmu_bridge.dicom.write.instance import decimal, extend, new_uid, reference
from mmu_bridge.dicom.write.ion_plan import StoredMetersets, as_single, passes_in
from mmu_bridge.dicom.write.plan_labels import plan_labels
from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.delivery.fields import Field, Layer
from mmu_bridge.model.delivery.painting import Pass
from mmu_bridge.model.plan import Plan
from mmu_bridge.model.version import VERSION

_OF_THE_ORIGINAL_ALONE = (
    *("ReviewDate", "ReviewTime", "ReviewerName", "InstanceCreatorUID", "ReferencedDoseSequence"),
    *("DigitalSignaturesSequence", "MACParametersSequence"),
)
_SETTINGS = {
    "RangeShifterSettingsSequence": ("ReferencedRangeShifterNumber", "RangeShifterSetting"),
    "LateralSpreadingDeviceSettingsSequence": (
        "ReferencedLateralSpreadingDeviceNumber",
        "LateralSpreadingDeviceSetting",
    ),
}
"""Sequences with an item for each device that changes: the keywords of its number and its setting."""


def edit_ion_plan(path: Path, group_number: int, plan: Plan, scale: float, cautions: Sequence[str]) -> Dataset:
    """Return the plan at `path` with the metersets of `plan`. That is on the spots of the fraction group, in their
    order, and has `scale` times its dose."""
    layout, stored = plan.case.spots.layout, StoredMetersets.of(plan)
    assert layout is not None
    in_particles = StoredMetersets(*(as_single(own * plan.case.spots.protons_per_mu, np.inf) for own in stored))
    with parsing(path):
        instance = open_ion_plan(path)
        group = chosen_groups(instance, group_number)[group_number]
        beams = {int(number(beam, "BeamNumber")): beam for beam in instance.IonBeamSequence}
        entries = {int(number(entry, "ReferencedBeamNumber")): entry for entry in group.ReferencedBeamSequence}
        treated = {beam.number: beam for beam in plan.schedule.beams}
        for index, own in enumerate(layout.beam_numbers.tolist()):
            beam, entry = beams[own], entries[own]
            if own not in treated:
                _remove_beam(instance, own)
                continue
            metersets = in_particles if text(beam, "PrimaryDosimeterUnit") == "NP" else stored
            spots, passes = np.flatnonzero(layout.beam == index), passes_in(plan, treated[own])
            total = _edit_beam(beam, spots, passes, metersets, sets_paintings=bool(plan.case.paintings))
            entry.BeamMeterset = beam.FinalCumulativeMetersetWeight = decimal(total)
            if scale != 1 and entry.get("BeamDose"):
                entry.BeamDose = decimal(scale * number(entry, "BeamDose"))
        for owner in (instance, group, *beams.values()):
            for keyword in _OF_THE_ORIGINAL_ALONE:
                owner.pop(keyword, None)
        _make_new(instance, cautions)
        return instance


def _remove_beam(instance: Dataset, beam_number: int) -> None:
    instance.IonBeamSequence = [beam for beam in instance.IonBeamSequence if number(beam, "BeamNumber") != beam_number]
    for group in instance.FractionGroupSequence:
        listed = items(group, "ReferencedBeamSequence")
        kept = [entry for entry in listed if number(entry, "ReferencedBeamNumber") != beam_number]
        if len(kept) < len(listed):
            group.ReferencedBeamSequence, group.NumberOfBeams = kept, len(kept)


def _edit_beam(
    beam: Dataset,
    spots: Ints,
    passes: Sequence[tuple[Field, Layer, Pass]],
    metersets: StoredMetersets,
    *,
    sets_paintings: bool,
) -> float:
    """Give a beam these passes, and return the sum of their metersets. `spots` are those that had weight."""
    points = list(beam.IonControlPointSequence)
    shares = {
        text(entry, "ReferencedDoseReferenceNumber"): number(entry, "CumulativeDoseReferenceCoefficient", 0)
        for entry in items(beam, "IonControlPointSequence", "ReferencedDoseReferenceSequence")
    }
    firsts, skipped = np.array([one.spots[0] for *_, one in passes]), Dataset()
    returns = any(one.spots[0] < layer.spots[0] for (_, layer, _), (*_, one) in pairwise(passes))
    placed: list[tuple[int, Dataset, float]] = []
    listed = [spots_at(beam, point) for point in points]
    positions_mm, is_open = np.zeros((spots[-1] + 1, 2)), False
    positions_mm[spots] = np.concatenate([positions.reshape(-1, 2)[old > 0] for old, positions in listed])

    def keep(point: Dataset, place: int, *, starts: bool, has_spots: bool = True) -> None:
        """Let a control point start a pass, or end it by repeating its positions with no weight."""
        _, layer, one = passes[place]
        weights = metersets.in_pass(one) * starts
        if has_spots:
            point.NumberOfScanSpotPositions = weights.size
            _set_singles(point, "ScanSpotPositionMap", positions_mm[one.spots])
            _set_singles(point, "ScanSpotMetersetWeights", weights)
        if sets_paintings:
            point.NumberOfPaintings = one.repeats
        if returns and not text(point, "NominalBeamEnergy"):
            point.NominalBeamEnergy = decimal(layer.energy_mev)
        placed.append((place, point, float(weights.sum())))

    for point, (old, _) in zip(points, listed, strict=True):
        own, spots = np.split(spots, [np.count_nonzero(old)])
        places = np.flatnonzero(np.isin(firsts, own)).tolist()
        _inherit(point, skipped)
        skipped = Dataset() if places or is_open else point
        if is_open and not places:
            keep(point, placed[-1][0], starts=False, has_spots=bool(old.size))
        elif is_open and returns:
            keep(deepcopy(placed[-1][1]), placed[-1][0], starts=False)
        for index, place in enumerate(places):
            if index:
                keep(deepcopy(point), places[index - 1], starts=False)
            keep(deepcopy(point) if index else point, place, starts=True)
        is_open = bool(places)
    _, kept, sums = zip(*sorted(placed, key=lambda one: one[0]), strict=True)
    cumulative = list(accumulate(sums, initial=0.0))
    for index, (point, so_far) in enumerate(zip(kept, cumulative, strict=False)):
        point.ControlPointIndex, point.CumulativeMetersetWeight = index, decimal(so_far)
        _share_dose(point, shares, so_far / cumulative[-1])
    beam.IonControlPointSequence, beam.NumberOfControlPoints = list(kept), len(kept)
    return cumulative[-1]


def _set_singles(point: Dataset, keyword: str, values: Floats) -> None:
    point.add_new(keyword, "FL", values.ravel().tolist())


def _share_dose(point: Dataset, finals: Mapping[str, float], share: float) -> None:
    for entry in items(point, "ReferencedDoseReferenceSequence"):
        if text(entry, "CumulativeDoseReferenceCoefficient"):
            entry.CumulativeDoseReferenceCoefficient = decimal(
                share * finals[text(entry, "ReferencedDoseReferenceNumber")]
            )


def _inherit(point: Dataset, skipped: Dataset) -> None:
    """Give a control point what a dropped one before it stated, since each states only what changes."""
    for keyword, (device, setting) in _SETTINGS.items():
        own = {text(item, device): item for item in items(point, keyword)}
        for item in items(skipped, keyword) if own else ():
            if (later := own.get(text(item, device))) is None:
                point[keyword].value.append(item)
                continue
            codes = {text(one, setting).upper() for one in (item, later)}
            for element in item:
                is_void = "Thickness" in element.keyword and len(codes) > 1 and codes != {"IN", "OUT"}
                if element.tag not in later and not is_void:
                    later.add(element)
    for element in skipped:
        if element.tag not in point or (point[element.tag].is_empty and not element.is_empty):
            point.add(deepcopy(element))


def _make_new(instance: Dataset, cautions: Sequence[str]) -> None:
    if text(instance, "SpecificCharacterSet") != "ISO_IR 192":
        cautions = [caution.encode("ascii", "replace").decode() for caution in cautions]
    predecessor = reference(RTIonPlanStorage, instance.SOPInstanceUID, RTPlanRelationship="PREDECESSOR")
    now = datetime.now()
    for event in ("InstanceCreation", "Series", "RTPlan"):
        extend(instance, **{f"{event}Date": f"{now:%Y%m%d}", f"{event}Time": f"{now:%H%M%S}"})
    extend(
        instance,
        **plan_labels(cautions),
        SOPInstanceUID=new_uid(),
        SeriesInstanceUID=new_uid(),
        Manufacturer="mmu-bridge",
        ManufacturerModelName="mmu-bridge",
        SoftwareVersions=VERSION,
        ReferencedRTPlanSequence=[*items(instance, "ReferencedRTPlanSequence"), predecessor],
        ApprovalStatus="UNAPPROVED",
    )
