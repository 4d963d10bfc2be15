"""explain, inspect and compare."""

import pyomo.environ as pyo
import pytest
from books import SMALL, example_1, near, parity, ring

import optdsl as od


def crossing(mechanism):
    book = od.Book(mechanism, **({"reference": "USD"} if mechanism == "batch" else {}))
    thing = book.declare(od.Call("X", 5) if mechanism == "options" else "X", "X", previous=10)
    against = {"against": "USD"} if mechanism == "batch" else {}
    for id, side, limit in (("best", "buy", 12), ("behind", "buy", 11), ("low", "buy", 7), ("seller", "sell", 9)):
        book.place(side, thing, limit=limit, id=id, **against)
    book.buy(
        book.declare(od.Call("Y", 5) if mechanism == "options" else "Y", "Y", previous=10),
        limit=9,
        id="alone",
        **against,
    )
    return book


@pytest.mark.parametrize("mechanism", ["options", "auction", "batch"])
def test_causes_and_limits(mechanism):
    book = crossing(mechanism)
    result = od.clear(book)
    assert (result.explain("best").cause, result.explain("alone").cause) == ("filled", "no counterparty")
    for id in ("behind", "low"):
        explanation = result.explain(id)
        assert explanation.cause in ("limit", "priority") and explanation.limit == near(12, 1e-4)
        amended = book.copy()
        amended.amend(id, limit=explanation.limit)
        assert od.clear(amended).fills[id] > 0


def test_limit_and_priority_are_told_apart():
    book = crossing("options")
    assert [od.clear(book).explain(id).cause for id in ("behind", "low")] == ["priority", "priority"]
    book.cancel("best", "behind")
    explanation = od.clear(book).explain("low")
    assert (explanation.cause, explanation.limit) == ("limit", 9)


def test_the_rule_that_blocks_is_named():
    book = parity()
    book.amend("put", quantity=20, conditions=[od.AllOrNone()])
    explanation = od.clear(book).explain("put")
    assert (explanation.cause, explanation.rules) == ("rule", ["all_or_none:put"])
    model = od.build(example_1())
    model.idle = pyo.Constraint(expr=model.orders["b2"].fill <= 5)
    model.cap = pyo.Constraint(expr=model.orders["b1"].fill <= 0.5)
    assert od.solve(model).explain("s1").rules == ["cap"]
    with pytest.raises(od.InputError, match="no order 'nobody'"):
        od.clear(ring()).explain("nobody")


@pytest.mark.parametrize("mechanism", SMALL)
def test_inspect_counts_the_whole_model_and_says_what_each_part_means(mechanism):
    model = od.build(SMALL[mechanism](1))
    frame = od.inspect(model).to_frame()
    assert frame["rows"].sum() == len(list(model.component_data_objects(pyo.Constraint, active=True)))
    assert frame["meaning"].all()
    latex = od.inspect(model).latex()
    assert latex.count("{") == latex.count("}") and all(rule.formula[:12] in latex for rule in model.recipe.rules)


def test_compare_runs_every_pair_and_notices_a_difference():
    comparison = od.compare(ring(), solvers=["highs"])
    assert [form for _, form, _, _ in comparison.runs] == ["default", "paper", "hull", "bigm"] and comparison.agree
    other = od.compare(ring(min_fill=0), od.BatchAuction(free=[]), solvers=["highs"], formulations=["paper"])
    assert "DISAGREE" in str(type(comparison)([*comparison.runs, *other.runs]))


def test_bounds_that_block_are_named():
    book = od.Book("batch", reference="USD")
    book.declare("A", previous=10)
    book.buy("A", against="USD", limit=30, id="b")
    book.sell("A", against="USD", limit=25)
    assert od.clear(book).explain("b").rules == ["price bounds"]


def test_a_model_that_changed_is_not_explained():
    model = od.build(example_1())
    model.cap = pyo.Constraint(expr=model.orders["b1"].fill <= 0.5)
    result = od.solve(model)
    model.cap.deactivate()
    with pytest.raises(od.InputError, match="has changed"):
        result.explain("b1")


def test_the_price_that_is_explained_counts_the_fee():
    book = od.Book("batch", reference="USD", fee=0.1)
    book.declare("A", bounds=(10, 10))
    book.buy("A", against="USD", limit=20, id="b")
    book.sell("A", against="USD", limit=5, quantity=2)
    assert "Its clearing price is 11.11" in str(od.clear(book).explain("b"))
