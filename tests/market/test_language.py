"""Blocks, conditions, rules and mechanisms, as a user composes them."""

import itertools
import random
import re
from pathlib import Path

import pyomo.environ as pyo
import pytest
from books import SMALL, example_1, near, parity, ring
from oracles import options_profit
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunction

import optdsl as od


def test_instruments_add_up():
    a = od.Asset("A")
    b = od.Asset("B")
    assert od.Call(a + 2 * b, 300) == od.Call({"B": 2, "A": 1}, 300) == od.Call(od.Basket({"A": 1, "B": 2}), 300)
    spread = od.Call("X", 100) - od.Call("X", 110)
    assert [spread.pays({"X": s}) for s in (90, 105, 200)] == [0, 5, 10]
    assert (spread / 10 + 1).payoff.subs(od.price_of("X"), 105) == pytest.approx(1.5)


def test_blocks_own_their_variables_and_rows():
    model = od.build(parity())
    assert isinstance(model, pyo.ConcreteModel)
    owners = [(model.orders["put"], "fill"), (model.instruments["P"], "price"), (model.replications["P"], "replica")]
    for block, name in [*owners, (model.balance, "rows")]:
        assert isinstance(block, BlockData) and block.component(name).parent_block() is block


def test_blocks_attach_to_a_plain_model_that_any_solver_takes():
    book = example_1()
    model = pyo.ConcreteModel()
    model.orders = od.order_blocks(book)
    model.safe = od.rule_block(od.NoLoss())
    cash = sum(block.order.sign * block.order.limit * block.fill for block in model.orders.values())
    model.profit = pyo.Objective(expr=cash - model.offset, sense=pyo.maximize)
    assert od.solve(model).objective == near(0.8)
    pyo.SolverFactory("highs").solve(model)
    assert model.offset.value == near(40)


def test_a_built_model_takes_changes_between_solves():
    model = od.build(example_1())
    assert od.solve(model).objective == 0.8
    model.cap = pyo.Constraint(expr=model.orders["b1"].fill <= 0.5)
    assert od.solve(model).objective == near(0.4) == near(od.solve(model.clone()).objective)
    model.cap.deactivate()
    model.orders["s1"].fill.fix(0.25)
    assert od.solve(model).objective == near(0.2)
    assert model.orders["b1"].fill.value == near(0.25)


def test_a_users_disjunction_is_never_ignored():
    model = od.build(example_1())
    fill = model.orders["b1"].fill
    model.either = Disjunction(expr=[[fill <= 0.25], [fill == 0.5]])
    assert od.solve(model).objective == near(0.4)


def test_what_a_solver_would_misread_is_refused():
    for expression, message in ((lambda x: x * x <= 1, "not linear"), (lambda x: float("nan") * x <= 1, "not finite")):
        model = od.build(example_1())
        model.odd = pyo.Constraint(expr=expression(model.offset))
        with pytest.raises(od.InputError, match=f"odd.* {message}"):
            od.solve(model)


def test_an_infeasible_model_names_its_conflict():
    book = example_1()
    book.require(od.OneCancelsOther("b1", "s1"))
    model = od.build(book)
    model.must = pyo.Constraint(expr=model.orders["b1"].fill >= 0.5)
    with pytest.raises(od.InfeasibleError) as error:
        od.solve(model)
    text = str(error.value)
    assert all(part in text for part in ("must", "no_loss", "orders[s1]", "one_cancels_other")) and "b2" not in text


def one_asset(mechanism, *orders):
    """The same orders on one thing, which is worth about 10, under each mechanism."""
    book = od.Book(mechanism, **({"reference": "USD"} if mechanism == "batch" else {}))
    thing = book.declare(od.Call("X", 5) if mechanism == "options" else "X", "X", bounds=(10, 10), previous=10)
    for id, (side, quantity, details) in enumerate(orders):
        against = {"against": "USD"} if mechanism == "batch" else {}
        book.place(side, thing, limit=11 if side == "buy" else 9, quantity=quantity, id=str(id), **details, **against)
    return book


@pytest.mark.parametrize("mechanism", ["options", "auction", "batch"])
class TestEveryMechanismHonours:
    def bought(self, book):
        return [near(fill) for id, fill in od.clear(book).fills.items() if book.orders[id].side == "buy"]

    def test_all_or_none(self, mechanism):
        whole = {"conditions": [od.AllOrNone()]}
        assert self.bought(one_asset(mechanism, ("buy", 10, whole), ("buy", 6, whole), ("sell", 8, {}))) == [0, 6]

    @pytest.mark.parametrize(("least", "fill"), [(0.5, 6), (0.7, 0)])
    def test_least_fill(self, mechanism, least, fill):
        assert self.bought(
            one_asset(mechanism, ("buy", 10, {"conditions": [od.LeastFill(least)]}), ("sell", 6, {}))
        ) == [fill]

    def test_whole_lots(self, mechanism):
        book = one_asset(mechanism, ("buy", 10, {"conditions": [od.WholeLots(3)]}), ("sell", 8, {}))
        if mechanism == "batch":
            with pytest.raises(od.InputError, match="order '0': whole lots cannot be modelled"):
                od.build(book)
        else:
            assert self.bought(book) == [6]

    def test_one_cancels_other(self, mechanism):
        book = one_asset(mechanism, ("buy", 3, {}), ("buy", 4, {}), ("sell", 8, {}))
        book.require(od.OneCancelsOther("0", "1"))
        assert self.bought(book) == [0, 4]

    def test_position_limit(self, mechanism):
        book = one_asset(mechanism, ("buy", 9, {"account": "fund"}), ("sell", 8, {}))
        book.require(od.PositionLimit("fund", 7, "X", held={"X": 2}))
        assert self.bought(book) == [5]

    def test_a_condition_of_the_users_own(self, mechanism):
        class AtMostHalf(od.Condition):
            def constrain(self, block, orders):
                block.half = pyo.Constraint(expr=orders[0].traded <= orders[0].offered / 2)

            def faults(self, orders, outcome):
                if outcome.fills[orders[0].id] > orders[0].size / 2 + 1e-9:
                    yield "more than half"

        assert self.bought(one_asset(mechanism, ("buy", 10, {"conditions": [AtMostHalf()]}), ("sell", 8, {}))) == [5]


