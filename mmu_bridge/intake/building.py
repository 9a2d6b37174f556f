"""Build a case, whatever its matrix comes from, and put it under another protocol."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from mmu_bridge.dose import BreathingEngine, ComputedMatrix, MatrixEngine
from mmu_bridge.intake.biology import following_protocol
from mmu_bridge.intake.earlier_dose import require_fractions, require_room
from mmu_bridge.intake.objectives import read_settings
from mmu_bridge.intake.patient import apply_protocol, overridden
from mmu_bridge.intake.refining import Refined
from mmu_bridge.intake.setup import Setup, spot_targets
from mmu_bridge.matrad.biology import LET_MATRIX, QUANTITIES, RBE_MATRICES
from mmu_bridge.model.biology.quantities import Biology, Matrices
from mmu_bridge.model.case import Case
from mmu_bridge.model.course import Course
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.geometry.runs import mask_of
from mmu_bridge.model.geometry.structure import Structure
from mmu_bridge.model.goals.beams import require_named_beams
from mmu_bridge.model.goals.objective import Quantity
from mmu_bridge.model.patient import Patient
from mmu_bridge.options.common import Goals
from mmu_bridge.options.spec import PathLike, ProtocolValue
from mmu_bridge.runtime.assumptions import recorded_assumptions
from mmu_bridge.runtime.spelling import spell

if TYPE_CHECKING:
    from mmu_bridge.settings.objectives_file import ObjectivesFile


def case_of(course: Course, **parts: Any) -> Case:
    """Make the case of a course. `parts` are the fields that it has besides, or that only its matrices tell."""
    with located(course.name):
        case = Case(**{own.name: getattr(course, own.name) for own in fields(Course)} | parts)
    return _checked(replace(case, spot_targets=case.spot_targets or spot_targets(case.structures, case.protocol)))


def _checked(case: Case) -> Case:
    require_named_beams(case)
    with located(case.name):
        return following_protocol(case)


def computed_case(setup: Setup, engine: MatrixEngine) -> Case:
    """Return what reading the file of `dose` would give, with a matrix that is computed as it is needed."""
    arrangement, errors = setup.arrangement, setup.errors
    patient, shape = setup.patient, (setup.dose_grid.size, setup.layout.beam.size)
    assert patient.planning.fractions is not None

    def matrices(name: str = "") -> Matrices:
        weighting = setup.weightings.get(name)
        wanted = errors.scenarios if weighting or not name else []
        return tuple(ComputedMatrix(engine, shape, scenario, weighting) for scenario in wanted)

    with recorded_assumptions() as assumed:
        spots = setup.calibrated_spots()
    alpha, sqrt_beta = map(matrices, RBE_MATRICES)
    biology = Biology(
        QUANTITIES.get(patient.planning.quantity, Quantity.DOSE) if setup.model else Quantity.DOSE,
        str(setup.model or ""),
        alpha,
        sqrt_beta,
        setup.tissue,
        matrices(LET_MATRIX),
        has_own_tissue=setup.tissue is not None or LET_MATRIX not in setup.weightings,
    )
    return case_of(
        Course(setup.dose_grid, patient, arrangement.protocol, setup.rbe, name=str(patient.path)),
        scenarios=matrices(),
        spots=spots,
        scenario_probabilities=np.array(errors.probabilities),
        scenario_errors=tuple(errors.scenarios),
        machine=None if setup.options.machine is None else arrangement.machine,
        biology=biology,
        phase_engine=engine if isinstance(engine, BreathingEngine) else None,
        fine_engine=None if isinstance(engine, BreathingEngine) else Refined(setup, engine),
        assumptions=tuple(dict.fromkeys([*setup.assumptions, *assumed])),
    )


def with_whole_rows(case: Case) -> Case:
    """Return a case whose computed matrices give a solver the spots' halos too, and not as an offset."""

    def whole(matrices: Matrices) -> Matrices:
        return tuple(replace(own, is_exact=True) if isinstance(own, ComputedMatrix) else own for own in matrices)

    def make() -> tuple[Matrices, Biology]:
        own = case.biology
        biology = replace(own, alpha=whole(own.alpha), sqrt_beta=whole(own.sqrt_beta), let=whole(own.let))
        return whole(case.scenarios), biology

    if case.scenarios[0].is_exact:
        return case
    scenarios, biology = case.memo.get("whole rows", [*case.scenarios, case.biology], None, make)
    return replace(case, scenarios=scenarios, biology=biology)


