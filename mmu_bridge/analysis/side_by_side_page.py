"""Write the report of `compare`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mmu_bridge.analysis.dvh import ScenarioDvh, scenario_dvhs
from mmu_bridge.analysis.page import image_source, write_page
from mmu_bridge.analysis.plots.comparison import plot_dvhs
from mmu_bridge.analysis.plots.dose_planes import centre_mm
from mmu_bridge.analysis.plots.plane_rows import plot_rows
from mmu_bridge.analysis.side_by_side import counts_met, goal_places, goal_rows, notes
from mmu_bridge.analysis.viewer.content import viewer_content
from mmu_bridge.analysis.viewer.layers import ViewerLayer, difference_layer, in_series, judged_layer
from mmu_bridge.analysis.viewer.places import labelled, places_of
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.course import Course
from mmu_bridge.model.judged_dose import JudgedDose

_DIFFERENCE_SHARE = 0.5
"""Of the highest dose. Plans of two modalities differ by this much over large volumes."""
_SHOWN_SHARE = 0.03


def write_side_by_side_page(summary: dict[str, Any], doses: Mapping[str, JudgedDose], path: Path) -> None:
    first = next(iter(doses.values()))
    case, entries = first.case, summary["doses"]
    layers = in_series([judged_layer(label, own) for label, own in doses.items()])
    top, on_first = layers[0].top, [_on(case, layer) for layer in layers]
    differences = [
        replace(difference_layer(layer, layers[0], gy - on_first[0], _DIFFERENCE_SHARE * top), unit="Gy")
        for layer, gy in zip(layers[1:], on_first[1:], strict=True)
    ]
    places = [place for label, own in doses.items() for place in labelled(label, places_of(label, own, f"{label}: "))]
    voxels = case.whole_voxels[case.prescription[0]] if case.prescription else np.zeros(0, np.int64)
    centre = case.dose_grid.middle_mm(voxels) if voxels.size else centre_mm(first)
    shown = [np.where(gy >= _SHOWN_SHARE * top, gy, np.nan) for gy in on_first]
    is_dosed = np.asarray(np.isfinite(shown).any(axis=0))
    rows = [
        (case.dose_grid.to_cube(gy), "turbo", 0.0, top, f"{own.name}, {own.unit}")
        for gy, own in zip(shown, layers, strict=True)
    ]
    rows += [
        (case.dose_grid.to_cube(np.where(is_dosed, own.values, np.nan)), "RdBu_r", -own.top, own.top, "Difference, Gy")
        for own in differences
    ]
    write_page(
        "compare.html",
        path,
        source=Path(case.patient.path).resolve().name,
        summary=summary,
        plans=entries,
        case=case,
        places=goal_places(entries),
        goal_rows=goal_rows(entries),
        counts_met=counts_met(entries),
        notes=notes(entries),
        viewer=viewer_content(case, [*layers, *differences], (), places, centre),
        dvh=image_source(plot_dvhs(case, {label: _course_dvhs(own) for label, own in reversed(list(doses.items()))})),
        maps=image_source(plot_rows(case, rows, is_dosed, centre, opaque_from=len(layers)), "jpeg"),
    )


def _on(case: Course, layer: ViewerLayer) -> Floats:
    """Interpolate a dose to another's grid. It is NaN where its own grid does not reach."""
    assert layer.on is not None
    grid, (values, own) = case.dose_grid, layer.on.computed_region.exported(layer.values)
    is_covered = own.sample_linear(np.ones(own.shape, np.float32), grid) > 0
    return grid.to_flat(np.where(is_covered, own.sample_linear(own.to_cube(values), grid), np.nan))


def _course_dvhs(dose: JudgedDose) -> list[ScenarioDvh | None]:
    case = dose.case
    found = (scenario_dvhs(dose, i)[0] if case.points(i).has_figures else None for i in range(len(case.structures)))
    return [
        own and replace(own, curve=replace(own.curve, positive=case.fractions * own.curve.positive)) for own in found
    ]
