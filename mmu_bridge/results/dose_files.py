"""The RT Dose files of a plan."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from pydicom.dataset import Dataset

from mmu_bridge.analysis.robustness import WORST_CASES, worst_case_doses
from mmu_bridge.dicom.write.instance import save
from mmu_bridge.dicom.write.rt_dose import build_dose
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.geometry.computed_region import ComputedRegion


def exported_dose(dose_gy: Floats, region: ComputedRegion, **described: Any) -> Dataset:
    """With dose a voxel beyond the skin and the grid's last plane, so that other programs find our figures there."""
    return build_dose(*region.exported(dose_gy), **described)


def write_worst_cases(
    doses_gy: Sequence[Floats], scale: float, build: Callable[[Floats], Dataset], folder: Path
) -> None:
    """dose_min.dcm and dose_max.dcm, if there are several scenarios."""
    for end, dose in worst_case_doses(doses_gy).items():
        dataset, words = build(scale * dose), f"{WORST_CASES[end]} of {len(doses_gy)} scenarios"
        dataset.SeriesDescription = words
        dataset.DoseComment = f"{words}, {dataset.DoseComment.partition(', ')[2]}"[:64]
        save(dataset, folder / f"dose_{end}.dcm")
