"""Clearing one market as a job, here or on another process."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NotRequired, TypedDict

from optdsl.api import one_market as single
from optdsl.api.names import mechanism_for
from optdsl.api.result import Result
from optdsl.api.trials import Source
from optdsl.api.workers import INTERRUPTED, Lost, spread
from optdsl.backends.config import Config
from optdsl.market.book import Book
from optdsl.market.clearing import Failure
from optdsl.model.builder.recipe import Stages
from optdsl.model.words.mechanism import Mechanism
from optdsl.model.words.part import Part
from optdsl.optimiser.session import Progress
from optdsl.plugins.registry import Loaded
from optdsl.util.clock import Clock
from optdsl.util.errors import InputError, OptdslError
from optdsl.util.output import PathLike


class Options(TypedDict, total=False):
    """What `clear_all` passes on to `clear` as it is."""

    formulation: str | None
    rules: Iterable[Part]
    stages: Stages
    progress: Progress


class Settings(Options):
    solver: str | None
    config: Config
    lp: NotRequired[PathLike | None]


@dataclass(frozen=True)
class Job:
    """The clearing, or the quoting, of one market. It can be sent to another process."""

    plugins: Loaded
    """First, so that a worker has their classes before it unpickles the book."""
    book: Book
    mechanism: Mechanism | str | None
    quotes: bool
    options: Settings
    deadline: float | None = None
    """On the wall clock, which other processes share."""
    share: float = 1.0
    """How much of the time that is left this market may take."""
    time_limit: float | None = None
    """Seconds of its own, in place of a deadline."""

    def __call__(self) -> Result | Failure:
        seconds = self.time_limit
        if self.deadline is not None:
            seconds = max(self.deadline - time.time(), 0) * self.share
        try:
            return self._run(seconds)
        except OptdslError as error:
            return Failure(self.book, str(error), isinstance(error, InputError))
        except Exception as error:  # a fault in one market, or in a user's rule, must not cost the others
            return Failure(self.book, f"{type(error).__name__}: {error}")

    def _run(self, seconds: float | None) -> Result:
        if self.quotes:
            quote: Callable[..., Result] = single.quote  # it refuses the options that are only for `clear`
            return quote(self.book, time_limit=seconds, **self.options)
        return single.clear(self.book, self.mechanism, time_limit=seconds, **self.options)


def _remotely(job: Job) -> Result | Failure:
    """The caller has the book already, so it need not travel back."""
    outcome = job()
    book = outcome.book
    if (book.orders, book.listings) == (job.book.orders, job.book.listings):
        book = book.copy()
        book.orders = {}
        book.listings = {}
    return replace(outcome, book=book)


def _reunited(job: Job, outcome: Result | Failure) -> Result | Failure:
    """An outcome from another process, with what did not travel: its orders, and how to clear it again."""
    if not outcome.book.listings:
        outcome.book.orders = dict(job.book.orders)
        outcome.book.listings = dict(job.book.listings)
    if isinstance(outcome, Failure):
        return outcome
    options = job.options
    chosen = "options" if job.quotes else job.mechanism
    mechanism = mechanism_for(job.book, chosen, options.get("formulation"))
    rules = tuple(options.get("rules", ()))
    stages = options.get("stages")
    return outcome.but(source=Source(mechanism, rules, stages, options["config"], options["solver"]))


def outcomes_of(
    work: Iterable[Job], processes: int, executor: Executor | None
) -> Iterator[tuple[int, Result | Failure]]:
    """Each job's place and outcome, as they finish."""
    if executor is None and processes == 1:
        yield from _in_turn(list(work))
        return
    for place, job, answer in spread(_remotely, work, processes, executor):
        if isinstance(answer, Lost):
            yield place, Failure(job.book, str(answer))
        else:
            yield place, _reunited(job, answer)


def _in_turn(work: list[Job]) -> Iterator[tuple[int, Result | Failure]]:
    """After Ctrl-C, the markets that are left are not begun."""
    clock = Clock()
    with clock.running():
        for place, job in enumerate(work):
            if clock.expired:
                yield place, Failure(job.book, str(INTERRUPTED))
            else:
                yield place, job()
