"""Days of a power exchange."""

from __future__ import annotations

import math
import random

from optdsl.market.book import Book
from optdsl.market.conditions import AllOrNone, LeastFill
from optdsl.market.links import Commitment


def power_day(hours: int = 24, steps: int = 200, blocks: int = 0, plants: int = 0, seed: int = 0) -> Book:
    """A welfare book with a price-taking load and `steps` orders in each hour.

    Each of the `blocks` sells all or nothing over several hours. Each of the `plants` has a start-up cost, and a least
    fill in every hour.
    """
    draw = random.Random(seed)
    book = Book("welfare")
    names = [f"h{hour + 1}" for hour in range(hours)]
    for hour, name in enumerate(names):
        book.declare(name, bounds=(-500, 4000))
        load = 3 * steps * (2 - math.cos(2 * math.pi * hour / hours))
        book.buy(name, limit=4000, quantity=round(load, 1), id=f"load {name}")
        for k in range(steps - 1):
            place = book.sell if k % 3 else book.buy
            limit = round(draw.lognormvariate(4, 0.6), 2)
            place(name, limit=limit, quantity=round(draw.uniform(0.1, 50), 1), id=f"{name} {k}")

    for k in range(blocks):
        first = draw.randrange(hours)
        legs = dict.fromkeys(names[first : first + draw.randint(2, 8)], 1)
        limit = round(len(legs) * draw.uniform(30, 65), 2)
        quantity = round(draw.uniform(0.05, 0.4) * steps, 1)
        book.sell(legs, limit=limit, quantity=quantity, id=f"block {k}", conditions=[AllOrNone()])

    for k in range(plants):
        size = round(draw.uniform(0.1, 0.5) * steps, 1)
        limit = round(draw.uniform(25, 55), 2)
        plant = f"plant {k}"
        orders = [
            book.sell(
                name, limit=limit, quantity=size, id=f"{plant} {name}", account=plant, conditions=[LeastFill(0.4)]
            )
            for name in names
        ]
        book.require(Commitment(*orders, cost=round(size * hours * draw.uniform(0, 10))))
    return book
