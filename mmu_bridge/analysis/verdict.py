"""Word what every output must say about a plan, so that all say the same."""

from collections.abc import Sequence

import numpy as np

from mmu_bridge.analysis.breathing import interplay_cautions
from mmu_bridge.analysis.goals import missed_as_drawn
from mmu_bridge.analysis.not_done import not_done
from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.course import Course
from mmu_bridge.model.delivery.spots import SAME_SHIFTER_PLACE_MM, SpotLayout
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.cold_spot import COLD_SHARE
from mmu_bridge.model.geometry.structure import StructureKind
from mmu_bridge.model.goals.ceilings import structure_at
from mmu_bridge.model.goals.outcomes import IndexGoal
from mmu_bridge.model.goals.protocol import FINE_MM
from mmu_bridge.model.goals.wording import describe_constraint, describe_goal
from mmu_bridge.model.judged_dose import JudgedDose
from mmu_bridge.model.plan import Plan
from mmu_bridge.runtime.spelling import spell

_WORST_NAMED = 5
_LEAST_INDEX = 0.9
"""An isodose under this share of the target's volume leaves over a tenth of it out, wherever it lies."""
_NOTICEABLE_SHARE = 0.005


class Undeliverable(InputError):
    """A machine cannot deliver these weights."""


def faults(plan: Plan) -> list[str]:
    """Say why a plan is not deliverable: a count and the worst few, for spots and for layers."""
    spots, limits = plan.case.spots, plan.limits
    layout, lines = spots.layout, []
    mu, low, high = plan.mu, spots.to_mu(limits.min_weight), spots.to_mu(limits.max_weight)
    outside = limits.violations(plan.weights)
    if outside.size:
        lines.append(f"{outside.size:,} of {np.count_nonzero(mu):,} spots are outside their limits. The worst:")
    distance = np.maximum(low[outside] - mu[outside], mu[outside] - high[outside])
    for spot in outside[np.argsort(-distance, kind="stable")][:_WORST_NAMED]:
        place = f" (beam {_beam_of(layout, spot)}, {layout.energy_mev[spot]:.2f} MeV)" if layout else ""
        side, bound = ("under the minimum", low[spot]) if mu[spot] < low[spot] else ("over the maximum", high[spot])
        digits = next((n for n in range(4, 17) if f"{mu[spot]:.{n}g}" != f"{bound:.{n}g}"), 17)
        limit = f"{side} of {bound:.{digits}g}" if bound else "but may not be used at all"
        lines.append(f"  spot {spot + 1}{place} has {mu[spot]:.{digits}g} MU, {limit}")
    if layout is not None and (light := limits.light_layers(spots, plan.weights)).size:
        lines.append(f"{light.size:,} layers are under the layer minimum of {limits.min_layer_mu:g} MU. The worst:")
        totals = np.bincount(layout.layer, mu)
        for layer in light[np.argsort(totals[light])][:_WORST_NAMED]:
            spot = int(np.argmax(layout.layer == layer))
            lines.append(
                f"  beam {_beam_of(layout, spot)} has {totals[layer]:.9g} MU at {layout.energy_mev[spot]:.2f} MeV"
            )
    return lines


def _beam_of(layout: SpotLayout, spot: int) -> int:
    return int(layout.beam_numbers[layout.beam[spot]])


def require_deliverable(plan: Plan) -> None:
    if not plan.weights.any():
        raise Undeliverable("every weight is 0, so there is no plan to write; use other weights or a lower minimum")
    if not plan.deliverable:
        remedy = f"Optimise under these limits, for instance with these weights as {spell('start')}"
        raise Undeliverable(
            "\n".join(["the weights are not deliverable, so nothing is written.", *faults(plan), remedy])
        )


