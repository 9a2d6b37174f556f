"""Find the phases of a 4D CT among a folder's series, and their order, by the marks that scanners give them."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pydicom import Dataset

from mmu_bridge.dicom.read.folder import Contents, DicomEntry
from mmu_bridge.dicom.read.parsing import number, parsing, text
from mmu_bridge.dicom.read.selection import describe, share_frame
from mmu_bridge.model.errors import InputError
from mmu_bridge.runtime.assumptions import assume

_NUMBER = r"(?<![\d.,])(\d{1,3}(?:[.,]\d+)?)"
_WORD = r"(?<![A-Z])({})(?![A-Z])"
_NO_PHASE = re.compile(
    _WORD.format(r"AVE|AVG|AVERAGED?|AVE?IP|AIP|MEAN|T?MIP|T?MINIP|T?MAXIP|M(IN|AX).IP|UNTAG(GED)?|UNGATED")
)
_RANGE = re.compile(r"((?<![\w.])0|\d ?%) ?(-|TO|\.\.) ?\d{2,3}(\.0)? ?%")
"""An image that is made of the phases from 0 to 90 % says so."""
_OTHER_PERCENT = re.compile(r"(ASIR(-?V)?|IDOSE|DOSE|ADMIRE|SAFIRE|FBP|IR)[ _:=]*\d+ ?%")
"""The strength of an iterative reconstruction is a percentage too."""
_GE = re.compile(rf"(?<![A-Z])T ?= ?{_NUMBER} ?%")
_AMPLITUDE = re.compile(rf"{_NUMBER} ?% ?(IN|EX)(?:HALE|SP|P)?(?![A-Z])|(?<![A-Z])(IN|EX)[ _]?{_NUMBER} ?%")
_PERCENT = re.compile(rf"{_NUMBER} ?%")
_COUNTED = re.compile(r"(?<![A-Z])(?:PHASE|PH)[ _#]?(\d{1,3})(?![\d.])")
_PERCENTAGES, _AMPLITUDES, _NUMBERS = "their percentages", "their amplitudes, in and then out", "their numbers"


class Mark(NamedTuple):
    """A mark says which phase an image is of."""

    place: float
    """It rises during a breath, which in percent ends at 100."""
    name: str
    kind: str


class FoundPhases(NamedTuple):
    """These are the phases in the order of a breath, and the folder's other series."""

    series: list[DicomEntry]
    names: list[str]
    ordered_by: str
    others: list[DicomEntry]


def mark_of(header: Dataset) -> Mark | None:
    """Return an image's phase, or None if it has none, as an average or an intensity projection has not."""
    kind, *texts = (text(header, own).upper() for own in ("ImageType", "SeriesDescription", "ImageComments"))
    if _NO_PHASE.search(" ".join([kind, *texts])):
        return None
    stated = None
    with suppress(InputError):
        stated = _in_percent(number(header, "NominalPercentageOfRespiratoryPhase"))
    for words in (_OTHER_PERCENT.sub("", own) for own in texts):
        if found := _GE.search(words):
            return stated or _in_percent(_value(found[1]))
        if _RANGE.search(words):
            return None
        if found := _AMPLITUDE.search(words):
            amplitude, way = _value(found[1] or found[4]), found[2] or found[3]
            place = amplitude / 2 if way == "IN" else 100.001 - amplitude / 2
            return Mark(place, f"{amplitude:g} % {way.lower()}", _AMPLITUDES)
        if found := _PERCENT.search(words):
            return stated or _in_percent(_value(found[1]))
    counted = next(filter(None, map(_COUNTED.search, texts)), None)
    return stated or (Mark(int(counted[1]), str(int(counted[1])), _NUMBERS) if counted else None)


def _value(digits: str) -> float:
    return float(digits.replace(",", "."))


def _in_percent(percent: float) -> Mark | None:
    return Mark(percent, f"{percent:g} %", _PERCENTAGES) if 0 <= percent <= 100 else None


def _mark(series: DicomEntry) -> Mark | None:
    with parsing(series.path):
        return mark_of(series.headers[series.path])


def split_by_phase(series: DicomEntry) -> list[DicomEntry]:
    """Split a series that holds several phases. Any other is returned alone."""
    places = Counter[str]()
    for path, header in series.headers.items():
        with parsing(path):
            places[text(header, "ImagePositionPatient")] += 1
    if 2 * len(places) > len(series.headers):
        return [series]
    parts: dict[Mark | None, dict[Path, Dataset]] = {}
    for path, header in series.headers.items():
        with parsing(path):
            parts.setdefault(mark_of(header), {})[path] = header
    marks = sorted(filter(None, parts))
    if not 1 < len(marks) == len(parts) or any(2 * len(own) <= len(places) for own in parts.values()):
        return [series]
    return [replace(series, headers=parts[mark]) for mark in marks]


def drawn_phase(series: DicomEntry, structure_set: DicomEntry | None) -> DicomEntry:
    """Return a series, or of one that holds several phases the one that the structures were drawn on."""
    first, *others = parts = split_by_phase(series)
    for part in parts if others and structure_set else ():
        with parsing(part.path):
            uids = {text(header, "SOPInstanceUID") for header in part.headers.values()}
        if structure_set and uids & structure_set.references:
            return part
    if others and (mark := _mark(first)):
        assume(f"The CT series holds {len(parts)} phases, and no structures name one, so phase {mark.name} is taken.")
    return first


