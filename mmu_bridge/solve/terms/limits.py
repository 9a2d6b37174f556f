"""Model a limit as a term: a constraint, a ranked goal, a safeguard, the guard's ceiling or the layer minimum."""

import math
from collections.abc import Hashable, Sequence
from copy import copy

import numpy as np

from mmu_bridge.model.arrays import Bools, Floats, Ints
from mmu_bridge.model.goals.formulation import Scale
from mmu_bridge.solve.kernels.surrogate import Surrogate
from mmu_bridge.solve.kernels.tiles import Singles
from mmu_bridge.solve.terms.lagrangian import AugmentedLagrangian, yielding
from mmu_bridge.solve.terms.measures import CellMeasure, Measure, Measured, MetricMeasure
from mmu_bridge.solve.terms.term import Level, Status, TermValue
from mmu_bridge.solve.tuning import GOAL, PENALTIES, RANKING, LimitKind

Memory = tuple[list[AugmentedLagrangian], float, float]


class Limit:
    """This `Term` asks that side * (value - limit) <= 0 for all that its measures give. Hard limits have rank 0."""

    def __init__(
        self,
        measures: list[Measure],
        side: int,
        limit_gy: float,
        kind: LimitKind,
        weight: float,
        dose_gy: float,
        rank: float = 0,
        key: Hashable = None,
    ) -> None:
        """Set up a limit. Its kind's settings are multiples of the penalty `weight`, and `dose_gy` is the
        prescription."""
        self.side, self.rank, self.key, self.measures, self.limit_gy, self._kind = (
            side,
            rank,
            key,
            measures,
            limit_gy,
            kind,
        )
        self._unit_gy, self._weight = max(limit_gy, PENALTIES.least_limit * dose_gy), kind.softest * weight
        self._largest = 2 * weight * dose_gy * kind.strongest
        self._cost_per_gy = 2 * weight * dose_gy * PENALTIES.missed
        self._lagrangians = [AugmentedLagrangian(self._weight, kind.growth) for _ in measures]
        self._has_scenarios = sum(len(own.rows) for own in measures if isinstance(own, CellMeasure)) > 1
        self._margin_gy = self._tightening_gy = 0.0
        self._let_off = 0.0
        """How many points it leaves beyond its aim for now, if that is more than it allows."""
        self.label = ""
        """How an explanation names it."""
        self.scale_gy = max(limit_gy, dose_gy / 2)
        """What a miss is a share of."""
        self.tolerance_gy = (kind.met - kind.accepted) * self._unit_gy
        """A finished plan with no more excess than this meets it."""

    @property
    def pull(self) -> float:
        """What 1 Gy more room would have gained the plan in the last stage."""
        return float(sum(own.multipliers.sum() for own in self._lagrangians))

    @property
    def memory(self) -> "Memory":
        """What the same limit in another solve can go on from."""
        return list(map(copy, self._lagrangians)), self._tightening_gy, self._let_off

    @memory.setter
    def memory(self, memory: "Memory") -> None:
        self._lagrangians, self._tightening_gy, self._let_off = list(map(copy, memory[0])), *memory[1:]

    def beyond(self, values: Singles) -> float:
        """Return how far its figure is past the limit: in Gy, or for a user's own metric in that one's unit."""
        if own := [measure for measure in self.measures if isinstance(measure, MetricMeasure)]:
            return max(measure.allowance(values, self.side, 0.0) for measure in own)
        none = np.zeros(0, np.int64)
        measured = (measure.evaluate(values, self.side, self.limit_gy, None, none).values for measure in self.measures)
        return max(float((self.side * (own - self.limit_gy)).max(initial=-self.scale_gy)) for own in measured)

    def shown(self, beyond: float, fractions: int) -> float:
        """Return what `beyond` gives in the unit of the scorecard."""
        return fractions * beyond

    def evaluate(self, values: Singles, level: Level) -> TermValue:
        if level.status is Status.IGNORED:
            return TermValue(lambda *_: None)
        side = self.side
        aim_gy, accepted_gy = (
            max(self.limit_gy + side * (self._moved_gy(level) + share * self._unit_gy), 0)
            for share in (self._kind.aim, self._kind.accepted)
        )
        margin_gy = self._margin_gy
        measured = [
            measure.evaluate(values, side, aim_gy - side * margin_gy, level.allowances_gy, own.remembered)
            for measure, own in zip(self._measures_at(level, aim_gy), self._lagrangians, strict=True)
        ]
        past, room = [side * (own.values - aim_gy) for own in measured], abs(accepted_gy - aim_gy)
        worst_gy = float((joined := np.concatenate(past)).max(initial=-math.inf))
        if level.status is Status.RELAXED:
            level = level._replace(strength=level.strength * self._discount(aim_gy + worst_gy))

        def add_to(surrogate: Surrogate, maturity: float) -> None:
            stiffest = self._weight / self._kind.softest * (self._kind.stiffest if maturity == 1 else self._kind.early)
            # Many points jitter around their bound, and it is the worst one that counts.
            tighter_gy = self._tightening_gy + PENALTIES.tightening * maturity * max(worst_gy, -2 * room)
            self._tightening_gy = min(max(tighter_gy, 0), self._kind.tightest * self.scale_gy * (joined.size > 1))
            is_held = self._held(measured, past)
            held = [(own.entries[at], excess[at]) for own, excess, at in zip(measured, past, is_held, strict=True)]
            given_gy, largest = self._yields(held, margin_gy, level.strength)
            for own, at, (entries, excess), lagrangian in zip(measured, is_held, held, self._lagrangians, strict=True):
                weights, shifts = np.zeros((2, at.size))
                weights[at], shifts[at] = lagrangian.step(entries, excess - given_gy, room, stiffest, largest)
                if entries.size:
                    own.add_squares(surrogate, weights, aim_gy + side * (given_gy - shifts), lagrangian.multipliers)
            self._after_stage(measured, aim_gy, given_gy, level)

        excess_gy = self._excess(measured, level, accepted_gy) or max(worst_gy - room, 0.0)
        is_closing = excess_gy > 0 and not self._is_saturated(level.strength)
        return TermValue(add_to, 0.0, self._cost(joined, room, excess_gy, level), excess_gy, is_closing)

    def _after_stage(self, measured: list[Measured], aim_gy: float, given_gy: float, level: Level) -> None:
        """Take note of how far the bound had to give way."""

    def _moved_gy(self, level: Level) -> float:
        """Return how far a level loosens the limit's dose."""
        return level.slack_gy + level.given_gy

    def _measures_at(self, level: Level, aim_gy: float) -> Sequence[Measure]:
        return self.measures

    def _excess(self, measured: list[Measured], level: Level, accepted_gy: float) -> float:
        """Return a miss that counts in place of that of the worst point, or else 0."""
        return 0.0

    def _held(self, measured: list[Measured], past: list[Floats]) -> list[Bools]:
        """Mark the entries that the sweeps hold in this stage: in each cell its worst scenario, and those that bind.

        Every stage checks all scenarios, so one that breaks the limit is added in the next.
        """
        if not self._has_scenarios:
            return [np.ones(own.size, np.bool_) for own in past]
        cells = [own.cells for own in measured if own.cells is not None]
        worst = np.full(max(int(own.max(initial=0)) for own in cells) + 1, -np.inf)
        np.maximum.at(worst, np.concatenate(cells), np.concatenate(past))
        return [
            (excess >= worst[at]) | (lagrangian.recalled(own.entries)[0] > 0)
            for own, at, excess, lagrangian in zip(measured, cells, past, self._lagrangians, strict=True)
        ]

    def _yields(self, held: list[tuple[Ints, Floats]], margin_gy: float, strength: float) -> tuple[float, float]:
        """Return how far the bound gives way in this stage, and the most that one entry may push."""
        return -self._tightening_gy, strength * self._largest

    def _discount(self, figure_gy: float) -> float:
        """Return the share of its price that it has at this figure, while it only has a cost."""
        return 1.0

    def _is_saturated(self, strength: float) -> bool:
        return any((own.multipliers >= strength * self._largest).any() for own in self._lagrangians)

    def _cost(self, past: Floats, room: float, excess_gy: float, level: Level) -> float:
        over = np.maximum(past, 0)
        beyond = min(level.strength, 1) * self._cost_per_gy * np.maximum(over - room, 0).sum()
        return float(self._weight * np.square(np.minimum(over, room)).sum() + beyond)

    def slack_gy(self, excess_gy: float) -> float:
        """Return what later ranks may take from it where it is missed by so much."""
        return RANKING.slack * max(self.scale_gy, self.limit_gy + self.side * excess_gy)

    def as_achieved(self, values: Singles, excess_gy: float, *, has_slack: bool = True) -> Level:
        """Return a level that holds a missed limit just beyond what a plan achieves.

        A target keeps what it has in each cell, or a later rank could take all of it down to its coldest point.
        """
        slack_gy, measures = has_slack * self.slack_gy(excess_gy), self.measures
        if isinstance(measures[0], MetricMeasure):
            moves = [own.allowance(values, self.side, slack_gy) for own in measures if isinstance(own, MetricMeasure)]
            return Level(allowances_gy=np.array([max(moves)]))
        if self.side > 0 or not isinstance(measures[0], CellMeasure):
            return Level(slack_gy=excess_gy + slack_gy)
        coldest = np.min([own.coldest(values) for own in measures if isinstance(own, CellMeasure)], axis=0)
        lacking = np.minimum(self.limit_gy - coldest, excess_gy)
        return Level(allowances_gy=np.where(lacking > 0, lacking + slack_gy, 0))


