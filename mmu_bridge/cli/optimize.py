"""mmu-bridge optimize"""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import mmu_bridge
from mmu_bridge.cli import options
from mmu_bridge.cli.progress import shown_progress
from mmu_bridge.cli.status import CHECK_FAILED
from mmu_bridge.cli.tables import print_written
from mmu_bridge.model.options import Effort, Method


def optimize(
    files: options.CaseFiles,
    out: options.Out,
    min_weight: options.MinWeight = None,
    min_mu: options.MinMu = None,
    max_weight: options.MaxWeight = None,
    max_mu: options.MaxMu = None,
    method: Annotated[
        Method, Option(case_sensitive=False, help="All but the first are the paper's.")
    ] = Method.GRADUATED,
    effort: options.SolveEffort = Effort.NORMAL,
    seed: options.Seed = 0,
    start: Annotated[Path | None, Option(metavar="FILE.mat", help="Weights to start from.")] = None,
    normalize: Annotated[
        str | None, Option(metavar="D95", help="Bring this figure of the target to the prescription.")
    ] = None,
    rounds: Annotated[int | None, Option(metavar="K", help="scd: rounds (20).")] = None,
    steps: Annotated[int | None, Option(metavar="N", help="scd: gradient steps in a round (200).")] = None,
    momentum: Annotated[float | None, Option(metavar="M", help="scd: their momentum (0.95).")] = None,
    no_guard: options.NoGuard = False,
    objectives: options.Objectives = None,
    machine: options.Machine = None,
    template: options.Template = None,
    dicom: options.Dicom = None,
    series: options.Series = None,
    structure_set: options.StructureSet = None,
    physical_dose: options.PhysicalDose = False,
    beam_doses: options.BeamDoses = False,
    with_ct: options.WithCt = False,
    no_report: options.NoReport = False,
    force: options.Force = False,
) -> None:
    """Optimise spot weights under a minimum, and write the plan."""
    from mmu_bridge.api.staging import check_destination
    from mmu_bridge.api.writing import RESULT_NAMES, prepare_dicom, write_prepared

    limits = options.parse_limits(min_weight=min_weight, min_mu=min_mu, max_weight=max_weight, max_mu=max_mu)
    check_destination(out, RESULT_NAMES, force=force)
    case = mmu_bridge.read_case(
        *files, objectives=objectives, machine=machine, dicom=dicom, series=series, structure_set=structure_set
    )
    export = prepare_dicom(case, None, template=template, beam_doses=beam_doses, with_ct=with_ct)
    with shown_progress("Optimising") as progress:
        plan = mmu_bridge.optimize(
            case,
            method=method,
            effort=effort,
            seed=seed,
            start=start,
            normalize=normalize,
            rounds=rounds,
            steps=steps,
            momentum=momentum,
            guard=not no_guard,
            progress=progress,
            **limits,
        )
    written = write_prepared(
        plan, out, export, physical_dose=physical_dose, beam_doses=beam_doses, report=not no_report, force=force
    )
    print_written(plan, written)
    if not plan.constraints_met:
        raise Exit(CHECK_FAILED)
