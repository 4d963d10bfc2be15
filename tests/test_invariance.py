"""What optdsl assumes where a book is silent decides no optimum. Set OPTDSL_SEEDS=from:to to try more books."""

import os
import random
from dataclasses import replace
from typing import NamedTuple

import pytest

import optdsl as od

near = pytest.approx
seeds = pytest.mark.parametrize("seed", range(*map(int, os.environ.get("OPTDSL_SEEDS", "0:4").split(":"))))
kinds = pytest.mark.parametrize("kind", ["options", "baskets", "auction", "batch"])

ASSET_PRICES = {"U": 1, "A": 10, "B": 40}
OPTION_PRICES = {(od.Call, 95): 9, (od.Call, 105): 4, (od.Put, 95): 4, (od.Put, 105): 9}
OUTRIGHTS = [{option: 1} for option in OPTION_PRICES]
CALL_SPREAD = {(od.Call, 95): 1, (od.Call, 105): -1}


class Leg(NamedTuple):
    kind: type
    underlying: dict | str
    strike: float | None
    weight: float


class Row(NamedTuple):
    """An order, before its names and units are chosen."""

    side: str
    legs: list[Leg]
    limit: float
    quantity: float
    against: str | None


def rows_of(kind, seed):
    rng = random.Random(f"{kind}{seed}")
    rows = []
    for k in range(rng.randint(6, 11)):
        side = "sell" if k % 2 else "buy"
        sign = 1 if side == "buy" else -1
        quantity = rng.randint(1, 20)
        shade = 1 + sign * rng.uniform(-0.05, 0.15)
        if kind != "batch":
            legs, price = random_legs(rng, kind)
            rows.append(Row(side, legs, round(price * shade, 1), quantity, None))
            continue

        if k < 4:  # two pairs that cross, so that trade ties each asset to the reference
            asset = "A" if k < 2 else "B"
            against = "U"
            shade = 1.1 if side == "buy" else 0.9
        else:
            asset, against = rng.sample(sorted(ASSET_PRICES), 2)
        limit = round(ASSET_PRICES[asset] / ASSET_PRICES[against] * shade, 4)
        rows.append(Row(side, [Leg(od.Asset, asset, None, 1)], limit, quantity, against))
    return rows


def random_legs(rng, kind):
    """An option or a spread, and its fair price."""
    underlying = {"X": 1}
    if kind == "baskets":
        underlying = rng.choice([{"X": 1}, {"Y": 1}, {"X": 0.5, "Y": 0.5}])
    weights = rng.choice([*OUTRIGHTS, *OUTRIGHTS, CALL_SPREAD])
    legs = [Leg(cls, underlying, strike, weight) for (cls, strike), weight in weights.items()]
    price = sum(OPTION_PRICES[option] * weight for option, weight in weights.items())
    return legs, price


def book_of(kind, rows, price=1, size=1, name=str, ids=None):
    """The rows as a book, with prices and sizes multiplied by these factors, and each asset renamed by `name`."""
    if kind == "batch":
        book = od.Book("batch", reference=name("U"))
    elif kind == "baskets":
        book = od.Book("options")
    else:
        book = od.Book(kind)

    for k, row in enumerate(rows):
        id = ids[k] if ids else f"o{k}"
        if row.against:  # the reference is counted in another unit
            asset = row.legs[0].underlying
            asset_factor = price if asset == "U" else 1
            against_factor = price if row.against == "U" else 1
            limit = row.limit * (against_factor / asset_factor)
            quantity = row.quantity * (size * asset_factor)
            book.place(row.side, name(asset), limit=limit, quantity=quantity, against=name(row.against), id=id)
        else:
            legs = {option_of(leg, price, name): leg.weight for leg in row.legs}
            book.place(row.side, legs, limit=clean(row.limit * price), quantity=clean(row.quantity * size), id=id)
    return book


def option_of(leg, price, name):
    underlying = {name(stock): weight for stock, weight in leg.underlying.items()}
    return leg.kind(underlying, clean(leg.strike * price))


def clean(number):
    return float(f"{number:.12g}")


def optimum(book, price=1, size=1):
    """The stages' values that no choice of bounds may touch, in the first book's units."""
    result = od.clear(book)
    assert result.status == "optimal"
    units = {"profit": price * size, "value": price * size, "premium": price * size, "volume": size, "surplus": size}
    values = [stage.value / units[stage.name] for stage in result.stages if stage.name in units]
    return near(values, rel=1e-5, abs=1e-5)


@kinds
@seeds
def test_the_order_and_names_of_orders_change_nothing(kind, seed):
    rows = rows_of(kind, seed)
    rng = random.Random(seed)
    ids = [f"{rng.random():.6f}" for _ in rows]
    shuffled = rng.sample(rows, len(rows))

    def in_reverse_order(letter):
        return chr(200 - ord(letter)) + "z"

    other = book_of(kind, shuffled, name=in_reverse_order, ids=ids)
    assert optimum(other).expected == optimum(book_of(kind, rows))


