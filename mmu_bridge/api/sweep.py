from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from mmu_bridge.intake.protocol import Protocol
from mmu_bridge.options.anatomy import Resolution
from mmu_bridge.options.spec import PathLike, takes
from mmu_bridge.options.sweeping import SweepOptions
from mmu_bridge.workflows.sweeping import run_sweep


@takes(SweepOptions)
def sweep(
    cases: PathLike | Sequence[PathLike],
    folder: PathLike,
    *,
    min_weight: ArrayLike | None = None,
    min_mu: ArrayLike | None = None,
    max_time: ArrayLike | None = None,
    flash_dose: float | None = None,
    methods: str | Sequence[str] = "graduated",
    tolerance: float | None = None,
    objectives: PathLike | Protocol | None = None,
    machine: PathLike | None = None,
    effort: str = "normal",
    seed: int = 0,
    guard: bool = True,
    scheduler: str | None = None,
    force: bool = False,
    patients: PathLike | None = None,
    vary: str | None = None,
    dry_run: bool = False,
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
    resolution: Resolution | None = None,
    structures: Sequence[str] = (),
    exclude: Sequence[str] = (),
    series: str | None = None,
    structure_set: str | None = None,
    plan: str | None = None,
    fraction_group: int | None = None,
    max_weight: ArrayLike | None = None,
    max_mu: ArrayLike | None = None,
    max_layers: int | None = None,
    paintings: int | str | None = None,
    max_interplay: float | None = None,
    arc: bool = False,
    max_up_switches: int | None = None,
    normalize: str | None = None,
    single_field: bool = False,
    max_beams: int | None = None,
    earlier_dose: Sequence[PathLike] | PathLike = (),
    earlier_scale: Sequence[float] | float | None = None,
    earlier_fractions: Sequence[int] | int | None = None,
    registration: PathLike | None = None,
    rounds: int | None = None,
    steps: int | None = None,
    momentum: float | None = None,
    template: PathLike | None = None,
    physical_dose: bool = False,
    beam_doses: bool = False,
    with_ct: bool = False,
    report: bool = True,
    progress: Callable[[dict[str, Any]], None] | None = None,
) -> list[dict[str, Any]]:
    """Plan each case with each method, minimum, time and limit, write the results, and return sweep.csv's rows.

    A case is a DICOM folder, or a MAT-file with an anatomy or a matrix. With `patients`, `cases` may be empty.
    Runs that `folder` already holds are not repeated. A run that fails has its reason under "error". `progress` is
    called with each run's row. A tolerance of 5 % is 0.05. A row also holds its summary's "scorecard", "ntcp",
    "cautions" and "dose_rate". A dry run returns the rows of structures.csv instead.
    """
    return run_sweep(cases, folder, SweepOptions.among(locals()), progress)
