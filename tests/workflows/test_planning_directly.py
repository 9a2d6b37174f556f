"""`plan` gives what `dose` and `optimize` give, though it holds only a part of the matrix."""

import json
import logging
import re

import numpy as np
import pytest
from outside_check import read_dose, read_dvhs, scorecard
from plans import command, write
from scipy.io import loadmat

import mmu_bridge
from mmu_bridge import InputError
from mmu_bridge.workflows import needs

BEAMS = {"machine": "beam-like", "gantry": [0, 100], "spot_spacing": 9, "dose_resolution": 6}
ERRORS = {"setup_error": 3, "range_error": 3.5, "scenarios": 9}
PROTOCOL = """
prescription.PTV = 60
[[goal]]
structure = "PTV"
goal = "D95% >= 58.5 Gy"
robustness = "{}"
[[goal]]
structure = "PTV"
goal = "D2% <= 63 Gy"
"""


def stored_doses(path, weights):
    """Each scenario's course dose, by SciPy from the file of `dose`."""
    cells = loadmat(path)["dij"]["physicalDose"][0, 0].ravel(order="F")
    return [33 * (matrix @ weights) for matrix in cells if matrix.size]


@pytest.fixture
def fixed_margins(monkeypatch):
    """Those of a case from a file, so that both solve the same task."""
    monkeypatch.setattr("mmu_bridge.solve.driver.has_fine_dose", lambda _: False)


@pytest.mark.usefixtures("fixed_margins")
@pytest.mark.parametrize(("robustness", "errors"), [("none", {}), ("none", ERRORS), ("OWC", ERRORS)])
def test_its_doses_are_whole_and_its_goals_hold_in_them(phantom_file, tmp_path, robustness, errors):
    options = BEAMS | errors | {"objectives": write(tmp_path / "goals.toml", PROTOCOL.format(robustness))}
    plan = mmu_bridge.plan(phantom_file, tmp_path / "run", report=False, effort="fast", **options)
    assert not [path for path in tmp_path.rglob("*") if path.stat().st_size > 2e6]
    stored = mmu_bridge.compute_dose(phantom_file, tmp_path / "case.mat", **options)
    for own, whole in zip(plan.scenario_doses, stored_doses(stored, plan.weights), strict=True):
        np.testing.assert_allclose(30 * own, whole, atol=2e-3)
    case = mmu_bridge.read_case(stored, machine="beam-like")
    judged = mmu_bridge.evaluate(case, tmp_path / "run/weights.mat")
    assert judged.passes and judged.objective == pytest.approx(plan.objective, rel=1e-4)
    assert all(row["met"] for row in scorecard(read_dvhs(tmp_path / "run", phantom_file), options["objectives"]))
    assert plan.objective < 1.05 * mmu_bridge.optimize(case, effort="fast").objective


@pytest.mark.usefixtures("fixed_margins")
def test_errors_come_together_unless_nine_scenarios_are_asked_for(phantom_file, tmp_path):
    protocol = write(tmp_path / "goals.toml", PROTOCOL.format("OWC"))
    options = BEAMS | {"setup_error": 3, "range_error": 3.5, "objectives": protocol}
    together, alone = (
        mmu_bridge.plan(phantom_file, tmp_path / f"{count}", report=False, effort="fast", scenarios=count, **options)
        for count in (None, 9)
    )
    assert "29 of 29 scenarios meet all goals that ask for robustness" in str(together)
    assert "each error alone" in str(alone) and "each error alone" not in str(together)
    assert not all(mmu_bridge.summarize(together)["robustness"]["goals"][1]["met"])  # which asks for none
    stored = mmu_bridge.compute_dose(phantom_file, tmp_path / "case.mat", scenarios=28, **options)
    case = mmu_bridge.read_case(stored, machine="beam-like")
    assert [mmu_bridge.evaluate(case, plan.weights).passes for plan in (together, alone)] == [True, False]
    assert together.objective < 1.05 * mmu_bridge.optimize(case, effort="fast").objective


