"""`exercise: american`: a match must not lose on any path of prices, whenever its buyers exercise."""

import itertools
import random

import pytest
from books import near
from oracles import lp

import optdsl as od

A = od.Asset("A")
B = od.Asset("B")


def match(sold, bought, exercise):
    """Traders pay 30 for each option that the exchange sells, and ask 1 for each that it buys."""
    book = od.Book("options", exercise=exercise, offset="zero")
    for option in sold:
        book.buy(option, limit=30)
    for option in bought:
        book.sell(option, limit=1)
    return od.clear(book)


@pytest.mark.parametrize(
    ("sold", "bought"),
    [
        ([od.Call(A, 100), od.Call(B, 100)], [od.Call(A + B, 100)]),
        ([od.Put(A + B, 100)], [od.Put(A, 100)]),
        ([od.Call(A - B, 10)], [od.Call(A, 10)]),
        ([od.BinaryCall(A, 100)], [od.Call(A, 99)]),
        ([od.BinaryPut(A, 100)], [od.Put(A, 101)]),
    ],
)
def test_a_cover_of_another_kind_counts_only_at_one_date(sold, bought):
    assert match(sold, bought, "european").objective > 0
    result = match(sold, bought, "american")
    assert not any(fill for id, fill in result.fills.items() if result.book.orders[id].side == "buy")
    assert any("early exercise" in note for note in result.notes)


@pytest.mark.parametrize(
    ("sold", "bought"),
    [
        (od.Call(A + B, 110), od.Call(A + B, 100)),
        (od.Call(2 * A + 2 * B, 220), od.Call(2 * A + 2 * B, 200)),
        (od.Put(A - B, 5), od.Call(B - A, -10)),
        (od.BinaryCall(A, 110), od.BinaryCall(A, 100)),
    ],
)
def test_a_cover_of_the_same_kind_still_matches(sold, bought):
    assert match([sold], [bought], "american").objective == near(29)


def test_the_audit_refuses_one_basket_call_for_two_calls():
    result = match([od.Call(A, 100), od.Call(B, 100)], [od.Call(A + B, 100)], "european")
    claim = {"fills": result.fills, "offset": 0, "objective": result.objective}
    assert "alone" in od.check(result.book.copy(exercise="american"), claim)[0]


@pytest.mark.parametrize(
    "payoff", [od.products.up_and_out_call("A", 100, 120), od.PiecewiseLinear("A", [(0, 0), (100, 0), (110, 10)])]
)
def test_a_product_that_is_one_payoff_is_refused(payoff):
    with pytest.raises(od.InputError, match=r"order 'b1'.*early exercise"):
        match([payoff], [od.Call(A, 100)], "american")


def filled_options(book, result, side):
    """The option and the fill of each order on one side. The exchange is on the other."""
    return [(order.legs[0][0], result.fills[id]) for id, order in book.orders.items() if order.side == side]


def can_share_out(bought, sold):
    """An LP on a grid of prices. Its column (i, j) is the amount of bought option j that covers sold option i."""
    pairs = list(itertools.product(range(len(sold)), range(len(bought))))
    rows = []
    for k, (_, fill) in enumerate(bought):
        rows.append((0, [float(j == k) for _, j in pairs], fill + 1e-9))
    for a, b in itertools.product([*range(0, 130, 10), 10_000], repeat=2):
        prices = {"A": a, "B": b}
        payoffs = [option.pays(prices) for option, _ in bought]
        for k, (option, fill) in enumerate(sold):
            cover = [payoffs[j] if i == k else 0 for i, j in pairs]
            rows.append((fill * option.pays(prices) * (1 - 1e-9), cover, float("inf")))
    return lp([0] * len(pairs), [(0, 1)] * len(pairs), rows) is not None


@pytest.mark.parametrize("seed", range(8))
def test_each_option_sold_has_a_cover_of_its_own(seed):
    """The bought options can be shared out, so that each sold one is covered at every price by its own share."""
    draw = random.Random(seed)
    book = od.Book("options", exercise="american")
    for k in range(24):
        underlying = draw.choice([A, B, A + B, 2 * A + 2 * B])
        option = draw.choice([od.Call, od.Put])(underlying, draw.choice([40, 60, 80, 120]))
        if k % 2:
            book.sell(option, limit=draw.randint(1, 9))
        else:
            book.buy(option, limit=draw.randint(1, 9) + 10)
    result = od.clear(book)
    sold = filled_options(book, result, "buy")
    bought = filled_options(book, result, "sell")
    assert any(fill for _, fill in sold)
    assert can_share_out(bought, sold)
