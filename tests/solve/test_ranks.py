"""Ranks against linear programs, goals with no limit, safeguards, and explanations that are put to the test."""

import os

import numpy as np
import pytest
from plans import command, write
from scipy.optimize import linprog
from synthetic import FAR, NEAR, TARGET, matrices, protocol_case, verdicts

import mmu_bridge
from mmu_bridge import InputError
from mmu_bridge.model.goals.metrics import PointDose, Side
from mmu_bridge.model.goals.objective import Objective
from mmu_bridge.solve.kernels.surrogate import Surrogate


def lexicographic_optimum(dense, goals):
    """Each goal is (voxels, figure, limit). It is minimised under the safeguards and what the earlier ones reached."""
    count, bounds, found = dense.shape[1], [], []
    rows = [np.c_[dense, np.zeros(len(dense))], np.c_[-dense[TARGET], np.zeros(TARGET.size)]]
    bounds = [np.full(len(dense), 66.0), np.full(TARGET.size, -57.0)]
    for voxels, figure, limit in goals:
        own = dense[voxels] if figure == "Dmax" else dense[voxels].mean(axis=0, keepdims=True)
        matrix = np.vstack([*rows, np.c_[own, -np.ones(len(own))]])
        found.append(linprog(np.r_[np.zeros(count), 1], matrix, np.r_[*bounds, np.zeros(len(own))]).fun)
        rows.append(np.c_[own, np.zeros(len(own))])
        bounds.append(np.full(len(own), max(limit, found[-1] * (1 + 1e-6))))
    return found


@pytest.mark.parametrize("seed", range(6))
def test_each_rank_reaches_what_a_linear_program_does(seed):
    dense, random = matrices(seed, 40), np.random.default_rng(seed)
    first, second = random.choice(["Dmean", "Dmax"], 2)
    least = lexicographic_optimum(dense[0], [(NEAR, first, 0)])[0]
    limit = round(least * (0.5, 1.15)[seed % 2], 2)
    best = lexicographic_optimum(dense[0], [(NEAR, first, limit), (FAR, second, 0)])
    case = protocol_case(dense, [("Dmin >= 57 Gy", 1)], [(f"{first} <= {limit} Gy", 2)], [(f"{second} <= 1 Gy", 3)])
    cover, near, far = mmu_bridge.optimize(case, min_weight=0).evaluation.goals
    assert cover.met and near.met == (limit > least)
    assert near.achieved <= max(limit, 1.03 * best[0]) and far.achieved <= 1.03 * best[1]


@pytest.mark.parametrize("minimum", [0, 5])
def test_a_goal_with_no_limit_gets_as_little_as_the_earlier_ranks_allow(minimum):
    dense = matrices(2, 40)
    case = protocol_case(dense, [("Dmin >= 57 Gy", 1)], [("minimise Dmean", 2)], [("minimise Dmax", 3)])
    plan = mmu_bridge.optimize(case, min_weight=minimum)
    rows = mmu_bridge.summarize(plan)["scorecard"]["goals"]
    best = lexicographic_optimum(dense[0], [(NEAR, "Dmean", 0), (FAR, "Dmax", 0)])
    assert [row["achieved"] <= 1.04 * least for row, least in zip(rows[1:], best, strict=True)] == [True, True]
    assert [(row["limit"], row["met"]) for row in rows] == [(57, True), (None, True), (None, True)]
    assert "minimised" in str(plan)


def test_an_organ_that_meets_its_goal_is_spared_further():
    dense = matrices(0, 40)
    asked, unasked = (protocol_case(dense, [("D95% >= 57 Gy", 1)], near) for near in ([("Dmean <= 59 Gy", 2)], []))
    spared, plain = (30 * mmu_bridge.optimize(case, min_weight=2).dose[NEAR].mean() for case in (asked, unasked))
    assert spared < plain - 1


