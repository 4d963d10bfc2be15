"""Enumeration in fractions. It uses no solver and no tolerance, and shares no code with optdsl."""

import itertools
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple


class Bid(NamedTuple):
    id: str
    sign: int
    legs: dict
    limit: Fraction
    size: Fraction
    whole: bool = False


class Simplex:
    """The points x ≥ 0 with `row·x ≤ side`, by Bland's rule. Each `maximise` keeps the optima before it.

    A row of the table has the entries for x, for the slacks and for one artificial column, and then its side.
    `columns` are those that may still enter the basis.
    """

    def __init__(self, count, rows):
        self.count = count
        self.table = []
        for k, (row, side) in enumerate(rows):
            slacks = [Fraction(k == other) for other in range(len(rows))]
            self.table.append([*map(Fraction, row), *slacks, Fraction(-1), Fraction(side)])
        artificial = count + len(rows)
        self.basis = list(range(count, artificial))
        self.columns = list(range(artificial + 1))

        # The artificial column makes every row hold. The rows are feasible if it can be brought back to 0.
        worst = min(range(len(rows)), key=lambda k: self.table[k][-1])
        if self.table[worst][-1] < 0:
            self._pivot(worst, artificial)
        self.feasible = self._climb([0] * artificial + [-1]) == 0

    def copy(self):
        twin = object.__new__(Simplex)
        twin.count = self.count
        twin.table = self.table[:]
        twin.basis = self.basis[:]
        twin.columns = self.columns[:]
        return twin

    def maximise(self, costs):
        padding = [0] * (len(self.table) + 1)
        return self._climb([*costs, *padding])

    def range_of(self, costs):
        least = -self.copy().maximise([-cost for cost in costs])
        most = self.copy().maximise(costs)
        return least, most

    def _climb(self, costs):
        while True:
            reduced = self._reduced_costs(costs)
            improving = [column for column in self.columns if reduced[column] > 0]
            if not improving:
                break
            entering = improving[0]
            self._pivot(self._leaving_row(entering), entering)
        self.columns = [column for column in self.columns if reduced[column] == 0]
        return sum(cost * row[-1] for cost, row in self._costed_rows(costs))

    def _costed_rows(self, costs):
        """Each row whose basic column has a cost, with that cost."""
        return [(costs[column], row) for column, row in zip(self.basis, self.table) if costs[column]]

    def _reduced_costs(self, costs):
        costed = self._costed_rows(costs)
        reduced = {}
        for column in self.columns:
            reduced[column] = costs[column] - sum(cost * row[column] for cost, row in costed if row[column])
        return reduced

    def _leaving_row(self, entering):
        """The row that allows the shortest step. A tie goes to the first basic column."""
        steps = []
        for k, row in enumerate(self.table):
            if row[entering] > 0:
                steps.append((row[-1] / row[entering], self.basis[k], k))
        _, _, leaving = min(steps)
        return leaving

    def _pivot(self, k, column):
        """Rows are replaced and never changed in place, since copies share them."""
        pivot = self.table[k][column]
        pivot_row = [entry / pivot for entry in self.table[k]]
        for other, row in enumerate(self.table):
            factor = row[column]
            if other != k and factor:
                self.table[other] = [entry - factor * lead if lead else entry for entry, lead in zip(row, pivot_row)]
        self.table[k] = pivot_row
        self.basis[k] = column


def unit(count, k, entry=1):
    """A row of zeros, but for `entry` in column k."""
    row = [0] * count
    row[k] = entry
    return row


def between(row, low, high):
    """Rows for `low ≤ row·x ≤ high`, where `None` is no side."""
    rows = []
    if high is not None:
        rows.append((row, high))
    if low is not None:
        rows.append(([-entry for entry in row], -low))
    return rows


def in_balance(bids, ranges):
    """Fills within these ranges at which every asset nets to zero."""
    rows = []
    for k, (low, high) in enumerate(ranges):
        rows += between(unit(len(bids), k), low or None, high)
    assets = set().union(*(bid.legs for bid in bids))
    for asset in sorted(assets):
        rows += between([bid.sign * bid.legs.get(asset, 0) for bid in bids], 0, 0)
    return rows