@pytest.mark.parametrize("more", [{"let": True}, {"particle": "carbon", "machine": None}, {"method": "scd"}])
def test_it_works_with_let_ions_and_the_papers_method(phantom_file, tmp_path, more):
    options, solving = BEAMS | more, {"min_weight": 0.2, "method": more.get("method", "graduated")}
    options.pop("method", None)
    plan = mmu_bridge.plan(phantom_file, tmp_path / "run", report=False, **options, **solving)
    stored = mmu_bridge.compute_dose(phantom_file, tmp_path / "case.mat", **options)
    case = mmu_bridge.read_case(stored, machine=options["machine"], let="let" in more)
    own, whole = (mmu_bridge.summarize(one) for one in (plan, mmu_bridge.evaluate(case, plan.weights, min_weight=0.2)))
    assert own["objective"] == pytest.approx(whole["objective"], rel=1e-3)
    assert own["objective"] < 1.15 * mmu_bridge.optimize(case, **solving).objective
    for row, other in zip(own["let"] or [], whole["let"] or [], strict=True):
        assert row.pop("name") == other.pop("name") and row == pytest.approx(other, rel=1e-3, abs=1e-3)


def test_the_command_goes_from_dicom_to_a_plan_on_that_patient(phantom, tmp_path):
    first = mmu_bridge.optimize(phantom, min_weight=30, effort="fast")
    mmu_bridge.write_results(first, tmp_path / "dicom", with_ct=True, report=False)
    for name in ("plan.dcm", "dose.dcm"):
        (tmp_path / "dicom" / name).unlink()
    goals = write(tmp_path / "goals.toml", "fractions = 30\n" + PROTOCOL.format("none"))
    beams = ("--machine", "beam-like", "--gantry", "0,100", "--dose-resolution", 5, "--effort", "fast")
    run = command("plan", tmp_path / "dicom", "--objectives", goals, *beams, "--out", tmp_path / "run")
    assert run.returncode == 0, run.stderr
    assert re.search(r"spots will take about [\d.]+ [MG]B of memory, and up to \d+ MB of disk", run.stderr)
    assert json.loads((tmp_path / "run/summary.json").read_text())["scorecard"]["met"] == 2
    assert mmu_bridge.verify(tmp_path / "run/plan.dcm", machine="beam-like")["passed"]
    centre = phantom.dose_grid.positions_mm(phantom.whole_voxels[0]).mean(axis=0)
    assert read_dose(tmp_path / "run/dose.dcm")(centre) == pytest.approx(60, rel=0.04)


@pytest.mark.parametrize("function", [mmu_bridge.plan, mmu_bridge.compute_dose])
@pytest.mark.parametrize("lacking", ["memory", "disk"])
def test_what_does_not_fit_is_refused_with_the_options_that_help(
    phantom_file, tmp_path, monkeypatch, function, lacking
):
    if lacking == "memory":
        monkeypatch.setattr(needs, "free_bytes", lambda: 10**6)
    else:
        usage = needs.shutil.disk_usage(tmp_path)
        monkeypatch.setattr(needs.shutil, "disk_usage", lambda _: usage._replace(free=10**5))
    with pytest.raises(InputError, match=rf"of {lacking}, but only .*dose_resolution=7.*spot_spacing=11"):
        function(phantom_file, tmp_path / "out.mat", **BEAMS)
    assert not list(tmp_path.iterdir())


def test_the_forecast_of_a_files_size_is_a_near_upper_bound(phantom_file, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "mmu_bridge"):
        path = mmu_bridge.compute_dose(phantom_file, tmp_path / "case.mat", **BEAMS, **ERRORS)
    assert 1 < 1e6 * int(re.search(r"(\d+) MB of disk", caplog.text)[1]) / path.stat().st_size < 1.8


def test_what_is_lacking_is_named_before_any_dose(phantom_file, tmp_path):
    with pytest.raises(InputError, match="no minimum is known"):
        mmu_bridge.plan(phantom_file, tmp_path / "run", gantry=[0])
    with pytest.raises(InputError, match="no error scenarios"):
        robust = write(tmp_path / "goals.toml", PROTOCOL.format("OWC"))
        mmu_bridge.plan(phantom_file, tmp_path / "run", objectives=robust, **BEAMS)
