"""Plot LET on the CT, beside what McNamara's RBE would add to the dose, or else beside LET times dose."""

import numpy as np
from matplotlib.figure import Figure

from mmu_bridge.analysis.let import averaged_let, mcnamara_dose, physical_and_let_dose
from mmu_bridge.analysis.plots import style
from mmu_bridge.analysis.plots.dose_planes import VIEWS, box_mm, centre_mm, draw_ct, draw_line, frame_view, label_view
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.plan import Plan
from mmu_bridge.runtime.spelling import spell

_WIDTH_IN, _HEIGHT_IN = 4.4, 3.3
_SHOWN_SHARE = 0.05


def plot_let(plan: Plan) -> Figure:
    if not plan.case.biology.let or not plan.dose.any():
        raise InputError(f"this plot needs LET and some dose; read the case with {spell('let', True)}")
    case, grid, colors = plan.case, plan.case.dose_grid, style.drawn_structures(plan.case)
    dose, let_dose = physical_and_let_dose(plan)
    maps = {"Dose-averaged LET, keV/\u00b5m": averaged_let(dose, let_dose)}
    if (weighted := mcnamara_dose(plan, dose, let_dose)) is None:
        maps["LET \u00d7 physical dose, Gy keV/\u00b5m"] = let_dose * case.fractions
    else:
        maps[f"McNamara's dose less the plan's, {case.dose_unit}"] = (weighted - plan.own_dose) * case.fractions
    view, centre, box = VIEWS[0], centre_mm(plan), box_mm(plan, _SHOWN_SHARE)
    structures = (case.structures[index] for index in colors)
    outlines = [view.cut(own.grid, own.mask(), centre) for own in structures]
    base = style.foot_legend_in(style.structure_names(case)) + 0.75
    figure = Figure(figsize=(style.WIDTH_IN, base + _HEIGHT_IN + 0.3))
    for left, (label, values) in zip((0, style.WIDTH_IN - _WIDTH_IN), maps.items(), strict=True):
        axes = style.add_axes(figure, left, base, _WIDTH_IN, _HEIGHT_IN)
        draw_ct(axes, view, case.ct, centre)
        shown = np.where(dose > _SHOWN_SHARE * dose.max(), values, np.nan)
        wash = axes.pcolormesh(*view.cut(grid, grid.to_cube(shown), centre), cmap="plasma", alpha=0.8)
        for outline, color in zip(outlines, colors.values(), strict=True):
            draw_line(axes, *outline, 0.5, edgecolor=color, lw=1.5)
        frame_view(axes, view, box, (_WIDTH_IN, _HEIGHT_IN))
        label_view(axes, view, centre)
        style.add_color_bar(figure, wash, (left + 0.3, base - 0.22, _WIDTH_IN - 0.6, 0.11), label)
    style.add_foot_legend(figure, style.structure_entries(case))
    return figure
