"""A check of a plan that knows nothing but the file."""

import math
from pathlib import Path
from typing import Any

from mmu_bridge.dicom.read.scanned_plan import read_scanned_plan
from mmu_bridge.dicom.read.verification import check_beams
from mmu_bridge.intake.machines import read_machine
from mmu_bridge.options.planning import Verifying
from mmu_bridge.options.spec import PathLike


def verify_file(path: PathLike, options: Verifying) -> dict[str, Any]:
    machine = None if options.machine is None else read_machine(options.machine)
    low, high = options.min_mu or 0.0, math.inf if options.max_mu is None else options.max_mu
    return check_beams(*read_scanned_plan(Path(path)), min_mu=low, max_mu=high, machine=machine)
