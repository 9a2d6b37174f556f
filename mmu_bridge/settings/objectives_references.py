"""Find what an objectives file refers to and does not have: a structure, or a prescription for a dose in percent.

This works on the TOML as it was typed, so that these mistakes are listed together with those in the file's form.
"""

import re
from collections.abc import Collection, Iterator
from typing import Any

from mmu_bridge.model.biology.published_ntcp import PUBLISHED
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.goals.clinical import GoalText, parse_goal
from mmu_bridge.model.name_matching import Aliases, matches_of, no_such_structure, without_separators

_DERIVING = {"union", "intersect", "min_hu", "max_hu", "margin_mm", "minus"}


def loose_references(typed: dict[str, Any], structure_names: Collection[str]) -> Iterator[str]:
    file = _table(typed)
    entries = {
        f"{kind} no. {number}": _table(entry)
        for kind in ("goal", "objective", "constraint")
        for number, entry in enumerate(_list(file.get(kind)), 1)
    }
    if structure_names and file.get("skip_missing") is not True:
        yield from _unknown_structures(file, entries, structure_names)
    objectives = map(_table, _list(file.get("objective")))
    if not (file.get("prescription") or any(map(_is_uniform_dose, objectives))):
        for place, goal in ((place, goal) for place, entry in entries.items() if (goal := _goal(entry))):
            try:
                goal.of_prescription(0)
            except InputError as error:
                yield f"{place}: {error}"


def _unknown_structures(
    file: dict[str, Any], entries: dict[str, dict[str, Any]], structure_names: Collection[str]
) -> Iterator[str]:
    structures = {name: _table(entry) for name, entry in _dict(file.get("structures")).items()}
    known = [*structure_names, *(name for name, entry in structures.items() if entry.keys() & _DERIVING)]
    declared = {name: _names(entry.get("names")) for name, entry in structures.items()}
    drawn_as = {name: own for name, entry in structures.items() for own in _names(entry.get("drawn_as"))}
    aliases = Aliases(declared, (_names(entry.get("structure")) for entry in entries.values()), drawn_as)
    uses = [
        (f"structures.{name}", [part])
        for name, entry in structures.items()
        for part in (name, *(part for key in ("union", "intersect", "minus") for part in _names(entry.get(key))))
    ]
    uses += [(f"prescription.{name}", [name]) for name in _dict(file.get("prescription"))]
    uses += [(place, _names(entry.get("structure"))) for place, entry in entries.items()]
    uses += [
        (f"beam no. {number}", [name])
        for number, entry in enumerate(_list(file.get("beam")), 1)
        for name in (*_names(_table(entry).get("targets")), *_names(_table(entry).get("avoid")))
    ]
    for place, names in uses:
        if names and not any(matches_of(name, known) for name in aliases.all_of(names)):
            yield f"{place}: {no_such_structure(names[0], known)}"


def _is_uniform_dose(objective: dict[str, Any]) -> bool:
    if goal := _goal(objective):
        return goal.figure == "uniform" and goal.dose_percent is None
    return "squareddeviation" in str(objective.get("type")).lower()


def _goal(entry: dict[str, Any]) -> GoalText | None:
    try:
        return parse_goal(str(entry.get("goal")))
    except InputError:
        return None


def _dict(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _table(value: Any) -> dict[str, Any]:
    return {key.strip().lower(): item for key, item in _dict(value).items()}


def _list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def _names(value: Any) -> list[str]:
    return [name for name in _list(value) or [value] if isinstance(name, str)]


def names_in_use(typed: dict[str, Any]) -> list[str]:
    """List the structures that a file names, each by its first name, with the organs of any published NTCP model."""
    file = _table(typed)
    structures, models = _dict(file.get("structures")), [_table(own) for own in _list(file.get("ntcp"))]
    entries = [own for kind in ("goal", "objective", "constraint") for own in _list(file.get(kind))]
    entries += [*models, *(term for own in models for term in _list(own.get("terms")))]
    names = [
        *_dict(file.get("prescription")),
        *(name for own in entries for name in _names(_table(own).get("structure"))[:1]),
    ]
    for own in models:
        published = PUBLISHED.get(re.sub(r"[\s_]+", "-", str(own.get("model")).strip().lower()))
        names += [organ.structure for organ in published.ntcp.organs] if published and "structure" not in own else []
    for table, keys in [
        *((own, ("union", "intersect", "minus")) for own in structures.values()),
        *((own, ("targets", "avoid")) for own in _list(file.get("beam"))),
    ]:
        names += [name for key in keys for name in _names(_table(table).get(key))]
    found: dict[str, str] = {}
    for name in (*names, *structures):
        found.setdefault(without_separators(name), name)
    return list(found.values())
