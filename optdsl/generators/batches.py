"""Made-up batches, in which a few assets take most of the orders."""

from __future__ import annotations

import math
import random

from optdsl.market.book import Book
from optdsl.util.errors import InputError


def batch_book(assets: int = 5, orders: int = 100, *, scatter: float = 0.05, seed: int = 0) -> Book:
    """The k-th asset is in an order 1/k times as often as the first, which is the reference.

    Limits scatter by this fraction around the previous prices, and an order is worth about 55 at the median.
    """
    if assets < 2:
        raise InputError(f"a batch needs at least two assets, not {assets}")
    draw = random.Random(seed)
    book = Book("batch", reference="T0")
    prices = {f"T{k}": float(f"{math.exp(draw.uniform(-3, 5)):.4g}") if k else 1.0 for k in range(assets)}
    for name, price in prices.items():
        book.declare(name, previous=price)
    for number in range(1, orders + 1):
        mine = other = ""
        while mine == other:
            mine, other = draw.choices(list(prices), [1 / (k + 1) for k in range(assets)], k=2)
        limit = float(f"{prices[mine] / prices[other] * math.exp(draw.gauss(0, scatter)):.5g}")
        quantity = float(f"{draw.lognormvariate(4, 1) / prices[mine]:.4g}")
        draw.choice((book.buy, book.sell))(mine, against=other, limit=limit, quantity=quantity, id=f"o{number}")
    return book
