"""The [timing] table of a machine file."""

import math

from mmu_bridge.model.timing import Timing
from mmu_bridge.settings.text import NotNegative, Pair, Positive, Section


class TimingSection(Section):
    layer_switch_s: NotNegative
    mu_per_s: Positive
    min_spot_s: NotNegative = 0.0
    spot_switch_s: NotNegative = 0.0
    scan_speed_m_per_s: Pair | None = None
    beam_switch_s: NotNegative = 0.0


def timing_of(section: TimingSection) -> Timing:
    x, y = section.scan_speed_m_per_s or (math.inf, math.inf)
    return Timing(**section.model_dump(exclude={"scan_speed_m_per_s"}), scan_speed_m_per_s=(x, y))
