"""Each edit to a built model holds, or is refused with a reason.

In the book of most tests, b1 bids 12 for 6, b2 bids 11 for 6, and s offers 8 at 8.
"""

import os
import random
from contextlib import nullcontext
from typing import NamedTuple

import pyomo.environ as pyo
import pytest
from books import example_3, near, random_options
from pyomo.gdp import Disjunction

import optdsl as od


def welfare(model):
    return sum(block.order.sign * block.order.limit * block.fill for block in model.orders.values())


MINE = od.Mechanism("mine", rules=[od.Balance(), od.LimitPrice()], stages=[od.Stage("welfare", welfare)])
MECHANISMS = {"auction": od.StagedAuction(), "options": od.OptionsMatch(), "batch": od.BatchAuction(), "mine": MINE}
BEST = {"auction": 16, "options": 30, "batch": 176, "mine": 30}
FORMS = [f"{kind}-{form}" for kind, mechanism in MECHANISMS.items() for form in mechanism.formulations]
every = pytest.mark.parametrize("form", FORMS)
defaults = pytest.mark.parametrize("form", [form for form in FORMS if "default" in form])
priced = pytest.mark.parametrize("form", [form for form in FORMS if "options" not in form])
in_units = pytest.mark.parametrize("form", [form for form in FORMS if "batch" not in form])


def market(kind, bounds=(2, 20)):
    book = od.Book(**{"batch": {"reference": "USD"}, "auction": {"epsilon": 0.01}}.get(kind, {}))
    pay = {"against": "USD"} if kind == "batch" else {}
    if kind != "options":
        book.declare("X", bounds=bounds, previous=sum(bounds) / 2 - 1)
    book.buy("X", limit=12, quantity=6, id="b1", **pay)
    book.buy("X", limit=11, quantity=6, id="b2", **pay)
    book.sell("X", limit=8, quantity=8, id="s", **pay)
    return book


def built(form, *parts, **options):
    kind, formulation = form.split("-")
    return od.build(market(kind, **options), MECHANISMS[kind].plus(*parts), formulation=formulation)


def is_transformed(form):
    """Pyomo's own transformations cannot be done again, so they cannot follow some edits."""
    return form.endswith(("hull", "bigm"))


def widening(form):
    if is_transformed(form):
        return refused("cannot follow a widened bound")
    return nullcontext()


def loosening(form, rule):
    if is_transformed(form):
        return refused("cannot follow an edit")
    return refused(f"{rule} was edited")


def best(form):
    return near(BEST[form.split("-")[0]], 1e-5)


def sold(model):
    return od.solve(model).fills["s"]


def first(model):
    return next(iter(model.objective.values()))


def at_most(model, id, units):
    block = model.orders[id]
    return block.traded <= block.offered * units / block.order.size


def bound(model, name, low, high):
    instrument = model.instruments[name]
    instrument.level.bounds = (low / instrument.scale, high / instrument.scale)


def refused(why):
    return pytest.raises(od.InputError, match=why)


class Cap(od.Rule):
    """s sells at most 3."""

    def build(self, block, model):
        block.rows["s"] = at_most(model, "s", 3)

    def faults(self, result):
        if result.fills["s"] > 3 + 1e-6:
            return ["s sells more than 3"]
        return []


# Bounds


@priced
def test_price_bounds_widened(form):
    model = built(form, bounds=(15, 20))
    bound(model, "X", 2, 20)
    with widening(form):
        assert od.solve(model).objective == best(form)


@priced
def test_price_bounds_narrowed_and_put_back(form):
    model = built(form)
    bound(model, "X", 11.5, 20)
    assert od.solve(model).fills == near({"b1": 6, "b2": 0, "s": 6})
    bound(model, "X", 2, 20)
    assert od.solve(model).objective == best(form)


@priced
def test_a_price_bound_removed_is_refused(form):
    model = built(form, bounds=(2, 5))
    model.instruments["X"].level.setub(None)
    with refused("cannot be widened" if "batch" in form else "needs bounds"):
        od.solve(model)


@priced
def test_price_fixed(form):
    model = built(form)
    instrument = model.instruments["X"]
    instrument.level.fix(9 / instrument.scale)
    result = od.solve(model)
    assert (result.prices["X"], result.fills["s"]) == near((9, 8))
    instrument.level.fix(25 / instrument.scale, skip_validation=True)
    with pytest.raises(od.InfeasibleError, match="X"):
        od.solve(model)


