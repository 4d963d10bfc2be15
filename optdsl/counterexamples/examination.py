"""Judging one book by several properties, as a job that can be sent to another process."""

from __future__ import annotations

import random
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from optdsl.api.result import Result
from optdsl.counterexamples.trial import NoMeaning, Property, Subject, Trial
from optdsl.market.book import Book
from optdsl.market.clearing import Failure
from optdsl.plugins.registry import Loaded
from optdsl.util.clock import Clock, OutOfTime


@dataclass
class Judgement:
    """What one property made of one book."""

    breach: str | None = None
    passed_over: str | None = None
    """Why it could not be judged."""
    has_meaning: bool = True
    failures: list[Failure] = field(default_factory=list)
    """The variants of the book that the mechanism refused, or failed on."""
    suspects: list[str] = field(default_factory=list)


@dataclass
class Examined:
    """What became of one book. A property that time did not reach has no judgement."""

    failure: Failure | None = None
    is_cleared: bool = False
    has_trades: bool = False
    judgements: dict[str, Judgement] = field(default_factory=dict)


@dataclass(frozen=True)
class Examination:
    plugins: Loaded
    """First, so that a worker has their classes before it unpickles the rest."""
    subject: Subject
    book: Book
    properties: Mapping[str, Property]
    seed: str
    effort: int
    deadline: float
    """On the wall clock, which other processes share."""
    suspects: tuple[str, ...] = ()


def examine(job: Examination) -> Examined:
    examined = Examined()
    clock = Clock(max(job.deadline - time.time(), 0))
    with clock.running(), suppress(OutOfTime):
        outcome = job.subject.clear(job.book, clock)
        if isinstance(outcome, Failure):
            return Examined(failure=outcome)
        examined.is_cleared = True
        examined.has_trades = any(outcome.fills.values())
        for name, judge in job.properties.items():
            examined.judgements[name] = _judged(job, judge, outcome, clock)
    return examined


def _judged(job: Examination, judge: Property, result: Result, clock: Clock) -> Judgement:
    judgement = Judgement(suspects=list(job.suspects))
    chance = random.Random(job.seed)
    trial = Trial(
        job.book.copy(), result, chance, job.effort, job.subject, clock, judgement.failures, judgement.suspects
    )
    try:
        breach = judge(trial)
    except OutOfTime:
        raise
    except NoMeaning as reason:
        return replace(judgement, passed_over=str(reason), has_meaning=False)
    except Exception as error:  # a user's property may not suit every book
        return replace(judgement, passed_over=f"it raised {type(error).__name__}: {error}")
    if breach is not None and not isinstance(breach, str):
        return replace(judgement, passed_over=f"it must give a sentence or None, and gave a {type(breach).__name__}")
    return replace(judgement, breach=breach or None)
