"""Marginal and uniform prices on the books of a power exchange, against enumeration and hand-worked values."""

import itertools
import json
import random
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from books import INSTALLED, near
from oracles import flows_of
from scipy.optimize import linprog

import optdsl as od
from optdsl.backends.matrix_form import MatrixForm
from optdsl.optimiser import session, stages
from optdsl.parts.pricings import block_cuts, fewer_blocks, supported
from optdsl.parts.pricings.dual_face import dual_face

both = pytest.mark.parametrize("pricing", ["marginal", "uniform"])
WHOLE = [od.AllOrNone()]


def market(pricing, *names, bounds=(-500, 4000), **terms):
    book = od.Book("welfare", pricing=pricing, **terms)
    for name in names or ["power"]:
        book.declare(name, bounds=bounds)
    return book


def cleared(book, *arguments, **options):
    """The result, once it is proved and its saved form has passed `check`."""
    result = od.clear(book, *arguments, **options)
    assert result.status == "optimal"
    assert od.check(book, json.loads(json.dumps(result.to_dict())), *arguments) == []
    return result


def small_day(seed, pricing):
    """Two hours, with two plants, a parent and its child, a block, and a joint limit on two steps."""
    draw = random.Random(seed)
    book = market(pricing, "A", "B", bounds=(0, 200))
    for hour, k in itertools.product("AB", range(3)):
        book.buy(hour, limit=draw.randint(30, 110) + k / 7, quantity=draw.randint(10, 30), id=f"buy {hour}{k}")
        book.sell(hour, limit=draw.randint(10, 100) + k / 9, quantity=draw.randint(3, 15), id=f"sell {hour}{k}")
    for plant in "pq":
        for hour in "AB":
            details = {"account": plant, "conditions": [od.LeastFill(draw.choice([0.3, 0.6]))]}
            book.sell(hour, limit=draw.uniform(20, 50), quantity=draw.randint(10, 30), id=plant + hour, **details)
        book.require(od.Commitment(f"{plant}A", f"{plant}B", cost=draw.choice([0, 200, 700])))
    book.sell({"A": 1, "B": 1}, limit=draw.uniform(80, 140), quantity=8, id="parent", conditions=WHOLE)
    book.sell("B", limit=draw.uniform(10, 60), quantity=12, id="child", conditions=WHOLE)
    book.buy("A", limit=draw.uniform(40, 70), quantity=17, id="block", conditions=WHOLE)
    book.require(od.Linked("parent", "child"))
    book.require(od.JointLimit("buy A0", "buy B0", quantity=draw.randint(15, 50)))
    return book


SWITCHES = [["pA", "pB"], ["qA", "qB"], ["parent"], ["child"], ["block"]]
FAMILIES = [["pA", "pB"], ["qA", "qB"], ["parent", "child"], ["child"], ["block"]]


def fill_bounds(book, states):
    """Each order's bounds, with each switch off (0) or on (1)."""
    bounds = {id: (0, order.size) for id, order in book.orders.items()}
    for ids, state in zip(SWITCHES, states):
        for id in ids:
            order = book.orders[id]
            bounds[id] = (state * order.conditions[0].fraction * order.size, state * order.size)
    return list(bounds.values())


def support_rows(matrix, gains, fills, bounds):
    """Rows and sides for the duals at which no fill would rather move within its bounds."""
    rows = []
    sides = []
    for column, gain, fill, (low, high) in zip(matrix.T, gains, fills, bounds):
        if fill > low + 1e-7:
            rows.append(column)
            sides.append(gain)
        if fill < high - 1e-7:
            rows.append(-column)
            sides.append(-gain)
    return rows, sides


