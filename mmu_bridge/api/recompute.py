from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mmu_bridge.intake.protocol import Protocol
from mmu_bridge.options.anatomy import (
    BreathingOptions,
    ImportOptions,
    RecomputeOptions,
    RescanOptions,
    Resolution,
    Uncertainty,
)
from mmu_bridge.options.monte_carlo import MonteCarloOptions
from mmu_bridge.options.spec import PathLike, takes
from mmu_bridge.workflows.recomputing import recompute_plan


@takes(ImportOptions, RecomputeOptions, RescanOptions, MonteCarloOptions, Uncertainty, BreathingOptions)
def recompute(
    folder: PathLike,
    out: PathLike,
    *,
    machine: PathLike | None = None,
    hu_table: PathLike | None = None,
    all_matter: bool = False,
    dose_resolution: Resolution | None = None,
    on: PathLike | None = None,
    registration: PathLike | None = None,
    shift: Sequence[float] | None = None,
    depths: Sequence[float] | float | None = None,
    on_series: str | None = None,
    on_structure_set: str | None = None,
    mcsquare: PathLike | None = None,
    protons: float | None = None,
    setup_error: float = 0.0,
    range_error: float = 0.0,
    scenarios: int | None = None,
    breathing: bool = False,
    period: Sequence[float] | float | None = None,
    phases: Sequence[str] = (),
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
    """Compute the dose of a DICOM folder's scanned proton plan on `machine`, and compare it with the plan's RT Dose.

    With `objectives` it gives a scorecard for both doses, and with errors the plan's robustness.
    With `on` or `shift`, it compares the dose on another CT or in another place with that on the plan's own CT.
    With `breathing` the dose is the mean over the phases of a 4D CT, and the summary has the interplay.

    It writes dose.dcm, summary.json and report.html into `out`, and gives the summary.
    """
    moving = BreathingOptions.among(locals())
    return recompute_plan(
        Path(folder),
        Path(out),
        ImportOptions.among(locals()),
        RecomputeOptions.among(locals()),
        RescanOptions.among(locals()),
        MonteCarloOptions.among(locals()),
        Uncertainty.among(locals()).combined_for(moving).uncertainty,
        progress,
        breathing=moving,
    )
