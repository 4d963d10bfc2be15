"""Few orders of a chain can trade. State prices at which the others would lose money prove which.

By LP duality the others are in no best match, so no model of them needs building. This holds only for the mechanism's
own rules, and is used only when there are no others.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Solution
from optdsl.market.book import Book
from optdsl.market.groups import Basis
from optdsl.market.markets import discount
from optdsl.mechanisms.options.chain_lp import Chain, ChainLP, States
from optdsl.mechanisms.options.no_match import no_match_prices
from optdsl.mechanisms.options.profit import MostProfit
from optdsl.model.words.objective import Objective
from optdsl.model.words.part import Part, is_like
from optdsl.model.words.search import Search, Shortlist
from optdsl.parts.objectives.volume import MostVolume
from optdsl.parts.pricings.own_limit import OwnLimit
from optdsl.parts.rules.grids import Lots
from optdsl.parts.rules.no_loss.rule import NoLoss
from optdsl.parts.rules.pro_rata import ProRataTies
from optdsl.util.numbers import tidy
from optdsl.util.output import Json
from optdsl.util.tolerances import FEASIBLE, NOISE

_FEWEST = 100
"""A smaller book is modelled in no time."""


class Screening(Search):
    """Prove by state prices which orders of a chain cannot trade, and build no model of those."""

    def _shortlist(self, basis: Basis, parts: Sequence[Part], engine: Engine) -> Shortlist | None:
        book = basis.book
        first = next(part for part in parts if isinstance(part, Objective))
        is_known = all(is_like(part, NoLoss, Lots, ProRataTies, MostProfit, MostVolume, OwnLimit) for part in parts)
        rules = [part for part in parts if isinstance(part, NoLoss)]
        if not is_known or not rules or any(rule.apart for rule in rules) or not is_like(first, MostProfit):
            return None
        if len(book.orders) < _FEWEST or (chain := Chain.of(book)) is None:
            return None
        states = no_match_prices(chain, discount(book))
        if states:
            return Shortlist((), {"state_prices": _listed([states])}, listings={})
        in_lots = any(isinstance(part, Lots) for part in parts)
        short = None if in_lots else _by_duals(book, chain, engine.apart().for_stage(first.name, first.solver))
        if short is None and engine.clock.expired:
            return Shortlist((), {}, proved=False, listings={})
        return short


def _by_duals(book: Book, chain: Chain, engine: Engine) -> Shortlist | None:
    american = book.terms.exercise == "american"
    together = [chain.size >= 0]
    apart = [~chain.put, chain.put]
    lp = ChainLP(chain, apart if american else together, discount(book))
    free = book.terms.offset != "zero" and not american
    at_zero = lp.form.fixing(lp.offset, 0.0)
    best = engine.solve(lp.form if free else at_zero, lp.objective, duals=True)
    if best.status != "optimal" or best.duals is None:
        return None
    states = lp.state_prices(best.duals)
    values = np.zeros(len(chain.size))
    for part, own in zip(lp.parts, states):
        values[part] = own.values(chain.strike[part], chain.put[part])
    if free and abs(states[0].prices.sum() - discount(book)) > FEASIBLE:
        return None
    gains = chain.sign * (chain.limit - values)
    ids = [id for id, kept in zip(book.orders, gains > -FEASIBLE * chain.strike.max()) if kept]

    def figure(solution: Solution) -> float | None:
        if solution.status == "optimal":
            return tidy(solution.value, lp.objective.magnitude(best.x))
        return None

    # The side figures may need other orders than the match does, so they come from the whole chain too.
    without = figure(engine.solve(at_zero, lp.objective) if best.x[lp.offset] else best)
    details: dict[str, Json] = {"state_prices": _listed(states), "profit_without_offset": without}
    if figure(best) and (american or without == 0):
        details["profit_if_american"] = without
    elif figure(best):
        split = ChainLP(chain, apart, 1.0)
        details["profit_if_american"] = figure(
            engine.apart().solve(split.form.fixing(split.offset, 0.0), split.objective)
        )
    return Shortlist(ids, details, bound=float(np.maximum(gains, 0) @ chain.size), listings={})


def _listed(parts: list[States]) -> Json:
    labels = [{"options": "calls"}, {"options": "puts"}] if parts[1:] else [{}]
    return [
        {"state": state if state < math.inf else "slope", **label, "price": tidy(price)}
        for own, label in zip(parts, labels)
        for state, price in own.listed().items()
        if price > NOISE
    ]
