"""Make a Plan for a Case, by our optimiser or from any other's weights."""

import logging
import os
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mmu_bridge.intake.building import with_whole_rows
from mmu_bridge.matrad.weights import (
    has_recorded_earlier_dose,
    read_recorded_minimum,
    read_recorded_paintings,
    read_weights,
)
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.limits import Limits, round_to_resolution
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.goals.evaluation import asks_for_robustness
from mmu_bridge.model.goals.formulation import Formulation
from mmu_bridge.model.plan import BeamChoice, Plan, Setting, require_weights
from mmu_bridge.options.choices import Effort, Method
from mmu_bridge.options.planning import SolverOptions, SpotLimits
from mmu_bridge.options.spec import PathLike
from mmu_bridge.runtime.spelling import spell
from mmu_bridge.workflows.beams import assuming, chosen_beams, on_open_beams, on_used_beams, usable_limits
from mmu_bridge.workflows.delivering import (
    delivery_settings,
    limits_of,
    with_default_up_switches,
    with_recorded_delivery,
)
from mmu_bridge.workflows.repainting import painted, repainted

log = logging.getLogger(__name__)

_FIRST_SHARE = 0.6
"""Of the progress, for the solve before the paintings are chosen."""


def optimized_plan(
    case: Case,
    limit_options: SpotLimits,
    solver_options: SolverOptions,
    progress: Callable[[float, float], None] | None = None,
    formulation: Formulation | None = None,
    choice: BeamChoice | None = None,
    limits: Limits | None = None,
    *,
    is_adapted: bool = False,
) -> Plan:
    """Optimise a plan. `formulation` stands in for the case's own objectives, constraints and goals, `choice` for a
    search for beams, and `limits` for those of the options. If it `is_adapted`, its start is a plan for an earlier CT.

    The plan's case has its goals on single beams placed on those that it may use.
    """
    started, case = time.perf_counter(), painted(case, limit_options)
    if limit_options.chooses_paintings:
        once = limit_options.before_choice
        solve_once = partial(optimized_plan, case, once, formulation=formulation, is_adapted=is_adapted)
        plain = solve_once(solver_options, _part_of(progress, 0, _FIRST_SHARE), choice=choice, limits=limits)

        def again(tighter: Limits) -> Plan:
            options, rest = replace(solver_options, start=plain.weights), _part_of(progress, _FIRST_SHARE, 1)
            return solve_once(options, rest, choice=plain.beam_choice, limits=tighter, is_adapted=False)

        plan = repainted(plain, limit_options, again)
        _part_of(progress, 0, 1)(1.0, plan.objective)
        return replace(plan, solve_seconds=time.perf_counter() - started)
    if not limit_options.has_minimum and case.machine is None and not case.spots.min_mu.any():
        raise InputError(
            f"{case.name} has no minimum of its own (dij.minMU is 0); {_give_minimum()}, or a minimum of 0 for none"
        )
    if solver_options.method is not Method.GRADUATED:  # the published methods know of no offset
        case = with_whole_rows(case)
    limits = limits or with_default_up_switches(case, limits_of(case, limit_options))
    start = None if solver_options.start is None else _as_weights(case, solver_options.start)
    if formulation is None:
        limits = usable_limits(case, limits, solver_options)
        choice = choice or (chosen_beams(case, limits, solver_options) if solver_options.max_beams else None)
        if choice and case.spots.layout:
            limits = limits.only(np.isin(case.spots.layout.beam, choice.chosen))
        case = on_open_beams(case, limits, solver_options)

    from mmu_bridge.solve.checkpoint import Checkpoint
    from mmu_bridge.solve.driver import solve
    from mmu_bridge.solve.explaining import Solved

    # A plan of ours on the same spots is carried on from. Any other weights are only where a whole solve starts.
    earlier = (
        solver_options.start
        if isinstance(solver_options.start, Plan) and solver_options.method is Method.GRADUATED
        else None
    )
    end = earlier.solution if earlier and earlier.case.spots is case.spots else None
    is_near = isinstance(end, Solved) and earlier and not limits.violations(earlier.weights).size
    first: Floats | Checkpoint | None = end.checkpoint if isinstance(end, Solved) and is_near else start
    if is_adapted and start is not None and solver_options.effort is not Effort.BEST:
        first = Checkpoint.at(np.minimum(start, limits.max_weight))
    weights, history, solution = solve(case, limits, solver_options, first, progress, formulation)
    settings = solver_options.settings() | _recorded(case, limit_options)
    seconds = time.perf_counter() - started
    plan = Plan(
        case,
        weights,
        limits,
        settings,
        seconds,
        history,
        solver_options.is_guarded,
        beam_choice=choice,
        solution=solution,
    )
    is_constrained = formulation is None and any(own.constraints for own in case.demands)
    if is_constrained and not plan.evaluation.constraints_met:
        log.warning("No plan was found that meets every hard constraint; this one comes closest.")
    if limit_options.max_time and (timeline := plan.schedule.timeline) and timeline.total_s > limit_options.max_time:
        log.warning(
            "No plan was found that is delivered in %g s. This is about the shortest that was found, and takes %.4g s.",
            *(limit_options.max_time, timeline.total_s),
        )
    return plan


