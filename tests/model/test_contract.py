"""The core goes by what a part declares: never by its class, its name or its code."""

import json
from dataclasses import dataclass

import pyomo.environ as pyo
import pytest
from books import near

import optdsl as od


def pair(mechanism=None, **terms):
    book = od.Book(mechanism, **terms)
    book.declare("X", bounds=(0, 20), previous=9)
    book.buy("X", limit=12, quantity=10, id="b")
    book.sell("X", limit=8, quantity=10, id="s")
    return book


def design(*rules, stage=None, pricing=None):
    stages = [stage or od.MostWelfare()]
    return od.Mechanism("mine", rules=[od.Balance(), *rules], stages=stages, pricing=pricing or od.PayAsBid())


def saved(result):
    return json.loads(json.dumps(result.to_dict()))


def gains(model):
    return sum(block.order.sign * block.order.limit * block.fill for block in model.orders.values())


class Cap(od.Rule):
    def build(self, block, model):
        block.rows["b"] = model.orders["b"].fill <= 5


# What a part provides


def test_a_users_twin_of_the_balance_gives_marginal_prices():
    class Even(od.Rule):
        provides = (od.Role.BALANCE,)

        def build(self, block, model):
            block.rows["X"] = model.orders["b"].fill - model.orders["s"].fill == 0

    book = pair()
    book.amend("s", quantity=15)
    twin = od.Mechanism("twin", rules=[Even()], stages=[od.MostWelfare()], pricing=od.Marginal())
    assert od.clear(book, twin).prices == {"X": 8}


def test_a_stage_that_is_money_gets_supporting_prices():
    book = pair()
    book.amend("s", quantity=15)
    result = od.clear(book, design(stage=od.Stage("gains", gains, money=True), pricing=od.Uniform()))
    assert result.prices == {"X": 8} and od.check(book, saved(result)) == []


def test_uniform_prices_that_nothing_ties_to_the_limits_are_refused():
    book = pair()
    book.declare("X", previous=1)
    untied = design(stage=od.MostVolume(), pricing=od.Uniform()).plus(od.NearestPrices())
    with pytest.raises(od.InputError, match="order 's' would trade past"):
        od.clear(book, untied)
    assert od.clear(book, untied.plus(od.LimitPrice())).prices == {"X": 8}


def test_a_design_without_its_limit_rule_says_who_trades_past_a_limit():
    book = pair()
    book.declare("X", previous=1)
    stages = [od.MostVolume(), od.NearestPrices()]
    whole = od.Mechanism("mine", rules=[od.Balance(), od.LimitPrice()], stages=stages, pricing=od.Uniform())
    assert "These orders trade past their limits: s." in od.clear(book, whole.without(od.LimitPrice)).warnings


def test_marginal_prices_refuse_a_stage_that_says_that_it_is_not_money():
    with pytest.raises(od.InputError, match="needs a first stage that is the welfare"):
        od.clear(pair(), design(stage=od.Stage("gains", gains, money=False), pricing=od.Marginal()))


def test_a_declaration_must_be_of_the_known_kinds():
    rule = type("Odd", (Cap,), {"provides": "balance"})()
    with pytest.raises(od.InputError, match="`provides` of odd"):
        od.clear(pair(), design(rule))


def test_market_orders_fill_first_under_any_welfare():
    book = pair()
    book.amend("s", quantity=20)
    book.buy("X", limit=None, quantity=5, id="market")
    assert od.clear(book, design(pricing=od.Marginal())).fills == {"b": 10, "s": 15, "market": 5}


# Promises


def test_a_subclass_keeps_a_promise_until_it_overrides_a_method():
    class Same(od.MostWelfare):
        pass

    class Net(od.MostWelfare):
        def objective(self, model):
            return super().objective(model) - 6 * model.orders["s"].trades

    assert (Same.formula, Same.poolable) == (od.MostWelfare.formula, True)
    assert (Net.formula, Net.poolable, Net.money) == ("", False, True)
    assert "6" in od.inspect(od.build(pair(), design(stage=Net()))).latex()


