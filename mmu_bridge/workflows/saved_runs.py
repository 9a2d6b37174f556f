"""Tell whether a run that a sweep saved, perhaps in an earlier release, is the one that is asked for now."""

import hashlib
import json
import logging
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mmu_bridge.analysis.scorecard import RATE
from mmu_bridge.analysis.sweep_table import figures_of, passes
from mmu_bridge.dicom.read.folder import scan
from mmu_bridge.dicom.read.parsing import is_dicom_path
from mmu_bridge.intake.machines import example_machines, read_machine
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.version import VERSION
from mmu_bridge.options.spec import Group, Kind, PathLike, ProtocolValue, differs
from mmu_bridge.options.sweeping import SweepOptions
from mmu_bridge.results.earlier import is_of_earlier_result
from mmu_bridge.results.folder import RESULT_NAMES
from mmu_bridge.results.staging import check_destination, staged_folder
from mmu_bridge.runtime.spelling import spell

log = logging.getLogger(__name__)

INPUTS = "inputs.json"
_NOT_AMONG_OTHERS = (
    *("machine", "objectives", "effort", "seed", "guard", "flash_dose"),
    *("min_weight", "min_mu", "max_time", "methods", "vary", "tolerance"),
    *("force", "scheduler", "report", "patients", "dry_run"),
)
"""The first line has its own entries, the second decides which runs there are, and the third changes no plan."""
# What the first release knew of a machine. A later field counts only when it is set, so that old digests stay true.
_FIRST_FIELDS = {
    "Machine": (
        "name protons_per_mu min_mu max_mu mu_resolution min_layer_mu paintings energy_range_mev omit_other_energies "
        "extrapolate commissioned manufacturer model source_distances_mm tunes snout_id snout_position_mm "
        "range_shifters timing"
    ),
    "EnergyTable": "name energy_mev values",
    "Tune": "id fwhm_x_mm fwhm_y_mm",
    "ShifterDevice": "id water_thickness_mm isocenter_distance_mm number accessory_code",
    "Timing": "layer_switch_s mu_per_s min_spot_s spot_switch_s scan_speed_m_per_s beam_switch_s",
}


def fingerprint(case: Path, options: SweepOptions, *, is_anatomy: bool) -> dict[str, Any]:
    """Return what a case's runs depend on. Files count by their contents."""
    machine = None
    if options.machine:  # as it is read, which takes in its tables and leaves out its comments
        machine = hashlib.sha256(json.dumps(read_machine(options.machine), default=_plain).encode()).hexdigest()
    objectives = digest_of(options.objectives) if options.objectives else None
    files = {
        "case": _anatomy_digest(case) if is_dicom_path(case) else digest_of(case),
        "objectives": objectives,
        "machine": machine,
    }
    others = [
        name for name in options.changed() if name not in _NOT_AMONG_OTHERS or (is_anatomy and name == "flash_dose")
    ]
    settings = {"effort": options.effort, "seed": options.seed, "guard": options.guard, "software_version": VERSION}
    return files | settings | {"options": {name: _recorded(options, name) for name in others}}


def _recorded(options: SweepOptions, name: str) -> Any:
    value, kind = getattr(options, name), options.options()[name].kind
    if name == "mcsquare":
        return True
    if kind in (Kind.PATH, Kind.DOSES) or (name == "registration" and Path(value).is_file()):
        return [digest_of(own) for own in (value if kind is Kind.DOSES else [value])]
    if kind in (Kind.NUMBERS, Kind.ANGLES, Kind.PER_SPOT):
        with suppress(TypeError, ValueError):  # which planning refuses
            return np.asarray(value, np.float64).ravel().tolist()
    return json.loads(json.dumps(value, default=_plain))


def _anatomy_digest(folder: Path) -> str:
    """Digest a folder's CTs, structure sets and plans, whatever they are called and whatever lies beside them."""
    contents = scan(folder)
    files = [path for own in (*contents.series, *contents.structure_sets, *contents.plans) for path in own.headers]
    return hashlib.sha256(" ".join(sorted(map(digest_of, files))).encode()).hexdigest()


