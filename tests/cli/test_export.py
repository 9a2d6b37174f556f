import csv
import json

import numpy as np
import pydicom
import pytest
import scipy.io
from plans import MACHINE, command, edited_matfile, read_spots, save_weights, varied_weights, write

import mmu_bridge

FILES = ["dose.dcm", "plan.dcm", "spots.csv", "summary.json", "weights.mat"]


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_optimize_reports_the_dose_of_the_weights_as_written(phantom_file, tmp_path):
    settings = "mu_resolution = 0.5\nmin_layer_mu = 60\nenergy_range_mev = [70, 230]\nomit_other_energies = true"
    machine, out = write(tmp_path / "m.toml", MACHINE + settings), tmp_path / "run"
    done = command("optimize", phantom_file, "--machine", machine, "--min-mu", 7.2, "--effort", "fast", "--out", out)
    assert done.returncode == 0, done.stderr
    assert names(out) == sorted([*FILES, "report.html"]) and done.stderr.count("cannot be used") == 1
    assert mmu_bridge.verify(out / "plan.dcm", min_mu=7.5, machine=machine)["passed"]

    _, energy, _, _, mu = read_spots(out / "plan.dcm").T
    assert mu * 2 == pytest.approx(np.rint(mu * 2), rel=1e-6) and energy.min() >= 70
    weights = scipy.io.loadmat(out / "weights.mat")["w"].ravel()
    assert np.sort(weights[weights > 0]) == pytest.approx(np.sort(mu * (2 + (energy - 40) / 100)), rel=1e-6)
    with (out / "spots.csv").open() as file:
        assert sorted(float(row["mu"]) for row in csv.DictReader(file)) == pytest.approx(np.sort(mu), rel=1e-6)
    again, summary = (
        mmu_bridge.evaluate(mmu_bridge.read_case(phantom_file), weights),
        json.loads((out / "summary.json").read_text()),
    )
    assert summary["objective"] == pytest.approx(again.objective, rel=1e-12)
    dose = pydicom.dcmread(out / "dose.dcm")
    assert dose.pixel_array.max() * dose.DoseGridScaling == pytest.approx(30 * again.dose.max(), rel=1e-5)


def test_matrads_own_test_case_optimises_and_exports(shared, tmp_path):
    case = shared / "matrad" / "protons_testData.mat"
    done = command("optimize", case, "--min-weight", 30, "--out", tmp_path, "--with-ct")
    assert done.returncode == 0, done.stderr
    assert read_spots(tmp_path / "plan.dcm")[:, 4].min() >= 30


def test_export_takes_resultgui_and_refuses_it_under_a_higher_minimum(phantom, phantom_file, tmp_path):
    weights = varied_weights(phantom)
    scipy.io.savemat(tmp_path / "r.mat", {"resultGUI": {"w": weights[:, None], "physicalDose": np.ones((2, 2))}})
    line = ("export", phantom_file, "--weights", tmp_path / "r.mat", "--no-report", "--out")
    done = command(*line, tmp_path / "a")
    assert done.returncode == 0 and names(tmp_path / "a") == FILES and "No minimum is known" in done.stderr
    refused = command(*line, tmp_path / "b", "--min-weight", 30)
    assert refused.returncode == 1 and f"spot {weights.argmin() + 1} " in refused.stderr.splitlines()[2]
    assert not (tmp_path / "b").exists()


def test_without_stf_the_rest_is_written_and_no_earlier_plan_stays(phantom, phantom_file, tmp_path, caplog):
    out = tmp_path / "out"
    mmu_bridge.write_results(mmu_bridge.evaluate(phantom, varied_weights(phantom)), out, report=False)
    case = mmu_bridge.read_case(
        edited_matfile(phantom_file, tmp_path / "c.mat", lambda variables: variables.pop("stf"))
    )
    plan = mmu_bridge.evaluate(case, varied_weights(case))
    mmu_bridge.write_results(plan, out, force=True)
    assert names(out) == ["report.html", "spots.csv", "summary.json", "weights.mat"]
    assert "There is no stf, so plan.dcm" in caplog.text
    with pytest.raises(mmu_bridge.InputError, match="no stf"):
        mmu_bridge.write_ion_plan(plan, tmp_path / "plan.dcm")


def test_a_bad_template_is_refused_before_the_solve(phantom_file, tmp_path):
    done = command("optimize", phantom_file, "--min-weight", 30, "--template", phantom_file, "--out", tmp_path)
    assert done.returncode == 2 and "not a DICOM file" in done.stderr and "Optimising" not in done.stderr


def test_a_missed_constraint_is_marked_in_every_file(phantom, phantom_file, tmp_path):
    objectives = """format_version = 1
        objective = [{structure = "PTV", goal = "D = 60 Gy"}]
        constraint = [{structure = "Cord", goal = "Dmax <= 10 Gy"}, {structure = "Bone", goal = "Dmean <= 50 Gy"}]"""
    weights, out = save_weights(tmp_path / "w.mat", varied_weights(phantom)), tmp_path / "out"
    options = ("--objectives", write(tmp_path / "o.toml", objectives), "--min-weight", 15)
    done = command("export", phantom_file, "--weights", weights, *options, "--out", out)
    assert done.returncode == 1 and "MISSED by" in done.stdout, done.stderr
    plan = pydicom.dcmread(out / "plan.dcm")
    assert plan.RTPlanLabel == "CONSTRAINT MISS" and "Cord Dmax <= 10 Gy" in plan.RTPlanDescription
    assert "UNCALIBRATED" in plan.RTPlanName
    saved = scipy.io.loadmat(out / "weights.mat", simplify_cells=True)
    assert not saved["constraintsMet"] and saved["caution"].startswith("CONSTRAINT MISSED: Cord")
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "Deliverable, but 1 constraint is MISSED" in page and page.count(">met<") == page.count("MISSED by") == 1
    assert [entry["met"] for entry in json.loads((out / "summary.json").read_text())["constraints"]] == [False, True]
