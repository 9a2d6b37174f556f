"""Formulate what a solve is asked to do with a case's dose."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mmu_bridge.model.arrays import Bools
from mmu_bridge.model.biology.quantities import level_of
from mmu_bridge.model.case import Case
from mmu_bridge.model.goals.ceilings import Ceilings, ceilings_of
from mmu_bridge.model.goals.default_objectives import default_objectives
from mmu_bridge.model.goals.fine_limits import FineLimit
from mmu_bridge.model.goals.objective import Quantity
from mmu_bridge.model.goals.parts import TermGroup, groups_of
from mmu_bridge.model.goals.protocol import PlacedGoal, placed_goals
from mmu_bridge.model.goals.safeguards import Safeguard, coverage_rank, safeguards_of
from mmu_bridge.model.goals.single_field import single_field_parts
from mmu_bridge.model.goals.views import View


@dataclass(frozen=True)
class Scale:
    """A scale holds the sizes that a solver's settings are relative to, so that no unit matters."""

    dose_gy: float
    """The prescription, in the terms of the quantity that the target's objectives are about."""
    penalty: float
    """Of the target's objectives together."""
    voxel_count: int
    """Of the target."""

    @property
    def voxel_penalty(self) -> float:
        return self.penalty / self.voxel_count

    @property
    def empty_objective(self) -> float:
        """About what the target's objectives come to with no dose."""
        return self.penalty * self.dose_gy**2


@dataclass(frozen=True, eq=False)
class Formulation:
    """A formulation holds objectives, constraints, ranked goals, the guard's ceilings and the targets' safeguards."""

    parts: list[TermGroup]
    scale: Scale
    quantity: Quantity = Quantity.DOSE
    """That of the target's objectives, and of the guard."""
    goals: tuple[PlacedGoal, ...] = ()
    ceilings: Ceilings | None = None
    safeguards: tuple[Safeguard, ...] = ()
    ceiling_rank: float = 1.5
    """That of a protocol's safeguard against hot spots."""
    has_protocol: bool = False
    is_checked_finely: bool = False
    """Whether the plan will be checked on a fine grid, so that the goals which can be need no margin beforehand."""
    fine_limits: tuple[FineLimit, ...] = ()

    @property
    def ranks(self) -> list[float]:
        """The ranks of its goals. Hard constraints beside them come first, as 0, and the user's objectives last."""
        ranks: list[float] = sorted({goal.rank for goal in self.goals})
        ranks = [0, *ranks] if ranks and any(part.constraints for part in self.parts) else ranks
        has_objectives = any(part.objectives and part.rank == math.inf for part in self.parts)
        return ranks + [math.inf] * (has_objectives and self.has_protocol)

    def up_to(self, rank: float, objective_share: float = 1.0) -> "Formulation":
        """Return what would be asked if the protocol ended with this rank. The user's objectives may count less."""

        def kept(part: TermGroup) -> TermGroup:
            share = (part.rank <= rank) * (objective_share if part.rank == math.inf else 1)
            return replace(
                part, objectives=tuple(replace(o, penalty=share * o.penalty) for o in part.objectives if share)
            )

        parts = [part for part in map(kept, self.parts) if part.criteria]
        goals = tuple(goal for goal in self.goals if goal.rank <= rank)
        later = rank if math.isinf(rank) else math.floor(rank) + 1  # safeguards go with the rank that they follow
        ceilings = self.ceilings if self.ceiling_rank < later else self.ceilings and replace(self.ceilings, most=None)
        return replace(
            self,
            parts=parts,
            goals=goals,
            ceilings=ceilings,
            safeguards=tuple(s for s in self.safeguards if s.rank < later),
        )

    def views(self, is_dosed: Bools) -> list[tuple[View, bool]]:
        """List all that it looks at, each with whether it does so in the error scenarios too."""
        views = [
            (view, any(criterion.is_robust for criterion in part.criteria))
            for part in self.parts
            for view in part.views
        ]
        views += [(own.view, goal.is_robust) for goal in (*self.goals, *self.safeguards) for own in goal.organs]
        return views + [(View(np.flatnonzero(is_dosed), self.quantity), False)] * (self.ceilings is not None)


def formulate(case: Case, *, guarded: bool = False, single_field: Bools | None = None) -> Formulation:
    """Formulate a case. `single_field` marks the usable spots, if each of their beams is to be even by itself."""
    assert case.prescription is not None
    index, prescription_gy = case.prescription
    target, parts = case.structures[index], groups_of(case) + default_objectives(case)
    quantity = Quantity.DOSE if case.has_protocol else case.biology.optimised
    own = [part for part in parts if part.quantity is quantity and part.structure == index]
    own = [part for part in own if part.rank < math.inf] or own  # so that a protocol's scale is its own
    scale = Scale(
        float(level_of(quantity, prescription_gy, target.tissue)),
        _penalty(own) or _penalty(parts) or 1.0,
        (own[0].views[0].voxels if own else case.whole_voxels[index]).size,
    )
    if single_field is not None:
        parts += single_field_parts(case, parts, single_field)
    goals, ceilings = [goal.stand_in for goal in placed_goals(case)], ceilings_of(case) if guarded else None
    later = [goal.stand_in for phase in case.phases[1:] for goal in placed_goals(phase)]
    return Formulation(
        parts,
        scale,
        quantity,
        (*goals, *later),
        ceilings,
        safeguards_of(case, goals),
        coverage_rank(goals) + 0.5,
        case.has_protocol,
    )


def _penalty(parts: list[TermGroup]) -> float:
    return sum(objective.penalty for part in parts for objective in part.objectives)
