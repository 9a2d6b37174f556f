"""Spot sizes and MU data from a matRad base-data file."""

from pathlib import Path

import numpy as np

from mmu_bridge.matrad.matfile.node import Node
from mmu_bridge.matrad.matfile.opening import read_matfile
from mmu_bridge.matrad.pln import require_protons
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.machine import BaseData, EnergyTable, Tune

_KERNELS = frozenset({"depths", "Z", "sigma", "sigma1", "sigma2", "weight", "LET", "energySpectrum", "emittance"})


def read_base_data(path: Path) -> BaseData:
    machine = read_matfile(path, ("machine",), skipped_fields=_KERNELS).get("machine")
    if machine is None:
        raise InputError(f"{path}: there is no 'machine'; give a matRad base-data file, such as protons_Generic.mat")
    require_protons(machine["meta"])
    name = machine.get("meta", "name") or machine.get("meta", "machine")
    entries = machine["data"].items()
    energies = [entry["energy"].number() for entry in entries]

    def table(label: str, values: list[float]) -> EnergyTable:
        with located(path):
            return EnergyTable.from_rows(label, np.column_stack([energies, values]))

    def mu_table(label: str, field: str) -> EnergyTable | None:
        nodes = _at_every_energy(entries, "MUdata", field)
        return table(label, [node.number() for node in nodes]) if nodes else None

    sizes = [node.numbers() for node in _at_every_energy(entries, "initFocus", "SisFWHMAtIso")]
    foci = range(min((size.size for size in sizes), default=0))
    widths = [table("the base data's spot size", [size[focus] for size in sizes]) for focus in foci]
    return BaseData(
        name=name.text() if name else path.stem,
        tunes=tuple(Tune("", width, width) for width in widths),
        protons_per_mu=mu_table("protons_per_mu", "numParticlesPerMU"),
        min_mu=mu_table("min_mu", "minMU"),
        max_mu=mu_table("max_mu", "maxMU"),
    )


def _at_every_energy(entries: list[Node], *field: str) -> list[Node]:
    """A field of each entry, or nothing if none has it."""
    nodes = [entry.get(*field) for entry in entries]
    if any(nodes) and not all(nodes):
        entries[nodes.index(None)].refuse(f"has no {'.'.join(field)}, though other energies do; add it")
    return [node for node in nodes if node]
