"""HiGHS through its matrix interface, which re-solves an LP in a fraction of the time that Pyomo's needs."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping

import highspy
import numpy as np

from optdsl.backends import endings
from optdsl.backends.config import Option
from optdsl.backends.matrix_form import MatrixForm, ObjectiveFunction, Solution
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
CAREFUL: dict[str, Option] = {"mip_feasibility_tolerance": DUST, "presolve": "off"}
_JUST_BRANCH: dict[str, Option] = {
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")},
    "mip_heuristic_effort": 0,
    "mip_pscost_minreliable": 2,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 1,
}

_S = highspy.HighsModelStatus
_threads = [0]


def check_options(name: str, options: Mapping[str, Option]) -> None:
    """HiGHS ignores a misspelt option, so each is tried first."""
    for option, value in options.items():
        scratch = highspy.Highs()
        scratch.silent()
        if _set(scratch, option, value) != highspy.HighsStatus.kOk:
            raise InputError(f"solver {name}: HiGHS has no option {option!r}, or it cannot be {value!r}")


def use_threads(threads: int) -> None:
    """A running HiGHS returns nothing once `threads` changes, unless its scheduler is reset."""
    if _threads[0] != threads:
        highspy.Highs.resetGlobalScheduler(True)
        _threads[0] = threads


def _set(highs: highspy.Highs, option: str, value: Option) -> highspy.HighsStatus:
    if isinstance(value, bool) and isinstance(highs.getOptionValue(option)[1], str):
        value = "on" if value else "off"
    return highs.setOptionValue(option, value if isinstance(value, bool) else str(value))


def load(form: MatrixForm, objective: ObjectiveFunction, options: Mapping[str, Option]) -> highspy.Highs:
    highs = highspy.Highs()
    for option, value in {**GUARDS, **options}.items():
        _set(highs, option, value)
    status = highs.passModel(
        form.column_count, form.row_count, len(form.entry), 2, 1, 0.0,
        objective.cost, form.lower, form.upper, form.row_lower, form.row_upper,
        form.starts()[:-1].astype(np.int32), form.col.astype(np.int32), form.entry,
        form.integer.astype(np.int32),
    )  # fmt: skip
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the model: its numbers are too far apart")
    if objective.square:
        i, j, weight = objective.square
        half = MatrixForm()
        half.add_columns(np.zeros(form.column_count), 0)
        half.add_rows(np.minimum(i, j), np.maximum(i, j), weight * (1 + (i == j)), np.zeros(form.column_count), 0)
        starts = half.starts()[:-1].astype(np.int32)
        index = half.col.astype(np.int32)
        highs.passHessian(form.column_count, len(index), 1, starts, index, half.entry)
    return highs


def options_for(request: Request) -> dict[str, Option]:
    options: dict[str, Option] = {"mip_rel_gap": request.gap, "threads": request.threads}
    if request.nodes is not None:
        options.update(mip_max_nodes=request.nodes)
    if request.polished:
        options.update(_JUST_BRANCH)
    if request.careful:
        options.update(CAREFUL)
    return {**options, **request.entry.options}


def run(highs: highspy.Highs, request: Request, discrete: bool) -> Solution:
    with LOCK:
        threads = int(request.entry.options.get("threads", request.threads))
        use_threads(threads)
        # The limit counts all the runs of one instance.
        seconds = min(request.clock.left, float(request.entry.options.get("time_limit", math.inf)))
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        if highs.run() == highspy.HighsStatus.kError and highs.getModelStatus() == _S.kNotset:
            highspy.Highs.resetGlobalScheduler(True)  # someone else in this process chose other threads
            highs.run()
    status = highs.getModelStatus()
    ending = endings.HIGHS.get(status.name)
    if ending == "no optimum":
        # With no objective nothing is unbounded, so a second solve tells the two apart.
        cost = np.array(highs.getLp().col_cost_)
        if not cost.any():
            return Solution("unbounded" if status == _S.kUnbounded else "infeasible")
        every = np.arange(len(cost), dtype=np.int32)
        highs.changeColsCost(len(cost), every, np.zeros(len(cost)))
        plain = run(highs, request, discrete)
        highs.changeColsCost(len(cost), every, cost)
        return Solution("unbounded" if plain.found else plain.status)
    if ending == "infeasible":
        return Solution("infeasible")
    if ending is None:
        if request.clock.expired:
            return Solution("stopped")
        raise SolverError(f"HiGHS ended with the status {highs.modelStatusToString(status)!r}")
    bound = highs.getInfo().mip_dual_bound if discrete else None
    if status != _S.kOptimal and highs.getInfo().primal_solution_status != 2:
        return Solution("stopped", bound=bound)
    point = highs.getSolution()
    duals = np.array(point.row_dual) if request.duals and not discrete and status == _S.kOptimal else None
    return Solution(
        "optimal" if status == _S.kOptimal else "feasible", np.array(point.col_value), math.nan, bound, duals
    )


def solve(request: Request) -> Solution:
    highs = load(request.form, request.objective, options_for(request))
    discrete = request.form.integer.any()
    if discrete:
        if request.start is not None:
            highs.setSolution(len(request.start), np.arange(len(request.start), dtype=np.int32), request.start)
        highs.cbMipInterrupt += lambda event: event.interrupt() if request.clock.expired else None
    return run(highs, request, bool(discrete))
