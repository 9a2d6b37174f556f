"""Check whether a plan has kept the dose of the one that it stands in for."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mmu_bridge.analysis.comparison import Comparison, PassRule
from mmu_bridge.analysis.dvh import structure_figures
from mmu_bridge.analysis.gamma import LOWEST_SHARE
from mmu_bridge.analysis.tables import floored
from mmu_bridge.model.geometry.structure import StructureKind
from mmu_bridge.model.plan import Plan

DRIFT_RULE = PassRule(0, 97.0, 95.0)
_TARGET_SHARE, _OTHER_SHARE = 0.015, 0.03
"""Of the original's high dose. A figure's own size is no measure where a structure gets next to nothing."""
_MOST_NAMED = 5


def describe_drift(original: Plan, plan: Plan, comparisons: Sequence[Comparison]) -> str:
    """Say how the dose has drifted, if it has. The first comparison is of the whole plans, and the others of beams."""
    whole, found = comparisons[0], []
    high_gy, unit = float(whole.reference[whole.high_voxels].mean()), plan.case.dose_unit
    for one in comparisons:
        gamma = one.figures()["gamma"][DRIFT_RULE.criterion]
        if gamma["passed_percent"] < (needed := DRIFT_RULE.plan_percent if one is whole else DRIFT_RULE.beam_percent):
            found.append(
                f"{floored(gamma['passed_percent'])} % of {'the plan' if one is whole else one.name.lower()} pass "
                f"gamma {gamma['percent']:g} % / {gamma['mm']:g} mm, where {needed:g} % are needed"
            )
    changes = [("the maximum", whole.reference.max(), whole.dose.max(), 1, _OTHER_SHARE)]
    if (is_spared := whole.reference < LOWEST_SHARE * whole.reference.max()).any():  # where gamma does not look
        voxel = np.where(is_spared, whole.dose - whole.reference, -np.inf).argmax()
        changes.append(("a point outside the field", whole.reference[voxel], whole.dose[voxel], 1, LOWEST_SHARE))
    for index in range(len(plan.case.structures)):
        changes += _watched(structure_figures(original, index), structure_figures(plan, index))
    excesses = [
        ((side * (after - before) if side else abs(after - before)) / (share * high_gy), name, before, after)
        for name, before, after, side, share in changes
    ]
    moved = [
        f"{name} goes from {before:.4g} to {after:.4g} {unit}"
        for excess, name, before, after in sorted(excesses, reverse=True)
        if excess > 1
    ]
    found = found[:1] + moved + found[1:]
    more = f"; and {len(found) - _MOST_NAMED} more" if len(found) > _MOST_NAMED else ""
    return f"against the original, {'; '.join(found[:_MOST_NAMED])}{more}." if found else ""


def _watched(before: Mapping[str, Any], after: Mapping[str, Any]) -> Iterator[tuple[str, float, float, int, float]]:
    """Yield each figure's name and values, the side on which it is worse or 0 for both, and the share it may move."""
    figures = [("mean", "mean_gy", 1, _OTHER_SHARE), ("D2", "d2_gy", 1, _OTHER_SHARE)]
    if before["type"] == StructureKind.TARGET:
        figures = [("D95", "d95_gy", 0, _TARGET_SHARE), ("D2", "d2_gy", 0, _TARGET_SHARE)]
        figures.append(("worst D95", "worst_d95_gy", -1, _OTHER_SHARE))
    for name, key, side, share in (*figures, ("worst D2", "worst_d2_gy", 1, _OTHER_SHARE)):
        if before[key] is not None:
            yield f"{name} of '{before['name']}'", before[key], after[key], side, share
