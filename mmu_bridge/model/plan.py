"""A plan holds spot weights for a case, and how they came about."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints, freeze
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.delivery import Delivery, FractionGroup
from mmu_bridge.model.delivery.dose_rate import DoseRates, RateResult, judge_rate, rate_goals
from mmu_bridge.model.delivery.fields import Field, arrange_fields
from mmu_bridge.model.delivery.flash_order import ordered_for_rate
from mmu_bridge.model.delivery.interplay import Interplay
from mmu_bridge.model.delivery.limits import Limits
from mmu_bridge.model.delivery.schedule import Schedule, schedule_of
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.goals.ceilings import ceilings_of
from mmu_bridge.model.goals.objective import Quantity
from mmu_bridge.model.goals.scope import Scope
from mmu_bridge.model.judged_dose import JudgedDose
from mmu_bridge.model.monte_carlo import MonteCarloRun
from mmu_bridge.model.solution import Solution
from mmu_bridge.runtime.spelling import give_stf

Setting = str | int | float | bool


@dataclass(frozen=True)
class BeamChoice:
    """This records which candidate beams were chosen, as indices into the layout's."""

    chosen: tuple[int, ...]
    costs: tuple[float | None, ...]
    """For each candidate, the least cost of the sets that were tried with it, over that of the chosen set."""
    sets_tried: int


