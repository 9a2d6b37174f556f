"""Work out in which passes a field is painted.

Light spots may be painted less often than heavy ones, and a layer's passes may be shared among several visits.
"""

from collections.abc import Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from mmu_bridge.model.arrays import Ints
from mmu_bridge.model.delivery.spots import SpotLayout

MOST_VISITS = 12
"""To one layer. Interplay falls only with the root of the visits, and each costs a switch of energy."""


class Pass(NamedTuple):
    """A pass is a path over some spots that is scanned `repeats` times. DICOM gives it a pair of control points."""

    spots: Ints
    repeats: int


class Paintings(NamedTuple):
    """For each spot of a layout, this holds how often it is painted, and in how many visits to its layer."""

    counts: Ints
    visits: Ints

    @classmethod
    def in_one_visit(cls, counts: Ints) -> "Paintings":
        return cls(counts, np.broadcast_to(1, counts.shape))


def visits_of(layout: SpotLayout, paths: Sequence[Ints], paintings: Paintings) -> list[tuple[int, list[Pass]]]:
    """List the visits to a field's layers in their order, each with the index of its path and its passes.

    After its last layer the field starts again, with those that have visits left.
    """
    layers = [shared_out(passes_of(layout, path, paintings.counts), int(paintings.visits[path[0]])) for path in paths]
    visits: list[tuple[int, list[Pass]]] = []
    for sweep in zip_longest(*layers):
        for index, passes in enumerate(sweep):
            if passes and visits and visits[-1][0] == index:  # the machine stays at that energy
                visits[-1][1].extend(passes)
            elif passes:
                visits.append((index, passes))
    return visits


def shared_out(passes: list[Pass], visits: int) -> list[list[Pass]]:
    """Share a layer's passes among at most so many visits."""
    if visits == 1:
        return [passes]
    single = [Pass(one.spots, 1) for one in passes for _ in range(one.repeats)]
    ends = np.unique(np.arange(visits + 1) * len(single) // visits).tolist()
    return [single[first:last] for first, last in pairwise(ends)]


def passes_of(layout: SpotLayout, path: Ints, paintings: Ints) -> list[Pass]:
    """Return the passes of a layer's ordered spots. `paintings` has a count for each spot of the layout.

    An existing plan finishes each of its control points before the next.
    """
    points = layout.stated.point if layout.stated else None
    parts = [path] if points is None else np.split(path, 1 + np.flatnonzero(np.diff(points[path])))
    return [one for part in parts for one in _passes_over(part, paintings[part])]


def _passes_over(path: Ints, counts: Ints) -> list[Pass]:
    """Return the passes that give each spot of a path its count of paintings, spread evenly over them."""
    most = int(counts.max())
    if counts.min() == most:
        return [Pass(path, most)]
    done = (np.arange(most + 1)[:, None] * counts + most // 2) // most
    return [Pass(path[is_painted], 1) for is_painted in np.diff(done, axis=0) > 0]
