"""Books with numbers as markets have them. Each answer is worked out by hand, or by enumeration."""

import itertools
import random

import pytest
from books import INSTALLED, near
from oracles import options_profit

import optdsl as od
from optdsl.backends import outer_approximation as outer
from optdsl.optimiser.branch_and_bound import Tree

every_solver = pytest.mark.parametrize("solver", INSTALLED)


@every_solver
def test_billions_in_lots_go_to_the_highest_bids(solver):
    book = od.Book("welfare", lot=100)
    book.sell("bond", limit=0, quantity=2e10, id="issuer")
    for id, limit in {"high": 98.6, "middle": 98.4, "low": 98.1}.items():
        book.buy("bond", limit=limit, quantity=1.2e10, id=id)
    result = od.clear(book, solver=solver)
    assert result.status == "optimal"
    assert result.fills == {"issuer": 2e10, "high": 1.2e10, "middle": 0.8e10, "low": 0}
    assert result.prices["bond"] == near(98.4)


@every_solver
def test_a_price_taking_load_hides_no_cent(solver):
    book = od.Book("welfare")
    book.declare("power", bounds=(-500, 3000))
    book.buy("power", limit=3000, quantity=45_000, id="load")
    book.sell("power", limit=0, quantity=45_000, id="base")
    book.sell("power", limit=70, quantity=12, id="block", conditions=[od.AllOrNone()])
    book.buy("power", limit=81.37, quantity=31.4, id="flexible")
    for k, limit in enumerate([81.38, 81.52, 81.9]):
        book.sell("power", limit=limit, quantity=27.3, id=f"peak{k}")
    result = od.clear(book, solver=solver)
    assert result.status == "optimal"
    assert {id: fill for id, fill in result.fills.items() if fill} == {
        "load": 45_000,
        "base": 45_000,
        "block": 12,
        "flexible": 12,
    }
    assert result.prices["power"] == near(81.37)


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize(("previous", "price"), [(50, 50), (40, 45)])
def test_a_dear_asset_moves_no_other_price(previous, price, linked):
    """X clears as well from 45 to 47 as from 48 to 50."""
    book = od.Book("auction", epsilon=1)
    book.declare("X", bounds=(0, 500), previous=previous)
    book.declare("BTC", bounds=(0, 200_000), previous=90_000)
    for side, limit in [("buy", 50), ("buy", 47), ("sell", 48), ("sell", 45)]:
        book.place(side, "X", limit=limit, quantity=10)
    book.buy("BTC", limit=95_100, quantity=1)
    book.sell("BTC", limit=95_000, quantity=1)
    result = od.clear(book, rules=[od.MaxOrders(5)] if linked else [])
    assert result.status == "optimal"
    assert result.prices == near({"X": price, "BTC": 95_000})


@pytest.mark.parametrize("curvature", [1e-7, 1e-4, 0.1])
@pytest.mark.parametrize("seed", range(5))
def test_a_slight_quadratic_cost_on_blocks(seed, curvature):
    draw = random.Random(seed)
    book = od.Book("welfare", pricing="pay_as_bid")
    for side in ["buy", "sell"] * 3:
        limit = draw.randint(97, 103) if side == "buy" else draw.randint(94, 100)
        book.place(side, "X", limit=limit, quantity=draw.choice([5, 10]), conditions=[od.AllOrNone()])
    orders = list(book.orders.values())

    def net(fills):
        costs = sum(fill**2 for order, fill in zip(orders, fills) if order.side == "sell")
        return sum(order.sign * order.limit * fill for order, fill in zip(orders, fills)) - curvature * costs

    patterns = itertools.product(*((0, order.size) for order in orders))
    best = max(net(fills) for fills in patterns if sum(o.sign * fill for o, fill in zip(orders, fills)) == 0)
    result = od.clear(book, stages=[od.Stage("net", lambda model: net([model.orders[o.id].fill for o in orders]))])
    assert result.status == "optimal"
    assert net(list(result.fills.values())) == near(best, 1e-8)


