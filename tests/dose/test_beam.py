"""Single spots in water, against published ranges, the models' own optics, and pyRadPlan's whole engine."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest
from plans import write

from mmu_bridge.analysis.gamma import gamma_index
from mmu_bridge.dose import PencilBeam
from mmu_bridge.dose.medium import Body
from mmu_bridge.dose.source import Source
from mmu_bridge.dose.workers import local_workers
from mmu_bridge.intake.machines import read_machine
from mmu_bridge.matrad.basedata import generic_base_data, read_base_data
from mmu_bridge.model.delivery.spots import Beam, RangeShifter, SpotLayout
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.scenarios import Scenario

BEAM = Beam(0, 0, (0, 0, 0), 2000)


@pytest.fixture(scope="module")
def generic(pyradplan):
    return read_base_data(generic_base_data(), with_kernels=True).kernels


@pytest.fixture(scope="module")
def iba(shared, tmp_path_factory):
    text = f"format_version = 1\nname = 'IBA'\nmin_mu = 0.02\nbeam_model = '{shared / 'clinic/iba_beam_model.txt'}'"
    return Source(read_machine(write(tmp_path_factory.mktemp("iba") / "iba.toml", text)).beam_model)


@pytest.fixture(scope="module")
def dcpt(shared):
    return Source(read_machine(shared / "clinic/dcpt.toml").beam_model)


def in_water(source, energy, across, depths, *, beam=BEAM, aim=(0, 0), shifter=None):
    """One spot's [z, y, x] cube, with the water's surface at the isocentre."""
    side = 4.0 * np.arange(-25, 26)
    grid = Grid(side, 2 + 4.0 * np.arange(depths[-1] // 4 + 2), side, (4, 4, 4))
    dose_grid = Grid(across + aim[0], depths, across + aim[1], (across[1] - across[0], 1, across[1] - across[0]))
    body = Body(
        grid,
        np.ones(grid.shape, np.float32),
        np.zeros(grid.shape, bool),
        dose_grid,
        np.arange(dose_grid.size, dtype=np.int32),
    )
    layout = SpotLayout((beam,), [0], [energy], [aim[0]], [aim[1]], [0], [0 if shifter else -1], (shifter,))
    with local_workers(1) as workers:
        matrix = PencilBeam(source, body, layout, workers).matrix(Scenario())
    return dose_grid.to_cube(matrix.dose(np.ones(1)))


def range_of(depths, curve):
    peak = curve.argmax()
    return np.interp(-0.8 * curve[peak], -curve[peak:], depths[peak:])


def sigma_of(positions, profile):
    """Of the Gaussian that fits the top."""
    top = profile > 0.5 * profile.max()
    return np.sqrt(-0.5 / np.polyfit(positions[top], np.log(profile[top]), 2)[0])


# The file's real energies, and the CSDA ranges of NIST's PSTAR at the nominal ones.
@pytest.mark.parametrize(
    ("nominal", "real", "pstar_mm"),
    [(100, 100.305, 77.18), (150, 150.559, 157.7), (200, 200.484, 259.6), (225, 225.217, 317.4)],
)
def test_ranges_are_the_published_ones(iba, nominal, real, pstar_mm):
    depths = np.round(pstar_mm) + np.arange(-10, 10, 0.25)
    curve = in_water(iba, nominal, 3.0 * np.arange(-16, 17), depths).sum(axis=(0, 2))
    assert range_of(depths, curve) == pytest.approx(pstar_mm * (real / nominal) ** 1.75, abs=1)


@pytest.mark.parametrize("energy", [100, 160, 225])
def test_spot_sizes_follow_the_optics(iba, shared, energy):
    rows = np.loadtxt(shared / "clinic/iba_beam_model.txt", skiprows=23)
    (row,) = rows[rows[:, 0] == energy]
    across = np.arange(-12, 12.1, 0.5)
    plane = in_water(iba, energy, across, np.array([2.0, 3.0]))[:, 0]
    for profile, (sigma, angle, correlation) in ((plane[24], row[5:8]), (plane[:, 24], row[8:11])):
        in_air = np.sqrt(sigma**2 + 2 * correlation * sigma * angle * 412 + (angle * 412) ** 2)
        assert sigma_of(across, profile) == pytest.approx(in_air, rel=0.02)


def test_a_narrower_spectrum_sharpens_the_peak_and_keeps_its_energy(dcpt):
    def peak_width(kernel):
        return np.ptp(kernel.depths_mm[kernel.dose > 0.8 * kernel.dose.max()])

    kernels = [
        replace(dcpt, model=replace(dcpt.emittance, spread_mev=np.full(1741, spread))).kernel(80)
        for spread in (0.4, 2, 3.5)
    ]
    # The range of 52 mm has a sigma of 1.1 % from straggling, and of 1.77 times the energy's.
    sigmas = 52 * np.hypot(0.011, 1.77 * np.array([0.4, 2, 3.5]) / 80)
    assert np.array([peak_width(kernel) for kernel in kernels]) / sigmas == pytest.approx(2.2, rel=0.15)
    for kernel in kernels:
        assert kernel.range_mm == pytest.approx(kernels[1].range_mm, abs=0.2)
        assert np.trapezoid(kernel.dose, kernel.depths_mm) / 10 == pytest.approx(80, rel=0.03)


def test_a_shifters_scatter_is_that_of_eclipse(dcpt, shared):
    """The plan states each layer's size in air at the isocentre, behind its shifter."""
    (path,) = (shared / "dicom/head_eclipse").glob("RN*")
    for beam in pydicom.dcmread(path).IonBeamSequence:
        point = beam.IonControlPointSequence[0]
        behind, energy = (
            point.RangeShifterSettingsSequence[0].IsocenterToRangeShifterDistance,
            float(point.NominalBeamEnergy),
        )
        across = np.arange(-15, 15.1, 1)
        plane = in_water(dcpt, energy, across, np.array([2.0, 3.0]), shifter=RangeShifter(1, 57, 2000 - behind))[:, 0]
        assert 2.355 * sigma_of(across, plane[15]) == pytest.approx(np.mean(point.ScanningSpotSize), rel=0.06)