@pytest.mark.parametrize("poolable", [True, False])
def test_a_users_rule_can_keep_pooling(poolable, watch):
    class AtMost(od.Rule):
        def build(self, block, model):
            block.rows["all"] = sum(order.fill for order in model.orders.values()) <= 100

    AtMost.poolable = poolable
    book = od.Book("auction")
    for _ in range(150):
        book.buy("X", limit=12)
        book.sell("X", limit=8)
    shortlists = watch(od.Pooling, "_shortlist")
    assert list(od.clear(book, rules=[AtMost()]).fills.values()) == near([1 / 3] * 300)
    assert bool(shortlists[0]) == poolable


# Terms


class ByTick(od.Rule):
    def build(self, block, model):
        block.rows["b"] = model.orders["b"].fill <= model.book.terms.tick


def test_a_term_that_is_read_and_not_declared_draws_a_warning():
    result = od.clear(pair(tick=5), design(ByTick()))
    assert result.fills["b"] == 5
    assert [line for line in result.warnings if "tick" in line and "by_tick" in line]


def test_a_term_that_is_declared_draws_none():
    declared = type("Declared", (ByTick,), {"honours": ("tick",)})()
    assert not od.clear(pair(tick=5), design(declared)).warnings


def test_a_term_that_only_an_idle_method_mentions_is_refused():
    class Mentions(Cap):
        def describe(self, book):
            return book.terms.tick

    with pytest.raises(od.InputError, match="no use for tick"):
        od.build(pair(tick=5), design(Mentions()))


def test_a_rule_is_built_once_and_a_lost_row_draws_a_warning():
    calls = []

    class Loses(od.Rule):
        def build(self, block, model):
            calls.append(model.orders["b"].fill <= 5)

    result = od.clear(pair(), design(Loses()))
    assert len(calls) == 1 and "Loses.build adds nothing" in result.warnings[0]


def test_books_that_differ_in_a_term_are_not_combined():
    with pytest.raises(od.InputError, match="exercise"):
        od.combine(od.Book("options", exercise="american"), od.Book("options", exercise="european"))
    assert "rate" in od.combine(od.Book("options", rate=0.01), od.Book("options")).origin.notes[0]


def test_the_next_book_has_nothing_that_a_part_wrote_into_this_one():
    later = od.clear(pair("auction"), rules=[od.Ticks(2)]).next_book()
    assert later.terms.tick is None
    later = od.clear(swaps(), od.BatchAuction(free=["A"])).next_book()
    assert later.listings["B"].low is None


# Prices


class Reserve(od.Rule):
    def build(self, block, model):
        block.least = pyo.Param(initialize=10, mutable=True)
        for id, order in model.orders.items():
            block.when(order.trades, order.price >= block.least, name=id)


@pytest.mark.parametrize("pricing", ["marginal", "vcg"])
def test_a_rule_on_a_price_that_is_set_afterwards_is_refused(pricing):
    with pytest.raises(od.InputError, match=f"the pricing {pricing} sets it afterwards"):
        od.clear(pair("welfare", pricing=pricing), rules=[Reserve()])


@pytest.mark.parametrize("book", [pair("auction"), pair("welfare", pricing="uniform")], ids=["auction", "welfare"])
def test_when_follows_a_parameter(book):
    model = od.build(book, rules=[Reserve()])
    for least in (10, 11, 9.5):
        model.reserve.least.set_value(least)
        assert od.solve(model).prices["X"] == near(least)


def test_when_refuses_a_change_to_a_parameter_inside_its_relation():
    class Scaled(od.Rule):
        def build(self, block, model):
            block.weight = pyo.Param(initialize=1, mutable=True)
            block.when(model.orders["s"].trades, block.weight * model.orders["b"].fill <= 5)

    model = od.build(pair(), design(Scaled()))
    model.scaled.weight.set_value(3)
    with pytest.raises(od.InputError, match="weight has changed"):
        od.solve(model)


