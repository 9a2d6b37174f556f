"""How a plan is delivered: in what sequence, in what time, and whether as was asked."""

from dataclasses import dataclass

from mmu_bridge.model.arc import Arc
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery import Delivery
from mmu_bridge.model.delivery_time import Clock, Timeline
from mmu_bridge.model.fields import Field


@dataclass(frozen=True, eq=False)
class Schedule:
    arc: Arc | None
    """None for static beams."""
    timeline: Timeline | None
    """None without a machine's timing, or without spots."""
    misses: tuple[str, ...]


def schedule_of(case: Case, delivery: Delivery, fields: tuple[Field, ...], mu: Floats) -> Schedule:
    layout, clock = case.spots.layout, Clock.of(case, delivery.track)
    arc = delivery.track.arrange(layout, fields) if delivery.track and layout else None
    timeline = clock.timeline(fields, mu) if clock and fields else None
    layers = sum(len(field.layers) for field in fields)
    misses = delivery.misses(layers, timeline.total_s if timeline else None, arc.up_switches if arc else 0)
    return Schedule(arc, timeline, tuple(misses))
