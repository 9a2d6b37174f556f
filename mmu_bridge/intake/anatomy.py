"""All that a matRad case holds before its dose is computed, wherever it comes from."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mmu_bridge.intake.objectives import file_first
from mmu_bridge.matrad.case_writer import cst_variable, ct_variable
from mmu_bridge.matrad.planning import Planning
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.runs import Runs
from mmu_bridge.model.structure import Structure
from mmu_bridge.model.study import Image
from mmu_bridge.options.anatomy import Resolution

if TYPE_CHECKING:
    from mmu_bridge.settings.objectives_file import ObjectivesFile


@dataclass(frozen=True, eq=False, repr=False)
class Anatomy:
    ct: Image
    ct_fields: Mapping[str, Any]
    """What matRad's ct holds besides the image."""
    patient_position: str
    structures: tuple[Structure, ...]
    """Their own voxels may be left out. Without a number of fractions, their doses are for the whole course."""
    voxels: tuple[Runs, ...]
    planning: Planning
    structure_properties: Sequence[Mapping[str, Any]] | None = None
    """Column 5 of the cst that the structures came from."""
    stopping_powers: Floats | None = None

    def variables(self) -> dict[str, Any]:
        """matRad's ct and cst."""
        return {
            "ct": {**ct_variable(self.ct), **self.ct_fields},
            "cst": cst_variable(self.structures, self.voxels, self.planning.fractions or 1, self.structure_properties),
        }


def voxel_size(resolution: Resolution, option: str) -> tuple[float, float, float]:
    with suppress(ValueError, TypeError):
        x, y, z = np.broadcast_to(np.asarray(resolution, dtype=np.float64), 3).tolist()
        if all(0.01 <= step <= 100 for step in (x, y, z)):
            return x, y, z
    raise InputError(
        f"the resolution must be one size from 0.01 to 100 mm, or three for x, y and z, not {resolution}", option
    )


def overridden(planning: Planning, settings: "ObjectivesFile | None") -> Planning:
    """With the fractions and the RBE of an objectives file."""
    fractions, rbe = file_first("fractions", planning.fractions, settings), file_first("rbe", planning.rbe, settings)
    return replace(planning, fractions=fractions, rbe=rbe)
