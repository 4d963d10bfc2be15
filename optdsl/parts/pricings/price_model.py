"""The rows on prices as a small Pyomo model, so that `NearestPrices` picks among them as it does in an auction."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData

from optdsl.backends.engine import GRACE
from optdsl.backends.matrix_form import Array, MatrixForm
from optdsl.backends.presolve import single_rows_as_bounds
from optdsl.market.book import Book
from optdsl.market.groups import Basis
from optdsl.market.listings import Listing
from optdsl.market.ranges import Ranges
from optdsl.model.blocks.edits import building
from optdsl.model.blocks.expressions import linear
from optdsl.model.blocks.instruments import instrument_blocks
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.orders import order_blocks
from optdsl.parts.objectives.nearest_prices import NearestPrices
from optdsl.parts.pricings.anatomy import Anatomy


class NearestPoint(NamedTuple):
    model: Model
    x: Array
    """A value for each column of the rows on prices."""
    distance: float


def nearest_point(
    anatomy: Anatomy, form: MatrixForm, listings: dict[str, Listing], ranges: Ranges | None
) -> NearestPoint:
    """The point of `form`, whose first columns are the prices of these listings, that `NearestPrices` chooses."""
    run = anatomy.run
    with building():
        model = _empty_model(anatomy.basis, _aimed_where_fixed(listings, form), ranges)
        variables = _add_variables(model, form)
        _add_rows(model, form, variables)
        model.near = pyo.Objective(expr=NearestPrices().objective(model))
    with run.clock.grace(GRACE):
        pricing = run.reopened(model, NearestPrices())
        found = pricing.optimise()
    pricing.compiled.load(found.x)
    x = np.array([variable.value or 0.0 for variable in variables])
    return NearestPoint(model, x, found.records[0].value)


def _aimed_where_fixed(listings: dict[str, Listing], form: MatrixForm) -> dict[str, Listing]:
    """A price that a part-filled order sets has nowhere else to aim, so its range need not be searched."""
    bounded = single_rows_as_bounds(form) or form
    aimed = dict(listings)
    for column, (name, listing) in enumerate(listings.items()):
        if listing.previous is None and bounded.lower[column] == bounded.upper[column]:
            aimed[name] = replace(listing, previous=float(bounded.lower[column]))
    return aimed


def _empty_model(basis: Basis, listings: dict[str, Listing], ranges: Ranges | None) -> Model:
    """A model with prices and no orders."""
    model = Model(name="prices")
    model.instruments = instrument_blocks(listings)
    model.instruments.ranges = ranges
    model.orders = order_blocks(Book())
    model.orders.known_basis = basis
    model._face = pyo.Block()
    return model


def _add_variables(model: Model, form: MatrixForm) -> list[VarData]:
    """A variable for each column: the instruments' prices, and then new ones."""
    prices = [instrument.price for instrument in model.instruments.values()]
    model._face.unknown = pyo.Var(range(len(prices), form.column_count), doc="a dual, or a variable beside the prices")
    variables = [*prices, *model._face.unknown.values()]
    for variable, low, high, is_integer in zip(variables, form.lower.tolist(), form.upper.tolist(), form.integer):
        variable.domain = pyo.Integers if is_integer else pyo.Reals
        if variable.lb is not None:
            low = max(low, variable.lb)
        if variable.ub is not None:
            high = min(high, variable.ub)
        variable.setlb(low)
        variable.setub(high)
    return variables


def _add_rows(model: Model, form: MatrixForm, variables: list[VarData]) -> None:
    model._face.rows = pyo.Constraint(pyo.Any, doc="at these prices, an order gets what it asks for")
    starts = form.starts().tolist()
    terms = [(entry, variables[column]) for entry, column in zip(form.entry.tolist(), form.col.tolist())]
    for row, (low, high) in enumerate(zip(form.row_lower.tolist(), form.row_upper.tolist())):
        row_terms = terms[starts[row] : starts[row + 1]]
        lower = low if low > -np.inf else None
        upper = high if high < np.inf else None
        if row_terms and (lower is not None or upper is not None):
            model._face.rows[row] = (lower, linear(row_terms), upper)
