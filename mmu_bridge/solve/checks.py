"""Refuse or warn of what is wrong before and after a solve."""

import logging

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.limits import DeliveryRequest, Limits
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.structure import StructureKind
from mmu_bridge.model.goals.formulation import Formulation
from mmu_bridge.model.goals.metrics import DoseAtVolume
from mmu_bridge.model.goals.objective import Quantity
from mmu_bridge.model.goals.wording import blocked_by_guard, describe_constraint, describe_objective
from mmu_bridge.options.choices import Method
from mmu_bridge.runtime.spelling import spell
from mmu_bridge.solve.problem import Problem

log = logging.getLogger(__name__)

_WORKABLE_PEAK = 0.1
"""A minimum is workable while a typical spot at that weight peaks at this share of the prescription."""
_USEFUL_D95, _USEFUL_D5 = 0.85, 1.2
_NO_SCENARIOS = (
    "but the dij has no error scenarios; compute it with a set-up or range error, or with a pln.multScen such as "
    "'wcScen', or set the robustness to 'none'"
)


def check_case(case: Case, method: Method) -> None:
    """Refuse a case that cannot be optimised as it stands."""
    if not case.has_protocol and not any(own.is_optimised for own in case.demands):
        raise InputError(f"{case.name}: no structure has an objective; add some to cst, or give {spell('objectives')}")
    needed = [bool(own.constraints) or any(goal.rank == 1 for goal in own.goals) for own in case.demands]
    case.account_for_skipped(lambda index: needed[index] or index in case.targets, "its goals cannot be met")
    check_prescription(case)
    _warn_of_unserved_targets(case)
    if (case.has_protocol or any(own.rate_goals for own in case.demands)) and method is not Method.GRADUATED:
        raise InputError(f"{case.name}: the method {method} takes no protocol; use the method graduated")
    if not case.has_scenarios and any(goal.is_robust for own in case.demands for goal in own.goals):
        raise InputError(f"{case.name}: a goal asks for robustness, {_NO_SCENARIOS}")
    for index, asked in case.optimised:
        structure = case.structures[index]
        special = [describe_objective(o, case.fractions) for o in asked.objectives if o.is_robust or not o.kind]
        special += [describe_constraint(constraint, case.fractions) for constraint in asked.constraints]
        if special and method is not Method.GRADUATED:
            raise InputError(
                f"{case.name}: the method {method} takes no hard constraints or robust objectives, such as "
                f"'{special[0]}' on '{structure.name}'; use the method graduated"
            )
        if not case.has_scenarios and any(criterion.is_robust for criterion in asked.criteria):
            raise InputError(f"{case.name}: '{structure.name}' asks for robustness, {_NO_SCENARIOS}")


def check_prescription(case: Case) -> None:
    if case.prescription is None:
        raise InputError(
            f"{case.name}: there is no target, that is, no structure of type TARGET with an objective that asks for "
            "dose; add one, such as SquaredDeviation or a [prescription], or set the type in cst or in the "
            "objectives file"
        )


def check_delivery(delivery: DeliveryRequest, method: Method) -> None:
    if delivery.is_limited and method is not Method.GRADUATED:
        raise InputError(
            f"the method {method} cannot choose layers, as {spell('max_layers')}, {spell('max_time')} and "
            f"{spell('arc')} need; use the method graduated"
        )


def _warn_of_unserved_targets(case: Case) -> None:
    served = np.concatenate([case.whole_voxels[index] for index in case.targets])
    for structure, voxels in zip(case.structures, case.whole_voxels, strict=True):
        if structure.kind is StructureKind.TARGET and np.isin(voxels, served).sum() < 0.5 * voxels.size:
            log.warning(
                "'%s' is a TARGET, but no goal asks for dose in most of it; add one if it needs any.", structure.name
            )


def refuse_empty_plan(case: Case, formulation: Formulation, limits: Limits, method: Method) -> InputError:
    problem = Problem(case, formulation, limits)
    advice = _diagnosis(problem, limits, method)[1]
    if case.earlier and case.prescribed.has_earlier and formulation.ceilings:
        reached = np.flatnonzero(problem.layout.is_dosed)
        if (full := reached[case.earlier.gy[reached] >= formulation.ceilings.at(reached)]).size:
            cc, had_gy = full.size * case.dose_grid.voxel_volume_cc, case.earlier.gy[full].max() * case.fractions
            advice = f"{blocked_by_guard(cc, had_gy)}, or else {advice}"
    return InputError(f"{case.name}: the best plan found within these limits has no spots at all; {advice}")


def warn_of_useless_plan(problem: Problem, limits: Limits, weights: Floats, method: Method) -> None:
    case, (cause, advice) = problem.case, _diagnosis(problem, limits, method)
    if cause and case.prescription:
        target, prescription_gy = case.prescription
        dose = case.values(weights, Quantity.DOSE, case.prescribed, [0])[0][case.whole_voxels[target]] / prescription_gy
        d95, d5 = DoseAtVolume(95).value(dose), DoseAtVolume(5).value(dose)
        if d95 < _USEFUL_D95 or d5 > _USEFUL_D5:
            log.warning(
                "%s for a useful plan: '%s' has D95 at %.0f%% and D5 at %.0f%% of its dose; %s.",
                *(cause, case.structures[target].name, 100 * d95, 100 * d5, advice),
            )


def _diagnosis(problem: Problem, limits: Limits, method: Method) -> tuple[str, str]:
    """Say which limit may spoil a plan, if any, and give the advice."""
    workable = _WORKABLE_PEAK * problem.scale.dose_gy / float(np.median(problem.matrix.peak_gy))
    workable_mu = np.median(problem.case.spots.to_mu(np.full(limits.min_weight.size, workable)))
    cause, advice = "", "check the maximum, the layer minimum, the objectives and the constraints"
    if np.median(limits.min_weight) > 1.5 * workable:
        cause = "The minimum is too large"
        advice = f"try a minimum weight of {float(f'{workable:.1g}'):g} ({float(f'{workable_mu:.1g}'):g} MU) or less"
    elif limits.delivery.is_limited:
        cause, advice = "The limits on delivery are too tight", "allow more layers, time or switches up"
    return cause, advice if method is Method.GRADUATED else f"use the method graduated, or {advice}"
