"""Books under several mechanisms, or on several solvers and formulations."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

from optdsl.api.entrants import Choice, Choices, entrants
from optdsl.api.one_market import build, clear
from optdsl.api.result import Result
from optdsl.backends.config import ConfigSource, load_config
from optdsl.backends.engine import require_solver
from optdsl.backends.status import installed_solvers
from optdsl.market.book import Book
from optdsl.market.clearing import Failure
from optdsl.model.words.mechanism import Mechanism
from optdsl.model.words.part import Part
from optdsl.report.scorecard import Scorecard
from optdsl.util.errors import InputError, OptdslError
from optdsl.util.tables import Table
from optdsl.util.tolerances import FEASIBLE, TIE


@dataclass(frozen=True, repr=False)
class Comparison(Scorecard):
    runs: Sequence[tuple[str, str, Result | Failure, float]]
    """The solver, the formulation, the result and the seconds of each run."""
    cases: Sequence[tuple[str, int]] = ()
    """The mechanism's label and the book's place, for each run. It is empty if only solvers are compared."""

    @property
    def results(self) -> Mapping[str, Sequence[Result | Failure]]:
        """By the label of each row, its result on each book."""
        labels = [label for label, _ in self.cases] or [""] * len(self.runs)
        solvers, forms = ({run[k] for run in self.runs} for k in (0, 1))
        found = defaultdict(list)
        for label, (solver, formulation_name, result, _) in zip(labels, self.runs):
            words = (label, solver * (len(solvers) > 1 or not label), formulation_name * (len(forms) > 1))
            found[", ".join(filter(None, words))].append(result)
        return dict(found)

    @property
    def agree(self) -> bool:
        """Whether the runs of each mechanism on each book agree. Different mechanisms need not."""
        alike = defaultdict(list)
        for case, (_, _, result, _) in zip(self.cases or [("", 0)] * len(self.runs), self.runs):
            if isinstance(result, Result):
                alike[case].append(result)
        return all(map(_agree, alike.values()))

    def table(self) -> Table:
        if self.cases:
            return super().table()
        stages = next(([s.name for s in r.stages] for _, _, r, _ in self.runs if isinstance(r, Result)), [])
        rows = []
        for solver, formulation, result, seconds in self.runs:
            figures: list[object]
            if isinstance(result, Result):
                figures = [*(stage.value for stage in result.stages), result.bound, round(seconds, 2), None]
            else:
                figures = [*[None] * (len(stages) + 2), " ".join(result.error.split())[:80]]
            rows.append((solver, formulation, result.status, *figures))
        return Table("Comparison", ("solver", "formulation", "status", *stages, "bound", "seconds", "error"), rows)

    def sections(self) -> Sequence[str | Table]:
        if self.cases:
            return [*super().sections(), *["The runs of one mechanism on one book DISAGREE."] * (not self.agree)]
        proved = sum(result.status == "optimal" for _, _, result, _ in self.runs)
        verdict = f"The {proved} runs that were proved agree." if proved > 1 else "Fewer than two runs were proved."
        return [self.table(), verdict if self.agree else "The runs DISAGREE."]


def _agree(results: Sequence[Result]) -> bool:
    """Whether those that were proved have the same value in every stage, and none beats them."""
    proved = [result for result in results if result.status == "optimal"]

    def slack(value: float) -> float:
        return 10 * TIE * abs(value) + FEASIBLE

    same = all(abs(a.value - b.value) <= slack(a.value) for r in proved for a, b in zip(proved[0].stages, r.stages))
    firsts = [(r.stages[0], p.stages[0]) for r in results for p in proved[:1] if p.stages]
    return same and all((a.value - b.value) * (1 if b.sense == "max" else -1) <= slack(b.value) for a, b in firsts)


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
    books = list(book) if isinstance(book, Iterable) and not isinstance(book, Book | str) else [book]
    if not books:
        raise InputError("there are no books to compare")
    wanted = mechanism if mechanisms is None else mechanisms
    of_solvers = isinstance(book, Book) and mechanisms is None and isinstance(wanted, Mechanism | str | type | None)
    field = entrants(books, wanted)
    settings = load_config(config)
    added = tuple(rules)
    names = list(dict.fromkeys(solvers))
    forms = list(dict.fromkeys(formulations))
    for name in names:
        require_solver(settings, name)
    if of_solvers:
        names = names or [s.name for s in installed_solvers(settings) if s.installed and "MILP" in s.solves]
        forms = forms or list(field[0].mechanism.formulations)
        for (
            formulation_name
        ) in forms:  # bad input is one error, not a row of them; and this loads what a first run would wait for
            build(field[0].books[0], field[0].mechanism, formulation=formulation_name, rules=added)

    runs = []
    cases = []
    engines: Sequence[str | None] = names
    for (label, chosen, own), solver in product(field, engines or [None]):
        for formulation_name, (place, market) in product(forms or [chosen.formulation], enumerate(own)):
            started = time.perf_counter()
            result: Result | Failure
            try:
                result = clear(
                    market,
                    chosen,
                    formulation=formulation_name,
                    rules=added,
                    solver=solver,
                    config=settings,
                    time_limit=time_limit,
                )
            except OptdslError as error:
                result = Failure(market, str(error), isinstance(error, InputError))
            runs.append((solver or "default", formulation_name, result, time.perf_counter() - started))
            cases.append((label, place))
    failures = [result for _, _, result, _ in runs if isinstance(result, Failure)]
    if not of_solvers and len(failures) == len(runs):
        raise (InputError if failures[0].bad_input else OptdslError)(failures[0].error)
    return Comparison(runs, () if of_solvers else cases)
