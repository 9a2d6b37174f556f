"""The six real patients, planned from their protocol; and the paper's methods on two of them.

    python benchmarks/patients.py CASES

It computes hn_NNN.mat into CASES where it is missing, and exits with 1 if a target is missed.
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np
from cases import REFERENCE, print_heading, print_row

import mmu_bridge
from mmu_bridge.options.choices import Method

MINIMUM = 30
# The criteria met, and the body's mean in Gy, by a loop that raised the penalties of missed goals.
LOOP = {247: (9, 9.6), 251: (9, 14.0), 260: (7, 10.1), 265: (8, 5.5), 276: (9, 6.3), 283: (8, 9.8)}
COMPARED = (247, 265)
ORDINARY = Path(__file__).with_name("patient_objectives.toml")


def case_file(folder: Path, number: int) -> Path:
    path = folder / f"hn_{number}.mat"
    if not path.exists():
        source = REFERENCE / "anatomy" / path.name
        mmu_bridge.compute_dose(source, path, gantry=[60, 180, 300], spot_spacing=9, dose_resolution=4)
    return path


def timed(case: mmu_bridge.Case, **options: object) -> tuple[dict, float]:
    started = time.perf_counter()
    plan = mmu_bridge.optimize(case, **options)
    seconds = time.perf_counter() - started
    return mmu_bridge.summarize(plan), seconds


def protocols(folder: Path) -> bool:
    print_heading(
        "Protocol", "Patient", "Criteria met", "Loop", "Body mean", "Loop", "Lower medians off, %", "Maximum",
        "Seconds", "Times ordinary", "Missed",
    )  # fmt: skip
    passed = True
    for number, (loop_met, loop_mean) in LOOP.items():
        path = case_file(folder, number)
        ordinary = mmu_bridge.read_case(path, objectives=ORDINARY)
        mmu_bridge.optimize(ordinary, min_weight=MINIMUM, effort="fast")  # so that no time includes loading kernels
        _, usual_s = timed(ordinary, min_weight=MINIMUM)
        summary, seconds = timed(
            mmu_bridge.read_case(path, objectives=REFERENCE / "anatomy/protocol.toml"), min_weight=MINIMUM
        )
        goals, structures = summary["scorecard"]["goals"], summary["structures"]
        met = sum(goal["met"] for goal in goals if goal["structure"] != "BODY")
        mean = next(s["mean_gy"] for s in structures if s["name"] == "BODY")
        off = max(
            abs(s["d50_gy"] / s["prescription_gy"] - 1) for s in structures if 0 < (s["prescription_gy"] or 0) < 70
        )
        missed = [goal for goal in goals if not goal["met"]]
        print_row(
            number, f"{met} of {len(goals) - 1}", loop_met, f"{mean:.1f}", loop_mean, f"{100 * off:.1f}",
            f"{summary['max_dose_gy']:.1f}", f"{seconds:.1f}", f"{seconds / usual_s:.1f}",
            ", ".join(f"{goal['structure']} {goal['achieved']:.1f}" for goal in missed),
        )  # fmt: skip
        passed &= met >= loop_met and mean <= 1.05 * loop_mean and off <= 0.03 and seconds <= 5 * usual_s
        passed &= all(goal["rank"] > 2 for goal in missed)
    return passed


def methods(folder: Path) -> bool:
    print_heading("Methods: objective (maximum in Gy)", "Patient", "g", *Method)
    passed = True
    for number in COMPARED:
        case = mmu_bridge.read_case(case_file(folder, number), objectives=ORDINARY)
        for minimum in (30, 100):
            plans = [timed(case, min_weight=minimum, method=method)[0] for method in Method]
            print_row(number, minimum, *(f"{plan['objective']:.3g} ({plan['max_dose_gy']:.0f})" for plan in plans))
            passed &= np.argmin([plan["objective"] for plan in plans]) == 0
    return passed


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sys.exit(not (protocols(Path(sys.argv[1])) & methods(Path(sys.argv[1]))))
