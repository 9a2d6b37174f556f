"""An estimate of the time that one fraction takes. docs/machines.md has a worked example."""

from dataclasses import dataclass

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.fields import Field
from mmu_bridge.model.spots import SpotLayout
from mmu_bridge.model.timing import Timing


@dataclass(frozen=True)
class FieldTime:
    layer_switches_s: float
    spot_travel_s: float
    beam_on_s: float

    @property
    def total_s(self) -> float:
        return self.layer_switches_s + self.spot_travel_s + self.beam_on_s


def field_time(field: Field, layout: SpotLayout, mu: Floats, timing: Timing, paintings: int) -> FieldTime:
    travel_s = beam_on_s = 0.0
    mm_per_s = 1000 * np.array(timing.scan_speed_m_per_s)
    for layer in field.layers:
        positions = np.column_stack([layout.x_mm[layer.spots], layout.y_mm[layer.spots]])
        # The two magnets move at once. The last move is the one back to the start, for the next painting.
        moves_s = (np.abs(np.roll(positions, -1, axis=0) - positions) / mm_per_s).max(axis=1) + timing.spot_switch_s
        travel_s += float(paintings * moves_s.sum() - moves_s[-1])
        rate = timing.mu_per_s
        if timing.min_spot_s:
            rate = min(rate, float(mu[layer.spots].min()) / paintings / timing.min_spot_s)
        beam_on_s += float(mu[layer.spots].sum()) / rate
    return FieldTime((len(field.layers) - 1) * timing.layer_switch_s, travel_s, beam_on_s)
