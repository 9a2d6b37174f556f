from typing import Any

from mmu_bridge.options.planning import Verifying
from mmu_bridge.options.spec import PathLike, takes
from mmu_bridge.workflows.verifying import verify_file


@takes(Verifying)
def verify(
    path: PathLike, *, min_mu: float | None = None, max_mu: float | None = None, machine: PathLike | None = None
) -> dict[str, Any]:
    """Check any vendor's scanned RT Ion Plan, and give what `verify --json` prints; "passed" is the verdict."""
    return verify_file(path, Verifying.among(locals()))
