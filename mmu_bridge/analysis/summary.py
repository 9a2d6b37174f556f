"""Give a plan's figures as plain data, for summary.json and `evaluate --json`. docs/reference/outputs.md lists them."""

import math
from copy import deepcopy
from typing import Any

import numpy as np

from mmu_bridge.analysis.breathing import breathing_figures
from mmu_bridge.analysis.delivery import beam_choice_figures, delivery_figures, value_range
from mmu_bridge.analysis.dvh import dose_figures, highest_dose_gy, scenario_dvhs, structure_figures
from mmu_bridge.analysis.goals import achieved_figure, as_drawn, is_reached, term_figures
from mmu_bridge.analysis.let import let_figures
from mmu_bridge.analysis.ntcp import ntcp_figures
from mmu_bridge.analysis.rescan import registration_figures
from mmu_bridge.analysis.robustness import error_figures, robustness_figures
from mmu_bridge.analysis.scorecard import scope_figures, scorecard
from mmu_bridge.analysis.verdict import cautions, guard_note
from mmu_bridge.model.goals.evaluation import CONSTRAINT_TOLERANCE, ConstraintResult, TermResult
from mmu_bridge.model.judged_dose import JudgedDose
from mmu_bridge.model.plan import Plan
from mmu_bridge.model.version import VERSION
from mmu_bridge.runtime.memo import once

FORMAT_VERSION = 1


def summarize(plan: Plan) -> dict[str, Any]:
    """Return a plan's figures, as summary.json holds them. Doses are for the whole course, and MU for one fraction."""
    return deepcopy(_summarize(plan))


@once
def _summarize(plan: Plan) -> dict[str, Any]:
    case, used = plan.case, plan.weights > 0
    layout, machine = case.spots.layout, case.machine
    usable = plan.limits.max_weight > 0
    return {
        "format_version": FORMAT_VERSION,
        "software_version": VERSION,
        "scorecard": scorecard(plan),
        "ntcp": ntcp_figures(plan),
        "objective": plan.objective,
        "deliverable": plan.deliverable,
        "constraints_met": plan.constraints_met,
        "constraints_met_as_drawn": all(as_drawn(plan, result).kept.met for result in plan.evaluation.constraints),
        "cautions": cautions(plan),
        "max_dose_gy": highest_dose_gy(plan),
        "hot_spot": bool(plan.hot_voxels.size),
        "cold_spot": bool(plan.cold_spots),
        "guard": _guard(plan),
        "solve_seconds": plan.solve_seconds,
        "settings": dict(plan.settings),
        "fractions": case.fractions,
        "particle": case.spots.particle and str(case.spots.particle),
        "rbe": case.rbe,
        "rbe_model": case.biology.model or None,
        "quantity": str(case.biology.optimised),
        "ct_phases": len(case.phases),
        "let": let_figures(plan),
        "dirty_let_kev_um": case.biology.dirty_kev_um if case.biology.let else None,
        "scenarios": case.scenario_count,
        "errors": error_figures(case.known_errors),
        "robustness": robustness_figures(plan),
        "monte_carlo": plan.monte_carlo and plan.monte_carlo.figures(),
        "calibrated": machine is not None,
        "machine": machine.name if machine else None,
        "spots": case.spots.count,
        "spots_used": int(used.sum()),
        "spots_outside_limits": plan.limits.violations(plan.weights).size,
        "layers_used": None if layout is None else np.unique(layout.layer[used]).size,
        "layers_under_minimum": plan.limits.light_layers(case.spots, plan.weights).size,
        "total_mu": float(plan.mu.sum()),
        "weight_range": value_range(plan.weights[used]),
        "mu_range": value_range(plan.mu[used]),
        "min_weight_range": value_range(plan.limits.min_weight[usable]),
        "min_mu_range": value_range(case.spots.to_mu(plan.limits.min_weight)[usable]),
        "paintings": [int(end(plan.paintings[used])) for end in (np.min, np.max)] if used.any() else None,
        **delivery_figures(plan),
        **breathing_figures(
            plan, plan.delivery if case.phase_engine else None, plan.interplay, plan.limits.delivery.max_interplay
        ),
        "beam_choice": beam_choice_figures(plan),
        "earlier_dose": earlier_dose_figures(plan),
        "registrations": [registration_figures(own, layout.beams) for own in case.patient.registrations if layout],
        "target": case.structures[case.prescription[0]].name if case.prescription else None,
        "structures": [structure_figures(plan, index) for index in range(len(case.structures))],
        **objective_figures(plan),
        "history": [[float(seconds), float(value)] for seconds, value in plan.history if math.isfinite(value)],
    }


