"""Build the section that compares two doses, for any report."""

from collections.abc import Sequence
from typing import Any

from mmu_bridge.analysis.comparison import HIGH_DOSE_SHARE, WHOLE_PERCENT, Comparison, PassRule
from mmu_bridge.analysis.gamma import LOWEST_SHARE
from mmu_bridge.analysis.page import image_source
from mmu_bridge.analysis.plots.comparison import plot_dvhs, plot_maps, plot_profiles


def comparison_section(
    comparisons: Sequence[Comparison], labels: tuple[str, str], rule: PassRule | None, *, with_dvh: bool = True
) -> dict[str, Any]:
    """Return the value `comparison` for a page that includes comparison.html.

    The first comparison gets the maps and DVHs, and any others, such as one for each beam, the profiles. `labels`
    name the reference and the other dose. Without a rule, no figure is marked as passed or failed.
    """
    whole = comparisons[0]
    doses = {labels[0]: whole.reference_dvhs, labels[1]: whole.dvhs}
    partial = [index for index, percent in enumerate(whole.structures_covered_percent) if percent < WHOLE_PERCENT]
    return {
        "whole": whole,
        "labels": labels,
        "rule": rule,
        "unit": whole.course.dose_unit,
        "rows": [one.figures() for one in comparisons],
        "partial": partial,
        "lowest_share": LOWEST_SHARE,
        "high_share": HIGH_DOSE_SHARE,
        "maps": image_source(plot_maps(whole.course, whole.dose, whole), "jpeg"),
        "profiles": image_source(plot_profiles(comparisons[1:] or comparisons, labels)),
        "dvh": image_source(plot_dvhs(whole.course, doses, partial)) if with_dvh else None,
    }
