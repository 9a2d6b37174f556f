"""Decide when two names of a structure are the same, and when they probably are."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from difflib import SequenceMatcher
from typing import NamedTuple

from mmu_bridge.model.errors import InputError, nearest_names

_TWIN_MARK = re.compile(r"( \(ROI -?\d+\))+$")
"""The reader of structure sets puts this after a name that several ROIs share."""
_SIDES = {
    **dict.fromkeys(("l", "lt", "left", "li", "links", "sin", "gauche"), "left"),
    **dict.fromkeys(("r", "rt", "right", "re", "rechts", "dx", "dex", "droit", "droite"), "right"),
}
_FILLERS = {"gland", "glnd", "gl", "oar", "total", "whole", "both"}
_SYNONYMS = {
    "cord": r"spinal ?(cord|canal)|myelon|medulla( spinalis)?|r(ü|ue?)ckenmark|moelle( [ée]pini[èe]re)?|sc",
    "stem": r"brain ?stem|hirnstamm|tronc c[ée]r[ée]bral|bs",
    "esophagus": r"o?esoph\w*",
    "body": r"external|outline|skin",
    "mandible": r"mandibula|jaw",
    "bowel": r"intestine",
}
"""Usual names for one organ that share too few letters to be found otherwise."""
_ALIKE = 0.8
"""This share of equal letters allows for one slip in a short name, and keeps 'lens' from 'lung'."""
_SHORTEST_STEM = 4


def folded(name: str) -> str:
    """Return a name without its letter case."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def without_separators(name: str) -> str:
    """Return a name without its case, spaces, hyphens and underscores. One between two digits is kept."""
    marked = re.sub(r"[\s_\u2010-\u2015-]+", "_", folded(name))
    return re.sub(r"(?<!\d)_|_(?!\d)", "", marked)


def matches_of(name: str, known: Sequence[str]) -> list[int]:
    """Return the indices of the known names that match best: exactly, in another case, or with other separators."""
    spellings: tuple[Callable[[str], str], ...] = (
        *(str, folded, without_separators),
        lambda text: without_separators(_TWIN_MARK.sub("", text)),
    )
    for step, spelled in enumerate(spellings):
        wanted = without_separators(name) if step == len(spellings) - 1 else spelled(name)
        if found := [index for index, own in enumerate(known) if own and spelled(own) == wanted]:
            return found
    return []


def index_of(name: str, known: Sequence[str]) -> int | None:
    """Return the index of the one known name that matches, or None. A name that fits several is refused."""
    found = matches_of(name, known)
    if len(found) > 1:
        listed = ", ".join(f"'{known[index]}'" for index in found)
        raise InputError(
            f"'{name}' is ambiguous, as {len(found)} structures are called so: {listed}; "
            "give the one that you mean by its exact name, or rename one"
        )
    return found[0] if found else None


def no_such_structure(name: str, known: Iterable[str]) -> str:
    return f"there is no structure '{name}'; the nearest names are {nearest_names(name, filter(None, known))}"


class Aliases:
    """Aliases are the other names that an objectives file gives to a structure, in a table or in any list."""

    def __init__(
        self,
        declared: Mapping[str, Sequence[str]],
        lists: Iterable[Sequence[str]],
        drawn_as: Mapping[str, str] | None = None,
    ) -> None:
        self._drawn_as = {without_separators(name): [own] for name, own in (drawn_as or {}).items()}
        self._declared = {without_separators(name): others for name, others in declared.items()}
        self._lists = [[name, *others] for name, others in declared.items() if others]
        self._lists += [list(names) for names in lists if len(names) > 1]

    def own(self, names: Sequence[str]) -> list[str]:
        """Return these names, each followed by those that its [structures] table gives it, or replaced by its one."""
        keyed = ((name, without_separators(name)) for name in names)
        return [each for name, key in keyed for each in self._drawn_as.get(key) or (name, *self._declared.get(key, ()))]

    def borrowed(self, name: str) -> list[list[str]]:
        """Return the file's lists of names that hold this one.

        A name that several structures fall back on, such as 'Parotids' for each parotid, is none of them.
        """
        key = without_separators(name)
        holding = [names for names in self._lists if key in map(without_separators, names)]
        if len({without_separators(names[0]) for names in holding}) > 1:
            holding = [names for names in holding if without_separators(names[0]) == key]
        return [self.own(names) for names in holding]

    def all_of(self, names: Sequence[str]) -> list[str]:
        """Return every name by which the structure of these names may be found."""
        return [*self.own(names), *(name for others in self.borrowed(names[0]) for name in others)]


class _Words(NamedTuple):
    side: set[str]
    numbers: set[str]
    words: list[str]


def _words(name: str) -> _Words:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", _TWIN_MARK.sub("", name))
    text = " ".join(re.findall(r"[^\W\d_]+|\d+", folded(text)))
    for word, others in _SYNONYMS.items():
        text = re.sub(rf"\b({others})\b", word, text)
    tokens = text.split()
    return _Words(
        {_SIDES[token] for token in tokens if token in _SIDES},
        {token.rstrip("0") for token in tokens if token.isdigit()},  # 54 Gy is 5400 cGy
        [token for token in tokens if not (token in _SIDES or token in _FILLERS or token.isdigit())],
    )


def is_likely_same(name: str, other: str) -> bool:
    """Say whether a reader would suspect two names of meaning one structure, such as 'Lung_R' and 'RT LUNG'."""
    one, two = _words(name), _words(other)
    if any(ours and theirs and ours.isdisjoint(theirs) for ours, theirs in zip(one[:2], two[:2], strict=True)):
        return False
    fewer, more = sorted((one.words, two.words), key=len)
    is_within = all(any(_is_same_word(word, own) for own in more) for word in fewer)
    return bool(fewer) and (is_within or _is_same_word("".join(fewer), "".join(more)))


def _is_same_word(word: str, other: str) -> bool:
    short, long = sorted((word, other), key=len)
    return (len(short) >= _SHORTEST_STEM and short in long) or SequenceMatcher(None, word, other).ratio() >= _ALIKE
