"""A box that moves rigidly: its 4D and dynamic doses against sums of shifted ones, and its paintings."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from moving_box import MovingBox, mu_by_phase, pulses_of, write_shifted_plan
from outside_check import read_dose
from plans import validator_errors, write
from playwright.sync_api import sync_playwright
from scipy.io import loadmat, savemat

import mmu_bridge
from mmu_bridge import Goal, InputError, Protocol
from mmu_bridge.analysis.sweep_table import passes
from mmu_bridge.intake import breathing as intake

BOX = MovingBox((0.0, 6.0, 0.0, -4.0), (32, 64, 32), (12, 12, 12), 8, 4.0)
SETTINGS = {"machine": "beam-like", "dose_resolution": 4}
BEAMS = {"gantry": [0], "spot_spacing": 6} | SETTINGS
INSIDE_MM = np.stack(np.meshgrid(*[np.arange(-26.0, 27, 4)] * 3), axis=-1).reshape(-1, 3)


@pytest.fixture(scope="module", autouse=True)
def registered_once():
    """Each pair of images is registered once for all these tests."""
    known, register = {}, intake._registered

    def cached(fixed, moving, *others):
        key = fixed.image.hu.tobytes(), moving.image.hu.tobytes()
        return known.get(key) or known.setdefault(key, register(fixed, moving, *others))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(intake, "_registered", cached)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return BOX.write(tmp_path_factory.mktemp("box")).parent


@pytest.fixture(scope="module")
def case(folder):
    return mmu_bridge.prepare(folder, breathing=True, objectives=folder / "protocol.toml", **BEAMS)


@pytest.fixture(scope="module")
def once(case):
    return mmu_bridge.optimize(case, effort="fast")


@pytest.fixture(scope="module")
def repainted(case, tmp_path_factory):
    plan, out = (
        mmu_bridge.optimize(case, paintings="auto", max_interplay=7, effort="fast"),
        tmp_path_factory.mktemp("repainted"),
    )
    mmu_bridge.write_results(plan, out)
    return plan, out


def with_plan(folder, plan_path, copy):
    shutil.copytree(folder, copy)
    shutil.copy(plan_path, copy)
    return copy


def exported(plan, folder, tmp_path):
    mmu_bridge.write_ion_plan(plan, tmp_path / "plan.dcm")
    return with_plan(folder, tmp_path / "plan.dcm", tmp_path / "export")


def shifted_sum(folder, plan_path, share_of, scratch):
    """The dose of a box at rest under beams that move instead. `share_of` gives the pulses' MU in each phase."""
    shutil.copytree(folder / "p0", scratch / "rest")
    shutil.copy(folder / "rs.dcm", scratch / "rest")
    pulses = pulses_of(plan_path)
    write_shifted_plan(plan_path, pulses, share_of(pulses), BOX.shifts_mm, scratch / "rest" / "plan.dcm")
    mmu_bridge.recompute(scratch / "rest", scratch / "sum", report=False, **SETTINGS)
    return read_dose(scratch / "sum" / "dose.dcm")(INSIDE_MM)


def test_the_4d_and_the_dynamic_dose_are_sums_of_shifted_doses(folder, once, tmp_path):
    export = exported(once, folder, tmp_path)
    summary = mmu_bridge.recompute(export, tmp_path / "out", breathing=True, period=3.7, report=False, **SETTINGS)
    (motion, _), start = summary["breathing"]["motion"], summary["interplay"]["worst_fraction"]["start_percent"] / 100
    assert np.array(motion["shifts_mm"]) == pytest.approx(np.outer(BOX.shifts_mm, [0, 0, 1]), abs=0.05)
    shares = {
        "dose.dcm": lambda pulses: np.tile(pulses[:, 4] / 4, (4, 1)),
        "dose_dynamic.dcm": lambda pulses: mu_by_phase(pulses, 3.7, start, 4),
        "phase_doses/phase_02.dcm": lambda pulses: np.outer([0, 1, 0, 0], pulses[:, 4]),
    }
    found = {name: read_dose(tmp_path / "out" / name)(INSIDE_MM) for name in shares}
    for number, (name, share_of) in enumerate(shares.items()):
        assert found[name] == pytest.approx(
            shifted_sum(folder, export / "plan.dcm", share_of, tmp_path / f"{number}"), abs=0.1
        )
    assert np.abs(found["dose_dynamic.dcm"] - found["dose.dcm"]).max() > 1
    # The figures come from the spots' cores, and the file from their whole dose.
    in_ctv = found["dose_dynamic.dcm"][np.abs(INSIDE_MM).max(axis=1) < 8]
    ctv = summary["interplay"]["targets"][1]
    assert np.isclose(np.ptp(np.percentile(in_ctv, [5, 95])) / ctv["of_gy"] * 100, ctv["by_start"][0], atol=0.3).any()
    assert ctv["course"]["mean"] < ctv["fraction"]["mean"]
    assert summary["interplay"]["timing_is_example"]
    assert any(line.startswith("INTERPLAY") for line in summary["cautions"])


