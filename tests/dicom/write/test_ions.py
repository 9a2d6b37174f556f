"""Plans of other particles than protons, read by pydicom and a validator."""

import numpy as np
import pydicom
import pytest
from plans import MACHINE, command, read_spots, validator_errors, write
from scipy.io import loadmat

import mmu_bridge

IONS = 'format_version = 1\nname = "Ions"\nparticle = "carbon"\nparticles_per_mu = 5e3\nmin_mu = 200\n'


@pytest.fixture(scope="module")
def carbon(shared):
    return shared / "matrad" / "carbon.mat"


@pytest.fixture(scope="module")
def counted(carbon, tmp_path_factory):
    folder = tmp_path_factory.mktemp("carbon") / "plan"
    result = command(
        "optimize", carbon, "--min-weight", 1, "--effort", "fast", "--let", "--beam-doses", "--out", folder
    )
    assert result.returncode == 0, result.stderr
    return folder


def test_without_a_machine_ions_are_counted(counted, tool):
    for beam in pydicom.dcmread(counted / "plan.dcm").IonBeamSequence:
        nucleus = beam.RadiationMassNumber, beam.RadiationAtomicNumber, beam.RadiationChargeState
        assert (beam.RadiationType, nucleus, beam.PrimaryDosimeterUnit) == ("ION", (12, 6, 6), "NP")
    weights, particles = loadmat(counted / "weights.mat")["w"].ravel(), read_spots(counted / "plan.dcm")[:, -1]
    np.testing.assert_allclose(np.sort(particles), 1e6 * np.sort(weights[weights > 0]), rtol=1e-6)
    assert particles.min() >= 1e6
    assert validator_errors(tool("dciodvfy"), counted / "plan.dcm") == []


def test_verify_takes_a_minimum_in_particles(counted, tmp_path):
    path = counted / "plan.dcm"
    assert mmu_bridge.verify(path, min_weight=1)["passed"]
    under = np.count_nonzero(read_spots(path)[:, -1] < 2e6)
    assert mmu_bridge.verify(path, min_weight=2)["spots_outside_limits"] == under > 0
    assert "count particles" in mmu_bridge.verify(path, min_mu=1)["violations"][0]
    assert mmu_bridge.verify(path, machine=write(tmp_path / "ions.toml", IONS))["passed"]
    assert "carbon, not PROTON" in mmu_bridge.verify(path, machine=write(tmp_path / "p.toml", MACHINE))["violations"][0]


def test_each_dose_says_what_it_holds(counted, carbon):
    whole, beams = pydicom.dcmread(counted / "dose.dcm"), list(map(pydicom.dcmread, (counted / "beam_doses").iterdir()))
    assert (whole.DoseType, whole.DoseComment) == ("EFFECTIVE", "Whole course, variable RBE (LEM)")
    assert [beam.DoseType for beam in beams] == ["PHYSICAL"] * 2
    dij, weights = loadmat(carbon, simplify_cells=True)["dij"], loadmat(counted / "weights.mat")["w"].ravel()
    physical = sum(beam.pixel_array * beam.DoseGridScaling for beam in beams)
    assert physical.max() == pytest.approx(20 * (dij["physicalDose"] @ weights).max(), rel=1e-4)
    effect, ax, bx = dij["mAlphaDose"] @ weights + (dij["mSqrtBetaDose"] @ weights) ** 2, dij["ax"], dij["bx"]
    weighted = (
        np.sqrt(effect[bx > 0] / bx[bx > 0] + (ax / 2)[bx > 0] ** 2 / bx[bx > 0] ** 2) - ax[bx > 0] / bx[bx > 0] / 2
    )
    assert whole.pixel_array.max() * whole.DoseGridScaling == pytest.approx(20 * weighted.max(), rel=1e-4)
    page = (counted / "report.html").read_text(encoding="utf-8")
    assert "variable RBE (LEM)" in page
    assert "LET in the axial plane" in page


def test_a_machine_gives_its_mu_and_must_have_the_particle(carbon, phantom_file, counted, tmp_path):
    ions = write(tmp_path / "ions.toml", IONS)
    plan = mmu_bridge.evaluate(mmu_bridge.read_case(carbon, machine=ions), counted / "weights.mat", min_mu=200)
    mmu_bridge.write_results(plan, tmp_path / "mu", template=counted / "plan.dcm", report=False)
    assert pydicom.dcmread(tmp_path / "mu" / "plan.dcm").IonBeamSequence[0].PrimaryDosimeterUnit == "MU"
    assert read_spots(tmp_path / "mu" / "plan.dcm")[:, -1].sum() == pytest.approx(200 * plan.weights.sum(), rel=1e-6)
    with pytest.raises(mmu_bridge.InputError, match=r'delivers protons, but .* particle = "carbon"'):
        mmu_bridge.read_case(carbon, machine="varian-like")
    with pytest.raises(mmu_bridge.InputError, match=r"ions\.toml: it delivers carbon ions"):
        mmu_bridge.read_case(phantom_file, machine=ions)


def test_a_template_must_have_the_particle(phantom, counted, tmp_path):
    plan = mmu_bridge.evaluate(phantom, np.full(phantom.spots.count, 30.0))
    with pytest.raises(mmu_bridge.InputError, match="ION with carbon, not PROTON"):
        mmu_bridge.write_results(plan, tmp_path / "out", template=counted / "plan.dcm")


@pytest.mark.usefixtures("pyradplan")
def test_a_variable_rbe_is_not_compared_with_a_constant_one(shared, tmp_path):
    machine = write(tmp_path / "room.toml", MACHINE)
    case = mmu_bridge.read_case(shared / "matrad" / "mcnamara.mat", machine=machine)
    plan = mmu_bridge.evaluate(case, np.full(case.spots.count, 30.0))
    mmu_bridge.write_results(plan, tmp_path / "plan", with_ct=True, report=False)
    summary = mmu_bridge.recompute(tmp_path / "plan", tmp_path / "check", machine=machine, report=False)
    assert summary["agrees"] is None
    assert "variable RBE" in " ".join(summary["cautions"])