def _plain(value: Any) -> Any:
    if not is_dataclass(value):
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
    first = _FIRST_FIELDS.get(type(value).__name__, "").split()
    later = [each.name for each in fields(value) if each.compare and differs(getattr(value, each.name), each.default)]
    return {name: getattr(value, name) for name in (*first, *later)}


def digest_of(path: PathLike | ProtocolValue) -> str:
    """Digest a protocol, a file, or all files of a folder."""
    if isinstance(path, ProtocolValue):
        return hashlib.sha256(path._toml().encode()).hexdigest()
    try:
        if Path(path).is_dir():
            digests = sorted(digest_of(own) for own in Path(path).rglob("*") if own.is_file())
            return hashlib.sha256(" ".join(digests).encode()).hexdigest()
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None


def saved_summary(folder: Path, inputs: dict[str, Any], options: SweepOptions) -> dict[str, Any] | None:
    """Return the summary of this very run, if it is there whole."""
    try:
        recorded, summary = (json.loads((folder / name).read_bytes()) for name in (INPUTS, "summary.json"))
    except (OSError, ValueError):
        return None
    changed = [name for name, value in inputs.items() if name != "options" and recorded.get(name, value) != value]
    now, then = inputs["options"], recorded.get("options", {})
    changed += [name for name in now | then if now.get(name) != then.get(name)]
    goals = (summary.get("scorecard") or {}).get("goals", ())
    if any(goal["quantity"] == RATE and goal["dose_gy"] != options.flash_dose for goal in goals):
        changed.append("flash_dose")  # without such a goal it has no part in the solve
    if changed and options.force:
        return None
    if "software_version" in changed:
        changed.remove("software_version")
        # The example machines are part of a release, so they are known by their names.
        is_example = options.machine is not None and Path(options.machine) in example_machines().values()
        if "machine" in changed and is_example and summary["machine"] == read_machine(options.machine or "").name:
            changed.remove("machine")
        if not changed:
            made_by = f"{folder} is listed as release {recorded['software_version']} made it"
            log.warning("%s; %s optimises it again.", made_by, spell("force", True))
    if changed:
        what = ", ".join("protocol, or change to it in the table" if own == "objectives" else own for own in changed)
        raise InputError(
            f"{folder} holds a run with another {what}; choose another folder, "
            f"or replace it with {spell('force', True)}"
        )
    if not (folder / "weights.mat").is_file():
        return None
    if "cold_spot" not in summary:
        if options.force:
            return None
        log.warning(
            "%s has its figures and verdicts from the dose voxels, not from the structures as drawn, so they may "
            "flatter it; %s optimises it again.",
            *(folder, spell("force", True)),
        )
    return dict(summary)


def is_current(folder: Path, inputs: dict[str, Any]) -> bool:
    """Tell whether a page that is made from runs was made from these very ones."""
    with suppress(OSError, ValueError):
        return bool(json.loads((folder / INPUTS).read_bytes()) == inputs)
    return False


def export_run(given: Sequence[Path], out: Path, groups: Sequence[Group], *, force: bool) -> tuple[list[str], bool]:
    """Copy the finished plan of a patient's run into another folder. Return its files, and whether it passes."""
    run = given[0]
    if len(given) > 1 or not all((run / name).is_file() for name in (INPUTS, "summary.json", "plan.dcm")):
        raise InputError(
            f"give a case with {spell('weights')}, or the folder of a run that a sweep made from an anatomy"
        )
    if asked := [name for group in groups for name in group.changed() if name != "force"]:
        raise InputError(f"the run's plan is finished; give this to the sweep, with {spell('force', True)}", asked[0])
    check_destination(out, RESULT_NAMES, force=force, inputs=[run, run / "plan.dcm"])
    names = [name for name in RESULT_NAMES if (run / name).exists()]
    with staged_folder(out, RESULT_NAMES, force=force, is_earlier=is_of_earlier_result) as scratch:
        for name in names:
            (shutil.copytree if (run / name).is_dir() else shutil.copy)(run / name, scratch / name)
    return sorted(names), passes(figures_of(json.loads((run / "summary.json").read_bytes())))