def choices(book):
    """For each choice of the five switches: its welfare, and whether prices support it with no family at a loss."""
    ids = list(book.orders)
    orders = list(book.orders.values())
    flows = flows_of(orders, "AB")
    gains = np.array([order.sign * order.limit for order in orders])
    joint = np.array([float(id in ("buy A0", "buy B0")) for id in ids])
    first, second, _, cap = book.conditions
    for states in itertools.product((0, 1), repeat=len(SWITCHES)):
        first_on, second_on, parent_on, child_on, _ = states
        if child_on and not parent_on:
            continue
        bounds = fill_bounds(book, states)
        best = linprog(-gains, A_ub=[joint], b_ub=[cap.quantity], A_eq=flows, b_eq=[0, 0], bounds=bounds)
        if best.status:
            continue

        # The columns are now the two prices, and the dual of the joint cap.
        rows, sides = support_rows(np.vstack([flows, joint]), gains, best.x, bounds)
        costs = [first.cost * first_on, second.cost * second_on, 0, 0, 0]
        for family, cost in zip(FAMILIES, costs):
            fills = best.x * np.isin(ids, family)
            rows.append([*flows @ fills, 0])
            sides.append(gains @ fills - cost + 1e-7)
        is_slack = joint @ best.x < cap.quantity - 1e-7
        highest_dual = 0 if is_slack else None
        prices = linprog([0, 0, 0], rows, sides, bounds=[(0, 200), (0, 200), (0, highest_dual)])
        yield -best.fun - sum(costs), prices.status == 0


@pytest.mark.parametrize("seed", range(20))
def test_both_pricings_against_enumeration(seed):
    found = list(choices(small_day(seed, "uniform")))
    marginal = cleared(small_day(seed, "marginal"))
    uniform = cleared(small_day(seed, "uniform"))
    assert marginal.objective == near(max(welfare for welfare, _ in found))
    assert uniform.objective == near(max(welfare for welfare, has_prices in found if has_prices))
    assert (uniform.uplift, uniform.budget) == ({}, near(0))


@pytest.mark.parametrize("solver", INSTALLED)
def test_cuts_are_needed_and_hold_on_any_solver(solver):
    books = [small_day(seed, "uniform") for seed in range(6)]
    results = [cleared(book, solver=solver) for book in books]
    assert any(len(result.rounds) > 1 for result in results)
    for book, result in zip(books, results):
        assert result.objective == near(max(welfare for welfare, has_prices in choices(book) if has_prices))


def test_uniform_has_a_binary_for_each_block_and_none_for_a_step():
    model = od.build(od.generate.power_day(3, 20, blocks=4).copy(pricing="uniform"))
    assert sum(variable.is_binary() for variable in model.component_data_objects(pyo.Var)) == 4


@both
def test_a_part_filled_order_sets_the_price(pricing):
    book = market(pricing)
    book.buy("power", limit=2500, quantity=240)
    book.sell("power", limit=31, quantity=400, conditions=[od.LeastFill(0.25)])
    result = cleared(book)
    assert result.prices == {"power": 31}
    forged = {"fills": result.fills, "prices": {"power": 900}, "objective": result.objective}
    assert "not full" in od.check(book, forged)[0]


@both
def test_lots_that_the_fills_meet_leave_the_price(pricing):
    book = od.Book("welfare", pricing=pricing, lot=1)
    book.sell("bond", limit=0, quantity=50)
    for limit in (98.7, 98.4, 98.1):
        book.buy("bond", limit=limit, quantity=35)
    assert cleared(book).prices == near({"bond": 98.4})


def test_no_order_in_lots_loses_under_uniform():
    """The best fills in lots would have one buyer pay more than its limit."""
    book = market("uniform")
    book.sell("power", limit=10, quantity=4, id="seller", conditions=[od.WholeLots(4)])
    book.buy("power", limit=30, quantity=3, id="keen")
    book.buy("power", limit=5, quantity=3, id="shy")
    assert cleared(book.copy(pricing="marginal")).fills == {"seller": 4, "keen": 3, "shy": 1}
    assert cleared(book).fills == {"seller": 0, "keen": 0, "shy": 0}


@pytest.mark.parametrize("solver", INSTALLED)
def test_an_idle_order_is_off_on_any_solver(solver):
    book = od.Book("welfare")
    book.declare("X", bounds=(0, 50), previous=11)
    book.buy("X", limit=20, quantity=4)
    book.sell("X", limit=10, quantity=4)
    book.require(od.OneCancelsOther(book.buy("X", limit=16), book.buy("Y", limit=16)))
    assert cleared(book, solver=solver).prices["X"] == near(11)


@both
@pytest.mark.parametrize("limit", [None, 9999])
def test_a_shortage_takes_the_price_to_its_bound(pricing, limit):
    book = market(pricing)
    book.buy("power", limit=limit, quantity=70, id="load")
    book.sell("power", limit=45, quantity=55)
    result = cleared(book)
    assert (result.fills["load"], result.prices["power"], result.warnings) == (55, 4000, [])


