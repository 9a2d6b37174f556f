"""Find what the beams meet on their way to the target, judged on a sample of its voxels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmu_bridge.dose.medium import Medium
from mmu_bridge.dose.tracing import in_beam
from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.delivery.fields import outside_field
from mmu_bridge.model.delivery.spots import Beam
from mmu_bridge.model.geometry.rays import beam_axes
from mmu_bridge.runtime.assumptions import assume
from mmu_bridge.runtime.spelling import spell

_RAYS, _FEWEST_RAYS = 12_000, 300
_STEP_MM = 1.0
_PEAK_WIDTH_MM = 3.0
NOTICEABLE_SHARE = 0.005
_TISSUE = 0.5
"""The stopping power above which matter at the edge of the CT shows that the patient goes on beyond it."""
_MUCH_LUNG_MM, _LUNG_SHARE, _METAL_SHARE = 20.0, 0.2, 0.02
"""The share of a beam's paths that makes a caution. The walls of sinuses and airways add up to less of such matter."""


@dataclass(frozen=True, eq=False)
class Paths:
    """This holds what lies on each beam's path to each sampled point. The arrays are [beam, point]."""

    medium: Medium
    beams: Sequence[Beam]
    points_mm: Floats
    depths_mm: Floats
    off_table_mm: Floats
    left_out_mm: Floats
    metal_mm: Floats
    lung_mm: Floats
    is_cut: Floats
    skin_mm: Floats
    """How far before the isocentre each path enters tissue."""

    @classmethod
    def trace(cls, medium: Medium, beams: Sequence[Beam]) -> "Paths":
        """Trace the paths, of which each breathing phase has its share."""
        phases = medium.phases or (medium,)
        points = [_sample(own, max(_RAYS // len(beams), _FEWEST_RAYS) // len(phases)) for own in phases]
        figures = [
            np.stack([_trace(own.seen_by(beam), beam, sample) for beam in beams], axis=1)
            for own, sample in zip(phases, points, strict=True)
        ]
        return cls(medium, beams, np.concatenate(points), *np.concatenate(figures, axis=-1))

    def account_for_matter(self, numbers: Sequence[int] = ()) -> None:
        """Say where the range is in doubt. `numbers` are the plan's, if the beams have some."""
        names = np.array(numbers or range(1, len(self.beams) + 1))
        off_table, left_out, is_cut = self.off_table_mm, self.left_out_mm, self.is_cut
        if not self.points_mm.size:
            return
        if (off_table > 0).mean() >= NOTICEABLE_SHARE:
            lowest, highest = self.medium.table_hu
            assume(
                f"{_percent((off_table > 0).mean()).capitalize()} of the beams' paths to the target cross up to "
                f"{off_table.max():.0f} mm of matter beyond the stopping-power table's {lowest:g} to {highest:g} HU, "
                "such as metal. It counts as the table's end, so the range there may be far off; choose other "
                "angles, extend the table, or contour it and give it a stopping_power."
            )
        if (unseen := np.flatnonzero(np.percentile(left_out, 90, axis=1) >= 1)).size:
            assume(
                f"The CT has matter outside all structures in the way of {_beams(names[unseen])}, up to "
                f"{left_out.max():.0f} mm of water. It counts as air; if it is there at treatment, as a couch or a "
                f"mask is, contour it or give {spell('all_matter', True)}."
            )
        if (cut := np.flatnonzero(is_cut.mean(axis=1) >= NOTICEABLE_SHARE)).size:
            assume(
                f"The patient is cut off at the edge of the CT where up to {_percent(is_cut.mean(axis=1).max())} of "
                f"{_beams(names[cut])} enters. All beyond the scan counts as air, so the range may be far off; "
                "choose other angles, or a larger scan."
            )

    def account_for_pencil_beam(self, numbers: Sequence[int] = ()) -> None:
        """Say where only Monte Carlo can be trusted."""
        names = np.array(numbers or range(1, len(self.beams) + 1))
        for what, is_crossing, least_share in (
            (f"over {_MUCH_LUNG_MM:g} mm of lung", self.lung_mm > _MUCH_LUNG_MM, _LUNG_SHARE),
            ("metal", self.metal_mm > 0, _METAL_SHARE),
        ):
            shares = is_crossing.sum(axis=1) / max(len(self.points_mm), 1)
            if (beams := np.flatnonzero(shares >= least_share)).size:
                assume(
                    f"Up to {_percent(shares.max())} of the paths of {_beams(names[beams])} to the target cross "
                    f"{what}, where a pencil beam can be several percent off. Check the plan by Monte Carlo: give "
                    f"{spell('mcsquare')} to recompute or plan."
                )

    def account_for_reach(self, lowest_mm: Floats, highest_mm: Floats, field_mm: tuple[float, float]) -> None:
        """Say what no Bragg peak can reach, if each beam's lie between these depths in water and inside this field."""
        is_deep = self.depths_mm > highest_mm[:, None] + _PEAK_WIDTH_MM
        is_shallow = self.depths_mm < lowest_mm[:, None] - _PEAK_WIDTH_MM
        is_aside = np.array([outside_field(*in_beam(beam, self.points_mm)[:2], field_mm) for beam in self.beams])
        is_lost, body = (is_deep | is_shallow | is_aside).all(axis=0), self.medium.body
        aside = is_aside.all(axis=0)
        deep = (is_deep | is_aside).all(axis=0) & ~aside
        volume_cc = np.count_nonzero(body.target) * body.grid.voxel_volume_cc
        shifter = f"Use a range shifter, from a file for {spell('machine')}, or add a beam with a longer way in"
        for is_part, place, remedy in (
            (aside, f"outside the field of {field_mm[0]:g} x {field_mm[1]:g} mm", "Add a beam with another isocentre"),
            (
                deep,
                f"deeper than the highest energy's {highest_mm.max():.0f} mm of water",
                "Add a beam with a shorter way in",
            ),
            (
                is_lost & ~deep & ~aside,
                f"shallower than the lowest energy's {lowest_mm.min():.0f} mm of water",
                shifter,
            ),
        ):
            if (share := is_part.mean()) >= NOTICEABLE_SHARE:
                assume(
                    f"{_percent(share).capitalize()} of the target ({share * volume_cc:.1f} cc) cannot be reached by "
                    f"any spot: it lies {place}. {remedy}."
                )


def _sample(medium: Medium, count: int) -> Floats:
    grid = medium.body.grid
    voxels = np.flatnonzero(grid.to_flat(medium.body.target))
    return grid.positions_mm(np.random.default_rng(0).permutation(voxels)[:count])


def _trace(medium: Medium, beam: Beam, points: Floats) -> Floats:
    """Compute the arrays of `Paths` for one beam, as rows."""
    grid, power = medium.body.grid, medium.body.stopping_power
    source = np.array(beam.isocenter_mm) - beam.source_distance_mm * beam_axes(beam)[:, 1]
    upstream = (source - points) / np.linalg.norm(source - points, axis=1, keepdims=True)
    counts = np.array(grid.shape[::-1])
    places = (points - [axis[0] for axis in grid.axes_mm]) / grid.spacing_mm
    step = upstream * _STEP_MM / grid.spacing_mm
    crosses_cut = np.zeros(len(points), np.bool_)
    found, rays = np.zeros((7, len(points))), np.arange(len(points))
    places += step / 2
    cubes = power, medium.off_table, medium.left_out, medium.metal, medium.lung
    found[6] = before_mm = (beam.isocenter_mm - points) @ beam_axes(beam)[:, 1]
    while rays.size:
        index = np.floor(places[rays] + 0.5).astype(np.int64)
        is_inside = ((index >= 0) & (index < counts)).all(axis=1)
        rays, voxels = rays[is_inside], tuple(index[is_inside].T[::-1])
        for total, cube in zip(found, cubes, strict=False):
            total[rays] += _STEP_MM * cube[voxels]
        if medium.cut is not None:
            crosses_cut[rays] |= medium.cut[voxels]
        found[5, rays] = is_tissue = power[voxels] > _TISSUE
        before_mm += _STEP_MM
        found[6, rays[is_tissue]] = before_mm[rays[is_tissue]]
        places += step
    found[5, crosses_cut] = 1
    return found


def _percent(share: float) -> str:
    return f"{100 * share:.0f} %" if share >= 0.01 else "under 1 %"


def _beams(numbers: Ints) -> str:
    numbers = np.unique(numbers)
    listed = ", ".join(map(str, numbers[:8])) + (" and more" if numbers.size > 8 else "")
    return f"beam{'s' if numbers.size > 1 else ''} {listed}"