@pytest.mark.parametrize("seed", range(3))
def test_giving_way_buys_what_the_explanation_says(seed):
    def planned(floor_gy):
        case = protocol_case(matrices(seed, 40), [(f"Dmin >= {floor_gy} Gy", 1)], [("Dmean <= 5 Gy", 2)])
        return mmu_bridge.summarize(mmu_bridge.optimize(case, min_weight=2))["scorecard"]["goals"][1]

    before, after = planned(57), planned(56)
    said = before["trade_offs"][0]
    assert (said["limit"], said["given_gy"]) == ("Target Dmin >= 57 Gy", 1)
    assert said["gained"] == pytest.approx(before["achieved"] - after["achieved"], rel=0.3, abs=0.1)


def test_giving_way_buys_a_volume_in_its_own_unit(phantom):
    def planned(floor_gy):
        goals = [mmu_bridge.Goal("PTV", f"D95% >= {floor_gy} Gy"), mmu_bridge.Goal("Body", "V50Gy <= 1cc", rank=2)]
        protocol = mmu_bridge.Protocol(prescription={"PTV": 60}, goals=goals)
        plan = mmu_bridge.optimize(phantom, objectives=protocol, min_weight=2, effort="fast")
        return mmu_bridge.summarize(plan)["scorecard"]["goals"][1]

    before, after = planned(58), planned(56)
    said = next(own for own in before["trade_offs"] if own["limit"] == "PTV D95% >= 58 Gy")
    assert f"gives about {said['gained']:.2g} cc here" in before["obstacle"]
    assert said["gained"] == pytest.approx((before["achieved"] - after["achieved"]) / 2, rel=0.3)


def test_a_large_minimum_is_named_where_it_is_the_cause():
    case = protocol_case(matrices(0, 40), [("Dmin >= 59.5 Gy", 1), ("Dmax <= 60.5 Gy", 1)])
    assert all(verdicts(mmu_bridge.optimize(case, min_weight=0)).values())
    rows = mmu_bridge.summarize(mmu_bridge.optimize(case, min_weight=120))["scorecard"]["goals"]
    assert any("the minimum MU costs at least" in (row["obstacle"] or "") for row in rows)


@pytest.mark.parametrize("seed", range(int(os.environ.get("MMU_BRIDGE_SEEDS", "1"))))
def test_a_large_minimum_loses_no_goal_of_rank_one_to_rank_three(seed, shared, phantom_file, tmp_path):
    options = {"gantry": [60, 300], "spot_spacing": 7, "dose_resolution": 4, "min_mu": 40, "machine": "beam-like"}
    plans = [
        mmu_bridge.plan(
            phantom_file,
            tmp_path / name,
            objectives=shared / f"faults/ranks/{name}.toml",
            seed=seed,
            report=False,
            **options,
        )
        for name in ("r1", "r13")
    ]
    assert [plan.first_rank_met for plan in plans] == [True, True]


PUSHING = 'goal = [{ structure = "PTV", goal = "D50% >= 50 Gy" }, { structure = "Body", minimise = "Dmean", rank = 2 }]'


@pytest.mark.parametrize(
    ("table", "floor", "median", "ceiling"),
    [("", 85, 98, 112), ("safeguards = { floor = 92, median = [100, 102], ceiling = 107 }", 92, 100, 107)],
)
def test_the_safeguards_hold_are_rows_and_can_be_changed(table, floor, median, ceiling, phantom_file, tmp_path):
    goals = write(tmp_path / "goals.toml", f"prescription.PTV = 60\n{PUSHING}\n{table}")
    options = {"machine": "beam-like", "gantry": [60, 300], "spot_spacing": 6, "dose_resolution": 4}
    path = mmu_bridge.compute_dose(phantom_file, tmp_path / "case.mat", objectives=goals, **options)
    plan = mmu_bridge.optimize(mmu_bridge.read_case(path), min_weight=2)  # as the case has stored them
    rows, dose = mmu_bridge.summarize(plan)["scorecard"]["safeguards"], plan.course_dose
    assert [rows[index]["limit"] for index in (0, 1, 3)] == [floor, median, ceiling]
    figures = [dose.figure("PTV", "Dmin"), dose.figure("PTV", "D50%"), dose.array.max()]
    assert [rows[index]["achieved"] for index in (0, 1, 3)] == pytest.approx(np.array(figures) / 0.6, rel=1e-3)
    assert all(row["met"] for row in rows) and rows[0]["achieved"] < floor + 2


