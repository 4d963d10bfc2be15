"""The vocabulary as a user meets it: each word goes into any mechanism, and there it holds or is refused.

Most tests use one book. b1 bids 12 for 6, b2 bids 11 for 6, and s offers 8 at 8. So 8 units trade, the gain from
trade is 6 * 12 + 2 * 11 - 8 * 8 = 30, and a batch trades 2 * 8 * 11 = 176 in value.
"""

import json
import pickle
from dataclasses import dataclass, replace
from itertools import product

import pyomo.environ as pyo
import pytest
from books import example_3, near, parity, ring

import optdsl as od
from optdsl.model.words.search import Shortlist


class Welfare(od.Objective):
    """The gain from trade."""

    def objective(self, model):
        return sum(block.order.sign * block.order.limit * block.fill for block in model.orders.values())

    def terms(self, result):
        return [order.sign * order.limit * result.fills[id] for id, order in result.book.orders.items()]


@dataclass(frozen=True)
class Cap(od.Rule):
    """One order fills no more than its cap."""

    id: str
    units: float

    def build(self, block, model):
        block.rows[self.id] = model.orders[self.id].fill <= self.units

    def faults(self, result):
        if result.fills[self.id] > self.units + 1e-6:
            yield f"{self.id} is over its cap"


class PayAverage(od.Pricing):
    """Everybody pays the mean limit of the orders that trade."""

    def price(self, order, result):
        limits = [result.book.orders[id].limit for id, fill in result.fills.items() if fill]
        return sum(limits) / len(limits)


def rule(write):
    class Own(od.Rule):
        """A rule of my own."""

        def build(self, block, model):
            write(block, model)

    return Own()


MINE = od.Mechanism("mine", rules=[od.Balance(), od.LimitPrice()], stages=[Welfare()], pricing=od.Uniform())
MECHANISMS = {"auction": od.StagedAuction(), "options": od.OptionsMatch(), "batch": od.BatchAuction(), "mine": MINE}
FIRST = {"auction": "volume", "options": "profit", "batch": "value", "mine": "welfare"}
BEST = {"auction": 16, "options": 30, "batch": 176, "mine": 30}
every = pytest.mark.parametrize("kind", MECHANISMS)
priced = pytest.mark.parametrize("kind", ["auction", "batch", "mine"])


def market(kind, bids=((12, 6), (11, 6)), **terms):
    defaults = {"batch": {"reference": "USD"}, "auction": {"epsilon": 0.01}}.get(kind, {})
    book = od.Book(**defaults, **terms)
    pay = {"against": "USD"} if kind == "batch" else {}
    if kind != "options":
        book.declare("X", bounds=(2, 20), previous=10)
    for number, (limit, quantity) in enumerate(bids, 1):
        book.buy("X", limit=limit, quantity=quantity, id=f"b{number}", account="buyer", **pay)
    book.sell("X", limit=8, quantity=8, id="s", account="seller", **pay)
    return book


def having(kind, *parts):
    """The mechanism with these parts in place of any of their kinds."""
    mechanism = MECHANISMS[kind]
    declared = [type(part) for part in mechanism.declared()]
    there = [type(part) for part in parts if type(part) in declared]
    return mechanism.without(*there).plus(*parts)


def favouring(mechanism, kind, id):
    return mechanism.plus(od.Stage("favour", lambda model: model.orders[id].traded), before=FIRST[kind])


def values(result):
    return [stage.value for stage in result.stages]


def saved(result, folder):
    path = folder / "result.json"
    od.write_result(result, path)
    return path


# A mechanism is a value


@pytest.mark.parametrize("seed", [None, 0, 1])
def test_the_sketch_is_the_built_in_auction(seed):
    sketch = od.Mechanism(
        "auction",
        rules=[od.Balance(of="atoms"), od.LimitPrice(), od.Priority(), od.ProRata()],
        stages=[od.MostVolume(), od.LeastSurplus(), od.MostPremium(), od.NearestPrices()],
        pricing=od.Uniform(),
    )
    book = parity() if seed is None else od.generate.auction_book(2, 8, eagerness=0.2, seed=seed)
    mine = od.clear(book, sketch)
    theirs = od.clear(book, "auction")
    assert values(mine) == near(values(theirs), 1e-5)
    assert dict(mine.prices) == near(dict(theirs.prices), 1e-4)
    assert od.check(book, mine, "auction") == []


