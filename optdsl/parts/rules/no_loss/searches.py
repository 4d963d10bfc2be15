"""The two MILPs that look for a state in which the exchange loses: the exact one, and the paper's.

The exact one maximises the loss on the simplex, as `baskets.py` states it. A held kink lowers the loss, so it is enough
that its payoff be at least its hinge. A sold kink raises it, and needs a binary for the side on which the state lies.

Taken one at a time, with big-M rows, kinks give a weak bound: a kink that is sold and a like one that is held do not
cancel. So kinks on the same few coordinates form a cluster. Its planes cut the simplex into cells, and in each cell its
payoff is linear. The state is written as a mix of the cells' vertices, and the payoff as the same mix of its values
there, which is its convex hull. The binaries keep the mix to one side of each sold kink. There the payoff is concave,
so no mix overstates it, and the mix of the vertices of the state's own cell gives it exactly.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from optdsl.backends.matrix_form import Array
from optdsl.market.instruments import Asset, Call, Contract, Instrument, Put
from optdsl.model.blocks.expressions import Expression, Terms, linear
from optdsl.model.words.run import Run
from optdsl.parts.rules.no_loss.exposures import Exposure, Stocks
from optdsl.parts.rules.no_loss.vertices import Loss, meeting_points
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import ROUNDING, TIGHT

BIG_M = 1e6
"""The paper's."""
_MOST_POINTS = 6000
"""The most vertices that a cluster may have. Each is a column."""


def exact_search(run: Run, loss: Loss, known: Array, stocks: Stocks) -> tuple[Array, bool]:
    """The worst state on the simplex, and whether it is proved the worst. `known` is a state to start from."""
    clusters, alone = _clusters(loss)
    model = _exact_model(loss, stocks, clusters, alone)
    for kink, pays in model.pays.items():
        pays.set_value(int(loss.hinges[kink] @ known > 0))
    solution = run.solve(model, f"search-{stocks[0]}", start=True)
    if not solution.found:
        raise SolverError(f"the solver {solution.solver} calls the search for a loss {solution.status}, but it is not")

    proved = solution.status == "optimal" or (solution.bound is not None and solution.bound <= TIGHT * loss.size.max())
    state = np.array([variable.value for variable in model.x.values()])
    if model.mix and not model.pays and not alone:
        # No binary kept the mix in one cell, so the loss is at its points, and not at the mix.
        axes = list(next(iter(clusters)))
        states = np.tile(state, (len(model.points), 1))
        states[:, axes] = model.points * state[axes].sum()
        return states[loss.at(states).argmax()], proved
    return np.maximum(state, 0), proved


def _exact_model(loss: Loss, stocks: Stocks, clusters: dict[tuple[int, ...], list[int]], alone: list[int]) -> BlockData:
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

    # One cluster that has every kink needs no binaries: the best of its vertices is the answer.
    with_binaries = len(clusters) > 1 or bool(alone)
    terms = list(zip(loss.line.tolist(), x))
    for number, (axes, kinks) in enumerate(clusters.items()):
        terms += _add_cluster(model, number, loss, list(axes), kinks, with_binaries)
    for kink in alone:
        terms.append(_add_lone_kink(model, loss, kink))
    model.loss = pyo.Objective(expr=linear(terms), sense=pyo.maximize)
    return model


def _clusters(loss: Loss) -> tuple[dict[tuple[int, ...], list[int]], list[int]]:
    """Kinks by the coordinates that they lie in, where the points at which they meet are few; and the other kinks."""
    t = len(loss.line) - 1
    used = np.flatnonzero(loss.weights).tolist()
    axes_of = {kink: frozenset([*np.flatnonzero(loss.hinges[kink]).tolist(), t]) for kink in used}
    every_axis = frozenset().union(*axes_of.values())
    held_count = int((loss.weights < 0).sum())
    if used and _has_few_points(held_count, len(every_axis)):
        return {tuple(sorted(every_axis)): used}, []

    # Kinks on many coordinates go first, so that those on fewer can join them. Only a sold kink starts a cluster.
    clusters: dict[frozenset[int], list[int]] = {}
    alone = []
    for kink in sorted(used, key=lambda kink: (-len(axes_of[kink]), -loss.weights[kink])):
        axes = axes_of[kink]
        cluster = _cluster_with_room(clusters, axes)
        if cluster is not None:
            cluster.append(kink)
        elif loss.weights[kink] > 0 and axes not in clusters:
            clusters[axes] = [kink]
        else:
            alone.append(kink)
    return {tuple(sorted(axes)): kinks for axes, kinks in clusters.items()}, alone


def _cluster_with_room(clusters: dict[frozenset[int], list[int]], needed: frozenset[int]) -> list[int] | None:
    for axes, kinks in clusters.items():
        if needed <= axes and _has_few_points(len(kinks) + 1, len(axes)):
            return kinks
    return None


