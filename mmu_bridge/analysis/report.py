"""Write report.html for one plan, or for several of one case."""

import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from mmu_bridge.analysis.beam_doses import beam_doses, main_target
from mmu_bridge.analysis.comparison import Comparison
from mmu_bridge.analysis.dose_rate import CAVEAT
from mmu_bridge.analysis.goals import constraint_line, term_line
from mmu_bridge.analysis.page import image_source, write_page
from mmu_bridge.analysis.plots.arc import plot_arc
from mmu_bridge.analysis.plots.charts import plot_convergence, plot_dvh, plot_mu
from mmu_bridge.analysis.plots.dose_planes import centre_mm, plot_dose
from mmu_bridge.analysis.plots.dose_rate import plot_dose_rate
from mmu_bridge.analysis.plots.let import plot_let
from mmu_bridge.analysis.plots.plane_rows import plot_worst_cases
from mmu_bridge.analysis.plots.spot_maps import plot_spots
from mmu_bridge.analysis.plots.style import Plans, drawn_structures, to_hex
from mmu_bridge.analysis.robustness import worst_case_doses
from mmu_bridge.analysis.scorecard import goal_cells
from mmu_bridge.analysis.setup import curve_rows
from mmu_bridge.analysis.summary import summarize
from mmu_bridge.analysis.verdict import faults
from mmu_bridge.analysis.viewer.content import viewer_content
from mmu_bridge.analysis.viewer.layers import ONLY_PLAN, Look, dose_layer, layers_of
from mmu_bridge.analysis.viewer.places import difference_places, labelled, places_of
from mmu_bridge.model.course import Course
from mmu_bridge.model.delivery.spots import Beam
from mmu_bridge.model.judged_dose import JudgedDose
from mmu_bridge.model.plan import Plan

_LIBRARIES = ("numpy", "scipy", "numba", "pydicom", "matplotlib")


def write_report_page(plans: Plans, path: Path, comparison: Mapping[str, Any] | None = None, title: str = "") -> None:
    """Write the report. `comparison` is what comparison.html shows of two plans, and `title` names the plan."""
    first = next(iter(plans.values()))
    case, layout = first.case, first.case.spots.layout
    has_history = any(plan.history for plan in plans.values())
    colors = {index: to_hex(color) for index, color in drawn_structures(case).items()}
    write_page(
        "report.html",
        path,
        case=case,
        comparison=comparison,
        title=title or (", ".join(plans) + ", from ") * (list(plans) != [ONLY_PLAN]) + source_name(case),
        unit=case.dose_unit,
        colors=colors,
        curve=curve_rows(case),
        dose_rate_caveat=CAVEAT,
        dvh=image_source(plot_dvh(plans)),
        histogram=image_source(plot_mu(plans)),
        convergence=image_source(plot_convergence(plans)) if has_history else None,
        plans=[_plan_section(label, plans, number) for number, label in enumerate(plans)],
        viewer=plans_viewer(plans, comparison["whole"] if comparison else None),
        barred=int((case.spots.max_mu == 0).sum()),
        base_data=layout.machine_name if layout else "",
        versions={"Python": platform.python_version()} | {name: metadata.version(name) for name in _LIBRARIES},
    )


def source_name(case: Course) -> str:
    """Name the files or the folder that a case was read from, without the folders above them."""
    return ", ".join(Path(name).resolve().name for name in case.name.split(", "))


def plans_viewer(plans: Plans, comparison: Comparison | None = None) -> dict[str, Any]:
    first, layers, places = next(iter(plans.values())), layers_of(plans, comparison), []
    for number, (label, plan) in enumerate(plans.items()):
        own = places_of(label, plan, f"{number} ")
        places += labelled(label, own) if len(plans) > 1 else own
    if comparison:
        places += difference_places(f"difference {list(plans)[1]}", layers[len(plans)], comparison)
    return viewer_content(first.case, layers, numbered_beams(first), places, centre_mm(first))


def numbered_beams(plan: Plan) -> list[tuple[int, Beam]]:
    return [(beam.number, field.beam) for beam in plan.schedule.beams for field in beam.fields]


def goal_sections(plan: JudgedDose, scorecard: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return what scorecard.html, objectives.html and robustness.html need of a plan, beside its summary."""
    case, maps = plan.case, None
    if worst := worst_case_doses(plan.scenario_doses):
        doses = {Look(worst=end).name(ONLY_PLAN, case): case.fractions * dose for end, dose in worst.items()}
        top = dose_layer(case, "", worst["max"]).top or case.fractions * float(worst["max"].max()) or 1.0
        maps = image_source(plot_worst_cases(case, doses, top, centre_mm(plan)), "jpeg")
    return {
        "goal_cells": [goal_cells(goal, case.dose_unit) for goal in (scorecard or {}).get("goals", ())],
        "term_lines": [term_line(plan, term) for term in plan.evaluation.terms],
        "constraint_lines": [constraint_line(plan, result) for result in plan.evaluation.constraints],
        "worst_case_image": maps,
    }


def _plan_section(label: str, plans: Plans, number: int) -> dict[str, Any]:
    plan, beside = plans[label], list(plans.values())
    prescription, target = plan.case.prescription, main_target(plan.case)
    # These come first, as the summary waits for the trials that explain a missed goal.
    drawn = {
        "dose_image": image_source(plot_dose(plan, beside), "jpeg"),
        "spot_image": image_source(plot_spots(plan, beside), "png") if plan.fields else None,
        "in_target": {beam.number: beam.in_target for beam in beam_doses(plan)},
    }
    summary = summarize(plan)
    return (
        summary
        | drawn
        | goal_sections(plan, summary["scorecard"])
        | {
            "label": label,
            "key": f"{number} ",
            "beam_target": None if target is None else plan.case.structures[target].name,
            "drift": plan.drift,
            "delivery_misses": len(plan.schedule.misses),
            "faults": faults(plan),
            "main_target": summary["structures"][prescription[0]] if prescription else None,
            "let_image": image_source(plot_let(plan), "jpeg") if summary["let"] and plan.dose.any() else None,
            "arc_image": image_source(plot_arc(plan)) if plan.fields and summary["arc"] else None,
            "dose_rate_image": image_source(plot_dose_rate(plan), "jpeg") if summary["dose_rate"] else None,
        }
    )
