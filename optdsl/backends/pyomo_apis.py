"""Any solver that Pyomo knows, through its new interface or its legacy one."""

from __future__ import annotations

import contextlib
import functools
import io
import logging
import math
import re
import signal
import subprocess
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.base import SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import replace_expressions
from pyomo.opt import OptSolver

from optdsl.backends import endings, highs
from optdsl.backends import interrupts as watching
from optdsl.backends.config import Entry, Option
from optdsl.backends.endings import Ending
from optdsl.backends.matrix_form import Solution
from optdsl.backends.request import Request
from optdsl.util.errors import InputError, OptdslError, SolverError
from optdsl.util.tolerances import DUST, FEASIBLE, TIGHT

_NATIVE = {
    "glpk": {"time_limit": "tmlim", "gap": "mipgap"},
    "cbc": {"time_limit": "sec", "gap": "ratio", "threads": "threads"},
    "highs": {"time_limit": "time_limit", "gap": "mip_rel_gap", "threads": "threads"},
    "scip": {"time_limit": "limits/time", "gap": "limits/gap"},
    "gurobi": {"time_limit": "TimeLimit", "gap": "MIPGap", "threads": "Threads"},
    "cplex": {"time_limit": "timelimit", "gap": "mip_tolerances_mipgap", "threads": "threads"},
    "xpress": {"time_limit": "timelimit", "gap": "miprelstop", "threads": "threads"},
}
_GUARDS: dict[str, dict[str, Option]] = {
    "highs": highs.GUARDS,
    "scip": {"numerics/feastol": TIGHT},
    "cbc": {"integerTolerance": TIGHT, "increment": FEASIBLE, "timeMode": "elapsed"},
    "gurobi": {"IntFeasTol": TIGHT, "FeasibilityTol": TIGHT},
    "cplex": {"mip_tolerances_integrality": DUST, "simplex_tolerances_feasibility": DUST, "clocktype": 2},
    # By default Xpress drops each node that is within 1e-4 of its best point, whatever the gap.
    "xpress": {"miptol": FEASIBLE, "feastol": FEASIBLE, "miprelcutoff": 0.0, "mipaddcutoff": 0.0},
}
_CAREFUL: dict[str, dict[str, Option]] = {
    "highs": highs.CAREFUL,
    "scip": {"presolving/maxrounds": 0},
    "cbc": {"preprocess": "off"},
    "gurobi": {"Presolve": 0},
    "cplex": {"preprocessing_presolve": 0},
    "xpress": {"presolve": 0},
}
_JUST_BRANCH = {"scip": {"separating/maxrounds": 0, "separating/maxroundsroot": 0, "presolving/maxrestarts": 0}}


@dataclass
class _Outcome:
    word: str
    """The solver's or Pyomo's own name for the ending."""
    ending: Ending | None
    loaded: bool = False
    """Whether a point was put into the model."""
    bound: float | None = None
    duals: Mapping[ConstraintData, float] | None = None


def _family(entry: Entry) -> str:
    return entry.pyomo.removeprefix("appsi_").split("_")[0]


def _is_new(entry: Entry) -> bool:
    return entry.api == "new" or (entry.api == "auto" and entry.pyomo in SolverFactory and not entry.executable)


def is_known(entry: Entry) -> bool:
    if _is_new(entry):
        return entry.pyomo in SolverFactory
    return entry.pyomo in pyo.SolverFactory or bool(entry.executable)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    logger = logging.getLogger("pyomo")
    level = logger.level
    lost = io.StringIO()
    with highs.LOCK, contextlib.redirect_stdout(lost), contextlib.redirect_stderr(lost), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Using the Community license")  # Xpress
        logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            logger.setLevel(level)


def _open(entry: Entry) -> SolverBase | OptSolver:
    if _is_new(entry):
        return SolverFactory(entry.pyomo)
    return pyo.SolverFactory(entry.pyomo, **({"executable": entry.executable} if entry.executable else {}))


def installed_version(entry: Entry) -> str | None:
    """`None` if the solver cannot be run."""
    with _quiet():
        try:
            solver = _open(entry)
            if not (solver.available() if _is_new(entry) else solver.available(exception_flag=False)):
                return None
        except Exception:  # each of Pyomo's plugins fails in its own way when its solver is absent
            return None
        with contextlib.suppress(Exception):
            return ".".join(map(str, solver.version()[:3]))
        return ""


def check_options(name: str, entry: Entry) -> None:
    if _family(entry) == "highs":
        highs.check_options(name, entry.options)
    if entry.pyomo == "cbc":
        for option, value in entry.options.items():
            if not _cbc_knows(entry.executable or "cbc", option, str(value)):
                raise InputError(f"solver {name}: CBC has no option {option!r}, or it cannot be {value!r}")


