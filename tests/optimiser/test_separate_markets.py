"""Markets that no row links are solved apart, and come out as they would alone."""

import random
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from books import near

import optdsl as od
from optdsl.optimiser import session


@pytest.fixture
def splits(watch):
    """Gives the number of markets that the first solve found, where 0 is one whole."""
    found = watch(session, "submarkets")
    return lambda: len(found[0])


def day(mechanism, periods, seed, blocks=False, **terms):
    """Periods whose prices and sizes lie powers of ten apart. A period has the same orders in any day."""
    book = od.Book(mechanism, **terms)
    for period in periods:
        draw = random.Random(100 * seed + period)
        name = f"t{period}"
        level = 10.0**period
        against = {"against": "USD"} if mechanism == "batch" else {}
        book.declare(name, bounds=(level / 2, 2 * level), previous=level)
        for k in range(8):
            side, sign = [("buy", 1), ("sell", -1)][k % 2]
            limit = round(level * (1 + sign * draw.uniform(-0.05, 0.2)), 3)
            conditions = [od.AllOrNone()] if blocks and k < 2 else []
            quantity = draw.randint(1, 30) * 10 ** (period % 2 * 3)
            book.place(side, name, limit=limit, quantity=quantity, id=f"{name}-{k}", conditions=conditions, **against)
    return book


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("mechanism", "terms"),
    [
        ("auction", {"epsilon": 1e-4}),
        ("welfare", {"blocks": True}),
        ("welfare", {"blocks": True, "pricing": "uniform"}),
        ("batch", {"reference": "USD"}),
    ],
)
def test_each_market_clears_as_it_does_alone(mechanism, terms, seed, splits):
    result = od.clear(day(mechanism, range(4), seed, **terms))
    assert splits() == 4
    alone = [od.clear(day(mechanism, [period], seed, **terms)) for period in range(4)]
    assert result.status == "optimal"
    assert result.objective == near(sum(single.objective for single in alone), 1e-9)
    assert result.bound == near(result.objective, 1e-7)
    for single in alone:
        assert {name: result.prices[name] for name in single.prices} == near(single.prices)
        if mechanism != "batch":  # it has no rule for ties
            assert {id: result.fills[id] for id in single.fills} == near(single.fills)


def three_pairs():
    book = od.Book("auction")
    for name, size in {"A": 10, "B": 7, "C": 5}.items():
        book.buy(name, limit=11, quantity=size, id=f"buy {name}")
        book.sell(name, limit=9, quantity=size, id=f"sell {name}")
    return book


def test_a_users_row_makes_two_markets_one(splits):
    model = od.build(three_pairs())
    model.joint = pyo.Constraint(expr=model.orders["buy A"].fill + 2 * model.orders["buy B"].fill <= 12)
    result = od.solve(model)
    assert splits() == 2
    assert [result.fills[f"buy {name}"] for name in "ABC"] == near([10, 1, 5])


def test_a_condition_makes_two_markets_one(splits):
    book = three_pairs()
    book.require(od.OneCancelsOther("buy B", "sell C"))
    result = od.clear(book)
    assert splits() == 2
    assert [result.fills[f"buy {name}"] for name in "ABC"] == near([10, 7, 0])


def test_a_product_in_an_objective_makes_two_markets_one(splits):
    def evenness(model):
        a, b, c = (model.orders[f"buy {name}"].fill for name in "ABC")
        return a + b + c - (a - b) ** 2

    result = od.clear(three_pairs(), stages=[od.Stage("even", evenness)])
    assert splits() == 2
    assert [result.fills[f"buy {name}"] for name in "ABC"] == near([7.5, 7, 5])


def test_a_ring_of_assets_stays_whole(splits):
    book = day("batch", range(2), 0, reference="USD")
    book.buy("t1", against="t0", limit=11, quantity=3)
    result = od.clear(book)
    assert splits() == 0
    assert result.objective == near(od.clear(book, formulation="paper").objective)


def test_a_rule_gives_way_only_in_the_market_that_needs_it(splits):
    def capped(*names):
        book = od.Book("auction", epsilon=0.01)
        if "capped" in names:
            book.declare("capped", bounds=(0, 10))
            for limit in (13, 12):
                book.buy("capped", limit=limit, quantity=10)
            book.sell("capped", limit=9, quantity=5)
        if "free" in names:
            book.declare("free", bounds=(0, 100), previous=5)
            for limit in (30, 20):
                book.buy("free", limit=limit, quantity=10)
            book.sell("free", limit=9, quantity=5)
        return od.clear(book)

    both = capped("capped", "free")
    assert splits() == 2
    assert both.relaxed == capped("capped").relaxed == ["filled_in_full"]
    assert both.prices["free"] == capped("free").prices["free"] == near(20.01)


def test_markets_that_are_reached_late_are_valid_and_not_proved(splits, monkeypatch):
    monkeypatch.setattr("optdsl.optimiser.markets._LATE", -1)
    book = day("auction", range(3), 0, epsilon=1e-4)
    result = od.clear(book)
    assert splits() == 3
    assert [stage.proved for stage in result.stages] == [True, False, False, False]
    assert result.status == "feasible"
    assert od.check(book, result.to_dict()) == []


def test_the_lp_files_are_of_the_whole_model(tmp_path, splits):
    book = three_pairs()
    book.add(replace(book.orders["buy A"], id="more", limit=10))
    od.clear(book, lp=tmp_path)
    assert splits() == 3
    files = sorted(tmp_path.rglob("*.lp"))
    assert len(files) == 4
    for file in files:
        assert all(f"buy_{name}" in file.read_text() for name in "ABC")
