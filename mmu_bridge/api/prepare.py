from collections.abc import Sequence

from numpy.typing import ArrayLike

from mmu_bridge.intake.protocol import Protocol
from mmu_bridge.model.case import Case
from mmu_bridge.model.patient import Patient
from mmu_bridge.options.anatomy import BreathingOptions, DoseOptions, ImportOptions, Resolution
from mmu_bridge.options.planning import EarlierDoseOptions
from mmu_bridge.options.spec import PathLike, path_of, takes
from mmu_bridge.workflows.direct import prepared_case


@takes(ImportOptions, DoseOptions, EarlierDoseOptions, BreathingOptions)
def prepare(
    source: Patient | PathLike,
    *,
    gantry: ArrayLike | None = None,
    couch: ArrayLike | None = None,
    isocenter: ArrayLike | None = None,
    spot_spacing: float | None = None,
    dose_resolution: Resolution | None = None,
    machine: PathLike | None = None,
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
    scheduler: str | None = None,
    objectives: PathLike | Protocol | None = None,
    resolution: Resolution | None = None,
    structures: Sequence[str] = (),
    exclude: Sequence[str] = (),
    series: str | None = None,
    structure_set: str | None = None,
    plan: str | None = None,
    fraction_group: int | None = None,
    earlier_dose: Sequence[PathLike] | PathLike = (),
    earlier_scale: Sequence[float] | float | None = None,
    earlier_fractions: Sequence[int] | int | None = None,
) -> Case:
    """Place spots in a patient, and return the case for `optimize`. No file is written.

    `source` is a `Patient`, a DICOM folder, or a MAT-file with ct and cst. Spots cover the targets that have goals.
    Their dose is computed when it is first needed, and is kept for later plans.
    """
    groups = ImportOptions.among(locals()), DoseOptions.among(locals()), EarlierDoseOptions.among(locals())
    return prepared_case(
        source if isinstance(source, Patient) else path_of(source), *groups, BreathingOptions.among(locals())
    )