@every
def test_an_order_fixed_at_nothing_and_freed(form):
    model = built(form)
    model.orders["b2"].fill.fix(0)
    assert sold(model) == near(6)
    model.orders["b2"].traded.unfix()
    assert od.solve(model).objective == best(form)


@in_units
def test_a_fill_narrowed(form):
    model = built(form)
    model.orders["s"].fill.setub(5)
    assert od.solve(model).fills == near({"b1": 5, "b2": 0, "s": 5})


@in_units
def test_a_fill_widened_past_its_order_is_refused(form):
    model = built(form)
    model.orders["s"].fill.setub(12)
    with refused("past its size"):
        od.solve(model)


@in_units
def test_a_fill_made_integer(form):
    model = built(form)
    model.most = pyo.Constraint(expr=at_most(model, "s", 4.5))
    model.orders["s"].fill.domain = model.orders["b1"].fill.domain = pyo.Integers
    assert sold(model) == near(4)


@priced
def test_the_big_m_of_a_users_when_follows_the_bounds(form):
    class Cheap(od.Rule):
        def build(self, block, model):
            block.when(model.orders["b2"].trades, model.orders["b2"].price <= 4)

    model = built(form, Cheap(), bounds=(2, 5))
    bound(model, "X", 2, 20)
    with widening(form):
        assert od.solve(model).fills == near({"b1": 6, "b2": 0, "s": 6})


@defaults
def test_a_when_added_after_build_refuses_a_widened_bound(form):
    model = built(form, Cap())
    model.room = pyo.Var(bounds=(0, 1))
    model.cap.when(model.orders["b2"].trades, model.room <= 0)
    model.room.setub(5)
    model.roomy = pyo.Objective(expr=model.room, sense=pyo.maximize)
    with refused("the bounds of room were widened"):
        od.solve(model)


# Objectives


@every
def test_an_objective_added_goes_first(form):
    model = built(form)
    model.quiet = pyo.Objective(expr=model.orders["b2"].traded)
    result = od.solve(model)
    assert result.stages[0].name == "quiet" and result.fills == near({"b1": 6, "b2": 0, "s": 6})
    model.quiet.deactivate()
    assert od.solve(model).objective == best(form)


@defaults
@pytest.mark.parametrize("edit", ["sense", "expression"])
def test_an_objective_edited(form, edit):
    model = built(form)
    if edit == "sense":
        first(model).set_value(model.orders["s"].traded)
        first(model).sense = pyo.minimize
    else:
        first(model).set_value(-model.orders["s"].traded)
    assert sold(model) == 0


@every
def test_all_objectives_replaced(form):
    model = built(form)
    model.objective.deactivate()
    with pytest.raises(od.InputError, match="objective"):
        od.solve(model)
    model.extra = pyo.Objective(expr=model.orders["b2"].traded, sense=pyo.maximize)
    result = od.solve(model)
    assert [stage.name for stage in result.stages] == ["extra"]
    assert result.fills["b2"] == near(2 if "auction" in form else 6)


@defaults
def test_all_objectives_deleted(form):
    model = built(form)
    model.del_component("objective")
    model.objective = pyo.Objective(expr=model.orders["b1"].traded, sense=pyo.maximize)
    assert od.solve(model).fills["b1"] == near(6)


@defaults
def test_two_objectives_added_are_refused(form):
    model = built(form)
    model.one = pyo.Objective(expr=model.orders["b1"].traded)
    model.two = pyo.Objective(expr=model.orders["b2"].traded)
    with pytest.raises(od.InputError, match="one active objective"):
        od.solve(model)


@pytest.mark.parametrize("form", ["auction-default", "auction-paper"])
@pytest.mark.parametrize("edit", ["deactivate", "delete"])
def test_the_first_stage_dropped(form, edit):
    model = built(form)
    if edit == "deactivate":
        model.objective["volume"].deactivate()
    else:
        del model.objective["volume"]
    stages = {stage.name: stage.value for stage in od.solve(model).stages}
    assert stages == near({"surplus": 2, "premium": 24, "prices": 1.01**2}, 1e-4)


@in_units
def test_a_stage_after_a_quadratic_one_ranges_over_all_its_optima(form):
    model = built(form)
    model.even = pyo.Objective(expr=(model.orders["s"].fill - model.orders["b1"].fill - 1) ** 2)
    assert od.solve(model).fills == near({"b1": 6, "b2": 1, "s": 7}, 1e-4)


