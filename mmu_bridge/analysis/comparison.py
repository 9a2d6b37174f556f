"""Compare two doses of one patient in figures. pages/comparison.html shows them."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mmu_bridge.analysis.dvh import ScenarioDvh, dvhs_of, structure_row
from mmu_bridge.analysis.gamma import LOWEST_SHARE, gamma_index
from mmu_bridge.analysis.verdict import place_in_words
from mmu_bridge.model.arrays import Bools, Floats, Ints
from mmu_bridge.model.course import Course
from mmu_bridge.model.delivery.spots import Beam
from mmu_bridge.model.geometry.distribution import Distribution

CRITERIA = ((2.0, 2.0), (3.0, 3.0))
"""Percent and mm. The maps show the first."""
HIGH_DOSE_SHARE = 0.8
WHOLE_PERCENT = 99.5
"""So much of a structure or a field counts as all of it."""
_MOST_NAMED = 6
_LOCAL_SHARE, _SHIFT_MM = 0.1, 3.0
"""A difference of this share of the maximum is local if no shift of this size explains it, as at a beam's end."""


class PassRule(NamedTuple):
    """This is the one rule by which a comparison gets its verdict, and its page its colours."""

    criterion: int
    """An index into CRITERIA."""
    plan_percent: float
    beam_percent: float
    high_dose_share: float | None = None


