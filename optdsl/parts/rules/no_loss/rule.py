"""The rule that the exchange cannot lose."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

import pyomo.core as pyo

from optdsl.audit import no_loss as audit
from optdsl.backends.matrix_form import Array
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.exercise import cover_of, require_exercisable
from optdsl.market.instruments import Legs
from optdsl.market.markets import discount, expiries
from optdsl.market.positions import Curve, net_position
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.rule import replacing
from optdsl.model.words.run import Found, Infeasible, Run
from optdsl.parts.rules.no_loss import one_stock
from optdsl.parts.rules.no_loss.cover import Covering
from optdsl.parts.rules.no_loss.exposures import exposures_of
from optdsl.util.clock import OutOfTime
from optdsl.util.errors import InputError
from optdsl.util.numbers import tidy
from optdsl.util.output import Json
from optdsl.util.tables import Table
from optdsl.util.tolerances import ROUNDING

_SIDES = {one_stock.BELOW: "just below", one_stock.ABOVE: "just above"}


@dataclass(eq=False)
class NoLoss(Covering):
    """In this state, what the exchange owes less what it holds is at most L.

    Stocks that no option links are independent, so each group gets its own share of L. A group of one stock has its
    rows stated at once. A group with baskets has them generated. With `apart`, or the term `exercise: american`, an
    option covers only those of its own kind on its own underlying.

    `owing` lists payoffs that the exchange owes besides, each as many times as `block.owing[k]`, which starts at 0.
    """

    formulation: str = "default"
    owing: Sequence[Legs] = ()
    apart: bool = field(default=False, kw_only=True)

    provides = (Role.NO_LOSS,)
    declares_terms = True
    ties_orders = False
    formula = r"\sum_{o \in O} \sigma_o\, f_o(s)\, x_o \le L & \forall s \in S"
    honours = ("offset", "exercise")
    poolable = True
    needs = (Need.UNITS, Need.ONE_EXPIRY)

    def but(self, **settings: object) -> Self:
        """The same rule, of the same class, with these settings changed."""
        twin = copy.copy(self)
        for name, value in settings.items():
            setattr(twin, name, value)
        return twin

    def prepared(self, book: Book) -> Book:
        if (book.terms.exercise, book.terms.offset) == ("american", "free"):
            raise InputError("American options are matched at L = 0, so the offset cannot be free")
        if self.apart or book.terms.exercise == "american":
            require_exercisable(book)
        alike = len({getattr(listing.instrument, "expiry", name) for name, listing in book.listings.items()}) == 1
        if not alike and len({day for order in book.orders.values() for day in expiries(order.legs)}) > 1:
            raise InputError("the book has several expiries, each a market of its own: use clear_all(book)")
        return book

    def build(self, block: RuleBlock, model: Model) -> None:
        if isinstance(model.component("offset"), RuleBlock):
            raise InputError("the rule 'offset' needs another name: that is the no-loss rule's variable")
        if model.component("offset") is None:
            terms = model.orders.book.terms
            bounds = (0, 0) if terms.offset == "zero" or terms.exercise == "american" else (None, None)
            model.offset = pyo.Var(bounds=bounds, doc="L, the most that the exchange may owe at expiry")
        positions = [(own.fill, own.order.sign, own.order.legs) for own in model.orders.values()]
        if self.owing:
            block.owing = pyo.Var(range(len(self.owing)), bounds=(0, 0), doc="units owed of a payoff being quoted")
            positions += [(block.owing[k], 1, legs) for k, legs in enumerate(self.owing)]
        exposures = list(exposures_of(positions))
        self.start_covering(block)
        if self.apart or model.orders.book.terms.exercise == "american":
            for cover in sorted({cover_of(exposure.element) for exposure in exposures}):
                self.cover(
                    block, [own for own in exposures if cover_of(own.element) == cover], model.offset, f"_{cover}"
                )
        else:
            self.cover(block, exposures, model.offset, "")

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        cash = audit.takings(result)
        gross = sum(map(abs, cash))
        block = run.model.component(self.name)
        result = result.adding(offset=tidy(run.model.offset.value, gross or 1.0), cash=tidy(math.fsum(cash), gross))
        if block is not None and block.baskets:
            binding = (pair for baskets in block.baskets for pair in baskets.binding())
            states = [{"direction" if far else "prices": {s: tidy(p) for s, p in at.items()}} for at, far in binding]
            result = result.adding(binding_states=states)
        elif block is not None and "state_prices" not in result.details:
            duals = found.first.duals if found.first and run.steps[0].provides(Role.PROFIT) else None
            result = result.adding(state_prices=None if duals is None else [*_state_prices(run, block, duals)])
        return _with_surplus(result, gross).adding(notes=_exercise_notes(result.book))

    def if_american(self, run: Run) -> float | None:
        """The first stage's optimum with calls and puts apart, at L = 0."""
        block = run.model.component(self.name)
        if block is None or not block.active:
            return None
        try:
            require_exercisable(run.model.orders.book)
        except InputError:
            return None
        with suppress(Infeasible, OutOfTime), replacing(block, self.but(apart=True)):
            again = run.reopened()
            first = again.optimise(again.form.fixing(again.columns([run.model.offset]), 0.0), 1).first
            if first and first.status == "optimal":
                return tidy(first.value, again.steps[0].objective.magnitude(first.x))
        return None

    def faults(self, result: Clearing) -> Iterable[str]:
        return audit.faults(result)

    def audited(self, result: Clearing) -> Iterable[str]:
        return ("offset", "cash", "certain_surplus", "state_surplus")