def cautions(plan: Plan) -> list[str]:
    """List the sentences that travel with the plan, the gravest first."""
    case, lines = plan.case, dose_cautions(plan, plan.schedule.misses, plan.drift)
    if not plan.deliverable:
        lines.insert(0, "NOT DELIVERABLE: some spots or layers are outside their limits.")
    if case.phase_engine:
        lines += interplay_cautions(plan, plan.delivery, plan.interplay, plan.limits)
    lines += plan.monte_carlo.cautions if plan.monte_carlo else fine_grid_cautions(plan)
    if case.machine is None:
        lines.append("UNCALIBRATED: MU follow the dij, not a machine file.")
    elif not case.machine.commissioned:
        lines.append("NOT COMMISSIONED: the machine file is not marked as commissioned.")
    assumed = [*case.assumptions, *unknown_doses(case), *plan.limits.delivery.assumptions]
    assumed += [
        f"No part of '{case.structures[result.structure].name}' gets over {plan.limits.delivery.flash_dose_gy:g} Gy "
        f"in a fraction, so '{result.goal.text}' is met without a voxel to judge."
        for result in plan.rate_results
        if not result.counted_cc
    ]
    places = [f.beam.source_distance_mm - f.shifter.source_distance_mm for f in plan.fields if f.shifter]
    if plan.schedule.arc and places and max(places) - min(places) > SAME_SHIFTER_PLACE_MM:
        assumed.append(
            f"The range shifter moves between {min(places):.0f} and {max(places):.0f} mm from the isocentre during "
            "the arc, as it did for the dose. Check that the machine can; no time is allowed for it."
        )
    return lines + [f"ASSUMED: {sentence}" for sentence in assumed]


def fine_grid_cautions(plan: Plan) -> list[str]:
    """Name the limits that the optimiser could not keep on a fine dose grid."""
    misses = plan.solution.fine_misses if plan.solution else ()
    listed = "; ".join(f"{own.limit} by about {float(f'{own.beyond:.2g}'):g} {own.unit}".strip() for own in misses)
    remedy = f"Plan with a finer {spell('dose_resolution')}, or ease the goals that leave no room for a margin."
    said = f"COARSE GRID: met on this dose grid, but missed on one of {FINE_MM:g} mm: {listed}. {remedy}"
    return [said] * bool(misses)


def dose_cautions(plan: JudgedDose, delivery_misses: Sequence[str] = (), drift: str = "") -> list[str]:
    """Return the cautions about what a dose achieves."""
    case, lines = plan.case, []
    missed = [
        f"{case.structures[result.structure].name} {describe_constraint(result.constraint, case.fractions)}"
        for result in plan.evaluation.constraints
        if not result.met
    ]
    missed += delivery_misses
    if missed:
        lines.append(f"CONSTRAINT MISSED: {'; '.join(missed)}.")
    if not plan.first_rank_met:
        goals = [result.goal for result in plan.evaluation.goals if not result.met]
        lost = [f"{goal.name} {describe_goal(goal.ranked)}" for goal in goals if goal.ranked.rank == 1]
        rates = [result for result in plan.rate_results if result.goal.rank == 1 and not result.met]
        lost += [f"{case.structures[result.structure].name} {result.goal.text}" for result in rates]
        lines += [f"GOAL MISSED: of rank 1, {'; '.join(lost)}."] * bool(lost)
        skipped = [
            f"{own['structure']}, {own['asked']}, as {own['reason']}." for own in not_done(case) if own["fails_plan"]
        ]
        lines += [f"GOAL MISSED: skipped, though the plan stands on it: {' '.join(skipped)}"] * bool(skipped)
    if drift:
        lines.append(f"DRIFTED: {drift}")
    if spot := hot_spot(plan):
        lines.append(f"HOT SPOT: {spot}")
    if spot := cold_spot(plan):
        lines.append(f"COLD SPOT: {spot}")
    lines += hollow_indices(plan)
    if loose := missed_as_drawn(plan):
        listed = "; ".join(f"{line.structure} {line.wording} has {line.achieved}" for line in loose)
        lines.append(f"DOSE GRID ONLY: met in the dose voxels, as matRad counts, but missed as drawn: {listed}.")
    return lines


