"""Turn a CT with structures into a case file with spots and their dose, without MATLAB."""

import logging
from pathlib import Path
from typing import Any

from mmu_bridge.dose import DEFAULT_ENGINE, MatrixEngine, MatrixEngineMaker, Progress, matrices_of
from mmu_bridge.intake.boli import record_boli
from mmu_bridge.intake.setup import Setup, arranged, set_up
from mmu_bridge.intake.workspace_patient import workspace_variables
from mmu_bridge.matrad import case_writer
from mmu_bridge.matrad.biology import LET_MATRIX
from mmu_bridge.matrad.ct import with_assumptions
from mmu_bridge.matrad.dose_writer import dij_variable, scenario_model, stf_variable
from mmu_bridge.matrad.matfile.mat5_writer import write_matfile
from mmu_bridge.options.anatomy import DoseOptions, ImportOptions
from mmu_bridge.results.staging import check_file_destination, staged_file
from mmu_bridge.workflows.cluster import dose_workers
from mmu_bridge.workflows.needs import needs_of_file, require

log = logging.getLogger(__name__)


def write_dose_case(
    source: Path,
    out: Path,
    import_options: ImportOptions,
    options: DoseOptions,
    progress: Progress,
    make_engine: MatrixEngineMaker = DEFAULT_ENGINE,
) -> Path:
    check_file_destination(out, force=options.force, inputs=[source, *import_options.paths(), *options.paths()])
    with dose_workers(options.scheduler) as workers:
        arrangement = arranged(source, import_options, options)
        if arrangement.patient.planning.fractions is None:
            log.warning("No number of fractions is known. To optimise the case, set fractions in an objectives file.")
        setup = set_up(arrangement, options, workers)
        engine = setup.engine(workers, make_engine)
        require(needs_of_file(setup, engine), setup, out, is_file=True)
        variables = _variables(setup, engine, progress)
        with staged_file(out, force=options.force, inputs=arrangement.patient.read_files) as scratch:
            write_matfile(scratch, variables)
    return out


def _variables(setup: Setup, engine: MatrixEngine, progress: Progress) -> dict[str, Any]:
    arrangement, options, layout, further = setup.arrangement, setup.options, setup.layout, setup.weightings
    patient, machine, uncertainty = arrangement.patient, arrangement.machine, options.uncertainty
    spots = setup.calibrated_spots()
    matrices = matrices_of(engine, uncertainty.scenarios, further.values(), progress)
    pln = case_writer.pln_variable(
        arrangement.aims,
        patient.planning.fractions,
        setup.rbe,
        particle=machine.particle,
        spot_spacing_mm=min(setup.spacings_mm),
        dose_resolution_mm=setup.dose_grid.spacing_mm,
    )
    if setup.model:
        pln |= {"bioModel": str(setup.model), "propOpt": {"quantityOpt": patient.planning.quantity}}
    if LET_MATRIX in further:
        pln["propDoseCalc"]["calcLET"] = 1
    if patient.outline or options.all_matter:
        pln["propDoseCalc"]["ignoreOutsideDensities"] = 0
    grids = patient.image.grid, setup.dose_grid
    dij = dij_variable(matrices, uncertainty, layout, spots, *grids, setup.rbe, list(further), setup.tissue)
    if options.machine is not None:
        fingerprint = machine.beam_model.fingerprint if machine.beam_model else ""
        dij["mmuBridge"] = dij.get("mmuBridge", {}) | {"machine": machine.name, "beamModel": fingerprint}
    record_boli(dij, arrangement.aims)
    return workspace_variables(patient, arrangement.protocol) | {
        "pln": pln | {"machine": layout.machine_name, "multScen": scenario_model(uncertainty)},
        "stf": stf_variable(layout, spots, setup.spacings_mm),
        "dij": with_assumptions(dij, setup.assumptions),
    }
