"""The batch auction."""

import pyomo.environ as pyo
import pytest
from books import near, rebuilt, ring
from oracles import batch_value
from pyomo.gdp import Disjunction

import optdsl as od

FORMULATIONS = ["default", "paper", "hull", "bigm"]
every = pytest.mark.parametrize("formulation", FORMULATIONS)


def pair(*orders, **terms):
    book = od.Book("batch", reference="USD", **terms)
    book.declare("A", previous=10)
    book.declare("USD")
    for side, quantity, limit in orders:
        book.place(side, "A", against="USD", quantity=quantity, limit=limit)
    return book


@pytest.mark.parametrize("seed", range(9))
def test_every_formulation_agrees_with_enumeration(seed):
    book = od.generate.batch_book(3, 8, seed=seed).copy(min_fill=0.3 if seed % 3 == 1 else None)
    if seed % 3 == 2:
        book.amend("o1", conditions=[od.AllOrNone()])
    best = batch_value(book)
    for formulation in FORMULATIONS:
        if best is None:
            with pytest.raises(od.InfeasibleError):
                od.clear(book, formulation=formulation)
        else:
            assert od.clear(book, formulation=formulation).objective == near(best)


@pytest.mark.parametrize(("seed", "min_fill"), [(0, None), (1, None), (2, 0.2), (3, 0.6)])
def test_the_search_agrees_with_the_papers_model(seed, min_fill):
    book = od.generate.batch_book(4, 36, seed=seed).copy(min_fill=min_fill)
    quick = od.clear(book)
    assert (quick.status, quick.objective) == ("optimal", near(od.clear(book, formulation="paper").objective))


def test_a_ring_trades_that_no_pair_could():
    result = od.clear(ring())
    assert result.objective == near(360)
    assert result.rings == [{"assets": ["A", "B", "USD"], "value": near(120)}]


@every
def test_an_order_on_the_reference_and_equal_limits(formulation):
    book = pair(("buy", 3, 8), ("sell", 1, 8))
    book.buy("USD", against="A", quantity=8, limit=0.125)
    result = od.clear(book, formulation=formulation)
    assert (result.objective, result.prices["A"]) == (near(32), near(8))


@every
def test_a_least_fill_forces_the_price(formulation):
    result = od.clear(pair(("buy", 100, 12), ("buy", 4, 15), ("sell", 4, 9), min_fill=0.5), formulation=formulation)
    assert (list(result.fills.values()), result.prices["A"]) == ([0, 4, 4], 15)
    twins = pair(("buy", 100, 12), ("buy", 4, 12), ("sell", 4, 12), min_fill=0.5)
    assert od.clear(twins, formulation=formulation).objective == near(96)


@pytest.mark.parametrize(("prices", "sizes"), [(1e18, 1), (1e-18, 1), (1, 1e24), (1e-9, 1e-9)])
def test_units_far_apart(prices, sizes):
    book = od.generate.batch_book(4, 24, seed=1)
    assert od.clear(rebuilt(book, prices=prices, sizes=sizes)).objective / sizes == near(od.clear(book).objective)


@every
def test_each_order_is_a_disjunction_that_a_user_can_add_to(formulation):
    model = od.build(ring(), formulation=formulation)
    order = model.orders["a"]
    assert order.choice.ctype is Disjunction and list(order.choice.disjuncts) == [order.trading, order.resting]
    order.trading.cheap = pyo.Constraint(expr=model.instruments["A"].price <= 11)
    assert od.solve(model).objective == near(330)
    assert order.trading.indicator_var.value is True


def test_a_fill_can_be_capped_but_not_summed():
    model = od.build(ring())
    model.cap = pyo.Constraint(expr=model.orders["a"].fill <= 5)
    assert od.solve(model).fills["a"] == near(5)
    with pytest.raises(od.InputError, match="use the order's `value`"):
        model.orders["a"].fill + model.orders["b"].fill


