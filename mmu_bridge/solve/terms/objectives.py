"""Model matRad's objectives: each on one dose, and their combination over scenarios and CT phases."""

from collections.abc import Callable, Sequence

import numpy as np

from mmu_bridge.model.arrays import Bools, Floats
from mmu_bridge.model.goals.evaluation import smooth_maximum
from mmu_bridge.model.goals.metrics import DoseAtVolume
from mmu_bridge.model.goals.objective import Objective
from mmu_bridge.solve.kernels.surrogate import Surrogate
from mmu_bridge.solve.kernels.tiles import Singles
from mmu_bridge.solve.rows.views import VoxelRows, lowest
from mmu_bridge.solve.terms.any_metric import MetricAt, MetricRows
from mmu_bridge.solve.terms.power_mean import MeanRow
from mmu_bridge.solve.terms.term import Level, TermValue
from mmu_bridge.solve.tuning import TERMS

Found = tuple[float, Callable[[Surrogate, float], None]]
"""An objective's value on one dose, and what adds a share of its model to the surrogate."""


class Squares:
    """This is one of the five objectives that are sums of squares over voxels."""

    def __init__(self, objective: Objective, rows: VoxelRows, reach_gy: float | None = None) -> None:
        """With a reach, voxels that lie farther than this under an upper aim are not looked at."""
        self._objective, self._rows, self._side = objective, rows, objective.side.sign
        is_plain = self._side > 0 and not rows.worst_side and not isinstance(objective.metric, DoseAtVolume)
        self._reach_gy = reach_gy if is_plain else None
        self._weight, self._shifts = objective.penalty / rows.count, np.zeros(1)

    def evaluate(self, values: Singles) -> Found:
        rows, side, aim = self._rows, self._side, self._objective.dose_gy
        if self._reach_gy is not None:
            rows = rows.beyond(values, side, aim - self._reach_gy, np.zeros(0, np.int64))[1]
        local = rows.look(values)
        (seen,) = rows.seen(local)
        counted: Bools | slice = slice(None)
        if isinstance(metric := self._objective.metric, DoseAtVolume):
            rank = metric.rank(rows.count)
            counted = lowest(seen, seen.size - rank + 1) if side > 0 else lowest(-seen, rank)
        misses = np.maximum(side * (seen[counted] - aim), 0) if side else seen - aim
        value, slope = self._objective.saturated(self._weight * float(np.square(misses).sum()))

        def add_to(surrogate: Surrogate, share: float) -> None:
            weight, worst = share * slope * self._weight, rows.worst_side
            if not worst:
                return rows.add_square(surrogate, (0, counted), weight, aim, side)
            is_counted = np.zeros(local.shape, np.bool_)
            is_counted[:, counted] = True
            if side != worst:  # on this side the seen scenario is the mildest, so it alone is a bound
                rows.add_square(surrogate, is_counted & rows.is_seen(local), weight, aim, -worst)
            if side != -worst:
                knees = aim + worst * self._allowance(worst * (local - aim), is_counted)
                rows.add_square(surrogate, is_counted, weight, knees[is_counted], worst)

        return value, add_to

    def _allowance(self, misses: Floats, is_counted: Bools) -> Floats:
        """Return how far past the aim each scenario's penalty starts, so that together they act as the worst alone.

        One ADMM step on: minimise t^2 with t >= the miss of every scenario. `_shifts` are its scaled multipliers.
        """
        shifted = misses + self._shifts
        largest_sums = np.cumsum(np.sort(shifted, axis=0)[::-1], axis=0)
        worst = np.maximum((largest_sums / np.arange(2, len(misses) + 2)[:, None]).max(axis=0), 0)
        self._shifts = np.maximum(shifted - worst, 0) * is_counted
        return np.asarray(worst - self._shifts)


