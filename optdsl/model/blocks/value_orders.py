"""A batch's orders as blocks. An order's variable is a value, and its limit is a disjunction."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Set
from typing import TYPE_CHECKING, NoReturn

import pyomo.core as pyo
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.var import VarData
from pyomo.core.expr.relational_expr import RelationalExpression

from optdsl.market.roles import Role
from optdsl.market.swaps.layout import Arc, Layout
from optdsl.model.blocks.bounds import bounds_of, ends, note_layout
from optdsl.model.blocks.disjunctions import conditional
from optdsl.model.blocks.expressions import Expression, Relation, Terms, linear
from optdsl.model.blocks.instruments import scaled
from optdsl.model.blocks.orders import Market, Of, OnDemand, OrderBlock
from optdsl.model.blocks.references import refer
from optdsl.model.blocks.rules import shared_component
from optdsl.util.errors import InputError


class Quotient:
    """One linear expression over another that is above 0. It is not linear, but its comparison with a number is."""

    def __init__(self, name: str, above: Expression, below: Expression) -> None:
        self._name = name
        self._above = above
        self._below = below

    def _times(self, number: object) -> Expression:
        if isinstance(number, int | float):
            return number * self._below
        return self._refuse()

    def _refuse(self, *_: object) -> NoReturn:
        instead = " or fixed at 0: use the order's `value`" if self._name == "fill" else ": use the assets' prices"
        raise InputError(f"in a batch, `{self._name}` can only be compared with a number{instead}")

    def __le__(self, number: float) -> Relation:
        return self._above <= self._times(number)

    def __ge__(self, number: float) -> Relation:
        return self._above >= self._times(number)

    def __eq__(self, number: object) -> RelationalExpression:
        return self._above == self._times(number)

    def fix(self, number: float) -> None:
        self._above.fix(0) if number == 0 and isinstance(self._above, VarData) else self._refuse()

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("value", "setub", "setlb", "unfix", "bounds"):
            self._refuse()
        raise AttributeError(name)

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __neg__ = _refuse


if TYPE_CHECKING:  # Pyomo's decorator defines it
    from pyomo.core.base.block import IndexedBlock as IndexedValueOrderBlocks


@declare_custom_block(name="ValueOrderBlocks")
class ValueOrderBlock(OrderBlock):
    """Owns `value`, and the disjunction `choice` between `trading` and `resting`.

    Trading, its limit is met and it fills between the least fill and all. Resting, its limit is not beaten.
    """

    _traded: VarData

    def build_arc(self, arc: Arc, unit: float) -> None:
        traded = scaled(self, "value", unit, (0, arc.most), "the value that the order trades")
        self.order = arc.order
        refer(self, "_traded", traded)

    @property
    def arc(self) -> Arc:
        return self.parent_component().layout.arcs[self.order.id]

    def _levels(self, weights: Iterable[tuple[str, float]]) -> Terms:
        instruments = self.parent_block().instruments
        return [(weight, instruments[name].level) for name, weight in weights]

    @property
    def excess(self) -> Terms:
        """By how much the prices miss the limit; at most 0 when they meet it."""
        return self._levels(self.arc.excess)

    @property
    def met(self) -> VarData:
        """The paper's z: 1 if the limit is met, and the order may trade."""
        choices = shared_component(self.parent_block(), "choices")
        if choices is None:
            return self.trading.binary_indicator_var
        return choices.trading[self.order.id]

    def _add_choice(self) -> None:
        from pyomo.gdp import Disjunct, Disjunction  # slow, and most batches never need it

        self.add_component("trading", Disjunct(doc="1 if the order's limit is met, and it may trade"))
        self.add_component("resting", Disjunct(doc="1 if the order does not trade"))
        sides = (self.trading, self.resting)
        self.add_component("choice", Disjunction(expr=list(sides), doc="an order either trades or rests"))
        self.parent_component().chosen.append(self.order.id)
        if shared_component(self.parent_block(), "choices") is not None:
            # It is already rows, which the sides then follow.
            self.choice.deactivate()
            for side in sides:
                side.deactivate()  # this also fixes its indicator at False
                side.indicator_var.unfix()
            self.side_taken = pyo.Constraint(pyo.Any, doc="the disjunction takes the side that the limit rule does")
            self.side_taken["trading"] = sides[0].binary_indicator_var == self.met
            self.side_taken["resting"] = sides[1].binary_indicator_var == 1 - self.met

    trading, resting, choice = (OnDemand[BlockData](add) for add in [_add_choice] * 3)

    @property
    def fill(self) -> Quotient:
        return Quotient("fill", self.traded, self.offered / (self.order.size or 1))

    @property
    def price(self) -> Quotient:
        orders = self.parent_component()
        arc = self.arc
        units = orders.layout.units
        kept = 1 - (orders.book.terms.fee or 0)
        mine, other = (arc.swap.bought_index, arc.swap.sold_index)[:: self.order.sign]
        above, below = (linear(self._levels((n, w * units[n]) for n, w in index)) for index in (mine, other))
        return Quotient("price", above, kept**self.order.sign * below)

    @property
    def traded(self) -> VarData:
        return self._traded

    @property
    def offered(self) -> Expression:
        arc = self.parent_component().laid_out.arcs[self.order.id]
        if arc.instrument is None:
            return arc.size
        return arc.size * self.parent_block().instruments[arc.instrument].level

    @property
    def most(self) -> float:
        orders = self.parent_component()
        arc = self.arc
        orders.promised |= not note_layout(orders.laid_out)
        return arc.size * (1 if arc.instrument is None else orders.laid_out.high[arc.instrument])

    @property
    def cap(self) -> float:
        return self.arc.most

    def weights(self, of: Of = "instruments") -> Iterable[tuple[str, float]]:
        swap = self.parent_component().laid_out.arcs[self.order.id].swap
        return [*swap.bought, *((name, -share) for name, share in swap.sold)]

    def unit(self, name: str) -> Expression:
        own = self.parent_block().instruments[name]
        return own.scale / self.parent_component().value_unit * own.level

    def unit_range(self, name: str) -> tuple[float, float]:
        own = self.parent_block().instruments[name]
        low, high = bounds_of(own.level)
        factor = own.scale / self.parent_component().value_unit
        return factor * low, factor * high

    def filled(self) -> float:
        return self.traded.value and self.order.size * self.traded.value / pyo.value(self.offered)