@functools.cache
def _cbc_knows(form: str, option: str, value: str) -> bool:
    """CBC carries on past a misspelt option, so each is tried first."""
    trial = subprocess.run([form, f"-{option}", value, "-quit"], capture_output=True, text=True, input="")
    return not re.search(
        r"No match for|Short match|Multiple matches|is illegal|valid range|Possible options", trial.stdout
    )


def _model(request: Request) -> pyo.ConcreteModel:
    form = request.form
    objective = request.objective
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(form.column_count))
    x = list(model.x.values())
    for variable, low, high, whole in zip(x, form.lower.tolist(), form.upper.tolist(), form.integer):
        variable.domain = pyo.Integers if whole else pyo.Reals
        variable.bounds = (low if low > -math.inf else None, high if high < math.inf else None)
    terms = [MonomialTermExpression((a, x[j])) for a, j in zip(form.entry.tolist(), form.col.tolist())]
    # A solver sees convexity in the rows as they were written, and would not in an equation for each curve.
    nonlinear_terms = {id(x[own.column]): own.function([x[j] for j in own.inputs]) for own in form.nonlinear_terms}

    def total(terms: list[MonomialTermExpression]) -> NumericValue:
        if nonlinear_terms:
            return replace_expressions(LinearExpression(terms), nonlinear_terms)
        return LinearExpression(terms)

    model.nonlinear_terms = pyo.ConstraintList()
    for column in (x[own.column] for own in form.nonlinear_terms):
        if column.has_lb() or column.has_ub():
            model.nonlinear_terms.add((column.lb, nonlinear_terms[id(column)], column.ub))
    starts = form.starts().tolist()
    model.rows = pyo.Constraint(pyo.Any)
    for i, (low, high) in enumerate(zip(form.row_lower.tolist(), form.row_upper.tolist())):
        if starts[i] < starts[i + 1] and (low > -math.inf or high < math.inf):
            body = total(terms[starts[i] : starts[i + 1]])
            sides = (low if low > -math.inf else None, body, high if high < math.inf else None)
            model.rows[i] = body == low if low == high else sides
    # Some solvers fail on a model with no row, or with no term in its objective.
    model.spare = pyo.Var(bounds=(0, 1))
    model.spare_row = pyo.Constraint(expr=model.spare <= 1)
    cost = total([model.spare, *(MonomialTermExpression(p) for p in zip(objective.cost.tolist(), x) if p[0])])
    if objective.square:
        cost = cost + sum(float(weight) * x[i] * x[j] for i, j, weight in zip(*objective.square))
    model.objective = pyo.Objective(expr=cost)
    return model


def native_options(request: Request) -> dict[str, Option]:
    """Every option, by its native name. They are set on every solve, since some would stick from the last one."""
    family = _family(request.entry)
    names = dict([*_NATIVE.get(family, {}).items(), *request.entry.names.items()])
    seconds = max(request.clock.left, 0.01)
    shared: dict[str, Option] = {"gap": request.gap, "threads": request.threads}
    own = dict(request.entry.options)
    if seconds < math.inf:
        seconds = min(seconds, float(own.pop(names.get("time_limit", ""), math.inf)))
        shared["time_limit"] = math.ceil(seconds) if family == "glpk" else seconds
    if family == "cbc" and request.threads == 1:
        del shared["threads"]  # to CBC, 1 means a worker beside the main thread
    translated = {names[key]: value for key, value in shared.items() if key in names}
    careful = _CAREFUL.get(family, {}) if request.careful else {}
    polished = _JUST_BRANCH.get(family, {}) if request.polished else {}
    return {**_GUARDS.get(family, {}), **careful, **polished, **translated, **own}


