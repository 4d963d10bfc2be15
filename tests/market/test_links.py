"""Linked, Commitment and JointLimit; fixed costs; and pro rata under conditions."""

import json

import pyomo.environ as pyo
import pytest
from books import near, ring

import optdsl as od

WHOLE = [od.AllOrNone()]


def family(pricing, parent=68, child=20):
    book = od.Book("welfare", pricing=pricing)
    book.buy("power", limit=250, quantity=90, id="load")
    book.sell("power", limit=55, quantity=200, id="gas")
    book.sell("power", limit=parent, quantity=10, id="parent", conditions=WHOLE)
    book.sell("power", limit=child, quantity=10, id="child", conditions=WHOLE)
    book.require(od.Linked("parent", "child"))
    return book


@pytest.mark.parametrize("pricing", ["marginal", "uniform"])
def test_a_child_saves_its_parent(pricing):
    result = od.clear(family(pricing))
    assert (result.fills["parent"], result.fills["child"], result.prices["power"], result.uplift) == (10, 10, 55, {})


def test_a_parent_never_saves_its_child():
    book = family("uniform", parent=20, child=58)
    assert od.clear(book).fills["child"] == 0
    fills = {"load": 90, "gas": 70, "parent": 10, "child": 10}
    claim = {"fills": fills, "prices": {"power": 55}, "objective": 90 * 250 - 70 * 55 - 200 - 580}
    assert od.check(book, claim) == ["order child trades at a loss of 30"]


def plants(pricing):
    """With B on, the least cost is 5000 + 80 × 30 + 70 × 50. Without, it is 100 × 50 + 50 × 130."""
    book = od.Book("welfare", pricing=pricing)
    book.buy("MW", limit=900, quantity=150, id="load")
    for id, limit, size in [("A1", 50, 100), ("A2", 130, 100), ("B1", 30, 80), ("B2", 95, 80)]:
        book.sell("MW", limit=limit, quantity=size, id=id, account=id[0])
    book.require(od.Commitment("B1", "B2", cost=5000))
    return book


def test_a_start_up_cost_counts_under_each_pricing():
    marginal, uniform, vcg = (od.clear(plants(pricing)) for pricing in ("marginal", "uniform", "vcg"))
    assert (marginal.objective, marginal.prices["MW"], marginal.uplift) == (135_000 - 10_900, 50, {"B": 3400})
    assert (uniform.objective, uniform.prices["MW"], uniform.fills["B1"]) == (135_000 - 11_500, 130, 0)
    assert vcg.payments["B"] == near(-(5000 + 2400 + 600))
    figures = od.compare(plants("marginal"), mechanisms=["welfare"]).figures["welfare"]
    assert figures["welfare"].value == near(marginal.objective)


@pytest.mark.parametrize("mechanism", ["auction", "options"])
def test_a_mechanism_that_counts_no_cost_refuses_one(mechanism):
    with pytest.raises(od.InputError, match="cost of a commitment"):
        od.clear(plants(None), mechanism)


class StartUp(od.Rule):
    def __init__(self, *ids):
        self.ids = ids

    def build(self, block, model):
        block.on = pyo.Var(domain=pyo.Binary)
        for id in self.ids:
            block.rows[id] = model.orders[id].fill <= model.orders[id].cap * block.on


def with_own_cost(pricing, *ids):
    book = plants(pricing)
    book.conditions = []
    net = od.Stage("net", lambda model: od.MostWelfare().objective(model) - 5000 * model.start_up.on)
    return od.clear(book, od.Mechanism("mine", rules=[od.Balance(), StartUp(*ids)], stages=[net]))


def test_a_cost_in_a_users_objective_counts_too():
    marginal = with_own_cost("marginal", "B1", "B2")
    assert (marginal.costs, marginal.uplift) == ({"B1": 5000}, {"B": 3400})
    assert {"costs", "uplift"} <= set(od.check(marginal.book, marginal).unchecked)
    assert with_own_cost("vcg", "B1", "B2").payments["B"] == near(-8000)


def two_sellers(pricing, cost):
    book = od.Book("welfare", pricing=pricing)
    book.buy("X", limit=50, quantity=30, id="load")
    book.sell("X", limit=10, quantity=100, id="cheap")
    book.sell("X", limit=30, quantity=100, id="dear")
    model = od.build(book)
    model.objective["welfare"].expr -= cost(model, model.orders["cheap"].fill)
    return od.solve(model)


@pytest.mark.parametrize("pricing", ["marginal", "uniform"])
@pytest.mark.parametrize(("extra", "sold", "price"), [(5, 30, 15), (100, 0, 30)])
def test_a_users_cost_on_each_unit_is_in_the_price(pricing, extra, sold, price):
    result = two_sellers(pricing, lambda model, fill: extra * fill)
    assert (result.fills["cheap"], result.prices["X"]) == (sold, price)


@pytest.mark.parametrize("pricing", ["marginal", "uniform"])
def test_a_users_quadratic_cost_is_refused(pricing):
    with pytest.raises(od.InputError, match="linear"):
        two_sellers(pricing, lambda model, fill: fill**2)


