"""The questions that a pricing may ask, against values worked out by hand."""

import subprocess
import sys

import pyomo.environ as pyo
import pytest
from books import near

import optdsl as od


def asked(question, book=None, mechanism=None):
    """What a question gives, on a book in which the block serves the keen buyer and a part of the shy one."""
    answers = []

    class Asking(od.Pricing):
        def payments(self, solved):
            before = {id: order.fill.value for id, order in solved.model.orders.items()}
            answers.append(question(solved, solved.model.orders))
            assert {id: order.fill.value for id, order in solved.model.orders.items()} == before
            return dict.fromkeys((order.owner for order in solved.result.book.orders.values()), 0)

    if book is None:
        book = od.Book()
        book.buy("X", limit=30, quantity=6, id="keen")
        book.buy("X", limit=3, quantity=9, id="shy")
        book.sell("X", limit=5, quantity=8, id="block", account="firm", conditions=[od.AllOrNone()])
        book.sell("X", limit=20, quantity=9, id="dear")
    assert od.clear(book, (mechanism or od.Welfare()).plus(Asking())).status == "optimal"
    return answers[0]


def test_orders_and_accounts_left_out():
    for left_out in ({"without": ["block"]}, {"without": "block"}, {"without_accounts": ["firm"]}):
        variant = asked(lambda solved, _, left_out=left_out: solved.variant(**left_out))
        assert (variant.value, variant.fills) == (60, {"keen": 6, "shy": 0, "block": 0, "dear": 6})


def test_integers_relaxed():
    def question(solved, orders):
        relaxed = solved.variant(relaxed=True)
        row = solved.model.balance.rows["X"]
        return relaxed.value, relaxed.dual(row), relaxed.value_of(2 * orders["block"].fill), solved.dual(row)

    assert asked(question) == near((150, 5, 12, 3))


def test_added_rows_and_their_duals():
    def question(solved, orders):
        cap = orders["keen"].fill <= 4
        variant = solved.variant(rows=[cap, True], without=["block"])
        return variant.value, variant.dual(cap), variant.dual(solved.model.balance.rows["X"]), solved.variant().value

    assert asked(question) == near((40, 10, 20, 146))


def test_another_objective():
    def question(solved, orders):
        sold = orders["block"].fill + orders["dear"].fill
        least = solved.variant(objective=sold, sense="min", rows=[orders["block"].fill >= 1])
        return solved.variant(objective=sold).value, least.value

    assert asked(question) == (15, 8)


def test_market_orders_still_fill_first():
    book = od.Book()
    book.buy("X", limit=None, quantity=2, id="any")
    book.sell("X", limit=5, quantity=8, id="s")
    assert asked(lambda solved, orders: solved.variant(objective=orders["s"].fill, sense="min").value, book) == 2


def test_a_variant_gets_the_rows_that_a_rule_generates():
    book = od.Book()
    book.buy(od.Call({"A": 1, "B": 1}, 20), limit=9, id="basket")
    book.sell(od.Call("A", 10), limit=2, id="a")
    book.sell(od.Call("B", 10), limit=3, id="b")
    assert asked(lambda solved, _: solved.variant(without=["b"]).value, book, od.OptionsMatch()) == near(0)


def test_a_model_of_ones_own():
    def question(solved, _):
        bills = pyo.ConcreteModel()
        bills.pays = pyo.Var("ab", bounds=(0, 8))
        bills.enough = pyo.Constraint(expr=bills.pays["a"] + bills.pays["b"] >= 10)
        bills.cost = pyo.Objective(expr=bills.pays["a"] + 3 * bills.pays["b"])
        answer = solved.solve(bills)
        return answer.value, answer.dual(bills.enough), bills.pays["b"].value, answer.fills

    assert asked(question) == (14, 3, 2, {})


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda solved, orders: solved.variant(rows=[orders["keen"].fill >= 7]), "has no solution"),
        (lambda solved, orders: solved.variant(fixed=[(orders["keen"].fill, 7)]), "has no solution"),
        (lambda solved, _: solved.variant(sense="min"), "only with an `objective`"),
        (lambda solved, _: solved.variant(rows=[False]), "always false"),
        (lambda solved, _: solved.variant(without=["nobody"]), "no order 'nobody'"),
        (lambda solved, _: solved.variant(without_accounts=["nobody"]), "account 'nobody'"),
        (lambda solved, _: solved.variant(sense="most"), "'max' or 'min'"),
        (lambda solved, _: solved.solve(solved.model), "use `variant`"),
    ],
)
def test_a_question_with_no_answer_is_refused(question, message):
    with pytest.raises(od.InputError, match=message):
        asked(question)


def test_an_order_that_is_left_out_holds_nobody_back():
    book = od.Book()
    book.buy("X", limit=12, quantity=10, id="b")
    book.sell("X", limit=8, quantity=6, id="s")
    book.sell("X", limit=9, quantity=8, id="t")

    def question(solved, orders):
        variant = solved.variant(without=["s"])
        return variant.value, variant.value_of(orders["t"].fill + 1), solved.optimum(without=["s"])

    assert asked(question, book, od.StagedAuction()) == near((16, 9, 16))


def test_vcg_under_pro_rata_leaves_the_twin_free():
    book = od.Book()
    book.buy("X", limit=10, quantity=4, id="b")
    book.sell("X", limit=3, quantity=4, id="s")
    book.sell("X", limit=3, quantity=4, id="t")
    mechanism = od.Mechanism(rules=[od.Balance(), od.ProRata()], stages=[od.MostWelfare()], pricing=od.VCG())
    assert od.clear(book, mechanism).payments == near({"b": 12, "s": -6, "t": -6})


def test_a_large_batch_has_its_duals_in_the_books_units():
    book = od.Book("batch", reference="USD")
    book.declare("A", bounds=(1e3, 2e4))
    book.buy("A", against="USD", quantity=1e7, limit=12e3, id="b")
    book.sell("A", against="USD", quantity=6e6, limit=8e3, id="s")
    duals = []

    class Asking(od.Uniform):
        def prices(self, solved):
            cap = solved.model.orders["b"].value <= 5e10
            duals.append(solved.variant(rows=[cap]).dual(cap))

    od.clear(book, od.BatchAuction().plus(Asking()))
    assert duals == near([2])


def test_a_clearing_on_highs_does_not_load_all_of_pyomo():
    script = "import sys, optdsl as od; od.clear(od.generate.option_chain()); print('pyomo.environ' in sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout == "False\n"
