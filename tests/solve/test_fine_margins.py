"""Goals that are met, against the exported plan's dose on a grid of 1.5 mm."""

import re

import pytest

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


BINDING = [("PTV", "D99% >= 58.5 Gy", 1), ("Body", "V62.5Gy <= 0.1cc", 1), ("Cord", "Dmean <= 40 Gy", 2)]


def test_goals_that_bind_stay_met_only_with_the_margins(phantom_file, tmp_path, monkeypatch):
    summary, fine = planned(phantom_file, tmp_path, BINDING, 3)
    assert verdicts(summary["scorecard"]) == verdicts(fine) == [True] * 3
    assert "COARSE GRID" not in " ".join(summary["cautions"])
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
