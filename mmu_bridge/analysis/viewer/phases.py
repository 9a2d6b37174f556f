"""Give the viewer the doses and the CTs of the breathing phases."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mmu_bridge.analysis.viewer.packing import Box, pack_ct
from mmu_bridge.model.course import Course
from mmu_bridge.model.geometry.study import Image
from mmu_bridge.model.geometry.transform import Transform

_MOST_VOXELS = 150_000
"""Of each CT. The two of each of ten phases then take about 2 MB of the page."""


def phase_layer_name(phase: str) -> str:
    return f"Phase {phase}"


def packed_phases(case: Course, box: Box) -> Sequence[dict[str, Any]]:
    """Pack each phase's CT as it was scanned, and deformed onto the reference."""
    if case.patient.breathing is None:
        return []
    ct = case.patient.image.grid
    dx, dy, dz = np.maximum(ct.spacing_mm, np.cbrt(np.ptp(box, axis=1).prod() / _MOST_VOXELS)).tolist()
    grid = ct.covering((dx, dy, dz), box + np.outer((dx, dy, dz), (-1, 1)))
    return [
        {
            "name": phase.name,
            "layer": phase_layer_name(phase.name),
            "cts": [
                pack_ct(Image(grid, way.pulled(phase.image.hu, phase.image.grid, grid, -1000.0)), box)
                for way in (Transform(), phase.way.there)
            ],
        }
        for phase in case.patient.breathing.phases
    ]