def test_a_pricings_questions_are_about_the_welfare_and_see_its_edits():
    answers = []

    class Asks(od.Pricing):
        def prices(self, solved):
            answers.extend([solved.dual(solved.model.balance.rows["X"]), solved.optimum()])
            solved.model.orders["b"].fill.fix(4)
            answers.append(solved.optimum())
            return {"X": 10}

    book = pair()
    book.buy("X", limit=None, quantity=1)
    od.clear(book, od.Welfare().plus(Asks()))
    assert answers == near([12, 9 * 12 - 10 * 8, 4 * 12 - 5 * 8])


# Names


@pytest.mark.parametrize("name", ["target", "face", "offset", "choices"])
@pytest.mark.parametrize("mechanism", ["auction", "welfare"])
def test_a_rule_may_have_a_name_that_other_models_use(mechanism, name):
    assert od.clear(pair(mechanism), rules=[Cap().named(name)]).fills["b"] == near(5)


def test_an_instrument_may_be_named_like_a_spread():
    book = od.Book("auction", epsilon=0.01)
    for name in ("A", "B", "A-B"):
        book.declare(name, bounds=(0, 100), previous=10)
    for what in ({"A": 1, "B": -1}, "A-B"):
        book.buy(what, limit=5)
        book.sell(what, limit=4)
    assert list(od.clear(book).fills.values()) == near([1] * 4)


def test_quotes_keep_the_no_loss_rules_settings_and_name():
    book = od.Book("options", offset="zero")
    book.sell(od.Call("X", 100), limit=3)
    book.buy(od.Forward("X", 100), limit=0)
    book.sell(od.Put("X", 100), limit=9)
    apart = od.OptionsMatch().without(od.NoLoss).plus(od.NoLoss(apart=True).named("safe"))
    put = od.Put("X", 100)
    assert od.quote(book, put)[put][1] == near(3)
    assert od.quote(od.build(book, apart), put)[put][1] == near(9)


def test_explain_takes_away_a_rule_whose_variable_a_stage_uses():
    class Start(od.Rule):
        def build(self, block, model):
            block.on = pyo.Var(domain=pyo.Binary)
            block.rows["s"] = model.orders["s"].fill <= 10 * block.on

    net = od.Stage("net", lambda model: gains(model) - 60 * model.start.on)
    assert od.clear(pair(), design(Start(), stage=net)).explain("s").rules == ["start"]


# What a result records


def swaps():
    book = od.Book("batch", reference="USD")
    for name in "AB":
        book.declare(name, previous=10)
        book.buy(name, against="USD", quantity=10, limit=12)
        book.sell(name, against="USD", quantity=10, limit=11)
    return book


def test_a_result_records_a_built_in_parts_settings():
    entry = saved(od.clear(swaps(), od.BatchAuction(free={"A"})))
    assert [part["settings"]["free"] for part in entry["parts"] if part["name"] == "held_prices"] == [["A"]]
    assert od.check(swaps(), entry) == []
    entry["parts"][2]["settings"]["free"] = ["B"]
    assert od.check(swaps(), entry)


def test_a_result_that_records_no_settings_is_not_held_to_guessed_ones():
    entry = saved(od.clear(swaps(), od.BatchAuction(free=["A"])))
    del entry["parts"]
    assert od.check(swaps(), entry) == []


@dataclass(frozen=True)
class Units(od.Objective):
    weight: float = 1

    def objective(self, model):
        return self.weight * sum(order.fill for order in model.orders.values())

    def terms(self, result):
        return [self.weight * fill for fill in result.fills.values()]


