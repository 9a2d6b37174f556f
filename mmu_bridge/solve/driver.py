"""One optimisation from end to end."""

import time

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case
from mmu_bridge.model.limits import Limits
from mmu_bridge.model.options import Method
from mmu_bridge.solve.admm import solve_admm
from mmu_bridge.solve.checks import check_case, check_result
from mmu_bridge.solve.descent import Descent, Report
from mmu_bridge.solve.graduated import Graduated
from mmu_bridge.solve.layers import meet_layer_minimum
from mmu_bridge.solve.normalize import normalize
from mmu_bridge.solve.problem import Problem
from mmu_bridge.solve.request import Request, normalized_volume
from mmu_bridge.solve.rounding import solve_rounding
from mmu_bridge.solve.scd import solve_scd
from mmu_bridge.solve.spot_reduction import solve_spot_reduction


def solve(
    case: Case, limits: Limits, request: Request, progress: Report | None
) -> tuple[Floats, tuple[tuple[float, float], ...]]:
    """Deliverable weights, and (seconds, objective) along the way."""
    started = time.perf_counter()
    history: list[tuple[float, float]] = []
    furthest = 0.0

    def report(share_done: float, objective: float) -> None:
        nonlocal furthest
        furthest = max(furthest, float(share_done))
        history.append((time.perf_counter() - started, objective))
        if progress is not None:
            progress(furthest, objective)

    check_case(case, request.method)
    problem = Problem(case, guarded=request.is_guarded)
    start = problem.uniform_start()
    if request.start is not None or request.method is Method.SCD:
        start = np.zeros(start.size) if request.start is None else request.start
    descent = Descent(problem, limits, start, request.seed, report)
    match request.method:
        case Method.GRADUATED:
            Graduated(descent).solve(request.effort)
        case Method.SCD:
            solve_scd(descent, *request.scd_settings)
        case Method.ADMM:
            solve_admm(descent)
        case Method.ROUNDING:
            solve_rounding(descent, request.effort)
        case Method.SPOT_REDUCTION:
            solve_spot_reduction(descent, request.effort)
    if limits.min_layer_mu:
        meet_layer_minimum(descent, limits, case.spots)
    weights = descent.best_weights
    check_result(problem, limits, weights, request.method)
    if request.normalize is not None:
        weights = normalize(case, limits, weights, normalized_volume(request.normalize))
    report(1.0, descent.best_merit.objective)
    return weights, tuple(history)
