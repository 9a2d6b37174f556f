"""One function for each MATLAB function. Each takes the job's folder and the options, and gives the reply."""

import logging
import platform
import sys
import traceback
from importlib import import_module
from pathlib import Path
from typing import Any

import mmu_bridge
from mmu_bridge.cli.progress import shown_progress
from mmu_bridge.cli.tables import print_plan, print_written
from mmu_bridge.matrad.weights import write_weights_file
from mmu_bridge.model.case import Case
from mmu_bridge.model.plan import Plan
from mmu_bridge.model.verdict import cautions, require_deliverable

log = logging.getLogger(__name__)

Options = dict[str, Any]
Reply = dict[str, Any]

# Between them, these load the packages that an optimisation, an export and an import need.
_CHECKED_MODULES = (
    *("solve.driver", "matrad.mat73", "settings.machine_file"),
    *("api.convert", "api.dicom_export", "analysis.report"),
)


class BrokenInstallation(Exception):
    """A package that we need cannot be loaded."""


def optimize(job: Path, options: Options) -> Reply:
    case = _read_case(job, options)
    with shown_progress("Optimising") as progress:
        plan = mmu_bridge.optimize(case, progress=progress, **options)
    require_deliverable(plan)
    write_weights_file(plan, job / "result.mat")
    print_plan(plan)
    return _describe(plan)


def export(job: Path, options: Options) -> Reply:
    limits = _take(options, "min_weight", "min_mu", "max_weight", "max_mu")
    plan = mmu_bridge.evaluate(_read_case(job, options), options.pop("weights"), **limits)
    if not (plan.limits.min_weight.any() or limits.keys() & {"min_weight", "min_mu"}):
        log.warning("No minimum is known, so none is checked. Give resultGUI for w, or minWeight, minMU or machine.")
    written = mmu_bridge.write_results(plan, **options)
    print_written(plan, written)
    return _describe(plan) | {"files": [str(path.absolute()) for path in written]}


def import_dicom(job: Path, options: Options) -> Reply:
    print(f"Reading {options['folder']}")
    mmu_bridge.convert_dicom(out=job / "result.mat", **options)
    return {"converted": True}


def check(job: Path, options: Options) -> Reply:
    for name in _CHECKED_MODULES:
        try:
            import_module(f"mmu_bridge.{name}")
        except Exception as error:  # a binary that does not fit can raise anything
            raise BrokenInstallation(
                f"{sys.executable} has mmu-bridge, but cannot load {_package_at_fault(error)}: {error}\n"
                "Install that package again, or make a new environment with mmu_setup('install', true)."
            ) from None
    print(f"mmu-bridge {mmu_bridge.__version__} is ready, in Python {platform.python_version()}: {sys.executable}")
    return {"python": sys.executable}


COMMANDS = {"optimize": optimize, "export": export, "import": import_dicom, "check": check}


def _package_at_fault(error: Exception) -> str:
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    packages = [str(module).partition(".")[0] for module in (*modules, getattr(error, "name", None) or "")]
    return next((name for name in packages if name not in ("", "mmu_bridge", "importlib")), "its own modules")


def _take(options: Options, *names: str) -> Options:
    return {name: options.pop(name) for name in names if name in options}


def _read_case(job: Path, options: Options) -> Case:
    return mmu_bridge.read_case(job / "case.mat", **_take(options, "objectives", "machine"))


def _describe(plan: Plan) -> Reply:
    sentences = cautions(plan)
    return {
        "summary": mmu_bridge.summarize(plan),
        "caution": " ".join(sentences),
        "missed": " ".join(sentence for sentence in sentences if sentence.startswith("CONSTRAINT MISSED")),
        "hotSpot": " ".join(sentence for sentence in sentences if sentence.startswith("HOT SPOT")),
    }
