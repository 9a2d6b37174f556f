"""Sort a case's objectives and constraints by the view of the dose that they take."""

import math
from dataclasses import dataclass, replace

from mmu_bridge.model.biology.quantities import level_of
from mmu_bridge.model.course import Course
from mmu_bridge.model.geometry.structure import StructureKind
from mmu_bridge.model.goals.constraint import Constraint
from mmu_bridge.model.goals.objective import Objective, Quantity
from mmu_bridge.model.goals.views import View


@dataclass(frozen=True, eq=False)
class TermGroup:
    """A term group has the objectives and constraints that share a view, with doses in the terms of its quantity."""

    views: tuple[View, ...]
    """One for each CT phase."""
    objectives: tuple[Objective, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    structure: int | None = None
    """The index of the structure that it is about, if it is about one."""
    is_target: bool = False
    """A target's worst case is its lowest dose."""
    prescribed_gy: float = 0.0
    """The level that its rows should have on average, and 0 outside the targets."""
    rank: float = 0
    """Its objectives are left out while only earlier ranks are solved for. A user's come after all ranks."""

    @property
    def quantity(self) -> Quantity:
        return self.views[0].quantity

    @property
    def criteria(self) -> tuple[Objective | Constraint, ...]:
        return *self.objectives, *self.constraints


def group_of(case: Course, index: int, *criteria: Objective | Constraint) -> TermGroup:
    """Make the group of some criteria of a structure, which share a quantity and a scope."""
    structure, quantity = case.structures[index], case.quantity_of(criteria[0])

    def level(dose_gy: float) -> float:
        return float(level_of(quantity, dose_gy, structure.tissue))

    objectives = tuple(replace(own, dose_gy=level(own.dose_gy)) for own in criteria if isinstance(own, Objective))
    constraints = tuple(own.with_doses(level) for own in criteria if isinstance(own, Constraint))
    views = tuple(phase.view(phase.objective_voxels[index], quantity, criteria[0].scope) for phase in case.phases)
    is_target = structure.kind is StructureKind.TARGET
    asked = replace(case.demands[index], objectives=objectives, constraints=constraints)
    return TermGroup(views, objectives, constraints, index, is_target, is_target * asked.target_dose_gy, math.inf)


def groups_of(case: Course) -> list[TermGroup]:
    groups = []
    for index, asked in case.optimised:
        sorted_by: dict[object, list[Objective | Constraint]] = {}
        criteria: tuple[Objective | Constraint, ...] = (*asked.objectives, *asked.constraints)
        for criterion in criteria:
            sorted_by.setdefault((case.quantity_of(criterion), criterion.scope), []).append(criterion)
        groups += [group_of(case, index, *own) for own in sorted_by.values()]
    return groups
