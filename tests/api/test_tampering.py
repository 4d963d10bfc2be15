"""Change each number of a saved result in turn: `check` finds a fault, or names the figure as unchecked."""

import copy
import json

import pytest
from books import SMALL, example_1, example_3, parity, ring

import optdsl as od

NOT_FIGURES = {"seconds", "terms", "settings", "version"}
"""How long the run took, and what it was given."""


def with_blocks(pricing):
    book = od.Book("welfare", pricing=pricing)
    book.buy("X", limit=30, quantity=6, id="keen", account="ann")
    book.buy("X", limit=12, quantity=9, id="slow", account="bob")
    book.sell("X", limit=15, quantity=10, id="block", account="cy", conditions=[od.AllOrNone()])
    book.sell("X", limit=28, quantity=9, id="dear", account="di")
    book.sell("Y", limit=3, id="lonely")
    return book


def welfare_with_puts():
    book = parity()
    book.mechanism = "welfare"
    return book


BOOKS = {
    "options": example_1,
    "interest": lambda: example_1(rate=0.001, years=1),
    "dated": lambda: example_1(years=1),
    "options under vcg": lambda: example_1(pricing="vcg"),
    "baskets": example_3,
    "auction": parity,
    "generated auction": lambda: SMALL["auction"](1),
    "welfare with puts": welfare_with_puts,
    "batch": ring,
    "fee": lambda: ring(fee=0.01),
    **{
        pricing: lambda pricing=pricing: with_blocks(pricing)
        for pricing in ("marginal", "uniform", "pay_as_bid", "vcg")
    },
}


def saved(book):
    return json.loads(json.dumps(od.clear(book).to_dict()))


def numbers_in(value, path=()):
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            if key not in NOT_FIGURES:
                yield from numbers_in(inner, (*path, key))
    elif isinstance(value, int | float) and not isinstance(value, bool):
        yield path


def names_for(path, market):
    """The ways in which `unchecked` may name this place."""
    if path[0] == "stages":
        return {f"stages[].{path[2]}", f"stages[{market['stages'][path[1]]['name']}].{path[2]}"}
    if path[0] == "trades":
        return {f"trades[].{path[2]}"}
    return {path[0], f"{path[0]}[{path[-1]}]"}


@pytest.mark.parametrize("name", BOOKS)
def test_each_number_is_audited_or_named(name):
    book = BOOKS[name]()
    honest = saved(book)
    assert od.check(book, honest) == []
    missed = []
    for path in numbers_in(honest):
        for change in (1e6, 0.01, -0.01):
            entry = forged = copy.deepcopy(honest)
            for key in path[:-1]:
                entry = entry[key]
            entry[path[-1]] += change * (1 + abs(entry[path[-1]]) / 10)
            faults = od.check(book, forged)
            if not faults and not names_for(path, honest) & set(faults.unchecked):
                missed.append((path, change))
    assert missed == []


@pytest.mark.parametrize("name", BOOKS)
def test_what_changes_hands_is_never_left_unchecked(name):
    book = BOOKS[name]()
    unchecked = set(od.check(book, saved(book)).unchecked)
    money = {"objective", "payments", "uplift", "budget", "cash", "offset", "trades[].price", "trades[].cash"}
    assert unchecked & money == ({"payments"} if "vcg" in name else set())


@pytest.mark.parametrize("pricing", ["marginal", "uniform", "pay_as_bid", "vcg"])
def test_an_invented_uplift_is_a_fault(pricing):
    book = with_blocks(pricing)
    forged = saved(book)
    forged["uplift"]["di"] = 1e6
    forged["budget"] -= 1e6
    assert "uplift" in od.check(book, forged)[0]


@pytest.mark.parametrize("pricing", ["marginal", "uniform", "pay_as_bid"])
def test_payments_are_checked_without_the_trades(pricing):
    book = with_blocks(pricing)
    forged = {**saved(book), "trades": []}
    assert od.check(book, forged) == []
    forged["payments"]["ann"] -= 1000
    forged["budget"] -= 1000
    assert "account ann" in od.check(book, forged)[0]


def test_prices_that_rest_on_the_results_own_word_are_unchecked():
    book = with_blocks("marginal")
    assert "prices" in od.check(book, {**saved(book), "constrained": ["dear"]}).unchecked


@pytest.mark.parametrize("pricing", ["marginal", "uniform"])
def test_an_order_that_is_falsely_called_left_out_is_a_fault(pricing):
    book = with_blocks(pricing)
    assert "left_out" in od.check(book, {**saved(book), "left_out": ["keen"]})[0]


def test_a_users_figure_is_unchecked_unless_its_part_audits_it():
    class Counted(od.Rule):
        def build(self, block, model):
            block.rows["cap"] = model.orders["a"].traded <= 1000

        def conclude(self, run, found, result):
            return result.adding(levy=2.5)

    class Audited(Counted):
        def faults(self, result):
            if result.details["levy"] != 2.5:
                yield "the levy is 2.5"

        def audited(self, result):
            return ["levy"]

    assert "levy" in od.check(ring(), od.clear(ring(), rules=[Counted()])).unchecked
    assert "levy" not in od.check(ring(), od.clear(ring(), rules=[Audited()])).unchecked
