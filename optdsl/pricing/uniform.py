"""One price for each instrument."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from optdsl.audit.flows import is_settled, values
from optdsl.audit.gains import losses
from optdsl.audit.payments import Terms, account_faults
from optdsl.audit.prices import bound_faults, replica_faults, trade_faults
from optdsl.audit.support import rests_on_trust
from optdsl.base.errors import InputError
from optdsl.base.tables import Table, cell, some
from optdsl.blocks.value_orders import ValueOrders
from optdsl.market.arcs import Layout
from optdsl.market.clearing import Clearing
from optdsl.market.rings import rings
from optdsl.objectives.nearest_prices import NearestPrices
from optdsl.objectives.welfare import MostWelfare
from optdsl.pricing.fewer_blocks import FewerBlocks
from optdsl.pricing.supported import NearestSupport, Supported
from optdsl.rules.limit_price.rule import LimitPrice
from optdsl.rules.no_loss.rule import NoLoss
from optdsl.rules.satisfied import with_left_out
from optdsl.words.part import Need, Part
from optdsl.words.pricing import Pricing, totals
from optdsl.words.rule import active_rules
from optdsl.words.run import Found, Run


@dataclass(frozen=True)
class Uniform(Pricing):
    """Each instrument has one price, and an order trades at the price of its legs.

    With `MostWelfare` and no limit rule, the result is the most welfare at which prices like `Marginal`'s exist and no
    family trades at a loss. A choice of blocks that has none is cut off, and the model is solved again.
    Where a book gives no bounds, they come from the payoff and the orders. Without `assume_bounds` there are then none.
    """

    assume_bounds: bool = True

    poolable = True
    formula = r"\text{price}_o = \sum_{a \in A} w_{oa}\, p_a & \forall o \in O"

    @property
    def needs(self) -> tuple[Need, ...]:
        return ("prices", "ranges") if self.assume_bounds else ("prices",)

    def completed(self, parts: Sequence[Part]) -> Sequence[Part]:
        """Welfare alone says nothing of prices. With these it is Europe's day-ahead auction."""
        if any(isinstance(part, LimitPrice) for part in parts) or not self.assume_bounds:
            return ()
        if any(isinstance(part, NoLoss) for part in parts):
            raise InputError("uniform prices mean nothing without the rules Balance and LimitPrice")
        if not any(isinstance(part, MostWelfare) for part in parts):
            return ()
        if any(isinstance(part, NearestPrices) for part in parts):
            return [Supported(), FewerBlocks()]
        return [Supported(), FewerBlocks(), NearestSupport()]

    def allocate(self, run: Run, found: Found) -> Found:
        rule = _supporting(run)
        return found if rule is None else rule.with_prices(run, found)

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        if _supporting(run):
            result = with_left_out(result)
        result, orders = super().conclude(run, found, result), run.model.orders
        if isinstance(orders, ValueOrders):
            return _with_rings(result, orders.laid_out)
        atoms = result.basis.names if result.basis.atoms else None
        return result.adding(notes=_cash_notes(result), atoms=list(atoms)) if atoms is not None else result

    def uplift(self, result: Clearing) -> Mapping[str, float]:
        return totals(_losses_by_rounding(result))

    def payment_faults(self, result: Clearing) -> Iterator[str]:
        yield from super().payment_faults(result)
        if type(self).uplift is Uniform.uplift:
            yield from account_faults(result, "uplift", _losses_by_rounding(result))

    def faults(self, result: Clearing) -> Iterator[str]:
        if not is_settled(result):
            yield from bound_faults(result)
        if result.basis.atoms:
            yield from replica_faults(result, result.basis.atoms, ranges="constrained" not in result.details)
        yield from trade_faults(result)

    def audited(self, result: Clearing) -> Iterator[str]:
        yield from super().audited(result)
        if type(self).uplift is Uniform.uplift:
            yield "uplift"
        if not rests_on_trust(result):
            yield "prices"


def _losses_by_rounding(result: Clearing) -> Terms:
    """Only rounding to the tick can leave an account with a loss."""
    return losses(result) if result.details.get("rounded") else {}


def _supporting(run: Run) -> Supported | None:
    return next((rule for rule, _ in active_rules(run.model) if isinstance(rule, Supported)), None)


def _cash_notes(result: Clearing) -> Iterator[str]:
    if any(not result.basis.reduce(result.book.orders[trade.id]).weights for trade in result.trades):
        yield "An order that pays only cash, such as a box, fills at its face value without a counterparty."


def _with_rings(result: Clearing, layout: Layout) -> Clearing:
    reference, notes = result.book.terms.reference, []
    found = rings((layout.arcs[id].swap, value) for id, value in values(result).items())
    token, ranges = result.book.origin.denomination, layout.ranges
    per = token(reference or "")

    def span(name: str) -> str:
        low, high = (cell(end * token(name).units / per.units) for end in layout.bounds[name])
        return f"{token(name).name} {low} to {high}"

    def few(names: list[str]) -> str:
        return some([token(name).name for name in names])

    if ranges.derived:
        notes.append(f"These bounds were derived from the limits: {some([*map(span, ranges.derived)])}.")
    if ranges.widened:
        notes.append(f"The price hints of {few(ranges.widened)} are far from their orders, so their bounds are wider.")
    if ranges.unlinked:
        notes.append(f"No order links {few(ranges.unlinked)} to {per.name}, so only their bounds set their scale.")
    paths = ([token(name).name for name in (*ring["assets"], ring["assets"][0])] for ring in found)
    rows = [(" -> ".join(path), ring["value"] / per.units) for path, ring in zip(paths, found)]
    table = Table("Rings (each asset is sold for the next)", ("ring", "value"), rows)
    return result.but(tables=[*result.tables, *[table] * bool(rows)]).adding(
        reference=reference,
        rings=found,
        bounds={name: list(bounds) for name, bounds in layout.bounds.items()},
        derived_bounds=layout.ranges.derived,
        unlinked=layout.ranges.unlinked,
        notes=notes,
        warnings=layout.ranges.apart(result.fills),
    )
