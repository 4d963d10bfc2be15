"""The no-loss rule, on each account that has collateral."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pyomo.core as pyo

from optdsl.audit.no_loss import losses
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.collateral import Collateral
from optdsl.market.markets import expiries
from optdsl.market.orders import Order
from optdsl.market.positions import position_of
from optdsl.market.roles import Need
from optdsl.model.blocks.conditions import constrain
from optdsl.model.blocks.expressions import linear
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.orders import OrderBlock
from optdsl.model.blocks.rules import RuleBlock
from optdsl.parts.rules.no_loss.cover import Covering
from optdsl.parts.rules.no_loss.exposures import exposures_of
from optdsl.util.errors import InputError


def _accounts(book: Book) -> list[tuple[Collateral, Sequence[Order]]]:
    return [(own, own.select(book.orders)) for own in book.conditions if isinstance(own, Collateral)]


class CoveredAccounts(Covering):
    """In this state, an account's fills lose at most its collateral.

    Every book with a `Collateral` condition gets this rule, under any mechanism.
    """

    poolable = True
    declares_terms = True
    ties_orders = False
    formula = r"\sum_{o \in O_k} \sigma_o\, (\ell_o - f_o(s))\, x_o \le C_k & \forall k \in K,\ s \in S"
    name = "collateral"
    needs = (Need.UNITS,)

    def applies_to(self, book: Book) -> bool:
        return any(isinstance(own, Collateral) for own in book.conditions)

    def prepared(self, book: Book) -> Book:
        for own, orders in _accounts(book):
            what = f"account {own.account} has collateral, so its order"
            order = next((order for order in orders if order.limit is None or order.against), None)
            if order:
                raise InputError(f"{what} {order.id!r} needs a limit, and a payoff at expiry")
            if len({day for order in orders for day in expiries(order.legs)} - {None}) > 1:
                raise InputError(f"{what}s must expire together: a later payoff cannot cover an earlier one")
        return book

    def build(self, block: RuleBlock, model: Model) -> None:
        self.start_covering(block)
        block.left = pyo.Var(pyo.Any, dense=False, doc="an account's collateral, less the premiums that it pays")
        premiums = block.family("premiums", "premiums count at the orders' own limits")
        for k, (own, orders) in enumerate(_accounts(model.orders.book), 1):
            name = f"{own.account} ({k})" if own.account in premiums else own.account
            paid = [(order.sign * float(order.limit or 0), model.orders[order.id].fill) for order in orders]
            premiums[name] = linear([*paid, (1.0, block.left[name])]) == float(own.amount)
            owed = exposures_of([(model.orders[order.id].fill, -order.sign, order.legs) for order in orders])
            self.cover(block, list(owed), block.left[name], f"_{name}")

    def faults(self, result: Clearing) -> Iterator[str]:
        for own, orders in _accounts(result.book):
            position = position_of((order, -result.fills[order.id]) for order in orders)
            size = float(own.amount) + sum(abs(float(order.limit or 0)) * result.fills[order.id] for order in orders)
            for fault in losses(position, own.left(orders, result.fills), 1e4 * size):
                yield fault.replace("the exchange", f"account {own.account}").replace("its offset", "its collateral")


@constrain.register(Collateral)
def _has_its_rule(condition: Collateral, block: RuleBlock, orders: Sequence[OrderBlock]) -> None:
    model = block.parent_block()
    if not hasattr(model, "recipe") and model.component(CoveredAccounts.name) is None:
        raise InputError("for collateral, first attach `model.collateral = od.rule_block(od.CoveredAccounts())`")
