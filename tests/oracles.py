"""Brute force, written straight on highspy. It shares no model code with optdsl."""

import itertools
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

import highspy
import numpy as np

import optdsl as od

INF = highspy.kHighsInf


class Solution(NamedTuple):
    value: float
    x: np.ndarray


def lp(costs, bounds, rows, squares=None):
    """Maximise `costs·x − squares·x²` over rows of (low, coefficients, high). Gives None if they are infeasible."""
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
    for cost, (low, high) in zip(costs, bounds):
        highs.addCol(-cost, low, high, 0, [], [])
    for low, row, high in rows:
        columns = np.flatnonzero(row)
        highs.addRow(low, high, len(columns), columns.astype(np.int32), np.asarray(row, float)[columns])
    if squares is not None:
        highs.setOptionValue("qp_regularization_value", 0.0)
        count = len(costs)
        diagonal = np.arange(count, dtype=np.int32)
        highs.passHessian(count, count, 1, diagonal, diagonal, 2.0 * np.array(squares))
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    return Solution(-highs.getObjectiveValue(), np.array(highs.getSolution().col_value))


def flows_of(orders, names):
    """A row for each of these instruments, with what a unit of each order buys of it."""
    flows = np.zeros((len(names), len(orders)))
    for column, order in enumerate(orders):
        weights = {leg.label: weight for leg, weight in order.legs}
        flows[:, column] = [order.sign * weights.get(name, 0) for name in names]
    return flows


# Options. The columns are the fills, and then the offset.


def options_profit(book, free=True):
    """Calls and puts on any baskets, with a row for every vertex of their kinks, those at infinity too."""
    orders = list(book.orders.values())
    hinges = _hinges([order.legs[0][0] for order in orders])
    signs = np.array([order.sign for order in orders])
    rows = []
    for vertex in _vertices(hinges):
        pays = np.maximum(hinges @ vertex, 0)
        owed = signs * np.where(pays > 1e-12, pays, 0)
        rows.append((-INF, 1e3 * np.append(owed, -vertex[-1]), 0))

    cash = [order.sign * order.limit for order in orders]
    fill_bounds = [(0, order.size) for order in orders]
    offset_bounds = (-INF, INF) if free else (0, 0)
    return lp([*cash, -1], [*fill_bounds, offset_bounds], rows).value


def _hinges(options):
    """A row for each option, which pays the positive part of that row times (the stocks' prices, 1)."""
    stocks = set()
    for option in options:
        stocks.update(stock for stock, _ in option.underlying)

    hinges = []
    for option in options:
        weights = dict(option.underlying)
        hinge = [weights.get(stock, 0) for stock in sorted(stocks)] + [-option.strike]
        direction = 1 if isinstance(option, od.Call) else -1
        hinges.append(direction * np.array(hinge, float))
    return np.array(hinges)


def _vertices(hinges):
    """Where the kinks and the sides cross, on the simplex of the prices and t. There, t = 0 stands for infinity."""
    _, size = hinges.shape
    for planes in itertools.combinations(np.vstack([hinges, np.eye(size)]), size - 1):
        system = np.vstack([*planes, np.ones(size)])
        if abs(np.linalg.det(system)) > 1e-9:
            vertex = np.linalg.inv(system)[:, -1]
            if vertex.min() > -1e-12:
                yield vertex


def one_stock_profit(book, integer=False):
    """Any payoffs on X, by their own `pays` on a grid that has both sides of each whole number."""
    orders = list(book.orders.values())

    def owed(price):
        amounts = []
        for order in orders:
            pays = sum(weight * leg.pays({"X": price}) for leg, weight in order.legs)
            amounts.append(order.sign * pays)
        return np.array(amounts, float)

    states = [owed(max(price + step, 0)) for price, step in itertools.product(range(41), (-1e-9, 0, 1e-9))]
    slope = owed(101) - owed(100)
    cash = np.array([order.sign * order.limit for order in orders])
    if integer:
        choices = [range(int(order.size) + 1) for order in orders]
        fills = np.array(list(itertools.product(*choices)))
        fills = fills[fills @ slope <= 1e-9]
        offsets = (fills @ np.array(states).T).max(axis=1)
        return (fills @ cash - offsets).max()

    rows = [(-INF, [*np.round(state, 6), -1], 0) for state in states]
    rows.append((-INF, [*slope, 0], 0))
    fill_bounds = [(0, order.size) for order in orders]
    return lp([*cash, -1], [*fill_bounds, (-INF, INF)], rows).value


# The staged auction


class Rung(NamedTuple):
    """The orders that buy the same weights of atoms at the same limit. The weights' sizes add up to 1."""

    weights: np.ndarray
    limit: float
    size: float
    volume: float


def auction_optimum(book):
    """Volume, surplus, premium and the least squared distance, over every pattern. For a forward, calls and puts.

    A pattern says how many rungs of each ladder are in the money.
    """
    atoms = [name for name, listing in book.listings.items() if not isinstance(listing.instrument, od.Put)]
    ladders = _ladders(book, atoms)
    bounds = [(book.listings[atom].low, book.listings[atom].high) for atom in atoms]
    previous = np.array([book.listings[atom].previous for atom in atoms])
    no_negative_put = _put_rows(book, atoms)

    ranks = []
    for depths in itertools.product(*(range(len(ladder) + 1) for ladder in ladders)):
        region = [_price_row(ladder, depth, book.terms.epsilon) for ladder, depth in zip(ladders, depths)]
        nearest = lp(2 * previous, bounds, no_negative_put + region, np.ones(len(atoms)))
        if nearest is None:
            continue
        stages = _best_fills(ladders, depths)
        if stages is None:
            continue
        volume, surplus, premium = stages
        distance = ((nearest.x - previous) ** 2).sum()
        ranks.append((-round(volume, 6), round(surplus, 6), -round(premium, 5), distance))
    minus_volume, surplus, minus_premium, distance = min(ranks)
    return -minus_volume, surplus, -minus_premium, distance


