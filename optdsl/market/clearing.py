"""What a clearing decided, as plain data."""

from __future__ import annotations

from collections import ChainMap, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Literal, Self

from optdsl.market.book import Book
from optdsl.market.conditions import Outcome
from optdsl.market.data import NO_DATA, Data, thawed
from optdsl.market.details import KnownDetails
from optdsl.market.groups import Basis
from optdsl.market.instruments import Instrument
from optdsl.market.listings import Listing, name_in
from optdsl.market.orders import Order
from optdsl.market.replication import Replication
from optdsl.util.numbers import tidy
from optdsl.util.output import Json
from optdsl.util.tables import Table


@dataclass(frozen=True)
class StageRecord:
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
        with suppress(KeyError):
            if isinstance(key, Instrument):
                return name_in(self.listings, key)
            return key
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
    """One order's fill, in the instrument that it asked for."""

    id: str
    account: str | None
    side: str
    instrument: str
    fill: float
    limit: float | None
    price: float | None
    cash: float | None
    """What the trader receives for it; negative if they pay. In a batch, units of the asset that pays."""
    cash_leg: float | None = None
    """Auctions: the part of `cash` that settles the cash inside the instrument, such as a put's strike."""
    data: Data = field(default=NO_DATA, kw_only=True, repr=False)
    """The order's own."""

    @classmethod
    def at(cls, order: Order, fill: float, price: float | None, cash_leg: float | None = None) -> Trade:
        limit = None if order.limit is None else float(order.limit)
        cash = None if price is None else tidy((cash_leg or 0) - order.sign * fill * price, abs(fill * price))
        return cls(order.id, order.account, order.side, order.what, fill, limit, price, cash, cash_leg, data=order.data)

    def row(self) -> tuple[object, ...]:
        return tuple(getattr(self, name) for name in TRADE_COLUMNS)

    def to_dict(self) -> dict[str, object]:
        stated = {name: value for name, value in zip(TRADE_COLUMNS, self.row()) if value is not None}
        if self.data:
            return {**stated, "data": thawed(self.data)}
        return stated


TRADE_COLUMNS = tuple(own.name for own in fields(Trade) if not own.kw_only)