def test_the_solvers_mean_matrix_gives_the_4d_dose(case, once):
    assert case.matrix() @ once.weights == pytest.approx(once.dose, abs=2e-3)
    assert once.history[-1][1] == pytest.approx(once.objective, rel=0.02)
    phases = [once.course_dose_of(scenario=f"phase {percent} %").array for percent in (0, 25, 50, 75)]
    assert np.mean(phases, axis=0) == pytest.approx(once.course_dose.array)


def test_a_robust_goal_holds_in_each_phase_under_errors(folder, tmp_path):
    protocol = Protocol(
        fractions=5, prescription={"PTV": 10}, goals=[Goal("PTV", "D98% >= 9.5 Gy", rank=1, robustness="OWC")]
    )
    options = {"objectives": protocol, "effort": "fast", "report": False} | BEAMS
    plan = mmu_bridge.plan(folder, tmp_path / "out", breathing=True, range_error=3, **options)
    assert plan.passes
    (goal,) = mmu_bridge.summarize(plan)["interplay"]["goals"]
    assert goal["fraction"]["mean"] < goal["course"]["mean"] < goal["in_4d_dose"]
    lost = r"INTERPLAY: .*PTV D98% >= [\d.]+ Gy.* holds in \d+ of 21"
    assert bool(re.search(lost, str(plan))) == (goal["course"]["met_percent"] < 50)
    assert plan.case.scenario_names[4:6] == ["phase 25 %", "phase 25 %, range 3 % long"]
    export = with_plan(folder, tmp_path / "out" / "plan.dcm", tmp_path / "export")
    # What the plan has to spare is the solver's luck. A goal that the 4D dose only just meets is lost in most courses.
    tight = Protocol(fractions=5, goals=[Goal("PTV", f"D98% >= {goal['in_4d_dose'] - 0.02:.2f} Gy")])
    summary = mmu_bridge.recompute(
        export, tmp_path / "tight", breathing=True, objectives=tight, report=False, **SETTINGS
    )
    assert summary["interplay"]["goals"][0]["course"]["met_percent"] < 50
    assert any(re.search(lost, line) for line in summary["cautions"])
    for shift_mm in (6, -4):
        judged = {"objectives": protocol, "range_error": 3, "shift": [0, 0, shift_mm], "report": False} | SETTINGS
        summary = mmu_bridge.recompute(export, tmp_path / "shifted", force=True, **judged)
        assert summary["scorecard"]["goals"][0]["achieved"] > 9.45


def test_chosen_paintings_reach_the_goal_and_are_written_as_the_standard_has_it(once, repainted, tool):
    plan, out = repainted
    summary, pulses = json.loads((out / "summary.json").read_text()), pulses_of(out / "plan.dcm")
    assert max(own.added for own in once.interplay.spreads) > 14
    assert plan.passes
    assert summary["interplay"]["met"]
    assert all(own["added"] <= 7 for own in summary["interplay"]["targets"])
    assert summary["paintings"][0] < summary["paintings"][1]
    assert pulses[:, 4].min() >= 1
    assert summary["layer_visits"] == 1 + np.count_nonzero(np.diff(pulses[:, 1])) > summary["layers_used"]
    assert pulses[:, 4] == pytest.approx(pulses[:, 4].round(2), abs=1e-5)
    assert (len(pulses), pulses[:, 4].sum()) == pytest.approx((plan.paintings[plan.weights > 0].sum(), plan.mu.sum()))
    assert pulses[-1, 5:].sum() == pytest.approx(summary["delivery_time"]["total_s"], rel=1e-5)
    assert mmu_bridge.verify(out / "plan.dcm", machine="beam-like")["passed"]
    assert validator_errors(tool("dciodvfy"), out / "plan.dcm") == []