def test_a_shifter_takes_its_thickness_off_the_range(dcpt):
    depths, across = np.arange(30, 125, 0.5), 4.0 * np.arange(-12, 13)
    bare, shifted = (
        range_of(depths, in_water(dcpt, 125, across, depths, shifter=one).sum(axis=(0, 2)))
        for one in (None, RangeShifter(1, 57, 1900))
    )
    assert bare - shifted == pytest.approx(57, abs=0.1)


def test_each_axis_has_its_own_source(dcpt):
    across, beam = np.arange(-25, 25.1, 1), replace(BEAM, two_sources_mm=(1500, 2500))
    plane = in_water(dcpt, 160, across, np.array([150.0, 151.0]), beam=beam, aim=(60, -50))[:, 0] ** 2
    centre = [np.average(across, weights=plane.sum(axis=axis)) for axis in (0, 1)]
    assert centre == pytest.approx([60 * 150 / 1500, -50 * 150 / 2500], abs=0.1)


@pytest.mark.parametrize(("energy", "midway"), [(74, 0.01), (123, 0.015), (161, 0.025), (200, 0.045), (236, 0.075)])
def test_the_depth_dose_and_the_let_are_those_of_matrads_generic_beam(generic, dcpt, energy, midway):
    """The generic curves come from a Monte Carlo code. Midway at high energies they lie as far under MCsquare's."""
    theirs, energies = min(generic.entries, key=lambda entry: abs(entry.mean_mev - energy)), dcpt.model.energies_mev
    model = replace(dcpt.model, mean_mev=energies, spread_mev=np.full(energies.size, theirs.spread_mev))
    ours = Source(model).kernel(theirs.mean_mev)
    assert ours.range_mm == pytest.approx(theirs.range_mm, abs=max(0.4, 0.002 * theirs.range_mm))
    assert ours.dose.max() == pytest.approx(theirs.dose.max(), rel=0.01 if energy < 180 else 0.03)
    shares = np.array([0.02, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9])
    for name, tolerance in (("dose", np.minimum(midway, [0.035, 0.03, 0.03, 0.05, 1, 0.055, 0.01])), ("let", 0.1)):
        a, b = (np.interp(shares * one.range_mm, one.depths_mm, getattr(one, name)) for one in (ours, theirs))
        assert (np.abs(a / b - 1) < tolerance).all(), (name, a / b)


