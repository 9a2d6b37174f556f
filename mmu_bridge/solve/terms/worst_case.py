"""COWC and OWC: the smooth maximum over scenarios, as a weighted sum whose weights follow the worst."""

import numpy as np

from mmu_bridge.model.arrays import Floats

_STEP = 1.0
_RAREST_LOG_SHARE = -7.0
"""A scenario keeps this much weight, so that it can come back within a few stages."""


class ScenarioShares:
    def __init__(self, scenario_count: int) -> None:
        self._logs: Floats = np.zeros(scenario_count)

    def follow(self, values: Floats) -> Floats:
        """Move the shares toward softmax(values), the gradient of log-sum-exp.

        A scenario's value falls by up to twice itself for each unit of its log share, so a longer step would swing.
        """
        step = _STEP / max(float(values.max()), _STEP)
        self._logs += step * (values - self._logs)
        self._logs = np.maximum(self._logs - np.logaddexp.reduce(self._logs), _RAREST_LOG_SHARE)
        return np.asarray(np.exp(self._logs))
