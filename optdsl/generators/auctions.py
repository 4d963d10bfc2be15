"""Made-up books of options, as an auction on one underlying gets them."""

from __future__ import annotations

import random

from optdsl.generators.black import call_value
from optdsl.market.book import Book
from optdsl.market.instruments import Call, Forward, Instrument, Put
from optdsl.util.errors import InputError

_SPOT = 100
_TICK = 0.05


def auction_book(
    atoms: int = 5, orders: int = 100, *, eagerness: float = -0.5, multi_leg: float = 0.3, seed: int = 0
) -> Book:
    """A forward, and a call and a put at each of `atoms − 1` strikes, with outright orders and multi-leg ones.

    Limits scatter by about 0.4 around fair value plus `eagerness`. At −0.5 a tenth cross it, and at 0 half do.
    """
    if atoms < 1:
        raise InputError(f"an auction needs at least one atom, not {atoms}")
    draw = random.Random(seed)
    book = Book("auction", epsilon=0.001)
    fair: dict[Instrument, float] = {book.declare(Forward("X"), "F", bounds=(50, 150), previous=_SPOT): _SPOT}
    calls = []
    puts = []
    step = 5 if atoms < 12 else round(60 / atoms, 1)
    for k in range(atoms - 1):
        strike = round(_SPOT + step * (k - (atoms - 2) // 2), 1)
        value = round(call_value(_SPOT, strike, 0.25), 2)
        calls.append(book.declare(Call("X", strike), f"C{strike:g}", bounds=(0, 150), previous=value))
        puts.append(book.declare(Put("X", strike), f"P{strike:g}"))
        fair.update({calls[-1]: value, puts[-1]: value - _SPOT + strike})

    def legs() -> dict[Instrument, int]:
        if atoms < 3 or draw.random() >= multi_leg:
            return {draw.choice(list(fair)): 1}
        low, high = sorted(draw.sample(range(len(calls)), 2))
        shapes = [{calls[low]: 1, calls[high]: -1}, {puts[high]: 1, puts[low]: -1}, {puts[low]: 1, calls[high]: 1}]
        if low + 2 < len(calls):
            shapes.append({calls[low]: 1, calls[low + 1]: -2, calls[low + 2]: 1})
        return draw.choice(shapes)

    for number in range(1, orders + 1):
        own = legs()
        sign = draw.choice((1, -1))
        limit = sum(weight * fair[leg] for leg, weight in own.items()) + sign * draw.gauss(eagerness, 0.4)
        place = book.buy if sign > 0 else book.sell
        place(own, limit=round(round(limit / _TICK) * _TICK, 2), quantity=draw.randint(1, 50), id=f"o{number}")
    return book
