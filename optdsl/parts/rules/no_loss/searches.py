"""The two MILPs that look for a state in which the exchange loses: the exact one, and the paper's."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from optdsl.backends.matrix_form import Array
from optdsl.market.instruments import Asset, Call, Contract, Put
from optdsl.model.blocks.expressions import Terms, linear
from optdsl.model.words.run import Run
from optdsl.parts.rules.no_loss.exposures import Exposure
from optdsl.parts.rules.no_loss.vertices import Loss, meeting_points
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import ROUNDING, TIGHT

BIG_M = 1e6
_MOST_POINTS = 6000


def exact_search(run: Run, loss: Loss, known: Array, stocks: tuple[str, ...]) -> tuple[Array, bool]:
    """The worst state on the simplex, and whether it is proved the worst. `known` is a state to start from.

    Only a kink that the exchange is short of needs a binary, which says on which side of it the state lies.
    """
    model = pyo.ConcreteModel()
    names = [f"S_{stock}" for stock in stocks] + ["t"]
    model.x = pyo.Var(names, bounds=(0, 1), doc="scaled prices, times t")
    x = list(model.x.values())
    model.simplex = pyo.Constraint(expr=sum(x) == 1, doc="t = 0 stands for prices that grow without end")
    model.pays = pyo.Var(pyo.Any, dense=False, domain=pyo.Binary, doc="1 if a kink that is sold is in the money")
    model.mix = pyo.Var(pyo.Any, dense=False, bounds=(0, 1), doc="the weight of a point where kinks meet")
    model.payoff = pyo.Var(pyo.Any, dense=False, bounds=(0, 1), doc="max(hinge, 0) for a kink taken alone")
    model.mixed = pyo.Constraint(pyo.Any, doc="the state is a mix of the points where a cluster's kinks meet")
    model.held = pyo.Constraint(pyo.Any, doc="a kink that is held pays at least its hinge")
    model.sold_out = pyo.Constraint(pyo.Any, doc="a kink that is sold pays nothing out of the money")
    model.sold_in = pyo.Constraint(pyo.Any, doc="a kink that is sold pays its hinge in the money")
    terms = list(zip(loss.line.tolist(), x))
    clusters, alone = _clusters(loss)
    for number, (axes, kinks) in enumerate(clusters.items()):
        terms += _mixed(model, number, loss, list(axes), kinks, branch=len(clusters) > 1 or bool(alone))
    for e in alone:
        terms.append(_alone(model, loss, e))
    model.loss = pyo.Objective(expr=linear(terms), sense=pyo.maximize)
    for e, pays in model.pays.items():
        pays.set_value(int(loss.hinges[e] @ known > 0))
    solution = run.solve(model, f"search-{stocks[0]}", start=True)
    if not solution.found:
        raise SolverError(f"the solver {solution.solver} calls the search for a loss {solution.status}, but it is not")
    proved = solution.status == "optimal" or (solution.bound is not None and solution.bound <= TIGHT * loss.size.max())
    if model.mix and not model.pays and not alone:  # the loss is at the points, not at their mix
        inside = list(next(iter(clusters)))
        state = np.array([variable.value for variable in x])
        states = np.tile(state, (len(model.points), 1))
        states[:, inside] = model.points * state[inside].sum()
        return states[loss.at(states).argmax()], proved
    return np.maximum([variable.value for variable in x], 0), proved


def _clusters(loss: Loss) -> tuple[dict[tuple[int, ...], list[int]], list[int]]:
    """Kinks by the coordinates that they lie in, where the points at which they meet are few; and the other kinks."""
    t = len(loss.line) - 1
    used = np.flatnonzero(loss.weights).tolist()
    own = {e: frozenset([*np.flatnonzero(loss.hinges[e]).tolist(), t]) for e in used}
    everything = frozenset().union(*own.values())
    if used and math.comb(int((loss.weights < 0).sum()) + len(everything), len(everything) - 1) <= _MOST_POINTS:
        return {tuple(sorted(everything)): used}, []
    clusters: dict[frozenset[int], list[int]] = {}
    alone = []
    for e in sorted(used, key=lambda e: (-len(own[e]), -loss.weights[e])):
        roomy = (a for a, kinks in clusters.items() if math.comb(len(kinks) + 1 + len(a), len(a) - 1) <= _MOST_POINTS)
        axes = next((axes for axes in roomy if own[e] <= axes), None)
        if axes is not None:
            clusters[axes].append(e)
        elif loss.weights[e] > 0 and own[e] not in clusters:
            clusters[own[e]] = [e]
        else:
            alone.append(e)
    return {tuple(sorted(axes)): kinks for axes, kinks in clusters.items()}, alone


def _mixed(model: BlockData, number: int, loss: Loss, axes: list[int], kinks: list[int], branch: bool) -> Terms:
    """The convex hull of a cluster's payoff. What is held and what is sold cancel in it, so it is tight."""
    hinges = loss.hinges[np.ix_(kinks, axes)]
    weights = loss.weights[kinks]
    model.points = points = meeting_points(hinges if branch else hinges[weights < 0])
    mix = [model.mix[number, k] for k in range(len(points))]
    x = list(model.x.values())
    for axis, coordinates in zip(axes, points.T.tolist()):
        model.mixed[number, x[axis].index()] = linear([*zip(coordinates, mix), (-1.0, x[axis])]) == 0
    levels = points @ hinges.T
    levels[np.abs(levels) <= ROUNDING * (points @ np.abs(hinges).T)] = 0
    for e, level in zip(kinks, levels.T) if branch else ():
        if loss.weights[e] > 0:
            model.sold_out[e] = linear([*zip((level > 0).astype(float).tolist(), mix), (-1.0, model.pays[e])]) <= 0
            model.sold_in[e] = linear([*zip((level < 0).astype(float).tolist(), mix), (1.0, model.pays[e])]) <= 1
    return list(zip((np.maximum(levels, 0) @ weights).tolist(), mix))


