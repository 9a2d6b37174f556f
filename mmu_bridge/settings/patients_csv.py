"""Read the table that gives each patient of a cohort what is their own, as a spreadsheet saves it."""

import csv
import io
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from mmu_bridge.model.errors import InputError, located, nearest_names
from mmu_bridge.settings.text import read_text

_PATIENT = ("patient", "case", "source", "folder")
_WITH_SUBJECT = {
    "prescription": "prescription",
    "name": "name",
    "structure": "name",
    "factor": "factor",
    "compare": "compare",
}
"""These headings go on with what they are about, as in 'prescription PTV70'."""
_NUMBER = r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d\d?)?"
_REMARKS = re.compile(r"(?i)#.*|notes?|comments?|remarks?")


@dataclass(frozen=True)
class PatientRow:
    path: Path
    """Of the table, from whose folder the paths in it count."""
    line: int
    patient: str
    cells: dict[tuple[str, str], str]
    """Those that are filled, by their column's kind and what it is about, which is empty for most."""
    has_decimal_commas: bool
    """Whether it may have, as a table with semicolons or tabs does."""

    def path_in(self, cell: str) -> Path:
        return self.path.absolute().parent / cell.strip().strip('"').replace("\\", "/")

    def numbers_in(self, cell: str) -> list[float]:
        """Read numbers between spaces, semicolons or commas. A lone comma may be a decimal mark, and is not guessed."""
        words = re.findall(r"[^\s;]+", re.sub(r",\s", " ", cell.replace("\u2212", "-").replace("\u00b0", "")))
        if len(words) == 1 and (words[0].count(",") > 1 or "." in words[0] or not self.has_decimal_commas):
            words = words[0].split(",")
        elif len(words) == 1 and "," in words[0]:
            raise InputError(f"'{cell}' could be one number or two; put a space between two, or a decimal point in one")
        try:
            return [float(word.replace(",", ".")) for word in words]
        except ValueError:
            raise InputError(f"'{cell[:30]}' is not a list of numbers; write it as in 60 180 300") from None

    def number_in(self, cell: str) -> float:
        if not re.fullmatch(_NUMBER, cell) or re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
            raise InputError(f"'{cell[:30]}' is not one plain number; correct it")
        return float(cell.replace(",", "."))


def read_patients(path: Path, plain_columns: Collection[str]) -> list[PatientRow]:
    """Read the rows. A column that is not known is refused, since what it holds would be lost in silence."""
    text = re.sub(r"(?i)\Asep=.\n", "\n", read_text(path))
    with located(path):
        delimiter, line, headings, rows = _split(text)
        with located(f"line {line}"):
            columns = [_column(heading, plain_columns) for heading in headings]
            if twice := [
                own for own, column in zip(headings, columns, strict=True) if column and columns.count(column) > 1
            ]:
                raise InputError(f"'{twice[0]}' and another column say the same; remove one")
        found = []
        for line, row in rows:
            if any(cell for index, cell in enumerate(row) if index >= len(headings) or not headings[index]):
                raise InputError(f"line {line}: a cell has no heading; write a list with spaces, as in 60 180 300")
            cells = {column: cell for column, cell in zip(columns, row, strict=False) if column and cell}
            if not (patient := cells.pop(("patient", ""), "")):
                raise InputError(f"line {line}: it names no patient; fill that cell, or remove the line")
            found.append(PatientRow(path, line, patient, cells, delimiter != ","))
        if not found:
            raise InputError("it has no patient under its headings; add a line for each")
        return found


def _split(text: str) -> tuple[str, int, list[str], list[tuple[int, list[str]]]]:
    """Return the delimiter, the line of the headings, the headings and the lines below them."""
    found = []
    for delimiter in ",;\t":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        rows = [(line, row) for line, row in rows if any(row) and not row[0].startswith("#")]
        heads = (index for index, (_, row) in enumerate(rows) if any(cell.lower() in _PATIENT for cell in row))
        if (first := next(heads, None)) is not None:
            found.append((delimiter, *rows[first], rows[first + 1 :]))
    if not found:
        raise InputError(
            "no column is headed patient, or a quotation mark is not closed; save it as CSV with that heading"
        )
    return max(found, key=lambda own: len(own[2]))


def _column(heading: str, plain_columns: Collection[str]) -> tuple[str, str] | None:
    plain = re.sub(r"[\s_-]+", "_", heading.lower()).strip("_")
    if not heading or _REMARKS.fullmatch(heading):
        return None
    if plain in _PATIENT or plain in plain_columns:
        return "patient" if plain in _PATIENT else plain, ""
    kind, subject = (*re.split(r"[\s.:_]+", heading, maxsplit=1), "")[:2]
    if kind.lower() in _WITH_SUBJECT and (subject or kind.lower() in ("compare", "prescription")):
        return _WITH_SUBJECT[kind.lower()], subject
    known = [*plain_columns, "prescription TARGET", "name STRUCTURE", "factor NAME", "compare"]
    raise InputError(
        f"'{heading}' is not a heading here; the nearest are {nearest_names(heading, known)}. Head your own remarks "
        "'note'"
    )
