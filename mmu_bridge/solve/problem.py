"""A case as the methods see it: a tile matrix, terms that build a surrogate, and a measure of any plan."""

import itertools
from typing import NamedTuple

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case, prescribed_dose_gy
from mmu_bridge.model.ceilings import ceilings_of
from mmu_bridge.model.constraint import Constraint, ConstraintKind
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.evaluation import combine, probabilities
from mmu_bridge.model.objective import Objective, ObjectiveKind, Robustness
from mmu_bridge.solve.kernels.lanes import aligned_zeros
from mmu_bridge.solve.kernels.surrogate import Surrogate
from mmu_bridge.solve.kernels.tiles import Singles, Tiles
from mmu_bridge.solve.terms.figures import Figure, FigureTerm
from mmu_bridge.solve.terms.guard import Guard
from mmu_bridge.solve.terms.hard_limits import FigureLimit, VoxelLimit
from mmu_bridge.solve.terms.rows import FIGURE_KINDS, Region, build_rows
from mmu_bridge.solve.terms.views import View
from mmu_bridge.solve.terms.voxel_terms import VoxelTerm
from mmu_bridge.solve.terms.worst_case import ScenarioShares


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
        self.matrix, self._regions, row_of_voxel = build_rows(case, everywhere=guarded)
        penalties = [[objective.penalty for objective in structure.objectives] for structure in case.structures]
        self._target_penalty = sum(penalties[target]) or sum(map(sum, penalties)) or 1.0
        self.target_voxel_weight = self._target_penalty / case.objective_voxels[target].size
        self._heaviest_wish = self.target_voxel_weight + sum(
            o.penalty / voxels.size
            for _, s, voxels in case.optimised
            for o in s.objectives
            if o.penalised_side.sign <= 0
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
        scenario_count = len(self._regions[0].rows)
        self._composite = ScenarioShares(scenario_count)
        self._own_shares = [ScenarioShares(scenario_count) for _ in self.terms]
        self.guard = self._guard(row_of_voxel, target) if guarded else None

    def _guard(self, row_of_voxel: Tiles, target: int) -> Guard:
        case, ceilings = self.case, ceilings_of(self.case)
        assert ceilings is not None
        voxels = np.flatnonzero(row_of_voxel >= 0)
        scale = self._target_penalty * self.reference_gy**2, case.objective_voxels[target].size * self.reference_gy
        guard = Guard(
            self.matrix, row_of_voxel[voxels].astype(np.int64), ceilings.at(voxels), self.target_voxel_weight, scale
        )
        guard.is_flat = not all(
            any(o.kind is ObjectiveKind.SQUARED_DEVIATION for o in structure.objectives)
            for structure in case.structures
            if prescribed_dose_gy(structure)
        )
        return guard

    def _add_goals(self, region: Region) -> None:
        structure = self.case.structures[region.structure]
        goals: tuple[Objective | Constraint, ...] = (*structure.objectives, *structure.constraints)
        for goal in goals:
            view, figure = View(structure, region, goal.robustness), None
            if goal.kind in FIGURE_KINDS:
                exponent = goal.exponent if goal.kind in (ObjectiveKind.EUD, ConstraintKind.EUD) else 1
                figure = Figure(exponent, view, self.matrix, self._figure_rows)
            if isinstance(goal, Objective):
                self.terms.append(FigureTerm(goal, figure) if figure else VoxelTerm(goal, view))
            elif figure:  # a constraint starts as strong as the target's objectives, whatever the scale of penalties
                self.limits.append(FigureLimit(goal, figure, self._target_penalty, self.reference_gy))
            else:
                self.limits.append(VoxelLimit(goal, view, self.target_voxel_weight, self.reference_gy))

    def advance(self, progress: float) -> None:
        if self.guard:
            self.guard.progress = progress

    def uniform_start(self) -> Floats:
        """Equal weights on the spots that reach a target, such that the targets get their doses on average."""
        in_target = aligned_zeros(self.surrogate.dose.shape, np.float32)
        wanted = in_target.copy()
        for region in self._regions:
            if dose_gy := prescribed_dose_gy(self.case.structures[region.structure]):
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
        too_hot, cost = self.guard.observe(self._dose, weights, objective) if self.guard else (0.0, 0.0)
        return Merit(violation + too_hot, objective + cost, objective)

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
        if self.guard:
            raising = [side.weight for limit in self.limits for side in limit.sides if side.side < 0]
            self.guard.add_to(self.surrogate, max([self._heaviest_wish, *raising]))
            self.spot_gradient = self.guard.gradient