def test_the_viewer_steps_through_the_phases(repainted, tool):
    out, errors = repainted[1], []
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=tool("chromium")).new_page()
        page.on("pageerror", errors.append)
        page.goto((out / "report.html").as_uri())
        for view, phase in ((0, 1), (1, 3), (2, 2), (0, 3)):
            page.wait_for_selector("#viewer[aria-busy=false]")
            page.select_option("#viewer-phase-view", index=view)
            page.fill("#viewer-phase", str(phase))
            page.wait_for_function(f"document.getElementById('viewer-layer').value === 'Phase {25 * phase} %'")
            page.wait_for_selector("#viewer[aria-busy=false]")
            place = [float(own) for own in re.findall(r"-?[\d.]+", page.inner_text("#viewer-position"))]
            written = read_dose(out / f"phase_doses/phase_{phase + 1:02}.dcm")(np.array([place]))
            assert float(page.inner_text("#viewer-value").split()[0]) == pytest.approx(written[0], abs=0.011)
    assert errors == []


def test_a_repainted_plan_is_the_same_when_it_is_read_again(folder, case, repainted, tmp_path):
    plan, out = repainted
    again = mmu_bridge.evaluate(case, out / "weights.mat")
    assert again.deliverable
    assert again.schedule.timeline.total_s == pytest.approx(plan.schedule.timeline.total_s)
    export = with_plan(folder, out / "plan.dcm", tmp_path / "export")
    read = mmu_bridge.recompute(export, tmp_path / "out", breathing=True, report=False, **SETTINGS)["interplay"]
    assert read["delivery_s"] == pytest.approx(plan.schedule.timeline.total_s, rel=1e-5)
    assert read["targets"][1]["by_period"] == pytest.approx(plan.interplay.spreads[1].fractions.mean(axis=1), abs=0.05)


def test_more_time_buys_less_interplay(case, once):
    seconds = once.schedule.timeline.total_s
    plans = [mmu_bridge.evaluate(case, once.weights, paintings="auto", max_time=seconds + more) for more in (1, 15)]
    assert [plan.schedule.misses for plan in plans] == [(), ()]
    added = [max(own.added for own in plan.interplay.spreads) for plan in (once, *plans)]
    assert added == sorted(added, reverse=True)
    missed = mmu_bridge.evaluate(case, once.weights, paintings="auto", max_time=seconds + 1, max_interplay=0.05)
    assert not missed.passes
    assert "The goal of 0.05 points is MISSED" in str(missed)


@pytest.mark.parametrize("limits", [{"machine": "varian-like"}, {}])
def test_each_of_n_paintings_keeps_the_minimum(phantom_file, tmp_path, limits):
    case = mmu_bridge.read_case(phantom_file, **limits)
    plan = mmu_bridge.optimize(case, paintings=3, min_mu=6, effort="fast")
    mmu_bridge.write_results(plan, tmp_path, report=False)
    points = pydicom.dcmread(tmp_path / "plan.dcm").IonBeamSequence[0].IonControlPointSequence
    assert {point.NumberOfPaintings for point in points} == {3}
    assert 6 <= pulses_of(tmp_path / "plan.dcm")[:, 4].min() < 9
    assert mmu_bridge.verify(tmp_path / "plan.dcm", min_mu=6)["passed"]
    again = mmu_bridge.evaluate(case, tmp_path / "weights.mat")
    assert again.limits.min_weight == pytest.approx(plan.limits.min_weight)
    assert set(again.paintings) == {3}
    assert not mmu_bridge.evaluate(case, tmp_path / "weights.mat", paintings=4).deliverable


@pytest.mark.parametrize("asked", [{"paintings": 3}, {"paintings": "auto", "max_interplay": 7, "breathing": True}])
def test_replan_repaints_a_plan_and_keeps_its_dose(folder, once, tmp_path, asked, tool):
    export = exported(once, folder, tmp_path)
    summary = mmu_bridge.replan(export, tmp_path / "out", effort="fast", report=False, **asked, **SETTINGS)
    pulses = pulses_of(path := tmp_path / "out" / "plan.dcm")
    assert not summary["drifted"]
    assert pulses[:, 4].min() >= 1
    assert pulses[-1, 5:].sum() == pytest.approx(summary["delivery_time"]["total_s"], rel=1e-5)
    assert mmu_bridge.verify(path, machine="beam-like")["passed"]
    if "breathing" in asked:
        assert summary["layer_visits"] > summary["layers_used"]
        assert summary["interplay"]["met"]
        assert summary["original"]["interplay"]["targets"][1]["added"] > 10
    else:
        assert len(pulses) == 3 * summary["spots_used"]
    assert validator_errors(tool("dciodvfy"), path) == []