@defaults
def test_an_objective_that_is_not_convex_is_refused(form):
    model = built(form)
    model.extra = pyo.Objective(expr=model.orders["b1"].traded ** 3)
    with pytest.raises(od.InputError):
        od.solve(model)


# Rows and blocks


@every
def test_a_row_added_edited_deactivated_and_deleted(form):
    model = built(form)
    model.extra = pyo.Constraint(expr=at_most(model, "s", 5))
    assert sold(model) == near(5)
    model.extra.set_value(at_most(model, "s", 7))
    assert sold(model) == near(7)
    model.extra.deactivate()
    assert sold(model) == near(8)
    model.extra.activate()
    assert sold(model) == near(7)
    del model.extra
    assert od.solve(model).objective == best(form)


@defaults
def test_a_mutable_parameter(form):
    model = built(form)
    model.most = pyo.Param(initialize=2, mutable=True)
    model.extra = pyo.Constraint(expr=at_most(model, "s", model.most))
    assert sold(model) == near(2)
    model.most = 7
    assert sold(model) == near(7)


LOOSENINGS = {
    "row edited": lambda model: model.cap.rows["s"].set_value(at_most(model, "s", 8)),
    "row deactivated": lambda model: model.cap.rows["s"].deactivate(),
    "row deleted": lambda model: model.cap.rows.__delitem__("s"),
    "rows deleted": lambda model: model.cap.del_component("rows"),
    "block deactivated": lambda model: model.cap.deactivate(),
    "block deleted": lambda model: model.del_component("cap"),
}


@pytest.mark.parametrize("kind", MECHANISMS)
@pytest.mark.parametrize("edit", LOOSENINGS)
def test_a_rule_loosened(kind, edit):
    model = built(f"{kind}-default", Cap())
    LOOSENINGS[edit](model)
    if "block" not in edit:
        with refused("cap was edited"):
            od.solve(model)
    else:
        result = od.solve(model)
        assert result.objective == best(kind) and any("cap" in warning for warning in result.warnings)


@priced
def test_balance_taken_away_is_refused(form):
    model = built(form)
    model.balance.rows.deactivate()
    with loosening(form, "balance"):
        od.solve(model)


@priced
def test_the_limit_rule_taken_away_is_refused(form):
    model = built(form, bounds=(15, 20))
    name = {"auction": "in_the_money", "batch": "limit_or_rest", "mine": "limit_price"}[form.split("-")[0]]
    model.component(name).deactivate()
    with loosening(form, name):
        od.solve(model)


@defaults
def test_a_rule_added_as_a_block_holds_and_is_audited(form):
    model = built(form)
    model.cap = od.rule_block(Cap())
    result = od.solve(model)
    assert result.fills["s"] == near(3) and "cap" in result.rules
    assert result.explain("s").cause == "rule"


@defaults
def test_an_orders_block_deactivated_is_refused(form):
    model = built(form)
    model.orders["b2"].deactivate()
    with refused("'b2' is deactivated"):
        od.solve(model)


@defaults
def test_an_orders_block_deleted_is_refused(form):
    model = built(form)
    del model.orders["b2"]
    with refused("was deleted"):
        od.solve(model)


@every
def test_a_users_disjunction(form):
    model = built(form)
    model.either = Disjunction(expr=[[at_most(model, "s", 3)], [at_most(model, "b2", 0)]])
    assert sold(model) == near(6)
    model.either.disjuncts[1].more = pyo.Constraint(expr=at_most(model, "s", 2))
    assert sold(model) == near(3)


@defaults
def test_a_users_disjunction_switched_off(form):
    model = built(form)
    model.extra = pyo.Block()
    model.extra.either = Disjunction(expr=[[at_most(model, "s", 3)], [at_most(model, "b2", 0)]])
    assert sold(model) == near(6)
    model.extra.deactivate()
    assert od.solve(model).objective == best(form)


@priced
def test_a_users_disjunction_follows_the_bounds(form):
    model = built(form, bounds=(2, 5))
    model.either = Disjunction(expr=[[model.instruments["X"].price <= 4], [at_most(model, "s", 7)]])
    assert sold(model) == 0
    bound(model, "X", 2, 20)
    with widening(form):
        assert sold(model) == near(7)


@defaults
def test_rows_that_cannot_hold(form):
    model = built(form)
    model.extra = pyo.Constraint(expr=model.orders["s"].traded <= -1)
    with pytest.raises(od.InfeasibleError):
        od.solve(model)
    del model.extra
    assert od.solve(model).objective == best(form)


