"""Brute force, written straight on highspy. It shares no model code with optdsl."""

import itertools
from collections import defaultdict
from fractions import Fraction

import highspy
import numpy as np

import optdsl as od

INF = highspy.kHighsInf


def lp(costs, bounds, rows, squares=None):
    """Maximise over rows of (low, coefficients, high). Gives (value, x), or None if infeasible."""
    h = highspy.Highs()
    h.silent()
    h.setOptionValue("primal_feasibility_tolerance", 1e-9)
    for cost, (low, high) in zip(costs, bounds):
        h.addCol(-cost, low, high, 0, [], [])
    for low, row, high in rows:
        at = np.flatnonzero(row)
        h.addRow(low, high, len(at), at.astype(np.int32), np.asarray(row, float)[at])
    if squares is not None:
        h.setOptionValue("qp_regularization_value", 0.0)
        n = len(costs)
        h.passHessian(n, n, 1, np.arange(n, dtype=np.int32), np.arange(n, dtype=np.int32), 2.0 * np.array(squares))
    h.run()
    if h.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    return -h.getObjectiveValue(), np.array(h.getSolution().col_value)


def options_profit(book, free=True):
    """Calls and puts on any baskets, with a row for every vertex of their kinks, those at infinity too."""
    orders = list(book.orders.values())
    options = [order.legs[0][0] for order in orders]
    stocks = sorted({stock for option in options for stock, _ in option.underlying})
    hinges = np.array([[*(dict(o.underlying).get(s, 0) for s in stocks), -o.strike] for o in options], float)
    hinges *= np.array([[1 if isinstance(o, od.Call) else -1] for o in options])
    signs = np.array([order.sign for order in orders])
    rows = []
    for planes in itertools.combinations(np.vstack([hinges, np.eye(len(stocks) + 1)]), len(stocks)):
        system = np.vstack([*planes, np.ones(len(stocks) + 1)])
        if abs(np.linalg.det(system)) > 1e-9 and (x := np.linalg.inv(system)[:, -1]).min() > -1e-12:
            pays = np.maximum(hinges @ x, 0)
            rows.append((-INF, 1e3 * np.append(signs * np.where(pays > 1e-12, pays, 0), -x[-1]), 0))
    costs = [order.sign * order.limit for order in orders] + [-1]
    return lp(costs, [(0, order.size) for order in orders] + [(-INF, INF) if free else (0, 0)], rows)[0]


def one_stock_profit(book, integer=False):
    """Any payoffs on X, by their own `pays` on a grid that has both sides of each whole number."""
    orders = list(book.orders.values())

    def owed(price):
        return np.array([o.sign * sum(w * leg.pays({"X": price}) for leg, w in o.legs) for o in orders], float)

    states = [owed(max(k + side, 0)) for k in range(41) for side in (-1e-9, 0, 1e-9)]
    slope = owed(101) - owed(100)
    cash = np.array([order.sign * order.limit for order in orders])
    if integer:
        fills = np.array(list(itertools.product(*(range(int(order.size) + 1) for order in orders))))
        fills = fills[fills @ slope <= 1e-9]
        return (fills @ cash - (fills @ np.array(states).T).max(axis=1)).max()
    rows = [(-INF, [*np.round(state, 6), -1], 0) for state in states] + [(-INF, [*slope, 0], 0)]
    return lp([*cash, -1], [(0, order.size) for order in orders] + [(-INF, INF)], rows)[0]


def auction_optimum(book):
    """Volume, surplus, premium and the least squared distance, over every pattern. For a forward, calls and puts."""
    atoms = [name for name, listing in book.listings.items() if not isinstance(listing.instrument, od.Put)]

    def replica(name):
        if name in atoms:
            return np.array([Fraction(atom == name) for atom in atoms]), 0
        return replica(f"C{name[1:]}")[0] - replica("F")[0], Fraction(name[1:])

    groups = defaultdict(lambda: defaultdict(list))
    for order in book.orders.values():
        weights, cash = (sum(order.sign * w * replica(leg.label)[part] for leg, w in order.legs) for part in (0, 1))
        norm = sum(abs(weights))
        limit = (order.sign * Fraction(str(order.limit)) - cash) / norm
        groups[tuple(weights / norm)][limit].append(
            (order.size * norm, order.size * sum(abs(w) for _, w in order.legs))
        )
    ladders = [
        (
            np.array(w, float),
            [(float(limit), *map(float, np.sum(ladder[limit], axis=0))) for limit in sorted(ladder)[::-1]],
        )
        for w, ladder in groups.items()
    ]
    bounds = [(book.listings[atom].low, book.listings[atom].high) for atom in atoms]
    previous = np.array([book.listings[atom].previous for atom in atoms])
    puts = [(-float(replica(n)[1]), replica(n)[0].astype(float), INF) for n in book.listings if n not in atoms]
    found = []
    for depths in itertools.product(*(range(len(ladder) + 1) for _, ladder in ladders)):
        region = list(puts)
        fills = []
        for depth, (w, ladder) in zip(depths, ladders):
            low = ladder[depth][0] + book.terms.epsilon if depth < len(ladder) else -INF
            region.append((low, w, ladder[depth - 1][0] if depth else INF))
            fills += [(w, *rung, j < depth - 1) for j, rung in enumerate(ladder[:depth])]
        nearest = lp(2 * previous, bounds, region, np.ones(len(atoms)))
        if nearest is None:
            continue
        volume = premium = 0.0
        if fills:
            shares = [(float(full), 1) for *_, full in fills]
            rows = [(0, [w[k] * size for w, _, size, _, _ in fills], 0) for k in range(len(atoms))]
            most = lp(volumes := [v for *_, v, _ in fills], shares, rows)
            if most is None:
                continue
            volume = most[0]
            premium = lp(
                [limit * size for _, limit, size, _, _ in fills], shares, [*rows, (volume - 1e-9, volumes, INF)]
            )[0]
        surplus = sum(v for *_, v, _ in fills) - volume
        found.append((-round(volume, 6), round(surplus, 6), -round(premium, 5), ((nearest[1] - previous) ** 2).sum()))
    volume, surplus, premium, distance = min(found)
    return -volume, surplus, -premium, distance


def batch_value(book):
    """The best of every choice between trading and resting, each an LP in prices and values."""
    names = list(book.listings)
    orders = list(book.orders.values())
    unit = np.eye(len(names) + len(orders))
    best = None
    price = dict(zip(names, unit))
    bounds = [
        (1, 1) if n == book.terms.reference else (x.previous / 2, x.previous * 2) for n, x in book.listings.items()
    ]
    net = defaultdict(float)
    for order, value in zip(orders, unit[len(names) :]):
        for name, sign in zip(order.instruments, (order.sign, -order.sign)):
            net[name] = net[name] + sign * value
    for choice in itertools.product(*([0, 1, 2] if order.conditions else [0, 1] for order in orders)):
        rows = [(0, row, 0) for row in net.values()]
        for order, value, trades in zip(orders, unit[len(names) :], choice):
            mine, other = (price[name] for name in order.instruments)
            excess = order.sign * (mine - order.limit * other)
            rows.append((-INF, excess, 0) if trades else (0, excess, INF))
            least = [0, book.terms.min_fill or 0, 1][trades]
            most = trades == 2 or (trades and not order.conditions)
            rows += [(0, value - least * order.size * mine, INF), (-INF, value - most * order.size * mine, 0)]
        found = lp([0] * len(names) + [1] * len(orders), bounds + [(0, INF)] * len(orders), rows)
        if found:
            best = max(best or 0, found[0])
    return best
