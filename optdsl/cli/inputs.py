"""The files that a command was given, and the markets in them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import optdsl as od
from optdsl.cli.flags import Reading, Terms
from optdsl.util.errors import InputError

if TYPE_CHECKING:
    from optdsl.market.book import Book
    from optdsl.market.clearing import Failure

_DATA = {".json", ".jsonl", ".yaml", ".yml", ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls", ".gz", ".zip", ".parquet"}


class Inputs:
    """Each file is read when its markets are first wanted, so other processes can clear one while the next is read.

    Among several files, one that cannot be read is a failure of its own.
    """

    def __init__(self, paths: Sequence[str], reading: Reading, terms: Terms, rules: Sequence[od.Rule] = ()) -> None:
        self._rules = rules
        self.files: list[Path] = []
        self.notes: list[str] = []
        self.failures: list[Failure] = []
        self.skipped = Counter[str]()
        self._books: list[Book] = []
        for path in map(Path, paths):
            inside = sorted(p for p in path.iterdir() if not p.name.startswith(".")) if path.is_dir() else []
            data = [p for p in inside if p.is_file() and p.suffix.lower() in _DATA and p.stem != "solvers"]
            self.files += data if path.is_dir() else [path]
            self.notes += [f"Not read: {p}" for p in inside if p not in data]
        if not self.files:
            raise InputError(f"{paths[0]}: the folder has no books or chains")
        self._unread = self.files[::-1]
        self._reader = reading.reader()
        self._terms = {name: value for name, value in vars(terms).items() if value is not None}

    def __iter__(self) -> Iterator[Book]:
        yield from list(self._books)
        while self._unread:
            self._books += (books := self._read(self._unread.pop()))
            yield from books

    def _read(self, file: Path) -> list[Book]:
        try:
            markets = self._reader(str(file))
        except InputError as error:
            if len(self.files) == 1:
                raise
            self.failures.append(od.Failure(unread := od.Book(), str(error), True))
            unread.origin = replace(unread.origin, file=str(file))
            return []
        self.skipped.update(markets.skipped)
        self.notes += [f"{file}: {note}" if len(self.files) > 1 else note for note in markets.notes]
        for book in markets:
            book.rules += [rule for rule in self._rules if rule not in book.rules]
        return [book.copy(**self._terms) if self._terms else book for book in markets]

    def only(self, order: str | None = None) -> Book:
        """The one market, or the one that has this order."""
        books = [book for book in self if order is None or order in book.orders]
        if self.failures or not books:
            raise InputError(
                self.failures[0].error if self.failures else f"{self.files[0]}: there is no order {order!r}"
            )
        if len(books) > 1:
            found = f"{len(books)} such markets ({', '.join(book.title for book in books[:4])}, ...)"
            raise InputError(f"{self.files[0]} has {found}: pick one with --underlying and --expiry")
        return books[0]
