"""Describe set-up and range errors, and the scenarios that stand for them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

NEXT_TO_NOTHING = 1e-3
"""An error that counts as none, in mm or percent. matRad cannot make scenarios from a deviation of 0."""
SCENARIO_SETS = (9, 21, 28)
_SIDES = (("right", "left"), ("anterior", "posterior"), ("inferior", "superior"))


@dataclass(frozen=True)
class Scenario:
    """A scenario holds the errors of one delivery."""

    shift_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Of the isocentre in the patient."""
    depth_factor: float = 1.0
    """Of every depth in water, so that above 1 the protons stop short."""
    depth_offset_mm: float = 0.0
    """Added to every depth. Only matRad computes a dose with one."""
    phase: str = ""
    """The name of a breathing phase. Without one, the dose of a patient who breathes is the mean over all."""

    @property
    def depth_percent(self) -> float:
        return round(100 * (self.depth_factor - 1), 9)

    @property
    def name(self) -> str:
        """Its errors in words, such as 'isocentre 3 mm left, range 3.5 % short'."""
        steps = {sides[mm > 0]: abs(mm) for sides, mm in zip(_SIDES, self.shift_mm, strict=True) if _counts(mm)}
        parts = [f"phase {self.phase}"] if self.phase else []
        if len({f"{mm:.3g}" for mm in steps.values()}) == 1:
            parts.append(f"isocentre {math.hypot(*steps.values()):.3g} mm {'-'.join(steps)}")
        elif steps:
            parts.append("isocentre " + " and ".join(f"{mm:.3g} mm {side}" for side, mm in steps.items()))
        ranges = [
            f"{abs(error):.3g} {unit} {'short' if error > 0 else 'long'}"
            for error, unit in ((self.depth_percent, "%"), (self.depth_offset_mm, "mm"))
            if _counts(error)
        ]
        return ", ".join([*parts, "range " + " and ".join(ranges)] if ranges else parts) or "nominal"


@dataclass(frozen=True)
class ErrorScenarios:
    """This holds the sizes of the errors, and which of the usual sets of scenarios is made from them."""

    setup_mm: float = 0.0
    range_percent: float = 0.0
    count: int = 9
    """One of SCENARIO_SETS. The 28 come after the nominal scenario, which is not among them."""
    phases: tuple[str, ...] = ()
    """The names of the breathing phases, each of which has all those scenarios."""

    @property
    def scenarios(self) -> list[Scenario]:
        """The scenarios, nominal first. With breathing that is the 4D dose, and those of each phase follow it."""
        in_phases = [replace(own, phase=phase) for phase in self.phases for own in self._at_rest]
        return [Scenario(), *in_phases] if in_phases else self._at_rest

    @property
    def _at_rest(self) -> list[Scenario]:
        """The nine have each error alone, in the order of matRad's worst-case model."""
        signs = (-1, 1) if self.setup_mm else ()
        directions: list[tuple[int, ...]] = [
            tuple(s * (i == axis) for i in range(3)) for axis in range(3) for s in signs
        ]
        if self.count == 28:
            directions += itertools.product(signs, repeat=3)
        steps = [self.setup_mm / math.hypot(*direction) for direction in directions]
        shifts = [(step * x, step * y, step * z) for step, (x, y, z) in zip(steps, directions, strict=True)]
        factors = [1 + sign * self.range_percent / 100 for sign in (-1, 1) if self.range_percent]
        still = Scenario().shift_mm
        if self.count == 21:
            return [Scenario(shift, factor) for factor in (1.0, *factors) for shift in (still, *shifts)]
        if self.count == 28:
            return [Scenario(), *(Scenario(shift, factor) for factor in factors for shift in shifts)]
        return [Scenario(), *map(Scenario, shifts), *(Scenario(still, factor) for factor in factors)]

    @property
    def probabilities(self) -> list[float]:
        """Each scenario's probability. Among the nine, each error counts as one standard deviation, as in matRad. The
        others are equally likely."""
        density = [1.0] + [math.exp(-0.5) if self.count == 9 else 1.0] * (len(self._at_rest) - 1)
        density = [0.0, *density * len(self.phases)] if self.phases else density
        return [one / sum(density) for one in density]


def largest_errors(scenarios: Sequence[Scenario]) -> tuple[float, float, float]:
    """Return the largest error of the set-up in mm, and of the range in percent and in mm."""
    sizes = [(math.hypot(*one.shift_mm), abs(one.depth_percent), abs(one.depth_offset_mm)) for one in scenarios]
    setup, percent, offset = (round(max(own), 9) if _counts(max(own)) else 0.0 for own in zip(*sizes, strict=True))
    return setup, percent, offset


def describe_errors(scenarios: Sequence[Scenario]) -> str:
    """Describe them, as in '21 scenarios, with set-up errors of up to 3 mm and range errors of up to 3.5 %'."""
    if phases := {own.phase for own in scenarios} - {""}:
        errors = [replace(own, phase="") for own in scenarios if own.phase == min(phases)]
        return f"The 4D dose and {len(phases)} phases" + (f", each in {describe_errors(errors)}" * (len(errors) > 1))
    setup, percent, offset = largest_errors(scenarios)
    ranges = " plus ".join(f"{error:.3g} {unit}" for error, unit in ((percent, "%"), (offset, "mm")) if error)
    kinds = [f"set-up errors of up to {setup:.3g} mm"] if setup else []
    kinds += [f"range errors of up to {ranges}"] if ranges else []
    count = "28 scenarios and the nominal one" if len(scenarios) == 29 else f"{len(scenarios)} scenarios"
    is_alone = len(kinds) == 2 and not any(own[0] and any(own[1:]) for own in (largest_errors([s]) for s in scenarios))
    return f"{count}, with {' and '.join(kinds) or 'no error'}{', each error alone' * is_alone}"


def _counts(error: float) -> bool:
    return abs(error) > 2 * NEXT_TO_NOTHING
