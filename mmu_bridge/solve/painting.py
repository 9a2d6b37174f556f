"""Choose how often each layer's spots are painted, by what that takes from the interplay for each second.

A layer is evened out when each spot's paintings are spread over a whole breath. More paintings spread them, and
lighter ones make the layer last longer where the dose rate follows its smallest spot. A layer with too few
MU to last that long is visited several times instead, each time at the cost of a switch of energy.
"""

import math
from bisect import bisect_left
from functools import cache
from itertools import islice, product
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.delivery.delivery_time import Clock, Timeline
from mmu_bridge.model.delivery.interplay import Breath, MovingDose, phase_shares
from mmu_bridge.model.delivery.limits import Limits, round_to_resolution
from mmu_bridge.model.delivery.painting import MOST_VISITS, Paintings, passes_of, shared_out
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.plan import Plan

_MOST_PAINTINGS = (2, 3, 4, 6, 8, 12, 16, 24, 32)
_VISITS, _PAINTINGS_IN_A_VISIT = (2, 3, 4, 6, 8, MOST_VISITS), 4
_FORECAST_VISITS = 2
"""The visits to a layer are much alike, so that this many stand for all."""
_MU_STEP = math.sqrt(2)
_PERIOD_FACTORS = (0.9, 1.0, 1.1)
"""No patient breathes so evenly that a rhythm which suits one period exactly would be of use."""
_SAMPLED_VOXELS = 300
"""So many tell a layer's variance to a few percent."""
_GOAL_SHARE = 0.98
"""The rest is left for what rounding the paintings does to the 4D dose."""
_RAISED_SHARE = 0.15
"""Of all MU. No layer's minimum is raised beyond the lightest spots that hold so much."""
_WORTH_A_SOLVE = 0.03
"""The share of the time, or of the interplay, that other weights must promise to save."""
_NEXT_TO_NOTHING = 0.1
"""The last steps are left out, which together take no more than this share from the variance."""
_LAST_RUNGS = 6
"""Where the time is the limit, so many choices near it are judged, as the forecast can be wrong in detail."""


class _Way(NamedTuple):
    """This is one way to paint a layer: no painting is under `least_mu`, unless it is a spot's only one."""

    seconds: float
    variance: float
    """What the layer adds to the targets' dose over the starts, as a share of it."""
    least_mu: float
    counts: Ints
    visits: int


class Painted(NamedTuple):
    """These are paintings for a plan, with its weights rounded to them."""

    plan: Plan
    weights: Floats
    paintings: Paintings
    seconds: float
    added: float
    """The most that any target's D5 - D95 gains in a fraction, in points."""
    is_enough: bool
    forecast: tuple[float, float]
    """The sums of the layers' seconds and variances."""

    @property
    def merit(self) -> tuple[bool, float]:
        """Of those that reach the goal the fastest is least, and else the one with the least interplay."""
        return not self.is_enough, self.seconds if self.is_enough else self.added


