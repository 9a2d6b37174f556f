"""Find what keeps a clinic's plan from being edited, and what its copy does not make plain."""

from pathlib import Path

from mmu_bridge.dicom.read.parsing import items, number, parsing
from mmu_bridge.dicom.read.plan_geometry import chosen_groups
from mmu_bridge.dicom.read.scanned_plan import open_ion_plan
from mmu_bridge.model.delivery.delivery import Delivery
from mmu_bridge.model.errors import InputError
from mmu_bridge.runtime.assumptions import assume


def account_for_departures(spots: Delivery, path: Path, *, keeps_paintings: bool = True) -> None:
    numbers, machine = spots.numbers, spots.machine
    assert machine is not None
    if len(spots.groups) > 1:
        raise InputError(
            f"{path}: it has the fraction groups {', '.join(map(str, spots.groups))}, which are replanned one at "
            "a time; choose one",
            option="fraction_group",
        )
    if turning := [own for own in numbers if numbers.count(own) > 1]:
        raise InputError(f"{path}: beam {turning[0]} moves while it is delivered; give a plan of fixed beams")
    if keeps_paintings and set(spots.stated.paintings.tolist()) != {machine.paintings}:
        stated = " and ".join(map(str, sorted(set(spots.stated.paintings.tolist()))))
        assume(
            f"The plan keeps its NumberOfPaintings {stated}, though the machine file has paintings = "
            f"{machine.paintings}."
        )
    with parsing(path):
        instance = open_ion_plan(path)
        others = {own: group for own, group in chosen_groups(instance, None).items() if own not in spots.groups}
        for own, group in others.items():
            for entry in items(group, "ReferencedBeamSequence"):
                if (beam := int(number(entry, "ReferencedBeamNumber"))) in numbers:
                    raise InputError(
                        f"beam {beam} is also in fraction group {own}, which would change with it; export the "
                        "groups as plans of their own"
                    )
        if others:
            assume("The plan's other fraction groups are copied as they are. No dose, time or check includes them.")
        if any(tag.is_private for tag in instance.keys()):  # noqa: SIM118 (iterating would parse them)
            assume(
                "The original's private attributes are copied as they are, so a checksum among them no longer holds."
            )
