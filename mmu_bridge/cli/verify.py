"""mmu-bridge verify"""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from mmu_bridge.cli.flags import Json
from mmu_bridge.cli.status import end_with
from mmu_bridge.cli.tables import figure, print_table
from mmu_bridge.options.planning import Verifying

_MOST_LINES = 20


def verify(
    plan: Annotated[Path, Argument(metavar="PLAN.dcm", help="A scanned RT Ion Plan from any system.")],
    options: Verifying,
    as_json: Json = False,
) -> None:
    """Check a DICOM plan's spots against the limits, and its metersets against each other."""
    from mmu_bridge.api.verify import verify

    result = verify(plan, **vars(options))
    if as_json:
        print(json.dumps(result, indent=2))
    else:
        _print_result(result)
    end_with(passed=result["passed"])


def _print_result(result: dict[str, Any]) -> None:
    rows = [
        (
            str(beam["number"]),
            beam["name"],
            f"{beam['meterset']:.7g} {beam['unit']}",
            str(beam["layers"]),
            f"{beam['spots']:,}",
            *(figure(beam[end], "#.3g" if (beam[end] or 0) < 1 else ".2f") for end in ("smallest_mu", "largest_mu")),
            figure(beam["spots_outside_limits"], ","),
        )
        for beam in result["beams"]
    ]
    print_table([("Beam", "Name", "Meterset", "Layers", "Spots", "Smallest MU", "Largest MU", "Outside"), *rows])
    print()
    for label, key in (("Note", "notes"), ("Inconsistent", "inconsistencies"), ("Violation", "violations")):
        for line in result[key][:_MOST_LINES]:
            print(f"{label}: {line}")
        if len(result[key]) > _MOST_LINES:
            print(f"{label}: {len(result[key]) - _MOST_LINES:,} more, which --json lists")
    for spot in result["worst_spots"]:
        print(
            f"  beam {spot['beam']}, {spot['energy_mev']:g} MeV, at ({spot['x_mm']:.1f}, {spot['y_mm']:.1f}) mm: "
            f"{spot['mu']:.7g} MU, limit {spot['limit_mu']:.7g}"
        )
    print("PASSED" if result["passed"] else "FAILED")
