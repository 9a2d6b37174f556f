"""One optimisation from end to end."""

import time
from importlib import import_module

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case
from mmu_bridge.model.limits import Limits
from mmu_bridge.options.planning import Solving
from mmu_bridge.solve.checks import check_case, check_result
from mmu_bridge.solve.delivery.layer_minimum import meet_layer_minimum
from mmu_bridge.solve.descent import Descent, Report
from mmu_bridge.solve.normalize import normalize
from mmu_bridge.solve.problem import Problem


def solve(
    case: Case, limits: Limits, options: Solving, start: Floats | None, progress: Report | None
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

    check_case(case, options.method)
    method = import_module(f"mmu_bridge.solve.methods.{options.method.name.lower()}")
    problem = Problem(case, guarded=options.is_guarded)
    uniform = problem.uniform_start()
    if start is None:
        start = np.zeros(uniform.size) if getattr(method, "STARTS_EMPTY", False) else uniform
    descent = Descent(problem, limits, start, options.seed, report)
    method.solve(descent, options)
    if limits.min_layer_mu:
        meet_layer_minimum(descent, limits, case.spots)
    weights = descent.best_weights
    check_result(problem, limits, weights, options.method)
    if options.normalize is not None:
        weights = normalize(case, limits, weights, options.normalized_volume)
    report(1.0, descent.best_merit.objective)
    return weights, tuple(history)
