"""From a machine file to a Machine, and a Case in its MU."""

import os
from dataclasses import replace
from pathlib import Path

from mmu_bridge.matrad.basedata import read_base_data
from mmu_bridge.model.case import Case
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.machine import Machine
from mmu_bridge.options.spec import PathLike
from mmu_bridge.settings.machine_file import EXAMPLES, read_machine_file


def example_machines() -> dict[str, Path]:
    return {path.stem: path for path in sorted(EXAMPLES.glob("*.toml"))}


def machine_path(source: PathLike) -> Path:
    path = Path(source)
    if os.path.isfile(path):  # noqa: PTH113 (pathlib can raise)
        return path
    return example_machines().get(os.fspath(source).lower(), path)


def read_machine(source: PathLike) -> Machine:
    """A machine file, a matRad base-data file with MUdata, or an example by its name."""
    path = machine_path(source)
    if path.suffix.lower() != ".mat":
        return read_machine_file(path, read_base_data)
    base = read_base_data(path)
    if base.protons_per_mu is None or base.min_mu is None:
        raise InputError(
            f"{path}: machine.data has no MUdata with numParticlesPerMU and minMU; write a machine file "
            "that gives protons_per_mu and min_mu, and name this file there as base_data"
        )
    return Machine(base.name, base.protons_per_mu, base.min_mu, base.max_mu or Machine.max_mu, tunes=base.tunes)


def on_machine(case: Case, machine: Machine, source: PathLike) -> Case:
    with located(os.fspath(source)):
        return replace(case, spots=machine.calibrate(case.spots), machine=machine)