class GoalLimit(Limit):
    """A goal has a price for each Gy by which its figure misses, which does not depend on its limit.

    So a tighter limit never gives more dose. A lower price leads on into the margin.
    """

    def __init__(
        self,
        measures: list[Measure],
        side: int,
        limit_gy: float,
        weight: float,
        scale: Scale,
        rank: float,
        key: Hashable,
        margin_gy: float = 0.0,
        worth: float = 1.0,
        *,
        is_organs_mean: bool = False,
    ) -> None:
        super().__init__(measures, side, limit_gy, GOAL, weight, scale.dose_gy, rank, key)
        self._margin_gy, usual = margin_gy, 2 * scale.penalty * scale.dose_gy * GOAL.strongest
        self._price, self._margin_price = worth * usual, RANKING.margin_price * usual
        self._dearest_gy = is_organs_mean * RANKING.dearest_mean * scale.dose_gy

    def _yields(self, held: list[tuple[Ints, Floats]], margin_gy: float, strength: float) -> tuple[float, float]:
        known = [(*own.recalled(entries), past) for own, (entries, past) in zip(self._lagrangians, held, strict=True)]
        multipliers, weights, past = map(np.concatenate, zip(*known, strict=True))
        inside_gy = self._tightening_gy
        if given_gy := yielding(multipliers, weights, past + inside_gy, strength * self._price):
            return given_gy - inside_gy, math.inf
        lower, farther_gy = min(strength * self._price, self._margin_price), max(margin_gy, inside_gy)
        return min(yielding(multipliers, weights, past + farther_gy, lower) - farther_gy, -inside_gy), math.inf

    def _discount(self, figure_gy: float) -> float:
        return self._dearest_gy / max(figure_gy, self._dearest_gy) if self._dearest_gy else 1.0

    def _is_saturated(self, strength: float) -> bool:
        return self.pull >= 0.99 * strength * self._price

    def _cost(self, past: Floats, room: float, excess_gy: float, level: Level) -> float:
        worst, price = room if excess_gy else float(past.max(initial=-math.inf)), min(level.strength, 1) * self._price
        in_margin = min(price, self._margin_price) * max(worst + self._margin_gy, 0)
        return in_margin + price * (excess_gy > 0) * (excess_gy + RANKING.slack * self.scale_gy)
