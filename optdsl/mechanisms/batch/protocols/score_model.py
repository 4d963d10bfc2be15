"""A protocol's score in the model's own columns, for a few of its orders.

An order trades the value v, and is inside its limit by the share

    room = 1 − limit · (the price of what it buys) / (the price of what it sells)

Its surplus is v·room. CoW counts that in the token bought, at its reference price. Gnosis counts it in the fee token,
after the fee; and from each order that trades it takes away room times the value that the order could still sell.

So a score is linear in the values and not in the prices. A model of it gives a slope, rows that hold at fixed prices,
and linear restrictions under which it is above 0.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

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
"""What is left to sell is not worth a row if it is always this many times what the order can trade."""
_IMAGINARY_STEP = 1e-30
"""An imaginary step gives a derivative, with nothing lost to cancelling."""


def score_model(choices: Choices, contract: Contract, orders: Array) -> ScoreModel:
    if isinstance(contract, Cow):
        return _CowScore(choices, contract, orders)
    return _GnosisScore(choices, contract, orders)


class ScoreModel(ABC):
    """`x` is a solution of the composed model. A point `y` is its `columns`: the prices, and then these orders' values.

    Where a method takes `y`, its last axis is the point, so several can be given at once.
    """

    def __init__(self, choices: Choices, contract: Contract, orders: Array) -> None:
        self.choices = choices
        self.orders = orders
        self.arcs = [choices.arcs[k] for k in orders]
        self.values = choices.values[orders]
        self.columns = np.append(choices.prices, self.values)
        self.tokens = list(contract.book.listings)
        self.price_count = len(self.tokens)
        self.units = np.array([choices.layout.units[name] for name in self.tokens])

        rank = {name: k for k, name in enumerate(self.tokens)}
        pairs = [tokens_of(arc.order) for arc in self.arcs]
        self.sells = np.array([rank[sells] for sells, _ in pairs], int)
        self.buys = np.array([rank[buys] for _, buys in pairs], int)
        rates = np.array([max(arc.swap.rate, TINY) for arc in self.arcs])
        self.limits = self.units[self.buys] / self.units[self.sells] / rates

    @abstractmethod
    def rates(self, y: Array) -> Array:
        """What a unit of each order's value adds to the score. Only the prices are read."""

    @abstractmethod
    def worth(self, x: Array) -> float:
        """About what a unit of value is in the score's own unit."""

    def score(self, x: Array) -> float:
        y = x[self.columns]
        return float(self._smooth_score(y, y))

    def slope(self, x: Array) -> ObjectiveFunction:
        """The score's gradient at x, as an objective."""
        y = x[self.columns]
        steps = y + 1j * _IMAGINARY_STEP * np.eye(len(y))
        slopes = self._smooth_score(steps, y).imag / _IMAGINARY_STEP
        return ObjectiveFunction.of(len(x), self.columns, slopes, maximise=True)

    def at_prices(self, form: MatrixForm, prices: Array) -> tuple[MatrixForm, ObjectiveFunction]:
        """The model with its prices fixed, and the score there."""
        form = form.fixing(self.choices.prices, prices)
        columns, costs = self._linear_score(form, prices)
        return form, ObjectiveFunction.of(form.column_count, columns, costs, maximise=True)

    def scoring(self, form: MatrixForm) -> MatrixForm:
        """A restriction in which whatever trades has a score: some order trades inside its limit, and none costs."""
        form = form.but()
        if not self.arcs:
            return form
        choices = self.choices
        usual = float(np.median([arc.most for arc in self.arcs]))
        no_values = np.zeros(len(self.orders))
        gaining = []
        for k, order in enumerate(self.orders):
            excess = np.append(choices.excess[order], no_values)
            self._forbid_cost(form, k, excess)

            (gains,) = form.add_columns(0, 1, integer=True)
            self._add_if(form, gains, excess + _ROOM * np.abs(excess))
            least = _ROOM * min(self.arcs[k].most, usual)
            form.add_row([self.values[k], gains], [1, -least], lower=0)
            gaining.append(gains)
        form.add_row(gaining, np.ones(len(gaining)), lower=1)
        return form

    def _room(self, y: Array) -> Array:
        return 1 - self.limits * y[..., self.buys] / y[..., self.sells]

    def _smooth_score(self, y: Array, near: Array) -> Array:
        """The score at y, were the same orders trading as at `near`, and held back by the same things."""
        return (self.rates(y) * y[..., self.price_count :]).sum(axis=-1)

    def _linear_score(self, form: MatrixForm, prices: Array) -> tuple[Array, Array]:
        """The columns and costs of the score at fixed prices. Any that it needs are added to `form`."""
        return self.values, self.rates(prices)

    @abstractmethod
    def _forbid_cost(self, form: MatrixForm, k: int, excess: Array) -> None:
        """Add rows by which order k takes nothing off the score. Its limit is met where `excess·y ≤ 0`."""

    def _most(self, form: MatrixForm, row: Array) -> float:
        """The most that `row·y` can be, by the bounds."""
        return float(np.maximum(row * form.lower[self.columns], row * form.upper[self.columns]).sum())

    def _add_if(self, form: MatrixForm, binary: int, row: Array, slack: int | None = None) -> None:
        """If the binary is 1, `row·y` is at most 0, or at most the column `slack`."""
        big_m = max(self._most(form, row), 0)
        columns = [*self.columns, binary]
        entries = [*row, big_m]
        if slack is not None:
            columns.append(slack)
            entries.append(-1)
        form.add_row(columns, entries, upper=big_m)


