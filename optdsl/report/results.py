"""The results of many markets."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

from optdsl.market.clearing import Clearing, Failure
from optdsl.market.markets import column_lines, skipped_lines
from optdsl.report.boxes import rate_of_loan
from optdsl.report.clearing import ReportedClearing, without_dust
from optdsl.report.summary import summary
from optdsl.util.tables import Table, Tabular

_C = TypeVar("_C", bound=ReportedClearing, covariant=True)

_DETAIL_HEADINGS = {
    "offset": "offset L",
    "profit_without_offset": "profit at L=0",
    "implied_rate": "implied rate %",
    "profit_if_american": "if American",
}
"""The details of a result that have a column in the table of markets."""


@dataclass(frozen=True, repr=False)
class Results(Tabular, Generic[_C]):
    """A result or a `Failure` for each market, in the order given. It can be indexed and iterated over.

    Attributes:
        markets: The results and the failures.
        skipped: How many rows of the input were left out, for each reason.
        notes: What the reader has to say about the input as a whole.
    """

    markets: Sequence[_C | Failure]
    skipped: Mapping[str, int] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def __iter__(self) -> Iterator[_C | Failure]:
        return iter(self.markets)

    def __len__(self) -> int:
        return len(self.markets)

    def __getitem__(self, index: int) -> _C | Failure:
        return self.markets[index]

    def __repr__(self) -> str:
        return f"<Results of {len(self)} markets, {len(self.failures)} failed>"

    @property
    def cleared(self) -> list[_C]:
        """The markets that have a result."""
        return [market for market in self if not isinstance(market, Failure)]

    @property
    def failures(self) -> list[Failure]:
        """The markets that have none."""
        return [market for market in self if isinstance(market, Failure)]

    def _titles(self) -> list[str]:
        """Each market's title, after the name of its file if they come from several."""
        has_many_files = len({market.book.origin.file for market in self}) > 1
        titles = []
        for market in self:
            title = market.book.title
            file = market.book.origin.file
            if has_many_files and title != file:
                title = f"{file} {title}"
            titles.append(title)
        return titles

    def table(self) -> Table:
        """A row for each market."""
        measures = {market.measure for market in self if isinstance(market, Clearing)}
        measure = measures.pop() if len(measures) == 1 else "objective"
        headings = ("trades", measure, "bound", *_DETAIL_HEADINGS.values())
        rows = []
        for title, market in zip(self._titles(), self):
            figures: list[object] = [None] * len(headings)
            if isinstance(market, Clearing):
                figures = _figures(market)
            rows.append((title, len(market.book.orders), market.status, *figures))
        return Table("Markets", ("market", "orders", "status", *headings), rows)

    def stacked(self) -> Table:
        """The trades of every market, or their quotes, in one table."""
        titles = []
        tables = []
        columns: dict[str, None] = {}
        for title, market in zip(self._titles(), self):
            if isinstance(market, Clearing):
                table = market.table()
                titles.append(title)
                tables.append(table)
                columns |= dict.fromkeys(table.columns)
        if not tables:
            return Table("Trades", (), [])

        rows = []
        for title, table in zip(titles, tables):
            for row in table.rows:
                by_column = dict(zip(table.columns, row))
                rows.append((title, *map(by_column.get, columns)))
        return Table(tables[0].title, ("market", *columns), rows)

    def sections(self) -> Sequence[str | Table]:
        """The lines and tables that a person reads. One market alone has its own report."""
        cleared = self.cleared
        if len(self) == len(cleared) == 1:
            return self._sections_of_one(cleared[0])

        warnings: list[str] = []
        for market in cleared:
            warnings += market.warnings
        sections: list[str | Table] = list(summary(cleared))
        sections += [f"Failed: {failure.book.title}: {failure.error}" for failure in self.failures]
        sections += [f"Warning: {warning}" for warning in dict.fromkeys(warnings)]
        sections += column_lines(market.book for market in self)
        sections += skipped_lines(self.skipped)
        sections += self.notes
        tables = [replace(self.table(), shown=max(len(self), 1)), self.stacked()]
        if all(market.book.origin.chain for market in self):
            tables = [without_dust(table) for table in tables]
        return [*sections, *tables]

    def _sections_of_one(self, result: ReportedClearing) -> Sequence[str | Table]:
        book = result.book.copy()
        notes = tuple(dict.fromkeys((*book.origin.notes, *self.notes)))
        book.origin = replace(book.origin, skipped=self.skipped, notes=notes)
        return result.but(book=book).sections()


def _figures(result: Clearing) -> list[object]:
    """The number of trades, the objective's value, its bound if that is not met, and the details that have a column."""
    bound = None if result.status == "optimal" else result.bound
    figures: list[object] = [len(result.trades), result.objective, bound]
    for key in _DETAIL_HEADINGS:
        figure = result.details.get(key) if result.trades else None
        if key == "implied_rate":
            rate = rate_of_loan(result)
            figure = None if rate is None else round(100 * rate, 2)
        figures.append(figure)
    return figures
