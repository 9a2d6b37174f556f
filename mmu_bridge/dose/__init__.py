"""`Steering` places the spots, and a `DoseEngine`, `PencilBeam` or `MonteCarlo`, gives their dose."""

from mmu_bridge.dose.breathing import BreathingEngine, engine_for
from mmu_bridge.dose.engine import (
    ComputedMatrix,
    DoseEngine,
    MatrixEngine,
    MatrixEngineMaker,
    Progress,
    delivered_doses,
    matrices_of,
)
from mmu_bridge.dose.monte_carlo.beam import require_known_physics
from mmu_bridge.dose.monte_carlo.engine import MonteCarlo
from mmu_bridge.dose.monte_carlo.program import Program, find_program
from mmu_bridge.dose.monte_carlo.simulation import Simulation
from mmu_bridge.dose.pencil_beam.engine import PencilBeam
from mmu_bridge.dose.placement.steering import KeptBeam, Steering

DEFAULT_ENGINE: MatrixEngineMaker = PencilBeam

__all__ = [
    "DEFAULT_ENGINE",
    "BreathingEngine",
    "ComputedMatrix",
    "DoseEngine",
    "KeptBeam",
    "MatrixEngine",
    "MatrixEngineMaker",
    "MonteCarlo",
    "PencilBeam",
    "Program",
    "Progress",
    "Simulation",
    "Steering",
    "delivered_doses",
    "engine_for",
    "find_program",
    "matrices_of",
    "require_known_physics",
]
