"""Small books that many tests share."""

import random
from dataclasses import replace

import pytest

import optdsl as od

INSTALLED = [solver.name for solver in od.installed_solvers() if solver.installed and "MILP" in solver.solves]
OTHER = next((name for name in INSTALLED if name != "highs"), None)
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
        weights = {name: draw.choice([1, 1, 2, 3, -1]) if stocks > 1 else 1 for name in names}
        option = draw.choice([od.Call, od.Put])(weights, draw.randint(0, 8) * 5)
        value = sum(option.pays({name: draw.uniform(5, 25) for name in names}) for _ in range(5)) / 5
        draw.choice([book.buy, book.sell])(
            option, limit=round(value * draw.uniform(0.7, 1.3) + 0.5, 2), quantity=draw.randint(1, 3)
        )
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
    batch = book.mechanism == "batch"
    terms = book.terms.given()
    if "epsilon" in terms:
        terms["epsilon"] *= prices
    if batch:
        terms["reference"] = rename(terms["reference"])
    twin = od.Book(book.mechanism, **terms)
    listings = list(book.listings.items())
    orders = list(book.orders.values())
    if seed is not None:
        random.Random(seed).shuffle(listings)
        random.Random(seed).shuffle(orders)

    def scaled(number, factor):
        if number is None:
            return None
        return float(f"{number * factor:.13g}")

    def unit(name):
        if name == book.terms.reference:
            return 1
        return prices

    for name, listing in listings:
        old = listing.instrument
        new = (
            od.Asset(rename(name))
            if batch
            else type(old)({rename(s): w for s, w in old.underlying}, scaled(old.strike, prices))
        )
        bounds = (scaled(listing.low, unit(name)), scaled(listing.high, unit(name)))
        twin.declare(new, None if batch else rename(name), bounds=bounds, previous=scaled(listing.previous, unit(name)))
    for order in orders:
        legs, against = (
            tuple((twin.instrument(rename(x.label)), w) for x, w in part) for part in (order.legs, order.against)
        )
        mine, other = map(unit, order.instruments) if batch else (prices, 1)
        quantity = scaled(order.quantity, sizes / mine if batch else sizes)
        limit = scaled(order.limit, mine / other)
        twin.add(replace(order, id=rename(order.id), legs=legs, against=against, quantity=quantity, limit=limit))
    return twin
