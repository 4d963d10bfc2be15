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
        objective = attempt.objective
        clock = attempt.run.clock
        possible = sum(run.model.orders[id].arc.possible for id in run.order_ids)
        if attempt.start is not None or objective.square or possible <= _FEW:
            return None
        choices = Choices(run, attempt.form, objective, attempt.engine)
        first = first_clearing(choices)
        if not first.found:
            return None
        # Settling and the audit need a little of the time too.
        seconds = max(0.8 * clock.left, clock.left - 0.3 - 4e-4 * len(choices.binaries))
        with clock.within(0.5 * clock.left if run.model.orders.book.terms.protocol else seconds):
            race = Race(attempt, choices, first)
            self.search(race)
            return race.finish()

    def search(self, race: Race) -> None:
        with race.clock.within(race.clock.left / 3):
            race.bounded(race.attempt.engine.lp_bound(race.attempt.form, race.objective))
        race.anneal(1.0, 0.8 * race.clock.left)


class Race:
    """The best clearing and the best bound so far."""

    def __init__(self, attempt: Attempt, choices: Choices, best: Solution) -> None:
        self.attempt = attempt
        self.choices = choices
        self.best = best
        self.objective = attempt.objective
        self.clock = attempt.run.clock
        self.size = int(choices.open.sum())
        self.ceiling = math.inf
        """A bound on `value`."""
        start = choices.evaluate(best.x[choices.binaries] > 0.5) if self.size > _FEW else None
        self.walk = start and Walk(choices, start, self.report)

    @property
    def value(self) -> float:
        """The best so far, with the sign that makes more better."""
        return self.objective.sign * self.best.value

    @property
    def proved(self) -> bool:
        return self.ceiling <= self.value + self.attempt.engine.config.gap * abs(self.value)

    def report(self, found: float = -math.inf) -> None:
        step = self.attempt.step
        unit = self.objective.sign * (
            step.source.unit(self.attempt.run.model) if isinstance(step.source, Objective) else 1
        )
        self.attempt.run.say(progress(step.name, unit * max(found, self.value), unit * self.ceiling))

    def bounded(self, bound: float | None) -> None:
        """A bound below a clearing that exists is spoilt by rounding, and is not believed."""
        if bound is not None and self.objective.sign * bound >= self.value - TIE * abs(bound):
            self.ceiling = min(self.ceiling, self.objective.sign * bound)

    def offer(self, found: Solution) -> None:
        if found.found and self.objective.sign * found.value > self.value:
            self.best = found

    def settle(self, point: Point | None) -> None:
        """The composed model decides whether an LP's point is a better clearing."""
        if point and point.value > self.value + DUST * abs(self.value):
            with self.clock.grace(0.5):
                self.offer(
                    self.choices.settle(point.admitted if self.choices.strict else self.choices.admitted(point.prices))
                )
            if self.walk and point.value > self.walk.best.value:
                self.walk.best = point

    def anneal(self, effort: float, seconds: float) -> None:
        if self.walk:
            steps = effort * self.size * (self.size / 100) ** 2.5 * (2 if self.choices.engine.is_warm else 0.1)
            self.walk.run(int(steps) + 10, max(seconds, 1e-3), 0.4 / self.size)
            self.settle(self.walk.best)

    def finish(self) -> Solution:
        """The solver has the rest of the time, from the best so far."""
        if not self.proved:
            proof = self.attempt.engine.solve(self.attempt.form, self.objective, start=self.best.x, polished=True)
            if proof.status == "optimal" and self.objective.sign * proof.value >= self.value - TIE * abs(self.value):
                return proof
            self.offer(proof)
            self.bounded(proof.bound)
        elif self.attempt.engine.refines:
            self._settle_small_orders()
        bound = self.objective.sign * max(self.ceiling, self.value) if self.ceiling < math.inf else None
        return replace(self.best, status="optimal" if self.proved else "feasible", bound=bound)

    def _settle_small_orders(self) -> None:
        """In a wide batch, whole orders lie within the gap. The solver decides those, with the others as they are."""
        choices = self.choices
        large = np.array([arc.most for arc in choices.arcs]) > _SMALL * self.best.x[choices.values].sum()
        form = choices.fixing(choices.form, self.best.x[choices.binaries] > 0.5, large)
        self.offer(self.attempt.engine.solve(form, self.objective, start=self.best.x, nodes=1000))


def first_clearing(choices: Choices) -> Solution:
    """Some valid clearing, even if the time is already up."""
    run = choices.run
    best = Solution("stopped")
    with run.clock.grace(GRACE):
        starts = choices.starts()
        for prices in starts:
            found = choices.settle(choices.admitted(prices))
            if found.found and not (best.found and choices.objective.sign * (best.value - found.value) >= 0):
                best = found
    count = _FEW + 2 * len(choices.prices)
    while not best.found and count < 2 * len(choices.binaries):
        with run.clock.grace(GRACE), run.clock.within(max(GRACE, run.clock.left / 4)):
            best = choices.engine.apart().solve(choices.near(starts[0], count), choices.objective, nodes=200)
        count = count * 3 if not run.clock.expired else len(choices.binaries) * 2
    return best
