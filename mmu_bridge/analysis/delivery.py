"""The part of summary.json that is about delivery."""

from typing import Any

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.delivery_time import FieldTime, field_time
from mmu_bridge.model.fields import Field
from mmu_bridge.model.plan import Plan


def delivery_figures(plan: Plan) -> dict[str, Any]:
    times = _times(plan)
    return {
        "delivery_time": _delivery_time(plan, times),
        "beams": [_beam(plan, field, times.get(field)) for field in plan.fields],
    }


def _times(plan: Plan) -> dict[Field, FieldTime]:
    layout, machine, mu = plan.case.spots.layout, plan.case.machine, plan.mu
    if layout is None or machine is None or machine.timing is None:
        return {}
    return {field: field_time(field, layout, mu, machine.timing, machine.paintings) for field in plan.fields}


def _delivery_time(plan: Plan, times: dict[Field, FieldTime]) -> dict[str, float] | None:
    machine = plan.case.machine
    if not (times and machine and machine.timing):
        return None
    parts = {
        "beam_switches_s": (len(times) - 1) * machine.timing.beam_switch_s,
        "layer_switches_s": sum(time.layer_switches_s for time in times.values()),
        "spot_travel_s": sum(time.spot_travel_s for time in times.values()),
        "beam_on_s": sum(time.beam_on_s for time in times.values()),
    }
    return {"total_s": sum(parts.values()), **parts}


def _beam(plan: Plan, field: Field, time: FieldTime | None) -> dict[str, Any]:
    mu = plan.mu[field.spots]
    return {
        "number": field.number,
        "name": field.name,
        "gantry_deg": field.beam.gantry_deg,
        "couch_deg": field.beam.couch_deg,
        "range_shifter_mm": field.shifter.water_thickness_mm if field.shifter else None,
        "energy_range_mev": [field.layers[-1].energy_mev, field.layers[0].energy_mev],
        "layers": len(field.layers),
        "spots": mu.size,
        "mu": float(mu.sum()),
        "mu_range": value_range(mu),
        "delivery_time_s": time.total_s if time else None,
    }


def value_range(values: Floats) -> list[float] | None:
    return [float(values.min()), float(values.max())] if values.size else None
