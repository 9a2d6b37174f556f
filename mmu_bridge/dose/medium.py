"""Build the patient as the engine traces it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.model.arrays import Bools, Floats, Ints
from mmu_bridge.model.delivery.spots import Beam
from mmu_bridge.model.geometry.aim import Bolus
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.runs import Runs
from mmu_bridge.model.geometry.study import Image
from mmu_bridge.model.geometry.transform import Transform

TRACING_VOXEL_MM = 2.0
"""Finer CT voxels are merged up to this size: the time to trace grows with the cube of their fineness."""
_AIR = 0.1
"""A stopping power that the noise of a CT's air stays under."""
_FOAM = 0.02
"""The lightest matter that a CT tells from air."""
_LUNG = (0.08, 0.55)
"""Its stopping powers."""
_METAL_HU, _METAL = 2900, 2.05
"""Most scans end at 3071 HU, which only metal and enamel reach; and a stopping power just under aluminium's."""


@dataclass(frozen=True, eq=False)
class Matter:
    """This is the matter that the beams pass through. The masks are cubes on the CT's grid."""

    ct: Image
    target: Bools
    inside: Bools
    """Only this gets dose, with one dose voxel around it. Outside it there is only air, unless `all_matter` counts."""
    overrides: tuple[tuple[Runs, float], ...] = ()
    """Voxels with a stopping power of their own. A later one holds over an earlier one."""
    all_matter: bool = False
    cut: Bools | None = None
    """Where the circle of the scan cuts the patient off."""
    flesh: Bools | None = None
    """The patient without a couch, a fixation or a bolus, if that is less than `inside`."""


@dataclass(frozen=True, eq=False)
class Body:
    """A body is all that a task needs of the patient: cubes on one grid, and the voxels that get dose."""

    grid: Grid
    stopping_power: NDArray[np.float32]
    target: Bools
    dose_grid: Grid
    dose_voxels: NDArray[np.int32]
    with_boli: "Mapping[tuple[Bolus, ...], Body]" = field(default_factory=dict)
    """For beams that do not have all the boli."""
    moved_mm: NDArray[np.float32] | None = None
    """In a breathing phase, where the tissue of each of `dose_voxels` has gone, which is where its dose is taken."""
    phases: "Mapping[str, Body]" = field(default_factory=dict)
    """The breathing phases by their names. They have the dose voxels of this one."""

    @property
    def dose_places_mm(self) -> Floats:
        if self.moved_mm is None:
            return self.dose_grid.positions_mm(self.dose_voxels)
        return self.moved_mm.astype(np.float64)

    def in_phases(self, name: str) -> "list[Body]":
        """Return the bodies whose mean dose is that of a scenario with this phase."""
        return [self.phases[name]] if name else [*self.phases.values()] or [self]

    def following(self, reference: "Body", there: Transform) -> "Body":
        """Return this phase with the reference's dose voxels, each at the place that `there` takes it to."""
        voxels = reference.dose_voxels
        others = {boli: own.following(reference.with_boli[boli], there) for boli, own in self.with_boli.items()}
        moved_mm = there(self.dose_grid.positions_mm(voxels)).astype(np.float32)
        return replace(self, dose_voxels=voxels, with_boli=others, moved_mm=moved_mm)

    def on_grid(self, grid: Grid, voxels: Ints) -> "Body":
        """Return it with these voxels of another grid getting dose."""
        others = {boli: own.on_grid(grid, voxels) for boli, own in self.with_boli.items()}
        return replace(self, dose_grid=grid, dose_voxels=voxels.astype(np.int32), with_boli=others)

    def seen_by(self, beam: Beam) -> "Body":
        return self.with_boli.get(beam.boli, self)


@dataclass(frozen=True, eq=False)
class Medium:
    """A medium is a body with further cubes on its grid."""

    body: Body
    inside: Bools
    table_hu: tuple[float, float]
    off_table: NDArray[np.float32]
    """The share of each voxel whose HU lie beyond the table."""
    left_out: NDArray[np.float32]
    """The stopping power of what lies outside the patient, and counts as air."""
    metal: NDArray[np.float32]
    """The share of each voxel that is metal."""
    lung: Bools
    """The voxels of the patient's own that are as light as lung. The foam of a couch is as light, but is not lung."""
    with_boli: "Mapping[tuple[Bolus, ...], Medium]" = field(default_factory=dict)
    cut: Bools | None = None
    phases: "tuple[Medium, ...]" = ()
    """Of the breathing, each with the target where it then is."""

    def seen_by(self, beam: Beam) -> "Medium":
        return self.with_boli.get(beam.boli, self)

    @cached_property
    def surface_mm(self) -> Floats:
        from scipy.ndimage import binary_erosion

        grid = self.body.grid
        return grid.positions_mm(np.flatnonzero(grid.to_flat(self.inside & ~binary_erosion(self.inside))))