@kinds
@seeds
def test_the_units_change_nothing(kind, seed):
    rows = rows_of(kind, seed)
    rng = random.Random(seed)
    random_units = (10.0 ** rng.randint(-6, 6), 10.0 ** rng.randint(-6, 6))
    for price, size in [(1e-6, 1e6), (1e6, 1e-6), random_units]:
        scaled = book_of(kind, rows, price, size)
        assert optimum(scaled, price, size).expected == optimum(book_of(kind, rows))


def far_from_trading(row, kind, rng):
    """The row as an ask that is far too high, or as a bid that is far too low."""
    ask = row._replace(side="sell", limit=row.limit * 10 ** rng.randint(4, 6))
    if row.against:
        bid = row._replace(side="buy", limit=row.limit / 10 ** rng.randint(4, 6))
    else:
        # A bid near 0 can rightly trade where options imply a worthless one, so this one bids less than nothing.
        bid = row._replace(side="buy", limit=-1e5)
    if kind == "baskets":
        return ask
    return rng.choice([ask, bid])


@kinds
@seeds
def test_an_order_far_from_trading_changes_nothing(kind, seed):
    rows = rows_of(kind, seed)
    rng = random.Random(seed)
    alone = optimum(book_of(kind, rows))
    outright = [row for row in rows if len(row.legs) == 1]
    for quantity in (1e-6, 1, 1e7):
        stub = far_from_trading(rng.choice(outright), kind, rng)._replace(quantity=quantity)
        found = od.clear(book_of(kind, [*rows, stub]))
        stub_fill = found.fills[f"o{len(rows)}"]
        assert stub_fill == 0 or kind in ("options", "baskets")
        if not stub_fill:
            assert [stage.value for stage in found.stages if stage.name != "prices"] == alone


def crossed(*orders, **listing):
    book = od.Book("auction")
    book.declare("X", **listing)
    for side, limit, quantity in orders:
        book.place(side, "X", limit=limit, quantity=quantity)
    return od.clear(book)


def test_a_stub_does_not_coarsen_epsilon():
    result = crossed(("buy", 10.02, 10), ("buy", 10.01, 20), ("sell", 10, 30), ("sell", 10.03, 5), ("sell", 1e6, 1))
    assert result.volume == 60 and result.warnings == []


@pytest.mark.parametrize(
    ("orders", "listing", "price"),
    [
        ([("buy", 100, 5), ("sell", None, 5)], {}, 100),
        ([("buy", None, 5), ("sell", 100, 5)], {}, 100),
        ([("buy", 100, 5), ("sell", None, 5)], {"bounds": (40, None)}, 70),
        ([("buy", 100, 5), ("sell", 0, 5)], {}, 50),
        ([("buy", 10, 5), ("sell", 10, 5)], {}, 10),
        ([("buy", 12, 5), ("sell", 8, 5)], {}, 10),
    ],
)
def test_a_free_price_takes_the_middle_or_the_end_that_was_set(orders, listing, price):
    result = crossed(*orders, **listing)
    assert result.prices["X"] == near(price) and result.warnings == []


def test_a_price_that_nothing_sets_is_warned_of():
    assert "assumed bounds" in crossed(("buy", None, 5), ("sell", None, 5)).warnings[0]


def test_a_replicated_instruments_previous_price_counts():
    book = od.Book("auction")
    put = book.declare(od.Put("X", 100), previous=7)
    book.buy(put, limit=12)
    book.sell(put, limit=3)
    assert od.clear(book).prices[put] == near(7)


def pair(previous=None, **terms):
    book = od.Book("batch", reference="U", **terms)
    book.declare("A", previous=previous)
    book.buy("A", against="U", limit=51, quantity=4, id="b")
    book.sell("A", against="U", limit=49, quantity=4, id="s")
    return book


def test_dust_moves_no_bound():
    book = pair()
    for k in range(5):
        book.sell("A", against="U", limit=1e-5 * (k + 1), quantity=1e-7)
    assert od.clear(book).objective == near(408)


@pytest.mark.parametrize(("previous", "bound"), [(10, "rise only to 20"), (300, "fall only to 150")])
def test_a_previous_price_stands_and_says_what_it_keeps_apart(previous, bound):
    result = od.clear(pair(previous))
    assert result.objective == 0 and len(result.warnings) == 1
    assert all(part in result.warnings[0] for part in ("price of A", bound, "b", "s"))
    wider = od.clear(pair(previous, fluctuation=7))
    assert wider.objective == near(408) and wider.warnings == []
    assert od.check(pair(previous, fluctuation=2), wider)


def test_a_derived_bound_follows_a_neighbour_with_a_wide_range():
    book = pair()
    book.listings["A"] = replace(book.listings["A"], low=0.001, high=100)
    book.buy("B", against="A", limit=3, quantity=1)
    book.sell("B", against="A", limit=2, quantity=1)
    assert od.clear(book).objective == near(408 + 2 * 3 * 51)