def test_a_users_objective_is_checked_or_named():
    entry = saved(od.clear(pair(), design(stage=Units(3))))
    assert od.check(pair(), entry) == []
    entry["objective"] = entry["bound"] = entry["stages"][0]["value"] = 1000
    assert od.check(pair(), entry)
    entry["parts"][1]["class"] = "elsewhere.Units"
    assert "objective" in od.check(pair(), entry).unchecked


def test_check_holds_trades_and_uplifts_to_a_users_pricing():
    class Flat(od.Pricing):
        def price(self, order, result):
            return 10

        def uplift(self, result):
            return {"s": 1}

    mine = design(pricing=Flat())
    honest = saved(od.clear(pair(), mine))
    assert od.check(pair(), honest, mine) == []
    dear = [{**trade, "price": 11, "cash": 1.1 * trade["cash"]} for trade in honest["trades"]]
    assert od.check(pair(), {**honest, "trades": dear, "payments": {"b": 110, "s": -110}}, mine)
    assert od.check(pair(), {**honest, "uplift": {"s": 2}, "budget": -2}, mine)


@pytest.mark.parametrize("mechanism", ["auction", design(stage=od.Stage("gains", gains))], ids=["auction", "own"])
def test_check_refuses_a_result_whose_parts_ignore_a_term_of_the_book(mechanism):
    entry = saved(od.clear(pair(), mechanism))
    with pytest.raises(od.InputError, match="no use for lot"):
        od.check(pair(lot=3), entry)


def test_check_names_a_term_that_is_left_to_a_part_which_does_not_declare_it():
    result = od.clear(pair(tick=5), design(ByTick()))
    assert "terms[tick]" in od.check(pair(tick=5), result).unchecked


def test_uniform_prices_support_a_money_stage_that_is_given_only_to_clear():
    book = od.Book()
    book.declare("X", bounds=(0, 20), previous=1)
    book.buy("X", limit=12, quantity=10, id="b")
    book.sell("X", limit=8, quantity=15, id="s")
    mechanism = od.Mechanism("mine", rules=[od.Balance()], stages=[od.MostVolume()], pricing=od.Uniform())
    gains = od.Stage("gains", lambda model: 12 * model.orders["b"].fill - 8 * model.orders["s"].fill, money=True)

    result = od.clear(book, mechanism, stages=[gains])

    assert result.fills == {"b": 10, "s": 10}
    assert result.prices == {"X": 8}  # the seller is part-filled


def two_orders():
    book = od.Book("welfare")
    book.buy("X", limit=12, quantity=10, id="b")
    book.sell("X", limit=8, quantity=15, id="s")
    return book


@pytest.mark.parametrize("base", [od.MostVolume, od.NearestPrices])
def test_a_subclass_may_name_its_solver_in_its_body(base):
    elsewhere = type("Elsewhere", (base,), {"solver": "nonesuch"})
    assert elsewhere(solver="highs").solver == "highs"
    with pytest.raises(od.InputError, match="nonesuch"):
        od.clear(two_orders(), "auction", stages=[elsewhere()])


def test_a_figure_without_terms_is_in_the_books_units():
    class Bought(od.Figure):
        def objective(self, model):
            return model.orders["b"].fill / 10

        def unit(self, model):
            return 10

    result = od.clear(two_orders(), od.Mechanism("mine", rules=[od.Balance()], stages=[Bought()]))
    assert result.objective == result.bought == 10


def test_a_users_figure_is_money_if_its_weights_are():
    class Gains(od.Figure):
        def objective(self, model):
            return 12 * model.orders["b"].fill - 8 * model.orders["s"].fill

    mechanism = od.Mechanism("mine", rules=[od.Balance()], stages=[Gains()], pricing=od.Marginal())
    assert od.clear(two_orders(), mechanism).prices == {"X": 8}


def test_another_sense_loses_the_formula():
    assert type("Least", (od.MostVolume,), {"sense": "min"}).formula == ""


