"""Build the part of summary.json that is about delivery."""

from typing import Any

import numpy as np

from mmu_bridge.analysis.dose_rate import dose_rate_figures
from mmu_bridge.analysis.setup import angle_figures, beam_setup, machine_angles
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.delivery.arc import Arc
from mmu_bridge.model.delivery.delivery_time import Timeline
from mmu_bridge.model.delivery.fields import Field
from mmu_bridge.model.machine.timing import Timing
from mmu_bridge.model.plan import Plan

EXAMPLE_TIMING = "The times come from an example's constants, not from a real machine's; fit-timing fits your own."


def delivery_figures(plan: Plan) -> dict[str, Any]:
    schedule, asked = plan.schedule, plan.limits.delivery
    timeline, timing = schedule.timeline, plan.case.machine.timing if plan.case.machine else None
    times = _field_times(plan, timeline) if timeline else [None] * len(plan.fields)
    numbered = [(beam.number, field) for beam in schedule.beams for field in beam.fields]
    limits = {"max_layers": asked.max_layers, "max_time_s": asked.max_time_s, "max_up_switches": asked.max_up_switches}
    return {
        "delivery_time": _delivery_time(timeline, timing, is_arc=schedule.arc is not None)
        if timeline and timing
        else None,
        "layer_visits": timeline.pulses.firsts.size if timeline else None,
        "timing_is_example": timing.is_example if timing else None,
        "delivery_limits": limits | {"met": not schedule.misses} if asked.is_limited else None,
        "arc": _arc(plan, schedule.arc) if schedule.arc else None,
        "dose_rate": dose_rate_figures(plan),
        "beams": [_beam(plan, *own, seconds) for own, seconds in zip(numbered, times, strict=True)],
    }


def beam_choice_figures(plan: Plan) -> dict[str, Any] | None:
    """Return summary.json's "beam_choice". Like "beams" it has the patient's angles, and the machine's beside them."""
    choice, layout = plan.beam_choice, plan.case.spots.layout
    if choice is None or layout is None:
        return None
    return {
        "sets_tried": choice.sets_tried,
        "candidates": [
            {
                "number": index + 1,
                **angle_figures(plan.case, beam),
                "chosen": index in choice.chosen,
                "relative_cost": cost,
            }
            for index, (beam, cost) in enumerate(zip(layout.beams, choice.costs, strict=True))
        ],
    }


def _field_times(plan: Plan, timeline: Timeline) -> list[float]:
    field_of_spot = np.zeros(plan.weights.size, np.int64)
    for index, own in enumerate(plan.fields):
        field_of_spot[own.spots] = index
    field = field_of_spot[timeline.pulses.spots[timeline.pulses.firsts]]
    pauses = timeline.pauses
    seconds = pauses.layer_switches_s + pauses.gantry_s + pauses.spills_s + timeline.spot_travel_s + timeline.beam_on_s
    return [float(total) for total in np.bincount(field, seconds)]


def _delivery_time(timeline: Timeline, timing: Timing, *, is_arc: bool) -> dict[str, float]:
    parts = {
        "beam_switches_s": timeline.pauses.beam_switches_s,
        "layer_switches_s": timeline.pauses.layer_switches_s,
        "spot_travel_s": timeline.spot_travel_s,
        "beam_on_s": timeline.beam_on_s,
    } | ({"gantry_s": timeline.pauses.gantry_s} if is_arc else {})
    parts |= {"spills_s": timeline.pauses.spills_s} if timing.has_spills else {}
    return {"total_s": timeline.total_s} | {name: float(part.sum()) for name, part in parts.items()}


def _arc(plan: Plan, arc: Arc) -> dict[str, Any]:
    return {
        "direction": arc.direction,
        "up_switches": arc.up_switches,
        "passes": [
            {
                "start_deg": own[0].start_deg % 360,
                "end_deg": own[-1].end_deg % 360,
                "machine_start_deg": machine_angles(plan.case, own[0].start_deg)[0],
                "machine_end_deg": machine_angles(plan.case, own[-1].end_deg)[0],
                "layers": len(own),
            }
            for own in arc.passes
        ],
    }


def _beam(plan: Plan, number: int, field: Field, seconds: float | None) -> dict[str, Any]:
    mu = plan.mu[field.spots]
    return {
        "number": number,
        "name": field.name,
        **angle_figures(plan.case, field.beam),
        "range_shifter_mm": field.shifter.water_thickness_mm if field.shifter else None,
        **beam_setup(plan.case, plan.case.machine, field.beam, field.shifter),
        "energy_range_mev": value_range(np.array([layer.energy_mev for layer in field.layers])),
        "layers": len(field.layers),
        "spots": mu.size,
        "mu": float(mu.sum()),
        "mu_range": value_range(mu),
        "delivery_time_s": seconds,
    }


def value_range(values: Floats) -> list[float] | None:
    return [float(values.min()), float(values.max())] if values.size else None
