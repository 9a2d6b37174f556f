"""Letting layers fade under a rising price, while their neighbours take over. See docs/delivery.md."""

import math
from typing import NamedTuple

import numpy as np

from mmu_bridge.model.arrays import Bools, Floats
from mmu_bridge.solve.delivery.layers import Layers
from mmu_bridge.solve.methods.graduated import Graduated

_FIRST_PRICE = 2e-4
"""As a share of the objective."""
_LEAST_OBJECTIVE = 1e-6
"""As a share of an empty plan's. Goals that can all be met leave none to go by."""
_GAIN, _FASTEST_RISE = 3.0, 0.4
_SWEEPS = 20
MOST_STAGES = 400


class Path(NamedTuple):
    """One way of pricing. Ways that differ a little end on other layers, of which the best are kept."""

    pace: float
    """The share of the layers that should fade in a stage."""
    softness: float
    """A layer of this share of the mean pays half as much for its weight as an empty one."""
    power: float
    """An arc's layers score their totals to this power."""


class Choice(NamedTuple):
    is_open: Bools
    weights: Floats
    """They keep no minimum, and may still use other layers."""
    of_spots: Floats | float = 0.0
    """The price of beam-on time, for a unit of each spot's weight."""
    spare: tuple[int, ...] = ()
    """The layers that have just faded, the last first."""
    resume: tuple[Path, float] | None = None
    """The path and its price, to go on from if another layer must go."""


class Pricing:
    def __init__(self, layers: Layers, graduated: Graduated, path: Path) -> None:
        self.layers, self._graduated, self.path, self._aim = layers, graduated, path, math.inf
        self.price = _FIRST_PRICE * self.cost
        self.totals = layers.totals(layers.descent.weights)
        self.rank = np.argsort(np.argsort(self.totals))
        """0 for the layer that is missed least: the first to have faded, else the lightest."""
        self._stages = 0

    @property
    def cost(self) -> float:
        return max(self.layers.cost, _LEAST_OBJECTIVE * self.layers.empty_objective)

    def begin_anew(self) -> None:
        """After layers were closed: let the others take over before anything is priced."""
        self._graduated.relax(3, _SWEEPS, 0, 0)
        self.price, self.totals = _FIRST_PRICE * self.cost, self.layers.totals(self.layers.descent.weights)

    def heaviest(self, count: int) -> Bools:
        return np.asarray(self.rank >= self.layers.count - count)

    def stage(self, size: float, shares: Floats | Bools | float = 1.0, of_spots: Floats | float = 0.0) -> None:
        """Optimise a little with each layer paying its share of the price, which rises while `size` lags behind."""
        descent, totals = self.layers.descent, self.totals
        self._aim = min(self._aim * (1 - self.path.pace), size * (1 + self.path.pace))
        self.price *= math.exp(min(max(_GAIN * math.log(size / self._aim), 0), _FASTEST_RISE))
        # The slope of a logarithm: a light layer pays most, yet one that has closed can come back.
        slopes = self.price * shares / (totals + self.path.softness * totals[totals > 0].mean())
        descent.price = slopes[self.layers.of_spot] + of_spots
        self._stages += 1
        self._graduated.relax(1, _SWEEPS, *[0.7 * self._stages / (self._stages + 40)] * 2)
        self.totals = self.layers.totals(descent.weights)
        self.rank = np.argsort(np.lexsort((self.rank, self.totals)))
