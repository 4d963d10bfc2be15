"""Balance, and the fee that is its one exception."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyomo.core as pyo

from optdsl.audit.common import differs
from optdsl.audit.flows import balance_faults, is_settled, traded_values
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.expressions import Terms, linear
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.orders import Of
from optdsl.model.blocks.rules import RuleBlock, shared_component
from optdsl.model.words.rule import Rule
from optdsl.model.words.run import Found, Run
from optdsl.util.errors import InputError
from optdsl.util.numbers import tidy


def net_flows(model: Model, of: Of = "instruments") -> dict[str, Terms]:
    """What traders get of each instrument or atom, less what they give."""
    flows: dict[str, Terms] = defaultdict(list)
    intervals = shared_component(model, "intervals")
    if of == "atoms" and intervals is not None and intervals.component("x") is not None:  # the paper's totals
        for group in intervals.groups:
            for name, weight in group.weights:
                flows[name].append((weight, intervals.x[group.name]))
    else:
        for order_block in model.orders.values():
            for name, weight in order_block.weights(of):
                flows[name].append((weight, order_block.traded))
    return dict(sorted(flows.items()))


@dataclass(frozen=True)
class Balance(Rule):
    """As much of each instrument, or atom, is bought as is sold.

    Args:
        of: "instruments", or "atoms" to rewrite each order into atoms first, so that a put can meet a call and a
            forward.

    Raises:
        InputError: `of` is neither.
    """

    of: Of = "instruments"

    poolable = True
    declares_terms = True
    ties_orders = False
    formula = r"\sum_{o \in O} w_{oa}\, x_o = 0 & \forall a \in A"
    provides = (Role.BALANCE,)
    essential = True

    def __post_init__(self) -> None:
        if self.of not in ("instruments", "atoms"):
            raise InputError(f"a balance is of 'instruments' or of 'atoms', not {self.of!r}")

    @property
    def needs(self) -> tuple[Need, ...]:
        if self.of == "atoms":
            return (Need.ATOMS, Need.UNITS)
        return ()

    def build(self, block: RuleBlock, model: Model) -> None:
        terms = model.orders.book.terms
        for name, flows in net_flows(model, self.of).items():
            is_left_to_fee = terms.fee and name == terms.reference
            if not is_left_to_fee:
                block.rows[name] = linear(flows) == 0

    def faults(self, result: Clearing) -> Iterable[str]:
        if is_settled(result):
            return ()
        return balance_faults(result, self.of == "atoms")


@dataclass(frozen=True)
class Fee(Rule):
    """What is sold of the reference asset, and not bought, is the fee."""

    declares_terms = True
    ties_orders = False
    formula = r"\sum_{o \in O} w_{oa_0}\, x_o \le 0"
    honours = ("fee",)
    needs = (Need.VALUES,)
    essential = True

    def applies_to(self, book: Book) -> bool:
        return book.terms.fee is not None

    def build(self, block: RuleBlock, model: Model) -> None:
        block.collected = pyo.Var(bounds=(0, None), doc="the fee, in the model's unit of value")
        reference = model.orders.book.terms.reference or ""
        flows = net_flows(model).get(reference, [])
        block.rows[reference] = linear([*flows, (1.0, block.collected)]) == 0

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        if result.book.terms.fee:
            return result.adding(fee=tidy(sum(_fees(result))))
        return result

    def faults(self, result: Clearing) -> Iterator[str]:
        if "fee" in result.details and differs(result.details["fee"], _fees(result)):
            yield f"the fee on these fills is {sum(_fees(result)):.9g}, not {result.details['fee']}"

    def audited(self, result: Clearing) -> Iterable[str]:
        return ("fee",)


def _fees(result: Clearing) -> list[float]:
    """Each trade's fee, which is a share of what it sells. A buy order's value is what it gets, after the fee."""
    orders = result.book.orders
    fee = result.book.terms.fee or 0
    fees = []
    for id, value in traded_values(result).items():
        if orders[id].sign > 0:
            fees.append(fee * value / (1 - fee))
        else:
            fees.append(fee * value)
    return fees