@both
def test_a_shortage_with_no_bound_draws_a_warning(pricing):
    book = od.Book("welfare", pricing=pricing)
    book.buy("power", limit=None, quantity=70, id="load")
    book.sell("power", limit=45, quantity=55)
    assert any("short" in warning and "load" in warning for warning in cleared(book).warnings)


@both
def test_a_negative_price_crosses_a_line(pricing):
    book = od.Book("welfare", pricing=pricing)
    book.sell("coast", limit=-35, quantity=300)
    book.buy("town", limit=400, quantity=60)
    book.buy({"coast": 1, "town": -1}, limit=0, quantity=100)
    book.buy("other", limit=12)
    book.sell("other", limit=8)
    assert cleared(book).prices == near({"coast": -35, "town": -35, "other": 10})


@both
def test_prices_with_losses_are_rounded_to_the_tick(pricing):
    book = market(pricing, "coast", "town", tick=0.01)
    book.sell("coast", limit=30, quantity=300)
    book.buy("town", limit=400, quantity=60)
    book.buy({"coast": 1, "town": -0.93}, limit=0, quantity=100, id="line")
    result = cleared(book)
    assert result.prices == near({"coast": 30, "town": 32.26})
    assert any("rounded" in note for note in result.notes)
    assert "prices" in od.check(book, result).unchecked


@both
def test_a_free_price_lies_on_the_tick(pricing):
    book = od.Book("welfare", pricing=pricing, tick=0.25)
    book.declare("X", bounds=(0, 50), previous=10.4)
    book.buy("X", limit=12)
    book.sell("X", limit=8)
    result = cleared(book)
    assert (result.prices, "rounded" in result.details) == ({"X": 10.5}, False)


@both
def test_a_ramp_makes_a_family_with_no_uplift(pricing):
    book = market(pricing, "night", "day")
    book.buy("night", limit=900, quantity=40)
    book.buy("day", limit=900, quantity=100)
    book.sell("day", limit=70, quantity=200)
    book.sell("night", limit=25, quantity=200, id="slow night")
    book.sell("day", limit=25, quantity=200, id="slow day")
    model = od.build(book)
    model.ramp = pyo.Constraint(expr=model.orders["slow day"].fill - model.orders["slow night"].fill <= 30)
    result = od.solve(model)
    assert result.prices == near({"night": -20, "day": 70})
    assert (result.uplift, result.families) == ({}, [["slow night", "slow day"]])


def with_a_block():
    book = market("uniform")
    book.buy("power", limit=30, quantity=6, id="keen")
    book.buy("power", limit=12, quantity=9, id="shy")
    book.sell("power", limit=5, quantity=8, id="block", conditions=WHOLE)
    book.sell("power", limit=20, quantity=9, id="dear")
    return book


def test_a_users_row_on_prices_holds_and_can_be_taken_back():
    model = od.build(with_a_block())
    assert od.solve(model).prices == {"power": 12}
    model.floor = pyo.Constraint(expr=model.instruments["power"].price >= 15)
    result = od.solve(model)
    assert (result.prices, result.fills["block"], model.instruments["power"].price.value) == ({"power": 20}, 0, 20)
    model.floor.deactivate()
    assert od.solve(model).fills["block"] == 8


def test_a_users_stage_on_prices_is_honoured():
    book = market("uniform")
    book.buy("power", limit=30, quantity=6)
    book.sell("power", limit=20, quantity=6)
    lowest = od.Stage("lowest", lambda model: model.instruments["power"].price, "min")
    assert od.clear(book, od.Welfare().plus(lowest)).prices == near({"power": 20})
    highest = od.Stage("highest", lambda model: model.instruments["power"].price)
    assert od.clear(with_a_block(), stages=[highest, "welfare"]).fills == dict.fromkeys(with_a_block().orders, 0) | {
        "keen": 6,
        "dear": 6,
    }


def test_a_subclass_of_the_welfare_still_keeps_the_limits():
    class Mine(od.MostWelfare):
        pass

    mine = od.Mechanism("mine", rules=[od.Balance()], stages=[Mine()], pricing=od.Uniform())
    assert od.clear(with_a_block(), mine).prices == {"power": 12}


def test_separate_hours_get_cuts_of_their_own():
    hours = [f"h{k}" for k in range(12)]
    book = market("uniform", *hours)
    for hour in hours:
        book.buy(hour, limit=30, quantity=6)
        book.buy(hour, limit=3, quantity=9)
        book.sell(hour, limit=5, quantity=8, conditions=WHOLE)
        book.sell(hour, limit=20, quantity=9)
    result = cleared(book)
    assert (result.objective, len(result.rounds)) == (12 * 60, 2)


