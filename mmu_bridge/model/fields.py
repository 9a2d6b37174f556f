"""The spots in use, in the order of their delivery."""

from dataclasses import dataclass

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.scan_path import scan_order
from mmu_bridge.model.spots import Beam, RangeShifter, SpotLayout

_WIDEST_REACH_MM = 200.0
"""The largest scanned fields are 400 mm long."""


@dataclass(frozen=True, eq=False)
class Layer:
    energy_mev: float
    focus: int
    spots: Ints
    """Columns of the dij, in scan order."""


@dataclass(frozen=True, eq=False)
class Field:
    """A beam with one range-shifter setting, which is what a machine delivers in one go."""

    number: int
    """stf's beam number. A beam's further settings are numbered on from stf's last beam."""
    name: str
    beam: Beam
    shifter: RangeShifter | None
    layers: tuple[Layer, ...]
    """By falling energy."""

    @property
    def spots(self) -> Ints:
        return np.concatenate([layer.spots for layer in self.layers])

    def own(self, weights: Floats) -> Floats:
        """A plan's weights, with those of the other fields at 0."""
        own = np.zeros(weights.size)
        own[self.spots] = weights[self.spots]
        return own


def beyond_any_field(x_mm: Floats, y_mm: Floats) -> str:
    """What to say of spots farther off axis than machines scan; empty if there are none."""
    reach = np.maximum(np.abs(x_mm), np.abs(y_mm))
    if not (count := np.count_nonzero(reach > _WIDEST_REACH_MM)):
        return ""
    return (
        f"{count:,} spots lie up to {reach.max():.0f} mm off axis, but the largest fields reach "
        f"{_WIDEST_REACH_MM:g} mm; the machine's field size is not checked"
    )


def arrange_fields(layout: SpotLayout, weights: Floats) -> tuple[Field, ...]:
    used = np.flatnonzero(weights)
    used = used[np.argsort(layout.layer[used], kind="stable")]
    grouped: dict[tuple[int, int], list[Layer]] = {}
    for spots in np.split(used, np.flatnonzero(np.diff(layout.layer[used])) + 1) if used.size else []:
        first, path = spots[0], scan_order(layout.x_mm[spots], layout.y_mm[spots])
        layer = Layer(float(layout.energy_mev[first]), int(layout.focus[first]), spots[path])
        grouped.setdefault((int(layout.beam[first]), int(layout.shifter[first])), []).append(layer)

    fields, seen, last_number = [], set(), len(layout.beams)
    for (beam, shifter), layers in sorted(grouped.items()):
        number, name = beam + 1, f"Beam {beam + 1}"
        if beam in seen:
            number = last_number = last_number + 1
            name += f" RS{shifter + 1}"
        seen.add(beam)
        device = layout.shifters[shifter] if shifter >= 0 else None
        fields.append(Field(number, name, layout.beams[beam], device, tuple(layers)))
    return tuple(fields)
