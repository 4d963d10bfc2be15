"""Why an order filled as it did. Every claim is tried: the market is cleared again with one thing changed."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import pyomo.core as pyo
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from optdsl.base.clock import Clock, OutOfTime
from optdsl.base.errors import InfeasibleError, InputError
from optdsl.base.numbers import size, tidy
from optdsl.base.tables import Table, Tabular, cell
from optdsl.builder.composing import compose
from optdsl.builder.result import Result
from optdsl.builder.solving import solve_on
from optdsl.market.book import Book, Listing
from optdsl.market.orders import Order
from optdsl.market.terms import TERMS
from optdsl.solvers.engine import Engine

Cause = Literal["filled", "limit", "priority", "no counterparty", "rule", "unknown"]
_DIGITS = 6


@dataclass(frozen=True, repr=False)
class Explanation(Tabular):
    id: str
    fill: float
    cause: Cause
    limit: float | None
    """The least generous limit found at which the order trades, or trades more. `None` if it is full, or none does."""
    rules: Sequence[str]
    """What blocks it, when the cause is a rule."""
    sentences: Sequence[str]

    def __repr__(self) -> str:
        return f"<Explanation of {self.id}: {self.cause}>"

    def table(self) -> Table:
        row = (self.id, self.fill, self.cause, self.limit, ", ".join(self.rules) or None)
        return Table("Explanation", ("id", "fill", "cause", "limit", "rules"), [row])

    def sections(self) -> Sequence[str | Table]:
        return self.sentences


class _Trials:
    """Clears variants of a result's market, with whatever the user added to its model."""

    def __init__(self, result: Result, id: str, clock: Clock) -> None:
        if result.source is None:
            raise InputError("this result no longer knows how it was reached: clear its book again to explain it")
        self.result, self.source, self.id, self.clock = result, result.source, id, clock
        self.exact = result.status == "optimal"
        self.rows: list[Any] = []
        self.bounded: list[Any] = []
        if (own := self.source.model) is not None:
            if not hasattr(own, "recipe"):
                raise InputError("only a model from `build` can be explained")
            fresh = compose(result.book, self.source.mechanism, self.source.rules, self.source.stages)
            for row in own.component_data_objects(pyo.Constraint, active=True):
                if fresh.find_component(row) is None and not hasattr(row.parent_block(), "source"):
                    self.rows.append(row)
            for variable in own.component_data_objects(pyo.Var, active=True):
                twin = fresh.find_component(variable)
                if twin is not None and _range(twin) != _range(variable):
                    self.bounded.append(variable)

    def restrictions(self) -> list[str]:
        """Everything that could be taken away, what concerns the order itself first."""
        book = self.result.book
        conditions = sorted(book.all_conditions(), key=lambda entry: all(order.id != self.id for order in entry[2]))
        terms = [term for term in ("lot", "tick", "max_orders", "min_amount") if getattr(book.terms, term)]
        names = [*(part.name for part in (*self.rows, *self.bounded, *self.source.rules)), *terms]
        return names + ["balances"] * (book.balances is not None) + [name for name, _, _ in conditions]

    def gains(self, limit: float | None = None, without: Sequence[str] = ()) -> bool:
        """Whether the order fills more at this limit, or without these restrictions."""
        fill = None if (result := self.clear(limit, without)) is None else result.fills[self.id]
        return fill is not None and fill > self.result.fills[self.id] + 1e-6 * self.result.book.orders[self.id].size

    def require_same_market(self) -> None:
        """The trials rebuild the user's model, so first see that this gives the result again."""
        if self.source.model is None or self.result.status != "optimal":
            return
        again = self.clear(None, ())
        values = [[(s.name, s.value) for s in result.stages] if result else [] for result in (again, self.result)]
        same = all(a == b and abs(x - y) <= 1e-5 * (1 + abs(y)) for (a, x), (b, y) in zip(*values))
        if again is None or (again.status == "optimal" and not same):
            raise InputError("the model has changed since this result, or has an objective that is not a stage")

    def clear(self, limit: float | None, without: Sequence[str]) -> Result | None:
        if self.clock.expired:
            raise OutOfTime
        book = _less(self.result.book, without)
        if "price bounds" in without and any(order.by_value for order in book.orders.values()):
            return None  # a basket's limit rests on the previous prices
        if limit is not None:
            book.amend(self.id, limit=limit)
        source = self.source
        mechanism = copy.copy(source.mechanism)
        for term in set(without) & set(TERMS) & set(vars(mechanism)):  # or it would put the term back
            object.__setattr__(mechanism, term, None)
        model = compose(book, mechanism, [rule for rule in source.rules if rule.name not in without], source.stages)
        self._transplant(model, without)
        try:
            result = solve_on(Engine(source.config, Clock(self.clock.left / 4), source.solver), model)
        except InfeasibleError:
            return None
        self.exact = self.exact and result.status == "optimal"
        return result

    def _transplant(self, model: Any, without: Sequence[str]) -> None:
        model.own_columns, model.own_rows, twins = pyo.VarList(), pyo.ConstraintList(), dict[int, Any]()
        for variable in self.bounded:
            if variable.name not in without and (twin := model.find_component(variable)) is not None:
                twin.bounds = _range(variable)
        for row in self.rows:
            if row.name not in without:
                for variable in identify_variables(row.expr):
                    if id(variable) not in twins and (twin := model.find_component(variable)) is None:
                        twin = model.own_columns.add()
                        twin.domain, twin.bounds = variable.domain, _range(variable)
                    twins.setdefault(id(variable), twin)
                model.own_rows.add(replace_expressions(row.expr, twins))


