"""The rule that the exchange cannot lose."""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

import pyomo.core as pyo

from optdsl.audit import no_loss as audit
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.exercise import cover_of, require_exercisable
from optdsl.market.instruments import Legs
from optdsl.market.markets import discount
from optdsl.market.positions import Curve, net_position
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.rule import replacing
from optdsl.model.words.run import Found, Infeasible, Run
from optdsl.parts.rules.no_loss import one_stock
from optdsl.parts.rules.no_loss.cover import Covering
from optdsl.parts.rules.no_loss.exposures import expiries_of, exposures_of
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
    rows stated at once. A group with baskets has them generated.

    Args:
        formulation: "paper" for the published rows and search, or "default" for quicker ones with the same answer.
        owing: The legs of payoffs that the exchange owes besides. It owes the k-th as many times as `block.owing[k]`,
            which starts at 0.
        apart: Whether an option covers only those of its own kind on its own underlying, as it does under the term
            `exercise: american`.

    Raises:
        InputError: On clearing, if the book has several expiries, has a binary option on a stock that a basket links,
            or has American options and a free offset.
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
        """The same rule, of the same class, with some settings changed.

        Args:
            **settings: New values, such as `apart=True`.

        Returns:
            A copy. The rule itself stays as it is.
        """
        twin = copy.copy(self)
        for name, value in settings.items():
            setattr(twin, name, value)
        return twin

    def prepared(self, book: Book) -> Book:
        if book.terms.exercise == "american" and book.terms.offset == "free":
            raise InputError("American options are matched at L = 0, so the offset cannot be free")
        if self.apart or book.terms.exercise == "american":
            require_exercisable(book)
        if _has_several_expiries(book):
            raise InputError("the book has several expiries, each a market of its own: use clear_all(book)")
        return book

    def build(self, block: RuleBlock, model: Model) -> None:
        _add_offset(model)
        positions = [(order.fill, order.order.sign, order.order.legs) for order in model.orders.values()]
        if self.owing:
            block.owing = pyo.Var(range(len(self.owing)), bounds=(0, 0), doc="units owed of a payoff being quoted")
            positions += [(block.owing[number], 1, legs) for number, legs in enumerate(self.owing)]
        exposures = list(exposures_of(positions))

        self.start_covering(block)
        if not self.apart and model.orders.book.terms.exercise != "american":
            self.cover(block, exposures, model.offset, "")
            return
        by_cover = defaultdict(list)
        for exposure in exposures:
            by_cover[cover_of(exposure.element)].append(exposure)
        for cover in sorted(by_cover):
            self.cover(block, by_cover[cover], model.offset, f"_{cover}")

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        cash = audit.takings(result)
        gross = sum(map(abs, cash))
        result = result.adding(offset=tidy(run.model.offset.value, gross or 1.0), cash=tidy(math.fsum(cash), gross))
        block = run.model.component(self.name)
        if block is not None and block.baskets:
            result = result.adding(binding_states=_binding_states(block))
        elif block is not None and "state_prices" not in result.details:
            result = result.adding(state_prices=_state_prices(run, found, block))
        return _with_surplus(result, gross).adding(notes=_exercise_notes(result.book))

    def if_american(self, run: Run) -> float | None:
        """The first stage's optimum with calls and puts apart, at L = 0.

        Args:
            run: A solve of a model that has this rule. The model is solved once more.

        Returns:
            The optimum, or `None` if the rule is switched off, the options cannot be American, or none was proved.
        """
        block = run.model.component(self.name)
        if block is None or not block.active:
            return None
        try:
            require_exercisable(run.model.orders.book)
        except InputError:
            return None
        with suppress(Infeasible, OutOfTime), replacing(block, self.but(apart=True)):
            again = run.reopened()
            at_zero = again.form.fixing(again.columns([run.model.offset]), 0.0)
            first = again.optimise(at_zero, count=1).first
            if first and first.status == "optimal":
                return tidy(first.value, again.steps[0].objective.magnitude(first.x))
        return None

    def faults(self, result: Clearing) -> Iterable[str]:
        return audit.no_loss_faults(result)

    def audited(self, result: Clearing) -> Iterable[str]:
        return ("offset", "cash", "certain_surplus", "state_surplus")


