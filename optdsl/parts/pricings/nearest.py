"""Of the prices that support a solution, those nearest to the previous ones."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pyomo.core as pyo

from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction
from optdsl.backends.presolve import single_rows_as_bounds
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.details import OrderIds
from optdsl.market.listings import Listing
from optdsl.market.ranges import Ranges
from optdsl.model.blocks.edits import building
from optdsl.model.blocks.expressions import linear
from optdsl.model.blocks.instruments import instrument_blocks
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.orders import order_blocks
from optdsl.model.words.run import Infeasible
from optdsl.parts.objectives.nearest_prices import NearestPrices, assumptions
from optdsl.parts.pricings.support import PriceRows, Support, Wishes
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
    """For the model's own columns of prices, and those beside them."""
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


def nearest_prices(support: Support, held: list[Wishes]) -> Priced | None:
    """`held` are the ways to treat the orders that are not divisible, the best first. `None` if none will do."""
    for wishes in _each_way(support, held):
        rows = support.rows(wishes)
        if support.solve(rows.form).found:
            with suppress(Infeasible):  # they may have held only within the solver's tolerance
                return _priced(support, wishes, rows)
    return None


def _each_way(support: Support, held: list[Wishes]) -> Iterator[Wishes]:
    has_market_orders = any(order.limit is None for order in support.anatomy.orders)
    shortages = [True, False] if has_market_orders else [True]
    past_bounds = [False]
    if has_market_orders and not support.no_loss and support.overreached:
        past_bounds.append(True)
    for past, payoffs, wishes, shortage in product(past_bounds, [True, False], held, shortages):
        yield replace(wishes, past_bounds=past, payoffs=payoffs, shortage=shortage)


def _priced(support: Support, wishes: Wishes, rows: PriceRows) -> Priced:
    basis = support.anatomy.basis
    if not wishes.shortage:
        rows.form = _towards_bounds(support, rows.form)
    ranges = _ranges(support)
    listings = _widened(support, rows.form, ranges)
    model, x, distance = _nearest(support, rows.form, listings, ranges)
    prices = {name: tidy(price) for name, price in zip(listings, x.tolist())}
    warnings = [*assumptions(model, prices), *_shortages(support, prices)]
    if not wishes.payoffs:
        warnings.append(
            "No marginal prices lie within the ranges of the payoffs, so some, such as an option's, are outside."
        )
    if wishes.past_bounds:
        ids = some([support.anatomy.orders[k].id for k in support.overreached])
        warnings.append(f"To fill market orders, these trade at a declared bound, and an uplift pays the rest: {ids}.")

    notes = []
    tick = float(basis.book.terms.tick or 0)
    steps = x[[support.place[name] for name in basis.names]] / (tick or 1)
    if tick and np.abs(steps - steps.round()).max(initial=0) > DUST * (1 + np.abs(steps).max(initial=0)):
        on_tick = support.rows(replace(wishes, tick=True))
        if support.solve(on_tick.form).found:
            if not wishes.shortage:
                on_tick.form = _towards_bounds(support, on_tick.form)
            aiming = {}
            for name, listing in listings.items():
                aim = prices[name] if listing.previous is None and name in basis.names else listing.previous
                aiming[name] = replace(
                    listing, previous=aim, low=_wider(listing.low, -tick), high=_wider(listing.high, tick)
                )
            _, x, distance = _nearest(support, on_tick.form, aiming, None)
        else:
            x = _rounded(support, rows.form, x, tick)
            notes.append(f"No supporting prices lie on the tick of {show(tick)}, so they are rounded to it.")
        prices = {name: tidy(price) for name, price in zip(listings, x.tolist())}

    values = {column: float(x[place]) for column, place in rows.copied.items()}
    return Priced(prices, distance, values, rows.constrained, support.anatomy.tied, bool(notes), notes, warnings)


def _towards_bounds(support: Support, form: MatrixForm) -> MatrixForm:
    """Where not every short market order can take its price to the bound, each takes it as far as it can."""
    anatomy = support.anatomy
    directions = {}
    for k in anatomy.eager:
        order = anatomy.orders[k]
        if order.limit is None and support.x[anatomy.fills[k]] < order.size * (1 - AUDIT):
            leg, weight = order.legs[0]
            directions[leg.label] = order.sign * weight > 0
    for name, up in sorted(directions.items()):
        place = support.place[name]
        furthest = support.solve(form, ObjectiveFunction.of(form.column_count, [place], maximise=up))
        form = form.fixing(np.array([place]), furthest.x[place])
    return form


def _wider(end: float | None, step: float) -> float | None:
    if end is None:
        return None
    return end + step


def _ranges(support: Support) -> Ranges | None:
    """What optdsl assumes of the prices that have no bounds."""
    if all(listing.low is not None and listing.high is not None for listing in support.listings.values()):
        return None
    return support.anatomy.run.model.instruments.ranges or Ranges(support.anatomy.basis)


