"""The search for counterexamples: each book in turn, until every property is broken or time is up."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import is_dataclass, replace
from itertools import chain, islice

from optdsl.api.entrants import entrants
from optdsl.api.one_market import open_engine
from optdsl.api.workers import INTERRUPTED, Lost, process_pool, require_jobs, require_sendable, spread
from optdsl.backends.config import ConfigSource
from optdsl.counterexamples.efficiency import efficient
from optdsl.counterexamples.examination import Examination, Examined, Judgement, examine
from optdsl.counterexamples.fairness import anonymous, price_priority
from optdsl.counterexamples.lies import truthful
from optdsl.counterexamples.money import individually_rational, no_deficit
from optdsl.counterexamples.report import Finding, Report
from optdsl.counterexamples.saving import as_counterexample
from optdsl.counterexamples.shrinking import shrink
from optdsl.counterexamples.suited_books import suited_books
from optdsl.counterexamples.trial import Property, Subject
from optdsl.market.book import Book
from optdsl.market.clearing import Failure
from optdsl.model.words.mechanism import Mechanism
from optdsl.model.words.pricing import Pricing
from optdsl.model.words.rule import Rule
from optdsl.plugins.registry import Loaded
from optdsl.report.progress_bar import progress_bar
from optdsl.util.clock import Clock, OutOfTime
from optdsl.util.errors import InputError

BUILT_IN: Mapping[str, Property] = {
    judge.__name__: judge
    for judge in (individually_rational, no_deficit, efficient, truthful, anonymous, price_priority)
}

DEFAULT_COUNT = 200
_VARIANTS = 1200
"""How many variants a property may try in all, so that a few books get a closer look than many."""
_LEAST_EFFORT = _VARIANTS // DEFAULT_COUNT
_EFFORT_IN_SHRINKING = 24
_SHARE_TO_SEARCH = 0.9
"""The rest of the time limit is for shrinking what was found last."""
_WAVE = 32
"""Other processes get so many books at a time. A property that one of them breaks is not tried in the next."""


def properties(
    mechanism: Mechanism | str | None,
    books: Iterable[Book] | Book | None = None,
    seed: int = 0,
    time_limit: float | None = 25,
    *,
    count: int | None = None,
    only: Iterable[str] | None = None,
    also: Iterable[Property] | Mapping[str, Property] = (),
    honest: Iterable[str] = (),
    jobs: int = 1,
    executor: Executor | None = None,
    solver: str | None = None,
    config: ConfigSource = None,
) -> Report:
    """Search for the smallest books on which a mechanism can be gamed, loses money or is unfair.

    The properties are `individually_rational`, `no_deficit`, `efficient`, `truthful`, `anonymous` and
    `price_priority`. Each is judged from results alone. To find no counterexample is not a proof.

    Args:
        mechanism: A mechanism, or a name such as "welfare:vcg". With `None`, it is the one that the books name.
        books: Your own books. By default they are small ones that suit the mechanism.
        seed: The same seed gives the same report, unless the time limit is reached.
        time_limit: Seconds, for the whole search.
        count: How many books to try. By default it is 200, or all of yours.
        only: The names of the built-in properties to test. By default it is all six.
        also: Your own properties: functions that take a `Trial`, and give a sentence if it breaks them.
        honest: Accounts that never lie, such as the exchange's own.
        jobs: A number of local processes.
        executor: Any `concurrent.futures.Executor`, in place of `jobs`.
        solver: The name of an entry of solvers.yaml.
        config: Another solvers.yaml, or a mapping with its content.

    Returns:
        A report. `report[name].counterexample` is a `Book` or `None`, and `report[name].sentence` tells how it breaks
        the property.

    Raises:
        InputError: A property or the mechanism is unknown, there are no books, or a setting is wrong.

    Example:
        ```python
        report = od.properties(od.Welfare("vcg"))
        print(report)
        od.clear(report["no_deficit"].counterexample).budget  # below 0
        ```
    """
    engine = open_engine(config, solver, time_limit)
    require_jobs(jobs)
    if count is not None and count < 1:
        raise InputError(f"the count of books must be 1 or more, not {count}")
    judges = _chosen(only, also)
    if books is None:
        books = default_books(mechanism, seed)
        count = count or DEFAULT_COUNT
    if isinstance(books, Book):
        books = [books]
    total = _total(books, count)

    label, chosen, candidates = _entered(mechanism, islice(books, count))
    subject = Subject(chosen, solver, engine.config, frozenset([honest] if isinstance(honest, str) else honest))
    effort = max(_VARIANTS // (total or DEFAULT_COUNT), _LEAST_EFFORT)
    search = _Search(subject, judges, seed, effort, engine.clock)
    with ExitStack() as stack:
        stack.enter_context(engine.clock.running())
        if executor is None and jobs > 1:
            require_sendable(subject, judges)
            executor = stack.enter_context(process_pool(jobs))
        advance = stack.enter_context(progress_bar("Books", lambda: total))
        search.run(candidates, executor, advance)
    return search.report(label)


def default_books(
    mechanism: Mechanism | str | None, seed: int, rules: Sequence[Rule] = (), **terms: object
) -> Iterator[Book]:
    """The books that are tried if the user gives none. There is no end to them."""
    (entrant,) = entrants([Book()], mechanism)
    return suited_books(entrant.mechanism, seed, terms, rules)


def _chosen(only: Iterable[str] | None, also: Iterable[Property] | Mapping[str, Property]) -> dict[str, Property]:
    names = [only] if isinstance(only, str) else only
    judges = {}
    for name in BUILT_IN if names is None else names:
        if name not in BUILT_IN:
            raise InputError(f"there is no property {name!r}; choose {', '.join(BUILT_IN)}, or give yours as `also`")
        judges[name] = BUILT_IN[name]

    if isinstance(also, Mapping):
        own = list(also.items())
    else:
        own = [(getattr(judge, "__name__", "property"), judge) for judge in ([also] if callable(also) else also)]
    for name, judge in own:
        if not callable(judge):
            raise InputError(f"a property is a function that takes a Trial, not {judge!r}")
        if name in judges:
            raise InputError(f"two properties are named {name!r}: give `also` a mapping from other names")
        judges[name] = judge
    if not judges:
        raise InputError("there are no properties to test")
    return judges


def _total(books: Iterable[Book], count: int | None) -> int | None:
    """How many books will be tried, if that is known."""
    if isinstance(books, str):
        raise InputError("`books` takes books: for a file, use read(path)")
    if isinstance(books, Sized):
        return min(len(books), count or len(books))
    return count


def _entered(choice: Mechanism | str | None, books: Iterator[Book]) -> tuple[str, Mechanism, Iterator[Book]]:
    """The mechanism's label, the mechanism, and the books with any pricing that its name gives."""
    first = next(books, None)
    if first is None:
        raise InputError("there are no books to try")
    (entrant,) = entrants([first], choice)

    # A book's term would replace the pricing of a mechanism that the user put together, which is what is to be tested.
    is_composed = isinstance(choice, Mechanism) and not is_dataclass(choice)
    has_own_pricing = is_composed and any(isinstance(part, Pricing) for part in entrant.mechanism.declared())
    label = entrant.label
    if first.terms.pricing and not has_own_pricing and ":" not in label:
        label += f":{first.terms.pricing}"

    def entered(book: Book) -> Book:
        (other,) = entrants([book], choice)
        if other.mechanism.name != entrant.mechanism.name:
            raise InputError("the books name different mechanisms: say which to test")
        if has_own_pricing and book.terms.pricing:
            book = book.copy()
            book.terms = replace(book.terms, pricing=None)
            return book
        return other.books[0]

    return label, entrant.mechanism, map(entered, chain([first], books))


