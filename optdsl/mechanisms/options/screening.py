"""Few orders of a chain can trade. State prices at which the others would lose money prove which.

By LP duality the others are in no best match, so no model of them needs building. This holds only for the mechanism's
own rules, and is used only when there are no others.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import Array, MatrixForm, Solution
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
        first_stage = next(part for part in parts if isinstance(part, Objective))
        if len(book.orders) < _FEWEST or not is_like(first_stage, MostProfit) or not _is_plain_match(parts):
            return None
        chain = Chain.of(book)
        if chain is None:
            return None

        states = no_match_prices(chain, discount(book))
        if states:
            return Shortlist((), {"state_prices": _listed([states])}, listings={})
        shortlist = None
        # In lots, a best match may need an order that loses at the LP's prices.
        if not any(isinstance(part, Lots) for part in parts):
            shortlist = _by_duals(book, chain, engine.apart().for_stage(first_stage.name, first_stage.solver))
        if shortlist is None and engine.clock.expired:
            return Shortlist((), {}, proved=False, listings={})
        return shortlist


def _is_plain_match(parts: Sequence[Part]) -> bool:
    """Whether the parts are the mechanism's own, so that the chain's LP stands for the model."""
    if not all(is_like(part, NoLoss, Lots, ProRataTies, MostProfit, MostVolume, OwnLimit) for part in parts):
        return False
    rules = [part for part in parts if isinstance(part, NoLoss)]
    return bool(rules) and not any(rule.apart for rule in rules)


def _by_duals(book: Book, chain: Chain, engine: Engine) -> Shortlist | None:
    """The orders that do not lose at the state prices of the best match."""
    is_american = book.terms.exercise == "american"
    has_free_offset = book.terms.offset != "zero" and not is_american
    parts = _calls_and_puts(chain) if is_american else [chain.size >= 0]
    lp = ChainLP(chain, parts, discount(book))
    form = lp.form if has_free_offset else _without_offset(lp)
    best = engine.solve(form, lp.objective, duals=True, basic=lp.empty_match)
    if best.status != "optimal" or best.duals is None:
        return None
    states = lp.state_prices(best.duals)
    if has_free_offset and abs(states[0].prices.sum() - discount(book)) > FEASIBLE:
        return None

    gains = _gains(chain, parts, states)
    can_trade = gains > -FEASIBLE * chain.strike.max()
    ids = list(compress(book.orders, can_trade.tolist()))
    details = {"state_prices": _listed(states), **_side_figures(chain, lp, best, engine, is_american)}
    return Shortlist(ids, details, bound=float(np.maximum(gains, 0) @ chain.size), listings={})


def _calls_and_puts(chain: Chain) -> list[Array]:
    """Under early exercise, each must be covered by its own kind."""
    return [~chain.put, chain.put]


def _without_offset(lp: ChainLP) -> MatrixForm:
    return lp.form.fixing(lp.offset, 0.0)


def _gains(chain: Chain, parts: list[Array], states: list[States]) -> Array:
    """What the exchange makes on a unit of each order, at its part's state prices."""
    values = np.zeros(len(chain.size))
    for part, prices in zip(parts, states):
        values[part] = prices.values(chain.strike[part], chain.put[part])
    return chain.sign * (chain.limit - values)


def _side_figures(chain: Chain, lp: ChainLP, best: Solution, engine: Engine, is_american: bool) -> dict[str, Json]:
    """The profit at L = 0, and under early exercise. They may need other orders than the match does."""

    def profit(solution: Solution) -> float | None:
        if solution.status == "optimal":
            return tidy(solution.value, lp.objective.magnitude(best.x))
        return None

    at_zero = best
    if best.x[lp.offset]:
        at_zero = engine.solve(_without_offset(lp), lp.objective)
    without_offset = profit(at_zero)
    figures: dict[str, Json] = {"profit_without_offset": without_offset}
    if not profit(best):
        return figures

    if is_american or without_offset == 0:
        figures["profit_if_american"] = without_offset
    else:
        apart = ChainLP(chain, _calls_and_puts(chain), 1.0)
        safe = engine.apart().solve(_without_offset(apart), apart.objective, basic=apart.empty_match)
        figures["profit_if_american"] = profit(safe)
    return figures


def _listed(parts: list[States]) -> Json:
    """State prices as a result has them. If there are two parts, they are the calls' and the puts'."""
    labels: list[dict[str, str]] = [{}]
    if len(parts) > 1:
        labels = [{"options": "calls"}, {"options": "puts"}]
    rows: list[Json] = []
    for states, label in zip(parts, labels):
        for state, price in states.listed().items():
            if price > NOISE:
                name = state if state < math.inf else "slope"
                rows.append({"state": name, **label, "price": tidy(price)})
    return rows