@pytest.mark.parametrize("seed", [0, 9])
def test_dropping_supersets_changes_no_optimum(seed, watch, monkeypatch):
    book = od.generate.power_day(4, 12, blocks=9, seed=seed).copy(pricing="uniform")
    strong = watch(block_cuts, "stand_alone")
    result = cleared(book)
    assert any(strong) and len(result.rounds) > 1
    monkeypatch.setattr(block_cuts, "stand_alone", lambda anatomy: False)
    assert cleared(book).objective == near(result.objective, 1e-9)


def test_a_child_that_saves_two_parents_is_not_cut_off():
    """The best choice has no prices. With three more blocks it has, though those three lose together."""
    book = market("uniform", "A", "B", bounds=(0, 200))
    book.buy("A", limit=30, quantity=6)
    book.buy("A", limit=3, quantity=9)
    book.sell("A", limit=20, quantity=9)
    book.sell("A", limit=5, quantity=8, id="block", conditions=WHOLE)
    book.buy("A", limit=45, quantity=4, id="child", conditions=WHOLE)
    book.buy("B", limit=100, quantity=50)
    book.sell("B", limit=0, quantity=1, id="root", conditions=WHOLE)
    for parent in ("left", "right"):
        book.sell("B", limit=180, quantity=1, id=parent, conditions=WHOLE)
        book.require(od.Linked("root", parent))
        book.require(od.Linked(parent, "child"))
    result = cleared(book)
    assert (result.objective, result.fills["block"], result.prices) == (220, 8, {"A": 20, "B": 100})


def test_out_of_time_the_losing_blocks_are_switched_off(watch, monkeypatch):
    """The clock runs out as soon as the first choice has been refused."""
    book = od.generate.power_day(4, 12, blocks=9, seed=0).copy(pricing="uniform")
    best = cleared(book)
    losers = watch(fewer_blocks, "_worst_family")
    honest = supported.Supported._cuts

    def late(self, block, support):
        cuts = honest(self, block, support)
        if cuts and not losers:
            support.anatomy.run.clock.deadline = 0
        return cuts

    monkeypatch.setattr(supported.Supported, "_cuts", late)
    result = od.clear(book, time_limit=60)
    assert losers and result.objective == near(best.objective, 1e-3)


@both
def test_no_time_at_all_still_gives_a_valid_clearing(pricing):
    book = od.generate.power_day(4, 12, blocks=9).copy(pricing=pricing)
    result = od.clear(book, time_limit=0)
    assert result.status == "feasible"
    assert od.check(book, result.to_dict()) == []


@both
def test_a_large_day_needs_one_more_milp_for_all_its_later_stages(pricing, watch, monkeypatch):
    book = od.generate.power_day(6, 200, blocks=12, plants=3).copy(pricing=pricing)
    firsts = watch(stages, "on_only_choice")
    quick = cleared(book, od.Welfare().without(od.Pooling))
    assert firsts[-1].face is not None
    monkeypatch.setattr("optdsl.optimiser.only_choice._LARGE", 10**9)
    plain = cleared(book, od.Welfare().without(od.Pooling))
    assert (quick.objective, quick.volume) == near((plain.objective, plain.volume), 1e-9)
    assert quick.prices == near(plain.prices)


def past_the_cap(pricing, limit):
    book = market(pricing, bounds=(0, 100))
    book.buy("power", limit=limit, quantity=40, id="load")
    book.sell("power", limit=45, quantity=30, id="gas")
    book.sell("power", limit=150, quantity=30, id="diesel")
    return book


@pytest.mark.parametrize("limit", [None, 200])
def test_under_uniform_an_offer_past_the_bound_does_not_trade(limit):
    result = cleared(past_the_cap("uniform", limit))
    assert result.fills == {"load": 30, "gas": 30, "diesel": 0}
    assert result.prices == {"power": 100} and not result.uplift


def test_under_marginal_an_uplift_pays_an_offer_past_the_bound_that_fills_a_market_order():
    result = cleared(past_the_cap("marginal", None))
    assert result.fills == {"load": 40, "gas": 30, "diesel": 10}
    assert result.prices == {"power": 100} and result.uplift == {"diesel": 10 * 50}
    assert "diesel" in result.warnings[0]


