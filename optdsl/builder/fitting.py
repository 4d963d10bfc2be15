"""Refusing a book that a mechanism would have to ignore in part."""

from __future__ import annotations

import dis
from collections.abc import Iterable, Iterator, Set
from itertools import pairwise
from types import CodeType

from optdsl.base.errors import InputError
from optdsl.market.book import Book
from optdsl.market.instruments import Asset
from optdsl.market.links import COSTS, Commitment
from optdsl.words.mechanism import Mechanism, root_of
from optdsl.words.part import Part
from optdsl.words.rule import is_built_in


def terms_of(book: Book) -> set[str]:
    """What a book asks for. A quote date is only a fact, and a switch that is off asks for nothing."""
    asked = {name for name, value in book.terms.given().items() if value is not False} - {"quote_date"}
    if any(isinstance(condition, Commitment) and condition.cost for condition in book.conditions):
        asked.add(COSTS)
    return asked | ({"balances"} if book.balances is not None else set())


def require_honoured(book: Book, mechanism: Mechanism, parts: Iterable[Part], also: Set[str]) -> None:
    parts = list(parts)
    if unused := terms_of(book) - also - {term for part in parts for term in part.honoured_in(book)}:
        unused -= {name for own in (root_of(mechanism), *parts) for name in _read_by(own)}
    if unused:
        raise InputError(f"the {mechanism.name} mechanism has no use for {', '.join(sorted(unused))}")


def _read_by(own: object) -> Iterator[str]:
    """The terms that a user's own code reads. It is taken to honour them, even if it does not declare so."""
    classes = (cls for cls in type(own).__mro__ if not is_built_in(cls))
    members = (*(member for cls in classes for member in vars(cls).values()), *vars(own).values())
    queue = [code for member in members if isinstance(code := getattr(member, "__code__", None), CodeType)]
    for code in queue:
        queue += (inner for inner in code.co_consts if isinstance(inner, CodeType))
    for code in queue:
        for before, then in pairwise(dis.get_instructions(code)):
            if (then.opname == "LOAD_ATTR" and "terms" in str(before.argval)) or then.argval == "balances":
                yield then.argval


def require_batch(book: Book) -> None:
    if book.listings and (reference := book.terms.reference) not in book.listings:
        problem = "no reference" if reference is None else f"the reference {reference!r}, which it does not list"
        raise InputError(f"a batch needs a reference asset, whose price is 1, and this book has {problem}")
    if other := next((name for name, x in book.listings.items() if not isinstance(x.instrument, Asset)), None):
        raise InputError(f"a batch trades only assets, and {other} is not one")
