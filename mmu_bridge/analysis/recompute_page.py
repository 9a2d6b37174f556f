"""Write the report of a recomputed plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mmu_bridge.analysis.beam_doses import MOST_KEPT, BeamDose, beam_dose, main_target
from mmu_bridge.analysis.comparison import AGREEMENT_RULE, WHOLE_PERCENT, Comparison
from mmu_bridge.analysis.comparison_page import comparison_section
from mmu_bridge.analysis.dvh import ScenarioDvh
from mmu_bridge.analysis.page import image_source, write_page
from mmu_bridge.analysis.plots.beam_maps import plot_beam_maps
from mmu_bridge.analysis.plots.comparison import plot_dvhs, plot_maps
from mmu_bridge.analysis.plots.dose_planes import centre_mm
from mmu_bridge.analysis.report import goal_sections
from mmu_bridge.analysis.rescan import OnPlanningCt
from mmu_bridge.analysis.review import REFERENCE_MARK, ReferenceDose
from mmu_bridge.analysis.scorecard import reference_cells
from mmu_bridge.analysis.setup import curve_rows, machine_angles
from mmu_bridge.analysis.viewer.content import viewer_content
from mmu_bridge.analysis.viewer.layers import (
    Look,
    ViewerLayer,
    beam_layers,
    breathing_layers,
    compared_layers,
    difference_layer,
    dose_layer,
    further_layers,
    goal_marks,
    in_series,
    judged_layer,
    layer_name,
)
from mmu_bridge.analysis.viewer.places import (
    Place,
    difference_places,
    goal_place,
    hot_and_cold_places,
    labelled,
    places_of,
)
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.course import Course
from mmu_bridge.model.delivery.depth_change import DepthChange
from mmu_bridge.model.delivery.interplay import Interplay
from mmu_bridge.model.delivery.spots import Beam
from mmu_bridge.model.geometry.distribution import Distribution
from mmu_bridge.model.judged_dose import JudgedDose

_OURS, _THEIRS, _BEFORE, _PENCIL_BEAM = "Recomputed", "Planning system", "As planned", "Pencil beam"
_LEAST_SCALE_MM = 5.0


@dataclass(frozen=True, eq=False, repr=False)
class Recomputed:
    """This holds what the report of a recomputed plan shows. Doses are for the course."""

    judged: JudgedDose
    reference: ReferenceDose | None
    dose: Floats
    dvhs: Sequence[ScenarioDvh | None]
    beam_doses: Mapping[int, Floats]
    beams: Sequence[tuple[int, Beam]]
    """Each with the plan's number. A beam that turns has one for each angle."""
    comparisons: Sequence[Comparison]
    with_pencil_beam: Sequence[Comparison] = ()
    before: OnPlanningCt | None = None
    interplay: Interplay | None = None

    @property
    def whole(self) -> Comparison | None:
        """The comparison with the planning system's dose of the whole plan."""
        return self.comparisons[0] if self.comparisons and self.comparisons[0].dose is self.dose else None


def write_recompute_page(summary: dict[str, Any], found: Recomputed, title: str, path: Path) -> None:
    plan, comparisons = found.judged, found.comparisons
    case, card, target = plan.case, summary["scorecard"], main_target(plan.case)
    is_kept = 1 < len(found.beam_doses) <= MOST_KEPT
    beams = [beam_dose(case, n, f"Beam {n}", dose, is_kept=is_kept) for n, dose in found.beam_doses.items()]
    section = summary | goal_sections(plan, card) | {"key": ""}
    if card and card["reference"]:
        section["reference_cells"] = [reference_cells(goal, case.dose_unit) for goal in card["goals"]]
    curves = {_BEFORE: found.before.dvhs_in(case)} if found.before else {}
    write_page(
        "recompute.html",
        path,
        title=title,
        summary=summary,
        plans=[section],
        case=case,
        unit=case.dose_unit,
        grid=case.dose_grid,
        reference_mark=REFERENCE_MARK,
        viewer=_viewer(found, beams),
        curve=curve_rows(case),
        target=None if target is None else case.structures[target].name,
        in_target={beam.number: beam.in_target for beam in beams},
        comparison=comparison_section(comparisons, (_THEIRS, _OURS), AGREEMENT_RULE) if comparisons else None,
        pencil_beam=found.with_pencil_beam
        and comparison_section(found.with_pencil_beam, (_PENCIL_BEAM, "Monte Carlo"), None),
        maps=None if found.whole else image_source(plot_maps(case, found.dose), "jpeg"),
        dvh=None if found.whole else image_source(plot_dvhs(case, curves | {_OURS: found.dvhs})),
        depth_maps=_depth_maps(case, found.before.depth_changes if found.before else ()),
    )


