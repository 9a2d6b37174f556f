from collections.abc import Callable

from numpy.typing import ArrayLike

from mmu_bridge.intake.building import under_protocol
from mmu_bridge.intake.protocol import Protocol
from mmu_bridge.model.case import Case
from mmu_bridge.model.plan import Plan
from mmu_bridge.options.common import Goals
from mmu_bridge.options.planning import SolverOptions, SpotLimits
from mmu_bridge.options.spec import PathLike, takes
from mmu_bridge.workflows.planning import optimized_plan


@takes(Goals, SpotLimits, SolverOptions)
def optimize(
    case: Case,
    *,
    objectives: PathLike | Protocol | None = None,
    min_weight: ArrayLike | None = None,
    min_mu: ArrayLike | None = None,
    max_weight: ArrayLike | None = None,
    max_mu: ArrayLike | None = None,
    max_layers: int | None = None,
    max_time: float | None = None,
    paintings: int | str | None = None,
    max_interplay: float | None = None,
    arc: bool = False,
    max_up_switches: int | None = None,
    flash_dose: float | None = None,
    method: str = "graduated",
    effort: str = "normal",
    seed: int = 0,
    start: Plan | ArrayLike | PathLike | None = None,
    normalize: str | None = None,
    single_field: bool = False,
    max_beams: int | None = None,
    rounds: int | None = None,
    steps: int | None = None,
    momentum: float | None = None,
    guard: bool = True,
    progress: Callable[[float, float], None] | None = None,
) -> Plan:
    """Find weights that minimise the case's objective, each 0 or within its limits.

    `objectives` replaces the case's protocol for this plan, and `start` may be an earlier plan of the same case.
    `progress` is called with the share of the work done and the objective so far.
    """
    limit_options, solver_options = SpotLimits.among(locals()), SolverOptions.among(locals())
    case = under_protocol(case, Goals.among(locals()).objectives, needs_spots=True)
    return optimized_plan(case, limit_options, solver_options, progress)
