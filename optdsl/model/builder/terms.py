"""Refusing a book that a mechanism would have to ignore in part."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Set
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from optdsl.market.book import Book
from optdsl.market.links import COSTS, Commitment
from optdsl.market.term_reads import noting_reads
from optdsl.model.words.mechanism import Mechanism
from optdsl.model.words.part import WHILE_SOLVING, Part, kind_of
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


def terms_honoured_by(part: Part, book: Book) -> list[str]:
    """Those of the book's terms that this part gives effect to."""
    return sorted(terms_of(book) & set(part.honoured_in(book)))


@dataclass
class UnclaimedTerms:
    """The terms of a book that no part honours. Each is refused, unless a part reads it undeclared."""

    terms: set[str] = field(default_factory=set)
    read_by: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    """By the name of each part or mechanism that does not declare its terms, those that it has been seen to read."""

    def noting(self, reader: Part | Mechanism) -> AbstractContextManager[None]:
        """Note what a part or a mechanism reads meanwhile."""
        if reader.declares_terms:
            return noting_reads(None)
        return noting_reads(self.read_by[reader.name])

    def find(self, book: Book, parts: Iterable[Part], honoured: Set[str]) -> None:
        """Work out which terms are unclaimed. `honoured` are those that need no part."""
        self.terms = terms_of(book) - honoured
        for part in parts:
            self.terms -= set(part.honoured_in(book))
            if not part.declares_terms:
                reads = self.read_by[part.name]
                if isinstance(part, Pricing) or _runs_while_solving(part):
                    # What it will read cannot be seen in time for a refusal, so it has the benefit of the doubt.
                    reads |= self.terms - {COSTS}

    def require_readable(self, mechanism: str) -> None:
        """Refuse at once what nothing could yet be seen to read."""
        if not self.read_by:
            self.require_read(mechanism)

    def require_read(self, mechanism: str) -> None:
        """Refuse what no part has read while the model was built."""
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
    return overrides(type(part), kind_of(part), WHILE_SOLVING)