def solve(request: Request) -> Solution:
    model = _model(request)
    clock = request.clock
    if clock.expired:
        return Solution("stopped")
    with _quiet():
        if _family(request.entry) == "highs":
            highs.use_threads(request.threads)
        try:
            outcome = (_new if _is_new(request.entry) else _legacy)(model, request)
        except OptdslError:
            raise
        except Exception as error:
            if clock.expired:
                return Solution("stopped")
            if request.form.nonlinear_terms and isinstance(error, NotImplementedError | TypeError):
                raise InputError(f"the solver {request.name} cannot read the model: {error!s:.200}") from None
            raise SolverError(f"{type(error).__name__}: {str(error).strip()[:300]}") from error
    ending = outcome.ending
    duals = outcome.duals
    if ending == "interrupt" and not clock.expired:
        signal.raise_signal(signal.SIGINT)  # the solver took a Ctrl-C that was meant for the whole run
    if ending == "unsure" and outcome.word == "infeasible" and not request.careful:
        # CBC's preprocessing is not taken at its word. But without it, CBC crashes on some models that have no point.
        with contextlib.suppress(SolverError):
            return solve(replace(request, careful=True))
        ending = "no optimum"
    if ending == "no optimum":
        # With no objective nothing is unbounded, so a second solve tells the two apart.
        if request.objective.cost.any() or request.objective.square:
            plain = solve(
                replace(request, objective=replace(request.objective, cost=request.objective.cost * 0, square=None))
            )
            return Solution("unbounded" if plain.found else plain.status)
        ending = "infeasible"
    if ending == "infeasible":
        return Solution("stopped" if clock.expired else "infeasible")  # a solver cut short may say so without proof
    bound = outcome.bound if ending in ("optimal", "limit", "interrupt") else None
    if ending is None or not outcome.loaded:
        if ending in ("limit", "interrupt") or clock.expired:
            return Solution("stopped", bound=bound)
        raise SolverError(
            f"it ended with the status {outcome.word!r}" + ("" if outcome.loaded else ", and no solution")
        )
    fallback = np.clip(0, request.form.lower, request.form.upper)
    x = np.array([spare if v.value is None else v.value for v, spare in zip(model.x.values(), fallback)], float)
    solution = Solution("optimal" if ending == "optimal" else "feasible", x, bound=bound)
    if duals is not None:
        solution.duals = np.zeros(request.form.row_count)
        solution.duals[list(model.rows)] = [duals.get(row, 0.0) for row in model.rows.values()]
    return solution


def _new(model: pyo.ConcreteModel, request: Request) -> _Outcome:
    solver = _open(request.entry)
    seconds = request.clock.left
    settings: dict[str, object] = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
    if _family(request.entry) not in _NATIVE:
        shared = {"time_limit": seconds if seconds < math.inf else None, "rel_gap": request.gap}
        settings.update({key: value for key, value in shared.items() if key in solver.config})
        settings["threads"] = request.threads
    if request.start is not None and "warmstart_discrete_vars" in solver.config:
        settings["warmstart_discrete_vars"] = True
        for variable, value in zip(model.x.values(), request.start.tolist()):
            variable.set_value(value, skip_validation=True)
    watching.watch(solver, request.clock)
    results = solver.solve(model, solver_options=native_options(request), **settings)
    word = results.termination_condition.name
    point = results.solution_status.name
    ending = endings.PYOMO.get(word)
    if ending == "optimal" and point == "feasible":  # Xpress, when it finished without a proof
        ending = "limit"
    if "pressed CTRL-C" in (results.solver_log or ""):  # SCIP, even if it then finished
        ending = "interrupt"
    loaded = point in ("optimal", "feasible") and ending not in (None, "infeasible", "no optimum")
    duals = None
    if loaded:
        for variable, value in results.solution_loader.get_vars().items():
            variable.set_value(value, skip_validation=True)
        if request.duals:
            with contextlib.suppress(Exception):  # duals are optional, and each solver refuses differently
                duals = results.solution_loader.get_duals()
    return _Outcome(word, ending, loaded, results.objective_bound, duals)


def _legacy(model: pyo.ConcreteModel, request: Request) -> _Outcome:
    solver = _open(request.entry)
    family = _family(request.entry)
    if request.duals:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    settings: dict[str, object] = {}
    if family not in _NATIVE and "time_limit" not in request.entry.names and request.clock.left < math.inf:
        settings["timelimit"] = math.ceil(request.clock.left)
    if hasattr(solver, "set_instance") and "persistent" in request.entry.pyomo:
        solver.set_instance(model)
    watching.watch(solver, request.clock)
    results = solver.solve(model, load_solutions=False, options=native_options(request), **settings)
    word = str(results.solver.termination_condition)
    log = getattr(solver, "_log", None) or ""
    ending = endings.in_log(family, log) or endings.PYOMO.get(word)
    bound = results.problem.lower_bound
    loaded = len(results.solution) > 0 and word not in ("intermediateNonInteger", "infeasible")
    if family == "cplex" and hasattr(solver, "_solver_model"):
        native = solver._solver_model.solution
        word = native.status[native.get_status()]
        ending = endings.CPLEX.get(word)
        loaded = native.get_solution_type() != native.type.none and native.is_primal_feasible()
    loaded = loaded and ending not in (None, "infeasible", "no optimum")
    if loaded:
        results.solver.status = pyo.SolverStatus.ok
        model.solutions.load_from(results)
    # Pyomo's bounds for these two are wrong short of the optimum.
    if family == "glpk":
        bound = endings.glpk_bound(log)
    if family == "cbc":
        gap = endings.cbc_gap(log) if loaded and ending == "optimal" else 0
        bound = results.problem.upper_bound - gap if gap else None
    duals = model.dual if request.duals and loaded else None
    return _Outcome(word, ending, loaded, bound if isinstance(bound, float) else None, duals)
