"""One book under the mechanism that is being tested: what a property is given."""

from __future__ import annotations

import random
from collections.abc import Callable, Container
from dataclasses import dataclass, field

from optdsl.api.jobs import Job, Settings
from optdsl.api.result import Result
from optdsl.backends.config import Config
from optdsl.market.book import Book
from optdsl.market.clearing import Failure
from optdsl.model.words.mechanism import Mechanism
from optdsl.plugins.registry import Loaded
from optdsl.report.gains import gains
from optdsl.util.clock import Clock, OutOfTime
from optdsl.util.tolerances import AUDIT, DUST

_TO_FINISH = 0.5
"""Seconds past the limit, so that no clearing is hurried into another answer and then believed."""


class NoMeaning(Exception):
    """Raised by a property, with the reason, if it cannot be judged on this result."""


@dataclass(frozen=True)
class Subject:
    """The mechanism that is being tested, and how it is solved."""

    mechanism: Mechanism
    solver: str | None
    config: Config
    honest: frozenset[str] = frozenset()
    """The accounts that never lie."""

    def clear(self, book: Book, clock: Clock, mechanism: Mechanism | None = None) -> Result | Failure:
        """A result that was not proved counts as a failure, since it need not be what the mechanism means."""
        if clock.expired:
            raise OutOfTime
        options = Settings(solver=self.solver, config=self.config)
        job = Job(Loaded(), book, mechanism or self.mechanism, False, options, time_limit=clock.left + _TO_FINISH)
        outcome = job()
        if clock.expired:
            raise OutOfTime
        if outcome.status == "feasible":
            return Failure(book, "the result was not proved optimal")
        return outcome


@dataclass
class Trial:
    """A book and its result, for a property to judge.

    A property is a function that takes one. It gives a sentence if the result breaks it, and otherwise `None`.

    Attributes:
        book: The book. Change only a `copy` of it.
        result: What the mechanism made of it.
        random: A seeded source of chance, for a property that tries only some variants of the book.
        effort: How many variants of this book there is time for.

    Example:
        ```python
        def no_profit(trial):
            if trial.result.budget > 1e-6:
                return f"The exchange keeps {trial.result.budget:g}."
        ```
    """

    book: Book
    result: Result
    random: random.Random
    effort: int
    _subject: Subject
    _clock: Clock
    _failures: list[Failure] = field(default_factory=list)
    _suspects: list[str] = field(default_factory=list)
    """The ids of orders that broke the property in a larger book, of which this one is the rest."""

    def clear(self, book: Book, mechanism: Mechanism | None = None) -> Result | None:
        """Clear another book.

        Args:
            book: Such as a copy of this one, with an order amended.
            mechanism: Another mechanism, as a yardstick. By default it is the one that is being tested.

        Returns:
            The result, or `None` if the mechanism refuses the book or fails on it. The report counts those.
        """
        outcome = self._subject.clear(book, self._clock, mechanism)
        if isinstance(outcome, Result):
            return outcome
        if mechanism is None:
            self._failures.append(outcome)
        return None

    def gains(self, result: Result | None = None) -> dict[str, float]:
        """What each account gains, with the limits in `book` as the true values.

        Args:
            result: That of a book with the same orders, but other limits or sizes. By default it is `result`.

        Returns:
            For every account, what its fills are worth, less what it pays and its fixed costs. In a batch that is
            valued at the prices of this trial's own result.
        """
        result = result or self.result
        gained = {order.owner: 0.0 for order in self.book.orders.values()}
        if result.by_value:
            result = result.but(prices=self.result.prices)
        gained |= gains(result).accounts

        for id, fill in result.fills.items():
            true = self.book.orders.get(id)
            stated = result.book.orders[id]
            if true is None or true.limit is None or stated.limit is None:
                continue
            understated = true.sign * fill * float(true.limit - stated.limit)
            if true.against:
                currency, _ = true.against[0]
                understated *= result.prices[currency.label]
            gained[true.owner] += understated
        return gained


def fill_in(result: Result, id: str) -> float:
    """An order that the mechanism took out of the book has no fill."""
    return result.fills.get(id, 0.0)


Property = Callable[[Trial], str | None]


def noise(*results: Result, account: str | None = None, ids: Container[str] | None = None) -> float:
    """A sum of money below which a difference may be the solver's. It goes by these trades, or by all."""
    gross = 0.0
    for result in results:
        for trade in result.trades:
            order = result.book.orders[trade.id]
            if account not in (None, order.owner) or (ids is not None and order.id not in ids):
                continue
            worth = trade.fill * max(abs(trade.limit or 0), abs(trade.price or 0))
            if order.against:
                currency, _ = order.against[0]
                worth *= result.prices[currency.label]
            gross += worth
    return 2 * AUDIT * gross + 100 * DUST