class MeanDeviation:
    """This is an objective on the mean dose or an EUD."""

    def __init__(self, objective: Objective, mean: MeanRow) -> None:
        self._objective, self._mean, self._sign = objective, mean, 0.0
        self._is_linear = not objective.is_squared

    def evaluate(self, values: Singles) -> Found:
        objective, mean, value = self._objective, self._mean, self._mean.value(values)
        miss = objective.side.miss(value - objective.dose_gy)

        def add_to(surrogate: Surrogate, share: float) -> None:
            weight = share * objective.penalty
            mean.linearise(surrogate, value, weight if self._is_linear else 2 * weight * miss)
            if not self._is_linear:
                mean.add_square(surrogate, weight, objective.dose_gy, objective.side.sign)
            elif objective.dose_gy > 0:
                self._add_absolute(surrogate, weight, value)
            elif objective.side.sign >= 0:
                mean.add_linear(surrogate, weight)

        return objective.penalty * abs(miss) ** (1 if self._is_linear else 2), add_to

    def _add_absolute(self, surrogate: Surrogate, weight: float, value: float) -> None:
        """Add |mean - aim| with its corner rounded, and moved by a multiplier until the rounding no longer matters."""
        aim, side = self._objective.dose_gy, self._objective.side.sign
        width, least, most = TERMS.corner_share * aim, -(side <= 0), int(side >= 0)
        self._sign = min(max(self._sign + (value - aim) / width, least), most)
        self._mean.add_linear(surrogate, weight * least)
        self._mean.add_square(surrogate, weight / (2 * width), aim + (least - self._sign) * width, 1)
        self._mean.add_square(surrogate, -weight / (2 * width), aim + (most - self._sign) * width, 1)


class MetricPenalty:
    """This is an objective on any other metric: its squared miss, or with no aim the metric itself."""

    def __init__(self, objective: Objective, rows: VoxelRows, prescription_gy: float, slopes: MetricRows) -> None:
        self._objective, self._rows, self._prescription_gy, self._slopes = objective, rows, prescription_gy, slopes

    def evaluate(self, values: Singles) -> Found:
        objective = self._objective
        at = MetricAt(objective.metric, self._rows, values, self._prescription_gy)
        miss = objective.side.miss(at.value - objective.dose_gy)

        def add_to(surrogate: Surrogate, share: float) -> None:
            weight = share * objective.penalty
            pull = 2 * weight * miss if objective.is_squared else weight * np.sign(miss)
            at.linearise(surrogate, pull, self._slopes)
            if objective.is_squared:
                self._slopes.add_square(surrogate, weight, objective.dose_gy - at.value, objective.side.sign)
            else:
                self._slopes.add_linear(surrogate, pull)

        return objective.penalty * abs(miss) ** (2 if objective.is_squared else 1), add_to


DoseObjective = Squares | MeanDeviation | MetricPenalty


class Combination:
    """This `Term` sums objectives on each dose, and weights the doses by fixed shares or by how bad they are."""

    def __init__(self, by_dose: Sequence[Sequence[DoseObjective]], shares: Floats | None) -> None:
        """Combine the doses by `shares`, or without those by matRad's smooth maximum."""
        self._by_dose, self._shares, self._logs = by_dose, shares, np.zeros(len(by_dose))

    def evaluate(self, values: Singles, level: Level) -> TermValue:
        found = [[objective.evaluate(values) for objective in own] for own in self._by_dose]
        sums = np.array([sum(value for value, _ in own) for own in found])

        def add_to(surrogate: Surrogate, _: float) -> None:
            for own, share in zip(found, self._follow(sums) if self._shares is None else self._shares, strict=True):
                for one in own:
                    one[1](surrogate, share)

        return TermValue(add_to, smooth_maximum(sums) if self._shares is None else float(self._shares @ sums))

    def _follow(self, sums: Floats) -> Floats:
        """Move the shares toward softmax(sums), the gradient of the smooth maximum.

        A scenario's value falls by up to twice itself for each unit of its log share, so a longer step would swing.
        """
        logs = self._logs + (sums - self._logs) / max(float(sums.max()), 1)
        self._logs = np.maximum(logs - np.logaddexp.reduce(logs), TERMS.rarest_log_share)
        return np.asarray(np.exp(self._logs))
