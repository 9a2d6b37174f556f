"""One augmented Lagrangian holds constraints, goals, the guard's ceiling and the layer minimum."""

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.runtime.compiled import kernel
from mmu_bridge.solve.tuning import PENALTIES


class AugmentedLagrangian:
    """This has a multiplier and a penalty weight for each of many inequalities, but only those near their bound."""

    def __init__(self, softest: float, growth: float) -> None:
        self._softest, self._growth = softest, growth
        self._entries: Ints = np.zeros(0, np.int64)
        self.multipliers: Floats = np.zeros(0)
        self._weights: Floats = np.zeros(0)

    @property
    def remembered(self) -> Ints:
        """The entries that it has not yet forgotten."""
        return self._entries[(self.multipliers > 0) | (self._weights > self._softest)]

    def recalled(self, entries: Ints) -> tuple[Floats, Floats]:
        """Return the multiplier and the weight of each of these entries, which ascend."""
        multipliers, weights = np.empty((2, entries.size))
        _recall(self._entries, self.multipliers, self._weights, self._softest, entries, multipliers, weights)
        return multipliers, weights

    def step(
        self, entries: Ints, excess: Floats, tolerance: float, stiffest: float, largest: float
    ) -> tuple[Floats, Floats]:
        """Move the multipliers. Return each entry's weight, and how far inside its bound its one-sided square begins.

        No gradient is to pass `largest`, so a limit that cannot be met does not wreck the rest.
        """
        multipliers, weights = self.recalled(entries)
        factors, shifts = (self._growth, PENALTIES.fading), np.empty(entries.size)
        _step(excess, float(tolerance), factors, self._softest, stiffest, float(largest), multipliers, weights, shifts)
        self._entries, self.multipliers, self._weights = entries, multipliers, weights
        return weights, shifts


@kernel
def _recall(
    known: Ints,
    known_multipliers: Floats,
    known_weights: Floats,
    softest: float,
    entries: Ints,
    multipliers: Floats,
    weights: Floats,
) -> None:
    place = 0
    for index, entry in enumerate(entries):
        while place < known.size and known[place] < entry:
            place += 1
        is_known = place < known.size and known[place] == entry
        multipliers[index] = known_multipliers[place] if is_known else 0.0
        weights[index] = known_weights[place] if is_known else softest


@kernel
def _step(
    excess: Floats,
    tolerance: float,
    factors: tuple[float, float],
    softest: float,
    stiffest: float,
    largest: float,
    multipliers: Floats,
    weights: Floats,
    shifts: Floats,
) -> None:
    """Move each multiplier and weight in place. A weight grows while its entry resists, and fades while it is idle."""
    growth, fading = factors
    for index, past in enumerate(excess):
        multiplier = min(max(multipliers[index] + 2 * weights[index] * past, 0.0), largest)
        factor = growth if past > tolerance and multiplier < largest else 1.0 if multiplier > 0 else fading
        weight = min(max(weights[index] * factor, softest), stiffest)
        multipliers[index], weights[index] = multiplier, weight
        shifts[index] = min(multiplier / (2 * weight), largest / (2 * weight) - past)


def yielding(multipliers: Floats, weights: Floats, excess: Floats, price: float) -> float:
    """Return how far a bound must give way for the next multipliers of all its entries to add up to at most a price.

    That makes the penalty this price times the worst entry's excess. The sum is convex, so Newton's steps end on it.
    """
    pulls, slopes, given = multipliers + 2 * weights * excess, 2 * weights, 0.0
    while (over := float(pulls[is_on := pulls > 0].sum()) - price) > 1e-6 * price:
        pulls, slopes = pulls[is_on], slopes[is_on]
        step = over / float(slopes.sum())
        pulls, given = pulls - slopes * step, given + step
    return given
