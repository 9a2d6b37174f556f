"""Read matRad's ct."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mmu_bridge.matrad.grids import cube_from_matrad, read_grid
from mmu_bridge.matrad.matfile.node import Node
from mmu_bridge.matrad.matfile.values import Cell
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.study import STUDY_KEYWORDS, Image, Study

FORMAT_VERSION = 1
"""Of ct.mmuBridge, which holds what matRad has no field for."""
DEFAULT_STOPPING_POWERS = np.array(
    [(-1024, 0.001), (-999, 0.001), (-90, 0.95), (-45, 0.99), (0, 1), (100, 1.095), (350, 1.199), (3000, 2.505)]
)
"""matRad's default curve: rows of HU and relative stopping power."""
NAME_PARTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")


def is_from_pyradplan(ct: Node) -> bool:
    return ct.has("direction") and ct.has("size")


def read_ct_grid(ct: Node) -> Grid:
    if not is_from_pyradplan(ct):
        return read_grid(ct)
    if not np.allclose(ct["direction"].numbers(9), np.eye(3).reshape(-1), atol=1e-3):
        ct["direction"].refuse(
            "is not the identity, so the axes do not ascend in LPS; convert the DICOM folder instead"
        )
    # pyRadPlan writes cubeDim as [nx ny nz], and its axes can be one entry too long.
    nx, ny, nz = ct["size"].numbers(3)
    origin = {"ImagePositionPatient": ct["origin"].value}
    fields = {"resolution": ct["resolution"].value, "cubeDim": np.array([ny, nx, nz]), "dicomInfo": origin}
    return read_grid(Node(fields, ct.file, ct.field))


def read_image(ct: Node, dij_grid: Grid | None, phase: int = 0) -> Image | None:
    """Read a phase in HU, or None if the ct has no such cube. `dij_grid` is the CT grid that the dij
    records."""
    grid = read_ct_grid(ct)
    if dij_grid is not None:
        # matRad versions place a CT without axes differently, and the dij records what this one did.
        same = grid.matches(dij_grid) if ct.get("x") else grid.shape == dij_grid.shape
        if not same:
            ct.refuse("is not the CT that the dij was computed on (see dij.ctGrid); save them from one plan")
        grid = dij_grid
    cubes = ct.get("cubeHU")
    if cubes is None:
        return None
    first = cubes.items()[phase]
    if first.array().ndim > 3:
        first.refuse("should have three dimensions; save it as matRad makes it")
    curve = None
    with suppress(InputError):  # it is only shown, unless a dose is computed
        curve = read_stopping_powers(ct)
    with located(first):
        return Image(grid, cube_from_matrad(first.array()), curve)


def read_stopping_powers(ct: Node) -> Floats | None:
    """Read rows of HU and relative stopping power."""
    table = ct.get("hlut")
    if table is None:
        return None
    rows = table.array().astype(np.float64)
    if rows.shape[1:] != (2,) or len(rows) < 2 or not (np.isfinite(rows).all() and (np.diff(rows[:, 0]) > 0).all()):
        table.refuse("should have rows of ascending HU and stopping power; correct or remove it")
    return rows


def kept_fields(ct: Node) -> dict[str, Any]:
    """Return the fields that a ct takes over unchanged when it is written again."""
    return {name: field.value for name in ("dicomInfo", "dicomMeta", "mmuBridge", "hlut") if (field := ct.get(name))}


def read_study(ct: Node) -> Study:
    """Read the identity that `convert` or matRad's importer left in the ct."""
    values = {name: _attribute(ct, keyword) for name, keyword in STUDY_KEYWORDS.items()}
    values["patient_position"] = values["patient_position"].upper() or "HFS"
    version, structure_set = ct.get("mmuBridge", "formatVersion"), ct.get("mmuBridge", "structureSetUID")
    if version and version.number() > FORMAT_VERSION:
        version.refuse(f"is {version.number():g}, which a later mmu-bridge wrote; update mmu-bridge")
    return Study(**values, structure_set_uid=structure_set.text() if structure_set else "")


def read_assumptions(owner: Node | None) -> list[str]:
    """Read the assumptions that `convert` left in a ct, or `dose` in a dij."""
    sentences = owner.get("mmuBridge", "assumptions") if owner else None
    return [sentence.text() for sentence in sentences.items()] if sentences else []


def read_dose_machine(dij: Node) -> tuple[str, str] | None:
    """Read the name of the machine that `dose` was given, and the fingerprint of its beam model."""
    name, model = dij.get("mmuBridge", "machine"), dij.get("mmuBridge", "beamModel")
    return (name.text(), model.text() if model else "") if name else None


def with_assumptions(variable: Mapping[str, Any], sentences: Sequence[str]) -> dict[str, Any]:
    """Return a ct or a dij with these assumptions recorded in it."""
    own = {"formatVersion": FORMAT_VERSION, **variable.get("mmuBridge", {})}
    own["assumptions"] = Cell((len(sentences), 1), list(sentences))
    return {**variable, "mmuBridge": own} if sentences else dict(variable)


def _attribute(ct: Node, keyword: str) -> str:
    # dicomInfo comes first for the position, because that is where matRad looks, and so where users change it.
    places = ("dicomInfo", "dicomMeta") if keyword == "PatientPosition" else ("dicomMeta", "dicomInfo")
    field = next(filter(None, (ct.get(place, keyword) for place in places)), None)
    if field is None:
        return ""
    if field.is_struct:  # MATLAB's form of a person's name
        parts = (field.get(part) for part in NAME_PARTS)
        return "^".join(part.text().strip() if part else "" for part in parts).rstrip("^")
    return field.text().strip(" \0")
