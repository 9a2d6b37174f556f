"""Follow a target that moves through its surroundings, such as a tumour in lung.

Demons see only how far an edge has moved across itself. Where nothing around a target shows its motion, they take a
part of it for growth on one side and loss on the other, and the images still agree.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.geometry.transform import Transform, box_grid, centres_mm, interpolated
from mmu_bridge.registration.scan import Scan, blurred

_RIM_MM = 5.0
"""So much around the target moves with it, which takes in its edge."""
_SIGMA_MM, _SAMPLES = 2.0, 600
_REACH_MM, _STEP_MM = 36.0, 4.0
"""The search spans a deep breath, in steps that a nodule of 10 mm cannot fall between."""
_MATCHED, _RECOGNISED = 0.01, 0.25
"""Shares of the target's contrast that a shift leaves unexplained: none to speak of, and little."""
_LEAST_GAIN, _NOTICEABLE_MM = 1.5, 1.0
_MOST_TARGETS = 5
_LEAST_FADE_MM, _FIELD_VOXEL_MM = 15.0, 3.0


class Move(NamedTuple):
    """A move is the shift of one target's places from where the rigid match puts them."""

    places_mm: Floats
    shift_mm: Floats

    def off_mm(self, rigid: Transform, found: Transform) -> float:
        """Return how far a registration misses it."""
        return float(np.linalg.norm(_shift_mm(self.places_mm, rigid, found) - self.shift_mm))

    def reversed(self, rigid: Transform) -> "Move":
        return Move(rigid(self.places_mm) + self.shift_mm, -self.shift_mm @ rigid.rotation)


def missed_moves(fixed: Scan, moving: Scan, target_mm: Floats, rigid: Transform, found: Transform) -> list[Move]:
    """Return the move of each separate target that clearly lies elsewhere than `found` has it."""
    own, other = (blurred(scan.hu, scan.grid, _SIGMA_MM) for scan in (fixed, moving))
    labels, _ = ndimage.label(fixed.around(target_mm, _RIM_MM))
    label_of = fixed.grid.to_flat(labels)[fixed.grid.voxels_at(target_mm.clip(*fixed.grid.bounds_mm))]

    def missed(label: int) -> Move | None:
        places_mm, compared_mm = target_mm[label_of == label], fixed.places_mm(labels == label, _SAMPLES)
        pattern, start_mm = interpolated(own, fixed.grid, compared_mm), rigid(compared_mm)

        def misfit(shifts_mm: Floats) -> Floats:
            seen = interpolated(other, moving.grid, start_mm + shifts_mm[..., None, :])
            return np.asarray(np.square(seen - pattern, dtype=np.float64).mean(axis=-1) / pattern.var())

        shift_mm = _better_shift_mm(misfit, _shift_mm(places_mm, rigid, found)) if np.ptp(pattern) > 1 else None
        return None if shift_mm is None else Move(places_mm, shift_mm)

    return [move for label, _ in Counter(label_of.tolist()).most_common(_MOST_TARGETS) if (move := missed(label))]


def _shift_mm(places_mm: Floats, rigid: Transform, found: Transform) -> Floats:
    return np.asarray((found(places_mm) - rigid(places_mm)).mean(axis=0))


def _better_shift_mm(misfit: Callable[[Floats], Floats], found_mm: Floats) -> Floats | None:
    if (before := float(misfit(found_mm))) < _MATCHED:
        return None
    steps_mm = centres_mm(box_grid(np.outer([-1, 1], [_REACH_MM] * 3), (_STEP_MM,) * 3)).reshape(-1, 3)
    steps_mm = steps_mm[np.linalg.norm(steps_mm, axis=1) <= _REACH_MM]
    # Of places that fit alike, as along a wall, the nearest wins.
    costs = misfit(found_mm + steps_mm) * (1 + np.linalg.norm(steps_mm, axis=1) / _REACH_MM)
    first_mm = found_mm + steps_mm[costs.argmin()]
    options = {"initial_simplex": first_mm + _STEP_MM / 2 * np.eye(4, 3), "xatol": 0.05, "fatol": np.inf}
    best = optimize.minimize(misfit, first_mm, method="Nelder-Mead", options=options)
    is_clear = best.fun < min(_RECOGNISED, before / _LEAST_GAIN)
    return np.asarray(best.x) if is_clear and np.linalg.norm(best.x - found_mm) > _NOTICEABLE_MM else None


def carrying(scan: Scan, rigid: Transform, moves: Sequence[Move]) -> Transform:
    """Return `rigid` with these moves, which fade around their targets. Small steps keep it from folding."""
    longest_mm = max(float(np.linalg.norm(move.shift_mm)) for move in moves)
    fade_mm, count = max(_LEAST_FADE_MM, longest_mm), int(longest_mm / _FIELD_VOXEL_MM) + 1
    reach_mm = _RIM_MM + fade_mm + longest_mm + 2 * _FIELD_VOXEL_MM
    every_mm = np.concatenate([move.places_mm for move in moves])
    grid = box_grid(
        np.array([every_mm.min(axis=0) - reach_mm, every_mm.max(axis=0) + reach_mm]), (_FIELD_VOXEL_MM,) * 3
    )

    def share_of(move: Move) -> Floats:
        is_carried = Transform().pulled(scan.around(move.places_mm, _RIM_MM).view(np.uint8), scan.grid, grid) >= 0.5
        return np.asarray(np.maximum(1 - ndimage.distance_transform_edt(~is_carried, _FIELD_VOXEL_MM) / fade_mm, 0))

    shares, steps_mm = [*map(share_of, moves)], np.array([move.shift_mm for move in moves]) @ rigid.rotation / count
    places_mm = centres_mm(grid)
    for done in range(count):
        pulls = np.array(
            [interpolated(own, grid, places_mm - done * step) for own, step in zip(shares, steps_mm, strict=True)]
        )
        places_mm += np.einsum("mzyx,mi->zyxi", pulls / np.maximum(pulls.sum(axis=0), 1), steps_mm)
    displacements = np.einsum("ij,zyxj->izyx", rigid.rotation, places_mm - centres_mm(grid))
    return Transform(rigid.matrix, grid, np.ascontiguousarray(displacements, np.float32))
