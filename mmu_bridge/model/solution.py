"""Define what a plan keeps of the solve that made it."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, Protocol


class TradeOff(NamedTuple):
    """A trade-off is what a missed goal gained when one other limit was loosened and the plan was optimised again."""

    limit: str
    side: int
    """1 if the limit is an upper one, and so was raised."""
    given_gy: float
    gained: float
    """Both are for the course. The gain is in Gy, or in the unit of a volume or of a user's own metric."""


class Explanation(NamedTuple):
    """An explanation says what holds a missed goal back, as far as trials have shown."""

    trade_offs: list[TradeOff]
    """The largest gain comes first."""
    gained_without_minimum: float
    """What it gained with no minimum MU and no limit on delivery."""


class FineMiss(NamedTuple):
    """A fine miss is a limit that holds on the plan's dose grid, and not on a fine one."""

    limit: str
    beyond: float
    """For the course."""
    unit: str
    """Of that, in words. It is empty for a figure that is no dose."""


class Solution(Protocol):
    """A solution lets a later solve carry on from a plan, and tries out why its goals are missed."""

    @property
    def explanations(self) -> Mapping[Hashable, Explanation]:
        """The explanation of each missed goal that was tried, by its key. They are worked out when first asked for."""

    @property
    def fine_misses(self) -> Sequence[FineMiss]:
        """Those that were found, if the plan was checked on a fine grid."""
