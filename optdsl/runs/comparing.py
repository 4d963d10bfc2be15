"""One book on several solvers or formulations."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

from optdsl.base.errors import OptdslError
from optdsl.base.tables import Table, Tabular
from optdsl.base.tolerances import FEASIBLE, TIE
from optdsl.market.book import Book
from optdsl.market.clearing import Failure
from optdsl.runs.names import mechanism_for
from optdsl.runs.result import Result
from optdsl.runs.single import build, clear
from optdsl.solvers.config import ConfigSource, load_config
from optdsl.solvers.engine import require_solver
from optdsl.solvers.status import installed_solvers
from optdsl.words.mechanism import Mechanism


@dataclass(frozen=True, repr=False)
class Comparison(Tabular):
    runs: Sequence[tuple[str, str, Result | Failure, float]]
    """The solver, the formulation, the result and the seconds of each run."""

    @property
    def agree(self) -> bool:
        """Whether the runs that were proved have the same value in every stage, and none beats them."""
        results = [result for _, _, result, _ in self.runs if isinstance(result, Result)]
        proved = [result for result in results if result.status == "optimal"]

        def slack(value: float) -> float:
            return 10 * TIE * abs(value) + FEASIBLE

        same = all(abs(a.value - b.value) <= slack(a.value) for r in proved for a, b in zip(proved[0].stages, r.stages))
        firsts = [(r.stages[0], p.stages[0]) for r in results for p in proved[:1]]
        return same and all((a.value - b.value) * (1 if b.sense == "max" else -1) <= slack(b.value) for a, b in firsts)

    def table(self) -> Table:
        stages = next(([s.name for s in r.stages] for _, _, r, _ in self.runs if isinstance(r, Result)), [])
        rows = []
        for solver, formulation, result, seconds in self.runs:
            figures: list[object]
            if isinstance(result, Result):
                figures = [*(stage.value for stage in result.stages), result.bound, round(seconds, 2), None]
            else:
                figures = [*[None] * (len(stages) + 2), result.error[:80]]
            rows.append((solver, formulation, result.status, *figures))
        return Table("Comparison", ("solver", "formulation", "status", *stages, "bound", "seconds", "error"), rows)

    def sections(self) -> Sequence[str | Table]:
        proved = sum(result.status == "optimal" for _, _, result, _ in self.runs)
        verdict = f"The {proved} runs that were proved agree." if proved > 1 else "Fewer than two runs were proved."
        return [self.table(), verdict if self.agree else "The runs DISAGREE."]


def compare(
    book: Book,
    mechanism: Mechanism | str | None = None,
    *,
    solvers: Iterable[str] = (),
    formulations: Iterable[str] = (),
    config: ConfigSource = None,
    time_limit: float | None = 60,
) -> Comparison:
    """Clear the book once for each pair; by default, on every installed solver in every formulation.

    The time limit is for each run.
    """
    settings, chosen = load_config(config), mechanism_for(book, mechanism)
    names = list(solvers) or [s.name for s in installed_solvers(settings) if s.installed and "MILP" in s.solves]
    forms = list(formulations) or list(chosen.formulations)
    for name in names:
        require_solver(settings, name)
    for form in forms:  # bad input is one error, not a row of them; and this loads what a first run would wait for
        build(book, chosen, formulation=form)
    runs = []
    for name, form in product(names, forms):
        started = time.perf_counter()
        result: Result | Failure
        try:
            result = clear(book, chosen, formulation=form, solver=name, config=settings, time_limit=time_limit)
        except OptdslError as error:
            result = Failure(book, str(error))
        runs.append((name, form, result, time.perf_counter() - started))
    return Comparison(runs)
