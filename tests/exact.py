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
    """The points x ≥ 0 with `row·x ≤ side`, by Bland's rule. Each `maximise` keeps the optima before it."""

    def __init__(self, count, rows):
        self.count = count
        width = count + len(rows) + 1
        self.table = []
        for k, (row, side) in enumerate(rows):
            slacks = [Fraction(k == other) for other in range(len(rows))]
            self.table.append([*map(Fraction, row), *slacks, Fraction(-1), Fraction(side)])
        self.basis = list(range(count, width - 1))
        self.columns = list(range(width))
        worst = min(range(len(rows)), key=lambda k: self.table[k][-1])
        if self.table[worst][-1] < 0:
            self._pivot(worst, width - 1)
        self.feasible = self._climb([0] * (width - 1) + [-1]) == 0

    def copy(self):
        twin = object.__new__(Simplex)
        twin.count = self.count
        twin.table = self.table[:]
        twin.basis = self.basis[:]
        twin.columns = self.columns[:]
        return twin

    def maximise(self, costs):
        return self._climb([*costs, *[0] * (len(self.table) + 1)])

    def range_of(self, costs):
        return -self.copy().maximise([-cost for cost in costs]), self.copy().maximise(costs)

    def _climb(self, costs):
        while True:
            priced = [(costs[column], row) for column, row in zip(self.basis, self.table) if costs[column]]
            reduced = {j: costs[j] - sum(cost * row[j] for cost, row in priced if row[j]) for j in self.columns}
            entering = next((j for j in self.columns if reduced[j] > 0), None)
            if entering is None:
                self.columns = [j for j in self.columns if reduced[j] == 0]
                return sum(cost * row[-1] for cost, row in priced)
            steps = [
                (row[-1] / row[entering], self.basis[k], k) for k, row in enumerate(self.table) if row[entering] > 0
            ]
            self._pivot(min(steps)[2], entering)

    def _pivot(self, k, column):
        lead = [entry / self.table[k][column] for entry in self.table[k]]
        for other, row in enumerate(self.table):
            if other != k and row[column]:
                self.table[other] = [entry - row[column] * own if own else entry for entry, own in zip(row, lead)]
        self.table[k] = lead
        self.basis[k] = column


def unit(count, k, entry=1):
    return [entry if other == k else 0 for other in range(count)]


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
    for asset in sorted({asset for bid in bids for asset in bid.legs}):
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
    candidates = list(candidates)
    if not candidates:
        return None
    best = max(values for values, _, _ in candidates)
    return Optimum(best, [(face, what) for values, face, what in candidates if values == best])


def volumes(bids):
    return [sum(map(abs, bid.legs.values())) for bid in bids]


def welfare(bids):
    """The most welfare, and then the most volume, over each choice of the all-or-none orders."""

    def candidates():
        choices = [[(0, 0), (bid.size, bid.size)] if bid.whole else [(0, bid.size)] for bid in bids]
        for ranges in itertools.product(*choices):
            face = Simplex(len(bids), in_balance(bids, ranges))
            if face.feasible:
                yield (face.maximise([bid.sign * bid.limit for bid in bids]), face.maximise(volumes(bids))), face, None

    return best_of(candidates())


