"""What a clearing decided, as plain data."""

from __future__ import annotations

from collections import ChainMap, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Literal, Self

from optdsl.market.book import Book, Origin
from optdsl.market.boxes import box_lines
from optdsl.market.conditions import Outcome
from optdsl.market.data import NO_DATA, Data, thawed, with_data
from optdsl.market.details import KnownDetails
from optdsl.market.groups import Basis
from optdsl.market.instruments import Asset, Instrument
from optdsl.market.listings import NATIVE, Listing, name_in
from optdsl.market.markets import skipped_lines
from optdsl.market.orders import Order
from optdsl.market.replication import Replication
from optdsl.util.numbers import tidy
from optdsl.util.output import Json
from optdsl.util.tables import SHOWN_ROWS, Table, Tabular, cell

_SHOWN_PRICES = 200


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
class Clearing(KnownDetails, Tabular):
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

    def shown(self, figure: float, measure: str | None = None) -> str:
        """A value or a score as a report has it: in whole tokens, where the book's file gives decimals."""
        origin = self.book.origin
        terms = self.book.terms
        measure = measure or self.measure
        if measure == "score" and terms.protocol == "cow":
            return NATIVE.show(figure)
        token = origin.denominations.get(terms.reference or "") if measure in ("value", "score") else None
        if token:
            return token.show(figure)
        return cell(figure)

    @property
    def headline(self) -> str:
        bound = "no bound" if self.bound is None else f"bound {self.shown(self.bound)}"
        proof = "optimal" if self.status == "optimal" else f"feasible, not proved optimal ({bound})"
        figure = f"{self.measure} {self.shown(self.objective)}, {proof}"
        if self.book.origin == Origin():
            return figure[:1].upper() + figure[1:]
        return f"{self.book.title}: {figure}"

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.headline}>"

    def table(self) -> Table:
        """The trades."""
        return with_data(self._trades(), [trade.data for trade in self.trades])

    def _trades(self) -> Table:
        columns = [name.replace("_", " ") for name in TRADE_COLUMNS]
        rows = [trade.row() for trade in self.trades]
        if self.replications is None:
            return Table("Trades", columns, rows)
        premiums = (None if t.cash is None else tidy((t.cash_leg or 0) - t.cash, abs(t.cash)) for t in self.trades)
        return Table("Trades", [*columns, "premium paid"], [(*row, paid) for row, paid in zip(rows, premiums)])

    def _in_tokens(self, trade: Trade) -> Trade:
        own, other = map(self.book.origin.denomination, self.book.orders[trade.id].instruments)
        limit, price = (rate and rate * own.units / other.units for rate in (trade.limit, trade.price))
        fill = trade.fill / own.units
        cash = trade.cash and trade.cash / other.units
        return replace(trade, instrument=f"{own.name} for {other.name}", fill=fill, limit=limit, price=price, cash=cash)

    def _figures(self, stage: StageRecord) -> Iterator[object]:
        for figure in (stage.value, stage.bound):
            yield self.shown(figure, stage.name) if self.book.origin.denominations and figure is not None else figure

    def _reported(self) -> Table:
        """The main table as a report has it. A subclass's need not be of trades."""
        if not self.book.origin.denominations and self.replications is None:
            return self.table()
        trades = self._trades()
        if self.book.origin.denominations:
            trades = replace(trades, rows=[self._in_tokens(trade).row() for trade in self.trades])
        if self.replications is not None:  # the cash includes any strike, which is not what a trader looks for
            has_options = any(not isinstance(own.instrument, Asset) for own in self.book.listings.values())
            columns = [*trades.columns[:-3], "premium paid" if has_options else "paid"]
            trades = Table(trades.title, columns, [(*row[:-3], row[-1]) for row in trades.rows])
        return with_data(trades, [trade.data for trade in self.trades])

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

    def _instruments(self) -> Table:
        origin = self.book.origin
        volumes = self.volumes
        per = origin.denomination(self.book.terms.reference or "").units
        rows = []
        for name in self.prices or volumes:
            own = origin.denomination(name)
            price = self.prices[name] * own.units / per if self.prices else None
            rows.append((own.name, price, volumes.get(name, 0.0) / own.units))
        return Table("Prices" if self.prices else "Volumes", ("instrument", "price", "volume"), rows, _SHOWN_PRICES)

    def _totals(self) -> Iterator[str]:
        """What a reader cannot count from a table that is cut short."""
        if len(self.trades) <= SHOWN_ROWS:
            return
        line = f"{len(self.trades):,} of {len(self.book.orders):,} orders trade"
        if self.measure != "volume" and "volume" in self.details:
            line += f", for a volume of {cell(self.details['volume'])}"
        yield f"{line}."

    def sections(self) -> Sequence[str | Table]:
        origin = self.book.origin
        warnings = (f"Warning: {warning}" for warning in self.warnings)
        parts: list[str | Table] = [self.headline, *self._totals(), *self.notes, *box_lines([self.book])]
        parts += [*warnings, *origin.notes]
        if self.prices or len(self.trades) > SHOWN_ROWS:
            parts.append(self._instruments())
        parts.append(self._reported())
        if self.status != "optimal":
            rows = [(s.name, *self._figures(s), "yes" if s.proved else "no") for s in self.stages]
            parts.append(Table("Stages", ("stage", "value", "bound", "proved"), rows))
        return [*parts, *self.tables, *skipped_lines(origin.skipped)]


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
