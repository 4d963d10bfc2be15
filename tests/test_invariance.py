"""What optdsl assumes where a book is silent decides no optimum. Set OPTDSL_SEEDS=from:to to try more books."""

import os
import random
from dataclasses import replace

import pytest

import optdsl as od

near = pytest.approx
seeds = pytest.mark.parametrize("seed", range(*map(int, os.environ.get("OPTDSL_SEEDS", "0:4").split(":"))))
kinds = pytest.mark.parametrize("kind", ["options", "baskets", "auction", "batch"])


def rows_of(kind, seed):
    """Orders as (side, legs, limit, quantity, against). A leg is (class, underlying, strike, weight)."""
    rng = random.Random(f"{kind}{seed}")
    rows = []
    fair = {"U": 1, "A": 10, "B": 40}
    for k in range(rng.randint(6, 11)):
        side = ("buy", "sell")[k % 2]
        quantity = rng.randint(1, 20)
        shade = 1 + (1 if side == "buy" else -1) * rng.uniform(-0.05, 0.15)
        if kind == "batch":
            mine, other = [("A", "U"), ("B", "U")][k // 2] if k < 4 else rng.sample(sorted(fair), 2)
            shade = 1.1 if k in (0, 2) else 0.9 if k in (1, 3) else shade  # trade ties each asset to the reference
            rows.append(
                (side, [(od.Asset, mine, None, 1)], round(fair[mine] / fair[other] * shade, 4), quantity, other)
            )
            continue
        underlying = rng.choice([{"X": 1}, {"Y": 1}, {"X": 0.5, "Y": 0.5}]) if kind == "baskets" else {"X": 1}
        values = {(od.Call, 95): 9, (od.Call, 105): 4, (od.Put, 95): 4, (od.Put, 105): 9}
        legs = rng.choice([[(own, 1)] for own in values] * 2 + [[((od.Call, 95), 1), ((od.Call, 105), -1)]])
        limit = round(sum(values[own] * weight for own, weight in legs) * shade, 1)
        rows.append(
            (side, [(cls, underlying, strike, weight) for (cls, strike), weight in legs], limit, quantity, None)
        )
    return rows


def book_of(kind, rows, price=1, size=1, name=str, ids=None):
    mechanism = "options" if kind == "baskets" else kind
    book = od.Book(mechanism, **({"reference": name("U")} if kind == "batch" else {}))
    for k, (side, legs, limit, quantity, against) in enumerate(rows):
        id = ids[k] if ids else f"o{k}"
        if against:  # the reference is counted in another unit
            mine = legs[0][1]
            limit *= (price if against == "U" else 1) / (price if mine == "U" else 1)
            quantity *= size * (price if mine == "U" else 1)
            book.place(side, name(mine), limit=limit, quantity=quantity, against=name(against), id=id)
        else:
            what = {cls({name(s): w for s, w in under.items()}, clean(k * price)): w for cls, under, k, w in legs}
            book.place(side, what, limit=clean(limit * price), quantity=clean(quantity * size), id=id)
    return book


def clean(number):
    return float(f"{number:.12g}")


def optimum(book, price=1, size=1):
    """The stages' values that no choice of bounds may touch, in the first book's units."""
    result = od.clear(book)
    assert result.status == "optimal"
    units = {"profit": price * size, "value": price * size, "premium": price * size, "volume": size, "surplus": size}
    return near([stage.value / units[stage.name] for stage in result.stages if stage.name in units], 1e-5, 1e-5)


@kinds
@seeds
def test_the_order_and_names_of_orders_change_nothing(kind, seed):
    rows = rows_of(kind, seed)
    rng = random.Random(seed)
    ids = [f"{rng.random():.6f}" for _ in rows]
    other = book_of(kind, rng.sample(rows, len(rows)), name=lambda name: chr(200 - ord(name)) + "z", ids=ids)
    assert optimum(other).expected == optimum(book_of(kind, rows))


@kinds
@seeds
def test_the_units_change_nothing(kind, seed):
    rows = rows_of(kind, seed)
    rng = random.Random(seed)
    for price, size in [(1e-6, 1e6), (1e6, 1e-6), (10.0 ** rng.randint(-6, 6), 10.0 ** rng.randint(-6, 6))]:
        assert optimum(book_of(kind, rows, price, size), price, size).expected == optimum(book_of(kind, rows))


@kinds
@seeds
def test_an_order_far_from_trading_changes_nothing(kind, seed):
    rows = rows_of(kind, seed)
    rng = random.Random(seed)
    alone = optimum(book_of(kind, rows))
    outright = [row for row in rows if len(row[1]) == 1]
    for quantity in (1e-6, 1, 1e7):
        _, legs, limit, _, against = rng.choice(outright)
        # A bid near 0 can rightly trade where options imply a worthless one, so there the stub bids less than nothing.
        far = [("sell", limit * 10 ** rng.randint(4, 6)), ("buy", limit / 10 ** rng.randint(4, 6) if against else -1e5)]
        side, limit = far[0] if kind == "baskets" else rng.choice(far)
        found = od.clear(book_of(kind, [*rows, (side, legs, limit, quantity, against)]))
        assert found.fills[f"o{len(rows)}"] == 0 or kind in ("options", "baskets")
        if not found.fills[f"o{len(rows)}"]:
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
