"""Write the report of a plan's beams in water."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mmu_bridge.analysis.page import image_source, write_page
from mmu_bridge.analysis.plots import style
from mmu_bridge.analysis.plots.beam_maps import plot_beam_maps
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.geometry.grid import Grid


def write_water_page(
    summary: dict[str, Any],
    grid: Grid,
    doses: Mapping[int, Floats],
    planes: Mapping[tuple[int, float], Floats],
    title: str,
    path: Path,
) -> None:
    """Write the page. `doses` has each beam's cube, and `planes` its dose at each depth."""
    maps = [(f"Beam {beam} at {mm:g} mm", grid.x_mm, grid.z_mm, values) for (beam, mm), values in planes.items()]
    top_gy = max(float(values.max()) for values in planes.values()) or 1.0
    figure, entries = Figure(figsize=(style.WIDTH_IN, 3.0)), []
    axes = style.add_chart(figure, (0.6, 0.5, 7.0, 2.4), "Depth in water, mm", "Dose on the central axis, Gy")
    depths_mm = grid.y_mm + summary["isocenter_depth_mm"]
    for index, (beam, cube) in enumerate(doses.items()):
        central, color = cube[np.abs(grid.z_mm).argmin(), :, np.abs(grid.x_mm).argmin()], style.series_color(index)
        entries.append((axes.plot(depths_mm, central, color=color)[0], f"Beam {beam}"))
        marked_mm = [mm for own, mm in planes if own == beam]
        axes.plot(marked_mm, np.interp(marked_mm, depths_mm, central), "o", color=color)
    axes.set(xlim=(0, depths_mm[-1]), ylim=(0, None))
    style.add_legend(axes, entries, loc="upper left", bbox_to_anchor=(1.01, 1.02))
    planes_image = image_source(plot_beam_maps(maps, "turbo", (0.0, top_gy), "Dose, Gy"), "png")
    write_page(
        "water.html", path, title=title, summary=summary, grid=grid, curves=image_source(figure), planes=planes_image
    )
