"""The independent markets that a file or a book holds."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date

from optdsl.market.book import Book
from optdsl.market.instruments import Contract, Legs
from optdsl.market.listings import Origin
from optdsl.util.errors import InputError
from optdsl.util.tables import Table, Tabular


@dataclass(frozen=True, repr=False)
class Markets(Tabular):
    """Books in a fixed order, with a count of what the reader left out."""

    books: Sequence[Book]
    skipped: Mapping[str, int] = field(default_factory=dict)
    """How many rows were not used, by reason."""
    notes: Sequence[str] = ()

    def __iter__(self) -> Iterator[Book]:
        return iter(self.books)

    def __len__(self) -> int:
        return len(self.books)

    def __getitem__(self, index: int) -> Book:
        return self.books[index]

    def __repr__(self) -> str:
        return f"<Markets: {len(self)} books>"

    def table(self) -> Table:
        rows = [(book.title, len(book.listings), len(book.orders)) for book in self]
        return Table("Markets", ("market", "instruments", "orders"), rows)

    def sections(self) -> Sequence[str | Table]:
        return [self.table(), *self.reading_notes(), *self.reading_warnings()]

    def reading_notes(self) -> list[str]:
        """The lines on how the input was read."""
        return [*column_lines(self.books), *skipped_lines(self.skipped), *self.notes]

    def reading_warnings(self) -> list[str]:
        return list(dict.fromkeys(f"Warning: {warning}" for book in self for warning in book.origin.warnings))


def column_lines(books: Iterable[Book]) -> list[str]:
    return list(dict.fromkeys(line for book in books for line in book.origin.column_lines()))


def skipped_lines(skipped: Mapping[str, int]) -> list[str]:
    return [f"Skipped {count}: {reason}" for reason, count in skipped.items()]


def expiries(legs: Legs) -> set[date | None]:
    """The dates on which these legs settle. Assets and cash have none."""
    days = set()
    for leg, _ in legs:
        for element, _ in leg.elements():
            if isinstance(element, Contract):
                days.add(element.expiry)
    return days


def years_to_expiry(book: Book) -> float | None:
    """From the book's terms, or else from its dates, counting 365 days to the year."""
    if book.terms.years is not None or book.terms.quote_date is None:
        return book.terms.years
    expiry = book.origin.expiry or _first_expiry(book)
    if expiry is None:
        return None
    return max((expiry - book.terms.quote_date).days, 0) / 365


def _first_expiry(book: Book) -> date | None:
    for order in book.orders.values():
        for day in expiries(order.legs):
            if day:
                return day
    return None


def discount(book: Book) -> float:
    """What 1 at expiry is worth today."""
    if not book.terms.rate or not book.orders:
        return 1.0
    years = years_to_expiry(book)
    if years is None:
        raise InputError("a rate needs the time to expiry: give `years`, or a `quote_date` and the options' expiry")
    return math.exp(-book.terms.rate * years)


def combine(*books: Book) -> Book:
    """One options book from several, such as two stocks' chains. Ids and names gain their book's underlying.

    Args:
        *books: Options books.

    Returns:
        A new book, with all their orders.

    Raises:
        InputError: The books differ in a term or a rule, or have balances or conditions that span orders.

    Example:
        ```python
        both = od.combine(apple, microsoft)
        both.buy(od.Call({"AAPL": 1, "MSFT": 2}, 300), limit=110)
        ```
    """
    whole = Book("options").copy(**_shared_terms(books))
    if books:
        whole.rules = list(books[0].rules)
    if any(book.rules != whole.rules for book in books):
        raise InputError("these books have different rules: add them after combining")
    if any(book.balances is not None for book in books):
        raise InputError("these books have balances: give them after combining")

    for number, book in enumerate(books, 1):
        if book.conditions:
            raise InputError(f"{book.title} has conditions that span orders: add them after combining")
        _add_with_prefix(whole, book, f"{book.origin.underlying or number}:")
    whole.origin = _combined_origin(books, tuple(_notes_on_terms(books, whole)))
    return whole


def _add_with_prefix(whole: Book, book: Book, prefix: str) -> None:
    renamed = {}
    for name, listing in book.listings.items():
        new_name = None  # an instrument with no name is labelled by its terms, which hold its underlying
        if listing.instrument.name:
            new_name = prefix + name
        renamed[name] = whole.declare(listing.instrument, new_name, data=listing.data or None)
    for order in book.orders.values():
        legs = tuple((renamed[leg.label], weight) for leg, weight in order.legs)
        whole.add(replace(order, id=prefix + order.id, legs=legs))


def _combined_origin(books: Sequence[Book], notes: tuple[str, ...]) -> Origin:
    origins = [book.origin for book in books]
    underlyings = [origin.underlying for origin in origins if origin.underlying]
    days = {origin.expiry for origin in origins}
    expiry = days.pop() if len(days) == 1 else None
    skipped: Counter[str] = Counter()
    for origin in origins:
        skipped += Counter(origin.skipped)
    return Origin(
        underlying="+".join(underlyings) or None,
        expiry=expiry,
        chain=any(origin.chain for origin in origins),
        skipped=skipped,
        notes=notes,
    )


def _shared_terms(books: Sequence[Book]) -> dict[str, object]:
    terms: dict[str, object] = {}
    for book in books:
        for name, value in book.terms.given().items():
            if terms.setdefault(name, value) == value:
                continue
            if name == "quote_date":
                raise InputError(
                    "these books were quoted on different days, and mixing them would show false arbitrage"
                )
            raise InputError(f"these books differ in the term {name}, {terms[name]} and {value}: one book has only one")
    return terms


def _notes_on_terms(books: Sequence[Book], whole: Book) -> Iterator[str]:
    for name, value in whole.terms.given().items():
        if name != "quote_date" and any(name not in book.terms.given() for book in books):
            yield f"Only some of the books set {name} = {value}, and it now holds for all."


def by_expiry(book: Book) -> list[Book]:
    """One book for each expiry: an option covers only those that settle on the same day."""
    days_of = {name: expiries(listing.instrument.as_legs()) for name, listing in book.listings.items()}
    days = sorted(set().union(*days_of.values()), key=lambda day: day or date.min)
    if len(days) < 2:
        return [book]

    expiry_of = _order_expiries(book, len(days))
    books = []
    for day in days:
        part = book.copy()
        part.cancel(*(id for id, expiry in expiry_of.items() if expiry != day))
        part.conditions = [condition for condition in part.conditions if condition.select(part.orders)]
        part.listings = {name: listing for name, listing in book.listings.items() if days_of[name] <= {day}}
        part.origin = replace(book.origin, expiry=day)
        books.append(part)
    return books


def _order_expiries(book: Book, expiry_count: int) -> dict[str, date | None]:
    """The expiry of each order, by id. An order or a condition that does not belong to just one is refused."""
    expiry_of = {}
    for order in book.orders.values():
        days = expiries(order.legs)
        if len(days) != 1:
            problem = "its legs expire on different days" if days else "it has no expiry; use a forward that has one"
            raise InputError(f"order {order.id!r} belongs to none of the book's {expiry_count} expiries: {problem}")
        expiry_of[order.id] = days.pop()
    for _, condition, orders in book.all_conditions():
        if len({expiry_of[order.id] for order in orders}) > 1:
            raise InputError(f"a {condition.kind} condition spans several expiries, which are cleared apart")
    return expiry_of
