"""The no-loss rule, on each account that has collateral."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pyomo.core as pyo

from optdsl.audit.no_loss import position_faults
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.collateral import Collateral
from optdsl.market.orders import Order
from optdsl.market.positions import position_of
from optdsl.market.roles import Need
from optdsl.model.blocks.conditions import constrain
from optdsl.model.blocks.expressions import linear
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.orders import OrderBlock
from optdsl.model.blocks.rules import RuleBlock
from optdsl.parts.rules.no_loss.cover import Covering
from optdsl.parts.rules.no_loss.exposures import expiries_of, exposures_of
from optdsl.util.errors import InputError

_SLACK_FACTOR = 1e4
"""The audit excuses a loss of `NOISE` times the cash that it is given. For an account, this widens that to 1e-7."""


class CoveredAccounts(Covering):
    """In this state, an account's fills lose at most its collateral.

    Every book with a `Collateral` condition gets this rule, under any mechanism.

    Raises:
        InputError: On clearing, if such an account has an order with no limit, a swap, or several expiries.
    """

    poolable = True
    declares_terms = True
    ties_orders = False
    formula = r"\sum_{o \in O_k} \sigma_o\, (\ell_o - f_o(s))\, x_o \le C_k & \forall k \in K,\ s \in S"
    name = "collateral"
    needs = (Need.UNITS,)

    def applies_to(self, book: Book) -> bool:
        return any(isinstance(condition, Collateral) for condition in book.conditions)

    def prepared(self, book: Book) -> Book:
        for collateral, orders in _accounts(book):
            because = f"account {collateral.account} has collateral, so its"
            for order in orders:
                if order.limit is None or order.against:
                    raise InputError(f"{because} order {order.id!r} needs a limit, and a payoff at expiry")
            if len(expiries_of(orders) - {None}) > 1:
                raise InputError(f"{because} orders must expire together: a later payoff cannot cover an earlier one")
        return book

    def build(self, block: RuleBlock, model: Model) -> None:
        self.start_covering(block)
        block.left = pyo.Var(pyo.Any, dense=False, doc="an account's collateral, less the premiums that it pays")
        premiums = block.family("premiums", "premiums count at the orders' own limits")
        for number, (collateral, orders) in enumerate(_accounts(model.orders.book), 1):
            name = collateral.account
            if name in premiums:
                name = f"{name} ({number})"
            paid = [(order.sign * float(order.limit or 0), model.orders[order.id].fill) for order in orders]
            premiums[name] = linear([*paid, (1.0, block.left[name])]) == float(collateral.amount)
            owed = exposures_of([(model.orders[order.id].fill, -order.sign, order.legs) for order in orders])
            self.cover(block, list(owed), block.left[name], f"_{name}")

    def faults(self, result: Clearing) -> Iterator[str]:
        fills = result.fills
        for collateral, orders in _accounts(result.book):
            position = position_of((order, -fills[order.id]) for order in orders)
            premiums = sum(abs(float(order.limit or 0)) * fills[order.id] for order in orders)
            cash = float(collateral.amount) + premiums
            for fault in position_faults(position, collateral.left(orders, fills), _SLACK_FACTOR * cash):
                of_account = fault.replace("the exchange", f"account {collateral.account}")
                yield of_account.replace("its offset", "its collateral")


def _accounts(book: Book) -> list[tuple[Collateral, Sequence[Order]]]:
    """Each collateral, with the orders of its account."""
    collaterals = [condition for condition in book.conditions if isinstance(condition, Collateral)]
    return [(collateral, collateral.select(book.orders)) for collateral in collaterals]


@constrain.register(Collateral)
def _require_the_rule(condition: Collateral, block: RuleBlock, orders: Sequence[OrderBlock]) -> None:
    model = block.parent_block()
    if not hasattr(model, "recipe") and model.component(CoveredAccounts.name) is None:
        raise InputError("for collateral, first attach `model.collateral = od.rule_block(od.CoveredAccounts())`")
