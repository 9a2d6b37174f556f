"""Our own registrations against known moves and warps, and the refusal of bad ones."""

from functools import partial

import numpy as np
import pytest
from second_scans import HEAD_AXES, TARGET_MM, applied, bulge, centres, head, move, rescanned

from mmu_bridge import InputError, read_patient
from mmu_bridge.intake.outline import outline_of
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.study import Image
from mmu_bridge.model.geometry.transform import Transform
from mmu_bridge.registration.checked import given_deformable, given_rigid, own_deformable, own_rigid
from mmu_bridge.registration.scan import Scan
from mmu_bridge.runtime.assumptions import recorded_assumptions

GRID = Grid(*HEAD_AXES, (3.0, 3.0, 3.0))
TARGET = TARGET_MM + np.random.default_rng(0).uniform(-10, 10, (200, 3))
WARP = bulge(TARGET_MM + np.array([20, 0, 0]), np.array([6.0, -4, 3]), 25)


def scan_of(ct):
    return Scan.of(ct, partial(outline_of, position="HFS"))


def head_scan(to_first=lambda places: places, hu=head):
    return scan_of(Image(GRID, hu(to_first(centres(GRID)))))


def field(to_other):
    places = centres(GRID)
    return Transform(np.eye(4), GRID, np.moveaxis(to_other(places) - places, -1, 0).astype(np.float32))


@pytest.fixture(scope="module")
def first():
    return head_scan()


def test_a_real_patient_is_found_in_a_new_frame_and_told_from_another_and_a_mirror_image(shared):
    patient, offset = read_patient(shared / "anatomy/hn_283.mat"), np.array([210.0, -130, 400])
    target = next(own.grid.positions_mm(own.voxels) for own in patient.structures if own.name == "PTV70")
    moved = move((4, -3, 4.9), offset + np.array([12, -10, 12.5]), target.mean(axis=0))
    again = rescanned(patient.ct, partial(applied, np.linalg.inv(moved)), offset, noise_hu=15)
    found = own_rigid(fixed := scan_of(patient.ct), scan_of(again), target)
    assert np.linalg.norm(found.there(target) - applied(moved, target), axis=1).max() < 0.5
    assert np.abs(found.there.angles_deg - [4, -3, 4.9]).max() < 0.3 and found.fit.round_trip_mm < 0.5
    with pytest.raises(InputError, match="another patient or another part"):  # the two who are most alike
        own_rigid(fixed, scan_of(read_patient(shared / "anatomy/hn_276.mat").ct), target)
    with pytest.raises(InputError, match="mirrored"):
        own_rigid(fixed, fixed.mirrored(), target)


def test_a_warp_is_recovered_both_ways(first):
    found = own_deformable(first, head_scan(WARP), TARGET, Transform())
    skull = first.places_mm(first.bone & first.around(TARGET, 30), 500)
    before, after = (np.linalg.norm(own - WARP(skull), axis=1).mean() for own in (skull, found.back(skull)))
    assert before > 2 and after < before / 2
    assert found.fit.round_trip_mm < 2 and found.fit.folded_percent == 0 and found.fit.correlation > 0.99


def test_a_field_is_inverted():
    there = Transform(move((3, 5, -7), (4, 0, 2)), GRID, field(WARP).displacements_mm)
    np.testing.assert_allclose(there.inverse(GRID)(there(TARGET)), TARGET, atol=0.1)


def test_a_given_registration_is_held_against_the_images(first):
    moved = move((0, 0, 5), (6, -4, 3))
    second = head_scan(partial(applied, np.linalg.inv(moved)))
    with recorded_assumptions() as assumed:
        assert given_rigid(first, second, TARGET, Transform(moved), "").fit.from_bone_match_mm < 0.2 and not assumed
        given_rigid(first, second, TARGET, Transform(moved @ move((0, 0, 0), (3, 0, 0))), "")
    assert "match better 3.0 mm from it" in assumed[0]
    with pytest.raises(InputError, match="backwards"):
        given_rigid(first, second, TARGET, Transform(np.linalg.inv(moved)), "")


@pytest.mark.parametrize(
    ("to_second", "cause"),
    [
        (lambda places: 2 * WARP(places) - places + np.array([0, 6, 0]), "correlate by"),
        (lambda places: places + [6, 0, 0] * np.sin(places[..., :1] / 2), "folds"),
    ],
)
def test_a_bad_field_is_refused(first, to_second, cause):
    with pytest.raises(InputError, match=cause):
        given_deformable(first, head_scan(WARP), TARGET, Transform(), (field(to_second), None), "")


def test_a_match_that_the_images_leave_open_is_doubted():
    rod = partial(head_scan, hu=lambda places: -1000.0 * (np.hypot(places[..., 0], places[..., 1] / 1.2) > 45))
    with recorded_assumptions() as assumed:
        own_rigid(rod(), rod(lambda places: places + np.array([3, 0, 0])), TARGET)
    assert "in doubt" in assumed[0] and "too little bone" in assumed[1]


def test_cts_in_one_frame_stay_as_they_are_unless_the_patient_has_moved(first):
    assert np.array_equal(own_rigid(first, head_scan(), TARGET, is_same_frame=True).there.matrix, np.eye(4))
    found = own_rigid(first, head_scan(lambda places: places - [0, 1, 0]), TARGET, is_same_frame=True)
    np.testing.assert_allclose(found.there(TARGET_MM), TARGET_MM + np.array([0, 1, 0]), atol=0.1)


def lung_scan(balls_mm, radius_mm=10.0, seed=0):
    """Balls in a uniform lung, whose walls stand still."""
    grid = Grid(np.arange(-56.0, 57, 4), *[np.arange(-40.0, 41, 4)] * 2, (4.0, 4.0, 4.0))
    places = centres(grid)
    wall_mm = (np.abs(places) - [46, 30, 34]).max(axis=-1)
    ball_mm = np.linalg.norm(places[..., None, :] - balls_mm, axis=-1).min(axis=-1) - radius_mm
    hu = -700 * np.clip(0.5 - wall_mm / 4, 0, 1) * np.clip(0.5 + ball_mm / 4, 0, 1)
    return Scan(grid, (hu + np.random.default_rng(seed).normal(0, 15, hu.shape)).astype(np.float32), wall_mm < 20)


@pytest.mark.parametrize(
    ("shifts_mm", "radius_mm", "turn_deg"),
    [([[0, 0, -8], [0, 0, 0]], 10, 0), ([[2, -3, -20], [0, 4, -9]], 10, 3), ([[0, 0, 0], [0, 0, 0]], 7, 0)],
)
def test_tumours_are_followed_through_a_uniform_lung_and_stay_if_they_only_shrink(shifts_mm, radius_mm, turn_deg):
    balls_mm, cube = np.array([[-26.0, 0, 10], [26, 0, 6]]), np.random.default_rng(0).uniform(-10, 10, (400, 3))
    targets = balls_mm[:, None] + cube[np.linalg.norm(cube, axis=1) < 10]
    second, start = lung_scan(balls_mm + shifts_mm, radius_mm, 1), Transform(move((0, turn_deg, 0), (0, 0, 0)))
    with recorded_assumptions() as assumed:
        found = own_deformable(lung_scan(balls_mm), second, np.concatenate(targets), start)
    moved = targets + np.array(shifts_mm)[:, None]
    assert np.abs((found.there(targets) - moved).mean(axis=1)).max() < 1
    assert np.abs((found.back(moved) - targets).mean(axis=1)).max() < 1
    assert not assumed