def _has_several_expiries(book: Book) -> bool:
    # The listings are fewer than the orders, and usually settle it. One with no expiry counts as unlike every other.
    listed = {getattr(listing.instrument, "expiry", name) for name, listing in book.listings.items()}
    return len(listed) != 1 and len(expiries_of(book.orders.values())) > 1


def _add_offset(model: Model) -> None:
    """Give the model L, unless another rule already has."""
    existing = model.component("offset")
    if isinstance(existing, RuleBlock):
        raise InputError("the rule 'offset' needs another name: that is the no-loss rule's variable")
    if existing is not None:
        return
    terms = model.orders.book.terms
    is_zero = terms.offset == "zero" or terms.exercise == "american"
    bounds = (0, 0) if is_zero else (None, None)
    model.offset = pyo.Var(bounds=bounds, doc="L, the most that the exchange may owe at expiry")


def _exercise_notes(book: Book) -> Iterator[str]:
    if book.terms.exercise != "american":
        return
    covers: set[str] = set()
    for listing in book.listings.values():
        covers.update(cover_of(element) for element, _ in listing.instrument.elements())
    if not covers <= {"calls", "puts", "others"}:
        yield "To be safe from early exercise, an option is covered only by those of its kind on its own underlying."


def _binding_states(block: RuleBlock) -> list[Json]:
    states: list[Json] = []
    for baskets in block.baskets:
        for prices, is_direction in baskets.binding():
            key = "direction" if is_direction else "prices"
            states.append({key: {stock: tidy(price) for stock, price in prices.items()}})
    return states


def _state_prices(run: Run, found: Found, block: RuleBlock) -> list[Json] | None:
    """The duals of the no-loss rows: what the match would pay for 1 in each state. The profit must come first."""
    if not found.first or found.first.duals is None or not run.steps[0].provides(Role.PROFIT):
        return None
    indices = [index for index in block.states if index in block.rows and block.rows[index].active]
    duals = found.first.duals[run.compiled.rows(block.rows[index] for index in indices)]
    entries: list[Json] = []
    for index, dual in zip(indices, duals.tolist()):
        if dual > ROUNDING:
            entries.append({**_state_of(run.model.orders.book, block, index), "price": tidy(dual)})
    return entries


def _state_of(book: Book, block: RuleBlock, index: str) -> dict[str, Json]:
    """The state of a row, as a result names it."""
    stock, price, side = block.states[index]
    cover = ""
    if book.terms.exercise == "american":
        stock, _, cover = stock.rpartition("_")

    state: dict[str, Json] = {"state": price}
    if price == math.inf:
        state["state"] = "slope"
    if stock and block.component("share") is not None:  # there are several
        state["stock"] = stock
    if cover:
        state["options"] = cover
    if side in _SIDES:
        state["side"] = _SIDES[side]
    return state


def _with_surplus(result: Clearing, gross: float) -> Clearing:
    """The result with what the exchange keeps for certain and, on one stock, what more it keeps at each price."""
    factor = discount(result.book)
    curve = Curve.of(net_position(result))
    if curve is None:
        certain = tidy(result.cash - factor * result.offset, gross + abs(result.offset))
        return result.adding(state_surplus=None, certain_surplus=certain)

    most_owed = max(curve.values)
    size = max(map(abs, curve.values)) + gross
    rows = [(price, tidy(most_owed - owed, size)) for price, owed in zip(curve.prices, curve.values)]
    if any(result.fills.values()) and any(surplus for _, surplus in rows):
        table = Table("Surplus at expiry, beyond the certain part", ("price", "surplus"), rows)
        result = result.but(tables=[*result.tables, table])
    points = [{"price": price, "surplus": surplus} for price, surplus in rows]
    by_state = {"points": points, "slope": tidy(-curve.slope, sum(result.fills.values()))}
    return result.adding(state_surplus=by_state, certain_surplus=tidy(result.cash - factor * most_owed, size))
