"""Build the scorecard's rows for what was asked and not done."""

from typing import Any

from mmu_bridge.model.course import Course
from mmu_bridge.model.goals.omissions import Omission
from mmu_bridge.model.goals.outcomes import NtcpGoal
from mmu_bridge.model.goals.protocol import all_goals
from mmu_bridge.model.goals.wording import describe_goal, omissions_of


def not_done(case: Course) -> list[dict[str, Any]]:
    """Return the scorecard's "not_done", by rank."""
    omissions = [*case.protocol.omissions, *_unjudged(case)]
    return [
        {name: getattr(own, name) for name in ("rank", "structure", "asked", "reason", "fails_plan")}
        for own in sorted(dict.fromkeys(omissions), key=lambda own: own.rank or 0)
    ]


def _unjudged(case: Course) -> list[Omission]:
    found, names = [], [structure.name for structure in case.structures]
    for index, reason, _ in case.skipped_structures():
        own = case.demands[index]
        found += omissions_of(names[index], [*own.objectives, *own.constraints], f"it {reason}", case.fractions)
    for index, own in enumerate(case.demands):
        if (own.goals or own.rate_goals) and not case.points(index).has_figures:
            reason = "no dose was computed there"
            goals = (goal for goal in own.goals if not goal.models)
            found += omissions_of(names[index], [*goals, *own.rate_goals], reason, case.fractions)
    for goal in all_goals(case):
        if isinstance(goal, NtcpGoal) and goal.reason:
            rank = goal.ranked.rank
            found.append(Omission(goal.name, describe_goal(goal.ranked), goal.reason, rank, fails_plan=rank == 1))
    return found


def on_part_figures(case: Course, structure: str, *, holds: bool) -> dict[str, Any]:
    """Return a goal's verdict. On a derived structure that lacks a part, a goal that holds is not plainly met."""
    lacking = [omission for omission in case.protocol.omissions if omission.part_of == structure]
    is_partial = any(omission.leaves_partial for omission in lacking)
    return {
        "met": holds and not is_partial,
        "met_in_part": holds and is_partial,
        "on_part": is_partial,
        "lacks": list(dict.fromkeys(omission.structure for omission in lacking)),
    }


def not_done_cells(entry: dict[str, Any]) -> tuple[str, ...]:
    """Return the rank, the structure, what was asked, no figure, and the verdict."""
    return (
        str(entry["rank"] or ""),
        entry["structure"],
        entry["asked"],
        "",
        "SKIPPED" if entry["fails_plan"] else "skipped",
    )
