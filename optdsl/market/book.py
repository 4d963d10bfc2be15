"""A book: the instruments, orders and terms of one market."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Protocol, TypedDict, TypeVar, Unpack, cast

from optdsl.market.data import NO_DATA, Data, data_of, with_data
from optdsl.market.instruments import Asset, Instrument, Legs, Package
from optdsl.market.listings import Listing, Origin
from optdsl.market.orders import Condition, Duration, Order, Side
from optdsl.market.term_reads import note_read, noting_reads
from optdsl.market.terms import TERMS, Terms
from optdsl.util.errors import InputError, naming
from optdsl.util.numbers import Number, finite, positive, show
from optdsl.util.tables import Table, Tabular

Tradable = Instrument | str | Mapping[str, Number] | Mapping[Instrument, Number] | Mapping[Instrument | str, Number]
"""An instrument, a declared name, or legs as {instrument or name: weight}. A new name is an asset."""
_Checked = TypeVar("_Checked", Order, Terms)
_AMENDABLE = frozenset(["limit", "quantity", "conditions", "account", "duration", "data"])


class Named(Protocol):
    """A mechanism or a rule, of which a book knows only the name."""

    @property
    def name(self) -> str: ...


class OrderKeywords(TypedDict, total=False):
    """The keywords that an order and a ladder both take. `Book.place` has the defaults."""

    against: Tradable | None
    account: str | None
    conditions: Iterable[Condition]
    duration: Duration
    data: Mapping[str, object] | None


class OrderDetails(OrderKeywords, total=False):
    """The keywords of `Book.buy` and `Book.sell`."""

    quantity: Number | None
    value: Number | None
    id: str | None


class Book(Tabular):
    """The instruments and orders of one market, with the name of a mechanism and its terms.

    Fill it with `buy` and `sell`, and pass it to `od.clear`, or to `od.build` for the model.

    Args:
        mechanism: The mechanism that clears it by default, or its name.
        rules: Rules that join those of whichever mechanism clears it.
        **terms: Such as `lot`, `tick`, `epsilon` or `pricing`. The manual's page on files lists them all.

    Raises:
        InputError: A term is unknown, or its value is out of range.

    Example:
        ```python
        book = od.Book("auction", epsilon=0.01)
        book.buy(od.Call("X", 100), limit=7.2, quantity=10)
        book.sell(od.Call("X", 100), limit=6.8, quantity=4)
        result = od.clear(book)
        ```
    """

    def __init__(self, mechanism: str | Named | None = None, *, rules: Iterable[Named] = (), **terms: object) -> None:
        if isinstance(rules, str) or not isinstance(rules, Iterable):
            raise InputError(f"give a list of rules, not {rules!r}")
        self.mechanism = mechanism
        self.rules = list(rules)
        """Rules that join those of whichever mechanism clears it."""
        self.terms = _changed_terms(Terms(), terms)
        """Settings of the whole market, such as `lot` and `tick`. To change one, use `copy`."""
        self.listings: dict[str, Listing] = {}
        """Each instrument by name, with its bounds and previous price."""
        self.orders: dict[str, Order] = {}
        """Each order by id, in the order in which they were added."""
        self.conditions: list[Condition] = []
        """The conditions that span orders, from `require`."""
        self._balances: dict[str, dict[str, Number]] | None = None
        self.origin = Origin()
        """The file that it came from, and what was left out."""
        self._named: dict[Instrument, Instrument] = {}
        """The listed instruments that have a name, each under itself, so that an equal one finds it."""
        self._indexed = 0
        """How many of the listings `_named` has seen."""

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

        Example:
            ```python
            book.declare(od.Call("X", 100), "call", bounds=(0, 20), previous=7)
            book.buy("call", limit=7.2)
            ```
        """
        if isinstance(instrument, str):
            instrument = self.instrument(instrument)
        if name is not None:
            instrument = instrument.named(name)
        elif isinstance(instrument, Package):  # only a package with a name trades as one instrument
            instrument = instrument.named(instrument.label)
        self._ensure_listed(instrument)

        label = instrument.label
        old = self.listings[label]
        low = old.low
        high = old.high
        if bounds is not None:
            low, high = (_price(bound, f"a bound of {label}") for bound in bounds)
        if low is not None and high is not None and low > high:
            raise InputError(f"the bounds of {label} are the wrong way round: {show(low)} is above {show(high)}")

        last_price = old.previous
        if previous is not None:
            last_price = _price(previous, f"the previous price of {label}")
        fields = old.data
        if data is not None:
            with naming(f"instrument {label!r}"):
                fields = data_of(data)
        self.listings[label] = Listing(instrument, low, high, last_price, fields)
        return instrument

    def instrument(self, name: str) -> Instrument:
        """Look an instrument up.

        Args:
            name: Its name in the book.

        Returns:
            The instrument declared under this name, or else the asset of that name.
        """
        if name in self.listings:
            return self.listings[name].instrument
        return Asset(name)

    def _ensure_listed(self, instrument: Instrument) -> None:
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
            what = Package(self._with_instruments(what.items()))
        if not isinstance(what, Instrument):
            raise InputError(f"an order is on an instrument, a name or {{instrument: weight}}, not {what!r}")
        return tuple((self._as_listed(leg), weight) for leg, weight in what.as_legs())

    def _with_instruments(self, legs: Iterable[tuple[Instrument | str, Number]]) -> Iterator[tuple[Instrument, Number]]:
        for leg, weight in legs:
            if isinstance(leg, str):
                leg = self.instrument(leg)
            yield leg, weight

    def _as_listed(self, leg: Instrument) -> Instrument:
        """An unnamed instrument takes the name under which its equal was declared."""
        if leg.name is not None or leg.label in self.listings:
            return leg

        # Only the listings added since the last time are read, or a large book would take quadratic time.
        new_count = max(len(self.listings) - self._indexed, 0)
        for listing in islice(reversed(self.listings.values()), new_count):
            if listing.instrument.name:
                self._named[listing.instrument] = listing.instrument
        self._indexed = len(self.listings)

        named = self._named.get(leg)
        if named is not None and named.label in self.listings:
            return named
        return leg

    def add(self, order: Order) -> Order:
        """Add an order that already exists, such as one from another book.

        Args:
            order: The order. Its instruments are listed, if they are new.

        Returns:
            The same order.

        Raises:
            InputError: Its id is taken, or another instrument has the name of one of its own.
        """
        if order.id in self.orders:
            raise InputError(f"duplicate order id {order.id!r}: it is used twice")
        for leg, _ in order.legs + order.against:
            self._ensure_listed(leg)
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
            account: Its owner. An order with no account counts as one.
            conditions: Such as `od.AllOrNone()`.
            duration: "good_till_cancel", or "one_auction" to leave it out of the next book.
            data: Fields of your own, for your rules to read.

        Returns:
            The order.

        Raises:
            InputError: The id is taken, or a number is not valid. The message names the order.
        """
        if id is None:
            id = self._fresh_id(side)
        by_value = value is not None
        if by_value and quantity is not None:
            raise InputError(f"order {id!r}: give a quantity or a value, not both")
        size: Number = 1
        if value is not None:
            size = value
        elif quantity is not None:
            size = quantity

        legs = self._legs(instrument)
        pays = () if against is None else self._legs(against)
        fields = NO_DATA
        if data is not None:
            fields = cast(Data, data)  # the order checks it, and names itself in any error
        order = Order(id, side, legs, size, limit, pays, by_value, account, (*conditions,), duration, fields)
        return self.add(order)

    def buy(self, instrument: Tradable, *, limit: Number | None, **details: Unpack[OrderDetails]) -> Order:
        """Add a buy order.

        Args:
            instrument: An instrument, a name, or legs as `{instrument: weight}`. A new name is an asset.
            limit: The most that it pays for one unit, net of all its legs. `None` makes a market order.
            **details: The other keywords of `place`, such as `quantity`, `id`, `account` and `conditions`.

        Returns:
            The order.

        Raises:
            InputError: The id is taken, or a number is not valid.

        Example:
            ```python
            book.buy("X", limit=101, quantity=5, account="fund")
            book.buy({od.Call("X", 100): 1, od.Call("X", 110): -1}, limit=4)  # a spread
            book.buy("ETH", against="USD", limit=2000)  # in a batch
            ```
        """
        return self.place("buy", instrument, limit=limit, **details)

    def sell(self, instrument: Tradable, *, limit: Number | None, **details: Unpack[OrderDetails]) -> Order:
        """Add a sell order.

        Args:
            instrument: An instrument, a name, or legs as `{instrument: weight}`. A new name is an asset.
            limit: The least that it takes for one unit, net of all its legs. `None` makes a market order.
            **details: The other keywords of `place`, such as `quantity`, `id`, `account` and `conditions`.

        Returns:
            The order.

        Raises:
            InputError: The id is taken, or a number is not valid.

        Example:
            ```python
            book.sell(od.Put("X", 90), limit=2.5, quantity=10, conditions=[od.AllOrNone()])
            ```
        """
        return self.place("sell", instrument, limit=limit, **details)

    def ladder(
        self,
        side: Side,
        instrument: Tradable,
        steps: Mapping[Number, Number],
        *,
        id: str | None = None,
        **details: Unpack[OrderKeywords],
    ) -> list[Order]:
        """Add an amount that grows as the price improves.

        Each step becomes an order, `id#1`, `id#2`, ..., for what it adds to the step before.

        Args:
            side: "buy" or "sell".
            instrument: An instrument, a name, or legs as `{instrument: weight}`.
            steps: For each limit, the total that is wanted at that limit.
            id: What the orders' ids start with. By default it is made from the side and a number.
            **details: `against`, `account`, `conditions`, `duration` and `data`, for every step.

        Returns:
            The orders, from the most generous limit down.

        Raises:
            InputError: There is no step, or a total is not above 0, or falls as the price improves.

        Example:
            ```python
            book.ladder("buy", "X", {101: 10, 99: 25})  # 10 at up to 101, and 15 more at up to 99
            ```
        """
        if id is None:
            id = self._fresh_id(side)
        rungs = sorted(steps.items(), reverse=side == "buy")
        totals = [0, *(positive(total, f"an amount of the ladder {id!r}") for _, total in rungs)]
        if not rungs or totals != sorted(totals):
            raise InputError(f"ladder {id!r}: it needs steps whose amounts grow as the price improves")

        orders = []
        for number, (limit, _) in enumerate(rungs, 1):
            added = totals[number] - totals[number - 1]
            orders.append(self.place(side, instrument, limit=limit, quantity=added, id=f"{id}#{number}", **details))
        return orders

    def _fresh_id(self, side: str) -> str:
        number = len(self.orders) + 1
        while f"{side[:1]}{number}" in self.orders:
            number += 1
        return f"{side[:1]}{number}"

    def amend(self, id: str, **changes: object) -> Order:
        """Change an order. It keeps its id and its place in the book.

        Args:
            id: The order's id.
            **changes: A new `limit`, `quantity`, `conditions`, `account`, `duration` or `data`.

        Returns:
            The order as it now is.

        Raises:
            InputError: There is no such order, a value is not valid, or the field cannot be amended.
        """
        fixed = changes.keys() - _AMENDABLE
        if fixed:
            names = ", ".join(sorted(fixed))
            raise InputError(f"order {id!r}: {names} cannot be amended; cancel it and submit another")
        conditions = changes.get("conditions")
        if isinstance(conditions, Iterable):
            changes["conditions"] = tuple(conditions)
        self.orders[id] = _changed(self.order(id), changes)
        return self.orders[id]

    def cancel(self, *ids: str) -> None:
        """Take orders out of the book, and out of the conditions that name them.

        Args:
            *ids: The orders' ids.

        Raises:
            InputError: There is no such order, or a linked order would be left without its parent.
        """
        gone = {self.order(id).id for id in ids}
        remaining = [condition.without(gone) for condition in self.conditions]
        self.conditions = [condition for condition in remaining if condition]
        for id in gone:
            del self.orders[id]

    def order(self, id: str) -> Order:
        """Look an order up.

        Args:
            id: The order's id.

        Returns:
            The order.

        Raises:
            InputError: There is no such order.
        """
        if id not in self.orders:
            raise InputError(f"there is no order {id!r} in the book")
        return self.orders[id]

    def require(self, condition: Condition) -> None:
        """Add a condition that spans orders.

        Args:
            condition: Such as `OneCancelsOther` or `PositionLimit`. What it names need not be in the book yet.

        Raises:
            InputError: It is not a `Condition`.

        Example:
            ```python
            book.require(od.PositionLimit("fund", 100))
            ```
        """
        if not isinstance(condition, Condition):
            raise InputError(f"{condition!r} is not a Condition")
        self.conditions.append(condition)

    def all_conditions(self) -> Iterator[tuple[str, Condition, Sequence[Order]]]:
        """Go through the conditions on single orders, and then those that span orders.

        Yields:
            A name that no other has, the condition, and the orders that it covers.

        Raises:
            InputError: A condition names an order or an instrument that is not in the book.
        """
        self.conditions = [condition.resolved(self) for condition in self.conditions]
        found: list[tuple[str, Condition, Sequence[Order]]] = []
        for order in self.orders.values():
            for condition in order.conditions:
                found.append((f"{condition.kind}:{order.id}", condition, [order]))
        for condition in self.conditions:
            found.append((condition.kind, condition, condition.select(self.orders)))

        seen: Counter[str] = Counter()
        for name, condition, orders in found:
            seen[name] += 1
            if seen[name] > 1:
                name = f"{name} ({seen[name]})"
            yield name, condition, orders

    def conditioned_ids(self) -> set[str]:
        """The ids of the orders under a condition that can bind."""
        ids: set[str] = set()
        for _, condition, orders in self.all_conditions():
            if condition.can_bind(orders):
                ids.update(order.id for order in orders)
        return ids

    def copy(self, **terms: object) -> Book:
        """Make a copy that can be changed without changing this book.

        Args:
            **terms: Terms to change in the copy. One that is `None` stays as it is.

        Returns:
            The copy.

        Raises:
            InputError: A term is unknown, or its value is out of range.

        Example:
            ```python
            od.clear(book.copy(lot=10))
            ```
        """
        twin = copy.copy(self)
        twin.terms = _changed_terms(self.terms, terms)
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
        origin = self.origin
        words = [f"{part}" for part in (origin.underlying, origin.expiry) if part]
        if origin.chain and self.terms.quote_date:
            words.append(f"on {self.terms.quote_date}")
        return " ".join(words) or origin.file or "book"

    def __repr__(self) -> str:
        title = "" if self.title == "book" else f" {self.title}"
        return f"<Book{title}: {len(self.orders)} orders on {len(self.listings)} instruments>"

    def table(self) -> Table:
        """The orders, one a row."""
        rows = []
        for order in self.orders.values():
            kinds = ", ".join(condition.kind for condition in order.conditions)
            rows.append((order.id, order.side, order.what, order.quantity, order.limit, order.account, kinds or None))
        table = Table("Orders", ("id", "side", "instrument", "quantity", "limit", "account", "conditions"), rows)
        return with_data(table, [order.data for order in self.orders.values()])


def _changed_terms(old: Terms, changes: Mapping[str, object]) -> Terms:
    unknown = sorted(changes.keys() - set(TERMS))
    if unknown:
        raise InputError(f"unknown term {unknown[0]!r}; the terms are {', '.join(TERMS)}")
    with noting_reads(None):  # to copy a term is not to read it
        return _changed(old, {name: value for name, value in changes.items() if value is not None})


def _changed(old: _Checked, changes: Mapping[str, object]) -> _Checked:
    """`replace`, for values whose types are not known yet. Both classes check them when they are made."""
    make: Callable[..., _Checked] = replace
    return make(old, **changes)


def _price(value: Number | None, what: str) -> float | None:
    if value is None:
        return None
    return float(finite(value, what))
