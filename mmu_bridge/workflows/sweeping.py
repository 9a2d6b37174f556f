"""Plan many cases, each with many minimums, methods, times or limits of a goal."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mmu_bridge.analysis.cohort import NAME_COLUMNS, dose_rate_rows, goal_rows, name_lines, wide_rows
from mmu_bridge.analysis.sweep_table import COLUMNS, Row, by_case, compare_with_reference, write_table
from mmu_bridge.intake.cohort import Member, read_cohort, tables_of
from mmu_bridge.intake.found_names import found_names
from mmu_bridge.intake.machines import machine_path, read_machine
from mmu_bridge.intake.objectives import read_settings
from mmu_bridge.intake.protocol import Protocol
from mmu_bridge.intake.varying import Variation
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.name_matching import matches_of
from mmu_bridge.options.anatomy import ImportOptions, RegistrationChoice
from mmu_bridge.options.spec import Kind, PathLike, ProtocolValue, path_of
from mmu_bridge.options.sweeping import OF_ANATOMY, SweepOptions
from mmu_bridge.results.labels import label_files
from mmu_bridge.results.staging import check_destination, staged_folder
from mmu_bridge.runtime.spelling import spell
from mmu_bridge.workflows.cluster import one_for_each_worker
from mmu_bridge.workflows.sweep_runs import Run, runs_of
from mmu_bridge.workflows.sweep_task import CaseTask, run_case

log = logging.getLogger(__name__)

TABLES = ("structures.csv", "cohort.csv", "scorecard.csv", "dose_rate.csv")
_OVERVIEWS = ("sweep.csv", "sweep.html", *TABLES)
_NOT_SHARED = "the worker's results are not in the output folder here; use a folder that all machines share"


def run_sweep(
    cases: PathLike | Sequence[PathLike],
    folder: PathLike,
    options: SweepOptions,
    progress: Callable[[Row], None] | None,
    say: Callable[[str], None] = log.info,
) -> list[Row]:
    """Return a row for each run, or in a dry run one for each patient and name. `say` gets the list of names."""
    out, files = Path(folder).absolute(), [cases] if isinstance(cases, str | os.PathLike) else cases
    runs = _checked_runs(options)
    members = read_cohort(files, _absolute(options), partial(label_files, separator="_"))
    # A sweep's own tables and page are made anew from its runs; anybody else's are not replaced unasked.
    is_rerun = os.path.isdir(out / "runs")  # noqa: PTH112 (pathlib can raise)
    inputs = [*options.paths(), *(own.source for own in members.values())]
    check_destination(folder, _OVERVIEWS, force=options.force or is_rerun, inputs=inputs)
    if within := [own.source for own in members.values() if out.resolve().is_relative_to(own.source.resolve())]:
        raise InputError(
            f"{folder} lies in {within[0]}, so its plans would be read as the patient's; give another place"
        )
    tasks = [_task(name, member, out, runs) for name, member in members.items()]
    if all(task.member.error for task in tasks):
        raise InputError(tasks[0].member.error)
    names = [row for task in tasks for row in _name_rows(task)]
    if names:
        say("\n".join(name_lines(names)))
    if options.dry_run:
        return names
    if options.scheduler is None:
        rows = [row for task in tasks for row in run_case(task, progress)]
    else:
        rows = _run_on_cluster(tasks, options.scheduler, progress)
    for own in by_case(rows).values() if options.vary is None else ():
        compare_with_reference(own, options.tolerance)
    if all(row["error"] for row in rows):
        raise InputError(f"every run failed. The first: {rows[0]['error']}")

    from mmu_bridge.analysis.sweep_page import write_sweep_page

    with staged_folder(
        folder, _OVERVIEWS, force=True, is_earlier=lambda _: Path(folder, "sweep.csv").exists()
    ) as scratch:
        write_table(rows, COLUMNS, scratch / "sweep.csv")
        for name, details in zip(TABLES, (names, wide_rows(rows), goal_rows(rows), dose_rate_rows(rows)), strict=True):
            if details:
                write_table(details, list(details[0]), scratch / name)
        write_sweep_page(rows, names, options.tolerance, scratch / "sweep.html")
    return rows


def _checked_runs(options: SweepOptions) -> tuple[Run, ...]:
    """Return each case's runs, and refuse all that would fail for every patient alike."""
    runs = runs_of(options, None if options.machine is None else read_machine(options.machine))
    for group in OF_ANATOMY:
        group.among(vars(options))
    for run in runs:
        _ = run.limit_options(options), run.solver_options(options)
    if isinstance(options.objectives, ProtocolValue) and options.objectives._file.has_code:
        raise InputError(
            "a sweep resumes by its inputs, and cannot tell if a Metric has changed; call `optimize` in a loop"
        )
    if options.vary is not None:
        Variation.of(options.vary)
        if options.tolerance is not None:
            raise InputError(f"plans for different limits have no common objective; drop {spell('tolerance')}", "vary")
        if vars(options)["mcsquare"] is not None:
            raise InputError(
                f"Monte Carlo's noise would blur the steps; drop {spell('mcsquare')}, and plan the limit that you "
                "choose with it",
                option="vary",
            )
    return runs


