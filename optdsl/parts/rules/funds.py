"""Accounts' balances."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from optdsl.audit.flows import funds_faults, is_settled
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Role
from optdsl.model.blocks.bounds import bounds_of
from optdsl.model.blocks.expressions import Terms, linear
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.rule import Rule
from optdsl.util.errors import InputError


@dataclass(frozen=True)
class Funds(Rule):
    """An account sells no more of an instrument than it holds and buys.

    What it holds is in `book.balances`. Cash paid for an instrument is counted only in a batch, where it is an asset.

    Raises:
        InputError: On clearing, if outside a batch an account holds something that is no instrument of the book.
    """

    declares_terms = True
    ties_orders = False
    formula = r"\sum_{o \in O_k} w_{oa}\, x_o + h_{ka}\, u_a \ge 0 & \forall k \in K,\ a \in A"
    honours = ("balances",)
    provides = (Role.FUNDS,)

    def applies_to(self, book: Book) -> bool:
        return book.balances is not None

    def build(self, block: RuleBlock, model: Model) -> None:
        book = model.orders.book
        balances = book.balances or {}
        if not model.orders.by_value:
            _require_instruments(book)

        flows: dict[tuple[str, str], Terms] = defaultdict(list)
        order_blocks = list(model.orders.values())
        for order_block in order_blocks:
            for name, weight in order_block.weights():
                flows[order_block.order.account or "", name].append((weight, order_block.traded))

        for (account, name), terms in flows.items():
            any_block = order_blocks[0]  # an instrument's unit is the same in them all
            held = float(balances.get(account, {}).get(name, 0))
            least_unit, _ = any_block.unit_range(name)
            if held * least_unit < _most_sold(terms):
                block.rows[account, name] = linear(terms) + held * any_block.unit(name) >= 0

    def faults(self, result: Clearing) -> Iterable[str]:
        if is_settled(result):
            return ()
        return funds_faults(result)


def _require_instruments(book: Book) -> None:
    for account, holdings in (book.balances or {}).items():
        for name in holdings:
            if name not in book.listings:
                raise InputError(
                    f"account {account} holds {name}, which is no instrument: a limit on cash needs a batch"
                )


def _most_sold(flows: Terms) -> float:
    return sum(-weight * bounds_of(traded)[1] for weight, traded in flows if weight < 0)
