"""Work out how a plan is delivered: in what sequence, in what time, and whether as was asked."""

import math
from dataclasses import dataclass

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.arc import Arc, Segment
from mmu_bridge.model.delivery.delivery_time import Clock, Timeline
from mmu_bridge.model.delivery.fields import Field, Layer
from mmu_bridge.model.delivery.limits import DeliveryRequest
from mmu_bridge.model.delivery.painting import Paintings


@dataclass(frozen=True, eq=False)
class TreatmentBeam:
    """This is a beam of the DICOM plan: one field, or one pass of an arc."""

    number: int
    name: str
    fields: tuple[Field, ...]
    segments: tuple[Segment, ...] = ()
    """In an arc, one for each field."""

    @property
    def layers(self) -> list[tuple[Field, Layer]]:
        return [(field, layer) for field in self.fields for layer in field.layers]

    @property
    def gantry_deg(self) -> list[float]:
        """The gantry's angle at the start and at the end of each layer."""
        turning = [angle for segment in self.segments for angle in (segment.start_deg, segment.end_deg)]
        return turning or [self.fields[0].beam.gantry_deg] * (2 * len(self.layers))

    @property
    def spots(self) -> Ints:
        return np.concatenate([field.spots for field in self.fields])

    def own(self, weights: Floats) -> Floats:
        """Return a plan's weights, with those of the other beams at 0."""
        own = np.zeros(weights.size)
        own[self.spots] = weights[self.spots]
        return own


@dataclass(frozen=True, eq=False)
class Schedule:
    beams: tuple[TreatmentBeam, ...]
    arc: Arc | None
    """None for static beams."""
    timeline: Timeline | None
    """None without a machine's timing, or without spots."""
    misses: tuple[str, ...]


def schedule_of(
    case: Case, delivery: DeliveryRequest, fields: tuple[Field, ...], mu: Floats, paintings: Paintings | None = None
) -> Schedule:
    layout, clock = case.spots.layout, Clock.of(case, delivery.track)
    timeline = clock.timeline(fields, mu, paintings) if clock and fields else None
    reach_deg = clock.timing.reach_deg(timeline.spot_travel_s + timeline.beam_on_s) if clock and timeline else math.inf
    arc = delivery.track.arrange(layout, fields, reach_deg) if delivery.track and layout else None
    layers = sum(len(field.layers) for field in fields)
    misses = delivery.misses(layers, timeline.total_s if timeline else None, arc.up_switches if arc else 0)
    return Schedule(_beams(fields, arc), arc, timeline, tuple(misses))


def _beams(fields: tuple[Field, ...], arc: Arc | None) -> tuple[TreatmentBeam, ...]:
    if arc is None:
        return tuple(TreatmentBeam(field.number, field.name, (field,)) for field in fields)
    return tuple(
        TreatmentBeam(number, f"Arc {number}", tuple(segment.field for segment in own), own)
        for number, own in enumerate(arc.passes, 1)
    )