def _widened(support: Support, form: MatrixForm, ranges: Ranges | None) -> dict[str, Listing]:
    """The listings with a range for each price. A bound that optdsl chose is moved if it stands in the way."""
    if ranges is None:
        return dict(support.listings)
    count = len(support.listings)
    low = np.array([-np.inf if own.low is None else own.low for own in ranges.listings.values()])
    high = np.array([np.inf if own.high is None else own.high for own in ranges.listings.values()])
    elastic = form.but()
    under = elastic.add_columns(np.zeros(count), np.inf)
    over = elastic.add_columns(np.zeros(count), np.inf)
    each = np.arange(count)
    elastic.add_rows(np.tile(each, 3), [*each, *under, *over], np.repeat([1.0, 1.0, -1.0], count), low, high)
    x = support.solve(elastic, ObjectiveFunction.of(elastic.column_count, [*under, *over])).x

    listings = {}
    for k, (name, listing) in enumerate(ranges.listings.items()):
        if x[under[k]] > 0:
            listing = replace(listing, low=min(float(low[k] - 2 * x[under[k]]), -abs(listing.high or 0)))
        if x[over[k]] > 0:
            listing = replace(listing, high=float(high[k] + 2 * x[over[k]]))
        listings[name] = listing
    return listings


def _nearest(
    support: Support, form: MatrixForm, listings: dict[str, Listing], ranges: Ranges | None
) -> tuple[Model, Array, float]:
    """A model of the prices alone, its solution, and the distance there."""
    run = support.anatomy.run
    with building():
        model, variables = _price_model(support, form, listings, ranges)
    with run.clock.grace(GRACE):
        pricing = run.reopened(model, NearestPrices())
        found = pricing.optimise()
    pricing.compiled.load(found.x)
    return model, np.array([variable.value or 0.0 for variable in variables]), found.records[0].value


def _price_model(
    support: Support, form: MatrixForm, listings: dict[str, Listing], ranges: Ranges | None
) -> tuple[Model, list[pyo.Var]]:
    # A price that a part-filled order sets has nowhere else to aim.
    bounded = single_rows_as_bounds(form) or form
    aiming = dict(listings)
    for k, (name, listing) in enumerate(listings.items()):
        if listing.previous is None and bounded.lower[k] == bounded.upper[k]:
            aiming[name] = replace(listing, previous=float(bounded.lower[k]))

    model = Model(name="prices")
    model.instruments = instrument_blocks(aiming)
    model.instruments.ranges = ranges
    model.orders = order_blocks(Book())
    model.orders.known_basis = support.anatomy.basis
    model._face = pyo.Block()
    model._face.unknown = pyo.Var(
        range(len(listings), form.column_count), doc="a dual, or a variable beside the prices"
    )
    variables = [*(own.price for own in model.instruments.values()), *model._face.unknown.values()]
    for variable, low, high, whole in zip(variables, form.lower.tolist(), form.upper.tolist(), form.integer):
        variable.domain = pyo.Integers if whole else pyo.Reals
        variable.setlb(max(low, -np.inf if variable.lb is None else variable.lb))
        variable.setub(min(high, np.inf if variable.ub is None else variable.ub))

    model._face.rows = pyo.Constraint(pyo.Any, doc="at these prices, an order gets what it asks for")
    starts = form.starts().tolist()
    terms = [(entry, variables[column]) for entry, column in zip(form.entry.tolist(), form.col.tolist())]
    for row, (low, high) in enumerate(zip(form.row_lower.tolist(), form.row_upper.tolist())):
        if starts[row] < starts[row + 1] and (low > -np.inf or high < np.inf):
            body = linear(terms[starts[row] : starts[row + 1]])
            model._face.rows[row] = (low if low > -np.inf else None, body, high if high < np.inf else None)
    model.near = pyo.Objective(expr=NearestPrices().objective(model))
    return model, variables


def _rounded(support: Support, form: MatrixForm, x: Array, tick: float) -> Array:
    """Each atom's price at the nearest tick within its bounds, and the others at the cost of their replicas."""
    basis = support.anatomy.basis
    x = x.copy()
    for name in basis.names:
        k = support.place[name]
        lowest = np.ceil(form.lower[k] / tick - DUST)
        highest = np.floor(form.upper[k] / tick + DUST)
        x[k] = tick * np.clip(np.floor(x[k] / tick + 0.5 + DUST), lowest, highest)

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
    short = []
    for order, fill in zip(anatomy.orders, support.x[anatomy.fills].tolist()):
        if order.limit is None and fill < order.size * (1 - AUDIT):
            listings = [(support.listings[name], prices[name]) for name in order.instruments]
            if not any(price in (listing.low, listing.high) for listing, price in listings):
                short.append(order.id)
    if short:
        yield f"These market orders are short, and no declared bound sets the price that they would pay: {some(short)}."
