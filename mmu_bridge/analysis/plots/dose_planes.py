"""Plot the dose on the CT in three planes through the target, as seen from the feet, the front and the left."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import AbstractPathEffect, withStroke
from numpy.typing import NDArray

from mmu_bridge.analysis.plots import style
from mmu_bridge.analysis.verdict import hot_spot_mm
from mmu_bridge.model.arrays import Bools, Floats
from mmu_bridge.model.course import Course
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.study import Image
from mmu_bridge.model.goals.scope import WHOLE
from mmu_bridge.model.judged_dose import JudgedDose
from mmu_bridge.model.plan import Plan

_ISODOSES = {80: "white", 100: "#5c0000", 110: style.OVER_THE_SCALE}
_WASH_PERCENT = np.array([10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 100, 105, 110])
_WINDOW_HU = (-500, 600)
_MARGIN_MM = 20
_GAP_IN, _TITLE_IN = 0.08, 0.26


@dataclass(frozen=True)
class Plane:
    """This is the axial, coronal or sagittal plane. Its axes count x, y, z from 0."""

    name: str
    normal: int
    across: int
    up: int
    sides: str
    """The patient's directions at the left, right, top and bottom."""

    def cut(self, grid: Grid, cube: NDArray[Any], centre_mm: Floats) -> tuple[Floats, Floats, NDArray[Any]]:
        nearest = int(np.abs(grid.axes_mm[self.normal] - centre_mm[self.normal]).argmin())
        plane = np.moveaxis(cube, 2 - self.normal, 0)[nearest].copy()  # which lets a structure's cube be freed
        return grid.axes_mm[self.across], grid.axes_mm[self.up], plane


VIEWS = (Plane("Axial", 2, 0, 1, "RLAP"), Plane("Coronal", 1, 0, 2, "RLSI"), Plane("Sagittal", 0, 1, 2, "APSI"))


def plot_dose(plan: Plan, beside: Sequence[Plan] = ()) -> Figure:
    """Plot a plan's dose. Those that are shown `beside` each other have one scale, and the planes of the first."""
    case, first = plan.case, next(iter(beside), plan)
    prescription = case.prescription if case.is_held_to_prescription(WHOLE) else None
    reference = prescription[1] if prescription else max(float(own.dose.max()) for own in (plan, *beside)) or 1.0
    centre, colors = centre_mm(plan if plan.hot_voxels.size else first), style.drawn_structures(case)
    legend_in = style.foot_legend_in(style.structure_names(case)) + 0.1
    # The axial plane shows the beams' whole paths; the other two close in on the high dose.
    whole_box, close_box = box_mm(first, 0.05), box_mm(first, 0.5)
    extent = np.diff(whole_box).ravel()
    if extent[0] > 1.4 * extent[1]:
        half, top = (style.WIDTH_IN - _GAP_IN) / 2, float(np.clip(style.WIDTH_IN * extent[1] / extent[0], 2.5, 3.8))
        places = [(0, 2.9 + _TITLE_IN, style.WIDTH_IN, top), (0, 0, half, 2.9), (half + _GAP_IN, 0, half, 2.9)]
    else:
        left, width = 5.5 + _GAP_IN, style.WIDTH_IN - 5.5 - _GAP_IN
        places = [(0, 0, 5.5, 5.0 + _TITLE_IN), (left, 2.5 + _TITLE_IN, width, 2.5), (left, 0, width, 2.5)]
    base = legend_in + 0.65
    figure = Figure(figsize=(style.WIDTH_IN, base + places[0][1] + places[0][3] + _TITLE_IN))
    wash = ScalarMappable(
        BoundaryNorm(_WASH_PERCENT, 256, extend="max"), colormaps["turbo"].with_extremes(over=style.OVER_THE_SCALE)
    )
    panels = []
    for view, box, (x, y, width, height) in zip(VIEWS, (whole_box, close_box, close_box), places, strict=True):
        axes = style.add_axes(figure, x, base + y, width, height)
        _draw_dose(axes, view, plan, centre, reference, wash)
        frame_view(axes, view, box, (width, height))
        label_view(axes, view, centre)
        panels.append(axes)
    for index, color in colors.items():
        structure = case.structures[index]
        mask = structure.mask()
        for axes, view in zip(panels, VIEWS, strict=True):
            draw_line(
                axes, *view.cut(structure.grid, mask, centre), 0.5, edgecolor=color, lw=1.5, path_effects=_edge(1.5)
            )

    whole = f"the {'prescription' if prescription else 'maximum'}, {reference * case.fractions:.4g}"
    bar = style.add_color_bar(
        figure,
        wash,
        (0.15, legend_in + 0.42, 4.6, 0.11),
        f"{'Sum, in ' * bool(case.earlier)}% of {whole} {case.dose_unit}",
    )
    bar.set_ticks(_WASH_PERCENT.tolist())
    bar.ax.spines[:].set_visible(False)
    lines = [(Line2D([], [], color=c, lw=1.2, path_effects=_edge(1.2)), f"{level} %") for level, c in _ISODOSES.items()]
    style.add_legend(bar.ax, lines, loc="center left", bbox_to_anchor=(1.2, 0.3), ncols=3)
    style.add_foot_legend(figure, style.structure_entries(case))
    return figure


