"""Put an objectives file's entries on a case's structures."""

import math
from collections.abc import Sequence
from dataclasses import replace

from mmu_bridge.model.biology.ntcp import Ntcp
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.structure import LeftOut, Structure, StructureKind, resolve_overlap
from mmu_bridge.model.geometry.study import Image
from mmu_bridge.model.goals.clinical import RankedGoal
from mmu_bridge.model.goals.constraint import ConstraintKind
from mmu_bridge.model.goals.demands import Demands, PlacedProtocol
from mmu_bridge.model.goals.metrics import Side
from mmu_bridge.model.goals.objective import ObjectiveKind
from mmu_bridge.model.goals.omissions import Omission, missing_names
from mmu_bridge.model.goals.rates import RateGoal
from mmu_bridge.model.goals.scope import PLAN_ONLY, WHOLE, BeamRole, Role
from mmu_bridge.model.name_matching import folded, matches_of
from mmu_bridge.runtime.assumptions import assume
from mmu_bridge.runtime.memo import Memo
from mmu_bridge.settings.ntcp import models_named
from mmu_bridge.settings.objectives_entries import ConstraintEntry, Entry, GoalEntry, ObjectiveEntry, Placement
from mmu_bridge.settings.objectives_file import ObjectivesFile
from mmu_bridge.settings.skipped import ntcp_models, omissions_of
from mmu_bridge.settings.structure_names import Roster
from mmu_bridge.settings.text import Mistakes

_FAR_ABOVE = 1.5
"""Times the highest prescription. A V75 beyond this limits nothing, so it was probably meant in percent."""
_FAR_OFF = (1 / 30, 10)
"""A dose outside these multiples of the prescription is nearer to a slip between Gy and cGy than to any usual limit."""
_FITS_PRESCRIPTION = (0.85, 1.03)
"""The default safeguards hold a target between these shares, so a goal outside them belongs to another prescription."""

Found = list[tuple[str, Entry, int]]
"""Each entry with its place in the file, and the index of its structure."""


def apply_objectives(
    file: ObjectivesFile,
    drawn: Sequence[Structure],
    stored: PlacedProtocol,
    grid: Grid,
    memo: Memo | None = None,
    left_out: Sequence[LeftOut] = (),
    ct: Image | None = None,
) -> tuple[tuple[Structure, ...], PlacedProtocol]:
    """Return the structures as the file has them, followed by the derived ones, and what it asks of each.

    `stored` has the number of fractions, and holds unless the file replaces it. Volumes in cc are measured on `grid`.
    """
    roster = Roster(file, drawn, memo, ct=ct)
    with Mistakes() as mistakes:
        prescribed, found = _prescribed_gy(roster, file, mistakes), _found(roster, file, mistakes)
    structures = _with_targets(roster, prescribed, found)
    demands = [*stored.demands, *(Demands() for _ in roster.new)]
    models = ntcp_models(file, roster, left_out)
    if file.replaces_objectives:
        if file.prescribe == "this_plan":
            found = _of_this_plan(found, structures, prescribed)
        demands = _demands(structures, prescribed, found, stored.fractions, grid, _alpha_betas(file, roster, found))
        _account_for_other_prescriptions(structures, prescribed, found, is_plan_only=file.prescribe == "this_plan")
        demands, skipped = _with_ntcp_goals(demands, file, roster, models)
        scope = PLAN_ONLY if file.prescribe == "this_plan" else WHOLE
        stored = replace(stored, omissions=tuple(skipped), prescribed=scope, ntcp=())
    elif any(own.alpha_beta for own in file.structures.values()):
        raise InputError("alpha_beta is about this file's own goals; add them")
    if twice := {own.name for own in models if own not in stored.ntcp} & {own.name for own in stored.ntcp}:
        raise InputError(f"the case has another NTCP model with the name '{min(twice)}'; rename this one")
    stored = replace(stored, ntcp=tuple(dict.fromkeys([*stored.ntcp, *models])))
    if file.replaces_objectives or file.beam:
        roles = _beam_roles(structures, roster, file)
        demands = [replace(own, beam_roles=tuple(role)) for own, role in zip(demands, roles, strict=True)]
    if file.replaces_objectives or "dirty_let_kev_um" in file.model_fields_set:
        stored = replace(stored, dirty_kev_um=file.dirty_let_kev_um)
    if file.replaces_objectives or "safeguards" in file.model_fields_set:
        stored = replace(stored, safeguards=file.safeguards.shares)
    omissions = omissions_of(file, roster, left_out)
    _account_for_missing(missing_names(omissions), file, left_out)
    for index, own in enumerate(structures):
        if lacks := [part.structure for part in omissions if part.leaves_partial and part.part_of == own.name]:
            structures[index] = replace(own, lacks=tuple(dict.fromkeys([*own.lacks, *lacks])))
    return tuple(structures), replace(stored, demands=tuple(demands)).omitting(omissions)


