"""Many independent markets, one after another or on any executor."""

from __future__ import annotations

import math
import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from optdsl.api import one_market as single
from optdsl.api.jobs import Job, Options, Settings, outcomes_of
from optdsl.api.names import mechanism_for
from optdsl.api.result import Result
from optdsl.api.workers import require_jobs
from optdsl.backends.config import ConfigSource
from optdsl.market.book import Book
from optdsl.market.clearing import Failure
from optdsl.market.markets import Markets, by_expiry
from optdsl.market.roles import Need
from optdsl.model.builder.export import file_name, is_folder
from optdsl.model.words.mechanism import Mechanism
from optdsl.plugins.registry import Loaded
from optdsl.report.results import Results
from optdsl.util.clock import Clock
from optdsl.util.errors import InputError
from optdsl.util.output import PathLike

_SHARE = 3
"""A market may take so many times its fair share of the time, since most need far less than theirs."""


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
    **options: Unpack[Options],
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
    require_jobs(jobs)
    if isinstance(markets, Sized) and len(markets) < 2:
        jobs = 1
    settings: Settings = {**options, "solver": solver, "config": engine.config}
    work: Iterable[Job] = (Job(Loaded(), _book(book), mechanism, quote, settings) for book in markets)
    if lp is not None or engine.clock.left < math.inf:
        work = _planned(list(work), lp, engine.clock, jobs)

    outcomes = {}
    for place, outcome in outcomes_of(work, jobs, executor):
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


def _planned(work: list[Job], lp: PathLike | None, clock: Clock, jobs: int) -> Iterator[Job]:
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
