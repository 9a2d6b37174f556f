"""Lay out plain tables."""

import math
from collections.abc import Sequence


def table_lines(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    return [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True) if width).rstrip() for row in rows
    ]


def print_table(rows: Sequence[Sequence[str]]) -> None:
    for line in table_lines(rows):
        print(line)


def figure(value: float | None, form: str) -> str:
    """Format a figure that may be missing. One that rounds to zero has no sign."""
    if value is None:
        return "-"
    text = format(value, form)
    return text if text.strip("+-0.") else text.lstrip("+-")


def time_form(total_s: float | None, usual: str = ",.1f") -> str:
    """Return the format of a delivery time and of its parts. A FLASH plan's, of under a second, needs milliseconds."""
    return usual if total_s is None or total_s >= 10 else ".2f" if total_s >= 1 else ".3f"


def floored(percent: float) -> str:
    """Give a pass rate with one decimal, rounded down so that one under its bound never reads as on it."""
    return f"{math.floor(round(10 * percent, 6)) / 10:.1f}"
