"""Simulated annealing over which orders trade. Each candidate is an LP on the composed model, so users' rows hold."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np

from optdsl.backends.matrix_form import Array
from optdsl.mechanisms.batch.choices import Choices, Point
from optdsl.util.tolerances import TIE, TIGHT

# One draw from 0 to 1 picks the move. A move that is not possible gives its turn to the next.
_FLIP_BELOW = 0.15
"""Flip an order that is exactly at its limit."""
_ADMIT_BELOW = 0.35
"""Admit an order whose limit is narrowly missed. Any higher draw shifts some prices."""
_SHIFT_ALL_ABOVE = 0.99


class Walk:
    """A walk from one choice of orders to the next. `say` gets each new best value."""

    def __init__(self, choices: Choices, start: Point, say: Callable[[float], None]) -> None:
        self.choices = choices
        self.best = start
        self.say = say
        self.random = np.random.default_rng(0)

    def run(self, steps: int, seconds: float, heat: float) -> None:
        """Cool from `heat`, a share of the best value, to nothing, over the steps or the seconds."""
        choices = self.choices
        started = time.monotonic()
        here = self.best
        for step in range(steps):
            done = max(step / steps, (time.monotonic() - started) / seconds)
            if done >= 1 or choices.run.clock.expired:
                return
            point = choices.evaluate(self._neighbour(here))
            if point is None:
                continue
            # Metropolis's rule: a loss is accepted with the chance exp(−loss / temperature).
            temperature = heat * (1 - done) * abs(self.best.value)
            if point.value >= here.value + temperature * math.log(1 - self.random.random()):
                here = point
                if point.value > self.best.value:
                    self.best = point
                    self.say(point.value)

    def _neighbour(self, point: Point) -> Array:
        """The orders to admit next."""
        choices = self.choices
        random = self.random
        margins = choices.margins(point.prices)
        at_limit = choices.open & (np.abs(margins) <= TIGHT)
        move = random.random()

        if move < _FLIP_BELOW and at_limit.any():
            admitted = self._admitted_at(point)
            admitted[random.choice(np.flatnonzero(at_limit))] ^= True
            return admitted

        missed = choices.open & (margins > TIGHT)
        if move < _ADMIT_BELOW and missed.any():
            admitted = self._admitted_at(point)
            if not choices.has_min_fill:
                # Orders that do not trade are let go, so that their limits leave the prices room for the newcomer.
                admitted &= (point.values > 0) | ~choices.open
            nearest_first = np.flatnonzero(missed)[np.argsort(margins[missed])]
            pick = min(random.geometric(0.1), len(nearest_first)) - 1
            admitted[nearest_first[pick]] = True
            return admitted

        if not len(choices.movable):
            return self._admitted_at(point)
        if move > _SHIFT_ALL_ABOVE:
            assets = choices.movable
        else:
            assets = self._cluster(at_limit)
        return choices.admitted(self._shifted(point.prices, assets, missed))

    def _admitted_at(self, point: Point) -> Array:
        """A new mask of a point's orders. Without a least fill, it costs nothing to admit all whose limits are met."""
        if self.choices.has_min_fill:
            return point.admitted.copy()
        return self.choices.admitted(point.prices)

    def _cluster(self, at_limit: Array) -> Array:
        """An asset, and some of those that the orders at their limits tie to it."""
        choices = self.choices
        random = self.random
        inside = np.zeros(len(choices.prices), bool)
        inside[random.choice(choices.movable)] = True

        draws = random.random(len(at_limit))
        share = random.random()
        links = choices.abs_excess[at_limit & (draws < share)] > 0
        for _ in range(random.integers(0, 6)):
            touching = links[:, inside].any(axis=1)
            inside |= links[touching].any(axis=0)
        inside &= choices.low < choices.high
        return np.flatnonzero(inside)

    def _shifted(self, prices: Array, assets: Array, missed: Array) -> Array:
        """Scale these assets' prices together, to where one more of the `missed` limits is met, or to a bound."""
        choices = self.choices
        random = self.random
        moving = choices.excess[:, assets] @ prices[assets]
        with np.errstate(divide="ignore", invalid="ignore"):
            to_limits = 1 - choices.excess @ prices / moving
        least = (choices.low / prices)[assets].max()
        most = (choices.high / prices)[assets].min()
        to_bounds = [factor for factor in (least, most) if abs(factor - 1) > TIE]
        factors = np.append(to_limits[missed & (to_limits >= least) & (to_limits <= most)], to_bounds)
        if not len(factors):
            return prices

        # Most shifts are among the shortest, and one in ten is of any length.
        shortest_first = factors[np.argsort(np.abs(np.log(factors)))]
        if random.random() < 0.9:
            pick = min(random.geometric(0.3), len(factors)) - 1
        else:
            pick = int(random.integers(len(factors)))
        moved = prices.copy()
        moved[assets] *= shortest_first[pick]
        return moved
