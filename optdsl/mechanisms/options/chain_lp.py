"""A chain of plain calls and puts as arrays, and the LP of its best match."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.market.book import Book
from optdsl.market.instruments import Call, Put


class States(NamedTuple):
    """The price of 1 in each state, and `tail`, that of the last slope."""

    states: Array
    prices: Array
    tail: float

    def values(self, strike: Array, put: Array) -> Array:
        """What options are worth at these prices."""
        below = np.searchsorted(self.states, strike)
        mass, moment = (np.append(0, np.cumsum(part)) for part in (self.prices, self.prices * self.states))
        puts = strike * mass[below] - moment[below]
        return puts + np.where(put, 0, moment[-1] + self.tail - mass[-1] * strike)

    def listed(self) -> dict[float, float]:
        pairs = zip([*self.states.tolist(), math.inf], [*self.prices.tolist(), self.tail])
        return {state: price for state, price in pairs if price > 0}


@dataclass(frozen=True)
class Chain:
    strike: Array
    limit: Array
    size: Array
    sign: Array
    put: Array

    @classmethod
    def of(cls, book: Book) -> Chain | None:
        """`None` unless every order is for one call or put on the same stock, with no condition."""
        rows = []
        underlyings = {}
        for order in book.orders.values():
            option, weight = order.legs[0]
            if not isinstance(option, Call | Put) or len(order.legs) > 1 or weight != 1 or order.conditions:
                return None
            underlyings[id(option.underlying)] = option.underlying
            rows.append((option.strike, order.limit, order.quantity, order.sign, isinstance(option, Put)))
        if (
            book.conditions
            or len(stocks := set(underlyings.values())) != 1
            or [weight for _, weight in stocks.pop()] != [1]
        ):
            return None
        strike, limit, size, sign, put = np.array(rows, float).T
        if strike.min() > 0:
            return cls(strike, limit, size, sign, put > 0)
        return None


class ChainLP:
    """The columns are the fills and then L. Each of `parts` is a mask of orders that must cover each other."""

    def __init__(self, chain: Chain, parts: list[Array], discount: float) -> None:
        self.form = MatrixForm()
        self.parts = parts
        self.form.add_columns(np.zeros(len(chain.size)), chain.size)
        self.offset = self.form.add_columns(-np.inf, np.inf)
        self._states = [self._cover(chain, np.flatnonzero(part)) for part in parts]
        costs = np.append(chain.sign * chain.limit, -discount)
        self.objective = ObjectiveFunction.of(self.form.column_count, np.arange(len(costs)), costs, maximise=True)

    def _cover(self, chain: Chain, fills: Array) -> tuple[Array, Array]:
        """The options struck at a price bend the surplus there, which is never below 0. So a strike is one row."""
        lp = self.form
        puts = fills[chain.put[fills]]
        states, place = np.unique(np.append(chain.strike[fills], 0.0), return_inverse=True)
        count = len(states)
        steep = 1 / np.diff(states)
        first = np.zeros(len(puts), int)
        surplus = lp.add_columns(np.zeros(count + 1), np.inf)
        each = np.arange(count - 1)  # the last is its final slope
        terms = [
            (place[:-1], fills, chain.sign[fills]),
            (first, puts, -chain.sign[puts]),
            *((each + k, surplus[each + 1 - k], steep) for k in (0, 1)),
            *((each + k, surplus[each + k], -steep) for k in (0, 1)),
            ([count - 1], surplus[-1:], [1.0]),
        ]
        row, column, entry = (np.concatenate(side) for side in zip(*terms))
        lp.add_rows(row, column, entry, np.zeros(count), 0)
        lp.add_row(np.r_[puts, surplus[0], self.offset], np.r_[chain.sign[puts] * chain.strike[puts], 1, -1], 0, 0)
        return states, surplus

    def state_prices(self, duals: Array) -> list[States]:
        """What a unit of surplus in each state would cost."""
        costs = np.maximum(self.form.by_column(self.form.entry * duals[self.form.row]), 0)
        return [States(states, costs[surplus[:-1]], float(costs[surplus[-1]])) for states, surplus in self._states]
