"""A chain of plain calls and puts as arrays, and the LP of its best match.

The exchange's surplus is L less what it owes at expiry. As a function of the stock's price it is linear between the
strikes. So it is never below 0 if it is at least 0 in each state, which is a strike or the price 0, and so is its last
slope. The LP has a column for each of those. Rather than sum every option in every state, its rows say how the surplus
bends: at a strike its slope falls by the options sold there, less those bought. So the matrix is sparse.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.market.book import Book
from optdsl.market.instruments import Call, Put, Weights


class States(NamedTuple):
    """The price of 1 in each state, and `tail`, that of the last slope."""

    states: Array
    prices: Array
    tail: float

    def values(self, strike: Array, put: Array) -> Array:
        """What options are worth at these prices. A call is its put and a forward."""
        below = np.searchsorted(self.states, strike)
        mass = np.append(0, np.cumsum(self.prices))
        moment = np.append(0, np.cumsum(self.prices * self.states))
        puts = strike * mass[below] - moment[below]
        forwards = moment[-1] + self.tail - mass[-1] * strike
        return puts + np.where(put, 0, forwards)

    def listed(self) -> dict[float, float]:
        """The prices above 0, by state. The last slope's state is infinity."""
        states = [*self.states.tolist(), math.inf]
        prices = [*self.prices.tolist(), self.tail]
        return {state: price for state, price in zip(states, prices) if price > 0}


@dataclass(frozen=True)
class Chain:
    """Arrays with an entry for each order."""

    strike: Array
    limit: Array
    size: Array
    sign: Array
    """1 for a bid, and −1 for an ask."""
    put: Array

    @classmethod
    def of(cls, book: Book) -> Chain | None:
        """`None` unless every order is for one call or put on the same stock, with no condition."""
        if book.conditions:
            return None
        rows = []
        underlyings = {}  # by identity, since hashing one for each order is slow
        for order in book.orders.values():
            option, weight = order.legs[0]
            if not isinstance(option, Call | Put) or len(order.legs) > 1 or weight != 1 or order.conditions:
                return None
            underlyings[id(option.underlying)] = option.underlying
            rows.append((option.strike, order.limit, order.quantity, order.sign, isinstance(option, Put)))
        if not _is_one_stock(set(underlyings.values())):
            return None
        strike, limit, size, sign, put = np.array(rows, float).T
        if strike.min() > 0:
            return cls(strike, limit, size, sign, put > 0)
        return None


def _is_one_stock(underlyings: set[Weights]) -> bool:
    if len(underlyings) != 1:
        return False
    (underlying,) = underlyings
    return [weight for _, weight in underlying] == [1]


class _Surplus(NamedTuple):
    states: Array
    columns: Array
    """The surplus in each state."""
    last_slope: int
    """The column of its slope beyond the last state."""


class ChainLP:
    """The columns are the fills, L, and the surpluses. Each of `parts` masks orders that must cover each other."""

    def __init__(self, chain: Chain, parts: list[Array], discount: float) -> None:
        self.form = MatrixForm()
        self.parts = parts
        fills = self.form.add_columns(np.zeros(len(chain.size)), chain.size)
        self.offset = self.form.add_columns(-np.inf, np.inf)
        self._surpluses = [self._add_surplus(chain, fills[part]) for part in parts]
        costs = np.append(chain.sign * chain.limit, -discount)
        self.objective = ObjectiveFunction.of(self.form.column_count, np.arange(len(costs)), costs, maximise=True)

    def _add_surplus(self, chain: Chain, fills: Array) -> _Surplus:
        """The columns and rows of the surplus on these orders. An order's number is also its column."""
        form = self.form
        puts = fills[chain.put[fills]]
        states, state_of = np.unique(np.append(chain.strike[fills], 0.0), return_inverse=True)
        count = len(states)
        columns = form.add_columns(np.zeros(count + 1), np.inf)
        surplus = columns[:count]
        last_slope = columns[count]

        # In each state: the options sold there + the slope after it − the slope before it = 0.
        # The slope from one state to the next is the change in the surplus, times `per_step`.
        per_step = 1 / np.diff(states)
        start = np.arange(count - 1)
        end = start + 1
        terms = [
            (state_of[:-1], fills, chain.sign[fills]),
            # The puts alone make the first slope.
            (np.zeros(len(puts), int), puts, -chain.sign[puts]),
            # The slope after each state.
            (start, surplus[end], per_step),
            (start, surplus[start], -per_step),
            ([count - 1], [last_slope], [1.0]),
            # The slope before each state.
            (end, surplus[start], per_step),
            (end, surplus[end], -per_step),
        ]
        row, column, entry = (np.concatenate(arrays) for arrays in zip(*terms))
        form.add_rows(row, column, entry, np.zeros(count), 0)

        # At the price 0, each put owes its strike: what is owed + the surplus − L = 0.
        owed = chain.sign[puts] * chain.strike[puts]
        form.add_row(np.r_[puts, surplus[0], self.offset], np.r_[owed, 1, -1], 0, 0)
        return _Surplus(states, surplus, last_slope)

    @property
    def empty_match(self) -> Array:
        """The basis at which nothing trades: every surplus. Few orders trade, so the best match is not far from it."""
        (offset,) = self.offset
        return np.arange(offset + 1, self.form.column_count)

    def state_prices(self, duals: Array) -> list[States]:
        """For each part, what a unit of surplus in each state would cost."""
        form = self.form
        costs = np.maximum(form.by_column(form.entry * duals[form.row]), 0)
        return [
            States(surplus.states, costs[surplus.columns], float(costs[surplus.last_slope]))
            for surplus in self._surpluses
        ]
