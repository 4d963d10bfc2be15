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
from pyomo.contrib.solver.common.results import Results
from pyomo.core.base.constraint import ConstraintData
from pyomo.opt import OptSolver, SolverResults

from optdsl.backends import endings, highs, interrupts
from optdsl.backends.config import Entry
from optdsl.backends.endings import Ending
from optdsl.backends.matrix_form import Array, MatrixForm, Solution
from optdsl.backends.pyomo_models import flat_model
from optdsl.backends.request import Request
from optdsl.backends.solver_options import family_of, has_native_names, native_options
from optdsl.util.errors import InputError, OptdslError, SolverError

_WITHOUT_POINT = (None, "infeasible", "no optimum")
"""The endings after which any values that a solver gives mean nothing."""
_CBC_COMPLAINT = re.compile(r"No match for|Short match|Multiple matches|is illegal|valid range|Possible options")


@dataclass
class _Outcome:
    word: str
    """The solver's or Pyomo's own name for the ending."""
    ending: Ending | None
    loaded: bool = False
    """Whether a point was put into the model."""
    bound: float | None = None
    duals: Mapping[ConstraintData, float] | None = None


def _is_new(entry: Entry) -> bool:
    """Whether it is run through Pyomo's new interface."""
    if entry.api == "auto":
        return entry.pyomo in SolverFactory and not entry.executable
    return entry.api == "new"


def is_known(entry: Entry) -> bool:
    """Whether Pyomo has an interface to it, installed or not."""
    if _is_new(entry):
        return entry.pyomo in SolverFactory
    return entry.pyomo in pyo.SolverFactory or bool(entry.executable)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Silence the solver and Pyomo."""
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
    if entry.executable:
        return pyo.SolverFactory(entry.pyomo, executable=entry.executable)
    return pyo.SolverFactory(entry.pyomo)


def installed_version(entry: Entry) -> str | None:
    """`None` if the solver cannot be run, and empty if it does not tell its version."""
    with _quiet():
        try:
            solver = _open(entry)
            if _is_new(entry):
                available = solver.available()
            else:
                available = solver.available(exception_flag=False)
            if not available:
                return None
        except Exception:  # each of Pyomo's plugins fails in its own way when its solver is absent
            return None
        with contextlib.suppress(Exception):
            return ".".join(map(str, solver.version()[:3]))
        return ""


def check_options(name: str, entry: Entry) -> None:
    if family_of(entry) == "highs":
        highs.check_options(name, entry.options)
    if entry.pyomo == "cbc":
        for option, value in entry.options.items():
            if not _cbc_knows(entry.executable or "cbc", option, str(value)):
                raise InputError(f"solver {name}: CBC has no option {option!r}, or it cannot be {value!r}")


@functools.cache
def _cbc_knows(executable: str, option: str, value: str) -> bool:
    """CBC carries on past a misspelt option, so each is tried first."""
    trial = subprocess.run([executable, f"-{option}", value, "-quit"], capture_output=True, text=True, input="")
    return not _CBC_COMPLAINT.search(trial.stdout)


def solve(request: Request) -> Solution:
    model = flat_model(request.form, request.objective)
    outcome = _run(model, request)
    if outcome is None:
        return Solution("stopped")

    clock = request.clock
    if outcome.ending == "interrupt" and not clock.expired:
        signal.raise_signal(signal.SIGINT)  # the solver took a Ctrl-C that was meant for the whole run
    if outcome.ending == "unsure" and outcome.word == "infeasible" and not request.careful:
        # CBC's preprocessing is not taken at its word. But without it, CBC crashes on some models that have no point.
        with contextlib.suppress(SolverError):
            return solve(replace(request, careful=True))
        return _unbounded_or_infeasible(request)
    if outcome.ending == "no optimum":
        return _unbounded_or_infeasible(request)
    if outcome.ending == "infeasible":
        return _infeasible(request)
    return _best_point(model, request, outcome)


def _run(model: pyo.ConcreteModel, request: Request) -> _Outcome | None:
    """`None` if time ran out before the solver began, or made it fail."""
    if request.clock.expired:
        return None
    with _quiet():
        if family_of(request.entry) == "highs":
            highs.use_threads(request.threads)
        try:
            if _is_new(request.entry):
                return _run_new(model, request)
            return _run_legacy(model, request)
        except OptdslError:
            raise
        except Exception as error:
            if request.clock.expired:
                return None
            if request.form.nonlinear_terms and isinstance(error, NotImplementedError | TypeError):
                raise InputError(f"the solver {request.name} cannot read the model: {error!s:.200}") from None
            raise SolverError(f"{type(error).__name__}: {str(error).strip()[:300]}") from error


def _unbounded_or_infeasible(request: Request) -> Solution:
    """With no objective nothing is unbounded, so a second solve tells the two apart."""
    objective = request.objective
    if not objective.cost.any() and not objective.square:
        return _infeasible(request)
    no_objective = replace(objective, cost=objective.cost * 0, square=None)
    any_point = solve(replace(request, objective=no_objective))
    if any_point.found:
        return Solution("unbounded")
    return Solution(any_point.status)


def _infeasible(request: Request) -> Solution:
    if request.clock.expired:  # a solver that is cut short may say so without proof
        return Solution("stopped")
    return Solution("infeasible")


def _best_point(model: pyo.ConcreteModel, request: Request, outcome: _Outcome) -> Solution:
    ending = outcome.ending
    was_stopped = ending in ("limit", "interrupt")
    bound = None
    if was_stopped or ending == "optimal":
        bound = outcome.bound

    if ending is None or not outcome.loaded:
        if was_stopped or request.clock.expired:
            return Solution("stopped", bound=bound)
        message = f"it ended with the status {outcome.word!r}"
        if not outcome.loaded:
            message += ", and no solution"
        raise SolverError(message)

    solution = Solution("feasible", _values(model, request.form), bound=bound)
    if ending == "optimal":
        solution.status = "optimal"
    if outcome.duals is not None:
        solution.duals = np.zeros(request.form.row_count)
        solution.duals[list(model.rows)] = [outcome.duals.get(row, 0.0) for row in model.rows.values()]
    return solution


def _values(model: pyo.ConcreteModel, form: MatrixForm) -> Array:
    """A variable that is in no row gets no value from the solver, and takes the one nearest to 0."""
    x = np.clip(0, form.lower, form.upper)
    for column, variable in enumerate(model.x.values()):
        value = variable.value
        if value is not None:
            x[column] = value
    return x


def _run_new(model: pyo.ConcreteModel, request: Request) -> _Outcome:
    solver = _open(request.entry)
    settings = _new_settings(solver, request)
    if request.start is not None and "warmstart_discrete_vars" in solver.config:
        settings["warmstart_discrete_vars"] = True
        for variable, value in zip(model.x.values(), request.start.tolist()):
            variable.set_value(value, skip_validation=True)
    interrupts.watch(solver, request.clock)
    results = solver.solve(model, solver_options=native_options(request), **settings)

    outcome = _Outcome(results.termination_condition.name, _new_ending(results), bound=results.objective_bound)
    if results.solution_status.name in ("optimal", "feasible") and outcome.ending not in _WITHOUT_POINT:
        outcome.loaded = True
        for variable, value in results.solution_loader.get_vars().items():
            variable.set_value(value, skip_validation=True)
        if request.duals:
            with contextlib.suppress(Exception):  # duals are optional, and each solver refuses differently
                outcome.duals = results.solution_loader.get_duals()
    return outcome


def _new_settings(solver: SolverBase, request: Request) -> dict[str, object]:
    """A solver whose own names for the shared settings are not known gets them under Pyomo's."""
    settings: dict[str, object] = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
    if has_native_names(request.entry):
        return settings
    if "time_limit" in solver.config:
        seconds = request.clock.left
        settings["time_limit"] = seconds if seconds < math.inf else None
    if "rel_gap" in solver.config:
        settings["rel_gap"] = request.gap
    settings["threads"] = request.threads
    return settings


