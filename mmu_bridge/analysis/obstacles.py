"""Say what stands in the way of a missed goal."""

import numpy as np

from mmu_bridge.model.geometry.points import Points
from mmu_bridge.model.goals.indices import IndexDose
from mmu_bridge.model.goals.outcomes import USUAL_COVERAGE, IndexGoal, NtcpGoal
from mmu_bridge.model.goals.protocol import GoalResult
from mmu_bridge.model.goals.wording import blocked_by_guard, describe_goal
from mmu_bridge.model.judged_dose import JudgedDose
from mmu_bridge.model.plan import Plan
from mmu_bridge.model.solution import Explanation, TradeOff

_AT_LIMIT = 0.015
_NEAR_TIME = 0.8
"""Time is saved by whole layers, so a plan that is held to a time can end this far under it."""
_NOTICEABLE_SHARE = 0.005
_LEAST_GAIN = 0.05
"""Of what was given. Less is within the noise of a trial."""
_IN_BEAM_SHARE = 0.1
"""Of the target's dose. An entrance has more than this, and the halo beside a beam less."""


def obstacle(plan: JudgedDose, result: GoalResult) -> str:
    """Say what is known to stand in the way of a missed goal. Of another program's plan, that may be nothing."""
    case, goal = plan.case, result.goal
    if isinstance(plan, Plan) and plan.original:
        return _lost_in_fitting(plan, plan.original, result)
    is_foreign = not isinstance(plan, Plan) or bool((layout := plan.case.spots.layout) and layout.stated)
    if isinstance(goal, IndexGoal):
        return _index_obstacle(plan, goal)
    if goal.lacks_volume:
        return f"the structure has only {goal.points.volume_cc:.4g} cc"
    rivals = [
        other
        for other in plan.evaluation.goals
        if other.goal.side != goal.side
        and not isinstance(other.goal, IndexGoal)
        and other.goal.ranked.rank <= goal.ranked.rank
    ]
    if goal.side > 0:
        places = [
            index
            for index, dose_gy in case.targets.items()
            if dose_gy > goal.physical_gy or not goal.ranked.names_a_dose
        ]
    else:
        places = [other.goal.structure for other in rivals if other.goal.physical_gy < goal.physical_gy]
    own, others = case.structures[goal.structure], (case.structures[i] for i in places if i != goal.structure)
    shares = {s.name: 1 - Points.of(own, case.computed_region, [s]).volume_cc / goal.points.volume_cc for s in others}
    reasons = ["the plan was normalised after the goals were weighed"] if plan.is_normalized else []
    reasons += [f"it is worst in CT phase {result.worst.case.ct_phase + 1} of those optimised"] if result.worst else []
    if overlaps := [
        f"{whole_percent(share)} in {name}" for name, share in shares.items() if share >= _NOTICEABLE_SHARE
    ]:
        reasons.append(f"{'it' if own.name == goal.name else own.name} lies {', '.join(overlaps)}")
    if isinstance(goal, NtcpGoal) and (least := goal.total.percent([0.0] * len(goal.organs))) >= result.limit:
        return f"the model gives {least:.3g} % with no dose at all"
    if goal.side < 0 and not is_foreign:
        reach = case.points(goal.structure).sample(plan.reach)
        if (share := np.mean(reach <= 0.02 * np.median(reach))) >= _NOTICEABLE_SHARE:
            reasons.append(f"the spots hardly reach {whole_percent(share)} of it")
        reasons += _guard_obstacle(plan, float(np.median(reach)))
    if case.earlier and goal.side > 0 and goal.ranked.scope.has_earlier and goal.ranked.quantity.is_dose:
        before, equivalent = goal.judged([case.earlier.gy]), goal.spelled.equivalent
        kind = f" {equivalent.kind}" if equivalent and goal.spelled.names_dose else ""
        reasons += [f"the earlier dose alone gives {before.achieved:.4g} {before.unit}{kind}"] * (not before.met)
    if is_foreign:  # nobody knows what its goals were weighed against
        return "; ".join(reasons)
    tight = [
        o.goal for o in rivals if not o.met or o.goal.ranked.is_open or abs(o.achieved - o.limit) <= _AT_LIMIT * o.limit
    ]
    named = ", ".join(f"{o.name} {describe_goal(o.ranked)}" for o in tight)
    at_limits = f"these opposing goals have no room left: {named}" if tight else ""
    if explanation := _explanation(plan, result):
        reasons += _trials_in_words(plan, result, explanation, at_limits)
    else:
        reasons += filter(None, [_at_delivery_limit(plan), at_limits])
    return "; ".join(reasons) or "no goal that opposes it is at its limit"


def _lost_in_fitting(plan: Plan, original: Plan, result: GoalResult) -> str:
    """Say why a plan that only reproduces another's dose misses a goal."""
    before = next(own for own in original.evaluation.goals if own.goal.key == result.goal.key)
    figure = f"{before.achieved:.4g} {before.unit}".strip()
    if not before.met:
        return f"the original misses it too, with {figure}, and its dose is kept"
    causes = [
        _at_delivery_limit(plan),
        "its spots have to keep the minimum MU" * bool(plan.limits.violations(original.weights).size),
    ]
    return f"the original meets it with {figure}, but {', and '.join(filter(None, causes)) or 'its MU are rounded'}"


