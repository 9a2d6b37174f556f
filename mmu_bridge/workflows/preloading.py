"""Load libraries and place structures ahead of need, on an idle core while a large file is inflated or a solve runs."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from mmu_bridge.options.spec import PathLike

if TYPE_CHECKING:
    from mmu_bridge.model.case import Case

_LARGE_BYTES = 50e6


def is_large(files: Sequence[PathLike]) -> bool:
    with suppress(OSError, TypeError, ValueError):  # which reading will explain
        return sum(Path(file).stat().st_size for file in files) > _LARGE_BYTES
    return False


def load_solver() -> None:
    import_module("mmu_bridge.workflows.planning")
    import_module("mmu_bridge.solve.warm_up").warm_up()


def load_dicom_export() -> None:
    import_module("mmu_bridge.results.dicom_export")


def for_results(case: "Case", *, with_report: bool) -> list[Callable[[], None]]:
    """List the jobs that get a plan's results ready while it is solved."""
    return [partial(_place_structures, case), *[_load_report] * with_report]


def _load_report() -> None:
    import_module("mmu_bridge.analysis.report")
    templates = import_module("mmu_bridge.analysis.page").TEMPLATES
    for name in templates.list_templates(["html", "css"]):
        templates.get_template(name)


def _place_structures(case: "Case") -> None:
    """Place the structures on the dose grid, as every figure needs them there, whatever the plan."""
    for index in range(len(case.structures)):
        case.points(index)
