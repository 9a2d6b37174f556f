"""Write sweep.html."""

import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from mmu_bridge.analysis.cohort import Series, goal_tables, ntcp_notes, series_of, statistics, titles_in
from mmu_bridge.analysis.dose_rate import CAVEAT
from mmu_bridge.analysis.page import image_source, write_page
from mmu_bridge.analysis.plots.dose_rate import plot_flash_shares
from mmu_bridge.analysis.plots.outcomes import PANELS_IN_A_PLOT, plot_outcomes
from mmu_bridge.analysis.plots.trade_off import plot_trade_off
from mmu_bridge.analysis.sweep_table import (
    Row,
    by_case,
    describe_choices,
    describe_limit,
    describe_minimum,
    describe_run,
    describe_settings,
    marks_of,
    reference_of,
)


def outcome_plots(series: Series, x_label: str = "") -> list[str]:
    """Plot all outcomes, in parts that each fit on a printed page."""
    titles = titles_in(series)
    parts = (titles[first : first + PANELS_IN_A_PLOT] for first in range(0, len(titles), PANELS_IN_A_PLOT))
    return [image_source(plot_outcomes(series, part, x_label)) for part in parts]


def _quoted(word: str) -> str:
    """Quote a word for the shell of the system that the sweep ran on."""
    return subprocess.list2cmdline([word]) if sys.platform == "win32" else shlex.quote(word)


def write_sweep_page(rows: Sequence[Row], names: Sequence[Row], tolerance: float | None, path: Path) -> None:
    """Write the page. `names` has what each name of the protocol found in each patient."""
    cases, varied = [], rows[0]["varied_goal"]
    for name, own in by_case(rows).items():
        done, reference = [row for row in own if not row["error"]], reference_of(own)
        allowed = None if tolerance is None or reference is None else reference["objective"] * (1 + tolerance)
        image = image_source(plot_trade_off(done, allowed)) if len(done) > 1 and not varied else None
        choices = describe_choices(own, tolerance) if done else []
        rated = [row for row in done if row["dose_rate"] and row["max_time_s"] is None and not varied]
        shares = [
            image_source(plot_flash_shares([row for row in rated if row["method"] == method]))
            for method in dict.fromkeys(row["method"] for row in rated)
        ]
        said = dict.fromkeys(caution for row in done for caution in row["cautions"] or ())
        runs = {caution: [describe_run(row) for row in done if caution in (row["cautions"] or ())] for caution in said}
        cautions = {caution: "" if len(whose) == len(done) else "; ".join(whose) for caution, whose in runs.items()}
        pages = {row["trade_off"]: describe_settings(row) for row in done if row["trade_off"]}
        shown = {"image": image, "choices": choices, "shares": shares, "cautions": cautions, "trade_offs": pages}
        cases.append({"name": name, "rows": own, "done": done, "names": by_case(names).get(name, [])} | shown)
    series = series_of(rows)
    is_cohort = len(cases) > 1 or any(row["compared"] for row in rows)
    write_page(
        "sweep.html",
        path,
        cases=cases,
        varied=varied,
        statistics=statistics(rows) if is_cohort else [],
        plots=outcome_plots(series, f"Limit of {varied}" if varied else "") if is_cohort or len(series) > 1 else [],
        describe_run=describe_run,
        describe_minimum=describe_minimum,
        describe_limit=describe_limit,
        quoted=_quoted,
        goal_tables=goal_tables(rows),
        ntcp_notes=ntcp_notes(rows),
        marks_of=marks_of,
        dose_rate_caveat=CAVEAT,
    )
