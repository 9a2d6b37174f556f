"""A case as the methods see it: a tile matrix, terms that build a surrogate, and a measure of any plan."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case, prescribed_dose_gy
from mmu_bridge.model.ceilings import ceilings_of
from mmu_bridge.model.constraint import Constraint, ConstraintKind
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.evaluation import combine, probabilities, takes_minimum
from mmu_bridge.model.objective import Objective, ObjectiveKind, Robustness
from mmu_bridge.model.protocol import Part, PlacedGoal, placed_goals, wishes
from mmu_bridge.solve.kernels.lanes import aligned_zeros
from mmu_bridge.solve.kernels.surrogate import Surrogate
from mmu_bridge.solve.kernels.tiles import Singles, Tiles
from mmu_bridge.solve.terms.figures import Figure, FigureTerm
from mmu_bridge.solve.terms.guard import Guard
from mmu_bridge.solve.terms.hard_limits import FigureLimit, VoxelLimit
from mmu_bridge.solve.terms.ranked_goals import RankedLimit
from mmu_bridge.solve.terms.rows import FIGURE_KINDS, Region, build_rows
from mmu_bridge.solve.terms.views import View
from mmu_bridge.solve.terms.voxel_terms import VoxelTerm
from mmu_bridge.solve.terms.worst_case import ScenarioShares

_PRECEDENCE = 100.0
"""A miss counts this many times less with each rank."""


def _penalty(parts: list[Part]) -> float:
    return sum(objective.penalty for structure, _ in parts for objective in structure.objectives)


def _as_part(goal: PlacedGoal) -> Part:
    """With constraints of its kind, by which its rows are laid out: one for each dose that it must hold in."""
    structure, robustness = goal.case.structures[goal.structure], Robustness.NONE
    if goal.ranked.robustness is not Robustness.NONE:
        is_usual_side = takes_minimum(structure, Robustness.VWWC) == (goal.side < 0)
        robustness = Robustness.VWWC if is_usual_side else Robustness.VWWC_INV
    kind = {"mean": ConstraintKind.MEAN_DOSE, "eud": ConstraintKind.EUD}.get(goal.spelled.figure, ConstraintKind.DOSE)
    constraint = Constraint(kind, float(goal.side < 0), exponent=goal.spelled.exponent, robustness=robustness)
    copies = len(goal.case.scenarios) if goal.ranked.robustness is Robustness.OWC else 1
    return replace(structure, objectives=(), constraints=(constraint,) * copies), goal.voxels


class Merit(NamedTuple):
    """Compares as plans should: first by how far they miss the constraints, then by cost."""

    violation: float
    cost: float
    """The objective and what the guard adds to it."""
    objective: float


class Problem:
    def __init__(self, case: Case, *, guarded: bool = False) -> None:
        assert case.prescription is not None
        target, self.reference_gy = case.prescription
        self.case = case
        parts = [(structure, voxels) for _, structure, voxels in case.optimised] + wishes(case)
        ranked = placed_goals(case)
        self.matrix, regions, row_of_voxel = build_rows(
            case, parts + [_as_part(goal) for goal in ranked], everywhere=guarded or case.has_protocol
        )
        self._regions = regions[: len(parts)]
        own = [(s, voxels) for s, voxels in parts if s.name == case.structures[target].name]
        self._target_count = (own[0][1] if own else case.whole_voxels[target]).size
        self._target_penalty = _penalty(own) or _penalty(parts) or 1.0
        self.target_voxel_weight = self._target_penalty / self._target_count
        self._heaviest_wish = self.target_voxel_weight + sum(
            o.penalty / voxels.size
            for s, voxels in parts
            for o in s.objectives
            if o.penalised_side.sign <= 0 < o.dose_gy
        )
        self.surrogate = Surrogate(self.matrix.tile_count, self.matrix.figure_tiles)
        self.terms: list[VoxelTerm | FigureTerm] = []
        self.limits: list[VoxelLimit | FigureLimit] = []
        self.most_stiffening = 1.0
        """How many times their first weight the constraints' penalties may grow to."""
        self.spot_gradient = np.zeros(case.spots.count)
        """Of what depends on the weights themselves, and not on the dose."""
        self._figure_rows = itertools.count()
        for region in self._regions:
            self._add_goals(region)
        self.goals = [self._ranked(*pair) for pair in zip(ranked, regions[len(parts) :], strict=True)]
        self._precedence = _PRECEDENCE ** -(1.0 + np.unique([goal.rank for goal in self.goals], return_inverse=True)[1])
        scenario_count = len(self._regions[0].rows)
        self._composite = ScenarioShares(scenario_count)
        self._own_shares = [ScenarioShares(scenario_count) for _ in self.terms]
        self.guard = self._guard(row_of_voxel) if guarded else None

    def _guard(self, row_of_voxel: Tiles) -> Guard:
        ceilings = ceilings_of(self.case)
        assert ceilings is not None
        voxels = np.flatnonzero(row_of_voxel >= 0)
        scale = self._target_penalty * self.reference_gy**2, self._target_count * self.reference_gy
        guard = Guard(
            self.matrix, row_of_voxel[voxels].astype(np.int64), ceilings.at(voxels), self.target_voxel_weight, scale
        )
        targets = [region.structure for region in self._regions if prescribed_dose_gy(region.structure)]
        even = {s.name for s in targets for o in s.objectives if o.kind is ObjectiveKind.SQUARED_DEVIATION}
        guard.is_flat = any(structure.name not in even for structure in targets)
        return guard

    def _add_goals(self, region: Region) -> None:
        for objective in region.structure.objectives:
            view = View(region, objective.robustness)
            figure = self._figure(objective, view)
            self.terms.append(FigureTerm(objective, figure) if figure else VoxelTerm(objective, view))
        self.limits += [self._limit(constraint, region) for constraint in region.structure.constraints]

    def _ranked(self, goal: PlacedGoal, region: Region) -> RankedLimit:
        constraint, *others = region.structure.constraints
        views = [View(region, constraint.robustness)]
        if others:
            views = [View(replace(region, rows=rows[None]), Robustness.NONE) for rows in region.rows]
        weight = self.target_voxel_weight if goal.is_voxel_wise else self._target_penalty
        return RankedLimit(goal, [(view, self._figure(constraint, view)) for view in views], weight, self.reference_gy)

    def _limit(self, constraint: Constraint, region: Region) -> VoxelLimit | FigureLimit:
        """A constraint starts as strong as the target's objectives, whatever the scale of penalties."""
        view = View(region, constraint.robustness)
        if figure := self._figure(constraint, view):
            return FigureLimit(constraint, figure, self._target_penalty, self.reference_gy)
        return VoxelLimit(constraint, view, self.target_voxel_weight, self.reference_gy)

    def _figure(self, goal: Objective | Constraint, view: View) -> Figure | None:
        if goal.kind not in FIGURE_KINDS:
            return None
        exponent = goal.exponent if goal.kind in (ObjectiveKind.EUD, ConstraintKind.EUD) else 1
        return Figure(exponent, view, self.matrix, self._figure_rows)

    def advance(self, progress: float) -> None:
        if self.guard:
            self.guard.progress = progress

    def uniform_start(self) -> Floats:
        """Equal weights on the spots that reach a target, such that the targets get their doses on average."""
        in_target = aligned_zeros(self.surrogate.dose.shape, np.float32)
        wanted = in_target.copy()
        for region in self._regions:
            if dose_gy := prescribed_dose_gy(region.structure):
                in_target[region.rows[0]], wanted[region.rows[0]] = 1, dose_gy
        target_dose = self.matrix.transposed(in_target)
        if not target_dose.any():
            raise InputError(f"{self.case.name}: no spot reaches a target; check that dij and cst belong together")
        return np.where(target_dose > 0, wanted.sum(dtype=np.float64) / target_dose.sum(), 0)

    def require_finite(self, values: Floats | Singles) -> None:
        if not np.isfinite(values).all():
            raise InputError(
                f"{self.case.name}: its numbers span too wide a range to optimise; "
                "look for a penalty, dose, exponent or start weight that is off by many orders of magnitude"
            )

    def observe(self, weights: Floats) -> Merit:
        """Judge some weights, and make them the point that `build_surrogate` starts from."""
        self._dose: Singles = self.matrix.dose(weights)
        self.require_finite(self._dose)
        self._values = [(term.objective.robustness, term.observe(self._dose)) for term in self.terms]
        for limit in self.limits:
            limit.observe(self._dose)
        violation = sum(side.squared_excess_gy for limit in self.limits for side in limit.sides)
        objective = combine(self.case, self._values)[0]
        others = [goal.observe(self._dose) for goal in self.goals]
        others = [(missed * float(share), cost) for (missed, cost), share in zip(others, self._precedence, strict=True)]
        others += [self.guard.observe(self._dose, weights, objective)] if self.guard else []
        return Merit(violation + sum(v for v, _ in others), objective + sum(cost for _, cost in others), objective)

    def build_surrogate(self) -> None:
        """Each call also moves the multipliers of constraints and worst cases one step."""
        self.surrogate.reset(self._dose)
        composite = [values for robustness, values in self._values if robustness is Robustness.COWC]
        composite_shares = self._composite.follow(np.sum(composite, axis=0)) if composite else np.ones(1)
        for term, own, (robustness, values) in zip(self.terms, self._own_shares, self._values, strict=True):
            match robustness:
                case Robustness.STOCH:
                    term.add_to(self.surrogate, probabilities(self.case))
                case Robustness.COWC:
                    term.add_to(self.surrogate, composite_shares)
                case Robustness.OWC:
                    term.add_to(self.surrogate, own.follow(values))
                case _:
                    term.add_to(self.surrogate, np.ones(1))
        for limit in self.limits:
            limit.add_to(self.surrogate, self.most_stiffening)
        for goal in self.goals:
            goal.add_to(self.surrogate)
        if self.guard:
            raising = [side.weight for limit in self.limits for side in limit.sides if side.side < 0]
            raising += [goal.heaviest for goal in self.goals if goal.goal.side < 0]
            self.guard.add_to(self.surrogate, max([self._heaviest_wish, *raising]))
            self.spot_gradient = self.guard.gradient
