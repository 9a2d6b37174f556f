from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mmu_bridge.intake.protocol import Protocol
from mmu_bridge.options.anatomy import ImportOptions, ReplanOptions, Resolution
from mmu_bridge.options.spec import PathLike, takes
from mmu_bridge.workflows.replanning import replan_clinical


@takes(ImportOptions, ReplanOptions)
def replan(
    folder: PathLike,
    out: PathLike,
    *,
    machine: PathLike | None = None,
    max_time: float | None = None,
    paintings: int | str | None = None,
    max_interplay: float | None = None,
    max_layers: int | None = None,
    min_mu: float | None = None,
    scale: float = 1.0,
    setup_error: float = 0.0,
    range_error: float = 0.0,
    scenarios: int | None = None,
    breathing: bool = False,
    period: Sequence[float] | float | None = None,
    phases: Sequence[str] = (),
    effort: str = "normal",
    seed: int = 0,
    hu_table: PathLike | None = None,
    all_matter: bool = False,
    dose_resolution: Resolution | None = None,
    beam_doses: bool = False,
    report: bool = True,
    scheduler: str | None = None,
    objectives: PathLike | Protocol | None = None,
    resolution: Resolution | None = None,
    structures: Sequence[str] = (),
    exclude: Sequence[str] = (),
    series: str | None = None,
    structure_set: str | None = None,
    plan: str | None = None,
    fraction_group: int | None = None,
    force: bool = False,
    progress: Callable[[float], None] | None = None,
) -> dict[str, Any]:
    """Make a DICOM folder's scanned proton plan faster, or deliverable under a larger minimum or at another dose.

    Each beam is fitted to its own recomputed dose. It writes the files of `write_results`, where plan.dcm is an edited
    copy of the original, and gives the summary.
    """
    return replan_clinical(
        Path(folder), Path(out), ImportOptions.among(locals()), ReplanOptions.among(locals()), progress
    )[0]