def hollow_indices(plan: JudgedDose) -> list[str]:
    """Name each upper limit on an index that holds only because its isodose is smaller than the target."""
    return [
        f"NOT COVERED: {goal.name} {describe_goal(goal.ranked)} is met at {result.achieved:.2f} only because its "
        "isodose is smaller than the target. That shows no conformity."
        for result in plan.evaluation.goals
        if isinstance(goal := result.goal, IndexGoal) and goal.index.around and goal.side > 0
        if result.met and result.achieved < _LEAST_INDEX
    ]


def hot_spot(plan: JudgedDose) -> str:
    """Describe the worst hot spot, or return an empty text if there is none."""
    case, hot = plan.case, plan.hot_voxels
    if not hot.size:
        return ""
    voxel, volume_cc = _hottest(plan, hot), hot.size * case.dose_grid.voxel_volume_cc
    dose_gy, name, place = (
        float(plan.prescribed_dose[voxel]),
        structure_at(case, voxel),
        place_in_words(hot_spot_mm(plan)),
    )
    share = f" ({dose_gy / case.prescription[1]:.0%} of the prescription)" if case.prescription else ""
    return (
        f"{dose_gy * case.fractions:,.1f} {case.dose_unit}{share} {f'in {name}' if name else 'outside all structures'} "
        f"at {place}. In all, {_volume(volume_cc)} get far more than any goal asks for or allows."
    )


def hot_spot_mm(plan: JudgedDose) -> Floats:
    """Return the place of the worst hot spot, in a plan that has one."""
    return np.asarray(plan.case.dose_grid.positions_mm(np.array([_hottest(plan, plan.hot_voxels)]))[0])


def _hottest(plan: JudgedDose, voxels: Ints) -> int:
    return int(voxels[plan.prescribed_dose[voxels].argmax()])


def cold_spot(plan: JudgedDose) -> str:
    """Describe each target's cold spot, the worst first, or return an empty text if there is none."""
    case, spots = plan.case, plan.cold_spots
    sentences = [
        f"{spot.dose_gy * case.fractions:,.1f} {case.dose_unit} ({int(100 * spot.share)}% of its prescription) in "
        f"{case.structures[spot.structure].name} at {place_in_words(spot.place_mm)}; "
        f"{_volume(spot.volume_cc)} of it get under {COLD_SHARE:.0%}."
        for spot in spots[:_WORST_NAMED]
    ]
    return " ".join(sentences + [f"So do parts of {len(spots) - _WORST_NAMED} more."] * (len(spots) > _WORST_NAMED))


def unknown_doses(case: Course) -> list[str]:
    """Say which dose the figures lack: in a part of a structure, or the earlier one that the protocol expects."""
    parts = [
        f"{max(round(100 * points.unknown_count / points.count), 1)} % of '{structure.name}'"
        for index, structure in enumerate(case.structures)
        if structure.kind is not StructureKind.IGNORED and (points := case.points(index)).has_figures
        if points.unknown_count > (0 if case.demands[index].goals else _NOTICEABLE_SHARE * points.count)
    ]
    lines = [f"No dose was computed for {', '.join(parts)}, and the figures count it as 0 there."] * bool(parts)
    if case.prescribed.is_plan_only and case.earlier is None:
        lines.append("The protocol prescribes this plan on top of an earlier dose, which is in none of these figures.")
    return lines


def place_in_words(place_mm: Floats) -> str:
    return "x = {:z.1f}, y = {:z.1f}, z = {:z.1f} mm".format(*place_mm)


def _volume(volume_cc: float) -> str:
    return f"{volume_cc:,.1f} cc" if volume_cc >= 1 else f"{volume_cc:.2g} cc"


def guard_note(plan: Plan) -> str:
    """Say what the guard held back, or return an empty text if nothing."""
    case, held = plan.case, plan.held_voxels
    if not held.size:
        return ""
    hottest = _hottest(plan, held)
    name = structure_at(case, hottest)
    where = f", the hottest in {name}" if name else ""
    level = "which normalising has brought to" if plan.settings.get("normalize") else "at about"
    return (
        f"The guard held {_volume(held.size * case.dose_grid.voxel_volume_cc)} {level} "
        f"{plan.prescribed_dose[hottest] * case.fractions:.3g} {case.dose_unit}{where}, "
        "where the goals alone would give more."
    )
