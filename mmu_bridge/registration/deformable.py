"""Find a field of displacements by SimpleITK's symmetric demons (Vercauteren et al., NeuroImage 45 (2009) S61)."""

import numpy as np
import SimpleITK

from mmu_bridge.model.geometry.transform import Transform, centres_mm
from mmu_bridge.registration.scan import Scan, box_of, coarsened, grid_of, part_of, to_itk

_LEVELS = ((12.0, 60), (6.0, 40), (3.0, 20))
"""Each level's voxel in mm, and its iterations. The coarse ones find moves of a few cm, at next to no cost."""
_FIELD_SIGMA = 1.3
"""In voxels of the level. From 1 to 1.4 the errors in benchmarks/rescans.py are least; at 0.8 noise moves the field."""
_RIM_MM = 25.0


def register_deformably(fixed: Scan, moving: Scan, start: Transform) -> Transform:
    """Return the transform from `fixed` to `moving`, which adds displacements to `start`."""
    box = box_of(fixed.body, fixed.grid, _RIM_MM)
    grid, own = part_of(fixed.grid, box), fixed.hu[box]
    other = start.pulled(moving.hu, moving.grid, grid, np.nan)
    other = np.where(np.isnan(other), own, other)  # so that nothing pulls where only one CT was scanned
    field = None
    for voxel_mm, iterations in _LEVELS:
        images = [to_itk(*coarsened(cube, grid, voxel_mm)) for cube in (own, other)]
        demons = SimpleITK.FastSymmetricForcesDemonsRegistrationFilter()
        demons.SetNumberOfIterations(iterations)
        demons.SetStandardDeviations(_FIELD_SIGMA)
        demons.SetMaximumRMSError(0.0)
        if field is not None:
            images.append(SimpleITK.Resample(field, images[0], useNearestNeighborExtrapolator=True))
        field = demons.Execute(*images)
    coarse, centres = grid_of(field), centres_mm(grid_of(field))
    displacements = start(centres + SimpleITK.GetArrayFromImage(field)) - Transform(start.matrix)(centres)
    return Transform(start.matrix, coarse, np.ascontiguousarray(np.moveaxis(displacements, -1, 0), np.float32))
