"""Turn the patient into MCsquare's voxels, and bring its dose back to our grid.

MCsquare's X is the patient's left and its Y is anterior, both from a corner of the CT. Its files run against its X. So
they are our cubes with x and y reversed.
"""

from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.dose.medium import Body, cropped
from mmu_bridge.dose.monte_carlo.materials import CT_UNITS
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.transform import Transform, box_grid
from mmu_bridge.model.machine.beam_model import AIR_STOPPING_POWER

_COARSEST_SHARE = 1.3
"""Of a dose voxel. Longer CT voxels are divided, as their mean dose would blur the result."""
_TURNED_MM = 2.0
_NO_TISSUE = 0.05
"""Below this stopping power, one nucleus's recoil in a voxel's little mass would pass for a hot spot."""


@dataclass(frozen=True, eq=False)
class Phantom:
    """A phantom holds the voxels that protons are followed in, and those of the dose grid that are asked for."""

    grid: Grid
    stopping_power: NDArray[np.float32]
    dose_grid: Grid
    dose_voxels: NDArray[np.int32]
    to_ct: Transform | None = None
    """MCsquare cannot pitch or roll a beam, so a turned patient is resampled along the plan's axes. This leads back."""
    moved_mm: NDArray[np.float32] | None = None
    """Where the dose voxels are in a breathing phase."""

    @classmethod
    def of(cls, body: Body, turn: tuple[float, ...] = ()) -> "Phantom":
        """Build the phantom for beams that have this `turn`."""
        body = cropped(body, max(body.dose_grid.spacing_mm))
        if turn:
            to_ct, step_mm = (
                Transform.rigid(np.reshape(turn, (3, 3)), np.zeros(3)),
                min(_TURNED_MM, *body.grid.spacing_mm),
            )
            corners_mm = to_ct.inverse()(np.array(list(product(*body.grid.bounds_mm.T))))
            grid = box_grid(corners_mm, (step_mm, step_mm, step_mm))
            turned = np.maximum(to_ct.pulled(body.stopping_power, body.grid, grid), np.float32(AIR_STOPPING_POWER))
            return cls(grid, turned, body.dose_grid, body.dose_voxels, to_ct, body.moved_mm)
        steps, power = np.array(body.grid.spacing_mm), np.maximum(body.stopping_power, np.float32(AIR_STOPPING_POWER))
        parts = np.ceil(steps / np.array(body.dose_grid.spacing_mm) / _COARSEST_SHARE).astype(int)
        for axis, count in enumerate(parts[::-1]):
            power = power.repeat(count, axis)
        x, y, z = (
            axis[0] + step * ((np.arange(axis.size * count) + 0.5) / count - 0.5)
            for axis, step, count in zip(body.grid.axes_mm, steps, parts, strict=True)
        )
        dx, dy, dz = (steps / parts).tolist()
        return cls(Grid(x, y, z, (dx, dy, dz)), power, body.dose_grid, body.dose_voxels, None, body.moved_mm)

    def place_mm(self, point_mm: Floats) -> Floats:
        """Convert a point of the patient to MCsquare's coordinates."""
        (right, _, inferior), (_, posterior, _) = self.grid.bounds_mm
        point_mm = self.to_ct.inverse()(point_mm) if self.to_ct else point_mm
        return np.asarray((point_mm - [right, posterior, inferior]) * [1, -1, 1])

    def write(self, folder: Path, depth_factor: float) -> None:
        header = {
            "ObjectType": "Image",
            "NDims": 3,
            "DimSize": " ".join(map(str, self.grid.shape[::-1])),
            "ElementSpacing": " ".join(f"{step:.7f}" for step in self.grid.spacing_mm),
            "Offset": "0 0 0",
            "ElementType": "MET_FLOAT",
            "ElementByteOrderMSB": False,
            "ElementDataFile": "ct.raw",
        }
        (folder / "ct.mhd").write_text("".join(f"{key} = {value}\n" for key, value in header.items()), encoding="ascii")
        values = self.stopping_power[:, ::-1, ::-1] * np.float32(CT_UNITS * depth_factor)
        (folder / "ct.raw").write_bytes(values.astype("<f4").tobytes())

    def sample(self, stored: NDArray[np.float32]) -> NDArray[np.float32]:
        """Sample one of MCsquare's files at the dose voxels. Air gets the mean around it, by mass."""
        from scipy.ndimage import gaussian_filter

        cube, mass = stored.reshape(self.grid.shape)[:, ::-1, ::-1], self.stopping_power
        around = gaussian_filter(cube * mass, 1, truncate=3) / gaussian_filter(mass, 1, truncate=3)
        # The outer voxels' dose holds up to their faces.
        x, y, z = (
            np.r_[low, axis, high] for axis, low, high in zip(self.grid.axes_mm, *self.grid.bounds_mm, strict=True)
        )
        cube = np.pad(np.where(mass < _NO_TISSUE, around, cube), 1, "edge")
        if self.to_ct or self.moved_mm is not None:
            in_ct_mm = self.dose_grid.positions_mm(self.dose_voxels) if self.moved_mm is None else self.moved_mm
            places_mm = (self.to_ct or Transform()).inverse()(in_ct_mm.astype(np.float64))
            return Grid(x, y, z, self.grid.spacing_mm).sample_at(cube.astype(np.float64), places_mm).astype(np.float32)
        values = Grid(x, y, z, self.grid.spacing_mm).sample_linear(cube, self.dose_grid)
        return self.dose_grid.to_flat(values)[self.dose_voxels].astype(np.float32)
