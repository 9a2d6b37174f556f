"""Turn 'LeftParotid Dmean=18,22,26' into a protocol for each of those limits."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

from mmu_bridge.intake.protocol import Protocol
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.goals.clinical import NUMBER, RELATION, compacted, parse_goal
from mmu_bridge.model.name_matching import without_separators
from mmu_bridge.settings.goal import Goal

_EXAMPLE = '"LeftParotid Dmean=18,22,26"'
_LIMITED = re.compile(rf"(?P<figure>.*?)\s*(?P<relation>{RELATION})\s*(?P<limit>{NUMBER})(?P<unit>.*)")
_MOST_LIMITS = 25


class Variation(NamedTuple):
    """A variation is a row of limits for one goal of a protocol."""

    subject: str
    """The structure and the figure, as they were typed."""
    limits: tuple[float, ...]
    unit: str
    rank: int | None

    @classmethod
    def of(cls, text: object) -> "Variation":
        asked = re.fullmatch(
            r"(.+?)(?:\s+rank\s*(\d{1,3}))?\s*<?>?=\s*([\d.,;\s]+?)\s*([^\d=.,;\s][^=]*)?",
            str(text).strip(),
            re.IGNORECASE,
        )
        words = re.findall(r"[^,;\s]+", asked[3]) if asked else []
        is_plain = all(re.fullmatch(r"(0|[1-9]\d{0,8})?(\.\d+)?", word) for word in words)
        # Where something else parts the limits, as in 22,5;30, a comma between digits is a decimal mark.
        has_decimal_comma = asked and re.search(r"\d,\d", asked[3]) and re.search(r"\d(\s*;\s*|,?\s+)\d", asked[3])
        if not (asked and words and is_plain) or has_decimal_comma:
            raise InputError(
                f"'{text}' is not understood; write it as in {_EXAMPLE}, with decimal points", option="vary"
            )
        if len(limits := tuple(dict.fromkeys(map(float, words)))) > _MOST_LIMITS:
            raise InputError(f"give at most {_MOST_LIMITS} limits", option="vary")
        return cls(asked[1].strip(), limits, asked[4] or "", int(asked[2]) if asked[2] else None)

    def protocols(self, protocol: Protocol) -> dict[float, Protocol]:
        """Return the protocol for each limit, the loosest first, since a plan is more easily tightened than eased."""
        old = self.goal_in(protocol)
        parts = _parts(old)
        assert parts is not None
        if self.unit and not compacted(parts["unit"]).startswith(compacted(self.unit)):
            raise InputError(f"the limits are in the unit of the goal '{old.text}'; leave the unit out", option="vary")
        found = {}
        for limit in sorted(self.limits, reverse=compacted(parts["relation"]).startswith("<")):
            text = f"{parts['figure']} {parts['relation']} {limit:.12g}{parts['unit']}"
            keys: dict[str, Any] = old._given | {"goal": text, "hard": old.hard}
            keys |= {} if self.rank is None else {"rank": self.rank, "hard": False, "penalty": None}
            new = Goal(**keys)
            found[limit] = Protocol(goals=[new if own is old else own for own in protocol.goals], **protocol._settings)
        return found

    def goal_in(self, protocol: Protocol) -> Goal:
        """Find the goal. Among several on that figure the rank chooses, and otherwise it becomes the goal's."""
        words, aliases = self.subject.split(), protocol._file.aliases

        def is_meant(goal: Goal, cut: int) -> bool:
            names = [*goal._entry.structure, *aliases.all_of(goal._entry.structure)] if goal.structure else []
            names += [""] * goal._entry.is_on_ntcp
            is_named = without_separators(" ".join(words[:cut])) in map(without_separators, names)
            return is_named and _is_figure(" ".join(words[cut:]), goal)

        found = [goal for goal in protocol.goals if any(is_meant(goal, cut) for cut in range(len(words)))]
        found = [goal for goal in found if goal.rank == self.rank] or found
        if len(found) == 1:
            return found[0]
        listed = "; ".join(
            f"{goal.structure} {goal.text}".strip() + f", rank {goal.rank}" * bool(found and goal.rank)
            for goal in found or protocol.goals
            if _parts(goal)
        )
        if len({goal.rank for goal in found}) == 1:
            raise InputError(f"'{self.subject}' could be any of {listed}; give them different ranks", option="vary")
        if found:
            raise InputError(
                f"'{self.subject}' could be any of {listed}; add its rank, as in 'Dmean rank 2=18,22'", option="vary"
            )
        raise InputError(
            f"the protocol has no limit on '{self.subject}'; add one, or vary one of: {listed or 'none'}", option="vary"
        )

    def unit_in(self, protocol: Protocol) -> str:
        parts = _parts(self.goal_in(protocol))
        assert parts is not None
        stated = re.search(r"\[([^\]]+)\]$", parts["figure"])
        return parts["unit"].strip() or (stated[1] if stated else "")


def _parts(goal: Goal) -> re.Match[str] | None:
    return _LIMITED.fullmatch(goal._entry.goal or "")


def _is_figure(figure: str, goal: Goal) -> bool:
    """Tell whether a goal limits this figure, however either is spelled."""
    if (parts := _parts(goal)) is None:
        return False
    with suppress(InputError):
        if compacted(figure) == compacted(re.sub(r"\[[^\]]+\]$", "", parts["figure"])):
            return True
        own, other = (
            parse_goal(f"{text} {parts['relation']} {parts['limit']}{parts['unit']}")
            for text in (figure, parts["figure"])
        )
        return own == other and own.names_dose == other.names_dose
    return False
