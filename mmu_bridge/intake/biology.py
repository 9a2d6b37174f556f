"""Read a case's biology and CT phases from its workspace."""

from dataclasses import replace

import numpy as np

from mmu_bridge.matrad.biology import read_biology, tissue_of
from mmu_bridge.matrad.dij import read_matrices
from mmu_bridge.matrad.workspace import Workspace
from mmu_bridge.model.biology.quantities import Biology
from mmu_bridge.model.case import Case, Phase
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.structure import Structure
from mmu_bridge.model.goals.evaluation import VOXEL_WISE
from mmu_bridge.model.goals.protocol import all_goals
from mmu_bridge.runtime.assumptions import assume


def read_phases(workspace: Workspace, *, is_constant: bool) -> list[Phase]:
    """Read each CT phase. With `is_constant`, a constant RBE was asked for in place of pln's quantity."""
    dij, asked = workspace.dij, None if is_constant else workspace.asked
    if is_constant and workspace.asked:
        assume("The objectives file's rbe is a constant one, so pln's biological quantity is not used.")
    return [
        Phase(
            read_matrices(dij, "physicalDose", phase) if index else dij.scenarios,
            replace(own, has_own_tissue=own.tissue is not None or not (asked or own.let)),
            workspace.probabilities[index],
        )
        for index, phase in enumerate(dij.phases)
        for own in [read_biology(dij, asked, phase)]
    ]


def following_protocol(case: Case) -> Case:
    """Give each phase the protocol's threshold of dirty dose, and the structures' tissues unless it has its own."""
    if case.later_phases:
        _require_4d_goals(case)
    first, *later = (Phase(own.scenarios, _biology(own), own.scenario_probabilities) for own in case.phases)
    return replace(case, **vars(first), later_phases=tuple(later))


def _biology(case: Case) -> Biology:
    """Return the very same object if nothing changes, so that the solver's tiles are kept."""
    own, kev_um = case.biology, case.protocol.dirty_kev_um
    if not own.has_own_tissue:
        tissue = tissue_of(case.structures, case.objective_voxels, case.dose_grid.size)
        if own.tissue is None or not all(map(np.array_equal, tissue, own.tissue)):
            own = replace(own, tissue=tissue)
    return own if own.dirty_kev_um == kev_um else replace(own, dirty_kev_um=kev_um)


def with_derived_tissues(structures: tuple[Structure, ...]) -> tuple[Structure, ...]:
    """Give each derived structure the alpha and beta of the drawn one that owns most of its voxels."""
    drawn = sorted((own for own in structures if not own.is_derived), key=lambda own: -own.priority)
    if len(drawn) == len(structures) or all(own.tissue == Structure.tissue for own in drawn):
        return structures
    owner = np.full(drawn[0].grid.size, len(drawn), np.int16)
    for index, own in enumerate(drawn):
        owner[own.voxels] = index

    def tissue_in(derived: Structure) -> tuple[float, float]:
        return drawn[np.bincount(owner[derived.voxels], minlength=len(drawn))[: len(drawn)].argmax()].tissue

    return tuple(replace(own, tissue=tissue_in(own)) if own.is_derived else own for own in structures)


def _require_4d_goals(case: Case) -> None:
    if case.has_protocol:
        _require_goals_in_phases(case)
    for index, asked in case.optimised:
        structure = case.structures[index]
        if any(objective.robustness in VOXEL_WISE for objective in asked.objectives):
            raise InputError(f"'{structure.name}' has a voxel-wise worst case, but its voxels move in 4D; use OWC")
        if any(constraint.robustness in VOXEL_WISE for constraint in asked.constraints):
            raise InputError(
                f"'{structure.name}' has a constraint on a voxel-wise worst case, but its voxels move in 4D; make it "
                "an objective with OWC, or set pln.propOpt.scen4D = 1"
            )
        if asked.constraints:
            assume(f"As in matRad, the constraints on '{structure.name}' hold in the first of the CT phases alone.")
        if not all(phase.objective_voxels[index].size for phase in case.phases):
            raise InputError(f"'{structure.name}' has no voxel in one of the CT phases; leave that out of scen4D")


def _require_goals_in_phases(case: Case) -> None:
    first, *later = case.phases
    for phase in later:
        if phase.scenario_count != first.scenario_count:
            raise InputError("its CT phases differ in their error scenarios; compute the dij again, with all in each")
        for goal, own in zip(all_goals(first), all_goals(phase), strict=True):
            if goal.is_judged != own.is_judged:
                raise InputError(f"'{goal.name}' has no voxel in one of the CT phases; leave that out of scen4D")
    if any(own.rate_goals for own in case.demands):
        raise InputError("a goal on the dose rate is about one CT phase; set pln.propOpt.scen4D = 1, or drop it")
    assume(
        "A dij has no warp between its CT phases, and so no 4D dose. The protocol's goals hold in each phase instead, "
        "on that one's own structures, and the scorecard has the worst."
    )
