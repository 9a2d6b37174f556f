"""Tell the files of an earlier result from others that only have the same names."""

import json
import os
from collections.abc import Iterator
from pathlib import Path

from mmu_bridge.model.errors import InputError

DICOM_ENDINGS = (".dcm", "case_ct", "beam_doses", "phase_doses", "planes")


def is_of_earlier_result(path: Path) -> bool:
    """Say whether a file or folder lies beside a summary.json of ours, and is not another program's DICOM."""
    try:
        summary = json.loads(path.with_name("summary.json").read_bytes())
    except (OSError, ValueError, RecursionError):
        return False
    if not (isinstance(summary, dict) and {"format_version", "software_version"} <= summary.keys()):
        return False
    if path.name == "plan.dcm":  # which may name the machine's maker, and is always written with its dose
        path = path.with_name("dose.dcm")
    return not path.name.endswith(DICOM_ENDINGS) or set(stated_in(path, "Manufacturer")) <= {"mmu-bridge"}


def stated_in(path: Path, keyword: str) -> Iterator[str]:
    """Yield an attribute of a file, or of each file below a folder. It is empty for one that is not DICOM."""
    for file in filter(os.path.isfile, path.rglob("*") if path.is_dir() else [path]):
        from mmu_bridge.dicom.read.parsing import parsing, read_header, text

        try:
            with parsing(file):
                value = text(read_header(file), keyword)
        except InputError:
            value = ""
        yield value
