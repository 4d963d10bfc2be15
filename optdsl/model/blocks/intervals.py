"""The block that rules on limits share: which intervals are in the money, and what each trades."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import pyomo.core as pyo
from pyomo.core.base.block import BlockData, declare_custom_block

from optdsl.market.groups import Group, Interval
from optdsl.model.blocks.bounds import span_of_terms
from optdsl.model.blocks.expressions import Terms, linear
from optdsl.model.blocks.rules import shared_component

IntervalBlocks: type[pyo.Block]
"""Pyomo's decorator puts the component class here."""


@declare_custom_block(name="IntervalBlocks")
class Intervals(BlockData):
    """`groups` has the orders of each direction, as intervals from the best limit down.

    `in_money[interval.key]` is the documents' b.
    """

    groups: list[Group]
    in_money: pyo.Var
    epsilons: Mapping[str, float]
    """By the name of each group."""
    epsilon_share: float
    """What is left of epsilon, once it has been relaxed."""
    limits: BlockData | None
    """The block of the rule that ties `in_money` to the prices."""

    def build(self, epsilons: Mapping[str, float], paper: bool) -> None:
        self.groups = self.parent_block().orders.basis.groups
        self.epsilons = epsilons
        self.epsilon_share = 1.0
        self.limits = None
        intervals = self.parent_block().orders.basis.intervals
        meaning = "1 if the prices meet this interval's limit; it is named by its first order"
        self.in_money = pyo.Var([interval.key for interval in intervals], domain=pyo.Binary, doc=meaning)
        if paper:
            self._add_totals(intervals)

    def _add_totals(self, intervals: Sequence[Interval]) -> None:
        """The documents' y and x."""
        # Once there is a y, `filled` gives that.
        fills = {interval.key: linear(filled(self.parent_block(), interval)) for interval in intervals}
        self.y = pyo.Var(list(fills), bounds=(0, None), doc="what an interval trades")
        self.x = pyo.Var([group.name for group in self.groups], bounds=(0, None), doc="what a group trades")
        self.interval_total = pyo.Constraint(pyo.Any, doc="an interval trades what its orders do")
        self.group_total = pyo.Constraint(pyo.Any, doc="a group trades what its intervals do")
        for group in self.groups:
            total = sum(self.y[interval.key] for interval in group.intervals)
            self.group_total[group.name] = self.x[group.name] == total
        for key, fill in fills.items():
            self.interval_total[key] = self.y[key] == fill

    def cost(self, group: Group) -> Terms:
        """w·p: what one unit of the group costs."""
        instruments = self.parent_block().instruments
        return [(weight, instruments[atom].price) for atom, weight in group.weights]

    def reach(self, group: Group) -> tuple[float, float]:
        """The least and the most that w·p can be."""
        return span_of_terms(self.cost(group))

    def epsilon(self, group: Group) -> float:
        return self.epsilons.get(group.name, 0.0) * self.epsilon_share

    @property
    def least_epsilon(self) -> float:
        return min(self.epsilons.values(), default=0.0)


def interval_block(epsilons: Mapping[str, float], paper: bool = False) -> Intervals:
    return IntervalBlocks(rule=partial(Intervals.build, epsilons=epsilons, paper=paper))  # noqa: F821


def intervals_of(model: BlockData) -> Intervals:
    """`model.intervals`, which is added if no rule has needed it yet."""
    if shared_component(model, "intervals") is None:
        epsilon = model.orders.book.terms.epsilon
        groups = model.orders.basis.groups
        model.intervals = interval_block({group.name: float(epsilon) for group in groups if epsilon and group.weights})
    return model.intervals


def filled(model: BlockData, interval: Interval) -> Terms:
    """The documents' y: the units of its group that an interval trades."""
    shared = shared_component(model, "intervals")
    if shared is not None and shared.component("y") is not None:
        return [(1.0, shared.y[interval.key])]
    orders = model.orders
    return [(member.scale, orders[member.order.id].traded) for member in interval.members]


def paid(group: Group, interval: Interval, high: float) -> float:
    """An interval's limit. For market orders it is the most that the group can cost, or the next limit if more."""
    if interval.market:
        if len(group.intervals) > 1:
            return max(high, group.intervals[1].limit)
        return high
    return interval.limit
