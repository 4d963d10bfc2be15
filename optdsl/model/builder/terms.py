"""Refusing a book that a mechanism would have to ignore in part."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Set
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from optdsl.market.book import Book
from optdsl.market.instruments import Asset
from optdsl.market.links import COSTS, Commitment
from optdsl.market.term_reads import noting_reads
from optdsl.model.words.mechanism import Mechanism
from optdsl.model.words.part import WHILE_SOLVING, Part
from optdsl.model.words.pricing import Pricing
from optdsl.util.errors import InputError
from optdsl.util.promises import overrides


def terms_of(book: Book) -> set[str]:
    """What a book asks for. A quote date is only a fact, and a switch that is off asks for nothing."""
    asked = {name for name, value in book.terms.given().items() if value is not False} - {"quote_date"}
    if any(isinstance(condition, Commitment) and condition.cost for condition in book.conditions):
        asked.add(COSTS)
    if book.balances is not None:
        asked.add("balances")
    return asked


@dataclass
class UnclaimedTerms:
    """The terms of a book that no part honours. Each is refused, unless a part reads it undeclared."""

    terms: set[str] = field(default_factory=set)
    read_by: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    """By the name of each part or mechanism that does not declare its terms, those that it has been seen to read."""

    def noting(self, reader: Part | Mechanism) -> AbstractContextManager[None]:
        """Note what a part or a mechanism reads meanwhile."""
        return noting_reads(None if reader.declares_terms else self.read_by[reader.name])

    def find(self, book: Book, parts: Iterable[Part], honoured: Set[str]) -> None:
        """`honoured` are those that need no part."""
        self.terms = terms_of(book) - honoured
        for part in parts:
            self.terms -= set(part.honoured_in(book))
            if not part.declares_terms:
                reads = self.read_by[part.name]
                if isinstance(part, Pricing) or _runs_while_solving(part):
                    reads |= self.terms - {COSTS}  # it is given the benefit of the doubt, since a refusal comes sooner

    def require_readable(self, mechanism: str) -> None:
        """Refuse at once what nothing could yet be seen to read."""
        if not self.read_by:
            self.require_read(mechanism)

    def require_read(self, mechanism: str) -> None:
        unread = self.terms.difference(*self.read_by.values())
        if unread:
            raise InputError(f"the {mechanism} mechanism has no use for {', '.join(sorted(unread))}")

    def warnings(self) -> Iterator[str]:
        for term in sorted(self.terms):
            readers = " or ".join(name for name, reads in self.read_by.items() if term in reads)
            yield (
                f"No part declares that it honours the term {term}, so it is left to {readers}. "
                f"If that gives it effect, say so with `honours = ({term!r},)`."
            )


def _runs_while_solving(part: Part) -> bool:
    kind = next(cls for cls in type(part).__mro__ if vars(cls).get("_is_a_kind"))
    return overrides(type(part), kind, WHILE_SOLVING)


def require_batch(book: Book) -> None:
    reference = book.terms.reference
    if book.listings and reference not in book.listings:
        problem = "no reference" if reference is None else f"the reference {reference!r}, which it does not list"
        raise InputError(f"a batch needs a reference asset, whose price is 1, and this book has {problem}")
    for name, listing in book.listings.items():
        if not isinstance(listing.instrument, Asset):
            raise InputError(f"a batch trades only assets, and {name} is not one")
