"""The best bid and ask that a book supports for any payoff."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Final

from pyomo.core.base.var import VarData

from optdsl.api.result import Result
from optdsl.backends.engine import Engine
from optdsl.market.book import Book
from optdsl.market.details import Quote
from optdsl.market.instruments import Contract, Instrument, Package, spell
from optdsl.market.orders import Order
from optdsl.mechanisms.options.quoter import Quoter, quoting
from optdsl.model.blocks.model import Model
from optdsl.optimiser.session import Progress
from optdsl.util.clock import OutOfTime
from optdsl.util.tables import Table, cell
from optdsl.util.tolerances import FEASIBLE

_COLUMNS: Final = ("instrument", "bid", "best_bid", "best_ask", "ask")


@dataclass(frozen=True, repr=False)
class Quotes(Result):
    """The book's own match, with `quotes` and `frontier`. `quotes[instrument]` is its best bid and best ask."""

    def __getitem__(self, instrument: Instrument | str) -> tuple[float | None, float | None]:
        if isinstance(instrument, Instrument):
            names = [name for name, listing in self.book.listings.items() if listing.instrument == instrument]
            names.append(instrument.label)
        else:
            names = [instrument]
        for quote in self.quotes:
            if quote["instrument"] in names:
                return quote["best_bid"], quote["best_ask"]
        raise KeyError(f"{instrument} was not quoted")

    @property
    def headline(self) -> str:
        title = "the book" if self.book.title == "book" else self.book.title
        return f"Quotes from {title}, whose own match makes {cell(self.objective)}"

    def table(self) -> Table:
        rows = [[quote[column] for column in _COLUMNS] for quote in self.quotes]
        return Table("Quotes", [column.replace("_", " ") for column in _COLUMNS], rows)


def quote_model(
    model: Model, engine: Engine, result: Result, instruments: Sequence[Instrument] | None, progress: Progress = None
) -> Quotes:
    """Quote these payoffs on a solved model, or else all that its book lists. Its solution is left as it was."""
    wanted = _all_payoffs(result.book) if instruments is None else list(instruments)
    orders = _orders_by_payoff(result.book, wanted)
    quotes = []
    frontier: list[str] = []
    with _keeping_solution(model), engine.clock.running(), contextlib.suppress(OutOfTime):
        if wanted:
            with quoting(model, engine, [payoff.as_legs() for payoff in wanted]) as quoter:
                for place, payoff in enumerate(wanted):
                    quote = _quote(quoter, place, payoff, orders[payoff])
                    quotes.append(quote)
                    frontier += _on_frontier(quote, orders[payoff])
                    if progress and quoter.run.generating:
                        progress(f"quoted {len(quotes)} of {len(wanted)}")

    result = result.but(tables=(), notes=_spread_notes(quotes)).adding(quotes=quotes, frontier=frontier)
    if len(quotes) < len(wanted):
        warning = f"Time ran out after {len(quotes)} of {len(wanted)} quotes."
        result = result.but(status="feasible").adding(warnings=[warning])
    return Quotes(**vars(result))


def _payoff_of(order: Order) -> Instrument:
    instrument, weight = order.legs[0]
    if len(order.legs) == 1 and weight == 1:
        return instrument
    return Package(order.legs)


def _all_payoffs(book: Book) -> list[Instrument]:
    """What the book lists, and the packages of its orders: the frontier needs each order's own payoff."""
    packages: dict[Instrument, None] = {}
    for order in book.orders.values():
        payoff = _payoff_of(order)
        if payoff is not order.legs[0][0]:
            packages[payoff] = None
    return [*(listing.instrument for listing in book.listings.values()), *packages]


def _orders_by_payoff(book: Book, wanted: list[Instrument]) -> dict[Instrument, list[Order]]:
    orders: dict[Instrument, list[Order]] = {payoff: [] for payoff in wanted}
    for order in book.orders.values():
        if order.quantity:
            orders.get(_payoff_of(order), []).append(order)
    return orders


@contextlib.contextmanager
def _keeping_solution(model: Model) -> Iterator[None]:
    variables: list[VarData] = []
    if hasattr(model, "offset"):
        variables = [model.offset, *(order.fill for order in model.orders.values())]
    values = [variable.value for variable in variables]
    yield
    for variable, value in zip(variables, values):
        variable.set_value(value, skip_validation=True)


def _quote(quoter: Quoter, place: int, payoff: Instrument, orders: list[Order]) -> Quote:
    bid = _best(orders, "buy")
    ask = _best(orders, "sell")
    kind = "package" if isinstance(payoff, Package) else "other"
    underlying = None
    strike = None
    if isinstance(payoff, Contract):
        kind = payoff.kind
        underlying = spell(payoff.underlying)
        strike = payoff.strike
    return {
        "instrument": payoff.label,
        "type": kind,
        "underlying": underlying,
        "strike": strike,
        "bid": _limit_of(bid),
        "ask": _limit_of(ask),
        "best_bid": quoter.price(place, -1, bid),
        "best_ask": quoter.price(place, 1, ask),
    }


def _best(orders: list[Order], side: str) -> Order | None:
    on_side = [order for order in orders if order.side == side]
    return max(on_side, key=lambda order: order.sign * (order.limit or 0), default=None)


def _limit_of(order: Order | None) -> float | None:
    if order is None:
        return None
    return float(order.limit or 0)


def _on_frontier(quote: Quote, orders: list[Order]) -> Iterator[str]:
    """An order is on the frontier unless other orders together offer its payoff at a better price."""
    for order in orders:
        best = quote["best_bid"] if order.side == "buy" else quote["best_ask"]
        if best is None or order.sign * ((order.limit or 0) - best) >= -FEASIBLE * abs(best):
            yield order.id


def _spread(bid: float | None, ask: float | None) -> float | None:
    if bid is None or ask is None:
        return None
    return ask - bid


def _spread_notes(quotes: list[Quote]) -> list[str]:
    """How much the whole book tightens the spreads, over the payoffs that have both."""
    listed = []
    best = []
    for quote in quotes:
        as_listed = _spread(quote["bid"], quote["ask"])
        at_best = _spread(quote["best_bid"], quote["best_ask"])
        if as_listed is not None and at_best is not None:
            listed.append(as_listed)
            best.append(at_best)
    if sum(listed) <= 0:
        return []
    return [f"The mean spread is {sum(listed) / len(listed):.4g} as listed, and {sum(best) / len(best):.4g} at best."]