def merged_voxels(ct: Grid, dose_spacing_mm: tuple[float, float, float]) -> Ints:
    """Return how many CT voxels are traced as one along x, y and z."""
    return np.asarray(np.maximum(np.minimum(dose_spacing_mm, TRACING_VOXEL_MM) / ct.spacing_mm + 1e-6, 1), np.int64)


def traced_medium(matter: Matter, table: Floats, dose_grid: Grid) -> Medium:
    """Build the medium on merged CT voxels. Merging averages stopping power, which keeps each ray's range."""
    from scipy.ndimage import maximum_filter

    ct = matter.ct
    factors = merged_voxels(ct.grid, dose_grid.spacing_mm)
    # Under a table that starts with air there is only more air.
    lowest_hu, highest_hu = table[0, 0] if table[0, 1] > _AIR else -np.inf, table[-1, 0]
    labels = np.zeros(ct.grid.size, np.min_scalar_type(len(matter.overrides)))
    for label, (runs, _) in enumerate(matter.overrides, 1):
        for voxels in runs.chunks():
            labels[voxels] = label
    given = np.array([0, *(value for _, value in matter.overrides)], np.float32)

    def layers(hu: NDArray[Any], inside: Bools, label: Ints) -> NDArray[np.float32]:
        power = np.interp(hu, table[:, 0], table[:, 1]).astype(np.float32)
        is_off = (hu < lowest_hu) | (hu > highest_hu)
        is_metal = np.where(label, given[label] > _METAL, hu >= _METAL_HU)
        if label.any():
            power, is_off = np.where(label, given[label], power), is_off & (label == 0)
        if matter.all_matter:
            inside = inside | (power > _FOAM)
        kinds = [power * inside, is_off & inside, power * (~inside & (power > _AIR)), is_metal & inside]
        return _merge(np.add, np.array(kinds), in_plane)

    in_plane = np.array([*factors[:2], 1])
    slices = zip(ct.hu, matter.inside, ct.grid.to_cube(labels), strict=True)
    planes = np.stack([layers(*one) for one in slices], axis=1)
    cubes = _merge(np.add, planes, np.array([1, 1, factors[2]])) * np.float32(1 / factors.prod())
    stopping_power, off_table, left_out, metal = cubes
    dx, dy, dz = (factors * ct.grid.spacing_mm).tolist()
    x, y, z = (
        axis[0] + step * (np.arange(0, axis.size, factor) + (factor - 1) / 2)
        for axis, step, factor in zip(ct.grid.axes_mm, ct.grid.spacing_mm, factors, strict=True)
    )
    # Another program that interpolates the dose at the skin must not blend in zeros.
    is_dosed = maximum_filter(ct.grid.sample_nearest(matter.inside, dose_grid), size=3)
    dosed = np.flatnonzero(dose_grid.to_flat(is_dosed)).astype(np.int32)
    target, inside = (_merge(np.logical_or, mask, factors) for mask in (matter.target, matter.inside))
    flesh = inside if matter.flesh is None else _merge(np.logical_or, matter.flesh, factors)
    lung = flesh & (stopping_power > _LUNG[0]) & (stopping_power < _LUNG[1])
    if matter.all_matter:
        inside = inside | (stopping_power > _AIR)
    body = Body(Grid(x, y, z, (dx, dy, dz)), stopping_power, target, dose_grid, dosed)
    cut = None if matter.cut is None else _merge(np.logical_or, matter.cut, factors)
    return Medium(body, inside, (float(table[0, 0]), float(table[-1, 0])), off_table, left_out, metal, lung, cut=cut)


def cropped(body: Body, margin_mm: float) -> Body:
    """Return the body without the air around it, which rays need not be traced through."""
    is_kept, box = (body.stopping_power > 0) | body.target, []
    for axis, step in enumerate(body.grid.spacing_mm[::-1]):
        filled = np.flatnonzero(is_kept.any(axis=tuple({0, 1, 2} - {axis})))
        rim = int(margin_mm / step) + 2
        box.append(slice(max(filled[0] - rim, 0), filled[-1] + rim + 1) if filled.size else slice(None))
    x, y, z = (axis[part] for axis, part in zip(body.grid.axes_mm, box[::-1], strict=True))
    power, target = body.stopping_power[*box].copy(), body.target[*box].copy()
    others = {boli: cropped(other, margin_mm) for boli, other in body.with_boli.items()}
    return Body(
        Grid(x, y, z, body.grid.spacing_mm), power, target, body.dose_grid, body.dose_voxels, others, body.moved_mm
    )


def _merge(operation: np.ufunc, cube: NDArray[Any], factors: NDArray[Any]) -> NDArray[Any]:
    for dimension, factor in zip((-1, -2, -3), factors, strict=True):
        if factor > 1:
            cube = operation.reduceat(cube, np.arange(0, cube.shape[dimension], factor), axis=dimension)
    return cube
