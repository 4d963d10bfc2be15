"""Rows that every clearing meets, and that most fractional points do not. They shorten the proof.

A group has the weights w. Its interval i has the limit l_i, the size Q_i and the fill y_i, and b_i is 1 when it is in
the money. The limits fall as i rises.

ValueCut
    By Balance, what the groups pay adds up to zero. If a group's first k intervals are in the money, then w·p ≤ l_k, so
    it pays at most l_k Σ_i y_i. By Priority those before the k-th are full, which makes that linear:

        l_k Σ_i y_i  =  Σ_i l_i y_i − Σ_(j<k) (l_j − l_k) Q_j  =  Σ_i l_i y_i − Σ_i (l_(i−1) − l_i) b_i Σ_(j<i) Q_j

    So the sum of this over the groups of a market is at least 0. Each limit is first clipped to the range that w·p can
    have, which gives a market order a finite one, and keeps w·p ≤ l_k true.

NoClash
    An interval in the money says w·p ≤ l, and one out of it says −w·p ≤ −l − ε. Take two or three such statements, with
    factors above 0 at which their left sides cancel. If their right sides then add up to less than 0, no prices make
    them all true, and the row says that at least one is false. Rows are written only for the weakest statements that
    clash, since b_(i+1) ≤ b_i gives the others.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from optdsl.market.groups import Group
from optdsl.market.roles import Need
from optdsl.mechanisms.auction.cells import Weights, negated
from optdsl.model.blocks.expressions import Terms, linear, times
from optdsl.model.blocks.intervals import Intervals, filled
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.rule import Cut, standing
from optdsl.parts.rules.balance import Balance
from optdsl.parts.rules.limit_price.rule import LimitPrice
from optdsl.parts.rules.priority import Priority, is_in_full
from optdsl.parts.searches.clashes import MOST_ROWS, first_clashes
from optdsl.util.tolerances import DUST, EXACT

_MOST_DIRECTIONS = 80
"""Triples are looked for only among so many directions: those with the most intervals."""

_Cycle = list[tuple[float, Weights]]
"""Two or three sets of weights, each after the factor at which they cancel."""


class ValueCut(Cut):
    """Payments net to zero, so what traders would pay at the last limit in the money is at least zero."""

    formula = r"\sum_{i \in I} \big(l_i\, y_i - (l_{i-1} - l_i)\, b_i \sum_{j < i} Q_j\big) \ge 0"
    premises = (Balance, LimitPrice, Priority)
    needs = (Need.UNITS,)

    def build(self, block: RuleBlock, model: Model) -> None:
        if not any(map(is_in_full, standing(model, Priority))):
            return
        markets = model.orders.basis.markets
        for lead, groups in markets.items():
            terms: Terms = []
            for group in groups:
                terms += _most_paid(model, group)
            if any(weight for weight, _ in terms):
                name = "payments" if len(markets) == 1 else ("payments", lead)
                block.rows[name] = linear(terms) >= 0


def _most_paid(model: Model, group: Group) -> Terms:
    """What a group would pay at its last limit in the money."""
    low, high = model.intervals.reach(group)
    terms: Terms = []
    size_ahead = 0.0
    limit_before = 0.0
    for interval in group.intervals:
        limit = min(max(interval.limit, low), high)
        terms += times(limit, filled(model, interval))
        terms.append((-size_ahead * (limit_before - limit), model.intervals.in_money[interval.key]))
        size_ahead += interval.size
        limit_before = limit
    return terms


class _Rung(NamedTuple):
    """A statement that some weights times the prices are at most `bound`."""

    bound: float
    interval: tuple[str, str]
    in_money: bool
    """Whether it is made by the interval being in the money, or out of it."""


class NoClash(Cut):
    """No prices put these two or three intervals in and out of the money in this way."""

    formula = r"\sum_{i \in C^+} b_i + \sum_{i \in C^-} (1 - b_i) \le |C| - 1 & \forall C \text{ that clash}"
    premises = (LimitPrice,)
    needs = (Need.UNITS,)

    def build(self, block: RuleBlock, model: Model) -> None:
        intervals = model.intervals
        noise = _noise(intervals)
        ladders = _ladders(intervals)
        for cycle in _cycles(ladders, model.orders.basis.names):
            members = [ladders[weights] for _, weights in cycle]
            if len(cycle) > 2 and len(block.rows) + len(members[0]) * len(members[1]) > MOST_ROWS:
                continue
            bounds = []
            for factor, weights in cycle:
                bounds.append([factor * rung.bound for rung in ladders[weights]])
            for choice in first_clashes(bounds, noise):
                _forbid(block, intervals, [ladder[k] for ladder, k in zip(members, choice)])


def _noise(intervals: Intervals) -> float:
    """By how much statements must miss each other to clash: far less than ε, and far more than rounding."""
    below_epsilon = 1e-3 * intervals.least_epsilon
    if below_epsilon:
        return below_epsilon
    largest = 0.0
    for group in intervals.groups:
        low, high = intervals.reach(group)
        largest = max(largest, abs(low), abs(high))
    return DUST * largest


def _ladders(intervals: Intervals) -> dict[Weights, list[_Rung]]:
    """The statements on each set of weights, from the weakest down."""
    ladders = defaultdict(list)
    for group in intervals.groups:
        if not group.weights:
            continue
        opposite = negated(group.weights)
        epsilon = intervals.epsilon(group)
        for interval in group.intervals:
            if not interval.market:
                ladders[group.weights].append(_Rung(interval.limit, interval.key, True))
                ladders[opposite].append(_Rung(-interval.limit - epsilon, interval.key, False))
    for ladder in ladders.values():
        ladder.sort(key=attrgetter("bound"), reverse=True)
    return ladders


def _forbid(block: RuleBlock, intervals: Intervals, rungs: list[_Rung]) -> None:
    """Add the row that these statements are not all true."""
    if len({rung.interval for rung in rungs}) < len(rungs):
        return  # one binary cannot be both in and out anyway
    terms = []
    name = []
    most = -1
    for _, key, in_money in rungs:
        _, first_order = key
        if in_money:
            terms.append((1.0, intervals.in_money[key]))
            name.append(f"{first_order} in")
            most += 1
        else:
            terms.append((-1.0, intervals.in_money[key]))
            name.append(f"{first_order} out")
    block.rows[tuple(name)] = linear(terms) <= most


def _cycles(ladders: dict[Weights, list[_Rung]], atoms: list[str]) -> Iterator[_Cycle]:
    """Each direction with its opposite, and then the triples. The directions with the most intervals come first."""
    directions = []
    for weights in ladders:
        _, first_weight = weights[0]
        if first_weight > 0:
            directions.append(weights)
    directions.sort(key=lambda weights: -len(ladders[weights]))
    for weights in directions:
        yield [(1.0, weights), (1.0, negated(weights))]
    yield from _triples(directions[:_MOST_DIRECTIONS], atoms)


def _triples(directions: list[Weights], atoms: list[str]) -> Iterator[_Cycle]:
    """Each three directions that cancel, such as a spread and its legs, both ways round."""
    matrix = np.zeros((len(directions), len(atoms)))
    for row, weights in zip(matrix, map(dict, directions)):
        row[:] = [weights.get(atom, 0.0) for atom in atoms]

    for i, j in combinations(range(len(directions) - 1), 2):
        basis = matrix[[i, j]]
        later = matrix[j + 1 :]
        factors = np.linalg.lstsq(basis.T, later.T, rcond=None)[0].T
        misses = np.abs(factors @ basis - later).max(axis=1)
        for k in np.flatnonzero(misses < EXACT / 10).tolist():
            of_i, of_j = factors[k].tolist()
            members = [(-1.0, directions[j + 1 + k]), (of_j, directions[j]), (of_i, directions[i])]
            for sign in (1, -1):
                yield [_with_positive_factor(sign * factor, weights) for factor, weights in members]


def _with_positive_factor(factor: float, weights: Weights) -> tuple[float, Weights]:
    if factor > 0:
        return factor, weights
    return -factor, negated(weights)
