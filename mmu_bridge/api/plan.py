from collections.abc import Callable, Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from mmu_bridge.intake.protocol import Protocol
from mmu_bridge.model.plan import Plan
from mmu_bridge.options.anatomy import AdaptOptions, BreathingOptions, DoseOptions, ImportOptions, Resolution
from mmu_bridge.options.monte_carlo import MonteCarloOptions
from mmu_bridge.options.planning import EarlierDoseOptions, ExportOptions, SolverOptions, SpotLimits
from mmu_bridge.options.spec import PathLike, takes
from mmu_bridge.workflows.direct import Request, plan_directly


@takes(
    ImportOptions,
    DoseOptions,
    AdaptOptions,
    BreathingOptions,
    EarlierDoseOptions,
    SpotLimits,
    SolverOptions,
    ExportOptions,
    MonteCarloOptions,
)
def plan(
    source: PathLike,
    out: PathLike,
    *,
    objectives: PathLike | Protocol | None = None,
    machine: PathLike | None = None,
    gantry: ArrayLike | None = None,
    couch: ArrayLike | None = None,
    isocenter: ArrayLike | None = None,
    spot_spacing: float | None = None,
    dose_resolution: Resolution | None = None,
    hu_table: PathLike | None = None,
    all_matter: bool = False,
    particle: str | None = None,
    let: bool = False,
    range_shifter: str = "auto",
    air_gap: float | None = None,
    transmission: bool = False,
    transmission_beams: Sequence[int] | None = None,
    setup_error: float = 0.0,
    range_error: float = 0.0,
    scenarios: int | None = None,
    breathing: bool = False,
    period: Sequence[float] | float | None = None,
    phases: Sequence[str] = (),
    mcsquare: PathLike | None = None,
    protons: float | None = None,
    scheduler: str | None = None,
    resolution: Resolution | None = None,
    structures: Sequence[str] = (),
    exclude: Sequence[str] = (),
    series: str | None = None,
    structure_set: str | None = None,
    plan: str | None = None,
    fraction_group: int | None = None,
    force: bool = False,
    min_weight: ArrayLike | None = None,
    min_mu: ArrayLike | None = None,
    max_weight: ArrayLike | None = None,
    max_mu: ArrayLike | None = None,
    max_layers: int | None = None,
    max_time: float | None = None,
    paintings: int | str | None = None,
    max_interplay: float | None = None,
    arc: bool = False,
    max_up_switches: int | None = None,
    flash_dose: float | None = None,
    method: str = "graduated",
    effort: str = "normal",
    seed: int = 0,
    start: ArrayLike | PathLike | None = None,
    normalize: str | None = None,
    single_field: bool = False,
    max_beams: int | None = None,
    earlier_dose: Sequence[PathLike] | PathLike = (),
    earlier_scale: Sequence[float] | float | None = None,
    earlier_fractions: Sequence[int] | int | None = None,
    adapt: PathLike | None = None,
    registration: PathLike | None = None,
    rounds: int | None = None,
    steps: int | None = None,
    momentum: float | None = None,
    guard: bool = True,
    template: PathLike | None = None,
    physical_dose: bool = False,
    beam_doses: bool = False,
    with_ct: bool = False,
    report: bool = True,
    progress: Callable[[float, float], None] | None = None,
) -> Plan:
    """Do `compute_dose`, `optimize` and `write_results` in one go, with no matrix file and in far less memory.

    `source` is a DICOM folder, or a MAT-file with ct and cst. `progress` is that of `optimize`.
    """
    given = locals()
    request = Request(
        ImportOptions.among(given),
        DoseOptions.among(given),
        SpotLimits.among(given),
        SolverOptions.among(given),
        ExportOptions.among(given),
        MonteCarloOptions.among(given),
        EarlierDoseOptions.among(given),
        AdaptOptions.among(given),
        BreathingOptions.among(given),
    )
    return plan_directly(Path(source), Path(out), request, progress)[0]
