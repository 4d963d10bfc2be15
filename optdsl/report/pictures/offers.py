"""A book's orders as offers to buy or sell one thing, from which its supply and demand are drawn."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from optdsl.audit.prices import price_terms
from optdsl.market.clearing import Clearing
from optdsl.market.instruments import Instrument, Package
from optdsl.market.orders import Order
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number
from optdsl.util.tolerances import AUDIT

Wanted = Instrument | str | tuple[str, str] | None


class Offer(NamedTuple):
    """An order, restated in units of what is drawn. A market order has an infinite limit."""

    buys: bool
    limit: float
    size: float
    fill: float
    implied: bool = False
    """Whether the order is for another instrument, which this one is a part of."""


class Depth(NamedTuple):
    name: str
    currency: str | None
    """For a pair, the asset in which the price is given."""
    price: float | None
    """The clearing price, if the mechanism has one."""
    offers: list[Offer]


def depth_of(result: Clearing, wanted: Wanted) -> Depth | None:
    """The offers for what is `wanted`, or else for what traded most; `None` if there is no order to choose by."""
    if result.mechanism == "batch" or result.by_value:
        return _depth_of_pair(result, wanted)
    return _depth_of_instrument(result, wanted)


def _limit(order: Order) -> float:
    if order.limit is None:
        return order.sign * math.inf
    return float(order.limit)


def _depth_of_instrument(result: Clearing, wanted: Wanted) -> Depth | None:
    markets = _outright_offers(result)
    if wanted is not None:
        chosen = _instrument_named(result, wanted, list(markets))
    elif markets:
        chosen = max(markets, key=lambda instrument: _activity([offer.fill for offer in markets[instrument]]))
    else:
        return None

    offers = markets.get(chosen, [])
    if not result.prices:
        return Depth(chosen.label, None, None, offers)
    unit = Order("unit", "buy", chosen.as_legs())
    price = sum(price_terms(unit, result))
    others = []
    for order in result.book.orders.values():
        instrument, _ = _market_of(order)
        if instrument != chosen:
            others.append(order)
    return Depth(chosen.label, None, price, [*offers, *_implied_offers(result, unit, price, others)])


def _activity(fills: list[float]) -> tuple[float, int]:
    """The busiest market is the one that traded most, or else the one with most orders."""
    return sum(fills), len(fills)


def _outright_offers(result: Clearing) -> dict[Instrument, list[Offer]]:
    markets: dict[Instrument, list[Offer]] = defaultdict(list)
    for id, order in result.book.orders.items():
        instrument, weight = _market_of(order)
        buys = order.sign * weight > 0
        scale = abs(float(weight))
        markets[instrument].append(Offer(buys, _limit(order) / weight, order.size * scale, result.fills[id] * scale))
    return markets


def _market_of(order: Order) -> tuple[Instrument, Number]:
    """What an order trades, and how much of that a unit is. One on several legs trades their sum."""
    if len(order.legs) == 1:
        return order.legs[0]
    return Package(order.legs), 1


def _instrument_named(result: Clearing, wanted: Wanted, traded: list[Instrument]) -> Instrument:
    listed = [listing.instrument for listing in result.book.listings.values()]
    for instrument in (*traded, *listed, *result.created.values()):
        if wanted in (instrument, instrument.label):
            return instrument
    raise InputError(f"there is no instrument {str(wanted)!r} in the book")


def _implied_offers(result: Clearing, unit: Order, price: float, orders: list[Order]) -> Iterator[Offer]:
    """Other orders as offers for `unit`, when one of its atoms moves in price and the rest stay as they cleared.

    That atom is in balance, so bought equals sold. It is the one in fewest orders: a put's call, not its forward.
    """
    unit_atoms = dict(result.basis.reduce(unit).amounts)
    if not unit_atoms:
        return
    atoms_by_order = [dict(result.basis.reduce(order).amounts) for order in orders]
    moving = min(unit_atoms, key=lambda atom: sum(atom in atoms for atoms in atoms_by_order))
    for order, atoms in zip(orders, atoms_by_order):
        if moving not in atoms:
            continue
        units = atoms[moving] / unit_atoms[moving]
        terms = price_terms(order, result)
        fill = result.fills[order.id]
        room = order.sign * (_limit(order) - sum(terms))
        # An order in the money that did not fill lacks a counterparty for some leg, so the rest is no offer.
        in_the_money = room > AUDIT * sum(map(abs, terms))
        size = fill if in_the_money else order.size
        yield Offer(units > 0, price + room / units, size * abs(units), fill * abs(units), implied=True)


def _depth_of_pair(result: Clearing, wanted: Wanted) -> Depth | None:
    orders = [order for order in result.book.orders.values() if len(order.instruments) == 2]
    pair = _chosen_pair(result, orders, wanted)
    if pair is None:
        return None
    asset, currency = pair
    price = result.prices[asset] / result.prices[currency]
    offers = []
    for order in orders:
        if order.instruments == (asset, currency):
            offers.append(_swap_offer(result, order))
        elif order.instruments == (currency, asset):
            offers.append(_turned_round(_swap_offer(result, order), price))
    return Depth(asset, currency, price, offers)


def _swap_offer(result: Clearing, order: Order) -> Offer:
    """An order as an offer for its own asset, in units of that."""
    asset, _ = order.instruments
    to_units = 1 / result.prices[asset] if order.by_value else 1.0
    fill = result.fills[order.id] * to_units
    size = min(order.size * to_units, _affordable(result, order))
    # An account may also spend what it gets in the same batch, so a fill can exceed its funds.
    return Offer(order.side == "buy", _limit(order), max(size, fill), fill)


def _turned_round(offer: Offer, price: float) -> Offer:
    """Buying the currency is selling the asset, in amounts that are converted at the clearing price."""
    limit = 1 / offer.limit if offer.limit > 0 else math.inf
    return Offer(not offer.buys, limit, offer.size / price, offer.fill / price)


def _affordable(result: Clearing, order: Order) -> float:
    """What the owner's funds cover at the clearing price. Real batches write "no limit" as an enormous size."""
    if result.book.balances is None:
        return math.inf
    asset, currency = order.instruments
    spent = currency if order.side == "buy" else asset
    funds = result.book.balances.get(order.account or "", {}).get(spent, 0)
    return float(funds) * result.prices[spent] / result.prices[asset]


