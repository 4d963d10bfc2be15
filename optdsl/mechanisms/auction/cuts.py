"""Rows that every clearing meets, and that most fractional points do not. They shorten the proof."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from optdsl.market.roles import Need
from optdsl.model.blocks.expressions import Terms, linear, times
from optdsl.model.blocks.intervals import filled
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.rule import Cut, standing
from optdsl.parts.rules.balance import Balance
from optdsl.parts.rules.limit_price.rule import LimitPrice
from optdsl.parts.rules.priority import Priority, is_in_full
from optdsl.parts.searches.clashes import MOST_ROWS, first_clashes
from optdsl.util.tolerances import DUST, EXACT

_MOST_DIRECTIONS = 80
_Weights = tuple[tuple[str, float], ...]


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
                ahead = 0.0
                last = 0.0
                (low, high) = model.intervals.reach(group)
                for interval in group.intervals:
                    limit = min(max(interval.limit, low), high)
                    terms += times(limit, filled(model, interval))
                    terms.append((-ahead * (last - limit), model.intervals.in_money[interval.key]))
                    ahead = ahead + interval.size
                    last = limit
            if any(weight for weight, _ in terms):
                block.rows["payments" if len(markets) == 1 else ("payments", lead)] = linear(terms) >= 0


class NoClash(Cut):
    """No prices put these two or three intervals in and out of the money in this way."""

    formula = r"\sum_{i \in C^+} b_i + \sum_{i \in C^-} (1 - b_i) \le |C| - 1 & \forall C \text{ that clash}"
    premises = (LimitPrice,)
    needs = (Need.UNITS,)

    def build(self, block: RuleBlock, model: Model) -> None:
        shared = model.intervals
        reaches = (abs(end) for group in shared.groups for end in shared.reach(group))
        noise = 1e-3 * shared.least_epsilon or DUST * max(reaches, default=0)
        # In the money is w·p ≤ l, and out of it is −w·p ≤ −l − epsilon. Such rows clash if their w's cancel.
        sides: dict[_Weights, list[tuple[float, tuple[str, str], bool]]] = defaultdict(list)
        for group in shared.groups:
            for interval in group.intervals:
                if group.weights and not interval.market:
                    sides[group.weights].append((interval.limit, interval.key, True))
                    sides[_negated(group.weights)].append(
                        (-interval.limit - shared.epsilon(group), interval.key, False)
                    )
        for side in sides.values():
            side.sort(key=lambda rung: -rung[0])
        directions = sorted((w for w in sides if w[0][1] > 0), key=lambda w: -len(sides[w]))
        pairs = [[(1.0, w), (1.0, _negated(w))] for w in directions]
        for cycle in (*pairs, *_triples(directions[:_MOST_DIRECTIONS], model.orders.basis.names)):
            ladders = [[factor * rung[0] for rung in sides[w]] for factor, w in cycle]
            if len(cycle) > 2 and len(block.rows) + len(ladders[0]) * len(ladders[1]) > MOST_ROWS:
                continue
            for choice in first_clashes(ladders, noise):
                rungs = [sides[w][k] for (_, w), k in zip(cycle, choice)]
                if len({key for _, key, _ in rungs}) == len(rungs):
                    terms = [(1.0 if inside else -1.0, model.intervals.in_money[key]) for _, key, inside in rungs]
                    name = tuple(f"{key[1]} {'in' if inside else 'out'}" for _, key, inside in rungs)
                    block.rows[name] = linear(terms) <= sum(inside for _, _, inside in rungs) - 1


def _negated(weights: _Weights) -> _Weights:
    return tuple((atom, -weight) for atom, weight in weights)


def _triples(directions: list[_Weights], atoms: list[str]) -> Iterator[list[tuple[float, _Weights]]]:
    """Each three directions that cancel, such as a spread and its legs, with the factors at which they do."""
    matrix = np.array([[dict(weights).get(atom, 0.0) for atom in atoms] for weights in directions])
    for i, j in combinations(range(len(directions) - 1), 2):
        basis = matrix[[i, j]]
        rest = matrix[j + 1 :]
        factors = np.linalg.lstsq(basis.T, rest.T, rcond=None)[0].T
        for k in np.flatnonzero(np.abs(factors @ basis - rest).max(axis=1) < EXACT / 10):
            for sign in (1, -1):
                members = zip((*factors[k].tolist(), -1.0), [i, j, j + 1 + int(k)])
                yield [(abs(f), directions[m] if sign * f > 0 else _negated(directions[m])) for f, m in members][::-1]
