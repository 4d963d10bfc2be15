"""Convex QPs: OSQP on arrays, and a last step that makes any solver's answer exact."""

from __future__ import annotations

import contextlib
import io
import math
from collections.abc import Mapping
from types import ModuleType

import numpy as np

from optdsl.backends.config import Option
from optdsl.backends.highs import LOCK
from optdsl.backends.light_imports import without_pyomo_hook
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.backends.request import Request
from optdsl.util.errors import InputError, SolverError
from optdsl.util.tolerances import DUST, FEASIBLE, NOISE, ROUNDING, TINY

_GUARDS = {"eps_abs": DUST, "eps_rel": DUST, "max_iter": 200_000, "polishing": False, "verbose": False}
_DENSE = 600
"""The most columns for which dense linear algebra is quick."""


def import_osqp() -> ModuleType:
    with without_pyomo_hook():
        import osqp
    return osqp


def hessian(objective: ObjectiveFunction, columns: Array) -> Array:
    """The dense second derivative over these sorted columns, which include all that are squared."""
    dense = np.zeros((len(columns), len(columns)))
    if objective.square:
        i, j, weight = objective.square
        np.add.at(dense, (np.searchsorted(columns, i), np.searchsorted(columns, j)), weight)
    return dense + dense.T


def is_convex(objective: ObjectiveFunction) -> bool:
    """Whether it is convex to minimise, or concave to maximise."""
    if not objective.square:
        return True
    i, j, weight = objective.square
    curvature = 2 * weight if (i == j).all() else np.linalg.eigvalsh(hessian(objective, np.union1d(i, j)))
    return not (objective.sign * curvature > 10 * NOISE * np.abs(curvature).max(initial=0)).any()


def check_options(name: str, options: Mapping[str, Option]) -> None:
    settings = import_osqp().OSQP().ext.OSQPSettings()
    for option in options:
        if not hasattr(settings, option):
            raise InputError(f"solver {name}: OSQP has no option {option!r}")


def solve(request: Request) -> Solution:
    """OSQP, on rows of unit length, and in the change from the unconstrained optimum."""
    osqp = import_osqp()
    from scipy import sparse

    form = request.form
    objective = request.objective
    n = request.form.column_count
    i, j, weight = objective.square or (np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    curvature = sparse.csc_matrix((weight, (i, j)), shape=(n, n))
    curvature = curvature + curvature.T
    diagonal = curvature.diagonal()
    centre = np.clip(-objective.cost / np.where(diagonal > 0, diagonal, np.inf), form.lower, form.upper)
    length = np.sqrt(form.by_row(form.entry**2))
    length[length == 0] = 1
    unit_rows = form.but(entry=form.entry / length[form.row]).matrix
    matrix = sparse.csc_matrix(sparse.vstack([unit_rows, sparse.identity(n)]))
    low = np.append(form.row_lower / length, form.lower)
    high = np.append(form.row_upper / length, form.upper)
    options = {**_GUARDS, **request.entry.options}
    if request.clock.left < math.inf:
        options.setdefault("time_limit", max(request.clock.left, 0.01))
    # OSQP prints even when told to be quiet.
    with LOCK, contextlib.redirect_stdout(io.StringIO()):
        solver = osqp.OSQP()
        shift = matrix @ centre
        try:
            upper = sparse.triu(curvature, format="csc")
            solver.setup(upper, objective.cost + curvature @ centre, matrix, low - shift, high - shift, **options)
            answer = solver.solve(raise_error=False)
        except Exception as error:
            raise SolverError(f"OSQP failed: {error!r}") from error
    status = answer.info.status
    if status in ("primal infeasible", "dual infeasible"):  # and not their "inaccurate" forms
        return Solution("infeasible" if "primal" in status else "unbounded")
    if status == "solved":
        return Solution("optimal", answer.x + centre, duals=-answer.y[: form.row_count] / length)
    exact = polish(form, objective, answer.x + centre)
    if exact is not None:
        return Solution("optimal", exact)
    if request.clock.expired:
        return Solution("stopped")
    raise SolverError(f"OSQP ended with the status {status!r}")


def polish(form: MatrixForm, objective: ObjectiveFunction, x: Array) -> Array | None:
    """The exact minimum near x, from the rows that bind there; `None` unless it is shown to be feasible and optimal."""
    n = form.column_count
    if n > _DENSE or form.row_count > 20 * _DENSE or not np.isfinite(x).all():
        return None
    rows = np.vstack([form.dense(), np.eye(n)])
    low = np.append(form.row_lower, form.lower)
    high = np.append(form.row_upper, form.upper)
    normal = np.vstack([rows, -rows])
    side = np.append(high, -low)
    length = np.maximum(np.linalg.norm(normal, axis=1), TINY)
    normal = normal / length[:, None]
    side = side / length
    curvature = hessian(objective, np.arange(n))
    size = 1 + np.abs(x).max()
    for reach in (DUST, FEASIBLE, 100 * FEASIBLE):
        active = side - normal @ x <= reach * size
        k = int(active.sum())
        if k > 2 * _DENSE:
            break
        system = np.block([[curvature, normal[active].T], [normal[active], np.zeros((k, k))]])
        residual = np.append(-objective.cost - curvature @ x, side[active] - normal[active] @ x)
        point = x + np.linalg.lstsq(system, residual, rcond=ROUNDING)[0][:n]
        slack = side - normal @ point
        downhill = -(curvature @ point + objective.cost)
        if slack.min() >= -ROUNDING * size and _in_cone(normal[slack <= NOISE * size], downhill, DUST * size):
            return point
    return None


def _in_cone(normals: Array, target: Array, tolerance: float) -> bool:
    """Whether the target is a sum of normals with weights of 0 or more (Lawson and Hanson's method)."""
    # scipy.optimize.nnls does this too, but importing it costs 0.2 s and 25 MB.
    weights = np.zeros(len(normals))
    for _ in range(3 * len(normals) + 1):
        residual = target - weights @ normals
        if np.abs(residual).max() <= tolerance:
            return True
        gain = np.where(weights > 0, 0, normals @ residual)
        if not len(gain) or gain.max() <= tolerance / 1000:
            return False
        used = weights > 0
        used[gain.argmax()] = True
        while used.any():
            trial = np.zeros(len(normals))
            trial[used] = np.linalg.lstsq(normals[used].T, target, rcond=None)[0]
            blocked = np.flatnonzero(used & (trial <= 0))
            if not blocked.size:
                weights = trial
                break
            steps = weights[blocked] / np.maximum(weights[blocked] - trial[blocked], TINY)
            weights += steps.min() * (trial - weights)
            weights[blocked[steps.argmin()]] = 0
            used &= weights > 0
    return False
