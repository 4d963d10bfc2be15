"""Conditions that tie named orders together, and the families that they make."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from optdsl.market.book import Book
from optdsl.market.conditions import LeastFill
from optdsl.market.orders import Condition, Order, Outcome
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number, finite, show, tidy
from optdsl.util.tolerances import AUDIT

COSTS = "the cost of a commitment"
"""A book with one asks for a part that honours it, as it does with a term."""


@dataclass(frozen=True, init=False)
class Linked(Condition):
    """The child fills no larger a share of its size than the parent does.

    Under welfare a child's gain may make up for its parent's loss, and never the other way.

    Args:
        parent: An order, or its id.
        child: An order, or its id.
    """

    parent: str
    child: str

    poolable = True
    ties_orders = False

    def __init__(self, parent: Order | str, child: Order | str) -> None:
        parent_id, child_id = _ids("a link", (parent, child))
        object.__setattr__(self, "parent", parent_id)
        object.__setattr__(self, "child", child_id)

    def select(self, orders: Mapping[str, Order]) -> Sequence[Order]:
        return _named("a link", (self.parent, self.child), orders)

    def faults(self, orders: Sequence[Order], outcome: Outcome) -> Iterator[str]:
        parent, child = (_share(order, outcome) for order in orders)
        if child > parent * (1 + AUDIT):
            yield f"order {self.child} fills {child:.4%} of its size, and its parent {self.parent} only {parent:.4%}"

    def carried(self, orders: Sequence[Order], outcome: Outcome) -> Condition | None:
        if _share(orders[0], outcome) >= 1 - AUDIT:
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
        cost: What it costs to be on.
    """

    ids: tuple[str, ...]
    cost: Number

    poolable = True
    ties_orders = False

    def __init__(self, *orders: Order | str, cost: Number = 0) -> None:
        object.__setattr__(self, "ids", _ids("a commitment", orders))
        object.__setattr__(self, "cost", finite(cost, "the cost of a commitment"))
        if self.cost < 0:
            raise InputError(f"the cost of a commitment cannot be negative, as {show(self.cost)} is")

    def select(self, orders: Mapping[str, Order]) -> Sequence[Order]:
        covered = _named("a commitment", self.ids, orders)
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
    """

    ids: tuple[str, ...]
    quantity: Number

    poolable = True
    ties_orders = False

    def __init__(self, *orders: Order | str, quantity: Number) -> None:
        object.__setattr__(self, "ids", _ids("a joint limit", orders))
        object.__setattr__(self, "quantity", finite(quantity, "the quantity of a joint limit"))
        if self.quantity < 0:
            raise InputError(f"the quantity of a joint limit cannot be negative, as {show(self.quantity)} is")

    def select(self, orders: Mapping[str, Order]) -> Sequence[Order]:
        return _named("a joint limit", self.ids, orders)

    def can_bind(self, orders: Sequence[Order]) -> bool:
        return math.fsum(order.size for order in orders) > self.quantity

    def faults(self, orders: Sequence[Order], outcome: Outcome) -> Iterator[str]:
        filled = math.fsum(outcome.fills[order.id] for order in orders)
        if filled > self.quantity * (1 + AUDIT):
            yield f"orders {', '.join(self.ids)} fill {filled:g} together, past their limit of {show(self.quantity)}"

    def carried(self, orders: Sequence[Order], outcome: Outcome) -> Condition:
        filled = math.fsum(outcome.fills[order.id] for order in orders)
        if filled:
            return JointLimit(*self.ids, quantity=max(tidy(self.quantity - filled, filled), 0))
        return self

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

    The orders of a commitment are one, as are those of each list in `tied`. Each such unit is a family together with
    all that hangs from it.
    """
    units: dict[str, frozenset[str]] = {}
    commitments = []
    for condition in book.conditions:
        if isinstance(condition, Commitment) and condition.can_bind(condition.select(book.orders)):
            commitments.append(condition.ids)
    for ids in (*commitments, *tied):
        joined = frozenset(ids).union(*{units[id] for id in ids if id in units})
        units.update(dict.fromkeys(joined, joined))

    children = defaultdict(list)
    for condition in book.conditions:
        if isinstance(condition, Linked):
            parent = units.setdefault(condition.parent, frozenset([condition.parent]))
            children[parent].append(units.setdefault(condition.child, frozenset([condition.child])))

    families = set()
    for unit in set(units.values()):
        reached = {unit}
        waiting = [unit]
        while waiting:
            fresh = set(children[waiting.pop()]) - reached
            reached |= fresh
            waiting += fresh
        families.add(frozenset().union(*reached))
    return sorted((sorted(family) for family in families), key=lambda family: (len(family), family))


def _share(order: Order, outcome: Outcome) -> float:
    if order.size:
        return outcome.fills[order.id] / order.size
    return 0.0


def _ids(what: str, orders: Sequence[Order | str]) -> tuple[str, ...]:
    ids = tuple(order.id if isinstance(order, Order) else order for order in orders)
    if not ids or not all(isinstance(id, str) for id in ids):
        raise InputError(f"{what} takes orders or their ids, one after another, not {list(ids)}")
    if len(set(ids)) < len(ids):
        raise InputError(f"{what} needs different orders, not {list(ids)}")
    return ids


def _named(what: str, ids: Sequence[str], orders: Mapping[str, Order]) -> list[Order]:
    for id in ids:
        if id not in orders:
            raise InputError(f"{what} names the order {id!r}, which is not in the book")
    return [orders[id] for id in ids]
