"""Read and write weights.mat, and read weight vectors that other optimisers saved."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mmu_bridge.matrad.matfile.mat5_writer import write_matfile
from mmu_bridge.matrad.matfile.opening import read_matfile
from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.delivery.painting import Paintings
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.plan import Plan

FORMAT_VERSION = 1


def write_weights_file(plan: Plan, cautions: Sequence[str], path: Path) -> None:
    variables = {
        "w": plan.weights[:, None],
        "MU": plan.mu[:, None],
        "minWeight": plan.limits.min_weight[:, None],
        "maxWeight": plan.limits.max_weight[:, None],
        "objective": plan.objective,
        "deliverable": plan.deliverable,
        "constraintsMet": plan.constraints_met,
        "caution": " ".join(cautions),
        "machineName": plan.case.machine.name if plan.case.machine else "",
        "settings": dict(plan.settings) or {"method": "imported"},
        "formatVersion": FORMAT_VERSION,
    }
    if plan.case.paintings:
        variables["paintings"] = plan.paintings[:, None].astype(np.float64)
    if plan.limits.paintings:
        variables["visits"] = plan.limits.paintings.visits[:, None].astype(np.float64)
    write_matfile(path, variables)


def read_weights(path: Path) -> Floats:
    """Read `w`, or `resultGUI.w`."""
    variables = read_matfile(path, ("w", "resultGUI"))
    if "w" not in variables and "resultGUI" not in variables:
        raise InputError(
            f"{path}: there is no 'w' or 'resultGUI' (found: {', '.join(variables) or 'nothing'}); "
            "save the spot weights as w"
        )
    node = variables.get("w") or variables["resultGUI"]["w"]
    if node.array().size != max(node.array().shape):
        node.refuse("should be a vector with one weight per spot")
    return node.numbers()


def read_recorded_minimum(path: Path) -> Floats | None:
    """Read the minimum weight of each spot that one of our weights files was optimised under."""
    node = read_matfile(path, ("minWeight",)).get("minWeight")
    return node.numbers() if node else None


def read_recorded_paintings(path: Path, count: int) -> Paintings | None:
    """Read how often each spot is painted, if one of our weights files was optimised for that."""
    if not {"minWeight", "settings", "paintings"} <= read_matfile(path, ()).keys():
        return None
    variables = read_matfile(path, ("paintings", "visits"))

    def counts(name: str) -> Ints:
        if (node := variables.get(name)) is None:
            return np.ones(count, np.int64)
        if (found := node.integers()).size != count or not 1 <= found.min() <= found.max() <= 1000:
            node.refuse("should have a whole number from 1 to 1,000 for each spot; correct or remove it")
        return found

    return Paintings(counts("paintings"), counts("visits"))


def has_recorded_earlier_dose(path: Path) -> bool:
    is_ours = {"minWeight", "settings"} <= read_matfile(path, ()).keys()
    return is_ours and read_matfile(path, ("settings",))["settings"].has("earlier_doses")


def read_limit(path: Path) -> Floats:
    """Read a limit for each layer or spot, saved as `g`."""
    node = read_matfile(path, ("g",)).get("g")
    if node is None:
        raise InputError(f"{path}: there is no variable 'g'; save the limits under that name")
    return node.numbers()
