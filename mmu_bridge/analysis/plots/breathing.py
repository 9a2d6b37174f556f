"""Plot how a target moves during a breath, and what the breath's start does to its dose."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mmu_bridge.analysis.plots import style

_AXES = ("Left", "Posterior", "Superior")
_LEGEND: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 4, "borderaxespad": 0}


def plot_breathing(summary: Mapping[str, Any]) -> Figure:
    """Plot the target that moves farthest, and beside it the one to which interplay adds most."""
    figure, names = Figure((style.WIDTH_IN, 3.4)), [own["name"] for own in summary["breathing"]["phases"]]
    motion = max(summary["breathing"]["motion"], key=lambda own: own["distance_mm"])
    targets = summary["interplay"]["targets"] if summary["interplay"] else []

    def chart(left_in: float, x_label: str, y_label: str) -> Axes:
        axes = style.add_chart(figure, (left_in, 0.5, 3.7 if targets else 8.2, 2.25), x_label, y_label)
        step = -(-len(names) * max(map(len, names)) // (45 if targets else 90))
        axes.set_xticks(range(0, len(names), step), [name.replace(" %", "%") for name in names[::step]])
        axes.tick_params(axis="x", labelsize=style.FONT_SIZE - 1)
        return axes

    axes = chart(0.65, "Phase", f"Shift of {motion['structure'][:20]}, mm")
    shifts_mm = enumerate(np.transpose(motion["shifts_mm"]))
    lines = [axes.plot(own, "o-", color=style.series_color(axis), ms=3)[0] for axis, own in shifts_mm]
    style.add_legend(axes, list(zip(lines, _AXES, strict=True)), **_LEGEND)
    if targets:
        target = max(targets, key=lambda own: own["added"])
        axes = chart(5.15, "Phase at the first spot", f"D5 \u2212 D95 of {target['structure'][:14]}, %")
        entries: list[tuple[Artist, str]] = [(axes.axhline(target["in_4d_dose"], color=style.INK, ls="--"), "4D dose")]
        for index, (period_s, own) in enumerate(
            zip(summary["interplay"]["periods_s"], target["by_start"], strict=True)
        ):
            starts = np.arange(len(own)) * len(names) / len(own)
            entries.append((axes.plot(starts, own, "o-", color=style.series_color(index), ms=3)[0], f"{period_s:g} s"))
        axes.set_ylim(0, 1.08 * max(target["fraction"]["max"], target["in_4d_dose"]))
        style.add_legend(axes, entries, **_LEGEND)
    return figure
