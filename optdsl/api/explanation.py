"""Why an order filled as it did. Every claim is tried: the market is cleared again with one thing changed."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from optdsl.api.trials import Source, Trials
from optdsl.audit.prices import price_terms
from optdsl.market.clearing import Clearing
from optdsl.market.orders import Order
from optdsl.util.clock import Clock, OutOfTime
from optdsl.util.numbers import size, tidy
from optdsl.util.tables import Table, Tabular, cell
from optdsl.util.tolerances import DUST, TIE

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


def explain(result: Clearing, source: Source | None, id: str, time_limit: float | None) -> Explanation:
    order = result.book.order(id)
    fill = result.fills[id]
    price = _price(result, order)
    at = "at any price" if order.limit is None else f"at {cell(float(order.limit))} or better"
    state = "filled in full" if fill >= order.size else f"filled {cell(fill)}" if fill else "did not trade"
    lines = [f"Order {id} would {order.side} {cell(order.size)} of {order.what} {at}. It {state}."]
    if price is not None:
        lines.append(f"Its clearing price is {cell(price)}.")
    if fill >= order.size:
        why = "Its limit is met" if price is not None else f"It is part of the match with the best {result.measure}"
        return Explanation(id, fill, "filled", None, (), [*lines, f"{why}, and other orders take the other side."])

    trials = Trials(result, source, id, Clock(time_limit))
    limits = []
    rules = []
    cause: Cause = "unknown"
    with contextlib.suppress(OutOfTime):
        trials.require_same_market()
        suspects = trials.restrictions()
        if suspects and trials.gains(without=suspects):
            cause = "rule"
            rules = [name for name in suspects[:12] if trials.gains(without=[name])] or suspects[:12]
        if order.limit is not None:
            for limit in _closing_in(trials, order, price):
                limits.append(limit)
                cause = cause if cause == "rule" else "limit"
        if cause == "unknown" and result.prices and trials.gains(without=["price bounds"]):
            cause = "rule"
            rules = ["price bounds"]
        elif cause == "unknown":
            cause = "no counterparty"
    unmet = price is not None and order.limit is not None and order.sign * (price - order.limit) > DUST * abs(price)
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


def _because(cause: Cause, result: Clearing, unmet: bool, ahead: list[str], rules: list[str]) -> str:
    if cause == "rule":
        return f"A rule blocks it: it fills more without {' or '.join(rules) or 'the conditions and added rules'}."
    if cause == "priority" and ahead:
        return f"It lacks priority: the other side goes to {', '.join(ahead[:5])}, at the same or a better limit."
    if cause == "priority":
        return (
            "Its limit is met, but the other side is used up at these prices. With a better limit it would move them."
        )
    if cause == "limit":
        if unmet:
            return "That price is past its limit."
        return f"At its limit, more of it would lower the {result.measure}."
    if cause == "no counterparty":
        return "It has no counterparty: even at a limit far past all others, no more of it trades."
    return "Time ran out before the cause was found."


def _price(result: Clearing, order: Order) -> float | None:
    if not result.prices or order.by_value:
        return None
    return tidy(sum(price_terms(order, result)))


def _rivals(order: Order, other: Order) -> bool:
    if other is order or (other.side, other.legs, other.against) != (order.side, order.legs, order.against):
        return False
    return other.limit is None or (order.limit is not None and order.sign * (other.limit - order.limit) >= 0)


def _closing_in(trials: Trials, order: Order, price: float | None) -> Iterator[float]:
    """Ever less generous limits at which the order fills more, by bisection on a decimal grid."""
    book = trials.result.book
    bad = float(order.limit or 0)
    if order.against:
        far = max(bad, price or 0) * 100 if order.sign > 0 else min(bad, price or bad) / 100
    else:
        figures = [float((o.limit or 0) / min(size(w) for _, w in o.legs)) for o in book.orders.values()] + list(
            trials.result.prices.values()
        )
        figures += [getattr(x.instrument, "strike", 0) for x in book.listings.values()] + [TIE]
        far = bad + order.sign * 20 * max(order.volume, 1) * max(map(abs, figures))
    if not trials.gains(far):
        return
    yield (good := far)
    step = 0.02 * max(abs(bad), abs(price or 0), 2e-4 * abs(far - bad) * (not order.against))
    while True:
        places = _DIGITS - math.floor(math.log10(max(abs(good), abs(bad)))) - 1
        gap = abs(good - bad)
        trial = round(bad + order.sign * min(step, gap / 2), places)
        if not min(good, bad) < trial < max(good, bad) or gap < DUST * abs(far):
            return
        if trials.gains(trial):
            yield (good := trial)
        else:
            bad = trial
            step = step * 4
