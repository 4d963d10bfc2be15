"""Days of a power exchange."""

from __future__ import annotations

import math
import random

from optdsl.market.book import Book
from optdsl.market.conditions import AllOrNone, LeastFill
from optdsl.market.links import Commitment

_PRICE_FLOOR = -500
_PRICE_CAP = 4000


def power_day(hours: int = 24, steps: int = 200, blocks: int = 0, plants: int = 0, seed: int = 0) -> Book:
    """A welfare book with a price-taking load and `steps` orders in each hour.

    Args:
        hours: The number of hours, each an instrument.
        steps: The number of orders in each hour, with the load. Two thirds of the others sell.
        blocks: The number of orders that sell all or nothing over several hours.
        plants: The number of sellers with a start-up cost, and a least fill in every hour.
        seed: The same seed gives the same book.

    Returns:
        A book for the mechanism `welfare`.
    """
    draw = random.Random(seed)
    book = Book("welfare")
    names = [f"h{hour + 1}" for hour in range(hours)]
    for hour, name in enumerate(names):
        book.declare(name, bounds=(_PRICE_FLOOR, _PRICE_CAP))
        load = 3 * steps * (2 - math.cos(2 * math.pi * hour / hours))  # it peaks at midday
        book.buy(name, limit=_PRICE_CAP, quantity=round(load, 1), id=f"load {name}")
        for k in range(steps - 1):
            limit = round(draw.lognormvariate(4, 0.6), 2)
            quantity = round(draw.uniform(0.1, 50), 1)
            place = book.sell if k % 3 else book.buy
            place(name, limit=limit, quantity=quantity, id=f"{name} {k}")

    for k in range(blocks):
        _add_block(book, draw, f"block {k}", names, steps)
    for k in range(plants):
        _add_plant(book, draw, f"plant {k}", names, steps)
    return book


def _add_block(book: Book, draw: random.Random, id: str, hours: list[str], steps: int) -> None:
    first = draw.randrange(len(hours))
    length = draw.randint(2, 8)
    legs = dict.fromkeys(hours[first : first + length], 1)
    limit = round(len(legs) * draw.uniform(30, 65), 2)
    quantity = round(draw.uniform(0.05, 0.4) * steps, 1)
    book.sell(legs, limit=limit, quantity=quantity, id=id, conditions=[AllOrNone()])


def _add_plant(book: Book, draw: random.Random, plant: str, hours: list[str], steps: int) -> None:
    size = round(draw.uniform(0.1, 0.5) * steps, 1)
    limit = round(draw.uniform(25, 55), 2)
    orders = []
    for hour in hours:
        id = f"{plant} {hour}"
        orders.append(book.sell(hour, limit=limit, quantity=size, id=id, account=plant, conditions=[LeastFill(0.4)]))
    start_up_cost = round(size * len(hours) * draw.uniform(0, 10))
    book.require(Commitment(*orders, cost=start_up_cost))
