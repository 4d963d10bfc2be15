"""Many independent markets, one after another or on any executor."""

from __future__ import annotations

import math
import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NotRequired, TypedDict, Unpack

from optdsl.api import one_market as single
from optdsl.api.names import mechanism_for
from optdsl.api.result import Result
from optdsl.api.trials import Source
from optdsl.api.workers import INTERRUPTED, Lost, spread
from optdsl.backends.config import Config, ConfigSource
from optdsl.market.book import Book
from optdsl.market.clearing import Failure
from optdsl.market.markets import Markets, by_expiry
from optdsl.market.roles import Need
from optdsl.model.builder.export import file_name, is_folder
from optdsl.model.builder.recipe import Stages
from optdsl.model.words.mechanism import Mechanism
from optdsl.model.words.part import Part
from optdsl.optimiser.session import Progress
from optdsl.plugins.registry import Loaded
from optdsl.report.results import Results
from optdsl.util.clock import Clock
from optdsl.util.errors import InputError, OptdslError
from optdsl.util.output import PathLike

_SHARE = 3
"""A market may take so many times its fair share of the time, since most need far less than theirs."""


class _Options(TypedDict, total=False):
    """What `clear_all` passes on to `clear` as it is."""

    formulation: str | None
    rules: Iterable[Part]
    stages: Stages
    progress: Progress


class _Settings(_Options):
    solver: str | None
    config: Config
    lp: NotRequired[PathLike | None]


@dataclass(frozen=True)
class _Job:
    """The clearing, or the quoting, of one market. It can be sent to another process."""

    plugins: Loaded
    """First, so that a worker has their classes before it unpickles the book."""
    book: Book
    mechanism: Mechanism | str | None
    quotes: bool
    options: _Settings
    deadline: float | None = None
    """On the wall clock, which other processes share."""
    share: float = 1.0
    """How much of the time that is left this market may take."""

    def __call__(self) -> Result | Failure:
        seconds = None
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


def _remotely(job: _Job) -> Result | Failure:
    """The caller has the book already, so it need not travel back."""
    outcome = job()
    book = outcome.book
    if (book.orders, book.listings) == (job.book.orders, job.book.listings):
        book = book.copy()
        book.orders = {}
        book.listings = {}
    return replace(outcome, book=book)


def _reunited(job: _Job, outcome: Result | Failure) -> Result | Failure:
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


def clear_all(
    markets: Iterable[Book] | Book,
    mechanism: Mechanism | str | None = None,
    *,
    jobs: int = 1,
    executor: Executor | None = None,
    quote: bool = False,
    solver: str | None = None,
    config: ConfigSource = None,
    time_limit: float | None = None,
    lp: PathLike | None = None,
    done: Callable[[Result | Failure], None] | None = None,
    **options: Unpack[_Options],
) -> Results[Result]:
    """Clear many markets, each by itself.

    Args:
        markets: Books, such as those of `read`. An options book with several expiries is split.
        mechanism: A mechanism, or its name. By default it is the one that the book names.
        jobs: A number of local processes.
        executor: Any `concurrent.futures.Executor`, in place of `jobs`.
        quote: Whether to quote each market too.
        solver: The name of an entry of solvers.yaml.
        config: Another solvers.yaml, or a mapping with its content.
        time_limit: Seconds, for all the markets together.
        lp: A file for the first stage as an LP, or a folder for every stage.
        done: A function that is called as each market ends.
        **options: Other arguments of `clear`.

    Returns:
        A result for each market, in the order given. A market that fails gets a `Failure`, and the others stand.

    Raises:
        InputError: Something given is not a book, or a setting is wrong.

    Example:
        ```python
        results = od.clear_all(od.read("chain.csv"), jobs=2)
        ```
    """
    engine = single.open_engine(config, solver, time_limit)
    markets = _books(markets, mechanism)
    if jobs < 1:
        raise InputError(f"jobs must be 1 or more, not {jobs}")
    settings: _Settings = {**options, "solver": solver, "config": engine.config}
    work: Iterable[_Job] = (_Job(Loaded(), _book(book), mechanism, quote, settings) for book in markets)
    if lp is not None or engine.clock.left < math.inf:
        work = _planned(list(work), lp, engine.clock, jobs)

    outcomes = {}
    for place, outcome in _outcomes(work, markets, jobs, executor):
        outcomes[place] = outcome
        if done:
            done(outcome)
    return _gathered([outcomes[place] for place in sorted(outcomes)], markets)


def _books(markets: Iterable[Book] | Book, mechanism: Mechanism | str | None) -> Iterable[Book]:
    if isinstance(markets, str | os.PathLike):
        raise InputError("clear_all takes books: for a file, use clear_all(read(path))")
    if not isinstance(markets, Book):
        return markets
    parts = mechanism_for(markets, mechanism).parts(markets)
    if any(Need.ONE_EXPIRY in part.needs for part in parts):
        return by_expiry(markets)
    return [markets]


def _outcomes(
    work: Iterable[_Job], markets: Iterable[Book], processes: int, executor: Executor | None
) -> Iterator[tuple[int, Result | Failure]]:
    """Each job's place and outcome, as they finish."""
    is_one_market = isinstance(markets, Sized) and len(markets) < 2
    if executor is None and (processes == 1 or is_one_market):
        yield from _in_turn(list(work))
        return
    for place, job, answer in spread(_remotely, work, processes, executor):
        if isinstance(answer, Lost):
            yield place, Failure(job.book, str(answer))
        else:
            yield place, _reunited(job, answer)


def _gathered(results: list[Result | Failure], markets: Iterable[Book]) -> Results[Result]:
    if isinstance(markets, Markets):
        return Results(results, markets.skipped, markets.notes)
    skipped: Counter[str] = Counter()
    for result in results:
        skipped += Counter(result.book.origin.skipped)
    return Results(results, skipped)


def _book(book: object) -> Book:
    if not isinstance(book, Book):
        raise InputError(f"clear_all takes books, not a {type(book).__name__}")
    return book


def _planned(work: list[_Job], lp: PathLike | None, clock: Clock, jobs: int) -> Iterator[_Job]:
    """Each job with a place of its own for LP files, and its share of the time that is left."""
    if lp is not None and len(work) > 1 and not is_folder(lp):
        raise InputError(f"{lp}: there are {len(work)} markets, so LP files need a folder")
    deadline = None if clock.left == math.inf else time.time() + clock.left
    sizes = [len(job.book.orders) + 1 for job in work]
    waiting = sum(sizes)
    for number, (job, size) in enumerate(zip(work, sizes), 1):
        target = lp
        if lp is not None and len(work) > 1:
            target = Path(lp, f"{number:03}-{file_name(job.book.title)}")
        share = min(_SHARE * jobs * size / waiting, 1)
        yield replace(job, options={**job.options, "lp": target}, deadline=deadline, share=share)
        waiting -= size


def _in_turn(work: list[_Job]) -> Iterator[tuple[int, Result | Failure]]:
    """After Ctrl-C, the markets that are left are not begun."""
    clock = Clock()
    with clock.running():
        for place, job in enumerate(work):
            if clock.expired:
                yield place, Failure(job.book, str(INTERRUPTED))
            else:
                yield place, job()
