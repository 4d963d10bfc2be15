"""The mechanisms and parts that a book or a result can name."""

from __future__ import annotations

import optdsl
from optdsl.market.book import Book, Named
from optdsl.model.words.mechanism import Mechanism
from optdsl.model.words.part import Part
from optdsl.plugins.kinds import ALIASES, MECHANISMS
from optdsl.plugins.registry import loaded
from optdsl.plugins.settings import make
from optdsl.util.errors import InputError


def is_known(name: object) -> bool:
    return isinstance(name, str) and (name in MECHANISMS or name in loaded("mechanism"))


def mechanism_for(book: Book, mechanism: Named | str | None = None, formulation: str | None = None) -> Mechanism:
    """The mechanism that is given, as a value, a class or a name; or else the one that the book names."""
    if not isinstance(book, Book):
        hint = "; for a file use read_book(path), and for several markets clear_all"
        raise InputError(f"this takes a Book, not a {type(book).__name__}{hint}")
    chosen: object = book.mechanism if mechanism is None else mechanism
    if isinstance(chosen, str):
        chosen = make(Mechanism, chosen)
    if isinstance(chosen, type) and issubclass(chosen, Mechanism):
        chosen = chosen()
    if not isinstance(chosen, Mechanism):
        problem = "the book names no mechanism" if chosen is None else f"{chosen!r} is not a mechanism"
        raise InputError(f"{problem}; choose {', '.join(MECHANISMS)}")
    if formulation is None:
        return chosen
    return chosen.formulated(formulation)


def vocabulary() -> list[Part]:
    """One of each built-in word."""
    return [getattr(optdsl, name)() for name in optdsl._VOCABULARY]


def part_named(name: str) -> Part | None:
    """The built-in word of this name, with the settings that it has by default."""
    for part in vocabulary():
        if part.name == ALIASES.get(name, name):
            return part.named(name)
    return None
