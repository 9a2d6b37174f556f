"""Give a plan its paintings: one number for all spots, or those that even out the interplay in the least time."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mmu_bridge.model.arrays import Ints
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.interplay import USUAL_MAX_INTERPLAY
from mmu_bridge.model.delivery.limits import Limits
from mmu_bridge.model.delivery.spots import SpotLayout, Spots
from mmu_bridge.model.plan import Plan
from mmu_bridge.options.planning import DeliveryOptions
from mmu_bridge.workflows.delivering import check_moving_target, delivery_settings, require_timing

if TYPE_CHECKING:
    from mmu_bridge.solve.painting import Painted, PaintingSearch

log = logging.getLogger(__name__)

_MOST_COST = 1.1
"""Weights that suit the paintings may have this many times the objective of the first plan."""
_SCANNING_SHARE = 0.8
"""If the first plan takes more of the time that is allowed, one that takes this share is tried, to leave room."""


def painted(case: Case, asked: DeliveryOptions) -> Case:
    """Return the case with the limits of the paintings that are asked for. Those that are to be chosen start at 1."""
    check_moving_target(asked, is_breathing=case.phase_engine is not None)
    if asked.chooses_paintings:
        require_timing(case.machine, "paintings")
    count = 1 if asked.chooses_paintings else asked.paintings
    if count is None or count == case.paintings:
        return case
    spots, machine, count = case.spots, case.machine, int(count)
    layout, stated = spots.layout, spots.layout and spots.layout.stated

    def make() -> Spots:
        factor = count / (stated.paintings if stated else machine.paintings if machine else case.paintings or 1)
        own = replace(spots, min_mu=factor * spots.min_mu, max_mu=factor * spots.max_mu)
        if not (layout and stated):
            return own
        is_first = layout.first_copy == np.arange(spots.count)  # a plan's own passes are merged
        order = replace(stated, paintings=np.full(spots.count, count))
        if not is_first.all():
            order = replace(order, layer=_first_visits(layout), point=None)
        low, high = (np.where(is_first, limit, 0) for limit in (own.min_mu, own.max_mu))
        return replace(own, min_mu=low, max_mu=high, layout=replace(layout, stated=order))

    # The very same spots let a later solve share the tiles, and carry on from this one.
    own = case.memo.get("painted", [spots], count, make)
    return replace(case, spots=own, machine=machine and replace(machine, paintings=count), paintings=count)


def _first_visits(layout: SpotLayout) -> Ints:
    """Return each spot's layer, where a later visit that repeats some spots counts as the first."""
    first = np.arange(layout.layer.max() + 1)
    np.minimum.at(first, layout.layer, layout.layer[layout.first_copy])
    for layer, earlier in enumerate(first.tolist()):
        first[layer] = first[earlier]
    return np.asarray(first[layout.layer])


def repainted(first: Plan, asked: DeliveryOptions, solve: Callable[[Limits], Plan] | None = None) -> Plan:
    """Choose the paintings for a plan with one. With `solve`, weights under tighter limits are tried too.

    Those must keep all that the first plan meets, and what they add to a target's D5 - D95 counts as interplay.
    """
    from mmu_bridge.solve.painting import PaintingSearch

    goal = asked.max_interplay or (None if asked.max_time else USUAL_MAX_INTERPLAY)
    search = PaintingSearch(first, first.limits, goal)
    best = search.best()
    tried = list(_tighter_limits(first, search, best)) if solve else []
    at_first = search.in_4d
    del search  # and its matrices
    for limits in tried:
        assert solve is not None
        if _keeps(other := solve(limits), first):
            best = min(best, PaintingSearch(other, first.limits, goal, at_first).best(), key=lambda own: own.merit)
    limits = replace(first.limits, delivery=replace(first.limits.delivery, max_interplay=goal)).painted(best.paintings)
    settings = {**first.settings, **delivery_settings(asked)}
    return replace(best.plan, weights=best.weights, limits=limits, settings=settings)


def _tighter_limits(first: Plan, search: "PaintingSearch", best: "Painted") -> Iterator[Limits]:
    """Yield limits that may save time: for each layer the minimum that its paintings want, and a shorter scan."""
    limits, allowed_s = first.limits, first.limits.delivery.max_time_s
    if (least := search.wanted_minimums(best)) is not None:
        yield replace(limits, min_weight=np.minimum(np.maximum(limits.min_weight, least), limits.max_weight))
    timeline = first.schedule.timeline
    if allowed_s and timeline and _SCANNING_SHARE * allowed_s < timeline.total_s <= allowed_s and not best.is_enough:
        yield replace(limits, delivery=replace(limits.delivery, max_time_s=_SCANNING_SHARE * allowed_s))


def _keeps(other: Plan, first: Plan) -> bool:
    new, old = (
        [own.deliverable, not own.cold_spots, not own.hot_voxels.size]
        + [result.met for results in (own.evaluation.constraints, own.evaluation.goals) for result in results]
        for own in (other, first)
    )
    log.debug("Other weights have the objective %g for %g.", other.objective, first.objective)
    return all(np.greater_equal(new, old)) and other.objective <= _MOST_COST * first.objective
