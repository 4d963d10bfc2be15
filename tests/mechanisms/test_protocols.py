"""Gnosis and CoW batches, settled in whole units. The checks here redo the protocols' arithmetic on the files."""

import json
import math
import random
from collections import Counter
from fractions import Fraction

import pytest

import optdsl as od

NO_CAP = str(2**128 - 1)


def gnosis(seed, orders=24):
    draw = random.Random(seed)
    prices = {"OWL": 10**18, "WETH": 300 * 10**18, "USDC": 10**30, "DUST": 10**13}
    accounts = {
        f"0xA{k}": {t: str(draw.randint(1, 900) * 10**36 // p) for t, p in prices.items() if draw.random() < 0.6}
        for k in range(6)
    }
    rows = []
    for _ in range(orders):
        sells, buys = draw.sample(list(prices), 2)
        amount = draw.choice([draw.randint(1, 500) * 10**36 // prices[sells] + 1, int(NO_CAP)])
        wants = amount * prices[sells] * draw.randint(90, 103) // (100 * prices[buys])
        row = {
            "accountID": draw.choice(list(accounts)),
            "sellToken": sells,
            "buyToken": buys,
            "orderID": draw.randint(0, 3),
        }
        rows.append({**row, "sellAmount": str(amount), "buyAmount": str(wants)})
    tokens = {token: {"externalPrice": price} if token != "DUST" else None for token, price in prices.items()}
    return {
        "tokens": tokens,
        "refToken": "OWL",
        "accounts": accounts,
        "orders": rows,
        "fee": {"token": "OWL", "ratio": 0.001},
    }


def cow(*orders):
    keys = ("sellToken", "buyToken", "sellAmount", "buyAmount", "kind", "partiallyFillable")
    rows = [
        {"uid": f"0x{k}", **dict(zip(keys, (a, b, str(x), str(y), *rest)))}
        for k, (a, b, x, y, *rest) in enumerate(orders)
    ]
    return {"tokens": {}, "orders": rows, "liquidity": [{}, {}]}


def solved(document, tmp_path, objective="value", **terms):
    book = od.read_book(document).copy(**terms)
    result = od.clear(book, od.BatchAuction(objective=objective))
    path = tmp_path / "solution.json"
    od.write_solution(result, path)
    assert od.check(book, path) == [] and od.check(book, json.loads(json.dumps(result.to_dict()))) == []
    return book, result, json.loads(path.read_text())


@pytest.mark.parametrize("seed", [0, 3])
def test_a_gnosis_batch_with_far_limits_gets_an_answer(seed, tmp_path):
    """Orders that take one atom for all that they sell, beside others that ask for more than exists."""
    batch = gnosis(seed, orders=12)
    draw = random.Random(seed)
    batch["tokens"] = list(batch["tokens"])
    for order in draw.sample(batch["orders"], 8):
        order["buyAmount"] = draw.choice(["1", "1", "10000000", str(10**23)])
    _, result, solution = solved(batch, tmp_path)
    assert result.status == "optimal"
    assert any(order["execSellAmount"] != "0" for order in solution["orders"])


def assert_settles_as_gnosis_does(order, prices):
    """The amounts follow from the prices and the fee in whole numbers, and keep to the order's size and limit."""
    sold = int(order["execSellAmount"])
    bought = int(order["execBuyAmount"])
    offered = int(order["sellAmount"])
    sell_price = prices[order["sellToken"]]
    buy_price = prices[order["buyToken"]]
    assert sold == bought * buy_price // 999 * 1000 // sell_price
    assert sold <= offered
    assert bought * offered >= sold * int(order["buyAmount"])
    assert min(sold, bought, sell_price, buy_price) >= 10**4


def net_sales(orders):
    """What the exchange is left with of each token, and what each account spends of each."""
    left = Counter()
    spent = Counter()
    for order in orders:
        sold = int(order["execSellAmount"])
        bought = int(order["execBuyAmount"])
        for token, amount in ((order["sellToken"], sold), (order["buyToken"], -bought)):
            left[token] += amount
            spent[order["accountID"], token] += amount
    return left, spent


def assert_within_balances(batch, spent):
    for (account, token), amount in spent.items():
        assert amount <= int(batch["accounts"][account].get(token, 0))


def gnosis_utility(order, prices, batch, spent):
    """An order's utility, less that of what it could still have sold."""
    sold = int(order["execSellAmount"])
    bought = int(order["execBuyAmount"])
    offered = int(order["sellAmount"])
    account = order["accountID"]
    token = order["sellToken"]
    buy_price = prices[order["buyToken"]]
    limit = Fraction(int(order["buyAmount"]), offered)
    balance = int(batch["accounts"][account].get(token, 0)) - spent[account, token]
    rest = min(offered - sold, balance)
    return (bought - sold * limit) * buy_price - rest * max(prices[token] - limit * buy_price * 1000 / 999, 0)


@pytest.mark.parametrize("seed", range(8))
def test_a_gnosis_solution_holds_to_the_unit(seed, tmp_path):
    batch = gnosis(seed)
    terms = {"max_orders": 4, "min_amount": 10**4} if seed % 2 else {}
    objective = "score" if seed % 3 == 2 else "value"
    _, result, solution = solved(batch, tmp_path, objective, **terms)
    prices = {token: int(price) for token, price in solution["prices"].items()}
    done = [order for order in solution["orders"] if order["execSellAmount"] != "0"]
    left, spent = net_sales(done)
    assert_within_balances(batch, spent)
    score = Fraction(left["OWL"], 2)
    for order in done:
        assert_settles_as_gnosis_does(order, prices)
        score += gnosis_utility(order, prices, batch, spent)
    assert score > 0 and result.score == pytest.approx(float(score) / 10**18)

    fees = left.pop("OWL")
    assert fees > 0 and not any(left.values())
    assert 2 <= len(done) <= terms.get("max_orders", 30)
    if result.measure == "score":
        assert (result.status, result.bound) == ("feasible", None)
    else:
        assert result.objective >= result.bound * (1 - 1e-4) or "would revert" in str(result)


def test_orders_that_cannot_trade_are_counted():
    batch = gnosis(0, 3)
    first = batch["orders"][0]
    batch["orders"] += [
        {**first, "buyToken": first["sellToken"]},
        {**first, "sellAmount": "0"},
        {**first, "accountID": "0xB"},
    ]
    book = od.read_book(batch)
    assert len(book.origin.skipped) == 3 and sum(book.origin.skipped.values()) + len(book.orders) == 6
    batch["orders"][1]["sellAmount"] = "1.5"
    with pytest.raises(od.InputError, match="order number 2: sellAmount must be a whole number"):
        od.read(batch)


def check_cow(batch, solution):
    """The count of trades and the score, with each amount as the contract works it out."""
    left = Counter()
    score = 0
    orders = {order["uid"]: order for order in batch["orders"]}
    (found,) = solution["solutions"] or [{"trades": []}]
    for trade in found["trades"]:
        order = orders[trade["order"]]
        amount = int(trade["executedAmount"])
        fee = int(trade.get("fee", 0))
        sells = order["sellToken"].lower()
        buys = order["buyToken"].lower()
        rate = Fraction(int(found["prices"][sells]), int(found["prices"][buys]))
        offered = int(order["sellAmount"])
        asked = int(order["buyAmount"])
        if order["kind"] == "sell":
            sold = amount + fee
            bought = math.ceil(amount * rate)
            rest = offered - amount - fee
        else:
            sold = math.floor(amount / rate) + fee
            bought = amount
            rest = asked - amount
        assert rest == 0 or (order["partiallyFillable"] and rest > 0)
        assert bought * offered >= sold * asked and ("fee" in trade) == (order.get("class") != "market")
        assert (sold, bought) == (int(trade["executedSellAmount"]), int(trade["executedBuyAmount"]))
        left[sells] += sold
        left[buys] -= bought
        price = int(batch["tokens"].get(buys, {}).get("referencePrice", 0))
        score += (bought - Fraction(sold * asked, offered)) * price / 10**18
    assert min(left.values(), default=0) >= 0
    return len(found["trades"]), float(score)


BIG = 10**24 + 1


@pytest.mark.parametrize(
    ("orders", "trades"),
    [
        (
            [
                ("0xA", "0xb", BIG, BIG, "sell", False),
                ("0xB", "0xc", BIG, BIG, "sell", False),
                ("0xc", "0xa", BIG, BIG, "sell", False),
            ],
            3,
        ),
        (
            [
                ("a", "b", BIG, 7, "sell", False),
                ("b", "c", 7, 3 * BIG, "sell", False),
                ("c", "a", 3 * BIG + 2, BIG - 5, "sell", False),
            ],
            3,
        ),
        ([("a", "b", BIG, BIG, "sell", False), ("b", "a", BIG - 1, BIG - 1, "sell", False)], 0),
        ([("a", "b", BIG, BIG // 3, "sell", False), ("b", "a", BIG, 2 * BIG, "buy", True)], 2),
        ([("a", "b", BIG, 2 * BIG, "sell", True), ("b", "a", 10**24, 10**24 // 2, "sell", True)], 2),
    ],
)
def test_cow_amounts_that_a_float_cannot_hold(orders, trades, tmp_path):
    batch = cow(*orders)
    _, result, solution = solved(batch, tmp_path)
    assert check_cow(batch, solution)[0] == trades
    assert "2 liquidity pools" in str(result)


@pytest.mark.parametrize("seed", range(6))
def test_random_cow_batches_lose_no_unit_and_little_value(seed, tmp_path):
    draw = random.Random(seed)
    units = {"a": 10**18, "b": 10**6, "c": 10**15}
    orders = []
    for _ in range(9):
        sells, buys = draw.sample(list(units), 2)
        worth = draw.uniform(100, 1000)
        amounts = int(worth * units[sells]) + 1, int(worth * draw.uniform(0.9, 1.03) * units[buys])
        orders.append((sells, buys, *amounts, draw.choice(["sell", "buy"]), draw.random() < 0.6))
    batch = cow(*orders) | {"tokens": {token: {"referencePrice": str(10**36 // n)} for token, n in units.items()}}
    _, result, solution = solved(batch, tmp_path)
    trades, score = check_cow(batch, solution)
    assert trades >= 2 and result.score == pytest.approx(score, rel=1e-5) and score > 0
    assert result.objective >= result.bound * (1 - 1e-4)
    assert solved(batch, tmp_path, "score")[1].score >= result.score * (1 - 1e-3)


def test_the_legacy_layout(tmp_path):
    order = {"allow_partial_fill": False, "is_sell_order": True}
    orders = {
        "0": {**order, "sell_token": "w", "buy_token": "c", "sell_amount": "13", "buy_amount": "70"},
        "1": {**order, "sell_token": "c", "buy_token": "w", "sell_amount": "70", "buy_amount": "11"},
    }
    _, _, solution = solved(
        {"tokens": {"w": {"external_price": 3000}, "c": {"external_price": 1}}, "orders": orders}, tmp_path
    )
    assert [order["exec_buy_amount"] for order in solution["orders"].values()] == ["70", "13"]


@pytest.mark.parametrize("key", ["execSellAmount", "execBuyAmount", "buyAmount"])
def test_one_unit_wrong_is_caught(key, tmp_path):
    book, _, solution = solved(gnosis(0), tmp_path)
    order = next(
        order for order in solution["orders"] if order["execSellAmount"] != "0" and "OWL" not in order.values()
    )
    order[key] = str(int(order[key]) + 1)
    assert od.check(book, solution)


def test_dust_is_left_out_and_costs_no_other_trade(tmp_path):
    batch = gnosis(1)
    batch["tokens"]["DUST"] = {"externalPrice": 10**13}
    whole = solved(batch, tmp_path)[1].objective
    batch["accounts"]["0xdust"] = {"DUST": "7"}
    dust = {"accountID": "0xdust", "sellToken": "DUST", "buyToken": "USDC", "sellAmount": NO_CAP, "buyAmount": "1"}
    _, result, solution = solved({**batch, "orders": [*batch["orders"], dust]}, tmp_path)
    assert solution["orders"][-1]["execSellAmount"] == "0" and result.objective == pytest.approx(whole, rel=1e-5)


ONE = 10**18


def funded(*orders, hint=ONE):
    """A Gnosis batch in which each order has an account that holds just what it offers."""
    keys = ("sellToken", "buyToken", "sellAmount", "buyAmount")
    return {
        "tokens": {
            "T0": {"alias": "OWL", "decimals": 18, "externalPrice": ONE},
            "T1": {"alias": "GNO", "decimals": 18, "externalPrice": hint},
        },
        "accounts": {f"a{k}": {order[0]: order[2]} for k, order in enumerate(orders)},
        "orders": [{"accountID": f"a{k}", **dict(zip(keys, order))} for k, order in enumerate(orders)],
        "fee": {"token": "T0", "ratio": 0.001},
    }


LOOSE_BUYER = ("T0", "T1", 900 * ONE, 300 * ONE), ("T1", "T0", 10 * ONE, 5 * ONE)


def test_check_refuses_what_would_revert(tmp_path):
    book, result, solution = solved(funded(*LOOSE_BUYER), tmp_path)
    assert result.score > 0 and result.prices["T1"] == pytest.approx(3 * 0.999, rel=1e-5)
    assert od.check(book.copy(max_orders=1), solution)
    assert "price of T2" in od.check(book, {**solution, "prices": {**solution["prices"], "T2": 9999}})[0]
    solution["prices"]["T1"] = ONE
    for order, (sold, bought) in zip(solution["orders"], [(10**6, 999000), (999000, 998001)]):
        order.update(execSellAmount=sold, execBuyAmount=bought)
    (fault,) = od.check(book, solution)
    assert "reverts" in fault


def test_a_clearing_that_would_revert_gives_way(tmp_path):
    batch = funded(*LOOSE_BUYER, ("T0", "T1", 5 * ONE, 4 * ONE))
    result = solved(batch, tmp_path, fluctuation=1.5)[1]
    assert result.score > 0 and result.status == "feasible" and "would revert" in str(result)


def test_a_clearing_that_scores_nothing_gives_way(tmp_path):
    amounts = [("a", "b", 10, 5), ("b", "a", 10, 5), ("a", "b", 100, 190), ("b", "a", 190, 100)]
    batch = cow(*((a, b, x * ONE, y * ONE, "sell", False) for a, b, x, y in amounts))
    batch["tokens"] = {token: {"referencePrice": str(ONE)} for token in "ab"}
    _, result, solution = solved(batch, tmp_path)
    assert check_cow(batch, solution) == (2, 10 * ONE) and "score nothing" in str(result)


def test_the_score_is_raised_at_equal_value(tmp_path):
    batch = funded(("T0", "T1", 10 * ONE, 9 * ONE), ("T1", "T0", 9 * ONE, 7 * ONE), ("T1", "T0", 90 * ONE, 80 * ONE))
    book, result, _ = solved(batch, tmp_path)
    assert result.value == pytest.approx(19.99 * ONE, rel=1e-5) and result.score > 2.98 * ONE
    assert [stage.proved for stage in result.stages] == [True, False]
    assert od.check(book, {**result.to_dict(), "score": 2 * result.score})
    assert "19.98998 OWL" in result.headline and "GNO for OWL" in str(result)


@pytest.mark.parametrize("hint", [10**12, 10**24])
def test_a_stale_hint_keeps_no_orders_apart(hint, tmp_path):
    batch = funded(("T0", "T1", 30 * ONE, 9 * ONE), ("T1", "T0", 10 * ONE, 29 * ONE), hint=hint)
    assert solved(batch, tmp_path)[1].value == pytest.approx(59.97 * ONE, rel=1e-5)


def test_bounds_do_not_compound_along_loose_orders(tmp_path):
    ring = ["T0", *(f"R{k}" for k in range(8)), "T0"]
    batch = funded(*((ring[k], ring[k + 1], 1000 * ONE, 10**12) for k in range(9)))
    assert solved(batch, tmp_path)[1].value > 8900 * ONE


@pytest.mark.parametrize("kind", ["limit", "market"])
def test_a_cow_trade_has_a_fee_only_for_a_limit_order(kind, tmp_path):
    batch = cow(("a", "b", 1000, 900, "sell", False), ("b", "a", 1000, 900, "sell", False))
    batch["orders"] = [{**order, "class": kind} for order in batch["orders"]]
    book, _, solution = solved(batch, tmp_path)
    assert check_cow(batch, solution)[0] == 2
    trade = solution["solutions"][0]["trades"][0]
    trade.update(executedAmount="990", fee="10")
    assert (od.check(book, solution) == []) == (kind == "limit")
    trade["fee"] = "11"
    assert od.check(book, solution)


def test_only_a_token_batch_has_a_score():
    with pytest.raises(od.InputError, match="has a score"):
        od.clear(od.read_book(cow(("a", "b", 10, 9, "sell", False))), od.BatchAuction(objective="score"))


def test_a_batch_too_large_for_its_time_limit_claims_no_optimum():
    small = [("T1", "T0", ONE // 1000 - k, ONE // 1000) for k in range(1100)]
    book = od.read_book(funded(*LOOSE_BUYER, *small))
    result = od.clear(book, time_limit=2)
    assert result.status == "feasible" and od.check(book, result) == []
    assert result.bound >= od.clear(book, time_limit=5).objective