def objective_figures(plan: JudgedDose) -> dict[str, Any]:
    return {
        "terms": [_term(plan, term) for term in plan.evaluation.terms],
        "constraint_tolerance": CONSTRAINT_TOLERANCE,
        "constraints": [_constraint(plan, result) for result in plan.evaluation.constraints],
    }


def earlier_dose_figures(plan: JudgedDose) -> dict[str, Any] | None:
    """Return summary.json's "earlier_dose". Other figures are of the physical sum, unless they say otherwise."""
    case = plan.case
    if case.earlier is None:
        return None
    return {
        "doses": [
            {
                "scale": part.scale,
                "fractions": part.fractions,
                "max_dose_gy": float(part.cube_gy.max()) * case.fractions,
            }
            for part in case.earlier.parts
        ],
        "prescribe": "this_plan" if case.prescribed.is_plan_only else "sum",
        "own_max_dose_gy": float(plan.own_dose.max()) * case.fractions,
        "structures": [
            {
                "name": structure.name,
                "own": dose_figures(points.distribution(plan.own_dose), case.fractions),
                "earlier": dose_figures(case.summed_points(index).distribution(case.earlier.gy), case.fractions),
                "sum": scenario_dvhs(plan, index)[0].figures,
            }
            for index, structure in enumerate(case.structures)
            if (points := case.points(index)).has_figures
        ],
    }


def _guard(plan: Plan) -> dict[str, Any] | None:
    held_cc = plan.held_voxels.size * plan.case.dose_grid.voxel_volume_cc
    return {"held_back": held_cc > 0, "held_cc": held_cc, "note": guard_note(plan)} if plan.is_guarded else None


def _term(plan: JudgedDose, term: TermResult) -> dict[str, Any]:
    objective = term.objective
    figure, achieved_gy = achieved_figure(
        objective, plan.values(objective.quantity, objective.scope)[0][plan.case.objective_voxels[term.structure]]
    )
    _, drawn_gy, whole_gy = term_figures(plan, term)
    return {
        "structure": plan.case.structures[term.structure].name,
        "type": str(objective.kind or objective.metric),
        "goal": objective.text or None,
        **scope_figures(objective.scope),
        "course_dose_gy": objective.dose_gy * plan.case.fractions,
        "quantity": str(plan.case.quantity_of(objective)),
        "penalty": objective.penalty,
        "robustness": str(objective.robustness),
        "voxels": plan.case.objective_voxels[term.structure].size,
        "value": term.value,
        "nominal_value": term.nominal_value,
        "figure": figure,
        "achieved_gy": achieved_gy * plan.case.fractions,
        "achieved_as_drawn_gy": drawn_gy * plan.case.fractions,
        "whole_achieved_gy": whole_gy * plan.case.fractions,
        "reached": is_reached(objective, achieved_gy),
        "reached_as_drawn": is_reached(objective, drawn_gy),
    }


def _constraint(plan: JudgedDose, result: ConstraintResult) -> dict[str, Any]:
    constraint, drawn = result.constraint, as_drawn(plan, result)
    is_volume = constraint.is_on_volume
    scale = 1 if is_volume or constraint.objective else plan.case.fractions
    return {
        "structure": plan.case.structures[result.structure].name,
        "type": str(constraint.kind or constraint.metric),
        "goal": constraint.text or None,
        **scope_figures(constraint.scope),
        "robustness": str(constraint.robustness),
        "course_dose_gy": constraint.dose_gy * plan.case.fractions if is_volume else None,
        "voxels": plan.case.objective_voxels[result.structure].size,
        "unit": "" if constraint.objective else constraint.metric.unit,
        "quantity": str(plan.case.quantity_of(constraint)),
        "lower": constraint.lower * scale if math.isfinite(constraint.lower) else None,
        "upper": constraint.upper * scale if math.isfinite(constraint.upper) else None,
        "achieved": [figure * scale for figure in result.achieved],
        "achieved_as_drawn": [figure * scale for figure in drawn.kept.achieved],
        "whole_achieved": [figure * scale for figure in drawn.whole.achieved],
        "miss": result.miss * scale,
        "met": result.met,
        "met_as_drawn": drawn.kept.met,
    }
