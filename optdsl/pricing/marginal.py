"""Marginal prices, after O'Neill et al., "Efficient market-clearing prices in markets with nonconvexities"."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pyomo.core as pyo

from optdsl.audit.limits import left_out_faults, satisfaction_faults
from optdsl.audit.payments import account_faults, losses
from optdsl.audit.prices import bound_faults, replica_faults, trade_faults
from optdsl.base.clock import OutOfTime
from optdsl.base.errors import InputError
from optdsl.base.numbers import tidy
from optdsl.blocks.instruments import instrument_blocks
from optdsl.blocks.model import Model
from optdsl.blocks.orders import Of, order_blocks
from optdsl.blocks.refreshing import building
from optdsl.blocks.replications import replication_blocks
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.conditions import WholeLots
from optdsl.market.listings import Listing
from optdsl.market.ranges import Ranges
from optdsl.objectives.nearest_prices import NearestPrices
from optdsl.objectives.welfare import gain_of
from optdsl.pricing.dual_face import write_dual_face
from optdsl.pricing.vcg import require_owners
from optdsl.rules.satisfied import with_left_out
from optdsl.solvers.engine import GRACE
from optdsl.solvers.program import Array
from optdsl.words.pricing import Pricing, totals
from optdsl.words.run import Found, Infeasible, Run

Lots = Literal["divisible", "no loss", "fixed"]
"""Fixed lots would leave every price free. So they count as divisible if they can, or else must lose nothing."""


@dataclass(frozen=True)
class Marginal(Pricing):
    """Prices at which every divisible order gets just what it asks for, with the whole-number choices as they are.

    They are duals of the rule named `rule`, whose `rows` are by instrument or atom. Of all such prices it takes those
    that `NearestPrices` would, so every solver agrees. An account that trades at a loss is made whole by an uplift.
    """

    rule: str = "balance"

    poolable = True
    formula = (
        r"p \in \operatorname{duals}(\text{balance}),\quad \text{uplift}_k = \max(-\text{gain}_k,\ 0) & \forall k \in K"
    )
    needs = ("units", "welfare")

    def prepared(self, book: Book) -> Book:
        return require_owners(book)

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        # Bounds that optdsl chose give way to the duals. Before that, so do the wishes for orders in lots.
        in_lots = result.book.terms.lot or any(isinstance(c, WholeLots) for _, c, _ in result.book.all_conditions())
        ways: list[Lots] = ["divisible", "no loss", "fixed"] if in_lots else ["fixed"]
        for lots, assumed in [*((way, True) for way in ways), (ways[-1], False)]:
            with building():
                model, held = self._price_model(run, found, assumed, lots)
            with suppress(Infeasible, OutOfTime), run.clock.grace(GRACE):
                pricing = run.reopened(model, NearestPrices())
                pricing.compiled.load((nearest := pricing.optimise()).x)
                break
        else:
            raise InputError(
                "no prices within the declared bounds give every order what it asks for: widen the bounds, "
                "or clear the book as an auction"
            )
        if not assumed:
            caveat = (
                "No marginal prices lie within the ranges of the payoffs, so some, such as an option's, are outside."
            )
            result = result.adding(warnings=[caveat])
        listings = model.instruments.listings
        result = result.but(
            prices={name: tidy(pyo.value(own.price)) for name, own in model.instruments.items()},
            created={name: x.instrument for name, x in listings.items() if name not in result.book.listings},
        )
        result = NearestPrices().conclude(pricing, nearest, super().conclude(run, found, result))
        atoms = {"atoms": list(result.basis.names)} if result.basis.atoms else {}
        return with_left_out(result).with_details({**atoms, "constrained": held})

    def _price_model(self, run: Run, found: Found, assumed: bool, lots: Lots) -> tuple[Model, list[str]]:
        """The prices as variables among the duals, and the orders that rows other than balance hold."""
        orders, program, basis = run.model.orders, run.program, run.model.orders.basis
        balance = getattr(run.model.component(self.rule), "rows", None)
        if balance is None:
            raise InputError(f"marginal prices are the duals of the rule {self.rule!r}, and the model has none")
        rows = {name: int(row) for name in balance for row in run.compiled.rows([balance[name]])}
        if stray := [name for name in rows if name not in basis.listings]:
            raise InputError(f"the rows of {self.rule} must be by instrument or atom, and {stray[0]!r} is neither")
        fills = run.columns(own.fill for own in orders.values())
        held = program.integer.copy()
        counts = np.array([v.parent_component().local_name == "lots" for v in run.compiled.variables], bool) & held
        held[counts] = lots != "divisible"
        held[fills[[own.order.limit is None for own in orders.values()]]] = True
        step = next(step for step in run.steps if not getattr(step.source, "preliminary", False))
        if step.goal.square or not step.goal.maximise:
            raise InputError(f"marginal prices need a linear stage to maximise, which {step.name} is not")

        model, ranges = Model(name="prices"), Ranges(basis)
        loose = {name: replace(basis.listings[name], previous=_aim(x)) for name, x in ranges.listings.items()}
        model.instruments = instrument_blocks(ranges.listings if assumed else loose)
        model.instruments.ranges = ranges if assumed else None
        if basis.atoms:
            model.replications = replication_blocks(basis.atoms)
        model.orders = order_blocks(Book())
        model.orders.known_basis, model.face = basis, pyo.Block()
        places = np.array(list(rows.values()), int)
        binding = write_dual_face(model.face, program.fixing(held, found.x[held]), step.goal, found.x, places)
        model.tied = pyo.Constraint(pyo.Any, doc="a price is the dual of its balance")
        for name, factor in _factors(run, rows, fills).items():
            model.tied[name] = model.instruments[name].price == factor * model.face.dual[rows[name]]
        model.no_loss = pyo.Constraint(pyo.Any, doc="an order in lots that trades is within its limit")
        in_lots = program.by_column(program.by_row(counts[program.col])[program.row])[fills] > 0
        for own, counted in zip(orders.values(), in_lots & (found.x[fills] > 0) & (lots == "no loss")):
            if counted and own.order.limit is not None:
                price = sum(float(w) * model.instruments[leg.label].price for leg, w in own.order.legs)
                model.no_loss[own.order.id] = own.order.sign * (price - float(own.order.limit)) <= 0
        model.near = pyo.Objective(expr=NearestPrices().objective(model))
        binding[places] = False
        bounded = (program.lower[fills] > 0) | (program.upper[fills] < [own.order.size for own in orders.values()])
        touched = bounded | (program.by_column(binding[program.row])[fills] > 0)
        touched |= step.goal.costs(program.width)[fills] != [gain_of(own.order, basis) for own in orders.values()]
        divisible = {m.order.id for group in basis.divisible for i in group.intervals for m in i.members}
        return model, [id for id, own in zip(orders, touched) if own and id in divisible]

    def uplift(self, result: Clearing) -> Mapping[str, float]:
        return totals(losses(result))

    def faults(self, result: Clearing) -> Iterator[str]:
        if missing := [name for name in result.book.listings if name not in result.prices]:
            yield f"{missing[0]} has no price"
            return
        yield from bound_faults(result)
        yield from replica_faults(result, result.basis.atoms, ranges=False) if result.basis.atoms else ()
        yield from trade_faults(result)
        excused = result.details.get("constrained")
        yield from satisfaction_faults(result, excused if isinstance(excused, list) else ())
        yield from left_out_faults(result)

    def payment_faults(self, result: Clearing) -> Iterator[str]:
        yield from super().payment_faults(result)
        yield from account_faults(result, "uplift", losses(result.but(trades=result.trades or self._trades(result))))

    def audited(self, result: Clearing) -> Iterator[str]:
        yield from super().audited(result)
        yield "uplift"
        if not result.details.get("constrained"):  # only the model could show that a row holds those orders
            yield "prices"


def _aim(listing: Listing) -> float:
    return ((listing.low or 0) + (listing.high or 0)) / 2 if listing.previous is None else listing.previous


def _factors(run: Run, rows: Mapping[str, int], fills: Array) -> dict[str, float]:
    """What each row's dual is multiplied by to be a price: a user may have written the row the other way round."""
    program, orders, factors = run.program, list(run.model.orders.values()), {}
    owner = dict(zip(fills.tolist(), orders))
    of: Of = "atoms" if run.model.orders.basis.atoms else "instruments"
    for name, row in rows.items():
        entries = zip(program.col[program.row == row].tolist(), program.entry[program.row == row].tolist())
        weights = ((entry, dict(owner[j].weights(of)).get(name)) for j, entry in entries if j in owner)
        factors[name] = next((entry / weight for entry, weight in weights if weight), 1.0)
    return factors
