"""M.1: options on one stock."""

import math
import random
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from books import INSTALLED, example_1, near, random_options
from oracles import one_stock_profit, options_profit

import optdsl as od
from optdsl.api import one_market as single
from optdsl.api.one_market import open_engine
from optdsl.market.markets import discount
from optdsl.mechanisms.options.chain_lp import Chain, ChainLP
from optdsl.mechanisms.options.no_match import no_match_prices

both = pytest.mark.parametrize("formulation", ["default", "paper"])


def example_2(**terms):
    book = od.Book("options", quote_date="2019-01-23", **terms)
    for place, kind, strike, limit in [
        (book.buy, od.Call, 160, 14.1),
        (book.buy, od.Put, 80, 0.62),
        (book.sell, od.Call, 80, 74.2),
        (book.sell, od.Put, 160, 19.1),
    ]:
        place(kind("AAPL", strike, "2020-01-17"), limit=limit)
    return book


def mixed(seed, orders=7):
    draw = random.Random(seed)
    book = od.Book("options")

    def leg():
        kind = draw.choice([od.Call, od.Put, od.BinaryCall, od.BinaryPut, od.Forward])
        weight = draw.choice([1, 1, 1, 2, -1])
        return kind({"X": weight}, weight * draw.choice([0, 10, 10, 20, 30]))

    while len(book.orders) < orders:
        what = draw.choice([leg(), leg(), leg() - 2 * leg(), od.Asset("X") + leg()])
        value = sum(what.pays({"X": price}) for price in (5, 15, 25, 35)) / 4
        draw.choice([book.buy, book.sell])(
            what, limit=round(value + draw.uniform(-2, 2), 2), quantity=draw.randint(1, 2)
        )
    return book


@both
def test_the_papers_examples(formulation):
    first = od.clear(example_1(), formulation=formulation)
    second = od.clear(example_2(), formulation=formulation)
    assert (first.objective, first.offset, first.profit_without_offset) == (0.8, 40, 0)
    assert (second.objective, second.offset) == (1.42, -80)
    assert round(second.implied_rate, 4) == 0.0182
    assert any("only interest" in warning for warning in second.warnings)


def test_a_rate_discounts_the_offset():
    assert od.clear(example_2(rate=0.01)).objective == near(80 * math.exp(-0.01 * 359 / 365) - 78.58)
    assert od.clear(example_2(rate=0.02)).objective == 0
    with pytest.raises(od.InputError, match="time to expiry"):
        od.clear(example_1(rate=0.01))


@both
@pytest.mark.parametrize("seed", range(12))
def test_agrees_with_every_vertex(seed, formulation):
    book = random_options(seed)
    for offset in ("free", "zero"):
        result = od.clear(book, od.OptionsMatch(formulation, offset=offset))
        assert result.objective == near(options_profit(book, free=offset == "free"))