def _chosen_pair(result: Clearing, orders: list[Order], wanted: Wanted) -> tuple[str, str] | None:
    """The pair that is wanted, or else the busiest, among those with the wanted asset if there is one."""
    names = _assets_named(result, wanted)
    if len(names) == 2:
        asset, currency = names
        return asset, currency

    values: dict[tuple[str, ...], list[float]] = defaultdict(list)
    for order in orders:
        if set(names) <= set(order.instruments):
            asset, _ = order.instruments
            to_value = 1.0 if order.by_value else result.prices[asset]
            values[tuple(sorted(order.instruments))].append(result.fills[order.id] * to_value)
    if not values:
        return None
    busiest = max(values, key=lambda pair: _activity(values[pair]))
    # An asset that was asked for comes first. Otherwise the reference, if it is in the pair, is the currency.
    asset, currency = sorted(busiest, key=lambda name: (name not in names, name == result.book.terms.reference))
    return asset, currency


def _assets_named(result: Clearing, wanted: Wanted) -> list[str]:
    """None, one or two assets of the book."""
    if wanted is None:
        return []
    if isinstance(wanted, tuple | list):
        names = [str(name) for name in wanted]
    else:
        names = [str(wanted)]
    for name in names:
        if name not in result.prices:
            raise InputError(f"there is no asset {name!r} in the book")
    if len(names) > 2 or len(set(names)) < len(names):
        raise InputError(f"a pair is two different assets, not {wanted!r}")
    return names
