"""The small books that suit a mechanism, going by what its parts declare."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from optdsl.generators.small import endless_small_books, small_books
from optdsl.market.book import Book
from optdsl.market.roles import Need, Role
from optdsl.market.terms import Terms
from optdsl.model.words.mechanism import Mechanism
from optdsl.model.words.part import Part
from optdsl.model.words.rule import Rule

_GOODS = ("units", "sizes", "blocks", "sizes", "accounts", "units", "packages")


def suited_books(mechanism: Mechanism, seed: int, terms: Mapping[str, object], rules: Sequence[Rule]) -> Iterator[Book]:
    """As many as are asked for, each with these terms and rules."""
    for drawn in endless_small_books(_kinds_for(mechanism), seed):
        book = drawn.copy(**terms)
        book.rules += rules
        yield _fitted(book, _prepared_terms(mechanism, book))


def _kinds_for(mechanism: Mechanism) -> Sequence[str]:
    parts: list[Part] = list(mechanism.declared())
    with suppress(Exception):  # one whose parts depend on the book may have none for this one
        parts += mechanism.parts(small_books(count=1)[0])
    needs = {need for part in parts for need in part.needs}
    if Need.VALUES in needs:
        return ["swaps"]
    if any(Role.NO_LOSS in part.provides for part in parts):
        return ["options", "options", "options", "baskets"]
    if Need.ATOMS in needs or mechanism.replications is not None:
        return [*_GOODS, "parity"]
    return _GOODS


def _prepared_terms(mechanism: Mechanism, book: Book) -> Terms:
    try:
        return mechanism.prepare(book.copy()).terms
    except Exception:  # the search meets it again, and counts it
        return book.terms


def _fitted(book: Book, terms: Terms) -> Book:
    """Sizes become whole lots, and the reference asset takes the name that the mechanism gives it."""
    if terms.lot:
        for id, order in list(book.orders.items()):
            book.amend(id, quantity=order.quantity * terms.lot)
    if not terms.reference or terms.reference in book.listings or "USD" not in book.listings:
        return book

    renamed = book.copy(reference=terms.reference)
    del renamed.listings["USD"]
    reference = renamed.declare(terms.reference, previous=1)
    for id, order in book.orders.items():
        if "USD" in order.instruments:
            renamed.orders[id] = replace(order, against=((reference, 1),))
    return renamed
