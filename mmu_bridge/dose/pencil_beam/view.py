"""Find what lies before each voxel as one beam sees it, which holds for every energy and scenario."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.dose.medium import Body
from mmu_bridge.dose.slowing import scattering_strength
from mmu_bridge.dose.tracing import Array, Singles, beam_coordinates, depths_along, projected
from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.delivery.spots import Beam
from mmu_bridge.model.geometry.hilbert import hilbert_order
from mmu_bridge.model.machine.particle import Particle
from mmu_bridge.runtime.compiled import inlined, kernel
from mmu_bridge.runtime.parallel import in_parallel, parts

PATHS = np.array(
    [
        (radius * np.cos(angle), radius * np.sin(angle))
        for radius, count, turn in ((0.615, 4, 0.0), (1.677, 8, 0.5))
        for angle in 2 * np.pi * (np.arange(count) + turn) / count
    ],
    np.float32,
)
"""Where the protons that reach a voxel came in, beside its ray and in sigmas. Each stands for a twelfth of them."""
DETOUR_UNIT_MM = 1 / 32
FIGURES = 7
DEPTH, SKIN, SPREAD, SCATTER, PLATEAU_LEVER, PEAK_LEVER, HALO_LEVER = range(FIGURES)
"""The rows of a view's `figures`."""

_PLANE_MM, _FINEST_PITCH_MM, _COARSEST_PITCH_MM = 1.5, 1.0, 2.0
_SLABS = 10
_THINNEST_MM = 1.0
"""Behind less water than this, scatter is too small to matter."""
_WIDEST_SCATTER_MM = 12.0
_LEGS = ((0.17, 0.08), (0.5, 0.32), (1.0, 0.75))
"""A path runs beside the ray in legs. As shares of the way back to the skin: where each ends, and its middle."""
_PEAK_TO_RANGE_MM = 2.0
_SCATTERING = np.array([(0, 1), (1.05, 1), (1.7, 1.5), (2.12, 1.9), (3.2, 3.2), (5.5, 3.7)]).T
"""Stopping power, and scatter over that of the same depth of water, by the radiation lengths of soft tissue, cortical
bone, aluminium, titanium and steel."""
_SCATTERING_STEP = 0.02


@dataclass(frozen=True, eq=False)
class BeamView:
    """This holds what lies before each voxel of a beam. The last axis of each array but `detours` is the voxel."""

    voxels: NDArray[np.int32]
    """Those of the dose grid that the beam may reach, in compact clumps, so that few spots reach any sixteen. Among
    tiles of the solver's, -1 fills a place."""
    coordinates_mm: Singles
    """From the isocentre: along IEC X, downstream, and along IEC Y."""
    figures: Singles
    """The paths' mean depth in water; where the ray enters, past the isocentre; the sigma of the paths' depths; the
    sigma of where they came in; the variance of scatter over that in water, far from the range and at the range; and
    how many times as far as in water the protons from collisions have flown."""
    detours: NDArray[np.int16]
    """[voxel, path]: its depth less the mean."""

    def part(self, kept: Any) -> "BeamView":
        return BeamView(self.voxels[kept], self.coordinates_mm[:, kept], self.figures[:, kept], self.detours[kept])

    def in_tiles(self, tiles: Ints, voxel_count: int) -> "BeamView":
        """Return the view of those tiles that it reaches. `tiles` has the voxels of each, or -1 for none."""
        place = np.full(voxel_count + 1, -1, np.int32)
        place[self.voxels] = np.arange(self.voxels.size)
        places = place[tiles]
        places = places[(stand_in := places.max(axis=1, initial=-1)) >= 0]
        seen = self.part(np.where(places < 0, stand_in[stand_in >= 0, None], places).ravel())
        return replace(seen, voxels=np.where(places.ravel() < 0, np.int32(-1), seen.voxels))


class _Lattice(NamedTuple):
    """A lattice is evenly spaced rays, each with its depths in water on evenly spaced planes."""

    depths: Singles
    """[Y, X, plane]"""
    skins: Singles
    first_plane_mm: float
    pitch_mm: float
    places: Floats
    """Rows of the voxels' X, Y and plane, in the lattice's steps."""


class _Physics(NamedTuple):
    """This holds what a survey needs to know of the beam."""

    strength: float
    shifter_mm: float
    deepest_mm: float
    source_distances_mm: Floats
    scattering: Floats


