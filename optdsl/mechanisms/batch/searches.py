"""Solving a batch: a first clearing, a search for a better one, and then the solver's proof."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import MatrixForm, Solution
from optdsl.market.roles import Need
from optdsl.mechanisms.batch.annealing import Walk
from optdsl.mechanisms.batch.choices import Choices, Point
from optdsl.model.words.objective import Objective
from optdsl.model.words.part import Part
from optdsl.model.words.run import Attempt, progress
from optdsl.model.words.search import Search
from optdsl.parts.rules.limit_price.rule import LimitPrice
from optdsl.util.tolerances import DUST, TIE

_FEW = 16
"""So few open orders are solved outright."""
_SMALL = 1e-5
"""An order that can trade at most this share of the batch's value may be lost in the gap."""


class FirstClearing(Search):
    """At a time limit with no answer, let the orders trade that are in the money where supply meets demand."""

    premises = (LimitPrice,)
    needs = (Need.VALUES,)

    def _fallbacks(self, attempt: Attempt) -> Iterator[MatrixForm]:
        form = attempt.form
        first = first_clearing(Choices(attempt.run, form, attempt.objective, attempt.engine))
        if first.found:
            yield form.fixing(form.integer, first.x[form.integer])


class Annealing(Search):
    """Anneal over which orders trade, with an LP for each choice, and start the solver from the best."""

    premises: Sequence[type[Part]] = (LimitPrice,)
    needs = (Need.VALUES,)

    def _solve(self, attempt: Attempt) -> Solution | None:
        run = attempt.run
        possible_count = sum(run.model.orders[id].arc.possible for id in run.order_ids)
        if attempt.start is not None or attempt.objective.square or possible_count <= _FEW:
            return None
        choices = Choices(run, attempt.form, attempt.objective, attempt.engine)
        first = first_clearing(choices)
        if not first.found:
            return None
        with run.clock.within(_seconds_for(choices)):
            race = Race(attempt, choices, first)
            self.search(race)
            return race.finish()

    def search(self, race: Race) -> None:
        """Look for a better clearing and a bound. The solver has whatever time is left.

        Args:
            race: The best clearing and bound so far. Whatever is found is left in it.
        """
        with race.clock.within(race.clock.left / 3):
            race.bounded(race.attempt.engine.lp_bound(race.attempt.form, race.objective))
        race.anneal(1.0, 0.8 * race.clock.left)


def _seconds_for(choices: Choices) -> float:
    """Settling and the audit need a little of the time too. A token batch keeps half, for its score and rounding."""
    left = choices.run.clock.left
    if choices.book.terms.protocol:
        return 0.5 * left
    return max(0.8 * left, left - 0.3 - 4e-4 * len(choices.binaries))


class Race:
    """The best clearing and the best bound so far."""

    def __init__(self, attempt: Attempt, choices: Choices, best: Solution) -> None:
        self.attempt = attempt
        self.choices = choices
        self.best = best
        self.objective = attempt.objective
        self.clock = attempt.run.clock
        self.open_count = int(choices.open.sum())
        self.ceiling = math.inf
        """A bound on `value`."""
        self.walk: Walk | None = None
        if self.open_count > _FEW:
            start = choices.evaluate(choices.admitted_in(best.x))
            if start:
                self.walk = Walk(choices, start, self.report)

    @property
    def value(self) -> float:
        """The best so far, with the sign that makes more better."""
        return self.objective.sign * self.best.value

    @property
    def proved(self) -> bool:
        return self.ceiling <= self.value + self.attempt.engine.config.gap * abs(self.value)

    def report(self, unsettled: float = -math.inf) -> None:
        """Say the best value in the book's units. `unsettled` is one that the composed model has yet to confirm."""
        run = self.attempt.run
        step = self.attempt.step
        unit = self.objective.sign
        if isinstance(step.source, Objective):
            unit *= step.source.unit(run.model)
        run.say(progress(step.name, unit * max(unsettled, self.value), unit * self.ceiling))

    def bounded(self, bound: float | None) -> None:
        """A bound below a clearing that exists is spoilt by rounding, and is not believed."""
        if bound is not None and self.objective.sign * bound >= self.value - TIE * abs(bound):
            self.ceiling = min(self.ceiling, self.objective.sign * bound)

    def offer(self, found: Solution) -> None:
        if found.found and self.objective.sign * found.value > self.value:
            self.best = found

    def settle(self, point: Point | None) -> None:
        """The composed model decides whether an LP's point is a better clearing."""
        if point is None or point.value <= self.value + DUST * abs(self.value):
            return
        choices = self.choices
        admitted = point.admitted if choices.has_min_fill else choices.admitted(point.prices)
        with self.clock.grace(0.5):
            self.offer(choices.settle(admitted))
        if self.walk and point.value > self.walk.best.value:
            self.walk.best = point

    def anneal(self, effort: float, seconds: float) -> None:
        """With an `effort` of 1, 100 open orders get about 200 steps. A step costs far more without a warm LP."""
        if self.walk is None:
            return
        count = self.open_count
        pace = 2 if self.choices.engine.is_warm else 0.1
        steps = effort * count * (count / 100) ** 2.5 * pace
        self.walk.run(int(steps) + 10, max(seconds, 1e-3), heat=0.4 / count)
        self.settle(self.walk.best)

    def finish(self) -> Solution:
        """The solver has the rest of the time, from the best so far."""
        engine = self.attempt.engine
        sign = self.objective.sign
        if not self.proved:
            proof = engine.solve(self.attempt.form, self.objective, start=self.best.x, polished=True)
            if proof.status == "optimal" and sign * proof.value >= self.value - TIE * abs(self.value):
                return proof
            self.offer(proof)
            self.bounded(proof.bound)
        elif engine.refines:
            self._settle_small_orders()

        bound = None
        if self.ceiling < math.inf:
            bound = sign * max(self.ceiling, self.value)
        if self.proved:
            return replace(self.best, status="optimal", bound=bound)
        return replace(self.best, status="feasible", bound=bound)

    def _settle_small_orders(self) -> None:
        """In a wide batch, whole orders lie within the gap. The solver decides those, with the others as they are."""
        choices = self.choices
        x = self.best.x
        is_large = np.array([arc.most for arc in choices.arcs]) > _SMALL * x[choices.values].sum()
        form = choices.fixing(choices.form, choices.admitted_in(x), is_large)
        self.offer(self.attempt.engine.solve(form, self.objective, start=x, nodes=1000))


def first_clearing(choices: Choices) -> Solution:
    """Some valid clearing, even if the time is already up."""
    clock = choices.run.clock
    sign = choices.objective.sign
    best = Solution("stopped")
    with clock.grace(GRACE):
        starts = choices.starts()
        for prices in starts:
            found = choices.settle(choices.admitted(prices))
            if found.found and (not best.found or sign * (found.value - best.value) > 0):
                best = found

    # Some rules, such as a least fill, may allow none of those. The solver then gets ever more orders to decide.
    count = _FEW + 2 * len(choices.prices)
    while not best.found and count < 2 * len(choices.binaries):
        with clock.grace(GRACE), clock.within(max(GRACE, clock.left / 4)):
            best = choices.engine.apart().solve(choices.near(starts[0], count), choices.objective, nodes=200)
        if clock.expired:
            break
        count *= 3
    return best
