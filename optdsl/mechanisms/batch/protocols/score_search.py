"""A local search for a higher score. Each step is solved on the composed model, and none proves anything."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.mechanisms.batch.choices import Choices
from optdsl.mechanisms.batch.protocols.contract import Contract
from optdsl.mechanisms.batch.protocols.score_model import ScoreModel, score_model
from optdsl.util.errors import SolverError
from optdsl.util.tolerances import NEGLIGIBLE, TIE

_ORDERS = 80
"""How many orders a step may bring in."""
_TURNS = 4
"""The most times that a climb chooses the orders and then moves the prices."""
_STEPS = 40
"""The most steps that the prices take in one turn."""
_NODES = 300


class ScoreSearch:
    """Each `x` is a solution of the composed model."""

    def __init__(self, choices: Choices, contract: Contract) -> None:
        self.choices = choices
        self.contract = contract
        self.clock = choices.run.clock
        self.total_value = ObjectiveFunction.of(choices.form.column_count, choices.values, maximise=True)

    def score(self, x: Array) -> float:
        return self.trading_at(x).score(x)

    def trading_at(self, x: Array) -> ScoreModel:
        """The score of the orders that trade at x."""
        return score_model(self.choices, self.contract, np.flatnonzero(x[self.choices.values] > 0))

    def best(self, x: Array) -> Array:
        """The highest score found by climbing from x, and from several other starts."""
        climbed = self.climbed(x)
        if self.clock.expired or not len(self._candidates(x, movable=True)):
            return climbed
        starts = sorted(self._other_starts(x), key=self.score, reverse=True)
        return max([climbed, *map(self.climbed, starts)], key=self.score)

    def climbed(self, x: Array) -> Array:
        """Choose the orders and move the prices in turn, for as long as the score rises."""
        for _ in range(_TURNS):
            start = x
            x = self._better(x, self._refilled(x))
            x = self._repriced(x)
            if x is start or self.clock.expired:
                break
        return x

    def scoring(self, x: Array) -> Iterator[Array]:
        """Clearings of much value that have a score, from one that may have none: at its prices, and then at any."""
        model, form = self._around(x, movable=False)
        form, score = model.at_prices(form, x[self.choices.prices])
        # The score is to be a share of the value, so that rounding cannot take it away.
        least = NEGLIGIBLE * self.total_value.costs(form.column_count) * model.worth(x)
        form.add_row(np.arange(form.column_count), score.cost - least, lower=0)
        found = self._most_value(form)
        if found is not None:
            yield found

        model, form = self._around(x, movable=True)
        found = self._most_value(model.scoring(form))
        if found is not None:
            yield found

    def _other_starts(self, x: Array) -> list[Array]:
        """Clearings at the equilibrium and at the middle of the ranges, and those that are sure to have a score."""
        choices = self.choices
        at_equilibrium = x.copy()
        at_equilibrium[choices.prices] = choices.equilibrium(x[choices.prices])
        at_middle = x.copy()
        at_middle[choices.prices] = choices.middle()

        starts = [self._refilled(at_equilibrium), self._refilled(at_middle)]
        starts += self.scoring(x)
        starts.append(self._best_at_rates_of(at_equilibrium))
        return [start for start in starts if start is not None]

    def _best_at_rates_of(self, x: Array) -> Array | None:
        """A clearing with a score, at any prices, in which each order's value counts as it would at x."""
        model, form = self._around(x, movable=True)
        form = model.scoring(form)
        rates = np.maximum(model.rates(x[self.choices.prices]), 0)
        return self._solve(form, ObjectiveFunction.of(form.column_count, model.values, rates, maximise=True))

    def _refilled(self, x: Array) -> Array | None:
        """The highest score at the same prices."""
        model, form = self._around(x, movable=False)
        form, score = model.at_prices(form, x[self.choices.prices])
        return self._solve(form, score)

    def _repriced(self, x: Array) -> Array:
        """Follow the slope, within a box of prices that shrinks when a step disappoints."""
        choices = self.choices
        radius = 0.5
        for _ in range(_STEPS):
            model = self.trading_at(x)
            if radius < NEGLIGIBLE or self.clock.expired or not len(model.orders):
                break
            prices = x[choices.prices]
            low = np.maximum(prices / (1 + radius), choices.low)
            high = np.minimum(prices * (1 + radius), choices.high)
            box = choices.only(model.orders).bounding(choices.prices, low, high)
            slope = model.slope(x)
            step = self._solve(box, slope)
            if step is not None and slope.value(step) - slope.value(x) <= TIE * abs(model.score(x)):
                break  # even the slope promises nothing

            better = self._better(x, step)
            if better is x:
                radius /= 4
            x = better
        return x

    def _candidates(self, x: Array, movable: bool) -> Array:
        """The orders that trade at x and the largest that could join them, at these prices or at `movable` ones."""
        choices = self.choices
        trading = np.flatnonzero(x[choices.values] > 0)
        return np.union1d(trading, choices.largest(x[choices.prices], _ORDERS, movable))

    def _around(self, x: Array, movable: bool) -> tuple[ScoreModel, MatrixForm]:
        """The candidates' score, and the model in which only they trade."""
        orders = self._candidates(x, movable)
        return score_model(self.choices, self.contract, orders), self.choices.only(orders)

    def _better(self, x: Array, other: Array | None) -> Array:
        """`other` if it clearly scores more, and otherwise x itself."""
        if other is None:
            return x
        score = self.score(x)
        if self.score(other) > score + TIE * abs(score):
            return other
        return x

    def _most_value(self, form: MatrixForm) -> Array | None:
        return self._solve(form, ObjectiveFunction(self.total_value.costs(form.column_count), maximise=True))

    def _solve(self, form: MatrixForm, objective: ObjectiveFunction) -> Array | None:
        try:
            with self.clock.within(self.clock.left / 2):
                found = self.choices.engine.apart().solve(form, objective, nodes=_NODES, warm=False)
        except SolverError:
            return None
        if found.found:
            return self.choices.completed(found.x)
        return None
