"""The report on one market: its headline, its prices and its trades."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from optdsl.market.book import Book
from optdsl.market.clearing import TRADE_COLUMNS, Clearing, Trade
from optdsl.market.data import with_data
from optdsl.market.instruments import Asset
from optdsl.market.listings import NATIVE, Origin
from optdsl.market.markets import skipped_lines
from optdsl.report.boxes import box_lines
from optdsl.util.numbers import tidy_money
from optdsl.util.tables import SHOWN_ROWS, Table, Tabular, cell
from optdsl.util.tolerances import DUST

_SHOWN_PRICES = 200


@dataclass(frozen=True, repr=False)
class ReportedClearing(Clearing, Tabular):
    """A clearing that prints as a report, and gives its trades as a table."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.headline}>"

    def shown(self, figure: float, measure: str | None = None) -> str:
        """A value or a score as a report has it: in whole tokens, where the book's file gives decimals.

        Args:
            figure: The number.
            measure: What it measures, such as `value` or `score`. By default, what the objective does.

        Returns:
            The text for it.
        """
        return figure_text(self.book, figure, measure or self.measure)

    @property
    def headline(self) -> str:
        """The objective's value, and whether it is proved."""
        if self.status == "optimal":
            proof = "optimal"
        elif self.bound is None:
            proof = "feasible, not proved optimal (no bound)"
        else:
            proof = f"feasible, not proved optimal (bound {self.shown(self.bound)})"

        line = f"{self.measure} {self.shown(self.objective)}, {proof}"
        if self.book.origin == Origin():
            return line[:1].upper() + line[1:]
        return f"{self.book.title}: {line}"

    def table(self) -> Table:
        """The trades."""
        return with_data(_trade_table(self), [trade.data for trade in self.trades])

    def sections(self) -> Sequence[str | Table]:
        """The lines and tables that a person reads."""
        origin = self.book.origin
        sections: list[str | Table] = [self.headline]
        sections += _totals(self)
        sections += self.notes
        sections += box_lines([self.book])
        sections += [f"Warning: {warning}" for warning in dict.fromkeys(self.warnings)]
        sections += origin.column_lines()
        sections += origin.notes
        if self.prices or len(self.trades) > SHOWN_ROWS:
            sections.append(_instrument_table(self))
        sections.append(self._main_table())
        if self.status != "optimal":
            sections.append(_stage_table(self))
        sections += self.tables
        sections += skipped_lines(origin.skipped)
        return sections

    def _main_table(self) -> Table:
        """`table`, as a person reads it. A subclass's need not be of trades."""
        has_tokens = bool(self.book.origin.denominations)
        has_atoms = self.replications is not None
        if not has_tokens and not has_atoms:
            return without_dust(self.table()) if self.book.origin.chain else self.table()

        table = _trade_table(self)
        if has_tokens:
            table = replace(table, rows=[_in_tokens(trade, self.book).row() for trade in self.trades])
        if has_atoms:
            table = _without_cash(table, self.book)
        return with_data(table, [trade.data for trade in self.trades])


def without_dust(table: Table) -> Table:
    """A chain's table for the screen. A sum of under a billionth is not money."""
    rows = [[0.0 if isinstance(value, float) and abs(value) < DUST else value for value in row] for row in table.rows]
    return replace(table, rows=rows)


def figure_text(book: Book, figure: float, measure: str) -> str:
    """A value or a score in whole tokens, where the book's file gives decimals; or else the plain number."""
    if measure == "score" and book.terms.protocol == "cow":
        return NATIVE.show(figure)
    if measure in ("value", "score"):
        token = book.origin.denominations.get(book.terms.reference or "")
        if token:
            return token.show(figure)
    return cell(figure)


def _totals(result: Clearing) -> Iterator[str]:
    """What a reader cannot count from a table that is cut short."""
    if len(result.trades) <= SHOWN_ROWS:
        return
    line = f"{len(result.trades):,} of {len(result.book.orders):,} orders trade"
    if result.measure != "volume" and "volume" in result.details:
        line += f", for a volume of {cell(result.details['volume'])}"
    yield f"{line}."


def _trade_table(result: Clearing) -> Table:
    columns = [name.replace("_", " ") for name in TRADE_COLUMNS]
    if result.replications is None:
        return Table("Trades", columns, [trade.row() for trade in result.trades])
    rows = [(*trade.row(), _premium_paid(trade)) for trade in result.trades]
    return Table("Trades", [*columns, "premium paid"], rows)


def _premium_paid(trade: Trade) -> float | None:
    if trade.cash is None:
        return None
    return tidy_money((trade.cash_leg or 0) - trade.cash, abs(trade.cash))


def _without_cash(trades: Table, book: Book) -> Table:
    """The cash includes any strike, which is not what a trader looks for. So only the premium after it stays."""
    has_options = any(not isinstance(listing.instrument, Asset) for listing in book.listings.values())
    heading = "premium paid" if has_options else "paid"
    cash = TRADE_COLUMNS.index("cash")
    rows = [(*row[:cash], row[-1]) for row in trades.rows]
    return Table(trades.title, [*trades.columns[:cash], heading], rows)


def _in_tokens(trade: Trade, book: Book) -> Trade:
    """A trade in whole tokens, from one in their smallest units."""
    base, quote = map(book.origin.denomination, book.orders[trade.id].instruments)
    return replace(
        trade,
        instrument=f"{base.name} for {quote.name}",
        fill=trade.fill / base.units,
        limit=trade.limit and trade.limit * base.units / quote.units,
        price=trade.price and trade.price * base.units / quote.units,
        cash=trade.cash and trade.cash / quote.units,
    )


def _instrument_table(result: Clearing) -> Table:
    origin = result.book.origin
    volumes = result.volumes
    reference = origin.denomination(result.book.terms.reference or "")
    rows = []
    for name in result.prices or volumes:
        token = origin.denomination(name)
        price = None
        if result.prices:
            price = result.prices[name] * token.units / reference.units
        rows.append((token.name, price, volumes.get(name, 0.0) / token.units))
    title = "Prices" if result.prices else "Volumes"
    return Table(title, ("instrument", "price", "volume"), rows, _SHOWN_PRICES)


def _stage_table(result: Clearing) -> Table:
    def shown(figure: float | None, measure: str) -> float | str | None:
        if result.book.origin.denominations and figure is not None:
            return figure_text(result.book, figure, measure)
        return figure

    rows = []
    for stage in result.stages:
        proved = "yes" if stage.proved else "no"
        rows.append((stage.name, shown(stage.value, stage.name), shown(stage.bound, stage.name), proved))
    return Table("Stages", ("stage", "value", "bound", "proved"), rows)
