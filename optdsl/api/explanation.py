"""Why an order filled as it did. Every claim is tried: the market is cleared again with one thing changed."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

from optdsl.api.trials import PRICE_BOUNDS, Source, Trials
from optdsl.audit.prices import price_terms
from optdsl.market.clearing import Clearing
from optdsl.market.orders import Order
from optdsl.util.clock import Clock, OutOfTime
from optdsl.util.numbers import magnitude, tidy
from optdsl.util.tables import Table, Tabular, cell
from optdsl.util.tolerances import DUST, TIE

Cause = Literal["filled", "limit", "priority", "no counterparty", "rule", "unknown"]
_DIGITS = 6
"""Of the limit at which an order would trade."""
_MOST_SUSPECTS = 12
_SHOWN_RIVALS = 5


@dataclass(frozen=True, repr=False)
class Explanation(Tabular):
    """Why an order filled as it did. Print it for its `sentences`."""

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


@dataclass
class _Findings:
    """What the trials have shown so far. It stands if time runs out."""

    cause: Cause = "unknown"
    limit: float | None = None
    rules: list[str] = field(default_factory=list)


def explain(result: Clearing, source: Source | None, id: str, time_limit: float | None) -> Explanation:
    order = result.book.order(id)
    fill = result.fills[id]
    price = _price(result, order)
    lines = _facts(order, fill, price)
    if fill >= order.size:
        why = f"It is part of the match with the best {result.measure}" if price is None else "Its limit is met"
        lines.append(f"{why}, and other orders take the other side.")
        return Explanation(id, fill, "filled", None, (), lines)

    trials = Trials(result, source, id, Clock(time_limit))
    findings = _Findings()
    with contextlib.suppress(OutOfTime):
        _investigate(trials, order, price, findings)
    cause, because = _verdict(findings, result, order, price)
    lines.append(because)
    if findings.limit is not None:
        would = "trade more" if fill else "trade"
        lines.append(f"It would {would} at a limit of {cell(findings.limit)}.")
    if trials.clock.expired or not trials.exact:
        lines.append("A time limit stopped some of the clearings behind this, so it may not be the whole story.")
    return Explanation(id, fill, cause, findings.limit, findings.rules, lines)


def _price(result: Clearing, order: Order) -> float | None:
    if not result.prices or order.by_value:
        return None
    return tidy(sum(price_terms(order, result)))


def _facts(order: Order, fill: float, price: float | None) -> list[str]:
    at = "at any price" if order.limit is None else f"at {cell(float(order.limit))} or better"
    if fill >= order.size:
        state = "filled in full"
    elif fill:
        state = f"filled {cell(fill)}"
    else:
        state = "did not trade"
    lines = [f"Order {order.id} would {order.side} {cell(order.size)} of {order.what} {at}. It {state}."]
    if price is not None:
        lines.append(f"Its clearing price is {cell(price)}.")
    return lines


def _investigate(trials: Trials, order: Order, price: float | None, findings: _Findings) -> None:
    """Try the market without each restriction, then at better limits, and last without its price bounds."""
    trials.require_same_market()
    suspects = trials.restrictions()
    if suspects and trials.gains(without=suspects):
        findings.cause = "rule"
        suspects = suspects[:_MOST_SUSPECTS]
        findings.rules = [name for name in suspects if trials.gains(without=[name])] or suspects

    if order.limit is not None:
        for limit in _closing_in(trials, order, price):
            findings.limit = limit
            if findings.cause != "rule":
                findings.cause = "limit"
    if findings.cause != "unknown":
        return

    if trials.result.prices and trials.gains(without=[PRICE_BOUNDS]):
        findings.cause = "rule"
        findings.rules = [PRICE_BOUNDS]
    else:
        findings.cause = "no counterparty"


def _verdict(findings: _Findings, result: Clearing, order: Order, price: float | None) -> tuple[Cause, str]:
    """The cause, and the sentence that gives it."""
    if findings.cause == "rule":
        rules = " or ".join(findings.rules) or "the conditions and added rules"
        return "rule", f"A rule blocks it: it fills more without {rules}."
    if findings.cause == "no counterparty":
        return "no counterparty", "It has no counterparty: even at a limit far past all others, no more of it trades."
    if _is_past_limit(order, price):
        return "limit", "That price is past its limit."
    if findings.cause == "unknown":
        return "unknown", "Time ran out before the cause was found."

    ahead = [trade.id for trade in result.trades if _is_ahead(result.book.orders[trade.id], order)]
    if ahead:
        rivals = ", ".join(ahead[:_SHOWN_RIVALS])
        return "priority", f"It lacks priority: the other side goes to {rivals}, at the same or a better limit."
    if price is not None:
        used_up = "Its limit is met, but the other side is used up at these prices."
        return "priority", f"{used_up} With a better limit it would move them."
    return "limit", f"At its limit, more of it would lower the {result.measure}."


def _is_past_limit(order: Order, price: float | None) -> bool:
    if price is None or order.limit is None:
        return False
    return order.sign * (price - order.limit) > DUST * abs(price)


def _is_ahead(other: Order, order: Order) -> bool:
    """Whether another order wants the same, at the same or a better limit."""
    if other is order or (other.side, other.legs, other.against) != (order.side, order.legs, order.against):
        return False
    if other.limit is None:
        return True
    return order.limit is not None and order.sign * (other.limit - order.limit) >= 0


def _closing_in(trials: Trials, order: Order, price: float | None) -> Iterator[float]:
    """Ever less generous limits at which the order fills more, by bisection on a decimal grid.

    The answer is usually near the order's own limit, so the first steps from there are small.
    """
    far = _far_limit(trials.result, order, price)
    if not trials.gains(far):
        return
    yield far

    good = far
    bad = float(order.limit or 0)
    scale = max(abs(bad), abs(price or 0))
    if not order.against:
        scale = max(scale, 2e-4 * abs(far - bad))  # a limit may be 0
    step = 0.02 * scale
    while True:
        places = _DIGITS - math.floor(math.log10(max(abs(good), abs(bad)))) - 1
        gap = abs(good - bad)
        trial = round(bad + order.sign * min(step, gap / 2), places)
        if not min(good, bad) < trial < max(good, bad) or gap < DUST * abs(far):
            return
        if trials.gains(trial):
            good = trial
            yield good
        else:
            bad = trial
            step *= 4


def _far_limit(result: Clearing, order: Order, price: float | None) -> float:
    """A limit far more generous than any price in the market."""
    limit = float(order.limit or 0)
    if order.against:  # a ratio stays above 0
        if order.side == "buy":
            return max(limit, price or 0) * 100
        return min(limit, price or limit) / 100

    figures = [TIE, *result.prices.values()]
    for other in result.book.orders.values():
        least_weight = min(magnitude(weight) for _, weight in other.legs)
        figures.append(float((other.limit or 0) / least_weight))
    figures += [getattr(listing.instrument, "strike", 0) for listing in result.book.listings.values()]
    return limit + order.sign * 20 * max(order.volume, 1) * max(map(abs, figures))
