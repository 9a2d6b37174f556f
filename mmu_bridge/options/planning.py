"""These options lead from a case to a written plan."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from mmu_bridge.model.errors import InputError
from mmu_bridge.options.choices import Effort, Method
from mmu_bridge.options.common import DicomChoice, Goals, MachineChoice, OverwriteOptions
from mmu_bridge.options.spec import Group, Kind, PathLike, option
from mmu_bridge.runtime.spelling import spell

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_PAPERS = {"rounds": 20, "steps": 200, "momentum": 0.95}
_FLASH_DOSE = "Give dose rates, for the voxels that get over this physical dose in one fraction."


class DoseSource(NamedTuple):
    """This is a dose file or a MATLAB value, with its scale and its number of fractions if those were given."""

    source: object
    scale: float | None
    fractions: int | None
    options: tuple[str, str, str]
    """The names of the options that those three came from."""


def dose_sources(group: Group, doses: str, scale: str, fractions: str) -> list[DoseSource]:
    """Give each dose of one option its number from each of two others, which may hold one for all."""
    sources = getattr(group, doses)

    def for_each(name: str, wanted: str) -> list[float | None]:
        if (given := getattr(group, name)) is None:
            return [None] * len(sources)
        if not sources:
            raise InputError(f"there is no dose that it could be of; give {spell(doses)} too", option=name)
        listed = list(given) if isinstance(given, Iterable) else [given]
        are_valid = (
            isinstance(one, Real) and 0 < float(one) < math.inf and not (name == fractions and float(one) % 1)
            for one in listed
        )
        if len(listed) not in (1, len(sources)) or not all(are_valid):
            whose = f"{len(sources)} {doses.replace('_', ' ')}s"
            raise InputError(
                f"give one {wanted}, or one for each of the {whose}" + ", with decimal points" * (name == scale),
                option=name,
            )
        return [float(one) for one in listed * len(sources)]

    each = zip(sources, for_each(scale, "factor above 0"), for_each(fractions, "whole number from 1"), strict=False)
    return [
        DoseSource(own, factor, int(count) if count else None, (doses, scale, fractions)) for own, factor, count in each
    ]


class EarlierDoseOptions(Group):
    earlier_dose: Sequence[PathLike] | PathLike = option(
        (), Kind.DOSES, "Plan on top of this RT Dose or matRad cube. The goals are then about the sum.", "FILE"
    )
    earlier_scale: Sequence[float] | float | None = option(
        None,
        Kind.NUMBERS,
        "Multiply the earlier doses by this factor, or by one each. A fraction's dose needs their number.",
        "FACTOR",
    )
    earlier_fractions: Sequence[int] | int | None = option(
        None,
        Kind.NUMBERS,
        "The earlier doses' number of fractions, or one each, for EQD2 and BED. The default is their plans'.",
        "N",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.earlier_doses

    @property
    def earlier_doses(self) -> list[DoseSource]:
        return dose_sources(self, "earlier_dose", "earlier_scale", "earlier_fractions")


class ReadOptions(EarlierDoseOptions, DicomChoice, MachineChoice, Goals):
    dicom: PathLike | None = option(None, Kind.PATH, "Take the CT and the structures from this DICOM folder.", "DIR")
    let: bool = option(
        False, Kind.FLAG, "Read the dij's LET too, and show it and a variable RBE's dose in the results."
    )


class DeliveryLimits(Group):
    max_layers: int | None = option(None, Kind.WHOLE, "At most this many energy layers in all.", "N", within=(1, 10**6))
    max_time: float | None = option(
        None, Kind.NUMBER, "At most this delivery time, by the machine's timing.", "SECONDS", within=(1e-6, 1e9)
    )
    paintings: int | str | None = option(
        None,
        Kind.ID,
        "Scan each layer N times, each within the limits. With auto, the paintings are chosen against the interplay.",
        "N|auto",
    )
    max_interplay: float | None = option(
        None,
        Kind.NUMBER,
        "What interplay may add to a target's D5 - D95 in percent, if the paintings are auto. The default is 2, or "
        "with a time the least that it allows.",
        "POINTS",
        within=(0.01, 100),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        word = str(self.paintings).strip().lower()
        if self.paintings is not None:
            if word != "auto" and not (re.fullmatch("[0-9]{1,4}", word) and 1 <= int(word) <= 1000):
                raise InputError(f"give auto or a whole number from 1 to 1,000, not '{self.paintings}'", "paintings")
            object.__setattr__(self, "paintings", word if word == "auto" else int(word))
        if self.max_interplay is not None and not self.chooses_paintings:
            raise InputError(f"this needs {spell('paintings', 'auto')}", option="max_interplay")

    @property
    def chooses_paintings(self) -> bool:
        return self.paintings == "auto"

    @property
    def before_choice(self) -> Self:
        """These options, but with one painting if the paintings are yet to be chosen."""
        return replace(self, paintings=1, max_interplay=None) if self.chooses_paintings else self


class DeliveryOptions(DeliveryLimits):
    arc: bool = option(False, Kind.FLAG, "The beams, in their order, are one arc with one layer or none at each angle.")
    max_up_switches: int | None = option(
        None,
        Kind.WHOLE,
        "How often an arc may switch up in energy. By default, once for each 50 degrees.",
        "N",
        within=(0, 10**6),
    )
    flash_dose: float | None = option(None, Kind.NUMBER, _FLASH_DOSE, "GY", within=(0, 1e6))


class SpotLimits(DeliveryOptions):
    min_weight: "ArrayLike | None" = option(
        None,
        Kind.PER_SPOT,
        "The minimum in 1e6 particles per fraction: one value, one per energy layer or one per spot. "
        "The default limits are the machine's, else the dij's.",
        "G",
    )
    min_mu: "ArrayLike | None" = option(None, Kind.PER_SPOT, "The minimum of a spot in MU, in place of a weight.", "MU")
    max_weight: "ArrayLike | None" = option(None, Kind.PER_SPOT, "The maximum, given like the minimum.", "G")
    max_mu: "ArrayLike | None" = option(None, Kind.PER_SPOT, "The maximum of a spot in MU, in place of a weight.", "MU")

    @property
    def has_minimum(self) -> bool:
        return not (self.min_weight is None and self.min_mu is None)


class EffortOptions(Group):
    effort: Effort = option(Effort.NORMAL, Kind.CHOICE, "More time gives a better plan.", choices=Effort)
    seed: int = option(0, Kind.WHOLE, "The same seed gives the same plan.", "N", within=(0, 2**53))


class SearchOptions(EffortOptions):
    guard: bool = option(
        True, Kind.FLAG, "Keep every voxel near or under 110 % of the prescription, unless a goal allows more there."
    )


class SolverOptions(SearchOptions):
    method: Method = option(
        Method.GRADUATED, Kind.CHOICE, "The optimiser. The others are published ones, for comparison.", choices=Method
    )
    start: "ArrayLike | PathLike | None" = option(None, Kind.WEIGHTS, "Weights to start from.", "FILE.mat")
    normalize: str | None = option(
        None, Kind.TEXT, "Bring this figure of the target, such as D95, to the prescription.", "D95"
    )
    single_field: bool = option(False, Kind.FLAG, "Each beam by itself covers the targets evenly with its share.")
    max_beams: int | None = option(None, Kind.WHOLE, "Choose at most this many of the beams.", "N", within=(1, 720))
    rounds: int | None = option(
        None, Kind.WHOLE, "The rounds of the method scd. The default is 20.", "K", within=(1, 10**6)
    )
    steps: int | None = option(
        None, Kind.WHOLE, "The gradient steps in a round of scd. The default is 200.", "N", within=(0, 10**6)
    )
    momentum: float | None = option(
        None, Kind.NUMBER, "The momentum of the steps of scd. The default is 0.95.", "M", within=(0, 1)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.changed():
            owners = [method for method in Method if name in method.takes]
            if owners and self.method not in owners and name != "guard":  # no method has a guard that it was denied
                raise InputError(
                    f"the method {self.method} has no {name} to choose; leave out options that belong to the "
                    f"method {' or '.join(owners)}",
                    option=name,
                )
        if self.momentum == 1:
            raise InputError("the momentum must be under 1", option="momentum")
        _ = self.normalized_volume

    @property
    def normalized_volume(self) -> float | None:
        """The volume in percent that 'D95' or 'D95%' names; None for 'Dmean'."""
        figure = "dmean" if self.normalize is None else str(self.normalize).strip().lower()
        match = re.fullmatch(r"d(?:mean|(\d+(?:\.\d+)?)%?)", figure, re.ASCII)
        if match is None or (match[1] and not 0 < float(match[1]) <= 100):
            raise InputError(
                f"cannot normalise to '{self.normalize}'; use Dmean, or D and a volume in percent, such as D95",
                option="normalize",
            )
        return float(match[1]) if match[1] else None

    @property
    def is_guarded(self) -> bool:
        return bool(self.guard) and "guard" in self.method.takes

    def settings(self) -> dict[str, str | int | float | bool]:
        """Return what a result records about how it was made: what the method takes, and what else was asked for."""
        plain: dict[Kind, Any] = {Kind.WHOLE: int, Kind.NUMBER: float, Kind.FLAG: bool, Kind.WEIGHTS: lambda _: "given"}
        names = ["method", "seed", *(name for name in self.method.takes if name != "guard"), *self.changed()]
        values = {name: _PAPERS[name] if getattr(self, name) is None else getattr(self, name) for name in names}
        return {name: plain.get(self.options()[name].kind, str)(value) for name, value in values.items()}


class ExportOptions(OverwriteOptions):
    template: PathLike | None = option(
        None, Kind.PATH, "Take the machine's identity and devices from this ion plan of your clinic.", "PLAN.dcm"
    )
    physical_dose: bool = option(False, Kind.FLAG, "Leave the RBE out of the DICOM doses.")
    beam_doses: bool = option(False, Kind.FLAG, "Also write an RT Dose for each beam.")
    with_ct: bool = option(False, Kind.FLAG, "Also write the CT and the structures as DICOM, for a phantom.")
    report: bool = option(True, Kind.FLAG, "Write report.html.")


class VerifyOptions(MachineChoice):
    min_mu: float | None = option(None, Kind.NUMBER, "The minimum for one painting of a spot.", "MU", within=(0, 1e30))
    max_mu: float | None = option(
        None, Kind.NUMBER, "The maximum for one painting of a spot.", "MU", within=(0, math.inf)
    )
    min_weight: float | None = option(None, Kind.NUMBER, "The minimum in 1e6 particles instead.", "G", within=(0, 1e30))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_mu is None and self.min_weight is None and self.machine is None:
            raise InputError(f"give {spell('min_mu')} or {spell('machine')}, or a minimum of 0 for none")
        if self.max_mu is not None and self.max_mu < (self.min_mu or 0):
            raise InputError("the minimum MU must not be above the maximum", option="min_mu")
