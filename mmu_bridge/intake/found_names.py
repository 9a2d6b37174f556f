"""Tell which of a patient's structures each name of a protocol will find, from their names alone."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mmu_bridge.dicom.read.folder import scan
from mmu_bridge.dicom.read.parsing import is_dicom_path
from mmu_bridge.dicom.read.selection import select
from mmu_bridge.dicom.read.structure_set import read_rois
from mmu_bridge.intake.cohort import tables_of
from mmu_bridge.intake.dicom_patient import chosen_rois, missing_structure_set
from mmu_bridge.intake.objectives import read_settings
from mmu_bridge.matrad.cst import read_left_out
from mmu_bridge.matrad.workspace import read_variables
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.structure import Structure, StructureKind
from mmu_bridge.model.name_matching import folded, is_likely_same, matches_of
from mmu_bridge.options.anatomy import ImportOptions
from mmu_bridge.runtime.assumptions import unsaid_assumptions
from mmu_bridge.settings.objectives_references import names_in_use
from mmu_bridge.settings.structure_names import Roster


class FoundName(NamedTuple):
    name: str
    """The protocol's."""
    structure: str
    """The patient's, or empty if the name finds none."""
    remark: str = ""


def found_names(source: Path, options: ImportOptions) -> list[FoundName]:
    """Match the protocol's names by the rules of planning. No CT is read, and no contour is filled."""
    if (file := read_settings(options.objectives)) is None:
        return []
    with unsaid_assumptions():  # planning says them
        drawn, empty, may_outline = _names(source, options)
    derived = [
        name for name, own in file.structures.items() if own.is_derived and folded(name) not in map(folded, drawn)
    ]
    grid = Grid(np.zeros(1), np.zeros(1), np.zeros(1), (1.0, 1.0, 1.0))
    known = [*drawn, *derived, *["BODY"] * (may_outline and "body" not in map(folded, [*drawn, *derived]))]
    roster = Roster(
        file.model_copy(update={"skip_missing": True}),
        [Structure(name, StructureKind.OAR, grid, np.zeros(0, np.int64)) for name in known],
        derive=False,
    )
    lists = [own.structure for _, own in file.entries()] + [names for own in file.ntcp for names in own.organ_names]
    wanted = {
        name: next((own for own in lists if own and matches_of(name, own[:1])), [name])
        for name in names_in_use(tables_of(options.objectives))
    }
    indices = {name: roster.look_up(names) for name, names in wanted.items()}
    unclaimed = [name for index, name in enumerate(drawn) if index not in indices.values()]

    def lacks_parts(index: int, within: tuple[int, ...] = ()) -> bool:
        """Tell whether a structure is derived from so little that planning will skip it."""
        if index < len(drawn) or known[index] not in derived or index in within:
            return False

        def is_missing(part: str) -> bool:
            return (own := roster.look_up([part])) is None or lacks_parts(own, (*within, index))

        entry = file.structures[known[index]]
        return (bool(entry.union) and all(map(is_missing, entry.union))) or any(map(is_missing, entry.intersect))

    def found(name: str, index: int | None) -> FoundName:
        if index is not None and lacks_parts(index):
            return FoundName(name, "", "derived from what is missing")
        if index is not None:
            how = (
                ""
                if index < len(drawn)
                else "derived"
                if known[index] in derived
                else "outlined on the CT, if no structure holds the body"
            )
            return FoundName(name, known[index], how)
        names = roster.aliases.all_of(wanted[name])
        if blank := [own for own in empty if any(matches_of(one, [own]) for one in names)]:
            return FoundName(name, "", f"'{blank[0]}' is empty")
        likely = [f"'{own}'" for own in unclaimed if any(is_likely_same(one, own) for one in names)]
        return FoundName(name, "", f"perhaps {' or '.join(likely)}" * bool(likely))

    return [found(*pair) for pair in indices.items()]


def _names(source: Path, options: ImportOptions) -> tuple[list[str], list[str], bool]:
    """Return the names of the drawn structures and of the empty ones, and whether a body may be outlined for them."""
    if not is_dicom_path(source):
        if not (cst := read_variables([source], ["cst"]).get("cst")):
            raise InputError(f"{source}: there is no 'cst'; save it too")
        return [row[1].text() for row in cst.rows() if len(row) > 1], [own.name for own in read_left_out(cst)], False
    contents = scan(source)
    chosen = select(contents, series=options.series, structure_set=options.structure_set, plan=options.plan)
    if chosen.structure_set is None:
        raise InputError(f"{source}: {missing_structure_set(contents)}")
    rois = chosen_rois(read_rois(chosen.structure_set.path), options.structures, options.exclude)
    drawn = [roi for roi in rois if roi.contours or roi.fault]
    has_outline = any(roi.kind is StructureKind.EXTERNAL for roi in drawn)
    return [roi.name for roi in drawn], [roi.name for roi in rois if roi not in drawn], not has_outline