@pytest.mark.parametrize("seed", range(4))
def test_all_or_none_agrees_with_enumeration(seed):
    book = SMALL["M.2" if seed % 2 else "M.1"](seed)
    whole = random.Random(seed).sample(sorted(book.orders), 3)
    best = 0
    for choice in itertools.product([0, 1], repeat=3):
        model = od.build(book)
        for id, on in zip(whole, choice):
            model.orders[id].fill.fix(on * book.orders[id].size)
        try:
            best = max(best, od.solve(model).objective)
        except od.InfeasibleError:
            continue
    for id in whole:
        book.amend(id, conditions=[od.AllOrNone()])
    assert od.clear(book).objective == near(best) and best <= options_profit(book) + 1e-6


def test_a_users_rule_can_generate_its_rows():
    class NoTwoFillMuch(od.Rule):
        def search(self, block, run):
            for a, b in itertools.combinations(run.model.orders.values(), 2):
                if a.fill.value + b.fill.value > 1 + 1e-9:
                    yield (a.order.id, b.order.id), a.fill + b.fill <= 1
                    return

    result = od.clear(example_1(), rules=[NoTwoFillMuch()])
    assert result.objective == near(0.4) and len(result.rounds) > 1


def test_a_new_mechanism_is_a_short_recipe():
    class Welfare(od.Mechanism):
        uniform_prices = True

        def rules(self, book):
            return [od.Balance(), od.LimitPrice()]

        def stages(self, book):
            return [
                od.Stage("welfare", lambda m: sum(o.order.sign * o.order.limit * o.fill for o in m.orders.values()))
            ]

    book = od.Book()
    book.declare("X", bounds=(0, 20))
    for side, limit in (("buy", 12), ("buy", 8), ("sell", 7), ("sell", 11)):
        book.place(side, "X", limit=limit)
    result = od.clear(book, Welfare())
    assert (result.objective, list(result.fills.values())) == (5, [1, 0, 1, 0]) and 7 <= result.prices["X"] <= 12


@pytest.mark.safety_net
def test_a_rule_whose_audit_fails_withholds_the_result():
    class Forgetful(od.Rule):
        def faults(self, result):
            if result.fills["a"]:
                yield "order a must not trade"

    with pytest.raises(od.AuditError, match="must not trade"):
        od.clear(ring(), rules=[Forgetful()])


def test_the_public_names_exist_and_are_typed():
    listed = re.findall(r"^from \S+ import (\w+)", (Path(od.__file__).parent / "__init__.pyi").read_text(), re.M)
    assert sorted(listed) == [name.replace("generate", "generators") for name in od.__all__]
    assert all(getattr(od, name).__doc__ for name in od.__all__)


def test_a_position_limit_finds_its_instrument_or_says_so():
    def cleared(*arguments, **held):
        book = one_asset("options", ("buy", 9, {"account": "fund"}), ("sell", 8, {}))
        book.require(od.PositionLimit(*arguments, **held))
        return od.clear(book)

    assert cleared("fund", 7, od.Call("X", 5), held={od.Call("X", 5): 2}).fills["0"] == 5
    assert "covers no order" in cleared("fnud", 7).warnings[0]
    with pytest.raises(od.InputError, match="'Z', which is not in the book"):
        cleared("fund", 7, "Z")


def test_a_disjunction_follows_bounds_that_change():
    model = od.build(example_1())
    fill = model.orders["b1"].fill
    fill.setub(0.5)
    model.either = Disjunction(expr=[[fill <= 0.1], [model.orders["s1"].fill >= 0.2]])
    assert od.solve(model).objective == near(0.4)
    fill.setub(1)
    assert od.solve(model).objective == near(0.8)


@pytest.mark.parametrize("sides", [("sell", "buy"), ("buy", "sell")])
def test_the_next_balances_are_net_of_all_an_accounts_trades(sides):
    book = od.Book("batch", reference="USD")
    book.declare("X", previous=2)
    book.balances = {"empty": {}}
    for side in sides:
        book.place(side, "X", against="USD", limit={"buy": 3, "sell": 1}[side], quantity=10, account="empty", id=side)
    result = od.clear(book)
    assert result.fills == near({"buy": 10, "sell": 10})
    assert result.next_book().balances["empty"] == pytest.approx({"X": 0, "USD": 0}, abs=1e-6)