def _part_of(
    progress: Callable[[float, float], None] | None, start: float, end: float
) -> Callable[[float, float], None]:
    return lambda share, objective: progress(start + share * (end - start), objective) if progress else None


def given_plan(case: Case, weights: ArrayLike | PathLike, limit_options: SpotLimits) -> Plan:
    values = _as_weights(case, weights)
    case, paintings = on_used_beams(case, values), None
    # A plan would be reported as meeting constraints that were never looked at.
    case.account_for_skipped(lambda index: bool(case.demands[index].constraints), "its constraints cannot be checked")
    if not case.has_scenarios and asks_for_robustness(case):
        log.warning("%s has no error scenarios, so its robust goals are judged on the nominal dose alone.", case.name)
    if isinstance(weights, str | os.PathLike):
        if case.earlier is None and has_recorded_earlier_dose(Path(weights)):
            lacking = "These weights were planned on top of an earlier dose, which is in none of these figures"
            case = assuming(case, f"{lacking}; give it with {spell('earlier_dose')}.")
        limit_options = with_recorded_delivery(case, limit_options, Path(weights))
        recorded = read_recorded_paintings(Path(weights), values.size)
        if not limit_options.has_minimum and (least := read_recorded_minimum(Path(weights))) is not None:
            of_one = least / recorded.counts if recorded and least.size == values.size else least
            limit_options = replace(limit_options, min_weight=of_one)
        if recorded is not None and limit_options.paintings is None:
            paintings = recorded if np.ptp(recorded.counts) or recorded.visits.max() > 1 else None
            limit_options = replace(limit_options, paintings=int(recorded.counts[0]) if paintings is None else 1)
    case = painted(case, limit_options)
    limits, settings = limits_of(case, limit_options), _recorded(case, limit_options)
    if paintings is not None:
        limits, settings = limits.painted(paintings), settings | {"paintings": "auto"}
    values = round_to_resolution(case.spots, limits, values)
    plan = Plan(case, values, limits, {"method": "imported"} | settings if settings else {})
    if limit_options.arc:
        _ = plan.schedule  # which refuses weights that are no arc
    return repainted(plan, limit_options) if limit_options.chooses_paintings and plan.deliverable else plan


def plan_to_export(case: Case, weights: ArrayLike | PathLike, limit_options: SpotLimits) -> Plan:
    plan = given_plan(case, weights, limit_options)
    if not (plan.limits.min_weight.any() or limit_options.has_minimum):
        log.warning("No minimum is known, so none is checked; %s.", _give_minimum())
    return plan


def _recorded(case: Case, limit_options: SpotLimits) -> dict[str, Setting]:
    """Return what a later reader of the weights has to know."""
    return delivery_settings(limit_options) | ({"earlier_doses": len(case.earlier.parts)} if case.earlier else {})


def _give_minimum() -> str:
    return f"give {spell('min_weight')}, {spell('min_mu')} or {spell('machine')}"


def _as_weights(case: Case, weights: Plan | ArrayLike | PathLike) -> Floats:
    if isinstance(weights, Plan):
        return _as_weights(case, weights.weights)
    if isinstance(weights, str | os.PathLike):
        values = read_weights(Path(weights))
        with located(os.fspath(weights)):
            return _as_weights(case, values)
    try:
        values = np.asarray(weights, dtype=np.float64).flatten()
    except (TypeError, ValueError):
        raise InputError("the weights must be numbers, one per spot") from None
    require_weights(case, values)
    return values
