"""Whether prices support the fills, and whether any family loses at them."""

from __future__ import annotations

import math
from collections.abc import Iterator

from optdsl.audit.gains import families_of, order_gains
from optdsl.audit.limits import left_out_faults, margins
from optdsl.audit.payments import fixed_costs
from optdsl.audit.prices import price_terms
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.conditions import LeastFill, OneCancelsOther, WholeLots
from optdsl.market.links import Commitment, least_fill
from optdsl.market.orders import Order
from optdsl.market.price_caps import worst_price
from optdsl.util.tables import some
from optdsl.util.tolerances import AUDIT, AUDIT_FINE, ROUNDING


def rests_on_trust(result: Clearing) -> bool:
    """Whether the result excuses its prices in a way that only the model could confirm."""
    return any(result.details.get(key) for key in ("constrained", "families", "costs", "rounded"))


def support_faults(result: Clearing) -> Iterator[str]:
    """An order that could trade more must not gain by it, and nor must one that could trade less."""
    yield from left_out_faults(result)
    book = result.book
    if book.terms.lot:
        return
    switched, held = _switched_and_held(book)
    held |= _constrained(result)
    margin = margins(result)
    rounding = _rounding(result)
    for id, order in book.orders.items():
        fill = result.fills[id]
        if order.limit is None or id in held or (id in switched and not fill):
            continue
        inside, noise = margin(order)
        noise += rounding
        if inside > noise and fill < order.size * (1 - AUDIT) and not _is_at_its_bound(order, result):
            yield f"order {id} is not full, though the prices beat its limit"
        elif inside < -noise and fill > least_fill(order) * (1 + AUDIT):
            yield f"order {id} trades past its limit of {float(order.limit):.9g}"


def loss_faults(result: Clearing) -> Iterator[str]:
    """No family loses, and nor does a block that is in none."""
    book = result.book
    families = families_of(result)
    in_a_family = {id for family in families for id in family}
    whole, held = _switched_and_held(book)
    for _, condition, orders in book.all_conditions():
        if isinstance(condition, WholeLots):
            whole.update(order.id for order in orders)
    alone = (set(book.orders) if book.terms.lot else whole) - in_a_family - _constrained(result)
    if book.terms.lot:  # under a limit, one in lots may be the means by which another gains
        alone -= held - whole

    alone |= set(fixed_costs(result)) - in_a_family

    gains = order_gains(result)
    for family in (*families, *([id] for id in sorted(alone) if result.fills[id])):
        trading = [book.orders[id] for id in family if result.fills[id]]
        if any(order.limit is None for order in trading):
            continue
        terms = [term for id in family for term in gains.get(id, ())]
        units = sum(float(result.basis.reduce(order).scale) * result.fills[order.id] for order in trading)
        if math.fsum(terms) < -AUDIT_FINE * sum(map(abs, terms)) - (_rounding(result) + 1e-9) * units:
            who = f"order {trading[0].id}" if len(trading) == 1 else f"the family of {some([o.id for o in trading])}"
            yield f"{who} trades at a loss of {-math.fsum(terms):.9g}"


def _switched_and_held(book: Book) -> tuple[set[str], set[str]]:
    """The orders that can be off, and those that another kind of condition may hold short of what they ask for."""
    switched: set[str] = set()
    held: set[str] = set()
    conditioned = book.conditioned_ids()
    for _, condition, orders in book.all_conditions():
        ids = {order.id for order in orders}
        is_own = len(orders) == 1 and condition in orders[0].conditions
        only_switches = isinstance(condition, OneCancelsOther | Commitment) and not condition.ties_orders
        if only_switches or (isinstance(condition, LeastFill) and is_own):
            switched |= ids & conditioned
        else:
            held |= ids & conditioned
    return switched, held


def _constrained(result: Clearing) -> set[str]:
    stated = result.details.get("constrained")
    if isinstance(stated, list):
        return set(map(str, stated))
    return set()


def _rounding(result: Clearing) -> float:
    """How far rounding to the tick may have moved the price of a unit of weight."""
    if result.details.get("rounded"):
        return float(result.book.terms.tick or 0)
    return 0.0


def _is_at_its_bound(order: Order, result: Clearing) -> bool:
    """Whether the price has gone as far against the order as the book lets it."""
    worst = worst_price(order, result.book.listings)
    price = sum(price_terms(order, result))
    rounding = _rounding(result) * float(result.basis.reduce(order).scale)
    return math.isclose(price, worst, rel_tol=AUDIT_FINE, abs_tol=rounding + ROUNDING)
