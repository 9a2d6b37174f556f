from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from mmu_bridge.model.errors import InputError
from mmu_bridge.model.plan import Plan
from mmu_bridge.results.labels import label_plans

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(plans: Plan | Mapping[str, Plan], kind: str = "dvh") -> "Figure":
    """Return one of the report's plots as a matplotlib Figure; keep it with `savefig`.

    Args:
        plans: One plan, or for an overlay several plans of one case by their labels.
        kind: "dvh", "mu" or "convergence"; for one plan also "dose", "spots", "arc", "dose_rate" or "let".
    """
    from mmu_bridge.analysis.plots import arc, charts, dose_planes, dose_rate, let, spot_maps

    overlays = {"dvh": charts.plot_dvh, "mu": charts.plot_mu, "convergence": charts.plot_convergence}
    singles: dict[str, Callable[[Plan], Figure]] = {"dose": dose_planes.plot_dose, "spots": spot_maps.plot_spots}
    singles |= {"arc": arc.plot_arc, "dose_rate": dose_rate.plot_dose_rate, "let": let.plot_let}
    labelled, kind = label_plans(plans), str(kind).lower()
    if kind == "convergence" and not any(plan.history for plan in labelled.values()):
        raise InputError("only a plan from `optimize` has a convergence to plot")
    if kind in overlays:
        return overlays[kind](labelled)
    if kind not in singles:
        raise InputError(f"the plot '{kind}' is unknown; use {', '.join([*overlays, *singles])}")
    if len(labelled) > 1:
        raise InputError(f"the plot '{kind}' shows one plan; plot each by itself")
    return singles[kind](*labelled.values())
