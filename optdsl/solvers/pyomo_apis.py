"""Any solver that Pyomo knows, through its new interface or its legacy one."""

from __future__ import annotations

import contextlib
import functools
import io
import logging
import math
import re
import subprocess
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.base import SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.opt import OptSolver

from optdsl.base.errors import InputError, OptdslError, SolverError
from optdsl.base.tolerances import FEASIBLE, TIGHT
from optdsl.solvers import highs
from optdsl.solvers.config import Entry, Option
from optdsl.solvers.program import Solution, Status
from optdsl.solvers.request import Request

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
    "cbc": {"integerTolerance": TIGHT, "increment": FEASIBLE},
    "gurobi": {"IntFeasTol": TIGHT, "FeasibilityTol": TIGHT},
    "cplex": {"mip_tolerances_integrality": TIGHT},
    "xpress": {"miptol": FEASIBLE, "feastol": FEASIBLE},
}
_JUST_BRANCH = {"scip": {"separating/maxrounds": 0, "separating/maxroundsroot": 0, "presolving/maxrestarts": 0}}
_ENDINGS: dict[str, Status] = {
    **dict.fromkeys(("convergenceCriteriaSatisfied", "optimal", "globallyOptimal", "locallyOptimal"), "optimal"),
    **dict.fromkeys(("provenInfeasible", "infeasible", "locallyInfeasible"), "infeasible"),
    **dict.fromkeys(("maxTimeLimit", "iterationLimit", "maxIterations", "objectiveLimit", "maxEvaluations"), "stopped"),
    **dict.fromkeys(("interrupted", "userInterrupt", "feasible", "intermediateNonInteger", "noSolution"), "stopped"),
    "unbounded": "unbounded",
}
_Outcome = tuple[str, bool, float | None, Mapping[ConstraintData, float] | None]
"""How a solve ended, whether a point was loaded into the model, the bound, and the duals."""


def _family(entry: Entry) -> str:
    return entry.pyomo.removeprefix("appsi_").split("_")[0]


def _is_new(entry: Entry) -> bool:
    return entry.api == "new" or (entry.api == "auto" and entry.pyomo in SolverFactory and not entry.executable)


def is_known(entry: Entry) -> bool:
    return (
        entry.pyomo in SolverFactory if _is_new(entry) else entry.pyomo in pyo.SolverFactory or bool(entry.executable)
    )


@contextlib.contextmanager
def _quiet() -> Iterator[io.StringIO]:
    logger = logging.getLogger("pyomo")
    level = logger.level
    with highs.LOCK, contextlib.redirect_stdout(io.StringIO()) as printed:
        logger.setLevel(logging.CRITICAL)
        try:
            yield printed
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
def _cbc_knows(program: str, option: str, value: str) -> bool:
    """CBC carries on past a misspelt option, so each is tried first."""
    trial = subprocess.run([program, f"-{option}", value, "-quit"], capture_output=True, text=True, input="")
    return not re.search(
        r"No match for|Short match|Multiple matches|is illegal|valid range|Possible options", trial.stdout
    )


def _model(request: Request) -> pyo.ConcreteModel:
    program, goal = request.program, request.goal
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(program.width))
    x = list(model.x.values())
    for variable, low, high, whole in zip(x, program.lower.tolist(), program.upper.tolist(), program.integer):
        variable.domain = pyo.Integers if whole else pyo.Reals
        variable.bounds = (low if low > -math.inf else None, high if high < math.inf else None)
    terms = [MonomialTermExpression((a, x[j])) for a, j in zip(program.entry.tolist(), program.col.tolist())]
    starts = program.starts().tolist()
    model.rows = pyo.Constraint(pyo.Any)
    for i, (low, high) in enumerate(zip(program.row_lower.tolist(), program.row_upper.tolist())):
        if starts[i] < starts[i + 1] and (low > -math.inf or high < math.inf):
            body = LinearExpression(terms[starts[i] : starts[i + 1]])
            sides = (low if low > -math.inf else None, body, high if high < math.inf else None)
            model.rows[i] = body == low if low == high else sides
    # Some solvers fail on a model with no row, or with no term in its objective.
    model.spare = pyo.Var(bounds=(0, 1))
    model.spare_row = pyo.Constraint(expr=model.spare <= 1)
    cost = LinearExpression([model.spare, *(MonomialTermExpression(p) for p in zip(goal.cost.tolist(), x) if p[0])])
    if goal.square:
        cost = cost + sum(float(weight) * x[i] * x[j] for i, j, weight in zip(*goal.square))
    model.goal = pyo.Objective(expr=cost)
    return model


