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
"""With fewer open orders than this, the solver alone is quicker. Without a warm LP it takes four times as many."""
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
        """Split and anneal in turns, or only anneal if the hull is of no use.

        Args:
            race: The best clearing and bound so far. Whatever is found is left in it.
        """
        hull = _usable_hull(race)
        if hull is None:
            super().search(race)
        else:
            _split_and_anneal(race, hull)


def _usable_hull(race: Race) -> BatchHull | None:
    """The hull, if it would be valid and worth its time."""
    choices = race.choices
    objective = race.objective
    costs = objective.sign * objective.costs(choices.form.column_count)
    gains = dict(zip(choices.layout.arcs, costs[choices.values].tolist()))
    costs[choices.values] = 0
    if costs.any() or objective.constant:  # the hull knows only the orders' values
        return None

    fewest = FEWEST if choices.engine.is_warm else 4 * FEWEST
    pairs = {frozenset(arc.order.instruments) for arc in choices.arcs if arc.possible}
    if race.open_count < max(fewest, DEEP * len(pairs)) or not has_hull(choices.layout):
        return None

    hull = BatchHull(choices.layout, choices.low, choices.high, gains)
    if hull.largest > WIDE * max(abs(race.value), hull.grain):  # its LP would be out by more than the gap
        return None
    return hull


def _split_and_anneal(race: Race, hull: BatchHull) -> None:
    choices = race.choices
    clock = race.clock

    def try_point(x: Array) -> float:
        race.settle(choices.evaluate(choices.admitted(x[hull.prices])))
        return race.value

    def report(bound: float) -> None:
        race.bounded(race.objective.sign * bound)
        race.report()

    def split(seconds: float) -> None:
        tree.best = race.value
        with clock.within(seconds):
            tree.run(report)
        report(tree.bound)

    tree = Branching(hull, choices.engine.apart(), race.value, try_point)
    # A short anneal gives the tree a value to prune by. A full one grows quickly with the orders, so its share falls.
    effort = min(0.3, 1000 / race.open_count**2 * 30)
    race.anneal(effort, min(clock.left, _FIRST_ROUND) / 12)

    budget = _FIRST_ROUND / 2
    while not (race.proved or tree.stuck or clock.expired):
        budget = 2 * budget if clock.left == math.inf else clock.left
        split(0.3 * budget)
        if not race.proved:
            race.anneal(1.0, _share_for_annealing(race, tree) * budget)
            split(min(clock.left, budget))


def _share_for_annealing(race: Race, tree: Branching) -> float:
    if tree.stuck:
        return 0.6
    if race.ceiling <= _NEAR * race.value:
        return 0.05
    return 0.25
