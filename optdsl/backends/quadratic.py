"""Convex QPs: OSQP on arrays, and a last step that makes any solver's answer exact.

OSQP is a first-order method, so its point is only near the optimum. But that is near enough to tell which rows bind.
With those as equations, the optimum solves one linear system. `polish` solves it, and checks the result.
"""

from __future__ import annotations

import contextlib
import io
import math
from collections.abc import Mapping
from types import ModuleType, SimpleNamespace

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
    if (i == j).all():
        eigenvalues = 2 * weight
    else:
        eigenvalues = np.linalg.eigvalsh(hessian(objective, objective.squared_columns()))
    noise = 10 * NOISE * np.abs(eigenvalues).max(initial=0)
    return not (objective.sign * eigenvalues > noise).any()


def check_options(name: str, options: Mapping[str, Option]) -> None:
    settings = import_osqp().OSQP().ext.OSQPSettings()
    for option in options:
        if not hasattr(settings, option):
            raise InputError(f"solver {name}: OSQP has no option {option!r}")


def solve(request: Request) -> Solution:
    """OSQP, on rows of unit length, and in the change from the unconstrained optimum."""
    form = request.form
    lengths = np.sqrt(form.by_row(form.entry**2))
    lengths[lengths == 0] = 1
    answer, centre = _run_osqp(request, lengths)

    # The "inaccurate" forms of these statuses prove nothing.
    status = answer.info.status
    if status == "primal infeasible":
        return Solution("infeasible")
    if status == "dual infeasible":
        return Solution("unbounded")
    x = answer.x + centre
    if status == "solved":
        return Solution("optimal", x, duals=-answer.y[: form.row_count] / lengths)

    exact = polish(form, request.objective, x)
    if exact is not None:
        return Solution("optimal", exact)
    if request.clock.expired:
        return Solution("stopped")
    raise SolverError(f"OSQP ended with the status {status!r}")


def _run_osqp(request: Request, lengths: Array) -> tuple[SimpleNamespace, Array]:
    """OSQP's answer with each row divided by its length, and the centre from which its point is measured."""
    osqp = import_osqp()
    from scipy import sparse

    form = request.form
    objective = request.objective
    n = form.column_count
    i, j, weight = objective.square or (np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    curvature = sparse.csc_matrix((weight, (i, j)), shape=(n, n))
    curvature = curvature + curvature.T
    diagonal = curvature.diagonal()
    centre = np.clip(-objective.cost / np.where(diagonal > 0, diagonal, np.inf), form.lower, form.upper)

    # OSQP has no bounds on columns, so those are rows too.
    unit_rows = form.but(entry=form.entry / lengths[form.row]).matrix
    matrix = sparse.csc_matrix(sparse.vstack([unit_rows, sparse.identity(n)]))
    at_centre = matrix @ centre
    low = np.append(form.row_lower / lengths, form.lower) - at_centre
    high = np.append(form.row_upper / lengths, form.upper) - at_centre

    options = {**_GUARDS, **request.entry.options}
    if request.clock.left < math.inf:
        options.setdefault("time_limit", max(request.clock.left, 0.01))
    # OSQP prints even when told to be quiet.
    with LOCK, contextlib.redirect_stdout(io.StringIO()):
        solver = osqp.OSQP()
        try:
            triangle = sparse.triu(curvature, format="csc")
            solver.setup(triangle, objective.cost + curvature @ centre, matrix, low, high, **options)
            return solver.solve(raise_error=False), centre
        except Exception as error:
            raise SolverError(f"OSQP failed: {error!r}") from error


def polish(form: MatrixForm, objective: ObjectiveFunction, x: Array) -> Array | None:
    """The exact minimum near x, from the rows that bind there; `None` unless it is shown to be feasible and optimal.

    The rows within some reach of x are taken as equations, and the KKT system gives the minimum on them. That is the
    optimum if it breaks no row, and the way downhill from it is a sum of the outward normals of the rows that bind.
    """
    n = form.column_count
    if n > _DENSE or form.row_count > 20 * _DENSE or not np.isfinite(x).all():
        return None
    normals, sides = _half_spaces(form)
    curvature = hessian(objective, np.arange(n))
    size = 1 + np.abs(x).max()
    for reach in (DUST, FEASIBLE, 100 * FEASIBLE):
        active = sides - normals @ x <= reach * size
        k = int(active.sum())
        if k > 2 * _DENSE:
            break
        system = np.block([[curvature, normals[active].T], [normals[active], np.zeros((k, k))]])
        residual = np.append(-objective.cost - curvature @ x, sides[active] - normals[active] @ x)
        step_and_duals, *_ = np.linalg.lstsq(system, residual, rcond=ROUNDING)
        point = x + step_and_duals[:n]

        slack = sides - normals @ point
        downhill = -(curvature @ point + objective.cost)
        if slack.min() >= -ROUNDING * size and _in_cone(normals[slack <= NOISE * size], downhill, DUST * size):
            return point
    return None


def _half_spaces(form: MatrixForm) -> tuple[Array, Array]:
    """Both sides of every row, and both bounds of every column, as `normal·x ≤ side` with a normal of length 1."""
    rows = np.vstack([form.dense(), np.eye(form.column_count)])
    low = np.append(form.row_lower, form.lower)
    high = np.append(form.row_upper, form.upper)
    normals = np.vstack([rows, -rows])
    sides = np.append(high, -low)
    lengths = np.maximum(np.linalg.norm(normals, axis=1), TINY)
    return normals / lengths[:, None], sides / lengths


def _in_cone(normals: Array, target: Array, tolerance: float) -> bool:
    """Whether the target is a sum of normals with weights of 0 or more.

    This is Lawson and Hanson's non-negative least squares. Each round takes in the normal that points most nearly along
    what is still missing, and fits the weights again.
    """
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
        weights = _refitted(normals, target, weights, used)
    return False


def _refitted(normals: Array, target: Array, weights: Array, used: Array) -> Array:
    """Move the weights towards the best fit by the `used` normals, and drop each normal whose weight reaches 0."""
    while used.any():
        fit = np.zeros(len(normals))
        fit[used], *_ = np.linalg.lstsq(normals[used].T, target, rcond=None)
        blocked = np.flatnonzero(used & (fit <= 0))
        if not blocked.size:
            return fit
        steps = weights[blocked] / np.maximum(weights[blocked] - fit[blocked], TINY)
        weights = weights + steps.min() * (fit - weights)
        weights[blocked[steps.argmin()]] = 0
        used = used & (weights > 0)
    return weights
