"""Making a book that breaks a property as small and as round as it can be.

Each step only takes away: orders, conditions, bounds, digits. So a book of unit orders stays one, and a user's own
book can be shrunk as well as a drawn one. A step is kept if the property is still broken, until none is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import partial
from itertools import combinations, permutations

from optdsl.market.book import Book
from optdsl.market.listings import Listing
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number

_FEW = 8
"""In a book of so few orders, every pair is tried too: a buyer and a seller may matter only together."""


def shrink(book: Book, still_breaks: Callable[[Book], bool]) -> None:
    """Try simpler books. The last of which `still_breaks` is true is the simplest."""
    largest = max((order.quantity for order in book.orders.values()), default=0)
    merged = partial(_merged_orders, largest=largest)
    steps = (_fewer_orders, merged, _fewer_conditions, _plainer_listings, _rounder_together, _rounder_singly)
    tried = set()
    has_shrunk = True
    while has_shrunk:
        has_shrunk = False
        for step in steps:
            candidates = step(book)
            while (simpler := next(candidates, None)) is not None:
                key = repr((simpler.orders, simpler.conditions, simpler.listings))
                if key in tried:
                    continue
                tried.add(key)
                if still_breaks(simpler):
                    book = simpler
                    candidates = step(book)
                    has_shrunk = True


def _fewer_orders(book: Book) -> Iterator[Book]:
    """Without half of them, then a quarter, and so on down to one."""
    ids = list(book.orders)
    groups: list[Sequence[str]] = []
    length = len(ids) // 2
    while length:
        groups += [ids[start : start + length] for start in range(0, len(ids), length)]
        length //= 2
    if 2 < len(ids) <= _FEW:
        groups += combinations(ids, 2)

    for group in groups:
        smaller = book.copy()
        with suppress(InputError):  # a linked order cannot stay without its parent
            smaller.cancel(*group)
            yield smaller


def _merged_orders(book: Book, largest: Number) -> Iterator[Book]:
    """With one order taking over the size of another like it, as long as none is larger than any was at first."""
    if len(book.orders) > _FEW:
        return
    for kept, gone in permutations(book.orders.values(), 2):
        total = kept.quantity + gone.quantity
        if (kept.side, kept.what) == (gone.side, gone.what) and total <= largest:
            merged = book.copy()
            merged.amend(kept.id, quantity=total)
            with suppress(InputError):
                merged.cancel(gone.id)
                yield merged


def _fewer_conditions(book: Book) -> Iterator[Book]:
    for place in range(len(book.conditions)):
        freer = book.copy()
        del freer.conditions[place]
        yield freer
    for id, order in book.orders.items():
        if order.conditions:
            freer = book.copy()
            freer.amend(id, conditions=())
            yield freer


def _plainer_listings(book: Book) -> Iterator[Book]:
    """Without the instruments that nobody trades, and then without each one's bounds and previous price."""
    used = {name for order in book.orders.values() for name in order.instruments} | {book.terms.reference}
    if not used >= book.listings.keys():
        plainer = book.copy()
        plainer.listings = {name: listing for name, listing in book.listings.items() if name in used}
        yield plainer
    for name, listing in book.listings.items():
        bare = Listing(listing.instrument, data=listing.data)
        if listing != bare:
            plainer = book.copy()
            plainer.listings[name] = bare
            yield plainer


def _rounder_together(book: Book) -> Iterator[Book]:
    """A flaw may lie in a tie, or in how the numbers rank. So equal ones move as one, and all can move at once."""
    for field in ("quantity", "limit"):
        values = sorted({getattr(order, field) for order in book.orders.values()} - {None, 0})
        unit = (book.terms.lot or 1) if field == "quantity" else 1
        for new_of in _renumberings(values, unit):
            if sum(map(_digits, new_of.values())) < sum(map(_digits, new_of)):
                rounder_book = book.copy()
                for id, order in book.orders.items():
                    old = getattr(order, field)
                    rounder_book.amend(id, **{field: new_of.get(old, old)})
                yield rounder_book


def _renumberings(values: list[Number], unit: Number) -> Iterator[dict[Number, Number]]:
    yield dict.fromkeys(values, unit)
    yield {value: rank * unit for rank, value in enumerate(values, 1)}
    for divisor in (100, 10, 2):
        yield {value: round(value / divisor) or 1 for value in values}
    for value in values:
        for rounder in _rounder(value):
            yield {value: rounder}


def _rounder_singly(book: Book) -> Iterator[Book]:
    for id, order in book.orders.items():
        for field in ("quantity", "limit"):
            for value in _rounder(getattr(order, field) or 0):
                rounder_book = book.copy()
                rounder_book.amend(id, **{field: value})
                yield rounder_book


def _rounder(value: Number) -> list[Number]:
    """Numbers of the same sign that are easier to read, the easiest first."""
    if not value:
        return []
    size = abs(float(value))
    candidates: set[float] = {1, 2, 3, round(size), round(size) - 1, round(size) // 2}
    first_place = math.floor(math.log10(size))
    for place in (first_place, first_place - 1):
        unit = 10.0**place
        for count in (math.floor(size / unit), math.ceil(size / unit), math.ceil(size / unit) - 1):
            candidates.add(round(count * unit, max(-place, 0)))
    sign = 1 if value > 0 else -1
    easier = sorted((number for number in candidates if number > 0 and _digits(number) < _digits(size)), key=_digits)
    return [sign * (int(number) if number == int(number) else number) for number in easier]


def _digits(value: Number) -> float:
    """How hard a number is to read: its digits and decimals count most, and then its size. 1 is the easiest."""
    written = Decimal(repr(abs(float(value)))).normalize().as_tuple()
    decimals = max(-int(written.exponent), 0)
    return len(written.digits) + decimals + abs(math.log10(abs(float(value)))) / 4
