"""Plans on chosen layers that keep no minimum yet, and how good each is forecast to become."""

from typing import NamedTuple

import numpy as np

from mmu_bridge.model.arrays import Bools, Floats
from mmu_bridge.model.delivery_time import Clock
from mmu_bridge.solve.delivery.layers import Layers
from mmu_bridge.solve.delivery.minimums import Minimums, seconds_per_move
from mmu_bridge.solve.delivery.pricing import Choice
from mmu_bridge.solve.methods.graduated import Graduated

NEGLIGIBLE = 0.003
"""A share of the objective that is not worth another round."""


class Draft(NamedTuple):
    is_open: Bools
    weights: Floats
    price: Floats
    cost: float
    minimums: Minimums | None
    """None if time is no matter."""

    def forecast(self, seconds: float) -> tuple[float, float]:
        """How late it would be, and its cost with the minimums that it needs, which are then chosen."""
        if self.minimums is None:
            return (0.0 if self.weights.any() else np.inf), self.cost
        fits = self.minimums.fit(seconds)
        return 0.0 if fits else self.minimums.total_s - seconds, self.cost + self.minimums.loss


class Drafting:
    def __init__(self, layers: Layers, graduated: Graduated, clock: Clock | None) -> None:
        self._layers, self._graduated, self._clock = layers, graduated, clock

    def minimums(self, weights: Floats) -> Minimums:
        assert self._clock is not None
        return Minimums(self._layers, self._clock, weights, seconds_per_move(self._layers, self._clock, weights))

    def of(self, choice: Choice, most_layers: int, seconds: float) -> Draft:
        """With as many of the layers that faded last as pay."""
        self._layers.descent.price[:] = choice.of_spots
        draft = self._relaxed(choice.weights, self._heaviest(choice.is_open, choice.weights, most_layers))
        for layer in choice.spare[: max(most_layers - int(draft.is_open.sum()), 0)]:
            wider = self._relaxed(choice.weights, draft.is_open | (np.arange(self._layers.count) == layer))
            if wider.forecast(seconds) >= draft.forecast(seconds):
                break
            draft = wider
        return self.thinned(draft, seconds)

    def thinned(self, draft: Draft, seconds: float) -> Draft:
        """Without the lightest layers, while that is cheaper than the minimums that keep the time."""
        while draft.minimums is not None and (count := int(draft.minimums.is_open.sum())) > 1:
            late_s, cost = draft.forecast(seconds)
            if not late_s and cost < (1 + 3 * NEGLIGIBLE) * draft.cost:
                break
            fewer = count - 1 - (count // 50 if late_s else 0)
            thinner = self._relaxed(draft.weights, self._heaviest(draft.minimums.is_open, draft.weights, fewer))
            if self._layers.is_ruined(thinner.cost) or (not late_s and thinner.forecast(seconds) >= (0, cost)):
                break
            draft = thinner
        return draft

    def _heaviest(self, is_open: Bools, weights: Floats, count: int) -> Bools:
        kept = is_open.copy()
        kept[np.lexsort((-self._layers.totals(weights), ~is_open))[count:]] = False
        return kept

    def _relaxed(self, weights: Floats, is_open: Bools) -> Draft:
        descent = self._layers.descent
        self._layers.restrict(weights, is_open)
        self._graduated.relax(3, 20, 0.7, 0.7)
        weights = descent.weights.copy()
        minimums = self.minimums(weights) if self._clock and weights.any() else None
        return Draft(is_open, weights, descent.price.copy(), self._layers.cost, minimums)