class Optimum(NamedTuple):
    values: tuple
    """Of each stage."""
    faces: list
    """A `Simplex` of the best fills, and whatever else describes it, for each pattern that ties."""

    def fill_range(self, k):
        ranges = [face.range_of(unit(face.count, k)) for face, _ in self.faces]
        return min(low for low, _ in ranges), max(high for _, high in ranges)


def best_of(candidates):
    """From triples of the stages' values, a face and a description."""
    if not candidates:
        return None
    best = max(values for values, _, _ in candidates)
    return Optimum(best, [(face, what) for values, face, what in candidates if values == best])


def volumes(bids):
    return [sum(map(abs, bid.legs.values())) for bid in bids]


def gains(bids):
    return [bid.sign * bid.limit for bid in bids]


def fill_choices(bid, least=0):
    """The ranges that a fill may lie in."""
    if bid.whole:
        return [(0, 0), (bid.size, bid.size)]
    return [(least, bid.size)]


def welfare(bids):
    """The most welfare, and then the most volume, over each choice of the all-or-none orders."""
    candidates = []
    for ranges in itertools.product(*map(fill_choices, bids)):
        face = Simplex(len(bids), in_balance(bids, ranges))
        if face.feasible:
            most_welfare = face.maximise(gains(bids))
            volume = face.maximise(volumes(bids))
            candidates.append(((most_welfare, volume), face, None))
    return best_of(candidates)


class Ladder(NamedTuple):
    """The bids that buy the same weights of the assets, in rungs from the highest limit down."""

    weights: tuple
    limits: list
    rungs: list
    """For each limit, the places of its bids in the list of all bids."""


def auction(bids, highest, epsilon):
    """The most volume, the least surplus and the most premium, over each pattern of what is in the money.

    Prices are from 0 to `highest[asset]`. Each pattern is described by a `Simplex` of its prices.
    """
    assets = sorted(highest)
    ladders = _ladders(bids, assets)
    bounds = [(unit(len(assets), k), highest[asset]) for k, asset in enumerate(assets)]
    candidates = []
    for depths in itertools.product(*(range(len(ladder.rungs) + 1) for ladder in ladders)):
        region = list(bounds)
        for ladder, depth in zip(ladders, depths):
            region += _price_rows(ladder, depth, epsilon)
        prices = Simplex(len(assets), region)
        if prices.feasible:
            for values, face in _best_fills(bids, ladders, depths):
                candidates.append((values, face, prices))
    return best_of(candidates)


def _ladders(bids, assets):
    """An all-or-none bid is alone on its ladder."""
    groups = defaultdict(lambda: defaultdict(list))
    for k, (bid, scale) in enumerate(zip(bids, volumes(bids))):
        weights = tuple(Fraction(bid.sign * bid.legs.get(asset, 0), scale) for asset in assets)
        alone = bid.id if bid.whole else None
        groups[weights, alone][bid.sign * bid.limit / scale].append(k)

    ladders = []
    for (weights, _), at_limit in groups.items():
        limits = sorted(at_limit, reverse=True)
        ladders.append(Ladder(weights, limits, [at_limit[limit] for limit in limits]))
    return ladders


def _price_rows(ladder, depth, epsilon):
    """The prices at which just the first `depth` rungs are in the money."""
    low = ladder.limits[depth] + epsilon if depth < len(ladder.limits) else None
    high = ladder.limits[depth - 1] if depth else None
    return between(ladder.weights, low, high)


def _best_fills(bids, ladders, depths):
    """The stages' values in one pattern, and their face, for each choice of its all-or-none bids that can balance."""
    unit_volumes = volumes(bids)
    choices = [[(0, 0)] for _ in bids]
    pro_rata = []
    offered = 0
    for ladder, depth in zip(ladders, depths):
        for place, rung in enumerate(ladder.rungs[:depth], 1):
            pro_rata += _equal_shares(bids, rung)
            for k in rung:
                least = 0 if place == depth else bids[k].size  # only the last rung in the money may fill in part
                choices[k] = fill_choices(bids[k], least)
                offered += unit_volumes[k] * bids[k].size

    for ranges in itertools.product(*choices):
        face = Simplex(len(bids), in_balance(bids, ranges) + pro_rata)
        if face.feasible:
            volume = face.maximise(unit_volumes)
            premium = face.maximise(gains(bids))
            yield (volume, volume - offered, premium), face


