"""The welfare mechanism, its pricings, and collateral."""

import itertools
import json
import random
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from books import INSTALLED, near, with_twins
from oracles import flows_of
from scipy.optimize import linprog

import optdsl as od

seeds = pytest.mark.parametrize("seed", range(6))
PRICINGS = ["marginal", "uniform", "pay_as_bid", "vcg"]


def packages(seed, blocks=2, **terms):
    rng = random.Random(seed)
    book = od.Book("welfare", **terms)
    for k in range(9):
        legs = rng.choice([{"A": 1}, {"B": 1}, {"A": 1}, {"B": 1}, {"A": 1, "B": 1}])
        side = ("buy", "sell")[k % 2]
        limit = sum(rng.randint(7, 14) + (side == "buy") for _ in legs)
        whole = [od.AllOrNone()] if k < blocks else []
        book.place(
            side, legs, limit=limit, quantity=rng.randint(1, 9), id=f"o{k}", account=f"k{k % 4}", conditions=whole
        )
    return book


def fill_ranges(order):
    if order.conditions:
        return [(0, 0), (order.size, order.size)]
    return [(0, order.size)]


def patterns(book, without=None):
    """For each choice of the blocks: the orders, their weights, their bounds, and the LP's best fills."""
    orders = [order for order in book.orders.values() if order.account != without]
    flows = flows_of(orders, "AB")
    costs = [-order.sign * order.limit for order in orders]
    for bounds in itertools.product(*map(fill_ranges, orders)):
        best = linprog(costs, A_eq=flows, b_eq=[0, 0], bounds=bounds)
        if best.status == 0:
            yield orders, flows, best


def most_welfare(book, without=None):
    return max(-best.fun for _, _, best in patterns(book, without))


def has_uniform_prices(orders, flows, best):
    rows = []
    sides = []
    for order, weights, fill in zip(orders, flows.T, best.x):
        if fill > 1e-7:
            rows.append(weights)
            sides.append(order.sign * order.limit)
        if fill < order.size - 1e-7 and not order.conditions:
            rows.append(-weights)
            sides.append(-order.sign * order.limit)
    return linprog([0, 0], rows, sides, bounds=(0, None)).status == 0


@seeds
def test_marginal_prices_support_the_most_welfare(seed):
    book = packages(seed)
    result = od.clear(book)
    assert result.status == "optimal" and result.objective == near(most_welfare(book))
    gains = dict.fromkeys(result.payments, 0.0)
    for id, order in book.orders.items():
        margin = order.sign * (order.limit - sum(w * result.prices[x] for x, w in order.legs))
        if not order.conditions and abs(margin) > 1e-6:
            assert result.fills[id] == near(order.size * (margin > 0))
        gains[order.account] = gains.get(order.account, 0) + margin * result.fills[id]
    assert result.uplift == near({account: -gain for account, gain in gains.items() if gain < -1e-6})
    assert result.budget == near(-sum(result.uplift.values()))


@pytest.mark.parametrize("seed", range(10))
def test_uniform_is_the_best_choice_of_blocks_that_has_prices(seed):
    book = packages(seed, blocks=4, pricing="uniform")
    right = max(-best.fun for orders, flows, best in patterns(book) if has_uniform_prices(orders, flows, best))
    for mechanism in (od.Welfare(), od.Welfare().without(od.Cut)):
        result = od.clear(book, mechanism)
        assert (result.objective, result.budget, result.uplift) == (near(right), near(0), {})


@seeds
def test_vcg_charges_each_account_what_it_costs_the_others(seed):
    book = packages(seed, pricing="vcg")
    result = od.clear(book)
    whole = most_welfare(book)
    for account in {order.account for order in book.orders.values()}:
        worth = sum(o.sign * o.limit * result.fills[id] for id, o in book.orders.items() if o.account == account)
        assert result.payments.get(account, 0) == near(worth - (whole - most_welfare(book, account)))
    assert all(trade.price is None for trade in result.trades)


@pytest.mark.parametrize("seed", range(3))
def test_prices_do_not_depend_on_the_solver(seed):
    results = [od.clear(packages(seed, blocks=0), solver=name) for name in INSTALLED if name != "osqp"]
    assert all(result.prices == near(results[0].prices, 1e-5) for result in results)


