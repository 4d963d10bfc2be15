"""Proving a batch: which bound suits it, and how its search takes turns with annealing."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from optdsl.backends.matrix_form import Array
from optdsl.mechanisms.batch.circulation import Circulation
from optdsl.mechanisms.batch.hull import BatchHull, has_hull
from optdsl.mechanisms.batch.limit_tree import LimitTree
from optdsl.mechanisms.batch.searches import Annealing, Race
from optdsl.optimiser.hulls import Branching
from optdsl.parts.rules.balance import Balance
from optdsl.parts.rules.limit_price.rule import LimitPrice
from optdsl.util.tolerances import WIDE

FEWEST = 40
"""With fewer open orders than this, the solver alone is quicker. Without a warm LP it takes four times as many."""
DEEP = 2.3
"""With fewer orders to a pair than this, the hull gains little."""
MOST_IF_DEEP = 250
"""Up to so many orders, to split on their limits is quicker even on deep pairs."""
_MOST_IF_SPARSE = 500
"""Past so many, it gets nowhere, and annealing has better use for the time."""
_NEAR = 1.1
"""With a bound within this factor, a proof is likelier than a better clearing."""
_FIRST_ROUND = 60.0
"""With no time limit, splitting and annealing take turns as if there were this many seconds, and then twice as many."""


class RatioCells(Annealing):
    """Bound the first stage by the hull of each pair's supply and demand, and split the ranges of its price ratio.

    With few orders, in all or to a pair, bound it by a circulation of value, and split on each order's limit.
    Either bound knows only its premises, so it holds under any added row. Every candidate is solved in the composed
    model.
    """

    premises = (Balance, LimitPrice)

    def search(self, race: Race) -> None:
        """Split and anneal in turns, or only anneal if neither bound is of use.

        Args:
            race: The best clearing and bound so far. Whatever is found is left in it.
        """
        tree = _tree_for(race)
        if tree is None:
            super().search(race)
        else:
            _split_and_anneal(race, tree)


def _tree_for(race: Race) -> Branching | LimitTree | None:
    """The search that suits the batch, if its bound would be valid and worth its time."""
    choices = race.choices
    objective = race.objective
    costs = objective.sign * objective.costs(choices.form.column_count)
    gains = dict(zip(choices.layout.arcs, costs[choices.values].tolist()))
    costs[choices.values] = 0
    if costs.any() or objective.constant:  # the bounds know only the orders' values
        return None
    fewest = FEWEST if choices.engine.is_warm else 4 * FEWEST
    if race.open_count < fewest or not has_hull(choices.layout):
        return None

    pairs = [frozenset(arc.order.instruments) for arc in choices.arcs if arc.possible]
    is_deep = race.open_count >= DEEP * len(set(pairs))
    most_orders = MOST_IF_DEEP if is_deep else _MOST_IF_SPARSE
    if choices.engine.is_warm and len(pairs) <= most_orders:
        return _limit_tree(race, gains)
    if is_deep:
        return _hull_tree(race, gains)
    return None


def _try_prices(race: Race, prices: Array) -> float:
    race.settle(race.choices.evaluate(race.choices.admitted(prices)))
    return race.value


def _is_wide(race: Race, relaxation: BatchHull | Circulation) -> bool:
    """Whether its LP would be out by more than the gap."""
    return relaxation.largest > WIDE * max(abs(race.value), relaxation.grain)


def _hull_tree(race: Race, gains: Mapping[str, float]) -> Branching | None:
    choices = race.choices
    hull = BatchHull(choices.layout, choices.low, choices.high, gains)
    if _is_wide(race, hull):
        return None
    return Branching(hull, choices.engine.apart(), race.value, lambda x: _try_prices(race, x[hull.prices]))


def _limit_tree(race: Race, gains: Mapping[str, float]) -> LimitTree | None:
    choices = race.choices
    circulation = Circulation(choices.layout, choices.low, choices.high, gains)
    if not circulation.grain or _is_wide(race, circulation):
        return None

    def attempt(log_prices: Array) -> float:
        prices = choices.middle()
        prices[circulation.assets] = np.exp(log_prices[:-1])
        return _try_prices(race, prices)

    return LimitTree(circulation, choices.engine.apart(), race.value, attempt)


def _split_and_anneal(race: Race, tree: Branching | LimitTree) -> None:
    clock = race.clock

    def report(bound: float) -> None:
        race.bounded(race.objective.sign * bound)
        race.report()

    def split(seconds: float) -> None:
        tree.best = race.value
        with clock.within(seconds):
            tree.run(report)
        report(tree.bound)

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


def _share_for_annealing(race: Race, tree: Branching | LimitTree) -> float:
    if tree.stuck:
        return 0.6
    if race.ceiling <= _NEAR * race.value:
        return 0.05
    return 0.25