def _alone(model: BlockData, loss: Loss, e: int) -> tuple[float, VarData]:
    """Each big-M is the largest entry of its own hinge."""
    hinge = loss.hinges[e]
    payoff = model.payoff[e]
    inner = linear(zip(hinge.tolist(), model.x.values()))
    if loss.weights[e] < 0:
        model.held[e] = payoff >= inner
    else:
        model.sold_out[e] = payoff <= float(max(hinge.max(), 0)) * model.pays[e]
        model.sold_in[e] = payoff <= inner + float(max(-hinge.min(), 0)) * (1 - model.pays[e])
    return float(loss.weights[e]), payoff


def printed_search(
    run: Run, stocks: tuple[str, ...], exposures: Sequence[Exposure], cap: float, scale: Array
) -> Array | None:
    """The search of Algorithm 1, with its M of a million. It can miss a loss, so the exact search follows it."""
    model = pyo.ConcreteModel()
    model.S = pyo.Var(stocks, bounds=(0, None), doc="a stock's price at expiry")
    model.f = pyo.Var(pyo.Any, dense=False, doc="the payoff of an option that is sold")
    model.g = pyo.Var(pyo.Any, dense=False, bounds=(0, None), doc="the payoff of an option that is bought")
    model.I = pyo.Var(pyo.Any, dense=False, domain=pyo.Binary, doc="1 if an option that is sold is in the money")
    model.sold = pyo.Constraint(pyo.Any, doc="f is the option's payoff, by four big-M rows")
    model.bought = pyo.Constraint(pyo.Any, doc="g is at least the option's hinge")
    loss = -cap
    for k, (variable, weight, element) in enumerate(exposures):
        owed = weight * (variable.value or 0.0)
        if not owed:
            continue
        if not isinstance(element, Contract):
            loss += owed * (model.S[element.symbol] if isinstance(element, Asset) else 1)
            continue
        inner = sum(w * model.S[stock] for stock, w in element.underlying) - element.strike
        inner = -inner if isinstance(element, Put) else inner
        if not isinstance(element, Call | Put):
            loss += owed * inner
        elif owed > 0:
            model.sold[k, 1] = inner >= BIG_M * (model.I[k] - 1)
            model.sold[k, 2] = inner <= BIG_M * model.I[k]
            model.sold[k, 3] = model.f[k] <= inner - BIG_M * (model.I[k] - 1)
            model.sold[k, 4] = model.f[k] <= BIG_M * model.I[k]
            loss += owed * model.f[k]
        else:
            model.bought[k] = model.g[k] >= inner
            loss += owed * model.g[k]
    model.loss = pyo.Objective(expr=loss, sense=pyo.maximize)
    try:
        if not run.solve(model, f"algorithm-1-{stocks[0]}").found:
            return None
    except SolverError:  # M times the solver's tolerance can spoil the point
        return None
    state = np.append([price.value for price in model.S.values()], 1.0) / scale
    return state / state.sum()
