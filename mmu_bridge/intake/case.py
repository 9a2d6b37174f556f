"""Read a Case from files."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mmu_bridge.intake.biology import read_phases
from mmu_bridge.intake.boli import with_recorded_boli
from mmu_bridge.intake.objectives import names_in_dicom, names_in_workspace, read_settings
from mmu_bridge.intake.workspace_patient import WorkspacePlan, without_voxels
from mmu_bridge.matrad.biology import LET_MATRIX, RBE_MATRICES, read_asked, require_same_tissue
from mmu_bridge.matrad.cst import read_left_out, read_overrides, read_structures
from mmu_bridge.matrad.ct import read_assumptions, read_dose_machine
from mmu_bridge.matrad.matfile.node import Node
from mmu_bridge.matrad.scenarios import by_phase
from mmu_bridge.matrad.workspace import Workspace, interpret, read_variables
from mmu_bridge.model.case import Case
from mmu_bridge.model.course import Course
from mmu_bridge.model.delivery.fields import LARGEST_FIELD_MM, within_field
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.geometry.structure import Structure
from mmu_bridge.model.geometry.study import Study
from mmu_bridge.model.goals.demands import PlacedProtocol
from mmu_bridge.model.patient import Patient, Planning
from mmu_bridge.options.planning import ReadOptions
from mmu_bridge.options.spec import PathLike
from mmu_bridge.runtime.assumptions import assume, recorded_assumptions, unsaid_assumptions
from mmu_bridge.runtime.spelling import spell

log = logging.getLogger(__name__)


def case_from(files: Sequence[PathLike], options: ReadOptions) -> Case:
    if not files:
        raise InputError("give at least one MAT-file")
    with recorded_assumptions() as assumed:
        case = _read([Path(file) for file in files], options)
        if options.earlier_dose:
            from mmu_bridge.intake.earlier_dose import with_earlier_dose

            case = with_earlier_dose(case, options)
    return replace(case, assumptions=tuple(dict.fromkeys([*case.assumptions, *assumed])))


def _read(paths: Sequence[Path], options: ReadOptions) -> Case:
    settings = read_settings(options.objectives, lambda: _structure_names(paths, options))
    if options.machine is not None:
        from mmu_bridge.intake.machines import account_for_beam_model, on_machine, read_machine

        machine = read_machine(options.machine, with_kernels=True)
    is_constant = settings is not None and settings.rbe is not None
    matrices = [LET_MATRIX] if options.let or (settings and settings.needs_let) else []
    if not is_constant and read_asked(read_variables(paths, ["pln"]).get("pln")):
        matrices += RBE_MATRICES
    variables = read_variables(paths, matrices=matrices)
    # Only now, as their libraries can load while a large file is inflated.
    from mmu_bridge.intake.building import case_of
    from mmu_bridge.intake.patient import apply_protocol, overridden
    from mmu_bridge.intake.setup import spot_targets

    workspace = interpret(variables, ", ".join(map(str, paths)))
    if settings is not None and settings.scenario_probabilities is not None:
        with located(settings.origin):
            workspace = replace(workspace, probabilities=by_phase(settings.scenario_probabilities, workspace.dij))
    planning = Planning(workspace.fractions, workspace.rbe, is_version_2=workspace.dij.is_version_2)
    planning = overridden(planning, settings)
    if planning.fractions is None:
        raise InputError(
            f"{workspace.name}: there is no pln.numOfFractions, and doses are given for the whole course; "
            "save pln too, or set fractions in an objectives file"
        )
    rbe = planning.rbe
    if rbe is None and (recorded := workspace.dij.node.get("RBE")):
        # matRad records an RBE only for the constant-RBE model, and leaving it out would make the plan that much hot.
        rbe = recorded.number()
        assume(f"There is no pln, so dij.RBE = {rbe:g} is applied. For physical dose, set rbe = 1 in the objectives.")

    drawn = _patient(workspace, options, paths[0])
    if options.dicom is not None and not (settings and settings.replaces_objectives):
        log.warning("DICOM structures have no objectives, and cst's are not used; give %s.", spell("objectives"))
    patient, protocol = apply_protocol(drawn, settings, planning)
    for index, power in patient.overrides.items():
        if power != drawn.overrides.get(index):  # the file that `dose` was given may be given again
            name = patient.structures[index].name
            assume(f"The stopping_power of '{name}' is not in the dij, and has no effect; give it to `dose`.")
    if protocol.needs_let and LET_MATRIX not in matrices:  # which only the cst has told
        workspace = replace(
            workspace, dij=replace(workspace.dij, node=read_variables(paths, ["dij"], [*matrices, LET_MATRIX])["dij"])
        )
    if (options.let or protocol.needs_let) and not workspace.dij.node.get(LET_MATRIX):
        workspace.dij.node.refuse(
            f"has no mLETDose; compute it with pln.propDoseCalc.calcLET = 1, or by `dose` with {spell('let', True)}"
        )
    first, *later = read_phases(workspace, is_constant=is_constant)
    nodes = variables.get("ct"), workspace.dij.node
    with located(workspace.name):
        course = Course(workspace.dij.dose_grid, patient, protocol, 1.0 if rbe is None else rbe, name=workspace.name)
        spots = with_recorded_boli(workspace.spots, workspace.dij.node)
    case = case_of(
        course,
        **vars(first),
        later_phases=tuple(later),
        spots=spots,
        scenario_errors=workspace.errors,
        inputs=tuple(path.absolute() for path in (*paths, *options.paths())),
        assumptions=tuple(sentence for node in nodes for sentence in read_assumptions(node)),
        spot_targets=(*spot_targets(patient.structures, protocol), *_stored_targets(drawn, planning)),
    )
    if first.biology.tissue is not None and case.prescription and not options.dicom:
        target = case.prescription[0]
        with located(case.name):
            require_same_tissue(case.structures[target], case.whole_voxels[target], first.biology.tissue)
    if options.machine is None:
        with located(workspace.name):
            return replace(case, spots=within_field(case.spots, LARGEST_FIELD_MM))
    case = on_machine(case, machine, options.machine)
    account_for_beam_model(machine, case.spots.layout, read_dose_machine(workspace.dij.node))
    return case


def _patient(workspace: Workspace, options: ReadOptions, path: Path) -> Patient:
    dij, cst = workspace.dij, workspace.cst
    if options.dicom is not None:
        if dij.phases != (0,):
            raise InputError(
                "a DICOM folder has the structures of one CT phase; set pln.propOpt.scen4D = 1", option="dicom"
            )
        from mmu_bridge.intake.dicom_source import read_dicom_source

        return read_dicom_source(Path(options.dicom), workspace, options)
    if options.series or options.structure_set:
        raise InputError("a series or a structure set can only be chosen together with a DICOM folder")
    if cst is None:
        raise InputError(
            f"{workspace.name}: there is no 'cst'; save it too, or take the structures from {spell('dicom')}"
        )
    return Patient(
        read_structures(cst, dij.ct_grid, dij.phases),
        workspace.ct,
        workspace.study or Study(),
        path=path,
        stored=WorkspacePlan(cst=without_voxels(cst), ct_grid=dij.ct_grid),
        dij_grid=dij.dose_grid,
        overrides=_readable_overrides(cst),
        left_out=read_left_out(cst),
    )


def _readable_overrides(cst: Node) -> dict[int, float]:
    """Read the overrides if possible. A stored matrix does not depend on them, so a fault must not stop its case."""
    with suppress(InputError):
        return read_overrides(cst)
    return {}


def _stored_targets(drawn: Patient, planning: Planning) -> tuple[Structure, ...]:
    """Return the targets that matRad placed the spots for, which it did by the cst's own objectives."""
    from mmu_bridge.intake.setup import spot_targets

    with suppress(InputError), unsaid_assumptions():
        return spot_targets(drawn.structures, drawn.stored.protocol(drawn.structures, planning))
    return spot_targets(drawn.structures, PlacedProtocol.blank(drawn.structures))


def _structure_names(paths: Sequence[Path], options: ReadOptions) -> list[str]:
    if options.dicom is None:
        return names_in_workspace(paths)
    from mmu_bridge.dicom.read.folder import scan

    return names_in_dicom(scan(Path(options.dicom)))
