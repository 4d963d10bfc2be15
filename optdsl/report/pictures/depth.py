"""Supply and demand for one instrument, or one pair of assets, with the clearing price."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from optdsl.audit.prices import price_terms
from optdsl.market.clearing import Clearing
from optdsl.market.instruments import Instrument, Package
from optdsl.market.orders import Order
from optdsl.report.pictures.canvas import BLUE, INK, ORANGE, Array, Picture, number, short
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number
from optdsl.util.tolerances import AUDIT, FEASIBLE

Wanted = Instrument | str | tuple[str, str] | None


class Offer(NamedTuple):
    """An order, restated in units of what is drawn. A market order has an infinite limit."""

    buys: bool
    limit: float
    size: float
    fill: float
    implied: bool = False


class Depth(NamedTuple):
    name: str
    currency: str | None
    price: float | None
    offers: list[Offer]


def draw(figure: Picture, result: Clearing, wanted: Wanted) -> None:
    depth = (_pair if result.mechanism == "batch" or result.by_value else _instrument)(result, wanted)
    if depth is None:
        return figure.blank(result.book, "there are no orders to draw")
    name = short(depth.name, 36 if depth.currency is None else 16)
    currency = "" if depth.currency is None else f" in {short(depth.currency, 16)}"
    implied = ", with what other instruments imply" * any(offer.implied for offer in depth.offers)
    only = ", from outright orders only" * (depth.price is None and len(result.book.listings) > 1)
    figure.headline(None, f"supply and demand for {name}{currency}{implied}{only}")
    axes = figure.panel(x=f"price{currency}", y=f"units of {name}")
    low, high = _window(depth)
    for buys, colour, curve, verb in ((True, BLUE, "demand", "bought"), (False, ORANGE, "supply", "sold")):
        offers = [offer for offer in depth.offers if offer.buys == buys]
        edges, units = _steps(offers, buys, low, high)
        axes.stairs(units, edges, color=colour, alpha=0.1, fill=True)
        axes.stairs(units, edges, color=colour, lw=2, baseline=None, label=curve)
        if any(offer.implied for offer in offers):
            edges, units = _steps([offer for offer in offers if not offer.implied], buys, low, high)
            axes.stairs(units, edges, color=colour, lw=1.2, ls=":", baseline=None, label=f"outright {curve}")
        # The two fills differ where the rest trades round a ring, or with no price to imply it by.
        filled = sum(offer.fill for offer in offers)
        style = {"ms": 10, "mfc": "white"} if buys else {"ms": 5}
        label = f"{verb} {number(filled)}"
        if depth.price is None:
            axes.axhline(filled, color=colour, ls="--" if buys else ":", lw=1.2, label=label)
        else:
            axes.plot(depth.price, filled, "o", color=colour, label=label, zorder=4, clip_on=False, **style)
    if depth.price is not None:
        axes.axvline(depth.price, color=INK, ls="--", lw=1, label=f"clears at {number(depth.price)}")
    axes.set_xlim(low, high)
    figure.key(4 if implied else 5)


def _steps(offers: list[Offer], buys: bool, low: float, high: float) -> tuple[Array, Array]:
    limits = np.clip([offer.limit for offer in offers], low, high)
    edges = np.unique([low, *limits, high])
    at_edge = np.bincount(np.searchsorted(edges, limits), [offer.size for offer in offers], len(edges)).astype(float)
    return edges, np.cumsum(at_edge[::-1])[::-1][1:] if buys else np.cumsum(at_edge)[:-1]


def _window(depth: Depth) -> tuple[float, float]:
    """Real books hold limits that are absurdly far from the price. They count, but do not set the scale."""
    limits = [offer.limit for offer in depth.offers if math.isfinite(offer.limit)]
    centre = float(np.median(limits or [0])) if depth.price is None else depth.price
    typical = float(np.median([abs(limit - centre) for limit in limits] or [0]))
    reach = centre if depth.currency else max(6 * typical, 0.5 * abs(centre))
    near = [centre, *(limit for limit in limits if abs(limit - centre) <= reach)]
    margin = 0.1 * (max(near) - min(near))
    if margin <= FEASIBLE * abs(centre):
        margin = 0.05 * abs(centre) or 1.0
    return max(min(near) - margin, 0 if depth.currency else -math.inf), max(near) + margin


def _limit(order: Order) -> float:
    if order.limit is None:
        return order.sign * math.inf
    return float(order.limit)


def _instrument(result: Clearing, wanted: Wanted) -> Depth | None:
    """Orders on several legs make a market of their own, under the sum of those legs."""
    markets: dict[Instrument, list[Offer]] = defaultdict(list)
    for id, order in result.book.orders.items():
        what, weight = _market(order)
        scale = abs(float(weight))
        offer = Offer(order.sign * weight > 0, _limit(order) / weight, order.size * scale, result.fills[id] * scale)
        markets[what].append(offer)
    if wanted is None:
        if not markets:
            return None
        chosen = max(markets, key=lambda what: (sum(offer.fill for offer in markets[what]), len(markets[what])))
    else:
        known = [*markets, *(x.instrument for x in result.book.listings.values()), *result.created.values()]
        found = next((what for what in known if wanted in (what, what.label)), None)
        if found is None:
            raise InputError(f"there is no instrument {str(wanted)!r} in the book")
        chosen = found
    if not result.prices:
        return Depth(chosen.label, None, None, markets[chosen])
    unit = Order("unit", "buy", chosen.as_legs())
    price = sum(price_terms(unit, result))
    others = [order for order in result.book.orders.values() if _market(order)[0] != chosen]
    return Depth(chosen.label, None, price, [*markets[chosen], *_implied(result, unit, price, others)])


def _market(order: Order) -> tuple[Instrument, Number]:
    if len(order.legs) == 1:
        return order.legs[0]
    return (Package(order.legs), 1)


def _implied(result: Clearing, unit: Order, price: float, orders: list[Order]) -> Iterator[Offer]:
    """Other orders as offers for `unit`, when one of its atoms moves in price and the rest stay as they cleared.

    That atom is in balance, so bought equals sold. It is the one in fewest orders: a put's call, not its forward.
    """
    own = dict(result.basis.reduce(unit).amounts)
    amounts = [dict(result.basis.reduce(o).amounts) for o in orders]
    atom = min(own, key=lambda name: sum(name in held for held in amounts), default=None)
    for order, held in zip(orders, amounts):
        if atom is not None and atom in held:
            units = held[atom] / own[atom]
            terms = price_terms(order, result)
            fill = result.fills[order.id]
            room = order.sign * (_limit(order) - sum(terms))
            # An order in the money that did not fill lacks a counterparty for some leg, so the rest is no offer.
            size = fill if room > AUDIT * sum(map(abs, terms)) else order.size
            yield Offer(units > 0, price + room / units, size * abs(units), fill * abs(units), implied=True)


def _pair(result: Clearing, wanted: Wanted) -> Depth | None:
    orders = [order for order in result.book.orders.values() if len(order.instruments) == 2]
    pair = _chosen_pair(result, orders, wanted)
    if pair is None:
        return None
    price = result.prices[pair[0]] / result.prices[pair[1]]
    offers = []
    for order in orders:
        limit = _limit(order)
        fill = result.fills[order.id]
        unit = 1 / result.prices[order.instruments[0]] if order.by_value else 1.0
        # An account may also spend what it gets in the same batch, so a fill can exceed its funds.
        size = max(min(order.size * unit, _affordable(result, order)), fill * unit)
        if order.instruments == pair:
            offers.append(Offer(order.side == "buy", limit, size, fill * unit))
        elif order.instruments == pair[::-1]:  # buying the currency is selling the asset, sized at the clearing price
            inverse = 1 / limit if limit > 0 else math.inf
            offers.append(Offer(order.side == "sell", inverse, size / price, fill * unit / price))
    return Depth(*pair, price, offers)


def _affordable(result: Clearing, order: Order) -> float:
    """What the owner's funds cover at the clearing price. Real batches write "no limit" as an enormous size."""
    if result.book.balances is None:
        return math.inf
    asset, currency = order.instruments
    spent = currency if order.side == "buy" else asset
    funds = result.book.balances.get(order.account or "", {}).get(spent, 0)
    return float(funds) * result.prices[spent] / result.prices[asset]


def _chosen_pair(result: Clearing, orders: list[Order], wanted: Wanted) -> tuple[str, str] | None:
    names = [] if wanted is None else [str(x) for x in wanted] if isinstance(wanted, tuple | list) else [str(wanted)]
    unknown = [name for name in names if name not in result.prices]
    if unknown:
        raise InputError(f"there is no asset {unknown[0]!r} in the book")
    if len(names) > 1:
        if len(names) > 2 or names[0] == names[1]:
            raise InputError(f"a pair is two different assets, not {wanted!r}")
        return names[0], names[1]
    values: dict[tuple[str, ...], list[float]] = defaultdict(list)
    for order in orders:
        if set(names) <= set(order.instruments):
            unit = 1.0 if order.by_value else result.prices[order.instruments[0]]
            values[tuple(sorted(order.instruments))].append(result.fills[order.id] * unit)
    if not values:
        return None
    busiest = max(values, key=lambda pair: (sum(values[pair]), len(values[pair])))
    first, second = sorted(busiest, key=lambda name: (name not in names, name == result.book.terms.reference))
    return first, second
