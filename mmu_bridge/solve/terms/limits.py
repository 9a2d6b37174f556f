"""A limit as a term: a constraint, a ranked goal, a floor, the guard's ceiling or the layer minimum."""

import numpy as np

from mmu_bridge.model.goals.floors import FLOOR_SHARE
from mmu_bridge.solve.kernels.surrogate import Surrogate
from mmu_bridge.solve.kernels.tiles import Singles
from mmu_bridge.solve.terms.gauges import CellGauge, Gauge
from mmu_bridge.solve.terms.lagrangian import AugmentedLagrangian
from mmu_bridge.solve.terms.term import Level, Reading, Status
from mmu_bridge.solve.tuning import FLOOR, ORDERING, PENALTIES, LimitKind


class Limit:
    """A `Term`: side * (value - limit) <= 0 for all that its gauges measure. Rank 0 is that of hard limits."""

    def __init__(
        self,
        gauges: list[Gauge],
        side: int,
        limit_gy: float,
        kind: LimitKind,
        weight: float,
        dose_gy: float,
        rank: float = 0,
    ) -> None:
        """`weight` is the penalty that the settings of its kind are multiples of, and `dose_gy` the prescription."""
        self.side, self.rank, self._gauges, self._limit_gy, self._kind = side, rank, gauges, limit_gy, kind
        self._unit_gy, self._weight = max(limit_gy, PENALTIES.least_limit * dose_gy), kind.softest * weight
        self._held_gradient = 2 * weight * dose_gy * kind.strongest
        self._relaxed_gradient = 2 * weight * dose_gy * PENALTIES.relaxed
        self._lagrangians = [AugmentedLagrangian(self._weight, kind.growth) for _ in gauges]
        self.scale_gy = max(limit_gy, dose_gy / 2)
        """What a miss is a share of."""
        self.tolerance_gy = (kind.met - kind.accepted) * self._unit_gy
        """A finished plan with no more excess than this meets it."""

    @property
    def is_active(self) -> bool:
        """Whether it held the plan back in the last stage."""
        return any(own.multipliers.any() for own in self._lagrangians)

    @property
    def is_saturated(self) -> bool:
        return any((own.multipliers >= self._held_gradient).any() for own in self._lagrangians)

    def read(self, values: Singles, level: Level) -> Reading:
        if level.status is Status.IGNORED:
            return Reading(lambda *_: None)
        side, is_held = self.side, level.status is Status.HELD
        relaxed_gradient = level.strength * self._relaxed_gradient
        aim_gy, accepted_gy = (
            max(self._limit_gy + side * (level.slack_gy + share * self._unit_gy), 0)
            for share in (self._kind.aim, self._kind.accepted)
        )
        measured = [
            gauge.measure(values, side, aim_gy, level.allowances_gy, own.remembered)
            for gauge, own in zip(self._gauges, self._lagrangians, strict=True)
        ]
        past, room = [side * (own.values - aim_gy) for own in measured], abs(accepted_gy - aim_gy)

        def add_to(surrogate: Surrogate, maturity: float) -> None:
            stiffest = self._weight / self._kind.softest * (self._kind.stiffest if maturity == 1 else self._kind.early)
            largest = self._held_gradient if is_held else relaxed_gradient
            for own, excess, lagrangian in zip(measured, past, self._lagrangians, strict=True):
                weights, shifts = lagrangian.step(own.entries, excess, room, stiffest, largest)
                own.add_squares(surrogate, weights, aim_gy - side * shifts, lagrangian.multipliers)

        over = np.maximum(np.concatenate(past), 0)
        cost = self._weight * np.square(np.minimum(over, room)).sum()
        cost += relaxed_gradient * np.maximum(over - room, 0).sum()
        return Reading(add_to, 0.0, float(cost), max(float(over.max(initial=0)) - room, 0.0))


class FloorLimit(Limit):
    """A goal on the coldest point of a target. Where it cannot be held, it still holds everywhere else."""

    def __init__(self, gauge: CellGauge, prescription_gy: float, weight: float, dose_gy: float, rank: float) -> None:
        super().__init__([gauge], -1, FLOOR_SHARE * prescription_gy, FLOOR, weight, dose_gy, rank)
        self._gauge, self._prescription_gy = gauge, prescription_gy

    def as_achieved(self, values: Singles, highest_share: float = FLOOR_SHARE) -> Level:
        """Each cell is held a little under what it has now, and at most at this share of the prescription."""
        coldest = self._gauge.measure(values, -1, np.inf, None, np.zeros(0, np.int64)).values
        held = np.minimum(coldest - ORDERING.slack * self.scale_gy, highest_share * self._prescription_gy)
        is_above = coldest >= self._limit_gy
        return Level(Status.HELD, allowances_gy=self._limit_gy - np.maximum(held, self._limit_gy * is_above))
