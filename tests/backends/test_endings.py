"""Each way in which a solve can end, on every installed solver."""

import itertools
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from books import INSTALLED

from optdsl.backends import endings, processes
from optdsl.backends.config import load_config
from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import MatrixForm, ObjectiveFunction
from optdsl.util.clock import Clock

LIMITS = {
    "highs": [{"mip_max_nodes": 20}, {"mip_max_improving_sols": 1}, {"time_limit": 0.3}],
    "scip": [{"limits/nodes": 20}, {"limits/solutions": 1}, {"limits/bestsol": 1}],
    "glpk": [{"tmlim": 1}],
    "cbc": [{"maxNodes": 20}, {"maxSolutions": 1}],
    "gurobi": [{"NodeLimit": 20}, {"SolutionLimit": 1}, {"WorkLimit": 0.05}],
    "cplex": [{"mip_limits_nodes": 20}, {"mip_limits_solutions": 1}, {"dettimelimit": 20}],
    "xpress": [{"maxnode": 20}, {"maxmipsol": 1}],
}
every_solver = pytest.mark.parametrize("solver", INSTALLED)


def engine(solver, options=None, seconds=None, **settings):
    return Engine(load_config({"solvers": {solver: {"options": options or {}}}, **settings}), Clock(seconds), solver)


def dense(matrix, low, high, upper, integer):
    matrix = np.array(matrix, float)
    form = MatrixForm()
    form.add_columns(np.zeros(matrix.shape[1]), np.array(upper, float))
    row, col = matrix.nonzero()
    form.add_rows(row, col, matrix[row, col], np.array(low, float), np.array(high, float))
    return form.but(integer=np.array(integer, bool))


def market_split(slack=np.inf):
    """Points are easy to find, and the proof takes hours. The optimum is 0."""
    random = np.random.default_rng(1)
    weights = random.integers(1, 100, (7, 60))
    sums = weights @ random.integers(0, 2, 60)
    whole = np.arange(74) < 60
    form = dense(np.hstack([weights, np.eye(7), -np.eye(7)]), sums, sums, np.where(whole, 1, slack), whole)
    return form, ObjectiveFunction(1.0 * ~whole)


def knapsack(seed):
    """With its optimum, by enumeration."""
    random = np.random.default_rng(seed)
    weights = random.uniform(10, 100, (3, 14))
    values = weights.mean(0) + random.uniform(0, 10, 14)
    room = weights.sum(1) / 2
    points = np.array(list(itertools.product((0, 1), repeat=14)))
    best = (points @ values)[(points @ weights.T <= room).all(1)].max()
    return dense(weights, [-np.inf] * 3, room, [1] * 14, [True] * 14), ObjectiveFunction(values, maximise=True), best


@pytest.mark.parametrize(("solver", "limit"), [(s, limit) for s in INSTALLED for limit in LIMITS[s]], ids=str)
def test_a_native_limit_keeps_the_best_point(solver, limit):
    solution = engine(solver, limit).solve(*market_split())
    assert solution.status == "feasible"
    assert solution.bound is None or solution.bound <= 1e-6


@every_solver
def test_a_limit_before_any_point_is_not_infeasibility(solver):
    assert engine(solver, LIMITS[solver][0]).solve(*market_split(slack=0)).status == "stopped"


@every_solver
def test_the_clock_ends_a_solve_whatever_the_native_limit(solver):
    name = {"scip": "limits/time", "glpk": "tmlim", "cbc": "sec", "gurobi": "TimeLimit", "highs": "time_limit"}
    timed = engine(solver, {name.get(solver, "timelimit"): 3600})
    with timed.clock.within(0.3):
        assert timed.solve(*market_split()).status in ("feasible", "stopped")
    assert not timed.clock.interrupted


@every_solver
@pytest.mark.parametrize("gap", [0.2, 0.03, 0])
def test_a_gap_ends_optimal_with_a_true_bound(solver, gap):
    for seed in range(2):
        form, objective, best = knapsack(seed)
        solution = engine(solver, gap=gap).solve(form, objective)
        assert solution.status == "optimal"
        assert solution.value - 1e-6 <= best <= solution.bound + 1e-6 <= solution.value / (1 - gap) + 1e-3


@every_solver
@pytest.mark.parametrize("whole", [False, True])
def test_an_unbounded_relaxation_does_not_hide_infeasibility(solver, whole):
    rows = [[2, 2, 0, 0], [1, -1, 0, 0], [0, 0, 1, -1]]
    form = dense(rows, [2, 0, -np.inf], [2, 0, 1], [1, 1, np.inf, np.inf], [whole, whole, False, False])
    solution = engine(solver).solve(form, ObjectiveFunction(np.array([0.0, 0, -1, -1])))
    assert solution.status == ("infeasible" if whole else "unbounded")


@every_solver
@pytest.mark.parametrize("big", [1e6, 1e9, 1e10])
@pytest.mark.parametrize(("fee", "best"), [(5, 0), (3, -1)])
def test_a_small_amount_under_a_big_m_is_weighed_rightly(solver, big, fee, best):
    rows = [[-big, 1, 0], [0, 1, 1], [0, -1, 1]]
    form = dense(rows, [-np.inf, -np.inf, big - 8], [0, big, np.inf], [1, big, big], [True, False, False])
    solution = engine(solver).solve(form, ObjectiveFunction(np.array([fee, -1.0, 0])))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(best, abs=1e-4))


def interrupt(solver):
    """Runs in a process of its own. The signal comes from outside, since some solvers let no thread run."""
    stopped = engine(solver)
    stopped.solve(*knapsack(0)[:2])
    with stopped.clock.running(), subprocess.Popen(["sh", "-c", f"sleep 1.5; kill -INT -{os.getpid()}"]):
        solution = stopped.solve(*market_split())
    print(solver, solution.status, stopped.clock.interrupted)


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_ctrl_c_keeps_the_best_point_and_stops_the_clock():
    options = {"env": {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}, "start_new_session": True}
    run = subprocess.run([sys.executable, __file__], capture_output=True, text=True, timeout=90, **options)
    assert (run.stdout.splitlines(), run.stderr) == ([f"{solver} feasible True" for solver in INSTALLED], "")


def test_a_program_that_will_not_stop_is_killed():
    deaf = "import signal, time; signal.signal(signal.SIGINT, signal.SIG_IGN); time.sleep(30); print('done')"
    assert "done" not in processes.run([sys.executable, "-c", deaf], Clock(0.2))[1]


def test_the_tables_use_names_that_exist():
    from pyomo.contrib.solver.common.results import TerminationCondition as New
    from pyomo.opt import TerminationCondition as Legacy

    assert set(endings.PYOMO) <= {*New.__members__, *Legacy.__members__}
    if "cplex" in INSTALLED:
        import cplex

        assert set(endings.CPLEX) <= set(dir(cplex.Cplex().solution.status))


def test_probing_the_solvers_is_silent():
    run = subprocess.run([sys.executable, "-m", "optdsl", "solvers"], capture_output=True, text=True, check=True)
    assert run.stderr == ""


if __name__ == "__main__":
    for name in INSTALLED:
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
        interrupt(name)