def under_protocol(case: Case, objectives: PathLike | ProtocolValue | None, *, needs_spots: bool) -> Case:
    """Return the case with another protocol, sharing its matrices and all that is unchanged.

    The number of fractions and the RBE stay, unless the protocol sets them.
    """
    if not isinstance(case, Case):
        raise InputError(f"the case must come from `prepare` or `read_case`, but is a {type(case).__name__}")
    before, drawn = case.patient, case.patient.as_read or case.patient
    if (settings := read_settings(objectives, lambda: drawn.roi_names)) is None:
        return case
    with recorded_assumptions() as assumed:
        planning = overridden(replace(before.planning, fractions=case.fractions, rbe=case.rbe), settings)
    if settings.rbe is not None and (case.biology.alpha or case.biology.optimised is not Quantity.DOSE):
        _refuse(settings, "it sets a constant rbe, but the case has a biological model")
    if case.earlier and planning.fractions != case.fractions:
        _refuse(settings, f"it has other fractions than the {case.fractions} that the earlier dose was added for")
    patient, protocol = apply_protocol(drawn, settings, planning)
    _require_same_matter(before, patient, settings)
    if protocol.needs_let and not case.biology.let:
        _refuse(settings, "it has a goal on LET, which the case lacks", f", or {spell('let', True)}")
    given = settings.scenario_probabilities
    if (
        given is not None
        and case.later_phases
        and given != list(np.ravel([own.scenario_probabilities for own in case.phases], order="F"))
    ):
        _refuse(settings, "it has other scenario_probabilities than the case's CT phases")

    known = {own.name: own for own in before.structures}
    structures = tuple(old if _is_same(old := known.get(own.name, own), own) else own for own in patient.structures)
    kept = [own for own in case.assumptions if own not in before.protocol_assumptions]
    if planning.rbe != case.rbe:
        kept = [own for own in kept if not own.startswith("The objectives file sets rbe")]
    other = replace(
        case,
        patient=replace(
            before,
            structures=structures,
            overrides=_overrides_among(structures, before),
            planning=planning,
            as_read=drawn,
            protocol_assumptions=patient.protocol_assumptions,
        ),
        protocol=protocol,
        rbe=planning.rbe or case.rbe,
        open_beams=None,
        assumptions=tuple(dict.fromkeys([*kept, *assumed, *patient.protocol_assumptions])),
        inputs=(*case.inputs, *(path.absolute() for path in Goals(objectives=objectives).paths())),
    )
    if given is not None and not case.later_phases:
        with located(settings.origin):
            other = replace(other, scenario_probabilities=np.array(given))
    other = _checked(other)
    if needs_spots:
        _require_spots(other, settings)
    require_fractions(other)
    require_room(other)
    return other


def _is_same(old: Structure, new: Structure) -> bool:
    compared = "kind", "priority", "tissue", "is_derived", "lacks"
    is_alike = all(getattr(old, name) == getattr(new, name) for name in compared)
    return is_alike and old.has_voxels_of(new)


def _overrides_among(structures: Sequence[Structure], before: Patient) -> dict[int, float]:
    powers = {before.structures[index].name: power for index, power in before.overrides.items()}
    return {index: powers[own.name] for index, own in enumerate(structures) if own.name in powers}


def _require_same_matter(before: Patient, patient: Patient, settings: "ObjectivesFile") -> None:
    """Refuse stopping powers that differ from those that the dose was computed with."""

    def powers(own: Patient) -> dict[str, float]:
        assumed = {i: power for i, matter in own.materials.items() if (power := matter.stopping_power) is not None}
        return {own.structures[index].name: power for index, power in (assumed | dict(own.overrides)).items()}

    old, new = powers(before), powers(patient)
    if before.dij_grid and patient.as_read and new == powers(patient.as_read):  # as the stored matrix has them
        return
    for name in old | new:
        one, other = (next((s for s in own.structures if s.name == name), None) for own in (before, patient))
        if old.get(name) != new.get(name) or not (one and other and one.has_voxels_of(other)):
            _refuse(settings, f"its stopping_power for '{name}' is not the one that the case's dose is computed with")


def _require_spots(case: Case, settings: "ObjectivesFile") -> None:
    for target in (case.structures[index] for index in case.targets if case.spot_targets):
        if not any(own.extent is target.extent for own in case.spot_targets):
            covered = mask_of((own.runs for own in case.spot_targets), target.grid)
            if outside := np.count_nonzero(target.mask() & ~covered):
                volume_cc = outside * target.grid.voxel_volume_cc
                _refuse(settings, f"{volume_cc:.3g} cc of its target '{target.name}' lie outside those that have spots")


def _refuse(settings: "ObjectivesFile", reason: str, other_remedy: str = "") -> NoReturn:
    raise InputError(
        f"{settings.origin}: {reason}; make a new case by giving it to `prepare` or `read_case`{other_remedy}"
    )
