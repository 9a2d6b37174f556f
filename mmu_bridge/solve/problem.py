"""A problem is a case as the methods see it: a measure of any weights, and a convex model around them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.dose_rate import rate_goals
from mmu_bridge.model.delivery.limits import Limits
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.goals.ceilings import HEADROOM
from mmu_bridge.model.goals.formulation import Formulation
from mmu_bridge.runtime.lanes import aligned_zeros
from mmu_bridge.runtime.parallel import in_parallel
from mmu_bridge.solve.kernels.surrogate import Surrogate
from mmu_bridge.solve.kernels.tiles import Singles
from mmu_bridge.solve.rows.layout import Layout
from mmu_bridge.solve.rows.remainder import Offset
from mmu_bridge.solve.rows.values import CurvedRows, Values
from mmu_bridge.solve.terms.building import Terms
from mmu_bridge.solve.terms.limits import Limit
from mmu_bridge.solve.terms.term import Level, Levels, Status, Term, TermValue
from mmu_bridge.solve.tuning import DOSE_PRICE, HOT_SPOT, RANKING, SWEEPS


class Merit(NamedTuple):
    """Merits compare as plans should: first by how far they miss the limits that are held, then by cost."""

    violation: float
    cost: float
    """The objective, and what the guard and relaxed goals add to it."""
    objective: float


@dataclass(frozen=True, eq=False)
class Task:
    """A task is what one inner solve is asked for. Each weight is to be 0, or from `low` to `high`."""

    low: Floats
    high: Floats
    levels: Levels = field(default_factory=dict)
    """A limit that is not named is held."""
    price: Floats | float = 0.0
    """What a unit of each spot's weight costs. It steers the sweeps, and is no part of a plan's merit."""
    offset: Offset | None = None

    def level(self, term: Term) -> Level:
        return self.levels.get(term, Level())

    def with_levels(self, levels: Levels) -> Self:
        return replace(self, levels={**self.levels, **levels})


@dataclass(frozen=True, eq=False)
class Iterate:
    """An iterate is weights, and how they fare in a task. Inner solves start from one and return one."""

    task: Task
    weights: Floats
    values: Values
    term_values: dict[Term, TermValue]
    merit: Merit
    momentum: tuple[Floats, int] | None = None
    """The last step and the sweeps since the last halt, if a descent ended here."""

    def miss(self, limit: Limit) -> float:
        """Return a limit's miss as a share of its dose, or of half the prescription if that is more."""
        return self.term_values[limit].excess_gy / limit.scale_gy

    @property
    def is_closing(self) -> bool:
        """Whether a limit that only has a cost is missed, and may yet be met."""
        return any(
            own.is_closing and self.task.level(term).status is Status.RELAXED for term, own in self.term_values.items()
        )

    @property
    def has_settled(self) -> bool:
        """Whether it keeps the limits that are held, and no other can come nearer."""
        return not (self.merit.violation or self.is_closing)

    def priced(self, price: Floats | float) -> Self:
        return replace(self, task=replace(self.task, price=price))


