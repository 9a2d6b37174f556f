"""Lay out a command's help, with its options by subject."""

from typing import Any

from typer.core import TyperCommand

SUBJECTS = {
    "Everyday options": "out dose weights objectives machine gantry hu_table min_mu min_weight max_time force",
    "Cohorts and trade-offs": "patients vary dry_run",
    "Limits on spots and delivery": "max_mu max_weight max_layers scale arc max_up_switches flash_dose",
    "Beams and spots": "couch isocenter spot_spacing range_shifter air_gap particle single_field max_beams "
    "transmission transmission_beams",
    "Another CT": "on adapt registration shift depths on_series on_structure_set",
    "Moving targets": "breathing period phases paintings max_interplay",
    "Dose already given": "earlier_dose earlier_scale earlier_fractions",
    "Doses to compare": "label dose_fractions dose_scale",
    "Robustness": "setup_error range_error scenarios",
    "Dose calculation": "dose_resolution all_matter let mcsquare protons scheduler",
    "Optimiser": "effort seed guard start normalize method methods tolerance rounds steps momentum",
    "Reading DICOM": "dicom series structure_set plan fraction_group structures exclude resolution",
    "Output": "template beam_doses physical_dose with_ct report as_json masks mask_format",
}
"""Each subject's options by their keywords, in the order in which they are shown."""
OTHERS = "Other options"
_SHORT_LIST = 8


def by_subject(options: list[Any]) -> dict[str, list[Any]]:
    named = {option.name: option for option in options}
    found = {title: [named.pop(name) for name in names.split() if name in named] for title, names in SUBJECTS.items()}
    return {title: own for title, own in (found | {OTHERS: list(named.values())}).items() if own}


class GroupedCommand(TyperCommand):
    # Typer keeps the types of these arguments private.
    def format_options(self, ctx: Any, formatter: Any) -> None:
        arguments, options = (
            [one for one in self.get_params(ctx) if one.param_type_name == kind] for kind in ("argument", "option")
        )
        sections = by_subject(options) if len(options) > _SHORT_LIST else {"Options": options}
        for title, parameters in ({"Arguments": arguments} | sections).items():
            if rows := [row for parameter in parameters if (row := parameter.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(rows)
