"""The mechanisms and parts that a book or a result can name."""

from __future__ import annotations

import optdsl
from optdsl.base.errors import InputError
from optdsl.market.book import Book
from optdsl.words.mechanism import Mechanism
from optdsl.words.part import Part

_MECHANISMS = {"options": "OptionsMatch", "auction": "StagedAuction", "batch": "BatchAuction", "welfare": "Welfare"}
_ALIASES = {"in_the_money": "limit_price", "limit_or_rest": "limit_price"}


def is_known(name: object) -> bool:
    return isinstance(name, str) and name in _MECHANISMS


def mechanism_for(book: Book, mechanism: Mechanism | str | None = None, formulation: str | None = None) -> Mechanism:
    if not isinstance(book, Book):
        hint = "; for a file use read_book(path), and for several markets clear_all"
        raise InputError(f"this takes a Book, not a {type(book).__name__}{hint}")
    chosen: object = book.mechanism if mechanism is None else mechanism
    if is_known(chosen):
        chosen = getattr(optdsl, _MECHANISMS[str(chosen)])
    if isinstance(chosen, type) and issubclass(chosen, Mechanism):
        chosen = chosen()
    if not isinstance(chosen, Mechanism):
        problem = "the book names no mechanism" if chosen is None else f"{chosen!r} is not a mechanism"
        raise InputError(f"{problem}; choose {', '.join(_MECHANISMS)}")
    return chosen if formulation is None else chosen.formulated(formulation)


def vocabulary() -> list[Part]:
    """One of each built-in word."""
    return [getattr(optdsl, name)() for name in optdsl._VOCABULARY]


def part_named(name: str) -> Part | None:
    """The built-in word of this name, with the settings that it has by default."""
    return next((part.named(name) for part in vocabulary() if part.name == _ALIASES.get(name, name)), None)
