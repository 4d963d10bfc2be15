"""Proving a batch with the hull over cells of price ratios."""

from __future__ import annotations

import math

from optdsl.backends.matrix_form import Array
from optdsl.mechanisms.batch.hull import BatchHull, has_hull
from optdsl.mechanisms.batch.searches import Annealing, Race
from optdsl.optimiser.branch_and_bound import Branching
from optdsl.parts.rules.balance import Balance
from optdsl.parts.rules.limit_price.rule import LimitPrice
from optdsl.util.tolerances import WIDE

FEWEST = 40
"""With fewer open orders than this, the solver alone is quicker."""
DEEP = 2.3
"""With fewer orders to a pair than this, the hull gains little."""
_NEAR = 1.1
"""With a bound within this factor, a proof is likelier than a better clearing."""
_FIRST_ROUND = 60.0
"""With no time limit, splitting and annealing take turns as if there were this many seconds, and then twice as many."""


class RatioCells(Annealing):
    """Bound the first stage by the hull of each pair's supply and demand, and split the ranges of its price ratio.

    The hull knows only its premises, so it holds under any added row. Every candidate is solved in the composed model.
    """

    premises = (Balance, LimitPrice)

    def search(self, race: Race) -> None:
        choices = race.choices
        clock = race.clock
        layout = race.choices.layout
        costs = race.objective.sign * race.objective.costs(choices.form.column_count)
        gains = dict(zip(layout.arcs, costs[choices.values].tolist()))
        costs[choices.values] = 0
        enough = race.size >= FEWEST * (1 if choices.engine.is_warm else 4)
        pairs = {frozenset(arc.order.instruments) for arc in choices.arcs if arc.possible}
        enough = enough and race.size >= DEEP * len(pairs)
        if costs.any() or race.objective.constant or not enough or not has_hull(layout):
            return super().search(race)
        hull = BatchHull(layout, choices.low, choices.high, gains)
        if hull.largest > WIDE * max(abs(race.value), hull.grain):  # its LP would be out by more than the gap
            return super().search(race)

        def tried(x: Array) -> float:
            race.settle(choices.evaluate(choices.admitted(x[hull.prices])))
            return race.value

        def say(bound: float) -> None:
            race.bounded(race.objective.sign * bound)
            race.report()

        def split(seconds: float) -> None:
            tree.best = race.value
            with clock.within(seconds):
                tree.run(say)
            say(tree.bound)

        tree = Branching(hull, choices.engine.apart(), race.value, tried)
        budget = _FIRST_ROUND / 2
        race.anneal(min(0.3, 1000 / race.size**2 * 30), min(clock.left, _FIRST_ROUND) / 12)
        while not (race.proved or tree.stuck or clock.expired):
            budget = 2 * budget if clock.left == math.inf else clock.left
            split(0.3 * budget)
            if not race.proved:
                race.anneal(
                    1.0,
                    budget
                    * (0.05 if race.ceiling <= _NEAR * race.value and not tree.stuck else 0.6 if tree.stuck else 0.25),
                )
                split(min(clock.left, budget))