def look_along(
    body: Body, beam: Beam, particle: Particle, shifter_mm: float, window_mm: Floats, reach_mm: float, deepest_mm: float
) -> BeamView:
    """Build the view for spots within the window's (X, Y) bounds, whose dose goes this far aside and this deep."""
    coordinates = beam_coordinates(beam, body.dose_places_mm)
    places = np.array(projected(beam, coordinates))
    aside_mm = np.abs(places[:2] - np.clip(places[:2], *window_mm[:, :, None]))
    aside_mm *= 1 + places[2] / np.array(beam.source_distances_mm)[:, None]
    near = np.flatnonzero(np.square(aside_mm).sum(axis=0) <= reach_mm**2)
    near = near[hilbert_order(*body.dose_grid.indices(body.dose_voxels[near]))]
    figures, detours = np.empty((FIGURES, near.size), np.float32), np.empty((near.size, len(PATHS)), np.int16)
    is_kept = np.zeros(near.size, np.bool_)
    if near.size:
        scattering = np.interp(np.arange(0, _SCATTERING[0, -1], _SCATTERING_STEP), *_SCATTERING)
        sources = np.array(beam.source_distances_mm)
        physics = _Physics(scattering_strength(particle), float(shifter_mm), float(deepest_mm), sources, scattering)
        lattice = _trace(body, beam, places.take(near, axis=1))

        def survey(part: slice) -> None:
            work = np.empty((2, max(_SLABS, len(PATHS))))
            _survey(lattice, physics, part.start, part.stop, work, is_kept, figures, detours)

        in_parallel(survey, parts(near.size))
    near = near[is_kept]
    singles = coordinates.take(near, axis=1).astype(np.float32)
    return BeamView(body.dose_voxels[near], singles, figures.compress(is_kept, 1), detours.compress(is_kept, 0))


def _trace(body: Body, beam: Beam, places_mm: Floats) -> _Lattice:
    """Trace a lattice tied to the isocentre, so that a voxel's figures do not depend on which others are asked for."""
    pitch_mm = float(np.clip(min(body.grid.spacing_mm) / np.sqrt(2), _FINEST_PITCH_MM, _COARSEST_PITCH_MM))
    steps = np.array([pitch_mm, pitch_mm, _PLANE_MM])
    ends = [
        (axis[0] - step, axis[-1] + step) for axis, step in zip(body.grid.axes_mm, body.grid.spacing_mm, strict=True)
    ]
    corners = np.array(np.meshgrid(*ends)).reshape(3, -1).T
    rim_mm = float(np.abs(PATHS).max()) * _WIDEST_SCATTER_MM
    lowest, highest = places_mm.min(axis=1) - rim_mm, places_mm.max(axis=1) + np.array([rim_mm, rim_mm, 0])
    lowest[2] = min(beam_coordinates(beam, corners)[1].min(), places_mm[2].min())
    first = np.floor(lowest / steps) - 1
    nx, ny, planes = (np.floor(highest / steps) - first + 3).astype(int).tolist()
    start_mm = first * steps
    aims = start_mm[:2] + pitch_mm * np.indices((ny, nx)).reshape(2, -1).T[:, ::-1]
    depths, skins = depths_along(body.stopping_power, body.grid, beam, aims, start_mm[2], _PLANE_MM, planes)
    places = np.ascontiguousarray((places_mm - start_mm[:, None]) / steps[:, None])
    return _Lattice(depths.reshape(ny, nx, planes), skins.reshape(ny, nx), float(start_mm[2]), pitch_mm, places)


@kernel
def _survey(
    lattice: _Lattice,
    physics: _Physics,
    first: int,
    last: int,
    work: Array,
    is_kept: Array,
    figures: Array,
    detours: Array,
) -> None:
    """Fill the last three arrays for those voxels from `first` up to `last` that are not too deep."""
    places, paths = lattice.places, work[1]
    for voxel in range(first, last):
        x, y, z = places[0, voxel], places[1, voxel], places[2, voxel]
        ray, distance = lattice.depths[int(y + 0.5), int(x + 0.5)], lattice.first_plane_mm + z * _PLANE_MM
        way, own = max(distance - lattice.skins[int(y + 0.5), int(x + 0.5)], 0.0), _on_ray(ray, z)
        plateau = peak = halo = 1.0
        scatter = 0.0
        if own < _THINNEST_MM or way <= 0:
            depth = _depth(lattice.depths, x, y, z, 0)
            for path in range(len(PATHS)):
                paths[path] = depth
        else:
            plateau, peak, halo = _moments(ray, z, own, way, physics, work[0])
            from_shifter = physics.strength * np.log(1 + physics.shifter_mm / (own + _PEAK_TO_RANGE_MM))
            scatter = _straying_mm(work[0], from_shifter, way, way)
            _follow_paths(lattice, voxel, way, from_shifter, physics, work)

        mean, squares, least = 0.0, 0.0, np.inf
        for path in range(len(PATHS)):
            mean, least = mean + paths[path] * (1 / len(PATHS)), min(least, paths[path])
        if least > physics.deepest_mm:
            continue
        for path in range(len(PATHS)):
            detours[voxel, path] = np.rint(min(max((paths[path] - mean) / DETOUR_UNIT_MM, -32000), 32000))
            squares += (paths[path] - mean) ** 2
        figures[DEPTH, voxel], figures[SPREAD, voxel] = mean, np.sqrt(squares / len(PATHS))
        figures[SKIN, voxel], figures[SCATTER, voxel] = distance - way, scatter
        figures[PLATEAU_LEVER, voxel], figures[PEAK_LEVER, voxel], figures[HALO_LEVER, voxel] = plateau, peak, halo
        is_kept[voxel] = True


