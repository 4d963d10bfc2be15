"""The best bid and ask that a book supports for any payoff."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Final

from pyomo.core.base.var import VarData

from optdsl.api.result import Result
from optdsl.backends.engine import Engine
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
            listed = (name for name, x in self.book.listings.items() if x.instrument == instrument)
            names = [instrument.label, *listed]
        for quote in self.quotes:
            if quote["instrument"] in ([instrument] if isinstance(instrument, str) else names):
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
    book = result.book
    listed = [listing.instrument for listing in book.listings.values()]
    wanted = list(instruments if instruments is not None else listed)
    if instruments is None:  # the frontier needs each order's own payoff
        wanted += {Package(o.legs): None for o in book.orders.values() if len(o.legs) > 1 or o.legs[0][1] != 1}
    orders: dict[Instrument, list[Order]] = {instrument: [] for instrument in wanted}
    for order in book.orders.values():
        plain = len(order.legs) == 1 and order.legs[0][1] == 1
        if order.quantity:
            orders.get(order.legs[0][0] if plain else Package(order.legs), []).append(order)
    quotes = []
    frontier = list[str]()
    x = [variable.value for variable in _variables(model)]
    with engine.clock.running(), contextlib.suppress(OutOfTime):
        if wanted:
            with quoting(model, engine, [instrument.as_legs() for instrument in wanted]) as quoter:
                for quote in _each(quoter, wanted, orders):
                    quotes.append(quote)
                    frontier += _on_frontier(quote, orders[wanted[len(quotes) - 1]])
                    if progress and quoter.run.generating:
                        progress(f"quoted {len(quotes)} of {len(wanted)}")
    for variable, value in zip(_variables(model), x):
        variable.set_value(value, skip_validation=True)
    fields = {**vars(result), "details": {**result.details, "quotes": quotes, "frontier": frontier}, "tables": ()}
    fields["notes"] = [*_tightening(quotes)]
    if len(quotes) < len(wanted):
        fields["status"] = "feasible"
        fields["warnings"] = [*result.warnings, f"Time ran out after {len(quotes)} of {len(wanted)} quotes."]
    return Quotes(**fields)


def _variables(model: Model) -> list[VarData]:
    if hasattr(model, "offset"):
        return [model.offset, *(own.fill for own in model.orders.values())]
    return []


def _each(quoter: Quoter, wanted: list[Instrument], orders: dict[Instrument, list[Order]]) -> Iterator[Quote]:
    for k, instrument in enumerate(wanted):
        ranked = sorted(orders[instrument], key=lambda order: -order.sign * (order.limit or 0))
        bid, ask = (next((order for order in ranked if order.side == side), None) for side in ("buy", "sell"))
        contract = instrument if isinstance(instrument, Contract) else None
        yield {
            "instrument": instrument.label,
            "type": contract.kind if contract else "package" if isinstance(instrument, Package) else "other",
            "underlying": spell(contract.underlying) if contract else None,
            "strike": contract.strike if contract else None,
            "bid": float(bid.limit or 0) if bid else None,
            "ask": float(ask.limit or 0) if ask else None,
            "best_bid": quoter.price(k, -1, bid),
            "best_ask": quoter.price(k, 1, ask),
        }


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


def _tightening(quotes: list[Quote]) -> Iterator[str]:
    spreads = ((_spread(q["bid"], q["ask"]), _spread(q["best_bid"], q["best_ask"])) for q in quotes)
    both = [(listed, best) for listed, best in spreads if listed is not None and best is not None]
    quoted = sum(listed for listed, _ in both)
    best = sum(best for _, best in both)
    if quoted > 0:
        yield f"The mean spread is {quoted / len(both):.4g} as listed, and {best / len(both):.4g} at best."