def _depth_maps(case: Course, changes: Sequence[DepthChange]) -> str | None:
    titles = (f"Beam {own.beam}, gantry {machine_angles(case, own.gantry_deg)[0]:g}\u00b0" for own in changes)
    maps = [(title, own.x_mm, own.y_mm, own.change_mm) for title, own in zip(titles, changes, strict=True)]
    if not maps:
        return None
    top_mm = max(_LEAST_SCALE_MM, *(float(np.nanpercentile(np.abs(own.change_mm), 98)) for own in changes))
    return image_source(plot_beam_maps(maps, "RdBu_r", (-top_mm, top_mm), "Change of depth, mm of water"), "png")


def _viewer(found: Recomputed, beams: Sequence[BeamDose]) -> dict[str, Any]:
    plan, case = found.judged, found.judged.case
    ours, others, maps = judged_layer(_OURS, plan), [], list[ViewerLayer]()
    places = [*places_of(_OURS, plan), *_reference_places(found)]
    for name, other in (
        (_THEIRS, next(iter(found.comparisons), None)),
        (_PENCIL_BEAM, next(iter(found.with_pencil_beam), None)),
    ):
        if other is None:
            continue
        # Without an RT Dose of the whole plan, the first of its parts is compared.
        is_part = name == _THEIRS and not found.whole
        own = dose_layer(case, layer_name(_OURS, other.name.lower()), other.dose) if is_part else ours
        known = other.reference if other.covered is None else np.where(other.covered, other.reference, np.nan)
        layer = dose_layer(case, layer_name(name, other.name.lower() * is_part), known)
        goals = goal_marks(found.reference, Look()) if name == _THEIRS and found.reference else ()
        layer = replace(layer, curves=partial(_curves, other.reference_dvhs, other), goals=goals)
        others += [] if is_part else [layer]
        compared = compared_layers(own, layer, other)
        maps += [*(in_series([own, layer]) if is_part else ()), *compared]
        places += difference_places(f"difference {name}", compared[0], other)
    if found.before:
        planned = found.before.dose_in(case)
        others.append(
            replace(dose_layer(case, _BEFORE, planned), curves=partial(_curves, found.before.dvhs_in(case), None))
        )
        difference = np.where(case.computed_region.is_inside, found.dose - planned, np.nan)
        maps.append(difference_layer(ours, others[-1], difference, 0.1 * planned.max()))
    maps += breathing_layers(ours, plan, found.interplay)
    layers = [*in_series([ours, *others]), *maps, *further_layers(_OURS, plan), *beam_layers(case, beams, _OURS)]
    return viewer_content(case, layers, found.beams, places, centre_mm(plan))


def _curves(dvhs: Sequence[ScenarioDvh | None], comparison: Comparison | None, index: int) -> list[Distribution]:
    dvh = dvhs[index]
    is_partial = comparison is not None and comparison.structures_covered_percent[index] < WHOLE_PERCENT
    return [] if dvh is None or is_partial else [dvh.curve]


def _reference_places(found: Recomputed) -> list[Place]:
    if (reference := found.reference) is None:
        return []
    places = hot_and_cold_places(_THEIRS, reference, f"{REFERENCE_MARK}: ")
    for number, result in enumerate(reference.results_for(found.judged)):
        if result and not result.met:
            place = goal_place(f"reference goal {number}", _THEIRS, reference, result.goal)
            places.append(replace(place, caution=f"{REFERENCE_MARK}: GOAL MISSED" * (result.goal.ranked.rank == 1)))
    return labelled(_THEIRS, places)