def _of_this_plan(found: Found, structures: list[Structure], prescribed: dict[int, float]) -> Found:
    """Make what is asked of this plan's targets follow its prescription, unless an entry says otherwise.

    A target that is asked for no dose may be the earlier course's, so only its doses in percent follow.
    """
    treated = {index for _, entry, index in found if _asks_for_dose(entry)} | prescribed.keys()

    def following(entry: Entry, index: int) -> Entry:
        is_own = index in treated or (entry.spelled and entry.spelled.dose_percent)
        follows = is_own and structures[index].kind is StructureKind.TARGET
        return (
            entry.model_copy(update={"this_plan_only": True})
            if follows and "this_plan_only" not in entry.model_fields_set
            else entry
        )

    return [(place, following(entry, index), index) for place, entry, index in found]


def _alpha_betas(file: ObjectivesFile, roster: Roster, found: Found) -> dict[int | None, float]:
    """Return the file's alpha/beta of each structure, or else its cst's. matRad's default is no one's choice."""
    given = {roster.look_up([name]): own.alpha_beta for name, own in file.structures.items() if own.alpha_beta}
    for _, entry, index in found:
        own, equivalent = roster.structures[index], entry.spelled and entry.spelled.equivalent
        is_open = equivalent and not equivalent.alpha_beta_gy and index not in given
        if is_open and own.tissue != Structure.tissue and min(own.tissue) > 0:
            given[index] = own.tissue[0] / own.tissue[1]
            assume(f"The alpha/beta of '{own.name}' is {given[index]:.3g} Gy, from alphaX and betaX in its cst.")
    return given


def _with_ntcp_goals(
    demands: list[Demands], file: ObjectivesFile, roster: Roster, models: dict[Ntcp, bool]
) -> tuple[list[Demands], list[Omission]]:
    """Put each goal on an NTCP with the first of its organs, and list what has to be skipped.

    A sum is still minimised without a model that gives no number. A limit on the sum would mean something else.
    """
    demands, skipped, names = list(demands), [], [own.name for own in roster.structures]
    with Mistakes() as mistakes:
        for place, entry in ((place, entry) for place, entry in file.entries() if entry.is_on_ntcp):
            with mistakes.at(place):
                assert isinstance(entry, GoalEntry)
                goal = entry.placed(Placement())
                assert isinstance(goal, RankedGoal)
                own = _models_of(entry, goal.spelled.names, roster, list(models))
                label = ", ".join(dict.fromkeys(organ.structure for model in own for organ in model.organs))
                usable = [model for model in own if not model.reason]
                for model in (model for model in own if model.reason):
                    reason = f"NTCP({model.name}) has no number, as {model.reason}"
                    if not file.skip_missing:
                        raise InputError(f"{reason}; correct that, or set skip_missing = true")
                    asked = f"NTCP({model.name}) in {entry.wording}" if goal.is_open and usable else entry.wording
                    skipped.append(
                        Omission(label, asked, reason, goal.rank, fails_plan=goal.rank == 1 and models[model])
                    )
                if usable and (goal.is_open or usable == own):
                    index = names.index(usable[0].organs[0].structure)
                    goal = replace(goal, models=tuple(model.name for model in usable))
                    demands[index] = replace(demands[index], goals=(*demands[index].goals, goal))
    return demands, skipped