def test_a_cut_cannot_change_the_book():
    class Cancelling(od.Cut):
        def prepared(self, book):
            book.cancel("b")
            return book

    assert od.clear(two_orders(), rules=[Cancelling()]).fills["b"] == 10


def test_a_rule_finds_the_book_in_a_model_that_was_composed_by_hand():
    class Half(od.Rule):
        def build(self, block, model):
            block.rows["b"] = model.orders["b"].fill <= model.book.orders["b"].size / 2

    model = pyo.ConcreteModel()
    model.orders = od.order_blocks(two_orders())
    model.half = od.rule_block(Half())
    model.most = pyo.Objective(expr=model.orders["b"].fill, sense=pyo.maximize)
    assert od.solve(model).fills["b"] == 5


def gains_of(model):
    return 12 * model.orders["b"].fill - 8 * model.orders["s"].fill


class GainsInTens(od.Objective):
    money = True

    def objective(self, model):
        return gains_of(model) / 10

    def unit(self, model):
        return 10


@pytest.mark.parametrize(("pricing", "paid"), [("marginal", (80, -80)), ("uniform", (80, -80)), ("vcg", (80, -120))])
def test_payments_are_in_the_books_units(pricing, paid):
    result = od.clear(two_orders(), od.Welfare(pricing), stages=[GainsInTens()])
    assert (result.payments["b"], result.payments["s"]) == pytest.approx(paid)
    assert not result.details.get("constrained")


def test_vcg_takes_a_first_stage_that_is_least():
    cost = od.Stage("cost", lambda model: -gains_of(model), "min", money=True)
    assert od.clear(two_orders(), od.Welfare("vcg"), stages=[cost]).payments == {"b": 80, "s": -120}


@pytest.mark.parametrize("pricing", ["marginal", "uniform"])
def test_a_second_balance_changes_no_price_or_is_refused_if_it_differs(pricing):
    twice = od.Welfare(pricing).plus(od.Balance())
    assert od.clear(two_orders(), twice).prices == {"X": 8}

    book = two_orders()
    book.buy(od.Put("X", 5), limit=2)
    book.sell(od.Put("X", 5), limit=1)
    with pytest.raises(od.InputError, match="balance and balance_2 differ"):
        od.clear(book, twice)


def test_marginal_prices_need_more_than_a_preliminary_stage():
    book = two_orders()
    book.buy("X", limit=None)
    with pytest.raises(od.InputError, match="needs a first stage that is the welfare"):
        od.clear(book, stages=[od.MarketOrdersFirst()])


def test_an_order_that_a_row_holds_past_its_limit_is_named():
    book = two_orders()
    book.sell("X", limit=20, quantity=5, id="dear")
    model = od.build(book, od.Welfare("uniform"))
    model.orders["dear"].fill.setlb(1)
    assert "These orders trade past their limits: dear." in od.solve(model).warnings


def test_a_batch_without_its_limit_rule_names_who_trades_past_a_limit():
    book = od.Book("batch", reference="A")
    book.declare("B", bounds=(1, 4))
    book.buy("B", against="A", limit=2.5, quantity=10, id="b")
    book.sell("B", against="A", limit=1.8, quantity=6)
    assert od.clear(book, od.BatchAuction().without(od.LimitPrice)).warnings == [
        "These orders trade past their limits: b."
    ]


def test_a_mechanism_with_no_stage_is_refused_before_its_searches():
    with pytest.raises(od.InputError, match="at least one stage"):
        od.clear(two_orders(), od.OptionsMatch().without("profit", "volume"))


def test_check_takes_a_result_whose_objective_was_not_its_first_stage():
    book = two_orders()
    book.mechanism = None
    result = od.clear(book, od.StagedAuction().without(od.MostVolume), stages=[od.MostWelfare()])
    assert result.measure == "surplus"
    assert od.check(book, result.to_dict()) == []
    assert od.check(book, {**result.to_dict(), "objective": result.objective + 1}) != []
