"""What a search for counterexamples found."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from optdsl.market.book import Book
from optdsl.market.clearing import Failure
from optdsl.market.conditions import AllOrNone
from optdsl.util.tables import Table, Tabular, cell

_SHOWN_CAUSES = 3


@dataclass
class Finding:
    """How one property fared.

    Attributes:
        name: The property's name.
        counterexample: The smallest book found that breaks it, or `None`. That is no proof that there is none.
        sentence: How the counterexample breaks it.
        books: The number of books on which it was judged.
        passed_over: The number of books on which it could not be judged, by the reason.
        is_smallest: Whether the counterexample was shrunk as far as it would go before time ran out.
        has_meaning: False if the property said of some book that it has no meaning there.
    """

    name: str
    counterexample: Book | None = None
    sentence: str | None = None
    books: int = 0
    passed_over: Counter[str] = field(default_factory=Counter)
    is_smallest: bool = False
    has_meaning: bool = True

    @property
    def status(self) -> str:
        """One of "broken", "none found", "no meaning" or "not tested"."""
        if self.counterexample is not None:
            return "broken"
        if self.books:
            return "none found"
        if self.passed_over and not self.has_meaning:
            return "no meaning"
        return "not tested"

    @property
    def verdict(self) -> str:
        """The status, with how many orders or books it rests on."""
        if self.counterexample is not None:
            return f"broken by a book of {_counted(len(self.counterexample.orders), 'order')}"
        if self.books:
            return f"none found in {_counted(self.books, 'book')}"
        if self.status == "no meaning":
            return "has no meaning here"
        return "not tested"

    def __str__(self) -> str:
        return f"{self.name}: {self.sentence or self.verdict}"


@dataclass(frozen=True, repr=False)
class Report(Tabular, Mapping[str, Finding]):
    """What `properties` gives: a `Finding` for each property, by name. Print it for the counterexamples.

    Attributes:
        mechanism: The name of the mechanism.
        findings: The finding on each property.
        books: The number of books that were tried.
        traded: The number of those in which anything traded.
        refused: The books that the mechanism refused, each with the reason. A property's variants count too.
        failed: Those on which it failed.
        stopped: Whether the time limit, or Ctrl-C, ended the search.
    """

    mechanism: str
    findings: Mapping[str, Finding]
    books: int
    traded: int
    refused: Sequence[Failure]
    failed: Sequence[Failure]
    stopped: bool

    def __getitem__(self, name: str) -> Finding:
        return self.findings[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.findings)

    def __len__(self) -> int:
        return len(self.findings)

    def table(self) -> Table:
        """A row for each property."""
        rows = []
        for finding in self.values():
            orders = None if finding.counterexample is None else len(finding.counterexample.orders)
            rows.append((finding.name, finding.status, finding.books, orders, finding.sentence))
        return Table("Properties", ("property", "status", "books", "orders", "counterexample"), rows)

    def sections(self) -> Sequence[str | Table]:
        verdicts = [(finding.name, finding.verdict) for finding in self.values()]
        sections: list[str | Table] = [
            Table(f"Properties of {self.mechanism}", ("property", "counterexample"), verdicts)
        ]
        sections += self._scope()
        for finding in self.values():
            for reason, count in finding.passed_over.most_common(_SHOWN_CAUSES):
                sections.append(f"{finding.name} was not judged on {_counted(count, 'book')}: {reason}.")
        sections += _causes("refused", self.refused)
        sections += _causes("FAILED on", self.failed)
        for finding in self.values():
            sections += _counterexample(finding)
        return sections

    def _scope(self) -> Iterator[str]:
        line = f"Tried {_counted(self.books, 'book')}, of which {self.traded} had a trade"
        if self.stopped:
            line += ", before the search was stopped"
        yield f"{line}."
        if any(finding.status == "none found" for finding in self.values()):
            yield "To find no counterexample is not a proof: another book may be one."


def _counterexample(finding: Finding) -> Iterator[str | Table]:
    book = finding.counterexample
    if book is None:
        return
    yield replace(book.table(), title=str(finding))
    for name, listing in book.listings.items():
        facts = {"a least price": listing.low, "a greatest price": listing.high, "a previous price": listing.previous}
        stated = [f"{what} of {cell(value)}" for what, value in facts.items() if value is not None]
        if stated:
            yield f"{name} has {' and '.join(stated)}."
    for id, order in book.orders.items():
        for condition in order.conditions:
            if not isinstance(condition, AllOrNone):  # the table has its kind alone
                yield f"{id} has {condition}."
    for condition in book.conditions:
        yield f"It has the condition {condition}."
    terms = [f"{name} = {value}" for name, value in book.terms.given().items() if name != "pricing"]
    if terms:
        yield f"It has the terms {', '.join(terms)}."
    if book.balances is not None:
        yield f"The accounts hold {book.balances}."
    if not finding.is_smallest:
        yield "Time ran out before this book was as small as it can be made."


def _causes(verb: str, failures: Sequence[Failure]) -> Iterator[str]:
    if not failures:
        return
    causes = Counter(failure.error for failure in failures)
    yield f"The mechanism {verb} {_counted(len(failures), 'book')}, counting the variants that the properties tried:"
    for cause, count in causes.most_common(_SHOWN_CAUSES):
        yield f"  {count}: {' '.join(cause.split())}"
    if len(causes) > _SHOWN_CAUSES:
        yield f"  ... and {len(causes) - _SHOWN_CAUSES} other messages"


def _counted(count: int, noun: str) -> str:
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"
