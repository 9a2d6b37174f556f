"""These options lead from a patient's images to a case."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Self

from mmu_bridge.model.errors import InputError
from mmu_bridge.model.scenarios import SCENARIO_SETS, ErrorScenarios
from mmu_bridge.options.choices import MaskFormat, Projectile
from mmu_bridge.options.common import DicomChoice, Goals, MachineChoice, OverwriteOptions
from mmu_bridge.options.planning import DeliveryLimits, DoseSource, EarlierDoseOptions, EffortOptions, dose_sources
from mmu_bridge.options.spec import Group, Kind, PathLike, option
from mmu_bridge.runtime.spelling import spell

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Resolution = float | Sequence[float]
_MOST_MM = 500.0
_MOST_PERIODS = 10


USUAL_PERIODS_S = (3.0, 4.0, 5.0)
"""Most adults at rest breathe 12 to 20 times a minute."""


class ImportOptions(DicomChoice, Goals):
    plan: str | None = option(None, Kind.ID, "The ion plan, where the DICOM folder holds several.", "ID")
    fraction_group: int | None = option(
        None, Kind.WHOLE, "The fraction group, where the plan has several.", "NUMBER", within=(0, 2**31 - 1)
    )
    resolution: Resolution | None = option(
        None, Kind.NUMBERS, "Resample the CT to this voxel size in mm, or to one each for x, y and z.", "MM"
    )
    structures: Sequence[str] = option((), Kind.NAMES, "Take only these structures.", "NAME", flag="structure")
    exclude: Sequence[str] = option((), Kind.NAMES, "Leave these structures out.", "NAME")


class CompareOptions(EarlierDoseOptions, DicomChoice, Goals, OverwriteOptions):
    dose: Sequence[PathLike] | PathLike = option(
        (), Kind.DOSES, "An RT Dose, a folder of one, or a matRad cube. The others are held against the first.", "FILE"
    )
    label: Sequence[str] = option((), Kind.NAMES, "What to call each dose, in their order.", "NAME")
    dose_fractions: Sequence[int] | int | None = option(
        None,
        Kind.NUMBERS,
        "The doses' number of fractions, or one each. The default is their plans', or else the protocol's.",
        "N",
    )
    dose_scale: Sequence[float] | float | None = option(
        None, Kind.NUMBERS, "Multiply the doses by this factor, or by one each, such as an RBE.", "FACTOR"
    )
    exclude: Sequence[str] = option((), Kind.NAMES, "Leave these structures out.", "NAME")
    report: bool = option(True, Kind.FLAG, "Write report.html.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.doses:
            raise InputError("there is no dose to judge; give one or more", option="dose")
        if self.label and not len(set(self.label)) == len(self.label) == len(self.doses):
            raise InputError(f"give each of the {len(self.doses)} doses a label of its own, or none", option="label")

    @property
    def doses(self) -> list[DoseSource]:
        return dose_sources(self, "dose", "dose_scale", "dose_fractions")


class ConvertOptions(OverwriteOptions):
    masks: PathLike | None = option(
        None, Kind.PATH, "Also write the CT and each mask as an image there.", "DIR", is_output=True
    )
    mask_format: MaskFormat = option(MaskFormat.NIFTI, Kind.CHOICE, "The images' format.", choices=MaskFormat)


class EngineOptions(MachineChoice, OverwriteOptions):
    hu_table: PathLike | None = option(
        None,
        Kind.PATH,
        "The clinic's CT curve: HU and relative stopping power or mass density. The default is ct.hlut, or matRad's.",
        "FILE.csv",
    )
    all_matter: bool = option(False, Kind.FLAG, "Count all matter that the CT shows, also outside the structures.")
    dose_resolution: Resolution | None = option(
        None,
        Kind.NUMBERS,
        "The dose voxel in mm, or one size each for x, y and z. The default is the source's, or 3.",
        "MM",
    )
    scheduler: str | None = option(None, Kind.TEXT, "Run on this Dask scheduler's workers.", "ADDRESS")


class RecomputeOptions(EngineOptions):
    beam_doses: bool = option(False, Kind.FLAG, "Also write an RT Dose for each beam.")
    report: bool = option(True, Kind.FLAG, "Write report.html.")


class RegistrationChoice(Group):
    registration: PathLike | None = option(
        None,
        Kind.TEXT,
        "The DICOM registration of the two CTs. With rigid they are matched on bone, with none they stay as they are, "
        "and a phantom is centred. By default it is the folders' own, or else rigid.",
        "FILE|rigid|none|phantom",
    )

    @property
    def registration_word(self) -> str:
        word = self.registration.strip().lower() if isinstance(self.registration, str) else ""
        return word if word in ("rigid", "none", "phantom") else ""

    @property
    def registration_path(self) -> Path | None:
        return None if self.registration is None or self.registration_word else Path(str(self.registration))

    def paths(self) -> list[Path]:
        return [*super().paths(), *filter(None, [self.registration_path])]


class RescanOptions(RegistrationChoice):
    on: PathLike | None = option(
        None, Kind.TEXT, "Compute the dose on the CT in this folder, or each beam's in water.", "OTHER_DIR|water"
    )
    shift: Sequence[float] | None = option(
        None, Kind.NUMBERS, "Move the patient by so many mm to the left, posterior and superior.", "X,Y,Z"
    )
    depths: Sequence[float] | float | None = option(
        None,
        Kind.NUMBERS,
        "Of the planes in water, in mm. By default 20, and the middle of each beam's high dose.",
        "MM",
    )
    on_series: str | None = option(None, Kind.ID, "The other CT's series, where its folder holds several.", "ID")
    on_structure_set: str | None = option(None, Kind.ID, "Its RTSTRUCT, where its folder holds several.", "ID")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.changed():
            if name == "depths" and not self.is_water:
                raise InputError(f"planes are given only in water; add {spell('on', 'water')}", option=name)
            if name in ("registration", "on_series", "on_structure_set") and self.folder is None:
                raise InputError(f"this needs another CT; give its folder with {spell('on')}", option=name)
        if len(self.shift_mm) != 3 or not all(abs(mm) <= _MOST_MM for mm in self.shift_mm):
            raise InputError(f"give x, y and z in mm, each within {_MOST_MM:g}, with decimal points", option="shift")
        if self.is_water and any(self.shift_mm[::2]):
            raise InputError("the water has no edges, so it moves only up or down; give 0,Y,0", option="shift")
        if self.depths is not None and not (self.depths_mm and all(0 < mm <= _MOST_MM for mm in self.depths_mm)):
            raise InputError(f"give depths in mm, above 0 and up to {_MOST_MM:g}", option="depths")

    @property
    def is_water(self) -> bool:
        return isinstance(self.on, str) and self.on.strip().lower() == "water"

    @property
    def folder(self) -> Path | None:
        return None if self.on is None or self.is_water else Path(str(self.on))

    @property
    def shift_mm(self) -> list[float]:
        return [0.0] * 3 if self.shift is None else _listed(self.shift)

    @property
    def depths_mm(self) -> list[float]:
        return [] if self.depths is None else sorted(set(_listed(self.depths)))

    def paths(self) -> list[Path]:
        return [*super().paths(), *filter(None, [self.folder])]


def _listed(given: object) -> list[float]:
    """Return one number or several as a list, with NaN for anything else."""
    return [
        float(one) if isinstance(one, Real) else math.nan for one in (given if isinstance(given, Iterable) else [given])
    ]


class AdaptOptions(RegistrationChoice):
    adapt: PathLike | None = option(
        None,
        Kind.PATH,
        "Keep the beams of the plan in this folder, which has its CT, and start from its weights.",
        "PLAN_DIR",
    )


class BreathingOptions(Group):
    breathing: bool = option(
        False, Kind.FLAG, "Read all phases of a 4D CT, follow the motion, and give the interplay with the scanning."
    )
    period: Sequence[float] | float | None = option(
        None, Kind.NUMBERS, "Of a breath, or several to try. The default is 3, 4 and 5.", "SECONDS"
    )
    phases: Sequence[str] = option(
        (),
        Kind.NAMES,
        "The phases in the order of a breath, by their folders, marks or series, if the scanner's marks do not serve.",
        "ID,ID,...",
    )

    def __post_init__(self) -> None:
        if isinstance(self.phases, list | tuple | range):
            object.__setattr__(self, "phases", [str(one) if isinstance(one, Real) else one for one in self.phases])
        super().__post_init__()
        if (asked := [name for name in self.changed() if name in ("period", "phases")]) and not self.breathing:
            raise InputError(f"this needs {spell('breathing', True)}", option=asked[0])
        if not (0 < len(self.periods_s) <= _MOST_PERIODS and all(1 <= own <= 30 for own in self.periods_s)):
            raise InputError(
                f"give up to {_MOST_PERIODS} periods in seconds, each from 1 to 30, with decimal points", "period"
            )

    @property
    def periods_s(self) -> tuple[float, ...]:
        return USUAL_PERIODS_S if self.period is None else tuple(sorted(set(_listed(self.period))))


class Uncertainty(Group):
    setup_error: float = option(0.0, Kind.NUMBER, "Add scenarios that are shifted by so many mm.", "MM", within=(0, 30))
    range_error: float = option(
        0.0, Kind.NUMBER, "Add scenarios with the range off by so many percent.", "PERCENT", within=(0, 20)
    )
    scenarios: int | None = option(
        None,
        Kind.WHOLE,
        "9 takes each error alone, 21 seven positions at three ranges, and 28 fourteen directions at two. With both "
        "errors the default is 28, but 9 in `dose`, in `replan` and in each breathing phase.",
        "9|21|28",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.range_error < 0.2:
            raise InputError(
                f"the range error is in percent, so {self.range_error:g} is next to none; give it as in 3.5",
                option="range_error",
            )
        if self.scenarios not in (None, *SCENARIO_SETS):
            raise InputError(f"there is no set of {self.scenarios} scenarios; use 9, 21 or 28", option="scenarios")
        if self.scenarios not in (None, 9) and not (self.setup_error and self.range_error):
            raise InputError(
                f"the {self.scenarios} scenarios combine a set-up error with a range error; give both, as in "
                f"{spell('setup_error', 3)} {spell('range_error', 3.5)}",
                option="scenarios",
            )

    @property
    def uncertainty(self) -> ErrorScenarios:
        return ErrorScenarios(float(self.setup_error), float(self.range_error), int(self.scenarios or 9))

    @property
    def combined(self) -> Self:
        """These options, with the two errors taken together unless another set of scenarios was asked for."""
        return replace(self, scenarios=self.scenarios or 28) if self.setup_error and self.range_error else self

    def combined_for(self, breathing: BreathingOptions) -> Self:
        """Return `combined`, unless the patient breathes, as each phase then has all the scenarios."""
        return self if breathing.breathing else self.combined


class ReplanOptions(BreathingOptions, Uncertainty, RecomputeOptions, EffortOptions, DeliveryLimits):
    min_mu: float | None = option(None, Kind.NUMBER, "A larger minimum than the machine's.", "MU", within=(0, 1e30))
    scale: float = option(
        1.0, Kind.NUMBER, "Multiply the dose of a fraction by this. Their number stays.", "FACTOR", within=(0.01, 100)
    )


class DoseOptions(Uncertainty, EngineOptions):
    gantry: "ArrayLike | None" = option(
        None,
        Kind.ANGLES,
        "Each beam's angle in degrees, as the machine sets it. By default, those of the source's plan.",
        "0,90|0:355:5",
    )
    couch: "ArrayLike | None" = option(
        None, Kind.NUMBERS, "The couch angle of all beams, or one for each. The default is 0.", "DEGREES"
    )
    isocenter: "ArrayLike | None" = option(
        None,
        Kind.NUMBERS,
        "In the patient's coordinates, in mm. By default the plan's, or with gantry angles the targets' centre.",
        "X,Y,Z",
    )
    spot_spacing: float | None = option(
        None,
        Kind.NUMBER,
        "Between spots, in mm. By default it is pln's, or it suits the beam model's spots, or it is 5.",
        "MM",
        within=(1, 50),
    )
    particle: Projectile | None = option(
        None,
        Kind.CHOICE,
        "The default is the machine's particle, or protons. Ions get matRad's variable RBE.",
        choices=Projectile,
    )
    let: bool = option(False, Kind.FLAG, "Also compute LET, as a goal on LET does.")
    range_shifter: str = option(
        "auto",
        Kind.TEXT,
        "The ID of the machine's shifter for all beams. With auto, a beam gets one if the target is too shallow.",
        "auto|none|ID",
    )
    air_gap: float | None = option(
        None,
        Kind.NUMBER,
        "From the patient to the shifter or its snout, in mm. The default is 50.",
        "MM",
        within=(5, 1000),
    )
    transmission: bool = option(
        False, Kind.FLAG, "Give the beams only the highest energy, so that they pass through the patient."
    )
    transmission_beams: "Sequence[int] | None" = option(
        None, Kind.NUMBERS, "Do so only for these beams, counted from 1. The others have Bragg peaks.", "1,3"
    )

    def transmitted(self, count: int, chosen: Sequence[int] = ()) -> list[int]:
        """Return the transmission beams' indices among `count` beams. `chosen` has their numbers if they are some of
        more."""
        named = self.transmission_beams
        if named is None:
            return list(range(count)) if self.transmission else []
        numbers = list(named) if isinstance(named, Iterable) else [named]
        if not chosen and (not numbers or any(number not in range(1, count + 1) for number in numbers)):
            raise InputError(f"name the transmission beams by their places, from 1 to {count}", "transmission_beams")
        return [index for index, number in enumerate(chosen or range(1, count + 1)) if number in numbers]
