"""Define the layout of an objectives file; see docs/reference/objectives.md."""

import math
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mmu_bridge.model.biology.quantities import Biology
from mmu_bridge.model.geometry.structure import Margins, StructureKind
from mmu_bridge.model.goals.clinical import MOST_COURSE_GY, parse_goal
from mmu_bridge.model.goals.demands import Safeguards
from mmu_bridge.model.machine.stopping import HIGHEST_STOPPING_POWER
from mmu_bridge.model.name_matching import Aliases, without_separators
from mmu_bridge.settings.ntcp import AlphaBeta, NtcpEntry
from mmu_bridge.settings.objectives_entries import (
    BeamEntry,
    ConstraintEntry,
    Entry,
    GoalEntry,
    Names,
    ObjectiveEntry,
    one_of,
)
from mmu_bridge.settings.objectives_references import loose_references
from mmu_bridge.settings.text import NotNegative, Section, read_toml, readable_up_to

FORMAT_VERSION = 1


def _in_gy(given: Any) -> Any:
    if not isinstance(given, str):
        return given
    try:
        goal = parse_goal(f"D = {given}")
    except ValueError as error:
        raise ValueError(f"'{given}' is not a dose; give a number of Gy, or text such as \"7000 cGy\"") from error
    if goal.dose_percent is not None:
        raise ValueError("a prescription cannot be in percent; give it in Gy")
    if goal.equivalent:
        raise ValueError(f"a prescription cannot be in {goal.equivalent.kind}; give the dose that is to be delivered")
    return goal.course_dose_gy


def _plausible(dose_gy: float) -> float:
    if dose_gy > MOST_COURSE_GY:
        raise ValueError(f'it is over {MOST_COURSE_GY} Gy; give it in Gy, or as "7000 cGy"')
    return dose_gy


CourseDose = Annotated[float, BeforeValidator(_in_gy), Field(gt=0, allow_inf_nan=False), AfterValidator(_plausible)]
_Margin = Annotated[float, Field(ge=-200, le=200)]


class MarginEntry(Section):
    """This holds a margin in mm for each of the patient's sides."""

    right: _Margin = 0
    left: _Margin = 0
    anterior: _Margin = 0
    posterior: _Margin = 0
    inferior: _Margin = 0
    superior: _Margin = 0

    @property
    def along_axes(self) -> Margins:
        """The margins along x, y and z. Every grid is in the patient's own LPS axes, however the patient lay."""
        return (self.right, self.left), (self.anterior, self.posterior), (self.inferior, self.superior)


def _for_each_side(given: Any) -> Any:
    if isinstance(given, dict):
        return given
    if isinstance(given, bool) or not isinstance(given, int | float) or not abs(given) <= 200:
        raise ValueError("give one number from -200 to 200, or a table such as { left = 5, right = 5, posterior = 3 }")
    return dict.fromkeys(MarginEntry.model_fields, given)


class StructureEntry(Section):
    """This says how a structure is named, derived and treated."""

    names: Names = Field(default_factory=list)
    """Others that it may have."""
    drawn_as: str = Field("", min_length=1)
    """The one name that it has in this patient, whatever else bears its own."""
    union: Names = Field(default_factory=list)
    min_hu: float | None = Field(None, allow_inf_nan=False)
    max_hu: float | None = Field(None, allow_inf_nan=False)
    margin_mm: Annotated[MarginEntry, BeforeValidator(_for_each_side)] = MarginEntry()
    intersect: Names = Field(default_factory=list)
    minus: Names = Field(default_factory=list)
    type: Annotated[StructureKind | None, one_of(StructureKind)] = None
    priority: float | None = Field(None, allow_inf_nan=False)
    stopping_power: float | None = Field(None, ge=0, le=HIGHEST_STOPPING_POWER)
    """Relative to water; it overrides the CT when the dose is computed."""
    alpha_beta: AlphaBeta | None = None

    @property
    def is_derived(self) -> bool:
        return bool(self.union or self.intersect or self.hu_range)

    @property
    def hu_range(self) -> tuple[float, float] | None:
        if self.min_hu is None and self.max_hu is None:
            return None
        return -math.inf if self.min_hu is None else self.min_hu, math.inf if self.max_hu is None else self.max_hu

    @property
    def parts(self) -> list[str]:
        return [*self.union, *self.intersect, *self.minus]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (any(map(any, self.margin_mm.along_axes)) or self.minus) and not self.is_derived:
            raise ValueError('margin_mm and minus need what they start from; add it, as in union = ["SpinalCord"]')
        if self.drawn_as and self.is_derived:
            raise ValueError("a derived structure is not drawn; give drawn_as to its parts")
        if self.hu_range and self.hu_range[0] > self.hu_range[1]:
            raise ValueError("min_hu is above max_hu; swap them")
        return self