AGREEMENT_RULE = PassRule(1, 95.0, 95.0, 0.03)
"""By this, a recomputed dose agrees with the planning system's."""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A comparison holds two doses for the whole course, with one value for each voxel number."""

    course: Course
    name: str
    reference: Floats
    dose: Floats
    beams: Sequence[Beam]
    """Profiles run along these."""
    covered: Bools | None = None
    """The voxels where the reference is known, if it has a box of its own. It is 0 in the others."""

    @cached_property
    def covered_percent(self) -> float:
        """The covered share of the field, which is the voxels where the dose is high enough to be judged."""
        dose = self._in_patient(self.dose)
        is_judged = dose >= LOWEST_SHARE * dose.max()
        return 100.0 if self.covered is None else 100 * float(self.covered[is_judged].mean())

    @cached_property
    def _uncovered(self) -> Floats:
        """A map that is 0 where a point is covered, so that none of the reference's zeros is blended in."""
        return np.zeros(self.dose.size) if self.covered is None else (~self.covered).astype(np.float64)

    @cached_property
    def _covered_counts(self) -> list[int]:
        structures = map(self.course.points, range(len(self.course.structures)))
        return [points.count - points.distribution(self._uncovered).positive.size for points in structures]

    @cached_property
    def structures_covered_percent(self) -> list[float]:
        wholes = (self.course.points(index).count for index in range(len(self.course.structures)))
        return [
            100 * part / whole if whole else 100.0 for part, whole in zip(self._covered_counts, wholes, strict=True)
        ]

    @property
    def lack(self) -> str:
        """What the reference covers only in part; empty if nothing."""
        named = zip((f"'{s.name}'" for s in self.course.structures), self.structures_covered_percent, strict=True)
        parts = [
            f"{math.floor(percent)} % of {name}"
            for name, percent in (("the field", self.covered_percent), *named)
            if percent < WHOLE_PERCENT
        ]
        return ", ".join(parts[:_MOST_NAMED]) + " and parts of more structures" * (len(parts) > _MOST_NAMED)

    def _in_patient(self, dose: Floats) -> Floats:
        """Drop the dose outside the skin, which one program computes, one copies from inside, and one lacks."""
        inside = dose * self.course.computed_region.is_inside
        return inside if inside.any() else dose

    @cached_property
    def gammas(self) -> list[Floats]:
        grid, reference = self.course.dose_grid, self._in_patient(self.reference)
        return [gamma_index(grid.to_cube(reference), grid.to_cube(self.dose), grid, *one) for one in CRITERIA]

    @cached_property
    def difference(self) -> Floats:
        """The dose less the reference, and NaN where that is not known."""
        difference = self.dose - self.reference
        return difference if self.covered is None else np.where(self.covered, difference, np.nan)

    @cached_property
    def _is_compared(self) -> Bools:
        is_known = np.isfinite(self.difference)
        is_inside = is_known & self.course.computed_region.is_inside
        return np.asarray(is_inside if is_inside.any() else is_known)

    def _at(self, voxel: np.intp) -> tuple[float, Floats]:
        return float(self.difference[voxel]), self.course.dose_grid.positions_mm(np.array([voxel]))[0]

    @cached_property
    def largest_difference(self) -> tuple[float, Floats]:
        """The largest difference in the patient, in Gy with its sign, and its place."""
        return self._at(np.where(self._is_compared, np.abs(self.difference), -1).argmax())

    @cached_property
    def local_difference(self) -> tuple[float, Floats] | None:
        """The same of a large difference that no small shift explains, which a gamma's pass rate may well hide."""
        from scipy.ndimage import maximum_filter, minimum_filter

        grid, least_gy = self.course.dose_grid, _LOCAL_SHARE * self.reference.max()
        if abs(self.largest_difference[0]) <= least_gy:
            return None
        size = [2 * math.ceil(_SHIFT_MM / step) + 1 for step in grid.spacing_mm[::-1]]
        doses, is_compared = [grid.to_cube(own) for own in (self.dose, self.reference)], grid.to_cube(self._is_compared)
        is_deep, unexplained = minimum_filter(is_compared, size), np.zeros(grid.shape)
        for own, other in (doses, doses[::-1]):  # at the skin and at the edge of a box, zeros are no hole
            over, under = own - maximum_filter(other, size), minimum_filter(other, size) - own
            unexplained = np.maximum.reduce([unexplained, over * is_compared, under * is_deep])
        flat = grid.to_flat(unexplained)
        return self._at(flat.argmax()) if flat.max() > least_gy else None

    def in_words(self, found: tuple[float, Floats]) -> str:
        return f"{found[0]:+z.1f} {self.course.dose_unit} at {place_in_words(found[1])}"

    @property
    def local_caution(self) -> str:
        """The sentence on its `local_difference`; empty if it has none."""
        if (local := self.local_difference) is None:
            return ""
        return f"LOCAL DIFFERENCE: {self.in_words(local)}, which no shift of {_SHIFT_MM:g} mm explains."

    @cached_property
    def high_voxels(self) -> Ints:
        reference = self._in_patient(self.reference)
        return np.flatnonzero(reference >= HIGH_DOSE_SHARE * reference.max())

    @cached_property
    def centre_mm(self) -> Floats:
        return self.course.dose_grid.middle_mm(self.high_voxels)

    @cached_property
    def dvhs(self) -> list[ScenarioDvh | None]:
        return dvhs_of(self.course, self.dose)

    @cached_property
    def reference_dvhs(self) -> list[ScenarioDvh | None]:
        return dvhs_of(self.course, self.reference)

    def figures(self) -> dict[str, Any]:
        return deepcopy(self._figures)

    @cached_property
    def _figures(self) -> dict[str, Any]:
        structures, of_reference = (
            list(map(structure_row, self.course.structures, dvhs)) for dvhs in (self.dvhs, self.reference_dvhs)
        )
        judged = [gamma[np.isfinite(gamma)] for gamma in self.gammas]
        return {
            "name": self.name,
            "gamma": [
                {"percent": percent, "mm": mm, "passed_percent": 100 * float((gamma <= 1).mean()), "voxels": gamma.size}
                for (percent, mm), gamma in zip(CRITERIA, judged, strict=True)
            ],
            "high_dose_ratio": float(self.dose[self.high_voxels].mean() / self.reference[self.high_voxels].mean()),
            "covered_percent": self.covered_percent,
            "largest_difference_gy": self.largest_difference[0],
            "largest_difference_mm": self.largest_difference[1].tolist(),
            "reference_structures": self._where_covered(self.reference, of_reference),
            "covered_structures": self._where_covered(self.dose, structures),
            "structures": structures,
        }

    def _where_covered(self, dose: Floats, wholes: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
        rows = []
        for index, (row, share) in enumerate(zip(wholes, self.structures_covered_percent, strict=True)):
            points, count, part = self.course.points(index), self._covered_counts[index], {}
            if count < points.count:
                parts = (own[(own > 0) & (outside == 0)] for own, outside in points.chunks(dose, self._uncovered))
                part = structure_row(
                    self.course.structures[index], ScenarioDvh.of(Distribution.of(parts, count)) if count else None
                )
            rows.append(row | part | {"volume_cc": row["volume_cc"] * share / 100, "covered_percent": share})
        return rows
