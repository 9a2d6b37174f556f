"""Match the names in an objectives file to a patient's structures, and to those derived from them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from mmu_bridge.model.arrays import Ints
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.runs import Runs
from mmu_bridge.model.geometry.structure import Structure, StructureKind, with_margins
from mmu_bridge.model.geometry.study import Image
from mmu_bridge.model.name_matching import Aliases, folded, index_of, no_such_structure
from mmu_bridge.runtime.assumptions import assume
from mmu_bridge.runtime.memo import Memo
from mmu_bridge.settings.objectives_file import ObjectivesFile, StructureEntry
from mmu_bridge.settings.text import Mistakes


class Roster:
    """A roster lists the patient's structures with the file's types and priorities, and then the derived ones.

    Its `find` is the one way from a name in the file to a structure.
    """

    def __init__(
        self,
        file: ObjectivesFile,
        structures: Sequence[Structure],
        memo: Memo | None = None,
        *,
        derive: bool = True,
        ct: Image | None = None,
    ) -> None:
        self._memo, self._ct = memo or Memo(), ct
        self.structures, self._skips = list(structures), file.skip_missing
        self.aliases: Aliases = file.aliases
        self.typed: set[int] = set()
        """Those whose type the file gives."""
        self.sources: dict[int, int] = {}
        """For each new structure, the first that it is made from, if it keeps some of that one."""
        self.emptied: set[str] = set()
        """The names of derived structures of which nothing is left."""
        self._prescribed = list(file.prescription)
        with Mistakes() as mistakes:
            for name in self._parts_first(file.structures):
                with mistakes.at(f"structures.{name}"):
                    self._enter(name, file.structures[name], derive=derive)
        self.new = range(len(structures), len(self.structures))

    def find(self, names: Sequence[str]) -> int | None:
        """Return what `look_up` does, and refuse a missing structure unless it may be skipped."""
        if (index := self.look_up(names)) is None and not self._skips:
            raise InputError(no_such_structure(names[0], (structure.name for structure in self.structures)))
        return index

    def look_up(self, names: Sequence[str]) -> int | None:
        """Return the structure of the first of these names that the patient has, or None.

        Failing that, it takes the other names that the file gives to the first one anywhere else.
        """
        if (index := self._first(self.aliases.own(names))) is not None:
            return index
        borrowed = {self._first(others) for others in self.aliases.borrowed(names[0])}
        if self._is_prescribed(names[0]):  # a goal may fall back on another target, which is still another one
            borrowed -= {self._first(self.aliases.own([name])) for name in self._prescribed}
        if len(found := sorted(index for index in borrowed if index is not None)) > 1:
            listed = " and ".join(f"'{self.structures[index].name}'" for index in found)
            raise InputError(
                f"'{names[0]}' is ambiguous, as the file's lists of names make it {listed}; "
                f"give its names once, under [structures.{names[0]}]"
            )
        return found[0] if found else None

    def _first(self, names: Sequence[str]) -> int | None:
        known = [structure.name for structure in self.structures]
        return next((index for name in names if (index := index_of(name, known)) is not None), None)

    def _is_prescribed(self, name: str) -> bool:
        return folded(name) in map(folded, self._prescribed)

    def _parts_first(self, entries: dict[str, StructureEntry]) -> list[str]:
        """List the structures in the file's order, except that a new one is made before another one needs it."""
        own = {folded(structure.name) for structure in self.structures}
        new = {folded(name): name for name, entry in entries.items() if entry.is_derived and folded(name) not in own}
        order: list[str] = []
        seen = set()

        def visit(name: str) -> None:
            if name not in seen:
                seen.add(name)
                for part in filter(new.__contains__, map(folded, entries[name].parts)):
                    visit(new[part])
                order.append(name)

        for name in entries:
            visit(name)
        return order

    def _enter(self, name: str, entry: StructureEntry, *, derive: bool) -> None:
        if entry.drawn_as and self._first([entry.drawn_as]) is None:  # a slip, whatever may be skipped
            raise InputError(no_such_structure(entry.drawn_as, (structure.name for structure in self.structures)))
        if entry.is_derived and derive:
            self._derive(name, entry)
        if (index := self.find([name])) is not None:
            old = self.structures[index]
            priority = old.priority if entry.priority is None else entry.priority
            self.structures[index] = replace(old, kind=entry.type or old.kind, priority=priority)
            self.typed |= {index} if entry.type else set()

    def _within_hu(self, name: str, ends_hu: tuple[float, float]) -> Callable[[Structure | None], Structure]:
        """Return a function that gives the part of a structure, or with None of the CT, within a range of HU."""
        if (ct := self._ct) is None:
            raise InputError("a range of HU needs the CT; save ct too")
        if any(own.later_voxels for own in self.structures):
            raise InputError("a range of HU cannot follow several CT phases; draw the structure in each")
        grid = self.structures[0].grid if self.structures else ct.grid
        is_in = grid.to_flat(ct.grid.sample_nearest((ct.hu >= ends_hu[0]) & (ct.hu <= ends_hu[1]), grid))

        def inside(part: Structure | None) -> Structure:
            if part is None:
                last = max((own.priority for own in self.structures), default=1.0)
                return Structure(name, StructureKind.OAR, grid, Runs.marked(is_in), last)
            return replace(part, extent=part.voxels[is_in[part.voxels]], rasterised=None)

        return inside

    def _derive(self, name: str, entry: StructureEntry) -> None:
        found = [
            [index for part in parts if (index := self.find([part])) is not None]
            for parts in (entry.union, entry.intersect, entry.minus)
        ]
        if (entry.union and not found[0]) or len(found[1]) < len(entry.intersect):
            return
        united, shared, removed = ([self.structures[index] for index in indices] for indices in found)
        has_source = bool(united or shared)
        if entry.hu_range:  # the range picks among the union, or without one among the intersection
            inside = self._within_hu(name, entry.hu_range)
            united, shared = ([inside(own) for own in united], shared) if united else ([], [*shared, inside(None)])
        first = (united or shared)[0]
        parts = (*united, *shared, *removed)
        lacks = tuple(dict.fromkeys(lacking for part in (*united, *shared) for lacking in part.lacks))

        def make() -> tuple[Runs, list[Ints], bool]:
            phases = range(1 + max(len(part.later_voxels) for part in parts))
            own, *later = (_combined(united, shared, removed, entry, phase) for phase in phases)
            return Runs.of(own), later, bool(np.isin(first.voxels, own, assume_unique=True).any())

        # Margins take seconds on a fine CT, and most protocols for one patient derive the same structures.
        key = len(united), len(shared), entry.margin_mm.along_axes
        voxels, later, keeps_first = self._memo.get(("derived", name), [part.extent for part in parts], key, make)
        # Here separators count: PTV-3 may well be made from a patient's PTV3.
        if folded(name) in (folded(own.name) for own in self.structures) and (index := self._first([name])) is not None:
            # A case that was converted with this file has it already.
            if not np.array_equal(self.structures[index].voxels, voxels.voxels()):
                assume(f"Structure '{name}' is derived as the objectives file says, in place of the patient's own.")
                self.structures[index] = replace(
                    self.structures[index], extent=voxels, later_voxels=tuple(later), rasterised=None
                )
            if self.structures[index].lacks != lacks:
                self.structures[index] = replace(self.structures[index], lacks=lacks)
        elif voxels.count:
            if keeps_first and has_source:
                self.sources[len(self.structures)] = (found[0] or found[1])[0]
            new = Structure(name, StructureKind.OAR, first.grid, voxels, first.priority, is_derived=True)
            self.structures.append(replace(new, later_voxels=tuple(later), lacks=lacks))
        elif not self._skips:
            raise InputError(
                f"nothing is left of it; change its {'range of HU' if entry.hu_range else 'margin'} or its parts, or "
                "set skip_missing = true"
            )
        else:
            self.emptied.add(folded(name))


def _combined(
    united: list[Structure], shared: list[Structure], removed: list[Structure], entry: StructureEntry, phase: int
) -> Ints:
    """Return a derived structure's voxels. The margin goes around the union, or without one the intersection."""

    def voxels_of(parts: list[Structure]) -> list[Ints]:
        return [part.later_voxels[phase - 1] if phase and part.later_voxels else part.voxels for part in parts]

    start = np.unique(np.concatenate(voxels_of(united))) if united else reduce(np.intersect1d, voxels_of(shared))
    grown = with_margins(start, (united or shared)[0].grid, entry.margin_mm.along_axes)
    return reduce(np.setdiff1d, voxels_of(removed), reduce(np.intersect1d, voxels_of(shared) if united else [], grown))
