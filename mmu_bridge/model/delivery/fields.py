"""Arrange the spots in use in the order of their delivery."""

from dataclasses import dataclass, replace

import numpy as np

from mmu_bridge.model.arrays import Bools, Floats, Ints
from mmu_bridge.model.delivery.spots import Beam, RangeShifter, SpotLayout, Spots, StatedOrder
from mmu_bridge.model.errors import InputError
from mmu_bridge.runtime.assumptions import assume

LARGEST_FIELD_MM = (400.0, 400.0)
"""No machine scans farther, so this holds where no machine file says less."""
_MOST_SPOTS_FOR_GREEDY = 400


@dataclass(frozen=True, eq=False)
class Layer:
    energy_mev: float
    focus: int
    spots: Ints
    """Columns of the dij, in scan order."""


@dataclass(frozen=True, eq=False)
class Field:
    """A field is delivered in one go: a beam with one range-shifter setting, or a beam of an existing plan."""

    number: int
    """stf's beam number. A beam's further settings are numbered on from stf's last beam."""
    name: str
    beam: Beam
    shifter: RangeShifter | None
    """The thickest, if it changes."""
    layers: tuple[Layer, ...]
    """By falling energy, unless the plan states their order."""

    @property
    def spots(self) -> Ints:
        return np.concatenate([layer.spots for layer in self.layers])


def outside_field(x_mm: Floats, y_mm: Floats, field_mm: tuple[float, float]) -> Bools:
    slack_mm = 0.01  # for positions in single precision
    return (np.abs(x_mm) > field_mm[0] / 2 + slack_mm) | (np.abs(y_mm) > field_mm[1] / 2 + slack_mm)


def describe_outside_field(x_mm: Floats, y_mm: Floats, field_mm: tuple[float, float]) -> str:
    """Describe the spots outside the field, or return an empty text if there is none."""
    if not (is_outside := outside_field(x_mm, y_mm, field_mm)).any():
        return ""
    reach = np.maximum(np.abs(x_mm), np.abs(y_mm))[is_outside]
    return (
        f"{reach.size:,} spots lie up to {reach.max():.0f} mm off axis, outside the largest field of "
        f"{field_mm[0]:g} x {field_mm[1]:g} mm"
    )


def within_field(spots: Spots, field_mm: tuple[float, float]) -> Spots:
    """Give the spots outside the field a maximum of 0."""
    layout = spots.layout
    if layout is None or not (far := describe_outside_field(layout.x_mm, layout.y_mm, field_mm)):
        return spots
    is_far = outside_field(layout.x_mm, layout.y_mm, field_mm)
    if is_far.all():
        raise InputError(f"all {far}; compute the dij with the isocentre in the target")
    assume(f"{far}, and cannot be used. Check the target's coverage.")
    return replace(spots, min_mu=np.where(is_far, 0, spots.min_mu), max_mu=np.where(is_far, 0, spots.max_mu))


def arrange_fields(layout: SpotLayout, weights: Floats) -> tuple[Field, ...]:
    used = np.flatnonzero(weights)
    used = used[np.argsort(layout.layer[used], kind="stable")]
    if layout.stated:
        return tuple(_as_stated(layout, layout.stated, own) for own in _runs(used, layout.beam))
    grouped: dict[tuple[int, int], list[Layer]] = {}
    for spots in _runs(used, layout.layer):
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


def _runs(spots: Ints, key: Ints) -> list[Ints]:
    return np.split(spots, np.flatnonzero(np.diff(key[spots])) + 1) if spots.size else []


def _as_stated(layout: SpotLayout, stated: StatedOrder, spots: Ints) -> Field:
    beam = layout.beam[spots[0]]
    layers = (
        Layer(float(layout.energy_mev[own[0]]), int(layout.focus[own[0]]), own) for own in _runs(spots, layout.layer)
    )
    shifters = (layout.shifters[index] for index in np.unique(layout.shifter[spots]) if index >= 0)
    thickest = max(shifters, key=lambda shifter: shifter.water_thickness_mm, default=None)
    return Field(stated.numbers[beam], stated.names[beam], layout.beams[beam], thickest, tuple(layers))


def scan_order(x: Floats, y: Floats) -> Ints:
    """Return the shortest of a few paths: to and fro along rows or wider strips, and always to the nearest spot."""
    if x.size < 3:
        return np.arange(x.size)
    # Strips of this width suit spots that are scattered rather than in rows.
    width = np.sqrt(3 * np.ptp(x) * np.ptp(y) / x.size) or 1.0
    paths = [
        to_and_fro(along, rows)
        for along, across in ((x, y), (y, x))
        for rows in (across.round(3), (across - across.min()) // width)
    ]
    if x.size <= _MOST_SPOTS_FOR_GREEDY:
        paths.append(_greedy(x, y, int(paths[0][0])))
    return min(paths, key=lambda path: float(np.hypot(np.diff(x[path]), np.diff(y[path])).sum()))


def to_and_fro(along: Floats, rows: Floats) -> Ints:
    backwards = np.unique(rows, return_inverse=True)[1] % 2 == 1
    return np.asarray(np.lexsort((np.where(backwards, -along, along), rows)))


def _greedy(x: Floats, y: Floats, first: int) -> Ints:
    distances = np.square(x[:, None] - x) + np.square(y[:, None] - y)
    path = [first]
    for _ in range(x.size - 1):
        distances[:, path[-1]] = np.inf
        path.append(int(distances[path[-1]].argmin()))
    return np.array(path)
