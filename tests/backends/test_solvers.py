"""One suite for every installed solver, the configuration, and the ways in which a solver goes wrong in silence."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jsonschema
import numpy as np
import pyomo.environ as pyo
import pytest
import yaml
from books import INSTALLED, OTHER, SMALL, example_1, example_3, near, needs_other, parity, ring
from pyomo.contrib.solver.common.factory import SolverFactory

import optdsl as od
from optdsl.backends import solver_options
from optdsl.backends.config import Entry, config_schema, load_config
from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import MatrixForm, ObjectiveFunction
from optdsl.backends.request import Request
from optdsl.backends.simplicial import solve_by_lps
from optdsl.util.clock import Clock

ROOT = Path(__file__).parents[2]
VIA_PYOMO = {"solvers": {"new": {"pyomo": "highs", "api": "new"}, "old": {"pyomo": "appsi_highs", "api": "legacy"}}}


@pytest.fixture(params=[*INSTALLED, "new", "old"])
def on(request):
    return {"solver": request.param, "config": VIA_PYOMO}


def plain(cost, *rows, domain=pyo.Reals, bounds=(0, None)):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(domain=domain, bounds=bounds)
    model.y = pyo.Var(bounds=bounds)
    model.unused = pyo.Var(bounds=(2, 3))
    model.rows = pyo.ConstraintList(rule=lambda m: (row(m.x, m.y) for row in rows))
    model.cost = pyo.Objective(expr=cost(model.x, model.y))
    return model


def test_continuous_integration_has_every_open_solver():
    if not os.environ.get("OPTDSL_TEST_ALL_SOLVERS"):
        pytest.skip("only where they are all installed")
    assert {"highs", "scip", "glpk", "cbc"} <= set(INSTALLED)


class TestEverySolver:
    def test_the_examples(self, on, capfd):
        results = [od.clear(book, **on) for book in (example_1(), example_3(), parity(), ring())]
        assert [result.objective for result in results] == near([0.8, 15, 30, 360])
        assert {result.stages[0].solver for result in results} == {on["solver"]}
        assert capfd.readouterr() == ("", "")

    @pytest.mark.parametrize("mechanism", SMALL)
    @pytest.mark.parametrize("seed", [1, 2])
    def test_random_books(self, on, mechanism, seed):
        book = SMALL[mechanism](seed)
        result = od.clear(book, **on)
        expected = od.clear(book)
        assert result.status == "optimal"
        assert [stage.value for stage in result.stages] == near([stage.value for stage in expected.stages], 1e-5)

    @pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
    def test_unbounded_and_infeasible_are_not_results(self, on, domain):
        with pytest.raises(od.InputError, match="unbounded"):
            od.solve(plain(lambda x, y: -x - y, lambda x, y: x - y <= 1, domain=domain), **on)
        with pytest.raises(od.InfeasibleError) as error:
            od.solve(
                plain(
                    lambda x, y: x,
                    lambda x, y: x + y <= 1,
                    lambda x, y: x - y <= 9,
                    lambda x, y: x + 2 * y >= 3,
                    domain=domain,
                ),
                **on,
            )
        assert [member.split()[0] for member in error.value.conflict] == ["rows[1]", "rows[3]", "x,"]

    @pytest.mark.parametrize("size", [1e16, 1e-10])
    def test_extreme_coefficients_are_not_dropped(self, on, size):
        model = plain(lambda x, y: -size * x - y, lambda x, y: size * x + 2 * y <= 4, lambda x, y: size * x - y <= 1)
        assert od.solve(model, **on).objective == near(-3)
        assert model.unused.value == 2

    def test_a_binary_that_is_almost_zero_lets_nothing_through(self, on):
        model = plain(lambda x, y: 5 * x - y, lambda x, y: y <= 1e9 * x, domain=pyo.Binary, bounds=(0, 1e9))
        model.w = pyo.Var(bounds=(0, 1e9))
        model.rows.add(model.y + model.w <= 1e9)
        model.rows.add(model.w - model.y >= 1e9 - 8)
        assert (od.solve(model, **on).objective, model.y.value) == (0, 0)

    def test_empty_books(self, on):
        for mechanism in ("options", "auction", "batch"):
            result = od.clear(od.Book(mechanism), **on)
            assert (result.status, result.objective) == ("optimal", 0)

    def test_a_time_limit_does_not_stick(self, on):
        assert od.clear(SMALL["batch"](1), time_limit=0, **on).status == "feasible"
        assert od.clear(SMALL["batch"](1), **on).status == "optimal"


@pytest.mark.parametrize("solver", ["osqp", "highs"])
def test_a_qp_is_exact(solver):
    model = plain(lambda x, y: 1e-6 * (x - 5e5) ** 2 + 1e-6 * (y - 5e5) ** 2, lambda x, y: x - y >= 2, bounds=(0, 1e6))
    assert od.solve(model, solver=solver).stages[0].solver == solver
    assert (model.x.value, model.y.value) == near((500_001, 499_999), 1e-10)


def test_osqp_serves_any_pyomo_model(capfd):
    assert od.OSQP().available()
    model = plain(lambda x, y: (x - 3) ** 2 + (y - 2) ** 2 + x * y, lambda x, y: x + y <= 2)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.assert_optimal_termination(pyo.SolverFactory("osqp").solve(model))
    assert (model.x.value, model.y.value, model.dual[model.rows[1]]) == near((2, 0, -2))
    assert capfd.readouterr().out == ""
    with pytest.raises(od.InputError, match="convex"):
        od.OSQP().solve(plain(lambda x, y: x * y))


def test_osqp_refills_the_outermost_duals_and_clears_other_imports():
    model = plain(lambda x, y: (x - 3) ** 2 + y**2, lambda x, y: x + y <= 2)
    model.inner = pyo.Block()
    model.inner.dual, model.dual = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    model.note = pyo.Suffix()
    model.inner.dual[model.x] = model.dual[model.x] = model.note[model.x] = 7
    od.OSQP().solve(model)
    assert list(model.dual.values()) == near([-2])
    assert (len(model.inner.dual), model.note[model.x]) == (0, 7)


def test_threads_can_change_and_two_solves_can_overlap():
    def clear(threads):
        return od.clear(
            SMALL["batch"](2), solver="new" if threads % 2 else "highs", config={**VIA_PYOMO, "threads": threads}
        )

    with ThreadPoolExecutor(2) as pool:
        assert [result.objective for result in pool.map(clear, [1, 2, 3, 2])] == near([clear(1).objective] * 4)


@pytest.mark.parametrize("solver", [name for name in (*INSTALLED, "osqp") if name in ("highs", "cbc", "osqp")])
def test_a_misspelt_option_is_an_error(solver):
    with pytest.raises(od.InputError, match="no option 'presolvee'"):
        od.clear(parity(), solver=solver, config={"solvers": {solver: {"options": {"presolvee": "on"}}}})


@pytest.mark.parametrize(
    ("pyomo", "expected"),
    [
        ("glpk", {"tmlim": 3, "mipgap": 0.01}),
        ("gurobi_direct", {"MIPGap": 0.01, "Threads": 2, "TimeLimit": pytest.approx(2.5, abs=0.4)}),
        ("scip_direct", {"limits/gap": 0.01}),
    ],
)
def test_shared_settings_get_native_names(pyomo, expected):
    options = solver_options.native_options(Request(None, None, pyomo, Entry(pyomo=pyomo), Clock(2.5), 0.01, 2))
    assert {name: options[name] for name in expected} == expected


@pytest.mark.parametrize("fault", ["crash", "licence", "wrong point", "not a number"])
def test_a_faulty_solver_gives_an_error_and_no_result(fault):
    @SolverFactory.register("faulty")
    class Faulty(SolverFactory.get_class("highs")):
        def solve(self, model, **settings):
            if fault in ("crash", "licence"):
                raise RuntimeError("Model too large for size-limited license" if fault == "licence" else "segfault")
            results = super().solve(model, **settings)
            values = results.solution_loader.get_vars()
            values[model.x[0]] = float("nan") if fault == "not a number" else values[model.x[0]] / 2
            results.solution_loader.get_vars = lambda: values
            return results

    try:
        with pytest.raises(od.SolverError, match="the solver faulty gave no usable answer"):
            od.clear(example_1(), solver="faulty")
    finally:
        SolverFactory.unregister("faulty")
        pyo.SolverFactory.unregister("faulty")


def test_a_missing_or_unknown_solver_says_what_to_do():
    config = {"solvers": {"far": {"pyomo": "glpk", "executable": "/nowhere/glpsol"}}}
    with pytest.raises(od.InputError, match="not installed: apt install glpk-utils"):
        od.clear(example_1(), solver="far", config=config)
    with pytest.raises(od.InputError, match="did you mean 'highs'"):
        od.clear(example_1(), solver="higs")


def test_the_configuration_is_found_in_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("OPTDSL_SOLVERS", raising=False)
    assert load_config().threads == 1
    for threads, name in enumerate(["solvers.yaml", "env.yaml", "given.yaml"], 2):
        (tmp_path / name).write_text(f"threads: {threads}")
    assert load_config().threads == 2
    monkeypatch.setenv("OPTDSL_SOLVERS", "env.yaml")
    assert (load_config().threads, load_config("given.yaml").threads) == (3, 4)


@needs_other
def test_each_kind_and_each_stage_can_have_its_solver():
    def solvers(**settings):
        return [stage.solver for stage in od.clear(SMALL["auction"](1), **settings).stages]

    assert solvers(solver=OTHER) == [OTHER, OTHER, OTHER, "osqp"]
    assert solvers(config={"stages": {"surplus": OTHER}, "use": {"QP": "highs"}}) == ["highs", OTHER, "highs", "highs"]


@pytest.mark.parametrize(
    "text",
    ["﻿Use:\r\n  lp: HiGHS\r\nTime Limit: 2,5\r\n", "# note\n\ntime-limit: '2.5'\nsolvers:\n", '{"time_limit": 2.5}'],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_configuration_as_people_save_it(text, encoding, tmp_path):
    path = tmp_path / "s.yaml"
    if encoding == "utf-16":  # which writes its own byte order mark
        text = text.lstrip("\ufeff")
    path.write_bytes(text.encode(encoding))
    assert (load_config(path).time_limit, load_config(path).use["LP"]) == (2.5, "highs")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gapp: 1", "did you mean 'gap'"),
        ("gap: -1", "gap"),
        ("use: {QP: glpk}", "does not list QP"),
        ("- a", "pairs"),
        ("version: 2", "version 1"),
    ],
)
def test_a_bad_configuration_names_its_file_and_fault(text, message, tmp_path):
    path = tmp_path / "s.yaml"
    path.write_text(text)
    with pytest.raises(od.InputError, match=f"s.yaml: .*{message}"):
        load_config(path)


def test_the_shipped_configuration_and_its_schema_are_current():
    package = Path(od.__file__).parent
    assert (ROOT / "solvers.yaml").read_text() == (package / "backends" / "default.yaml").read_text()
    assert json.loads((package / "schemas" / "solvers.schema.json").read_text()) == config_schema()
    jsonschema.validate(yaml.safe_load((ROOT / "solvers.yaml").read_text()), config_schema())


def test_heavy_libraries_load_only_when_needed():
    def loaded(code):
        heavy = ("pyomo", "osqp", "sympy", "matplotlib")
        script = f"import sys, optdsl as od; {code}; print(*(m for m in {heavy} if m in sys.modules))"
        return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()

    assert loaded("import optdsl.cli.commands") == []
    assert loaded("od.clear(od.generate.option_chain())") == ["pyomo"]


@pytest.mark.parametrize("seed", range(8))
def test_a_quadratic_by_lps_agrees_with_osqp(seed):
    rng = np.random.default_rng(seed)
    form = MatrixForm()
    columns = form.add_columns(np.zeros(12), 5.0)
    for _ in range(6):
        form.add_row(columns, rng.normal(size=12), upper=3)
    cost = np.append(rng.normal(size=4) * 8, rng.normal(size=8) * (seed % 2))
    objective = ObjectiveFunction(cost, square=(columns[:4], columns[:4], np.ones(4)))
    engine = Engine(load_config(None), Clock())
    ours = solve_by_lps(engine.apart().solve, form, objective)
    theirs = engine.solve(form, objective)
    assert ours.status == "optimal" and ours.x[:4] == pytest.approx(theirs.x[:4], abs=1e-5)
