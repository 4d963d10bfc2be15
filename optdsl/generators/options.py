"""Made-up option chains, and books of basket options after section 7.1 of Wang et al."""

from __future__ import annotations

import itertools
import math
import random
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from optdsl.api.one_market import build, open_engine, solve
from optdsl.backends.config import ConfigSource
from optdsl.backends.engine import Engine
from optdsl.generators.black import call_value
from optdsl.market.book import Book
from optdsl.market.instruments import Call, Contract, Put
from optdsl.market.listings import Origin
from optdsl.market.markets import combine
from optdsl.market.orders import Side
from optdsl.mechanisms.options.mechanism import OptionsMatch
from optdsl.mechanisms.options.quoter import quoting
from optdsl.util.errors import InputError
from optdsl.util.numbers import show
from optdsl.util.tolerances import FEASIBLE

_SIDES: tuple[Side, Side] = ("buy", "sell")
_MOST_ROUNDS = 50
"""An order that gets no price above 0 is drawn again, up to this many times."""
_DEEP = 100
"""A size that no portfolio behind a basket's price exhausts."""


class _Unpriced(NamedTuple):
    """An order that waits for its limit."""

    side: Side
    option: Contract
    shade: float
    """The share by which its limit is more generous than the plain options' price."""


def option_chain(
    underlying: str = "X",
    strikes: int = 20,
    *,
    spot: float = 100.0,
    spread: float = 0.04,
    stale: float = 0.0,
    seed: int = 0,
) -> Book:
    """A bid and an ask for a call and a put at each strike, around Black's price. A bid below a cent is left out.

    Args:
        underlying: The name of the stock.
        strikes: How many strikes lie, evenly spaced, between half the spot and one and a half times it.
        spot: The price of the stock.
        spread: The usual gap from bid to ask, as a share of the option's value plus a hundredth of the spot.
        stale: The share of the options that are off the market, by up to three spreads.
        seed: The same seed gives the same book.

    Returns:
        A book for the mechanism `options`.
    """
    draw = random.Random(seed)
    book = Book("options")
    book.origin = Origin(underlying=underlying)
    deviation = draw.uniform(0.15, 0.3)
    strike_step = spot / max(strikes, 1)
    decimals = max(1 - math.floor(math.log10(strike_step)), 0)
    for k in range(strikes):
        strike = round(spot * (0.5 + (k + 0.5) / strikes), decimals)
        call = call_value(spot, strike, deviation)
        put = call - spot + strike
        for kind, letter, value in ((Call, "C", call), (Put, "P", put)):
            option = kind(underlying, strike, name=f"{letter}{show(strike)}")
            if draw.random() < stale:
                value *= 1 + draw.uniform(-3, 3) * spread
            scale = value + spot / 100
            bid = value - draw.uniform(0.2, 0.8) * spread * scale
            ask = value + draw.uniform(0.2, 0.8) * spread * scale
            bid = math.floor(bid * 100) / 100
            ask = math.ceil(ask * 100) / 100
            if bid > 0:
                book.buy(option, limit=bid, id=f"{option}:bid")
            book.sell(option, limit=ask, id=f"{option}:ask")
    return book


def basket_book(
    stocks: int = 4,
    orders: int = 150,
    *,
    noise: float = 2**-4,
    restricted: bool = False,
    chains: Iterable[Book] | None = None,
    seed: int = 0,
    config: ConfigSource = None,
) -> Book:
    """Calls and puts on pairs of stocks, with coprime weights from −9 to 9.

    A bid is the most that plain options paying no more would sell for, raised by up to `noise`. An ask is the least
    that plain options paying no less would cost, lowered likewise.

    Args:
        stocks: The number of stocks.
        orders: The number of orders.
        noise: The largest share by which a limit is more generous than the plain options' price.
        restricted: Whether to use only as many pairs as stocks, with every stock in some pair.
        chains: Books of plain options on one stock each, all of one expiry. Without them, they are made up.
        seed: The same seed gives the same book.
        config: The configuration of the solver that prices the baskets.

    Returns:
        A book for the mechanism `options`.

    Raises:
        InputError: There are too few chains, they are not as described, or they cannot put a price on the baskets.
    """
    draw = random.Random(seed)
    engine = open_engine(config, None, None)
    if chains is None:
        chains = _made_up_chains(draw, stocks)
    books = dict(map(_without_arbitrage, chains))
    if not 2 <= stocks <= len(books):
        raise InputError(f"baskets need from 2 stocks up to as many as have a chain ({len(books)}), not {stocks}")
    names = draw.sample(sorted(books), stocks)
    baskets = _Baskets(draw, {name: books[name] for name in names}, restricted)

    book = Book("options")
    for _ in range(_MOST_ROUNDS):
        by_pair: dict[tuple[str, str], list[_Unpriced]] = defaultdict(list)
        for _ in range(orders - len(book.orders)):
            pair = draw.choice(baskets.pairs)
            option = baskets.option_on(pair)
            shade = draw.uniform(0, noise)
            by_pair[pair].append(_Unpriced(draw.choice(_SIDES), option, shade))
        for (first, second), unpriced in by_pair.items():
            _price_and_place(book, unpriced, combine(books[first], books[second]), engine)
        if len(book.orders) == orders:
            return book
    raise InputError("these chains have too few quotes to put a price on basket options")


