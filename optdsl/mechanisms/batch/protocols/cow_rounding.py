"""Whole units for CoW Protocol, where most orders must fill to the last unit.

The solver's point is a vertex, so it is found again in exact fractions from the equations that hold there.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from fractions import Fraction

from optdsl.market.book import Book
from optdsl.market.orders import Order
from optdsl.mechanisms.batch.protocols.cow import Cow, executed, surplus
from optdsl.mechanisms.batch.protocols.settlement import Execution, Settlement, tokens_of
from optdsl.util.numbers import Exact, exact
from optdsl.util.tolerances import FEASIBLE

Unknown = str | tuple[str, str | None] | None
"""An order's id for the value that it trades, or ("price", token)."""
Equation = dict[Unknown, Fraction]
"""A sum of unknowns that is 0. The unknown `None` stands for the number 1."""

_LARGEST_PRODUCT = 2**240
"""An amount times a price must fit the contract's 256 bits."""


class _System:
    """Linear equations, kept solved. One that adds nothing, or that contradicts the earlier ones, is ignored."""

    def __init__(self, guess: Mapping[Unknown, Fraction]) -> None:
        self.guess = {**guess, None: Fraction(1)}
        self.solved = dict[Unknown, Equation]()

    def _reduced(self, equation: Equation) -> Equation:
        total: Equation = defaultdict(Fraction)
        for unknown, weight in equation.items():
            for other, share in self.solved.get(unknown, {unknown: Fraction(1)}).items():
                total[other] += weight * share
        return {unknown: weight for unknown, weight in total.items() if weight}

    def add(self, equation: Equation) -> None:
        rest = self._reduced(equation)
        sizes = {unknown: abs(weight * self.guess[unknown]) for unknown, weight in rest.items()}
        # Terms that nearly cancelled leave an equation whose only solution is far from the solver's point.
        miss = sum((weight * self.guess[unknown] for unknown, weight in rest.items()), Fraction(0))
        if len(rest) > 1 and abs(miss) < max(sizes.values()) / 2:
            pivot = max((unknown for unknown in rest if unknown is not None), key=sizes.__getitem__)
            self.solved[pivot] = {u: -weight / rest[pivot] for u, weight in rest.items() if u != pivot}
            self.solved = {u: self._reduced(own) if pivot in own else own for u, own in self.solved.items()}

    def __getitem__(self, unknown: Unknown) -> Fraction:
        return sum((w * self.guess[u] for u, w in self._reduced({unknown: Fraction(1)}).items()), Fraction(0))


def whole_units(contract: Cow, prices: Mapping[str, float], values: Mapping[str, float]) -> Iterator[Settlement]:
    """Settlements for the audit to pass or not: with each executed amount whole at the exact prices, then rounded."""
    return (_paid_for(contract, _settlement(contract.book, prices, values, first)) for first in (True, False))


def _paid_for(contract: Cow, balanced: Settlement) -> Settlement:
    """The amounts as the contract rounds them. What that leaves short is a fee on the trade with the most surplus."""
    prices = balanced.prices
    orders = [contract.book.orders[id] for id in balanced.executions]
    if not all(prices.values()):
        return balanced
    done = {o.id: executed(o, balanced.executions[o.id][o.side == "buy"], 0, prices) for o in orders}
    fees = {order.id: 0 for order in orders if contract.takes_fee(order.id)}

    def spare(order: Order) -> int:
        return surplus(order, done[order.id]) * prices[tokens_of(order)[1]]

    def wanted(order: Order, token: str, short: int) -> Execution:
        sold, bought = done[order.id]
        if tokens_of(order)[0] == token:
            return Execution(sold + short, bought)
        return Execution(sold, bought - short)

    def can_pay(order: Order, token: str, short: int) -> bool:
        """In the token that it caps, only an order that fills in part can give more or take less."""
        if order.id not in fees or token not in order.instruments:
            return False
        capped = wanted(order, token, short)[order.side == "buy"]
        return token == order.instruments[1] or (not order.conditions and 0 < capped <= order.quantity)

    for token, left in contract.left_over(Settlement(prices, done)).items():
        if left >= 0 or not (payers := [order for order in orders if can_pay(order, token, -left)]):
            continue
        payer = max(payers, key=spare)
        (sold, bought) = wanted(payer, token, -left)
        (sell_price, buy_price) = map(prices.__getitem__, tokens_of(payer))
        paid = min(max(bought, 0) * buy_price // sell_price, sold)
        fees[payer.id] = sold - paid
        done[payer.id] = executed(payer, paid if payer.side == "sell" else bought, sold - paid, prices)
    return Settlement(prices, done, fees)


def _settlement(book: Book, prices: Mapping[str, float], values: Mapping[str, float], whole_first: bool) -> Settlement:
    orders = [book.orders[id] for id in values]
    tokens = sorted({token for order in orders for token in order.instruments})
    guess: Equation = {("price", token): Fraction(prices[token]) for token in tokens}
    guess.update((order.id, Fraction(values[order.id])) for order in orders)
    system = _System(guess)

    def price(order: Order, side: int = 0) -> tuple[str, str]:
        return "price", order.instruments[side]

    def amount(order: Order) -> Fraction:
        return system[order.id] / system[price(order)]

    def fix(order: Order, units: Exact) -> None:
        system.add({order.id: Fraction(1), price(order): -Fraction(units)})

    for token in tokens:
        system.add({o.id: Fraction(1 if tokens_of(o)[0] == token else -1) for o in orders if token in o.instruments})
    if ("price", book.terms.reference) in guess:
        system.add({("price", book.terms.reference): Fraction(1), None: Fraction(-1)})
    full = [order for order in orders if amount(order) >= order.quantity * (1 - FEASIBLE)]
    # Fill-or-kill orders first, then the smaller of two caps that a float cannot tell apart.
    for order in sorted(full, key=lambda order: (not order.conditions, exact(order.quantity) * guess[price(order)])):
        fix(order, exact(order.quantity))
    for order in orders:
        limit = Fraction(exact(order.limit or 0))
        rate = system[price(order)] / system[price(order, 1)]
        if (order.conditions or not whole_first) and abs(rate - limit) < rate * Fraction(FEASIBLE / 2):
            system.add({price(order): Fraction(1), price(order, 1): -limit})
    for order in orders:
        fix(order, max(min(math.floor(amount(order)), exact(order.quantity)), 1))

    exact_prices = {token: system["price", token] for token in tokens}
    flows = {(o.id, token): system[o.id] / exact_prices[token] for o in orders for token in o.instruments}
    units = {key: math.floor(flow) for key, flow in flows.items()}
    for token in tokens:
        sellers = [(o.id, token) for o in orders if tokens_of(o)[0] == token]
        buyers = [(o.id, token) for o in orders if tokens_of(o)[1] == token]
        spare = sum(map(units.__getitem__, sellers)) - sum(map(units.__getitem__, buyers))
        for key in sorted(buyers if spare > 0 else sellers, key=lambda key: units[key] - flows[key])[: abs(spare)]:
            units[key] += 1
    factor: Exact = math.lcm(*(price.denominator for price in exact_prices.values()))
    if orders and factor * (largest := max(system[order.id] for order in orders)) > _LARGEST_PRODUCT:
        factor = _LARGEST_PRODUCT / largest
    executions = {o.id: Execution(*(units[o.id, token] for token in tokens_of(o))) for o in orders}
    return Settlement({token: round(price * factor) for token, price in exact_prices.items()}, executions)
