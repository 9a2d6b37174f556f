"""What the outputs say of a missed goal agrees with the scorecard."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from synthetic import TARGET, VOXELS, protocol_case

import mmu_bridge
from mmu_bridge.model.solution import Explanation

NOTE = "Met in each scenario by itself, but MISSED in the voxel-wise worst case (VWWC): Target Dmean >= 58 Gy."


@pytest.mark.parametrize("robustness", ["VWWC", "OWC"])
def test_a_voxel_wise_miss_is_named_though_every_scenario_passes(robustness, tmp_path):
    """Each error takes 3 Gy from another half of the target: its mean is 58.5 Gy in each, and 57 Gy voxel-wise."""
    dose = np.full((3, VOXELS, 1), 2.0)
    dose[1, TARGET[::2]] = dose[2, TARGET[1::2]] = 1.9
    plan = mmu_bridge.evaluate(protocol_case(list(dose), [("Dmean >= 58 Gy", 1, robustness)]), [1])
    assert "3 of 3 scenarios meet" in str(plan)
    assert (NOTE in str(plan)) == (robustness == "VWWC")
    mmu_bridge.write_report(plan, page := tmp_path / "report.html")
    assert ("MISSED in the voxel-wise worst case" in page.read_text("utf-8")) == (robustness == "VWWC")


@pytest.mark.parametrize(("least_gy", "said"), [(59.9, "have no room left: Target"), (40, "no limit that")])
def test_a_goal_at_its_limit_is_not_cleared_without_a_trial(least_gy, said):
    case = protocol_case([np.full((VOXELS, 1), 2.0)], [(f"Dmin >= {least_gy} Gy", 1)], [("Dmean <= 20 Gy", 2)])
    plan = mmu_bridge.evaluate(case, [1])
    untried = SimpleNamespace(
        fine_misses=(), explanations={result.goal.key: Explanation([], 0) for result in plan.evaluation.goals}
    )
    assert said in mmu_bridge.summarize(replace(plan, solution=untried))["scorecard"]["goals"][1]["obstacle"]
