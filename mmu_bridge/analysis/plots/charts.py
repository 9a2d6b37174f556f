"""Plot the DVH, the MU histogram and the convergence, each for one plan or several."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from mmu_bridge.analysis.dvh import highest_dose_gy, scenario_dvhs, volume_curve
from mmu_bridge.analysis.plots import style
from mmu_bridge.analysis.plots.style import Plans
from mmu_bridge.model.course import Course
from mmu_bridge.model.goals.protocol import placed_goals
from mmu_bridge.model.goals.scope import WHOLE
from mmu_bridge.model.goals.wording import describe_span

_DVH_POINTS = 600
_MOST_DECADES = 6


def plot_dvh(plans: Plans) -> Figure:
    case = next(iter(plans.values())).case
    colors, entries = style.drawn_structures(case), style.structure_entries(case)
    if len(plans) > 1:
        entries += [(Line2D([], [], color=style.INK, ls=style.series_dashes(n)), name) for n, name in enumerate(plans)]
    if len(case.scenarios) > 1:
        entries.append((Patch(color=style.INK, alpha=0.18, lw=0), f"Range of {len(case.scenarios)} scenarios"))
    height = max(3.9, 0.7 + style.legend_in(label for _, label in entries))
    figure = Figure(figsize=(style.WIDTH_IN, height))
    axes = style.add_chart(figure, (0.6, 0.5, 6.2, height - 0.6), style.dose_label(case), "Volume, %")
    prescribed = case.prescription[1] if case.prescription and case.is_held_to_prescription(WHOLE) else 0.0
    highest = [dose.max() for plan in plans.values() for dose in plan.scenario_doses]
    top = 1.03 * max(prescribed, *highest, *(highest_dose_gy(plan) / case.fractions for plan in plans.values())) or 1.0
    levels = np.linspace(0, top * case.fractions, _DVH_POINTS)
    for number, plan in enumerate(plans.values()):
        for index, color in colors.items():
            curves = [volume_curve(dvh.curve, levels / case.fractions) for dvh in scenario_dvhs(plan, index)]
            axes.plot(levels, curves[0], color=color, linestyle=style.series_dashes(number), linewidth=1.6)
            if len(curves) > 1:
                low, high = np.min(curves, axis=0), np.max(curves, axis=0)
                axes.fill_between(levels, low, high, color=color, alpha=0.2 / len(plans) ** 0.5, linewidth=0)
    axes.set(xlim=(0, levels[-1]), ylim=(0, 101))
    if marks := _add_goals(axes, case, colors):
        entries.append((marks, "A goal's limit"))
    if prescribed:
        entries.append((axes.axvline(prescribed * case.fractions, color="#7b8794", linewidth=0.8), "Prescription"))
    style.add_legend(axes, entries, loc="upper left", bbox_to_anchor=(1.01, 1.02))
    return figure


def _add_goals(axes: Axes, case: Course, colors: Mapping[int, style.Color]) -> Artist | None:
    """Mark the limits that lie on the curves. Each triangle points to the side on which its curve is to pass."""
    goals = [
        goal
        for goal in placed_goals(case)
        if goal.spelled.is_dose and goal.is_voxel_wise and not (goal.ranked.is_open or goal.spelled.equivalent)
        if goal.ranked.quantity.is_dose and goal.structure in colors
        if goal.ranked.scope.has_earlier or (goal.ranked.scope.beam is None and not case.earlier)
    ]
    for goal in goals:
        look: dict[str, Any] = {"color": colors[goal.structure], "markeredgecolor": style.INK, "clip_on": False}
        if goal.spelled.course_dose_gy <= axes.get_xlim()[1]:
            axes.plot(goal.spelled.course_dose_gy, 100 * goal.share, "<" if goal.side > 0 else ">", **look)
    return Line2D([], [], color="white", marker="<", markeredgecolor=style.INK) if goals else None


def plain_log_ticks(axis: Axis, lowest: float, highest: float) -> None:
    """Label a logarithmic axis with plain numbers, such as 20 and 50."""
    decades = np.log10(highest / lowest)
    axis.set_major_locator(MaxNLocator(5) if decades < 0.7 else LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def plot_mu(plans: Plans) -> Figure:
    figure = Figure(figsize=(style.WIDTH_IN, 2.6))
    axes = style.add_chart(figure, (0.6, 0.5, 6.2, 2.0), "MU of a spot, per fraction", "Spots")
    used = {name: plan.mu[plan.weights > 0] for name, plan in plans.items()}
    lows, highs = (
        np.concatenate([p.case.spots.to_mu(getattr(p.limits, end))[p.weights > 0] for p in plans.values()])
        for end in ("min_weight", "max_weight")
    )
    every = np.concatenate([*used.values(), lows[lows > 0]])
    if not every.size:
        return figure
    floor = max(every.min(), every.max() / 10**_MOST_DECADES)
    # A bin starts at the minimum, so that no bar of a deliverable plan reaches under it.
    anchor, step = lows[lows > 0].min(initial=every.max()), max(np.log(every.max() / floor), 0.7) / 50
    first, last = np.floor(np.log(np.array([floor, every.max()]) / anchor) / step + 1e-9)
    edges = anchor * np.exp(step * np.arange(first, last + 2)) * (1 - 1e-9)
    entries: list[tuple[Artist, str]] = []
    for number, (name, mu) in enumerate(used.items()):
        counts = np.histogram(np.clip(mu, edges[0], edges[-1]), edges)[0]
        bars = axes.stairs(counts, edges, color=style.series_color(number), fill=len(plans) == 1, linewidth=1.4)
        entries += [(bars, name)] if len(plans) > 1 else []
    left, right = edges[0] / 1.4, edges[-1] * 1.3
    for label, limits in (("Minimum", lows[lows > 0]), ("Maximum", highs[highs < right])):
        if limits.size:
            line = axes.axvline(limits.min(), color=style.ALARM, linewidth=1.2, ls="-" if label == "Minimum" else "--")
            axes.axvspan(limits.min(), limits.max(), color="#7b8794", alpha=0.15, linewidth=0, zorder=0)
            entries.append((line, f"{label} {describe_span((limits.min(), limits.max()), '.3g')} MU"))
    axes.set(xscale="log", xlim=(left, right))
    plain_log_ticks(axes.xaxis, left, right)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    if entries:
        style.add_legend(axes, entries, loc="upper left", bbox_to_anchor=(1.01, 1.04))
    return figure


def plot_convergence(plans: Plans) -> Figure:
    figure = Figure(figsize=(style.WIDTH_IN, 2.4))
    axes = style.add_chart(figure, (0.75, 0.5, 6.05, 1.8), "Seconds into the solve", "Objective")
    entries: list[tuple[Artist, str]] = []
    for number, (name, plan) in enumerate(plans.items()):
        if plan.history:
            color, (seconds, values) = style.series_color(number), np.array(plan.history).T
            (line,) = axes.plot(seconds, values, color=color, linewidth=1.4)
            (end,) = axes.plot([plan.solve_seconds or seconds[-1]], [plan.objective], "o", color=color, markersize=5)
            entries += [(line, name)] if len(plans) > 1 else [(line, "During the solve"), (end, "This plan")]
    lowest, highest = axes.dataLim.intervaly
    if entries and lowest > 0:
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis, lowest, highest)
    if entries:
        style.add_legend(axes, entries, loc="upper left", bbox_to_anchor=(1.01, 1.04))
    axes.set_xlim(left=0)
    return figure
