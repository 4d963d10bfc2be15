"""HiGHS through its matrix interface, which re-solves an LP in a fraction of the time that Pyomo's needs."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping

import highspy
import numpy as np

from optdsl.backends import endings
from optdsl.backends.config import Option
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.request import Request
from optdsl.util.errors import InputError, SolverError
from optdsl.util.tolerances import DUST, FEASIBLE, ROUNDING

LOCK = threading.RLock()
"""HiGHS shares one scheduler in a process, and Pyomo's capture of output hangs when two threads use it."""

GUARDS: dict[str, Option] = {
    "output_flag": False,
    "qp_regularization_value": 0.0,
    "small_matrix_value": ROUNDING,
    "primal_feasibility_tolerance": DUST,
    "dual_feasibility_tolerance": DUST,
    "mip_feasibility_tolerance": FEASIBLE,
    "mip_abs_gap": FEASIBLE,
}
"""The options of every solve, unless the configuration gives others."""
CAREFUL: dict[str, Option] = {"mip_feasibility_tolerance": DUST, "presolve": "off"}
"""For a second attempt."""
_JUST_BRANCH: dict[str, Option] = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_effort": 0,
    "mip_pscost_minreliable": 2,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 1,
}

# The codes of HiGHS's C++ enumerations.
_BY_ROWS = 2
_MINIMISE = 1
_TRIANGULAR = 1
_FEASIBLE_POINT = 2

_Status = highspy.HighsModelStatus
_scheduler_threads = 0


def check_options(name: str, options: Mapping[str, Option]) -> None:
    """HiGHS ignores a misspelt option, so each is tried first."""
    for option, value in options.items():
        scratch = highspy.Highs()
        scratch.silent()
        if _set_option(scratch, option, value) != highspy.HighsStatus.kOk:
            raise InputError(f"solver {name}: HiGHS has no option {option!r}, or it cannot be {value!r}")


def use_threads(threads: int) -> None:
    """A running HiGHS returns nothing once `threads` changes, unless its scheduler is reset."""
    global _scheduler_threads
    if _scheduler_threads != threads:
        highspy.Highs.resetGlobalScheduler(True)
        _scheduler_threads = threads


def _set_option(highs: highspy.Highs, option: str, value: Option) -> highspy.HighsStatus:
    """HiGHS parses text into an option's own type. Some of its switches are the words "on" and "off"."""
    if not isinstance(value, bool):
        return highs.setOptionValue(option, str(value))
    _, current = highs.getOptionValue(option)
    if isinstance(current, str):
        value = "on" if value else "off"
    return highs.setOptionValue(option, value)


def load(form: MatrixForm, objective: ObjectiveFunction, options: Mapping[str, Option]) -> highspy.Highs:
    """A new instance of HiGHS that holds the problem, whose objective is to be minimised."""
    highs = highspy.Highs()
    for option, value in {**GUARDS, **options}.items():
        _set_option(highs, option, value)
    status = highs.passModel(
        form.column_count, form.row_count, len(form.entry), _BY_ROWS, _MINIMISE, 0.0,
        objective.cost, form.lower, form.upper, form.row_lower, form.row_upper,
        form.starts()[:-1].astype(np.int32), form.col.astype(np.int32), form.entry,
        form.integer.astype(np.int32),
    )  # fmt: skip
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the model: its numbers are too far apart")
    if objective.square:
        _pass_hessian(highs, objective.square, form.column_count)
    return highs


def _pass_hessian(highs: highspy.Highs, square: tuple[Array, Array, Array], column_count: int) -> None:
    """HiGHS takes one triangle of Q in `½·xᵀQx`, so the diagonal is doubled. A matrix form sorts and merges it."""
    i, j, weight = square
    entries = np.where(i == j, 2 * weight, weight)
    triangle = MatrixForm()
    triangle.add_columns(np.zeros(column_count), 0)
    triangle.add_rows(np.minimum(i, j), np.maximum(i, j), entries, np.zeros(column_count), 0)
    starts = triangle.starts()[:-1].astype(np.int32)
    index = triangle.col.astype(np.int32)
    highs.passHessian(column_count, len(index), _TRIANGULAR, starts, index, triangle.entry)


def options_for(request: Request) -> dict[str, Option]:
    options: dict[str, Option] = {"mip_rel_gap": request.gap, "threads": request.threads}
    if request.nodes is not None:
        options["mip_max_nodes"] = request.nodes
    if request.polished:
        options.update(_JUST_BRANCH)
    if request.careful:
        options.update(CAREFUL)
    return {**options, **request.entry.options}


def run(highs: highspy.Highs, request: Request, discrete: bool) -> Solution:
    """Solve what the instance holds, within the request's time. The value is left for the caller to work out."""
    options = request.entry.options
    with LOCK:
        use_threads(int(options.get("threads", request.threads)))
        seconds = min(request.clock.left, float(options.get("time_limit", math.inf)))
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)  # it counts all the runs of one instance
        if highs.run() == highspy.HighsStatus.kError and highs.getModelStatus() == _Status.kNotset:
            highspy.Highs.resetGlobalScheduler(True)  # someone else in this process chose other threads
            highs.run()

    status = highs.getModelStatus()
    ending = endings.HIGHS.get(status.name)
    if ending == "optimal" or ending == "limit":
        return _best_point(highs, ending == "optimal", discrete, request.duals)
    if ending == "infeasible":
        return Solution("infeasible")
    if ending == "no optimum":
        return _unbounded_or_infeasible(highs, request, discrete)
    if request.clock.expired:
        return Solution("stopped")
    raise SolverError(f"HiGHS ended with the status {highs.modelStatusToString(status)!r}")


def _best_point(highs: highspy.Highs, optimal: bool, discrete: bool, wants_duals: bool) -> Solution:
    bound = highs.getInfo().mip_dual_bound if discrete else None
    if not optimal and highs.getInfo().primal_solution_status != _FEASIBLE_POINT:
        return Solution("stopped", bound=bound)
    point = highs.getSolution()
    x = np.array(point.col_value)
    if not optimal:
        return Solution("feasible", x, bound=bound)
    duals = None
    if wants_duals and not discrete:
        duals = np.array(point.row_dual)
    return Solution("optimal", x, bound=bound, duals=duals)


def _unbounded_or_infeasible(highs: highspy.Highs, request: Request, discrete: bool) -> Solution:
    """With no objective nothing is unbounded, so a second solve tells the two apart."""
    cost = np.array(highs.getLp().col_cost_)
    if not cost.any():
        if highs.getModelStatus() == _Status.kUnbounded:
            return Solution("unbounded")
        return Solution("infeasible")

    every_column = np.arange(len(cost), dtype=np.int32)
    highs.changeColsCost(len(cost), every_column, np.zeros(len(cost)))
    any_point = run(highs, request, discrete)
    highs.changeColsCost(len(cost), every_column, cost)
    if any_point.found:
        return Solution("unbounded")
    return Solution(any_point.status)


def solve(request: Request) -> Solution:
    highs = load(request.form, request.objective, options_for(request))
    if not request.form.integer.any():
        return run(highs, request, discrete=False)

    def stop_if_expired(event: highspy.HighsCallbackEvent) -> None:
        if request.clock.expired:
            event.interrupt()

    start = request.start
    if start is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    highs.cbMipInterrupt += stop_if_expired
    return run(highs, request, discrete=True)
