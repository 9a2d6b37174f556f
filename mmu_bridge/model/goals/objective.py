"""Define an objective, which is a penalty on a metric, and matRad's names for the seven that it has."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.goals.metrics import (
    DoseAtVolume,
    FractionMetric,
    MeanDose,
    PointDose,
    PowerMean,
    Side,
    require_range,
)
from mmu_bridge.model.goals.scope import WHOLE, Scope


class ObjectiveKind(StrEnum):
    SQUARED_DEVIATION = "SquaredDeviation"
    SQUARED_OVERDOSING = "SquaredOverdosing"
    SQUARED_UNDERDOSING = "SquaredUnderdosing"
    MAX_DVH = "MaxDVH"
    MIN_DVH = "MinDVH"
    MEAN_DOSE = "MeanDose"
    EUD = "EUD"


class Robustness(StrEnum):
    """This says how an objective or constraint combines the error scenarios; see docs/reference/objectives.md."""

    NONE = "none"
    STOCH = "STOCH"
    COWC = "COWC"
    OWC = "OWC"
    VWWC = "VWWC"
    VWWC_INV = "VWWC_INV"


class Quantity(StrEnum):
    DOSE = "dose"
    """Physical, or weighted by the case's constant or variable RBE."""
    EFFECT = "effect"
    BED = "BED"
    LET_DOSE = "LETxDose"
    DIRTY_DOSE = "dirtyDose"

    @property
    def is_dose(self) -> bool:
        """Whether a goal on it says how much dose a voxel should get."""
        return self not in (Quantity.LET_DOSE, Quantity.DIRTY_DOSE)


OWN_QUANTITIES = (Quantity.DOSE, Quantity.LET_DOSE, Quantity.DIRTY_DOSE)
"""Those that a single goal can choose."""


_POINTWISE = {
    (ObjectiveKind.SQUARED_DEVIATION, PointDose): Side.BOTH,
    (ObjectiveKind.SQUARED_OVERDOSING, PointDose): Side.OVER,
    (ObjectiveKind.SQUARED_UNDERDOSING, PointDose): Side.UNDER,
    (ObjectiveKind.MAX_DVH, DoseAtVolume): Side.OVER,
    (ObjectiveKind.MIN_DVH, DoseAtVolume): Side.UNDER,
}


@dataclass(frozen=True, kw_only=True)
class Criterion:
    """A criterion is an objective, a constraint or a ranked goal. Each has words, and the dose that is meant."""

    text: str = ""
    """The clinical spelling that it was made from, such as 'D95% >= 60 Gy'."""
    robustness: Robustness = Robustness.NONE
    quantity: Quantity = Quantity.DOSE
    """In an objective or a constraint, DOSE stands for the quantity that the case optimises."""
    scope: Scope = WHOLE

    @property
    def is_robust(self) -> bool:
        return self.robustness is not Robustness.NONE


@dataclass(frozen=True)
class Objective(Criterion):
    """An objective is one term of the objective function: a penalty on how far a metric is from its aim."""

    metric: FractionMetric
    dose_gy: float
    """The aim, per fraction."""
    penalty: float = 1.0
    side: Side = Side.BOTH
    is_squared: bool = True
    saturation: float = math.inf
    """Beyond this value a sum of squares grows only as its root, which bounds its pull on the dose."""

    def __post_init__(self) -> None:
        require_range("dose", self.dose_gy, 0 if self.metric.is_dose else -math.inf)
        require_range("penalty", self.penalty)

    @classmethod
    def of_kind(
        cls,
        kind: ObjectiveKind,
        dose_gy: float,
        penalty: float = 1.0,
        volume_percent: float = 95.0,
        exponent: float = 3.5,
        quadratic: bool = False,
        side: Side = Side.BOTH,
        **criterion: Any,
    ) -> "Objective":
        """Make one of matRad's objectives from its parameters. Those that its kind does not use are ignored."""
        if kind is ObjectiveKind.MEAN_DOSE:
            return cls(MeanDose(), dose_gy, penalty, side, quadratic, **criterion)
        if kind is ObjectiveKind.EUD:
            return cls(PowerMean(exponent), dose_gy, penalty, side, **criterion)
        metric = DoseAtVolume(volume_percent) if (kind, DoseAtVolume) in _POINTWISE else PointDose()
        return cls(metric, dose_gy, penalty, _POINTWISE[kind, type(metric)], **criterion)

    @property
    def kind(self) -> ObjectiveKind | None:
        """matRad's class for it, if there is one."""
        kinds: dict[type, ObjectiveKind] = {MeanDose: ObjectiveKind.MEAN_DOSE, PowerMean: ObjectiveKind.EUD}
        kinds |= {metric: kind for (kind, metric), side in _POINTWISE.items() if side is self.side}
        return kinds.get(type(self.metric))

    @property
    def names_a_dose(self) -> bool:
        """Whether its aim says how much dose the structure should get."""
        return self.quantity.is_dose and self.metric.is_dose

    @property
    def is_uniform(self) -> bool:
        """Whether it asks for one dose at every point."""
        return self.kind is ObjectiveKind.SQUARED_DEVIATION

    def value(self, dose: Floats) -> float:
        """Return the term, with its penalty, for a structure's doses per fraction."""
        return self.saturated(self._plain_value(dose))[0]

    def _plain_value(self, dose: Floats) -> float:
        return self.penalty * self.metric.penalty(dose, self.dose_gy, self.side, is_squared=self.is_squared)

    def saturated(self, plain_value: float) -> tuple[float, float]:
        """Return what a value counts for, and the slope of that."""
        if math.isinf(self.saturation):
            return plain_value, 1.0
        root = math.sqrt(1 + plain_value / self.saturation)
        return 2 * plain_value / (root + 1), 1 / root

    def gradient(self, dose: Floats) -> Floats:
        weight = self.penalty * self.saturated(self._plain_value(dose))[1]
        return weight * self.metric.penalty_gradient(dose, self.dose_gy, self.side, is_squared=self.is_squared)
