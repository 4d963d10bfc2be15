"""What a clearing decided, as plain data."""

from __future__ import annotations

from collections import ChainMap, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Literal, Self

from optdsl.market.book import Book
from optdsl.market.data import NO_DATA, Data, thawed
from optdsl.market.details import KnownDetails
from optdsl.market.fields import set_fields
from optdsl.market.groups import Basis
from optdsl.market.instruments import Instrument
from optdsl.market.listings import Listing, name_in
from optdsl.market.orders import Order, Outcome
from optdsl.market.replication import Replication
from optdsl.util.numbers import tidy, tidy_money
from optdsl.util.output import Json
from optdsl.util.tables import Table


@dataclass(frozen=True)
class StageRecord:
    """How one stage ended: the value reached, the bound on it, and whether it is proved the best."""

    name: str
    value: float
    bound: float | None
    proved: bool
    solver: str
    seconds: float
    sense: Literal["max", "min"] = "max"


class Prices(dict[str, float]):
    """Prices by name. An instrument can stand for its name."""

    listings: Mapping[str, Listing]

    def _name(self, key: object) -> object:
        """The name of a listed instrument. Any other key is left as it is."""
        if not isinstance(key, Instrument):
            return key
        try:
            return name_in(self.listings, key)
        except KeyError:
            return key

    def __missing__(self, key: object) -> float:
        name = self._name(key)
        if isinstance(name, str) and name in self:
            return self[name]
        raise KeyError(key)

    def __contains__(self, key: object) -> bool:
        return super().__contains__(self._name(key))

    def get(self, key: str | Instrument, default: float | None = None) -> float | None:  # type: ignore[override]
        name = self._name(key)
        if isinstance(name, str) and name in self:
            return self[name]
        return default


@dataclass(frozen=True)
class Trade:
    """One order's fill, in the instrument that it asked for.

    A result's `trades` has one for each order that fills.

    Attributes:
        id: The order's id.
        account: The order's account.
        side: "buy" or "sell".
        instrument: The order's legs, as text.
        fill: The units that it traded; for an order by value, the value.
        limit: The order's limit. A market order has none.
        price: The net price of one unit, if the pricing gives one.
        cash: What the trader receives for it; negative if they pay. In a batch, units of the asset that pays.
        cash_leg: Auctions: the part of `cash` that settles the cash inside the instrument, such as a put's strike.
        data: The order's `data`.

    Example:
        ```python
        for trade in od.clear(book).trades:
            print(trade.id, trade.side, trade.fill, trade.instrument, "at", trade.price)
        ```
    """

    id: str
    account: str | None
    side: str
    instrument: str
    fill: float
    limit: float | None
    price: float | None
    cash: float | None
    cash_leg: float | None = None
    data: Data = field(default=NO_DATA, kw_only=True, repr=False)

    @classmethod
    def at(cls, order: Order, fill: float, price: float | None, cash_leg: float | None = None) -> Trade:
        """Make the trade of an order, and work out its cash.

        Args:
            order: The order.
            fill: The units that it trades.
            price: The net price of one unit. With `None`, the trade has no cash either.
            cash_leg: What the trader receives for the cash inside the instrument.

        Returns:
            The trade.
        """
        limit = None if order.limit is None else float(order.limit)
        cash = None
        if price is not None:
            paid = order.sign * fill * price
            cash = tidy_money((cash_leg or 0) - paid, abs(paid))
        return cls(order.id, order.account, order.side, order.what, fill, limit, price, cash, cash_leg, data=order.data)

    def row(self) -> tuple[object, ...]:
        """Its fields, but for `data`, as a row of a table."""
        return tuple(getattr(self, name) for name in TRADE_COLUMNS)

    def to_dict(self) -> dict[str, object]:
        """The trade as a result file has it, without the fields that are `None`."""
        stated = {name: value for name, value in zip(TRADE_COLUMNS, self.row()) if value is not None}
        if self.data:
            stated["data"] = thawed(self.data)
        return stated


TRADE_COLUMNS = tuple(column.name for column in fields(Trade) if not column.kw_only)


