"""No other fills give more welfare.

The other fills meet the book's own conditions, lots and funds, but none of the mechanism's rules: those are what is
being judged. They leave the exchange with the same goods as the result does, which is usually none. In an options
match they must instead be as safe for it.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

from optdsl.api.result import Result
from optdsl.counterexamples.trial import NoMeaning, Trial, fill_in, noise
from optdsl.market.book import Book
from optdsl.market.roles import Need
from optdsl.market.terms import Terms
from optdsl.mechanisms.options.profit import MostProfit
from optdsl.model.blocks.expressions import linear
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.orders import Of
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.mechanism import Mechanism
from optdsl.model.words.rule import Rule
from optdsl.parts.objectives.welfare import MostWelfare, welfare_terms
from optdsl.parts.rules.balance import net_flows
from optdsl.parts.rules.funds import Funds
from optdsl.parts.rules.grids import Lots
from optdsl.parts.rules.no_loss.rule import NoLoss
from optdsl.report.gains import gains
from optdsl.util.tables import cell, some
from optdsl.util.tolerances import AUDIT, NOISE

_TERMS_OF_A_MATCH = ("offset", "rate", "years", "quote_date", "exercise")


def efficient(trial: Trial) -> str | None:
    """No other fills give more welfare."""
    result = trial.result
    if result.by_value:
        raise NoMeaning("swaps have no common measure of welfare, but for the prices that are being judged")
    if result.details.get("costs"):
        raise NoMeaning("the objective has costs of its own, which other fills would change")

    if "offset" in result.details:
        yardstick = Mechanism(rules=[NoLoss(), Lots()], stages=[MostProfit()])
        best = trial.clear(_true_book(trial, "lot", *_TERMS_OF_A_MATCH), yardstick)
    else:
        rules = [_SameGoods(result), Lots(), Funds()]
        yardstick = Mechanism(rules=rules, stages=[MostWelfare()], replications=result.replications)
        best = trial.clear(_true_book(trial, "lot"), yardstick)
    if best is None:
        raise NoMeaning("the most welfare cannot be found without the mechanism's own parts")

    reached = _welfare(result) + _understated(result, best.book)
    most = _welfare(best)
    changed = {id for id, fill in best.fills.items() if fill != fill_in(result, id)}
    if most - reached <= noise(result, best, ids=changed) + NOISE * abs(most):
        return None
    fills = some([f"{id} {cell(fill)}" for id, fill in best.fills.items() if fill]) or "of 0"
    return f"The welfare is {cell(reached)}, and the fills {fills} would give {cell(most)}."


def _true_book(trial: Trial, *terms: str) -> Book:
    """The orders as they were given, and any that the mechanism added; with no rule, and only these terms."""
    cleared = trial.result.book
    book = trial.book.copy()
    for id, order in cleared.orders.items():
        if id not in book.orders:
            book.add(order)
    book.rules = []
    book.terms = Terms(**{name: getattr(cleared.terms, name) for name in terms})
    return book


def _understated(result: Result, true_book: Book) -> float:
    """What the fills are worth beyond the limits that the mechanism put in place of the true ones."""
    terms = []
    for id, fill in result.fills.items():
        true = true_book.orders[id]
        terms.append(true.sign * fill * float((true.limit or 0) - (result.book.orders[id].limit or 0)))
    return math.fsum(terms)


def _welfare(result: Result) -> float:
    """Without prices, a market order adds nothing. Its fill is the same in both results."""
    if "offset" in result.details:
        return gains(result).figures["welfare"]
    return math.fsum(welfare_terms(result.but(prices={})))


@dataclass(frozen=True)
class _SameGoods(Rule):
    """The traders together get as much of each good as in a result, and each market order the same fill."""

    result: Result
    needs = (Need.UNITS,)

    def build(self, block: RuleBlock, model: Model) -> None:
        of: Of = "instruments" if self.result.replications is None else "atoms"
        amounts = defaultdict(list)
        for id, order_block in model.orders.items():
            fill = fill_in(self.result, id)
            for name, weight in order_block.weights(of):
                amounts[name].append(weight * fill)
            if order_block.order.limit is None:
                block.rows["market", id] = order_block.fill == fill

        for name, flows in net_flows(model, of).items():
            net = math.fsum(amounts[name])
            if abs(net) <= AUDIT * sum(map(abs, amounts[name])):
                net = 0.0
            block.rows["net", name] = linear(flows) == net
