import gc
import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import settings

# As the command does: these only take time from the other workers.
gc.set_threshold(50_000)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]


def unavailable(reason):
    """Skip on a developer's machine; in CI a missing tool or data set is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("MMU_BRIDGE_REFERENCE_DATA", ROOT.parent / "shared"))
    if not (folder / "matrad").is_dir():
        unavailable(f"no reference data in {folder}; set MMU_BRIDGE_REFERENCE_DATA")
    return folder


@pytest.fixture(scope="session")
def tool():
    """tool('dciodvfy') gives the program's path."""

    def find(name):
        return shutil.which(name) or unavailable(f"{name} is not installed")

    return find


@pytest.fixture(scope="session")
def pyradplan():
    if find_spec("pyRadPlan") is None:
        unavailable("pyRadPlan is not installed; it comes with the extra 'dose'")


@pytest.fixture(scope="session")
def mcsquare():
    folder = Path(os.environ.get("MMU_BRIDGE_MCSQUARE", ROOT / ".venv" / "mcsquare"))
    if not folder.is_dir():
        unavailable(f"no MCsquare in {folder}; run `make test`, or set MMU_BRIDGE_MCSQUARE")
    return folder


@pytest.fixture(scope="session")
def phantom_file():
    return ROOT / "fixtures" / "phantom.mat"


@pytest.fixture(scope="session")
def phantom(phantom_file):
    import mmu_bridge

    return mmu_bridge.read_case(phantom_file)
