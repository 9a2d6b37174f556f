"""Define what an option is, and how a group of them checks its values."""

import inspect
import os
import reprlib
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields
from enum import Enum, StrEnum, auto
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar, dataclass_transform, runtime_checkable

from mmu_bridge.model.errors import InputError

PathLike = str | os.PathLike[str]
Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., Any])


@runtime_checkable
class ProtocolValue(Protocol):
    """This stands for the public `Protocol`, which the options cannot import."""

    _file: Any

    def _toml(self) -> str: ...


class Kind(Enum):
    """A kind tells each front end how to read a value."""

    FLAG = auto()
    WHOLE = auto()
    NUMBER = auto()
    SHARE = auto()
    """Typed in percent on the command line."""
    NUMBERS = auto()
    ANGLES = auto()
    """Numbers; on the command line also ranges, as FIRST:LAST:STEP."""
    TRIALS = auto()
    """Numbers to try one by one, which may be small enough for a decimal comma to mislead."""
    PER_SPOT = auto()
    """Numbers; on the command line one number, or a MAT-file of them."""
    WEIGHTS = auto()
    """Numbers, or a MAT-file of them."""
    TEXT = auto()
    ID = auto()
    NAMES = auto()
    PATH = auto()
    DOSES = auto()
    """Files; from MATLAB also cubes."""
    CHOICE = auto()
    CHOICES = auto()


@dataclass(frozen=True)
class Option:
    default: Any
    kind: Kind
    help: str
    """For a flag that is on by default, a command, so that "Do not" can stand before it."""
    metavar: str | None = None
    within: tuple[float, float] | None = None
    choices: type[StrEnum] | None = None
    flag: str = ""
    """The command line's name, where it is not the keyword's."""
    is_output: bool = False
    """Whether its path is written to, and not read."""
    takes_protocol: bool = False
    """Whether Python may give a `Protocol` in place of its path."""

    def checked(self, name: str, value: Any) -> Any:
        if value is None and self.default is None:
            return None
        if self.takes_protocol and isinstance(value, ProtocolValue):
            return value
        if wanted := _wrong_type(self.kind, value):
            wanted += ", or a Protocol" * self.takes_protocol
            raise InputError(f"{name} must be {wanted}, not {reprlib.repr(value)}", option=name)
        if self.kind is Kind.FLAG:
            return bool(value)
        if self.kind is Kind.CHOICE:
            return self._choice(name, value)
        if self.kind in (Kind.CHOICES, Kind.NAMES, Kind.DOSES):
            listed = (value,) if isinstance(value, str | os.PathLike) else () if value is None else tuple(value)
            if self.kind is Kind.NAMES and not all(isinstance(one, str) for one in listed):
                raise InputError(f"{name} must be names, not {reprlib.repr(listed)}", option=name)
            return tuple(dict.fromkeys(self._choice(name, one) for one in listed)) if self.choices else listed
        if self.kind is Kind.ID:
            return str(value)
        if self.within:
            (low, high), is_whole = self.within, self.kind is Kind.WHOLE
            if not (isinstance(value, Integral if is_whole else Real) and low <= float(value) <= high):
                wanted = (
                    f"a whole number from {low:,} to {high:,}" if is_whole else f"a number from {low:g} to {high:g}"
                )
                raise InputError(f"the {name.replace('_', ' ')} must be {wanted}, not {value}", option=name)
        return value

    def _choice(self, name: str, value: object) -> StrEnum:
        assert self.choices is not None
        if str(value).lower() not in list(self.choices):
            what = (self.flag or name).replace("_", " ")
            raise InputError(f"the {what} '{value}' is unknown; use {', '.join(self.choices)}", option=name)
        return self.choices(str(value).lower())


def _wrong_type(kind: Kind, value: Any) -> str:
    """Say what a value of this kind has to be, if this one is not that. Numbers are checked where they are used."""
    is_truth = isinstance(value, bool) or str(getattr(value, "dtype", "")) == "bool"
    is_listed = isinstance(value, Iterable) and not isinstance(value, Mapping | bytes)
    if kind is Kind.FLAG:
        is_single = isinstance(value, Real) or getattr(value, "shape", None) == ()
        return "" if value is None or (is_single and value in (0, 1)) else "True or False"
    if kind is Kind.PATH:
        return "" if isinstance(value, str | os.PathLike) else "the path of a file or folder"
    if kind in (Kind.TEXT, Kind.ID):
        is_text = isinstance(value, str | os.PathLike) or (isinstance(value, Integral) and not is_truth)
        return "" if is_text else "text"
    if kind in (Kind.NAMES, Kind.CHOICES, Kind.DOSES):
        return "" if value is None or is_listed or isinstance(value, os.PathLike) else "one name or a list of them"
    return "one or more numbers" if kind is not Kind.CHOICE and (is_truth or isinstance(value, Mapping)) else ""


def option(default: Value, kind: Kind, help: str, metavar: str | None = None, **more: Any) -> Value:
    """Declare a field of a Group."""
    return field(default=default, metadata={"option": Option(default, kind, help, metavar, **more)})


@dataclass_transform(kw_only_default=True, frozen_default=True)
@dataclass(frozen=True, eq=False)
class Group:
    def __init_subclass__(cls, borrowing: Iterable[type["Group"]] = (), without: Collection[str] = ()) -> None:
        """`borrowing` adds the options of other groups, but not their checks, so that those are built from it later."""
        for name, known in (pair for group in borrowing for pair in group.options().items()):
            if name not in without and not hasattr(cls, name):
                cls.__annotations__[name] = Any
                setattr(cls, name, field(default=known.default, metadata={"option": known}))
        dataclass(frozen=True, eq=False, kw_only=True)(cls)

    def __post_init__(self) -> None:
        for name, known in self.options().items():
            object.__setattr__(self, name, known.checked(name, getattr(self, name)))

    @classmethod
    def options(cls) -> dict[str, Option]:
        return {each.name: each.metadata["option"] for each in fields(cls)}

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        """Build the group from those of `given` that are its own, such as a public function's `locals()`."""
        return cls(**{name: given[name] for name in cls.options() if name in given})

    def paths(self) -> list[Path]:
        """Return the files and folders that its options name as inputs."""
        values = [
            value
            for name, known in self.options().items()
            if known.kind in (Kind.PATH, Kind.WEIGHTS, Kind.DOSES) and not known.is_output
            for value in (getattr(self, name) if known.kind is Kind.DOSES else [getattr(self, name)])
        ]
        return [Path(value) for value in values if isinstance(value, str | os.PathLike)]

    def changed(self) -> list[str]:
        """Return the names of the options that are not at their default."""
        return [name for name, known in self.options().items() if differs(getattr(self, name), known.default)]


def path_of(given: object, name: str = "source") -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{name} must be the path of a file or folder, not {reprlib.repr(given)}")
    return Path(given)


def differs(value: object, default: object) -> bool:
    """Tell whether a value differs from its default. An array always does."""
    return value != default if isinstance(default, str | int | float | tuple) else value is not default


def takes(*groups: type[Group]) -> Callable[[Function], Function]:
    """Add the help of a public function's options to its docstring."""

    def document(function: Function) -> Function:
        known = {name: each for group in groups for name, each in group.options().items()}
        lines = [
            textwrap.fill(
                f"{name}: {each.help}" + (f" From {', '.join(each.choices)}." if each.choices else ""),
                100,
                initial_indent=" " * 4,
                subsequent_indent=" " * 8,
            )
            for name in inspect.signature(function).parameters
            if (each := known.get(name))
        ]
        function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), "", "Keyword Args:", *lines])
        return function

    return document
