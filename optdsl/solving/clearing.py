"""From a model to a checked clearing."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import closing

from optdsl.base.output import Json, PathLike
from optdsl.blocks.model import Model
from optdsl.blocks.refreshing import building, working
from optdsl.builder.export import Export
from optdsl.market.clearing import Clearing
from optdsl.solvers import osqp_plugin  # noqa: F401  (registers OSQP with Pyomo)
from optdsl.solvers.engine import Engine
from optdsl.solving.auditing import as_edited, audit
from optdsl.solving.concluding import conclude
from optdsl.solving.relaxing import first_that_clears, relaxations
from optdsl.solving.session import Progress, Session
from optdsl.solving.suffixes import fill_suffixes


def solve_on(
    engine: Engine,
    model: Model,
    lp: PathLike | None = None,
    progress: Progress = None,
    known: Mapping[str, Json] | None = None,
) -> Clearing:
    """With `known`, this is a model of a shortlist: those details are given, and the caller settles the whole."""
    started = time.perf_counter()
    recipe, off = as_edited(model)
    export = Export(lp, model)
    with engine.clock.running(), working():
        with closing(relaxations(model)) as looser:
            run, found = first_that_clears(lambda: Session(model, engine, export, progress), looser)
            if run.generating:
                export.stage(run.compiled, run.steps[0], 0)
            with building():
                fill_suffixes(run, found)
                result = conclude(run, recipe, found, known or {})
        result = result.adding(warnings=[f"The rule {name} was switched off in the model." for name in off])
        result = result if known is not None else recipe.pricing.settled(result)
        solved = time.perf_counter()
        with building():
            if known is None:
                audit(result, recipe, model)
    built = seconds if isinstance(seconds := getattr(model, "seconds", None), float) else 0.0
    return result.but(seconds={"build": built, "solve": solved - started, "check": time.perf_counter() - solved})
