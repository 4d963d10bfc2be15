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
from optdsl.util.tolerances import AUDIT, AUDIT_FINE, DUST, ROUNDING


def rests_on_trust(result: Clearing) -> bool:
    """Whether the result excuses its prices in a way that only the model could confirm."""
    return any(result.details.get(key) for key in ("constrained", "families", "costs", "rounded"))


def support_faults(result: Clearing) -> Iterator[str]:
    """An order that could trade more must not gain by it, and nor must one that could trade less."""
    yield from left_out_faults(result)
    if result.book.terms.lot:
        return
    margin = margins(result)
    rounding = _tick_rounding(result)
    for order in _free_orders(result):
        fill = result.fills[order.id]
        inside, noise = margin(order)
        noise += rounding
        if inside > noise and fill < order.size * (1 - AUDIT) and not _is_at_its_bound(order, result):
            yield f"order {order.id} is not full, though the prices beat its limit"
        elif inside < -noise and fill > least_fill(order) * (1 + AUDIT):
            yield f"order {order.id} trades past its limit of {float(order.limit or 0):.9g}"


def _free_orders(result: Clearing) -> list[Order]:
    """The orders with a limit that nothing keeps from what they ask for."""
    switched, held = _switched_and_held(result.book)
    off = {id for id in switched if not result.fills[id]}
    excused = held | off | _constrained(result)
    return [order for id, order in result.book.orders.items() if order.limit is not None and id not in excused]


def loss_faults(result: Clearing) -> Iterator[str]:
    """No family loses, and nor does a block that is in none."""
    families = families_of(result)
    in_a_family: set[str] = set().union(*families)
    loners = [[id] for id in sorted(_blocks(result) - in_a_family) if result.fills[id]]

    gains = order_gains(result)
    slack_per_unit = _tick_rounding(result) + DUST
    for family in families + loners:
        trading = [result.book.orders[id] for id in family if result.fills[id]]
        if any(order.limit is None for order in trading):
            continue
        terms: list[float] = []
        for id in family:
            terms += gains.get(id, ())
        gain = math.fsum(terms)
        units = sum(float(result.basis.reduce(order).scale) * result.fills[order.id] for order in trading)
        if gain < -AUDIT_FINE * sum(map(abs, terms)) - slack_per_unit * units:
            yield f"{_name_of(trading)} trades at a loss of {-gain:.9g}"


def _blocks(result: Clearing) -> set[str]:
    """The orders that must not lose even alone: those that are on or off, are in lots, or bear a cost."""
    book = result.book
    lumpy, held = _switched_and_held(book)
    for _, condition, orders in book.all_conditions():
        if isinstance(condition, WholeLots):
            lumpy.update(order.id for order in orders)
    if book.terms.lot:
        # Every order is in lots. But under a limit, one in lots may be the means by which another gains.
        lumpy |= book.orders.keys() - held
    return (lumpy - _constrained(result)) | set(fixed_costs(result))


def _name_of(orders: list[Order]) -> str:
    ids = [order.id for order in orders]
    if len(ids) == 1:
        return f"order {ids[0]}"
    return f"the family of {some(ids)}"


def _switched_and_held(book: Book) -> tuple[set[str], set[str]]:
    """The orders that can be off, and those that another kind of condition may hold short of what they ask for."""
    switched: set[str] = set()
    held: set[str] = set()
    conditioned = book.conditioned_ids()
    for _, condition, orders in book.all_conditions():
        ids = {order.id for order in orders} & conditioned
        is_on_the_order = len(orders) == 1 and condition in orders[0].conditions
        only_switches = isinstance(condition, OneCancelsOther | Commitment) and not condition.ties_orders
        if only_switches or (isinstance(condition, LeastFill) and is_on_the_order):
            switched |= ids
        else:
            held |= ids
    return switched, held


def _constrained(result: Clearing) -> set[str]:
    """The orders that the result says a user's rows hold back."""
    stated = result.details.get("constrained")
    if isinstance(stated, list):
        return set(map(str, stated))
    return set()


def _tick_rounding(result: Clearing) -> float:
    """How far rounding to the tick may have moved the price of a unit of weight."""
    if result.details.get("rounded"):
        return float(result.book.terms.tick or 0)
    return 0.0


def _is_at_its_bound(order: Order, result: Clearing) -> bool:
    """Whether the price has gone as far against the order as the book lets it."""
    worst = worst_price(order, result.book.listings)
    price = sum(price_terms(order, result))
    rounding = _tick_rounding(result) * float(result.basis.reduce(order).scale)
    return math.isclose(price, worst, rel_tol=AUDIT_FINE, abs_tol=rounding + ROUNDING)
