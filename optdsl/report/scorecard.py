"""The tables in which results are compared."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from statistics import fmean, stdev
from typing import NamedTuple

from optdsl.market.clearing import Clearing, Failure
from optdsl.report.gains import FIGURES, Gains, caveats, gains
from optdsl.util.numbers import tidy
from optdsl.util.tables import Table, Tabular


class Mean(NamedTuple):
    value: float
    spread: float | None
    """The standard deviation from book to book."""

    @classmethod
    def of(cls, values: Sequence[float]) -> Mean:
        size = max(map(abs, values))
        return cls(tidy(fmean(values), size), tidy(stdev(values), size) if len(values) > 1 else None)


class Scorecard(Tabular):
    """Gives anything with `results` its volume, welfare, budget, gains and prices."""

    @property
    def results(self) -> Mapping[str, Sequence[Clearing | Failure]]:
        raise NotImplementedError

    @cached_property
    def counted(self) -> dict[str, list[Clearing]]:
        """Only the books that every row cleared, so that the means are of the same books."""
        rows = {label: own for label, own in self.results.items() if any(isinstance(r, Clearing) for r in own)}
        books = [book for book in zip(*rows.values()) if all(isinstance(r, Clearing) for r in book)]
        return {label: [r for r in own if isinstance(r, Clearing)] for label, own in zip(rows, zip(*books))}

    @cached_property
    def _gains(self) -> dict[str, list[Gains]]:
        return {label: [*map(gains, own)] for label, own in self.counted.items()}

    @cached_property
    def figures(self) -> dict[str, dict[str, Mean]]:
        """By label, the volume, the welfare, the budget and each party's gain."""
        names = [*FIGURES]
        if not any(book.figures["both sides"] for own in self._gains.values() for book in own):
            names.remove("both sides")
        return {
            label: {name: Mean.of([book.figures[name] for book in own]) for name in names}
            for label, own in self._gains.items()
        }

    @cached_property
    def prices(self) -> dict[str, dict[str, Mean]]:
        """By label, the price of each instrument that has one in every book."""
        return {
            label: {
                name: Mean.of([result.prices[name] for result in own])
                for name in own[0].book.listings
                if all(name in result.prices for result in own)
            }
            for label, own in self.counted.items()
        }

    @property
    def books(self) -> int:
        """How many books the means are over."""
        return len(next(iter(self.counted.values()), ()))

    @property
    def priced(self) -> list[str]:
        return list(dict.fromkeys(name for own in self.prices.values() for name in own))

    def status(self, label: str) -> str:
        """That of its least proved result."""
        if label not in self.counted:
            return "error"
        if all(result.status == "optimal" for result in self.counted[label]):
            return "optimal"
        return "feasible"

    def table(self) -> Table:
        """A row for each mechanism, with every figure and price, and over several books their spreads."""
        means = {
            label: {**own, **{f"price {name}": price for name, price in self.prices[label].items()}}
            for label, own in self.figures.items()
        }
        names = list(dict.fromkeys(name for own in means.values() for name in own))
        parts = ("", " sd") if self.books > 1 else ("",)
        rows = []
        for label in self.results:
            own = means.get(label, {})
            cells = (own[name][k] if name in own else None for name in names for k in range(len(parts)))
            rows.append((*self._about(label), *cells))
        return Table("Comparison", (*_ABOUT, *(name + part for name in names for part in parts)), rows)

    def by_account(self) -> Table:
        """What each account gains under each mechanism. An order with no account is its own."""
        names = sorted({name for own in self._gains.values() for book in own for name in book.accounts})
        rows = [
            (name, *(fmean(book.accounts.get(name, 0.0) for book in own) for own in self._gains.values()))
            for name in names
        ]
        return Table("Gains by account", ("account", *self._gains), rows)

    def sections(self) -> Sequence[str | Table]:
        names = list(next(iter(self.figures.values()), ()))
        rows = [(*self._about(x), *(_shown(self.figures.get(x, {}).get(n)) for n in names)) for x in self.results]
        title = f"Means over {self.books} books, ± the standard deviation" if self.books > 1 else "Comparison"
        tables = [Table(title, (*_ABOUT, *names), rows), *self._changes()]
        prices = [(name, *(_shown(own.get(name)) for own in self.prices.values())) for name in self.priced]
        if prices:
            tables.append(Table("Prices", ("instrument", *self.prices), prices))
        return [*tables, *self._notes()]

    def _about(self, label: str) -> tuple[str, str | None, str]:
        pricings = sorted({result.pricing or "" for result in self.counted.get(label, ())})
        return label, " or ".join(pricings) or None, self.status(label)

    def _changes(self) -> Iterator[Table]:
        """Book by book, since books differ far more than mechanisms do."""
        labels = list(self._gains)
        names = ("volume", "welfare")

        def change(label: str, name: str) -> object:
            pairs = [(a.figures[name], b.figures[name]) for a, b in zip(self._gains[labels[0]], self._gains[label])]
            return _shown(Mean.of([tidy(b - a, abs(a)) for a, b in pairs]))

        rows = [(label, *(change(label, name) for name in names)) for label in labels[1:]]
        if rows:
            yield Table(f"Change from {labels[0]}", ("mechanism", *names), rows)

    def _notes(self) -> Iterator[str]:
        given = len(next(iter(self.results.values()), ()))
        about = defaultdict[str, list[str]](list)
        if self.books < given:
            yield f"Left out: {given - self.books} of {given} books, which some mechanism did not clear."
        for label, own in self.results.items():
            errors = Counter(" ".join(result.error.split()) for result in own if isinstance(result, Failure))
            if errors:
                where = f" on {errors.total()} of {given} books" * (given > 1)
                yield f"{label} failed{where}: {errors.most_common(1)[0][0]}"
        for label, counted in self.counted.items():
            notes = [note for result in counted for note in caveats(result)]
            notes += [f"see the results' warnings, such as: {text}" for r in counted for text in r.warnings][:1]
            notes += ["not proved optimal, so it may do better"] * (self.status(label) != "optimal")
            for note in dict.fromkeys(notes):
                about[note].append(label)
        for note, labels in about.items():
            yield f"{'; '.join(labels)}: {note.rstrip('.')}."
        if any(own["budget"].value != own["exchange"].value for own in self.figures.values()):
            yield "The budget is what the exchange takes in today. Its gain is that, less the offset due at expiry."


_ABOUT = ("mechanism", "pricing", "status")


def _shown(mean: Mean | None) -> float | str | None:
    if mean is None:
        return None
    if mean.spread is None:
        return mean.value
    return f"{mean.value + 0.0:.6g} ± {mean.spread:.3g}"
