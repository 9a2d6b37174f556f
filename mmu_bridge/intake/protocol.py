"""A `Protocol` is a value that a user can build, change, write and hold a dose against."""

import logging
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.goals.objective import Quantity
from mmu_bridge.model.goals.scope import WHOLE
from mmu_bridge.model.goals.wording import qualified
from mmu_bridge.options.spec import PathLike, path_of
from mmu_bridge.settings.goal import TABLES, Goal, plain
from mmu_bridge.settings.objectives_file import ObjectivesFile, read_objectives_file
from mmu_bridge.settings.text import read_tables, validated

if TYPE_CHECKING:
    from mmu_bridge.model.dose import Dose

log = logging.getLogger(__name__)


class Protocol:
    """A protocol holds the prescription and the goals of a treatment, for any patient. It cannot be changed.

    Its keywords are the keys of a protocol file, such as `fractions`, `structures` and `skip_missing`, with a dict for
    each table. `goals` lists the ranked goals, objectives and constraints. Every `objectives=` takes a protocol.
    """

    def __init__(
        self,
        *,
        prescription: Mapping[str, float | str] | None = None,
        goals: Iterable[Goal] = (),
        fractions: int | None = None,
        **settings: Any,
    ) -> None:
        self._goals = _goals(goals)
        self._settings = plain({"fractions": fractions, **settings, "prescription": prescription})
        with located("the protocol"):
            if tables := [key for key in self._settings if key.lower() in TABLES]:
                raise InputError(f"{tables[0]} is not a keyword; list each Goal under goals")
            entries = {table: [goal._entry for goal in self._goals if goal._table == table] for table in TABLES}
            self._file = validated(self._settings | {key: own for key, own in entries.items() if own}, ObjectivesFile)

    @classmethod
    def read(cls, path: PathLike) -> "Protocol":
        """Read a protocol or objectives file."""
        read_objectives_file(file := path_of(path, "path"))  # which lists all mistakes by their places
        return cls._of_tables(read_tables(file))

    @classmethod
    def _of_tables(cls, typed: Mapping[str, Any]) -> "Protocol":
        tables = {key.strip().lower(): value for key, value in typed.items()}
        goals = [Goal._of_table(table, keys) for table in TABLES for keys in tables.pop(table, ())]
        return cls(goals=goals, **tables)

    @property
    def goals(self) -> tuple[Goal, ...]:
        return self._goals

    @property
    def prescription(self) -> dict[str, float]:
        """Each target's dose in Gy for the course."""
        return dict(self._file.prescription)

    @property
    def fractions(self) -> int | None:
        return self._file.fractions

    def with_goals(self, *goals: Goal) -> "Protocol":
        """Return a copy with these goals. Each replaces any that bounds the same figure of the same structure.

        Where several do and one of them has its rank, it replaces only that one. Only a hard goal replaces a hard one.
        """
        kept = [[goal] for goal in self._goals]
        added = []
        for new in _goals(goals):
            same = [i for i, old in enumerate(self._goals) if old._is_on(new.structure) and old._figure == new._figure]
            held = [self._goals[i] for i in same if self._goals[i].hard and not new.hard]
            same = [i for i in same if self._goals[i] not in held]
            peers = [i for i in same if (self._goals[i].rank, self._goals[i].hard) == (new.rank, new.hard)]
            if not same:
                added.append(new._named_as(held[0]) if held else new)
                continue
            for index in peers or same:
                old = self._goals[index]
                log.log(logging.INFO if peers else logging.WARNING, "%r replaces %r.", new, old)
                kept[index] = [own for own in kept[index] if own is not old]
            kept[(peers or same)[0]].append(new._named_as(old))
        return Protocol(goals=[*(goal for own in kept for goal in own), *added], **self._settings)

    def without(self, *unwanted: Goal | str) -> "Protocol":
        """Return a copy without these goals. The name of a structure stands for all its goals."""
        kept = list(self._goals)
        for one in unwanted:
            if not (found := [own for own in self._goals if (own._is_on(one) if isinstance(one, str) else own == one)]):
                raise InputError(f"the protocol has no goal {'on ' * isinstance(one, str)}{one!r}; see its goals")
            kept = [own for own in kept if own not in found]
        return Protocol(goals=kept, **self._settings)

    def write(self, path: PathLike, *, force: bool = False) -> Path:
        """Write it as a file that `Protocol.read` and the commands take, and return the path."""
        from mmu_bridge.results.staging import staged_file

        if own := [goal for goal in self._goals if "metric" in goal._as_table()]:
            raise InputError(f"{path}: a file cannot hold '{own[0].text}', which is code; write it `without` that goal")
        with staged_file(file := path_of(path, "path"), force=force) as scratch:
            scratch.write_text(self._toml(), encoding="utf-8")
        return file

    def _toml(self) -> str:
        import tomlkit

        entries = {table: [goal._as_table() for goal in self._goals if goal._table == table] for table in TABLES}
        return tomlkit.dumps(self._settings | {table: own for table, own in entries.items() if own})

    def score(self, dose: "Dose") -> dict[str, Any]:
        """Hold a dose against the ranked goals, and return what summary.json has under "scorecard".

        What one dose cannot tell, such as a robust goal or one on LET, is listed under "not_done".
        """
        from mmu_bridge.intake.scoring import scorecard_of

        return scorecard_of(dose, self._file)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Protocol) and dict(self._file) == dict(other._file)

    def __hash__(self) -> int:
        return hash(frozenset(self._goals))

    def __repr__(self) -> str:
        doses = [f"{name} {dose_gy:g} Gy" for name, dose_gy in self.prescription.items()]
        parts = [*doses, *[f"{self.fractions} fractions"] * bool(self.fractions), f"{len(self._goals)} goals"]
        return f"<Protocol: {', '.join(parts)}>"

    def __str__(self) -> str:
        from mmu_bridge.analysis.tables import table_lines

        rows = [
            (
                f"rank {own.rank}" if own.rank else "hard" if own.hard else f"penalty {own.penalty:g}",
                own.structure,
                qualified(own.text, Quantity.DOSE, WHOLE, own._entry.robustness),
            )
            for own in self._goals
        ]
        return "\n".join([repr(self)[1:-1], *(table_lines([("Kind", "Structure", "Goal"), *rows]) if rows else ())])


def _goals(given: Iterable[Goal]) -> tuple[Goal, ...]:
    goals = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if wrong := [own for own in goals if not isinstance(own, Goal)]:
        raise InputError(f'goals must each be a Goal, such as Goal("Cord", "Dmax <= 45 Gy"), not {wrong[0]!r}')
    return goals