def _exercise_notes(book: Book) -> Iterator[str]:
    if book.terms.exercise != "american":
        return
    elements = (element for listing in book.listings.values() for element, _ in listing.instrument.elements())
    if not {cover_of(element) for element in elements} <= {"calls", "puts", "others"}:
        yield "To be safe from early exercise, an option is covered only by those of its kind on its own underlying."


def _state_prices(run: Run, block: RuleBlock, duals: Array) -> Iterator[Json]:
    """The duals of the no-loss rows: what the match would pay for 1 in each state."""
    indices = [index for index in block.states if index in block.rows and block.rows[index].active]
    several = block.component("share") is not None
    for index, dual in zip(indices, duals[run.compiled.rows(block.rows[index] for index in indices)].tolist()):
        if dual > ROUNDING:
            stock, price, side = block.states[index]
            name, _, cover = (
                stock.rpartition("_") if run.model.orders.book.terms.exercise == "american" else (stock, "", "")
            )
            where = {"stock": name if several else None, "options": cover, "side": _SIDES.get(side)}
            state = {"state": price if price < math.inf else "slope", **{k: v for k, v in where.items() if v}}
            yield {**state, "price": tidy(dual)}


def _with_surplus(result: Clearing, gross: float) -> Clearing:
    factor = discount(result.book)
    cash = result.cash
    offset = result.offset
    curve = Curve.of(net_position(result))
    if curve is None:
        return result.adding(state_surplus=None, certain_surplus=tidy(cash - factor * offset, gross + abs(offset)))
    most = max(curve.values)
    size = max(map(abs, curve.values)) + gross
    rows = [(price, tidy(most - owed, size)) for price, owed in zip(curve.prices, curve.values)]
    if any(result.fills.values()) and any(surplus for _, surplus in rows):
        table = Table("Surplus at expiry, beyond the certain part", ("price", "surplus"), rows)
        result = result.but(tables=[*result.tables, table])
    points = [{"price": price, "surplus": surplus} for price, surplus in rows]
    surplus = {"points": points, "slope": tidy(-curve.slope, sum(result.fills.values()))}
    return result.adding(state_surplus=surplus, certain_surplus=tidy(cash - factor * most, size))