def _models_of(entry: GoalEntry, named: Sequence[str], roster: Roster, models: list[Ntcp]) -> list[Ntcp]:
    """Return the models that a goal names. If it names none, they are all those of its structure, or else all."""
    found = models_named(named, models)
    if not entry.structure:
        return found
    name = entry.structure[0] if (index := roster.find(entry.structure)) is None else roster.structures[index].name
    own = [model for model in found if any(folded(organ.structure) == folded(name) for organ in model.organs)]
    if not own:
        raise InputError(f"'{name}' is an organ of none of its NTCP models; correct the structure, or leave it out")
    return found if named else own


def _account_for_missing(names: Sequence[str], file: ObjectivesFile, left_out: Sequence[LeftOut]) -> None:
    rois, skipped = [own.name for own in left_out], "so what the objectives file asks there is skipped"
    empty = [name for name in names if any(matches_of(one, rois) for one in file.aliases.all_of([name]))]
    if absent := [name for name in names if name not in empty]:
        assume(f"The patient has no {', '.join(absent)}, {skipped}.")
    if empty:
        assume(f"The structure set has an empty {', '.join(empty)}, {skipped}.")


def _beam_roles(structures: list[Structure], roster: Roster, file: ObjectivesFile) -> list[list[BeamRole]]:
    """Return what each structure is to the beams. The shares are kept with the targets."""
    shares = [BeamRole(entry.number, Role.SHARE, entry.share) for entry in file.beam if entry.share]
    roles = [list(shares if structure.kind is StructureKind.TARGET else ()) for structure in structures]
    with Mistakes() as mistakes:
        for number, entry in enumerate(file.beam, 1):
            with mistakes.at(f"beam no. {number}"):
                targets, avoided = ([roster.find([name]) for name in own] for own in (entry.targets, entry.avoid))
                if targets and all(index is None for index in targets):
                    raise InputError("the patient has none of its targets; name one that is there")
                named = dict.fromkeys(targets, BeamRole(entry.number, Role.TARGET))
                if named.keys() & set(avoided) - {None}:
                    raise InputError("a structure is both among its targets and avoided; remove one")
                named |= dict.fromkeys(avoided, BeamRole(entry.number, Role.AVOID, entry.margin_mm))
                for index, role in named.items():
                    if index is not None:
                        roles[index].append(role)
    return roles


def _prescribed_gy(roster: Roster, file: ObjectivesFile, mistakes: Mistakes) -> dict[int, float]:
    """Return each prescription for the course, by the structure's index."""
    prescribed: dict[int, float] = {}
    for name, dose_gy in file.prescription.items():
        with mistakes.at(f"prescription.{name}"):
            if (index := roster.find([name])) in prescribed:
                raise InputError(f"'{roster.structures[index].name}' has a prescription already; remove one")
            if index is not None:
                prescribed[index] = dose_gy
    return prescribed


def _found(roster: Roster, file: ObjectivesFile, mistakes: Mistakes) -> Found:
    found = []
    for place, entry in file.entries():
        with mistakes.at(place):
            if not entry.is_on_ntcp and (index := roster.find(entry.structure)) is not None:
                found.append((place, entry, index))
    return found


