"""Books under several mechanisms, or on several solvers and formulations."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import product, repeat
from typing import NamedTuple

from optdsl.api.entrants import Choice, Choices, Entrant, entrants
from optdsl.api.jobs import Job, Settings, outcomes_of
from optdsl.api.one_market import build
from optdsl.api.result import Result
from optdsl.api.workers import require_jobs, require_sendable
from optdsl.backends.config import Config, ConfigSource, load_config
from optdsl.backends.interfaces import require_solver
from optdsl.backends.status import installed_solvers
from optdsl.market.book import Book
from optdsl.market.clearing import Failure
from optdsl.model.words.mechanism import Mechanism
from optdsl.model.words.part import Part
from optdsl.plugins.registry import Loaded
from optdsl.report.scorecard import Scorecard
from optdsl.util.errors import InputError, OptdslError
from optdsl.util.tables import Table
from optdsl.util.tolerances import FEASIBLE, TIE

_SHOWN_OF_AN_ERROR = 80


class Entry(NamedTuple):
    """One run of a comparison."""

    solver: str
    formulation: str
    result: Result | Failure
    seconds: float


@dataclass(frozen=True, repr=False)
class Comparison(Scorecard):
    """What `compare` gives. Print it for a table."""

    runs: Sequence[Entry]
    """The solver, the formulation, the result and the seconds of each run."""
    cases: Sequence[tuple[str, int]] = ()
    """The mechanism's label and the book's place, for each run. It is empty if only solvers are compared."""

    def _runs_by_case(self) -> Iterator[tuple[tuple[str, int], Entry]]:
        return zip(self.cases or repeat(("", 0)), self.runs)

    @property
    def results(self) -> Mapping[str, Sequence[Result | Failure]]:
        """By the label of each row, its result on each book."""
        solvers = {run.solver for run in self.runs}
        formulations = {run.formulation for run in self.runs}
        results = defaultdict(list)
        for (label, _), run in self._runs_by_case():
            words = [label] if label else []
            if len(solvers) > 1 or not label:
                words.append(run.solver)
            if len(formulations) > 1:
                words.append(run.formulation)
            results[", ".join(words)].append(run.result)
        return dict(results)

    @property
    def agree(self) -> bool:
        """Whether the runs of each mechanism on each book agree. Different mechanisms need not."""
        alike = defaultdict(list)
        for case, run in self._runs_by_case():
            if isinstance(run.result, Result):
                alike[case].append(run.result)
        return all(map(_agree, alike.values()))

    def table(self) -> Table:
        """A row for each mechanism; or, if only solvers are compared, for each run."""
        if self.cases:
            return super().table()
        cleared = [run.result for run in self.runs if isinstance(run.result, Result)]
        stages = [stage.name for stage in cleared[0].stages] if cleared else []
        rows = [_row(run, len(stages)) for run in self.runs]
        return Table("Comparison", ("solver", "formulation", "status", *stages, "bound", "seconds", "error"), rows)

    def sections(self) -> Sequence[str | Table]:
        if self.cases:
            sections = list(super().sections())
            if not self.agree:
                sections.append("The runs of one mechanism on one book DISAGREE.")
            return sections

        proved = sum(run.result.status == "optimal" for run in self.runs)
        if not self.agree:
            verdict = "The runs DISAGREE."
        elif proved > 1:
            verdict = f"The {proved} runs that were proved agree."
        else:
            verdict = "Fewer than two runs were proved."
        return [self.table(), verdict]


def _row(run: Entry, stage_count: int) -> tuple[object, ...]:
    result = run.result
    if isinstance(result, Failure):
        no_values = [None] * stage_count
        error = " ".join(result.error.split())[:_SHOWN_OF_AN_ERROR]
        return (run.solver, run.formulation, result.status, *no_values, None, None, error)
    values = [stage.value for stage in result.stages]
    return (run.solver, run.formulation, result.status, *values, result.bound, round(run.seconds, 2), None)


def _agree(results: Sequence[Result]) -> bool:
    """Whether those that were proved have the same value in every stage, and none beats them."""
    proved = [result for result in results if result.status == "optimal"]
    if not proved or not proved[0].stages:
        return True
    for result in proved[1:]:
        for expected, stage in zip(proved[0].stages, result.stages):
            if abs(expected.value - stage.value) > _slack(expected.value):
                return False
    optimum = proved[0].stages[0]
    sign = 1 if optimum.sense == "max" else -1
    return all(sign * (result.stages[0].value - optimum.value) <= _slack(optimum.value) for result in results)


def _slack(value: float) -> float:
    return 10 * TIE * abs(value) + FEASIBLE


def compare(
    book: Book | Iterable[Book],
    mechanism: Choice | Choices = None,
    *,
    mechanisms: Choices | None = None,
    rules: Iterable[Part] = (),
    solvers: Iterable[str] = (),
    formulations: Iterable[str] = (),
    config: ConfigSource = None,
    time_limit: float | None = 60,
    jobs: int = 1,
    executor: Executor | None = None,
) -> Comparison:
    """Clear each book under each mechanism, on each solver, in each formulation.

    One book under one mechanism is by default run on every installed solver in every formulation. Anything more is run
    only as `clear` would run it.

    Args:
        book: One book, or several.
        mechanism: A mechanism, or its name. By default it is the one that the book names.
        mechanisms: Several mechanisms in place of `mechanism`: a list, or a mapping from labels.
        rules: Rules that join every mechanism.
        solvers: Names of entries of solvers.yaml.
        formulations: Names of formulations.
        config: Another solvers.yaml, or a mapping with its content.
        time_limit: Seconds, for each run.
        jobs: A number of local processes.
        executor: Any `concurrent.futures.Executor`, in place of `jobs`.

    Returns:
        A comparison. Print it for a table, and see `agree` for whether the runs of one mechanism agree.

    Raises:
        InputError: There is nothing to compare, or every run was refused.

    Example:
        ```python
        print(od.compare(book, mechanisms=["auction", "welfare:uniform"]))
        ```
    """
    if mechanisms is not None and mechanism is not None:
        raise InputError("give `mechanism` or `mechanisms`, not both")
    wanted = mechanism if mechanisms is None else mechanisms
    field = entrants(_listed(book), wanted)
    require_jobs(jobs)
    runner = _Runner(tuple(rules), load_config(config), time_limit, jobs, executor)
    if jobs > 1 and executor is None:
        require_sendable(runner.rules, [entrant.mechanism for entrant in field])
    solvers = list(dict.fromkeys(solvers))
    formulations = list(dict.fromkeys(formulations))
    for name in solvers:
        require_solver(runner.config, name)

    is_one_mechanism = mechanisms is None and isinstance(mechanism, Mechanism | str | type | None)
    if isinstance(book, Book) and is_one_mechanism:
        return runner.on_solvers(field[0], solvers, formulations)
    return runner.under_mechanisms(field, solvers, formulations)


def _listed(book: Book | Iterable[Book]) -> list[Book]:
    if isinstance(book, Book | str) or not isinstance(book, Iterable):
        return [book]
    books = list(book)
    if not books:
        raise InputError("there are no books to compare")
    return books


@dataclass(frozen=True)
class _Runner:
    """What all the runs of a comparison share."""

    rules: tuple[Part, ...]
    config: Config
    time_limit: float | None
    jobs: int
    executor: Executor | None

    def on_solvers(self, entrant: Entrant, solvers: Sequence[str], formulations: Sequence[str]) -> Comparison:
        if not solvers:
            installed = [solver for solver in installed_solvers(self.config) if solver.installed]
            solvers = [solver.name for solver in installed if "MILP" in solver.solves]
        formulations = formulations or entrant.mechanism.formulations
        # Bad input is one error, not a row of them; and this loads what a first run would wait for.
        for formulation in formulations:
            build(entrant.books[0], entrant.mechanism, formulation=formulation, rules=self.rules)
        return Comparison(self._run([job for _, job in self._jobs(entrant, solvers, formulations)]))

    def under_mechanisms(self, field: list[Entrant], solvers: Sequence[str], formulations: Sequence[str]) -> Comparison:
        work = []
        cases = []
        for entrant in field:
            for place, job in self._jobs(entrant, solvers, formulations):
                work.append(job)
                cases.append((entrant.label, place))
        runs = self._run(work)
        failures = [run.result for run in runs if isinstance(run.result, Failure)]
        if len(failures) == len(runs):
            error = InputError if failures[0].bad_input else OptdslError
            raise error(failures[0].error)
        return Comparison(runs, cases)

    def _jobs(
        self, entrant: Entrant, solvers: Sequence[str | None], formulations: Sequence[str]
    ) -> Iterator[tuple[int, Job]]:
        """Each run of one mechanism, with the place of its book."""
        for solver, formulation in product(solvers or [None], formulations or [entrant.mechanism.formulation]):
            options = Settings(formulation=formulation, rules=self.rules, solver=solver, config=self.config)
            for place, book in enumerate(entrant.books):
                yield place, Job(Loaded(), book, entrant.mechanism, False, options, time_limit=self.time_limit)

    def _run(self, work: list[Job]) -> list[Entry]:
        outcomes = dict(outcomes_of(work, self.jobs, self.executor))
        runs = []
        for place, job in enumerate(work):
            result = outcomes[place]
            seconds = sum(result.seconds.values()) if isinstance(result, Result) else 0.0
            runs.append(Entry(job.options["solver"] or "default", job.options["formulation"] or "", result, seconds))
        return runs
