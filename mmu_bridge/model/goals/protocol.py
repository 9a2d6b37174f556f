"""Place a clinical protocol's ranked goals on a case, and judge a dose by them."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.course import Course
from mmu_bridge.model.geometry.distribution import Distribution
from mmu_bridge.model.geometry.points import Points
from mmu_bridge.model.goals.clinical import GoalText, RankedGoal
from mmu_bridge.model.goals.metrics import MeanDose, Metric
from mmu_bridge.model.goals.objective import Robustness
from mmu_bridge.model.goals.views import View

_PEAK_SHARE, _PEAK_EXPONENT = 0.1, 5
"""A goal on less than this share of a structure, or on an EUD of a higher exponent, is about its peak."""
FINE_MM = 1.5
"""The voxel of the grid on which a met goal is to stay met."""
_MARGIN_AT_3_MM, _COARSEST_MM = 0.025, 3.0
"""A head-and-neck plan's Dx move by about this share of their dose from a grid of 3 mm to one of 1.5 mm."""
_MEANS_SHARE = 0.3
"""Its organs' means move by so much of that."""


@dataclass(frozen=True, eq=False)
class PlacedGoal:
    """A placed goal is about all of its structure as drawn, whatever overlaps."""

    case: Course
    structure: int
    ranked: RankedGoal
    is_around: bool = field(default=False, kw_only=True)
    """If so, it is about all of the patient outside its structure."""
    moved_gy: float | None = field(default=None, kw_only=True)
    """What the optimiser takes for `dose_gy`, if that is not the protocol's."""
    allows_no_volume: bool = field(default=False, kw_only=True)
    """If so, the optimiser asks that no point lie beyond its dose, whatever the protocol allows."""

    @property
    def stand_in(self) -> "PlacedGoal":
        """The goal that the optimiser works on in its place."""
        return self

    @property
    def organs(self) -> "Sequence[PlacedGoal]":
        """A goal for each figure that its own is computed from."""
        return (self,)

    def combined(self, figures_gy: Sequence[float]) -> tuple[float, Floats]:
        """Return what the optimiser holds against `dose_gy`, and its derivative for the figure of each of `organs`."""
        return figures_gy[0], np.ones(1)

    @property
    def is_judged(self) -> bool:
        return self.points.has_figures

    @property
    def spelled(self) -> GoalText:
        return self.ranked.spelled

    @property
    def name(self) -> str:
        return self.case.structures[self.structure].name

    @property
    def points(self) -> Points:
        if self.is_around:
            return self.case.points_around(self.structure, self.ranked.scope)
        return self.case.summed_points(self.structure, self.ranked.quantity, self.ranked.scope, self.spelled.equivalent)

    @property
    def voxels(self) -> Ints:
        """The dose voxels whose centres are in its structure. A small one may have none."""
        return self.case.whole_voxels[self.structure]

    @property
    def view(self) -> View:
        return self.case.view(self.voxels, self.ranked.quantity, self.ranked.scope).as_drawn(self.points)

    @property
    def rank(self) -> float:
        """Its place in the solver's order. A goal with no limit comes after the limits and safeguards of its rank."""
        return self.ranked.rank + 0.75 * self.ranked.is_open

    @property
    def is_on_peak(self) -> bool:
        """Whether it limits the highest doses in its structure, as a goal on a serial organ does."""
        is_peak = self.share < _PEAK_SHARE if self.is_voxel_wise else self.spelled.exponent > _PEAK_EXPONENT
        return self.side > 0 and self.ranked.names_a_dose and is_peak

    @property
    def key(self) -> Hashable:
        """What it is known by from one solve to the next."""
        ranked = self.ranked
        return self.name, ranked.text, ranked.robustness, ranked.quantity, ranked.scope, self.case.ct_phase

    @property
    def margin_gy(self) -> float:
        """How far inside its limit it should lie, where there is room, to stay met on a fine dose grid.

        Linear interpolation errs by the square of the voxel's size, and far less in a mean.
        """
        if not self.ranked.names_a_dose or self.ranked.is_open or self.case.prescription is None:
            return 0.0
        size_mm = min(max(self.case.dose_grid.spacing_mm), _COARSEST_MM)
        share = _MARGIN_AT_3_MM * max(size_mm**2 - FINE_MM**2, 0) / (3**2 - FINE_MM**2)
        # An earlier dose keeps its own grid, so only this plan's part of a sum can move.
        had_gy = self.points.distribution(np.zeros(self.case.dose_grid.size)).mean if self.case.earlier else 0.0
        own_gy = self.physical_gy * (1 - had_gy / self.dose_gy) if had_gy < self.dose_gy else 0.0
        return share * own_gy * (1 if self.is_voxel_wise else _MEANS_SHARE)

    @property
    def is_robust(self) -> bool:
        return self.ranked.is_robust

    @property
    def side(self) -> int:
        """1 for an upper limit, -1 for a lower one."""
        return 1 if self.spelled.relation == "<=" else -1

    @property
    def dose_gy(self) -> float:
        """Its dose per fraction, which may be an EQD2 or a BED."""
        return self.spelled.course_dose_gy / self.case.fractions if self.moved_gy is None else self.moved_gy

    @property
    def physical_gy(self) -> float:
        """The dose per fraction with which this plan alone would reach `dose_gy`."""
        equivalent = self.spelled.equivalent
        return float(equivalent.physical(self.dose_gy)) if equivalent else self.dose_gy

    @property
    def share(self) -> float:
        """The volume that it is about, counted from the hottest point."""
        return min(max(self._hot_share, 0), 1)

    @property
    def _hot_share(self) -> float:
        if self.spelled.figure != "dvh":
            return float(self.spelled.figure == "min")
        return self.spelled.hot_percent(self.points.volume_cc) / 100

    @property
    def _spare_share(self) -> float:
        """The volume that may lie beyond its dose. A volume in cc over the structure's puts it under 0 or over 1."""
        return round(self._hot_share if self.side > 0 else 1 - self._hot_share, 14)

    @property
    def lacks_volume(self) -> bool:
        """Whether it asks for more cc than the structure has, so that no dose can meet it."""
        return self.is_voxel_wise and self._spare_share < 0

    def seen(self, doses: Sequence[Floats]) -> Iterator[Distribution]:
        """Return the one or more doses at its points in which it must hold."""
        if self.ranked.robustness is Robustness.VWWC:
            return iter([self.points.distribution(*doses, worst=np.maximum if self.side > 0 else np.minimum)])
        return map(self.points.distribution, doses[:1] if self.ranked.robustness is Robustness.NONE else doses)

    def figure_gy(self, dose: Distribution) -> float:
        """Return its figure. Dx is interpolated between two points, as in the tables, unless that contradicts the
        verdict.

        The verdict is on the worst point that the goal does not let off, so that Dx and its twin Vx agree.
        """
        if metric := self.spelled.metric:
            return dose.mean if isinstance(metric, MeanDose) else metric.value(dose.values())
        spare = self._spare_count(dose.count)
        if spare >= dose.count or (self.lacks_volume and self.side < 0):  # the DVH never reaches that volume
            return dose.maximum if self.spelled.is_cold else 0.0
        worst, between = dose.at(dose.count - 1 - spare if self.side > 0 else spare), dose.at_volume(100 * self.share)
        return between if (between >= self._threshold_gy) == (worst >= self._threshold_gy) else worst

    def _spare_count(self, count: int) -> int:
        goal, spare = self.spelled, round(self._spare_share * count, 6)
        if spare > count or (spare == count and not (goal.names_dose or goal.is_strict)):
            return count
        return min(max(math.ceil(spare) - 1 if goal.is_strict else math.floor(spare), 0), count - 1)

    @property
    def _threshold_gy(self) -> float:
        """The least dose that misses an upper limit, and meets a lower one. With < or >, its own dose misses."""
        rounding = 1e-12 * abs(self.dose_gy)
        is_own_above = (self.side > 0) == self.spelled.is_strict
        return self.dose_gy - rounding if is_own_above else math.nextafter(self.dose_gy + rounding, math.inf)

    def count_beyond(self, dose: Distribution) -> int:
        """Count the points on the wrong side of its own dose."""
        above = dose.count_from(self._threshold_gy)
        return above if self.side > 0 else dose.count - above

    def holds_in(self, dose: Distribution) -> bool:
        if not self.is_voxel_wise:
            return (self.figure_gy(dose) >= self._threshold_gy) == (self.side < 0)
        return not self.lacks_volume and self.count_beyond(dose) <= self._spare_count(dose.count)

    @property
    def is_voxel_wise(self) -> bool:
        return self.spelled.metric is None

    @property
    def is_on_volume(self) -> bool:
        """Whether its figure is the volume beyond a dose."""
        return self.is_voxel_wise and not self.spelled.names_dose

    @property
    def free_count(self) -> int:
        """How many of its points may lie beyond its dose while it holds, whether Dx is interpolated or not."""
        if not self.is_voxel_wise or self.lacks_volume or self.allows_no_volume:
            return 0
        count = self.points.count
        return count if self._spare_share > 1 else math.floor(round(self._spare_share * (count - 1), 9))

    def miss_gy(self, doses: Sequence[Floats]) -> float:
        """Return how far it is missed, in the terms in which the optimiser sees it."""
        own = self.stand_in
        each = zip(*(map(organ.figure_gy, organ.seen(doses)) for organ in own.organs), strict=True)
        return max(own.side * (own.combined(figures)[0] - own.dose_gy) for figures in each)

    def judged(self, doses: Sequence[Floats]) -> "GoalResult":
        spelled = self.spelled
        seen = [(self.holds_in(dose), self.figure_gy(dose), self.count_beyond(dose)) for dose in self.seen(doses)]
        verdicts, figures_gy, counts_beyond = zip(*seen, strict=True)
        met = all(verdicts) or spelled.is_open
        if spelled.names_dose:
            worst_gy = self.side * max(self.side * figure for figure in figures_gy) * self.case.fractions
            if spelled.dose_percent is None:
                return GoalResult(self, worst_gy, spelled.course_dose_gy, (spelled.own_metric or Metric).unit, met)
            return GoalResult(self, 100 * worst_gy / self.ranked.percent_of_gy, spelled.dose_percent, "%", met)
        beyond, count = max(counts_beyond), self.points.count
        counted = beyond if (self.side > 0) != spelled.is_cold else count - beyond
        if spelled.volume_is_cc:
            return GoalResult(self, counted * self.points.point_cc, spelled.volume, "cc", met)
        return GoalResult(self, 100 * counted / count, spelled.volume, "%", met)