def _marked_scans(contents: Contents, own: DicomEntry) -> list[list[DicomEntry]]:
    """Return each 4D CT in the frame of reference of a series; only its own, if it is a phase of one.

    The descriptions of one 4D CT differ in nothing but their numbers.
    """
    scans: dict[tuple[str, str], list[DicomEntry]] = {}
    for series in (part for whole in contents.series if share_frame(whole, own) for part in split_by_phase(whole)):
        if mark := _mark(series):
            words = re.findall(r"[A-Z]{2,}", series.label.upper())
            stem = " ".join(word for word in words if not re.fullmatch("(IN|EX)(HALE|SP|P)?", word))
            scans.setdefault((mark.kind, stem), []).append(series)
    found = [scan for scan in scans.values() if len({_mark(series) for series in scan}) > 1]
    return [scan for scan in found if any(series.path == own.path for series in scan)] or found


def phase_count(contents: Contents, own: DicomEntry) -> int:
    """Count the phases that go with a series. Damage to another series is no reason to refuse this one."""
    with suppress(InputError):
        return max(map(len, _marked_scans(contents, own)), default=0)
    return 0


def find_phases(contents: Contents, own: DicomEntry, named: Sequence[str]) -> FoundPhases:
    """Find the phases that go with a series. If the user has `named` some, they are those, in that order."""
    every = [part for whole in contents.series for part in split_by_phase(whole)]
    series = _named(contents, every, own, named) if named else _marked(contents, every, own)
    marks = [mark for one in series if (mark := _mark(one))]
    names = [mark.name for mark in marks]
    if len(set(names)) < len(series):
        names = [str(place) for place in range(1, len(series) + 1)]
    elif not named:
        _account_for_steps(marks)
    others = [one for one in every if one.path not in {phase.path for phase in series}]
    return FoundPhases(series, names, "the order that was given" if named else marks[0].kind, others)


def _marked(contents: Contents, every: Sequence[DicomEntry], own: DicomEntry) -> list[DicomEntry]:
    scans = _marked_scans(contents, own)
    if len(scans) == 1 and len({_mark(series) for series in scans[0]}) == len(scans[0]):
        return sorted(scans[0], key=lambda series: _mark(series) or ())
    if len(every) == 1:
        raise InputError("it has only one CT series, and so no 4D CT; export all phases into it", option="breathing")
    fault = "it has several 4D CTs, or a phase twice" if scans else "no series in this CT's frame is marked as a phase"
    raise InputError(f"{fault}; name the phases in their order, of:{_listing(contents, every)}\n", option="phases")


def _named(contents: Contents, every: Sequence[DicomEntry], own: DicomEntry, named: Sequence[str]) -> list[DicomEntry]:
    ways = [[*map(_plain, names)] for names in zip(*map(_names, every), strict=True)]

    def matches(name: str) -> bool:
        return any(_plain(name) and names.count(_plain(name)) == 1 for names in ways)

    words = [word for name in named for word in ([name] if matches(name) else name.split(","))]
    # Bare numbers are all of one kind, lest a list mean some percentages and some series' numbers.
    for names in ways:
        if all(_plain(word) and names.count(_plain(word)) == 1 for word in words):
            series = [every[names.index(_plain(word))] for word in words]
            break
    else:
        unknown = [word.strip() for word in words if not matches(word)]
        fault = f"there is not exactly one series '{unknown[0]}'" if unknown else "the phases are named in several ways"
        remedy = "name all by their folders, marks, descriptions, numbers or UIDs"
        raise InputError(f"{fault}; {remedy}, of:{_listing(contents, every)}\n", option="phases")
    if not 1 < len(series) == len({one.path for one in series}):
        raise InputError("give two or more phases, and each only once", option="phases")
    if strangers := [one for one in series if not share_frame(one, own)]:
        raise InputError(
            f"{_described(contents, strangers[0])} has another frame of reference than the CT of the structures, so it "
            "is no phase of that scan; leave it out",
            option="phases",
        )
    paths, mark = {one.path for one in series}, _mark(own)
    own_scan = {one.path for scan in _marked_scans(contents, own) for one in scan}
    if mark and own.path in own_scan - paths and paths <= own_scan:
        raise InputError(
            f"the structures are drawn on phase {mark.name}, and would lie wrongly on any other; name that phase too, "
            "or draw them on one of those that are named",
            option="phases",
        )
    return series


def _names(series: DicomEntry) -> tuple[str, ...]:
    mark = _mark(series)
    return series.uid, series.path.parent.name, mark.name if mark else "", series.label, series.number


def _plain(name: str) -> str:
    return re.sub(r"^0+(?=\d)|\.0(?=\s*%|$)|[\s%]", "", name.strip().casefold())


def _account_for_steps(marks: Sequence[Mark]) -> None:
    places, kind = [mark.place for mark in marks], marks[0].kind
    steps = [later - place for place, later in zip(places, [*places[1:], places[0] + 100], strict=True)]
    steps = steps[:-1] if kind == _NUMBERS else steps
    if kind == _AMPLITUDES:
        assume("The phases are sorted by amplitude, which does not tell how long each lasts. They count equally.")
    elif max(steps) > 1.5 * min(steps):
        assume(
            f"The phases {', '.join(mark.name for mark in marks)} are unevenly spaced, as if one were missing. They "
            "count as lasting equally long."
        )


def _described(contents: Contents, series: DicomEntry) -> str:
    mark, whole = _mark(series), next(one for one in contents.series if series.path in one.headers)
    return describe(contents, whole) + (f", phase {mark.name}" if mark else "")


def _listing(contents: Contents, every: Sequence[DicomEntry]) -> str:
    return "".join(f"\n  {_described(contents, series)}" for series in every)
