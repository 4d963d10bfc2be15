"""A batch in which only some prices move."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from optdsl.market.book import Book
from optdsl.market.roles import Need
from optdsl.model.words.rule import Rule
from optdsl.util.errors import InputError
from optdsl.util.numbers import positive
from optdsl.util.tolerances import DUST


@dataclass(frozen=True)
class HeldPrices(Rule):
    """Only the prices that are `free` move. The others stay at `prices`, or else at their previous prices.

    Args:
        free: The assets whose prices move. The reference asset's is always 1.
        prices: Where the other assets stay. One that is not given here needs a previous price.
    """

    free: Sequence[str] = ()
    prices: Mapping[str, float] | None = None

    declares_terms = True
    ties_orders = False
    formula = r"p_a = \bar p_a & \forall a \in A \text{ not free}"
    needs = (Need.PRICES,)
    essential = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "free", tuple(sorted(self.free)))  # so that a result can record any collection

    def prepared(self, book: Book) -> Book:
        unknown = sorted(set(self.free) - set(book.listings))
        if unknown:
            raise InputError(f"there is no asset {unknown[0]!r} in the book to set free")
        book = book.copy()
        given = self.prices or {}
        for name, listing in book.listings.items():
            if name in self.free or name == book.terms.reference:
                continue
            price = float(positive(given.get(name, listing.previous), f"the price at which to hold {name}"))
            low = listing.low or 0
            high = listing.high or price
            if not low * (1 - DUST) <= price <= high * (1 + DUST):
                raise InputError(f"{name} cannot be held at {price:g}, which is outside its bounds")
            book.listings[name] = replace(listing, low=price, high=price)
        return book