def _absolute(options: SweepOptions) -> SweepOptions:
    """Return the options with absolute paths, which hold on any worker."""
    changes: dict[str, Any] = {} if options.machine is None else {"machine": machine_path(options.machine).absolute()}
    for name in set(options.changed()) - {"machine", "patients"}:
        value, kind = getattr(options, name), options.options()[name].kind
        if kind is Kind.PATH and not isinstance(value, ProtocolValue):
            changes[name] = Path(value).absolute()
        elif kind is Kind.DOSES:
            changes[name] = [path_of(own, name).absolute() for own in value]
    if path := RegistrationChoice.among(vars(options)).registration_path:
        changes["registration"] = path.absolute()
    return replace(options, **changes)


def _task(name: str, member: Member, out: Path, runs: tuple[Run, ...]) -> CaseTask:
    options = member.options
    variation = None if options.vary is None else Variation.of(options.vary)
    varied: Mapping[float | None, Protocol] = {}
    limits, unit = list[float | None](variation.limits if variation else [None]), ""
    try:
        if not member.error:
            read_settings(options.objectives)
            if variation:
                protocol = Protocol._of_tables(tables_of(options.objectives))
                varied, unit = dict(variation.protocols(protocol).items()), variation.unit_in(protocol)
                _check_varied_structure(member, variation.goal_in(protocol).structure)
    except InputError as error:
        member = replace(member, error=str(error))
    subject = variation.subject if variation else ""
    return CaseTask(
        name,
        member,
        out,
        tuple(replace(run, varied=subject, limit=own) for run in runs for own in varied or limits),
        varied,
        unit,
    )


def _check_varied_structure(member: Member, name: str) -> None:
    """Refuse a patient whose varied goal would be skipped. Their plans would differ by chance, and not by the limit."""
    for own in found_names(member.source, ImportOptions.among(vars(member.options))):
        if not own.structure and matches_of(name, [own.name]):
            remark = f" ({own.remark})" * bool(own.remark)
            raise InputError(
                f"the patient has no {name}{remark}, so its limit cannot be varied; give its name, or leave them out",
                option="vary",
            )


def _name_rows(task: CaseTask) -> list[Row]:
    """Return what each name of the protocol finds in a patient, or one row with what is wrong with them."""
    member = task.member
    try:
        if member.error:
            raise InputError(member.error)
        found: list[Sequence[str]] = [*found_names(member.source, ImportOptions.among(vars(member.options)))]
    except InputError as error:
        found = [("", "", " ".join(str(error).split()))]
    if member.compared and not os.path.exists(str(member.compared.source)):  # noqa: PTH110 (pathlib can raise)
        found.append(("", "", f"{member.compared.source}: there is no such dose to compare with; check the path"))
    return [dict(zip(NAME_COLUMNS, (task.name, *own), strict=True)) for own in found]


def _run_on_cluster(tasks: Sequence[CaseTask], address: str, on_row: Callable[[Row], None] | None) -> list[Row]:
    """Run the tasks. A dead worker's task is taken up by another, which goes on from the runs on disk."""
    rows: dict[str, list[Row]] = {}
    for task, result in one_for_each_worker(address, run_case, tasks):
        rows[task.name] = task.failed(result) if isinstance(result, Exception) else result
        if any(row["weights"] and not (task.out / row["weights"]).is_file() for row in rows[task.name]):
            rows[task.name] = task.failed(InputError(_NOT_SHARED))
        if on_row:
            for row in rows[task.name]:
                on_row(row)
    return [row for task in tasks for row in rows[task.name]]
