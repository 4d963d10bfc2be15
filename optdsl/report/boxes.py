"""The interest rate that a chain's quotes imply. A box pays its width for certain, so its price is a discount.

A call less a put at the strike K pays `S − K`, as a forward does. A box is such a forward at one strike less another at
a higher strike.
"""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Iterator

from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.instruments import Call, Put
from optdsl.market.markets import years_to_expiry

_STRIKES = 20
"""Only the strikes nearest the money count: they are the freshest, and the least touched by early exercise."""
_SHORTEST = 20 / 365
"""Over less time than this, a tick is worth more than the interest."""
_LEAST_RATE = -0.2
_MOST_RATE = 1.0


def _may_be_interest(rate: float) -> bool:
    return _LEAST_RATE <= rate <= _MOST_RATE


def rate_of_loan(result: Clearing) -> float | None:
    """A match's implied rate, if worth showing: most of the profit needs the offset, and the rate could be one."""
    rate = result.details.get("implied_rate")
    without_offset = result.details.get("profit_without_offset")
    if not result.trades or not isinstance(rate, float) or not _may_be_interest(rate):
        return None
    if isinstance(without_offset, float) and 2 * without_offset > result.objective:
        return None
    return rate


def box_discount(book: Book) -> float | None:
    """What 1 at expiry costs today: the median over boxes at mid prices."""
    forwards = _forward_prices(book)
    nearest = sorted(forwards, key=lambda strike: abs(forwards[strike]))[:_STRIKES]
    strikes = sorted(nearest)
    # Each strike is paired with one half the range above it, since a wide box is the least upset by a tick.
    discounts = []
    for low, high in zip(strikes, strikes[len(strikes) // 2 :]):
        if high > low:
            discounts.append((forwards[low] - forwards[high]) / (high - low))
    if not discounts:
        return None
    discount = statistics.median(discounts)
    if discount > 0:
        return discount
    return None


def _forward_prices(book: Book) -> dict[float, float]:
    """The mid price of the call less that of the put, at each strike that has a bid and an ask for both."""
    signed_quotes: dict[float, dict[tuple[bool, int], float]] = defaultdict(dict)
    for order in book.orders.values():
        option, _ = order.legs[0]
        if isinstance(option, Call | Put) and len(order.legs) == 1 and order.limit is not None:
            is_put = isinstance(option, Put)
            limit = float(order.limit)
            signed_quotes[option.strike][is_put, order.sign] = -limit if is_put else limit
    return {strike: sum(quotes.values()) / 2 for strike, quotes in signed_quotes.items() if len(quotes) == 4}


def box_lines(books: Iterable[Book]) -> Iterator[str]:
    """A report's line on the interest rate, if any of the books is a chain that implies one."""
    rates = []
    undated_discounts = []
    for book in books:
        if not book.origin.chain or book.origin.is_doubtful:
            continue
        discount = box_discount(book)
        if not discount:
            continue
        years = years_to_expiry(book)
        if years is None:
            undated_discounts.append(discount)
        elif years >= _SHORTEST:
            rates.append(-math.log(discount) / years)

    if rates and _may_be_interest(statistics.median(rates)):
        line = f"The chain's boxes imply an interest rate of {statistics.median(rates):z.2%} a year"
        if len(rates) > 1:
            line += f", at the median of {len(rates)} markets"
        yield f"{line}."
    elif undated_discounts:
        cost = statistics.median(undated_discounts)
        yield f"The chain's boxes price 1 at expiry at {cost:.4f}. With --quote-date or --years, that is a rate."
