"""Model a goal whose figure is a volume, such as V20Gy, which gives way in that volume and not in its dose."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mmu_bridge.solve.kernels.tiles import Singles
from mmu_bridge.solve.terms.limits import GoalLimit
from mmu_bridge.solve.terms.measures import CellMeasure, Measure, Measured
from mmu_bridge.solve.terms.term import Level
from mmu_bridge.solve.tuning import RANKING, VOLUMES


class VolumeGoal(GoalLimit):
    """While its price is spent it lets off more points than it allows, and otherwise it asks them back.

    So it ends at the volume that its price can hold, whatever it asks for. Pushing on the dose to its own volume would
    spend the price on points that cannot be won. A miss of the whole volume counts as one prescription.
    """

    def __init__(self, *arguments: Any, dose_gy: float, whole_volume: float) -> None:
        """Take a `GoalLimit`'s arguments, the prescription, and the structure's volume in the goal's own unit."""
        super().__init__(*arguments)
        self._cells = [own for own in self.measures if isinstance(own, CellMeasure)]
        self._point_gy, self._volume_per_gy = dose_gy / self._cells[0].rows.count, whole_volume / dose_gy
        self._band_gy = VOLUMES.band * dose_gy

    def beyond(self, values: Singles) -> float:
        counts = (
            np.count_nonzero(self.side * (own.rows.seen(own.rows.look(values)) - self.limit_gy) > 0)
            for own in self._cells
        )
        return float(self._point_gy * (max(counts) - self._cells[0].free_count))

    def shown(self, beyond: float, fractions: int) -> float:
        return self._volume_per_gy * beyond

    def as_achieved(self, values: Singles, excess_gy: float) -> Level:
        return Level(slack_gy=max(self.beyond(values), excess_gy) + RANKING.slack * self.scale_gy)

    def _moved_gy(self, level: Level) -> float:
        return level.given_gy

    def _free_count(self, level: Level) -> int:
        return self._cells[0].free_count + int(np.ceil(level.slack_gy / self._point_gy))

    def _measures_at(self, level: Level, aim_gy: float) -> Sequence[Measure]:
        free_count, let_off_gy = max(round(self._let_off), self._free_count(level)), aim_gy + self.side * self._band_gy
        return [replace(own, free_count=free_count, let_off_gy=let_off_gy) for own in self._cells]

    def _excess(self, measured: list[Measured], level: Level, accepted_gy: float) -> float:
        free_count, misses = self._free_count(level), [0.0]
        for past in (own.points - self.side * accepted_gy for own in measured if own.points is not None):
            past = past[past > self.tolerance_gy]
            if (extra := past.size - free_count) > 0 and past.size:
                # Points that are piled just beyond the dose are many, but a small miss.
                nearest_gy = np.partition(past, at := min(extra, past.size) - 1)[at]
                misses.append(min(self.tolerance_gy + extra * self._point_gy, VOLUMES.piled * float(nearest_gy)))
        return max(misses)

    def _after_stage(self, measured: list[Measured], aim_gy: float, given_gy: float, level: Level) -> None:
        count = max(int((own.points > self.side * aim_gy).sum()) for own in measured if own.points is not None)
        asked = max(self._let_off, self._free_count(level))
        if given_gy > 0:
            self._let_off = asked + VOLUMES.yielding * max(count - asked, 0)
        else:
            unspent = 1 - self.pull / (level.strength * self._price)
            self._let_off = max(min(self._let_off, count) - VOLUMES.regaining * unspent * count, 0.0)

    def _is_saturated(self, strength: float) -> bool:
        return self.pull >= VOLUMES.spent * strength * self._price
