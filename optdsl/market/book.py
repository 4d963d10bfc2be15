"""A book: the instruments, orders and terms of one market."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Protocol, TypedDict, TypeVar, Unpack, cast

from optdsl.market.conditions import Condition
from optdsl.market.data import NO_DATA, Data, data_of, with_data
from optdsl.market.instruments import Asset, Instrument, Legs, Package
from optdsl.market.listings import Listing, Origin
from optdsl.market.orders import Duration, Order, Side
from optdsl.market.term_reads import note_read, noting_reads
from optdsl.market.terms import TERMS, Terms
from optdsl.util.errors import InputError, naming
from optdsl.util.numbers import Number, finite, positive, show
from optdsl.util.tables import Table, Tabular

Tradable = Instrument | str | Mapping[str, Number] | Mapping[Instrument, Number] | Mapping[Instrument | str, Number]
"""An instrument, a declared name, or legs as {instrument or name: weight}. A new name is an asset."""
_Checked = TypeVar("_Checked", Order, Terms)


class Named(Protocol):
    """A mechanism or a rule, of which a book knows only the name."""

    @property
    def name(self) -> str: ...


class Details(TypedDict, total=False):
    """What an order and a ladder may both say. `Book.place` has the defaults."""

    against: Tradable | None
    account: str | None
    conditions: Iterable[Condition]
    duration: Duration
    data: Mapping[str, object] | None


class OrderDetails(Details, total=False):
    quantity: Number | None
    value: Number | None
    id: str | None


class Book(Tabular):
    """The instruments and orders of one market, with the name of a mechanism and its terms.

    Args:
        mechanism: The mechanism that clears it by default, or its name.
        rules: Rules that join those of whichever mechanism clears it.
        **terms: Such as `lot`, `tick`, `epsilon` or `pricing`.

    Raises:
        InputError: A term is unknown, or its value is out of range.

    Example:
        ```python
        book = od.Book("auction", epsilon=0.01)
        book.buy(od.Call("X", 100), limit=7.2, quantity=10)
        ```
    """

    def __init__(self, mechanism: str | Named | None = None, *, rules: Iterable[Named] = (), **terms: object) -> None:
        if isinstance(rules, str) or not isinstance(rules, Iterable):
            raise InputError(f"give a list of rules, not {rules!r}")
        self.mechanism = mechanism
        self.rules = list(rules)
        """Rules that join those of whichever mechanism clears it."""
        self.terms = _terms(Terms(), terms)
        self.listings: dict[str, Listing] = {}
        self.orders: dict[str, Order] = {}
        self.conditions: list[Condition] = []
        self._balances: dict[str, dict[str, Number]] | None = None
        self.origin = Origin()
        self._named: dict[Instrument, Instrument] = {}
        self._indexed = 0

    @property
    def balances(self) -> dict[str, dict[str, Number]] | None:
        """What each account holds of each instrument. `None` leaves funds unchecked."""
        note_read("balances")
        return self._balances

    @balances.setter
    def balances(self, balances: dict[str, dict[str, Number]] | None) -> None:
        self._balances = balances

    def declare(
        self,
        instrument: Instrument | str,
        name: str | None = None,
        *,
        bounds: tuple[Number | None, Number | None] | None = None,
        previous: Number | None = None,
        data: Mapping[str, object] | None = None,
    ) -> Instrument:
        """List an instrument, with limits on its price and its last price. Orders declare theirs by themselves.

        Args:
            instrument: An instrument, or the name of an asset.
            name: A label for books, results and LP files.
            bounds: The least and the most that its price may be. Either may be `None`.
            previous: Its last price, to which a free price stays nearest.
            data: Fields of your own, for your rules to read.

        Returns:
            The instrument, under its name.

        Raises:
            InputError: The name is taken by another instrument, or the bounds are the wrong way round.
        """
        if isinstance(instrument, str):
            instrument = self.instrument(instrument)
        if name is not None or isinstance(instrument, Package):
            instrument = instrument.named(instrument.label if name is None else name)
        self._list(instrument)
        old = self.listings[instrument.label]
        label = instrument.label
        low, high = (old.low, old.high) if bounds is None else (_price(x, f"a bound of {label}") for x in bounds)
        if low is not None and high is not None and low > high:
            raise InputError(f"the bounds of {label} are the wrong way round: {show(low)} is above {show(high)}")
        last = old.previous if previous is None else _price(previous, f"the previous price of {label}")
        own = old.data
        if data is not None:
            with naming(f"instrument {label!r}"):
                own = data_of(data)
        self.listings[label] = Listing(instrument, low, high, last, own)
        return instrument

    def instrument(self, name: str) -> Instrument:
        """The instrument declared under this name, or else the asset of that name."""
        if name in self.listings:
            return self.listings[name].instrument
        return Asset(name)

    def _list(self, instrument: Instrument) -> None:
        label = instrument.label
        listed = self.listings.get(label)
        if listed is None:
            self.listings[label] = Listing(instrument)
        elif listed.instrument is not instrument and listed.instrument != instrument:
            raise InputError(f"the name {label!r} is given to both {listed.instrument!r} and {instrument!r}")

    def _legs(self, what: Tradable) -> Legs:
        if isinstance(what, str):
            return ((self.instrument(what), 1),)
        if isinstance(what, Mapping):
            what = Package((self.instrument(leg) if isinstance(leg, str) else leg, w) for leg, w in what.items())
        if not isinstance(what, Instrument):
            raise InputError(f"an order is on an instrument, a name or {{instrument: weight}}, not {what!r}")
        return tuple((self._as_listed(leg), weight) for leg, weight in what.as_legs())

    def _as_listed(self, leg: Instrument) -> Instrument:
        """An unnamed instrument takes the name under which its equal was declared."""
        if leg.name is not None or leg.label in self.listings:
            return leg
        fresh = islice(reversed(self.listings.values()), max(len(self.listings) - self._indexed, 0))
        self._named.update((x.instrument, x.instrument) for x in fresh if x.instrument.name)
        self._indexed, named = len(self.listings), self._named.get(leg)
        if named is not None and named.label in self.listings:
            return named
        return leg

    def add(self, order: Order) -> Order:
        """Add an order that already exists, such as one from another book."""
        if order.id in self.orders:
            raise InputError(f"duplicate order id {order.id!r}: it is used twice")
        for leg, _ in order.legs + order.against:
            self._list(leg)
        self.orders[order.id] = order
        return order

    def place(
        self,
        side: Side,
        instrument: Tradable,
        *,
        limit: Number | None,
        quantity: Number | None = None,
        id: str | None = None,
        against: Tradable | None = None,
        value: Number | None = None,
        account: str | None = None,
        conditions: Iterable[Condition] = (),
        duration: Duration = "good_till_cancel",
        data: Mapping[str, object] | None = None,
    ) -> Order:
        """Add an order.

        Args:
            side: "buy" or "sell".
            instrument: An instrument, a name, or legs as `{instrument: weight}`. A new name is an asset.
            limit: The net price of one unit: the most that a buyer pays, the least that a seller takes. `None` makes a
                market order.
            quantity: Units. By default it is 1.
            id: By default it is made from the side and a number.
            against: In a batch, the asset that pays, or a basket's assets.
            value: In a batch, a value in the reference asset in place of `quantity`. It makes a basket order.
            account: Its owner. An order with none is its own.
            conditions: Such as `od.AllOrNone()`.
            duration: "good_till_cancel", or "one_auction" to leave it out of the next book.
            data: Fields of your own, for your rules to read.

        Returns:
            The order.

        Raises:
            InputError: The id is taken, or a number is not valid. The message names the order.
        """
        id = self._fresh_id(side) if id is None else id
        if value is not None and quantity is not None:
            raise InputError(f"order {id!r}: give a quantity or a value, not both")
        size = next((x for x in (value, quantity) if x is not None), 1)
        legs = self._legs(instrument)
        pays = () if against is None else self._legs(against)
        own = NO_DATA if data is None else cast(Data, data)  # the order checks it
        return self.add(
            Order(id, side, legs, size, limit, pays, value is not None, account, (*conditions,), duration, own)
        )

    def buy(self, instrument: Tradable, *, limit: Number | None, **details: Unpack[OrderDetails]) -> Order:
        """Add a buy order. The details are those of `place`."""
        return self.place("buy", instrument, limit=limit, **details)

    def sell(self, instrument: Tradable, *, limit: Number | None, **details: Unpack[OrderDetails]) -> Order:
        """Add a sell order. The details are those of `place`."""
        return self.place("sell", instrument, limit=limit, **details)

    def ladder(
        self,
        side: Side,
        instrument: Tradable,
        steps: Mapping[Number, Number],
        *,
        id: str | None = None,
        **details: Unpack[Details],
    ) -> list[Order]:
        """Add an amount that grows as the price improves. `steps` maps each limit to the total wanted at that limit.

        Each step becomes an order, `id#1`, `id#2`, ..., for what it adds to the step before.
        """
        id = self._fresh_id(side) if id is None else id
        rungs = sorted(steps.items(), reverse=side == "buy")
        totals = [0, *(positive(total, f"an amount of the ladder {id!r}") for _, total in rungs)]
        if not rungs or totals != sorted(totals):
            raise InputError(f"ladder {id!r}: it needs steps whose amounts grow as the price improves")
        return [
            self.place(side, instrument, limit=limit, quantity=totals[n] - totals[n - 1], id=f"{id}#{n}", **details)
            for n, (limit, _) in enumerate(rungs, 1)
        ]

    def _fresh_id(self, side: str) -> str:
        number = len(self.orders) + 1
        while f"{side[:1]}{number}" in self.orders:
            number += 1
        return f"{side[:1]}{number}"

    def amend(self, id: str, **changes: object) -> Order:
        """Change an order's `limit`, `quantity`, `conditions`, `account`, `duration` or `data`."""
        fixed = changes.keys() - {"limit", "quantity", "conditions", "account", "duration", "data"}
        if fixed:
            raise InputError(
                f"order {id!r}: {', '.join(sorted(fixed))} cannot be amended; cancel it and submit another"
            )
        conditions = changes.get("conditions")
        if isinstance(conditions, Iterable):
            changes["conditions"] = tuple(conditions)
        self.orders[id] = _changed(self.order(id), changes)
        return self.orders[id]

    def cancel(self, *ids: str) -> None:
        """Take orders out of the book."""
        gone = {self.order(id).id for id in ids}
        self.conditions = [left for condition in self.conditions if (left := condition.without(gone))]
        for id in gone:
            del self.orders[id]

    def order(self, id: str) -> Order:
        if id not in self.orders:
            raise InputError(f"there is no order {id!r} in the book")
        return self.orders[id]

    def require(self, condition: Condition) -> None:
        """Add a condition that spans orders, such as `OneCancelsOther` or `PositionLimit`."""
        if not isinstance(condition, Condition):
            raise InputError(f"{condition!r} is not a Condition")
        self.conditions.append(condition)

    def all_conditions(self) -> Iterator[tuple[str, Condition, Sequence[Order]]]:
        """Each condition with a name of its own and the orders that it covers."""
        seen: Counter[str] = Counter()
        own = ((f"{c.kind}:{o.id}", c, [o]) for o in self.orders.values() for c in o.conditions)
        self.conditions = [condition.resolved(self) for condition in self.conditions]
        for name, condition, orders in (*own, *((c.kind, c, c.select(self.orders)) for c in self.conditions)):
            seen[name] += 1
            yield (name if seen[name] == 1 else f"{name} ({seen[name]})"), condition, orders

    def conditioned_ids(self) -> set[str]:
        """The orders under a condition that can bind."""
        ids: set[str] = set()
        for _, condition, orders in self.all_conditions():
            if condition.can_bind(orders):
                ids.update(order.id for order in orders)
        return ids

    def copy(self, **terms: object) -> Book:
        """An independent copy, with these terms changed."""
        twin = copy.copy(self)
        twin.terms = _terms(self.terms, terms)
        twin.listings = dict(self.listings)
        twin.orders = dict(self.orders)
        twin.conditions = list(self.conditions)
        twin.rules = list(self.rules)
        twin._named = {}
        twin._indexed = 0
        if self._balances is not None:
            twin.balances = {account: dict(funds) for account, funds in self._balances.items()}
        return twin

    @property
    def title(self) -> str:
        """What tells this market from the others in a run."""
        parts = (self.origin.underlying, self.origin.expiry, self.terms.quote_date if self.origin.chain else None)
        words = [f"{prefix}{part}" for prefix, part in zip(("", "", "on "), parts) if part]
        return " ".join(words) or self.origin.file or "book"

    def __repr__(self) -> str:
        title = "" if self.title == "book" else f" {self.title}"
        return f"<Book{title}: {len(self.orders)} orders on {len(self.listings)} instruments>"

    def table(self) -> Table:
        """The orders, one a row."""
        rows = [
            (o.id, o.side, o.what, o.quantity, o.limit, o.account, ", ".join(c.kind for c in o.conditions) or None)
            for o in self.orders.values()
        ]
        table = Table("Orders", ("id", "side", "instrument", "quantity", "limit", "account", "conditions"), rows)
        return with_data(table, [order.data for order in self.orders.values()])


def _terms(old: Terms, changes: Mapping[str, object]) -> Terms:
    unknown = sorted(changes.keys() - set(TERMS))
    if unknown:
        raise InputError(f"unknown term {unknown[0]!r}; the terms are {', '.join(TERMS)}")
    with noting_reads(None):  # to copy a term is not to read it
        return _changed(old, {name: value for name, value in changes.items() if value is not None})


def _changed(old: _Checked, changes: Mapping[str, object]) -> _Checked:
    """Both classes check their values when they are made."""
    make: Callable[..., _Checked] = replace
    return make(old, **changes)


def _price(value: Number | None, what: str) -> float | None:
    if value is None:
        return None
    return float(finite(value, what))