@dataclass(frozen=True, repr=False)
class Clearing(KnownDetails):
    """What a clearing decided, as plain data. A part's `faults` and `conclude` are given one.

    The `Result` of `od.clear` is a clearing too. A clearing cannot change: `adding` and `but` give changed copies.

    Attributes:
        book: The book that was cleared.
        mechanism: The name of the mechanism.
        status: `optimal` if it is proved the best; `feasible` if it is valid, but not proved.
        objective: The value of what was optimised, which `measure` names.
        bound: What the objective is proved not to pass, if anything.
        fills: Units filled, by order id. Every order has an entry.
        prices: Uniform prices, by name or by instrument. It is empty if the mechanism has none.
        details: What only some mechanisms have, such as `offset`. Each can also be read as an attribute.
        trades: One for each order that fills.
        stages: How each stage ended, in the order in which they were solved.
        formulation: The name of the formulation.
        measure: What the objective is: profit, value or volume.
        notes: Sentences for the report.
        warnings: Sentences for the report, on what may not be as the user meant.
        tables: Tables that parts add to the report.
        created: Instruments that have a price, though the book does not declare them.
        seconds: The time taken to build, solve and check.
        rules: The names of the rules that it was cleared under.
        pricing: The name of the pricing.
        custom: Those of its rules and its pricing that are a user's own.
        replications: The mechanism's own replication rules, if it rewrites instruments into atoms.
        known: Keeps `basis` once it is worked out. Copies share it.
        settings: For each rule that was added and each part that is a user's own, the `type` and the fields that make
            it again.
        parts: Each rule, each stage and the pricing, with its settings.
        plugin: Whether its mechanism is a plugin's, which a check must then have.

    Example:
        ```python
        def faults(self, result):
            for id, fill in result.fills.items():
                if fill > 100:
                    yield f"order {id} of {result.book.orders[id].owner} is over the cap"
        ```
    """

    book: Book
    mechanism: str
    status: Literal["optimal", "feasible"]
    objective: float
    bound: float | None
    fills: Mapping[str, float]
    prices: Mapping[str, float] = field(default_factory=dict)
    details: Mapping[str, object] = field(default_factory=dict)
    trades: Sequence[Trade] = ()
    stages: Sequence[StageRecord] = ()
    formulation: str = "default"
    measure: str = "objective"
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    tables: Sequence[Table] = ()
    created: Mapping[str, Instrument] = field(default_factory=dict)
    seconds: Mapping[str, float] = field(default_factory=dict, compare=False)
    rules: Sequence[str] = ()
    pricing: str | None = None
    custom: Sequence[str] = ()
    replications: Sequence[Replication] | None = field(default=None, compare=False)
    known: dict[str, Basis] = field(default_factory=dict, compare=False)
    settings: Mapping[str, Mapping[str, Json]] = field(default_factory=dict, kw_only=True)
    parts: Sequence[Mapping[str, Json]] = field(default=(), kw_only=True)
    plugin: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        prices = Prices(self.prices)
        created = {name: Listing(instrument) for name, instrument in self.created.items()}
        prices.listings = ChainMap(self.book.listings, created)
        set_fields(self, prices=prices)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.measure} {self.objective}, {self.status}>"

    def __getstate__(self) -> dict[str, object]:
        """A user's replication rules may not pickle, so they are left behind, with the basis that holds them."""
        return {**self.__dict__, "known": {}, "replications": self.replications and ()}

    @property
    def basis(self) -> Basis:
        """What its orders are weights on, and their groups."""
        basis = self.known.get("basis")
        if basis is None or basis.book is not self.book or basis.replications != self.replications:
            basis = Basis(self.book, self.replications)
            self.known["basis"] = basis
        return basis

    @property
    def by_value(self) -> bool:
        """Whether its orders swap one asset for another, as in a batch."""
        return any(order.against for order in self.book.orders.values())

    def adding(self, *, notes: Iterable[str] = (), warnings: Iterable[str] = (), **details: object) -> Self:
        """Add to a result, as a part does in `conclude`.

        Args:
            notes: Sentences for the report.
            warnings: Sentences that the report marks as warnings.
            **details: Figures for the result file. One with a name that is taken replaces the old one.

        Returns:
            A copy that has them.

        Example:
            ```python
            def conclude(self, run, found, result):
                return result.adding(largest=max(result.fills.values()), notes=["Fills were capped."])
            ```
        """
        return self.but(
            details={**self.details, **details},
            notes=[*self.notes, *notes],
            warnings=[*self.warnings, *warnings],
        )

    def with_details(self, details: Mapping[str, object]) -> Self:
        """Add details whose names are not known beforehand, and so might clash with the keywords of `adding`.

        Args:
            details: Figures for the result file, by name.

        Returns:
            A copy that has them.
        """
        return self.but(details={**self.details, **details})

    def __getattr__(self, name: str) -> object:
        try:
            # While it is being unpickled it has no fields, and `self.details` would call this method again.
            return self.__dict__["details"][name]
        except KeyError:
            raise AttributeError(f"this result has no {name!r}") from None

    def but(self, **changes: object) -> Self:
        """Change fields of a result. Nothing is worked out again, and nothing is audited.

        Args:
            **changes: The new value of each field.

        Returns:
            A copy that has them.
        """
        changed: Callable[..., Self] = replace  # a subclass has more fields
        return changed(self, **changes)

    def outcome(self) -> Outcome:
        """The fills, and the units that each order's owner got and gave, for a condition to judge."""
        received = {id: self._received(self.book.orders[id], fill) for id, fill in self.fills.items() if fill}
        return Outcome(self.fills, received)

    def _received(self, order: Order, fill: float) -> dict[str, float]:
        sign = order.sign
        if not order.against:
            return {leg.label: sign * fill * float(weight) for leg, weight in order.legs}

        # A swap trades equal values, but for the fee: a buyer gives more than that, and a seller gets less.
        value = fill
        if not order.by_value:
            asset, _ = order.legs[0]
            value = fill * self.prices[asset.label]
        kept = 1 - (self.book.terms.fee or 0)
        payment = value * kept**-sign

        units = {}
        for legs, received in ((order.legs, sign * value), (order.against, -sign * payment)):
            total = sum(weight for _, weight in legs)
            for leg, weight in legs:
                units[leg.label] = received * float(weight / total) / self.prices[leg.label]
        return units

    def to_dict(self) -> dict[str, object]:
        """The result as one entry of a result file's `markets`."""
        origin = self.book.origin
        entry = {
            **self._how_cleared(),
            **_origin_keys(self.book),
            "terms": self.book.terms.given(),
            "status": self.status,
            "measure": self.measure,
            "objective": self.objective,
            "bound": self.bound,
            "fills": {id: fill for id, fill in self.fills.items() if fill},
        }
        if self.prices or self.mechanism != "options":
            entry["prices"] = dict(self.prices)
        return {
            **entry,
            **self.details,
            "trades": [trade.to_dict() for trade in self.trades],
            "stages": [asdict(stage) for stage in self.stages],
            "skipped": dict(origin.skipped),
            "notes": [*origin.notes, *self.notes],
            "warnings": list(self.warnings),
            "seconds": dict(self.seconds),
        }

    def _how_cleared(self) -> dict[str, object]:
        keys: dict[str, object] = {
            "mechanism": self.mechanism,
            "formulation": self.formulation,
            "rules": list(self.rules),
            "pricing": self.pricing,
        }
        if self.custom:
            keys["custom"] = list(self.custom)
        if self.plugin:
            keys["plugin"] = True
        if self.settings:
            keys["settings"] = dict(self.settings)
        if self.parts:
            keys["parts"] = list(self.parts)
        return keys

    @property
    def volumes(self) -> dict[str, float]:
        """The units of each instrument that traders buy; or that they sell, if replication makes that more."""
        bought: dict[str, float] = defaultdict(float)
        sold: dict[str, float] = defaultdict(float)
        for received in self.outcome().received.values():
            for name, units in received.items():
                bought[name] += max(units, 0)
                sold[name] += max(-units, 0)
        return {name: tidy(max(units, sold[name])) for name, units in bought.items()}


@dataclass(frozen=True)
class Failure:
    """A market that could not be cleared. In a run of many, it stands in the place of that market's result.

    Attributes:
        book: The market.
        error: Why, as a message for the user.
        bad_input: Whether the fault lies in what the user gave.
        status: Always "error".
    """

    book: Book
    error: str
    bad_input: bool = False
    status = "error"

    def to_dict(self) -> dict[str, object]:
        """The failure as one entry of a result file's `markets`."""
        return {**_origin_keys(self.book), "terms": self.book.terms.given(), "status": self.status, "error": self.error}


def _origin_keys(book: Book) -> dict[str, object]:
    """Which market it is. One from an option chain has every key, even where the file does not tell."""
    origin = book.origin
    keys: dict[str, object] = {}
    for key, value in (("file", origin.file), ("underlying", origin.underlying), ("expiry", origin.expiry)):
        if value:
            keys[key] = str(value)
        elif origin.chain:
            keys[key] = value
    if origin.columns:
        keys["columns"] = dict(origin.columns)
    return keys