class _CowScore(ScoreModel):
    def __init__(self, choices: Choices, contract: Cow, orders: Array) -> None:
        super().__init__(choices, contract, orders)
        self.native = np.array([float(contract.native.get(name, 0)) for name in self.tokens]) / self.units

    def rates(self, y: Array) -> Array:
        return self._room(y) * self.native[self.buys] / y[..., self.buys]

    def worth(self, x: Array) -> float:
        if not self.arcs:
            return 0.0
        return float((self.native / x[self.choices.prices])[self.buys].min())

    def _forbid_cost(self, form: MatrixForm, k: int, excess: Array) -> None:
        """CoW takes nothing off."""


class _GnosisScore(ScoreModel):
    def __init__(self, choices: Choices, contract: Contract, orders: Array) -> None:
        super().__init__(choices, contract, orders)
        book = contract.book
        self.kept = 1 - (book.terms.fee or 0.0)
        self.unsold = np.zeros((2, len(orders), len(self.columns)))
        """The value that each order could still sell, by its size and by its account's funds, as rows over `y`."""
        by_size, by_funds = self.unsold

        for k, arc in enumerate(self.arcs):
            by_size[k, self.sells[k]] = arc.size
            by_size[k, self.price_count + k] = -1
        if book.balances is None:
            by_funds[:] = by_size
            return

        accounts = np.array([arc.order.account or "" for arc in self.arcs])
        for k, (account, token) in enumerate(zip(accounts, self.sells)):
            held = float(book.balances.get(account, {}).get(self.tokens[token], 0))
            inflows = (self.buys == token) * self.kept - (self.sells == token)
            by_funds[k, token] = held * self.units[token] / choices.layout.value_unit
            by_funds[k, self.price_count :] = (accounts == account) * inflows

    def rates(self, y: Array) -> Array:
        # The contract does not price the burnt fee, so that counts 10^-18, and is left out.
        return self.kept * self._room(y)

    def worth(self, x: Array) -> float:
        return 1.0

    def _smooth_score(self, y: Array, near: Array) -> Array:
        tighter = (self.unsold @ near).argmin(axis=0)
        unsold = self.unsold[tighter, np.arange(len(self.orders))]
        is_trading = near[self.price_count :] > 0
        disregarded = self._room(y) * (y @ unsold.T)
        counts = is_trading & (disregarded.real >= 0)
        return super()._smooth_score(y, near) - (disregarded * counts).sum(axis=-1)

    def _linear_score(self, form: MatrixForm, prices: Array) -> tuple[Array, Array]:
        room = np.maximum(self._room(prices), 0)
        unsold = form.add_columns(np.zeros(len(room)), math.inf)
        for k in np.flatnonzero(room > _ROOM**2).tolist():
            self._add_one_of(form, k, self._unsold_rows(form, k), slack=unsold[k])
        return np.append(self.values, unsold), np.append(self.rates(prices), -room)

    def _forbid_cost(self, form: MatrixForm, k: int, excess: Array) -> None:
        """If it trades, it is full, out of funds, or at its limit."""
        rows = self._unsold_rows(form, k)
        if excess.any():
            rows.append(-excess)
        self._add_one_of(form, k, rows)

    def _unsold_rows(self, form: MatrixForm, k: int) -> list[Array]:
        rows = []
        for row in self.unsold[:, k]:
            least = -self._most(form, -row)
            if least < _VAST * self.arcs[k].most:
                rows.append(row)
        return rows

    def _add_one_of(self, form: MatrixForm, k: int, rows: list[Array], slack: int | None = None) -> None:
        """If order k trades, one of the rows is at most 0, or at most the column `slack`."""
        binaries = form.add_columns(np.zeros(len(rows)), 1, integer=True)
        for binary, row in zip(binaries, rows):
            self._add_if(form, binary, row, slack)
        most = np.full(len(rows), self.arcs[k].most)
        form.add_row([self.values[k], *binaries], [1, *-most], upper=0)