def auction(bids, highest, epsilon):
    """The most volume, the least surplus and the most premium, over each pattern of what is in the money.

    Prices are from 0 to `highest[asset]`. Each pattern is described by a `Simplex` of its prices.
    """
    assets = sorted(highest)
    groups = defaultdict(lambda: defaultdict(list))
    for k, (bid, scale) in enumerate(zip(bids, volumes(bids))):
        weights = tuple(Fraction(bid.sign * bid.legs.get(asset, 0), scale) for asset in assets)
        groups[weights, bid.whole and bid.id][bid.sign * bid.limit / scale].append(k)
    ladders = [(weights, sorted(ladder.items(), reverse=True)) for (weights, _), ladder in groups.items()]

    def candidates():
        for depths in itertools.product(*(range(len(ladder) + 1) for _, ladder in ladders)):
            region = [(unit(len(assets), k), highest[asset]) for k, asset in enumerate(assets)]
            choices = [[(0, 0)] for _ in bids]
            pro_rata = []
            offered = 0
            for depth, (weights, ladder) in zip(depths, ladders):
                low = ladder[depth][0] + epsilon if depth < len(ladder) else None
                region += between(weights, low, ladder[depth - 1][0] if depth else None)
                for rung, (_, members) in enumerate(ladder[:depth], 1):
                    for k in members:
                        size = bids[k].size
                        offered += volumes(bids)[k] * size
                        choices[k] = [(0, 0), (size, size)] if bids[k].whole else [(size * (rung < depth), size)]
                    for first, second in itertools.pairwise(members):
                        row = unit(len(bids), first, bids[second].size)
                        row[second] = -bids[first].size
                        pro_rata += between(row, 0, 0)
            prices = Simplex(len(assets), region)
            for ranges in itertools.product(*choices) if prices.feasible else ():
                face = Simplex(len(bids), in_balance(bids, ranges) + pro_rata)
                if face.feasible:
                    volume = face.maximise(volumes(bids))
                    premium = face.maximise([bid.sign * bid.limit for bid in bids])
                    yield (volume, volume - offered, premium), face, prices

    return best_of(candidates())


def options(bids, stocks):
    """The most profit, and then the most volume. A bid's `legs` are a hinge: it pays max(Σ weight·S + legs[None], 0).

    The states are the vertices of the hinges on the simplex of prices and t, where t = 0 stands for infinity.
    """
    hinges = [[Fraction(bid.legs.get(name, 0)) for name in (*stocks, None)] for bid in bids]
    size = len(stocks) + 1
    states = set()
    for planes in itertools.combinations([*hinges, *(unit(size, k) for k in range(size))], size - 1):
        point = _crossing(planes)
        if any(point) and (min(point) >= 0 or max(point) <= 0):
            states.add(tuple(Fraction(x) / sum(point) for x in point))

    rows = [(unit(len(bids) + 2, k), bid.size) for k, bid in enumerate(bids)]
    for state in states:
        pays = [max(sum(a * x for a, x in zip(hinge, state)), 0) for hinge in hinges]
        rows.append(([*(bid.sign * own for bid, own in zip(bids, pays)), -state[-1], state[-1]], 0))
    face = Simplex(len(bids) + 2, rows)
    profit = face.maximise([*(bid.sign * bid.limit for bid in bids), -1, 1])
    return Optimum((profit, face.maximise([*[1] * len(bids), 0, 0])), [(face, None)])


def _crossing(planes):
    if len(planes) == 1:
        return [-planes[0][1], planes[0][0]]
    (a, b, c), (d, e, f) = planes
    return [b * f - c * e, c * d - a * f, a * e - b * d]


def batch(bids, bounds):
    """The most value, over each choice of the orders that may trade. A bid's `legs` are its asset and what pays."""
    assets = sorted(bounds)
    count = len(assets) + len(bids)
    base = []
    for k, asset in enumerate(assets):
        base += between(unit(count, k), *bounds[asset])
        flows = [bid.sign * ((bid.legs[0] == asset) - (bid.legs[1] == asset)) for bid in bids]
        base += between([*[0] * len(assets), *flows], 0, 0)

    best = 0
    for trading in itertools.product((False, True), repeat=len(bids)):
        rows = list(base)
        for k, (bid, trades) in enumerate(zip(bids, trading)):
            mine, other = map(assets.index, bid.legs)
            within_size = unit(count, len(assets) + k)
            if trades:
                within_size[mine] = -bid.size
                met = unit(count, mine, bid.sign)
                met[other] = -bid.sign * bid.limit
                rows.append((met, 0))
            rows += between(within_size, 0 if bid.whole and trades else None, 0)
        face = Simplex(count, rows)
        if face.feasible:
            best = max(best, face.maximise([*[0] * len(assets), *[1] * len(bids)]))
    return best