def stage_values(result):
    assert result.status == "optimal"
    return [stage.value for stage in result.stages]


@pytest.mark.parametrize("seed", [2, 6])
def test_a_deep_order_trades_as_one_that_is_just_deep_enough(seed, watch):
    trees = watch(Tree, "run")
    volumes = []
    for depth in (1e4, 1e12):
        book = od.generate.auction_book(3, 80, eagerness=0.2, seed=seed)
        book.sell("F", limit=100, quantity=depth)
        volumes += stage_values(od.clear(book, stages=["volume"]))
    assert volumes[1] == near(volumes[0])
    assert len(trees) == 2


@pytest.mark.parametrize("seed", range(3))
def test_a_stub_bid_changes_nothing(seed):
    book = od.generate.auction_book(3, 60, eagerness=0.2, seed=seed)
    without = od.clear(book)
    book.buy("F", limit=0.01, quantity=1e12)
    result = od.clear(book)
    assert stage_values(result) == near(stage_values(without))
    assert result.prices == near(without.prices)


def test_spreads_whose_ratios_differ_in_the_last_place_all_count(watch):
    trees = watch(Tree, "run")
    book = od.generate.auction_book(4, 70, eagerness=0.2, seed=6)
    fair = book.listings["C95"].previous - 0.3 * book.listings["C105"].previous
    for ratio, side, edge in [(0.3, "buy", 2), (3 * 0.1, "buy", 1.5), (0.3, "sell", -1), (3 * 0.1, "sell", -1.2)]:
        book.place(side, {"C95": 1, "C105": -ratio}, limit=round(fair + edge, 2), quantity=40)
    result = od.clear(book, stages=["volume"])
    assert trees
    assert stage_values(result) == near(stage_values(od.clear(book, formulation="paper", stages=["volume"])))


