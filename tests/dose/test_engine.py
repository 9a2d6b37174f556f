"""What an engine promises its callers."""

from dataclasses import replace

import numpy as np
import pytest
from clinic import write_tank
from scipy.ndimage import binary_dilation

from mmu_bridge import compute_dose, read_case
from mmu_bridge.dose import PencilBeam, matrices_of
from mmu_bridge.dose.medium import Body
from mmu_bridge.dose.pencil_beam import block
from mmu_bridge.dose.pencil_beam import engine as pencil_beam
from mmu_bridge.dose.source import Source
from mmu_bridge.dose.weightings import Let
from mmu_bridge.dose.workers import local_workers
from mmu_bridge.intake.machines import read_machine
from mmu_bridge.model.delivery.spots import Beam, RangeShifter, SpotLayout
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.scenarios import ErrorScenarios, Scenario

GRID = Grid(4.0 * np.arange(-20, 21), 4.0 * np.arange(-16, 17), 4.0 * np.arange(-18, 19), (4, 4, 4))
OBLIQUE = Scenario((2.0, -3.0, 1.5), 1.04)
COUNT = 90


@pytest.fixture(scope="module")
def parts():
    """Blocks of lung, water and bone; a beam with no spots; and one whose spots do not all have its shifter."""
    random = np.random.default_rng(0)
    power = np.kron(random.choice([0.3, 1, 1, 1.6], (8, 7, 9)), np.ones((5, 5, 5)))[:37, :33, :41].astype(np.float32)
    body = Body(GRID, power, np.zeros(GRID.shape, bool), GRID, np.arange(GRID.size, dtype=np.int32))
    beams = tuple(Beam(gantry, 20, (3, 1, -2), 2250, (2000, 2500)) for gantry in (10, 100, 250, 300))
    beam = np.repeat([0, 2], COUNT // 2)
    x, y = np.where(beam, random.uniform(-15, 15, (2, COUNT)), 6 * random.integers(-2, 3, (2, COUNT)))
    energy, shifter = random.choice([105, 112, 120], COUNT), np.where(beam, random.integers(-1, 1, COUNT), -1)
    layout = SpotLayout(beams, beam, energy, x, y, 0 * beam, shifter, (RangeShifter(1, 30, 2100),))
    return Source(read_machine("beam-like").beam_model), body, layout


@pytest.fixture(scope="module")
def workers():
    with local_workers(2) as threads:
        yield threads


@pytest.fixture(scope="module")
def engine(parts, workers):
    return PencilBeam(*parts, workers)


@pytest.fixture(scope="module")
def weights():
    return np.maximum(np.random.default_rng(1).uniform(-1, 3, COUNT), 0)


def assert_close(ours, expected, share=1e-5):
    assert expected.any() and np.abs(ours - expected).max() <= share * expected.max()


def test_each_beams_dose_is_that_of_the_matrix(engine, parts, weights):
    shares = []
    matrix, let_matrix = matrices_of(engine, [OBLIQUE], [Let()], progress=shares.append)
    assert_close(engine.doses(weights, [OBLIQUE], Let())[0], let_matrix.dose(weights))
    doses = list(engine.beam_doses(weights, OBLIQUE))
    assert [dose.any() for dose in doses] == [True, False, True, False]
    for beam in (0, 2):
        assert_close(doses[beam], matrix.dose(weights * (parts[2].beam == beam)))
    assert shares == sorted(shares) and shares[-1] == 1


def test_a_scenario_is_a_moved_isocentre_in_a_denser_patient(engine, parts, workers, weights):
    """By the mean change, as the scenario keeps each voxel's paths."""
    source, body, layout = parts
    beams = tuple(
        replace(beam, isocenter_mm=tuple(np.add(beam.isocenter_mm, OBLIQUE.shift_mm))) for beam in layout.beams
    )
    denser = replace(body, stopping_power=body.stopping_power * np.float32(OBLIQUE.depth_factor))
    real = sum(PencilBeam(source, denser, replace(layout, beams=beams), workers).beam_doses(weights))
    nominal, erring = (sum(engine.beam_doses(weights, one)) for one in (Scenario(), OBLIQUE))
    assert np.abs(erring - real).mean() < 0.1 * np.abs(nominal - real).mean()


def test_a_matrix_on_some_voxels_has_those_rows_of_the_whole(engine):
    voxels = np.random.default_rng(2).permutation(GRID.size)[:5000]
    whole, part, none = (engine.matrix(OBLIQUE, voxels=one) for one in (None, voxels, voxels[:0]))
    assert part.values.size == whole.to_sparse()[voxels].nnz > 0 == none.values.size
    assert (part.to_sparse()[voxels] != whole.to_sparse()[voxels]).nnz == 0


def test_the_cores_are_a_small_part_of_the_entries_and_most_of_the_dose(engine):
    whole, cores = (engine.matrix(OBLIQUE, cores_only=one).to_sparse() for one in (False, True))
    assert cores.nnz < 0.5 * whole.nnz and 0.92 < cores.sum() / whole.sum() < 1
    assert (whole.multiply(cores > 0) != cores).nnz == 0


def test_a_dose_does_not_depend_on_the_other_spots_or_on_what_was_asked_before(
    engine, parts, workers, weights, monkeypatch
):
    source, body, layout = parts
    large, used = (
        Scenario((25.0, 0.0, -12.0), 0.8),
        np.flatnonzero(weights * (layout.x_mm > 0) * (layout.energy_mev < 120)),
    )
    expected = sum(engine.beam_doses(weights * np.isin(np.arange(COUNT), used), large))
    own = {name: getattr(layout, name)[used] for name in ("beam", "energy_mev", "x_mm", "y_mm", "focus", "shifter")}
    monkeypatch.setattr(pencil_beam, "_KEPT_VIEW_VOXELS", GRID.size)
    fewer = PencilBeam(source, body, replace(layout, **own), workers)
    for _ in range(2):
        assert_close(sum(fewer.beam_doses(weights[used], large)), expected)


def test_a_spot_leaves_its_energy_in_any_tissue(parts, workers):
    """Of 85 MeV, neutrons, photons and binding take about 2 %."""
    source, body, _ = parts
    grid = Grid(GRID.x_mm, 0.25 + np.arange(-66, 65.6, 0.5), GRID.z_mm, (4, 0.5, 4))
    body = replace(body, dose_grid=grid, dose_voxels=np.arange(grid.size, dtype=np.int32))
    x, y = 4.0 * np.indices((7, 7)).reshape(2, -1) - 12
    same = np.zeros(x.size, int)
    spots = SpotLayout((Beam(0, 0, (0, 0, 0), 2000),), same, same + 85, x, y, same, same - 1)
    (dose,) = PencilBeam(source, body, spots, workers).beam_doses(np.full(x.size, 1 / x.size))
    steps = (
        (np.abs(mine[:, None] - theirs).argmin(axis=1))
        for mine, theirs in zip(grid.axes_mm[::-1], GRID.axes_mm[::-1], strict=True)
    )
    grams = grid.to_flat(body.stopping_power[np.ix_(*steps)]) * grid.voxel_volume_cc
    assert dose @ grams / 1.602e-4 == pytest.approx(0.98 * 85.2, rel=0.02)


def test_the_dose_goes_on_for_one_voxel_beyond_the_skin(tmp_path):
    goals = write_tank(tmp_path, target=(-8, 8, 0, 16))
    options = {"machine": "beam-like", "gantry": 0, "range_shifter": "none", "dose_resolution": 4}
    case = read_case(compute_dose(tmp_path, tmp_path / "case.mat", objectives=goals, **options))
    grid, dose = case.dose_grid, case.dose_grid.to_cube(case.dose(np.ones(case.spots.count)))
    inside = grid.to_cube(np.isin(np.arange(grid.size), case.whole_voxels[0]))
    assert not dose[~binary_dilation(inside, np.ones((3, 3, 3)))].any()
    first, profile = inside.any(axis=(0, 2)).argmax(), dose.sum(axis=(0, 2))
    assert profile[first - 2] == 0 and profile[first - 1] == pytest.approx(profile[first], rel=0.04)


def test_scenarios_together_give_what_each_gives_alone(engine, weights):
    scenarios = ErrorScenarios(5, 3.5, 28).scenarios
    voxels = np.random.default_rng(3).permutation(GRID.size)[:9000]
    for scenario, together in zip(scenarios[::4], engine.doses(weights, scenarios, None, voxels)[::4], strict=True):
        assert_close(together, engine.matrix(scenario, voxels=voxels).dose(weights, voxels))


def test_the_blocks_are_the_entries_of_the_cores(engine, monkeypatch):
    monkeypatch.setattr(block, "_BLOCKS_AT_ONCE", 500)
    random = np.random.default_rng(4)
    tiles = np.where(random.random((3000, 16)) < 0.8, random.permutation(GRID.size)[:48000].reshape(-1, 16), -1)
    is_used, tile_of_voxel, dense = (
        random.random(COUNT) < 0.7,
        np.zeros(GRID.size + 1, int),
        np.zeros((GRID.size + 1, COUNT)),
    )
    tile_of_voxel[tiles] = np.arange(len(tiles))[:, None]
    for own in engine.blocks(tiles, [Scenario(), OBLIQUE], None, is_used, cores_only=True)[1]:
        np.add.at(
            dense, (tiles[tile_of_voxel[own.voxels]], own.spots[:, None]), own.counts * own.peaks[:, None] / 65535
        )
    expected = engine.matrix(OBLIQUE, voxels=tiles[tiles >= 0], is_used=is_used, cores_only=True).to_sparse().toarray()
    assert_close(dense[:-1], expected)
    assert not dense[-1].any()