def _new_ending(results: Results) -> Ending | None:
    if "pressed CTRL-C" in (results.solver_log or ""):  # SCIP, even if it then finished
        return "interrupt"
    ending = endings.PYOMO.get(results.termination_condition.name)
    if ending == "optimal" and results.solution_status.name == "feasible":  # Xpress, when it finished without a proof
        return "limit"
    return ending


def _run_legacy(model: pyo.ConcreteModel, request: Request) -> _Outcome:
    entry = request.entry
    solver = _open(entry)
    if request.duals:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    settings: dict[str, object] = {}
    if not has_native_names(entry) and "time_limit" not in entry.names and request.clock.left < math.inf:
        settings["timelimit"] = math.ceil(request.clock.left)
    if hasattr(solver, "set_instance") and "persistent" in entry.pyomo:
        solver.set_instance(model)
    interrupts.watch(solver, request.clock)
    results = solver.solve(model, load_solutions=False, options=native_options(request), **settings)

    family = family_of(entry)
    log = getattr(solver, "_log", None) or ""
    outcome = _legacy_outcome(solver, results, family, log)
    outcome.bound = _legacy_bound(results, family, log, outcome)
    if outcome.loaded:
        results.solver.status = pyo.SolverStatus.ok
        model.solutions.load_from(results)
        if request.duals:
            outcome.duals = model.dual
    return outcome


def _legacy_outcome(solver: OptSolver, results: SolverResults, family: str, log: str) -> _Outcome:
    """How the solve ended, and whether there is a point to load."""
    if family == "cplex" and hasattr(solver, "_solver_model"):
        native = solver._solver_model.solution
        word = native.status[native.get_status()]
        ending = endings.CPLEX.get(word)
        has_point = native.get_solution_type() != native.type.none and native.is_primal_feasible()
    else:
        word = str(results.solver.termination_condition)
        ending = endings.in_log(family, log) or endings.PYOMO.get(word)
        has_point = len(results.solution) > 0 and word not in ("intermediateNonInteger", "infeasible")
    return _Outcome(word, ending, loaded=has_point and ending not in _WITHOUT_POINT)


def _legacy_bound(results: SolverResults, family: str, log: str, outcome: _Outcome) -> float | None:
    """Short of the optimum, Pyomo's bounds for GLPK and CBC are wrong. So theirs come from their logs."""
    bound = None
    if family == "glpk":
        bound = endings.glpk_bound(log)
    elif family != "cbc":
        bound = results.problem.lower_bound
    elif outcome.loaded and outcome.ending == "optimal":
        gap = endings.cbc_gap(log)
        if gap:
            bound = results.problem.upper_bound - gap
    if isinstance(bound, float):
        return bound
    return None