def _with_targets(roster: Roster, prescribed: dict[int, float], found: Found) -> list[Structure]:
    """Make a target of each structure that is prescribed or asked for dose, unless the file gives it another type.

    Objectives and constraints leave a drawn structure's type as matRad has it.
    """
    structures = list(roster.structures)
    asking = {i for _, entry, i in found if _asks_for_dose(entry) and (isinstance(entry, GoalEntry) or i in roster.new)}
    for index, structure in enumerate(structures):
        source = roster.sources.get(index)
        is_like_source = source is not None and structures[source].kind is StructureKind.TARGET
        is_open = structure.kind is StructureKind.OAR and index not in roster.typed
        if index in prescribed or (is_open and (index in asking or is_like_source)):
            structures[index] = replace(structure, kind=StructureKind.TARGET)
    return structures


def _asks_for_dose(entry: Entry) -> bool:
    if not entry.quantity.is_dose:
        return False
    if goal := entry.spelled:
        return goal.is_dose and goal.relation != "<=" and bool(goal.course_dose_gy or goal.dose_percent)
    if isinstance(entry, ObjectiveEntry):
        is_two_sided = entry.type is ObjectiveKind.SQUARED_DEVIATION
        return entry.dose > 0 and (is_two_sided or entry.placed(Placement()).side is Side.UNDER)
    return isinstance(entry, ConstraintEntry) and entry.min > 0


def _demands(
    structures: list[Structure],
    prescribed: dict[int, float],
    found: Found,
    fractions: int,
    grid: Grid,
    alpha_betas: dict[int | None, float],
) -> list[Demands]:
    references = _references_gy(structures, prescribed, found)
    highest_gy = max(references.values(), default=0.0)
    _account_for_doubts(structures, references, found)
    # Overlap, and with it the size of each structure, depends on which ones have objectives; so first place
    # them all as if no size mattered.
    placements = [
        Placement(fractions, references.get(index, highest_gy), math.inf, alpha_betas.get(index, 0.0))
        for index in range(len(structures))
    ]
    placed = _placed(structures, found, placements)
    if any(entry.spelled and entry.spelled.volume_is_cc for _, entry, _ in found if not isinstance(entry, GoalEntry)):
        voxels = resolve_overlap(
            structures, [s.voxels_on(grid) for s in structures], [own.is_optimised for own in placed], grid
        )
        pairs = zip(placements, voxels, strict=True)
        placed = _placed(
            structures, found, [replace(on, volume_cc=own.size * grid.voxel_volume_cc) for on, own in pairs]
        )
    floors_gy = [
        _highest_floor_gy(own, fractions) * (s.kind is StructureKind.TARGET)
        for s, own in zip(structures, placed, strict=True)
    ]
    return [replace(own, prescribed_gy=prescribed.get(i, floors_gy[i]) / fractions) for i, own in enumerate(placed)]


def _references_gy(structures: list[Structure], prescribed: dict[int, float], found: Found) -> dict[int, float]:
    """Return what 100 % is in each target: its prescription, or else the uniform dose of its objectives."""
    uniform = sorted(
        (entry.uniform_gy, index)
        for _, entry, index in found
        if isinstance(entry, ObjectiveEntry) and entry.uniform_gy and structures[index].kind is StructureKind.TARGET
    )
    return {index: dose_gy for dose_gy, index in uniform} | prescribed


def _account_for_doubts(structures: list[Structure], references: dict[int, float], found: Found) -> None:
    highest_gy = max(references.values(), default=math.inf)
    asked_gy = [_dose_gy(entry) for _, entry, _ in found if _asks_for_dose(entry)]
    level_gy = max(references.values(), default=max(asked_gy, default=0.0))
    for _, entry, index in found:
        if level_gy and (dose_gy := _dose_gy(entry)) and _is_far_off(entry, dose_gy / level_gy):
            assume(
                f"In '{structures[index].name}', '{entry.wording}' is read as {dose_gy:g} Gy, which is far from the "
                f"prescription of {level_gy:g} Gy. Check whether Gy or cGy was meant."
            )
        if (goal := entry.spelled) is None:
            continue
        said = f"In '{structures[index].name}', '{entry.goal}' is read"
        if goal.is_gy_assumed and goal.course_dose_gy > _FAR_ABOVE * highest_gy:
            assume(
                f"{said} in Gy, far above the prescription. If it means percent, put % after {goal.course_dose_gy:g}."
            )
        has_choice = index not in references and len(set(references.values())) > 1
        if goal.dose_percent and has_choice and structures[index].kind is StructureKind.TARGET:
            assume(f"{said} in percent of the highest prescription, {highest_gy:g} Gy, as it has none of its own.")


