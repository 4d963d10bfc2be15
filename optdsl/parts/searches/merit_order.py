"""The steps of a curve that are so far from any price at which their market could clear that their fate is known.

A step is an order on one atom with no condition. Let D(p) be what the buying steps with a limit above p want, and S(p)
what the selling steps with a limit of p or less offer. All the other orders buy at most B of the atom. Where steps fill
in the order of their limits, the price cannot pass a p at which S(p) > D(p) + B, since too much would be on offer. So
buyers above that p are full, and sellers above it get nothing. The same holds below, with the sides exchanged.

The nearest buyer and seller past each such p stay in the model. They hold the price where the others would have.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence, Set
from dataclasses import dataclass, field

import numpy as np

from optdsl.backends.matrix_form import Array
from optdsl.market.book import Book
from optdsl.market.groups import Basis
from optdsl.market.orders import Order
from optdsl.market.price_caps import can_be_met
from optdsl.market.roles import Role
from optdsl.model.words.objective import Objective
from optdsl.model.words.part import Part, is_like
from optdsl.parts.objectives.nearest_prices import NearestPrices
from optdsl.parts.objectives.premium import MostPremium
from optdsl.parts.objectives.surplus import LeastSurplus
from optdsl.parts.objectives.volume import MostVolume
from optdsl.parts.objectives.welfare import MarketOrdersFirst, MostWelfare
from optdsl.parts.pricings.marginal import Marginal
from optdsl.parts.pricings.supported import NearestSupport, Supported
from optdsl.parts.pricings.uniform import Uniform
from optdsl.parts.rules.balance import Balance
from optdsl.parts.rules.grids import Ticks
from optdsl.parts.rules.limit_price.rule import LimitPrice
from optdsl.parts.rules.priority import Priority
from optdsl.parts.rules.pro_rata import ProRata, ProRataTies
from optdsl.util.tolerances import DUST

# The parts under which steps are known to fill in the order of their limits.
_WELFARE = (Balance, ProRataTies, Ticks, Supported, Marginal, Uniform)
_AUCTION = (Balance, ProRata, Ticks, LimitPrice, Priority, Uniform)
_STAGES = (MarketOrdersFirst, MostWelfare, MostVolume, LeastSurplus, MostPremium, NearestPrices, NearestSupport)


@dataclass
class FarSteps:
    """The ids of the steps that fill in full, and of those that get nothing, in every clearing that could be chosen."""

    full: set[str] = field(default_factory=set)
    idle: set[str] = field(default_factory=set)


def far_steps(basis: Basis, parts: Sequence[Part], conditioned: Set[str]) -> FarSteps:
    """There are none unless these parts are known to fill steps in the order of their limits."""
    far = FarSteps()
    is_replicated = basis.atoms and basis.atoms.steps
    if is_replicated or not _fill_in_merit_order(basis, parts):
        return far
    tick = float(basis.book.terms.tick or 0)
    steps, others_buy, others_sell = _steps_and_others(basis.book, conditioned)
    for name, orders in steps.items():
        _add_far(far, orders, others_buy[name], others_sell[name], tick)
    return far


def _steps_and_others(
    book: Book, conditioned: Set[str]
) -> tuple[dict[str, list[Order]], dict[str, float], dict[str, float]]:
    """For each atom: its steps, the most that all other orders buy of it, and the most that they sell."""
    steps: dict[str, list[Order]] = defaultdict(list)
    others_buy: dict[str, float] = defaultdict(float)
    others_sell: dict[str, float] = defaultdict(float)
    for order in book.orders.values():
        leg, weight = order.legs[0]
        is_outright = len(order.legs) == 1 and weight == 1
        if is_outright and order.id not in conditioned and can_be_met(order, book.listings):
            if order.quantity:
                steps[leg.label].append(order)
            continue
        for leg, weight in order.legs:
            flows = others_buy if order.sign * weight > 0 else others_sell
            flows[leg.label] += abs(float(weight)) * order.size
    return steps, others_buy, others_sell


def _add_far(far: FarSteps, orders: list[Order], others_buy: float, others_sell: float, tick: float) -> None:
    """Sort out the steps of one atom. Rounding may move its price by a tick."""
    buys = np.array([order.side == "buy" for order in orders])
    sizes = np.array([order.size for order in orders])
    limits = np.array([order.sign * math.inf if order.limit is None else float(order.limit) for order in orders])

    # The floor is the ceiling of the market in which the prices are negated and the sides exchanged.
    above = limits > _ceiling(limits, sizes, buys, others_buy) + tick
    below = -limits > _ceiling(-limits, sizes, ~buys, others_sell) + tick
    far.idle.update(orders[place].id for place in np.flatnonzero(np.where(buys, below, above)))
    if sizes.min() <= DUST * sizes.sum():
        return  # their sum would lose the small ones

    has_limit = np.isfinite(limits)
    full = np.where(buys, above, below) & has_limit
    if not has_limit.all():  # the premium of a market order goes by the best limit beside it
        full &= limits != limits[has_limit & buys].max(initial=-math.inf)
        full &= limits != limits[has_limit & ~buys].min(initial=math.inf)
    far.full.update(orders[place].id for place in np.flatnonzero(full))


def _fill_in_merit_order(basis: Basis, parts: Sequence[Part]) -> bool:
    stages = [part for part in parts if isinstance(part, Objective)]
    others = [part for part in parts if not isinstance(part, Objective)]
    if not any(is_like(part, Balance) for part in others):
        return False
    if not all(is_like(stage, *_STAGES) for stage in stages):
        return False
    if any(isinstance(part, Priority) for part in others):
        return _is_plain_auction(others) and not basis.book.terms.min_fill
    return _is_plain_welfare(stages, others)


def _is_plain_auction(parts: list[Part]) -> bool:
    if not all(is_like(part, *_AUCTION) for part in parts):
        return False
    has_limits = any(is_like(part, LimitPrice) for part in parts)
    return has_limits and all(part.in_full for part in parts if isinstance(part, Priority))


def _is_plain_welfare(stages: list[Objective], others: list[Part]) -> bool:
    main_stages = [stage for stage in stages if Role.PRELIMINARY not in stage.provides]
    if not main_stages or not is_like(main_stages[0], MostWelfare):
        return False
    return all(is_like(part, *_WELFARE) for part in others)


def _ceiling(limits: Array, sizes: Array, buys: Array, others_buy: float) -> float:
    """A limit above which no step has a say."""
    rising = np.argsort(limits, kind="stable")
    # As the price passes a limit, a buyer leaves or a seller comes. Either adds its size to S(p) − D(p).
    excess = np.cumsum(sizes[rising]) - sizes[buys].sum()
    too_high = limits[rising][excess > others_buy + DUST * (sizes.sum() + others_buy)]
    if not len(too_high):
        return math.inf
    next_seller = limits[~buys & (limits > too_high[0])].min(initial=math.inf)
    buyers = limits[buys & (limits >= next_seller) & np.isfinite(limits)]
    if len(buyers):
        return float(buyers.min())
    return float(next_seller)
