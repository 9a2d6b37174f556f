"""Decide which beams and spots a plan may use, and place its goals on those beams."""

from dataclasses import replace

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.limits import Limits
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.barred_spots import barred_spots
from mmu_bridge.model.goals.beams import asks_for_share, for_beams, given_shares, named_beams
from mmu_bridge.model.goals.demands import AnyCriterion
from mmu_bridge.model.goals.rates import RateGoal
from mmu_bridge.model.goals.scope import EACH_BEAM
from mmu_bridge.model.goals.wording import without
from mmu_bridge.model.plan import BeamChoice
from mmu_bridge.options.planning import SolverOptions
from mmu_bridge.runtime.assumptions import assume
from mmu_bridge.runtime.spelling import give_stf, spell


def usable_limits(case: Case, limits: Limits, solver_options: SolverOptions) -> Limits:
    """Return the limits without the spots that their beams may not use."""
    layout = case.spots.layout
    asked = [name for name in ("single_field", "max_beams") if getattr(solver_options, name)]
    if asked and layout is None:
        raise InputError(f"{case.name}: {spell(asked[0])} needs each spot's beam; {give_stf()}")
    if limits.delivery.track and (asked or named_beams(case)):
        what = spell(asked[0]) if asked else "a goal on single beams"
        raise InputError(f"an arc has one layer at each angle, so {what} has no meaning for it; drop one", option="arc")
    if layout is None or not (is_barred := barred_spots(case)).any():
        return limits
    left = limits.only(~is_barred)
    lost = sorted(set(_beams_in(case, limits.max_weight)) - set(_beams_in(case, left.max_weight)))
    if not left.max_weight.any() or (lost and not (solver_options.max_beams or limits.delivery.track)):
        raise InputError(
            f"{case.name}: every spot of beam {lost[0] + 1} meets what it avoids, or ends outside its targets; "
            "choose another angle, or change its [[beam]] table"
        )
    return left


def chosen_beams(case: Case, limits: Limits, solver_options: SolverOptions) -> BeamChoice:
    """Choose the beams by the goals on all beams together."""
    from mmu_bridge.solve.checks import check_prescription
    from mmu_bridge.solve.groups.beams import choose_beams

    of_sum = for_beams(case, ())
    if case.prescription and not of_sum.prescription:
        raise InputError(
            f"{case.name}: beams are chosen by what is asked of their sum, and only single beams are asked for dose; "
            "add a [prescription]",
            option="max_beams",
        )
    check_prescription(of_sum)
    return choose_beams(of_sum, limits, solver_options)


def on_open_beams(case: Case, limits: Limits, solver_options: SolverOptions) -> Case:
    beams = _beams_in(case, limits.max_weight)
    if given_shares(case) and not (solver_options.single_field or any(map(asks_for_share, case.demands))):
        raise InputError(
            f"the beams' shares count only with {spell('single_field', True)}, or for a beam's goal in percent; "
            "add one of these, or remove them"
        )
    return _placed(case, beams)


def on_used_beams(case: Case, weights: Floats) -> Case:
    """Place a case's goals on the beams that are used by weights from anywhere."""
    return with_barred_said(_placed(case, _beams_in(case, weights)), weights)


def with_barred_said(case: Case, weights: Floats) -> Case:
    barred = np.count_nonzero(weights * barred_spots(case))
    said = f"{barred:,} spots in use meet what their beam is to avoid, or end outside its targets."
    return assuming(case, said) if barred else case


def _placed(case: Case, beams: list[int]) -> Case:
    if unused := sorted(named_beams(case) - {EACH_BEAM, *(beam + 1 for beam in beams)}):
        case = assuming(case, f"The plan has no beam {', '.join(map(str, unused))}, so what is asked of it is skipped.")

        def is_unused(criterion: AnyCriterion | RateGoal) -> bool:
            return not isinstance(criterion, RateGoal) and criterion.scope.beam in unused

        skipped = without(case.protocol, case.structures, is_unused, "the plan does not use that beam").omissions
        case = replace(case, protocol=case.protocol.omitting(skipped))
    return for_beams(case, beams)


def assuming(case: Case, sentence: str) -> Case:
    assume(sentence)
    return replace(case, assumptions=tuple(dict.fromkeys([*case.assumptions, sentence])))


def _beams_in(case: Case, per_spot: Floats) -> list[int]:
    return np.unique(case.spots.layout.beam[per_spot > 0]).tolist() if case.spots.layout else []
