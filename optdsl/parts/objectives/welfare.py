"""The traders' gains."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from types import MappingProxyType

from optdsl.audit.prices import price_terms
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.groups import Basis
from optdsl.market.links import COSTS, Commitment, commitment_costs
from optdsl.market.orders import Order
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.expressions import Expression, linear
from optdsl.model.blocks.model import Model
from optdsl.model.words.objective import Figure
from optdsl.model.words.part import Part


def gain_of(order: Order, basis: Basis) -> float:
    """What one unit adds to the welfare. Prices cancel over the market, and cash inside it is paid at face value."""
    if order.limit is None:
        return 0.0
    return order.sign * float(order.limit) - float(basis.reduce(order).cash)


class MostWelfare(Figure):
    """The most that traders gain: for each unit, how much better than its limit the price is, less fixed costs.

    A market order has no limit, and so no gain that can be known.

    Args:
        solver: An entry of solvers.yaml for this stage alone.
    """

    poolable = True
    declares_terms = True
    formula = r"\max \sum_{o \in O} \sigma_o\, (\ell_o - \text{price}_o)\, x_o - \sum_{c \in C} f_c\, u_c"
    symbols = MappingProxyType({"C": "the commitments", "f_c": "a commitment's cost", "u_c": "1 if it is on"})
    name = "welfare"
    honours = (COSTS,)
    provides = (Role.WELFARE,)
    money = True
    needs = (Need.UNITS,)

    def completed(self, parts: Sequence[Part]) -> Sequence[Part]:
        """Left to the welfare, a market order would count as one with a limit of 0."""
        return [MarketOrdersFirst()]

    def objective(self, model: Model) -> Expression:
        basis = model.orders.basis
        terms = [(gain_of(block.order, basis), block.fill) for block in model.orders.values()]
        for name, condition, _ in basis.book.all_conditions():
            if isinstance(condition, Commitment) and condition.cost:
                terms.append((-float(condition.cost), model.conditions[name].on))
        return linear(terms)

    def terms(self, result: Clearing) -> Iterable[float]:
        return welfare_terms(result)

    def _is_stage_value(self, result: Clearing) -> bool:
        conditions = result.book.conditions
        if result.status != "optimal" and any(isinstance(condition, Commitment) for condition in conditions):
            return False  # the model may have paid for one that does not trade
        return all(result.book.orders[id].limit is not None for id, fill in result.fills.items() if fill)


def welfare_terms(result: Clearing) -> list[float]:
    terms = []
    basis = result.basis
    for id, fill in result.fills.items():
        if not fill:
            continue
        order = result.book.orders[id]
        if order.limit is None and result.prices:  # what it pays is another's gain
            paid = order.sign * sum(price_terms(order, result))
            terms.append(fill * (paid - float(basis.reduce(order).cash)))
        else:
            terms.append(fill * gain_of(order, basis))
    costs = commitment_costs(result.book, result.fills)
    return terms + [-cost for cost in costs.values()]


class MarketOrdersFirst(Figure):
    """The most volume of orders that have no limit.

    Args:
        solver: An entry of solvers.yaml for this stage alone.
    """

    poolable = True
    declares_terms = True
    formula = r"\max \sum_{o \in O \text{ with no limit}} v_o\, x_o"
    name = "market_volume"
    money = False
    needs = (Need.UNITS,)
    provides = (Role.PRELIMINARY,)

    def applies_to(self, book: Book) -> bool:
        return any(order.limit is None for order in book.orders.values())

    def objective(self, model: Model) -> Expression:
        return linear((block.order.volume, block.fill) for block in model.orders.values() if block.order.limit is None)

    def terms(self, result: Clearing) -> Iterable[float]:
        return [order.volume * result.fills[id] for id, order in result.book.orders.items() if order.limit is None]
