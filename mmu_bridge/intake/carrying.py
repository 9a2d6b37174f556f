"""Carry a patient's structures over to another CT that has none."""

from collections.abc import Container
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from mmu_bridge.dicom.write.instance import new_uid
from mmu_bridge.intake.outline import outline_of
from mmu_bridge.model.arrays import Bools
from mmu_bridge.model.breathing import BreathingPhase, unmoved
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.registration import Correspondence, Registration
from mmu_bridge.model.geometry.runs import Runs, mask_of
from mmu_bridge.model.geometry.structure import LeftOut, Structure, StructureKind
from mmu_bridge.model.geometry.transform import Transform, is_within
from mmu_bridge.model.patient import Patient
from mmu_bridge.registration.scan import box_of, part_of
from mmu_bridge.runtime.assumptions import assume

_SAMPLES = 5000
_SLACK_MM = 15.0
"""A structure is looked for this far around where a sample of it goes."""
_CUT_SHARE = 0.02
_OUTLINED_SHARE = 0.9
_TISSUE_HU = -500


def with_carried_structures(
    first: Patient, other: Patient, registration: Registration, original: Path, skipped: Container[int] = ()
) -> Patient:
    """Give the `other` patient the first's structures, with their matter. The registration leads to the first.

    Tissue and boli follow the deformation. A couch or a fixation device keeps its shape.
    """
    assert registration.deformable is not None
    grid, kept, left_out = other.image.grid, {}, list(first.left_out)
    body = outline_of(first.image, first.study.patient_position)
    for index, structure in enumerate(first.structures):
        if index in skipped or not structure.runs.count:
            continue
        mask = structure.mask()
        is_outside = 2 * np.count_nonzero(mask & body) < structure.runs.count
        is_device = structure.kind is StructureKind.IGNORED and is_outside and index not in first.boli.values()
        way = registration.rigid if is_device else registration.deformable
        carried, cut_share = _carried(structure, mask, way, grid)
        is_outline = np.count_nonzero(mask & body) >= _OUTLINED_SHARE * np.count_nonzero(body)
        if structure.kind is StructureKind.EXTERNAL or (is_outline and structure.kind is StructureKind.OAR):
            _add_new_tissue(carried, other, body & ~mask, structure.grid, way.there)
        elif carried.any() and cut_share > _CUT_SHARE:
            assume(f"This CT lacks {100 * cut_share:.0f} % of '{structure.name}', whose figures are about the rest.")
        if carried.any():
            runs = Runs.marked(grid.to_flat(carried))
            kept[index] = replace(structure, grid=grid, extent=runs, rasterised=None)
        else:
            left_out.append(LeftOut(structure.name, "it lies outside this CT", is_drawn=True))
            assume(f"Structure '{structure.name}' is left out, as it lies outside this CT.")
    assume(
        "This CT has no structures of its own, so the planning CT's are carried over by deformable registration. "
        "NOBODY HAS REVIEWED THEM. Have carried_structures.dcm checked before you rely on any figure."
    )
    places = {index: place for place, index in enumerate(kept)}
    return replace(
        other,
        structures=tuple(kept.values()),
        study=replace(other.study, structure_set_uid=new_uid()),
        overrides={places[index]: power for index, power in first.overrides.items() if index in places},
        materials={places[index]: matter for index, matter in first.materials.items() if index in places},
        boli={bolus: places[index] for bolus, index in first.boli.items() if index in places},
        left_out=tuple(left_out),
        carried_from=original.absolute(),
    )


def in_phase(patient: Patient, target: Bools, phase: BreathingPhase) -> tuple[Patient, Bools]:
    """Return the patient and the mask of the target in a breathing phase, with the structures that decide the dose."""
    own_grid, grid = patient.image.grid, phase.image.grid
    body = own_grid.to_flat(mask_of((s.runs for s in patient.structures if s.kind is StructureKind.EXTERNAL), own_grid))
    has_matter = {*patient.overrides, *patient.boli.values()}
    # An organ inside the body changes nothing, and takes long to carry.
    skipped = {
        index
        for index, own in enumerate(patient.structures)
        if index not in has_matter and own.kind is not StructureKind.EXTERNAL and body[own.voxels].all()
    }
    way, other = phase.way.reversed(), replace(patient, ct=phase.image, breathing=None)
    registration = Registration(phase.name, patient.image, unmoved(), way)
    other = with_carried_structures(patient, other, registration, patient.path, skipped)
    if patient.outline:
        other = replace(
            other, outline=Runs.marked(grid.to_flat(outline_of(phase.image, patient.study.patient_position)))
        )
    if not target.any():
        return other, np.zeros(grid.shape, np.bool_)
    whole = Structure("", StructureKind.TARGET, own_grid, Runs.marked(own_grid.to_flat(target)))
    return other, _carried(whole, target, way, grid)[0]


def _carried(structure: Structure, mask: Bools, way: Correspondence, grid: Grid) -> tuple[Bools, float]:
    """Return a structure on the other grid, and the share of it that lies beyond that grid."""
    voxels, carried = structure.voxels, np.zeros(grid.shape, np.bool_)
    sample_mm = way.back(structure.grid.positions_mm(voxels[:: -(-voxels.size // _SAMPLES)]))
    own = part_of(structure.grid, box_of(mask, structure.grid, 0.0))
    ends_mm = np.vstack([sample_mm, way.back(np.array(list(product(*own.bounds_mm.T))))]).clip(*grid.bounds_mm)
    is_end = np.zeros(grid.size, np.bool_)
    is_end[grid.voxels_at(ends_mm)] = True
    box = box_of(grid.to_cube(is_end), grid, _SLACK_MM)
    shares = way.there.pulled(mask.view(np.uint8), structure.grid, part_of(grid, box))
    # The fullest voxels, as many as keep its volume: a fixed level of a half would eat a thin structure away.
    if shares.any():
        count = max(round(float(shares.sum(dtype=np.float64))), 1)
        carried[box] = shares >= np.sort(shares[shares > 0])[-count]
    return carried, 1 - float(is_within(grid, sample_mm).mean())


def _add_new_tissue(outline: Bools, other: Patient, is_left_out: Bools, first: Grid, to_first: Transform) -> None:
    """Add this CT's own tissue, less what the first outline left out. Skin outside an outline would count as air."""
    ct = other.image
    z, y, x = np.nonzero(outline_of(ct, other.study.patient_position) & (ct.hu > _TISSUE_HU) & ~outline)
    voxels = first.voxels_at(to_first(np.column_stack([ct.grid.x_mm[x], ct.grid.y_mm[y], ct.grid.z_mm[z]])))
    outline[z, y, x] = (voxels < 0) | ~first.to_flat(is_left_out)[voxels]
