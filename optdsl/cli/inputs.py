"""The files that a command was given, and the markets in them."""

from __future__ import annotations

import sys
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import optdsl as od
from optdsl.cli.flags import Reading, TermFlags
from optdsl.util.errors import InputError
from optdsl.util.tables import printable

if TYPE_CHECKING:
    from optdsl.market.book import Book
    from optdsl.market.clearing import Failure

_DATA_SUFFIXES = {
    ".json",
    ".jsonl",
    ".yaml",
    ".yml",
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".xlsx",
    ".xls",
    ".gz",
    ".zip",
    ".parquet",
}
_SHOWN_MARKETS = 4


class Inputs:
    """Each file is read when its markets are first wanted, so other processes can clear one while the next is read.

    Among several files, one that cannot be read is a failure of its own.
    """

    def __init__(self, paths: Sequence[str], reading: Reading, terms: TermFlags, rules: Sequence[od.Rule] = ()) -> None:
        self.files: list[Path] = []
        self.notes: list[str] = []
        self.failures: list[Failure] = []
        self.skipped = Counter[str]()
        for path in map(Path, paths):
            if path.is_dir():
                self._add_folder(path, reading.layout)
            else:
                self.files.append(path)
        if not self.files:
            raise InputError(f"{paths[0]}: the folder has no books or chains")
        self._unread = deque(self.files)
        self._books: list[Book] = []
        self._reader = reading.reader()
        self._terms = terms.given()
        self._rules = rules
        self.shown: set[str] = set()
        """The lines on reading that have gone to standard error."""
        self.shows_warnings = True
        """If not, a report is to have them."""

    def _add_folder(self, folder: Path, layout: str | None) -> None:
        for path in sorted(folder.iterdir()):
            if path.name.startswith(".") or (layout and path.resolve() == Path(layout).resolve()):
                continue
            if path.is_file() and path.suffix.lower() in _DATA_SUFFIXES and path.stem != "solvers":
                self.files.append(path)
            else:
                self.notes.append(f"Not read: {path}")

    def __iter__(self) -> Iterator[Book]:
        yield from list(self._books)
        while self._unread:
            books = self._read(self._unread.popleft())
            self._books += books
            yield from books

    def _read(self, file: Path) -> list[Book]:
        try:
            markets = self._reader(str(file))
        except InputError as error:
            if len(self.files) == 1:
                raise
            placeholder = od.Book()
            placeholder.origin = replace(placeholder.origin, file=str(file))
            self.failures.append(od.Failure(placeholder, str(error), bad_input=True))
            return []
        self.skipped.update(markets.skipped)
        if len(self.files) > 1:
            markets = replace(markets, skipped={}, notes=[f"{file}: {note}" for note in markets.notes])
        self.notes += markets.notes
        self._show(markets.reading_notes())
        if self.shows_warnings:
            self._show(markets.reading_warnings())
        return [self._with_flags(book) for book in markets]

    def _show(self, lines: Sequence[str]) -> None:
        """A user can stop a long run as soon as a file turns out to be misread."""
        for line in map(printable, lines):
            if line not in self.shown:
                print(line, file=sys.stderr, flush=True)
                self.shown.add(line)

    def _with_flags(self, book: Book) -> Book:
        book.rules += [rule for rule in self._rules if rule not in book.rules]
        if self._terms:
            return book.copy(**self._terms)
        return book

    def only(self, order: str | None = None) -> Book:
        """The one market, or the one that has this order."""
        books = [book for book in self if order is None or order in book.orders]
        if self.failures:
            raise InputError(self.failures[0].error)
        if not books:
            raise InputError(f"{self.files[0]}: there is no order {order!r}")
        if len(books) > 1:
            titles = ", ".join(book.title for book in books[:_SHOWN_MARKETS])
            found = f"{len(books)} such markets ({titles}, ...)"
            raise InputError(f"{self.files[0]} has {found}: pick one with --underlying and --expiry")
        return books[0]
