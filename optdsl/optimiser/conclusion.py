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
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import rule_blocks
from optdsl.model.builder.recipe import Recipe
from optdsl.model.words.objective import Objective
from optdsl.model.words.run import Found
from optdsl.optimiser.session import Session
from optdsl.report.clearing import ReportedClearing
from optdsl.util.numbers import tidy
from optdsl.util.output import Json
from optdsl.util.tolerances import DUST, ROUNDING, WIDE

_DIGITS = 12
"""Of a fill the size of the ceiling, this many digits after the first are kept."""


def conclude(run: Session, recipe: Recipe, found: Found, details: Mapping[str, Json]) -> Clearing:
    """Each part adds what is its own. The solution is left in the model."""
    for part in recipe.parts:
        found = part.allocate(run, found)
    run.compiled.load(found.x)
    result = _read_from_model(run, recipe, found).with_details(details)
    for part in recipe.parts:
        result = part.conclude(run, found, result)
        if run.generating:  # a side solve loads its own points, to search them
            run.compiled.load(found.x)
    if recipe.headline:
        result = _measured_by(recipe.headline, run, result)
    warnings = [*recipe.book.origin.warnings, *found.warnings, *recipe.unclaimed.warnings()]
    return result.adding(warnings=[*warnings, *_oversights(run, recipe.book)])


def _measured_by(headline: Objective, run: Session, result: Clearing) -> Clearing:
    """The result with this objective's value as its own. It has a bound only if that was the first stage."""
    stated_terms = headline.terms(result)
    if stated_terms is None:
        return result
    terms = list(stated_terms)
    gross = sum(map(abs, terms))
    value = tidy(math.fsum(terms), gross)
    bound = result.bound if run.steps[0].source == headline else None
    sign = 1 if headline.sense == "max" else -1
    if bound is not None and sign * (bound - value) <= DUST * abs(value) + ROUNDING * gross:
        bound = value
    return result.but(objective=value, bound=bound, measure=headline.name)


def _read_from_model(run: Session, recipe: Recipe, found: Found) -> Clearing:
    """The fills, the prices and the stages, before any part has had its say."""
    model = run.model
    book = recipe.book
    fills = _fills(model, recipe)
    prices = {}
    created = {}
    if recipe.priced:
        prices = {name: tidy(pyo.value(block.price)) for name, block in model.instruments.items()}
        book = _with_widened_bounds(model, book)
        listings = model.instruments.listings
        created = {name: listing.instrument for name, listing in listings.items() if name not in book.listings}

    details: dict[str, object] = {}
    if run.generating:
        details["rounds"] = run.log.rounds
    if found.relaxed:
        details["relaxed"] = list(found.relaxed)
    known = {}
    if book.orders and model.orders.known_basis:
        known["basis"] = model.orders.known_basis

    stages = _stage_records(run, found)
    is_proved = all(stage.proved for stage in stages)
    return ReportedClearing(
        book,
        recipe.mechanism.name,
        status="optimal" if is_proved else "feasible",
        objective=stages[0].value,
        bound=stages[0].bound,
        fills=fills,
        prices=prices,
        details=details,
        stages=stages,
        formulation=recipe.mechanism.formulation,
        measure=stages[0].name,
        created=created,
        rules=[rule.name for rule in recipe.rules],
        pricing=recipe.pricing.name,
        replications=recipe.replications,
        known=known,
    )


def _fills(model: Model, recipe: Recipe) -> dict[str, float]:
    orders = recipe.book.orders
    ceiling = math.inf
    if not recipe.by_value:
        ceiling = WIDE * min((order.size for order in orders.values() if order.quantity), default=math.inf)
    return {id: _tidy_fill(model.orders[id].filled(), order.size, ceiling) for id, order in orders.items()}


def _tidy_fill(fill: float, size: float, ceiling: float) -> float:
    """A fill without its noise. Past the ceiling it keeps more digits, since a small order may trade against it."""
    if fill <= 0:
        return 0.0
    if fill >= size - ROUNDING * min(size, ceiling):
        return size
    if fill <= ceiling:
        return tidy(fill)
    return round(fill, _DIGITS - math.floor(math.log10(ceiling)))


def _with_widened_bounds(model: Model, book: Book) -> Book:
    """The book with any bounds that the user has widened in the model, since the result is judged by it."""
    widened = {}
    for name, block in model.instruments.items():
        listing = block.listing
        low, high = (block.scale * end for end in range_of(block.level))
        if listing.low is not None and low < listing.low - ROUNDING * abs(listing.low):
            listing = replace(listing, low=_finite(low))
        if listing.high is not None and high > listing.high + ROUNDING * abs(listing.high):
            listing = replace(listing, high=_finite(high))
        if name in book.listings and listing is not block.listing:
            widened[name] = listing
    if widened:
        book = book.copy()
        book.listings.update(widened)
    return book


def _finite(end: float) -> float | None:
    if math.isinf(end):
        return None
    return end


def _stage_records(run: Session, found: Found) -> list[StageRecord]:
    """The stages in the book's own units, with the best bound that is known on the first."""
    first = found.records[0]
    bound = run.log.bound
    if bound is None:
        bound = _bound_from_columns(run)
    if bound is not None:
        sign = run.steps[0].objective.sign
        bound = sign * max(sign * bound, sign * first.value)

    records = []
    for record, step in zip([replace(first, bound=bound), *found.records[1:]], run.steps):
        unit = step.unit(run.model)
        size = unit * (abs(step.objective.constant) + step.objective.magnitude(found.x))
        bound = None if record.bound is None else tidy(unit * record.bound, size)
        records.append(replace(record, value=tidy(unit * record.value, size), bound=bound))
    return records


def _bound_from_columns(run: Session) -> float | None:
    """A weak bound on the first stage, with each column at its better end, for when there was no time for another."""
    objective = run.steps[0].objective
    form = run.form
    used = np.flatnonzero(objective.cost)
    better_end = np.where(objective.sign * objective.cost[used] > 0, form.upper[used], form.lower[used])
    if np.isfinite(better_end).all() and not objective.square:
        return float(objective.constant + objective.cost[used] @ better_end)
    return None


def _oversights(run: Session, book: Book) -> Iterator[str]:
    """A warning for each thing that has no effect, and so may be a slip."""
    for _, condition, orders in book.all_conditions():
        if not orders:
            yield f"A {condition.kind} condition covers no order: {condition}."
    for block in rule_blocks(run.model):
        if block.active and block.is_idle:
            yield f"{block.record.idle} adds nothing for this book. A relation counts once it is kept in `block.rows`."
    yield from _misspelt_stages(run)


def _misspelt_stages(run: Session) -> Iterator[str]:
    """One configuration serves many mechanisms, so only a name that is nearly a stage's is suspect."""
    names = [step.name for step in run.steps]
    for name in run.engine.config.stages:
        if name in names:
            continue
        for close in difflib.get_close_matches(name, names, n=1, cutoff=0.75):
            yield f"The solver configuration names the stage {name!r}; did you mean {close!r}?"