@dataclass(frozen=True, eq=False)
class GoalResult:
    """This says how a dose fares in a goal, in the goal's own terms."""

    goal: PlacedGoal
    achieved: float
    limit: float
    unit: str
    """Of those two: Gy for the course, cc, % of the volume, of the prescription or of an NTCP, or none."""
    met: bool
    worst: PlacedGoal | None = None
    """In a case with several CT phases, the same goal in the one whose figure this is."""


def judged_in_phases(goals: Sequence[PlacedGoal], doses: Sequence[Sequence[Floats]]) -> GoalResult:
    """Judge a goal on each CT phase in that one's doses, and return the worst result as the first phase's."""
    results = [goal.judged(own) for goal, own in zip(goals, doses, strict=True)]
    if len(results) == 1:
        return results[0]
    worst, _ = max(zip(results, doses, strict=True), key=lambda own: (not own[0].met, own[0].goal.miss_gy(own[1])))
    return replace(worst, goal=goals[0], worst=worst.goal)


def goals_in_phases(case: Course) -> list[tuple[PlacedGoal, ...]]:
    """List the `placed_goals`, each as it is placed on every CT phase."""
    return list(zip(*map(placed_goals, case.phases), strict=True))


def all_goals(case: Course) -> list[PlacedGoal]:
    """List a case's goals by rank."""
    from mmu_bridge.model.goals.outcomes import KINDS

    goals = [
        KINDS.get(goal.spelled.figure, PlacedGoal)(case, index, goal)
        for index, own in enumerate(case.demands)
        for goal in own.goals
    ]
    return sorted(goals, key=lambda goal: goal.ranked.rank)


def placed_goals(case: Course) -> list[PlacedGoal]:
    """List them without those whose dose is not known."""
    return [goal for goal in all_goals(case) if goal.is_judged]