def _has_few_points(kink_count: int, axis_count: int) -> bool:
    """The simplex has a face for each axis, and at a point one plane fewer than that meet."""
    return math.comb(kink_count + axis_count, axis_count - 1) <= _MOST_POINTS


def _add_cluster(
    model: BlockData, number: int, loss: Loss, axes: list[int], kinks: list[int], with_binaries: bool
) -> Terms:
    """Add the convex hull of a cluster's payoff, and give its terms in the loss."""
    hinges = loss.hinges[np.ix_(kinks, axes)]
    weights = loss.weights[kinks]
    if with_binaries:
        points = meeting_points(hinges)
    else:
        points = meeting_points(hinges[weights < 0])
    model.points = points

    mix = [model.mix[number, point] for point in range(len(points))]
    x = list(model.x.values())
    for axis, coordinates in zip(axes, points.T.tolist()):
        model.mixed[number, x[axis].index()] = linear([*zip(coordinates, mix), (-1.0, x[axis])]) == 0

    levels = points @ hinges.T
    levels[np.abs(levels) <= ROUNDING * (points @ np.abs(hinges).T)] = 0
    for kink, level in zip(kinks, levels.T):
        if with_binaries and loss.weights[kink] > 0:
            in_the_money = (level > 0).astype(float).tolist()
            out_of_the_money = (level < 0).astype(float).tolist()
            model.sold_out[kink] = linear([*zip(in_the_money, mix), (-1.0, model.pays[kink])]) <= 0
            model.sold_in[kink] = linear([*zip(out_of_the_money, mix), (1.0, model.pays[kink])]) <= 1
    owed = np.maximum(levels, 0) @ weights
    return list(zip(owed.tolist(), mix))


def _add_lone_kink(model: BlockData, loss: Loss, kink: int) -> tuple[float, VarData]:
    """Add a kink's payoff, and give its term in the loss. On the simplex, a hinge's own entries bound it."""
    hinge = loss.hinges[kink]
    payoff = model.payoff[kink]
    level = linear(zip(hinge.tolist(), model.x.values()))
    if loss.weights[kink] < 0:
        model.held[kink] = payoff >= level
    else:
        most_above = float(max(hinge.max(), 0))
        most_below = float(max(-hinge.min(), 0))
        model.sold_out[kink] = payoff <= most_above * model.pays[kink]
        model.sold_in[kink] = payoff <= level + most_below * (1 - model.pays[kink])
    return float(loss.weights[kink]), payoff


def paper_search(run: Run, stocks: Stocks, exposures: Sequence[Exposure], cap: float, scale: Array) -> Array | None:
    """The search of Algorithm 1, with its M of a million. It can miss a loss, so the exact search follows it."""
    model = pyo.ConcreteModel()
    model.S = pyo.Var(stocks, bounds=(0, None), doc="a stock's price at expiry")
    model.f = pyo.Var(pyo.Any, dense=False, doc="the payoff of an option that is sold")
    model.g = pyo.Var(pyo.Any, dense=False, bounds=(0, None), doc="the payoff of an option that is bought")
    model.I = pyo.Var(pyo.Any, dense=False, domain=pyo.Binary, doc="1 if an option that is sold is in the money")
    model.sold = pyo.Constraint(pyo.Any, doc="f is the option's payoff, by four big-M rows")
    model.bought = pyo.Constraint(pyo.Any, doc="g is at least the option's hinge")
    loss = -cap
    for number, (variable, weight, element) in enumerate(exposures):
        owed = weight * (variable.value or 0.0)
        if owed:
            loss += owed * _paper_payoff(model, number, element, is_sold=owed > 0)
    model.loss = pyo.Objective(expr=loss, sense=pyo.maximize)

    try:
        if not run.solve(model, f"algorithm-1-{stocks[0]}").found:
            return None
    except SolverError:  # M times the solver's tolerance can spoil the point
        return None
    state = np.append([price.value for price in model.S.values()], 1.0) / scale
    return state / state.sum()


def _paper_payoff(model: BlockData, k: int, element: Instrument, is_sold: bool) -> Expression:
    """What the k-th element pays. If it is an option, its rows are added."""
    if isinstance(element, Asset):
        return model.S[element.symbol]
    if not isinstance(element, Contract):
        return 1

    hinge = sum(units * model.S[stock] for stock, units in element.underlying) - element.strike
    if isinstance(element, Put):
        hinge = -hinge
    if not isinstance(element, Call | Put):
        return hinge
    if not is_sold:
        model.bought[k] = model.g[k] >= hinge
        return model.g[k]
    model.sold[k, 1] = hinge >= BIG_M * (model.I[k] - 1)
    model.sold[k, 2] = hinge <= BIG_M * model.I[k]
    model.sold[k, 3] = model.f[k] <= hinge - BIG_M * (model.I[k] - 1)
    model.sold[k, 4] = model.f[k] <= BIG_M * model.I[k]
    return model.f[k]
