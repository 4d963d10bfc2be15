"""Of the prices that support a solution, those nearest to the previous ones."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.market.clearing import Clearing
from optdsl.market.details import OrderIds
from optdsl.market.listings import Listing
from optdsl.market.ranges import Ranges
from optdsl.model.words.run import Infeasible
from optdsl.parts.objectives.nearest_prices import assumptions
from optdsl.parts.pricings.price_model import NearestPoint, nearest_point
from optdsl.parts.pricings.support import PastBounds, PriceRows, Requirements, Support, bounds_in
from optdsl.util.numbers import show, tidy
from optdsl.util.tables import some
from optdsl.util.tolerances import AUDIT, DUST


@dataclass(frozen=True)
class Priced:
    """Supporting prices, and what a result has to say of them."""

    prices: dict[str, float]
    distance: float
    """The squared distance of the atoms' prices from where they aim."""
    values: dict[int, float]
    """By column of the model: the prices, and the other variables that only rows on prices use."""
    constrained: list[str]
    tied: list[list[str]]
    rounded: bool
    notes: list[str]
    warnings: list[str]

    def added_to(self, result: Clearing) -> Clearing:
        listings = result.basis.listings
        created = {name: listing.instrument for name, listing in listings.items() if name not in result.book.listings}
        result = result.but(prices=self.prices, created=created)
        result = result.adding(notes=self.notes, warnings=self.warnings, constrained=OrderIds(self.constrained))
        if self.tied:
            result = result.adding(families=self.tied)
        if self.rounded:
            return result.adding(rounded=True)
        return result


def nearest_prices(support: Support, ways: list[Requirements]) -> Priced | None:
    """`ways` are the ways to treat the orders that are not divisible, the best first. `None` if none will do."""
    for required in _strictest_first(support, ways):
        rows = support.rows(required)
        if support.solve(rows.form).found:
            with suppress(Infeasible):  # they may have held only within the solver's tolerance
                return _priced(support, required, rows)
    return None


def _strictest_first(support: Support, ways: list[Requirements]) -> Iterator[Requirements]:
    """What to ask of the prices, in turn. The price of a shortage is given up first, and a trader's limit last."""
    shortages = [True]
    past_bounds: list[PastBounds] = [None]
    if support.anatomy.facts.market_orders:
        shortages.append(False)
        if not support.no_loss and support.overreached:
            past_bounds += ["at the bound", "at any price"]
    for past, payoffs, way, shortage in product(past_bounds, [True, False], ways, shortages):
        yield replace(way, past_bounds=past, payoffs=payoffs, shortage=shortage)


def _priced(support: Support, required: Requirements, rows: PriceRows) -> Priced:
    anatomy = support.anatomy
    form = rows.form
    if not required.shortage:
        form = _towards_bounds(support, form)
    ranges = _assumed_ranges(support)
    listings = _widened(support, form, ranges)
    model, x, distance = nearest_point(anatomy, form, listings, ranges)
    prices = _tidy_prices(listings, x)
    warnings = [*assumptions(model, prices), *_shortages(support, prices), *_concessions(support, required)]

    notes = []
    tick = float(anatomy.basis.book.terms.tick or 0)
    if tick and _is_off_tick(support, x, tick):
        on_tick = _nearest_on_tick(support, required, listings, prices, tick)
        if on_tick is None:
            x = _rounded(support, form, x, tick)
            notes.append(f"No supporting prices lie on the tick of {show(tick)}, so they are rounded to it.")
        else:
            x = on_tick.x
            distance = on_tick.distance
        prices = _tidy_prices(listings, x)

    return Priced(
        prices=prices,
        distance=distance,
        values={column: float(x[copy]) for column, copy in rows.copied.items()},
        constrained=rows.constrained,
        tied=anatomy.tied,
        rounded=bool(notes),
        notes=notes,
        warnings=warnings,
    )


def _tidy_prices(listings: dict[str, Listing], x: Array) -> dict[str, float]:
    return {name: tidy(price) for name, price in zip(listings, x.tolist())}


def _towards_bounds(support: Support, form: MatrixForm) -> MatrixForm:
    """Where not every short market order can take its price to the bound, each takes it as far as it can."""
    anatomy = support.anatomy
    pushed_up = {}
    for place in anatomy.facts.price_takers:
        order = anatomy.orders[place]
        if order.limit is None and support.x[anatomy.fills[place]] < order.size * (1 - AUDIT):
            leg, weight = order.legs[0]
            pushed_up[leg.label] = order.sign * weight > 0
    for name, up in sorted(pushed_up.items()):
        column = support.place[name]
        furthest = support.solve(form, ObjectiveFunction.of(form.column_count, [column], maximise=up))
        form = form.fixing(np.array([column]), furthest.x[column])
    return form


def _assumed_ranges(support: Support) -> Ranges | None:
    """What optdsl assumes of the prices that have no bounds."""
    if all(listing.low is not None and listing.high is not None for listing in support.listings.values()):
        return None
    return support.anatomy.run.model.instruments.ranges or Ranges(support.anatomy.basis)


