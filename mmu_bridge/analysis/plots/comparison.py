"""Plot two doses against each other: maps, profiles and DVHs."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.ndimage import map_coordinates

from mmu_bridge.analysis.comparison import CRITERIA, Comparison
from mmu_bridge.analysis.dvh import ScenarioDvh, volume_curve
from mmu_bridge.analysis.gamma import HIGHEST_GAMMA, LOWEST_SHARE
from mmu_bridge.analysis.plots import style
from mmu_bridge.analysis.plots.plane_rows import plot_rows
from mmu_bridge.analysis.setup import machine_angles
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.course import Course
from mmu_bridge.model.geometry.rays import beam_axes

_MOST_PROFILES = 6
_POINTS = 400


def plot_maps(course: Course, dose: Floats, comparison: Comparison | None = None) -> Figure:
    """Plot the dose in three planes, and under it its difference from the reference and their gamma."""
    grid, shown = course.dose_grid, comparison or Comparison(course, "", dose, dose, ())
    top = shown.reference.max() or 1.0
    rows = [(grid.to_cube(np.where(dose >= 0.03 * top, dose, np.nan)), "turbo", 0.0, top, f"Dose, {course.dose_unit}")]
    is_dosed = np.maximum(dose, shown.reference) >= LOWEST_SHARE * top
    if comparison:
        is_known = is_dosed if comparison.covered is None else is_dosed & comparison.covered
        difference = grid.to_cube(np.where(is_known, 100 * (dose - comparison.reference) / top, np.nan))
        rows.append((difference, "RdBu_r", -10, 10, "Difference, % of the maximum"))
        rows.append(
            (comparison.gammas[0], "coolwarm", 0, HIGHEST_GAMMA, "Gamma, {:g} % / {:g} mm".format(*CRITERIA[0]))
        )
    centre_mm = (comparison.local_difference or comparison.largest_difference)[1] if comparison else shown.centre_mm
    return plot_rows(course, rows, is_dosed, centre_mm, opaque_from=1)


def plot_profiles(comparisons: Sequence[Comparison], labels: tuple[str, str]) -> Figure:
    """Plot profiles through the middle of the high dose, along each beam and across it."""
    lines = [
        (one, beam) for one in comparisons for beam in {(b.gantry_deg, b.couch_deg): b for b in one.beams}.values()
    ]
    lines = lines[:: -(-len(lines) // _MOST_PROFILES)]
    figure = Figure(figsize=(style.WIDTH_IN, 2.15 * len(lines) + 0.3))
    for row, (one, beam) in enumerate(lines):
        grid, bottom = one.course.dose_grid, 2.15 * (len(lines) - 1 - row) + 0.45
        first, size_mm = [axis[0] for axis in grid.axes_mm], float(np.linalg.norm([np.ptp(a) for a in grid.axes_mm]))
        steps = np.arange(-size_mm, size_mm, 0.5)
        for axis, left, width, name in ((1, 0.6, 3.4, "Along the beam"), (0, 4.4, 2.1, "X"), (2, 6.85, 2.1, "Y")):
            unit = one.course.dose_unit if axis == 1 else ""
            axes = style.add_chart(figure, (left, bottom, width, 1.45), f"{name}, mm", unit)
            places = ((one.centre_mm + steps[:, None] * beam_axes(beam)[:, axis] - first) / grid.spacing_mm).T[::-1]
            curves = np.array(
                [map_coordinates(grid.to_cube(dose), places, order=1) for dose in (one.reference, one.dose)]
            )
            dosed = steps[curves.max(axis=0) >= 0.02 * curves.max()]
            is_shown = (steps >= dosed[0] - 10) & (steps <= dosed[-1] + 10)
            if one.covered is not None:
                covered = map_coordinates(grid.to_cube(one.covered.astype(np.float32)), places, order=1)
                curves[0, covered < 0.999] = np.nan
            for number, curve in enumerate(curves):
                color, dashes = style.series_color(1 - number), style.series_dashes(1 - number)
                axes.plot(steps[is_shown], curve[is_shown], color=color, ls=dashes)
            axes.set_ylim(0, 1.05 * max(one.reference.max(), one.dose.max()))
            if axis == 1:
                gantry_deg, couch_deg = machine_angles(one.course, beam.gantry_deg, beam.couch_deg)
                title = f"{one.name}, gantry {gantry_deg:g}°, couch {couch_deg:g}°"
                axes.set_title(title, fontsize=style.FONT_SIZE, color=style.INK, loc="left", pad=3, parse_math=False)
    entries = [(Line2D([], [], color=style.series_color(n), ls=style.series_dashes(n)), labels[1 - n]) for n in (0, 1)]
    style.add_legend(figure, entries, loc="upper right", ncols=2, borderaxespad=0)
    return figure


def plot_dvhs(course: Course, doses: Mapping[str, Sequence[ScenarioDvh | None]], partial: Sequence[int] = ()) -> Figure:
    """Plot the DVHs of several doses. The last has solid lines, and it alone is drawn for the `partial` structures."""
    colors, entries = style.drawn_structures(course), style.structure_entries(course)
    height = max(3.6, 0.3 + style.legend_in([*style.structure_names(course), *doses]))
    figure = Figure(figsize=(style.WIDTH_IN, height))
    axes = style.add_chart(figure, (0.6, 0.5, 6.2, height - 0.6), style.dose_label(course), "Volume, %")
    top = 1.03 * max((dvh.curve.maximum for dvhs in doses.values() for dvh in dvhs if dvh), default=0.0) or 1.0
    levels = np.linspace(0, top, _POINTS)
    for number, (label, dvhs) in enumerate(reversed(list(doses.items()))):
        for index, color in colors.items():
            if (number and index in partial) or (dvh := dvhs[index]) is None:
                continue
            axes.plot(levels, volume_curve(dvh.curve, levels), color=color, ls=style.series_dashes(number), lw=1.4)
        entries.append((Line2D([], [], color=style.INK, ls=style.series_dashes(number)), label))
    axes.set(xlim=(0, top), ylim=(0, 101))
    style.add_legend(axes, entries, loc="upper left", bbox_to_anchor=(1.01, 1.02))
    return figure
