"""From a model to a checked clearing."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import closing

from optdsl.backends import osqp_plugin  # noqa: F401  (registers OSQP with Pyomo)
from optdsl.backends.engine import GRACE, Engine
from optdsl.market.clearing import Clearing
from optdsl.model.blocks.edits import building, working
from optdsl.model.blocks.model import Model
from optdsl.model.builder.export import Export
from optdsl.model.builder.recipe import Recipe, recipe_of
from optdsl.optimiser.audit import as_edited, audit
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
    known: Mapping[str, Json] | None = None,
    recipe: Recipe | None = None,
) -> Clearing:
    """Solve, conclude and audit. If a cut or a search may be to blame for a failure, do it again without them.

    With `known`, this is a model of a shortlist: those details are given, and the caller settles the whole.
    A model that was composed by hand comes with its `recipe`.
    """
    attempts = _Attempts(engine, model, recipe or recipe_of(model), Export(lp, model), progress, known)
    with engine.clock.running(), working():
        try:
            return attempts.clear(plain=False)
        except EditError:
            raise
        except (SolverError, AuditError) as error:
            if not attempts.used_speedups:
                raise
            note = fallback_note(error)
            try:
                with engine.clock.grace(GRACE if engine.clock.expired else 0):
                    return attempts.clear(plain=True).adding(notes=[note])
            except SolverError:
                raise error from None


def fallback_note(error: OptdslError) -> str:
    """What a result says when the quick way to it failed."""
    cause = error.faults[0] if isinstance(error, AuditError) and error.faults else str(error)
    return f"The cuts and searches led to a failure ({cause}), so this is the plain model's answer."


class _Attempts:
    def __init__(
        self,
        engine: Engine,
        model: Model,
        recipe: Recipe,
        export: Export,
        progress: Progress,
        known: Mapping[str, Json] | None,
    ) -> None:
        self.started = time.perf_counter()
        self.engine = engine
        self.model = model
        self.export = export
        self.progress = progress
        self.known = known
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
                result = conclude(run, recipe, found, self.known or {})
        warnings = [f"The rule {name} was switched off in the model." for name in self.switched_off]
        result = result.adding(warnings=warnings)
        if self.known is None:
            result = recipe.pricing._settled(result)
        solved = time.perf_counter()
        if self.known is None:
            with building():
                audit(result, recipe, model)
        built = getattr(model, "seconds", None)
        seconds = {"build": built if isinstance(built, float) else 0.0, "solve": solved - self.started}
        return result.but(seconds={**seconds, "check": time.perf_counter() - solved})

    def _session(self, plain: bool) -> Session:
        run = Session(self.model, self.engine, self.export, self.progress, plain=plain)
        self.used_speedups = self.used_speedups or run.has_speedups
        return run
