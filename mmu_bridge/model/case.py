"""A case holds everything that an optimisation needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from mmu_bridge.model.arrays import Bools, Floats
from mmu_bridge.model.biology.quantities import Biology, Formula, Matrices, formula
from mmu_bridge.model.course import Course
from mmu_bridge.model.delivery.spots import Spots
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.geometry.structure import Structure
from mmu_bridge.model.goals.demands import Demands
from mmu_bridge.model.goals.objective import Quantity
from mmu_bridge.model.goals.scope import Scope
from mmu_bridge.model.machine.machine import Machine
from mmu_bridge.model.matrix import FineEngine
from mmu_bridge.model.patient import Patient
from mmu_bridge.runtime.memo import Memo


@dataclass(frozen=True, eq=False, repr=False)
class Phase:
    """This holds what a CT phase has of its own, beside the voxels of the structures."""

    scenarios: Matrices
    biology: Biology
    scenario_probabilities: Floats | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Case(Course):
    """A case is a dose-influence matrix with its spots, structures and objectives."""

    scenarios: Matrices
    """One matrix per error scenario, the nominal one first."""
    spots: Spots
    machine: Machine | None = None
    """Set when `spots` holds a machine file's calibration instead of the dij's."""
    later_phases: tuple[Phase, ...] = ()
    """For 4D optimisation. All else is of the first phase, and so is every reported dose."""
    inputs: tuple[Path, ...] = ()
    """The files and folders that it was read from, which no result may replace."""
    assumptions: tuple[str, ...] = ()
    """What had to be assumed or left out when the case was made and read."""
    open_beams: tuple[int, ...] | None = None
    """The indices of the beams that a plan may use, once they are known. Goals on single beams are placed on them."""
    paintings: int | None = None
    """Set if they were asked for. `spots` then has the limits of so many, and any limit that is given is of one."""
    spot_targets: tuple[Structure, ...] = ()
    """The structures that its spots were placed for, if that is known."""
    fine_engine: FineEngine | None = None
    """It is set if an engine computes the matrices, for a patient at rest."""

    def __post_init__(self) -> None:
        expected = (self.dose_grid.size, self.spots.count)
        for influence in (*self.scenarios, *self.biology.alpha, *self.biology.sqrt_beta, *self.biology.let):
            if influence.shape != expected:
                raise InputError(
                    f"the dose-influence matrix is {influence.shape[0]:,} x {influence.shape[1]:,}, but there "
                    f"are {expected[0]:,} dose voxels and {expected[1]:,} spots; compute the dij again"
                )
        super().__post_init__()

    def __repr__(self) -> str:
        scenarios = f", {self.scenario_count} scenarios" * (self.scenario_count > 1)
        return f"<Case: {self.spots.count} spots, {len(self.structures)} structures{scenarios}>"

    def __str__(self) -> str:
        from mmu_bridge.analysis.tables import table_lines

        rows = [
            (
                own.name,
                own.type,
                f"{own.volume_cc:,.1f}",
                f"{gy * self.fractions:.4g}" if gy else "-",
                f"{len(asked.criteria) + len(asked.rate_goals)}",
            )
            for own, gy, asked in zip(self.structures, self.prescriptions_gy, self.demands, strict=True)
        ]
        head = f"{self.fractions} fractions, with doses in {self.dose_unit} on {self.dose_grid.description}"
        return "\n".join(
            [repr(self)[1:-1], head, *table_lines([("Structure", "Type", "cc", "Prescribed", "Goals"), *rows])]
        )

    def matrix(self, scenario: int = 0) -> Any:
        """Return a new SciPy sparse array, whose product with the weights is Gy per fraction times the RBE.

        It has a row for each entry of `plan.dose` and a column for each spot. An earlier dose is not in it.
        """
        from mmu_bridge.model.own_optimiser import whole_matrix

        if not isinstance(scenario, Integral) or not 0 <= scenario < self.scenario_count:
            raise InputError(f"scenario must be a whole number from 0 to {self.scenario_count - 1}, not {scenario!r}")
        if self.biology.alpha:
            raise InputError(f"{self.name}: a dose under a variable RBE is not linear; use `objective` and `gradient`")
        return self.rbe * whole_matrix(self, self.scenarios[scenario])

    def objective(self, weights: ArrayLike) -> float:
        """Return the objective that `evaluate` gives, for weights that are not rounded to a machine's MU."""
        from mmu_bridge.model.own_optimiser import objective_and_gradient

        return objective_and_gradient(self, weights)[0]

    def gradient(self, weights: ArrayLike) -> Floats:
        """Return the derivative of `objective` with respect to each spot's weight."""
        from mmu_bridge.model.own_optimiser import objective_and_gradient

        return objective_and_gradient(self, weights)[1].copy()

    def limits(self, **given: ArrayLike) -> tuple[Floats, Floats]:
        """Return the least and the most weight of each spot that is in use. A spot that must stay off has 0 for both.

        It takes `min_weight`, `min_mu`, `max_weight` and `max_mu`, as `optimize` does.
        """
        from mmu_bridge.model.delivery.limits import resolve_limits
        from mmu_bridge.model.geometry.barred_spots import barred_spots

        limits = resolve_limits(self, **given).only(~barred_spots(self))
        return limits.min_weight.copy(), limits.max_weight.copy()

    @property
    def scenario_count(self) -> int:
        return len(self.scenarios)

    def _dosed_voxels(self) -> Bools:
        return self.scenarios[0].is_dosed

    @cached_property
    def demands(self) -> tuple[Demands, ...]:
        """What is asked of each structure, with a copy for each open beam of what is asked of each."""
        from mmu_bridge.model.goals.beams import demands_on

        if self.open_beams is None:
            return self.protocol.demands
        return demands_on(replace(self, open_beams=None), self.open_beams)

    def dose(self, weights: Floats, scenario: int = 0) -> Floats:
        """Return Gy per fraction, times the RBE, for each voxel number of the dose grid."""
        return self.formula(Quantity.DOSE).of(weights, scenario)

    def values(self, weights: Floats, quantity: Quantity, scope: Scope, scenarios: Sequence[int]) -> list[Floats]:
        """Compute a quantity in some scenarios on the whole grid, with any earlier dose that counts in the scope."""
        if scope.beam is not None and self.spots.layout is not None:
            weights = weights * (self.spots.layout.beam == scope.beam - 1)
        found, earlier = self.formula(quantity).in_scenarios(weights, scenarios), self._earlier_in(quantity, scope)
        return found if earlier is None else [own + earlier for own in found]

    def formula(self, quantity: Quantity) -> Formula:
        with located(self.name):
            return formula(quantity, self.scenarios, self.rbe, self.biology)

    @property
    def phases(self) -> "tuple[Case, ...]":
        """Each CT phase as a case, this one first."""
        return self, *self._later_cases

    @cached_property
    def _later_cases(self) -> "tuple[Case, ...]":
        def moved(index: int) -> Patient:
            own = (replace(s, extent=s.later_voxels[index]) if s.later_voxels else s for s in self.structures)
            return replace(self.patient, structures=tuple(own))

        return tuple(
            replace(self, **vars(phase), patient=moved(index), later_phases=(), ct_phase=index + 1, memo=Memo())
            for index, phase in enumerate(self.later_phases)
        )