def test_safeguards_can_be_turned_off(phantom_file, tmp_path):
    text = f"prescription.PTV = 60\n{PUSHING}\nsafeguards = {{ floor = false, median = false, ceiling = false }}"
    done = command(
        "optimize",
        phantom_file,
        "--objectives",
        write(tmp_path / "a.toml", text),
        "--min-weight",
        5,
        "--out",
        tmp_path / "out",
    )
    assert "safeguard:" not in done.stdout and "COLD SPOT" in done.stdout


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('goal = [{ structure = "Cord", minimise = "V20Gy" }]', "minimise a dose"),
        ('goal = [{ structure = "Cord", minimise = "Dmean", goal = "Dmax <= 9 Gy" }]', "either"),
        ('objective = [{ structure = "Cord", goal = "minimise Dmean" }]', "needs a rank"),
        ("safeguards.floor = 0.85", "floor"),
        ("safeguards.median = 98", "median"),
    ],
)
def test_mistakes_are_refused(text, cause, phantom_file, tmp_path):
    with pytest.raises(InputError, match=cause):
        mmu_bridge.read_case(phantom_file, objectives=write(tmp_path / "a.toml", f"prescription.PTV = 60\n{text}"))


def test_a_first_goal_with_no_limit_is_not_lost_to_the_safeguards_of_a_later_rank(phantom):
    def cord(figure):
        goals = [mmu_bridge.Goal("Cord", figure, rank=1), mmu_bridge.Goal("PTV", "D95% >= 57 Gy", rank=2)]
        protocol = mmu_bridge.Protocol(prescription={"PTV": 60}, goals=goals)
        return mmu_bridge.optimize(phantom, objectives=protocol, min_weight=5, effort="fast")

    minimised, limited = cord("Dmean"), cord("Dmean <= 1 Gy")
    assert minimised.evaluation.goals[0].achieved < limited.evaluation.goals[0].achieved + 0.5
    obstacle = mmu_bridge.summarize(limited)["scorecard"]["goals"][1]["obstacle"]
    assert "Cord" in obstacle and "minimum" not in obstacle and "next to nothing" not in obstacle


def test_normalising_scales_the_plan_of_the_ranks_even_where_that_breaks_a_goal(phantom):
    goals = [mmu_bridge.Goal("Cord", "Dmean <= 4 Gy", rank=1), mmu_bridge.Goal("PTV", "D95% >= 50 Gy", rank=2)]
    options = {
        "objectives": mmu_bridge.Protocol(prescription={"PTV": 60}, goals=goals),
        "min_weight": 0,
        "effort": "fast",
    }
    plain, scaled = (mmu_bridge.optimize(phantom, normalize=own, **options) for own in (None, "D95"))
    assert plain.passes and not scaled.passes
    np.testing.assert_allclose(scaled.weights, plain.weights * 60 / plain.course_dose.figure("PTV", "D95%"), rtol=0.01)


def test_a_stiff_limit_stays_exact_beside_nearer_weak_ones():
    """Left out of a voxel's model, it would be overshot in one stage and fought in the next."""
    surrogate = Surrogate(1, 0)
    surrogate.reset(np.full(16, 2.0, np.float32))
    for weight, knee in ((1.0, 2.01), (1.0, 2.02), (1e3, 2.1)):
        surrogate.add_square(np.zeros(1, np.int64), weight, knee, 1)
    surrogate.dose[0] = 2.2
    assert surrogate.derivatives(0.0)[0][0] == pytest.approx(2 * 1e3 * 0.1, rel=0.01)


def test_the_streak_term_is_steep_for_a_streak_and_bounded_for_a_whole_beam():
    term = Objective(PointDose(), 1.0, 2e4, Side.OVER, saturation=4.0)
    streak, beam = np.r_[1.1, np.zeros(9999)], np.full(10_000, 2.0)
    assert term.value(streak) == pytest.approx(2e4 * 0.1**2 / 1e4, rel=0.01)
    assert term.gradient(beam).sum() == pytest.approx(2 * np.sqrt(4 * 2e4), rel=0.01)
    assert term.gradient(beam).sum() == pytest.approx((term.value(beam + 1e-6) - term.value(beam)) / 1e-6, rel=1e-4)
