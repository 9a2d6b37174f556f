import pydicom
import pytest
from plans import varied_weights, write

import mmu_bridge
from mmu_bridge.intake.machines import on_machine, read_machine


@pytest.fixture
def written(tmp_path):
    """written(case, weights, machine text) gives the plan file as pydicom reads it."""

    def export(case, weights=None, machine=None, **options):
        if machine:
            case = on_machine(case, read_machine(write(tmp_path / "m.toml", machine)), "m.toml")
        plan = mmu_bridge.evaluate(case, varied_weights(case) if weights is None else weights)
        mmu_bridge.write_ion_plan(plan, tmp_path / "plan.dcm", force=True, **options)
        return pydicom.dcmread(tmp_path / "plan.dcm")

    return export
