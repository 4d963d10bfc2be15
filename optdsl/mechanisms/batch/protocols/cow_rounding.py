"""Whole units for CoW Protocol, where most orders must fill to the last unit.

The solver's point is a vertex, so it is found again in exact fractions from the equations that hold there: balance,
the orders that are full, and the limits that bind. Its amounts are then rounded so that each token still balances.
Last, they are worked out as the contract does, and what that leaves short is charged as a fee.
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

_Unknown = str | tuple[str, str] | None
"""An order's id for the value that it trades, or ("price", token). `None` stands for the number 1."""
_Sum = dict[_Unknown, Fraction]
"""The weight of each unknown."""

_LARGEST_PRODUCT = 2**240
"""An amount times a price must fit the contract's 256 bits."""


def whole_units(contract: Cow, prices: Mapping[str, float], values: Mapping[str, float]) -> Iterator[Settlement]:
    """Settlements near these prices and orders' values, for the audit to pass or not.

    The first puts whole amounts before the limits of orders that may fill in part. The second keeps every limit that
    binds, and then rounds.
    """
    for keeps_all_limits in (False, True):
        vertex = _Vertex(contract.book, prices, values)
        vertex.add_balance()
        vertex.add_full_orders()
        vertex.add_binding_limits(keeps_all_limits)
        vertex.add_whole_amounts()
        yield _paid_for(contract, vertex.settlement())


class _System:
    """Linear equations, kept solved. An unknown that they leave free has the value of its guess."""

    def __init__(self, guess: Mapping[_Unknown, Fraction]) -> None:
        self.guess = {**guess, None: Fraction(1)}
        self.solved: dict[_Unknown, _Sum] = {}
        """Each unknown that is not free, as a sum of those that are."""

    def __getitem__(self, unknown: _Unknown) -> Fraction:
        return self._at_guess(self._reduced({unknown: Fraction(1)}))

    def add(self, terms: _Sum) -> None:
        """Say that a sum is 0. That is ignored if it adds nothing, or contradicts the earlier equations."""
        terms = self._reduced(terms)
        if len(terms) < 2:
            return
        sizes = {unknown: abs(weight * self.guess[unknown]) for unknown, weight in terms.items()}
        # Terms that nearly cancelled leave an equation whose only solution is far from the solver's point.
        if abs(self._at_guess(terms)) >= max(sizes.values()) / 2:
            return

        sizes.pop(None, None)
        pivot = max(sizes, key=sizes.__getitem__)
        pivot_weight = terms.pop(pivot)
        self.solved[pivot] = {unknown: -weight / pivot_weight for unknown, weight in terms.items()}
        for unknown, solution in self.solved.items():
            if pivot in solution:
                self.solved[unknown] = self._reduced(solution)

    def _reduced(self, terms: _Sum) -> _Sum:
        """The same sum, in the free unknowns."""
        total: _Sum = defaultdict(Fraction)
        for unknown, weight in terms.items():
            if unknown in self.solved:
                for free, share in self.solved[unknown].items():
                    total[free] += weight * share
            else:
                total[unknown] += weight
        return {unknown: weight for unknown, weight in total.items() if weight}

    def _at_guess(self, terms: _Sum) -> Fraction:
        return sum((weight * self.guess[unknown] for unknown, weight in terms.items()), Fraction(0))


def _price(token: str) -> _Unknown:
    return "price", token


def _capped_price(order: Order) -> _Unknown:
    """The price of the token that an order's quantity is in."""
    capped_token, _ = order.instruments
    return _price(capped_token)


