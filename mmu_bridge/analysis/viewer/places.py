"""Find where the viewer goes after a click on the maximum, a hot or a cold spot, or something that is missed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mmu_bridge.analysis.comparison import Comparison
from mmu_bridge.analysis.robustness import scenario_rows
from mmu_bridge.analysis.scorecard import ranked_results
from mmu_bridge.analysis.verdict import hot_spot_mm
from mmu_bridge.analysis.viewer.layers import Look, ViewerLayer, judged_layer, rate_layer, rate_layer_name, worst_end
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.delivery.dose_rate import RateResult
from mmu_bridge.model.goals.demands import AnyCriterion
from mmu_bridge.model.goals.objective import Robustness
from mmu_bridge.model.goals.protocol import PlacedGoal
from mmu_bridge.model.goals.scope import WHOLE
from mmu_bridge.model.goals.wording import describe_goal
from mmu_bridge.model.judged_dose import JudgedDose
from mmu_bridge.model.plan import Plan

_MOST_POINTS = 1_000_000
"""A larger structure, such as the body, is searched in its dose voxels."""


@dataclass(frozen=True, eq=False)
class Place:
    key: str
    """Elements of the page that have this as their `data-place` lead here."""
    name: str
    position_mm: Floats
    layer: str
    structure: int | None = None
    make_layer: Callable[[], ViewerLayer] | None = None
    """Builds its layer, if the page does not have that anyway."""
    caution: str = ""
    """The key of a caution that names it, and so leads here too."""


def places_of(label: str, plan: JudgedDose, prefix: str = "") -> list[Place]:
    """List the places to look at in a plan. `label` names its layers, and `prefix` starts each key."""
    case, places = plan.case, hot_and_cold_places(label, plan, prefix)
    if plan.dose.any():
        highest_mm = case.dose_grid.positions_mm(np.array([plan.dose.argmax()]))[0]
        name = "The maximum of the sum" if case.earlier else "The maximum"
        places.insert(0, _in_look(f"{prefix}maximum", name, highest_mm, label, plan, Look()))
    for number, result in enumerate(ranked_results(plan)):
        if result.met:
            continue
        key = f"{prefix}goal {number}"
        if isinstance(result, RateResult):
            place, rank = _rate_place(key, label, plan, result), result.goal.rank
        else:
            place, rank = goal_place(key, label, plan, result.goal), result.goal.ranked.rank
        places.append(replace(place, caution=f"{prefix}GOAL MISSED" * (rank == 1)))
    for number, held in enumerate(plan.evaluation.constraints):
        if not held.met:
            side = -1 if held.achieved[0] < held.constraint.lower else 1
            name = f"Missed: a constraint on {case.structures[held.structure].name}"
            place = _worst(f"{prefix}constraint {number}", name, label, plan, held.structure, side, held.constraint)
            places.append(replace(place, caution=f"{prefix}CONSTRAINT MISSED"))
    for number, row in enumerate(scenario_rows(plan)):
        if not all(row.met) and row.kind != "objective":
            name = f"Missed in a scenario: {case.structures[row.structure].name} {row.wording}"
            key = f"{prefix}scenarios {number}"
            places.append(_worst(key, name, label, plan, row.structure, row.side, row.criterion, in_any_scenario=True))
    return places


def labelled(label: str, places: Sequence[Place]) -> list[Place]:
    """Say in each place's name whose it is, for a page with several doses."""
    return [replace(place, name=f"{label}: {place.name}") for place in places]


def hot_and_cold_places(label: str, plan: JudgedDose, prefix: str) -> list[Place]:
    case, places = plan.case, []
    look = Look(scope=case.prescribed if case.earlier else WHOLE)
    if plan.hot_voxels.size:
        places.append(_in_look(f"{prefix}HOT SPOT", "Hot spot", hot_spot_mm(plan), label, plan, look))
    for spot in plan.cold_spots:
        name = f"Cold spot in {case.structures[spot.structure].name}"
        places.append(_in_look(f"{prefix}COLD SPOT", name, spot.place_mm, label, plan, look, spot.structure))
    return places


def goal_place(key: str, label: str, plan: JudgedDose, goal: PlacedGoal) -> Place:
    name = f"Missed: {goal.name} {describe_goal(goal.ranked)}"
    return _worst(key, name, label, plan, goal.structure, goal.side, goal.ranked)


def difference_places(key: str, layer: ViewerLayer, comparison: Comparison) -> list[Place]:
    """List where two doses differ most, and any difference that no small shift explains. `layer` shows them."""
    places = [Place(key, f"The largest difference, {layer.name}", comparison.largest_difference[1], layer.name)]
    if local := comparison.local_difference:
        places.append(Place(f"{key} local", f"The local difference, {layer.name}", local[1], layer.name))
    return places


def _in_look(
    key: str, name: str, position_mm: Floats, label: str, plan: JudgedDose, look: Look, structure: int | None = None
) -> Place:
    return Place(
        key, name, position_mm, look.name(label, plan.case), structure, partial(judged_layer, label, plan, look)
    )


def _rate_place(key: str, label: str, plan: JudgedDose, result: RateResult) -> Place:
    """Find the slowest of the points over the dose."""
    assert isinstance(plan, Plan)
    rates, points, kind = plan.dose_rates, plan.case.points(result.structure), result.goal.spelled.kind
    assert rates is not None
    dose, product = points.sample(rates.dose_gy), points.sample(rates.dose_gy * getattr(rates, kind))
    slowest = np.divide(product, dose, out=np.full(dose.size, np.inf), where=dose > rates.counted_gy).argmin(
        keepdims=True
    )
    name, make = (
        f"Missed: {plan.case.structures[result.structure].name} {result.goal.text}",
        partial(rate_layer, label, plan, kind),
    )
    return Place(key, name, points.positions_mm(slowest)[0], rate_layer_name(label, kind), result.structure, make)


def _worst(
    key: str,
    name: str,
    label: str,
    plan: JudgedDose,
    structure: int,
    side: int,
    criterion: AnyCriterion,
    *,
    in_any_scenario: bool = False,
) -> Place:
    """Find the hottest point for an upper limit and the coldest for a lower one, in the dose that it is about."""
    case = plan.case
    is_worst = case.scenario_count > 1 and (in_any_scenario or criterion.robustness is not Robustness.NONE)
    look = Look.of(case, criterion, worst_end(side) * is_worst)
    values, voxels = look.values(plan), case.whole_voxels[structure]
    points = case.summed_points(structure, look.quantity, look.scope, look.equivalent)
    is_large = points.count > _MOST_POINTS and voxels.size
    local = side * (values[voxels] if is_large else points.sample(values))
    found = np.flatnonzero(local == local.max())  # many, where there is no dose at all
    places = case.dose_grid.positions_mm(voxels[found]) if is_large else points.positions_mm(found)
    middle = places[np.square(places - places.mean(axis=0)).sum(axis=1).argmin()]
    return _in_look(key, name, middle, label, plan, look, structure)