def _replica(name, atoms):
    """An instrument as weights of the atoms, and cash. The put `P100` is the call `C100`, less `F`, plus 100."""
    if name in atoms:
        return np.array([Fraction(atom == name) for atom in atoms]), 0
    strike = name[1:]
    call, _ = _replica(f"C{strike}", atoms)
    forward, _ = _replica("F", atoms)
    return call - forward, Fraction(strike)


def _put_rows(book, atoms):
    rows = []
    for name in book.listings:
        if name not in atoms:
            weights, cash = _replica(name, atoms)
            rows.append((-float(cash), weights.astype(float), INF))
    return rows


def _ladders(book, atoms):
    """A list of rungs for each direction in the atoms, from the highest limit down."""
    groups = defaultdict(lambda: defaultdict(list))
    for order in book.orders.values():
        weights = 0
        cash = 0
        for leg, weight in order.legs:
            leg_weights, leg_cash = _replica(leg.label, atoms)
            weights = weights + order.sign * weight * leg_weights
            cash = cash + order.sign * weight * leg_cash
        norm = sum(abs(weights))
        limit = (order.sign * Fraction(str(order.limit)) - cash) / norm
        volume = order.size * sum(abs(weight) for _, weight in order.legs)
        groups[tuple(weights / norm)][limit].append((order.size * norm, volume))

    ladders = []
    for weights, at_limit in groups.items():
        ladder = []
        for limit in sorted(at_limit, reverse=True):
            size, volume = np.sum(at_limit[limit], axis=0)
            ladder.append(Rung(np.array(weights, float), float(limit), float(size), float(volume)))
        ladders.append(ladder)
    return ladders


def _price_row(ladder, depth, epsilon):
    """The prices at which just the first `depth` rungs are in the money."""
    low = ladder[depth].limit + epsilon if depth < len(ladder) else -INF
    high = ladder[depth - 1].limit if depth else INF
    return low, ladder[0].weights, high


def _best_fills(ladders, depths):
    """A pattern's most volume, its surplus, and then its most premium; or None if it cannot balance."""
    rungs = []
    shares = []
    for ladder, depth in zip(ladders, depths):
        for place, rung in enumerate(ladder[:depth], 1):
            least = 0.0 if place == depth else 1.0  # only the last rung in the money may fill in part
            rungs.append(rung)
            shares.append((least, 1))
    if not rungs:
        return 0.0, 0.0, 0.0

    flows = np.array([rung.weights * rung.size for rung in rungs])
    balance = [(0, flow, 0) for flow in flows.T]
    volumes = [rung.volume for rung in rungs]
    most = lp(volumes, shares, balance)
    if most is None:
        return None
    premiums = [rung.limit * rung.size for rung in rungs]
    premium = lp(premiums, shares, [*balance, (most.value - 1e-9, volumes, INF)]).value
    return most.value, sum(volumes) - most.value, premium


# The batch auction

RESTS, MEETS_LIMIT, FILLS = range(3)


def batch_value(book):
    """The best of every choice between trading and resting, each an LP in prices and values.

    A price or a value is held as the unit vector of its column, so that rows can be written as sums of them.
    """
    orders = list(book.orders.values())
    asset_count = len(book.listings)
    columns = np.eye(asset_count + len(orders))
    prices = dict(zip(book.listings, columns))
    values = columns[asset_count:]
    costs = [0] * asset_count + [1] * len(orders)
    bounds = _price_bounds(book) + [(0, INF)] * len(orders)
    balance = _value_balance(orders, values)

    choices = [[RESTS, MEETS_LIMIT, FILLS] if order.conditions else [RESTS, MEETS_LIMIT] for order in orders]
    best = None
    for states in itertools.product(*choices):
        rows = list(balance)
        for order, value, state in zip(orders, values, states):
            rows += _order_rows(order, state, value, prices, book.terms.min_fill or 0)
        solution = lp(costs, bounds, rows)
        if solution is not None:
            best = max(best or 0, solution.value)
    return best


def _price_bounds(book):
    bounds = []
    for name, listing in book.listings.items():
        if name == book.terms.reference:
            bounds.append((1, 1))
        else:
            bounds.append((listing.previous / 2, listing.previous * 2))
    return bounds


def _value_balance(orders, values):
    net = defaultdict(float)
    for order, value in zip(orders, values):
        asset, against = order.instruments
        net[asset] = net[asset] + order.sign * value
        net[against] = net[against] - order.sign * value
    return [(0, row, 0) for row in net.values()]


def _order_rows(order, state, value, prices, min_fill):
    """Any condition is taken to be all or none: such an order trades only in the state `FILLS`."""
    price, against_price = (prices[name] for name in order.instruments)
    excess = order.sign * (price - order.limit * against_price)
    if state == RESTS:
        limit_row = (0, excess, INF)
        least = most = 0
    elif state == FILLS:
        limit_row = (-INF, excess, 0)
        least = most = 1
    else:
        limit_row = (-INF, excess, 0)
        least = min_fill
        most = 0 if order.conditions else 1
    return [limit_row, (0, value - least * order.size * price, INF), (-INF, value - most * order.size * price, 0)]
