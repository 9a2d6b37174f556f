from pathlib import Path

from mmu_bridge.model.plan import Plan
from mmu_bridge.options.planning import Exporting
from mmu_bridge.options.spec import PathLike, takes
from mmu_bridge.results.folder import ResultFolder


@takes(Exporting)
def write_results(
    plan: Plan,
    folder: PathLike,
    *,
    template: PathLike | None = None,
    physical_dose: bool = False,
    beam_doses: bool = False,
    with_ct: bool = False,
    report: bool = True,
    force: bool = False,
) -> list[Path]:
    """Write all that the `optimize` and `export` commands write, whole or not at all, and give the paths."""
    return ResultFolder(folder, Exporting.among(locals())).write(plan)
