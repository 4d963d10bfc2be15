"""Prices that leave no arbitrage across strikes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

import pyomo.core as pyo

from optdsl.audit.prices import arbitrage_faults
from optdsl.market.book import Book
from optdsl.market.canonical import CASH, Piece, canonical, piece_pays
from optdsl.market.clearing import Clearing
from optdsl.market.instruments import spell
from optdsl.market.roles import Need
from optdsl.model.blocks.expressions import linear
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.rule import Rule
from optdsl.util.numbers import Exact, show

_Underlying = tuple[tuple[tuple[str, Exact], ...], date | None]
"""The weights of a basket, and an expiry."""
_Payoff = dict[Piece, Exact]

# A state is a price and a side: at that price, or just to one side of it, where a binary option jumps.
_SIDE_OF_JUMP = {"above": 1, "from": -1}
_SIDE_NAMES = {0: "", 1: " above", -1: " below"}


@dataclass(frozen=True)
class ArbitrageFree(Rule):
    """An instrument costs its payoffs at some state prices.

    So calls fall, and are convex, in the strike, and binaries lie between the neighbouring call spreads. It holds for
    each underlying and expiry apart, and leaves out baskets that have a negative weight.

    Args:
        on_request: Whether it applies only to a book whose term `arbitrage_free` is set.
    """

    on_request: bool = False

    poolable = True
    declares_terms = True
    ties_orders = False
    formula = r"p_a = \sum_{s \in S} \pi_s f_a(s),\quad \pi \ge 0,\quad \sum_{s \in S} \pi_s = 1 & \forall a \in A"
    honours = ("arbitrage_free",)
    needs = (Need.PRICES,)

    def applies_to(self, book: Book) -> bool:
        return not self.on_request or bool(book.terms.arbitrage_free)

    def build(self, block: RuleBlock, model: Model) -> None:
        payoffs_on = _payoffs_by_underlying(model)
        block.state_price = pyo.Var(pyo.Any, dense=False, bounds=(0, None), doc="the price of 1 in this state")
        block.certainty = pyo.Constraint(pyo.Any, doc="1 in every state costs 1")
        for (weights, expiry), payoffs in payoffs_on.items():
            title = f"{spell(weights)} {expiry or ''}".strip()
            state_prices = {}
            for price, side in _states(payoffs.values()):
                state_prices[price, side] = block.state_price[title, show(price) + _SIDE_NAMES[side]]
            block.certainty[title] = sum(state_prices.values()) == 1

            for name, payoff in payoffs.items():
                terms = [(_pays(payoff, *state), variable) for state, variable in state_prices.items()]
                terms.append((_last_slope(payoff), block.state_price[title, "infinity"]))
                terms.append((-1.0, model.instruments[name].price))
                block.rows[name] = linear(terms) == 0

    def faults(self, result: Clearing) -> Iterable[str]:
        return arbitrage_faults(result)


def _payoffs_by_underlying(model: Model) -> dict[_Underlying, dict[str, _Payoff]]:
    """By name, the payoffs that are on just one underlying, and that no replica prices already."""
    replicated = getattr(model, "replications", ())
    payoffs: dict[_Underlying, dict[str, _Payoff]] = defaultdict(dict)
    for name, instrument_block in model.instruments.items():
        if name in replicated:
            continue
        payoff = canonical(((instrument_block.instrument, 1),))
        underlyings = {(piece.weights, piece.expiry) for piece in payoff if piece != CASH}
        if len(underlyings) != 1:
            continue
        weights, expiry = underlyings.pop()
        if all(weight > 0 for _, weight in weights):
            payoffs[weights, expiry][name] = payoff
    return payoffs


def _states(payoffs: Iterable[_Payoff]) -> list[tuple[Exact, int]]:
    """The states between which all these payoffs are linear, in order."""
    states: set[tuple[Exact, int]] = {(0, 0)}
    for payoff in payoffs:
        for piece in payoff:
            states.add((piece.strike, 0))
            if piece.kind in _SIDE_OF_JUMP:
                states.add((piece.strike, _SIDE_OF_JUMP[piece.kind]))
    return sorted(states)


def _pays(payoff: _Payoff, price: Exact, side: int) -> float:
    return float(sum(weight * piece_pays(piece, price, side) for piece, weight in payoff.items()))


def _last_slope(payoff: _Payoff) -> float:
    return float(sum(weight for piece, weight in payoff.items() if piece.kind in ("asset", "call")))
