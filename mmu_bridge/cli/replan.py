from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from mmu_bridge.analysis.tables import figure, print_table, time_form
from mmu_bridge.cli.flags import Out
from mmu_bridge.cli.progress import shown_progress
from mmu_bridge.cli.recompute import print_comparisons
from mmu_bridge.cli.status import end_with
from mmu_bridge.options.anatomy import ImportOptions, ReplanOptions


def replan(
    folder: Annotated[Path, Argument(metavar="DICOM_DIR", help="CT, RTSTRUCT and ion plan.")],
    out: Out,
    options: ReplanOptions,
    import_options: ImportOptions,
) -> None:
    """Keep a clinical plan's dose, but in less time, under a larger minimum or scaled."""
    from mmu_bridge.analysis.breathing import breathing_lines
    from mmu_bridge.analysis.delivery import EXAMPLE_TIMING
    from mmu_bridge.analysis.ntcp import model_lines
    from mmu_bridge.workflows.replanning import replan_clinical

    with shown_progress("Replanning") as progress:
        summary, written = replan_clinical(folder, out, import_options, options, progress)
    before, after = _column(summary["original"]), _column(summary)
    original = "Original" if options.scale == 1 else f"Original x {options.scale:g}"
    print_table([("", original, "Replanned"), *((name, before[name], after[name]) for name in after)])
    if summary["timing_is_example"]:
        print(EXAMPLE_TIMING)
    print()
    if summary["ntcp"]:
        print(*model_lines(summary["ntcp"]), sep="\n")
    for line in breathing_lines(summary):
        print(line)
    print_comparisons(summary["comparisons"])
    if summary["settings"]["method"] == "unchanged" and options.paintings is not None:
        print("\nThe original's spots can be painted so, and are kept.")
    elif summary["settings"]["method"] == "unchanged":
        print("\nThe original keeps all these limits, so its spots are unchanged.")
    print("", *summary["cautions"], f"Wrote {', '.join(path.name for path in written)} to {out}", sep="\n")
    first_rank_met = not summary["scorecard"] or summary["scorecard"]["first_rank_met"]
    end_with(
        passed=summary["constraints_met"] and first_rank_met and (summary["interplay"] or {}).get("met") is not False
    )


def _column(summary: dict[str, Any]) -> dict[str, str]:
    seconds = summary["delivery_time"] and summary["delivery_time"]["total_s"]
    cells = {
        "Deliverable": "yes" if summary["deliverable"] else "NO",
        "Delivery, s": figure(seconds, time_form(seconds)),
        "Layers": f"{summary['layers_used']:,}",
        "Spots": f"{summary['spots_used']:,}",
        "Least MU": f"{summary['mu_range'][0]:.4g}",
        "Maximum dose": f"{summary['max_dose_gy']:,.2f}",
    }
    cells["Paintings"] = " to ".join(map(str, sorted(set(summary["paintings"]))))
    for own in (summary["interplay"] or {}).get("targets", ()):
        cells[f"{own['structure']} D5 - D95 in a fraction, %"] = f"{own['in_4d_dose'] + own['added']:.1f}"
    cells |= {f"NTCP({own['name']}), %": figure(own["percent"], ".1f") for own in summary["ntcp"]}
    names = {
        "min_gy": "minimum",
        "d95_gy": "D95",
        "d2_gy": "D2",
        "worst_d95_gy": "worst D95",
        "worst_d2_gy": "worst D2",
    }
    targets = [row for row in summary["structures"] if row["type"] == "TARGET"]
    return cells | {
        f"{row['name']} {name}": f"{row[key]:,.2f}"
        for row in targets
        for key, name in names.items()
        if row[key] is not None
    }
