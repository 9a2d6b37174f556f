"""The options of one optimisation, checked."""

import re
from dataclasses import dataclass
from numbers import Integral, Real

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.options import Effort, Method
from mmu_bridge.model.plan import Setting

_PAPERS_ROUNDS, _PAPERS_STEPS, _PAPERS_MOMENTUM = 20, 200, 0.95
_MOST_ITERATIONS = 10**6


@dataclass(frozen=True, eq=False)
class Request:
    method: Method = Method.GRADUATED
    effort: Effort = Effort.NORMAL
    seed: int = 0
    start: Floats | None = None
    normalize: str | None = None
    rounds: int | None = None
    steps: int | None = None
    momentum: float | None = None
    guard: bool = True

    def __post_init__(self) -> None:
        if self.method is not Method.SCD and (self.rounds, self.steps, self.momentum) != (None, None, None):
            raise InputError(
                f"rounds, steps and momentum belong to the method scd, not to {self.method}; leave them out"
            )
        if not self.method.has_effort and self.effort is not Effort.NORMAL:
            raise InputError(f"the method {self.method} has no effort to choose; leave it out")
        rounds, steps, momentum = self.scd_settings
        _require_whole("seed", self.seed, 0, 2**53)
        _require_whole("number of rounds", rounds, 1, _MOST_ITERATIONS)
        _require_whole("number of steps", steps, 0, _MOST_ITERATIONS)
        if not (isinstance(momentum, Real) and 0 <= momentum < 1):
            raise InputError(f"the momentum must be at least 0 and under 1, not {momentum}")
        if self.normalize is not None:
            normalized_volume(self.normalize)

    @property
    def is_guarded(self) -> bool:
        """The paper's methods stay as published."""
        return bool(self.guard) and self.method is Method.GRADUATED

    @property
    def scd_settings(self) -> tuple[int, int, float]:
        return (
            _PAPERS_ROUNDS if self.rounds is None else self.rounds,
            _PAPERS_STEPS if self.steps is None else self.steps,
            _PAPERS_MOMENTUM if self.momentum is None else self.momentum,
        )

    def settings(self) -> dict[str, Setting]:
        """What a result records about how it was made."""
        settings: dict[str, Setting] = {"method": str(self.method), "seed": int(self.seed)}
        if self.method is Method.SCD:
            rounds, steps, momentum = self.scd_settings
            settings |= {"rounds": int(rounds), "steps": int(steps), "momentum": float(momentum)}
        if self.method.has_effort:
            settings["effort"] = str(self.effort)
        if self.normalize is not None:
            settings["normalize"] = self.normalize
        if self.start is not None:
            settings["start"] = "given"
        if not self.guard:
            settings["guard"] = False
        return settings


def normalized_volume(figure: str) -> float | None:
    """The volume in percent that 'D95' or 'D95%' names; None for 'Dmean'."""
    match = re.fullmatch(r"d(?:mean|(\d+(?:\.\d+)?)%?)", str(figure).strip().lower(), re.ASCII)
    if match is None or (match[1] and not 0 < float(match[1]) <= 100):
        raise InputError(f"cannot normalise to '{figure}'; use Dmean, or D and a volume in percent, such as D95")
    return float(match[1]) if match[1] else None


def _require_whole(name: str, value: object, lowest: int, highest: int) -> None:
    if not (isinstance(value, Integral) and lowest <= int(value) <= highest):
        raise InputError(f"the {name} must be a whole number from {lowest} to {highest:,}, not {value}")
