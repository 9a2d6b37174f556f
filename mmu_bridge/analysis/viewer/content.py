"""Collect all that pages/viewer.html needs, as plain data."""

from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps

from mmu_bridge.analysis.dvh import volume_curve
from mmu_bridge.analysis.plots.dose_planes import box_around
from mmu_bridge.analysis.plots.style import drawn_structures, is_of_interest, to_hex
from mmu_bridge.analysis.viewer.layers import ViewerLayer, voxel_curves
from mmu_bridge.analysis.viewer.packing import Box, axes_of, pack_ct, pack_percents, pack_structure, pack_values
from mmu_bridge.analysis.viewer.phases import packed_phases
from mmu_bridge.analysis.viewer.places import Place
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.course import Course
from mmu_bridge.model.delivery.spots import Beam
from mmu_bridge.model.geometry.rays import beam_axes
from mmu_bridge.model.geometry.structure import StructureKind
from mmu_bridge.model.geometry.study import Image

_SCRIPTS = ("volumes.js", "contours.js", "scale.js", "plane.js", "histogram.js", "viewer.js", "phases.js")
_MOST_BYTES = 12_000_000
"""For the CT and the layers, which leaves 3 MB of 15 for the rest of the page."""
_FINE_LEVELS, _LEVELS = 65_000, 8_000
"""The first layer is as fine as an RT Dose, and the others are within 0.01 % of their range."""
_OTHER_VOXEL_MM = 2.0
_SHOWN_SHARE = 0.05
_DVH_POINTS = 1000
_NEAR_GOALS = 1.3
"""The histogram reaches a goal's dose if that is within this factor of the highest."""
_COLORS = {"dose": "turbo", "difference": "RdBu_r", "map": "plasma", "gamma": "coolwarm"}


def viewer_content(
    case: Course,
    layers: Sequence[ViewerLayer],
    beams: Sequence[tuple[int, Beam]],
    places: Sequence[Place],
    start_mm: Floats,
) -> dict[str, Any]:
    """Collect the viewer's data. It opens on the first layer, and of two layers with one name it takes the first."""
    named: dict[str, ViewerLayer] = {}
    for layer in layers:
        named.setdefault(layer.name, layer)
    for place in places:
        if place.layer not in named and place.make_layer:
            named[place.layer] = place.make_layer()
    layers = list(named.values())
    box = _box(case, layers, [start_mm, *(place.position_mm for place in places)])
    ct = pack_ct(case.ct, box) if case.ct else None
    others, phases = _other_cts(case, box), packed_phases(case, box)
    further = [*others, *(own for phase in phases for own in phase["cts"])]
    room = _MOST_BYTES - sum(len(own["data"]["text"]) for own in (ct, *further) if own)
    packed, left_out = _pack_layers(case, layers, {place.layer for place in places}, box, room)
    notes = [f"The page has no room for: {', '.join(left_out)}."] if left_out else []
    for name, cube in (("CT", ct), ("dose", packed[0])):
        if cube and cube["thinned"]:
            size = " \u00d7 ".join(f"{mm:.3g}" for mm in cube["spacing"])
            notes.append(f"To keep the page small, the {name} is thinned out to voxels of {size} mm.")
    colors = drawn_structures(case)
    grids = list(dict.fromkeys(case.structures[index].grid for index in colors))
    data = {
        "box": box.tolist(),
        "start": start_mm.tolist(),
        "ct": ct,
        "otherCts": others,
        "phases": phases,
        "layers": packed,
        "palettes": {
            kind: colormaps[name](np.arange(256), bytes=True)[:, :3].tolist() for kind, name in _COLORS.items()
        },
        "grids": [{"axes": axes_of(grid), "spacing": list(grid.spacing_mm)} for grid in grids],
        "structures": [
            {
                "index": index,
                "name": case.structures[index].name,
                "color": to_hex(color),
                "on": is_of_interest(case, index),
                "grid": grids.index(case.structures[index].grid),
                "data": pack_structure(case.structures[index], box),
                "cc": case.structures[index].volume_cc,
            }
            for index, color in colors.items()
        ],
        "beams": [
            {"number": number, "isocenter": list(beam.isocenter_mm), "direction": beam_axes(beam)[:, 1].tolist()}
            for number, beam in beams
        ],
        "places": [
            {
                "keys": [place.key, place.caution],
                "name": place.name,
                "position": place.position_mm.tolist(),
                "layer": place.layer,
                "structure": place.structure,
            }
            for place in places
            if place.layer not in left_out
        ],
    }
    return {"data": data, "notes": notes, "script": _script()}


