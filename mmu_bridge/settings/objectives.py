"""Putting an objectives file's entries on a case's structures."""

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

from mmu_bridge.model.constraint import Constraint, ConstraintKind
from mmu_bridge.model.errors import InputError, located, nearest_names
from mmu_bridge.model.goals import Goal, parse_goal
from mmu_bridge.model.grid import Grid
from mmu_bridge.model.objective import Objective, ObjectiveKind, Side
from mmu_bridge.model.structure import Structure, StructureKind, resolve_overlap
from mmu_bridge.settings.objectives_file import ConstraintEntry, ObjectiveEntry, ObjectivesFile

_SIDES = {"<=": Side.OVER, ">=": Side.UNDER, "=": Side.BOTH}


def apply_objectives(
    file: ObjectivesFile, structures: Sequence[Structure], fractions: int, grid: Grid
) -> tuple[Structure, ...]:
    """The structures with the file's types, priorities and objectives. Volumes in cc are measured on `grid`."""
    structures = list(structures)
    for name, settings in file.structures.items():
        with located(f"structures.{name}"):
            index = find_structure(name, structures)
        old = structures[index]
        priority = old.priority if settings.priority is None else settings.priority
        structures[index] = replace(old, kind=settings.type or old.kind, priority=priority)
    if not file.replaces_objectives:
        return tuple(structures)
    # Overlap, and with it the size of each structure, depends on which ones have objectives; so first place
    # them all as if no size mattered.
    placed = _place(file, structures, fractions, [math.inf] * len(structures))
    if not any(parse_goal(entry.goal).volume_is_cc for entry in (*file.objective, *file.constraint) if entry.goal):
        return placed
    voxels = resolve_overlap(placed, [structure.voxels_on(grid) for structure in placed], grid)
    return _place(file, structures, fractions, [own.size * grid.voxel_volume_cc for own in voxels])


def find_structure(name: str, structures: Sequence[Structure]) -> int:
    """The one structure with that name, or failing that with that name in another letter case."""

    def folded(text: str) -> str:
        return unicodedata.normalize("NFKC", text).strip().casefold()

    names = [structure.name for structure in structures]
    matches = [i for i, known in enumerate(names) if known == name]
    matches = matches or [i for i, known in enumerate(names) if folded(known) == folded(name)]
    if not matches:
        raise InputError(f"there is no structure '{name}'; the nearest names are {nearest_names(name, names)}")
    if len(matches) > 1:
        raise InputError(f"{len(matches)} structures are called '{name}'; rename one")
    return matches[0]


def _place(
    file: ObjectivesFile, structures: list[Structure], fractions: int, volumes_cc: list[float]
) -> tuple[Structure, ...]:
    objectives: list[list[Objective]] = [[] for _ in structures]
    constraints: list[list[Constraint]] = [[] for _ in structures]
    for table, entries in (("objective", file.objective), ("constraint", file.constraint)):
        for number, entry in enumerate(entries, 1):
            with located(f"{table} no. {number}"):
                index = find_structure(entry.structure, structures)
                if structures[index].kind is StructureKind.IGNORED:
                    raise InputError(
                        f"'{entry.structure}' has the type IGNORED; give it another under [structures] in this file"
                    )
                if isinstance(entry, ObjectiveEntry):
                    objectives[index].append(_objective(entry, fractions, volumes_cc[index]))
                elif isinstance(entry, ConstraintEntry):
                    constraints[index].append(_constraint(entry, fractions, volumes_cc[index]))
    return tuple(
        replace(structure, objectives=tuple(own), constraints=tuple(hard))
        for structure, own, hard in zip(structures, objectives, constraints, strict=True)
    )


def _volume_percent(goal: Goal, structure_cc: float) -> float:
    if not goal.volume_is_cc:
        return goal.volume
    if goal.volume > structure_cc:
        raise InputError(f"{goal.volume:g} cc is more than the structure's {structure_cc:.3g} cc; lower it")
    return 100 * goal.volume / structure_cc if goal.volume else 0.0


def _objective(entry: ObjectiveEntry, fractions: int, structure_cc: float) -> Objective:
    if entry.type is not None:
        return Objective(
            entry.type,
            entry.dose / fractions,
            entry.penalty,
            entry.volume,
            entry.exponent,
            entry.quadratic,
            robustness=entry.robustness,
        )
    goal = parse_goal(entry.goal or "")
    kind = {
        "dvh": ObjectiveKind.MAX_DVH if goal.relation == "<=" else ObjectiveKind.MIN_DVH,
        "mean": ObjectiveKind.MEAN_DOSE,
        "max": ObjectiveKind.SQUARED_OVERDOSING,
        "min": ObjectiveKind.SQUARED_UNDERDOSING,
        "eud": ObjectiveKind.EUD,
        "uniform": ObjectiveKind.SQUARED_DEVIATION,
    }[goal.figure]
    return Objective(
        kind,
        goal.course_dose_gy / fractions,
        entry.penalty,
        _volume_percent(goal, structure_cc),
        goal.exponent,
        quadratic=goal.figure == "mean",
        side=_SIDES[goal.relation] if goal.figure in ("mean", "eud") else Side.BOTH,
        robustness=entry.robustness,
        goal=(entry.goal or "").strip(),
    )


def _constraint(entry: ConstraintEntry, fractions: int, structure_cc: float) -> Constraint:
    if entry.type is not None:
        scale = 1 if entry.type is ConstraintKind.DVH else fractions
        return Constraint(
            entry.type, entry.min / scale, entry.max / scale, entry.dose / fractions, entry.exponent, entry.robustness
        )
    goal = parse_goal(entry.goal or "")
    if goal.figure == "uniform":
        raise InputError(f"no plan can meet '{entry.goal}' in every voxel; make it an objective, or use Dmin and Dmax")
    kinds = {"dvh": ConstraintKind.DVH, "mean": ConstraintKind.MEAN_DOSE, "eud": ConstraintKind.EUD}
    dose_gy = goal.course_dose_gy / fractions
    bound = _volume_percent(goal, structure_cc) if goal.figure == "dvh" else dose_gy
    return Constraint(
        kinds.get(goal.figure, ConstraintKind.DOSE),
        lower=0.0 if goal.relation == "<=" else bound,
        upper=math.inf if goal.relation == ">=" else bound,
        dose_gy=dose_gy if goal.figure == "dvh" else 0.0,
        exponent=goal.exponent,
        robustness=entry.robustness,
        goal=(entry.goal or "").strip(),
    )