# The book, empty rules, generated rows and duals

CHANGES = {
    "amended": lambda book: book.amend("s", quantity=3),
    "cancelled": lambda book: book.cancel("b2"),
    "bounds": lambda book: book.declare("X", bounds=(3, 4)),
    "condition": lambda book: book.require(od.OneCancelsOther("b1", "b2")),
    "balances": lambda book: setattr(book, "balances", {"nobody": {"X": 1}}),
}


@pytest.mark.parametrize("kind", MECHANISMS)
@pytest.mark.parametrize("change", CHANGES)
def test_a_book_changed_after_build_is_refused(kind, change):
    for whose in ("user", "model"):
        book = market(kind)
        model = od.build(book, MECHANISMS[kind])
        CHANGES[change](book if whose == "user" else model.book)
        with pytest.raises(od.InputError, match="book"):
            od.solve(model)


def _yields(self, block, model):
    yield "s", at_most(model, "s", 3)


def _adds(self, block, run):
    block.rows["s"] = at_most(run.model, "s", 3)


EMPTY_RULES = {
    "no method": {},
    "misspelt": {"biuld": Cap.build},
    "returns": {"build": lambda self, block, model: at_most(model, "s", 3)},
    "yields": {"build": _yields},
    "a bare relation": {"build": lambda self, block, model: setattr(block, "cap", at_most(model, "s", 3))},
    "search keeps its row": {"search": _adds},
}


@pytest.mark.parametrize("kind", ["batch", "mine"])
@pytest.mark.parametrize("mistake", EMPTY_RULES)
def test_a_rule_that_adds_nothing_is_refused(kind, mistake):
    rule = type("Empty", (od.Rule,), EMPTY_RULES[mistake])()
    with refused("Empty|empty"):
        od.solve(built(f"{kind}-default", rule))


class Lazy(od.Rule):
    """s sells at most 3, once it is found to sell more."""

    def search(self, block, run):
        if run.model.orders["s"].filled() > 3 + 1e-6:
            yield "s", at_most(run.model, "s", 3)


@every
def test_generated_rows(form):
    model = built(form, Lazy())
    assert sold(model) == near(3)
    model.lazy.deactivate()
    assert od.solve(model).objective == best(form)


@pytest.mark.parametrize("make", [lambda: od.build(example_3()), lambda: built("mine-default", Lazy())])
def test_a_model_with_generated_rows_says_so_when_it_leaves(make, tmp_path):
    with pytest.warns(od.IncompleteModelWarning):
        pyo.SolverFactory("highs").solve(make())
    with pytest.warns(od.IncompleteModelWarning):
        make().write(str(tmp_path / "pyomo.lp"))
    for name in ("model.lp", "model.mps"):
        od.write_lp(make(), tmp_path / name)
        assert "incomplete" in (tmp_path / name).read_text()
    assert "incomplete" in str(od.inspect(make()))


@priced
def test_pyomo_solves_the_model_as_edited(form):
    model = built(form, bounds=(2, 5))
    bound(model, "X", 2, 20)
    with widening(form):
        pyo.SolverFactory("highs").solve(model)
        assert model.orders["s"].filled() == near(8)


@pytest.mark.parametrize("stages", [[], [od.MostVolume()]], ids=["one stage", "two"])
def test_duals_follow_the_edits(stages):
    mechanism = od.Mechanism(rules=[od.Balance()], stages=[od.Stage("welfare", welfare), *stages])
    model = od.build(market("options"), mechanism)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    od.solve(model)
    assert model.dual[model.balance.rows["X"]] == near(11)
    model.extra = pyo.Constraint(expr=model.orders["s"].fill <= 3)
    od.solve(model)
    assert (model.dual[model.balance.rows["X"]], model.dual[model.extra]) == near((12, 4))


@defaults
def test_a_users_row_gets_a_dual(form):
    model = built(form)
    model.extra = pyo.Constraint(expr=at_most(model, "s", 3))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    od.solve(model)
    assert model.extra in model.dual


# Cuts and searches never change an answer

SEEDS = range(*map(int, os.environ.get("OPTDSL_EDIT_SEEDS", "0:18").split(":")))