def _equal_shares(bids, rung):
    rows = []
    for first, second in itertools.pairwise(rung):
        row = unit(len(bids), first, bids[second].size)
        row[second] = -bids[first].size
        rows += between(row, 0, 0)
    return rows


def options(bids, stocks):
    """The most profit, and then the most volume. A bid's `legs` are a hinge: it pays max(Σ weight·S + legs[None], 0).

    The columns are the fills, and then the positive and negative parts of the offset.
    """
    hinges = []
    for bid in bids:
        hinges.append([Fraction(bid.legs.get(name, 0)) for name in (*stocks, None)])

    count = len(bids) + 2
    rows = [(unit(count, k), bid.size) for k, bid in enumerate(bids)]
    for state in _states(hinges, len(stocks) + 1):
        owed = [bid.sign * _payoff(hinge, state) for bid, hinge in zip(bids, hinges)]
        t = state[-1]
        rows.append(([*owed, -t, t], 0))
    face = Simplex(count, rows)
    profit = face.maximise([*gains(bids), -1, 1])
    volume = face.maximise([1] * len(bids) + [0, 0])
    return Optimum((profit, volume), [(face, None)])


def _states(hinges, size):
    """The vertices of the hinges on the simplex of prices and t, where t = 0 stands for infinity."""
    sides = [unit(size, k) for k in range(size)]
    states = set()
    for planes in itertools.combinations(hinges + sides, size - 1):
        point = _crossing(planes)
        if any(point) and (min(point) >= 0 or max(point) <= 0):
            states.add(tuple(Fraction(x) / sum(point) for x in point))
    return states


def _crossing(planes):
    """A direction that lies in one line of the plane, or in two planes of space."""
    if len(planes) == 1:
        a, b = planes[0]
        return [-b, a]
    (a, b, c), (d, e, f) = planes
    return [b * f - c * e, c * d - a * f, a * e - b * d]


def _payoff(hinge, state):
    return max(sum(weight * x for weight, x in zip(hinge, state)), 0)


def batch(bids, bounds):
    """The most value, over each choice of the orders that may trade. A bid's `legs` are its asset and what pays.

    The columns are the assets' prices, and then the value that each bid trades.
    """
    assets = sorted(bounds)
    count = len(assets) + len(bids)
    no_prices = [0] * len(assets)
    base = []
    for k, asset in enumerate(assets):
        base += between(unit(count, k), *bounds[asset])
        base += between(no_prices + [_flow(bid, asset) for bid in bids], 0, 0)

    best = 0
    for trading in itertools.product((False, True), repeat=len(bids)):
        rows = list(base)
        for column, (bid, trades) in enumerate(zip(bids, trading), len(assets)):
            if trades:
                rows += _trading_rows(bid, assets, count, column)
            else:
                rows.append((unit(count, column), 0))
        face = Simplex(count, rows)
        if face.feasible:
            best = max(best, face.maximise(no_prices + [1] * len(bids)))
    return best


def _flow(bid, asset):
    """The value of the asset that a bid takes in, for each unit of value that it trades."""
    traded, against = bid.legs
    if asset == traded:
        return bid.sign
    if asset == against:
        return -bid.sign
    return 0


def _trading_rows(bid, assets, count, column):
    """The bid's limit is met, and its value is within its size; or just its size, if it is all or none."""
    traded, against = map(assets.index, bid.legs)
    past_limit = unit(count, traded, bid.sign)
    past_limit[against] = -bid.sign * bid.limit
    past_size = unit(count, column)
    past_size[traded] = -bid.size
    least = 0 if bid.whole else None
    return [(past_limit, 0), *between(past_size, least, 0)]