@pytest.mark.parametrize("seed", range(3))
def test_a_bound_under_a_loose_gap_is_still_a_bound(seed, watch):
    trees = watch(Tree, "run")
    book = od.generate.batch_book(4, 60, seed=seed)
    loose = od.clear(book, config={"gap": 0.05})
    assert trees
    best = od.clear(book, od.BatchAuction().without(od.RatioCells)).objective
    assert loose.objective / 0.95 >= best * (1 - 1e-6)
    assert loose.bound >= best * (1 - 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_long_curves_with_decimal_sizes_fill_nothing_past_its_limit(seed):
    draw = random.Random(seed)
    book = od.Book("auction")
    book.declare("power", bounds=(0, 999.99))
    book.buy("power", limit=999.99, quantity=13_000.7)
    book.sell("power", limit=0.01, quantity=11_000.3)
    for side in ("buy", "sell"):
        for cents in draw.sample(range(200, 2000), 200):
            book.place(side, "power", limit=cents / 100, quantity=round(draw.expovariate(1 / 60) + 0.1, 1))
    orders = book.orders.values()

    def volume_at(price):
        return 2 * min(
            sum(o.size for o in orders if o.sign == sign and sign * o.limit >= sign * price) for sign in (1, -1)
        )

    result = od.clear(book)
    assert result.status == "optimal"
    assert result.volume == near(max(volume_at(order.limit) for order in orders), 1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_a_chain_on_its_expiry_day(seed):
    """Far options are quoted in cents, beside strikes in the hundreds, and the only profit is a cent or so."""
    draw = random.Random(seed)
    book = od.Book("options")
    for strike in range(600, 700, 5):
        for kind, worth in ((od.Call, 652 - strike), (od.Put, strike - 652)):
            bid = worth - draw.uniform(0.5, 3) if worth > 3 else draw.choice([0, 0.01, 0.01, 0.02])
            ask = worth + draw.uniform(0.5, 3) if worth > 0 else max(bid, draw.choice([0.01, 0.03, 1.1]))
            if bid:
                book.buy(kind("X", strike), limit=round(bid, 2))
            book.sell(kind("X", strike), limit=round(ask, 2))
    result = od.clear(book)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(options_profit(book), abs=1e-8)


def book_of(mechanism, rows, **terms):
    """Each row is a side, a limit, a size and any conditions, on one asset. The ids are o0, o1 and so on."""
    book = od.Book(mechanism, **terms)
    for k, (side, limit, size, *conditions) in enumerate(rows):
        book.place(side, "X", limit=limit, quantity=size, id=f"o{k}", conditions=conditions)
    return book


WHOLE = od.AllOrNone()
HARD = {
    "a keen bid leaves epsilon fine": (
        book_of("auction", [("buy", 10.02, 280), ("sell", 10, 130), ("sell", 10.01, 700), ("buy", 99_999_999, 100)]),
        [280, 130, 250, 100],
    ),
    "a keen bid with no seller": (book_of("auction", [("buy", 2.89e10, 2.53)], epsilon=0.001), [0]),
    "limits that tie under a keen bid": (
        book_of(
            "auction",
            [
                ("buy", 0.51, 170),
                ("sell", 27_300, 524, WHOLE),
                ("buy", 0.5, 237),
                ("sell", 0.5, 252),
                ("buy", 68_100, 162),
                ("sell", 0.0002, 107, WHOLE),
            ],
            epsilon=0.001,
        ),
        [170, 0, 27, 252, 162, 107],
    ),
    "a keen block excuses no limit": (
        book_of(
            "auction",
            [("sell", 52.34, 8.63), ("buy", 1.47e8, 0.583, WHOLE), ("sell", 50.97, 7.59, WHOLE), ("buy", 51.56, 3e10)],
            epsilon=0.001,
        ),
        [0, 0.583, 7.59, 7.007],
    ),
    "far blocks hide no small match": (
        book_of(
            "welfare",
            [
                ("buy", 53.43, 0.17),
                ("sell", 51.86, 0.325, od.LeastFill(0.1)),
                ("sell", 348, 134_294e6),
                ("buy", 46.11, 67_147e6, WHOLE),
                ("sell", 8680, 0.28, WHOLE),
            ],
            pricing="pay_as_bid",
        ),
        [0.17, 0.17, 0, 0, 0],
    ),
    "trillions of lots beside a few": (
        book_of("auction", [("sell", 47.71, 4.16), ("sell", 49.85, 6e10), ("buy", 48.14, 2e10)], lot=0.01),
        [4.16, 0, 4.16],
    ),
    "a small order shares a limit with trillions of lots": (
        book_of(
            "auction",
            [("sell", 0.49, 0.11), ("sell", 0.49, 3.8e10), ("buy", 0.52, 5.51e10), ("sell", 0.48, 6.91, WHOLE)],
            lot=0.01,
        ),
        [0.11, 3.8e10, 38_000_000_007.02, 6.91],
    ),
    "one unit in a hundred billion is worth a worse price": (
        book_of("auction", [("sell", 10.002, 1e11), ("buy", 10.4, 3.7e11), ("sell", 10, 1), ("sell", 10.003, 1)]),
        [1e11, 1e11 + 2, 1, 1],
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_a_hard_book(name):
    book, fills = HARD[name]
    result = od.clear(book)
    assert (result.status, result.details.get("relaxed", [])) == ("optimal", [])
    assert list(result.fills.values()) == pytest.approx(fills, rel=1e-14, abs=1e-7)


def test_another_markets_limits_do_not_set_epsilon():
    book = book_of("auction", [("buy", 3100, 10), ("sell", 2900, 10), ("buy", 3050, 5)])
    book.declare("X", previous=3000)
    alone = od.clear(book).prices["X"]
    book.buy("Y", limit=1.2345)
    book.sell("Y", limit=1.2345)
    assert od.clear(book).prices["X"] == alone


def test_a_price_among_a_hundred_million_ticks(watch):
    masters = watch(outer._OuterApproximation, "_master")
    book = book_of("auction", [("buy", 2_910_000, 15), ("sell", 4135.31, 15), ("buy", 3875.05, 38)], tick=0.01)
    book.declare("X", previous=1_234_567.894)
    result = od.clear(book)
    assert (result.status, result.prices["X"]) == ("optimal", pytest.approx(1_234_567.89, abs=1e-6))
    assert len(masters) < 10


@pytest.mark.parametrize("seed", range(3))
def test_lots_and_ticks_with_sizes_over_seven_powers_of_ten(seed):
    draw = random.Random(seed)
    book = od.generate.auction_book(3, 24, seed=seed).copy(lot=0.1, tick=0.01)
    for id in list(book.orders):
        book.amend(id, quantity=round(10 ** draw.uniform(-0.5, 7), 1))
    volumes = [stage_values(od.clear(book, formulation=name, stages=["volume"])) for name in ("default", "paper")]
    assert volumes[0] == pytest.approx(volumes[1], abs=0.01)


def test_a_far_quote_beside_a_block_of_options():
    book = od.Book("options")
    book.sell(od.Call("X", 100), limit=7.3, quantity=0.15, id="ask")
    book.buy(od.Call("X", 100), limit=7.5, quantity=0.15, id="bid", conditions=[WHOLE])
    book.sell(od.Put("X", 100), limit=7.4, quantity=0.374, id="put")
    book.buy(od.Put("X", 100), limit=2.8, quantity=1.3e9, id="far")
    assert od.clear(book).fills == {"ask": 0.15, "bid": 0.15, "put": 0, "far": 0}


def two_orders(mechanism, small=1, large=1, limit=10, **terms):
    book = od.Book(mechanism, **terms)
    what = od.Call("X", 100) if mechanism == "options" else "X"
    against = {"against": "USD"} if mechanism == "batch" else {}
    book.buy(what, limit=limit, quantity=small, id="small", **against)
    book.sell(what, limit=9, quantity=large, id="large", **against)
    book.sell(what, limit=9.5, quantity=1, id="usual", **against)
    return book


@pytest.mark.parametrize("mechanism", ["options", "auction", "welfare"])
def test_the_ends_of_the_range_of_sizes_meet(mechanism):
    result = od.clear(two_orders(mechanism, 1e-3, 1e12))
    assert result.status == "optimal"
    assert result.fills == pytest.approx({"small": 1e-3, "large": 1e-3, "usual": 0}, rel=1e-9)


@pytest.mark.parametrize("mechanism", ["options", "auction", "welfare"])
@pytest.mark.parametrize(
    ("numbers", "named"),
    [({"small": 1e-4, "large": 1e12}, "'large'.*'small'"), ({"limit": 1e11}, "'small'.*'usual'")],
)
def test_a_book_past_the_range_is_refused_by_its_orders(mechanism, numbers, named):
    for entry in (od.clear, od.build):
        with pytest.raises(od.InputError, match=named):
            entry(two_orders(mechanism, **numbers))


def test_too_many_lots_are_refused():
    with pytest.raises(od.InputError, match=r"'large'.*lots"):
        od.clear(two_orders("welfare", large=1e12, lot=1e-4))


def test_a_batch_is_measured_in_value():
    book = od.Book("batch", reference="USD")
    for name, price in {"DUST": 1e-9, "GOLD": 1e6}.items():
        book.declare(name, previous=price)
        book.buy(name, against="USD", limit=price, quantity=1e-3 / price, id=f"buy {name}")
        book.sell(name, against="USD", limit=price, quantity=1e-3 / price, id=f"sell {name}")
    assert od.clear(book).objective == pytest.approx(4e-3)

    for id in ("buy GOLD", "sell GOLD"):
        book.amend(id, quantity=1e9)
    with pytest.raises(od.InputError, match=r"GOLD' has the value.*DUST'"):
        od.clear(book)