class PaintingSearch:
    """This ranks each layer's ways by a forecast, and judges some of the resulting plans by their true interplay."""

    def __init__(self, plan: Plan, limits: Limits, goal: float | None, in_4d: dict[int, float] | None = None) -> None:
        """Set up the search for a plan with one painting, which may have been made under tighter `limits`.

        `in_4d` has the targets' D5 - D95 in a plan whose dose this one is to equal.
        """
        self._limits = limits
        self._plan, self._goal, self._moving = plan, goal, MovingDose.of(plan, plan.delivery)
        if not self._moving.targets:
            raise InputError(
                'the interplay is judged in the targets, and no TARGET gets dose; give one type = "TARGET" under '
                "[structures] in an objectives file, or give a number",
                option="paintings",
            )
        clock = Clock.of(plan.case)
        assert clock is not None
        self._clock, self._paths = clock, [layer.spots for field in plan.fields for layer in field.layers]
        self._rows = list(self._moving.rows(self._moving.target_voxels))
        self._mu, self._min_mu = plan.mu, plan.case.spots.to_mu(self._limits.min_weight)
        self._sampled, layout = self._sample(), plan.delivery.layout
        # Going back must change nothing but the energy, and a limit on the layers is one on the switches.
        self._may_return = np.zeros(self._mu.size, np.bool_)
        for field in plan.fields if limits.delivery.max_layers is None else ():
            is_alike = not (np.ptp(layout.shifter[field.spots]) or np.ptp(layout.focus[field.spots]))
            self._may_return[field.spots] = is_alike and len(field.layers) > 1
        self.in_4d = dict(in_4d or {})

    def _sample(self) -> list[Any]:
        """Return each phase's rows at some voxels of each target, as shares of its dose for one MU."""
        from scipy.sparse import diags_array

        moving, case, rng = self._moving, self._plan.case, np.random.default_rng(0)
        size = -(-_SAMPLED_VOXELS // len(moving.targets))
        voxels = [rng.choice(case.points(index).cells.voxels, size) for index in moving.targets]
        shares = np.broadcast_to(moving.gains, moving.gy.shape)[np.ravel(voxels)]
        rows = np.searchsorted(moving.target_voxels, np.ravel(voxels))
        left = diags_array(shares / np.repeat(list(moving.targets.values()), size))
        right = diags_array(case.spots.to_weights(np.ones(case.spots.count)))
        return [(left @ matrix[rows] @ right).tocsc() for matrix in self._rows]

    def _ways(self, path: Ints, highest_minimum_mu: float = 0.0) -> list[_Way]:
        """List a layer's ways that no mixture of others beats, from the fastest on.

        With a `highest_minimum_mu`, its lighter spots are taken to be rounded at random to the way's least MU.
        """
        mu, lowest = self._mu[path], self._min_mu[path]
        least = max(float(lowest.min()), self._limits.mu_step, float(mu.max()) / _MOST_PAINTINGS[-1] ** 2)
        ladder = least * _MU_STEP ** np.arange(1 + max(math.log(mu.max() / least, _MU_STEP), 0))
        asked = list(product(ladder.tolist(), (1, *_MOST_PAINTINGS), [1]))
        if self._may_return[path[0]]:
            asked += [(own, _PAINTINGS_IN_A_VISIT * n, n) for own, n in product(ladder[:8:2].tolist(), _VISITS)]
        dice, tried = np.random.default_rng(0).random(mu.size), dict[object, tuple[_Way, list[Timeline]]]()
        for least_mu, most, visits in asked:
            floor = min(least_mu, highest_minimum_mu)
            own = np.where(mu >= floor, mu, floor * (dice * floor < mu))
            counts = (own / np.maximum(least_mu, lowest) + 1e-9).astype(np.int64).clip(1, most)
            if own.any() and visits <= counts.max() and (key := (own.tobytes(), counts.tobytes(), visits)) not in tried:
                tried[key] = _Way(0.0, 0.0, least_mu, counts, visits), self._visits(path, own, counts, visits)
        variances = iter(self._variances(path, [one for _, own in tried.values() for one in own]).tolist())
        layout = self._plan.delivery.layout
        switch_s = float(self._clock.timing.mean_down_s(layout.energy_mev[path[:1]])[0])
        return _hull(
            [
                way._replace(
                    seconds=way.visits * fmean(one.total_s for one in own) + (way.visits - 1) * switch_s,
                    variance=way.visits * fmean(islice(variances, len(own))),
                )
                for way, own in tried.values()
                if own
            ]
        )

    def _visits(self, path: Ints, mu: Floats, counts: Ints, visits: int) -> list[Timeline]:
        """Time a few of the visits to a layer, or none if one would fall under the layer minimum."""
        all_mu, paintings = np.zeros(self._mu.size), np.ones(self._mu.size, np.int64)
        all_mu[path], paintings[path] = mu, counts
        shares = shared_out(passes_of(self._plan.delivery.layout, path[mu > 0], paintings), visits)
        if visits > 1 and (least_mu := self._limits.min_layer_mu):
            of_a_painting = all_mu / paintings - self._limits.mu_step  # which rounding may take
            if min(sum(of_a_painting[one.spots].sum() for one in own) for own in shares) < least_mu:
                return []
        shares = shares[:: -(-len(shares) // _FORECAST_VISITS)]
        return [self._clock.timed(self._clock.pulses_in([own], all_mu, paintings)) for own in shares]

    def _variances(self, path: Ints, timelines: list[Timeline]) -> Floats:
        """Return the variance of a layer's dose over the starting phases, for each of some timings.

        The dose is a circular correlation of the spots' MU by phase with their doses by phase, so its variance is the
        power in that product's harmonics.
        """
        periods_s, count = np.outer(self._moving.breathing.periods_s, _PERIOD_FACTORS).ravel(), len(self._sampled)
        place = np.zeros(self._mu.size, np.int64)
        place[path] = np.arange(path.size)
        by_phase = np.empty((len(timelines) * periods_s.size, count * path.size), np.float32)
        for row, (timeline, period_s) in zip(by_phase, product(timelines, periods_s.tolist()), strict=True):
            spots, phases, mu = phase_shares(timeline, Breath(period_s, 0.0), count)
            row[:] = np.bincount(phases * path.size + place[spots], mu, row.size)
        doses = np.array([matrix[:, path].toarray().T for matrix in self._sampled], np.float32)
        timed = np.fft.rfft(by_phase.reshape(-1, count, path.size).swapaxes(0, 1), axis=0)[1:].conj()
        power = np.square(np.abs(np.ascontiguousarray(timed) @ np.fft.rfft(doses, axis=0)[1:])).mean(axis=-1)
        twice = 2.0 - (2 * np.arange(1, len(power) + 1) == count)
        return np.asarray((twice @ power).reshape(len(timelines), -1).mean(axis=1) / count**2)

    def best(self) -> Painted:
        """Return the fastest paintings that reach the goal, or else those with the least interplay in the time."""
        rungs, allowed_s = _rungs(list(map(self._ways, self._paths))), self._limits.delivery.max_time_s
        timed = cache(lambda rung: self._timed(rungs[rung]))
        judged = cache(lambda rung: self._judged(rungs[rung], *timed(rung)))
        count = len(rungs)
        if allowed_s:
            count = max(bisect_left(range(count), True, key=lambda rung: timed(rung)[2].total_s > allowed_s), 1)
        if self._goal and (first := bisect_left(range(count), True, key=lambda rung: judged(rung).is_enough)) < count:
            return judged(first)
        last = np.unique(np.linspace(0.75 * (count - 1), count - 1, _LAST_RUNGS).round().astype(int)).tolist()
        fitting = [rung for rung in last if not allowed_s or timed(rung)[2].total_s <= allowed_s] or [0]
        return min(map(judged, fitting), key=lambda own: own.merit)

    def _timed(self, ways: list[_Way]) -> tuple[Floats, Paintings, Timeline]:
        plan, spots, paintings = self._plan, self._plan.case.spots, Paintings(*np.ones((2, self._mu.size), np.int64))
        for path, way in zip(self._paths, ways, strict=True):
            paintings.counts[path], paintings.visits[path] = way.counts, way.visits
        limits = self._limits.painted(paintings)
        weights = round_to_resolution(spots, limits, np.maximum(plan.weights, limits.min_weight * (plan.weights > 0)))
        return weights, paintings, self._clock.timeline(plan.fields, spots.to_mu(weights), paintings)

    def _judged(self, ways: list[_Way], weights: Floats, paintings: Paintings, timeline: Timeline) -> Painted:
        added, goal = float(self._added(timeline).max()), _GOAL_SHARE * (self._goal or -math.inf)
        # Visits that happen to suit the very periods that were asked for must not count as reaching the goal.
        beside = (self._added(timeline, own).mean(axis=1) for own in _PERIOD_FACTORS if own != 1)
        is_enough = added <= goal and (paintings.visits.max() == 1 or float(np.mean([*beside], axis=0).max()) <= goal)
        return Painted(self._plan, weights, paintings, timeline.total_s, added, is_enough, _sums(ways))

    def _added(self, timeline: Timeline, stretch: float = 1.0) -> Floats:
        """Return the points that a fraction adds to D5 - D95, as [target, period]."""
        spreads = self._moving.interplay(timeline, self._moving.target_voxels, self._rows, stretch).spreads
        at_best = [min(own.in_4d, self.in_4d.setdefault(own.structure, own.in_4d)) for own in spreads]
        return np.array([own.fractions.mean(axis=1) - least for own, least in zip(spreads, at_best, strict=True)])

    def wanted_minimums(self, best: Painted) -> Floats | None:
        """Return each spot's least weight if the layers had the minimums that suit their paintings, or None if that
        promises too little."""
        used, timing = np.sort(self._mu[self._mu > 0]), self._clock.timing
        highest_mu = float(used[np.searchsorted(used.cumsum(), _RAISED_SHARE * used.sum())])
        if timing.min_spot_s:  # beyond which the dose rate rises no more
            rates = timing.rate(self._clock.energy_mev, np.full(self._clock.energy_mev.size, np.inf))
            highest_mu = min(highest_mu, float(rates.max()) * timing.min_spot_s)
        rungs, (seconds, variance) = _rungs([self._ways(path, highest_mu) for path in self._paths]), best.forecast
        if best.is_enough:
            ways = next((own for own in rungs if _sums(own)[1] <= variance), rungs[-1])
            saved = (seconds - _sums(ways)[0]) / best.seconds
        else:
            spare_s = (self._limits.delivery.max_time_s or math.inf) - best.seconds
            ways = next((own for own in rungs[::-1] if _sums(own)[0] <= seconds + spare_s), rungs[0])
            saved = 1 - math.sqrt(_sums(ways)[1] / variance) if variance else 0.0
        spots, least_mu = self._plan.case.spots, np.zeros(self._clock.energy_mev.size)
        assert spots.layout is not None
        for path, way in zip(self._paths, ways, strict=True):
            least_mu[spots.layout.layer[path[0]]] = min(way.least_mu, highest_mu)
        least_mu[least_mu == 0] = highest_mu  # a layer that comes into use is a light one
        if step := self._limits.mu_step:
            least_mu = np.floor(least_mu / step + 1e-9) * step
        return spots.to_weights(least_mu[spots.layout.layer]) if saved > _WORTH_A_SOLVE else None


def _sums(ways: list[_Way]) -> tuple[float, float]:
    return sum(way.seconds for way in ways), sum(way.variance for way in ways)


def _gain(faster: _Way, slower: _Way) -> float:
    return (faster.variance - slower.variance) / max(slower.seconds - faster.seconds, 1e-9)


def _hull(ways: list[_Way]) -> list[_Way]:
    """Keep the lower convex hull, along which each further second gains less."""
    hull: list[_Way] = []
    for way in sorted(ways, key=lambda own: (round(own.seconds, 9), own.variance)):
        if not hull or way.variance < hull[-1].variance:
            while len(hull) > 1 and _gain(hull[-2], hull[-1]) <= _gain(hull[-1], way):
                hull.pop()
            hull.append(way)
    return hull


def _rungs(layers: list[list[_Way]]) -> list[list[_Way]]:
    """List choices of one way for each layer, from the fastest on. Each takes the step that gains most per second."""
    steps = [
        (-_gain(*own[at - 1 : at + 1]), layer, at) for layer, own in enumerate(layers) for at in range(1, len(own))
    ]
    rungs = [[own[0] for own in layers]]
    for _, layer, at in sorted(steps):
        rungs.append([*rungs[-1][:layer], layers[layer][at], *rungs[-1][layer + 1 :]])
    least = (1 + _NEXT_TO_NOTHING) * _sums(rungs[-1])[1]
    return rungs[: 1 + sum(_sums(own)[1] > least for own in rungs)]
