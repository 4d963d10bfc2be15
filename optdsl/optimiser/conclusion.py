"""From a solution to a clearing."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyomo.core as pyo

from optdsl.market.book import Book
from optdsl.market.clearing import Clearing, StageRecord
from optdsl.model.blocks.bounds import range_of
from optdsl.model.blocks.rules import rule_blocks
from optdsl.model.builder.recipe import Recipe
from optdsl.model.words.objective import Objective
from optdsl.model.words.run import Found
from optdsl.optimiser.session import Session
from optdsl.report.clearing import ReportedClearing
from optdsl.util.numbers import tidy
from optdsl.util.output import Json
from optdsl.util.tolerances import DUST, ROUNDING, WIDE


def conclude(run: Session, recipe: Recipe, found: Found, known: Mapping[str, Json]) -> Clearing:
    """Each part adds what is its own. The solution is left in the model."""
    for part in recipe.parts:
        found = part.allocate(run, found)
    run.compiled.load(found.x)
    result = _read(run, recipe, found).with_details(known)
    for part in recipe.parts:
        result = part.conclude(run, found, result)
        if run.generating:  # a side solve loads its own points, to search them
            run.compiled.load(found.x)
    if recipe.headline and (terms := recipe.headline.terms(result)) is not None:
        parts = list(terms)
        sign = 1 if recipe.headline.sense == "max" else -1
        gross = sum(map(abs, parts))
        value = tidy(math.fsum(parts), gross)
        bound = result.bound if run.steps[0].source == recipe.headline else None
        if bound is not None and sign * (bound - value) <= DUST * abs(value) + ROUNDING * gross:
            bound = value
        result = result.but(objective=value, bound=bound, measure=recipe.headline.name)
    return result.adding(warnings=[*found.warnings, *recipe.unclaimed.warnings(), *_oversights(run, recipe.book)])


def _read(run: Session, recipe: Recipe, found: Found) -> Clearing:
    model = run.model
    book = recipe.book
    fills = {}
    prices = {}
    sizes = (order.size for order in book.orders.values() if order.quantity)
    ceiling = math.inf if recipe.by_value else WIDE * min(sizes, default=math.inf)
    for id, order in book.orders.items():
        fills[id] = _tidy_fill(model.orders[id].filled(), order.size, ceiling)
    if recipe.priced:
        prices = {name: tidy(pyo.value(own.price)) for name, own in model.instruments.items()}
        book = _as_widened(run, book)
    listings = model.instruments.listings if recipe.priced else {}
    stages = _records(run, found)
    details = {"rounds": run.log.rounds} if run.generating else {}
    return ReportedClearing(
        book,
        recipe.mechanism.name,
        "optimal" if all(stage.proved for stage in stages) else "feasible",
        stages[0].value,
        stages[0].bound,
        fills,
        prices,
        {**details, "relaxed": list(found.relaxed)} if found.relaxed else details,
        stages=stages,
        formulation=recipe.mechanism.formulation,
        measure=stages[0].name,
        created={name: listing.instrument for name, listing in listings.items() if name not in book.listings},
        rules=[rule.name for rule in recipe.rules],
        pricing=recipe.pricing.name,
        replications=recipe.replications,
        known={"basis": model.orders.known_basis} if book.orders and model.orders.known_basis else {},
    )


def _tidy_fill(fill: float, size: float, ceiling: float) -> float:
    """A fill without its noise. Past the ceiling it keeps more digits, since a small order may trade against it."""
    if fill <= 0:
        return 0.0
    if fill >= size - ROUNDING * min(size, ceiling):
        return size
    if fill <= ceiling:
        return tidy(fill)
    return round(fill, 12 - math.floor(math.log10(ceiling)))


def _as_widened(run: Session, book: Book) -> Book:
    """The book with any bounds that the user has widened in the model, since the result is judged by it."""
    wider = {}
    for name, own in run.model.instruments.items():
        (low, high) = (own.scale * end for end in range_of(own.level))
        was = own.listing
        below = was.low is not None and low < was.low - ROUNDING * abs(was.low)
        above = was.high is not None and high > was.high + ROUNDING * abs(was.high)
        if name in book.listings and (below or above):
            wider[name] = replace(
                was, low=_finite(low if below else was.low), high=_finite(high if above else was.high)
            )
    if wider:
        book = book.copy()
        book.listings.update(wider)
    return book


def _finite(end: float | None) -> float | None:
    if end is None or math.isinf(end):
        return None
    return end


def _records(run: Session, found: Found) -> list[StageRecord]:
    sign = run.steps[0].objective.sign
    records = list(found.records)
    bound = _from_bounds_alone(run) if run.log.bound is None else run.log.bound
    if bound is not None:
        bound = sign * max(sign * bound, sign * records[0].value)
    records[0] = replace(records[0], bound=bound)
    for k, (record, step) in enumerate(zip(records, run.steps)):
        unit = step.source.unit(run.model) if isinstance(step.source, Objective) else 1.0
        size = unit * (abs(step.objective.constant) + step.objective.magnitude(found.x))
        bound = None if record.bound is None else tidy(unit * record.bound, size)
        records[k] = replace(record, value=tidy(unit * record.value, size), bound=bound)
    return records


def _from_bounds_alone(run: Session) -> float | None:
    """A weak bound on the first stage, for when there was no time for a better one."""
    objective = run.steps[0].objective
    form = run.form
    used = np.flatnonzero(objective.cost)
    best = np.where(objective.sign * objective.cost[used] > 0, form.upper[used], form.lower[used])
    if np.isfinite(best).all() and not objective.square:
        return float(objective.constant + objective.cost[used] @ best)
    return None


def _oversights(run: Session, book: Book) -> Iterator[str]:
    """What has no effect, and so may be a slip."""
    for _, condition, orders in book.all_conditions():
        if not orders:
            yield f"A {condition.kind} condition covers no order: {condition}."
    for block in rule_blocks(run.model):
        if block.active and block.record.idle and not block.added_rows() and not block.record.generates:
            yield f"{block.record.idle} adds nothing for this book. A relation counts once it is kept in `block.rows`."
    names = [step.name for step in run.steps]
    for name in run.engine.config.stages:
        if name not in names and (close := difflib.get_close_matches(name, names, 1, 0.75)):
            yield f"The solver configuration names the stage {name!r}; did you mean {close[0]!r}?"
