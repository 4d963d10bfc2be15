"""The built-in conditions: what each means, and how a result is checked against it. Their rows are in `blocks`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from optdsl.market.fields import set_fields, text
from optdsl.market.instruments import Instrument
from optdsl.market.orders import BookView, Condition, Order, Outcome
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number, finite, positive, show
from optdsl.util.tolerances import AUDIT, ROUNDING


@dataclass(frozen=True)
class LeastFill(Condition):
    """The order trades at least this fraction of its quantity, or not at all.

    Args:
        fraction: The share of its quantity, up to 1.

    Raises:
        InputError: The fraction is not from 0 to 1.

    Example:
        ```python
        book.sell("X", limit=8, quantity=100, conditions=[od.LeastFill(0.4)])  # 0, or from 40 to 100
        ```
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
    """The order trades in full, or not at all.

    Example:
        ```python
        book.sell("X", limit=8, quantity=100, conditions=[od.AllOrNone()])
        ```
    """

    fraction: Number = field(default=1.0, init=False, repr=False)


@dataclass(frozen=True)
class WholeLots(Condition):
    """The order trades a whole number of lots of this size.

    Args:
        size: The units in one lot.

    Raises:
        InputError: The size is not above 0.

    Example:
        ```python
        book.buy("X", limit=12, quantity=100, conditions=[od.WholeLots(25)])  # 0, 25, 50, 75 or 100
        ```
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

    Once one has traded, the others are left out of the next book.

    Args:
        *orders: The orders, or their ids.

    Raises:
        InputError: There are fewer than two, or one is repeated.

    Example:
        ```python
        early = book.buy("May", limit=30)
        late = book.buy("June", limit=28)
        book.require(od.OneCancelsOther(early, late))
        ```
    """

    ids: tuple[str, ...]

    poolable = True
    ties_orders = False

    def __init__(self, *orders: Order | str) -> None:
        ids = []
        for order in orders:
            id = order if isinstance(order, str) else order.id
            ids.append(id)
        if len(ids) < 2 or len(set(ids)) < len(ids):
            raise InputError(f"one-cancels-other needs two or more different orders, not {ids}")
        set_fields(self, ids=tuple(ids))

    def select(self, orders: Mapping[str, Order]) -> Sequence[Order]:
        return named_orders("one-cancels-other", self.ids, orders)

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
        limit: The most units that it may be long, or short.
        instrument: The one instrument that it is on, or its name. A product counts as itself, and not as its legs.
        held: Its position beforehand, by instrument name. One that is already past the limit may shrink but not grow.

    Raises:
        InputError: The limit is negative, or a position is not a finite number.

    Example:
        ```python
        book.require(od.PositionLimit("fund", 100, "X", held={"X": 80}))  # it may buy 20, or sell 180
        ```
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
            set_fields(self, instrument=self.instrument.label)
        set_fields(self, held={str(name): units for name, units in self.held.items()})

    def resolved(self, book: BookView) -> Condition:
        instrument = None
        if self.instrument is not None:
            instrument = self._listed_name(str(self.instrument), book)
        held = {self._listed_name(name, book): units for name, units in self.held.items()}
        renamed = replace(self, instrument=instrument, held=held)
        if renamed == self:
            return self
        return renamed

    def _listed_name(self, name: str, book: BookView) -> str:
        """An instrument that was given by its terms may be listed under a name."""
        if name in book.listings:
            return name
        for listed, listing in book.listings.items():
            if listing.instrument._spelling() == name:
                return listed
        if book.origin.expiry and name != self.instrument:  # it may be held in another expiry's market
            return name
        raise InputError(f"the position limit of {self.account} names {name!r}, which is not in the book")

    def select(self, orders: Mapping[str, Order]) -> Sequence[Order]:
        placed = [order for order in orders.values() if order.account == self.account]
        return [order for order in placed if any(map(self.covers, order.instruments))]

    def covers(self, name: str) -> bool:
        """Whether the limit is on the instrument of this name."""
        return self.instrument in (None, name)

    def room(self, name: str) -> tuple[float, float]:
        """The least and the most by which the position in the instrument of this name may change."""
        held = self.held.get(name, 0.0)
        limit = float(self.limit)
        return min(-limit - held, 0.0), max(limit - held, 0.0)

    def can_bind(self, orders: Sequence[Order]) -> bool:
        most_traded: dict[tuple[str, bool], float] = defaultdict(float)
        for order in orders:
            if order.against:  # the units of a swap depend on the prices
                return True
            for leg, weight in order.legs:
                buys = order.sign * weight > 0
                most_traded[leg.label, buys] += abs(float(weight)) * order.size

        for (name, buys), units in most_traded.items():
            low, high = self.room(name)
            room = high if buys else -low
            if self.covers(name) and units > room:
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
            low, high = self.room(name)
            slack = AUDIT * sum(map(abs, changes))
            if not low - slack <= sum(changes) <= high + slack:
                position = self.held.get(name, 0.0) + sum(changes)
                yield f"account {self.account} ends with {position:g} of {name}, past its limit of {show(self.limit)}"

    def carried(self, orders: Sequence[Order], outcome: Outcome) -> Condition:
        held = dict(self.held)
        for name, changes in self._changes(orders, outcome).items():
            held[name] = held.get(name, 0.0) + sum(changes)
        return replace(self, held=held)


def conditions_from_keys(all_or_none: bool | None, min_fill: Number | None, lot: Number | None) -> list[Condition]:
    """The conditions that a file gives as keys of an order."""
    conditions: list[Condition] = []
    if all_or_none:
        conditions.append(AllOrNone())
    if min_fill is not None:
        conditions.append(LeastFill(min_fill))
    if lot is not None:
        conditions.append(WholeLots(lot))
    return conditions


def named_orders(what: str, ids: Sequence[str], orders: Mapping[str, Order]) -> list[Order]:
    """The orders that a condition names. `what` is what an error calls the condition."""
    for id in ids:
        if id not in orders:
            raise InputError(f"{what} names the order {id!r}, which is not in the book")
    return [orders[id] for id in ids]
