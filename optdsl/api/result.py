"""A clearing that remembers how it was reached, so that it can be questioned."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from optdsl.api.explanation import Explanation, explain
from optdsl.api.trials import Source
from optdsl.market.book import Book
from optdsl.market.listings import Listing
from optdsl.market.next_book import carry_over
from optdsl.market.terms import Terms
from optdsl.report.clearing import ReportedClearing


class Given(NamedTuple):
    """A book's terms, and those of its listings that a part changed, as they were before."""

    terms: Terms
    listings: Mapping[str, Listing]


@dataclass(frozen=True, repr=False)
class Result(ReportedClearing):
    """The checked outcome of one market. Print it for a report, and see `Clearing` for its other members.

    What only some mechanisms give, such as `payments` or `offset`, is in `details`, and is an attribute too.

    Attributes:
        status: "optimal" if every stage was proved, and otherwise "feasible". Either way it has passed its audit.
        objective: The value of the mechanism's objective, which `measure` names.
        bound: A value that no clearing is better than, if one is known.
        fills: The units filled, by order id. Every order has an entry.
        prices: The price of each instrument, if the pricing gives one.
        trades: A `Trade` for each order that fills.
        warnings: What a reader should know before relying on it.

    Example:
        ```python
        result = od.clear(book)
        print(result.status, result.fills, result.prices)
        ```
    """

    source: Source | None = field(default=None, compare=False)
    given: Given | None = field(default=None, compare=False, kw_only=True)

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "source": None}  # a user's rules and stages may not pickle

    def explain(self, id: str, *, time_limit: float | None = 60) -> Explanation:
        """Why this order filled or did not, and the limit at which it would trade. It clears again to see.

        Args:
            id: The id of the order.
            time_limit: Seconds, for all the clearings behind it.

        Returns:
            An explanation, with its `cause`, `limit` and `rules`. Print it for the sentences.

        Raises:
            InputError: There is no such order, or the result no longer knows how it was reached.
        """
        return explain(self, self.source, id, time_limit)

    def next_book(self) -> Book:
        """The book for the next auction: what is left of the orders that stay, with these prices as the previous."""
        book = self.book.copy()
        if self.given is not None:
            book.terms = self.given.terms
            book.listings.update(self.given.listings)
        return carry_over(self.but(book=book))
