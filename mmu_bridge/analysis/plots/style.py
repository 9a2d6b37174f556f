"""Define the look that all figures share. Margins are fixed, because a layout engine doubles the time to draw."""

import colorsys
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mmu_bridge.model.course import Course
from mmu_bridge.model.geometry.structure import StructureKind
from mmu_bridge.model.plan import Plan
from mmu_bridge.runtime.memo import once

Plans = Mapping[str, Plan]
"""Plans of one case, by the label that a legend gives them."""
Color = tuple[float, float, float]
Box = tuple[float, float, float, float]
"""Left, bottom, width and height."""

WIDTH_IN = 9.0
FONT_SIZE = 9
_FOOT_COLUMNS, _FOOT_LETTERS, _LEGEND_LETTERS = 5, 120, 24
"""So many letters fit across the page, and into a line of a legend."""
OVER_THE_SCALE = "#ff2df0"
INK, FAINT, ALARM = "#1f2933", "#e1e5ea", "#b3261e"
_SERIES_COLORS = ("#1f6fb2", "#e07b00", "#2e8b57", "#8e44ad", "#5d6d7e", "#b8860b")
_DASHES = ("-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 3)))
_DISTINCT = 0.15
"""In Oklab: about as far as red is from magenta, which thin lines need."""
_RGB_TO_CONES = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]])
_CONES_TO_OKLAB = np.array([[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]])


def series_color(index: int) -> str:
    return _SERIES_COLORS[index % len(_SERIES_COLORS)]


def series_dashes(index: int) -> Any:
    return _DASHES[index % len(_DASHES)]


def add_axes(figure: Figure, left_in: float, bottom_in: float, width_in: float, height_in: float) -> Axes:
    width, height = figure.get_size_inches()
    return figure.add_axes((left_in / width, bottom_in / height, width_in / width, height_in / height))


def add_chart(figure: Figure, box_in: Box, x_label: str, y_label: str) -> Axes:
    axes = add_axes(figure, *box_in)
    axes.set_xlabel(x_label, fontsize=FONT_SIZE, color=INK, parse_math=False)
    axes.set_ylabel(y_label, fontsize=FONT_SIZE, color=INK, parse_math=False)
    axes.tick_params(which="both", labelsize=FONT_SIZE, colors=INK, length=0, pad=4)
    axes.grid(color=FAINT, linewidth=0.7)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#9aa5b1")
    return axes


def add_legend(owner: Axes | Figure, entries: Sequence[tuple[Artist, str]], **placement: Any) -> None:
    """Add a legend. Labels are users' text, so they are never read as mathematics, nor hidden for a leading
    underscore."""
    handles = [handle for handle, _ in entries]
    legend = owner.legend(handles, ["x"] * len(entries), frameon=False, fontsize=FONT_SIZE, **placement)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text="\n".join(_lines(label)), parse_math=False, color=INK)


def _lines(label: str) -> list[str]:
    """Break a long name into lines. None of it is cut, since left and right may differ in one letter."""
    return textwrap.wrap("".join(c if c.isprintable() else " " for c in label), _LEGEND_LETTERS) or [""]


def legend_in(labels: Iterable[str]) -> float:
    """Return the height of a legend of one column."""
    return sum(0.05 + 0.15 * len(_lines(label)) for label in labels)


def structure_entries(case: Course) -> list[tuple[Artist, str]]:
    return [(Line2D([], [], color=color), case.structures[i].name) for i, color in drawn_structures(case).items()]


def _foot_columns(labels: Sequence[str]) -> int:
    longest = max((len(line) for label in labels for line in _lines(label)), default=0)
    return min(_FOOT_COLUMNS, _FOOT_LETTERS // (longest + 7))  # with room for the line and the gap


def foot_legend_in(labels: Sequence[str]) -> float:
    """Return the height of a foot legend with these entries."""
    columns = np.array_split(np.arange(len(labels)), _foot_columns(labels))
    return max(legend_in(labels[index] for index in column) for column in columns)


def structure_names(case: Course) -> list[str]:
    return [case.structures[index].name for index in drawn_structures(case)]


def add_foot_legend(figure: Figure, entries: Sequence[tuple[Artist, str]]) -> None:
    if entries:
        columns = _foot_columns([label for _, label in entries])
        add_legend(figure, entries, loc="lower left", ncols=columns, borderaxespad=0.1, columnspacing=1.2)


def dose_label(case: Course) -> str:
    return f"{'Sum with the earlier dose' if case.earlier else 'Dose for the course'}, {case.dose_unit}"


def add_color_bar(figure: Figure, colors: ScalarMappable, box_in: Box, label: str, **more: Any) -> Colorbar:
    """Add a colour bar that runs along the longer side of its box."""
    orientation = "horizontal" if box_in[2] > box_in[3] else "vertical"
    bar = figure.colorbar(colors, cax=add_axes(figure, *box_in), orientation=orientation, **more)
    bar.ax.tick_params(which="both", labelsize=8, length=0, colors=INK)
    bar.set_label(label, fontsize=FONT_SIZE, color=INK, parse_math=False)
    return bar


def is_of_interest(case: Course, index: int) -> bool:
    """Say whether a structure is a target, or one that something is asked of."""
    own = case.demands[index]
    return (
        case.structures[index].kind is StructureKind.TARGET
        or own.is_wanted
        or bool(own.rate_goals)
        or any(organ.structure == case.structures[index].name for model in case.protocol.ntcp for organ in model.organs)
    )


def to_hex(color: Color) -> str:
    return "#" + bytes(round(255 * part) for part in color).hex()


@once
def drawn_structures(case: Course) -> dict[int, Color]:
    """Give each shown structure its own hue, at a lightness that suits both paper and a CT.

    One that is grey, or looks like an earlier one, gets the colour that is farthest from all so far. Targets choose
    first, and then the structures with goals.
    """
    structures = case.structures
    colors: dict[int, Color] = {}
    spare = [_with_hue(hue / 36, lightness) for lightness in (0.6, 0.48, 0.76) for hue in range(36)]
    distances = np.ones(len(spare))
    shown = [i for i, s in enumerate(structures) if s.kind is not StructureKind.IGNORED and case.points(i).has_figures]
    shown.sort(key=lambda i: (structures[i].kind is not StructureKind.TARGET, not is_of_interest(case, i)))
    for index in shown:
        red, green, blue = (min(max(part, 0.0), 1.0) for part in structures[index].color or (0, 0, 0))
        hue, _, saturation = colorsys.rgb_to_hls(red, green, blue)
        own = _with_hue(hue, 0.6)
        is_distinct = all(math.dist(_oklab(own), _oklab(other)) > _DISTINCT for other in colors.values())
        colors[index] = own if saturation > 0.15 and is_distinct else spare[int(distances.argmax())]
        distances = np.minimum(distances, [math.dist(_oklab(colors[index]), _oklab(other)) for other in spare])
    return dict(sorted(colors.items()))


@cache
def _with_hue(hue: float, lightness: float) -> Color:
    """Return a hue at this lightness to the eye: a yellow is much lighter than a blue of the same HLS lightness."""
    low, high = 0.0, 1.0
    while high - low > 0.01:
        color = colorsys.hls_to_rgb(hue, middle := (low + high) / 2, 0.9)
        low, high = (middle, high) if _oklab(color)[0] < lightness else (low, middle)
    return color


@cache
def _oklab(color: Color) -> tuple[float, ...]:
    """Convert to Ottosson's colour space, in which distances are as the eye sees them."""
    return tuple(_CONES_TO_OKLAB @ np.cbrt(_RGB_TO_CONES @ np.power(color, 2.2)))