def test_a_spot_that_a_shifter_stops_gives_no_dose(dcpt):
    across, depths = 4.0 * np.arange(-5, 6), np.arange(1.0, 9)
    assert not in_water(dcpt, 72, across, depths, shifter=RangeShifter(1, 74, 1900)).any()


def test_base_data_get_the_halo_of_a_shifters_air_gap(generic):
    across, depths = 4.0 * np.arange(-16, 17), np.array([30.0, 31.0])
    near, far = (
        in_water(Source(generic), 142, across, depths, shifter=RangeShifter(1, 60, 2000 - gap))[:, 0]
        for gap in (1, 100)
    )
    is_outside = np.hypot(across, across[:, None]) > 30
    assert near[is_outside].sum() < 1e-3 * near.sum() and 0.02 < far[is_outside].sum() / far.sum() < 0.1
    assert far.sum() == pytest.approx(near.sum(), rel=0.005)


@pytest.mark.filterwarnings("ignore")
def test_the_spots_and_the_dose_are_those_of_pyradplans_own_driver(pyradplan, phantom, phantom_file, tmp_path):
    import pyRadPlan
    import SimpleITK

    from mmu_bridge import compute_dose, read_case

    grid = phantom.ct.grid
    ours = read_case(
        compute_dose(phantom_file, tmp_path / "case.mat", spot_spacing=12, dose_resolution=grid.spacing_mm)
    )
    layout = ours.spots.layout
    image = SimpleITK.GetImageFromArray(phantom.ct.hu.astype(np.float32))
    image.SetSpacing(grid.spacing_mm)
    image.SetOrigin([axis[0] for axis in grid.axes_mm])
    ct = pyRadPlan.validate_ct(cube_hu=image)
    volumes = [
        pyRadPlan.cst.validate_voi(name=s.name, voi_type=str(s.kind), mask=s.mask().astype(np.uint8), ct_image=ct)
        for s in phantom.structures
    ]
    cst, pln = pyRadPlan.StructureSet(vois=volumes, ct_image=ct), pyRadPlan.IonPlan()
    pln.prop_stf = {
        "gantry_angles": [beam.gantry_deg for beam in layout.beams],
        "couch_angles": [beam.couch_deg for beam in layout.beams],
        "iso_center": np.array([beam.isocenter_mm for beam in layout.beams]),
        "bixel_width": 12,
    }
    pln.prop_dose_calc = {"dose_grid": ct.grid, "calc_let": False}
    stf = pyRadPlan.generate_stf(ct, cst, pln)
    matrix = pyRadPlan.calc_dose_influence(ct, cst, stf, pln).physical_dose.flat[0]
    spots = [
        (b, *ray.ray_pos_bev[::2], s.energy)
        for b, beam in enumerate(stf.beams)
        for ray in beam.rays
        for s in ray.beamlets
    ]
    column = {spot: index for index, spot in enumerate(spots)}
    own = list(zip(layout.beam, layout.x_mm, layout.y_mm, layout.energy_mev, strict=True))
    assert len(column.keys() ^ set(own)) <= 0.02 * len(own)
    weights = np.random.default_rng(0).uniform(size=len(own)) * [spot in column for spot in own]
    theirs = (matrix[:, [column.get(spot, 0) for spot in own]] @ weights).reshape(grid.shape)
    # By gamma, as pyRadPlan lacks the scatter across edges, and its depths scatter by up to half a voxel.
    gamma = gamma_index(theirs, grid.to_cube(ours.scenarios[0].dose(weights)), grid, 2, 2)
    assert np.mean(gamma[np.isfinite(gamma)] <= 1) > 0.99
