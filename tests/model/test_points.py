"""Structures as drawn, against SciPy's interpolation and brute force."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from mmu_bridge.model.geometry.computed_region import ComputedRegion
from mmu_bridge.model.geometry.distribution import Distribution
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.points import Points
from mmu_bridge.model.geometry.structure import Structure, StructureKind


def grid_of(counts, steps, origin=(0, 0, 0)):
    return Grid(*(o + s * np.arange(n) for n, s, o in zip(counts, steps, origin, strict=True)), tuple(steps))


def drawn(grid, inside, **more):
    x, y, z = grid.positions_mm(np.arange(grid.size)).T
    return Structure("S", StructureKind.OAR, grid, np.flatnonzero(inside(x, y, z)), **more)


def region_of(grid, structures, is_dosed=None):
    is_dosed = np.ones(grid.size, bool) if is_dosed is None else is_dosed
    return ComputedRegion.of(grid, is_dosed, structures, [s.voxels_on(grid) for s in structures])


def from_cells(points, values):
    voxels, corners, starts, shares, _ = points.cells
    upper = np.array([[k & 1, k & 2, k & 4] for k in range(8)], bool)
    weights = np.where(upper, shares[:, None], 1 - shares[:, None]).prod(axis=2)
    return (weights * values[np.repeat(voxels[corners], np.diff(starts), axis=0)]).sum(axis=1)


@pytest.mark.parametrize("seed", range(12))
def test_the_dose_is_scipys_at_the_centres_of_the_ct_voxels(seed):
    rng = np.random.default_rng(seed)
    ct = grid_of(rng.integers(14, 22, 3), rng.uniform(1.5, 3, 3))
    dose_grid = ct if seed == 0 else grid_of(rng.integers(2, 12, 3), rng.uniform(1, 5, 3), rng.uniform(-4, 9, 3))
    structure = drawn(ct, lambda x, y, z: rng.random(x.size) < (1 if seed == 1 else 0.8))
    values, other = rng.random((2, dose_grid.size)) * (dose_grid.positions_mm(np.arange(dose_grid.size))[:, 0] < 20)
    points = Points.of(structure, region_of(dose_grid, [structure]))
    places = ct.positions_mm(structure.voxels)
    edge = np.clip(places, *np.array([axis[[0, -1]] for axis in dose_grid.axes_mm]).T)
    is_on = (np.abs(places - edge) < dose_grid.spacing_mm).all(axis=1)
    expected = is_on * RegularGridInterpolator(dose_grid.axes_mm, dose_grid.to_cube(values).T)(edge)
    assert points.sample(values) == pytest.approx(expected, abs=1e-12)
    assert points.positions_mm(np.arange(points.count)) == pytest.approx(places)
    assert (points.volume_cc, points.unknown_count) == (pytest.approx(structure.volume_cc), (~is_on).sum())
    assert np.sort(from_cells(points, values)) == pytest.approx(np.sort(expected[is_on]), abs=1e-6)
    lowest, found = np.minimum(expected, points.sample(other)), points.distribution(values, other, worst=np.minimum)
    assert [found.at_volume(v) for v in (0, 2, 50, 100)] == pytest.approx(np.percentile(lowest, [100, 98, 50, 0]))
    assert found.mean == pytest.approx(lowest.mean())
    assert found.counts_from([0, 0.3]).tolist() == [lowest.size, (lowest >= 0.3).sum()]


def test_zeros_outside_the_skin_are_not_blended_in():
    ct, dose_grid = grid_of((50, 50, 30), (1, 1, 2)), grid_of((13, 13, 15), (4, 4, 4))
    body = drawn(ct, lambda x, y, z: (np.hypot(x - 24, y - 24) < 15) | ((y == 22) & (x > 24) & (x < 44)))  # and an ear
    ring = drawn(ct, lambda x, y, z: np.hypot(x - 24, y - 24) < 21, is_derived=True)
    is_dosed = np.isin(np.arange(dose_grid.size), body.voxels_on(dose_grid))
    region = region_of(dose_grid, [body, ring], is_dosed)
    points = Points.of(body, region)
    assert (points.sample(2.0 * is_dosed) == 2).all() and from_cells(points, 2.0 * is_dosed) == pytest.approx(2)
    moved = np.flatnonzero(region.sources != np.arange(dose_grid.size))
    places = dose_grid.positions_mm(np.arange(dose_grid.size))
    least = np.linalg.norm(places[moved, None] - places[is_dosed], axis=2).min(axis=1)
    assert np.linalg.norm(places[moved] - places[region.sources[moved]], axis=1) == pytest.approx(least)
    assert is_dosed[region.sources[moved]].all() and not is_dosed[moved].any()
    # A dose that was computed beyond the skin is kept, and so is a zero inside it.
    assert (region_of(dose_grid, [body]).sources == np.arange(dose_grid.size)).all()
    assert not Points.of(body, region_of(dose_grid, [body], ~is_dosed)).distribution(1.0 * ~is_dosed).minimum


def test_a_small_structure_is_subdivided_and_needs_no_dose_voxel():
    ct, dose_grid = grid_of((20, 20, 20), (2, 2, 3)), grid_of((5, 5, 7), (10, 10, 10))
    lens = drawn(ct, lambda x, y, z: (abs(x - 15) < 2) & (abs(y - 15) < 4) & (abs(z - 15) < 4))
    points = Points.of(lens, region_of(dose_grid, [lens]))
    assert not lens.voxels_on(dose_grid).size and points.volume_cc == pytest.approx(0.288)
    rising = dose_grid.positions_mm(np.arange(dose_grid.size))[:, 2]
    # The hottest 0.03 cc of a box of 4 x 8 mm that ends at z = 19.5; the centres stop at 18.
    assert points.distribution(rising).at_volume(100 * 0.03 / 0.288) == pytest.approx(19.5 - 30 / 32, abs=0.4)
    assert np.sort(from_cells(points, rising)) == pytest.approx(np.sort(points.sample(rising)), abs=1e-5)
    assert Points.of(lens, region_of(dose_grid, [lens], rising > 55)).unknown_count == points.count


@pytest.mark.parametrize("seed", range(4))
def test_a_structure_without_others(seed):
    rng, grid = np.random.default_rng(seed), grid_of((9, 8, 7), (4, 4, 4))
    own, *others = (drawn(grid, lambda x, y, z, share=share: rng.random(x.size) < share) for share in (0.9, 0.3, 0.2))
    kept = np.setdiff1d(own.voxels, np.r_[others[0].voxels, others[1].voxels])
    assert (Points.of(own, region_of(grid, [own]), others).sample(np.arange(grid.size)) == kept).all()


def test_an_empty_structure_has_no_points():
    grid = grid_of((3, 3, 3), (2, 2, 2))
    nothing = drawn(grid, lambda x, y, z: x < 0)
    points = Points.of(nothing, region_of(grid, [nothing]))
    assert points.sample(np.ones(27)).size == points.cells.voxels.size == points.unknown_count == 0


def test_a_level_is_counted_all_over_a_ct_with_unequal_sides():
    grid = grid_of((5, 17, 9), (3, 3, 3))
    structure, values = drawn(grid, lambda x, y, z: x < 1), np.random.default_rng(0).random(grid.size)
    assert Points.of(structure, region_of(grid, [])).count_anywhere(values, 0.7) == (values >= 0.7).sum()


@pytest.mark.parametrize("zeros", [0, 40])
def test_a_thinned_curve_has_the_percentiles_of_the_whole(zeros):
    values = np.r_[np.zeros(zeros), np.arange(1.0, 102 - zeros)]
    assert Distribution(values[zeros:], 101).thinned(11).values().tolist() == values[::10].tolist()