def with_a_block(**terms):
    book = od.Book("welfare", **terms)
    book.buy("X", limit=30, quantity=6, id="keen")
    book.buy("X", limit=3, quantity=9, id="shy")
    book.sell("X", limit=5, quantity=8, id="block", conditions=[od.AllOrNone()])
    book.sell("X", limit=20, quantity=9, id="dear")
    return book


def test_a_block_is_made_whole_or_left_out():
    marginal = od.clear(with_a_block())
    uniform = od.clear(with_a_block(pricing="uniform"))
    assert (marginal.objective, marginal.prices["X"], marginal.uplift) == (146, 3, {"block": 16})
    assert (uniform.objective, uniform.prices["X"], uniform.left_out) == (60, 20, ["block"])
    assert od.clear(with_a_block(), od.Welfare().plus(od.Uniform())).objective == 60
    assert od.clear(with_a_block(pricing="pay_as_bid")).budget == 146


@pytest.mark.parametrize("pricing", PRICINGS)
@pytest.mark.parametrize("key", ["payments", "budget", "objective"])
def test_a_saved_result_is_audited(pricing, key):
    book = with_a_block(pricing=pricing)
    entry = json.loads(json.dumps(od.clear(book).to_dict()))
    assert od.check(book, entry) == []
    entry[key] = {**entry[key], "keen": 1000} if key == "payments" else entry[key] + 1
    assert od.check(book, entry)


def test_prices_that_are_not_marginal_and_a_false_uplift_are_found():
    book = with_a_block()
    result = od.clear(book)
    assert od.check(book, result.but(prices={"X": 2.0}, trades=()))
    assert od.check(book, result.adding(uplift={}, budget=0.0))


def test_market_orders_fill_first_and_ties_go_pro_rata():
    book = od.Book("welfare")
    book.buy("X", limit=None, quantity=4, id="market")
    book.buy("X", limit=50, quantity=6, id="large")
    book.buy("X", limit=50, quantity=2, id="small")
    book.sell("X", limit=10, quantity=8, id="s")
    result = od.clear(book)
    assert result.fills == near({"market": 4, "large": 3, "small": 1, "s": 8})
    assert (result.prices["X"], result.objective) == near((50, 320))


def test_a_users_row_holds_and_moves_the_price():
    book = with_a_block()
    book.cancel("block")
    model = od.build(book)
    model.cap = pyo.Constraint(expr=model.orders["dear"].fill <= 2)
    result = od.solve(model)
    assert (result.objective, result.prices["X"], result.constrained) == (20, 30, ["dear"])


def test_pooling_changes_no_payment(watch):
    shortlists = watch(od.Pooling, "_shortlist")
    book = with_twins(od.generate.auction_book(3, 150, eagerness=0, seed=1))
    pooled = od.clear(book, "welfare")
    assert len(shortlists[0].ids) <= 150
    apart = od.clear(book, od.Welfare().without(od.Pooling))
    assert len(shortlists) == 1
    assert (pooled.objective, pooled.volume) == near((apart.objective, apart.volume))
    assert pooled.prices == near(apart.prices) and pooled.budget == apart.budget == 0
    assert len(pooled.payments) > 50 and pooled.payments == near(apart.payments)


def test_a_pricing_goes_on_any_mechanism_that_it_makes_sense_for():
    book = with_a_block()
    book.cancel("block")
    assert od.clear(book.copy(pricing="pay_as_bid"), "auction").payments == {"keen": 180, "dear": -120}
    for mechanism, pricing in [("auction", "marginal"), ("auction", "vcg"), ("options", "uniform"), ("welfare", "x")]:
        with pytest.raises(od.InputError):
            od.clear(book.copy(pricing=pricing), mechanism)


