"""Plot each beam's spots as seen from the source. All are tiles of one pair of axes, which keeps an arc quick to
draw."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from mmu_bridge.analysis.plots import style
from mmu_bridge.analysis.setup import machine_angles
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.delivery.fields import Field
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.iec import spot_sign
from mmu_bridge.model.plan import Plan

_TITLE_IN, _GAP_IN, _FOOT_IN = 0.24, 0.08, 0.62


def _by_position(plan: Plan, field: Field) -> tuple[Floats, Floats, Floats]:
    """Return a field's spot positions as the machine has them, the MU at each, and their mean energy."""
    layout, spots, sign = plan.case.spots.layout, field.spots, 1
    assert layout is not None
    with suppress(InputError):  # the export refuses such a position
        sign = spot_sign(plan.case.study.patient_position)
    positions, mu = sign * np.column_stack([layout.x_mm[spots], layout.y_mm[spots]]), plan.mu[spots]
    places, place = np.unique(positions.round(2), axis=0, return_inverse=True)
    sums, energies = (np.bincount(place.ravel(), mu * by) for by in (1, layout.energy_mev[spots]))
    return places, np.asarray(sums, np.float64), energies / sums


def plot_spots(plan: Plan, beside: Sequence[Plan] = ()) -> Figure:
    """Plot a plan's spots. Plans that are shown `beside` each other have one scale of length, MU and energy."""
    layout, fields = plan.case.spots.layout, plan.fields
    if layout is None or not fields:
        raise InputError(f"{plan.case.name}: a spot map needs stf, and weights that are not all 0")
    positions = np.column_stack([layout.x_mm, layout.y_mm])
    steps = np.concatenate([np.diff(np.unique(axis.round(1))) for axis in positions.T])
    pitch = max(float(np.median(steps)) if steps.size else 10.0, 2.0)
    found = {own: [_by_position(own, field) for field in own.fields] for own in (plan, *beside)}
    all_places, all_sums, all_energies = map(np.concatenate, zip(*chain(*found.values()), strict=True))
    reach = np.abs(all_places).max(axis=0) + pitch
    reach = np.maximum(reach, reach.max() / 2)
    columns = 3 if len(fields) <= 6 else 4 if len(fields) <= 12 else 6 if len(fields) <= 36 else 12
    width = (style.WIDTH_IN - _GAP_IN * columns) / columns
    inch_per_mm = width / 2 / reach.max()
    height = 2 * reach[1] * inch_per_mm
    rows = -(-len(fields) // columns)
    total = rows * (height + _TITLE_IN + _GAP_IN) + _FOOT_IN
    figure = Figure(figsize=(style.WIDTH_IN, total))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, style.WIDTH_IN), ylim=(0, total))
    axes.set_axis_off()

    dots = []
    for number, field in enumerate(fields):
        left = _GAP_IN / 2 + number % columns * (width + _GAP_IN)
        top = total - _TITLE_IN - number // columns * (height + _TITLE_IN + _GAP_IN)
        x, y = left + width / 2, top - height / 2
        axes.add_artist(Rectangle((left, top - height), width, height, fc="#f7f8fa", ec=style.FAINT, zorder=0))
        axes.plot([left, left + width, np.nan, x, x], [y, y, np.nan, top - height, top], c="#cbd2d9", lw=0.6, zorder=1)
        gantry_deg, couch_deg = machine_angles(plan.case, field.beam.gantry_deg, field.beam.couch_deg)
        angles = f"{gantry_deg:.4g}\u00b0" + f" / {couch_deg:.4g}\u00b0" * bool(couch_deg)
        title = f"{field.name}, {angles}" if columns <= 6 else f"{gantry_deg:.4g}\u00b0"
        axes.text(left, top + 0.05, title, fontsize=style.FONT_SIZE - (columns > 4), color=style.INK, parse_math=False)
        places, sums, energies = found[plan][number]
        dots.append(np.column_stack([places * inch_per_mm + (x, y), sums, energies]))
    xs, ys, sums, energies = np.concatenate(dots).T
    # In small tiles the dots may overlap, or a few heavy spots would leave the others too small to see.
    areas = sums / all_sums.max() * ((1.35 if columns <= 6 else 2.2) * pitch * inch_per_mm * 72) ** 2
    marks = axes.scatter(xs, ys, areas, energies, cmap="viridis", linewidths=0, zorder=2)
    marks.set_clim(all_energies.min(), all_energies.max())

    bar = style.add_color_bar(figure, marks, (0.15, 0.44, 3.6, 0.1), "Mean energy at a position, MeV")
    bar.ax.spines[:].set_visible(False)
    ruler_mm = max((mm for mm in (10, 20, 50, 100) if mm * inch_per_mm < 1.3), default=5)
    axes.plot([4.2, 4.2 + ruler_mm * inch_per_mm], [0.49, 0.49], color=style.INK, solid_capstyle="butt")
    axes.text(4.2, 0.3, f"{ruler_mm} mm", fontsize=style.FONT_SIZE, color=style.INK)
    axes.text(
        5.8, 0.44, f"Area shows MU; the largest dot is {sums.max():,.4g} MU", fontsize=style.FONT_SIZE, color=style.INK
    )
    return figure
