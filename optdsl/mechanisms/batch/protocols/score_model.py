"""A protocol's score in the model's own columns, for a few of its orders.

It is linear in the values and not in the prices. So it gives a slope, rows that hold at fixed prices, and linear
restrictions under which it is above 0.
"""

from __future__ import annotations

import math

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.mechanisms.batch.choices import Choices
from optdsl.mechanisms.batch.protocols.contract import Contract
from optdsl.mechanisms.batch.protocols.cow import Cow
from optdsl.mechanisms.batch.protocols.settlement import tokens_of
from optdsl.util.tolerances import TINY

_ROOM = 1e-4
"""An order this far inside its limit still has a surplus after rounding."""
_VAST = 1e4
"""A rest that is this many times what an order can trade is not worth a row."""


class ScoreModel:
    """A point `y` is the prices, and then these orders' values."""

    def __init__(self, choices: Choices, contract: Contract, orders: Array) -> None:
        layout = choices.run.model.orders.laid_out
        book = contract.book
        self.choices = choices
        self.orders = orders
        self.arcs = [choices.arcs[o] for o in orders]
        rank = {name: k for k, name in enumerate(book.listings)}
        self.columns = np.append(choices.prices, choices.values[orders])
        self.count = len(rank)
        pairs = [tokens_of(arc.order) for arc in self.arcs]
        self.sells, self.buys = (np.array([rank[pair[side]] for pair in pairs], int) for side in (0, 1))
        units = np.array([layout.units[name] for name in rank])
        rates = np.array([max(arc.swap.rate, TINY) for arc in self.arcs])
        self.limits = units[self.buys] / units[self.sells] / rates
        self.fee = book.terms.fee or 0.0
        self.native = None
        self.rests = np.zeros((0, len(orders), len(self.columns)))
        """Gnosis: the value that each order could still sell, by its size and by its funds, as rows over `y`."""
        if isinstance(contract, Cow):
            self.native = np.array([float(contract.native.get(name, 0)) for name in rank]) / units
            return
        self.rests = np.zeros((2, len(orders), len(self.columns)))
        accounts = np.array([arc.order.account or "" for arc in self.arcs])
        for k, arc in enumerate(self.arcs):
            sells = self.sells[k]
            own = accounts == accounts[k]
            self.rests[:, k, sells] = arc.size
            self.rests[:, k, self.count + k] = -1
            if book.balances is not None:
                held = float(book.balances.get(accounts[k], {}).get(pairs[k][0], 0))
                self.rests[1, k, sells] = held * units[sells] / layout.value_unit
                self.rests[1, k, self.count :] = own * ((self.buys == sells) * (1 - self.fee) - (self.sells == sells))

    def _room(self, y: Array) -> Array:
        """By what share each order is inside its limit."""
        return 1 - self.limits * y[..., self.buys] / y[..., self.sells]

    def rates(self, y: Array) -> Array:
        """What a unit of each order's value adds to the score."""
        if self.native is None:
            return (1 - self.fee) * self._room(y)  # the contract does not price the burnt fee, so it counts 10^-18
        return self._room(y) * self.native[self.buys] / y[..., self.buys]

    def worth(self, x: Array) -> float:
        """About what a unit of value is in the score's own unit."""
        if self.native is None:
            return 1.0
        return float((self.native / x[self.choices.prices])[self.buys].min(initial=math.inf if len(self.buys) else 0))

    def _smooth(self, y: Array, at: Array) -> Array:
        """The score at y, were the same orders touched as `at`, and held back by the same things."""
        total = (self.rates(y) * y[..., self.count :]).sum(axis=-1)
        if not len(self.rests):
            return total
        rests = self.rests[(self.rests @ at).argmin(axis=0), np.arange(len(self.orders))]
        lost = self._room(y) * (y @ rests.T) * (at[self.count :] > 0)
        return total - (lost * (lost.real >= 0)).sum(axis=-1)

    def score(self, x: Array) -> float:
        return float(self._smooth(x[self.columns], x[self.columns]))

    def slope(self, x: Array) -> ObjectiveFunction:
        y = x[self.columns]
        step = 1e-30  # an imaginary step gives the derivative, with nothing lost to cancelling
        slopes = self._smooth(y + 1j * step * np.eye(len(y)), y).imag / step
        return ObjectiveFunction.of(len(x), self.columns, slopes, maximise=True)

    def at_prices(self, form: MatrixForm, prices: Array) -> tuple[MatrixForm, ObjectiveFunction]:
        """The program with its prices fixed, and the score there."""
        form = form.fixing(self.choices.prices, prices)
        room = np.maximum(self._room(prices), 0)
        columns = self.columns[self.count :]
        costs = self.rates(prices)
        if len(self.rests):
            rest = form.add_columns(np.zeros(len(room)), math.inf)
            for k in np.flatnonzero(room > _ROOM**2).tolist():
                self._one_of(form, k, self._spent(form, k), rest[k])
            columns = np.append(columns, rest)
            costs = np.append(costs, -room)
        return form, ObjectiveFunction.of(form.column_count, columns, costs, maximise=True)

    def scoring(self, form: MatrixForm) -> MatrixForm:
        """A restriction in which whatever trades has a score.

        Some order trades inside its limit. For Gnosis, each one that trades is also full, out of funds or at its limit.
        """
        form = form.but()
        choices = self.choices
        gaining = []
        usual = float(np.median([arc.most for arc in self.arcs] or [0]))
        for k, o in enumerate(self.orders):
            excess, size = (np.pad(rows[o], (0, len(self.orders))) for rows in (choices.excess, choices.size))
            if len(self.rests):
                self._one_of(form, k, [*self._spent(form, k), *([-excess] if excess.any() else [])])
            gaining.append(on := form.add_columns(0, 1, True)[0])
            self._when(form, on, excess + _ROOM * size)
            least = _ROOM * min(self.arcs[k].most, usual)
            form.add_row([choices.values[o], on], [1, -least], lower=0)
        if gaining:
            form.add_row(gaining, np.ones(len(gaining)), lower=1)
        return form

    def _spent(self, form: MatrixForm, k: int) -> list[Array]:
        return [rest for rest in self.rests[:, k] if -self._most(form, -rest) < _VAST * self.arcs[k].most]

    def _most(self, form: MatrixForm, row: Array) -> float:
        return float(np.maximum(row * form.lower[self.columns], row * form.upper[self.columns]).sum())

    def _when(self, form: MatrixForm, on: int, row: Array, slack: int | None = None) -> None:
        """If the binary is on, the row is at most 0, or at most the slack."""
        reach = max(self._most(form, row), 0)
        spare = [] if slack is None else [slack]
        form.add_row([*self.columns, on, *spare], [*row, reach, *[-1] * len(spare)], upper=reach)

    def _one_of(self, form: MatrixForm, k: int, rows: list[Array], slack: int | None = None) -> None:
        """If the order trades, one of the rows holds."""
        switches = form.add_columns(np.zeros(len(rows)), 1, True)
        for on, row in zip(switches, rows):
            self._when(form, on, row, slack)
        form.add_row([self.columns[self.count + k], *switches], [1, *[-self.arcs[k].most] * len(rows)], upper=0)