def test_under_marginal_limits_that_cross_only_past_the_bound_are_refused():
    with pytest.raises(od.InputError, match="widen the bounds"):
        od.clear(past_the_cap("marginal", 200))


@pytest.mark.parametrize("limit", [None, 200])
def test_under_uniform_a_line_stays_idle_if_its_toll_would_pass_the_bound(limit):
    book = market("uniform", "north", "south", bounds=(0, 100))
    book.buy("south", limit=limit, quantity=40, id="load")
    book.sell("south", limit=45, quantity=30, id="gas")
    book.sell("north", limit=95, quantity=30, id="far")
    book.sell({"south": 1, "north": -1}, limit=10, quantity=30, id="line")
    result = cleared(book)
    assert result.fills == {"load": 30, "gas": 30, "far": 0, "line": 0}
    assert result.prices["south"] == 100 and 90 <= result.prices["north"] <= 95


def test_large_costs_on_every_order_are_counted_under_uniform():
    def net_welfare(model):
        return od.MostWelfare().objective(model) - sum(35 * order.fill for order in model.orders.values())

    book = market("uniform")
    book.buy("power", limit=90, quantity=10, id="keen")
    book.buy("power", limit=30, quantity=10, id="shy")
    book.sell("power", limit=10, quantity=30, id="coal")
    result = od.clear(book, od.Welfare().plus(od.Stage("net", net_welfare), before=od.MostWelfare))
    assert result.fills == {"keen": 10, "shy": 0, "coal": 10}
    assert result.prices == {"power": 45} and result.costs == {"keen": 350, "coal": 350}


def test_the_rounds_go_on_if_the_pause_comes_during_the_last(monkeypatch):
    book = od.generate.power_day(3, 20, blocks=3).copy(pricing="uniform")
    optimise = session.optimise
    paused = []

    def cut_short_once(run, *arguments):
        found = optimise(run, *arguments)
        if run.generating and not paused:
            paused.append(run)
            run.clock.deadline = 0
            return replace(found, records=[replace(record, proved=False) for record in found.records])
        return found

    monkeypatch.setattr(session, "optimise", cut_short_once)
    assert od.clear(book, time_limit=600).status == "optimal" and paused


def test_under_uniform_no_order_loses_to_make_room_for_its_accounts_market_order():
    book = market("uniform")
    book.sell("power", limit=None, quantity=20, account="desk", id="must run")
    book.buy("power", limit=10, quantity=5, account="desk", id="shy")
    book.buy("power", limit=50, quantity=30, id="load")
    book.require(od.PositionLimit("desk", 10))
    result = cleared(book)
    assert result.fills == {"must run": 10, "shy": 0, "load": 10} and result.prices == {"power": 50}


def test_a_leftover_near_zero_does_not_free_a_column_or_a_row():
    """Most x, with x ≤ 5 + y, y ≤ z and z ≤ 0. Each row then has the dual 1."""
    lp = MatrixForm()
    lp.add_columns([0, -np.inf, -np.inf], [10, np.inf, 0])
    lp.add_row([0, 1], [1, -1], upper=5)
    lp.add_row([1, 2], [1, -1], upper=0)
    face = dual_face(lp, np.array([1.0, 0, 0]), np.array([5, -2e-13, -1e-13]), np.zeros(0, int))
    assert face.binding.all()
    assert not any(span.column == 2 and span.low == span.high for span in face.ranges)


@both
def test_zones_with_different_caps_go_as_far_as_their_line_allows(pricing):
    book = od.Book("welfare", pricing=pricing)
    for zone, cap in {"A": 3000, "B": 4000, "C": 4000}.items():
        book.declare(zone, bounds=(0, cap))
        book.buy(zone, limit=None, quantity=100)
        book.sell(zone, limit=60, quantity=80)
    book.sell({"A": 1, "B": -1}, limit=0, quantity=10, id="line")
    result = cleared(book)
    assert (result.prices["A"], result.prices["C"]) == (3000, 4000)
    assert result.prices["B"] == (3000 if result.fills["line"] else 4000)


@both
def test_a_bound_off_the_tick_is_rounded_inwards(pricing):
    book = market(pricing, bounds=(0, 99), tick=2)
    book.buy("power", limit=120, quantity=10)
    book.sell("power", limit=50, quantity=5)
    result = cleared(book)
    assert result.prices == {"power": 98} and result.rounded


