"""Decide how messages name an option. Each front end spells it its own way, and Python's is the default."""


class Spelling:
    def option(self, name: str, value: object) -> str:
        return name if value is None else f"{name}={value!r}"

    def stf(self) -> str:
        return "save stf too"


_in_use = Spelling()


def use_spelling(spelling: Spelling) -> None:
    """Set the spelling for the whole process, which has one front end."""
    global _in_use
    _in_use = spelling


def spelling_in_use() -> Spelling:
    return _in_use


def spell(name: str, value: object = None) -> str:
    """Spell an option by its Python keyword, with a value if one is given."""
    return _in_use.option(name, value)


def give_stf() -> str:
    """Word the remedy for a case that lacks an stf."""
    return _in_use.stf()
