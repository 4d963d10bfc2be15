"""Conditions that tie named orders together, and the families that they make."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from optdsl.market.book import Book
from optdsl.market.conditions import LeastFill, named_orders
from optdsl.market.fields import set_fields
from optdsl.market.orders import Condition, Order, Outcome
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number, finite, show, tidy
from optdsl.util.tolerances import AUDIT

COSTS = "the cost of a commitment"
"""A commitment's cost counts as a term of this name: a book that has one is refused unless a part honours it."""

_Unit = frozenset[str]
"""The ids of orders that are on or off together."""


@dataclass(frozen=True, init=False)
class Linked(Condition):
    """The child fills no larger a share of its size than the parent does.

    Under welfare a child's gain may make up for its parent's loss, and never the other way. The child leaves the book
    with its parent.

    Args:
        parent: An order, or its id.
        child: An order, or its id.

    Raises:
        InputError: The two are the same order.

    Example:
        ```python
        base = book.sell("power", limit=40, quantity=100, conditions=[od.AllOrNone()])
        extra = book.sell("power", limit=25, quantity=50)
        book.require(od.Linked(base, extra))
        ```
    """

    parent: str
    child: str

    poolable = True
    ties_orders = False

    def __init__(self, parent: Order | str, child: Order | str) -> None:
        parent_id, child_id = _checked_ids("a link", (parent, child))
        set_fields(self, parent=parent_id, child=child_id)

    def select(self, orders: Mapping[str, Order]) -> Sequence[Order]:
        return named_orders("a link", (self.parent, self.child), orders)

    def faults(self, orders: Sequence[Order], outcome: Outcome) -> Iterator[str]:
        parent, child = (_filled_share(order, outcome) for order in orders)
        if child > parent * (1 + AUDIT):
            yield f"order {self.child} fills {child:.4%} of its size, and its parent {self.parent} only {parent:.4%}"

    def carried(self, orders: Sequence[Order], outcome: Outcome) -> Condition | None:
        """Once the parent has filled in full, the child is free."""
        parent = orders[0]
        if _filled_share(parent, outcome) >= 1 - AUDIT:
            return None
        return self

    def dependents(self, ids: set[str]) -> Sequence[str]:
        if self.parent in ids:
            return [self.child]
        return []

    def without(self, ids: set[str]) -> Condition | None:
        if self.child in ids:
            return None
        if self.parent in ids:
            raise InputError(f"order {self.child!r} is linked to {self.parent!r}, and cannot stay without it")
        return self


@dataclass(frozen=True, init=False)
class Commitment(Condition):
    """The orders are on or off as one. When on, each meets its own least fill, and their owner bears the cost.

    Args:
        *orders: The orders, or their ids.
        cost: What it costs to be on, once. Only welfare counts it, and the orders must then share an account.

    Raises:
        InputError: There is no order, one is repeated, or the cost is negative.

    Example:
        ```python
        hours = [
            book.sell(hour, limit=30, quantity=100, account="plant", conditions=[od.LeastFill(0.4)])
            for hour in ("h1", "h2")
        ]
        book.require(od.Commitment(*hours, cost=500))
        ```
    """

    ids: tuple[str, ...]
    cost: Number

    poolable = True
    ties_orders = False

    def __init__(self, *orders: Order | str, cost: Number = 0) -> None:
        ids = _checked_ids("a commitment", orders)
        set_fields(self, ids=ids, cost=finite(cost, "the cost of a commitment"))
        if self.cost < 0:
            raise InputError(f"the cost of a commitment cannot be negative, as {show(self.cost)} is")

    def select(self, orders: Mapping[str, Order]) -> Sequence[Order]:
        covered = named_orders("a commitment", self.ids, orders)
        accounts = {order.account or "none" for order in covered}
        if self.cost and len(accounts) > 1:
            raise InputError(
                f"the commitment of order {self.ids[0]!r} has a cost, so its orders need one account to bear it, "
                f"not {' and '.join(sorted(accounts))}"
            )
        return covered

    def can_bind(self, orders: Sequence[Order]) -> bool:
        return bool(self.cost) or (len(orders) > 1 and any(map(least_fill, orders)))

    def faults(self, orders: Sequence[Order], outcome: Outcome) -> Iterator[str]:
        traded = [order.id for order in orders if outcome.traded(order)]
        for order in orders:
            if traded and not outcome.traded(order) and least_fill(order):
                yield f"order {order.id} is committed with {traded[0]}, which trades, but gets less than its least fill"

    def carried(self, orders: Sequence[Order], outcome: Outcome) -> Condition:
        """The cost is borne once."""
        if any(map(outcome.traded, orders)):
            return Commitment(*self.ids)
        return self

    def without(self, ids: set[str]) -> Condition | None:
        left = [id for id in self.ids if id not in ids]
        if left:
            return Commitment(*left, cost=self.cost)
        return None


