"""Say what memory and disk heavy work will take before it begins, and refuse it if they are not there."""

import logging
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mmu_bridge.dose import MatrixEngine
from mmu_bridge.intake.grid_size import BYTES_PER_VOXEL
from mmu_bridge.intake.setup import Setup
from mmu_bridge.matrad.dose_writer import is_too_large_for_v7
from mmu_bridge.model.arrays import Ints
from mmu_bridge.model.case import Case
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.goals.formulation import formulate
from mmu_bridge.model.goals.objective import Quantity
from mmu_bridge.runtime.memory import free_bytes, used_bytes
from mmu_bridge.runtime.memory_sharing import claim_memory
from mmu_bridge.runtime.spelling import spell

log = logging.getLogger(__name__)

_SAMPLED_VOXELS = 4000
"""So many tell the number of entries to a few percent."""
# Bytes, as measured on head-and-neck patients; docs/how-it-works/benchmarks.md compares the forecast with a run.
_STORED, _LISTED, _IN_TILES, _IN_V7_FILE, _IN_V73_FILE = 8.0, 1.5, 4.2, 7.5, 12.0
_PER_VOXEL_AND_SCENARIO, _LIBRARIES, _REPORT_FILE = 12.0, 3e8, 2e7


class Needs(NamedTuple):
    """Needs are in bytes. The memory is beyond what the process has already."""

    memory: float
    disk: float


def needs_of_file(setup: Setup, engine: MatrixEngine) -> Needs:
    """Estimate the needs of a case file. A large one is written one matrix after another."""
    count = len(setup.options.uncertainty.scenarios) * (1 + len(setup.weightings))
    entries = _entries(engine, np.flatnonzero(engine.reached()), cores_only=False)
    if is_too_large_for_v7(entries * count):
        return Needs(min(count, 2) * entries * _STORED + _LIBRARIES, count * entries * _IN_V73_FILE)
    return Needs(count * entries * _STORED + _LIBRARIES, count * entries * _IN_V7_FILE)


def needs_of_plan(case: Case, engine: MatrixEngine, *, single_field: bool = False) -> Needs:
    """Estimate a plan's needs. Each view takes its own rows, and error scenarios only where a term is robust."""
    rows: dict[tuple[Quantity, tuple[int, ...] | None, bool], list[Ints]] = {}
    usable = np.ones(case.spots.count, np.bool_) if single_field else None
    is_reached = engine.reached()
    for view, is_robust in formulate(case, guarded=True, single_field=usable).views(is_reached):
        for is_error in {False, is_robust}:
            rows.setdefault((view.quantity, view.beams, is_error), []).append(view.voxels)
    entries, scenarios, voxels = 0.0, len(case.scenarios), case.dose_grid.size
    for (quantity, beams, is_error), own in rows.items():
        sources = case.formula(quantity).sources
        copies = (scenarios - 1 if is_error else 1) * (2 * len(sources) - 1)
        share = len(beams) / len(np.unique(case.spots.layout.beam)) if beams and case.spots.layout else 1
        reached = np.flatnonzero(is_reached & (np.bincount(np.concatenate(own), minlength=voxels) > 0))
        entries += copies * share * _entries(engine, reached, cores_only=not case.scenarios[0].is_exact)
    memory = max(entries * (_LISTED + _IN_TILES), entries * _IN_TILES + voxels * scenarios * _PER_VOXEL_AND_SCENARIO)
    return Needs(
        memory + voxels * BYTES_PER_VOXEL + _LIBRARIES, _REPORT_FILE + 4 * voxels * (3 if scenarios > 1 else 1)
    )


def _entries(engine: MatrixEngine, voxels: Ints, *, cores_only: bool) -> float:
    sample = np.random.default_rng(0).permutation(voxels)[:_SAMPLED_VOXELS]
    return engine.matrix(voxels=sample, cores_only=cores_only).values.size * voxels.size / max(sample.size, 1)


def require(needs: Needs, setup: Setup, out: Path | None, *, is_file: bool) -> None:
    memory, spots = used_bytes() + needs.memory, setup.layout.beam.size
    disk = f", and up to {_size(needs.disk)} of disk" if out else ""
    log.info("%s", f"The {spots:,} spots will take about {_size(memory)} of memory{disk}.")
    claim_memory(needs.memory)
    folder = out and next(place for place in (out.absolute(), *out.absolute().parents) if place.is_dir())
    if needs.memory > (free := free_bytes()):
        lack = f"about {_size(memory)} of memory, but only {_size(used_bytes() + free)} can be had"
    elif folder and needs.disk > (free := shutil.disk_usage(folder).free):
        lack = f"up to {_size(needs.disk)} of disk, but only {_size(free)} are free in {folder}"
    else:
        return
    raise InputError(f"{setup.patient.path}: this needs {lack}. {_remedies(setup, is_file=is_file)}")


def _remedies(setup: Setup, *, is_file: bool) -> str:
    options = setup.options
    remedies = [
        f"a coarser grid, such as {spell('dose_resolution', int(max(setup.dose_grid.spacing_mm)) + 1)}",
        f"fewer spots, such as with {spell('spot_spacing', int(max(setup.spacings_mm)) + 2)}",
        *[spell("scenarios", 9)] * (options.uncertainty.count > 9),
        *["fewer robust goals"] * (len(options.uncertainty.scenarios) > 1 and not is_file),
        f"fewer beams in {spell('gantry')}",
    ]
    return f"What helps is {'; '.join(remedies)}{'; or `plan`, which holds and writes no whole matrix' * is_file}"


def _size(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{max(count / 1e6, 1):.0f} MB"