@inlined
def _moments(ray: Array, z: float, own: float, way: float, physics: _Physics, angles: Array) -> tuple[float, ...]:
    """Compute a view's three levers, from Fermi and Eyges's moments over the slabs between a voxel and the skin.

    `angles` gets the variance that each slab, from the voxel back, adds to the angle of a proton that stops there.
    """
    plateau = peak = halo = plateau_in_water = peak_in_water = 0.0
    slab_mm, deeper, table = way / _SLABS, own, physics.scattering
    per_water = 1 / (slab_mm * _SCATTERING_STEP)
    for slab in range(_SLABS):
        shallower = _on_ray(ray, z - (slab + 1) * slab_mm * (1 / _PLANE_MM)) if slab < _SLABS - 1 else 0.0
        water, lever, water_lever = deeper - shallower, (slab + 0.5) * slab_mm, own - (deeper + shallower) / 2
        scatter = water * table[np.uint64(min(max(water * per_water, 0.0), table.size - 1))]
        slowness = 1 / (water_lever + _PEAK_TO_RANGE_MM)
        plateau, plateau_in_water = plateau + scatter * lever**2, plateau_in_water + water * water_lever**2
        peak, peak_in_water = peak + scatter * slowness * lever**2, peak_in_water + water * slowness * water_lever**2
        halo, angles[slab], deeper = halo + water * lever**2, physics.strength * scatter * slowness, shallower
    return plateau / plateau_in_water, peak / peak_in_water, np.sqrt(halo / plateau_in_water)


@inlined
def _straying_mm(angles: Array, from_shifter: float, way: float, back_mm: float) -> float:
    """Return the sigma of how far beside a voxel's ray the protons that stop in it were, `back_mm` before it."""
    variance = from_shifter * back_mm**2
    for slab in range(_SLABS):
        variance += angles[slab] * min((slab + 0.5) / _SLABS * way, back_mm) ** 2
    return float(min(np.sqrt(variance), _WIDEST_SCATTER_MM))


@inlined
def _follow_paths(
    lattice: _Lattice, voxel: int, way: float, from_shifter: float, physics: _Physics, work: Array
) -> None:
    """Put each path's depth into the second row of `work`.

    Only near their range does it matter by which paths protons came, so the paths are those of the ones that stop here.
    """
    x, y, z = lattice.places[0, voxel], lattice.places[1, voxel], lattice.places[2, voxel]
    for path in range(len(PATHS)):
        work[1, path] = 0
    start = z
    for share, middle in _LEGS:
        aside = _straying_mm(work[0], from_shifter, way, middle * way) / lattice.pitch_mm
        distance = lattice.first_plane_mm + z * _PLANE_MM - middle * way
        across = aside / (1 + distance / physics.source_distances_mm[0])
        along = aside / (1 + distance / physics.source_distances_mm[1])
        end = int(z - share * way / _PLANE_MM) if share < 1 else 0
        for path in range(len(PATHS)):
            work[1, path] += _depth(lattice.depths, x + across * PATHS[path, 0], y + along * PATHS[path, 1], start, end)
        start = float(end)


@inlined
def _on_ray(ray: Array, z: float) -> float:
    plane = np.uint64(max(z, 0.0))
    return float(ray[plane] + (z - plane) * (ray[plane + np.uint64(1)] - ray[plane]))


@inlined
def _depth(depths: Array, x: float, y: float, z: float, since: int) -> float:
    """Return the water between the plane `since` and `z`, for a ray between those of the lattice."""
    x, y = min(max(x, 0.0), depths.shape[1] - 1.001), min(max(y, 0.0), depths.shape[0] - 1.001)
    column, row, plane = int(x), int(y), int(z)
    right, up = np.float32(x - column), np.float32(y - row)
    depth = _on_plane(depths, row, column, plane, right, up)
    if z > plane:
        depth += (z - plane) * (_on_plane(depths, row, column, plane + 1, right, up) - depth)
    return depth - _on_plane(depths, row, column, since, right, up) if since else depth


@inlined
def _on_plane(depths: Array, row: int, column: int, plane: int, right: np.float32, up: np.float32) -> float:
    j, i, k, one = np.uint64(row), np.uint64(column), np.uint64(plane), np.uint64(1)
    low = depths[j, i, k] + right * (depths[j, i + one, k] - depths[j, i, k])
    high = depths[j + one, i, k] + right * (depths[j + one, i + one, k] - depths[j + one, i, k])
    return float(low + up * (high - low))
