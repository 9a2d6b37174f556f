"""Do all of a sweep's runs on one case, in one process or on one worker of a cluster."""

import json
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mmu_bridge.analysis.dose_rate import dose_rate_figures
from mmu_bridge.analysis.summary import summarize
from mmu_bridge.analysis.sweep_table import Row, describe_run, figures_of, labels_of, new_row
from mmu_bridge.analysis.verdict import cautions, require_deliverable
from mmu_bridge.dicom.read.parsing import is_dicom_path
from mmu_bridge.intake.building import under_protocol
from mmu_bridge.intake.case import case_from
from mmu_bridge.intake.cohort import Member
from mmu_bridge.intake.protocol import Protocol
from mmu_bridge.matrad.matfile.opening import read_matfile
from mmu_bridge.matrad.weights import write_weights_file
from mmu_bridge.model.case import Case
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.plan import Plan
from mmu_bridge.options.anatomy import CompareOptions
from mmu_bridge.options.choices import Method
from mmu_bridge.options.planning import ExportOptions, ReadOptions
from mmu_bridge.options.spec import Kind, ProtocolValue
from mmu_bridge.options.sweeping import OF_ANATOMY
from mmu_bridge.results.earlier import is_of_earlier_result
from mmu_bridge.results.folder import RESULT_NAMES, Extras, ResultFolder, write_json
from mmu_bridge.results.staging import check_destination, staged_file, staged_folder
from mmu_bridge.runtime.assumptions import unsaid_assumptions
from mmu_bridge.runtime.cores import core_count
from mmu_bridge.runtime.meanwhile import meanwhile
from mmu_bridge.runtime.memory_sharing import OverWorkerLimit, claim_memory
from mmu_bridge.runtime.spelling import spell
from mmu_bridge.workflows.direct import Planner, Request, planner_for
from mmu_bridge.workflows.planning import given_plan, optimized_plan
from mmu_bridge.workflows.preloading import for_results
from mmu_bridge.workflows.saved_runs import INPUTS, digest_of, fingerprint, is_current, saved_summary
from mmu_bridge.workflows.sweep_runs import Run

if TYPE_CHECKING:
    from mmu_bridge.analysis.trade_off_page import TradeOffPage

log = logging.getLogger(__name__)

_PROTOCOL, _REPORT = "protocol.toml", "report.html"
_RUN_NAMES = (*RESULT_NAMES, _PROTOCOL, INPUTS)
_OF_A_RUN = ("min_weight", "min_mu", "max_time", *(name for method in Method for name in method.takes))
_MOST_COMPARED = 3
"""More doses than these and the given one do not fit side by side. The cohort's tables have all runs."""
_TO_PREPARE_BYTES, _PER_FILE_BYTE = 8e8, 2.5
"""What a CT and its traced beams take before the spots are known, and what a stored matrix takes with its tiles."""


@dataclass(frozen=True)
class CaseTask:
    """This task holds a case's runs. Paths are absolute, so that they hold on any worker."""

    name: str
    member: Member
    out: Path
    runs: tuple[Run, ...]
    varied: Mapping[float | None, Protocol] = field(default_factory=dict)
    """The protocol for each limit of a varied goal."""
    varied_unit: str = ""

    def row(self, run: Run, **known: Any) -> Row:
        asked = {"minimum": run.minimum, "minimum_unit": run.unit, "max_time_s": run.max_time}
        varied = {"varied_goal": run.varied, "varied_limit": run.limit, "varied_unit": self.varied_unit}
        machine = {"machine": self.member.options.machine and Path(self.member.options.machine).stem}
        return new_row(
            case=self.name, method=str(run.method), **asked | (varied if run.varied else {}) | machine | known
        )

    def failed(self, error: BaseException) -> list[Row]:
        return [self.row(run, error=_reason(error)) for run in self.runs]

    @property
    def is_anatomy(self) -> bool:
        """Whether its spots are placed here, as by `plan`: it has no matrix, or is given options for placing them."""
        asked = {name for group in OF_ANATOMY for name in group.options()} - ReadOptions.options().keys()
        if is_dicom_path(self.member.source) or (asked - {"scheduler", "force"}) & set(self.member.options.changed()):
            return True
        with suppress(InputError):  # reading the case says what is wrong
            return "dij" not in (names := read_matfile(self.member.source, ())) and "ct" in names
        return False


