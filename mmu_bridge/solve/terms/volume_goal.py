"""Model a goal whose figure is a volume, such as V20Gy, which gives way in that volume and not in its dose."""

import math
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
    """While its price cannot hold its dose it lets off more points than it allows, and otherwise it asks them back.

    So it ends at the volume that its price can hold, whatever it asks for. Pushing on the dose to its own volume would
    spend the price on points that cannot be won. Its miss counts in Gy like any other, by the logarithm of the volume.
    """

    def __init__(self, *arguments: Any, dose_gy: float, whole_volume: float) -> None:
        """Take a `GoalLimit`'s arguments, the prescription, and the structure's volume in the goal's own unit."""
        super().__init__(*arguments)
        self._cells = [own for own in self.measures if isinstance(own, CellMeasure)]
        self._dose_gy, self._allowed = dose_gy, max(self._cells[0].free_count, 0)
        self._point_volume, self._stages = whole_volume / self._cells[0].rows.count, 0

    def beyond(self, values: Singles) -> float:
        past = (self.side * (own.rows.seen(own.rows.look(values)) - self.limit_gy) for own in self._cells)
        return self._miss_gy(max(int((own > 0).sum()) for own in past))

    def shown(self, beyond: float, fractions: int) -> float:
        return self._point_volume * (self._count(beyond) - self._allowed)

    def as_achieved(self, values: Singles, excess_gy: float, *, has_slack: bool = True) -> Level:
        return Level(slack_gy=max(self.beyond(values), 0) + has_slack * self.slack_gy(excess_gy))

    def slack_gy(self, excess_gy: float) -> float:
        return RANKING.slack * self._dose_gy / 2

    def _miss_gy(self, count: float) -> float:
        """Return what it counts that so many points lie beyond its dose."""
        ratio = (count + VOLUMES.few_points) / (self._allowed + VOLUMES.few_points)
        return VOLUMES.per_log * self._dose_gy * math.log(ratio)

    def _count(self, miss_gy: float) -> float:
        ratio = math.exp(miss_gy / (VOLUMES.per_log * self._dose_gy))
        return ratio * (self._allowed + VOLUMES.few_points) - VOLUMES.few_points

    def _free_count(self, level: Level) -> int:
        return round(self._count(level.slack_gy))

    def _moved_gy(self, level: Level) -> float:
        return level.given_gy

    def _measures_at(self, level: Level, aim_gy: float) -> Sequence[Measure]:
        free_count = max(round(self._let_off), self._free_count(level))
        let_off_gy = aim_gy + self.side * VOLUMES.band * self._dose_gy
        return [replace(own, free_count=free_count, let_off_gy=let_off_gy) for own in self._cells]

    def _excess(self, measured: list[Measured], level: Level, accepted_gy: float) -> float:
        free_count, misses = self._free_count(level), [0.0]
        for past in (own.points - self.side * accepted_gy for own in measured if own.points is not None):
            if (extra := (past := past[past > self.tolerance_gy]).size - free_count) > 0:
                by_volume = self.tolerance_gy + self._miss_gy(past.size) - self._miss_gy(free_count)
                # Points that are piled just beyond the dose are many, but a small miss.
                gap_gy = float(np.partition(past, extra - 1)[extra - 1])
                misses.append(min(by_volume, gap_gy * (1 + gap_gy / (VOLUMES.piled * self._dose_gy))))
        return max(misses)

    def _after_stage(self, measured: list[Measured], aim_gy: float, given_gy: float, level: Level) -> None:
        self._stages += 1
        if self._stages <= VOLUMES.first_stages:
            return
        count = max(int((own.points > self.side * aim_gy).sum()) for own in measured if own.points is not None)
        asked = max(self._let_off, self._free_count(level))
        if (room := 1 - max(given_gy, 0) / (VOLUMES.patient * self._dose_gy)) < 0:
            self._let_off = asked + VOLUMES.yielding * max(count - asked, 0)
        else:
            self._let_off = max(min(self._let_off, count) - VOLUMES.regaining * room * count, 0.0)

    def _is_saturated(self, strength: float) -> bool:
        return self._let_off > self._allowed and super()._is_saturated(strength)
