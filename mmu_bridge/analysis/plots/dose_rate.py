"""Plot both dose rates: on the CT, by structure, and against a sweep's minimum."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from mmu_bridge.analysis.dose_rate import FLASH_GY_PER_S, KINDS
from mmu_bridge.analysis.plots import style
from mmu_bridge.analysis.plots.dose_planes import VIEWS, draw_ct, draw_line, label_view
from mmu_bridge.analysis.plots.trade_off import minimum_label, scale_by_minimum
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.plan import Plan
from mmu_bridge.runtime.spelling import spell

_LEFTS_IN, _WIDTH_IN = (0.65, 5.0), 3.85
_MARGIN_MM = 20


def plot_dose_rate(plan: Plan) -> Figure:
    if (rates := plan.dose_rates) is None:
        raise InputError(f"this plot needs a plan with spots that was made or evaluated with {spell('flash_dose')}")
    case, grid, colors = plan.case, plan.case.dose_grid, style.drawn_structures(plan.case)
    is_counted = rates.dose_gy > rates.counted_gy
    framed = np.flatnonzero(is_counted if is_counted.any() else rates.dose_gy >= rates.dose_gy.max())
    places, centre = grid.positions_mm(framed), grid.middle_mm(framed)
    values = np.concatenate([getattr(rates, kind)[is_counted] for kind in KINDS])
    powers = np.log10([*(np.percentile(values, [1, 100]) if values.size else ()), FLASH_GY_PER_S]).clip(-6, None)
    low, high = 10 ** np.floor(powers.min()), 10 ** np.ceil(powers.max())
    steps = np.geomspace(low, high, 200)

    base = style.foot_legend_in(style.structure_names(case)) + 0.6
    figure = Figure(figsize=(style.WIDTH_IN, base + 6.3))
    for left, (kind, title) in zip(_LEFTS_IN, KINDS.items(), strict=True):
        rate, plane = getattr(rates, kind), style.add_axes(figure, left, base + 3.15, _WIDTH_IN, 2.85)
        draw_ct(plane, VIEWS[0], case.ct, centre)
        across, up, cut = VIEWS[0].cut(grid, grid.to_cube(rate * is_counted), centre)
        shown = np.where(cut > 0, cut, np.nan)
        wash = plane.pcolormesh(across, up, shown, cmap="plasma", norm=LogNorm(low, high), alpha=0.8, shading="nearest")
        draw_line(plane, across, up, cut, FLASH_GY_PER_S, edgecolor="#00e5ff", linewidth=1.2)
        reach = (np.ptp(places[:, :2], axis=0) / (_WIDTH_IN, 2.85)).max() + 2 * _MARGIN_MM / 2.85
        x, y = (places[:, :2].min(axis=0) + places[:, :2].max(axis=0)) / 2
        halves = np.array([-0.5, 0.5]) * reach
        plane.set(xlim=x + halves * _WIDTH_IN, ylim=y - halves * 2.85, xticks=[], yticks=[], facecolor="black")
        label_view(plane, VIEWS[0], centre)
        plane.title.set_text(f"{title}. {plane.get_title()}")

        label = f"% over {rates.counted_gy:g} Gy, at this rate or more" if left == _LEFTS_IN[0] else ""
        chart = style.add_chart(figure, (left, base, _WIDTH_IN, 2.3), f"{title}, Gy/s", label)
        for index, color in colors.items():
            own = rates.counted(points := case.points(index), kind)
            chart.plot(steps, 100 * (own.size - np.searchsorted(own, steps)) / points.count, color=color, lw=1.4)
        chart.axvline(FLASH_GY_PER_S, color=style.INK, linewidth=0.9, linestyle="--")
        chart.set(xscale="log", xlim=(low, high), ylim=(0, 102))
        chart.xaxis.set_major_formatter("{x:g}")
    label = f"Gy/s, with a line at {FLASH_GY_PER_S:g}"
    bar = style.add_color_bar(figure, wash, (2.4, base + 2.92, 4.7, 0.11), label, format="{x:g}")
    bar.ax.axvline(FLASH_GY_PER_S, color="#00e5ff", linewidth=2)
    style.add_foot_legend(figure, style.structure_entries(case))
    return figure


def plot_flash_shares(rows: Sequence[dict[str, Any]]) -> Figure:
    """Plot the FLASH shares of a sweep's `rows` for one case and method, by rising minimum."""
    shares = [row["dose_rate"]["structures"] for row in rows]
    shown = [index for index in range(len(shares[0])) if any(own[index]["over_dose_percent"] for own in shares)]
    base = style.foot_legend_in([shares[0][index]["name"] for index in shown]) + 0.6
    figure = Figure(figsize=(style.WIDTH_IN, base + 2.5))
    entries: dict[int, tuple[Artist, str]] = {}
    for left, (kind, title) in zip(_LEFTS_IN, KINDS.items(), strict=True):
        label = f"% over {rows[0]['dose_rate']['dose_gy']:g} Gy at {FLASH_GY_PER_S:g} Gy/s or more"
        chart = style.add_chart(figure, (left, base, _WIDTH_IN, 2.2), minimum_label(rows), label * (left < 1))
        chart.set_title(f"{title} ({rows[0]['method']})", fontsize=style.FONT_SIZE, color=style.INK, parse_math=False)
        for number, index in enumerate(shown):
            look = {"color": style.series_color(number), "linestyle": style.series_dashes(number // 6), "marker": "o"}
            percents = [own[index][f"{kind}_percent"] for own in shares]
            line = chart.plot([row["minimum"] for row in rows], percents, markersize=4, **look)[0]
            entries[index] = line, shares[0][index]["name"]
        chart.set_ylim(-3, 103)
        scale_by_minimum(chart, rows)
        chart.margins(x=0.08)
    style.add_foot_legend(figure, list(entries.values()))
    return figure
