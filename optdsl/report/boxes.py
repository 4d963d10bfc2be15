"""The interest rate that a chain's quotes imply. A box pays its width for certain, so its price is a discount."""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Iterator

from optdsl.market.book import Book
from optdsl.market.instruments import Call, Put
from optdsl.market.markets import years_to_expiry

_STRIKES = 20
"""Only the strikes nearest the money count: they are the freshest, and the least touched by early exercise."""
_SHORTEST = 20 / 365
"""Over less time than this, a tick is worth more than the interest."""


def box_discount(book: Book) -> float | None:
    """What 1 at expiry costs today: the median over boxes at mid prices."""
    quotes: dict[float, dict[tuple[bool, int], float]] = defaultdict(dict)
    for order in book.orders.values():
        option = order.legs[0][0]
        if isinstance(option, Call | Put) and len(order.legs) == 1 and order.limit is not None:
            quotes[option.strike][isinstance(option, Put), order.sign] = float(order.limit)
    forwards = {
        k: sum(-x if put else x for (put, _), x in own.items()) / 2 for k, own in quotes.items() if len(own) == 4
    }
    near = sorted(sorted(forwards, key=lambda strike: abs(forwards[strike]))[:_STRIKES])
    boxes = [(forwards[a] - forwards[b]) / (b - a) for a, b in zip(near, near[len(near) // 2 :]) if b > a]
    if boxes and (discount := statistics.median(boxes)) > 0:
        return discount
    return None


def box_lines(books: Iterable[Book]) -> Iterator[str]:
    found = [(own, years_to_expiry(book)) for book in books if book.origin.chain and (own := box_discount(book))]
    rates = [-math.log(discount) / years for discount, years in found if years and years >= _SHORTEST]
    if rates:
        over = f", at the median of {len(rates)} markets" * (len(rates) > 1)
        yield f"The chain's boxes imply an interest rate of {statistics.median(rates):.2%} a year{over}."
    elif undated := [discount for discount, years in found if years is None]:
        cost = statistics.median(undated)
        yield f"The chain's boxes price 1 at expiry at {cost:.4f}. With --quote-date, that gives an interest rate."
