"""Made-up batches, in which a few assets take most of the orders."""

from __future__ import annotations

import math
import random

from optdsl.market.book import Book
from optdsl.util.errors import InputError


def batch_book(assets: int = 5, orders: int = 100, *, scatter: float = 0.05, seed: int = 0) -> Book:
    """Swaps between assets, of which the k-th is in an order 1/k times as often as the first, the reference.

    Args:
        assets: The number of assets.
        orders: The number of orders. One is worth about 55 at the median.
        scatter: Limits scatter by this fraction around the previous prices.
        seed: The same seed gives the same book.

    Returns:
        A book for the mechanism `batch`.

    Raises:
        InputError: There are fewer than two assets.
    """
    if assets < 2:
        raise InputError(f"a batch needs at least two assets, not {assets}")
    draw = random.Random(seed)
    book = Book("batch", reference="T0")
    prices = {"T0": 1.0}
    for k in range(1, assets):
        prices[f"T{k}"] = _to_digits(math.exp(draw.uniform(-3, 5)), 4)
    for name, price in prices.items():
        book.declare(name, previous=price)

    names = list(prices)
    popularity = [1 / (k + 1) for k in range(assets)]
    for number in range(1, orders + 1):
        asset, currency = draw.choices(names, popularity, k=2)
        while asset == currency:
            asset, currency = draw.choices(names, popularity, k=2)
        limit = _to_digits(prices[asset] / prices[currency] * math.exp(draw.gauss(0, scatter)), 5)
        quantity = _to_digits(draw.lognormvariate(4, 1) / prices[asset], 4)
        place = draw.choice((book.buy, book.sell))
        place(asset, against=currency, limit=limit, quantity=quantity, id=f"o{number}")
    return book


def _to_digits(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