def _other_cts(case: Course, box: Box) -> list[dict[str, Any]]:
    """Pack each registered CT as it lies on the patient's own, rigidly and deformed."""
    found = []
    for registration in case.patient.registrations:
        dx, dy, dz = np.maximum(case.patient.image.grid.spacing_mm, _OTHER_VOXEL_MM).tolist()
        grid, image = (
            case.patient.image.grid.covering((dx, dy, dz), box + np.outer((dx, dy, dz), (-1, 1))),
            registration.image,
        )
        for how, way in (("rigid", registration.rigid), ("deformed", registration.deformable)):
            if way and way.fit:
                hu = way.there.pulled(image.hu, image.grid, grid, -1000.0)
                found.append(pack_ct(Image(grid, hu), box) | {"name": registration.name, "how": how})
    return found


def _box(case: Course, layers: Sequence[ViewerLayer], points_mm: Sequence[Floats]) -> Box:
    """Return the box around all that gets a noticeable dose, the targets and these points."""
    is_shown, highest = np.zeros(case.dose_grid.size, np.bool_), float(np.nanmax(layers[0].values))
    for layer in (layer for layer in layers if layer.kind == "dose"):
        is_dosed = layer.values >= _SHOWN_SHARE * min(layers[0].top or highest, highest)
        if layer.on in (None, case):
            is_shown |= is_dosed
        elif layer.on and is_dosed.any():
            points_mm = [*points_mm, *box_around(layer.on, is_dosed).T]
    for structure, voxels in zip(case.structures, case.whole_voxels, strict=True):
        if structure.kind is StructureKind.TARGET:
            is_shown[voxels] = True
    return box_around(case, is_shown, points_mm)


def _pack_layers(
    case: Course, layers: Sequence[ViewerLayer], needed: Collection[str], box: Box, room: int
) -> tuple[list[dict[str, Any]], list[str]]:
    """Pack the layers that there is room for, and name the others. Those that a place leads to have room first."""
    packed: dict[str, dict[str, Any]] = {}
    for layer in [layers[0], *sorted(layers[1:], key=lambda layer: not (layer.name in needed or layer.series))]:
        own = pack_values(
            *(layer.on or case).computed_region.exported(layer.values), box, _LEVELS if packed else _FINE_LEVELS
        )
        if (room := room - len(own["data"]["text"])) < 0 and packed:
            break
        highest = float(np.fmax.reduce(np.abs(layer.values), initial=0.0))
        packed[layer.name] = own | {
            **{name: getattr(layer, name) for name in ("name", "unit", "kind", "beside", "series")},
            "top": layer.top or highest or 1.0,
            "highest": highest,
            "prescribed": layer.prescribed,
            "lines": [float(f"{level:.4g}") for level in layer.lines if level],
            "dvh": _histograms(case, layer) if layer.kind == "dose" else None,
        }
    names = [layer.name for layer in layers]
    return [packed[name] for name in names if name in packed], [name for name in names if name not in packed]


def _histograms(case: Course, layer: ViewerLayer) -> dict[str, Any]:
    """Pack each structure's nominal curve, and with several scenarios also the lowest and the highest volumes."""
    curves_of = layer.curves or partial(voxel_curves, layer.on or case, layer.values)
    found = [curves_of(index) for index in drawn_structures(case)]
    highest = layer.curve_scale * max((curve.maximum for own in found for curve in own), default=0.0)
    top = 1.03 * max([highest, *(goal.dose for goal in layer.goals if goal.dose <= _NEAR_GOALS * highest)]) or 1.0
    levels, rows = np.linspace(0, top / layer.curve_scale, _DVH_POINTS), []
    for own in filter(None, found):
        percents = np.array([volume_curve(curve, levels) for curve in own])
        rows += [percents[0], percents.min(axis=0), percents.max(axis=0)][: 1 if len(own) == 1 else 3]
    return {
        "top": top,
        "points": _DVH_POINTS,
        "counts": [3 if len(own) > 1 else len(own) for own in found],
        "data": pack_percents(np.array(rows)),
        "goals": [goal._asdict() for goal in layer.goals],
    }


def _script() -> str:
    """Join the script's modules into one, so that they need not import each other."""
    folder = Path(__file__).parents[1] / "pages"
    lines = (line for name in _SCRIPTS for line in (folder / name).read_text(encoding="utf-8").splitlines())
    return "\n".join(line for line in lines if not line.startswith("import "))