def _account_for_other_prescriptions(
    structures: list[Structure], prescribed: dict[int, float], found: Found, *, is_plan_only: bool
) -> None:
    """Name each target whose coverage is in Gy and does not fit its prescription, as when only that was changed."""
    for index, dose_gy in prescribed.items():
        asked = [
            (goal.course_dose_gy or (goal.dose_percent or 0) * dose_gy / 100, goal, entry)
            for _, entry, own in found
            if own == index and isinstance(entry, GoalEntry) and _asks_for_dose(entry) and (goal := entry.spelled)
            if entry.beam is None and entry.this_plan_only == is_plan_only and not goal.equivalent
        ]
        if not asked:
            continue
        most_gy, goal, entry = max(asked, key=lambda own: own[0])
        share = round(most_gy / dose_gy, 6)
        if goal.course_dose_gy and not _FITS_PRESCRIPTION[0] <= share <= _FITS_PRESCRIPTION[1]:
            assume(
                f"In '{structures[index].name}', '{entry.wording}' asks for {100 * share:.0f} % of the prescription of "
                f"{dose_gy:g} Gy, and is followed as it stands. Give it in percent if it is to follow the prescription."
            )


def _dose_gy(entry: Entry) -> float:
    """Return the highest dose for the course that an entry names in Gy, or 0."""
    if not entry.quantity.is_dose:
        return 0.0
    if goal := entry.spelled:
        return goal.course_dose_gy
    if isinstance(entry, ConstraintEntry) and entry.type is not ConstraintKind.DVH:
        return entry.max if math.isfinite(entry.max) else entry.min
    return entry.dose if isinstance(entry, ObjectiveEntry | ConstraintEntry) else 0.0


def _is_far_off(entry: Entry, share: float) -> bool:
    """Tell whether a dose looks like a slip. An organ may well be allowed next to nothing, so a low upper limit is
    doubted only if it was given in cGy."""
    may_be_slip = _asks_for_dose(entry) or "cg" in (entry.goal or "").lower()
    return share > _FAR_OFF[1] or (share < _FAR_OFF[0] and may_be_slip)


def _placed(structures: list[Structure], found: Found, placements: list[Placement]) -> list[Demands]:
    placed = [Demands()] * len(structures)
    with Mistakes() as mistakes:
        for place, entry, index in found:
            own, on = placed[index], placements[index]
            with mistakes.at(place):
                if structures[index].kind is StructureKind.IGNORED:
                    raise InputError(
                        f"'{structures[index].name}' has the type IGNORED; give it another under [structures] here"
                    )
                if isinstance(entry, GoalEntry):
                    if isinstance(goal := entry.placed(on), RateGoal):
                        placed[index] = replace(own, rate_goals=(*own.rate_goals, goal))
                    else:
                        placed[index] = replace(own, goals=(*own.goals, goal))
                elif isinstance(entry, ObjectiveEntry):
                    placed[index] = replace(own, objectives=(*own.objectives, entry.placed(on)))
                elif isinstance(entry, ConstraintEntry):
                    placed[index] = replace(own, constraints=(*own.constraints, entry.placed(on)))
    return placed


def _highest_floor_gy(demands: Demands, fractions: int) -> float:
    """Return the most that a target must reach, which is its prescription if it has goals alone."""
    of_plan = (goal for goal in demands.goals if goal.names_a_dose and goal.scope.beam is None)
    floors = (goal.spelled for goal in of_plan if goal.spelled.relation == ">=")
    return max((goal.physical_gy(fractions) for goal in floors), default=0.0)
