"""Made-up books of options, as an auction on one underlying gets them."""

from __future__ import annotations

import random
from typing import NamedTuple

from optdsl.generators.black import call_value
from optdsl.market.book import Book
from optdsl.market.instruments import Call, Forward, Instrument, Put
from optdsl.util.errors import InputError

_SPOT = 100
_TICK = 0.05
_DEVIATION = 0.25
"""Of the logarithm of the price at expiry."""
_SCATTER = 0.4
"""The standard deviation of a limit."""


class _Listed(NamedTuple):
    """The options in order of strike, and the fair value of every instrument."""

    calls: list[Instrument]
    puts: list[Instrument]
    fair: dict[Instrument, float]


def auction_book(
    atoms: int = 5, orders: int = 100, *, eagerness: float = -0.5, multi_leg: float = 0.3, seed: int = 0
) -> Book:
    """A forward, and a call and a put at each of `atoms − 1` strikes, with outright orders and multi-leg ones.

    Args:
        atoms: How many of the instruments are independent: the forward, and a call at each strike.
        orders: The number of orders.
        eagerness: Limits scatter by about 0.4 around fair value plus this. At −0.5 a tenth cross it, and at 0 half do.
        multi_leg: The share of orders that are spreads, strangles or butterflies. They need three atoms or more.
        seed: The same seed gives the same book.

    Returns:
        A book for the mechanism `auction`.

    Raises:
        InputError: There is no atom.
    """
    if atoms < 1:
        raise InputError(f"an auction needs at least one atom, not {atoms}")
    draw = random.Random(seed)
    book = Book("auction", epsilon=0.001)
    listed = _declare_instruments(book, atoms)
    instruments = list(listed.fair)
    for number in range(1, orders + 1):
        if atoms < 3 or draw.random() >= multi_leg:
            legs = {draw.choice(instruments): 1}
        else:
            legs = _draw_strategy(draw, listed.calls, listed.puts)
        sign = draw.choice((1, -1))
        fair_value = sum(weight * listed.fair[leg] for leg, weight in legs.items())
        limit = fair_value + sign * draw.gauss(eagerness, _SCATTER)
        ticks = round(limit / _TICK)
        quantity = draw.randint(1, 50)
        place = book.buy if sign > 0 else book.sell
        place(legs, limit=round(ticks * _TICK, 2), quantity=quantity, id=f"o{number}")
    return book


def _declare_instruments(book: Book, atoms: int) -> _Listed:
    """The strikes are 5 apart around the spot, or closer if so many would span over 60."""
    forward = book.declare(Forward("X"), "F", bounds=(50, 150), previous=_SPOT)
    listed = _Listed([], [], {forward: _SPOT})
    step = 5 if atoms < 12 else round(60 / atoms, 1)
    at_the_money = (atoms - 2) // 2
    for k in range(atoms - 1):
        strike = round(_SPOT + step * (k - at_the_money), 1)
        value = round(call_value(_SPOT, strike, _DEVIATION), 2)
        call = book.declare(Call("X", strike), f"C{strike:g}", bounds=(0, 150), previous=value)
        put = book.declare(Put("X", strike), f"P{strike:g}")
        listed.calls.append(call)
        listed.puts.append(put)
        listed.fair[call] = value
        listed.fair[put] = value - _SPOT + strike
    return listed


def _draw_strategy(draw: random.Random, calls: list[Instrument], puts: list[Instrument]) -> dict[Instrument, int]:
    low, high = sorted(draw.sample(range(len(calls)), 2))
    call_spread = {calls[low]: 1, calls[high]: -1}
    put_spread = {puts[high]: 1, puts[low]: -1}
    strangle = {puts[low]: 1, calls[high]: 1}
    strategies = [call_spread, put_spread, strangle]
    if low + 2 < len(calls):
        butterfly = {calls[low]: 1, calls[low + 1]: -2, calls[low + 2]: 1}
        strategies.append(butterfly)
    return draw.choice(strategies)
