"""What the beams meet on their way to the target, judged on a sample of its voxels."""

from collections.abc import Sequence

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.assumptions import assume
from mmu_bridge.model.rays import beam_axes
from mmu_bridge.model.spots import Beam
from mmu_bridge.pencil_beam.medium import Medium

_RAYS, _FEWEST_RAYS = 12_000, 300
_STEP_MM = 1.0
_PEAK_WIDTH_MM = 3.0
_NOTICEABLE_SHARE = 0.005
_TISSUE = 0.5
"""The stopping power above which matter at the edge of the CT shows that the patient goes on beyond it."""


def account_for_paths(medium: Medium, beams: Sequence[Beam], peaks_mm: tuple[float, float]) -> None:
    """Say where the range is in doubt, and what the Bragg peaks, between these depths in water, cannot reach."""
    points = _sample(medium, max(_RAYS // len(beams), _FEWEST_RAYS))
    depths, off_table, left_out, is_cut = np.stack([_trace(medium, beam, points) for beam in beams], axis=1)
    if (off_table > 0).mean() >= _NOTICEABLE_SHARE:
        assume(
            f"{_percent((off_table > 0).mean())} of the beams' paths to the target cross up to {off_table.max():.0f} "
            f"mm of matter beyond the stopping-power table's {medium.table_hu[0]:g} to {medium.table_hu[1]:g} HU, such "
            "as metal. It counts as the table's end, so the range there may be far off; choose other angles, or extend "
            "the table."
        )
    if (unseen := np.flatnonzero(np.percentile(left_out, 90, axis=1) >= 1)).size:
        assume(
            f"The CT has matter outside all structures in the way of {_beams(unseen)}, up to {left_out.max():.0f} mm "
            "of water. It counts as air; if it is there at treatment, as a couch or a mask is, contour it."
        )
    if (cut := np.flatnonzero(is_cut.mean(axis=1) >= _NOTICEABLE_SHARE)).size:
        assume(
            f"The patient is cut off at the edge of the CT where up to {_percent(is_cut.mean(axis=1).max())} of "
            f"{_beams(cut)} enters. All beyond the scan counts as air, so the range may be far off; choose other "
            "angles, or a longer scan."
        )
    is_deep, is_shallow = depths > peaks_mm[1] + _PEAK_WIDTH_MM, depths < peaks_mm[0] - _PEAK_WIDTH_MM
    is_lost = (is_deep | is_shallow).all(axis=0)
    volume_cc = np.count_nonzero(medium.target) * medium.grid.voxel_volume_cc
    for is_part, place, remedy in (
        (is_lost & is_deep.all(axis=0), f"deeper than the highest energy's {peaks_mm[1]:.0f}", "a shorter way in"),
        (is_lost & ~is_deep.all(axis=0), f"shallower than the lowest energy's {peaks_mm[0]:.0f}", "a longer way in"),
    ):
        if (share := is_part.mean()) >= _NOTICEABLE_SHARE:
            assume(
                f"{_percent(share)} of the target ({share * volume_cc:.1f} cc) cannot be reached by any spot: it lies "
                f"{place} mm of water. Add a beam with {remedy}."
            )


def _sample(medium: Medium, count: int) -> Floats:
    voxels = np.flatnonzero(medium.grid.to_flat(medium.target))
    return medium.grid.positions_mm(np.random.default_rng(0).permutation(voxels)[:count])


def _trace(medium: Medium, beam: Beam, points: Floats) -> Floats:
    """For each point: its depth in water, the mm off the table and left out before it, and 1 if it comes in cut off."""
    grid = medium.grid
    source = np.array(beam.isocenter_mm) - beam.source_distance_mm * beam_axes(beam)[:, 1]
    upstream = (source - points) / np.linalg.norm(source - points, axis=1, keepdims=True)
    counts = np.array(grid.shape[::-1])
    places = (points - [axis[0] for axis in grid.axes_mm]) / grid.spacing_mm
    step = upstream * _STEP_MM / grid.spacing_mm
    found, rays = np.zeros((4, len(points))), np.arange(len(points))
    places += step / 2
    while rays.size:
        index = np.floor(places[rays] + 0.5).astype(np.int64)
        is_inside = ((index >= 0) & (index < counts)).all(axis=1)
        rays, voxels = rays[is_inside], tuple(index[is_inside].T[::-1])
        for total, cube in zip(found, (medium.stopping_power, medium.off_table, medium.left_out), strict=False):
            total[rays] += _STEP_MM * cube[voxels]
        found[3, rays] = medium.stopping_power[voxels] > _TISSUE
        places += step
    return found


def _percent(share: float) -> str:
    return f"{100 * share:.0f} %" if share >= 0.01 else "under 1 %"


def _beams(indices: Ints) -> str:
    numbers = ", ".join(str(index + 1) for index in indices[:8]) + (" and more" if indices.size > 8 else "")
    return f"beam{'s' if indices.size > 1 else ''} {numbers}"