@both
@pytest.mark.parametrize("seed", range(20))
def test_binaries_forwards_and_legs_agree_with_a_grid(seed, formulation):
    book = mixed(seed)
    assert od.clear(book, formulation=formulation).objective == near(one_stock_profit(book), 1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_whole_lots_agree_with_enumeration(seed):
    book = mixed(seed, 6)
    result = od.clear(book, od.OptionsMatch(lot=1))
    assert result.objective == near(one_stock_profit(book, integer=True))
    assert all(fill == round(fill) for fill in result.fills.values())


def test_a_tie_takes_the_most_volume():
    book = od.Book("options")
    book.buy(od.Call("X", 10), limit=2, quantity=5)
    book.sell(od.Call("X", 10), limit=2, quantity=3)
    result = od.clear(book)
    assert (result.objective, list(result.fills.values())) == (0, [3, 3])


def test_surplus_has_a_certain_part_that_can_be_returned():
    book = od.Book("options")
    book.buy(od.Call("X", 110), limit=6, id="b")
    book.sell(od.Call("X", 100), limit=4, id="s")
    result = od.clear(book, od.OptionsMatch(return_surplus=True))
    assert result.certain_surplus == result.returned == 2
    assert [(point["price"], point["surplus"]) for point in result.state_surplus["points"]] == [
        (0, 0),
        (100, 0),
        (110, 10),
    ]
    assert [trade.price for trade in result.trades] == [4.8, 4.8]


@pytest.mark.parametrize("strikes", [8, 40])
@pytest.mark.parametrize("stale", [0, 0.3])
def test_state_prices_price_every_idle_order_out(strikes, stale):
    book = od.generate.option_chain(strikes=strikes, stale=stale, seed=2)
    result = od.clear(book)
    prices = {entry["state"]: entry["price"] for entry in result.state_prices}
    tail = prices.pop("slope", 0)
    assert sum(prices.values()) == near(1)
    gains = []
    for order in book.orders.values():
        option = order.legs[0][0]
        value = sum(price * option.pays({"X": state}) for state, price in prices.items()) + tail * (
            option.kind == "call"
        )
        gains.append(max(order.sign * (order.limit - value), 0))
    assert sum(gains) == near(result.objective)


@pytest.mark.parametrize("seed", range(12))
def test_the_quick_proof_of_no_match_agrees_with_the_model(seed, watch):
    shortlists = watch(od.Screening, "_shortlist")
    book = od.generate.option_chain(strikes=40, stale=0.02, seed=seed).copy(rate=0.002 * (seed % 2), years=1)
    full = od.solve(od.build(book))
    assert (no_match_prices(Chain.of(book), discount(book)) is None) == bool(full.trades)
    assert od.clear(book).objective == near(full.objective)
    assert bool(shortlists[0].ids) == bool(full.trades)


def test_the_quick_proof_steps_aside_for_a_users_rule(watch):
    class MustTrade(od.Rule):
        def build(self, block, model):
            block.rows["one"] = sum(order.fill for order in model.orders.values()) >= 1

    book = od.generate.option_chain(strikes=40)
    assert no_match_prices(Chain.of(book), discount(book))
    shortlists = watch(od.Screening, "_shortlist")
    assert od.clear(book, rules=[MustTrade()]).objective < 0
    assert shortlists == [None]


def test_quotes_are_the_bounding_portfolios():
    book = od.Book("options")
    book.sell(od.Call("X", 100), limit=10, id="low")
    book.sell(od.Call("X", 120), limit=2, id="high")
    book.sell(od.Call("X", 110), limit=7, id="dear")
    book.buy(od.Call("X", 120), limit=1.5, id="bid")
    quotes = od.quote(book)
    assert quotes[od.Call("X", 110)] == (1.5, 6)
    assert sorted(quotes.frontier) == ["bid", "high", "low"]
    assert od.quote(book, od.Call("X", 105))[od.Call("X", 105)] == (1.5, 8)
    assert od.quote(book, 4 * od.Call("X", 130)).quotes[0]["best_ask"] is None


@pytest.mark.parametrize("seed", range(6))
def test_a_quote_is_the_change_in_profit(seed):
    book = random_options(seed)
    option = od.Put("X", 17)
    bid, ask = od.quote(book, option)[option]
    base = options_profit(book)
    for place, limit, expected in (("buy", 1000, ask), ("sell", -1000, bid)):
        forced = book.copy()
        forced.place(place, option, limit=limit)
        assert expected == near((base + 1000 - options_profit(forced)) * (1 if place == "buy" else -1))


def test_quotes_keep_a_users_constraint_and_leave_the_model_as_it_was():
    book = od.Book("options")
    book.sell(od.Call("X", 100), limit=5, id="cheap")
    book.sell(od.Call("X", 100), limit=9, id="dear")
    model = od.build(book)
    model.cap = pyo.Constraint(expr=model.orders["cheap"].fill <= 0.5)
    before = od.inspect(model).table().rows
    assert od.quote(model)[od.Call("X", 100)] == (0, 7)
    assert od.inspect(model).table().rows == before


def test_what_cannot_be_matched_is_refused():
    book = example_1()
    book.buy(od.Call("DIS", 120), limit=None, id="any")
    with pytest.raises(od.InputError, match="'any' needs a limit"):
        od.clear(book)
    with pytest.raises(od.InputError, match="no use for tick"):
        od.clear(example_1(tick=1))


def test_expiries_never_cover_each_other():
    book = od.Book("options")
    book.buy(od.Call("X", 100, "2030-01-18"), limit=9)
    book.sell(od.Call("X", 100, "2029-01-19"), limit=5)
    with pytest.raises(od.InputError, match="several expiries"):
        od.clear(book)
    assert [result.objective for result in od.clear_all(book)] == [0, 0]


@pytest.mark.parametrize("solver", INSTALLED)
@pytest.mark.parametrize("conditions", [[], [od.AllOrNone()]])
def test_a_huge_pair_neither_hides_a_loss_nor_leaves_dust(solver, conditions):
    book = od.Book("options")
    book.buy(od.Call("X", 100), limit=5, quantity=1e7, id="b")
    book.sell(od.Call("X", 100), limit=4.99, quantity=1e7, id="s")
    book.buy(od.Call("X", 200), limit=4, id="naked")
    book.buy(od.Put("X", 50), limit=0.1, id="put", conditions=conditions)
    assert od.clear(book, solver=solver).fills == {"b": 1e7, "s": 1e7, "naked": 0, "put": 0}
    forged = {"fills": {"b": 1e7, "s": 1e7, "naked": 1}, "offset": 0, "objective": 100_004}
    assert "without end" in od.check(book, forged)[0]


def test_quotes_keep_a_constraint_on_the_rules_own_block():
    model = od.build(example_1())
    model.no_loss.cap = pyo.Constraint(expr=model.orders["s1"].fill <= 0)
    assert od.quote(model)[od.Call("DIS", 150)][1] is None


@pytest.mark.parametrize("terms", [{}, {"offset": "zero"}, {"exercise": "american"}, {"rate": 0.03, "years": 1}])
@pytest.mark.parametrize("seed", range(3))
def test_a_shortlist_of_a_chain_gives_what_the_whole_model_does(seed, terms, watch):
    shortlists = watch(od.Screening, "_shortlist")
    models = watch(single, "compose")
    book = od.generate.option_chain(strikes=40, stale=0.15, seed=seed).copy(**terms)
    short = od.clear(book)
    assert 0 < len(shortlists[0].ids) < len(book.orders) and not models
    whole = od.solve(od.build(book))
    assert short.status == "optimal" and short.objective > 0
    for key in ("profit", "volume", "profit_without_offset", "profit_if_american"):
        assert short.details[key] == near(whole.details[key]), key


@both
@pytest.mark.parametrize("seed", range(6))
def test_american_calls_and_puts_are_matched_apart(seed, formulation):
    book = od.generate.option_chain(strikes=8, stale=0.4, seed=seed)
    apart = 0
    for kind in (od.Call, od.Put):
        half = book.copy(offset="zero")
        half.cancel(*(id for id, order in book.orders.items() if not isinstance(order.legs[0][0], kind)))
        apart += od.solve(od.build(half, formulation="paper")).objective
    american = od.clear(book.copy(exercise="american"), formulation=formulation)
    european = od.clear(book)
    assert (american.objective, american.offset) == near((apart, 0))
    assert european.details.get("profit_if_american", 0) == near(apart)


def test_a_box_is_not_safe_from_early_exercise():
    result = od.clear(example_1())
    assert result.profit_if_american == 0
    assert any("alone" in fault for fault in od.check(example_1(exercise="american"), result.to_dict()))
    with pytest.raises(od.InputError, match="offset"):
        od.clear(example_1(exercise="american", offset="free"))


@pytest.mark.parametrize(("lot", "fills"), [(None, (250 / 3, 50 / 3)), (1, (83, 17))])
def test_orders_at_one_limit_share_a_fill(lot, fills):
    book = od.Book("options", lot=lot)
    book.buy(od.Call("X", 100), limit=6, quantity=100, id="b")
    book.sell(od.Call("X", 100), limit=5, quantity=2500, id="large")
    book.sell(od.Call("X", 100), limit=5, quantity=500, id="small")
    result = od.clear(book)
    assert (result.fills["large"], result.fills["small"]) == near(fills)
    model = od.build(book)
    model.cap = pyo.Constraint(expr=model.orders["large"].fill <= 10)
    assert od.solve(model).objective == near(100)


def chain_with_a_cheap_box(style=None, **terms):
    """Fair quotes at a rate of 4% for a year, so a box costs less than it pays."""
    book = od.Book("options", **terms)
    for strike in range(90, 115, 5):
        put = (strike - 80) ** 2 / 100
        for kind, value in ((od.Call, put + 110 - strike * math.exp(-0.04)), (od.Put, put)):
            option = kind("X", strike, "2031-01-01")
            book.buy(option, limit=value - 0.05)
            book.sell(option, limit=value + 0.05)
    book.origin = replace(book.origin, chain=True, style=style)
    return book


def test_a_report_on_many_markets_starts_with_the_answer():
    books = [chain_with_a_cheap_box(quote_date="2030-01-01"), od.Book("options")]
    results = od.clear_all(books)
    lines = str(results).splitlines()
    assert lines[0].startswith(f"1 of 2 markets has a match, with a profit of {results[0].objective:.4f}"[:50])
    assert "Of that, 0 is left without the offset" in lines[1] and "Of that, 0 is left without early" in lines[2]
    assert "rate of 4.00% a year" in lines[3] and lines[4].startswith("Warning")


@pytest.mark.parametrize(
    ("style", "dated", "said", "unsaid"),
    [
        ("american", True, "--exercise american", "--rate"),
        ("european", True, "Give a --rate to", "American"),
        ("european", False, "--quote-date", "American"),
        (None, True, "If the options are European", "--quote-date"),
    ],
)
def test_the_advice_fits_the_case(style, dated, said, unsaid):
    warnings = " ".join(od.clear(chain_with_a_cheap_box(style, quote_date="2030-01-01" if dated else None)).warnings)
    assert said in warnings and unsaid not in warnings


def test_a_chains_lp_takes_fewer_steps_from_the_empty_match():
    book = od.generate.option_chain(strikes=100, stale=0.03, seed=1)
    chain = Chain.of(book)
    lp = ChainLP(chain, [chain.size >= 0], 1.0)
    steps = []
    for basic in (None, lp.empty_match):
        engine = open_engine(None, "highs", None)
        assert engine.solve(lp.form, lp.objective, basic=basic).value == pytest.approx(od.solve(od.build(book)).profit)
        steps.append(engine._warm["highs"].highs.getInfo().simplex_iteration_count)
    assert steps[1] < steps[0]
