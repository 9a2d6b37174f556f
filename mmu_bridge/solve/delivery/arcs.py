"""Which layer an arc delivers at each angle."""

import numpy as np

from mmu_bridge.model.arrays import Bools, Floats
from mmu_bridge.model.delivery import Delivery
from mmu_bridge.model.delivery_time import Clock
from mmu_bridge.solve.delivery.minimums import Minimums, seconds_per_move
from mmu_bridge.solve.delivery.pricing import MOST_STAGES, Choice, Pricing
from mmu_bridge.solve.delivery.sequence import Costs, best_sequence

_NEGLIGIBLE = 0.003
"""Pricing ends when this share of the weight is left off the sequence."""
_ELASTICITY = 0.3
"""A hundredth of the time is taken to be worth this many hundredths of the objective."""
_EMPTY_SCORE = 1e-3
"""An angle at which all layers have faded still gets one where that is free."""
_ON_SEQUENCE = 0.4
"""The share of the price that layers on the sequence pay, so that one which is of little use can lose its place."""
_FAVOUR, _FORGETTING, _HIGH_PRICE = 0.1, 0.97, 0.03


def along_arc(pricing: Pricing, delivery: Delivery, clock: Clock | None) -> Choice:
    """Each stage finds the sequence that holds most of the plan, and prices the layers off it."""
    sequencer = _Sequencer(pricing, delivery, clock if delivery.max_time_s is not None else None)
    descent = pricing.layers.descent
    kept = np.zeros(pricing.layers.count, np.bool_)
    for _ in range(MOST_STAGES):
        if not (totals := pricing.totals).any():
            break
        kept = sequencer.best()
        if totals[~kept].sum() <= _NEGLIGIBLE * totals.sum():
            break
        sequencer.favour(~kept & (totals > 0))
        pricing.stage(int(np.count_nonzero(totals)), np.where(kept, _ON_SEQUENCE, 1.0))
    return Choice(kept, descent.weights.copy())


class _Sequencer:
    def __init__(self, pricing: Pricing, delivery: Delivery, clock: Clock | None) -> None:
        self._pricing, self._delivery, self._clock = pricing, delivery, clock
        layers = pricing.layers
        self._beam, self._energy = layers.beam, layers.energy_mev
        self._peaks, self._favours = np.zeros(layers.count), np.zeros(layers.count)
        self._move_s = seconds_per_move(layers, clock, layers.descent.weights) if clock else 0.0

    def favour(self, is_stubborn: Bools) -> None:
        """A layer that stays in use off the sequence, though it pays a high price, is worth more than its weight."""
        pressure = min(self._pricing.price / self._pricing.cost / _HIGH_PRICE, 1.0)
        self._favours = _FORGETTING * self._favours + _FAVOUR * pressure * is_stubborn

    def best(self) -> Bools:
        totals = self._pricing.totals
        self._peaks = np.maximum(self._peaks, totals)
        power = self._pricing.path.power
        scores = (totals**power + _EMPTY_SCORE * self._peaks**power) * (1 + self._favours)
        return self._sequence(scores, None) if self._clock is None else self._in_time(scores, self._clock)

    def _sequence(self, scores: Floats, costs: Costs | None) -> Bools:
        kept = best_sequence(self._beam, self._energy, scores, self._delivery.max_up_switches, costs)
        kept[np.argsort(-scores * kept)[self._delivery.max_layers or kept.size :]] = False
        return kept

    def _in_time(self, scores: Floats, clock: Clock) -> Bools:
        """Under the lowest price on seconds that keeps the limit."""
        pricing, limit_s, timing = self._pricing, self._delivery.max_time_s, clock.timing
        assert limit_s is not None and clock.track is not None
        minimums = Minimums(pricing.layers, clock, pricing.layers.descent.weights, self._move_s)
        minimums.choose(_ELASTICITY * pricing.cost / limit_s)
        scans_s, turn_s = minimums.scans_s, np.r_[0, clock.track.steps_deg] / timing.gantry_deg_per_s
        # What fits into the turn to the next angle is free.
        switches_s = (0.0, timing.down_s(self._energy), timing.up_s(self._energy))
        seconds = [np.maximum(scans_s + switch_s - turn_s[self._beam], 0.01 * scans_s) for switch_s in switches_s]

        def sequence(price: float) -> tuple[Bools, bool]:
            same, down, up = (price * own for own in seconds)
            kept = self._sequence(scores, Costs(same, down, up, price * turn_s))
            # The layers on the sequence will take over all MU.
            own_s = scans_s[kept] * pricing.totals.sum() / max(pricing.totals[kept].sum(), 1e-30)
            return kept, own_s.sum() + clock.pauses(np.flatnonzero(kept), own_s).total_s.sum() <= limit_s

        best, fits = sequence(0.0)
        if fits:
            return best
        scale, low, high = float(scores[best].sum()) / limit_s, -7.0, 7.0
        best = sequence(scale * np.exp(high))[0]
        for _ in range(9):
            middle = (low + high) / 2
            kept, fits = sequence(scale * np.exp(middle))
            best, low, high = (kept, low, middle) if fits else (best, middle, high)
        return best
