"""Pack cubes and structures in few bytes, as pages/volumes.js unpacks them."""

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.structure import Structure
from mmu_bridge.model.geometry.study import Image

_HU = np.r_[-1000:-200:20, -200:300:4, 300:1500:20, 1500:3101:80]
"""The 256 values that a CT voxel can have: 4 HU apart in soft tissue, which is less than a CT's noise."""
_MOST_CT_VOXELS, _MOST_DOSE_VOXELS = 16_000_000, 6_000_000
"""Each takes about 5 MB of the page."""

Box = Floats
"""From and to along x, y and z, in mm."""


def pack_ct(ct: Image, box: Box) -> dict[str, Any]:
    cube, placed = _cropped(ct.hu, ct.grid, box, _MOST_CT_VOXELS)
    codes = np.searchsorted((_HU[1:] + _HU[:-1]) / 2, np.arange(_HU[0], _HU[-1] + 1)).astype(np.uint8)
    coded = np.empty(cube.shape, np.uint8)
    for own, plane in zip(coded, cube, strict=True):
        own[:] = codes[(np.nan_to_num(plane).clip(_HU[0], np.int16(_HU[-1])) - _HU[0]).astype(np.intp)]
    return placed | {"hu": _HU.tolist(), "data": _packed(coded, [1])}


def pack_values(values: Floats, grid: Grid, box: Box, levels: int) -> dict[str, Any]:
    """Pack values as codes: a value is `lowest` plus `step` times its code. 0 has a code of its own, and so has NaN."""
    cube, placed = _cropped(grid.to_cube(values), grid, box, _MOST_DOSE_VOXELS)
    lowest, highest = (float(end.reduce(cube, axis=None, initial=0.0)) for end in (np.fmin, np.fmax))
    step = (highest - lowest) / levels or 1.0
    below, unknown = int(np.ceil(-lowest / step)), levels + 2
    codes = np.fmin(cube / step + (below + 0.5), unknown).astype(np.uint16, order="C")
    return placed | {
        "lowest": -below * step,
        "step": step,
        "unknown": unknown,
        "data": _packed(codes, [1, cube.shape[2]]),
    }


def pack_percents(percents: Floats) -> dict[str, Any]:
    """Pack volumes in steps of 0.002 %."""
    return _packed(np.round(500 * percents).astype(np.uint16), [1])


def pack_structure(structure: Structure, box: Box) -> dict[str, Any]:
    """Pack a structure's lines of voxels along y that pass through the box: all x, all y, all z, and all lengths."""
    lines = structure.lines
    x, _, z = (_within(axis, ends) for axis, ends in zip(structure.grid.axes_mm, box, strict=True))
    is_shown = (lines.x >= x.start) & (lines.x < x.stop) & (lines.z >= z.start) & (lines.z < z.stop)
    return _packed(np.array([own[is_shown] for own in lines], np.uint16), [1])


def axes_of(grid: Grid) -> list[list[float]]:
    return [axis.round(4).tolist() for axis in grid.axes_mm]


def _within(axis: Floats, ends: Floats) -> slice:
    """Select the centres in the box and those just outside, between which its edge is interpolated."""
    first, last = np.searchsorted(axis, ends).tolist()
    return slice(max(first - 1, 0), last + 1)


def _cropped(cube: NDArray[Any], grid: Grid, box: Box, most: int) -> tuple[NDArray[Any], dict[str, Any]]:
    parts = [_within(axis, ends) for axis, ends in zip(grid.axes_mm, box, strict=True)]
    counts = np.array([axis[part].size for axis, part in zip(grid.axes_mm, parts, strict=True)])
    strides = np.ones(3, int)
    while np.ceil(counts / strides).prod() > most:
        strides[np.argmin(strides * grid.spacing_mm)] += 1
    parts = [slice(part.start, part.stop, stride) for part, stride in zip(parts, strides.tolist(), strict=True)]
    axes = [axis[part].round(4).tolist() for axis, part in zip(grid.axes_mm, parts, strict=True)]
    spacing = (strides * grid.spacing_mm).tolist()
    return cube[*parts[::-1]], {"axes": axes, "spacing": spacing, "thinned": bool(strides.max() > 1)}


def _packed(codes: NDArray[Any], strides: Sequence[int]) -> dict[str, Any]:
    """Compress the small differences between neighbours. 128 is added, so that nearly all their high bytes are 0."""
    flat = codes.ravel().copy()
    for stride in strides:
        flat[stride:] = flat[stride:] - flat[:-stride]
    flat += 128
    by_byte = flat.astype(flat.dtype.newbyteorder("<")).view(np.uint8).reshape(-1, flat.itemsize).T
    packer = zlib.compressobj(strategy=zlib.Z_RLE)  # a search for longer matches finds none in noise
    data = packer.compress(by_byte.tobytes()) + packer.flush()
    return {"bytes": flat.itemsize, "strides": list(strides), "text": base64.b64encode(data).decode()}
