"""The staged auction."""

import random

import pyomo.environ as pyo
import pytest
from books import OTHER, near, needs_other, parity, rebuilt, with_twins
from oracles import auction_optimum

import optdsl as od
from optdsl.mechanisms.auction import boxes as search
from optdsl.mechanisms.auction import price_space as boxes


def single(*orders, bounds=(0, 1000), previous=None, **terms):
    book = od.Book("auction", **{"epsilon": 0.01, **terms})
    book.declare("X", bounds=bounds, previous=previous)
    for side, quantity, limit in orders:
        book.place(side, "X", quantity=quantity, limit=limit)
    return book


def values(result):
    return [stage.value for stage in result.stages]


@pytest.mark.parametrize("formulation", ["default", "paper"])
@pytest.mark.parametrize("seed", range(10))
def test_agrees_with_every_pattern(seed, formulation):
    book = od.generate.auction_book(2 + seed % 2, 9, eagerness=0.3, seed=seed)
    result = od.clear(book, formulation=formulation)
    assert result.status == "optimal"
    assert values(result) == near(list(auction_optimum(book)), 1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_search_agrees_with_the_documents_model(seed, monkeypatch):
    for module in (boxes, search):
        monkeypatch.setattr(module, "FIRST_BOX", 2)
    book = od.generate.auction_book(3, 28, eagerness=-0.2, seed=seed)
    quick = od.clear(book)
    plain = od.clear(book, formulation="paper")
    assert quick.status == "optimal"
    assert (values(quick), quick.prices) == (near(values(plain), 1e-5), near(plain.prices))


@pytest.mark.parametrize("seed", range(10))
def test_one_instrument_is_the_textbook_call_auction(seed):
    draw = random.Random(seed)
    orders = [(draw.choice(["buy", "sell"]), draw.randint(1, 9), draw.randint(95, 105)) for _ in range(14)]

    def at(price):
        demand = sum(q for side, q, limit in orders if side == "buy" and limit >= price)
        supply = sum(q for side, q, limit in orders if side == "sell" and limit <= price)
        return 2 * min(demand, supply), -abs(demand - supply)

    result = od.clear(single(*orders, previous=100))
    assert result.volume == max(at(price / 2) for price in range(180, 220))[0]
    assert at(result.prices["X"]) == (result.volume, -result.surplus)


@needs_other
@pytest.mark.parametrize("seed", range(4))
def test_prices_do_not_depend_on_the_solver(seed):
    book = od.generate.auction_book(3, 14, eagerness=0.1, seed=seed)
    assert od.clear(book, solver=OTHER).prices == near(od.clear(book).prices)


@pytest.mark.parametrize(("previous", "price"), [(105, 100), (90, 95), (97.5, 97), (None, 97)])
def test_the_price_ranges_over_every_tied_pattern(previous, price):
    """Prices in 95..97 and 98..100 tie. Midway between them the lower is taken, whatever the order of the input."""
    orders = [("buy", 25, 100), ("buy", 25, 97), ("sell", 25, 98), ("sell", 25, 95)]
    for seed in range(3):
        random.Random(seed).shuffle(orders)
        assert od.clear(single(*orders, previous=previous, epsilon=1)).prices["X"] == near(price)


def test_three_orders_meet_by_parity_and_cash_nets_to_zero():
    result = od.clear(parity())
    assert (result.volume, result.prices) == (30, near({"F": 104.5, "C": 12, "P": 7.5}))
    assert {trade.instrument: trade.cash for trade in result.trades} == {"C": -120, "P": -925, "F": 1045}


def test_weights_group_exactly():
    book = od.Book("auction", epsilon=0.01)
    book.buy({"X": 0.1, "Y": 0.3}, limit=4, quantity=10, id="small")
    book.buy({"X": 1, "Y": 3}, limit=40, quantity=3, id="large")
    book.sell({"X": 1, "Y": 3}, limit=39, quantity=2, id="seller")
    assert od.clear(book).fills == near({"small": 5, "large": 1.5, "seller": 2})


def test_market_orders_come_first():
    result = od.clear(single(("buy", 5, None), ("buy", 5, 2000), ("sell", 7, None), previous=250))
    assert (list(result.fills.values()), result.prices["X"]) == ([5, 2, 7], 250)


def test_rules_give_way_in_order_and_the_model_is_restored():
    model = od.build(single(("buy", 10, 103), ("buy", 10, 102), ("sell", 5, 90), bounds=(0, 100), previous=95))
    for _ in range(2):
        result = od.solve(model)
        assert (result.relaxed, list(result.fills.values())) == (["filled_in_full"], [5, 0, 5])
    assert model.priority.active
    result = od.clear(single(("buy", 1, 100), ("sell", 1, 90), bounds=(100.002, 100.005)))
    assert (result.relaxed, result.volume, result.epsilon) == (["filled_in_full", "epsilon"], 0, 0.001)


def test_lots_go_by_largest_remainder():
    result = od.clear(single(("buy", 50, 10), ("buy", 30, 10), ("buy", 25, 10), ("sell", 70, 9), lot=10))
    assert list(result.fills.values()) == [40, 20, 10, 70]


@pytest.mark.parametrize("seed", range(4))
def test_lots_and_ticks_hold_with_many_legs(seed):
    book = od.generate.auction_book(3, 14, eagerness=0.3, seed=seed)
    quick, plain = (od.clear(book, od.StagedAuction(form, lot=5, tick=0.25)) for form in ("default", "paper"))
    assert all(fill % 5 == 0 for fill in quick.fills.values()) and all(p % 0.25 == 0 for p in quick.prices.values())
    assert values(quick) == near(values(plain))


def test_stages_can_be_reordered_dropped_and_added():
    book = single(("buy", 10, 10), ("sell", 4, 8), ("sell", 10, 9.5), previous=5)
    assert od.clear(book).volume == 20
    assert od.clear(book, stages=["surplus", "volume"]).surplus == 4
    dearest = od.Stage("dearest", lambda model: model.instruments["X"].price)
    result = od.clear(book, stages=["volume", dearest])
    assert ([stage.name for stage in result.stages], result.prices["X"]) == (["volume", "dearest"], 10)
    nearest_first = od.clear(book, stages=["prices", "volume"])
    assert (nearest_first.prices["X"], nearest_first.volume) == (near(5), 0)


def test_a_users_constraint_holds_in_every_stage():
    model = od.build(od.generate.auction_book(3, 40, eagerness=0, seed=1))
    model.floor = pyo.Constraint(expr=model.instruments["F"].price >= model.instruments["C100"].price + 90.4)
    prices = od.solve(model).prices
    assert prices["F"] >= prices["C100"] + 90.4 - 1e-7


def test_prices_can_be_kept_free_of_arbitrage():
    book = od.Book("auction", epsilon=0.01)
    for strike, previous in ((90, 10), (100, 9), (110, 2)):
        book.declare(od.Call("X", strike), f"C{strike}", previous=previous)
    loose = od.clear(book)
    assert loose.prices == near({"C90": 10, "C100": 9, "C110": 2})
    assert od.clear(book, rules=[od.ArbitrageFree()]).prices == near({"C90": 11, "C100": 7, "C110": 3})
    assert "arbitrage" in od.check(book.copy(arbitrage_free=True), loose.to_dict())[0]


@pytest.mark.parametrize("formulation", ["default", "paper"])
def test_with_no_time_there_is_still_a_clearing(formulation):
    book = od.generate.auction_book(5, 150, seed=1)
    result = od.clear(book, formulation=formulation, time_limit=0)
    assert result.status == "feasible" and 0 < result.volume <= result.bound and not result.relaxed
    assert not any(stage.proved for stage in result.stages)


@pytest.mark.parametrize(("prices", "sizes"), [(1e-3, 1e6), (1e6, 1e-3), (1e6, 1e6), (1e-3, 1e-3)])
def test_other_units_change_nothing(prices, sizes):
    book = od.generate.auction_book(3, 30, eagerness=0, seed=2)
    plain = od.clear(book)
    scaled = od.clear(rebuilt(book, seed=1, prices=prices, sizes=sizes))
    assert scaled.volume / sizes == near(plain.volume)
    assert {name: price / prices for name, price in scaled.prices.items()} == near(plain.prices)


def test_a_book_with_no_bounds_or_epsilon_clears():
    book = od.Book("auction")
    book.buy("OIL", limit=-3, quantity=2)
    book.sell("OIL", limit=-5, quantity=2)
    book.buy(od.Put("X", 100), limit=6)
    book.sell(od.Put("X", 100), limit=4)
    result = od.clear(book)
    assert (result.volume, result.prices["OIL"]) == (6, near(-4)) and 4 <= result.prices["P(X,100)"] <= 6
    assert (
        od.clear(single(("buy", 1, 10.02), ("buy", 1, 10.01), ("sell", 1, 10), bounds=(0, 1e12), previous=9)).volume
        == 2
    )


def test_the_rest_carries_over(tmp_path):
    book = single(previous=10)
    book.buy("X", limit=11, quantity=10, id="stays")
    book.buy("X", limit=9, quantity=10, id="goes", duration="one_auction")
    book.sell("X", limit=10.5, quantity=4, id="done")
    od.write_book(od.clear(book).next_book(), tmp_path / "next.json")
    later = od.read_book(tmp_path / "next.json")
    assert {id: order.quantity for id, order in later.orders.items()} == {"stays": 6}
    assert later.listings["X"].previous == 10.5
    later.amend("stays", limit=12)
    later.sell("X", limit=11.5, quantity=6)
    assert od.clear(later).volume == 12


def test_a_dear_instrument_does_not_coarsen_a_cheap_one():
    book = od.Book("auction")
    for name, step, middle in (("D", 0.01, 0.45), ("BTC", 1, 1e5)):
        for side, steps in (("buy", 1), ("buy", -1), ("sell", 0), ("sell", 2)):
            book.place(side, name, limit=round(middle + steps * step, 2), quantity=5)
    result = od.clear(book)
    assert (result.volume, result.relaxed, result.prices) == (20, [], near({"D": 0.455, "BTC": 100_000.5}))


def test_assumed_bounds_follow_the_ratios_of_legs():
    book = od.Book("auction")
    for place in (book.buy, book.sell):
        place({"X": 1, "Y": -5}, limit=0)
        place({"Y": 1, "Z": -20}, limit=0)
        place("Z", limit=10)
    assert od.clear(book).prices == near({"X": 1000, "Y": 200, "Z": 10})


@pytest.mark.parametrize("seed", range(2))
def test_pooled_orders_fill_as_they_do_apart(seed, watch):
    shortlists = watch(od.Pooling, "_shortlist")
    book = with_twins(od.generate.auction_book(2, 110, eagerness=0, seed=seed))
    book.amend("o1", conditions=[od.AllOrNone()])
    pooled = od.clear(book)
    assert len(shortlists[0].ids) <= 111
    apart = od.clear(book, od.StagedAuction().without(od.Pooling))
    assert len(shortlists) == 1
    assert pooled.status == apart.status == "optimal" and pooled.prices == near(apart.prices)
    assert pooled.fills == near(apart.fills) and [t.cash for t in pooled.trades] == near([t.cash for t in apart.trades])


def test_a_users_condition_never_selects_from_pooled_orders():
    seen = []

    class LargeOrdersRest(od.Condition):
        def select(self, orders):
            seen.append(len(orders))
            return [order for order in orders.values() if order.size >= 100]

        def constrain(self, block, orders):
            block.rest = pyo.Constraint(expr=sum(order.traded for order in orders) <= 0)

        def faults(self, orders, outcome):
            return [f"order {order.id} trades" for order in orders if outcome.fills[order.id]]

    book = od.Book("auction")
    for _ in range(200):
        book.buy("X", limit=11, quantity=1)
    book.sell("X", limit=9, quantity=50)
    book.sell("X", limit=15, quantity=500)
    book.require(LargeOrdersRest())
    assert od.clear(book).volume == near(100)
    assert set(seen) == {202}


def test_a_report_shows_the_premium_of_a_put_and_not_its_strike():
    book = od.Book("auction")
    book.buy(od.Put("X", 100), limit=9, quantity=10, id="b")
    book.sell(od.Put("X", 100), limit=9, quantity=10, id="s")
    result = od.clear(book)
    assert result.to_frame()["premium paid"].tolist() == near([90, -90]) and "910" not in str(result)
