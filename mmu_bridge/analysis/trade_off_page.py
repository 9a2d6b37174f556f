"""Write the page of a row of limits: what the other goals pay, and a viewer that steps through the plans."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mmu_bridge.analysis.cohort import series_of, titles_in
from mmu_bridge.analysis.page import write_page
from mmu_bridge.analysis.plots.dose_planes import centre_mm
from mmu_bridge.analysis.plots.style import drawn_structures
from mmu_bridge.analysis.report import numbered_beams
from mmu_bridge.analysis.sweep_page import outcome_plots
from mmu_bridge.analysis.sweep_table import Row, describe_limit, describe_settings, marks_of
from mmu_bridge.analysis.viewer.content import viewer_content
from mmu_bridge.analysis.viewer.layers import ViewerLayer, difference_layer, in_series, judged_layer
from mmu_bridge.model.plan import Plan


class TradeOffPage:
    """This page takes its plans one by one, and keeps of all but one only the nominal dose and the histograms."""

    def __init__(self) -> None:
        self._layers: dict[float, ViewerLayer] = {}
        self._plan: Plan | None = None

    def __contains__(self, row: Row) -> bool:
        return row["varied_limit"] in self._layers

    def add(self, row: Row, plan: Plan) -> None:
        layer = judged_layer(f"Limit {describe_limit(row)}", plan)
        assert layer.curves is not None
        curves = {index: layer.curves(index) for index in drawn_structures(plan.case)}
        kept = replace(layer, values=layer.values.astype(np.float32), curves=curves.__getitem__, on=None)
        self._layers[row["varied_limit"]], self._plan = kept, plan

    def write(self, rows: Sequence[Row], path: Path) -> None:
        """Write the page of these runs, each of which has been added."""
        assert self._plan is not None
        first, *others = layers = in_series([self._layers[row["varied_limit"]] for row in rows])
        top = 0.2 * float(first.values.max())
        differences = [difference_layer(own, first, own.values - first.values, top) for own in others]
        differences = [replace(own, series=[one.name for one in differences]) for own in differences]
        plan, series = self._plan, series_of([row | {"compared": None} for row in rows])
        write_page(
            "trade_off.html",
            path,
            rows=rows,
            settings=describe_settings(rows[0]),
            limits=list(map(describe_limit, rows)),
            layers=[layer.name for layer in layers],
            titles=titles_in(series),
            outcomes=[own for cases in series.values() for own in cases.values()],
            marks=list(map(marks_of, rows)),
            plots=outcome_plots(series, f"Limit of {rows[0]['varied_goal']}"),
            is_sum=plan.case.earlier is not None,
            viewer=viewer_content(plan.case, [*layers, *differences], numbered_beams(plan), (), centre_mm(plan)),
        )
