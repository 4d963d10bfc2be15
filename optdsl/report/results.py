"""The results of many markets."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

from optdsl.market.clearing import Clearing, Failure
from optdsl.market.markets import skipped_lines
from optdsl.report.clearing import ReportedClearing
from optdsl.report.summary import summary
from optdsl.util.tables import Table, Tabular

_C = TypeVar("_C", bound=ReportedClearing, covariant=True)


@dataclass(frozen=True, repr=False)
class Results(Tabular, Generic[_C]):
    """A result or a `Failure` for each market, in the order given."""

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
        return [market for market in self if not isinstance(market, Failure)]

    @property
    def failures(self) -> list[Failure]:
        return [market for market in self if isinstance(market, Failure)]

    def _titles(self) -> list[str]:
        files = {market.book.origin.file for market in self}
        books = [market.book for market in self]
        return [f"{b.origin.file} {b.title}" if len(files) > 1 and b.title != b.origin.file else b.title for b in books]

    def table(self) -> Table:
        """A row for each market."""
        measures = {market.measure for market in self if isinstance(market, Clearing)}
        extras = {"offset": "offset L", "profit_without_offset": "profit at L=0", "implied_rate": "implied rate %"}
        extras["profit_if_american"] = "if American"
        rows = []
        for title, market in zip(self._titles(), self):
            figures: list[object] = [None] * (3 + len(extras))
            if isinstance(market, Clearing):
                bound = None if market.status == "optimal" else market.bound
                offset, without, rate, safe = (market.details.get(key) if market.trades else None for key in extras)
                percent = round(100 * rate, 2) if isinstance(rate, float) else rate
                figures = [len(market.trades), market.objective, bound, offset, without, percent, safe]
            rows.append((title, len(market.book.orders), market.status, *figures))
        measure = measures.pop() if len(measures) == 1 else "objective"
        return Table("Markets", ("market", "orders", "status", "trades", measure, "bound", *extras.values()), rows)

    def stacked(self) -> Table:
        """The trades of every market, or their quotes, in one table."""
        tables = [
            (title, market.table()) for title, market in zip(self._titles(), self) if isinstance(market, Clearing)
        ]
        columns = dict.fromkeys(name for _, table in tables for name in table.columns)
        rows = [(title, *map(dict(zip(t.columns, row)).get, columns)) for title, t in tables for row in t.rows]
        if tables:
            return Table(tables[0][1].title, ("market", *columns), rows)
        return Table("Trades", (), [])

    def sections(self) -> Sequence[str | Table]:
        cleared = self.cleared
        if len(self) == len(cleared) == 1:
            book = cleared[0].book.copy()
            notes = tuple(dict.fromkeys((*book.origin.notes, *self.notes)))
            book.origin = replace(book.origin, skipped=self.skipped, notes=notes)
            return cleared[0].but(book=book).sections()
        warnings = dict.fromkeys(f"Warning: {warning}" for market in cleared for warning in market.warnings)
        failures = [f"Failed: {failure.book.title}: {failure.error}" for failure in self.failures]
        each = replace(self.table(), shown=max(len(self), 1))
        return [
            *summary(cleared),
            *failures,
            *warnings,
            *skipped_lines(self.skipped),
            *self.notes,
            each,
            self.stacked(),
        ]