def test_under_uniform_one_order_covers_a_users_start_up_cost_or_stays_off():
    def start_up(model, fill):
        model.on = pyo.Var(domain=pyo.Binary)
        model.only_if_on = pyo.Constraint(expr=fill <= 100 * model.on)
        return 50 * model.on

    result = two_sellers("uniform", start_up)
    assert (result.fills["cheap"], result.prices["X"]) == (0, 30)


def test_a_child_does_not_make_good_another_accounts_loss():
    book = od.Book("welfare")
    book.buy("X", limit=20, quantity=30, id="load")
    book.sell("X", limit=25, quantity=10, id="parent", account="A")
    book.sell("X", limit=5, quantity=10, id="child", account="B")
    book.require(od.Linked("parent", "child"))
    assert od.clear(book).uplift == {"A": (25 - 20) * 10}


def test_a_row_that_cannot_bind_makes_no_family():
    book = od.Book("welfare", pricing="uniform")
    book.sell("X", limit=31, quantity=9, id="s")
    book.buy("X", limit=37, quantity=10, id="b")
    book.require(od.Commitment("b", cost=40))
    model = od.build(book)
    model.idle = pyo.Constraint(expr=model.orders["s"].fill - model.orders["b"].fill <= 1000)
    assert od.solve(model).fills == {"s": 0, "b": 0}


@pytest.mark.parametrize(("mechanism", "pricing"), [("welfare", "marginal"), ("welfare", "uniform"), ("auction", None)])
@pytest.mark.parametrize("ids", [["far"], ["small"], ["small", "far"]])
def test_a_commitment_with_no_cost_and_no_least_fill_changes_nothing(mechanism, pricing, ids):
    book = od.Book(mechanism, pricing=pricing)
    book.declare("X", bounds=(0, 100), previous=90)
    book.buy("X", limit=80, quantity=12, id="load")
    for id, limit, size in [("small", 10, 4), ("large", 10, 8), ("far", 40, 5)]:
        book.sell("X", limit=limit, quantity=size, id=id)
    before = od.clear(book)
    book.require(od.Commitment(*ids))
    after = od.clear(book)
    assert (after.fills, after.prices) == (before.fills, before.prices)
    assert after.prices["X"] == pytest.approx(40, abs=0.01)  # the auction stays just short of an unfilled limit


def test_tied_choices_in_lots_are_priced():
    book = od.Book("welfare", pricing="uniform", lot=1)
    book.sell("X", limit=4, quantity=2000, id="parent", conditions=WHOLE)
    book.sell("X", limit=10, quantity=0.05, id="crumb", conditions=[od.LeastFill(0.5)])
    book.sell("X", limit=18, quantity=1, id="plant")
    book.sell("X", limit=26, quantity=900_000, id="large", conditions=[od.LeastFill(0.5)])
    book.sell("X", limit=15, quantity=2, id="dear")
    book.buy("X", limit=7, quantity=8000, id="load")
    book.require(od.Linked("parent", "crumb"))
    book.require(od.Linked("dear", "load"))
    book.require(od.Commitment("plant"))
    result = od.clear(book)
    assert (result.objective, result.fills["load"]) == (near(2001 * 7 - 2000 * 4 - 15), 2001)


def test_a_cost_that_two_accounts_share_is_refused():
    with pytest.raises(od.InputError, match=r"start_up\.on.*which account"):
        with_own_cost("marginal", "A1", "B1")


def test_a_commitment_that_is_on_meets_each_least_fill():
    book = od.Book("welfare")
    for hour, load in (("night", 2), ("day", 50)):
        book.buy(hour, limit=100, quantity=load, id=f"load {hour}")
        book.sell(hour, limit=80, quantity=50, id=f"gas {hour}")
        book.sell(hour, limit=10, quantity=50, id=f"coal {hour}", conditions=[od.LeastFill(0.2)])
    alone = od.clear(book)
    book.require(od.Commitment("coal night", "coal day"))
    assert (alone.fills["coal day"], od.clear(book).fills["coal day"]) == (50, 0)
    assert "committed with coal day" in od.check(book, alone.to_dict())[0]
    assert od.clear(book).explain("coal day").cause == "rule"


def tender(mechanism, cap, **terms):
    book = od.Book(mechanism, **terms)
    book.sell("bond", limit=0, quantity=90, id="issuer")
    book.buy("bond", limit=98.5, quantity=30, id="first")
    for id, size in {"second": 60, "other": 40, "small": 20}.items():
        book.buy("bond", limit=98, quantity=size, id=id)
    book.require(od.JointLimit("first", "second", quantity=cap))
    return book


