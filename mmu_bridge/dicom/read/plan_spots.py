"""Read the spots of any vendor's scanned proton plan, with all that their dose depends on."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset

from mmu_bridge.dicom.read.beam_line import (
    absorber_by_point,
    account_for_size,
    focus_by_point,
    require_computable,
    source_distances_mm,
)
from mmu_bridge.dicom.read.gantry import SAME_DEG
from mmu_bridge.dicom.read.ion_beam import bolus_numbers, treats
from mmu_bridge.dicom.read.parsing import items, number, optional_number, parsing, text
from mmu_bridge.dicom.read.plan_geometry import aims_by_point, chosen_groups, setup_of, turned
from mmu_bridge.dicom.read.scanned_plan import ScannedLayer, beam_layers, open_ion_plan
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.delivery.delivery import Delivery, FractionGroup
from mmu_bridge.model.delivery.spots import PROTONS_PER_WEIGHT, Beam, RangeShifter, SpotLayout, StatedOrder
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.geometry.aim import Bolus
from mmu_bridge.model.geometry.iec import spot_sign
from mmu_bridge.model.machine.machine import Machine
from mmu_bridge.runtime.assumptions import assume

_PART_DEG = 1.0
"""Spots within so much of a turn have their dose computed at one angle."""


def read_plan_spots(
    path: Path,
    ct_position: str,
    machine: Machine,
    group: int | None = None,
    find_boli: Callable[[list[tuple[int, ...]]], Sequence[tuple[Bolus, ...]]] | None = None,
) -> Delivery:
    """Read one fraction group, or all. `find_boli` gives each beam's boli for the ROI numbers that it refers to."""
    with parsing(path):
        plan = open_ion_plan(path)
        present = {int(number(beam, "BeamNumber")): beam for beam in items(plan, "IonBeamSequence")}
        if len(present) < len(items(plan, "IonBeamSequence")):
            raise InputError("two beams have the same BeamNumber; export the plan again")
        metersets: dict[int, float] = {}
        groups = {own: _group(item, present, metersets) for own, item in chosen_groups(plan, group).items()}
        beams: dict[tuple[int, Beam], int] = {}
        shifters: dict[RangeShifter, int] = {}
        layers: dict[tuple[int, int], int] = {}
        rows: list[Floats] = []
        boli, depths = {}, []
        for own, meterset in metersets.items():
            item, first = present[own], len(rows)
            _, position = setup_of(plan, item, ct_position)
            with located(f"beam {own}"):
                boli[own] = bolus_numbers(item)
                for beam, shifter, focus, layer in _layers(item, meterset, position, machine):
                    index = beams.setdefault((own, beam), len(beams))
                    device = shifters.setdefault(shifter, len(shifters)) if shifter else -1
                    x_mm, y_mm = spot_sign(position) * layer.positions_mm.T
                    weights = _weights(layer, text(item, "PrimaryDosimeterUnit"), machine)
                    whole = layers.setdefault((own, layer.run), len(layers))
                    columns = index, layer.energy_mev, x_mm, y_mm, focus, device, weights
                    rows.append(np.array(np.broadcast_arrays(*columns, whole, layer.paintings, layer.point)))
            for stated in items(item, "DepthDoseParametersSequence"):
                if rows[first:] and (depth_mm := optional_number(stated, "DistalDepth", 0)):
                    depths.append((max(float(row[1, 0]) for row in rows[first:]), depth_mm))
        if not rows:
            raise InputError("the plan has no spots with a meterset; give a complete pencil-beam scanning plan")
        tunes = {text(p, "ScanSpotTuneID") for own in metersets for p in items(present[own], "IonControlPointSequence")}
        if len(tunes - {""}) > 1 and not any(tune.id for tune in machine.tunes):
            assume("The plan has several spot tunes, but all get the beam model's spot size; list them as [[tunes]].")
        table = np.concatenate(rows, axis=1)
        table = table[:, np.argsort(table[0], kind="stable")]
        (beam_of_spot, *of_spots, weights), (layer_of_spot, paintings, point) = table[:-3], table[-3:].astype(np.int64)
        numbers = tuple(own for own, _ in beams)
        names = tuple(text(present[own], "BeamName") or f"Beam {own}" for own in numbers)
        order = StatedOrder(layer_of_spot, paintings, numbers, names, point)
        energy_mev, x_mm, y_mm, foci, shifter_of_spot = of_spots
        found = find_boli([boli[own] for own in numbers]) if find_boli else [()] * len(beams)
        layout = SpotLayout(
            tuple(replace(beam, boli=own) for (_, beam), own in zip(beams, found, strict=True)),
            beam_of_spot,
            energy_mev,
            x_mm,
            y_mm,
            foci,
            shifter_of_spot,
            tuple(shifters),
            machine.name,
            stated=order,
        )
        is_whole = len(groups) == len(items(plan, "FractionGroupSequence"))
        mu = weights * PROTONS_PER_WEIGHT / machine.look_up(machine.protons_per_mu, energy_mev)
        uid = text(plan, "SOPInstanceUID")
        return Delivery(layout, weights, mu, groups, machine, uid=uid, is_whole=is_whole, distal_depths=tuple(depths))