def _widened(support: Support, form: MatrixForm, ranges: Ranges | None) -> dict[str, Listing]:
    """The listings with a range for each price. A bound that optdsl chose is moved if it stands in the way."""
    if ranges is None:
        return dict(support.listings)
    count = len(support.listings)
    bounds = [bounds_in(listing) for listing in ranges.listings.values()]
    lows = np.array([low for low, _ in bounds])
    highs = np.array([high for _, high in bounds])

    # The least total by which the prices must pass the bounds: low ≤ price + under − over ≤ high.
    elastic = form.but()
    under = elastic.add_columns(np.zeros(count), np.inf)
    over = elastic.add_columns(np.zeros(count), np.inf)
    prices = np.arange(count)
    elastic.add_rows(np.tile(prices, 3), [*prices, *under, *over], np.repeat([1.0, 1.0, -1.0], count), lows, highs)
    x = support.solve(elastic, ObjectiveFunction.of(elastic.column_count, [*under, *over])).x

    # A bound moves by twice that or more, so that the price is not left on it.
    listings = {}
    for place, (name, listing) in enumerate(ranges.listings.items()):
        below = x[under[place]]
        above = x[over[place]]
        if below > 0:
            listing = replace(listing, low=min(float(lows[place] - 2 * below), -abs(listing.high or 0)))
        if above > 0:
            listing = replace(listing, high=float(highs[place] + 2 * above))
        listings[name] = listing
    return listings


def _is_off_tick(support: Support, x: Array, tick: float) -> bool:
    atoms = [support.place[name] for name in support.anatomy.basis.names]
    counts = x[atoms] / tick
    noise = DUST * (1 + np.abs(counts).max(initial=0))
    return bool(np.abs(counts - counts.round()).max(initial=0) > noise)


def _nearest_on_tick(
    support: Support, required: Requirements, listings: dict[str, Listing], prices: dict[str, float], tick: float
) -> NearestPoint | None:
    """The nearest supporting prices on the tick, if there are any. An atom with no previous price aims at `prices`."""
    form = support.rows(replace(required, tick=True)).form
    if not support.solve(form).found:
        return None
    if not required.shortage:
        form = _towards_bounds(support, form)

    aimed = {}
    for name, listing in listings.items():
        aim = listing.previous
        if aim is None and name in support.anatomy.basis.names:
            aim = prices[name]
        # An assumed range may hold no tick. The declared bounds are in `form`, and so still hold.
        aimed[name] = replace(listing, previous=aim, low=_moved(listing.low, -tick), high=_moved(listing.high, tick))
    return nearest_point(support.anatomy, form, aimed, None)


def _moved(bound: float | None, step: float) -> float | None:
    if bound is None:
        return None
    return bound + step


def _rounded(support: Support, form: MatrixForm, x: Array, tick: float) -> Array:
    """Each atom's price at the nearest tick within its bounds, and the others at the cost of their replicas."""
    basis = support.anatomy.basis
    x = x.copy()
    for name in basis.names:
        column = support.place[name]
        lowest = np.ceil(form.lower[column] / tick - DUST)
        highest = np.floor(form.upper[column] / tick + DUST)
        nearest = np.floor(x[column] / tick + 0.5 + DUST)
        x[column] = tick * np.clip(nearest, lowest, highest)

    def price_of(name: str) -> float:
        if not basis.atoms or name not in basis.atoms.steps:
            return x[support.place[name]]
        step = basis.atoms.steps[name]
        return float(step.cash) + sum(float(weight) * price_of(leg) for leg, weight in step.legs)

    x[: len(support.place)] = [price_of(name) for name in support.place]
    return x


def _shortages(support: Support, prices: dict[str, float]) -> Iterator[str]:
    """A market order that is short says nothing of the price, unless that is at a declared bound."""
    anatomy = support.anatomy
    listings = support.listings
    short = []
    for place in anatomy.facts.market_orders:
        order = anatomy.orders[place]
        if support.x[anatomy.fills[place]] < order.size * (1 - AUDIT):
            at_bound = any(prices[name] in (listings[name].low, listings[name].high) for name in order.instruments)
            if not at_bound:
                short.append(order.id)
    if short:
        yield f"These market orders are short, and no declared bound sets the price that they would pay: {some(short)}."


def _concessions(support: Support, required: Requirements) -> Iterator[str]:
    """A warning for each requirement that had to be given up."""
    if not required.payoffs:
        yield "No marginal prices lie within the ranges of the payoffs, so some, such as an option's, are outside."
    if required.past_bounds:
        ids = some([support.anatomy.orders[place].id for place in support.overreached])
        where = "at a declared bound" if required.past_bounds == "at the bound" else "past their limits"
        yield f"To fill market orders, these trade {where}, and an uplift pays the rest: {ids}."
