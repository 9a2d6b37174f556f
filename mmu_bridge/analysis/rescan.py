"""Give the figures of a registration, and set a plan's dose on another CT beside that on its own."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from mmu_bridge.analysis.dvh import ScenarioDvh, structure_row
from mmu_bridge.analysis.scorecard import scorecard
from mmu_bridge.analysis.setup import machine_angles
from mmu_bridge.analysis.tables import table_lines
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.course import Course
from mmu_bridge.model.delivery.depth_change import DepthChange
from mmu_bridge.model.delivery.spots import Beam
from mmu_bridge.model.geometry.registration import Correspondence, Registration
from mmu_bridge.model.geometry.structure import StructureKind
from mmu_bridge.model.judged_dose import JudgedDose


def registration_figures(registration: Registration, beams: Sequence[Beam]) -> dict[str, Any]:
    """Return an entry of summary.json's "registrations". Its transform leads from the other CT to this one."""

    def measures(way: Correspondence) -> dict[str, Any]:
        return {"source": way.source, "fit": way.fit and asdict(way.fit)}

    rigid, here_mm = registration.rigid, np.array(beams[0].isocenter_mm)
    there_mm, angles = rigid.there(here_mm), rigid.back.angles_deg
    moved = (
        f"The isocentre, at {_triple(there_mm)} mm on the {registration.in_sentence}, lies at {_triple(here_mm)} mm "
        "on this one"
    )
    turned = f", which is turned by {_triple(angles)} degrees about x, y and z" if np.abs(angles).max() >= 0.05 else ""
    return {
        "name": registration.name,
        "statement": f"Set-up: {rigid.source}. {moved}{turned}.",
        "matrix": rigid.back.matrix.tolist(),
        "translation_mm": (here_mm - there_mm).tolist(),
        "rotation_deg": (angles + 0.0).tolist(),
        "rigid": measures(rigid),
        "deformable": registration.deformable and measures(registration.deformable),
    }


def _triple(values: Floats) -> str:
    return "({:.1f}, {:.1f}, {:.1f})".format(*(values.round(1) + 0.0))


@dataclass(frozen=True, eq=False, repr=False)
class OnPlanningCt:
    """This is the plan on its own CT, by the same engine and under the same errors as on the other."""

    judged: JudgedDose
    dvhs: Sequence[ScenarioDvh | None]
    depth_changes: Sequence[DepthChange]

    def dvhs_in(self, course: Course) -> list[ScenarioDvh | None]:
        """Return its DVHs in the order of another course's structures, which are matched by name."""
        named = {own.name.casefold(): dvh for own, dvh in zip(self.judged.case.structures, self.dvhs, strict=True)}
        return [named.get(own.name.casefold()) for own in course.structures]

    def dose_in(self, course: Course) -> Floats:
        """Return its dose for the course, moved rigidly onto the other CT's dose grid."""
        own, to_planning = self.judged.case, course.patient.registrations[0].rigid.there
        cube = own.dose_grid.to_cube(self.judged.dose * own.fractions)
        return np.asarray(course.dose_grid.to_flat(to_planning.pulled(cube, own.dose_grid, course.dose_grid)), float)


def beside_planning_ct(summary: dict[str, Any], before: OnPlanningCt) -> dict[str, Any]:
    """Return the fields of summary.json that change or are added for the comparison with the planning CT."""
    card, old = summary["scorecard"], scorecard(before.judged)
    rows = list(map(structure_row, before.judged.case.structures, before.dvhs))
    if card and old:
        known = {_key(goal): goal for goal in old["goals"]}
        # It is the anatomy or the set-up that stands in a goal's way here, and not the other goals.
        goals = [goal | {"reference": _reference(known.get(_key(goal))), "obstacle": None} for goal in card["goals"]]
        verdicts = [goal["reference"]["met"] for goal in goals]
        counts = {"met": verdicts.count(True), "missed": verdicts.count(False)}
        card = card | {"goals": goals, "reference": counts | {"name": "Planning CT", "place": "On the planning CT"}}
    holds, verdict = _verdict(card, summary["structures"], rows)
    had = {"hot": before.judged.hot_voxels.size, "cold": before.judged.cold_spots}
    if spots := [f"a {kind} spot" for kind, old_one in had.items() if summary[f"{kind}_spot"] and not old_one]:
        holds, verdict = False, f"{verdict} It has {' and '.join(spots)} here, and none on the planning CT."
    return {
        "scorecard": card,
        "holds": holds,
        "verdict": verdict,
        "planning_ct": {"scorecard": old, "structures": rows},
        "depth_changes": [
            own.figures() | {"machine_gantry_deg": machine_angles(before.judged.case, own.gantry_deg)[0]}
            for own in before.depth_changes
        ],
    }


def _key(goal: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(goal[name] for name in ("protocol_name", "goal", "rank", "robustness", "quantity"))


def _reference(goal: dict[str, Any] | None) -> dict[str, Any]:
    names = "achieved", "met", "met_in_part", "lacks", "nominal_only"
    return {name: goal[name] for name in names} if goal else {"achieved": None, "met": None}


def _verdict(
    card: dict[str, Any] | None, new: Sequence[dict[str, Any]], old: Sequence[dict[str, Any]]
) -> tuple[bool | None, str]:
    """Say whether all goals that the plan met still hold. Without goals, give each target's D98."""
    if not (card and card["goals"]):
        before = {row["name"].casefold(): row["d98_gy"] for row in old}
        changes = [
            f"'{row['name']}' from {was:.1f} to {row['d98_gy']:.1f} Gy"
            for row in new
            if row["type"] == StructureKind.TARGET and row["d98_gy"] is not None
            if (was := before.get(row["name"].casefold())) is not None
        ]
        return (
            None,
            "No goals are given, so the plan is not judged."
            + f" D98 goes in {', and in '.join(changes)}." * bool(changes),
        )
    lost = [goal for goal in card["goals"] if not goal["met"] and goal["reference"]["met"] is not False]
    if lost:
        listed = "; ".join(f"{goal['structure']} {goal['goal']}" for goal in lost)
        return False, f"Missed here, and not on the planning CT: {listed}."
    if card["missed"]:
        return None, f"No further goal is missed here, but {card['missed']} that the planning CT misses too."
    if not card["first_rank_met"] or card["skipped"]:
        return None, f"All goals that are judged are met here, but some are skipped: {', '.join(card['skipped'])}."
    return True, "All goals are met here."


def rescan_lines(summary: dict[str, Any]) -> Iterator[str]:
    """Describe the set-up and the change of depth, for a terminal."""
    for entry in summary["registrations"]:
        yield entry["statement"]
    if changes := summary.get("depth_changes"):
        cells = [
            (
                str(own["beam"]),
                f"{own['mean_mm']:+z.1f}",
                "{:+z.1f} to {:+z.1f}".format(*own["range_mm"]),
                f"{own['over_3_mm_percent']:.0f}",
            )
            for own in changes
        ]
        yield ""
        yield from table_lines([("Beam", "Depth in water, mm", "90 % of the rays", "% over 3 mm"), *cells])
    yield ""
