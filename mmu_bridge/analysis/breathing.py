"""Report a patient's breathing: the phases, how far the targets move, and what the interplay does to the goals."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.analysis.robustness import Row, rows_in
from mmu_bridge.analysis.tables import table_lines
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.breathing import Breathing, excursion_mm
from mmu_bridge.model.course import Course
from mmu_bridge.model.delivery.delivery import Delivery
from mmu_bridge.model.delivery.interplay import USUAL_MAX_INTERPLAY, Breath, Interplay
from mmu_bridge.model.delivery.limits import Limits
from mmu_bridge.model.delivery.painting import MOST_VISITS
from mmu_bridge.model.geometry.structure import StructureKind
from mmu_bridge.model.goals.objective import Quantity
from mmu_bridge.model.goals.scope import Scope
from mmu_bridge.model.judged_dose import JudgedDose
from mmu_bridge.runtime.memo import once
from mmu_bridge.runtime.spelling import spell

EXAMPLE_INTERPLAY = "The timing is an example's and no real machine's, so the interplay is only an example too."


def breathing_figures(
    judged: JudgedDose, delivery: Delivery | None, interplay: Interplay | None, goal: float | None = None
) -> dict[str, Any]:
    """Return summary.json's "breathing" and "interplay". `goal` is what interplay was allowed to add."""
    breathing = judged.case.patient.breathing
    return {
        "breathing": _motion(judged.case, breathing, delivery) if breathing and delivery else None,
        "interplay": interplay and _interplay(judged, interplay, goal),
    }


def _motion(case: Course, breathing: Breathing, delivery: Delivery) -> dict[str, Any]:
    targets = [own for own in case.structures if own.kind is StructureKind.TARGET and own.volume_cc]
    shifts = {own.name: breathing.shifts_of(own) for own in targets}
    shifts = shifts or {"Isocentre": breathing.shifts_mm(np.array([delivery.layout.beams[0].isocenter_mm]))}
    return {
        "phases": [
            {"name": own.name, "source": own.way.source, "fit": own.way.fit and asdict(own.way.fit)}
            for own in breathing.phases
        ],
        "reference": breathing.names[breathing.reference],
        "ordered_by": breathing.ordered_by,
        "left_out": list(breathing.left_out),
        "is_4d_dose": bool(case.phase_scenarios),
        "motion": [
            {
                "structure": name,
                "distance_mm": excursion_mm(own),
                "extent_mm": np.ptp(own, axis=0).tolist(),
                "shifts_mm": own.tolist(),
            }
            for name, own in shifts.items()
        ],
    }


@once
def _judged_rows(judged: JudgedDose, interplay: Interplay) -> list[tuple[Row, Row, Row]]:
    """Judge each goal in the 4D dose, in the sampled fractions and in the sampled courses."""
    case = judged.case

    def rows(departures: NDArray[np.float32]) -> list[Row]:
        def doses_of(scope: Scope, quantity: Quantity) -> Iterable[Floats]:
            earlier_gy = case.earlier.gy if case.earlier and scope.has_earlier else None
            return interplay.doses(departures, earlier_gy) if quantity.is_dose and scope.beam is None else ()

        return rows_in(judged, doses_of)

    each = map(rows, (0 * interplay.in_fractions[:1], interplay.in_fractions, interplay.in_courses))
    return [(still, fraction, course) for still, fraction, course in zip(*each, strict=True)]


def _interplay(judged: JudgedDose, interplay: Interplay, goal: float | None) -> dict[str, Any]:
    case, breathing, machine = judged.case, interplay.moving.breathing, interplay.moving.delivery.machine
    assert machine and machine.timing

    def judged_in(row: Row) -> dict[str, Any]:
        return _range(row.achieved) | {"met_percent": 100 * float(np.mean(row.met))}

    def in_courses(target: int) -> Floats:
        return interplay.moving.spreads_percent(target, interplay.doses(interplay.in_courses))

    return {
        "periods_s": list(breathing.periods_s),
        "starts": len(interplay.breaths) // len(breathing.periods_s),
        "courses": len(interplay.in_courses),
        "delivery_s": interplay.timeline.total_s,
        "timing_is_example": machine.timing.is_example,
        "max_interplay": goal,
        "met": None if goal is None else all(own.added <= goal for own in interplay.spreads),
        "worst_fraction": {
            "period_s": interplay.worst_breath.period_s,
            "start_percent": 100 * interplay.worst_breath.start / len(breathing.phases),
            "description": describe_breath(breathing, interplay.worst_breath),
        },
        "targets": [
            {
                "structure": case.structures[own.structure].name,
                "of_gy": interplay.moving.targets[own.structure] * case.fractions,
                "in_4d_dose": own.in_4d,
                "added": own.added,
                "by_period": own.fractions.mean(axis=1).tolist(),
                "by_start": own.fractions.tolist(),
                "fraction": _range(own.fractions.ravel().tolist()),
                "course": _range(in_courses(own.structure).tolist()),
            }
            for own in interplay.spreads
        ],
        "goals": [
            {
                "kind": still.kind,
                "rank": still.rank,
                "structure": case.structures[still.structure].name,
                "goal": still.wording,
                "unit": still.unit,
                "in_4d_dose": float(still.achieved[0]),
                "met_in_4d_dose": bool(still.met[0]),
                "fraction": judged_in(fraction),
                "course": judged_in(course),
            }
            for still, fraction, course in _judged_rows(judged, interplay)
        ],
    }


def _range(figures: Sequence[float]) -> dict[str, Any]:
    return {"mean": float(np.mean(figures)), "min": float(min(figures)), "max": float(max(figures))}


