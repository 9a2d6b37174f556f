"""Plot each goal and NTCP in a panel of its own, over the runs of a sweep."""

import math
import re
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mmu_bridge.analysis.cohort import DoseOutcome, Series
from mmu_bridge.analysis.plots import style

PANELS_IN_A_PLOT = 6
_COLUMNS, _CELL_IN = 3, (3.0, 2.45)
_LEAST_SPAN = 0.05
"""Of a figure's size. A narrower axis would make the solver's noise look like a price."""
_MOST_LETTERS = 28
"""Of all labels under a panel together. Longer ones are numbered, and spelled out in the legend."""


def plot_outcomes(series: Series, titles: Sequence[str], x_label: str = "") -> Figure:
    """Plot a point for each case and run, with a line through each case's points and a mark at each limit."""
    labels, step = list(series), 1
    limits = [re.fullmatch(r"([\d.e+-]+) ?(.*)", label) for label in labels]
    if is_row := bool(x_label and all(limits)):  # of limits alone, whose unit the axis takes
        x_label += "".join({f", {own[2]}" for own in limits if own and own[2]})
        labels = [own[1] for own in limits if own]
        step = math.ceil(len(" ".join(labels)) / _MOST_LETTERS)
    is_numbered = not is_row and len(" ".join(labels)) > _MOST_LETTERS
    entries: list[tuple[Artist, str]] = [
        (Line2D([], [], ls="", marker="o", color=style.series_color(0)), "A patient's figure"),
        (Line2D([], [], ls="", marker="x", color=style.ALARM), "Missed"),
        (Line2D([], [], color=style.INK, ls="--", lw=1), "The limit"),
    ]
    entries += [(Line2D([], [], ls=""), f"{number}: {label}") for number, label in enumerate(labels, 1) if is_numbered]
    rows, base = -(-len(titles) // _COLUMNS), style.foot_legend_in([label for _, label in entries]) + 0.1
    figure = Figure(figsize=(style.WIDTH_IN, base + rows * _CELL_IN[1]))
    for place, title in enumerate(titles):
        row, column = divmod(place, _COLUMNS)
        box = 0.65 + column * _CELL_IN[0], base + 0.45 + (rows - 1 - row) * _CELL_IN[1], 2.25, 1.55
        found = [{case: own[title] for case, own in cases.items() if title in own} for cases in series.values()]
        axes = style.add_chart(figure, box, x_label, "")
        axes.set_title(
            textwrap.fill(title, 30), fontsize=style.FONT_SIZE, color=style.INK, loc="left", parse_math=False
        )
        _draw(axes, found)
        names = [str(number) for number in range(1, len(labels) + 1)] if is_numbered else labels
        axes.set_xticks(range(0, len(labels), step), names[::step], parse_math=False)
    style.add_foot_legend(figure, entries)
    return figure


def _draw(axes: Axes, found: Sequence[Mapping[str, DoseOutcome]]) -> None:
    cases = list(dict.fromkeys(case for own in found for case in own))
    for case, offset in zip(cases, np.linspace(-0.2, 0.2, len(cases) + 2)[1:-1], strict=True):
        points = [(number + offset, own[case]) for number, own in enumerate(found) if case in own]
        x, y = np.array([(place, own.achieved) for place, own in points]).T
        is_missed = np.array([own.met is False for _, own in points])
        axes.plot(x, y, color=style.series_color(0), lw=1.2, alpha=1 if len(cases) == 1 else 0.35)
        axes.plot(x[~is_missed], y[~is_missed], "o", color=style.series_color(0), ms=4)
        axes.plot(x[is_missed], y[is_missed], "x", color=style.ALARM, ms=5, mew=1.5)
    for number, own in enumerate(found):
        for limit in {one.limit for one in own.values() if one.limit is not None}:
            axes.plot([number - 0.5, number + 0.5], [limit] * 2, color=style.INK, ls="--", lw=1)
    low, high = axes.get_ylim()
    room = max(_LEAST_SPAN * high - (high - low), 0) / 2
    axes.set(xlim=(-0.5, len(found) - 0.5), ylim=(low - room, high + room))
    axes.yaxis.set_major_locator(MaxNLocator(5))
    axes.ticklabel_format(axis="y", useOffset=False)