class ValueOrders(IndexedValueOrderBlocks, Market):
    by_value = True
    laid_out: Layout
    chosen: list[str]
    """The orders whose disjunction somebody has asked for."""
    transformed = False
    """Whether one of Pyomo's transformations has turned the disjunctions into rows."""
    promised = False
    """Whether a row outside any rule may rest on an order's `most`."""

    @property
    def layout(self) -> Layout:
        note_layout(self.laid_out)
        return self.laid_out

    def catch_up(self, implied: Set[Role]) -> None:
        model = self.parent_block()
        old = self.laid_out
        bounds = dict(old.bounds)
        for name, own in model.instruments.items():
            low, high = ends(own.level)
            if low < old.low[name] or high > old.high[name]:
                if not (low > 0 and high < math.inf) or name == self.book.terms.reference or self.promised:
                    raise InputError(
                        f"the bounds of {name} cannot be widened so in a built model: declare them in the book"
                    )
                bounds[name] = min(low, old.low[name]) * own.scale, max(high, old.high[name]) * own.scale
        if bounds != old.bounds or not old.implied <= implied:
            if self.transformed:
                what = "a widened bound" if bounds != old.bounds else "an edit to balance, limit_or_rest or funds"
                raise InputError(
                    f"hull and bigm cannot follow {what}: change the book or the mechanism, and build again"
                )
            self.laid_out = old.within(bounds, old.implied & implied)
            self._follow_caps(old.arcs)
        self._write_loose_rows(model, Role.LIMITS in implied)

    def merge_limits(self, gap: float) -> None:
        """Give limits within this fraction of each other the strictest among them."""
        before = self.laid_out.arcs
        self.laid_out.merge_limits(gap)
        self._follow_caps(before)

    def _follow_caps(self, before: Mapping[str, Arc]) -> None:
        for id, own in self.items():
            if own.traded.ub == before[id].most:
                own.traded.setub(own.cap)
            if own.component("trades") is not None:
                own.only_if_on.set_value(own.traded <= own.cap * own.trades)

    def _write_loose_rows(self, model: BlockData, limited: bool) -> None:
        """Sizes, if no limit rule holds them, and what a user has put into a disjunction that is already rows."""
        if model.component("order_rows") is not None:
            model.del_component("order_rows")
        if limited and not self.chosen:
            return
        model.order_rows = block = pyo.Block()
        block.generated = True
        block.within_size = pyo.Constraint(pyo.Any, doc="an order trades at most what it offers")
        block.added = pyo.Constraint(pyo.Any, doc="a row that was added to one side of an order's disjunction")
        if not limited:
            for id, own in self.items():
                block.within_size[id] = own.traded <= own.offered
        for id in self.chosen:
            for side in (self[id].trading, self[id].resting):
                for index, relation in _added_to(side):
                    block.added[(id, side.local_name, *index)] = relation

    if TYPE_CHECKING:

        def __getitem__(self, id: str) -> ValueOrderBlock: ...
        def values(self) -> Iterable[ValueOrderBlock]: ...
        def items(self) -> Iterable[tuple[str, ValueOrderBlock]]: ...


def _added_to(side: BlockData) -> Iterator[tuple[tuple[Hashable, ...], Relation]]:
    """The rows that a user put on one side of a disjunction after it had been turned into rows."""
    if side.active:
        return
    for name, rows in side.component_map(pyo.Constraint).items():
        if name in getattr(side, "transformed_rows", ()):
            continue
        for index, row in rows.items():
            if row.active:
                for end, relation in conditional(side.binary_indicator_var, row, row.name):
                    yield (name, index, end), relation


def value_order_blocks(layout: Layout) -> ValueOrders:
    """A block for each order. With `choices` attached, the disjunctions are made only for those who ask."""
    blocks = ValueOrders(list(layout.arcs), rule=_build)
    blocks.book = layout.book
    blocks.laid_out = layout
    blocks.value_unit = layout.value_unit
    blocks.chosen = []
    return blocks


def _build(block: ValueOrderBlock, id: str) -> None:
    orders = block.parent_component()
    block.build_arc(orders.laid_out.arcs[id], orders.value_unit)


def choice_block(ids: Iterable[str]) -> pyo.Block:
    """The binaries of the orders' disjunctions. Attach it as `model.choices`."""
    block = pyo.Block(concrete=True)
    ids = list(ids)
    block.trading = pyo.Var(ids, domain=pyo.Binary, doc="1 if the order's limit is met, and it may trade")
    block.resting = pyo.Var(ids, domain=pyo.Binary, doc="1 if the order does not trade")
    return block