@dataclass(frozen=True, repr=False)
class Clearing(KnownDetails):
    """What a clearing decided, as plain data. A part's `faults` and `conclude` are given one.

    `details` holds what only one mechanism has, such as `offset`. Each can also be read as an attribute.
    """

    book: Book
    mechanism: str
    status: Literal["optimal", "feasible"]
    objective: float
    bound: float | None
    fills: Mapping[str, float]
    """Units filled, by order id. Every order has an entry."""
    prices: Mapping[str, float] = field(default_factory=dict)
    details: Mapping[str, object] = field(default_factory=dict)
    trades: Sequence[Trade] = ()
    stages: Sequence[StageRecord] = ()
    formulation: str = "default"
    measure: str = "objective"
    """What the objective is: profit, value or volume."""
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    tables: Sequence[Table] = ()
    created: Mapping[str, Instrument] = field(default_factory=dict)
    """Instruments that have a price, though the book does not declare them."""
    seconds: Mapping[str, float] = field(default_factory=dict, compare=False)
    rules: Sequence[str] = ()
    """The names of the rules that it was cleared under."""
    pricing: str | None = None
    custom: Sequence[str] = ()
    """Those of its rules and its pricing that are a user's own."""
    replications: Sequence[Replication] | None = field(default=None, compare=False)
    """The mechanism's own replication rules, if it rewrites instruments into atoms."""
    known: dict[str, Basis] = field(default_factory=dict, compare=False)
    settings: Mapping[str, Mapping[str, Json]] = field(default_factory=dict, kw_only=True)
    """For each rule that was added and each part that is a user's own, the `type` and the fields that make it again."""
    parts: Sequence[Mapping[str, Json]] = field(default=(), kw_only=True)
    """Each rule, each stage and the pricing, with its settings."""
    plugin: bool = field(default=False, kw_only=True)
    """Whether its mechanism is a plugin's, which a check must then have."""

    def __post_init__(self) -> None:
        prices = self.__dict__["prices"] = Prices(self.prices)
        created = {name: Listing(instrument) for name, instrument in self.created.items()}
        prices.listings = ChainMap(self.book.listings, created)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.measure} {self.objective}, {self.status}>"

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "known": {}, "replications": self.replications and ()}

    @property
    def basis(self) -> Basis:
        """What its orders are weights on, and their groups."""
        basis = self.known.get("basis")
        if basis is None or basis.book is not self.book or basis.replications != self.replications:
            basis = self.known["basis"] = Basis(self.book, self.replications)
        return basis

    @property
    def by_value(self) -> bool:
        """Whether its orders swap one asset for another, as in a batch."""
        return any(order.against for order in self.book.orders.values())

    def adding(self, *, notes: Iterable[str] = (), warnings: Iterable[str] = (), **details: object) -> Self:
        """A copy with more details, notes and warnings."""
        more = {"notes": [*self.notes, *notes], "warnings": [*self.warnings, *warnings]}
        return self.but(details={**self.details, **details}, **more)

    def with_details(self, details: Mapping[str, object]) -> Self:
        """A copy with more details, whose names are not known beforehand."""
        return self.but(details={**self.details, **details})

    def __getattr__(self, name: str) -> object:
        try:
            return self.__dict__["details"][name]
        except KeyError:
            raise AttributeError(f"this result has no {name!r}") from None

    def but(self, **changes: object) -> Self:
        """A copy with these fields changed."""
        changed: Callable[..., Self] = replace  # a subclass has more fields
        return changed(self, **changes)

    def outcome(self) -> Outcome:
        received = {id: self._received(self.book.orders[id], fill) for id, fill in self.fills.items() if fill}
        return Outcome(self.fills, received)

    def _received(self, order: Order, fill: float) -> dict[str, float]:
        if not order.against:
            return {leg.label: order.sign * fill * float(weight) for leg, weight in order.legs}
        units = {}
        for legs, sign in ((order.legs, order.sign), (order.against, -order.sign)):
            value = fill if order.by_value else fill * self.prices[order.legs[0][0].label]
            value *= 1 if legs is order.legs else (1 - (self.book.terms.fee or 0)) ** sign
            total = sum(weight for _, weight in legs)
            units.update({leg.label: sign * value * float(w / total) / self.prices[leg.label] for leg, w in legs})
        return units

    def to_dict(self) -> dict[str, object]:
        """The result as one entry of a result file's `markets`."""
        origin = self.book.origin
        return {
            "mechanism": self.mechanism,
            "formulation": self.formulation,
            "rules": list(self.rules),
            "pricing": self.pricing,
            **({"custom": list(self.custom)} if self.custom else {}),
            **({"plugin": True} if self.plugin else {}),
            **({"settings": dict(self.settings)} if self.settings else {}),
            **({"parts": list(self.parts)} if self.parts else {}),
            **_whence(self.book),
            "terms": self.book.terms.given(),
            "status": self.status,
            "measure": self.measure,
            "objective": self.objective,
            "bound": self.bound,
            "fills": {id: fill for id, fill in self.fills.items() if fill},
            **({"prices": dict(self.prices)} if self.prices or self.mechanism != "options" else {}),
            **self.details,
            "trades": [trade.to_dict() for trade in self.trades],
            "stages": [asdict(stage) for stage in self.stages],
            "skipped": dict(origin.skipped),
            "notes": [*origin.notes, *self.notes],
            "warnings": list(self.warnings),
            "seconds": dict(self.seconds),
        }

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
    """A market that could not be cleared."""

    book: Book
    error: str
    bad_input: bool = False
    status = "error"

    def to_dict(self) -> dict[str, object]:
        return {**_whence(self.book), "terms": self.book.terms.given(), "status": self.status, "error": self.error}


def _whence(book: Book) -> dict[str, object]:
    where = {"file": book.origin.file, "underlying": book.origin.underlying, "expiry": book.origin.expiry}
    return {key: value and str(value) for key, value in where.items() if value or book.origin.chain}
