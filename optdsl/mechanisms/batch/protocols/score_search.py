"""A local search for a higher score. Each step is solved on the composed model, and none proves anything."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.mechanisms.batch.choices import Choices
from optdsl.mechanisms.batch.protocols.contract import Contract
from optdsl.mechanisms.batch.protocols.score_model import ScoreModel
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import NEGLIGIBLE, TIE

_ORDERS = 80
"""How many orders a step may bring in."""
_STEPS = 40
_NODES = 300


class ScoreSearch:
    def __init__(self, choices: Choices, contract: Contract) -> None:
        self.choices = choices
        self.contract = contract
        self.clock = choices.run.clock
        self.value = ObjectiveFunction.of(choices.form.column_count, choices.values, maximise=True)

    def score(self, x: Array) -> float:
        return self._touched(x).score(x)

    def _touched(self, x: Array) -> ScoreModel:
        return ScoreModel(self.choices, self.contract, np.flatnonzero(x[self.choices.values] > 0))

    def _around(self, x: Array, movable: bool) -> tuple[ScoreModel, MatrixForm]:
        """The orders that trade at x and the largest that could join them, at these prices or at `movable` ones."""
        choices = self.choices
        traded = x[self.choices.values] > 0
        orders = np.union1d(np.flatnonzero(traded), choices.largest(x[choices.prices], _ORDERS, movable))
        return ScoreModel(choices, self.contract, orders), choices.only(orders)

    def _solve(self, form: MatrixForm, objective: ObjectiveFunction) -> Array | None:
        with suppress(SolverError), self.clock.within(self.clock.left / 2):
            found = self.choices.engine.apart().solve(form, objective, nodes=_NODES, warm=False)
            if found.found:
                return self.choices.completed(found.x)
        return None

    def _better(self, x: Array, other: Array | None) -> Array:
        if other is not None and self.score(other) > (now := self.score(x)) + TIE * abs(now):
            return other
        return x

    def refilled(self, x: Array) -> Array | None:
        """The highest score at the same prices."""
        model, form = self._around(x, movable=False)
        return self._solve(*model.at_prices(form, x[self.choices.prices]))

    def climbed(self, x: Array) -> Array:
        """Choose the orders and move the prices in turn, for as long as the score rises."""
        for _ in range(4):
            start = x
            x = self._repriced(self._better(x, self.refilled(x)))
            if x is start or self.clock.expired:
                break
        return x

    def _repriced(self, x: Array) -> Array:
        """Follow the slope, within a box of prices that shrinks when a step disappoints."""
        choices = self.choices
        radius = 0.5
        for _ in range(_STEPS):
            model = self._touched(x)
            prices = x[choices.prices]
            if radius < NEGLIGIBLE or self.clock.expired or not len(model.orders):
                break
            low = np.maximum(prices / (1 + radius), choices.low)
            high = np.minimum(prices * (1 + radius), choices.high)
            slope = model.slope(x)
            step = self._solve(choices.only(model.orders).bounding(choices.prices, low, high), slope)
            if step is not None and slope.value(step) - slope.value(x) <= TIE * abs(model.score(x)):
                break
            start = x
            x = self._better(x, step)
            radius /= 4 if x is start else 1
        return x

    def scoring(self, x: Array) -> Iterator[Array]:
        """Clearings of much value that have a score, from one that may have none."""
        model, form = self._around(x, movable=False)
        form, score = model.at_prices(form, x[self.choices.prices])
        # The score is to be a share of the value, so that rounding cannot take it away.
        least = NEGLIGIBLE * self.value.costs(form.column_count) * model.worth(x)
        form.add_row(np.arange(form.column_count), score.cost - least, lower=0)
        found = self._solve(form, ObjectiveFunction(self.value.costs(form.column_count), True))
        if found is not None:
            yield found
        model, form = self._around(x, movable=True)
        form = model.scoring(form)
        found = self._solve(form, ObjectiveFunction(self.value.costs(form.column_count), True))
        if found is not None:
            yield found

    def best(self, x: Array) -> Array:
        """The highest score found from several starts."""
        climbed = self.climbed(x)
        balanced = x.copy()
        if self.clock.expired or not len(self._around(x, movable=True)[0].orders):
            return climbed
        balanced[self.choices.prices] = self.choices.equilibrium(x[self.choices.prices])
        model, form = self._around(balanced, movable=True)
        rates = np.maximum(model.rates(balanced[self.choices.prices]), 0)
        form = model.scoring(form)
        gains = ObjectiveFunction.of(form.column_count, self.choices.values[model.orders], rates, maximise=True)
        middle = x.copy()
        middle[self.choices.prices] = np.sqrt(self.choices.low * self.choices.high)
        others = (self.refilled(balanced), self.refilled(middle), *self.scoring(x), self._solve(form, gains))
        starts = sorted((start for start in others if start is not None), key=self.score, reverse=True)
        return max([climbed, *map(self.climbed, starts)], key=self.score)