def describe_breath(breathing: Breathing, breath: Breath) -> str:
    phase, share = divmod(breath.start, 1)
    start = f"{100 * share:.0f} % into phase" if share else "phase"
    return f"period {breath.period_s:g} s, from {start} {breathing.names[int(phase)]}"


def interplay_cautions(
    judged: JudgedDose, delivery: Delivery, interplay: Interplay | None, limits: Limits | None = None
) -> list[str]:
    """Say where the interplay is large, or why it is not known. A plan of our own has `limits`."""
    if (case := judged.case).patient.breathing is None:
        return []
    if interplay is None:
        if len(delivery.groups) > 1:
            reason = f"the plan's fractions are not all alike; {spell('fraction_group')} chooses one group"
        elif delivery.machine and delivery.machine.timing:
            reason = "the times of an arc that was read from a file are not known"
        else:
            reason = "that needs a machine file with a [timing] table"
        return [f"INTERPLAY: it is not computed, as {reason}. The 4D dose shows none of its hot and cold stripes."]
    allowed = (limits.delivery.max_interplay if limits else None) or USUAL_MAX_INTERPLAY
    large = [own for own in interplay.spreads if own.added > allowed]
    if not large:
        return _lost_goals(judged, interplay)
    listed = ", and ".join(
        f"{case.structures[own.structure].name}'s from {own.in_4d:.1f} to {own.in_a_fraction:.1f} %" for own in large
    )
    worst = ", at the worst period," * (len(interplay.moving.breathing.periods_s) > 1)
    raised = f"INTERPLAY: in one fraction{worst} it raises D5 - D95: {listed}. {_remedy(limits)}"
    return [raised, *_lost_goals(judged, interplay)]


def _remedy(limits: Limits | None) -> str:
    if limits and limits.delivery.track:
        return f"Repainting can even that out: try {spell('paintings', 4)}."
    if limits is None or limits.paintings is None:
        return f"Repainting can even that out: give `plan` or `replan` {spell('paintings', 'auto')}."
    asked = limits.delivery
    missed = f"The goal of {asked.max_interplay:g} points is MISSED. " if asked.max_interplay else ""
    time = "the time that is allowed, " * bool(asked.max_time_s)
    visits = f"up to {MOST_VISITS} visits to a layer"
    if asked.max_layers:
        visits = f"the one visit to a layer that {spell('max_layers')} leaves"
    return f"{missed}No better paintings were found within {time}the minimum MU, the machine's timing and {visits}."


def _lost_goals(judged: JudgedDose, interplay: Interplay) -> list[str]:
    """Name the goals and constraints that the 4D dose meets, and that interplay takes from most whole courses."""
    lost = [
        f"{judged.case.structures[still.structure].name} {still.wording} holds in {sum(course.met)} of "
        f"{len(course.met)}, with {np.mean(course.achieved):.2f} {still.unit} on average"
        for still, _, course in _judged_rows(judged, interplay)
        if still.kind != "objective" and still.met[0] and np.mean(course.met) < 0.5
    ]
    remedy = "Plan for less interplay, or for a limit with that much to spare."
    return [f"INTERPLAY: it takes goals from the sampled whole courses: {'; '.join(lost)}. {remedy}"] if lost else []


def motion_statement(figures: Mapping[str, Any]) -> str:
    """Say in a few sentences what summary.json's "breathing" holds."""
    names = ", ".join(own["name"] for own in figures["phases"])
    moves = "; ".join(
        "{} moves by {:.1f} mm ({:.1f} left-right, {:.1f} front-back, {:.1f} head-foot)".format(
            own["structure"], own["distance_mm"], *own["extent_mm"]
        )
        for own in figures["motion"]
    )
    others = f" Left out: {'; '.join(figures['left_out'])}." * bool(figures["left_out"])
    mean = " Doses are the mean over the phases, unless one is named." * figures["is_4d_dose"]
    return (
        f"The 4D CT has the phases {names}, by {figures['ordered_by']}.{others} The reference is "
        f"{figures['reference']}. {moves}.{mean}"
    )


def interplay_cells(figures: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    """Yield the structure, the goal, the 4D figure and the ranges in a fraction and in the course, row by row."""

    def span(own: Mapping[str, float], digits: int) -> str:
        met = f", met in {own['met_percent']:.0f} %" if own.get("met_percent", 100) < 100 else ""
        return f"{own['mean']:.{digits}f} ({own['min']:.{digits}f} to {own['max']:.{digits}f}){met}"

    for own in figures["targets"]:
        yield (
            own["structure"],
            "D5 - D95",
            f"{own['in_4d_dose']:.1f} %",
            span(own["fraction"], 1),
            span(own["course"], 1),
        )
    for own in figures["goals"]:
        in_4d = f"{own['in_4d_dose']:.2f} {own['unit']}"
        yield own["structure"], own["goal"], in_4d, span(own["fraction"], 2), span(own["course"], 2)


def interplay_statement(figures: Mapping[str, Any]) -> str:
    periods = ", ".join(f"{own:g}" for own in figures["periods_s"])
    return (
        f"Interplay in {figures['delivery_s']:.0f} s of delivery, for {figures['starts']} starts of a breath of "
        f"{periods} s: the mean and the range. A fraction's doses are times the number of fractions."
        + f" {EXAMPLE_INTERPLAY}"
        * bool(figures["timing_is_example"])
    )


def breathing_lines(summary: Mapping[str, Any]) -> Iterator[str]:
    """Describe the motion and the interplay, for a terminal."""
    if summary["breathing"]:
        yield from (motion_statement(summary["breathing"]), "")
    if figures := summary["interplay"]:
        yield interplay_statement(figures)
        yield from table_lines([("Structure", "Goal", "4D dose", "One fraction", "Course"), *interplay_cells(figures)])
        yield ""