def _or_off(given: Any) -> Any:
    return None if given is False else given


_Median = Annotated[float, Field(ge=50, le=200)]


class SafeguardsEntry(Section):
    """This is the [safeguards] table, in percent of a prescription. Each can be false."""

    floor: Annotated[float | None, Field(ge=10, le=100), BeforeValidator(_or_off)] = 85
    median: Annotated[list[_Median] | None, Field(min_length=2, max_length=2), BeforeValidator(_or_off)] = Field(
        default=[98, 103]
    )
    ceiling: Annotated[float | None, Field(ge=103, le=500), BeforeValidator(_or_off)] = 112

    @property
    def shares(self) -> Safeguards:
        median = (min(self.median) / 100, max(self.median) / 100) if self.median else None
        return Safeguards(self.floor and self.floor / 100, median, self.ceiling and self.ceiling / 100)


class ObjectivesFile(Section):
    """This is a whole file, with no mistake that shows without a patient."""

    format_version: Annotated[int, readable_up_to(FORMAT_VERSION)] = 1
    fractions: int | None = Field(None, ge=1)
    rbe: float | None = Field(None, gt=0, allow_inf_nan=False)
    scenario_probabilities: list[NotNegative] | None = None
    structures: dict[str, StructureEntry] = Field(default_factory=dict)
    dirty_let_kev_um: float = Field(Biology.dirty_kev_um, ge=0, allow_inf_nan=False)
    skip_missing: bool = False
    safeguards: SafeguardsEntry = SafeguardsEntry()
    prescribe: Literal["sum", "this_plan"] = "sum"
    prescription: dict[str, CourseDose] = Field(default_factory=dict)
    goal: list[GoalEntry] = Field(default_factory=list)
    objective: list[ObjectiveEntry] = Field(default_factory=list)
    constraint: list[ConstraintEntry] = Field(default_factory=list)
    beam: list[BeamEntry] = Field(default_factory=list)
    ntcp: list[NtcpEntry] = Field(default_factory=list)

    _origin: str = "the protocol"

    @property
    def origin(self) -> str:
        """What messages call it: its path, if it was read from a file."""
        return self._origin

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not self.model_fields_set - {"format_version"}:
            raise ValueError("the file sets nothing; add an [[objective]]")
        if len(shared := [entry.number for entry in self.beam if entry.share]) > len(set(shared)):
            raise ValueError("a beam has two shares; remove one")
        if len({without_separators(entry.name) for entry in self.ntcp}) < len(self.ntcp):
            raise ValueError("two [[ntcp]] tables have the same name; rename one")
        if self.prescribe == "this_plan" and not self.replaces_objectives:
            raise ValueError("prescribe is about this file's own prescription and goals; add them")
        return self

    def entries(self) -> Iterator[tuple[str, Entry]]:
        """Yield each entry with its place in the file, as messages name it."""
        for table in ("goal", "objective", "constraint"):
            yield from ((f"{table} no. {number}", entry) for number, entry in enumerate(getattr(self, table), 1))

    @property
    def aliases(self) -> Aliases:
        declared = {name: entry.names for name, entry in self.structures.items()}
        organs = [own.structure for entry in self.ntcp for own in entry.terms] + [own.structure for own in self.ntcp]
        drawn_as = {name: entry.drawn_as for name, entry in self.structures.items() if entry.drawn_as}
        return Aliases(declared, [*(entry.structure for _, entry in self.entries()), *organs], drawn_as)

    @property
    def has_code(self) -> bool:
        """Whether an entry is about a user's own metric."""
        return any(hasattr(entry, "metric") for _, entry in self.entries())

    @property
    def needs_let(self) -> bool:
        return any(not entry.quantity.is_dose for _, entry in self.entries())

    @property
    def replaces_objectives(self) -> bool:
        """Whether it replaces the case's own. With no objectives, constraints or protocol it only adds settings."""
        return bool(self.objective or self.constraint or self.goal or self.prescription)


def read_objectives_file(path: Path, structure_names: Collection[str] = ()) -> ObjectivesFile:
    """Read a file. With the patient's `structure_names`, a name not among them is listed with the other mistakes."""
    file = read_toml(path, ObjectivesFile, partial(loose_references, structure_names=structure_names))
    file._origin = str(path)
    return file
