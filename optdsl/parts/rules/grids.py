"""Ticks for prices, and lots for fills."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import pyomo.core as pyo

from optdsl.market.clearing import Clearing
from optdsl.market.conditions import WholeLots
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.bounds import bounds_of
from optdsl.model.blocks.conditions import constrain
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.rule import providing
from optdsl.parts.rules.terms import TermRule
from optdsl.util.tolerances import AUDIT, AUDIT_FINE


class Ticks(TermRule):
    """An atom's price is a whole number of ticks.

    Args:
        value: The size of a tick. By default it is the book's term `tick`.

    Raises:
        InputError: The value is not one that the term may have.
    """

    poolable = True
    declares_terms = True
    ties_orders = False
    formula = r"p_a \in \tau\,\mathbb{Z} & \forall a \in A"
    term = "tick"
    needs = (Need.PRICES,)

    def build(self, block: RuleBlock, model: Model) -> None:
        if not model.instruments.priced or providing(model, Role.SUPPORT):
            return  # the pricing finds the prices once the fills are known
        book = model.orders.book
        tick = float(self.number(book))
        atoms = [name for name in model.orders.basis.names if name != book.terms.reference]
        block.count = pyo.Var(atoms, domain=pyo.Integers, doc="an atom's price in ticks")
        for atom in atoms:
            instrument = model.instruments[atom]
            count = block.count[atom]
            low, high = bounds_of(instrument.level)
            fewest = instrument.scale * low // tick if math.isfinite(low) else None
            most = instrument.scale * high // tick + 1 if math.isfinite(high) else None
            count.bounds = (fewest, most)
            block.rows[atom] = instrument.price == tick * count

    def faults(self, result: Clearing) -> Iterator[str]:
        for name in result.basis.names:
            count = (result.prices.get(name) or 0) / float(self.number(result.book))
            if name != result.book.terms.reference and abs(count - round(count)) > AUDIT + AUDIT_FINE * abs(count):
                yield f"{name} at {result.prices[name]:.9g} is not a whole number of ticks"


class Lots(TermRule):
    """Every order trades in whole lots.

    Args:
        value: The size of a lot. By default it is the book's term `lot`.

    Raises:
        InputError: The value is not one that the term may have.
    """

    declares_terms = True
    ties_orders = False
    formula = r"x_o \in \lambda\,\mathbb{Z} & \forall o \in O"
    name = "lot_size"
    term = "lot"
    needs = (Need.UNITS,)

    def build(self, block: RuleBlock, model: Model) -> None:
        whole_lots = WholeLots(self.number(model.orders.book))
        constrain(whole_lots, block, list(model.orders.values()))

    def faults(self, result: Clearing) -> Iterable[str]:
        whole_lots = WholeLots(self.number(result.book))
        return whole_lots.faults(list(result.book.orders.values()), result.outcome())
