"""One price for each instrument."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from optdsl.audit.flows import is_settled
from optdsl.audit.gains import account_losses
from optdsl.audit.prices import bound_faults, replica_faults, trade_faults
from optdsl.audit.support import rests_on_trust
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.rules import shared_component
from optdsl.model.blocks.value_orders import ValueOrders
from optdsl.model.words.mechanism import root_of
from optdsl.model.words.objective import Objective
from optdsl.model.words.part import Part, guarantees
from optdsl.model.words.pricing import Pricing, totals
from optdsl.model.words.rule import active_rules, providing
from optdsl.model.words.run import Found, Run
from optdsl.parts.pricings.batch_details import with_batch_details
from optdsl.parts.pricings.fewer_blocks import FewerBlocks
from optdsl.parts.pricings.past_limits import held_past_limits, ids_past_limits, past_limits_warning
from optdsl.parts.pricings.supported import NearestSupport, Supported
from optdsl.parts.rules.satisfied import with_left_out
from optdsl.util.errors import InputError


@dataclass(frozen=True)
class Uniform(Pricing):
    """Each instrument has one price, and an order trades at the price of its legs.

    With a stage that is money, such as `MostWelfare`, and no limit rule, the result is the best at which prices like
    `Marginal`'s exist and no family trades at a loss. A choice of blocks that has none is cut off, and the model is
    solved again.

    Args:
        assume_bounds: Whether a price that the book gives no bounds gets some from its payoff and the orders. If not,
            it has none, and only the mechanism's own rules tie the prices to the limits.

    Raises:
        InputError: On clearing, if nothing ties the prices to the limits, and an order would trade past its own.
        InfeasibleError: On clearing, if no prices that the declared bounds and the rules allow support any fills.
    """

    assume_bounds: bool = True

    poolable = True
    provides = (Role.NO_OVERPAYING,)
    declares_terms = True
    formula = r"\text{price}_o = \sum_{a \in A} w_{oa}\, p_a & \forall o \in O"

    @property
    def needs(self) -> tuple[Need, ...]:
        if self.assume_bounds:
            return (Need.PRICES, Need.RANGES)
        return (Need.PRICES,)

    def completed(self, parts: Sequence[Part]) -> Sequence[Part]:
        """Welfare alone says nothing of prices. With these it is Europe's day-ahead auction."""
        roles: set[Role] = set()
        for part in parts:
            roles.update(part.provides)
        if Role.LIMITS in roles or not self.assume_bounds:
            return ()
        if Role.NO_LOSS in roles:
            raise InputError("uniform prices mean nothing without the rules Balance and LimitPrice")

        stages = [part for part in parts if isinstance(part, Objective)]
        if not any(stage.money for stage in stages):
            return ()
        if guarantees(stages[-1], Role.NEAREST_PRICES):
            return [Supported(), FewerBlocks(), NearestSupport().named(stages[-1].name)]
        if Role.NEAREST_PRICES in roles:
            return [Supported(), FewerBlocks()]
        return [Supported(), FewerBlocks(), NearestSupport()]

    def allocate(self, run: Run, found: Found) -> Found:
        rule = _support_rule(run)
        if rule is None:
            return found
        return rule.with_prices(run, found)

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        if _support_rule(run):
            result = with_left_out(result)
        result = super().conclude(run, found, result)
        orders = run.model.orders
        if isinstance(orders, ValueOrders):
            result = result.adding(warnings=_past_limits(run, result, may_refuse=False))
            return with_batch_details(result, orders.laid_out)
        result = result.adding(warnings=_past_limits(run, result, may_refuse=self.assume_bounds))
        if result.basis.atoms:
            return result.adding(notes=_cash_notes(result), atoms=list(result.basis.names))
        return result

    def uplift(self, result: Clearing) -> Mapping[str, float]:
        """Only rounding to the tick can leave an account with a loss."""
        if result.details.get("rounded"):
            return totals(account_losses(result))
        return {}

    def faults(self, result: Clearing) -> Iterator[str]:
        if not is_settled(result):
            yield from bound_faults(result)
        if result.basis.atoms:
            yield from replica_faults(result, result.basis.atoms, ranges="constrained" not in result.details)
        yield from trade_faults(result)

    def audited(self, result: Clearing) -> Iterator[str]:
        yield from super().audited(result)
        if not rests_on_trust(result):
            yield "prices"


def _past_limits(run: Run, result: Clearing, may_refuse: bool) -> Iterator[str]:
    """A warning that names the orders which trade past their limits, where no rule says that it keeps those.

    If no row speaks of the prices at all, they are arbitrary, and the design is refused.
    """
    if providing(run.model, Role.LIMITS):
        return
    if providing(run.model, Role.SUPPORT):
        if "constrained" in result.details:
            yield from held_past_limits(result)
        return
    past = ids_past_limits(result)
    if past and may_refuse and not _has_rows_on_prices(run) and not _had_a_limit_rule(run):
        raise InputError(
            f"nothing ties the uniform prices to the limits, and order {past[0]!r} would trade past its own. "
            "Add the rule LimitPrice, or a stage that is the welfare, as `od.MostWelfare()` or with `money=True`"
        )
    yield from past_limits_warning(past)


def _had_a_limit_rule(run: Run) -> bool:
    """Whoever takes the rule away, from the mechanism or from the model, means to see what happens without it."""
    recipe = run.model.recipe
    parts = [*recipe.rules, *root_of(recipe.mechanism).parts(recipe.book)]
    return any(Role.LIMITS in part.provides for part in parts)


def _has_rows_on_prices(run: Run) -> bool:
    """Whether any row uses a price, other than those of replication."""
    form = run.form
    prices = run.columns(instrument.level for instrument in run.model.instruments.values())
    rows = np.unique(form.row[np.isin(form.col, prices)])
    return len(rows) > len(shared_component(run.model, "replications") or ())


def _support_rule(run: Run) -> Supported | None:
    for rule, _ in active_rules(run.model):
        if isinstance(rule, Supported):
            return rule
    return None


def _cash_notes(result: Clearing) -> Iterator[str]:
    if any(not result.basis.reduce(result.book.orders[trade.id]).weights for trade in result.trades):
        yield "An order that pays only cash, such as a box, fills at its face value without a counterparty."
