"""From a model to a checked clearing."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import closing

from optdsl.backends import osqp_plugin  # noqa: F401  (registers OSQP with Pyomo)
from optdsl.backends.engine import GRACE, Engine
from optdsl.market.clearing import Clearing
from optdsl.model.blocks.edits import building, inside_optdsl
from optdsl.model.blocks.model import Model
from optdsl.model.builder.edited_rules import as_edited
from optdsl.model.builder.export import Export
from optdsl.model.builder.recipe import Recipe, recipe_of
from optdsl.optimiser.audit import audit
from optdsl.optimiser.conclusion import conclude
from optdsl.optimiser.guard import guarded
from optdsl.optimiser.relaxation import first_that_clears, relaxations
from optdsl.optimiser.session import Progress, Session
from optdsl.optimiser.suffixes import fill_suffixes
from optdsl.util.errors import AuditError, EditError, OptdslError, SolverError
from optdsl.util.output import Json, PathLike


def solve_on(
    engine: Engine,
    model: Model,
    lp: PathLike | None = None,
    progress: Progress = None,
    shortlist_details: Mapping[str, Json] | None = None,
    recipe: Recipe | None = None,
) -> Clearing:
    """Solve, conclude and audit. If a cut or a search may be to blame for a failure, do it again without them.

    With `shortlist_details`, the caller adds the payments and audits the result, since it has the whole book.
    A model that was composed by hand comes with its `recipe`.
    """
    driver = _Driver(engine, model, recipe or recipe_of(model), Export(lp, model), progress, shortlist_details)
    with engine.clock.running(), inside_optdsl():
        try:
            return driver.clear(plain=False)
        except EditError:
            raise
        except (SolverError, AuditError) as error:
            if not driver.used_speedups:
                raise
            note = fallback_note(error)
            grace = GRACE if engine.clock.expired else 0
            try:
                with engine.clock.grace(grace):
                    return driver.clear(plain=True).adding(notes=[note])
            except SolverError:
                raise error from None


def fallback_note(error: OptdslError) -> str:
    """What a result says when the quick way to it failed."""
    cause = str(error)
    if isinstance(error, AuditError) and error.faults:
        cause = error.faults[0]
    return f"The cuts and searches led to a failure ({cause}), so this is the plain model's answer."


class _Driver:
    """Clears one model, and remembers whether a cut or a search had a part in that."""

    def __init__(
        self,
        engine: Engine,
        model: Model,
        recipe: Recipe,
        export: Export,
        progress: Progress,
        shortlist_details: Mapping[str, Json] | None,
    ) -> None:
        self.started = time.perf_counter()
        self.engine = engine
        self.model = model
        self.export = export
        self.progress = progress
        self.shortlist_details = shortlist_details
        self.recipe, self.switched_off = as_edited(model, recipe)
        self.used_speedups = False

    def clear(self, plain: bool) -> Clearing:
        model = self.model
        recipe = self.recipe
        with closing(relaxations(model)) as looser:
            run, found = first_that_clears(lambda: self._session(plain), looser)
            found = guarded(run, found, strict=run.has_speedups)
            if run.generating:
                self.export.stage(run.compiled, run.steps[0], 0)
            with building():
                fill_suffixes(run, found)
                result = conclude(run, recipe, found, self.shortlist_details or {})
        warnings = [f"The rule {name} was switched off in the model." for name in self.switched_off]
        result = result.adding(warnings=warnings)
        is_whole_book = self.shortlist_details is None
        if is_whole_book:
            result = recipe.pricing._with_payments(result)
        solved = time.perf_counter()
        if is_whole_book:
            with building():
                audit(result, recipe, model)
        seconds = {"build": _seconds_to_build(model), "solve": solved - self.started}
        seconds["check"] = time.perf_counter() - solved
        return result.but(seconds=seconds)

    def _session(self, plain: bool) -> Session:
        run = Session(self.model, self.engine, self.export, self.progress, plain=plain)
        self.used_speedups = self.used_speedups or run.has_speedups
        return run


def _seconds_to_build(model: Model) -> float:
    """A model that was composed by hand has no such figure, or a component of that name."""
    seconds = getattr(model, "seconds", None)
    if isinstance(seconds, float):
        return seconds
    return 0.0
