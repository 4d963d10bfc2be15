"""Solving a batch: a first clearing, a search for a better one, and then the solver's proof."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from optdsl.base.tolerances import TIE
from optdsl.rules.limit_price.rule import LimitPrice
from optdsl.solvers.engine import GRACE
from optdsl.solvers.program import Program, Solution
from optdsl.speedups.annealing import Walk
from optdsl.speedups.choices import Choices
from optdsl.words.run import Attempt
from optdsl.words.search import Search

_FEW = 16
"""So few open orders are solved outright."""


class FirstClearing(Search):
    """At a time limit with no answer, let the orders trade that are in the money where supply meets demand."""

    premises = (LimitPrice,)
    needs = ("values",)

    def fallbacks(self, attempt: Attempt) -> Iterator[Program]:
        program = attempt.program
        if (first := first_clearing(Choices(attempt.run, program, attempt.goal, attempt.engine))).found:
            yield program.fixing(program.integer, first.x[program.integer])


class Annealing(Search):
    """Anneal over which orders trade, with an LP for each choice, and start the solver from the best."""

    premises = (LimitPrice,)
    needs = ("values",)

    def solve(self, attempt: Attempt) -> Solution | None:
        run, engine, program, goal, clock = (
            attempt.run,
            attempt.engine,
            attempt.program,
            attempt.goal,
            attempt.run.clock,
        )
        if attempt.start is not None or goal.square or sum(o.arc.possible for o in run.model.orders.values()) <= _FEW:
            return None
        choices = Choices(run, program, goal, engine)
        if not (best := first_clearing(choices)).found:
            return None
        size = int(choices.open.sum())
        # Settling and the audit need a little of the time too.
        seconds = max(0.8 * clock.left, clock.left - 0.3 - 4e-4 * len(choices.binaries))
        with clock.within(0.5 * clock.left if run.model.orders.book.terms.protocol else seconds):
            with clock.within(clock.left / 3):
                bound = engine.apart().solve(program.relaxed(), goal).bound
            if size > _FEW and (start := choices.evaluate(best.x[choices.binaries] > 0.5)):
                search = Walk(choices, start)
                steps = int(size * (size / 100) ** 2.5 * (2 if choices.engine.is_warm else 0.1)) + 10
                search.run(steps, max(0.8 * clock.left, 1e-3), 0.4 / size)
                with clock.grace(0.5):
                    found = choices.settle(
                        search.best.admitted if choices.strict else choices.admitted(search.best.prices)
                    )
                best = found if found.found and goal.sign * (found.value - best.value) > 0 else best
            proof = engine.solve(program, goal, start=best.x, polished=True)
        if proof.status == "optimal" and goal.sign * (proof.value - best.value) >= -TIE * abs(best.value):
            return proof
        best = proof if proof.found and goal.sign * (proof.value - best.value) > 0 else best
        bounds = [
            goal.sign * b
            for b in (bound, proof.bound)
            if b is not None and goal.sign * (b - best.value) >= -TIE * abs(b)
        ]
        return replace(best, status="feasible", bound=goal.sign * min(bounds) if bounds else None)


def first_clearing(choices: Choices) -> Solution:
    """Some valid clearing, even if the time is already up."""
    run, best = choices.run, Solution("stopped")
    with run.clock.grace(GRACE):
        starts = choices.starts()
        for prices in starts:
            found = choices.settle(choices.admitted(prices))
            if found.found and not (best.found and choices.goal.sign * (best.value - found.value) >= 0):
                best = found
    count = _FEW + 2 * len(choices.prices)
    while not best.found and count < 2 * len(choices.binaries):
        with run.clock.grace(GRACE), run.clock.within(max(GRACE, run.clock.left / 4)):
            best = choices.engine.apart().solve(choices.near(starts[0], count), choices.goal, nodes=200)
        count = count * 3 if not run.clock.expired else len(choices.binaries) * 2
    return best
