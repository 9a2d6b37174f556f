"""Plot several doses, each in a row of three planes."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mmu_bridge.analysis.plots import style
from mmu_bridge.analysis.plots.dose_planes import VIEWS, draw_ct, draw_line, frame_view, label_view
from mmu_bridge.model.arrays import Bools, Floats
from mmu_bridge.model.course import Course
from mmu_bridge.model.geometry.structure import StructureKind

_PANEL_IN, _ROW_IN = 2.62, 2.2
_MARGIN_MM = 15


def plot_worst_cases(course: Course, doses: Mapping[str, Floats], top: float, centre_mm: Floats) -> Figure:
    """Plot each dose in three planes, on one scale."""
    shown = {name: course.dose_grid.to_cube(np.where(dose >= 0.03 * top, dose, np.nan)) for name, dose in doses.items()}
    rows = [(cube, "turbo", 0.0, top, f"{name}, {course.dose_unit}") for name, cube in shown.items()]
    is_dosed = np.any([dose >= 0.1 * top for dose in doses.values()], axis=0)
    return plot_rows(course, rows, np.asarray(is_dosed), centre_mm, opaque_from=len(rows))


def plot_rows(
    course: Course,
    rows: Sequence[tuple[Floats, str, float, float, str]],
    is_dosed: Bools,
    centre_mm: Floats,
    opaque_from: int,
) -> Figure:
    """Plot rows of three planes. A row has a cube, its colours, their ends and their label."""
    grid = course.dose_grid
    points = grid.positions_mm(np.flatnonzero(is_dosed) if is_dosed.any() else np.arange(grid.size))
    box = np.array([points.min(axis=0) - _MARGIN_MM, points.max(axis=0) + _MARGIN_MM]).T
    targets = [s for s in course.structures if s.kind is StructureKind.TARGET]
    outlines = [[view.cut(s.grid, mask, centre_mm) for view in VIEWS] for s in targets for mask in [s.mask()]]
    figure = Figure(figsize=(style.WIDTH_IN, len(rows) * (_ROW_IN + 0.08) + 0.26))
    for row, (cube, colors, low, high, label) in enumerate(rows):
        bottom = (len(rows) - 1 - row) * (_ROW_IN + 0.08) + 0.06
        is_over = colors == "turbo" and bool((cube > high).any())
        scale = colormaps[colors].with_extremes(over=style.OVER_THE_SCALE) if is_over else colors
        for column, view in enumerate(VIEWS):
            axes = style.add_axes(figure, column * (_PANEL_IN + 0.08), bottom, _PANEL_IN, _ROW_IN)
            draw_ct(axes, view, course.ct, centre_mm)
            plane = view.cut(grid, cube, centre_mm)
            mesh = axes.pcolormesh(*plane, cmap=scale, vmin=low, vmax=high, alpha=1 if row >= opaque_from else 0.7)
            for cuts in outlines:
                draw_line(axes, *cuts[column], 0.5, edgecolor="black", linewidth=0.7)
            frame_view(axes, view, box, (_PANEL_IN, _ROW_IN))
            if not row:
                label_view(axes, view, centre_mm)
        style.add_color_bar(
            figure,
            mesh,
            (3 * (_PANEL_IN + 0.08), bottom + 0.08, 0.12, _ROW_IN - 0.16),
            textwrap.fill(label, 34),
            extend="max" if is_over else "neither",
        )
    return figure