def test_replan_merges_the_passes_of_a_repainted_plan(folder, repainted, tmp_path):
    plan, out = repainted
    export = with_plan(folder, out / "plan.dcm", tmp_path / "export")
    summary = mmu_bridge.replan(export, tmp_path / "out", paintings=1, report=False, **SETTINGS)
    pulses = pulses_of(tmp_path / "out" / "plan.dcm")
    assert len(pulses) == np.count_nonzero(plan.weights)
    assert (np.diff(pulses[:, 1]) <= 0).all()
    assert pulses[-1, 5:].sum() == pytest.approx(summary["delivery_time"]["total_s"], rel=1e-5)
    assert summary["total_mu"] == pytest.approx(plan.mu.sum())
    assert any("a 4D CT of 4 phases" in line and "breathing=True" in line for line in summary["cautions"])


def test_a_sweep_chooses_beams_and_then_paintings(folder, tmp_path):
    options = BEAMS | {
        "gantry": [0, 180],
        "spot_spacing": 9,
        "max_beams": 1,
        "paintings": "auto",
        "max_interplay": 0.05,
    }
    goals = {"objectives": folder / "protocol.toml", "effort": "fast", "report": False}
    (row,) = mmu_bridge.sweep(folder, tmp_path, breathing=True, period=4, **options, **goals)
    assert (row["error"], row["interplay_met"]) == (None, False)
    assert row["interplay_added"] > 0.05
    assert not passes(row)


def test_structures_on_an_average_go_to_the_phase_most_like_it(tmp_path):
    replace(BOX, shifts_mm=(6.0, 0.0, -4.0)).write(tmp_path)
    BOX.write_phase(tmp_path / "mean", 0.5, 9, "Ave-IP(3)")
    BOX.write_structures(tmp_path, 9)
    case = mmu_bridge.prepare(tmp_path, breathing=True, objectives=tmp_path / "protocol.toml", **BEAMS)
    found = case.patient.breathing
    assert (found.names[found.reference], found.left_out) == ("33.3 %", ("series 9 'Ave-IP(3)'",))
    assert any("drawn on a CT that is no phase" in line for line in case.assumptions)


def test_the_phases_of_a_workspace_are_its_cubes(folder, case, tmp_path):
    mmu_bridge.convert_dicom(folder, path := tmp_path / "box.mat")
    variables, cubes = loadmat(path, variable_names=["ct", "cst"]), np.empty((1, 4), object)
    for index, phase in enumerate(case.patient.breathing.phases):
        cubes[0, index] = phase.image.hu.transpose(1, 2, 0).astype(float)
    variables["ct"]["cubeHU"][0, 0] = cubes
    savemat(path, {name: variables[name] for name in ("ct", "cst")}, long_field_names=True)
    read = mmu_bridge.prepare(path, breathing=True, phases=[1, 4, 2], objectives=folder / "protocol.toml", **BEAMS)
    shifts_mm = read.patient.breathing.shifts_mm(np.zeros((1, 3)))
    assert shifts_mm == pytest.approx(np.outer([0, -4, 6], [0, 0, 1]), abs=0.05)


def test_a_phase_of_something_else_is_refused(folder, tmp_path):
    shutil.copytree(folder, tmp_path / "box")
    shutil.rmtree(tmp_path / "box" / "p1")
    replace(BOX, half_mm=(32, 64, 4)).write_phase(tmp_path / "box" / "p1", 0.0, 2, "25.0%")
    with pytest.raises(InputError, match=r"phase 25 % cannot be registered: .*Leave it out with phases"):
        mmu_bridge.prepare(tmp_path / "box", breathing=True, objectives=folder / "protocol.toml", **BEAMS)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"period": 4}, "needs breathing=True"),
        ({"breathing": True, "period": 400}, "each from 1 to 30"),
        ({"paintings": "auto"}, "needs a 4D CT"),
        ({"paintings": "many"}, "auto or a whole number"),
        ({"paintings": 0}, "auto or a whole number"),
        ({"paintings": 4, "max_interplay": 1}, "needs paintings='auto'"),
        ({"breathing": True, "paintings": "auto", "arc": True}, "no time to spare"),
        ({"breathing": True, "flash_dose": 1}, "only for a patient at rest"),
        ({"breathing": True, "paintings": "auto", "machine": None, "min_weight": 1}, "no times to go by"),
    ],
)
def test_what_does_not_go_together_is_refused_early(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        mmu_bridge.plan(write(tmp_path / "unread.mat", ""), tmp_path / "out", **BEAMS | options)
