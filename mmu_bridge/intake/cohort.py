"""Give each patient of a cohort their own options and protocol, from a sweep's options and its table."""

import logging
import os
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mmu_bridge.intake.protocol import Protocol
from mmu_bridge.model.biology.published_ntcp import PUBLISHED
from mmu_bridge.model.errors import InputError, located, nearest_names
from mmu_bridge.model.name_matching import index_of, without_separators
from mmu_bridge.options.planning import DoseSource, EarlierDoseOptions
from mmu_bridge.options.spec import Kind, PathLike, ProtocolValue
from mmu_bridge.options.sweeping import OF_ANATOMY, SweepOptions
from mmu_bridge.runtime.spelling import spell
from mmu_bridge.settings.objectives_references import names_in_use
from mmu_bridge.settings.patients_csv import PatientRow, read_patients
from mmu_bridge.settings.text import read_tables

log = logging.getLogger(__name__)

_OWN_OPTIONS = (
    *("gantry", "couch", "isocenter", "range_shifter", "series", "structure_set", "plan", "exclude", "hu_table"),
    *("objectives", "earlier_dose", "earlier_scale", "earlier_fractions", "period", "phases"),
)
COLUMNS = (*_OWN_OPTIONS, "fractions", "compare_scale", "compare_fractions")
"""The table's columns that are about no structure and no model."""
_IN_PROTOCOL = ("fractions", "prescription", "name", "factor")
_LARGEST_FACTOR = 10
"""This multiplies the odds by 22,000, which no risk factor does. An age or a weight would be larger."""


@dataclass(frozen=True)
class Member:
    """This is one patient of a cohort, with all that is their own."""

    source: Path
    options: SweepOptions
    compared: DoseSource | None = None
    compared_label: str = ""
    error: str = ""
    """What is wrong with their row, which stops them and no other."""


def read_cohort(
    sources: Sequence[PathLike], options: SweepOptions, label: Callable[[Sequence[PathLike]], Mapping[Path, str]]
) -> dict[str, Member]:
    """Return the patients by their labels. They are the `sources`, or without those the table's."""
    rows = [] if options.patients is None else read_patients(Path(options.patients), COLUMNS)
    if not (sources or rows):
        raise InputError(f"give at least one DICOM folder or MAT-file, or a table of them as {spell('patients')}")
    labels = label(sources or [row.path_in(row.patient) for row in rows])
    own: dict[Path, PatientRow] = {}
    for row in rows:
        with located(f"{row.path}: line {row.line}"):
            if (source := _source_of(row, labels)) in own:
                raise InputError(f"line {own[source].line} is about the same patient; remove one")
        if source is not None:
            own[source] = row
    if len(own) < len(rows):
        unused = ", ".join(row.patient for row in rows if row not in own.values())
        log.warning("The table's rows for %s are not used, as no such patient is given.", unused)
    members = {}
    for source, name in labels.items():
        members[name] = plain = Member(source.absolute(), options)
        try:
            if rows and source not in own:  # most likely a slip, which must not be planned with another's beams
                raise InputError(f"{options.patients}: it has no row for {name}; add one, which may be empty")
            if source in own:
                with located(f"{options.patients}: line {own[source].line}"):
                    members[name] = _with_row(plain, own[source])
        except InputError as error:
            members[name] = replace(plain, error=str(error))
    return members


def _source_of(row: PatientRow, labels: Mapping[Path, str]) -> Path | None:
    """Find a row's patient by their path from the table, or else by their label or the name of their file."""
    wanted = os.path.realpath(row.path_in(row.patient))
    found = [source for source in labels if os.path.realpath(source) == wanted] or [
        source for source, name in labels.items() if row.patient.casefold() in (name.casefold(), source.name.casefold())
    ]
    if len(found) > 1:
        raise InputError(f"'{row.patient}' could be {found[0]} or {found[1]}; give the path")
    return found[0] if found else None


