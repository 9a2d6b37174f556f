"""A course holds what it takes to judge a dose, wherever that dose comes from."""

import logging
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, partial

import numpy as np

from mmu_bridge.model.arrays import Bools, Floats, Ints, freeze
from mmu_bridge.model.biology.equivalent import Equivalent
from mmu_bridge.model.biology.quantities import UNITS, Biology
from mmu_bridge.model.earlier_dose import EarlierDose
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.computed_region import ComputedRegion
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.points import Points, SummedPoints
from mmu_bridge.model.geometry.structure import Structure, StructureKind, resolve_overlap, with_margins
from mmu_bridge.model.geometry.study import Image, Study
from mmu_bridge.model.goals.clinical import RankedGoal
from mmu_bridge.model.goals.constraint import Constraint
from mmu_bridge.model.goals.demands import AnyCriterion, Demands, PlacedProtocol
from mmu_bridge.model.goals.objective import Objective, Quantity
from mmu_bridge.model.goals.scope import WHOLE, Scope
from mmu_bridge.model.goals.views import View
from mmu_bridge.model.matrix import PhaseEngine
from mmu_bridge.model.patient import Patient
from mmu_bridge.model.scenarios import Scenario
from mmu_bridge.runtime.memo import Memo

log = logging.getLogger(__name__)

_AROUND_MM = 30.0
"""Without a body, this much around a target stands for it. Half the prescription seldom reaches farther."""