class _Baskets:
    """Draws options on pairs of the chains' stocks."""

    def __init__(self, draw: random.Random, chains: dict[str, Book], restricted: bool) -> None:
        self.draw = draw
        names = list(chains)
        if restricted:
            self.pairs = list(itertools.pairwise([*names, names[0]]))
        else:
            self.pairs = list(itertools.combinations(names, 2))

        self.strikes = {}
        self.expiries = set()
        for name, chain in chains.items():
            options = _options(chain)
            self.strikes[name] = sorted({option.strike for option in options})
            self.expiries |= {option.expiry for option in options}
        if len(self.expiries) > 1:
            raise InputError("the chains must share one expiry")

    def option_on(self, pair: tuple[str, str]) -> Contract:
        """Its strike is the weighted sum of a listed strike of each stock."""
        draw = self.draw
        weights = dict.fromkeys(pair, 0)
        while math.gcd(*weights.values()) != 1:
            weights = {name: draw.choice((-1, 1)) * draw.randint(1, 9) for name in pair}
        terms = [weight * draw.choice(self.strikes[name]) for name, weight in weights.items()]
        strike = round(sum(terms), 8)
        if strike >= 0:
            return Call(weights, strike, *self.expiries)
        # This put pays what the call would, and its strike is above 0.
        negated = {name: -weight for name, weight in weights.items()}
        return Put(negated, -strike, *self.expiries)


def _price_and_place(book: Book, orders: list[_Unpriced], plain_options: Book, engine: Engine) -> None:
    """Place each order for which the plain options give a limit above 0."""
    model = build(plain_options, OptionsMatch())
    with quoting(model, engine, [order.option.as_legs() for order in orders]) as quoter:
        for k, order in enumerate(orders):
            if order.side == "buy":
                price = quoter.price(k, -1)
                factor = 1 + order.shade
            else:
                price = quoter.price(k, 1)
                factor = 1 - order.shade
            limit = round((price or 0.0) * factor, 2)
            if limit > 0:
                book.place(order.side, order.option, limit=limit)


def _made_up_chains(draw: random.Random, count: int) -> list[Book]:
    chains = []
    for k in range(count):
        spot = draw.randrange(20, 200)
        chains.append(option_chain(f"S{k}", 8, spot=spot, seed=draw.getrandbits(30)))
    return chains


def _options(chain: Book) -> list[Contract]:
    options: list[Contract] = []
    for order in chain.orders.values():
        options += [leg for leg, _ in order.legs if isinstance(leg, Call | Put)]
    return options


def _stock_of(chain: Book) -> str:
    underlyings = {option.underlying for option in _options(chain)}
    if len(underlyings) == 1:
        stocks = [stock for stock, _ in underlyings.pop()]
        if len(stocks) == 1:
            return stocks[0]
    raise InputError(f"{chain.title}: each chain must hold calls and puts on one stock")


def _without_arbitrage(chain: Book) -> tuple[str, Book]:
    """The chain's stock, and its quotes in deep sizes, less any that match each other."""
    stock = _stock_of(chain)
    book = chain.copy()
    book.orders = {id: replace(order, quantity=_DEEP) for id, order in chain.orders.items()}
    book.origin = replace(book.origin, underlying=stock)
    while True:
        match = solve(build(book, OptionsMatch()))
        if match.objective <= FEASIBLE:
            return stock, book
        book.cancel(*(trade.id for trade in match.trades))