@both
def test_a_short_package_takes_each_leg_to_its_bound(pricing):
    book = market(pricing, "X", "Y", bounds=(0, 60))
    book.buy({"X": 1, "Y": 1}, limit=121, quantity=2, id="both")
    book.sell("X", limit=20)
    book.sell("Y", limit=20)
    result = cleared(book)
    assert result.fills["both"] == 1 and result.prices == {"X": 60, "Y": 60}


def test_an_order_is_explained_though_a_trial_has_no_marginal_prices():
    book = market("marginal", bounds=(0, 60))
    book.buy("power", limit=12, id="shy")
    book.sell("power", limit=70)
    assert od.clear(book).explain("shy").limit == 70


@pytest.mark.parametrize("seed", range(8))
def test_the_lines_of_a_loop_never_lose_by_rounding(seed):
    """With no blocks, both pricings must find the same welfare."""

    class Loop(od.Rule):
        def build(self, block, model):
            flows = [model.orders[a + b].fill - model.orders[b + a].fill for a, b in ("XY", "YZ", "ZX")]
            block.rows["loop"] = 0.1 * flows[0] + 0.3 * flows[1] + 0.7 * flows[2] == 0

    draw = random.Random(seed)
    book = od.Book("welfare", rules=[Loop()])
    book.buy("X", limit=22, quantity=draw.uniform(1, 9))
    book.sell("Y", limit=22, quantity=draw.uniform(1, 9))
    for start, end in itertools.permutations("XYZ", 2):
        book.sell({end: 1, start: -1}, limit=0, quantity=draw.uniform(1, 9), id=start + end)
    assert od.clear(book.copy(pricing="uniform")).prices == near(od.clear(book).prices)


def test_a_stub_in_an_account_with_collateral_leaves_the_prices():
    book = od.Book("welfare")
    forward = book.declare(od.Forward("X"), "F", bounds=(80, 120), previous=100)
    book.declare(od.Call("X", 105), "C", bounds=(0, 30), previous=6)
    book.buy(forward, limit=100.7, quantity=9)
    book.sell(forward, limit=100, quantity=5)
    book.sell(forward, limit=1e7, quantity=1e9, account="far")
    book.buy(od.Put("X", 105), limit=10.5, quantity=7, account="far")
    book.require(od.Collateral("far", 400))
    assert cleared(book).prices["F"] == near(100.7)


def test_a_bid_below_the_bound_fills_a_market_order_at_the_price_that_a_spread_sets():
    """The spread holds B at 5 above A, and so above the bound at which the stub would otherwise trade."""
    book = od.Book("welfare")
    book.declare("A", bounds=(10, 30), previous=12)
    book.declare("B", bounds=(10, 30), previous=17)
    book.sell("A", limit=None, quantity=5, id="market")
    book.buy({"A": 1, "B": -1}, limit=-5, quantity=20, id="spread")
    book.buy("B", limit=1, quantity=100, id="stub")
    result = cleared(book)
    assert (result.fills, result.prices) == ({"market": 5, "spread": 5, "stub": 5}, {"A": 12, "B": 17})
    assert result.uplift == {"stub": 5 * (17 - 1)}
    assert "these trade past their limits, and an uplift pays the rest: stub" in result.warnings[0]


def shared_limit(order_of_entry, family, block_limit=14):
    """The block loses 24 at a price of 10. Its child gains 8 a unit, but shares a limit of 4 with another order."""
    book = market("uniform", "X", bounds=(0, 100))
    book.buy("X", limit=30, quantity=8, id="keen")
    book.buy("X", limit=10, quantity=10, id="shy")
    book.sell("X", limit=block_limit, quantity=6, id="block", conditions=WHOLE)
    for id in order_of_entry:
        book.sell("X", limit=2, quantity=4, id=id)
    book.require(family("block", "child"))
    book.require(od.JointLimit("child", "other", quantity=4))
    return book


@pytest.mark.parametrize("family", [od.Linked, od.Commitment])
@pytest.mark.parametrize("order_of_entry", [("child", "other"), ("other", "child")])
def test_a_tie_goes_to_the_family_that_needs_it(order_of_entry, family):
    book = shared_limit(order_of_entry, family)
    book.declare("Y", bounds=(0, 100))
    book.sell("Y", limit=5, quantity=10)
    for id in ("first", "second"):
        book.buy("Y", limit=9, quantity=10, id=id)
    result = cleared(book)
    assert (result.objective, result.prices) == (168 + 40, {"X": 10, "Y": 9})
    assert [result.fills[id] for id in ("child", "other", "first", "second")] == near([3, 1, 5, 5])