@pytest.mark.parametrize("mechanism", ["welfare", "auction"])
@pytest.mark.parametrize(("cap", "shares"), [(36, [6, 36, 18]), (70, [30, 20, 10]), (1000, [30, 20, 10])])
@pytest.mark.parametrize("lot", [None, 2])
def test_an_order_at_its_cap_keeps_it_and_the_others_share_the_rest(mechanism, cap, shares, lot):
    result = od.clear(tender(mechanism, cap, lot=lot))
    assert [result.fills[id] for id in ("first", "second", "other", "small")] == near([30, *shares])
    assert result.prices["bond"] == near(98 if mechanism == "welfare" else 49)


@pytest.mark.parametrize("mechanism", ["welfare", "auction"])
@pytest.mark.parametrize("seed", range(4))
def test_a_position_limit_that_cannot_bind_changes_nothing(mechanism, seed):
    book = od.generate.auction_book(2, 24, eagerness=0.2, seed=seed)
    for k, id in enumerate(list(book.orders)):
        book.amend(id, account=f"k{k % 3}", limit=round(book.orders[id].limit))
    free = od.clear(book, mechanism)
    for k in range(3):
        book.require(od.PositionLimit(f"k{k}", 1e6))
    limited = od.clear(book, mechanism)
    assert (limited.volume, limited.prices) == (near(free.volume), near(free.prices))
    assert limited.fills == near(free.fills)


@pytest.mark.parametrize("book", [family("uniform"), plants("marginal"), tender("welfare", 36)])
def test_a_condition_is_saved_and_read_again(book, tmp_path):
    od.write_book(book, tmp_path / "book.json")
    assert od.read_book(tmp_path / "book.json").conditions == book.conditions


def test_a_file_that_names_no_such_order_is_refused(tmp_path):
    path = tmp_path / "book.json"
    od.write_book(family("uniform"), path)
    document = json.loads(path.read_text())
    document["conditions"][0]["child"] = "ghost"
    with pytest.raises(od.InputError, match=r"condition number 1.*'ghost'"):
        od.read_book(document)


def test_the_audit_and_explain_know_a_link_and_a_joint_limit():
    book = family("marginal", parent=200)
    assert od.clear(book).explain("child").rules == ["linked"]
    claim = {"fills": {"load": 90, "gas": 80, "child": 10}, "prices": {"power": 55}, "objective": 0}
    assert "its parent" in od.check(book, claim)[0]

    assert od.clear(tender("welfare", 36)).explain("second").rules == ["joint_limit"]
    assert "past their limit of 36" in od.check(tender("welfare", 36), od.clear(tender("welfare", 70)).to_dict())[0]


def test_conditions_are_carried_to_the_next_book():
    assert od.clear(tender("welfare", 70)).next_book().conditions == [od.JointLimit("second", quantity=10)]
    assert od.clear(plants("marginal")).next_book().conditions == [od.Commitment("B2", cost=0)]
    assert od.clear(plants("uniform")).next_book().conditions == plants("uniform").conditions

    freed = od.clear(family("uniform", parent=20, child=58)).next_book()
    assert ("child" in freed.orders, freed.conditions) == (True, [])
    book = family("uniform", parent=200)
    book.amend("parent", duration="one_auction")
    assert set(od.clear(book).next_book().orders) == {"gas"}


def test_a_parent_is_not_cancelled_from_under_its_child():
    book = family("uniform")
    with pytest.raises(od.InputError, match="cannot stay without it"):
        book.cancel("parent")
    book.cancel("parent", "child")
    assert book.conditions == []


@pytest.mark.parametrize("condition", [od.Linked("a", "b"), od.JointLimit("a", "b", quantity=5)])
def test_a_batch_refuses_a_condition_on_units(condition):
    book = ring()
    book.require(condition)
    with pytest.raises(od.InputError, match="cannot be modelled"):
        od.clear(book)


@pytest.mark.parametrize(
    "make",
    [
        lambda: od.Linked("a", "a"),
        lambda: od.Commitment(),
        lambda: od.Commitment(["a", "b"]),
        lambda: od.Commitment("a", cost=-1),
        lambda: od.JointLimit("a", quantity=float("nan")),
    ],
)
def test_a_condition_that_makes_no_sense_is_refused(make):
    with pytest.raises(od.InputError):
        make()


def test_a_days_report_leads_with_its_prices():
    result = od.clear(od.generate.power_day(24, 300))
    lines = str(result).splitlines()
    assert "orders trade, for a volume of" in lines[1]
    assert lines.index("Prices") < 6 and lines.index("Trades") < 35 and len(lines) < 180
    assert not any(words in str(result) for words in ("premium", "e+0"))
    assert "--all-rows" in str(result) and len(result.text(every_row=True).splitlines()) > len(result.trades)
    bought = sum(trade.fill for trade in result.trades if trade.side == "buy" and trade.instrument == "h7")
    assert result.volumes["h7"] == near(bought)


def test_a_days_picture_shows_every_hour():
    pytest.importorskip("matplotlib")
    result = od.clear(od.generate.power_day(24, 10))
    prices, volumes = od.plot(result).axes
    assert list(prices.lines[0].get_ydata()) == list(result.prices.values())
    assert [bar.get_height() for bar in volumes.patches] == [result.volumes[name] for name in result.prices]
