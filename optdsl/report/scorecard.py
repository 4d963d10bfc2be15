"""The tables in which results are compared."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain
from statistics import fmean, stdev
from typing import NamedTuple

from optdsl.market.clearing import Clearing, Failure
from optdsl.report.gains import FIGURES, Gains, caveats, gains
from optdsl.util.numbers import tidy
from optdsl.util.tables import Table, Tabular

_ABOUT = ("mechanism", "pricing", "status")
"""The first columns of a comparison."""


class Mean(NamedTuple):
    """A figure's mean over the books of a comparison."""

    value: float
    spread: float | None
    """The standard deviation from book to book, if there are several."""

    @classmethod
    def of(cls, values: Sequence[float]) -> Mean:
        size = max(map(abs, values))
        spread = None
        if len(values) > 1:
            spread = tidy(stdev(values), size)
        return cls(tidy(fmean(values), size), spread)


class Scorecard(Tabular):
    """Gives anything with `results` its volume, welfare, budget, gains and prices."""

    @property
    def results(self) -> Mapping[str, Sequence[Clearing | Failure]]:
        """By the label of each mechanism, its result or its failure on each book."""
        raise NotImplementedError

    @cached_property
    def counted(self) -> dict[str, list[Clearing]]:
        """By label, the results of only the books that every row cleared, so that the means are of the same books.

        A mechanism that cleared no book has no row here, and does not count against the books.
        """
        rows = {}
        for label, results in self.results.items():
            if any(isinstance(result, Clearing) for result in results):
                rows[label] = results

        counted: dict[str, list[Clearing]] = {}
        for results_of_book in zip(*rows.values()):
            cleared = [result for result in results_of_book if isinstance(result, Clearing)]
            if len(cleared) == len(rows):
                for label, result in zip(rows, cleared):
                    counted.setdefault(label, []).append(result)
        return counted

    @cached_property
    def _gains(self) -> dict[str, list[Gains]]:
        return {label: list(map(gains, results)) for label, results in self.counted.items()}

    @cached_property
    def figures(self) -> dict[str, dict[str, Mean]]:
        """By label, the volume, the welfare, the budget and each party's gain."""
        names = list(FIGURES)
        if not any(book.figures["both sides"] for book in chain.from_iterable(self._gains.values())):
            names.remove("both sides")
        figures = {}
        for label, books in self._gains.items():
            figures[label] = {name: Mean.of([book.figures[name] for book in books]) for name in names}
        return figures

    @cached_property
    def prices(self) -> dict[str, dict[str, Mean]]:
        """By label, the price of each instrument that has one in every book."""
        return {label: _mean_prices(results) for label, results in self.counted.items()}

    @property
    def books(self) -> int:
        """How many books the means are over."""
        return _book_count(self.counted)

    @property
    def priced(self) -> list[str]:
        """The instruments that have a price under some mechanism."""
        return _all_keys(self.prices.values())

    def status(self, label: str) -> str:
        """The status of a mechanism's least proved result.

        Args:
            label: The mechanism's label in the comparison.

        Returns:
            `optimal` or `feasible`; or `error` if none of its results is counted.
        """
        if label not in self.counted:
            return "error"
        if all(result.status == "optimal" for result in self.counted[label]):
            return "optimal"
        return "feasible"

    def table(self) -> Table:
        """A row for each mechanism, with every figure and price, and over several books their spreads."""
        means = {}
        for label, figures in self.figures.items():
            prices = {f"price {name}": price for name, price in self.prices[label].items()}
            means[label] = figures | prices
        names = _all_keys(means.values())
        has_spreads = self.books > 1

        columns = list(_ABOUT)
        for name in names:
            columns.append(name)
            if has_spreads:
                columns.append(f"{name} sd")

        rows = []
        for label in self.results:
            row: list[object] = list(self._about(label))
            for name in names:
                value, spread = means.get(label, {}).get(name, (None, None))
                row.append(value)
                if has_spreads:
                    row.append(spread)
            rows.append(tuple(row))
        return Table("Comparison", tuple(columns), rows)

    def by_account(self) -> Table:
        """What each account gains under each mechanism. An order with no account is its own."""
        accounts = _all_keys(book.accounts for book in chain.from_iterable(self._gains.values()))
        rows = []
        for account in sorted(accounts):
            row: list[object] = [account]
            for books in self._gains.values():
                row.append(fmean(book.accounts.get(account, 0.0) for book in books))
            rows.append(tuple(row))
        return Table("Gains by account", ("account", *self._gains), rows)

    def sections(self) -> Sequence[str | Table]:
        """The figures, their changes from the first mechanism, the prices, and what they leave out."""
        sections: list[str | Table] = [self._figure_table()]
        if len(self._gains) > 1:
            sections.append(self._change_table())
        if self.priced:
            sections.append(self._price_table())
        sections += self._failure_notes()
        sections += self._caveat_notes()
        if any(figures["budget"].value != figures["exchange"].value for figures in self.figures.values()):
            sections.append(
                "The budget is what the exchange takes in today. Its gain is that, less the offset due at expiry."
            )
        return sections

    def _about(self, label: str) -> tuple[str, str | None, str]:
        pricings = sorted({result.pricing or "" for result in self.counted.get(label, ())})
        return label, " or ".join(pricings) or None, self.status(label)

    def _figure_table(self) -> Table:
        names = _all_keys(self.figures.values())
        rows = []
        for label in self.results:
            figures = self.figures.get(label, {})
            cells = [_shown(figures.get(name)) for name in names]
            rows.append((*self._about(label), *cells))
        title = "Comparison"
        if self.books > 1:
            title = f"Means over {self.books} books, ± the standard deviation"
        return Table(title, (*_ABOUT, *names), rows)

    def _change_table(self) -> Table:
        """Book by book, since books differ far more than mechanisms do."""
        first, *others = self._gains
        names = ("volume", "welfare")
        rows = []
        for label in others:
            cells = [_shown(_mean_change(self._gains[first], self._gains[label], name)) for name in names]
            rows.append((label, *cells))
        return Table(f"Change from {first}", ("mechanism", *names), rows)

    def _price_table(self) -> Table:
        rows = []
        for name in self.priced:
            cells = [_shown(prices.get(name)) for prices in self.prices.values()]
            rows.append((name, *cells))
        return Table("Prices", ("instrument", *self.prices), rows)

    def _failure_notes(self) -> Iterator[str]:
        given = _book_count(self.results)
        if self.books < given:
            yield f"Left out: {given - self.books} of {given} books, which some mechanism did not clear."
        for label, results in self.results.items():
            errors = Counter(" ".join(result.error.split()) for result in results if isinstance(result, Failure))
            if not errors:
                continue
            commonest = max(errors, key=lambda error: errors[error])
            if given > 1:
                yield f"{label} failed on {errors.total()} of {given} books: {commonest}"
            else:
                yield f"{label} failed: {commonest}"

    def _caveat_notes(self) -> Iterator[str]:
        """Each caveat once, after the labels that it applies to."""
        labels_of = defaultdict(list)
        for label in self.counted:
            for note in dict.fromkeys(self._caveats(label)):
                labels_of[note].append(label)
        for note, labels in labels_of.items():
            yield f"{'; '.join(labels)}: {note.rstrip('.')}."

    def _caveats(self, label: str) -> Iterator[str]:
        warnings: list[str] = []
        for result in self.counted[label]:
            yield from caveats(result)
            warnings += result.warnings
        if warnings:
            yield f"see the results' warnings, such as: {warnings[0]}"
        if self.status(label) != "optimal":
            yield "not proved optimal, so it may do better"


def _book_count(by_label: Mapping[str, Sequence[object]]) -> int:
    first_row = next(iter(by_label.values()), ())
    return len(first_row)


def _all_keys(mappings: Iterable[Mapping[str, object]]) -> list[str]:
    """Each key once, in the order in which they first come."""
    return list(dict.fromkeys(chain.from_iterable(mappings)))


def _mean_prices(results: Sequence[Clearing]) -> dict[str, Mean]:
    means = {}
    for name in results[0].book.listings:
        if all(name in result.prices for result in results):
            means[name] = Mean.of([result.prices[name] for result in results])
    return means


def _mean_change(before: Sequence[Gains], after: Sequence[Gains], name: str) -> Mean:
    changes = []
    for old, new in zip(before, after):
        changes.append(tidy(new.figures[name] - old.figures[name], abs(old.figures[name])))
    return Mean.of(changes)


def _shown(mean: Mean | None) -> float | str | None:
    if mean is None:
        return None
    if mean.spread is None:
        return mean.value
    return f"{mean.value + 0.0:.6g} ± {mean.spread:.3g}"
