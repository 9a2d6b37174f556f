"""Read a patient from a matRad workspace, and turn one into a workspace's ct and cst."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from mmu_bridge.matrad.case_writer import cst_variable, ct_variable
from mmu_bridge.matrad.cst import read_left_out, read_overrides, read_placed_protocol, read_structures
from mmu_bridge.matrad.ct import (
    is_from_pyradplan,
    kept_fields,
    read_assumptions,
    read_image,
    read_stopping_powers,
    read_study,
)
from mmu_bridge.matrad.matfile.node import Node
from mmu_bridge.matrad.planning import read_planning, warn_of_what_is_not_followed
from mmu_bridge.matrad.workspace import read_variables
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.aim import Bolus
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.structure import Structure
from mmu_bridge.model.goals.demands import PlacedProtocol
from mmu_bridge.model.machine.particle import Particle
from mmu_bridge.model.patient import Patient, Planning, StoredPlan
from mmu_bridge.runtime.assumptions import assume
from mmu_bridge.runtime.spelling import spell

log = logging.getLogger(__name__)


_BOLUS_PROPERTY = "bolusROINumber"
"""This stands in column 5 of a cst."""


@dataclass(frozen=True, eq=False, kw_only=True)
class WorkspacePlan(StoredPlan):
    """This keeps a pln and a cst as they are: a pln depends on the particle, and objectives may be replaced unread."""

    cst: Node
    pln: Node | None = None
    ct_grid: Grid
    is_pyradplans: bool = False

    def planning(self, particle: Particle) -> Planning:
        if self.pln is None:
            return self.known
        planning = read_planning(self.pln, self.ct_grid, particle)
        warn_of_what_is_not_followed(self.pln, particle)
        return planning

    def protocol(self, structures: Sequence[Structure], planning: Planning) -> PlacedProtocol:
        try:
            protocol = read_placed_protocol(self.cst, planning.fractions or 1, is_version_2=planning.is_version_2)
        except InputError as error:
            if not self.is_pyradplans:
                raise
            raise InputError(
                f"{error}. pyRadPlan exports some objectives in a form of its own; give them with {spell('objectives')}"
            ) from None
        if self.is_pyradplans and any(own.is_optimised for own in protocol.demands):
            log.warning(
                "%s comes from pyRadPlan, but its objectives and priorities are read by matRad's rules.", self.cst.file
            )
        return protocol


def without_voxels(cst: Node) -> Node:
    """Return a cst with an empty column 4, so that keeping it for its objectives takes no memory."""
    rows = [[None if column == 3 else own.value for column, own in enumerate(row)] for row in cst.rows()]
    return replace(cst, value=replace(cst.value, items=[*chain(*zip(*rows, strict=True))])) if rows else cst


def read_workspace_patient(path: Path) -> Patient:
    variables = read_variables([path], ("ct", "cst", "pln"))
    for name in ("ct", "cst"):
        if name not in variables:
            raise InputError(f"{path}: there is no '{name}' (found: {', '.join(variables) or 'nothing'}); save it too")
    ct, cst = variables["ct"], variables["cst"]
    image = read_image(ct, None)
    if image is None or not np.isfinite([image.hu.min(), image.hu.max()]).all():
        ct.refuse("needs a cubeHU of finite Hounsfield units; save it as matRad's importer makes it")
    for name, axis, step in zip("xyz", image.grid.axes_mm, image.grid.spacing_mm, strict=True):
        if np.abs(axis - axis[0] - step * np.arange(axis.size)).max() > step / 20:
            ct.refuse(f"has a {name} axis that does not advance by ct.resolution.{name}; resample it to an even grid")
    if "stf" in variables:
        log.warning("%s is not followed: the spots are placed anew.", variables["stf"])
    for sentence in read_assumptions(ct):
        assume(sentence)
    structures, pln = read_structures(cst, image.grid), variables.get("pln")
    stored = WorkspacePlan(cst=without_voxels(cst), pln=pln, ct_grid=image.grid, is_pyradplans=is_from_pyradplan(ct))
    return Patient(
        structures,
        replace(image, curve=read_stopping_powers(ct)),  # which refuses a faulty one, as the dose needs it
        read_study(ct),
        path=path,
        stored=stored,
        overrides=read_overrides(cst),
        left_out=read_left_out(cst),
        boli={
            Bolus(number.integer(), structures[index].name): index
            for index, row in enumerate(cst.rows())
            if (number := row[4].get(_BOLUS_PROPERTY))
        },
        ct_fields=kept_fields(ct),
        phase_count=count if (count := len(ct["cubeHU"].items())) > 1 else 0,
        structure_properties=[row[4].value for row in cst.rows()],
    )


def workspace_variables(patient: Patient, protocol: PlacedProtocol) -> dict[str, Any]:
    """Return matRad's ct and cst."""
    given = zip_longest(patient.structures, patient.structure_properties, fillvalue=dict[str, Any]())
    properties = [{**own, "stoppingPower": patient.overrides.get(index)} for index, (_, own) in enumerate(given)]
    for bolus, index in patient.boli.items():
        properties[index][_BOLUS_PROPERTY] = bolus.roi_number
    return {
        "ct": {**ct_variable(patient.image), **patient.ct_fields},
        "cst": cst_variable(patient.structures, protocol, properties, patient.left_out),
    }
