"""How quickly a machine delivers."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Timing:
    layer_switch_s: float
    mu_per_s: float
    """The dose rate, or its cap when `min_spot_s` is set."""
    min_spot_s: float = 0.0
    """A layer's dose rate is at most what gives its smallest spot this time."""
    spot_switch_s: float = 0.0
    scan_speed_m_per_s: tuple[float, float] = (math.inf, math.inf)
    beam_switch_s: float = 0.0
