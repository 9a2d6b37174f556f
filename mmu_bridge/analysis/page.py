"""Write self-contained HTML pages, in which users' text stays text."""

import base64
import io
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

import matplotlib
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.figure import Figure

from mmu_bridge.analysis.breathing import interplay_cells, interplay_statement, motion_statement
from mmu_bridge.analysis.delivery import EXAMPLE_TIMING
from mmu_bridge.analysis.ntcp import model_text, organs_cell, percent_cell, threshold_cell
from mmu_bridge.analysis.plots.breathing import plot_breathing
from mmu_bridge.analysis.scorecard import safeguard_cells
from mmu_bridge.analysis.tables import figure, floored, time_form
from mmu_bridge.model.biology.ntcp import CAVEAT
from mmu_bridge.model.goals.objective import Robustness
from mmu_bridge.model.goals.wording import describe_span
from mmu_bridge.model.version import VERSION
from mmu_bridge.runtime.overlapping import overlapping, without_library_warnings

_MISSING = "\u2013"
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "svg": {"metadata": dict.fromkeys(("Creator", "Date", "Format", "Type"))},
    "png": {"pil_kwargs": {"compress_level": 3}},
    "jpeg": {"pil_kwargs": {"quality": 92, "subsampling": 0}},
}
_ROBUSTNESS = {
    Robustness.OWC: "the objective-wise worst case, so the figure is that of its own worst error scenario",
    Robustness.VWWC: "the voxel-wise worst case, in which each voxel has its worst dose of all error scenarios",
    Robustness.VWWC_INV: "the voxel-wise worst case turned round, with a target's highest dose or an organ's lowest",
    Robustness.COWC: "the composite worst case, which is the one scenario in which these objectives sum highest",
    Robustness.STOCH: "the mean over the error scenarios, by their probabilities",
}
_text_as_text = overlapping(lambda: matplotlib.rc_context({"svg.fonttype": "none"}))


def image_source(plot: Figure, kind: str = "svg") -> str:
    """Return the figure as a data address: 'svg' for lines, 'png' for many marks, 'jpeg' for a CT."""
    encoded = io.BytesIO()
    # The browser sets the text of an SVG, and has the letters that matplotlib warns of lacking.
    with _text_as_text(), without_library_warnings():
        plot.savefig(encoded, format=kind, dpi=170, facecolor="white", **_SAVE_OPTIONS[kind])
    return f"data:image/{'svg+xml' if kind == 'svg' else kind};base64,{base64.b64encode(encoded.getvalue()).decode()}"


def _number(value: float | None, form: str = ",.2f") -> str:
    return _MISSING if value is None else figure(value, form)


def explained(wordings: Iterable[str]) -> str:
    """Explain the kinds of robustness that these goals name by their initials."""
    text = " ".join(wordings)
    return " ".join(f"{kind}: {meaning}." for kind, meaning in _ROBUSTNESS.items() if f"({kind})" in text)


TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).with_name("pages")),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
"""It compiles each template once, when that is first asked for."""
TEMPLATES.filters |= {
    own.__name__: own
    for own in (safeguard_cells, model_text, organs_cell, percent_cell, threshold_cell, floored, explained)
}
TEMPLATES.filters |= {own.__name__: own for own in (motion_statement, interplay_statement, interplay_cells)}
TEMPLATES.filters["breathing_image"] = lambda summary: image_source(plot_breathing(summary))
TEMPLATES.globals |= {"ntcp_caveat": CAVEAT, "time_form": time_form}
TEMPLATES.filters |= {"number": _number, "span": lambda ends, form=",.4g": describe_span(ends, form)}
TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}


def write_page(template: str, path: Path, **values: Any) -> None:
    written = f"{datetime.now():%Y-%m-%d %H:%M}"
    page = TEMPLATES.get_template(template).render(
        version=VERSION, example_timing=EXAMPLE_TIMING, written=written, **values
    )
    path.write_text(page, encoding="utf-8", errors="replace")