def test_a_users_pricing_asks_for_duals_and_variants():
    class Dual(od.Pricing):
        def prices(self, solved):
            return {name: solved.dual(row) for name, row in solved.model.balance.rows.items()}

    class Added(od.Pricing):
        def payments(self, solved):
            return {"block": solved.optimum(without=["block"]) - solved.optimum()}

    assert od.clear(with_a_block(), od.Welfare().plus(Dual())).payments == near({"keen": 18, "shy": 6, "block": -24})
    assert od.clear(with_a_block(), od.Welfare().plus(Added())).budget == near(60 - 146)


def short_puts(mechanism, amount, option=None):
    book = od.Book(mechanism)
    option = option or od.Put("X", 50)
    book.buy(option, limit=6, quantity=12, id="b")
    book.sell(option, limit=5, quantity=10, id="s", account="S")
    book.require(od.Collateral("S", amount))
    return book


@pytest.mark.parametrize("mechanism", ["auction", "welfare", "options"])
def test_collateral_covers_the_worst_state(mechanism, tmp_path):
    od.write_book(short_puts(mechanism, 180), tmp_path / "book.json")
    book = od.read_book(tmp_path / "book.json")
    result = od.clear(book)
    assert result.fills["s"] == near(4) and result.explain("s").rules == ["collateral"]
    assert any("account S loses 270" in f for f in od.check(book, od.clear(short_puts(mechanism, 1e4)).to_dict()))
    assert od.clear(short_puts(mechanism, 1e6, od.Call("X", 50))).fills["s"] == 0
    assert od.clear(short_puts(mechanism, 180, od.Put({"X": 1, "Y": 2}, 50))).fills["s"] == near(4)


@pytest.mark.parametrize("mechanism", ["auction", "welfare"])
def test_a_constrained_account_holds_nobody_else_back(mechanism):
    book = short_puts(mechanism, 45)
    book.sell(od.Put("X", 50), limit=5, quantity=6, id="t")
    book.sell(od.Put("X", 50), limit=5, quantity=3, id="u")
    assert od.clear(book).fills == near({"b": 10, "s": 1, "t": 6, "u": 3})


def test_what_is_at_risk_stays_set_aside():
    book = short_puts("auction", 500)
    book.amend("b", quantity=4)
    assert od.clear(book).next_book().conditions == [od.Collateral("S", 320)]


def test_collateral_that_cannot_be_judged_is_refused():
    late = short_puts("auction", 100, od.Put("X", 50, "2030-01-01"))
    market = short_puts("auction", 100)
    late.buy(od.Put("X", 50, "2031-01-01"), limit=1, account="S")
    market.orders["s"] = replace(market.orders["s"], limit=None)
    for book in (late, market):
        with pytest.raises(od.InputError, match="collateral"):
            od.clear(book)


@pytest.mark.parametrize("pricing", ["marginal", "uniform"])
@pytest.mark.parametrize(("bid", "ask", "price"), [(100, None, 100), (12, 8, 10), (12, 0, 6), (None, 7, 7)])
def test_a_free_price_is_placed_as_in_the_auction(pricing, bid, ask, price):
    book = od.Book("welfare", pricing=pricing)
    book.buy("X", limit=bid)
    book.sell("X", limit=ask)
    assert od.clear(book).prices == near({"X": price})


def test_lots_leave_the_price_where_it_was():
    book = od.Book("welfare", lot=1)
    book.buy("X", limit=12, quantity=10)
    book.sell("X", limit=8, quantity=10)
    book.sell("X", limit=100, quantity=1)
    result = od.clear(book)
    assert (result.prices["X"], result.uplift) == (near(10), {})


def test_an_order_is_not_merged_with_an_account_of_its_name():
    book = with_a_block(pricing="vcg")
    book.buy("X", limit=1, account="keen")
    with pytest.raises(od.InputError, match="keen"):
        od.clear(book)


def test_a_users_pricing_must_bill_the_traders():
    def priced(**hooks):
        return od.clear(with_a_block(), od.Welfare().plus(type("Mine", (od.Pricing,), hooks)()))

    for hooks in ({"prices": lambda *_: None}, {"payments": lambda *_: {"nobody": 1}}):
        with pytest.raises(od.InputError, match="mine"):
            priced(**hooks)
    assert "keen" in priced(prices=lambda *_: {"X": 100}).warnings[0]