class Problem:
    """A problem holds the terms of a case together."""

    def __init__(
        self,
        case: Case,
        formulation: Formulation,
        limits: Limits | None = None,
        levels: Mapping[Hashable, Level] | None = None,
        layout: Layout | None = None,
    ) -> None:
        """Build the terms. `levels` say, by their keys, how some limits count if not as their ranks would have it."""
        self.case, self.scale, terms = case, formulation.scale, Terms(case, formulation, limits, layout)
        self.layout, self._asked = terms.layout, (formulation, limits, levels)
        self._rows, self.matrix, self._gives_dose = terms.rows, terms.rows.matrix, terms.layout.gives_dose
        self.is_large = self.matrix.shared.tiles.size > SWEEPS.large
        self._remainder = terms.layout.remainder
        self.sparse_tiles = terms.layout.error_tiles[: None if formulation.goals else 0]
        """Tiles in which few rows count at a time, as a goal holds only the scenarios that bind."""
        self.surrogate = Surrogate(self.matrix.tile_count, self.matrix.figure_tiles, self.sparse_tiles.size)
        self.goals, self.layer_minimum = terms.goals, terms.layer_minimum
        self.hard_limits = terms.constraints + terms.guard
        self.constraints = terms.constraints
        ranked = terms.goals + terms.constraints * bool(terms.goals)
        ranks = [rank for rank in formulation.ranks if rank]
        is_alone = len(ranks) == 1 and not rate_goals(case)
        self._levels: Levels = {
            own: (levels or {}).get(own.key) or _usual_level(own.rank, ranks, is_alone) for own in ranked
        }
        self.is_constrained, self.is_guarded = bool(terms.constraints or terms.goals), bool(terms.guard)
        self.limits = self.hard_limits + self.goals + ([self.layer_minimum] if self.layer_minimum else [])
        self._terms: list[Term] = [*terms.objectives, *self.limits]
        self._precedence = precedence([limit.rank for limit in self.limits])
        targets = [part for part in formulation.parts if part.quantity is formulation.quantity and part.prescribed_gy]
        targets = [part for part in targets if part.views[0].beams is None] or targets
        self._targets = [
            (terms.layout.rows_of(part.views[0], False, skips_undosed=False), part.prescribed_gy) for part in targets
        ]
        even = {part.structure for part in targets if any(objective.is_uniform for objective in part.objectives)}
        self.is_flat = any(part.structure not in even for part in targets)
        """Whether many plans are equally good, so that only the price of dose leads on."""
        self._integral_doses = self._sums([rows.rows for rows in terms.guarded_rows])
        self._integral_doses /= self.scale.voxel_count * self.scale.dose_gy

    def sibling(self) -> "Problem":
        """Return the same problem with terms of its own, which another thread can work on."""
        own = Problem(self.case, *self._asked, self.layout)
        own.is_flat = self.is_flat
        return own

    def adopted(self, iterate: Iterate) -> Iterate:
        """Return a sibling's iterate as one of this problem."""
        own = dict(zip(iterate.term_values, self._terms, strict=True))
        task = replace(iterate.task, levels={own[term]: level for term, level in iterate.task.levels.items()})
        return replace(self._judge(task, iterate.weights, iterate.values), momentum=iterate.momentum)

    def _sums(self, rows: list[Any]) -> Floats:
        """Return each spot's dose to these rows together."""
        counted = aligned_zeros(self.surrogate.dose.shape, np.float32)
        for own in rows:
            counted[own] = 1
        return self.matrix.transposed(counted) if rows else np.zeros(self.case.spots.count)

    def task(self, limits: Limits) -> Task:
        """Make a task of the spots' own limits. Those with no dose are off, and no layer is held to its minimum yet."""
        alone = self.scale.dose_gy / self.matrix.peak_gy
        is_usable = self._gives_dose & (limits.min_weight <= SWEEPS.absurd_dose * alone)
        high = limits.max_weight
        if self.is_guarded:
            highest = (1 + HOT_SPOT.aim) * max(limit.scale_gy for limit in self.hard_limits) / self.matrix.peak_gy
            high = np.minimum(high, np.maximum(highest, limits.min_weight))
        levels = dict(self._levels)
        if self.layer_minimum:
            levels[self.layer_minimum] = Level(Status.IGNORED)
        return Task(np.where(is_usable, limits.min_weight, 0), np.where(is_usable, high, 0), levels)

    def uniform_start(self) -> Floats:
        """Return equal weights on the spots that reach a target, such that the targets get their doses on average."""
        target_dose = self._sums([rows.rows for rows, _ in self._targets])
        if not target_dose.any():
            raise InputError(f"{self.case.name}: no spot reaches a target; check that dij and cst belong together")
        wanted = sum(rows.count * dose_gy for rows, dose_gy in self._targets)
        given = sum(rows.offset.sum() for rows, _ in self._targets if rows.offset is not None)
        start = np.where(target_dose > 0, max(wanted - given, 0.01 * wanted) / target_dose.sum(), 0)
        for _ in range(8 if isinstance(self._rows, CurvedRows) else 0):  # damped, as the effect is at most quadratic
            values = self._rows.values(start).rows
            start *= float(wanted / sum(rows.look(values).sum() for rows, _ in self._targets)) ** 0.7
        return start

    def scaled_down(self, start: Floats) -> Floats:
        """Scale down a start far over the prescription, or the guard's first push would turn all spots off."""
        target_dose = self._sums([rows.rows for rows, _ in self._targets])
        heat = float((target_dose * start).sum() / (target_dose * self.uniform_start()).sum())
        return start / heat if self.is_guarded and heat > HEADROOM else start

    def require_finite(self, values: Floats | Singles) -> None:
        if not np.isfinite(values).all():
            raise InputError(
                f"{self.case.name}: its numbers span too wide a range to optimise; "
                "look for a penalty, dose, exponent or start weight that is off by many orders of magnitude"
            )

    def evaluate(self, task: Task, weights: Floats) -> Iterate:
        """Return how weights fare once they are under the task's maximums. It changes nothing."""
        weights = np.clip(weights, 0, task.high)
        values = self._rows.values(weights)
        self.require_finite(values.rows)
        if task.offset is not None:
            np.add(values.rows, task.offset.lacking, out=values.rows)
        return self._judge(task, weights, values)

    def renewed(self, iterate: Iterate, tolerance: float = 0.0) -> Iterate:
        """Give an iterate the offset of its own weights, unless their dose is within this share of the offset's."""
        offset, weights = iterate.task.offset, iterate.weights
        if not self._remainder or (offset is not None and offset.drift(iterate.values.rows) <= tolerance):
            return iterate
        task = replace(iterate.task, offset=self._remainder.at(weights, self._rows.values(weights).rows))
        return replace(self.evaluate(task, weights), momentum=iterate.momentum)

    def with_levels(self, iterate: Iterate, levels: Levels) -> Iterate:
        """Judge the same weights, with some limits counting otherwise."""
        return self._judge(iterate.task.with_levels(levels), iterate.weights, iterate.values)

    def _judge(self, task: Task, weights: Floats, values: Values) -> Iterate:
        found = (in_parallel if self.is_large else map)(
            lambda term: term.evaluate(values.rows, task.level(term)), self._terms
        )
        term_values = dict(zip(self._terms, found, strict=True))
        objective = sum(term_value.objective for term_value in term_values.values())
        excess = [term_values[limit].excess_gy * (task.level(limit).status is Status.HELD) for limit in self.limits]
        # Not a dot product, after which BLAS's threads would spin on the cores that the kernels need.
        cost = self._dose_price(objective, 1.0) * float((self._integral_doses * weights).sum())
        cost += objective + sum(term_value.cost for term_value in term_values.values())
        merit = Merit(float((self._precedence * np.square(excess)).sum()), cost, objective)
        return Iterate(task, weights, values, term_values, merit)

    def linearise(self, iterate: Iterate, maturity: float) -> Floats:
        """Set the surrogate up around an iterate, which moves all multipliers one step. Return each spot's price.

        `maturity` runs from 0 to 1 as the plan takes shape.
        """
        self._rows.linearise(iterate.values)
        self.surrogate.reset(iterate.values.rows)
        for term_value in iterate.term_values.values():
            term_value.add_to(self.surrogate, maturity)
        objective = iterate.merit.objective
        self.is_flat |= objective < DOSE_PRICE.flat_objective * self.scale.empty_objective
        return (
            iterate.task.price + self._dose_price(objective, maturity if self.is_flat else 1.0) * self._integral_doses
        )

    def _dose_price(self, objective: float, maturity: float) -> float:
        """Return what the guard charges for as much dose as the target's, anywhere."""
        share = DOSE_PRICE.first * (DOSE_PRICE.least / DOSE_PRICE.first) ** maturity
        return float(DOSE_PRICE.objective_share * objective + share * self.scale.empty_objective)


def _usual_level(rank: float, ranks: list[float], is_alone: bool) -> Level:
    """Return how a limit counts among goals of these ranks. `is_alone` if the protocol has no other."""
    last = max(ranks, default=1.5)
    if rank < last:
        return Level(Status.HELD, strength=RANKING.firm)
    strength = RANKING.alone if is_alone else 1.0
    return Level(Status.RELAXED, strength=strength * (1.0 if rank == last else RANKING.trailing))


def precedence(ranks: list[float]) -> Floats:
    """Return how much a squared miss counts: less with each rank that is in use."""
    return np.asarray(RANKING.precedence ** -np.unique([0, *ranks], return_inverse=True)[1][1:].astype(np.float64))
