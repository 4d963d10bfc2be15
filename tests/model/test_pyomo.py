"""Special ordered sets, logic, nested disjunctions and nonlinear models, against hand-worked values or brute force."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import optdsl as od
from optdsl.backends.config import load_config
from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import MatrixForm, ObjectiveFunction
from optdsl.util.clock import Clock

scip = pytest.mark.skipif(
    not any(solver.name == "scip" and solver.installed for solver in od.installed_solvers()), reason="needs SCIP"
)


def near(value, tolerance=1e-6):
    return pytest.approx(value, abs=tolerance)


class Plain(od.Mechanism):
    def rules(self, book):
        return [od.Balance()]

    def stages(self, book):
        return [od.Stage("worth", lambda m: 3 * m.orders["a"].fill + m.orders["b"].fill + 2 * m.orders["c"].fill)]


def market(mechanism=None, **options):
    """Three bids of 4, and 7 for sale."""
    book = od.Book()
    book.declare("X", bounds=(0, 20), previous=10)
    for id in "abc":
        book.buy("X", limit=12, quantity=4, id=id)
    book.sell("X", limit=8, quantity=7, id="s")
    model = od.build(book, mechanism or Plain(), **options)
    return model, *(model.orders[id].fill for id in "abc")


def fills(model, **options):
    result = od.solve(model, **options)
    assert result.status == "optimal"
    return [result.fills[id] for id in "abc"]


def ordered(level, variables, weights):
    return pyo.SOSConstraint(rule=lambda _: (variables, weights), sos=level)


@pytest.mark.parametrize(
    ("level", "weights", "best"), [(1, [1, 2, 3], [4, 0, 0]), (2, [1, 2, 3], [4, 3, 0]), (2, [1, 3, 2], [4, 0, 3])]
)
def test_an_ordered_set_holds_until_it_is_switched_off(level, weights, best):
    model, *variables = market()
    model.pick = ordered(level, variables, weights)
    assert fills(model) == fills(model) == near(best) and model.pick.active
    model.pick.deactivate()
    assert fills(model) == near([4, 0, 3])


def test_an_ordered_set_takes_negative_values_and_needs_bounds():
    model, a, _, _ = market()
    model.y = pyo.Var()
    model.pick = ordered(1, [a, model.y], [1, 2])
    model.must = pyo.Constraint(expr=model.y <= -1)
    with pytest.raises(od.InputError, match="pick needs bounds on y"):
        od.solve(model)
    model.y.bounds = (-5, 5)
    assert fills(model) == near([0, 3, 4])


@pytest.mark.parametrize("form", ["SOS2", "BIGM_BIN", "BIGM_SOS1", "CC", "DCC", "DLOG", "LOG", "MC", "INC"])
def test_every_piecewise(form):
    model, a, _, _ = market()
    model.cost = pyo.Var(bounds=(0, 7.5))
    model.curve = pyo.Piecewise(
        model.cost, a, pw_pts=[0, 1, 2, 3, 4], f_rule=[0, 6, 7, 9, 10], pw_constr_type="EQ", pw_repn=form
    )
    if form.startswith("BIGM"):
        with pytest.raises(od.InputError, match="curve has a BIGM"):
            od.solve(model)
    else:
        assert fills(model) == near([2.25, 0.75, 4])


@pytest.mark.parametrize(
    "claim",
    [
        lambda p, q, r: p.implies(q & ~r),
        lambda p, q, r: p.xor(q).equivalent_to(r),
        lambda p, q, r: ~pyo.exactly(2, p, q, r) & (p | q),
        lambda p, q, r: pyo.atmost(1, p, q, True).equivalent_to(pyo.atleast(2, p, ~q, r)),
    ],
)
def test_logic_has_its_truth_table(claim):
    model, *_ = market()
    model.p = pyo.BooleanVar([0, 1, 2])
    model.holds = pyo.BooleanVar()
    model.claim = pyo.LogicalConstraint(expr=model.holds.equivalent_to(claim(*model.p.values())))
    for values in itertools.product([False, True], repeat=3):
        for boolean, value in zip(model.p.values(), values):
            boolean.fix(value)
        od.solve(model)
        assert model.holds.value == bool(pyo.value(claim(*model.p.values())))
    assert model.holds.get_associated_binary() is None


def test_disjuncts_nest_and_hold_logic_and_sets(tmp_path):
    model, a, b, c = market()
    model.calm = Disjunct()
    model.wild = Disjunct()
    model.flag = pyo.BooleanVar()
    model.calm.inner = Disjunction(expr=[[a <= 1], [c <= 1]])
    model.calm.flagged = pyo.LogicalConstraint(expr=model.flag)
    model.wild.single = ordered(1, [a, b, c], [1, 2, 3])
    model.mood = Disjunction(expr=[model.calm, model.wild])
    assert fills(model) == near([4, 2, 1]) and model.flag.value
    model.veto = pyo.LogicalConstraint(expr=model.flag.implies(model.calm.inner.disjuncts[0].indicator_var))
    assert fills(model) == near([1, 2, 4])
    model.flag.fix(False)
    assert fills(model) == near([4, 0, 0]) and model.wild.indicator_var.value
    od.write_lp(model, tmp_path / "m.lp")
    text = (tmp_path / "m.lp").read_text()
    assert all(name in text for name in (" mood:", " calm(inner):", " wild(single):", " veto:", "flag_on"))
    assert "_pyomo" not in text and "mood" in str(od.inspect(model))


def test_a_rule_may_hold_them():
    class OneBuyer(od.Rule):
        def build(self, block, model):
            block.pick = ordered(1, [model.orders[id].fill for id in "abc"], [1, 2, 3])

    assert fills(market(rules=[OneBuyer()])[0]) == near([4, 0, 0])


def test_logic_on_a_variable_count_is_refused():
    model, *_ = market()
    model.p = pyo.BooleanVar([0, 1])
    model.n = pyo.Var(domain=pyo.Binary)
    model.odd = pyo.LogicalConstraint(expr=pyo.exactly(model.n, model.p))
    with pytest.raises(od.InputError, match="odd holds"):
        od.solve(model)


def stage(name, function, sense="max"):
    return od.Stage(name, lambda m: function(*(m.orders[id].fill for id in "abc")), sense)


@scip
def test_a_nonlinear_row_holds_on_scip_and_is_refused_elsewhere(tmp_path):
    model, a, _, c = market()
    model.odd = pyo.Constraint(expr=a * c <= 4)
    for refused, message in ((od.solve, "scip"), (lambda m: od.write_lp(m, tmp_path / "m.lp"), "LP")):
        with pytest.raises(od.InputError, match=f"odd is not linear.*{message}"):
            refused(model)
    assert fills(model, solver="scip") == fills(model, config={"use": {"NLP": "scip"}}) == near([4, 2, 1])
    assert "nonlinear" in str(od.inspect(model))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    with pytest.raises(od.InputError, match="no duals"):
        od.solve(model, solver="scip")
    model.must = pyo.Constraint(expr=a * c >= 5)
    with pytest.raises(od.InfeasibleError, match="odd"):
        od.solve(model, solver="scip")


@scip
def test_a_later_stage_keeps_a_nonlinear_optimum():
    fair = stage("fair", lambda a, b, c: 2 * pyo.log(1 + a) - a + pyo.log(1 + c))
    result = od.solve(market(stages=[fair, stage("most", lambda a, b, c: 2 * a + b)])[0], solver="scip")
    assert [result.fills[id] for id in "abc"] == near([1, 2, 4], 5e-3) and result.status == "optimal"
    assert result.objective == near(math.log(20) - 1) and result.bound == near(result.objective, 1e-5)


@scip
@pytest.mark.parametrize(("then", "best"), [((2, 1, 0), [4, 3, 0]), ((0, 1, 2), [0, 3, 4])])
def test_a_later_stage_chooses_among_optima_that_lie_apart(then, best):
    stages = [stage("uneven", lambda a, b, c: a**2 + b**2 + c**2), stage("then", lambda *x: np.dot(then, x))]
    assert fills(market(stages=stages)[0], solver="scip") == near(best, 1e-5)


@scip
def test_a_nonlinear_stage_may_come_later():
    stages = [stage("few", lambda a, b, c: c - a - b), stage("wide", lambda a, b, c: pyo.sqrt(1 + c) - a)]
    assert fills(market(stages=stages)[0], solver="scip") == near([0, 0, 4])


@scip
def test_a_narrow_peak_is_found():
    peak = stage("peak", lambda a, b, c: pyo.exp(-400 * (a - 1) ** 2))
    assert fills(market(stages=[peak])[0], solver="scip")[0] == near(1, 1e-3)


@scip
def test_tiny_units_change_nothing():
    model, a, _, c = market()
    model.odd = pyo.Constraint(expr=1e-9 * a * c <= 0)
    assert fills(model, solver="scip") == [4, near(3), 0]
    fair = stage("fair", lambda a, b, c: 1e-9 * (pyo.log(1 + a) + pyo.log(1 + b)))
    assert fills(market(stages=[fair])[0], solver="scip") == near([3.5, 3.5, 0], 5e-3)


@scip
@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda a, y: pyo.log(y), od.InputError, "needs bounds on y"),
        (lambda a, y: math.nan * pyo.log(1 + a), od.InputError, "not finite"),
        (lambda a, y: pyo.atan(a), od.InputError, "cannot read"),
        (lambda a, y: -pyo.log(a), od.SolverError, "may be unbounded"),
    ],
)
def test_an_objective_with_no_optimum_to_find_is_refused(function, error, message):
    model, a, _, _ = market()
    model.y = pyo.Var(bounds=(1, None))
    model.extra = pyo.Objective(expr=function(a, model.y), sense=pyo.maximize)
    with pytest.raises(error, match=message):
        od.solve(model, solver="scip")


@scip
def test_a_polynomial_may_be_in_a_disjunct():
    model, a, _, c = market()
    model.either = Disjunction(expr=[[a * c <= 4], [a <= 1]])
    assert fills(model, solver="scip") == near([4, 2, 1])


@scip
def test_an_auction_keeps_a_nonlinear_row_and_pro_rata():
    model, a, _, _ = market("auction")
    model.odd = pyo.Constraint(expr=a * a <= 1)
    assert fills(model, solver="scip") == near([1, 1, 1])


@scip
def test_marginal_prices_refuse_a_nonlinear_row():
    model, a, _, _ = market("welfare")
    model.odd = pyo.Constraint(expr=a * a <= 1)
    with pytest.raises(od.InputError, match="is not linear, and marginal works from the linear rows"):
        od.solve(model, solver="scip")


@pytest.mark.parametrize("solver", ["osqp", "highs"])
def test_the_duals_of_a_qp(solver):
    model, a, _, _ = market(stages=[stage("close", lambda a, b, c: 10 - (a - 3) ** 2)])
    model.cap = pyo.Constraint(expr=2 * a <= 2)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    od.solve(model, solver=solver)
    assert model.dual[model.cap] == near(2, 1e-5)


@pytest.mark.parametrize("seed", range(30, 35))
def test_a_loose_gap_leaves_a_true_bound_on_a_miqp(seed):
    random = np.random.default_rng(seed)
    form = MatrixForm()
    sizes = random.uniform(1, 9, 10)
    costs = random.uniform(20, 40, 10)
    form.add_columns(np.zeros(10), 1, True)
    form.add_columns(-99, 99)
    form.add_row(range(11), [*sizes, -1], 30, 30)
    objective = ObjectiveFunction(np.append(costs, 0), square=(np.array([10]), np.array([10]), np.array([9.0])))
    best = min(costs @ x + 9 * (sizes @ x - 30) ** 2 for x in itertools.product([0, 1], repeat=10))
    found = Engine(load_config({"gap": 0.5}), Clock(None)).solve(form, objective)
    assert found.bound <= best + 1e-6 <= found.value + 2e-6
