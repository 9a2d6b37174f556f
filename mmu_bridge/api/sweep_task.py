"""All of a sweep's runs on one case: what one process, or one worker of a cluster, does."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mmu_bridge import __version__
from mmu_bridge.analysis.summary import summarize
from mmu_bridge.analysis.sweep_table import Row, figures_of, new_row
from mmu_bridge.api.machines import read_machine
from mmu_bridge.api.optimizing import optimize
from mmu_bridge.api.reading import read_case
from mmu_bridge.api.staging import check_destination, staged_folder
from mmu_bridge.api.writing import write_summary
from mmu_bridge.matrad.weights import write_weights_file
from mmu_bridge.model.case import Case
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.options import Effort, Method

_INPUTS = "inputs.json"
_RUN_NAMES = ("weights.mat", "summary.json", _INPUTS)


@dataclass(frozen=True)
class Run:
    method: str
    minimum: float
    unit: str
    """'weight' or 'mu'."""

    @property
    def name(self) -> str:
        return f"{self.method}_{self.unit}_{self.minimum:.12g}"


@dataclass(frozen=True)
class CaseTask:
    """Paths are absolute, so that they hold on any worker."""

    name: str
    file: Path
    out: Path
    runs: tuple[Run, ...]
    objectives: Path | None
    machine: Path | None
    effort: str
    seed: int
    guard: bool
    force: bool

    def row(self, run: Run, **known: Any) -> Row:
        return new_row(case=self.name, method=run.method, minimum=run.minimum, minimum_unit=run.unit, **known)

    def failed(self, error: BaseException) -> list[Row]:
        return [self.row(run, error=_reason(error)) for run in self.runs]


def run_case(task: CaseTask, on_row: Callable[[Row], None] | None = None) -> list[Row]:
    """Each run is kept on disk as it ends, so a second attempt goes on from there. A failure becomes its row."""

    @cache
    def case() -> Case | Exception:
        try:
            return read_case(task.file, objectives=task.objectives, machine=task.machine)
        except Exception as error:  # kept, so that a bad file is read once and not for every run
            return error

    @cache
    def inputs() -> dict[str, Any]:
        return _fingerprint(task)

    rows = []
    for run in task.runs:
        folder = task.out / "runs" / task.name / run.name
        try:
            summary = _earlier(folder, inputs(), force=task.force) or _solve(task, run, case(), folder, inputs())
            weights = (folder / "weights.mat").relative_to(task.out).as_posix()
            rows.append(task.row(run, weights=weights, **figures_of(summary)))
        except Exception as error:  # one run, however it fails, must not stop a cohort
            rows.append(task.row(run, error=_reason(error)))
        if on_row:
            on_row(rows[-1])
    return rows


def _reason(error: BaseException) -> str:
    return " ".join((str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}").split())


def _fingerprint(task: CaseTask) -> dict[str, Any]:
    machine = None
    if task.machine:  # as it is read, which takes in its tables and leaves out its comments
        settings = json.dumps(asdict(read_machine(task.machine)), default=np.ndarray.tolist)
        machine = hashlib.sha256(settings.encode()).hexdigest()
    objectives = _digest(task.objectives) if task.objectives else None
    files = {"case": _digest(task.file), "objectives": objectives, "machine": machine}
    return files | {"effort": task.effort, "seed": task.seed, "guard": task.guard, "software_version": __version__}


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None


def _earlier(folder: Path, inputs: dict[str, Any], *, force: bool) -> dict[str, Any] | None:
    """The summary of this very run, if it is there whole."""
    try:
        recorded, summary = (json.loads((folder / name).read_bytes()) for name in (_INPUTS, "summary.json"))
    except (OSError, ValueError):
        return None
    if recorded == inputs:
        return dict(summary) if (folder / "weights.mat").is_file() else None
    if not force:
        changed = ", ".join(name for name, value in inputs.items() if recorded.get(name) != value)
        raise InputError(
            f"{folder} holds a run with another {changed}; choose another folder, or replace it with --force"
        )
    return None


def _solve(task: CaseTask, run: Run, case: Case | Exception, folder: Path, inputs: dict[str, Any]) -> dict[str, Any]:
    if isinstance(case, Exception):
        raise case
    check_destination(folder, _RUN_NAMES, force=True)
    minimum: dict[str, Any] = {f"min_{run.unit}": run.minimum}
    effort = task.effort if Method(run.method).has_effort else Effort.NORMAL
    plan = optimize(case, method=run.method, effort=effort, seed=task.seed, guard=task.guard, **minimum)
    with staged_folder(folder, _RUN_NAMES, force=True) as scratch:
        write_weights_file(plan, scratch / "weights.mat")
        write_summary(plan, scratch / "summary.json")
        (scratch / _INPUTS).write_text(json.dumps(inputs, indent=2) + "\n", encoding="utf-8")
    return summarize(plan)
