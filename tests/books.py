"""Small books that many tests share."""

import random
from dataclasses import replace

import pytest

import optdsl as od

INSTALLED = [solver.name for solver in od.installed_solvers() if solver.installed and "MILP" in solver.solves]
_OTHERS = [name for name in INSTALLED if name != "highs"]
OTHER = _OTHERS[0] if _OTHERS else None
needs_other = pytest.mark.skipif(OTHER is None, reason="needs a second MILP solver")


def near(value, tolerance=1e-6):
    return pytest.approx(value, rel=tolerance, abs=tolerance)


def example_1(**terms):
    book = od.Book("options", **terms)
    book.buy(od.Call("DIS", 110), limit=7.2, id="b1")
    book.buy(od.Put("DIS", 150), limit=38.75, id="b2")
    book.sell(od.Call("DIS", 150), limit=0.05, id="s1")
    book.sell(od.Put("DIS", 110), limit=5.1, id="s2")
    return book


def example_3():
    book = od.Book("options")
    book.buy(od.Call({"AAPL": 1, "MSFT": 2}, 300), limit=110, id="b1")
    book.buy(od.Call({"AAPL": 1, "MSFT": 1}, 300), limit=70, id="b2")
    book.sell(od.Call({"AAPL": 1, "MSFT": 3}, 300), limit=160, id="s1")
    book.sell(od.Call("AAPL", 250), limit=5, id="s2")
    return book


def parity():
    book = od.Book("auction", epsilon=0.01)
    book.declare(od.Forward("ETH"), "F", bounds=(50, 150), previous=104)
    book.declare(od.Call("ETH", 100), "C", bounds=(0, 150), previous=12)
    book.declare(od.Put("ETH", 100), "P")
    book.buy("C", limit=12, quantity=10, id="call")
    book.sell("P", limit=7, quantity=10, id="put")
    book.sell("F", limit=104.5, quantity=10, id="forward")
    return book


def ring(**terms):
    book = od.Book("batch", reference="USD", **terms)
    book.declare("A", previous=10)
    book.declare("B", previous=10)
    book.buy("A", against="USD", quantity=10, limit=12, id="a")
    book.buy("B", against="A", quantity=10, limit=1.1, id="b")
    book.sell("B", against="USD", quantity=10, limit=9, id="c")
    return book


def random_options(seed, stocks=1, orders=8):
    draw = random.Random(seed)
    book = od.Book("options")
    for _ in range(orders):
        names = draw.sample("XYZWV"[:stocks], min(stocks, draw.randint(1, 3)))
        weights = dict.fromkeys(names, 1)
        if stocks > 1:
            weights = {name: draw.choice([1, 1, 2, 3, -1]) for name in names}
        kind = draw.choice([od.Call, od.Put])
        option = kind(weights, draw.randint(0, 8) * 5)

        payoffs = []
        for _ in range(5):
            prices = {name: draw.uniform(5, 25) for name in names}
            payoffs.append(option.pays(prices))
        value = sum(payoffs) / 5

        place = draw.choice([book.buy, book.sell])
        limit = round(value * draw.uniform(0.7, 1.3) + 0.5, 2)
        place(option, limit=limit, quantity=draw.randint(1, 3))
    return book


SMALL = {
    "M.1": lambda seed: random_options(seed, 1, 10),
    "M.2": lambda seed: random_options(seed, 3, 12),
    "auction": lambda seed: od.generate.auction_book(3, 12, eagerness=0.2, seed=seed),
    "batch": lambda seed: od.generate.batch_book(3, 10, seed=seed),
}


def with_twins(book):
    """The book with a second order beside each, which differs only in size."""
    for k, order in enumerate(list(book.orders.values())):
        book.add(replace(order, id=f"{order.id}'", quantity=1 + k % 7))
    return book


def rebuilt(book, *, seed=None, prices=1, sizes=1, rename=str):
    """The same market with its orders shuffled, its names changed, or its prices and sizes in other units."""
    listings = list(book.listings.items())
    orders = list(book.orders.values())
    if seed is not None:
        random.Random(seed).shuffle(listings)
        random.Random(seed).shuffle(orders)

    terms = book.terms.given()
    if "epsilon" in terms:
        terms["epsilon"] *= prices
    if book.mechanism == "batch":
        terms["reference"] = rename(terms["reference"])
    twin = od.Book(book.mechanism, **terms)

    def price_factor(name):
        if name == book.terms.reference:
            return 1
        return prices

    for name, listing in listings:
        _declare_like(twin, listing, rename(name), price_factor(name), rename)

    def renamed(legs):
        return tuple((twin.instrument(rename(leg.label)), weight) for leg, weight in legs)

    for order in orders:
        if book.mechanism == "batch":
            asset_factor, against_factor = map(price_factor, order.instruments)
            quantity = _scaled(order.quantity, sizes / asset_factor)
            limit = _scaled(order.limit, asset_factor / against_factor)
        else:
            quantity = _scaled(order.quantity, sizes)
            limit = _scaled(order.limit, prices)
        legs = renamed(order.legs)
        against = renamed(order.against)
        twin.add(replace(order, id=rename(order.id), legs=legs, against=against, quantity=quantity, limit=limit))
    return twin


def _declare_like(book, listing, name, factor, rename):
    """List an instrument of another book under this name, with its prices multiplied by `factor`."""
    bounds = (_scaled(listing.low, factor), _scaled(listing.high, factor))
    previous = _scaled(listing.previous, factor)
    if book.mechanism == "batch":
        book.declare(od.Asset(name), bounds=bounds, previous=previous)
    else:
        old = listing.instrument
        underlying = {rename(stock): weight for stock, weight in old.underlying}
        new = type(old)(underlying, _scaled(old.strike, factor))
        book.declare(new, name, bounds=bounds, previous=previous)


def _scaled(number, factor):
    """The product, without the noise in its last digits."""
    if number is None:
        return None
    return float(f"{number * factor:.13g}")