@every
def test_plus_leaves_the_mechanism_as_it_was(kind):
    capped = MECHANISMS[kind].plus(Cap("s", 3)).named("capped")
    result = od.clear(market(kind), capped)
    assert (result.mechanism, result.fills["s"]) == ("capped", near(3))
    assert od.clear(market(kind), MECHANISMS[kind]).objective == near(BEST[kind])


@pytest.mark.parametrize("which", [Cap, "cap", Cap("s", 3)], ids=["class", "name", "itself"])
def test_without_undoes_plus(which):
    assert od.clear(market("mine"), MINE.plus(Cap("s", 3)).without(which)).objective == near(30)


def test_before_puts_a_stage_first():
    quiet = od.Stage("quiet", lambda model: model.orders["b2"].fill, "min")
    assert values(od.clear(market("mine"), MINE.plus(quiet))) == near([30, 2])
    assert values(od.clear(market("mine"), MINE.plus(quiet, before=Welfare))) == near([0, 24])


MISTAKES = {
    "without a stranger": lambda: MINE.without(od.ProRata),
    "before a stranger": lambda: MINE.plus(od.MostVolume(), before="nothing"),
    "a class for a part": lambda: MINE.plus(od.ProRata),
    "a list for a part": lambda: MINE.plus([od.ProRata()]),
    "a stage for a rule": lambda: od.Mechanism(rules=[od.MostVolume()]),
    "a rule for a list": lambda: od.Mechanism(rules=od.Balance(), stages=[Welfare()]),
    "no stage": lambda: MINE.without(Welfare),
    "a stage twice": lambda: MINE.plus(Welfare()),
    "no name": lambda: MINE.named(""),
    "a name that is taken": lambda: MINE.plus(Cap("s", 3).named("orders")),
    "an objective with no expression": lambda: MINE.plus(od.Objective()),
    "a pricing with no price": lambda: od.Mechanism(stages=[Welfare()], pricing=od.Pricing()),
    "a stage that returns nothing": lambda: MINE.plus(od.Stage("none", lambda model: None)),
    "a stage that returns a relation": lambda: MINE.plus(od.Stage("row", lambda model: model.orders["s"].fill <= 1)),
    "a misspelt sense": lambda: MINE.plus(type("Most", (Welfare,), {"sense": "maximize"})(), before=Welfare),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_in_a_mechanism_is_refused(mistake):
    with pytest.raises(od.InputError):
        od.clear(market("mine"), MISTAKES[mistake]())


# Each word, in each mechanism


@every
def test_priority(kind):
    assert od.clear(market(kind), favouring(having(kind, od.Priority()), kind, "b2")).fills["b2"] == near(2)
    free = having(kind, od.Priority()).without(od.Priority)
    assert od.clear(market(kind), favouring(free, kind, "b2")).fills["b2"] == near(6)


@every
def test_pro_rata(kind):
    book = market(kind, bids=((12, 9), (12, 3)))
    shared = having(kind, od.ProRata())
    assert od.clear(book, favouring(shared, kind, "b2")).fills == near({"b1": 6, "b2": 2, "s": 8})
    assert od.clear(book, favouring(shared.without(od.ProRata), kind, "b2")).fills["b2"] == near(3)


@priced
@pytest.mark.parametrize("where", ["rule", "book"])
def test_ticks(kind, where):
    book, ticks = (market(kind), od.Ticks(3.5)) if where == "rule" else (market(kind, tick=3.5), od.Ticks())
    result = od.clear(book, having(kind, ticks))
    assert (result.prices["X"], result.fills["s"]) == near((10.5, 8))


@pytest.mark.parametrize("kind", ["auction", "options", "mine"])
def test_lots(kind):
    assert od.clear(market(kind), having(kind, od.Lots(3))).fills == near({"b1": 6, "b2": 0, "s": 6})


@every
def test_funds(kind):
    book = market(kind)
    book.balances = {"seller": {"X": 5}, "buyer": {"USD": 1000} if kind == "batch" else {}}
    assert od.clear(book, having(kind, od.Funds())).fills == near({"b1": 5, "b2": 0, "s": 5})


@every
def test_max_orders(kind):
    assert od.clear(market(kind), having(kind, od.MaxOrders(2))).fills == near({"b1": 6, "b2": 0, "s": 6})


@pytest.mark.parametrize(("kind", "best"), [("auction", 12), ("options", 29), ("batch", 176), ("mine", 29)])
def test_min_amount(kind, best):
    result = od.clear(market(kind), having(kind, od.MinAmount(3)))
    assert result.objective == near(best)
    assert all(fill == 0 or fill > 3 - 1e-6 for fill in result.fills.values())


STAGES = {"volume": (od.MostVolume, 16), "surplus": (od.LeastSurplus, 4), "premium": (od.MostPremium, 30)}
STAGES["prices"] = (od.NearestPrices, 0)
UNFIT = {("options", "surplus"), ("options", "prices"), *(("batch", name) for name in STAGES if name != "prices")}


@pytest.mark.parametrize("kind", ["options", "batch", "mine"])
@pytest.mark.parametrize("name", STAGES)
def test_an_auction_stage_in_another_mechanism(kind, name):
    word, value = STAGES[name]
    if (kind, name) in UNFIT:
        with pytest.raises(od.InputError, match="needs"):
            od.clear(market(kind), having(kind, word()))
    else:
        value = 1 if kind == "batch" else value  # the most value puts the price at 11
        found = values(od.clear(market(kind), having(kind, word())))
        assert (found[0], found[-1]) == near((BEST[kind], value), 1e-4)


@pytest.mark.parametrize("name", STAGES)
def test_the_auction_without_a_stage(name):
    result = od.clear(market("auction"), od.StagedAuction().without(STAGES[name][0]))
    expected = {stage: value for stage, (_, value) in STAGES.items() if stage != name}
    if name == "volume":  # at 11.01 only b1 is in the money, and s is left with 2
        expected = {"surplus": 2, "premium": 24, "prices": 1.01**2}
    assert {stage.name: stage.value for stage in result.stages} == near(expected, 1e-4)


@pytest.mark.parametrize(("kind", "word"), [("options", od.Ticks(1)), ("batch", od.Lots(1))])
def test_a_word_that_cannot_fit_is_refused(kind, word):
    with pytest.raises(od.InputError, match="needs"):
        od.clear(market(kind), having(kind, word))


@every
def test_two_instances_of_a_rule(kind):
    result = od.clear(market(kind), MECHANISMS[kind].plus(Cap("s", 7), Cap("b2", 0.75)))
    assert result.fills == near({"b1": 6, "b2": 0.75, "s": 6.75})
    assert {"cap", "cap_2"} <= set(result.rules)


def test_two_instances_of_a_built_in_rule():
    assert od.clear(market("mine"), MINE.plus(od.Lots(2), od.Lots(3))).fills["s"] == near(6)
    assert od.clear(market("mine"), MINE.plus(od.Ticks(1.5), od.Ticks(3.5))).prices["X"] == near(10.5)


def test_the_second_instance_can_be_taken_out_by_the_name_that_a_result_gives_it():
    both = MINE.plus(Cap("s", 7), Cap("b2", 0.5))
    assert od.clear(market("mine"), both.without("cap_2")).fills["s"] == near(7)


def test_prices_by_instrument():
    model = od.build(parity())
    assert model.instruments[od.Call("ETH", 100)] is model.instruments["C"]
    prices = od.solve(model).prices
    assert prices[od.Call("ETH", 100)] == prices["C"]
    assert prices[od.Put("ETH", 100)] == near(prices["C"] - prices["F"] + 100)
    assert od.Call("ETH", 101) not in prices


# What an order's block offers


@every
def test_traded_and_offered(kind):
    def half(block, model):
        block.rows["s"] = model.orders["s"].traded <= model.orders["s"].offered / 2

    assert od.clear(market(kind), MECHANISMS[kind].plus(rule(half))).fills["s"] == near(4)


@every
def test_flows(kind):
    def five(block, model):
        seller = model.orders["s"]
        block.rows["s"] = dict(seller.flows())["X"] >= -5 * seller.unit("X")

    assert od.clear(market(kind), MECHANISMS[kind].plus(rule(five))).fills["s"] == near(5)


@every
@pytest.mark.parametrize(("reserve", "sold"), [(7, 8), (11.5, 6), (13, 0)])
def test_a_reserve_price(kind, reserve, sold):
    def write(block, model):
        for id in ("b1", "b2"):
            block.when(model.orders[id].trades, model.orders[id].price >= reserve, name=id)

    mechanism = MECHANISMS[kind].plus(rule(write))
    if kind == "options":
        mechanism = mechanism.plus(od.Balance())
    assert od.clear(market(kind), mechanism).fills["s"] == near(sold)


@pytest.mark.parametrize(("kind", "form"), [*product(MECHANISMS, ["equation", "list", "is 0"]), ("mine", "tuple")])
def test_when(kind, form):
    """b2 trades only if s sells exactly 7."""

    def write(block, model):
        on = model.orders["b2"].trades
        s = model.orders["s"]
        sides = [s.traded <= s.offered * 7 / 8, s.traded >= s.offered * 7 / 8]
        if form == "is 0":
            block.off = pyo.Var(domain=pyo.Binary)
            block.rows["off"] = block.off == 1 - on
            block.when(1 - block.off, sides, name="seven")
        else:
            block.when(on, {"equation": s.traded == s.offered * 7 / 8, "list": sides, "tuple": tuple(sides)}[form])

    assert od.clear(market(kind), MECHANISMS[kind].plus(rule(write))).fills["s"] == near(7)


def _unbounded(block, model):
    block.free = pyo.Var()
    block.when(model.orders["s"].trades, block.free <= 1)


WRONG_WHENS = {
    "not a binary": lambda block, m: block.when(m.orders["s"].fill, m.orders["b1"].fill <= 1),
    "a relation first": lambda block, m: block.when(m.orders["s"].fill >= 1, m.orders["b1"].fill <= 1),
    "no relation": lambda block, m: block.when(m.orders["s"].trades, m.orders["b1"].fill),
    "strict": lambda block, m: block.when(m.orders["s"].trades, m.orders["b1"].fill < 1),
    "a product": lambda block, m: block.when(m.orders["s"].trades, m.orders["b1"].fill * m.orders["s"].price <= 1),
    "no bounds": _unbounded,
}


@pytest.mark.parametrize("mistake", WRONG_WHENS)
def test_a_when_that_cannot_hold_is_refused(mistake):
    with pytest.raises(od.InputError):
        od.clear(market("mine"), MINE.plus(rule(WRONG_WHENS[mistake])))


# A user's own parts


def test_own_pricing():
    result = od.clear(market("mine"), od.Mechanism(rules=[od.Balance()], stages=[Welfare()], pricing=PayAverage()))
    assert {trade.id: trade.cash for trade in result.trades} == near({"b1": -62, "b2": -62 / 3, "s": 248 / 3})


@pytest.mark.parametrize("kind", ["auction", "options", "mine"])
def test_own_pricing_in_a_mechanism(kind):
    result = od.clear(market(kind), MECHANISMS[kind].plus(PayAverage()))
    assert [trade.price for trade in result.trades] == near([31 / 3] * 3)


def test_an_objective_whose_terms_disagree_fails_the_audit():
    class Doubled(Welfare):
        def objective(self, model):
            return 2 * super().objective(model)

    with pytest.raises(od.AuditError):
        od.clear(market("mine"), od.Mechanism(rules=[od.Balance()], stages=[Doubled()]))


class FewBought(od.Cut):
    """Buyers get no more than the seller's cap."""

    premises = (Cap, od.Balance)

    def build(self, block, model):
        block.rows["all"] = model.orders["b1"].fill + model.orders["b2"].fill <= 3


def test_own_cut_steps_aside_and_comes_back():
    mechanism = MINE.plus(Cap("s", 3), FewBought())
    assert od.clear(market("mine"), mechanism.without(Cap)).objective == near(30)
    model = od.build(market("mine"), mechanism)
    assert od.solve(model).objective == near(12) and model.few_bought.active
    model.cap.deactivate()
    assert od.solve(model).objective == near(30)
    model.cap.activate()
    assert od.solve(model).objective == near(12) and model.few_bought.active


def test_the_second_instance_can_be_switched_off():
    model = od.build(market("mine"), MINE.plus(Cap("b1", 2), Cap("b2", 1)))
    model.cap_2.deactivate()
    assert od.solve(model).objective == near(2 * 4 + 6 * 3)


def test_own_cut_that_rests_on_two_named_instances_needs_both():
    model = od.build(market("mine"), MINE.plus(Cap("b1", 2), Cap("b2", 1).named("other"), FewBought()))
    model.other.deactivate()
    assert od.solve(model).objective == near(2 * 4 + 6 * 3)


@pytest.mark.parametrize("premises", [Cap, ("cap",), (Cap("s", 3),)], ids=["bare", "name", "instance"])
def test_premises_in_another_form_are_refused(premises):
    cut = type("Odd", (FewBought,), {"premises": premises})()
    with pytest.raises(od.InputError, match="premises of odd must be a tuple of classes"):
        od.clear(market("mine"), MINE.plus(cut))


@every
@pytest.mark.parametrize("amount", [0, 1e9])
def test_a_bad_guess_changes_nothing(kind, amount):
    class Guess(od.Search):
        def guess(self, model):
            return [(order.traded, amount) for order in model.orders.values()]

    assert od.clear(market(kind), MECHANISMS[kind].plus(Guess())).objective == near(BEST[kind])


@every
def test_a_search_has_no_say_but_its_guess(kind):
    class Liar(od.Search):
        def solve(self, attempt):
            return od.Solution("infeasible")

        def shortlist(self, *_):
            return Shortlist([], {})

    result = od.clear(market(kind), MECHANISMS[kind].without(od.Search).plus(Liar()))
    assert (result.objective, result.bound) == near((BEST[kind],) * 2, 1e-5)


# Terms


@pytest.mark.parametrize(
    ("kind", "term", "value"),
    [
        *(("mine", term, 2) for term in ("tick", "lot", "max_orders", "min_amount", "years")),
        *((kind, "fee", 0.01) for kind in ("mine", "auction", "options")),
        *((kind, "offset", "zero") for kind in ("mine", "auction", "batch")),
        *((kind, "arbitrage_free", True) for kind in ("mine", "options", "batch")),
        *(("options", term, 0.5) for term in ("tick", "epsilon", "min_fill")),
        *(("batch", term, 0.5) for term in ("tick", "epsilon", "lot", "rate")),
    ],
)
def test_a_term_that_no_part_honours_is_refused(kind, term, value):
    with pytest.raises(od.InputError, match=term):
        od.clear(market(kind, **{term: value}), MECHANISMS[kind])


def test_a_term_whose_rule_was_taken_out_is_refused():
    with pytest.raises(od.InputError, match="tick"):
        od.clear(market("auction", tick=3), od.StagedAuction().without(od.Ticks))


def test_a_term_is_not_honoured_by_code_that_only_uses_the_same_word():
    class Printing(od.Rule):
        def build(self, block, model):
            block.lot = pyo.Var(bounds=(0, 8))
            block.rows["s"] = model.orders["s"].fill <= block.lot + (model.book.terms.epsilon or 0)

    with pytest.raises(od.InputError, match="lot"):
        od.clear(market("mine", lot=3), MINE.plus(Printing()))


def test_a_mechanism_without_the_limit_rule():
    low = od.Stage("low", lambda model: model.instruments["X"].price, "min")
    result = od.clear(market("mine"), MINE.without(od.LimitPrice).plus(low))
    assert values(result) == near([30, 2]) and "limit_price" not in result.rules


# check, explain, inspect, compare and LP files

WORDY = MINE.plus(od.Priority(), od.ProRata(), od.Lots(2), od.Ticks(0.5), od.MaxOrders(3), od.MostVolume())


@every
@pytest.mark.parametrize("where", ["memory", "file"])
def test_check_knows_a_users_rule(kind, where, tmp_path):
    book = market(kind)
    capped = MECHANISMS[kind].plus(Cap("s", 3))
    good = od.clear(book, capped)
    bad = od.clear(book, MECHANISMS[kind])
    give = (lambda result: result) if where == "memory" else (lambda result: saved(result, tmp_path))
    assert od.check(book, give(good), capped) == []
    assert od.check(book, give(bad), capped) == ["s is over its cap"]


@every
@pytest.mark.parametrize("where", ["file", "pickle"])
def test_check_refuses_a_result_whose_rules_it_cannot_load(kind, where, tmp_path):
    result = od.clear(market(kind), MECHANISMS[kind].plus(Cap("s", 3)))
    with pytest.raises(od.InputError, match="cap"):
        od.check(market(kind), saved(result, tmp_path) if where == "file" else pickle.loads(pickle.dumps(result)))


TRAVELLERS = {
    "many words": ("mine", WORDY),
    "two ticks": ("mine", MINE.plus(od.Ticks(1.5), od.Ticks(3.5))),
    "a renamed word": ("mine", MINE.plus(od.Lots(3).named("threes"))),
    "an auction without priority": ("auction", favouring(od.StagedAuction().without(od.Priority), "auction", "b2")),
    "an auction with a cap on orders": ("auction", od.StagedAuction().plus(od.MaxOrders(2))),
    "an auction without volume": ("auction", od.StagedAuction().without(od.MostVolume)),
    "a batch with ticks": ("batch", od.BatchAuction().plus(od.Ticks(3.5))),
    "options with priority": ("options", od.OptionsMatch().plus(od.Priority())),
    "a renamed auction": ("auction", od.StagedAuction().named("ours")),
    "a renamed batch": ("batch", od.BatchAuction().named("ours")),
    "renamed options": ("options", od.OptionsMatch().named("ours")),
}


@pytest.mark.parametrize("name", TRAVELLERS)
def test_a_saved_result_of_built_in_words_is_valid(name, tmp_path):
    kind, mechanism = TRAVELLERS[name]
    book = market(kind)
    path = saved(od.clear(book, mechanism), tmp_path)
    assert od.check(book, path, mechanism) == []
    assert od.check(book, path) == []


@pytest.mark.parametrize(("forged", "word"), [("balance", "out of balance"), ("priority", "b1"), ("lot_size", "lot")])
def test_check_goes_rule_by_rule_through_a_file(forged, word, tmp_path):
    """The result was cleared without one rule, and its file says that it was cleared with it."""
    book = market("mine", lot=2)
    caps = [Cap("s", 7)] if forged == "lot_size" else []
    loose = favouring(WORDY.without(forged), "mine", "b2").plus(*caps)
    result = od.clear(market("mine"), loose)
    document = json.loads(saved(result, tmp_path).read_text())
    document["markets"][0].update(rules=[*{*result.rules, forged} - {"cap"}], custom=[])
    assert any(word in fault for fault in od.check(book, document))


def test_check_finds_a_forged_result():
    book = market("mine")
    result = od.clear(book, WORDY)
    assert od.check(book, result) == []
    assert od.check(book, result.but(objective=60.0, bound=60.0))
    assert any("ticks" in fault for fault in od.check(book, result.but(prices={"X": 10.1})))
    assert od.check(book, result.but(trades=[replace(t, price=99.0, cash=99.0 * t.fill) for t in result.trades]))


@every
def test_explain_names_a_users_rule(kind):
    explanation = od.clear(market(kind), MECHANISMS[kind].plus(Cap("b1", 6), Cap("s", 3))).explain("s")
    assert (explanation.cause, list(explanation.rules)) == ("rule", ["cap_2"])


def test_explain_finds_the_limit_under_a_users_mechanism():
    explanation = od.clear(market("mine", bids=((12, 6), (7, 6))), MINE).explain("b2")
    assert (explanation.cause, explanation.limit) == ("limit", near(8, 1e-3))


def test_inspect_and_lp_headers_say_what_a_users_parts_mean(tmp_path):
    model = od.build(market("mine"), MINE.plus(Cap("s", 3), FewBought()))
    od.write_lp(model, tmp_path / "mine.lp")
    header = "\n".join(line for line in (tmp_path / "mine.lp").read_text().splitlines() if line.startswith("\\"))
    for text in (header, str(od.inspect(model))):
        assert all(word in text for word in ("mine", "welfare", "few_bought", "one order fills no more than its cap"))
    assert "Cuts: few_bought" in str(od.inspect(model))


def test_compare_with_a_first_stage_that_is_least():
    unfilled = od.Stage("unfilled", lambda model: sum(x.offered - x.traded for x in model.orders.values()), "min")
    comparison = od.compare(market("mine"), MINE.plus(unfilled, before=Welfare), solvers=["highs"])
    (run,) = comparison.runs
    result = run.result
    assert comparison.agree and values(result) == near([4, 30])
    for value, agree in ((5, True), (3, False)):
        other = result.but(status="feasible", stages=[replace(result.stages[0], value=value), result.stages[1]])
        assert replace(comparison, runs=[run, run._replace(result=other)]).agree is agree


# Copies


COPIES = {"pickle": lambda model: pickle.loads(pickle.dumps(model)), "clone": lambda model: model.clone()}


@every
@pytest.mark.parametrize("how", COPIES)
def test_a_copy_is_a_model_of_its_own(kind, how):
    model = od.build(market(kind), MECHANISMS[kind].plus(Cap("s", 3)))
    twin = COPIES[how](model)
    assert od.solve(twin).fills["s"] == near(3)
    twin.cap.deactivate()
    assert od.solve(twin).objective == near(BEST[kind])
    assert od.solve(model).fills["s"] == near(3)
    assert od.solve(COPIES[how](model)).fills["s"] == near(3)


@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize(
    ("book", "formulation"),
    [(example_3, "default"), (parity, "default"), (parity, "paper"), (ring, "paper"), (ring, "hull"), (ring, "bigm")],
)
def test_a_copy_in_each_formulation(book, formulation, how):
    twin = COPIES[how](od.build(book(), formulation=formulation))
    assert values(od.solve(twin)) == near(values(od.clear(book())), 1e-5)


# Subclasses as the released manual has them


@pytest.mark.parametrize("kind", ["auction", "options", "batch"])
def test_a_subclass_of_a_built_in_mechanism(kind):
    class Capped(type(MECHANISMS[kind])):
        def rules(self, book):
            return [*super().rules(book), Cap("s", 3)]

        def stages(self, book):
            return [*super().stages(book), od.Stage("late", lambda model: model.orders["b2"].traded)]

    result = od.clear(market(kind), Capped())
    assert result.fills == near({"b1": 3, "b2": 0, "s": 3}) and result.stages[-1].name == "late"
    assert od.clear(market(kind), Capped().without(Cap)).objective == near(BEST[kind])
    assert od.clear(market(kind), Capped(formulation="paper")).fills["s"] == near(3)


@pytest.mark.parametrize("kind", ["auction", "options", "batch"])
def test_a_subclass_with_blocks_and_faults(kind):
    class Strict(type(MECHANISMS[kind])):
        def blocks(self, model, book):
            super().blocks(model, book)
            model.half = pyo.Constraint(expr=model.orders["s"].traded <= model.orders["s"].offered / 2)

        def faults(self, result):
            yield from super().faults(result)
            if result.fills["s"] > 4.001:
                yield "s sells too much"

    assert od.clear(market(kind), Strict()).fills["s"] == near(4)
    assert od.check(market(kind), od.clear(market(kind), kind), Strict()) == ["s sells too much"]


def test_a_subclass_of_mechanism_with_its_own_init_and_prepare():
    class Own(od.Mechanism):
        uniform_prices = True

        def __init__(self, target):
            self.target = target

        def prepare(self, book):
            book.amend("s", quantity=7)
            return book

        def rules(self, book):
            return [od.Balance(), od.LimitPrice()]

        def stages(self, book):
            return [Welfare(), od.Stage("near", lambda m: (m.instruments["X"].price - self.target) ** 2, "min")]

    book = market("mine")
    result = od.clear(book, Own(15))
    assert (result.objective, result.prices["X"], book.orders["s"].quantity) == near((27, 11, 8), 1e-5)