@dataclass(frozen=True, init=False)
class JointLimit(Condition):
    """The fills of these orders add up to at most `quantity`: an award cap, or a bid for one good or another.

    Args:
        *orders: The orders, or their ids.
        quantity: The most units that they may fill together.

    Raises:
        InputError: There is no order, one is repeated, or the quantity is negative.

    Example:
        ```python
        north = book.buy("north", limit=12, quantity=10)
        south = book.buy("south", limit=11, quantity=10)
        book.require(od.JointLimit(north, south, quantity=10))
        ```
    """

    ids: tuple[str, ...]
    quantity: Number

    poolable = True
    ties_orders = False

    def __init__(self, *orders: Order | str, quantity: Number) -> None:
        ids = _checked_ids("a joint limit", orders)
        set_fields(self, ids=ids, quantity=finite(quantity, "the quantity of a joint limit"))
        if self.quantity < 0:
            raise InputError(f"the quantity of a joint limit cannot be negative, as {show(self.quantity)} is")

    def select(self, orders: Mapping[str, Order]) -> Sequence[Order]:
        return named_orders("a joint limit", self.ids, orders)

    def can_bind(self, orders: Sequence[Order]) -> bool:
        return math.fsum(order.size for order in orders) > self.quantity

    def faults(self, orders: Sequence[Order], outcome: Outcome) -> Iterator[str]:
        filled = math.fsum(outcome.fills[order.id] for order in orders)
        if filled > self.quantity * (1 + AUDIT):
            yield f"orders {', '.join(self.ids)} fill {filled:g} together, past their limit of {show(self.quantity)}"

    def carried(self, orders: Sequence[Order], outcome: Outcome) -> Condition:
        filled = math.fsum(outcome.fills[order.id] for order in orders)
        if not filled:
            return self
        left = tidy(self.quantity - filled, filled)
        return JointLimit(*self.ids, quantity=max(left, 0))

    def without(self, ids: set[str]) -> Condition | None:
        left = [id for id in self.ids if id not in ids]
        if left:
            return JointLimit(*left, quantity=self.quantity)
        return None


def least_fill(order: Order) -> float:
    """The least that an order fills if it trades at all."""
    fractions = [condition.fraction for condition in order.conditions if isinstance(condition, LeastFill)]
    return float(max(fractions, default=0)) * order.size


def commitment_costs(book: Book, fills: Mapping[str, float]) -> dict[str, float]:
    """The cost of each commitment that is on, under the first of its orders that trades."""
    costs: dict[str, float] = defaultdict(float)
    for condition in book.conditions:
        if isinstance(condition, Commitment) and condition.cost:
            traded = [id for id in condition.ids if fills[id]]
            if traded:
                costs[traded[0]] += float(condition.cost)
    return dict(costs)


def families_in(book: Book, tied: Sequence[Sequence[str]] = ()) -> list[list[str]]:
    """The sets of orders that gain or lose as one, the smallest first. An order in none of them stands alone.

    The orders of a commitment are one unit, as are those of each list in `tied`. An order that is only linked is a unit
    by itself. A family is a unit with all the units that descend from it by links.
    """
    unit_of = _joined_units(book, tied)
    children = defaultdict(list)
    for condition in book.conditions:
        if isinstance(condition, Linked):
            parent = unit_of.setdefault(condition.parent, frozenset([condition.parent]))
            child = unit_of.setdefault(condition.child, frozenset([condition.child]))
            children[parent].append(child)

    distinct = {_with_descendants(unit, children) for unit in set(unit_of.values())}
    families = [sorted(family) for family in distinct]
    return sorted(families, key=lambda family: (len(family), family))


def _joined_units(book: Book, tied: Sequence[Sequence[str]]) -> dict[str, _Unit]:
    """The unit of each order that is committed or tied. Sets that overlap are one unit."""
    commitments = []
    for condition in book.conditions:
        if isinstance(condition, Commitment) and condition.can_bind(condition.select(book.orders)):
            commitments.append(condition.ids)

    unit_of: dict[str, _Unit] = {}
    for ids in (*commitments, *tied):
        overlapping = {unit_of[id] for id in ids if id in unit_of}
        joined = frozenset(ids).union(*overlapping)
        unit_of.update(dict.fromkeys(joined, joined))
    return unit_of


def _with_descendants(unit: _Unit, children: Mapping[_Unit, list[_Unit]]) -> frozenset[str]:
    reached = {unit}
    waiting = [unit]
    while waiting:
        parent = waiting.pop()
        fresh = set(children.get(parent, ())) - reached
        reached |= fresh
        waiting += fresh
    return frozenset().union(*reached)


def _filled_share(order: Order, outcome: Outcome) -> float:
    if order.size:
        return outcome.fills[order.id] / order.size
    return 0.0


def _checked_ids(what: str, orders: Sequence[Order | str]) -> tuple[str, ...]:
    ids = []
    for order in orders:
        id = order.id if isinstance(order, Order) else order
        ids.append(id)
    if not ids or not all(isinstance(id, str) for id in ids):
        raise InputError(f"{what} takes orders or their ids, one after another, not {ids}")
    if len(set(ids)) < len(ids):
        raise InputError(f"{what} needs different orders, not {ids}")
    return tuple(ids)