def native_options(request: Request) -> dict[str, Option]:
    """Every option, by its native name. They are set on every solve, since some would stick from the last one."""
    family = _family(request.entry)
    names = dict([*_NATIVE.get(family, {}).items(), *request.entry.names.items()])
    seconds = max(request.clock.left, 0.01)
    shared: dict[str, Option] = {"gap": request.gap, "threads": request.threads}
    if seconds < math.inf:
        shared["time_limit"] = math.ceil(seconds) if family in ("glpk", "xpress") else seconds
    if family == "cbc" and request.threads == 1:
        del shared["threads"]  # to CBC, 1 means a worker beside the main thread
    translated = {names[key]: value for key, value in shared.items() if key in names}
    careful: dict[str, Option] = {"preprocess": "off"} if family == "cbc" and request.careful else {}
    careful |= _JUST_BRANCH.get(family, {}) if request.polished else {}
    return {**_GUARDS.get(family, {}), **careful, **translated, **request.entry.options}


def solve(request: Request) -> Solution:
    model = _model(request)
    with _quiet():
        if _family(request.entry) == "highs":
            highs.use_threads(request.threads)
        try:
            ending, loaded, bound, duals = (_new if _is_new(request.entry) else _legacy)(model, request)
        except OptdslError:
            raise
        except Exception as error:
            if request.clock.expired:
                return Solution("stopped")
            raise SolverError(f"{type(error).__name__}: {str(error).strip()[:300]}") from error
    if ending in ("infeasibleOrUnbounded", "other"):
        # With no objective nothing is unbounded, so a second solve tells the two apart.
        if not request.goal.cost.any() and not request.goal.square:
            return Solution("stopped" if request.clock.expired else "infeasible")
        plain = solve(replace(request, goal=replace(request.goal, cost=request.goal.cost * 0, square=None)))
        return Solution("unbounded") if plain.found else plain
    status = _ENDINGS.get(ending, "stopped" if request.clock.expired else None)
    if status is None or (status == "optimal" and not loaded):
        raise SolverError(f"it ended with the status {ending!r}" + ("" if loaded else ", and no solution"))
    if status in ("infeasible", "unbounded") or not loaded:
        return Solution(status, bound=bound)
    fallback = np.clip(0, request.program.lower, request.program.upper)
    x = np.array([spare if v.value is None else v.value for v, spare in zip(model.x.values(), fallback)], float)
    solution = Solution("optimal" if status == "optimal" else "feasible", x, bound=bound)
    if duals is not None:
        solution.duals = np.zeros(request.program.height)
        solution.duals[list(model.rows)] = [duals.get(row, 0.0) for row in model.rows.values()]
    return solution


def _new(model: pyo.ConcreteModel, request: Request) -> _Outcome:
    solver, seconds = _open(request.entry), request.clock.left
    settings: dict[str, object] = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
    if _family(request.entry) not in _NATIVE:
        shared = {"time_limit": seconds if seconds < math.inf else None, "rel_gap": request.gap}
        settings.update({key: value for key, value in shared.items() if key in solver.config})
        settings["threads"] = request.threads
    if request.start is not None and "warmstart_discrete_vars" in solver.config:
        settings["warmstart_discrete_vars"] = True
        for variable, value in zip(model.x.values(), request.start.tolist()):
            variable.set_value(value, skip_validation=True)
    results = solver.solve(model, solver_options=native_options(request), **settings)
    ending = results.termination_condition.name
    loaded = results.solution_status.name in ("optimal", "feasible") and _ENDINGS.get(ending) in ("optimal", "stopped")
    duals = None
    if loaded:
        for variable, value in results.solution_loader.get_vars().items():
            variable.set_value(value, skip_validation=True)
        if request.duals:
            with contextlib.suppress(Exception):  # duals are optional, and each solver refuses differently
                duals = results.solution_loader.get_duals()
    return ending, loaded, results.objective_bound, duals


def _legacy(model: pyo.ConcreteModel, request: Request) -> _Outcome:
    solver, family = _open(request.entry), _family(request.entry)
    if request.duals:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    settings: dict[str, object] = {}
    if family not in _NATIVE and "time_limit" not in request.entry.names and request.clock.left < math.inf:
        settings["timelimit"] = math.ceil(request.clock.left)
    if hasattr(solver, "set_instance") and "persistent" in request.entry.pyomo:
        solver.set_instance(model)
    results = solver.solve(model, load_solutions=False, options=native_options(request), **settings)
    ending = str(results.solver.termination_condition)
    usable = _ENDINGS.get(ending) in ("optimal", "stopped") and ending != "intermediateNonInteger"
    if loaded := usable and len(results.solution) > 0:
        results.solver.status = pyo.SolverStatus.ok
        model.solutions.load_from(results)
    # GLPK and CBC bounds come from Pyomo's reading of a log, and are not reliable short of the optimum.
    bound = None if family in ("glpk", "cbc") else results.problem.lower_bound
    return ending, loaded, bound if isinstance(bound, float) else None, model.dual if request.duals and loaded else None
