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

_Family = tuple[tuple[tuple[str, Exact], ...], date | None]


@dataclass(frozen=True)
class ArbitrageFree(Rule):
    """An instrument costs its payoffs at some state prices.

    So calls fall, and are convex, in the strike, and binaries lie between the neighbouring call spreads. It holds for
    each underlying and expiry apart, and leaves out baskets that have a negative weight. With `on_request`, it applies
    only to a book whose term `arbitrage_free` is set.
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
        families: dict[_Family, dict[str, dict[Piece, Exact]]] = defaultdict(dict)
        for name, own in model.instruments.items():
            if name not in getattr(model, "replications", ()):
                pieces = canonical(((own.instrument, 1),))
                underlyings = {(piece.weights, piece.expiry) for piece in pieces if piece != CASH}
                if len(underlyings) == 1 and all(weight > 0 for _, weight in min(underlyings)[0]):
                    families[underlyings.pop()][name] = pieces
        block.state_price = pyo.Var(pyo.Any, dense=False, bounds=(0, None), doc="the price of 1 in this state")
        block.certainty = pyo.Constraint(pyo.Any, doc="1 in every state costs 1")
        for (weights, expiry), members in families.items():
            title = f"{spell(weights)} {expiry or ''}".strip()
            used = {piece for pieces in members.values() for piece in pieces}
            states = {(piece.strike, 0) for piece in used} | {(0, 0)}
            states |= {(p.strike, 1 if p.kind == "above" else -1) for p in used if p.kind in ("above", "from")}
            prices = {s: block.state_price[title, show(s[0]) + ("", " above", " below")[s[1]]] for s in sorted(states)}
            block.certainty[title] = sum(prices.values()) == 1
            for name, pieces in members.items():
                terms = [(float(sum(w * piece_pays(p, *s) for p, w in pieces.items())), q) for s, q in prices.items()]
                slope = float(sum(w for piece, w in pieces.items() if piece.kind in ("asset", "call")))
                terms += [(slope, block.state_price[title, "infinity"]), (-1.0, model.instruments[name].price)]
                block.rows[name] = linear(terms) == 0

    def faults(self, result: Clearing) -> Iterable[str]:
        return arbitrage_faults(result)
