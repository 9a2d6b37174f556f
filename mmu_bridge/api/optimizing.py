"""From a Case to a Plan."""

import logging
import time
from collections.abc import Callable
from enum import StrEnum
from typing import TypeVar

from numpy.typing import ArrayLike

from mmu_bridge.api.evaluating import as_weights
from mmu_bridge.api.staging import PathLike
from mmu_bridge.model.case import Case
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.limits import resolve_limits
from mmu_bridge.model.options import Effort, Method
from mmu_bridge.model.plan import Plan
from mmu_bridge.model.rounding import round_to_resolution

log = logging.getLogger(__name__)

Choice = TypeVar("Choice", bound=StrEnum)


def optimize(
    case: Case,
    *,
    min_weight: ArrayLike | None = None,
    min_mu: ArrayLike | None = None,
    max_weight: ArrayLike | None = None,
    max_mu: ArrayLike | None = None,
    method: str = "graduated",
    effort: str = "normal",
    seed: int = 0,
    start: ArrayLike | PathLike | None = None,
    normalize: str | None = None,
    rounds: int | None = None,
    steps: int | None = None,
    momentum: float | None = None,
    guard: bool = True,
    progress: Callable[[float, float], None] | None = None,
) -> Plan:
    """Find weights that minimise the case's objective, each 0 or within its limits.

    Args:
        min_weight, max_weight: In 1e6 protons per fraction: one value, one per energy layer or one per spot.
        min_mu, max_mu: The same in MU. The default limits are the machine's, else the dij's.
        method: "graduated", or one of the paper's: "scd", "admm", "rounding", "spot-reduction".
        effort: "fast", "normal" or "best".
        seed: The same seed gives the same plan.
        start: Weights to start from, or a MAT-file that holds them.
        normalize: Such as "D95": that figure of the target is brought to the prescription.
        rounds, steps, momentum: The paper's K, N and gamma, for "scd" (20, 200 and 0.95).
        guard: Keep every voxel near or under 110 % of the prescription, unless a goal allows more there, and
            prefer less dose. False gives the pure optimum. The paper's methods have no guard.
        progress: Called with the share of the work done and the objective so far.
    """
    started = time.perf_counter()
    if min_weight is None and min_mu is None and case.machine is None and not case.spots.min_mu.any():
        raise InputError(
            f"{case.name} has no minimum of its own (dij.minMU is 0); give --min-weight, --min-mu or --machine "
            "(min_weight or min_mu in Python), or a minimum of 0 for none"
        )
    limits = resolve_limits(case, min_weight=min_weight, min_mu=min_mu, max_weight=max_weight, max_mu=max_mu)

    from mmu_bridge.solve.driver import solve
    from mmu_bridge.solve.request import Request

    request = Request(
        method=choose_option(Method, method),
        effort=choose_option(Effort, effort),
        seed=seed,
        start=None if start is None else as_weights(case, start),
        normalize=normalize,
        rounds=rounds,
        steps=steps,
        momentum=momentum,
        guard=guard,
    )
    weights, history = solve(case, limits, request, progress)
    weights = round_to_resolution(case.spots, limits, weights)
    plan = Plan(case, weights, limits, request.settings(), time.perf_counter() - started, history, request.is_guarded)
    if any(structure.constraints for structure in case.structures) and not plan.constraints_met:
        log.warning("No plan was found that meets every hard constraint; this one comes closest.")
    return plan


def choose_option(choices: type[Choice], name: str) -> Choice:
    try:
        return choices(str(name).lower())
    except ValueError:
        raise InputError(f"the {choices.__name__.lower()} '{name}' is unknown; use {', '.join(choices)}") from None
