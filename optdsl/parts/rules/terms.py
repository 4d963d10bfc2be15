"""A rule that gives effect to one term of a book."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import ClassVar

from optdsl.market.book import Book
from optdsl.market.terms import Terms
from optdsl.model.words.rule import Rule
from optdsl.util.numbers import Number


@dataclass(frozen=True)
class TermRule(Rule):
    """Its number is `value`, or else the book's. With neither it has nothing to say, and is left out."""

    value: Number | None = None
    term: ClassVar[str]

    def __post_init__(self) -> None:
        check: Callable[..., Terms] = Terms  # it refuses a value that the term cannot have
        check(**{self.term: self.value})

    @property
    def honours(self) -> Collection[str]:
        return (self.term,)

    def number(self, book: Book) -> Number:
        """The number that holds in this book: `value`, or else the book's term."""
        if self.value is None:
            return getattr(book.terms, self.term)
        return self.value

    def applies_to(self, book: Book) -> bool:
        return self.number(book) is not None

    def prepared(self, book: Book) -> Book:
        if getattr(book.terms, self.term) is None:
            return book.copy(**{self.term: self.value})
        return book

    def honoured_in(self, book: Book) -> Collection[str]:
        if self.number(book) == getattr(book.terms, self.term):
            return self.honours
        return ()