@dataclass(frozen=True, eq=False, repr=False)
class Plan(JudgedDose):
    """A plan holds weights from our optimiser or from any other; only `deliverable` vouches for them."""

    case: Case
    weights: Floats
    """1e6 particles per fraction, one per spot in dij order."""
    limits: Limits
    settings: Mapping[str, Setting] = field(default_factory=dict)
    """The method and its options; empty for weights from elsewhere."""
    solve_seconds: float | None = None
    history: tuple[tuple[float, float], ...] = ()
    """(seconds, objective) as the solve went on. Early entries need not be deliverable."""
    is_guarded: bool = False
    drift: str = ""
    """How its dose departs from that of a plan which it should reproduce; empty if it hardly does."""
    monte_carlo: MonteCarloRun | None = None
    """The run that its dose comes from, if that is not the matrix's own."""
    beam_choice: BeamChoice | None = None
    solution: Solution | None = None
    original: "Plan | None" = None
    """The plan whose dose it was fitted to, with no regard to the goals."""

    def __post_init__(self) -> None:
        require_weights(self.case, freeze(self, "weights", np.float64))

    def __repr__(self) -> str:
        return f"<Plan: {np.count_nonzero(self.weights)} of {self.weights.size} spots in use>"

    def __str__(self) -> str:
        from mmu_bridge.analysis.plan_text import plan_lines

        return "\n".join(plan_lines(self))

    def _repr_html_(self) -> str:
        from mmu_bridge.analysis.plan_text import notebook_html

        return notebook_html(self)

    def _require_beam(self, beam: int) -> None:
        if self.case.spots.layout is None:
            raise InputError(f"{self.case.name}: a beam's dose needs each spot's beam; {give_stf()}")
        count = len(self.case.spots.layout.beams)
        if not isinstance(beam, int | np.integer) or not 1 <= beam <= count:
            raise InputError(f"there is no beam {beam!r}; give a number from 1 to {count}")

    def with_drift(self, drift: str) -> "Plan":
        """Return a copy that keeps the doses which it took to find the drift."""
        object.__setattr__(noted := copy(self), "drift", drift)
        return noted

    @property
    def mu(self) -> Floats:
        """MU per fraction, one per spot."""
        return self.case.spots.to_mu(self.weights)

    @property
    def paintings(self) -> Ints:
        """How often each spot is painted. `weights` and `mu` are of all its paintings together."""
        case, layout = self.case, self.case.spots.layout
        if self.limits.paintings is not None:
            return self.limits.paintings.counts
        if layout and layout.stated:
            return layout.stated.paintings
        return np.full(self.weights.size, case.machine.paintings if case.machine else case.paintings or 1)

    @cached_property
    def interplay(self) -> Interplay | None:
        """What the timing of its spots does to its dose, or None without breathing or without a machine's timing."""
        return Interplay.of(self, self.delivery) if self.case.phase_engine else None

    @property
    def interplay_met(self) -> bool:
        """Whether the goal on the interplay is reached, if the paintings were chosen for one."""
        goal = self.limits.delivery.max_interplay
        return goal is None or self.interplay is None or all(own.added <= goal for own in self.interplay.spreads)

    def _values(self, scenarios: Sequence[int], quantity: Quantity, scope: Scope, phase: int) -> list[Floats]:
        return self.case.phases[phase].values(self.weights, quantity, scope, scenarios)

    @cached_property
    def reach(self) -> Floats:
        return self.case.dose((self.limits.max_weight > 0).astype(np.float64))

    @property
    def is_normalized(self) -> bool:
        return bool(self.settings.get("normalize"))

    @cached_property
    def held_voxels(self) -> Ints:
        ceilings = ceilings_of(self.case) if self.is_guarded else None
        return ceilings.held(self.prescribed_dose) if ceilings else np.zeros(0, np.int64)

    @cached_property
    def fields(self) -> tuple[Field, ...]:
        """The beams, layers and spots in use, in the order of delivery; none without stf."""
        layout = self.case.spots.layout
        fields = () if layout is None else arrange_fields(layout, self.weights)
        return ordered_for_rate(self.case, self.limits.delivery, fields, self.weights)

    @cached_property
    def dose_rates(self) -> DoseRates | None:
        """Each voxel's dose rates, or None unless they were asked for."""
        counted_gy = self.limits.delivery.flash_dose_gy
        if counted_gy is None or self.schedule.timeline is None:
            return None
        return DoseRates.of(self.case, self.weights, self.schedule.timeline, counted_gy)

    @cached_property
    def rate_results(self) -> tuple[RateResult, ...]:
        """The results of the goals on the dose rate, by rank."""
        goals = rate_goals(self.case) if self.limits.delivery.flash_dose_gy is not None else []
        return tuple(judge_rate(self.case, *goal, self.dose_rates) for goal in goals)

    @cached_property
    def schedule(self) -> Schedule:
        """Its arc, if it is one, and its times."""
        return schedule_of(self.case, self.limits.delivery, self.fields, self.mu, self.limits.paintings)

    @cached_property
    def delivery(self) -> Delivery:
        """Its beams, spots, MU and times, without the matrix."""
        case = self.case
        if (layout := case.spots.layout) is None:
            raise InputError(f"{case.name}: a delivery needs each spot's beam, energy and position; {give_stf()}")
        group = FractionGroup(case.fractions, dict.fromkeys(layout.beam_numbers.tolist(), 1.0))
        return Delivery(layout, self.weights, self.mu, {1: group}, case.machine, self.schedule)

    @property
    def objective(self) -> float:
        """The objective as matRad computes it."""
        return self.evaluation.objective

    @property
    def deliverable(self) -> bool:
        """Whether every spot and every layer keeps its limits."""
        light_layers = self.limits.light_layers(self.case.spots, self.weights)
        return not (self.limits.violations(self.weights).size or light_layers.size)

    @property
    def constraints_met(self) -> bool:
        """Whether the constraints on the dose hold, and the limits on layers, time and switches up."""
        return self.evaluation.constraints_met and not (self.limits.delivery.is_limited and self.schedule.misses)

    @property
    def passes(self) -> bool:
        """Whether it is deliverable and meets its constraints and first goals, which the exit status tells."""
        return self.deliverable and self.constraints_met and self.first_rank_met and self.interplay_met


def require_weights(case: Case, weights: Floats) -> None:
    if weights.size != case.spots.count:
        raise InputError(
            f"there are {weights.size:,} weights, but {case.name} has {case.spots.count:,} spots; "
            "use the weights that were optimised for this dij"
        )
    invalid = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
    if invalid.size:
        raise InputError(
            f"weight {invalid[0] + 1} is {weights[invalid[0]]:g}, but weights must be finite and not negative"
        )
