"""Made-up option chains, and books of basket options after section 7.1 of Wang et al."""

from __future__ import annotations

import itertools
import math
import random
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from optdsl.api.one_market import build, open_engine, solve
from optdsl.backends.config import ConfigSource
from optdsl.generators.black import call_value
from optdsl.market.book import Book, Origin
from optdsl.market.instruments import Call, Contract, Put
from optdsl.market.markets import combine
from optdsl.market.orders import Side
from optdsl.mechanisms.options.mechanism import OptionsMatch
from optdsl.mechanisms.options.quoter import quoting
from optdsl.util.errors import InputError
from optdsl.util.numbers import show
from optdsl.util.tolerances import FEASIBLE


def option_chain(
    underlying: str = "X",
    strikes: int = 20,
    *,
    spot: float = 100.0,
    spread: float = 0.04,
    stale: float = 0.0,
    seed: int = 0,
) -> Book:
    """A bid and an ask for a call and a put at each strike. A fraction `stale` of them are off the market."""
    draw = random.Random(seed)
    book = Book("options")
    book.origin = Origin(underlying=underlying)
    deviation = draw.uniform(0.15, 0.3)
    places = max(1 - math.floor(math.log10(spot / max(strikes, 1))), 0)
    for k in range(strikes):
        strike = round(spot * (0.5 + (k + 0.5) / strikes), places)
        call = call_value(spot, strike, deviation)
        for kind, value in ((Call, call), (Put, call - spot + strike)):
            option = kind(underlying, strike, name=f"{kind.__name__[0]}{show(strike)}")
            value *= 1 + (draw.uniform(-3, 3) * spread if draw.random() < stale else 0)
            bid, ask = (value + side * draw.uniform(0.2, 0.8) * spread * (value + spot / 100) for side in (-1, 1))
            bid = math.floor(bid * 100) / 100
            if bid > 0:
                book.buy(option, limit=bid, id=f"{option}:bid")
            book.sell(option, limit=math.ceil(ask * 100) / 100, id=f"{option}:ask")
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
    that plain options paying no less would cost, lowered likewise. `chains` are books of one stock each, of one
    expiry; without them, they are made up. `restricted` uses only as many pairs as stocks, and every stock.
    """
    draw = random.Random(seed)
    if chains is None:
        chains = (
            option_chain(f"S{k}", 8, spot=draw.randrange(20, 200), seed=draw.getrandbits(30)) for k in range(stocks)
        )
    engine = open_engine(config, None, None)
    books = dict(_plain(chain) for chain in chains)
    if not 2 <= stocks <= len(books):
        raise InputError(f"baskets need from 2 stocks up to as many as have a chain ({len(books)}), not {stocks}")
    names = draw.sample(sorted(books), stocks)
    pairs = list(zip(names, names[1:] + names[:1]) if restricted else itertools.combinations(names, 2))
    strikes = {name: sorted({x.strike for x in _options(books[name])}) for name in names}
    expiries = {option.expiry for name in names for option in _options(books[name])}
    if len(expiries) > 1:
        raise InputError("the chains must share one expiry")
    book = Book("options")
    for _ in range(50):
        wanted: dict[tuple[str, str], list[tuple[float, Side, Contract]]] = defaultdict(list)
        for _ in range(orders - len(book.orders)):
            pair = draw.choice(pairs)
            weights = [0, 0]
            while math.gcd(*weights) != 1:
                weights = [draw.choice((-1, 1)) * draw.randint(1, 9) for _ in pair]
            strike = round(sum(w * draw.choice(strikes[name]) for name, w in zip(pair, weights)), 8)
            kind, sign = (Call, 1) if strike >= 0 else (Put, -1)
            option = kind({name: sign * w for name, w in zip(pair, weights)}, sign * strike, *expiries)
            wanted[pair].append((draw.uniform(0, noise), draw.choice(("buy", "sell")), option))
        for pair, own in wanted.items():
            model = build(combine(*(books[name] for name in pair)), OptionsMatch())
            with quoting(model, engine, [option.as_legs() for _, _, option in own]) as quoter:
                for k, (shade, side, priced) in enumerate(own):
                    price = quoter.price(k, -1 if side == "buy" else 1) or 0.0
                    limit = round(price * (1 + shade if side == "buy" else 1 - shade), 2)
                    if limit > 0:
                        book.place(side, priced, limit=limit)
        if len(book.orders) == orders:
            return book
    raise InputError("these chains have too few quotes to put a price on basket options")


def _options(chain: Book) -> list[Contract]:
    return [leg for order in chain.orders.values() for leg, _ in order.legs if isinstance(leg, Call | Put)]


def _plain(chain: Book) -> tuple[str, Book]:
    """The chain's stock, and its quotes in sizes that no portfolio exhausts, less any that match each other."""
    underlyings = {option.underlying for option in _options(chain)}
    if len(underlyings) != 1 or len(underlying := underlyings.pop()) != 1:
        raise InputError(f"{chain.title}: each chain must hold calls and puts on one stock")
    book = chain.copy()
    book.orders = {id: replace(order, quantity=100) for id, order in chain.orders.items()}
    book.origin = replace(book.origin, underlying=underlying[0][0])
    while (match := solve(build(book, OptionsMatch()))).objective > FEASIBLE:
        book.cancel(*(trade.id for trade in match.trades))
    return underlying[0][0], book
