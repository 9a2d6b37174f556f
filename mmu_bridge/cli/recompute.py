from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from mmu_bridge.analysis.tables import figure, floored
from mmu_bridge.cli.flags import Out
from mmu_bridge.cli.progress import shown_progress
from mmu_bridge.options.anatomy import BreathingOptions, ImportOptions, RecomputeOptions, RescanOptions, Uncertainty
from mmu_bridge.options.monte_carlo import MonteCarloOptions

_PLANE_CELLS = (("depth_mm", "g"), ("central_gy", ".3f"), ("max_gy", ".3f"))


def recompute(
    folder: Annotated[Path, Argument(metavar="DICOM_DIR", help="CT, RTSTRUCT, ion plan and, to compare, its RT Dose.")],
    out: Out,
    options: RecomputeOptions,
    rescan_options: RescanOptions,
    monte_carlo_options: MonteCarloOptions,
    errors: Uncertainty,
    import_options: ImportOptions,
    breathing: BreathingOptions,
) -> None:
    """Compute a clinical plan's dose with a machine file; compare it with the planning system's, and with goals."""
    from mmu_bridge.analysis.breathing import breathing_lines
    from mmu_bridge.analysis.ntcp import ntcp_lines
    from mmu_bridge.analysis.plan_text import robustness_lines, scorecard_lines
    from mmu_bridge.analysis.rescan import rescan_lines
    from mmu_bridge.workflows.recomputing import recompute_plan

    with shown_progress("Computing dose") as progress:
        summary = recompute_plan(
            folder,
            out,
            import_options,
            options,
            rescan_options,
            monte_carlo_options,
            errors.combined_for(breathing).uncertainty,
            progress,
            breathing=breathing,
        )
    if rescan_options.is_water:
        print(*_water_lines(summary), f"Wrote {out}", sep="\n")
        return
    if summary["registrations"]:
        print(*rescan_lines(summary), sep="\n")
    if summary["scorecard"]:
        print(*scorecard_lines(summary["scorecard"], "Gy" if summary["rbe"] == 1 else "Gy(RBE)"), sep="\n")
    for line in ntcp_lines(summary["ntcp"]):
        print(line)
    if summary["robustness"]:
        print(*robustness_lines(summary["robustness"], summary["errors"]), sep="\n")
    for line in breathing_lines(summary):
        print(line)
    # The assumptions were said as they were made.
    if unsaid := [caution for caution in summary["cautions"] if not caution.startswith(("ASSUMED", "NOISY"))]:
        print(*unsaid, "", sep="\n")
    if run := summary["monte_carlo"]:
        print(run["statement"], *(caution for caution in summary["cautions"] if caution.startswith("NOISY")), sep="\n")
        print("Against our pencil beam:")
        print_comparisons(run["pencil_beam"])
        if not summary["registrations"]:
            print("Against the planning system:")
    print_comparisons(summary["comparisons"])
    holds = {True: "The plan holds. ", False: "The plan does NOT HOLD. ", None: ""}[summary["holds"]]
    print(holds + {True: "Agrees. ", False: "DIFFERS. ", None: ""}[summary["agrees"]] + summary["verdict"])
    print(f"Wrote {out}")


def _water_lines(summary: dict[str, Any]) -> Iterator[str]:
    from mmu_bridge.analysis.tables import table_lines

    cells = [
        (str(beam["number"]), *(format(plane[key], form) for key, form in _PLANE_CELLS), plane["file"])
        for beam in summary["beams"]
        for plane in beam["planes"]
    ]
    yield from table_lines([("Beam", "Depth, mm", "On the axis, Gy", "Highest, Gy", "File"), *cells])
    yield f"Doses are physical, for one fraction, with the isocentre {summary['isocenter_depth_mm']:g} mm deep."
    if run := summary["monte_carlo"]:
        yield from (run["statement"], *(caution for caution in summary["cautions"] if caution.startswith("NOISY")))


def print_comparisons(rows: list[dict[str, Any]]) -> None:
    for row in rows:
        gammas = (f"{floored(g['passed_percent']):>5} % at {g['percent']:g} % / {g['mm']:g} mm" for g in row["gamma"])
        part = f"; in {row['covered_percent']:.0f} % of the field" if round(row["covered_percent"]) < 100 else ""
        off = figure(100 * row["high_dose_ratio"] - 100, "+.1f")
        print(f"{row['name']:8} gamma {', '.join(gammas)}; high dose {off} %{part}")