def test_bounds_are_derived_and_unlinked_assets_named():
    book = od.Book("batch", reference="USD")
    for mine, other, low in (("A", "USD", 4000), ("P", "Q", 2)):
        book.buy(mine, against=other, limit=low * 1.5)
        book.sell(mine, against=other, limit=low)
    result = od.clear(book)
    assert result.prices["A"] == near(6000) and len(result.trades) == 4
    assert (result.derived_bounds, sorted(result.unlinked)) == (["A", "P", "Q"], ["P", "Q"])


@every
def test_a_basket_order_is_sized_by_value(formulation):
    book = od.Book("batch", reference="USD")
    for name in "AB":
        book.declare(name, previous=10)
        book.sell(name, against="USD", limit=10, quantity=100)
    book.buy({"A": 3, "B": 1}, against="USD", value=400, limit=1.0, id="basket")
    result = od.clear(book, formulation=formulation)
    assert list(result.fills.values()) == near([30, 10, 400])
    book.buy({"A": 1, "B": 1}, against="USD", quantity=1, limit=1, id="units")
    with pytest.raises(od.InputError, match="'units' is on a basket"):
        od.build(book)


def test_a_ladder_buys_more_as_the_price_falls():
    book = pair(("sell", 50, 8))
    book.ladder("buy", "A", {12: 10, 9: 30}, against="USD", id="l")
    result = od.clear(book)
    assert (result.fills["l#1"], result.fills["l#2"], result.prices["A"]) == (10, 20, 9)


def test_merged_limits_harm_nobody_and_claim_no_proof():
    book = od.generate.batch_book(3, 30, seed=2)
    merged = od.clear(book, od.BatchAuction(merge=0.02))
    assert od.check(book, merged.to_dict()) == []
    assert (merged.status, merged.bound) == ("feasible", None) and 0 < merged.objective <= od.clear(
        book
    ).objective + 1e-6


def test_a_subset_improves_while_the_rest_stay():
    book = od.generate.batch_book(4, 30, seed=3)
    start = od.clear(book, od.BatchAuction(free=[]))
    better = od.clear(book, od.BatchAuction(free=["T1"], prices=start.prices))
    assert better.objective > start.objective
    assert (better.prices["T2"], better.prices["T3"]) == (start.prices["T2"], start.prices["T3"])


def test_funds_fee_and_caps_are_rules():
    book = od.Book("batch", reference="USD", fee=0.01)
    book.declare("A", bounds=(10, 10))
    book.sell("USD", against="A", quantity=1000, limit=0.05, account="buyer", id="b")
    book.sell("A", against="USD", quantity=100, limit=9, account="seller", id="s")
    book.balances = {"buyer": {"USD": 100}, "seller": {"A": 100}}
    result = od.clear(book)
    assert (result.fills, result.fee) == (near({"b": 100, "s": 9.9}), near(1.99))
    assert od.clear(book, od.BatchAuction(max_orders=1)).objective == 0
    assert od.clear(book, od.BatchAuction(min_amount=10)).objective == 0


@pytest.mark.parametrize(("formulation", "min_fill"), [("default", None), ("paper", None), ("default", 0.5)])
def test_with_no_time_there_is_still_a_clearing_and_a_bound(formulation, min_fill):
    result = od.clear(od.generate.batch_book(8, 120).copy(min_fill=min_fill), formulation=formulation, time_limit=0)
    assert result.status == "feasible" and 0 < result.objective <= result.bound


@every
def test_limits_that_nearly_tie_leave_the_empty_clearing(formulation):
    book = od.Book("batch", reference="USD")
    for name in ("A", "B"):
        book.declare(name, bounds=(1, 1), previous=1)
    book.sell("USD", against="A", limit=1 - 1e-10, quantity=10)
    book.buy("A", against="USD", limit=1 + 1e-12, quantity=60)
    book.sell("A", against="B", limit=0.9999, quantity=10)
    result = od.clear(book, formulation=formulation)
    assert (result.status, result.objective) == ("optimal", 0)
