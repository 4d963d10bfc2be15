"""The built-in conditions: what each means, and how a result is checked against it. Their rows are in `blocks`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from optdsl.market.instruments import Instrument, text
from optdsl.market.orders import BookView, Condition, Order, Outcome
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number, finite, positive, show
from optdsl.util.tolerances import AUDIT, ROUNDING


@dataclass(frozen=True)
class LeastFill(Condition):
    """The order trades at least this fraction of its quantity, or not at all.

    Args:
        fraction: The share of its quantity, up to 1.
    """

    fraction: Number

    ties_orders = False

    def __post_init__(self) -> None:
        if not 0 <= finite(self.fraction, "a least fill") <= 1:
            raise InputError(f"a least fill is a fraction from 0 to 1, not {show(self.fraction)}")

    def can_bind(self, orders: Sequence[Order]) -> bool:
        return self.fraction > 0

    def faults(self, orders: Sequence[Order], outcome: Outcome) -> Iterator[str]:
        for order in orders:
            least = self.fraction * order.size
            if outcome.traded(order) and outcome.fills[order.id] < least * (1 - AUDIT):
                yield f"order {order.id} is filled {outcome.fills[order.id]:g}, but needs {least:g} or nothing"


@dataclass(frozen=True)
class AllOrNone(LeastFill):
    """The order trades in full, or not at all."""

    fraction: Number = field(default=1.0, init=False, repr=False)


@dataclass(frozen=True)
class WholeLots(Condition):
    """The order trades a whole number of lots of this size.

    Args:
        size: The units in one lot.
    """

    size: Number = 1

    ties_orders = False

    def __post_init__(self) -> None:
        positive(self.size, "a lot size")

    def faults(self, orders: Sequence[Order], outcome: Outcome) -> Iterator[str]:
        for order in orders:
            lots = outcome.fills[order.id] / float(self.size)
            if abs(lots - round(lots)) > AUDIT + ROUNDING * lots:
                yield f"order {order.id} is filled {outcome.fills[order.id]:g}, not whole lots of {show(self.size)}"


@dataclass(frozen=True, init=False)
class OneCancelsOther(Condition):
    """At most one of these orders trades.

    Args:
        *orders: The orders, or their ids.
    """

    ids: tuple[str, ...]

    poolable = True
    ties_orders = False

    def __init__(self, *orders: Order | str) -> None:
        ids = tuple(order if isinstance(order, str) else order.id for order in orders)
        if len(set(ids)) < max(len(ids), 2):
            raise InputError(f"one-cancels-other needs two or more different orders, not {list(ids)}")
        object.__setattr__(self, "ids", ids)

    def select(self, orders: Mapping[str, Order]) -> Sequence[Order]:
        for id in self.ids:
            if id not in orders:
                raise InputError(f"one-cancels-other names the order {id!r}, which is not in the book")
        return [orders[id] for id in self.ids]

    def faults(self, orders: Sequence[Order], outcome: Outcome) -> Iterator[str]:
        traded = [order.id for order in orders if outcome.traded(order)]
        if len(traded) > 1:
            yield f"orders {' and '.join(traded)} cancel each other, but traded together"

    def cancels(self, orders: Sequence[Order], outcome: Outcome) -> Sequence[Order]:
        idle = [order for order in orders if not outcome.traded(order)]
        if len(idle) < len(orders):
            return idle
        return ()

    def without(self, ids: set[str]) -> Condition | None:
        left = [id for id in self.ids if id not in ids]
        if len(left) > 1:
            return OneCancelsOther(*left)
        return None


@dataclass(frozen=True)
class PositionLimit(Condition):
    """An account ends long or short at most `limit` units of `instrument`, or of each instrument if none is named.

    Args:
        account: The name of the account.
        limit: Units.
        instrument: The one instrument that it is on.
        held: Its position beforehand, by instrument name. One that is already past the limit may shrink but not grow.
    """

    account: str
    limit: Number
    instrument: str | Instrument | None = None
    held: Mapping[str, Number] = field(default_factory=dict, hash=False)

    poolable = True
    ties_orders = False

    def __post_init__(self) -> None:
        text(self.account, "a position limit's account")
        if finite(self.limit, f"the position limit of {self.account}") < 0:
            raise InputError(f"the position limit of {self.account} is negative")
        for name, units in self.held.items():
            finite(units, f"the position of {self.account} in {name}")
        if isinstance(self.instrument, Instrument):
            object.__setattr__(self, "instrument", self.instrument.label)
        object.__setattr__(self, "held", {str(name): units for name, units in self.held.items()})

    def resolved(self, book: BookView) -> Condition:
        def listed(name: str) -> str:
            if name in book.listings:
                return name
            twins = [own for own, listing in book.listings.items() if listing.instrument._spelling() == name]
            if twins:
                return twins[0]
            if book.origin.expiry and name != self.instrument:  # it may be held in another expiry's market
                return name
            raise InputError(f"the position limit of {self.account} names {name!r}, which is not in the book")

        instrument = None if self.instrument is None else listed(str(self.instrument))
        own = replace(self, instrument=instrument, held={listed(name): units for name, units in self.held.items()})
        if own == self:
            return self
        return own

    def select(self, orders: Mapping[str, Order]) -> Sequence[Order]:
        return [o for o in orders.values() if o.account == self.account and any(map(self.covers, o.instruments))]

    def covers(self, name: str) -> bool:
        return self.instrument in (None, name)

    def room(self, name: str) -> tuple[float, float]:
        """The least and the most by which the position may change."""
        held = self.held.get(name, 0.0)
        return min(-float(self.limit) - held, 0.0), max(float(self.limit) - held, 0.0)

    def can_bind(self, orders: Sequence[Order]) -> bool:
        most: dict[tuple[str, bool], float] = defaultdict(float)
        for order in orders:
            if order.against:
                return True
            for leg, weight in order.legs:
                most[leg.label, order.sign * weight > 0] += abs(float(weight)) * order.size
        for (name, is_long), units in most.items():
            low, high = self.room(name)
            if self.covers(name) and units > (high if is_long else -low):
                return True
        return False

    def _changes(self, orders: Sequence[Order], outcome: Outcome) -> dict[str, list[float]]:
        changes = defaultdict(list)
        for order in orders:
            for name, units in outcome.received.get(order.id, {}).items():
                if self.covers(name):
                    changes[name].append(units)
        return changes

    def faults(self, orders: Sequence[Order], outcome: Outcome) -> Iterator[str]:
        for name, changes in self._changes(orders, outcome).items():
            (low, high) = self.room(name)
            slack = AUDIT * sum(map(abs, changes))
            if not low - slack <= sum(changes) <= high + slack:
                position = self.held.get(name, 0.0) + sum(changes)
                yield f"account {self.account} ends with {position:g} of {name}, past its limit of {show(self.limit)}"

    def carried(self, orders: Sequence[Order], outcome: Outcome) -> Condition:
        changes = self._changes(orders, outcome)
        return replace(self, held={**self.held, **{n: self.held.get(n, 0.0) + sum(c) for n, c in changes.items()}})


def own_conditions(all_or_none: bool | None, min_fill: Number | None, lot: Number | None) -> list[Condition]:
    """The conditions that have keys of their own on an order."""
    found = (AllOrNone() if all_or_none else None, None if min_fill is None else LeastFill(min_fill))
    return [condition for condition in (*found, None if lot is None else WholeLots(lot)) if condition]