def read_fractions(path: Path, group: int | None = None) -> int:
    """Read the number of fractions, without the spots."""
    with parsing(path):
        return max(sum(map(_fractions, chosen_groups(open_ion_plan(path), group).values())), 1)


def _fractions(item: Dataset) -> int:
    if not (fractions := int(number(item, "NumberOfFractionsPlanned", 0))) > 0:
        assume("The plan states no number of fractions, so the dose is that of one.")
    return max(fractions, 1)


def _group(item: Dataset, beams: Mapping[int, Dataset], metersets: dict[int, float]) -> FractionGroup:
    """Read a fraction group, and add to `metersets` those of its beams that no earlier group has."""
    factors = {}
    for entry in items(item, "ReferencedBeamSequence"):
        own, meterset = int(number(entry, "ReferencedBeamNumber")), number(entry, "BeamMeterset", np.nan)
        if own not in beams:
            raise InputError(f"beam {own} is in the fraction group, but not in the plan; export it again")
        if meterset > 0:
            factors[own] = meterset / metersets.setdefault(own, meterset)
        elif meterset != 0 and treats(beams[own]):
            raise InputError(f"beam {own}: BeamMeterset is missing or not positive; export the plan again")
    return FractionGroup(_fractions(item), factors)


def _weights(layer: ScannedLayer, unit: str, machine: Machine) -> Floats:
    if unit not in ("MU", "NP"):
        raise InputError(f"its PrimaryDosimeterUnit is '{unit[:16]}', neither MU nor NP")
    protons = machine.look_up(machine.protons_per_mu, np.array([layer.energy_mev])) if unit == "MU" else 1
    return layer.metersets * protons / PROTONS_PER_WEIGHT


def _layers(
    item: Dataset, meterset: float, position: str, machine: Machine
) -> Iterator[tuple[Beam, RangeShifter | None, int, ScannedLayer]]:
    require_computable(item, machine)
    points, problems = items(item, "IonControlPointSequence"), list[str]()
    layers, aims = beam_layers(item, meterset, problems), aims_by_point(item, position)
    if problems:
        raise InputError(f"{problems[0]}; export the plan again")
    distances_mm = source_distances_mm(item, machine)
    absorbers, foci = list(absorber_by_point(item, machine)), list(focus_by_point(item, machine))
    if (widest := max((abs(layer.turn_deg) for layer in layers), default=0)) > _PART_DEG + SAME_DEG:
        assume(
            f"The gantry turns by up to {widest:.3g} degrees during a layer. DICOM does not say where each spot falls, "
            "so they are spread over the turn in their order, evenly by meterset."
        )
    for layer in layers:
        aim, following = aims[layer.point], aims[min(layer.point + 1, len(aims) - 1)]
        if aim != replace(following, gantry_deg=aim.gantry_deg):
            assume("The couch or the isocentre moves during a layer, whose dose is computed where the layer begins.")
        found, focus = absorbers[layer.point], foci[layer.point]
        if found is None:
            account_for_size(points[layer.point], layer.energy_mev, focus, machine)
        for by_deg, part in _along_turn(layer):
            beam = Beam.from_sources(turned(aim, by_deg, position), distances_mm)
            shifter = found and RangeShifter(*found[:2], beam.source_distance_mm - found.isocenter_distance_mm)
            yield beam, shifter, focus, part


def _along_turn(layer: ScannedLayer) -> Iterator[tuple[float, ScannedLayer]]:
    """Yield a layer in parts, each with the turn to its middle."""
    count, mu = max(math.ceil((abs(layer.turn_deg) - SAME_DEG) / _PART_DEG), 1), layer.metersets
    # A repainted spot stands at the mean of its paintings.
    shares = ((mu.cumsum() - mu / 2) / mu.sum() + (layer.paintings - 1) / 2) / layer.paintings
    parts = np.minimum((count * shares).astype(np.int64), count - 1)
    for part in np.unique(parts).tolist():
        own = replace(layer, metersets=mu[parts == part], positions_mm=layer.positions_mm[parts == part])
        yield layer.turn_deg * (part + 0.5) / count, own