def run_case(task: CaseTask, on_row: Callable[[Row], None] | None = None) -> list[Row]:
    """Do a case's runs, keeping each on disk so that a second attempt goes on from there. A failure becomes its row."""
    rows: list[Row] = []
    with ExitStack() as stack:
        work = _CaseWork(task, stack)
        for _, runs in groupby(task.runs, lambda run: replace(run, limit=None)):
            for row in work.rows_of(list(runs)):
                rows.append(row)
                if on_row:
                    on_row(row)
        work.compare([row for row in rows if not row["error"]])
    return rows


def _reason(error: BaseException) -> str:
    """Word an error for its row. One that only says that another worker must take the case goes on its way."""
    if isinstance(error, OverWorkerLimit):
        raise error
    return " ".join((str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}").split())


class _CaseWork:
    """This prepares a case when a run first needs it, and once for all its runs."""

    def __init__(self, task: CaseTask, stack: ExitStack) -> None:
        self._task, self._stack, self._source = task, stack, task.member.source
        self._options, self._is_anatomy = replace(task.member.options, scheduler=None), task.is_anatomy
        self._home = task.out / "runs" / task.name

    @cached_property
    def _inputs(self) -> dict[str, Any]:
        if self._task.member.error:
            raise InputError(self._task.member.error)
        if not self._is_anatomy and (
            asked := set(ExportOptions.among(vars(self._options)).changed()) - {"force", "report"}
        ):
            raise InputError(f"the runs of a stored matrix are exported by `export`; give {spell(min(asked))} to that")
        return fingerprint(self._source, self._options, is_anatomy=self._is_anatomy)

    @cached_property
    def _planner_or_error(self) -> Planner | Exception:
        log.info("Preparing %s.", self._task.name)
        options = replace(self._options, objectives=next(iter(self._task.varied.values()), self._options.objectives))
        try:
            if not self._is_anatomy:
                claim_memory(_TO_PREPARE_BYTES + _PER_FILE_BYTE * self._source.stat().st_size)
                return Planner(case_from([self._source], ReadOptions.among(vars(options))), optimized_plan)
            claim_memory(_TO_PREPARE_BYTES)
            first = min(self._task.runs, key=lambda run: run.method is not Method.GRADUATED)
            request = replace(
                Request.among({name: own for name, own in vars(options).items() if name not in _OF_A_RUN}),
                limit_options=first.limit_options(options),
                solver_options=first.solver_options(options),
            )
            return self._stack.enter_context(planner_for(self._source, self._task.out, request))
        except Exception as error:  # kept, so that a bad file is read once and not for every run
            return error

    def _planner(self) -> Planner:
        if isinstance(found := self._planner_or_error, Exception):
            raise found
        return found

    def _case(self, run: Run) -> Case:
        is_first = run.limit is None or run.limit == next(iter(self._task.varied))
        case = self._planner().case
        with unsaid_assumptions():  # they were said of the first limit, and each plan has them as cautions
            return case if is_first else under_protocol(case, self._task.varied[run.limit], needs_spots=False)

    def _saved_plan(self, run: Run) -> Plan:
        if vars(self._options)["mcsquare"]:
            raise InputError(f"a Monte Carlo dose cannot be made again from its weights; use {spell('force', True)}")
        return given_plan(self._case(run), self._home / run.name / "weights.mat", run.limit_options(self._options))

    def _path(self, path: Path) -> str | None:
        return path.relative_to(self._task.out).as_posix() if path.is_file() else None

    def rows_of(self, runs: Sequence[Run]) -> Iterator[Row]:
        """Do one run, or a row of limits with each from its neighbour. The last row comes when their page is there."""
        page, rows, unfinished = self._trade_off_page(runs[0]), list[Row](), list[Callable[[], Row]]()
        neighbour: Plan | Path | None = None
        for run in runs:
            with meanwhile(*unfinished, when=bool(unfinished)):
                start, finish = self._begun(run, neighbour, page)
            neighbour = start or neighbour
            unfinished.append(cache(partial(self._row_or_error, run, finish)))
            # A plan's files are written beside the next solve, unless its scenarios would take too much memory.
            is_small = isinstance(start, Plan) and start.case.scenario_count == 1
            while len(unfinished) > (is_small and run is not runs[-1] and core_count() > 1):
                rows.append(unfinished.pop(0)())
                if page and len(rows) == len(runs):
                    self._write_trade_off(page, runs, rows)
                yield rows[-1]

    def _row_or_error(self, run: Run, finish: Callable[[], Row]) -> Row:
        try:
            return finish()
        except Exception as error:  # one run, however it fails, must not stop a cohort
            return self._task.row(run, error=_reason(error))

    def _begun(
        self, run: Run, neighbour: Plan | Path | None, page: "TradeOffPage | None"
    ) -> tuple[Plan | Path | None, Callable[[], Row]]:
        """Solve a run, unless it is saved. Return what the next can start from, and the way to its files and row."""
        folder, protocol = self._home / run.name, self._task.varied.get(run.limit, self._options.objectives)
        try:
            inputs = self._inputs | ({"objectives": digest_of(protocol)} if protocol and run.varied else {})
            if (summary := saved_summary(folder, inputs, self._options)) is not None:
                return folder / "weights.mat", partial(self._row, run, summary, protocol)
            plan, results = self._solved(run, neighbour)
        except Exception as error:
            return None, partial(self._task.row, run, error=_reason(error))

        def finish() -> Row:
            texts = [(INPUTS, json.dumps(inputs, indent=2) + "\n")]
            texts += [(_PROTOCOL, protocol._toml())] if isinstance(protocol, ProtocolValue) else []
            # The row of limits shows what a goal costs, so no trials have to.
            shown = replace(plan, solution=None) if run.varied else plan
            self._write(run, shown, results, texts)
            row = self._row(run, summarize(shown), protocol)
            if page:
                page.add(row, shown)
            return row

        return plan, finish

    def _row(self, run: Run, summary: dict[str, Any], protocol: object) -> Row:
        folder, options = self._home / run.name, self._options
        if options.report and not (folder / _REPORT).exists():  # as after an earlier release
            with suppress(InputError), staged_file(folder / _REPORT, force=True) as scratch:
                self._write_report(self._saved_plan(run), run, scratch)
        if options.flash_dose is None:
            summary["dose_rate"] = None
        elif (summary.get("dose_rate") or {}).get("dose_gy") != options.flash_dose:  # which needs no new solve
            summary["dose_rate"] = dose_rate_figures(self._saved_plan(run))
        files = {"weights": "weights.mat", "report": _REPORT, "ion_plan": "plan.dcm"}
        paths = {name: self._path(folder / file) for name, file in files.items()}
        return self._task.row(run, **paths, export=self._export_arguments(run, protocol), **figures_of(summary))

    def _title(self, run: Run) -> str:
        return f"{self._task.name}, {describe_run(self._task.row(run))}"

    def _write_report(self, plan: Plan, run: Run, path: Path) -> None:
        from mmu_bridge.analysis.report import write_report_page

        write_report_page({"Plan": plan}, path, title=self._title(run))

    def _solved(self, run: Run, neighbour: Plan | Path | None) -> tuple[Plan, ResultFolder]:
        folder, options = self._home / run.name, self._options
        check_destination(folder, _RUN_NAMES, force=True, inputs=[self._source, *options.paths()])
        case, solver_options = self._case(run), run.solver_options(options)
        results = ResultFolder(folder, ExportOptions.among(vars(options) | {"force": True}))
        if self._is_anatomy:
            results.prepare(case)
        kept = {}
        if run.varied:  # rounds on the fine grid would take each plan twice as long as its solve
            case = replace(case, fine_engine=None)
        if neighbour is not None and run.method is Method.GRADUATED:
            solver_options = replace(solver_options, start=neighbour)  # type: ignore[arg-type]
            kept = {"choice": neighbour.beam_choice} if isinstance(neighbour, Plan) and not self._is_anatomy else {}
        jobs = for_results(case, with_report=options.report)
        with meanwhile(*jobs, when=neighbour is None and core_count() > 1 and not vars(options)["mcsquare"]):
            return self._planner().solve(case, run.limit_options(options), solver_options, None, **kept), results

    def _write(self, run: Run, plan: Plan, results: ResultFolder, texts: Sequence[tuple[str, str]]) -> None:
        if self._is_anatomy:
            results.write(plan, Extras({"Plan": plan}, None, {}, self._title(run), tuple(texts)))
            return
        if run.varied:
            require_deliverable(plan)
        with staged_folder(self._home / run.name, _RUN_NAMES, force=True, is_earlier=_is_ours) as scratch:
            write_weights_file(plan, cautions(plan), scratch / "weights.mat")
            write_json(summarize(plan), scratch / "summary.json")
            for name, text in texts:
                (scratch / name).write_text(text, encoding="utf-8")
            if self._options.report:
                self._write_report(plan, run, scratch / _REPORT)

    def _export_arguments(self, run: Run, protocol: object) -> list[list[str]]:
        """Return the keywords and values of the command that exports a run. The first is its argument."""
        folder, options = self._home / run.name, ReadOptions.among(vars(self._options))
        out = ["out", str(self._task.out / "exported" / self._task.name / run.name)]
        if self._is_anatomy:
            return [["", str(folder)], out]
        options = replace(options, objectives=folder / _PROTOCOL) if isinstance(protocol, ProtocolValue) else options
        arguments = [["", str(self._source)], ["weights", str(folder / "weights.mat")]]
        for name in options.changed():
            value, kind = getattr(options, name), options.options()[name].kind
            if kind is Kind.NUMBERS:
                value = ",".join(f"{own:.12g}" for own in (value if isinstance(value, Sequence) else [value]))
            arguments += [[name, "" if own is True else str(own)] for own in (value if kind is Kind.DOSES else [value])]
        return [*arguments, out]

    def _trade_off_page(self, run: Run) -> "TradeOffPage | None":
        if not (run.varied and self._options.report):
            return None
        from mmu_bridge.analysis.trade_off_page import TradeOffPage

        return TradeOffPage()

    def _write_trade_off(self, page: "TradeOffPage", runs: Sequence[Run], rows: Sequence[Row]) -> None:
        done = [(run, row) for run, row in zip(runs, rows, strict=True) if not row["error"]]
        folder = self._home / replace(runs[0], limit=None).name
        if not done:
            return
        try:
            inputs = {run.name: digest_of(self._task.out / row["weights"]) for run, row in done}
            if not is_current(folder, inputs):
                for run, row in done:
                    if row not in page:
                        page.add(row, self._saved_plan(run))
                with staged_folder(folder, (_REPORT, INPUTS), force=True) as scratch:
                    page.write([row for _, row in done], scratch / _REPORT)
                    write_json(inputs, scratch / INPUTS)
        except Exception as error:  # the plans are there all the same
            log.warning("%s: the page of the trade-off cannot be made: %s", self._task.name, _reason(error))
            return
        for _, row in done:
            row["trade_off"] = self._path(folder / _REPORT)

    def compare(self, rows: Sequence[Row]) -> None:
        """Hold the first runs against the patient's given dose, and put that dose's figures into each row."""
        from mmu_bridge.workflows.comparing import compare_doses

        given, folder = self._task.member.compared, self._home / "comparison"
        if given is None or not rows:
            return
        label, shown = self._task.member.compared_label, rows[:_MOST_COMPARED]
        runs = [next(run for run in self._task.runs if Path(row["weights"]).parent.name == run.name) for row in shown]
        labels = ["planned"] if len(rows) == 1 else labels_of(rows)[:_MOST_COMPARED]
        try:
            inputs = {run.name: digest_of(self._home / run.name / "weights.mat") for run in runs}
            asked = given.scale, given.fractions, label, self._options.report
            inputs["given"] = f"{digest_of(Path(str(given.source)))} {asked}"
            if not is_current(folder, inputs):
                has_files = self._is_anatomy and not self._options.physical_dose  # whose dose.dcm lacks the RBE
                plans = [self._home / run.name if has_files else self._saved_plan(run) for run in runs]
                options = CompareOptions.among(
                    vars(self._options) | {"dose": [given.source, *plans], "label": [label, *labels], "force": True}
                )
                known = self.__dict__.get("_planner_or_error")
                if isinstance(known, Planner) and self._is_anatomy:  # so that the patient is not read again
                    source: Any = known.case.patient
                    options = replace(options, series=None, structure_set=None, exclude=())
                else:
                    source = self._source
                    claim_memory(_TO_PREPARE_BYTES)
                with suppress(FileNotFoundError):
                    (folder / INPUTS).unlink()
                compare_doses(source, folder, options, [given, *options.doses[1:]])
                write_json(inputs, folder / INPUTS)
            entry = json.loads((folder / "summary.json").read_bytes())
            said = [own for own in entry["cautions"] if not own.startswith(tuple(f"{name}:" for name in labels))]
            found = {name: entry["doses"][0][name] for name in ("label", "scorecard", "ntcp")}
            figures = {"compared": found | {"cautions": said}, "comparison": self._path(folder / _REPORT)}
        except Exception as error:  # the plans are there all the same
            figures = {"comparison_error": _reason(error)}
            log.warning("%s is not compared: %s", self._task.name, figures["comparison_error"])
        for row in rows:
            row |= figures


def _is_ours(path: Path) -> bool:
    return path.name in (_PROTOCOL, _REPORT) or is_of_earlier_result(path)
