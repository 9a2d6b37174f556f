"""Many minimums and methods over many cases."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmu_bridge.analysis.sweep_table import by_case, compare_with_reference, write_sweep_table
from mmu_bridge.api.labels import label_files
from mmu_bridge.api.machines import machine_path, read_machine
from mmu_bridge.api.objectives import read_settings
from mmu_bridge.api.optimizing import choose_option
from mmu_bridge.api.staging import PathLike, check_destination, staged_folder
from mmu_bridge.api.sweep_task import CaseTask, Run, run_case
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.options import Effort, Method

_OVERVIEWS = ("sweep.csv", "sweep.html")


def sweep(
    cases: PathLike | Sequence[PathLike],
    folder: PathLike,
    *,
    min_weight: ArrayLike | None = None,
    min_mu: ArrayLike | None = None,
    methods: str | Sequence[str] = "graduated",
    tolerance: float | None = None,
    objectives: PathLike | None = None,
    machine: PathLike | None = None,
    effort: str = "normal",
    seed: int = 0,
    guard: bool = True,
    scheduler: str | None = None,
    force: bool = False,
    progress: Callable[[dict[str, Any]], None] | None = None,
) -> list[dict[str, Any]]:
    """Optimise each case with each method and minimum, write the results, and give sweep.csv's rows.

    Runs that `folder` already holds are not repeated. A run that fails has its reason under "error".

    Args:
        cases: MAT-files, each a whole case.
        min_weight, min_mu: The minimums to try, in one of the two units.
        tolerance: Such as 0.05: recommend the largest minimum whose objective is at most that share above
            the plan with no minimum, which is then run too.
        objectives, machine, effort, seed, guard: As for `read_case` and `optimize`, for all runs.
            The effort applies to the methods that have one.
        scheduler: The address of a Dask scheduler whose workers see the same files.
        force: Replace runs that were made from other inputs.
        progress: Called with each run's row.
    """
    out = Path(folder).absolute()
    files = [cases] if isinstance(cases, str | os.PathLike) else cases
    if not files:
        raise InputError("give at least one MAT-file")
    if tolerance is not None and not 0 <= tolerance < math.inf:
        raise InputError("the tolerance must be a finite number, 0 or more")
    runs = _runs(min_weight, min_mu, [methods] if isinstance(methods, str) else methods, tolerance is not None)
    effort = choose_option(Effort, effort).value
    if effort != Effort.NORMAL and not any(Method(run.method).has_effort for run in runs):
        raise InputError(f"the method {runs[0].method} has no effort to choose; leave it out")
    # A sweep's own table and page are made anew from its runs; anybody else's are not replaced unasked.
    is_rerun = os.path.isdir(out / "runs")  # noqa: PTH112 (pathlib can raise)
    check_destination(folder, _OVERVIEWS, force=force or is_rerun)
    if machine is not None:
        read_machine(machine)
    read_settings(objectives)
    objectives_file = None if objectives is None else Path(objectives).absolute()
    machine_file = None if machine is None else machine_path(machine).absolute()
    tasks = [
        CaseTask(name, file.absolute(), out, runs, objectives_file, machine_file, effort, seed, guard, force)
        for file, name in label_files(files, "_").items()
    ]
    if scheduler is None:
        rows = [row for task in tasks for row in run_case(task, progress)]
    else:
        from mmu_bridge.api.sweep_cluster import run_on_cluster

        rows = run_on_cluster(tasks, scheduler, progress)
    for own in by_case(rows).values():
        compare_with_reference(own, tolerance)
    if all(row["error"] for row in rows):
        raise InputError(f"every run failed. The first: {rows[0]['error']}")

    from mmu_bridge.analysis.sweep_page import write_sweep_page

    with staged_folder(folder, _OVERVIEWS, force=True) as scratch:
        write_sweep_table(rows, scratch / "sweep.csv")
        write_sweep_page(rows, tolerance, scratch / "sweep.html")
    return rows


def _runs(
    min_weight: ArrayLike | None, min_mu: ArrayLike | None, methods: Sequence[str], with_zero: bool
) -> tuple[Run, ...]:
    if (min_weight is None) == (min_mu is None):
        raise InputError("give the minimums as --min-weight or as --min-mu (min_weight or min_mu in Python)")
    try:
        given = np.array(min_mu if min_weight is None else min_weight, dtype=np.float64).reshape(-1)
    except (TypeError, ValueError):
        raise InputError("the minimums must be a list of numbers") from None
    if not (given.size and methods and (np.isfinite(given) & (given >= 0)).all()):
        raise InputError("give one or more methods, and one or more minimums that are finite and not negative")
    minimums = sorted({abs(float(f"{value:.12g}")) for value in given} | ({0.0} if with_zero else set()))
    names = dict.fromkeys(choose_option(Method, method).value for method in methods)
    return tuple(Run(name, minimum, "mu" if min_weight is None else "weight") for name in names for minimum in minimums)
