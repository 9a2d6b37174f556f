import json

import numpy as np
import pydicom
import pytest
from plans import MACHINE, command, write

import mmu_bridge
from mmu_bridge import InputError


@pytest.fixture(scope="module")
def vendor(shared):
    patterns = {"eclipse": "head_eclipse/RN*", "raystation": "plan_raystation/RP*", "demo": "plan_particle_units/*.dcm"}
    return {name: next((shared / "dicom").glob(pattern)) for name, pattern in patterns.items()}


def changed(source, folder, change):
    file = pydicom.dcmread(source)
    change(file, file.IonBeamSequence[0], file.IonBeamSequence[0].IonControlPointSequence)
    file.save_as(folder / "changed.dcm")
    return folder / "changed.dcm"


@pytest.mark.parametrize(
    ("name", "smallest", "beams"),
    [
        ("eclipse", 2.00, [(5199.03, 24, 659), (5532.59, 19, 624), (4726.13, 19, 624)]),
        ("raystation", 2.31, [(60606.05, 15, 5775)]),
    ],
)
def test_clinical_plans_pass_up_to_their_smallest_spot(vendor, name, smallest, beams):
    result = mmu_bridge.verify(vendor[name], min_mu=2)
    assert result["passed"]
    assert round(min(beam["smallest_mu"] for beam in result["beams"]), 2) == smallest
    found = [(beam["mu"], beam["layers"], beam["spots"]) for beam in result["beams"]]
    assert np.array(found) == pytest.approx(np.array(beams), abs=0.02)
    failed = mmu_bridge.verify(vendor[name], min_mu=smallest + 0.005)
    assert not failed["passed"] and failed["worst_spots"][0]["mu"] == pytest.approx(smallest, abs=0.005)
    assert not mmu_bridge.verify(vendor[name], min_mu=0, max_mu=40)["passed"]


def test_a_plan_in_particles_is_read_and_needs_a_machine_to_pass(vendor, tmp_path):
    result = mmu_bridge.verify(vendor["demo"], min_mu=1)
    assert [(b["unit"], b["layers"], b["spots"], b["mu"]) for b in result["beams"]] == [("NP", 12, 246, None)]
    assert not result["passed"] and "give machine" in result["violations"][0] and not result["inconsistencies"]
    machine = write(tmp_path / "m.toml", MACHINE.replace("[[40, 2e6], [240, 4e6]]", "1e7"))
    result = mmu_bridge.verify(vendor["demo"], machine=machine)
    assert result["passed"] and result["beams"][0]["mu"] == pytest.approx(2488.79, rel=1e-5)


@pytest.mark.parametrize(
    ("setting", "finding"),
    [
        ("max_mu = 40", "spots are outside their limits"),
        ("min_layer_mu = 10", "154.114 MeV has 5.89 MU, under the layer minimum"),
        ("energy_range_mev = [70, 185]", "186.197 MeV is outside the machine's range"),
    ],
)
def test_a_machines_other_limits_are_checked(vendor, setting, finding, tmp_path):
    result = mmu_bridge.verify(vendor["eclipse"], machine=write(tmp_path / "m.toml", MACHINE + setting))
    assert not result["passed"] and finding in "\n".join(result["violations"])


def test_each_painting_must_reach_the_minimum(vendor, tmp_path):
    path = changed(
        vendor["eclipse"], tmp_path, lambda _, __, points: [setattr(p, "NumberOfPaintings", 2) for p in points]
    )
    assert mmu_bridge.verify(path, min_mu=2)["beams"][0]["smallest_mu"] == pytest.approx(1.005)


def set_weight(point, value):
    point.ScanSpotMetersetWeights = [value, *point.ScanSpotMetersetWeights[1:]]


def metersets(file):
    return file.FractionGroupSequence[0].ReferencedBeamSequence


FAULTS = {
    "sum to": lambda _, __, points: set_weight(points[10], points[10].ScanSpotMetersetWeights[0] + 0.1),
    "negative": lambda _, __, points: set_weight(points[10], -3),
    "not a number": lambda _, __, points: set_weight(points[10], float("nan")),
    "positions for": lambda _, __, points: setattr(points[10], "NumberOfScanSpotPositions", 3),
    "but should from 0": lambda _, beam, __: setattr(beam, "FinalCumulativeMetersetWeight", 2800),
    "NumberOfControlPoints is 48": lambda _, __, points: points.pop(),
    "BeamMeterset is missing": lambda file, *_: delattr(metersets(file)[0], "BeamMeterset"),
    "not in the plan": lambda file, *_: file.IonBeamSequence.pop(),
    "no scanned spots": lambda _, beam, __: setattr(beam, "ScanMode", "UNIFORM"),
}


@pytest.mark.parametrize("finding", FAULTS)
def test_inconsistent_metersets_fail(vendor, finding, tmp_path):
    result = mmu_bridge.verify(changed(vendor["eclipse"], tmp_path, FAULTS[finding]), min_mu=0)
    assert not result["passed"] and finding in "\n".join(result["inconsistencies"])
    json.dumps(result, allow_nan=False)


def test_a_setup_beam_is_passed_over(vendor, tmp_path):
    def make_setup(file, beam, _):
        beam.TreatmentDeliveryType, beam.ScanMode = "SETUP", "NONE"
        del metersets(file)[0].BeamMeterset

    result = mmu_bridge.verify(changed(vendor["eclipse"], tmp_path, make_setup), min_mu=2)
    assert result["passed"] and [beam["number"] for beam in result["beams"]] == [2, 3]


@pytest.mark.parametrize("name", ["eclipse", "demo"])
def test_a_file_cut_short_never_passes(vendor, name, tmp_path):
    raw = vendor[name].read_bytes()
    for share in np.linspace(0, 0.9, 19):
        (tmp_path / "cut.dcm").write_bytes(raw[: int(share * len(raw))])
        with pytest.raises(InputError, match=r"cut\.dcm"):
            mmu_bridge.verify(tmp_path / "cut.dcm", min_mu=0)


def test_the_command_gives_the_verdict_as_its_status_and_names_no_patient(vendor):
    passed, failed = (
        command("verify", vendor["eclipse"], "--min-mu", 2),
        command("verify", vendor["eclipse"], "--min-mu", 3, "--json"),
    )
    assert (passed.returncode, failed.returncode) == (0, 1)
    assert "5199.03 MU" in passed.stdout and json.loads(failed.stdout)["spots_outside_limits"] > 0
    assert "E2E_test" not in passed.stdout + failed.stdout
    unlimited = command("verify", vendor["eclipse"])
    assert unlimited.returncode == 2 and "--min-mu or --machine" in unlimited.stderr
