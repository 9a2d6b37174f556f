"""Plot an arc's energy and MU against the gantry's angle."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MultipleLocator

from mmu_bridge.analysis.plots import style
from mmu_bridge.analysis.setup import machine_angles
from mmu_bridge.model.delivery.arc import rises
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.plan import Plan
from mmu_bridge.runtime.spelling import spell


def plot_arc(plan: Plan) -> Figure:
    arc, track, layout = plan.schedule.arc, plan.limits.delivery.track, plan.case.spots.layout
    if arc is None or track is None or layout is None or not arc.segments:
        raise InputError(f"only an arc with spots has this plot; give {spell('arc', True)}")
    fields, mu = [segment.field for segment in arc.segments], plan.mu
    beams = layout.beam[[field.spots[0] for field in fields]]
    angles, energies = track.angles_deg[beams], np.array([field.layers[0].energy_mev for field in fields])
    figure = Figure(figsize=(style.WIDTH_IN, 4.3))
    upper = style.add_chart(figure, (0.75, 2.2, 8.1, 1.75), "", "Energy, MeV")
    lower = style.add_chart(figure, (0.75, 0.5, 8.1, 1.5), "Gantry angle in the order of delivery, \u00b0", "MU")
    color, ups = style.series_color(0), np.flatnonzero(rises(energies))
    broken = (np.insert(values, ups + 1, np.nan) for values in (angles, energies))
    entries: list[tuple[Artist, str]] = [(upper.plot(*broken, "o-", color=color, ms=3, lw=1)[0], "Layer")]
    jumps = [upper.plot(angles[up : up + 2], energies[up : up + 2], c=style.series_color(1), lw=1.3)[0] for up in ups]
    entries += [(jump, f"Switch up ({len(jumps)})") for jump in jumps[:1]]
    lower.bar(angles, [mu[field.spots].sum() for field in fields], 0.8 * track.room_deg[beams], color=color)
    for number, cut in enumerate(np.cumsum([len(own) for own in arc.passes[:-1]], dtype=int)):
        lines = [axes.axvline(angles[cut - 1 : cut + 1].mean(), c=style.INK, ls="--", lw=1) for axes in (upper, lower)]
        entries += [] if number else [(lines[0], "The gantry winds back")]
    ends = track.angles_deg[[0, -1]] + track.direction * track.room_deg[[0, -1]] * (-1, 1)
    for axes in (upper, lower):
        axes.set_xlim(*ends)
        axes.xaxis.set_major_locator(MultipleLocator(next(s for s in (1, 2, 5, 10, 15, 30) if np.ptp(ends) / s < 15)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda angle, _: f"{machine_angles(plan.case, angle)[0]:g}"))
    upper.tick_params(labelbottom=False)
    style.add_legend(figure, entries, loc="upper right", ncols=len(entries))
    return figure
