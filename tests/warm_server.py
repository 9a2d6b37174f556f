"""What the parent of all warm commands does once: a small plan, which loads most libraries and kernels."""

import logging
import tempfile
from pathlib import Path

import mmu_bridge
import mmu_bridge.cli

ROOT = Path(__file__).resolve().parents[1]

logging.disable()
with tempfile.TemporaryDirectory() as folder:
    mmu_bridge.plan(
        ROOT / "fixtures/phantom.mat",
        Path(folder, "plan"),
        objectives=ROOT / "examples/phantom_protocol.toml",
        machine="beam-like",
        spot_spacing=12,
        dose_resolution=6,
        effort="fast",
    )
logging.disable(logging.NOTSET)