def _range(variable: Any) -> tuple[float | None, float | None]:
    return (variable.value, variable.value) if variable.fixed else variable.bounds


def _less(book: Book, names: Sequence[str]) -> Book:
    rest = book.copy()
    rest.terms = replace(book.terms, **{name: None for name in names if name in book.terms.given()})
    if "price bounds" in names:
        rest.listings = {name: Listing(listing.instrument) for name, listing in book.listings.items()}
    rest.balances = None if "balances" in names else rest.balances
    for name, condition, orders in book.all_conditions():
        if name in names and any(condition is own for own in rest.conditions):
            rest.conditions = [own for own in rest.conditions if own is not condition]
        elif name in names:
            rest.amend(orders[0].id, conditions=[c for c in rest.orders[orders[0].id].conditions if c is not condition])
    return rest


def explain(result: Result, id: str, time_limit: float | None) -> Explanation:
    order, fill = result.book.order(id), result.fills[id]
    price = _price(result, order)
    at = "at any price" if order.limit is None else f"at {cell(float(order.limit))} or better"
    state = "filled in full" if fill >= order.size else f"filled {cell(fill)}" if fill else "did not trade"
    lines = [f"Order {id} would {order.side} {cell(order.size)} of {order.what} {at}. It {state}."]
    if price is not None:
        lines.append(f"Its clearing price is {cell(price)}.")
    if fill >= order.size:
        why = "Its limit is met" if price is not None else f"It is part of the match with the best {result.measure}"
        return Explanation(id, fill, "filled", None, (), [*lines, f"{why}, and other orders take the other side."])

    trials, limits, rules = _Trials(result, id, Clock(time_limit)), [], []
    cause: Cause = "unknown"
    with contextlib.suppress(OutOfTime):
        trials.require_same_market()
        if (suspects := trials.restrictions()) and trials.gains(without=suspects):
            cause = "rule"
            rules = [name for name in suspects[:12] if trials.gains(without=[name])] or suspects[:12]
        if order.limit is not None:
            for limit in _closing_in(trials, order, price):
                limits.append(limit)
                cause = cause if cause == "rule" else "limit"
        if cause == "unknown" and result.prices and trials.gains(without=["price bounds"]):
            cause, rules = "rule", ["price bounds"]
        elif cause == "unknown":
            cause = "no counterparty"
    unmet = price is not None and order.limit is not None and order.sign * (price - order.limit) > 1e-9 * abs(price)
    ahead = [trade.id for trade in result.trades if _rivals(order, result.book.orders[trade.id])]
    if cause == "limit" and not unmet and (ahead or price is not None):
        cause = "priority"
    elif cause == "unknown" and unmet:
        cause = "limit"
    lines.append(_because(cause, result, unmet, ahead, rules))
    if limits:
        lines.append(f"It would trade{' more' if fill else ''} at a limit of {cell(limits[-1])}.")
    if trials.clock.expired or not trials.exact:
        lines.append("A time limit stopped some of the clearings behind this, so it may not be the whole story.")
    return Explanation(id, fill, cause, limits[-1] if limits else None, rules, lines)


def _because(cause: Cause, result: Result, unmet: bool, ahead: list[str], rules: list[str]) -> str:
    if cause == "rule":
        return f"A rule blocks it: it fills more without {' or '.join(rules) or 'the conditions and added rules'}."
    if cause == "priority" and ahead:
        return f"It lacks priority: the other side goes to {', '.join(ahead[:5])}, at the same or a better limit."
    if cause == "priority":
        return (
            "Its limit is met, but the other side is used up at these prices. With a better limit it would move them."
        )
    if cause == "limit":
        return (
            "That price is past its limit." if unmet else f"At its limit, more of it would lower the {result.measure}."
        )
    if cause == "no counterparty":
        return "It has no counterparty: even at a limit far past all others, no more of it trades."
    return "Time ran out before the cause was found."


def _price(result: Result, order: Order) -> float | None:
    if not result.prices or order.by_value:
        return None
    legs, pays = (sum(float(w) * result.prices[x.label] for x, w in part) for part in (order.legs, order.against))
    return tidy(legs / (pays or 1))


def _rivals(order: Order, other: Order) -> bool:
    if other is order or (other.side, other.legs, other.against) != (order.side, order.legs, order.against):
        return False
    return other.limit is None or (order.limit is not None and order.sign * (other.limit - order.limit) >= 0)


def _closing_in(trials: _Trials, order: Order, price: float | None) -> Iterator[float]:
    """Ever less generous limits at which the order fills more, by bisection on a decimal grid."""
    book, bad = trials.result.book, float(order.limit or 0)
    if order.against:
        far = max(bad, price or 0) * 100 if order.sign > 0 else min(bad, price or bad) / 100
    else:
        figures = [float((o.limit or 0) / min(size(w) for _, w in o.legs)) for o in book.orders.values()] + list(
            trials.result.prices.values()
        )
        figures += [getattr(x.instrument, "strike", 0) for x in book.listings.values()] + [1e-6]
        far = bad + order.sign * 20 * max(order.volume, 1) * max(map(abs, figures))
    if not trials.gains(far):
        return
    yield (good := far)
    step = 0.02 * max(abs(bad), abs(price or 0), 2e-4 * abs(far - bad) * (not order.against))
    while True:
        places = _DIGITS - math.floor(math.log10(max(abs(good), abs(bad)))) - 1
        gap = abs(good - bad)
        trial = round(bad + order.sign * min(step, gap / 2), places)
        if not min(good, bad) < trial < max(good, bad) or gap < 1e-9 * abs(far):
            return
        if trials.gains(trial):
            yield (good := trial)
        else:
            bad, step = trial, step * 4
