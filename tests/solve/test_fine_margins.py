"""Goals that are met, against the exported plan's dose on a grid of 1.5 mm."""

import re

import numpy as np
import pytest
from plans import edited_matfile

import mmu_bridge
from mmu_bridge.solve import driver


def protocol(goals):
    goals = [mmu_bridge.Goal(name, own, rank=rank) for name, own, rank in goals]
    return mmu_bridge.Protocol(fractions=30, prescription={"PTV": 60}, goals=goals)


def planned(patient, folder, goals, size_mm):
    """The plan's summary, and the scorecard that `recompute` gives it on the fine grid."""
    options = {"machine": "beam-like", "report": False, "objectives": protocol(goals)}
    plan = mmu_bridge.plan(patient, folder / "plan", dose_resolution=size_mm, with_ct=True, effort="fast", **options)
    fine = mmu_bridge.recompute(folder / "plan", folder / "fine", dose_resolution=1.5, **options)
    return mmu_bridge.summarize(plan), fine["scorecard"]


def verdicts(scorecard):
    return [goal["met"] for goal in scorecard["goals"]]


BINDING = [("PTV", "D98% >= 57 Gy", 1), ("Cord", "D0.03cc <= 18 Gy", 1), ("Body", "V64Gy <= 0.03cc", 2)]


def test_goals_that_bind_stay_met_only_with_the_margins(phantom_file, tmp_path, monkeypatch):
    summary, fine = planned(phantom_file, tmp_path, BINDING, 3)
    assert verdicts(summary["scorecard"]) == verdicts(fine) == [True] * 3
    assert "COARSE GRID" not in " ".join(summary["cautions"])
    assert fine["safeguards"][-1]["achieved"] < 113  # a Bragg peak can hide between the voxels
    monkeypatch.setattr(driver, "with_fine_margins", lambda _, plan: (plan, []))
    summary, fine = planned(phantom_file, tmp_path / "without", BINDING, 3)
    assert all(verdicts(summary["scorecard"])) and not all(verdicts(fine))


def test_where_there_is_no_room_no_goal_pays_and_the_caution_has_the_true_miss(phantom_file, tmp_path, monkeypatch):
    goals = [("PTV", "D99% >= 58.5 Gy", 1), ("Body", "D0.1cc <= 62 Gy", 1), ("Body", "Dmean <= 1 Gy", 2)]
    summary, fine = planned(phantom_file, tmp_path, goals, 5)
    (caution,) = (own for own in summary["cautions"] if own.startswith("COARSE GRID"))
    assert verdicts(summary["scorecard"]) == [True, True, False] and not all(verdicts(fine)[:2])
    for goal in fine["goals"][:2]:
        said = re.search(rf"{re.escape(goal['goal'])} by about ([\d.]+) Gy", caution)
        true_gy = 0 if goal["met"] else abs(goal["achieved"] - goal["limit"])
        assert (float(said[1]) if said else 0) == pytest.approx(true_gy, abs=0.2)
    monkeypatch.setattr(driver, "with_fine_margins", lambda _, plan: (plan, []))
    case = mmu_bridge.prepare(phantom_file, machine="beam-like", dose_resolution=5, objectives=protocol(goals))
    without = mmu_bridge.optimize(case, effort="fast").evaluation.goals[2].achieved
    assert summary["scorecard"]["goals"][2]["achieved"] <= without + 0.003 * 60


def test_an_index_of_homogeneity_and_a_mean_stay_met_too(phantom_file, tmp_path):
    goals = [("PTV", "D98% >= 57 Gy", 1), ("PTV", "HI(ICRU) <= 0.075", 1), ("PTV", "Dmean <= 60 Gy", 2)]
    summary, fine = planned(phantom_file, tmp_path, goals, 3)
    assert verdicts(summary["scorecard"]) == verdicts(fine) == [True] * 3


def test_the_fine_dose_of_a_fine_ct_is_that_of_recompute(phantom_file, tmp_path):
    """The phantom is shrunk to voxels of 0.9 mm along y, which are traced in pairs for a coarse grid only."""

    def shrink(variables):
        ct = variables["ct"][0, 0]
        ct["resolution"][0, 0]["y"][...] = 0.9
        ct["y"] *= 0.9 / 2.5
        del variables["dij"], variables["stf"], variables["pln"]

    patient = edited_matfile(phantom_file, tmp_path / "fine.mat", shrink)
    options = {"machine": "beam-like", "objectives": protocol([("PTV", "D50% >= 57 Gy", 1)]), "report": False}
    plan = mmu_bridge.plan(patient, tmp_path / "plan", gantry=[80], with_ct=True, effort="fast", **options)
    mmu_bridge.recompute(tmp_path / "plan", tmp_path / "fine", dose_resolution=1.5, **options)
    theirs = mmu_bridge.Dose.read(tmp_path / "fine/dose.dcm")
    voxels = np.flatnonzero((doses := theirs.grid.to_flat(theirs.array)) > 50)
    ours = 30 * plan.case.rbe * plan.case.fine_engine.dose(plan.weights, theirs.grid, voxels)
    np.testing.assert_allclose(ours[voxels], doses[voxels], rtol=2e-3)
