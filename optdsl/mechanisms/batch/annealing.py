"""Simulated annealing over which orders trade. Each candidate is an LP on the composed model, so users' rows hold."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np

from optdsl.backends.matrix_form import Array
from optdsl.mechanisms.batch.choices import Choices, Point
from optdsl.util.tolerances import TIE, TIGHT


class Walk:
    def __init__(self, choices: Choices, start: Point, say: Callable[[float], None] = lambda _: None) -> None:
        self.say = say
        self.choices = choices
        self.best = start
        self.here = start
        self.random = np.random.default_rng(0)

    def _shifted(self, prices: Array, assets: Array) -> Array:
        """Move these prices together, to where one more order on their edge comes into the money."""
        choices = self.choices
        random = self.random
        moving = choices.excess[:, assets] @ prices[assets]
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = 1 - choices.excess @ prices / moving
        low = (choices.low / prices)[assets].max()
        high = (choices.high / prices)[assets].min()
        usable = choices.open & (choices.margins(prices) > TIGHT) & (factors >= low) & (factors <= high)
        factors = np.append(factors[usable], [f for f in (low, high) if abs(f - 1) > TIE])
        if not len(factors):
            return prices
        factors = factors[np.argsort(np.abs(np.log(factors)))]
        pick = random.geometric(0.3) - 1 if random.random() < 0.9 else random.integers(len(factors))
        moved = prices.copy()
        moved[assets] *= factors[min(pick, len(factors) - 1)]
        return moved

    def _cluster(self, point: Point, tight: Array) -> Array:
        """An asset, and some of those that binding limits tie to it."""
        choices = self.choices
        random = self.random
        inside = np.zeros(len(point.prices), bool)
        inside[random.choice(choices.movable)] = True
        links = choices.size[tight & (random.random(len(tight)) < random.random())] > 0
        for _ in range(random.integers(0, 6)):
            inside |= links[links[:, inside].any(axis=1)].any(axis=0)
        inside &= choices.low < choices.high
        return np.flatnonzero(inside)

    def _neighbour(self, point: Point) -> Array:
        choices = self.choices
        random = self.random
        margins = choices.margins(point.prices)
        kind = random.random()
        admitted = point.admitted if choices.strict else choices.admitted(point.prices)
        tight = choices.open & (np.abs(margins) <= TIGHT)
        if kind < 0.15 and tight.any():
            admitted = admitted.copy()
            admitted[random.choice(np.flatnonzero(tight))] ^= True
            return admitted
        if kind < 0.35 and (missed := np.flatnonzero(choices.open & (margins > TIGHT))).size:
            # Orders that do not trade are let go, so that their limits leave the prices room for the newcomer.
            admitted = admitted.copy() if choices.strict else admitted & ((point.values > 0) | ~choices.open)
            nearest = missed[np.argsort(margins[missed])]
            admitted[nearest[min(random.geometric(0.1) - 1, len(nearest) - 1)]] = True
            return admitted
        if not len(choices.movable):
            return admitted
        assets = choices.movable if kind > 0.99 else self._cluster(point, tight)
        return choices.admitted(self._shifted(point.prices, assets))

    def run(self, steps: int, seconds: float, heat: float) -> None:
        """Cool from `heat`, a share of the best value, to nothing, over the steps or the seconds."""
        choices = self.choices
        started = time.monotonic()
        self.here = self.best
        for step in range(steps):
            done = max(step / steps, (time.monotonic() - started) / seconds)
            if done >= 1 or choices.run.clock.expired:
                return
            point = choices.evaluate(self._neighbour(self.here))
            temperature = heat * (1 - done) * abs(self.best.value)
            if point and point.value >= self.here.value + temperature * math.log(1 - self.random.random()):
                self.here = point
                if point.value > self.best.value:
                    self.best = point
                    self.say(point.value)
