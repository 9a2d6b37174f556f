"""Write the folder of a plan's files."""

import csv
import json
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mmu_bridge.analysis.summary import summarize
from mmu_bridge.analysis.verdict import cautions, require_deliverable
from mmu_bridge.matrad.weights import write_weights_file
from mmu_bridge.model.arrays import Bools
from mmu_bridge.model.case import Case
from mmu_bridge.model.plan import Plan
from mmu_bridge.options.planning import ExportOptions
from mmu_bridge.options.spec import PathLike
from mmu_bridge.results.earlier import is_of_earlier_result
from mmu_bridge.results.inputs import ANATOMY_NAMES, anatomy_of, spare_inputs
from mmu_bridge.results.staging import check_destination, staged_folder
from mmu_bridge.runtime.cores import core_count
from mmu_bridge.runtime.meanwhile import meanwhile
from mmu_bridge.runtime.spelling import give_stf

if TYPE_CHECKING:
    from mmu_bridge.results.dicom_export import DicomExport

log = logging.getLogger(__name__)

RESULT_NAMES = (
    *("weights.mat", "spots.csv", "summary.json", "report.html"),
    *ANATOMY_NAMES,
    "carried_structures.dcm",
    *("phase_doses", "dose_dynamic.dcm"),
    *("beam_doses", "let.dcm", "dose_min.dcm", "dose_max.dcm", "dose_sum.dcm", "dose.dcm", "plan.dcm"),
)


class Extras(NamedTuple):
    """These are the further contents for a plan that is shown beside others."""

    plans: dict[str, Plan]
    """All of the report's, by their labels."""
    comparison: dict[str, Any] | None
    figures: dict[str, Any]
    """Further fields of summary.json."""
    title: str = ""
    """What the report calls the plan. By default that is its folder and its source."""
    texts: tuple[tuple[str, str], ...] = ()
    """The names and contents of further files, which come and go with the plan's."""


class ResultFolder:
    """A result folder refuses what it can early: the place when it is made, and the case when it is prepared."""

    def __init__(self, path: PathLike, options: ExportOptions, inputs: Iterable[PathLike] = ()) -> None:
        check_destination(path, RESULT_NAMES, force=options.force, inputs=[*inputs, *options.paths()])
        self._path, self._options, self._is_prepared = path, options, False
        self._dicom: DicomExport | None = None

    def prepare(self, case: Case, used: Bools | None = None) -> None:
        options, self._is_prepared = self._options, True
        self.spare([*case.inputs, *anatomy_of(case.study, Path(self._path))])
        if case.spots.layout is None and not (options.template or options.beam_doses or options.with_ct):
            log.warning(
                "There is no stf, so plan.dcm and dose.dcm, which refers to it, are not written; %s.", give_stf()
            )
            return
        from mmu_bridge.results.dicom_export import DicomExport

        self._dicom = DicomExport.prepare(case, used, options)

    def spare(self, inputs: Iterable[PathLike]) -> None:
        """Refuse the folder if the results would replace one of these further inputs."""
        spare_inputs(Path(self._path), RESULT_NAMES, inputs)

    def export_with(self, dicom: "DicomExport") -> None:
        """Use this export in place of `prepare`, for an RT Ion Plan that is not built from the case."""
        self._dicom, self._is_prepared = dicom, True

    def write(self, plan: Plan, extras: Extras | None = None) -> list[Path]:
        extras = extras or Extras({"Plan": plan}, None, {})
        require_deliverable(plan)
        if not self._is_prepared:
            self.prepare(plan.case, plan.weights > 0)
        with staged_folder(
            self._path, RESULT_NAMES, force=self._options.force, is_earlier=is_of_earlier_result
        ) as scratch:
            # The trials that explain a missed goal leave a core idle at times.
            with meanwhile(lambda: plan.solution and plan.solution.explanations, when=_explains_meanwhile(plan)):
                write_weights_file(plan, cautions(plan), scratch / "weights.mat")
                write_spot_table(plan, scratch / "spots.csv")
                if plan.case.patient.carried_from:
                    from mmu_bridge.results.carried_structures import write_carried_structures

                    write_carried_structures(plan.case.patient, scratch)
                if self._dicom is not None:
                    self._dicom.write_study(plan, scratch)
                if self._options.report:
                    from mmu_bridge.analysis.report import source_name, write_report_page

                    title = extras.title or f"{Path(self._path).resolve().name}, from {source_name(plan.case)}"
                    write_report_page(extras.plans, scratch / "report.html", extras.comparison, title)
            write_json(summarize(plan) | extras.figures, scratch / "summary.json")
            for name, text in extras.texts:
                (scratch / name).write_text(text, encoding="utf-8")
            return [Path(self._path, path.name) for path in sorted(scratch.iterdir())]


def _explains_meanwhile(plan: Plan) -> bool:
    """Say whether to explain beside the other work, which with error scenarios would take too much memory."""
    return plan.solution is not None and not plan.monte_carlo and plan.case.scenario_count == 1 and core_count() > 1


def write_spot_table(plan: Plan, path: Path) -> None:
    """Write spots.csv, with a row for each spot in use, in dij order. Spots and beams count from 1, as in MATLAB."""
    layout = plan.case.spots.layout
    columns = {"spot": np.arange(1, plan.weights.size + 1), "weight": plan.weights, "mu": plan.mu}
    if layout is not None:
        columns |= {
            "beam": layout.beam_numbers[layout.beam],
            "energy_mev": layout.energy_mev,
            "x_mm": layout.x_mm,
            "y_mm": layout.y_mm,
        }
    header = ["spot", "beam", "energy_mev", "x_mm", "y_mm", "weight", "mu"]
    if plan.case.paintings:
        columns["paintings"], header = plan.paintings, [*header, "paintings"]
    used = np.flatnonzero(plan.weights)
    cells = [columns[name][used].tolist() if name in columns else [""] * used.size for name in header]
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *zip(*cells, strict=True)])


def write_json(data: object, path: Path) -> None:
    path.write_text(json.dumps(data, indent=2) + "\n", encoding="utf-8")