def centre_mm(plan: JudgedDose) -> Floats:
    """Return the target's voxel nearest to its centre, so that all three planes cut it, or else the hottest.

    A hot spot comes first, and then a cold spot.
    """
    case = plan.case
    if plan.hot_voxels.size:
        return hot_spot_mm(plan)
    if plan.cold_spots:
        return plan.cold_spots[0].place_mm
    voxels = case.whole_voxels[case.prescription[0]] if case.prescription else np.zeros(0, dtype=np.int64)
    return case.dose_grid.middle_mm(voxels if voxels.size else np.array([plan.dose.argmax()]))


def box_mm(plan: Plan, share: float) -> Floats:
    """Return the box around all that gets this share of the highest dose."""
    case = plan.case
    highest = min(plan.dose.max(), 1.2 * case.prescription[1]) if case.prescription else plan.dose.max()
    return box_around(case, plan.dose >= share * highest)


def box_around(case: Course, is_shown: Bools, points_mm: Sequence[Floats] = ()) -> Floats:
    """Return the ends along x, y and z of a box around these dose voxels and points, with a margin within the CT."""
    grid = case.dose_grid
    cube, whole, box = grid.to_cube(is_shown), case.ct.grid if case.ct else grid, []
    for number, (axis, limits, step) in enumerate(zip(grid.axes_mm, whole.axes_mm, whole.spacing_mm, strict=True)):
        reached = [*axis[cube.any(axis=tuple({0, 1, 2} - {2 - number}))], *(point[number] for point in points_mm)]
        ends = np.clip([min(reached) - _MARGIN_MM, max(reached) + _MARGIN_MM], limits[0], limits[-1])
        box.append(ends + np.array([-step, step]) / 2)
    return np.array(box)


def draw_ct(axes: Axes, view: Plane, ct: Image | None, centre: Floats) -> None:
    if ct is None:
        return
    across, up, hu = view.cut(ct.grid, ct.hu, centre)
    # An image has even pixels, which the CT's slices need not be.
    columns, rows = (
        np.interp(np.linspace(a[0], a[-1], a.size), a, np.arange(a.size)).round().astype(int) for a in (across, up)
    )
    dx, dy = (ct.grid.spacing_mm[axis] / 2 for axis in (view.across, view.up))
    edges = (across[0] - dx, across[-1] + dx, up[0] - dy, up[-1] + dy)
    low, high = _WINDOW_HU
    image = hu[np.ix_(rows, columns)].astype(np.float32)
    axes.imshow(
        image, "gray", vmin=low, vmax=high, origin="lower", extent=edges, interpolation="bilinear", aspect="auto"
    )


def _draw_dose(axes: Axes, view: Plane, plan: Plan, centre: Floats, reference: float, wash: ScalarMappable) -> None:
    case = plan.case
    draw_ct(axes, view, case.ct, centre)
    across, up, dose = view.cut(case.dose_grid, case.dose_grid.to_cube(plan.dose), centre)
    percent = dose * (100 / reference)
    if min(percent.shape) > 1:
        axes.contourf(across, up, percent, _WASH_PERCENT, cmap=wash.cmap, norm=wash.norm, extend="max", alpha=0.5)
    for level, color in _ISODOSES.items():
        draw_line(axes, across, up, percent, level, edgecolor=color, linewidth=0.6 if level == 100 else 1.0)


def draw_line(axes: Axes, across: Floats, up: Floats, values: NDArray[Any], level: float, **look: Any) -> None:
    if min(values.shape) > 1 and values.min() < level < values.max():
        axes.contour(across, up, values.astype(np.float32), [level], colors="k").set(**look)


def _edge(width: float) -> list[AbstractPathEffect]:
    """Return an outline that sets a line off from a background of its own colour."""
    return [withStroke(linewidth=width + 1.1, foreground=(0, 0, 0, 0.6))]


def frame_view(axes: Axes, view: Plane, box: Floats, size_in: tuple[float, float]) -> None:
    """Show all of the box, at one scale in both directions."""
    across, up, (width, height) = box[view.across], box[view.up], size_in
    reach = np.array([-0.5, 0.5]) * max(np.ptp(across) / width, np.ptp(up) / height)
    downwards = -1 if view.up == 1 else 1
    axes.set(xlim=across.mean() + reach * width, ylim=up.mean() + downwards * reach * height)
    axes.set(xticks=[], yticks=[], facecolor="black")


def label_view(axes: Axes, view: Plane, centre: Floats) -> None:
    title = f"{view.name}, {'xyz'[view.normal]} = {centre[view.normal]:.1f} mm"
    axes.set_title(title, fontsize=style.FONT_SIZE, color=style.INK, y=1.0, pad=4)
    for letter, (x, y) in zip(view.sides, ((0.03, 0.5), (0.97, 0.5), (0.5, 0.96), (0.5, 0.04)), strict=True):
        axes.text(
            x, y, letter, transform=axes.transAxes, c="white", size=9, ha="center", va="center", path_effects=_edge(1)
        )
