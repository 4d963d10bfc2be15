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
        flows = defaultdict[tuple[str, str], Terms](list)
        balances = book.balances or {}
        for account, name in () if model.orders.by_value else ((k, n) for k, held in balances.items() for n in held):
            if name not in book.listings:
                raise InputError(
                    f"account {account} holds {name}, which is no instrument: a limit on cash needs a batch"
                )
        for own in model.orders.values():
            for name, weight in own.weights():
                flows[own.order.account or "", name].append((weight, own.traded))
        for (account, name), terms in flows.items():
            held = float(balances.get(account, {}).get(name, 0))
            if held * own.unit_range(name)[0] < sum(-w * bounds_of(traded)[1] for w, traded in terms if w < 0):
                block.rows[account, name] = linear(terms) + held * own.unit(name) >= 0

    def faults(self, result: Clearing) -> Iterable[str]:
        if is_settled(result):
            return ()
        return funds_faults(result)
