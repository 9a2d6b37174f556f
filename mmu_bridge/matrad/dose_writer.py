"""stf and dij as matRad makes them, for spots without range shifters that are ordered by beam and ray."""

from typing import Any

import numpy as np

from mmu_bridge.matrad.case_writer import axes_fields, dimensions
from mmu_bridge.matrad.matfile.mat5_writer import Structs
from mmu_bridge.matrad.matfile.values import Cell, Sparse
from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.grid import Grid
from mmu_bridge.model.influence import Influence
from mmu_bridge.model.rays import beam_axes
from mmu_bridge.model.spots import PROTONS_PER_WEIGHT, SpotLayout

_NO_SHIFTER = {"ID": 0, "eqThickness": 0, "sourceRashiDistance": 0}


def default_dose_grid(ct: Grid, spacing_mm: tuple[float, float, float]) -> Grid:
    """matRad's: from the first CT voxel centre to the last at most."""
    x, y, z = (
        axis[0] + step * np.arange(int((axis[-1] - axis[0]) / step + 1e-9) + 1)
        for axis, step in zip(ct.axes_mm, spacing_mm, strict=True)
    )
    return Grid(x, y, z, spacing_mm)


def stf_variable(layout: SpotLayout, spot_spacing_mm: float) -> Structs:
    beams = []
    for beam, rays in zip(layout.beams, _rays_by_beam(layout), strict=True):
        source = np.array([0, -beam.source_distance_mm, 0])
        rotation = beam_axes(beam)
        beams.append(
            {
                "gantryAngle": beam.gantry_deg,
                "couchAngle": beam.couch_deg,
                "isoCenter": beam.isocenter_mm,
                "bixelWidth": spot_spacing_mm,
                "radiationMode": "protons",
                "machine": layout.machine_name,
                "SAD": beam.source_distance_mm,
                "sourcePoint_bev": source,
                "sourcePoint": rotation @ source,
                "numOfRays": len(rays),
                "ray": Structs([_ray(layout, spots, source, rotation) for spots in rays]),
                "numOfBixelsPerRay": [spots.size for spots in rays],
                "totalNumOfBixels": sum(spots.size for spots in rays),
            }
        )
    return Structs(beams)


def dij_variable(
    influence: Influence, layout: SpotLayout, ct_grid: Grid, dose_grid: Grid, rbe: float
) -> dict[str, Any]:
    beams = _rays_by_beam(layout)
    offset = np.subtract(dose_grid.spacing_mm, ct_grid.spacing_mm)
    return {
        "RBE": None if rbe == 1 else rbe,
        "ctGrid": _grid(ct_grid),
        "doseGrid": _grid(dose_grid) | {"cubeCoordOffset": offset},
        "numOfBeams": len(beams),
        "numOfScenarios": 1,
        "numOfRaysPerBeam": [len(rays) for rays in beams],
        "totalNumOfBixels": layout.beam.size,
        "totalNumOfRays": sum(map(len, beams)),
        "beamNum": np.c_[layout.beam + 1],
        "rayNum": np.c_[[number for rays in beams for number, spots in enumerate(rays, 1) for _ in spots]],
        "bixelNum": np.c_[np.concatenate([spots - spots[0] + 1 for rays in beams for spots in rays])],
        **{name: np.c_[values] for name, values in _uncalibrated(layout.beam.size).items()},
        "physicalDose": Cell((1, 1), [Sparse(dose_grid.size, influence.starts, influence.voxels, influence.values)]),
    }


def _grid(grid: Grid) -> dict[str, Any]:
    return axes_fields(grid) | {"dimensions": dimensions(grid), "numOfVoxels": grid.size}


def _uncalibrated(count: int) -> dict[str, Floats]:
    values = {"numParticlesPerMU": PROTONS_PER_WEIGHT, "minMU": 0.0, "maxMU": np.inf}
    return {name: np.full(count, value) for name, value in values.items()}


def _rays_by_beam(layout: SpotLayout) -> list[list[Ints]]:
    """The spots of each ray of each beam."""
    moves = np.diff([layout.beam, layout.x_mm, layout.y_mm]).any(axis=0)
    rays = np.split(np.arange(layout.beam.size), 1 + np.flatnonzero(moves))
    return [[spots for spots in rays if layout.beam[spots[0]] == beam] for beam in range(len(layout.beams))]


def _ray(layout: SpotLayout, spots: Ints, source: Floats, rotation: Floats) -> dict[str, Any]:
    position = np.array([layout.x_mm[spots[0]], 0, layout.y_mm[spots[0]]])
    far_point = 2 * position - source
    return {
        "rayPos_bev": position,
        "targetPoint_bev": far_point,
        "rayPos": rotation @ position,
        "targetPoint": rotation @ far_point,
        "energy": layout.energy_mev[spots],
        "rangeShifter": Structs([_NO_SHIFTER] * spots.size),
        "focusIx": layout.focus[spots] + 1,
        **_uncalibrated(spots.size),
    }