class _Vertex:
    """The solver's point in exact fractions. Where equations conflict, the one that was added first holds."""

    def __init__(self, book: Book, prices: Mapping[str, float], values: Mapping[str, float]) -> None:
        self.reference = book.terms.reference
        self.orders = [book.orders[id] for id in values]
        self.sellers = defaultdict[str, list[str]](list)
        self.buyers = defaultdict[str, list[str]](list)
        for order in self.orders:
            sells, buys = tokens_of(order)
            self.sellers[sells].append(order.id)
            self.buyers[buys].append(order.id)
        self.tokens = sorted({*self.sellers, *self.buyers})

        guess = {_price(token): Fraction(prices[token]) for token in self.tokens}
        for id, value in values.items():
            guess[id] = Fraction(value)
        self.system = _System(guess)

    def add_balance(self) -> None:
        """Each token's value sold is its value bought, and the reference token's price is 1."""
        for token in self.tokens:
            net_sold: _Sum = {}
            for order in self.orders:
                sells, buys = tokens_of(order)
                if token == sells:
                    net_sold[order.id] = Fraction(1)
                elif token == buys:
                    net_sold[order.id] = Fraction(-1)
            self.system.add(net_sold)
        if self.reference is not None and self.reference in self.tokens:
            self.system.add({_price(self.reference): Fraction(1), None: Fraction(-1)})

    def add_full_orders(self) -> None:
        def priority(order: Order) -> tuple[bool, Fraction]:
            """Fill-or-kill orders first, then the smaller of two caps that a float cannot tell apart."""
            return not order.conditions, exact(order.quantity) * self.system.guess[_capped_price(order)]

        full = [order for order in self.orders if self._amount(order) >= order.quantity * (1 - FEASIBLE)]
        for order in sorted(full, key=priority):
            self._fix_amount(order, exact(order.quantity))

    def add_binding_limits(self, of_all_orders: bool) -> None:
        """Orders that are at their limits are exactly there: all of them, or only the fill-or-kill ones."""
        for order in self.orders:
            price, against = map(_price, order.instruments)
            limit = Fraction(exact(order.limit or 0))
            rate = self.system[price] / self.system[against]
            binds = abs(rate - limit) < rate * Fraction(FEASIBLE / 2)
            if binds and (of_all_orders or order.conditions):
                self.system.add({price: Fraction(1), against: -limit})

    def add_whole_amounts(self) -> None:
        for order in self.orders:
            units = min(math.floor(self._amount(order)), exact(order.quantity))
            self._fix_amount(order, max(units, 1))

    def settlement(self) -> Settlement:
        """The vertex in whole numbers, with each token in balance."""
        prices = {token: self.system[_price(token)] for token in self.tokens}
        values = {order.id: self.system[order.id] for order in self.orders}
        sold = {}
        bought = {}
        for token, price in prices.items():
            supply = {id: values[id] / price for id in self.sellers[token]}
            demand = {id: values[id] / price for id in self.buyers[token]}
            spare = sum(map(math.floor, supply.values())) - sum(map(math.floor, demand.values()))
            sold.update(_by_largest_remainder(supply, extra=max(-spare, 0)))
            bought.update(_by_largest_remainder(demand, extra=max(spare, 0)))
        executions = {id: Execution(sold[id], bought[id]) for id in values}
        return Settlement(_whole_prices(prices, max(values.values(), default=Fraction(0))), executions)

    def _amount(self, order: Order) -> Fraction:
        return self.system[order.id] / self.system[_capped_price(order)]

    def _fix_amount(self, order: Order, units: Exact) -> None:
        self.system.add({order.id: Fraction(1), _capped_price(order): -Fraction(units)})


def _by_largest_remainder(amounts: Mapping[str, Fraction], extra: int) -> dict[str, int]:
    """Each amount rounded down, but for the `extra` ones with the largest remainders."""
    units = {id: math.floor(amount) for id, amount in amounts.items()}
    for id in sorted(amounts, key=lambda id: units[id] - amounts[id])[:extra]:
        units[id] += 1
    return units


def _whole_prices(prices: Mapping[str, Fraction], largest_value: Fraction) -> dict[str, int]:
    """Only the prices' ratios matter. They are kept exactly, unless the contract's integers would then overflow."""
    factor: Exact = math.lcm(*(price.denominator for price in prices.values()))
    if factor * largest_value > _LARGEST_PRODUCT:
        factor = _LARGEST_PRODUCT / largest_value
    return {token: round(price * factor) for token, price in prices.items()}


def _paid_for(contract: Cow, balanced: Settlement) -> Settlement:
    """The amounts as the contract rounds them. What that leaves short is a fee on the trade with the most surplus."""
    prices = balanced.prices
    if not all(prices.values()):
        return balanced
    executions = {}
    for id, done in balanced.executions.items():
        order = contract.book.orders[id]
        executions[id] = executed(order, done.capped(order), 0, prices)
    fees = {id: 0 for id in executions if contract.takes_fee(id)}
    fee_payers = [contract.book.orders[id] for id in fees]

    def surplus_value(order: Order) -> int:
        _, buys = tokens_of(order)
        return surplus(order, executions[order.id]) * prices[buys]

    for token, left in contract.left_over(Settlement(prices, executions)).items():
        if left >= 0:
            continue
        able = [order for order in fee_payers if _can_pay(order, executions[order.id], token, -left)]
        if able:
            payer = max(able, key=surplus_value)
            wanted = _after_paying(payer, executions[payer.id], token, -left)
            executions[payer.id], fees[payer.id] = _with_fee(payer, wanted, prices)
    return Settlement(prices, executions, fees)


def _after_paying(order: Order, done: Execution, token: str, units: int) -> Execution:
    """An order's amounts if it gives more of a token, or takes less."""
    sells, _ = tokens_of(order)
    if token == sells:
        return Execution(done.sold + units, done.bought)
    return Execution(done.sold, done.bought - units)


def _can_pay(order: Order, done: Execution, token: str, units: int) -> bool:
    """In the token that it caps, only an order that fills in part can give more or take less."""
    capped_token, other_token = order.instruments
    if token == other_token:
        return True
    if token != capped_token or order.conditions:
        return False
    return 0 < _after_paying(order, done, token, units).capped(order) <= order.quantity


def _with_fee(order: Order, wanted: Execution, prices: Mapping[str, int]) -> tuple[Execution, int]:
    """What the contract executes for these amounts, and the fee: whatever is sold beyond the cost of what is bought."""
    sells, buys = tokens_of(order)
    cost = min(max(wanted.bought, 0) * prices[buys] // prices[sells], wanted.sold)
    fee = wanted.sold - cost
    amount = cost if order.side == "sell" else wanted.bought
    return executed(order, amount, fee, prices), fee