def _with_row(member: Member, row: PatientRow) -> Member:
    changes = {}
    for name in (name for name in _OWN_OPTIONS if (name, "") in row.cells):
        with located(name):
            changes[name] = _option_value(SweepOptions.options()[name].kind, row.cells[name, ""], row)
    options = replace(member.options, **changes)
    for group in (*OF_ANATOMY, EarlierDoseOptions):
        group.among(vars(options))
    paths = (path for path in options.paths() if path not in member.options.paths())
    if lost := [path for path in paths if not os.path.exists(path)]:  # noqa: PTH110 (pathlib can raise)
        raise InputError(f"there is no {lost[0]}; check the path")
    if any(kind in _IN_PROTOCOL for kind, _ in row.cells):
        options = replace(options, objectives=Protocol._of_tables(_edited(tables_of(options.objectives), row)))
    doses = [(label, cell) for (kind, label), cell in row.cells.items() if kind == "compare"]
    scale, fractions = (row.number_in(cell) if (cell := row.cells.get((name, ""))) else None for name in COLUMNS[-2:])
    if len(doses) > 1 or (not doses and (scale, fractions) != (None, None)):
        raise InputError("give one dose under compare; `compare` itself takes several")
    if not all(number is None or number > 0 for number in (scale, fractions)) or (fractions or 0) % 1:
        raise InputError("compare_scale must be above 0, and compare_fractions a whole number from 1; correct it")
    if doses and doses[0][0].lower() == "planned":
        raise InputError("'planned' is the label of the sweep's own dose; give the column another")
    if not doses:
        return replace(member, options=options)
    compared = DoseSource(
        row.path_in(doses[0][1]), scale, int(fractions) if fractions else None, ("compare", *COLUMNS[-2:])
    )
    return replace(member, options=options, compared=compared, compared_label=doses[0][0] or "compared dose")


def _option_value(kind: Kind, cell: str, row: PatientRow) -> Any:
    if kind in (Kind.NUMBERS, Kind.ANGLES):
        return row.numbers_in(cell)
    if kind in (Kind.DOSES, Kind.NAMES):
        listed = [own.strip() for own in re.split(r"[;|]", cell) if own.strip()]
        return list(map(row.path_in, listed)) if kind is Kind.DOSES else listed
    return row.path_in(cell) if kind is Kind.PATH else cell


def tables_of(objectives: PathLike | ProtocolValue | None) -> dict[str, Any]:
    """Return a protocol as it was typed, in which what the table gives each patient may still be lacking."""
    if objectives is None:
        raise InputError(f"there is no protocol that this could change; give {spell('objectives')}")
    typed = (
        tomllib.loads(objectives._toml()) if isinstance(objectives, ProtocolValue) else read_tables(Path(objectives))
    )
    return {key.strip().lower(): value for key, value in typed.items()}


def _edited(typed: dict[str, Any], row: PatientRow) -> dict[str, Any]:
    tables, names = deepcopy(typed), names_in_use(typed)

    def known(name: str, among: Sequence[str]) -> str:
        if (index := index_of(name, among)) is None:
            raise InputError(f"the protocol has no '{name}'; the nearest names are {nearest_names(name, among)}")
        return among[index]

    for (kind, subject), cell in row.cells.items():
        with located(f"{kind} {subject}".strip()):
            if kind == "fractions":
                number = row.number_in(cell)
                tables["fractions"] = number if number % 1 else int(number)
            elif kind == "prescription":
                targets = tables.setdefault("prescription", {})
                if not subject and len(targets) != 1:
                    raise InputError("say whose it is, as in the heading 'prescription PTV'")
                name = known(subject, names) if subject else next(iter(targets))
                dose = cell if re.search("[a-zA-Z]", cell) else row.number_in(cell)
                targets[next((own for own in targets if without_separators(own) == without_separators(name)), name)] = (
                    dose
                )
            elif kind == "name":
                structures, key = tables.setdefault("structures", {}), without_separators(known(subject, names))
                name = next((own for own in structures if without_separators(own) == key), known(subject, names))
                structures.setdefault(name, {})["drawn_as"] = cell
            elif kind == "factor":
                _set_factor(tables.get("ntcp", []), subject, cell, row)
    return tables


def _set_factor(models: Sequence[dict[str, Any]], subject: str, cell: str, row: PatientRow) -> None:
    """Give a factor to the model that is named before it, or else to each model that has it."""

    def plain(name: object) -> str:
        return re.sub(r"[\W_]", "", str(name).lower().replace("tumor", "tumour"))

    found = []
    for model in models:
        keys = {key.strip().lower(): key for key in model}
        published = next(
            (own for name, own in PUBLISHED.items() if plain(name) == plain(model.get(keys.get("model", "")))), None
        )
        factors, whose = model.get(keys.get("factors", ""), {}), plain(model.get(keys.get("name", "")))
        for name in dict.fromkeys([*factors, *(published.factors if published else ())]):
            if plain(subject) in (plain(name), whose + plain(name)):
                others = {own: value for own, value in factors.items() if plain(own) != plain(name)}
                model[keys.get("factors", "factors")] = others | {name: cell if published else _term(cell, row)}
                found.append(name)
    if not found:
        raise InputError("no [[ntcp]] table of the protocol has this factor; correct the heading")


def _term(cell: str, row: PatientRow) -> float:
    if abs(number := row.number_in(cell)) > _LARGEST_FACTOR:
        raise InputError(
            f"{cell} would be added to the model's sum as it is; give the patient's value times its coefficient"
        )
    return number