class _Search:
    """Books are counted in their own order, so the report is the same however many processes there are."""

    def __init__(self, subject: Subject, judges: dict[str, Property], seed: int, effort: int, clock: Clock) -> None:
        self.subject = subject
        self.unbroken = dict(judges)
        self.seed = seed
        self.effort = effort
        self.clock = clock
        self.search_deadline = time.time() + _SHARE_TO_SEARCH * clock.left
        self.findings = {name: Finding(name) for name in judges}
        self.failures: list[Failure] = []
        self.tried = 0
        self.traded = 0
        self.stopped = False

    def run(self, books: Iterator[Book], executor: Executor | None, advance: Callable[[object], None] | None) -> None:
        numbered = enumerate(books)
        while self.unbroken and not self.stopped:
            wave = [self._examination(book, number) for number, book in islice(numbered, _WAVE if executor else 1)]
            if not wave:
                return
            for job, examined in zip(wave, _examine_all(wave, executor)):
                if self.unbroken and not self.stopped:
                    self._count(job, examined)
                if advance:
                    advance(job.book)
            self.stopped = self.stopped or self.clock.interrupted

    def _examination(self, book: Book, number: int) -> Examination:
        seed = f"{self.seed} {number}"
        return Examination(Loaded(), self.subject, book, dict(self.unbroken), seed, self.effort, self.search_deadline)

    def _count(self, job: Examination, examined: Examined) -> None:
        if examined.failure:
            self.tried += 1
            self.failures.append(examined.failure)
            return
        self.tried += examined.is_cleared
        self.traded += examined.has_trades
        for name in list(self.unbroken):
            if name in examined.judgements:
                self._count_judgement(job, name, examined.judgements[name])
            else:
                self.stopped = True

    def _count_judgement(self, job: Examination, name: str, judgement: Judgement) -> None:
        finding = self.findings[name]
        self.failures += judgement.failures
        if judgement.passed_over is not None:
            finding.passed_over[judgement.passed_over] += 1
            finding.has_meaning = finding.has_meaning and judgement.has_meaning
            return
        if judgement.breach is None:
            finding.books += 1
            return

        try:
            self._shrink(replace(job, properties={name: self.unbroken[name]}), finding, judgement)
        except OutOfTime:
            self.stopped = True
        if finding.counterexample is not None:
            finding.books += 1
            del self.unbroken[name]
        elif not self.stopped:
            finding.passed_over["a breach did not repeat when its book was cleared again"] += 1

    def _shrink(self, job: Examination, finding: Finding, first: Judgement) -> None:
        """The finding always has the simplest book that is confirmed, so it stands if time runs out."""
        job = replace(job, deadline=time.time() + self.clock.left)
        if self._judge(job).breach != first.breach:
            return
        finding.counterexample = as_counterexample(job.book, self.subject.mechanism)
        finding.sentence = first.breach
        suspects = tuple(first.suspects)

        def still_breaks(book: Book) -> bool:
            nonlocal suspects
            smaller = replace(job, book=book, effort=_EFFORT_IN_SHRINKING, suspects=suspects)
            judgement = self._judge(smaller)
            if judgement.breach is None or self._judge(smaller).breach != judgement.breach:
                return False
            finding.counterexample = as_counterexample(book, self.subject.mechanism)
            finding.sentence = judgement.breach
            suspects = tuple(judgement.suspects)
            return True

        shrink(job.book, still_breaks)
        finding.is_smallest = True

    def _judge(self, job: Examination) -> Judgement:
        """What a job's one property makes of its book, cleared afresh."""
        if self.clock.expired:
            raise OutOfTime
        examined = examine(job)
        if examined.failure:
            return Judgement()
        if not examined.judgements:
            raise OutOfTime
        (judgement,) = examined.judgements.values()
        return judgement

    def report(self, label: str) -> Report:
        refused = [failure for failure in self.failures if failure.bad_input]
        failed = [failure for failure in self.failures if not failure.bad_input]
        return Report(label, self.findings, self.tried, self.traded, refused, failed, self.stopped)


def _examine_all(wave: list[Examination], executor: Executor | None) -> list[Examined]:
    if executor is None:
        return [examine(job) for job in wave]
    answers = [Examined() for _ in wave]
    for place, job, answer in spread(examine, wave, 1, executor):
        if not isinstance(answer, Lost):
            answers[place] = answer
        elif answer is not INTERRUPTED:
            answers[place] = Examined(failure=Failure(job.book, str(answer)))
    return answers
