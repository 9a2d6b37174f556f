"""Define what the solver needs of an objective or a limit."""

from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import NamedTuple, Protocol

from mmu_bridge.model.arrays import Floats
from mmu_bridge.solve.kernels.surrogate import Surrogate
from mmu_bridge.solve.kernels.tiles import Singles


class Status(Enum):
    """A status says how a limit counts in one inner solve."""

    HELD = auto()
    """A plan that keeps it is better than any that does not."""
    RELAXED = auto()
    """Missing it only has a cost."""
    IGNORED = auto()


class Level(NamedTuple):
    """A level is what one inner solve asks of a limit."""

    status: Status = Status.HELD
    slack_gy: float = 0.0
    """How much of a miss is conceded, in the terms of `TermValue.excess_gy`."""
    allowances_gy: Floats | None = None
    """The same for each of its voxels, cells or layers. One that is infinite is let off."""
    strength: float = 1.0
    """The most that it pushes, as a multiple of the price of its kind."""
    given_gy: float = 0.0
    """How far the limit's dose is loosened."""


Levels = Mapping["Term", Level]


class TermValue(NamedTuple):
    """This is what a term finds in a plan."""

    add_to: Callable[[Surrogate, float], None]
    """Adds the term's convex model around that plan, given the plan's maturity. Only this moves multipliers."""
    objective: float = 0.0
    cost: float = 0.0
    """What a limit adds to the objective."""
    excess_gy: float = 0.0
    """How far a limit is missed at its worst point."""
    is_closing: bool = False
    """Whether it is missed and can still push harder."""


class Term(Protocol):
    """A term is an objective or a limit."""

    def evaluate(self, values: Singles, level: Level) -> TermValue:
        """Evaluate the term for the values of all rows. It changes nothing."""