@dataclass(frozen=True, eq=False, repr=False)
class Course:
    """A course of treatment is a patient's structures on a dose grid, with what the protocol asks of them."""

    dose_grid: Grid
    patient: Patient
    protocol: PlacedProtocol
    rbe: float = 1.0
    """Objectives and reported doses are physical dose times this."""
    _: KW_ONLY
    scenario_probabilities: Floats | None = None
    name: str = "case"
    """What messages call the case: the name of its file."""
    biology: Biology = field(default_factory=Biology)
    scenario_errors: tuple[Scenario, ...] = ()
    """The set-up and range errors of each scenario, the nominal one first; none where they are not known."""
    earlier: EarlierDose | None = None
    is_dosed: Bools | None = None
    """The voxels outside the structures in which dose is known too. A case asks its matrix instead."""
    ct_phase: int = 0
    """Its index among the `phases` of a matRad case, each of which has its own structures."""
    phase_engine: PhaseEngine | None = None
    """It is set if the patient breathes."""
    memo: Memo = field(default_factory=Memo)
    """Its copies share this, so that other goals need neither the structures nor the matrix prepared again."""

    def __post_init__(self) -> None:
        if not 0 < self.rbe < np.inf:
            raise InputError(f"the RBE must be a positive number, not {self.rbe}")
        if self.scenario_probabilities is not None:
            given = freeze(self, "scenario_probabilities", np.float64)
            if given.size != self.scenario_count or not (np.isfinite(given) & (given >= 0)).all():
                raise InputError(
                    f"the {self.scenario_count} scenarios need one probability each, none negative; "
                    f"{given.size} were given"
                )

    @property
    def structures(self) -> tuple[Structure, ...]:
        return self.patient.structures

    @property
    def ct(self) -> Image | None:
        return self.patient.ct

    @property
    def study(self) -> Study:
        return self.patient.study

    @property
    def fractions(self) -> int:
        return self.protocol.fractions

    @property
    def scenario_count(self) -> int:
        return len(self.scenario_errors) or 1

    @property
    def phases(self) -> "tuple[Course, ...]":
        return (self,)

    @property
    def demands(self) -> tuple[Demands, ...]:
        return self.protocol.demands

    @property
    def criteria(self) -> list[AnyCriterion]:
        return [criterion for own in self.demands for criterion in own.criteria]

    @property
    def has_protocol(self) -> bool:
        return any(own.is_in_protocol for own in self.demands)

    @property
    def dose_unit(self) -> str:
        return "Gy" if self.rbe == 1 and not self.biology.alpha else "Gy(RBE)"

    def unit_of(self, criterion: AnyCriterion) -> str:
        if isinstance(criterion, RankedGoal) and criterion.spelled.equivalent:
            return f"Gy {criterion.spelled.equivalent.kind}"
        metric = criterion.spelled.own_metric if isinstance(criterion, RankedGoal) else criterion.metric
        return metric.unit if metric and not metric.is_dose else UNITS.get(criterion.quantity, self.dose_unit)

    @property
    def has_scenarios(self) -> bool:
        """Whether robustness has more than one dose to look at."""
        return self.scenario_count > 1 or len(self.phases) > 1

    @property
    def known_errors(self) -> tuple[Scenario, ...]:
        """`scenario_errors`, if there are several scenarios and these are theirs."""
        return self.scenario_errors if 1 < len(self.scenario_errors) == self.scenario_count else ()

    @property
    def phase_scenarios(self) -> dict[str, int]:
        """For each breathing phase, the index of its scenario with no error. If there are any, the nominal dose is
        the 4D dose."""
        errors = enumerate(self.known_errors)
        return {own.phase: index for index, own in errors if own.phase and own == Scenario(phase=own.phase)}

    @property
    def scenario_names(self) -> list[str]:
        """The scenarios' names, by their errors or else by their place among the dij's filled cells."""
        numbered = ["nominal", *(f"scenario {index + 1}" for index in range(1, self.scenario_count))]
        return [errors.name for errors in self.known_errors] or numbered

    def view(self, voxels: Ints, quantity: Quantity = Quantity.DOSE, scope: Scope = WHOLE) -> View:
        beams = None if scope.beam is None else (scope.beam - 1,)
        return View(voxels, quantity, self.ct_phase, beams, self._earlier_in(quantity, scope))

    def _earlier_in(self, quantity: Quantity, scope: Scope) -> Floats | None:
        return self.earlier.gy if self.earlier and quantity is Quantity.DOSE and scope.has_earlier else None

    @property
    def prescribed(self) -> Scope:
        """The dose that the prescription, the safeguards and the guard are about."""
        return self.protocol.prescribed

    def is_held_to_prescription(self, scope: Scope) -> bool:
        """Tell whether a dose in this scope says anything of the prescribed one. A sum says nothing of its part."""
        return not (self.earlier and self.prescribed.is_plan_only and scope.has_earlier)

    def credited_gy(self, index: int) -> float:
        """Return how much of a target's prescription the earlier dose has given, per fraction."""
        return self.earlier_mean_gy(index) if self.prescribed.has_earlier else 0.0

    def earlier_mean_gy(self, index: int) -> float:
        """Return the mean earlier dose per fraction, in a structure as drawn."""
        if self.earlier is None or not self.points(index).has_figures:
            return 0.0
        return self.summed_points(index).distribution(self.earlier.gy).mean

    def quantity_of(self, goal: Objective | Constraint) -> Quantity:
        return self.biology.optimised if goal.quantity is Quantity.DOSE and goal.names_a_dose else goal.quantity

    @cached_property
    def whole_voxels(self) -> tuple[Ints, ...]:
        """Each structure on the dose grid, overlaps and all."""
        grid = self.dose_grid
        return tuple(
            self.memo.get(("voxels", index), [own, grid], None, partial(own.voxels_on, grid))
            for index, own in enumerate(self.structures)
        )

    @cached_property
    def computed_region(self) -> ComputedRegion:
        sources = self.dose_grid, self._dosed_voxels(), self.structures
        make = partial(ComputedRegion.of, *sources, self.whole_voxels)
        return self.memo.get("region", [*sources[:2], *self.structures], None, make)

    def _dosed_voxels(self) -> Bools:
        return np.ones(self.dose_grid.size, np.bool_) if self.is_dosed is None else self.is_dosed

    def points(self, index: int, *, after_overlap: bool = False) -> Points:
        """Return a structure as drawn: all of it, or what its objectives keep. Every figure shown is of these
        points."""
        own = self.structures[index]
        pairs = zip(self.structures, self.demands, strict=True) if after_overlap else ()
        stronger = tuple(other for other, asked in pairs if asked.is_optimised and other.priority < own.priority)
        return self._points(index, stronger)

    def _points(self, index: int, without: tuple[Structure, ...]) -> Points:
        own, region, earlier = self.structures[index], self.computed_region, self.earlier
        make = partial(Points.of, own, region, without, [part.grid for part in earlier.parts] if earlier else [])
        return self.memo.get(
            ("points", index, tuple(s.name for s in without)), [own, region, earlier, *without], None, make
        )

    def own_points(self, index: int) -> Points:
        """Return the points of a target that lie in no target of a higher dose, for the prescribed dose."""
        higher = tuple(self.structures[i] for i, dose_gy in self.targets.items() if dose_gy > self.targets[index])
        return self._summed(self._points(index, higher), Quantity.DOSE, self.prescribed)

    def points_around(self, index: int, scope: Scope) -> Points:
        """Return the points of the patient outside a structure."""
        own, voxels = self.structures[index], self.whole_voxels
        body = max(range(len(voxels)), key=lambda other: self.structures[other].volume_cc)
        if body != index and np.isin(voxels[index], voxels[body], assume_unique=True).sum() > voxels[index].size / 2:
            return self._summed(self._points(body, (own,)), Quantity.DOSE, scope)

        def make() -> Points:
            grown = with_margins(own.voxels, own.grid, ((_AROUND_MM,) * 2,) * 3)
            return Points.of(Structure("", own.kind, own.grid, grown), self.computed_region, (own,))

        return self._summed(
            self.memo.get(("around", index), [own, self.computed_region], None, make), Quantity.DOSE, scope
        )

    def _summed(self, points: Points, quantity: Quantity, scope: Scope, equivalent: Equivalent | None = None) -> Points:
        earlier = None if self._earlier_in(quantity, scope) is None else self.earlier
        if not (earlier or equivalent):
            return points
        make = partial(SummedPoints.on, points, earlier, equivalent)
        return self.memo.get(("summed", id(points), bool(earlier), equivalent), [points], None, make)

    def summed_points(
        self,
        index: int,
        quantity: Quantity = Quantity.DOSE,
        scope: Scope = WHOLE,
        equivalent: Equivalent | None = None,
        *,
        after_overlap: bool = False,
    ) -> Points:
        """Return `points` for the `values` of this quantity and scope, with any earlier dose from its own grid."""
        return self._summed(self.points(index, after_overlap=after_overlap), quantity, scope, equivalent)

    def normalized_figure_gy(self, dose: Floats, volume_percent: float | None) -> float:
        """Return D at that volume, or with None the mean, of the main target as drawn, in the prescribed dose.

        No output shows less for it.
        """
        assert self.prescription is not None
        earlier = self._earlier_in(Quantity.DOSE, self.prescribed)
        points = self.summed_points(self.prescription[0], scope=self.prescribed)
        found = points.distribution(dose if earlier is None else dose + earlier)
        return found.mean if volume_percent is None else found.surely_at_volume(volume_percent)

    @cached_property
    def objective_voxels(self) -> tuple[Ints, ...]:
        """Each structure on the dose grid, less the voxels of optimised structures that outrank it."""
        return resolve_overlap(
            self.structures, self.whole_voxels, [own.is_optimised for own in self.demands], self.dose_grid
        )

    @property
    def optimised(self) -> list[tuple[int, Demands]]:
        """The structures whose objectives count, each by its index. matRad skips the empty and the IGNORED."""
        return [
            (index, own)
            for index, own in enumerate(self.demands)
            if own.is_optimised and self.objective_voxels[index].size
            if self.structures[index].kind is not StructureKind.IGNORED
        ]

    def account_for_skipped(self, is_needed: Callable[[int], bool], consequence: str) -> None:
        """Warn of each structure whose goals count for nothing, and refuse the case if such a one is needed."""
        for index, reason, remedy in self.skipped_structures():
            name = self.structures[index].name
            if is_needed(index):
                raise InputError(f"{self.name}: '{name}' {reason}, so {consequence}; {remedy}")
            log.warning(
                "'%s' %s, so its objectives count for nothing, as in matRad; to use them, %s.", name, reason, remedy
            )

    def skipped_structures(self) -> list[tuple[int, str, str]]:
        """List the structures whose objectives count for nothing, each with the reason and the remedy."""
        found = []
        for index, own in ((index, own) for index, own in enumerate(self.demands) if own.is_wanted):
            # A protocol's goals are about points, so they need no dose voxel.
            needs_voxels = own.is_optimised or own.prescribed_gy
            if self.structures[index].kind is StructureKind.IGNORED:
                found.append((index, "has the type IGNORED", "make it TARGET or OAR"))
            elif not self.whole_voxels[index].size and (needs_voxels or not self.points(index).has_figures):
                found.append((index, "has no voxel on the dose grid", "check its contours, or use a finer dose grid"))
            elif own.is_optimised and not self.objective_voxels[index].size:
                found.append((index, "lies wholly in structures that outrank it", "give it a smaller priority number"))
        return found

    @cached_property
    def prescriptions_gy(self) -> tuple[float, ...]:
        """Each structure's prescribed dose per fraction, which is 0 for all but the targets."""
        pairs = zip(self.structures, self.demands, strict=True)
        return tuple(own.target_dose_gy if s.kind is StructureKind.TARGET else 0.0 for s, own in pairs)

    @property
    def targets(self) -> dict[int, float]:
        """The prescribed dose per fraction of each structure that has one, by its index."""
        return {index: dose_gy for index, dose_gy in enumerate(self.prescriptions_gy) if dose_gy}

    @property
    def prescription(self) -> tuple[int, float] | None:
        """The index of the target with the highest prescribed dose, and that dose in Gy per fraction."""
        return max(self.targets.items(), key=lambda pair: pair[1], default=None)
