"""Many minimums and methods over many cases."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mmu_bridge.analysis.sweep_table import Row, by_case, compare_with_reference, write_sweep_table
from mmu_bridge.intake.machines import machine_path, read_machine
from mmu_bridge.intake.objectives import read_settings
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.spelling import spell
from mmu_bridge.options.planning import Solving, Sweeping
from mmu_bridge.options.spec import PathLike
from mmu_bridge.results.labels import label_files
from mmu_bridge.results.staging import check_destination, staged_folder
from mmu_bridge.workflows.sweep_cluster import run_on_cluster
from mmu_bridge.workflows.sweep_task import CaseTask, Run, run_case

_OVERVIEWS = ("sweep.csv", "sweep.html")


def run_sweep(
    cases: PathLike | Sequence[PathLike], folder: PathLike, options: Sweeping, progress: Callable[[Row], None] | None
) -> list[Row]:
    out = Path(folder).absolute()
    files = [cases] if isinstance(cases, str | os.PathLike) else cases
    if not files:
        raise InputError("give at least one MAT-file")
    runs, tolerance = _runs(options), options.tolerance
    if not any("effort" in method.takes for method in options.methods):
        Solving(method=options.methods[0], effort=options.effort)  # which refuses an effort
    # A sweep's own table and page are made anew from its runs; anybody else's are not replaced unasked.
    is_rerun = os.path.isdir(out / "runs")  # noqa: PTH112 (pathlib can raise)
    check_destination(folder, _OVERVIEWS, force=options.force or is_rerun)
    if options.machine is not None:
        read_machine(options.machine)
        options = replace(options, machine=machine_path(options.machine).absolute())
    if options.objectives is not None:
        read_settings(options.objectives)
        options = replace(options, objectives=Path(options.objectives).absolute())
    tasks = [CaseTask(name, file.absolute(), out, runs, options) for file, name in label_files(files, "_").items()]
    if options.scheduler is None:
        rows = [row for task in tasks for row in run_case(task, progress)]
    else:
        rows = run_on_cluster(tasks, options.scheduler, progress)
    for own in by_case(rows).values():
        compare_with_reference(own, tolerance)
    if all(row["error"] for row in rows):
        raise InputError(f"every run failed. The first: {rows[0]['error']}")

    from mmu_bridge.analysis.sweep_page import write_sweep_page

    with staged_folder(folder, _OVERVIEWS, force=True) as scratch:
        write_sweep_table(rows, scratch / "sweep.csv")
        write_sweep_page(rows, tolerance, scratch / "sweep.html")
    return rows


def _runs(options: Sweeping) -> tuple[Run, ...]:
    min_weight, min_mu, methods = options.min_weight, options.min_mu, options.methods
    if (min_weight is None) == (min_mu is None):
        raise InputError(f"give the minimums as {spell('min_weight')} or as {spell('min_mu')}")
    try:
        given = np.array(min_mu if min_weight is None else min_weight, dtype=np.float64).reshape(-1)
    except (TypeError, ValueError):
        raise InputError("the minimums must be a list of numbers") from None
    if not (given.size and methods and (np.isfinite(given) & (given >= 0)).all()):
        raise InputError("give one or more methods, and one or more minimums that are finite and not negative")
    minimums = sorted(
        {abs(float(f"{value:.12g}")) for value in given} | (set() if options.tolerance is None else {0.0})
    )
    return tuple(
        Run(name, minimum, "mu" if min_weight is None else "weight") for name in methods for minimum in minimums
    )