def random_case(seed):
    draw = random.Random(seed)
    kind = ("auction", "batch", "options")[seed % 3]
    if kind == "auction":
        book = od.generate.auction_book(2, draw.randint(5, 9), eagerness=0.2, seed=seed)
        gone = [od.Priority, od.ProRata, od.LeastSurplus, od.MostVolume, od.Balance]
        more = [od.MaxOrders(3)]
    elif kind == "batch":
        book = od.generate.batch_book(3, draw.randint(5, 9), seed=seed)
        gone = [od.Balance, od.LimitPrice]
        more = [od.Priority(), od.ProRata(), od.MaxOrders(3)]
    else:
        book = random_options(seed, draw.choice([1, 1, 2]), draw.randint(5, 8))
        gone = [od.MostVolume, od.NoLoss]
        more = [od.Priority(), od.ProRata(), od.MaxOrders(3), od.Lots(1)]
    gone = [part for part in gone if draw.random() < 0.2]
    more = [part for part in more if draw.random() < 0.2]
    return book, MECHANISMS[kind].without(*gone).plus(*more)


def random_edit(model, rules, draw):
    """Make one edit, if it applies to this model, and give its name."""
    order, other = (model.orders[id] for id in draw.sample(sorted(model.orders), 2))
    names = [name for name in sorted(model.book.listings) if name != model.book.terms.reference]
    edit = draw.choice(["widen", "narrow", "fix", "row", "force", "objective", "flip", "rule", "rule's row", "either"])
    block = model.component(draw.choice(rules or ["none"]))
    name = draw.choice(names)
    label = f"extra{draw.random()}"
    if edit in ("widen", "narrow"):
        edit_price_bounds(model, edit, name)
    elif edit in ("rule", "rule's row"):
        edit_rule(block, edit, draw)
    else:
        edit_orders(model, edit, order, other, label)
    return edit


def edit_price_bounds(model, edit, name):
    if not model.instruments.priced:
        return
    level = model.instruments[name].level
    low, high = level.bounds
    if low is None or high is None:
        return
    step = (high - low) / 4
    if edit == "widen":
        level.bounds = (low - abs(low) / 2, high + 4 * step)
    else:
        level.bounds = (low + step, high - step)


def edit_rule(block, edit, draw):
    if block is None:
        return
    if edit == "rule":
        block.deactivate()
    elif len(block.rows):
        key = draw.choice(sorted(block.rows, key=str))
        block.rows[key].deactivate()


def edit_orders(model, edit, order, other, label):
    if edit == "fix":
        order.traded.fix(0)
    elif edit == "row":
        model.add_component(label, pyo.Constraint(expr=order.traded <= order.offered / 2))
    elif edit == "force":
        model.add_component(label, pyo.Constraint(expr=order.traded >= order.offered / 10))
    elif edit == "objective" and model.component("extra") is None:
        model.extra = pyo.Objective(expr=2 * order.traded - other.traded, sense=pyo.maximize)
    elif edit == "flip":
        first(model).set_value(first(model).expr - 3 * order.traded)
    elif edit == "either":
        model.add_component(label, Disjunction(expr=[[order.traded <= 0], [other.traded <= 0]]))


class Outcome(NamedTuple):
    status: str
    detail: list[float] | str
    """The stages' values, or the error."""
    edits: list[str]


def agree(one, other):
    if one.status != other.status:
        return False
    if one.status == "refused":
        return True
    return one.status in ("optimal", "infeasible") and one.detail == near(other.detail, 1e-4)


def outcome(book, mechanism, seed):
    draw = random.Random(-seed)
    edits = []
    try:
        model = od.build(book, mechanism)
        rules = [rule.name for rule in mechanism.rules(book)]
        edits += [random_edit(model, rules, draw) for _ in range(draw.randint(0, 3))]
        result = od.solve(model, time_limit=20)
    except od.InputError as error:
        return Outcome("refused", str(error), edits)
    except od.InfeasibleError:
        return Outcome("infeasible", [], edits)
    except Exception as error:
        return Outcome("crashed", repr(error)[:200], edits)
    return Outcome(result.status, [stage.value for stage in result.stages], edits)


def test_the_default_agrees_with_the_model_stripped_of_cuts_and_searches():
    wrong = []
    refusals = 0
    for seed in SEEDS:
        book, mechanism = random_case(seed)
        quick = outcome(book, mechanism, seed)
        plain = outcome(book, mechanism.without(od.Cut, od.Search), seed)
        if quick.status == "refused":
            refusals += 1
        if not agree(quick, plain):
            wrong.append(f"seed {seed}, {mechanism!r}: {quick} against {plain.status}, {plain.detail}")
    assert not wrong, "\n".join(wrong)
    assert refusals < len(SEEDS) / 4