def test_the_most_volume_does_not_take_a_tie_from_the_family_that_needs_it():
    book = market("uniform", "X", "Y", "Z", bounds=(0, 100))
    book.buy("X", limit=30, quantity=6)
    book.buy("X", limit=10, quantity=10)
    book.buy("Y", limit=5, quantity=20)
    book.buy("Z", limit=5, quantity=20)
    book.sell("X", limit=14, quantity=7, id="block", conditions=WHOLE)
    book.sell("X", limit=2, quantity=4, id="child")
    book.sell({"Y": 1, "Z": 1}, limit=2, quantity=4, id="other")
    book.require(od.Linked("block", "child"))
    book.require(od.JointLimit("child", "other", quantity=4))
    result = cleared(book)
    assert (result.objective, result.fills["child"], result.fills["other"]) == near((124, 3.5, 0.5))


def hopeless_block():
    """With the block on, the price is from 2 to 12. Even at 12 it loses 54, and its child gains at most 40."""
    book = shared_limit(("child", "other"), od.Linked, block_limit=21)
    book.cancel("shy")
    book.amend("keen", quantity=10)
    book.sell("X", limit=12, quantity=1)
    return book


def test_a_choice_that_fails_at_its_best_prices_is_proved_to_have_none():
    result = cleared(hopeless_block())
    assert (result.objective, result.fills["block"]) == (5 * 30 - 4 * 2 - 12, 0)


def test_a_choice_whose_families_want_different_prices_is_not_ruled_out_in_silence():
    book = hopeless_block()
    book.amend("keen", quantity=9)
    book.buy("X", limit=30, quantity=1, conditions=WHOLE)
    result = od.clear(book)
    assert (result.status, result.objective, result.bound) == ("feasible", 130, 300 - 6 * 21 - 4 * 2)
    assert "not proved" in result.warnings[0]


RATIONING = {
    "limits": [od.LimitPrice()],
    "limits as published": [od.LimitPrice("paper")],
    "priority": [od.Priority()],
    "limits and priority": [od.LimitPrice(), od.Priority()],
    "limits and priority in turn": [od.LimitPrice(), od.Priority(in_full=False)],
}


@pytest.mark.parametrize("rules", RATIONING.values(), ids=RATIONING)
@pytest.mark.parametrize("previous", [1, 9.5, 29])
@pytest.mark.parametrize("solver", INSTALLED)
def test_the_open_binaries_of_a_rule_do_not_set_a_marginal_price(rules, previous, solver):
    book = od.Book()
    book.declare("X", bounds=(0, 30), previous=previous)
    book.buy("X", limit=14, quantity=12)
    book.sell("X", limit=6, quantity=12)
    book.buy("X", limit=9, quantity=6)  # these two do not trade, so the price lies between their limits
    book.sell("X", limit=10, quantity=6)
    stages = [od.MostWelfare(), od.MostVolume()]
    design = od.Mechanism("rationed", rules=[od.Balance(), *rules], stages=stages, pricing=od.Marginal())
    assert cleared(book, design, solver=solver).prices == near({"X": min(max(previous, 9), 10)})


@both
def test_a_large_payment_keeps_its_cents(pricing):
    book = market(pricing)
    book.buy("power", limit=500, quantity=1_000_000_000_001, id="load")
    book.sell("power", limit=1.25, quantity=2_000_000_000_000, id="plant")
    assert cleared(book).payments == {"load": 1_250_000_000_001.25, "plant": -1_250_000_000_001.25}


def test_every_sum_of_money_keeps_its_cents():
    book = od.Book("welfare")
    book.buy("power", limit=2.25, quantity=1_000_000_000_001, id="load")
    book.sell("power", limit=1, quantity=2_000_000_000_000, id="plant")
    as_bid = od.clear(book.copy(pricing="pay_as_bid"))
    assert as_bid.trades[0].cash == -2_250_000_000_002.25
    assert as_bid.budget == 1_250_000_000_001.25
    assert od.clear(book.copy(pricing="vcg")).payments["plant"] == -2_250_000_000_002.25
