from numpy.typing import ArrayLike

from mmu_bridge.intake.building import under_protocol
from mmu_bridge.intake.protocol import Protocol
from mmu_bridge.model.case import Case
from mmu_bridge.model.plan import Plan
from mmu_bridge.options.common import Goals
from mmu_bridge.options.planning import SpotLimits
from mmu_bridge.options.spec import PathLike, takes
from mmu_bridge.workflows.planning import given_plan


@takes(Goals, SpotLimits)
def evaluate(
    case: Case,
    weights: ArrayLike | PathLike,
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
) -> Plan:
    """Judge spot weights: the plan gives their `objective` and says whether they are `deliverable`.

    `weights` are 1e6 particles per fraction in dij order, or a MAT-file with `w` or `resultGUI.w`. With no minimum
    given, the one that a weights.mat of ours records applies, and so does what it records of delivery. With a machine,
    they are rounded to its MU resolution.
    """
    case = under_protocol(case, Goals.among(locals()).objectives, needs_spots=False)
    return given_plan(case, weights, SpotLimits.among(locals()))