def _at_delivery_limit(plan: JudgedDose) -> str:
    """Name the limits on delivery that a plan has reached."""
    if not isinstance(plan, Plan):
        return ""
    asked, timeline, layers = plan.limits.delivery, plan.schedule.timeline, sum(len(own.layers) for own in plan.fields)
    limits = []
    if asked.max_time_s and timeline and timeline.total_s >= _NEAR_TIME * asked.max_time_s:
        limits.append(f"{asked.max_time_s:g} s")
    if asked.max_layers and layers >= asked.max_layers:
        limits.append(f"{asked.max_layers} layers")
    return f"the delivery is held to {' and '.join(limits)}" if limits else ""


def _index_obstacle(plan: JudgedDose, goal: IndexGoal) -> str:
    """Say which of its parts makes an index miss."""
    if not goal.index.around:
        own = goal.points.distribution(plan.values(goal.ranked.quantity, goal.ranked.scope)[0])
        low, high = (plan.case.fractions * gy for gy in (own.minimum, own.maximum))
        return f"its nominal dose runs from {low:.1f} to {high:.1f} Gy"
    dose = IndexDose(goal.points, plan.values(goal.ranked.quantity, goal.ranked.scope)[0], goal.dose_gy)
    covered, cc, level_gy = dose.inside.count_from(dose.level), goal.points.point_cc, goal.spelled.course_dose_gy
    is_unasked = goal.lacks_coverage_goal and covered < USUAL_COVERAGE * goal.points.count
    remedy = (
        f"; the index does not ask for coverage, so add D95% >= {level_gy:.4g} Gy, or name a lower isodose with 'at'"
    )
    return (
        f"{level_gy:.4g} Gy cover {100 * covered / goal.points.count:.1f} % of its {goal.points.volume_cc:.4g} cc and "
        f"{(dose.volume() - covered) * cc:.4g} cc outside it, "
        f"and half of that dose covers {dose.volume(0.5) * cc:.4g} cc{remedy * is_unasked}"
    )


def trade_offs(plan: JudgedDose, result: GoalResult) -> list[TradeOff]:
    """List what giving way elsewhere was found to gain a missed goal."""
    explanation = _explanation(plan, result)
    return [own for own in explanation.trade_offs if own.gained >= _LEAST_GAIN * own.given_gy] if explanation else []


def _explanation(plan: JudgedDose, result: GoalResult) -> Explanation | None:
    if (
        result.met
        or isinstance(result.goal, IndexGoal)
        or not isinstance(plan, Plan)
        or plan.solution is None
        or plan.monte_carlo
    ):
        return None
    return plan.solution.explanations.get((result.worst or result.goal).key)


def _trials_in_words(plan: JudgedDose, result: GoalResult, explanation: Explanation, at_limits: str) -> list[str]:
    """Word what the trials found. A goal at its limit that was not tried is named, since it may yet be in the way."""
    assert isinstance(plan, Plan) and plan.case.prescription
    goal, found = result.goal, trade_offs(plan, result)
    unit, place = plan.case.unit_of(goal.ranked).removesuffix("(RBE)"), "here"
    noticeable = _AT_LIMIT * plan.case.prescription[1] * plan.case.fractions / 2
    if goal.ranked.models:
        place = "in the dose to its organs"
    elif goal.is_on_volume:
        unit, place = result.unit, "of the volume here" if result.unit == "%" else "here"
        noticeable = _AT_LIMIT * (100 if result.unit == "%" else goal.points.volume_cc) / 2
    elif goal.spelled.equivalent and goal.is_voxel_wise:  # which the optimiser holds as a physical dose
        unit, place = "Gy", "of this plan's physical dose here"
    words = [
        f"{own.given_gy:g} Gy {'more' if own.side > 0 else 'less'} on {own.limit} "
        f"gives about {own.gained:.2g} {unit} {place}"
        for own in found
    ]
    if goal.ranked.names_a_dose and explanation.gained_without_minimum > noticeable:
        limits = "minimum MU and the limits on delivery cost" if plan.limits.delivery.is_limited else "minimum MU costs"
        cost = f"{explanation.gained_without_minimum:.1f} {unit if goal.is_on_volume else 'Gy'}"
        words.append(f"the {limits} at least {cost} {place}")
    elif held := _at_delivery_limit(plan):
        words.append(held)
    missed = (own.goal for own in plan.evaluation.goals if not own.met and own.goal is not goal)
    if rivals := [f"{own.name} {describe_goal(own.ranked)}" for own in missed if own.rank == goal.rank]:
        words.append(f"its rank also misses {', '.join(rivals)}")
    if at_limits and not explanation.trade_offs and not rivals:
        words.append(at_limits)
    elif not found and (explanation.trade_offs or not rivals):
        tried = " or ".join(own.limit for own in explanation.trade_offs)
        guard = "the guard, " * bool(goal.side < 0 and plan.held_voxels.size)
        cause = f"giving way on {tried} gains next to nothing" if tried else "no limit that holds is in its way"
        advice = f", so look at {guard}the beams, the spot spacing and the machine's limits"
        words.append(cause + advice * (not rivals))
    return words


def _guard_obstacle(plan: JudgedDose, usual_reach: float) -> list[str]:
    """Name the guard if an earlier dose leaves the beams too little room on their way to the structure."""
    case, held = plan.case, plan.held_voxels
    if case.earlier is None or case.prescribed.is_plan_only:
        return []
    reach = plan.reach[held]
    is_in_way = (reach > _IN_BEAM_SHARE * usual_reach) & (case.earlier.gy[held] > plan.own_dose[held])
    if not (blocked := held[is_in_way]).size:
        return []
    had_gy = case.earlier.gy[blocked].max() * case.fractions
    return [blocked_by_guard(blocked.size * case.dose_grid.voxel_volume_cc, had_gy)]


def whole_percent(share: float) -> str:
    return f"{max(round(100 * float(share)), 1)} %"
