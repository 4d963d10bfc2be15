"""A batch's orders as blocks. An order's variable is a value, and its limit is a disjunction."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Set
from typing import TYPE_CHECKING

import pyomo.core as pyo
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.var import VarData

from optdsl.market.roles import Role
from optdsl.market.swaps.layout import Arc, Layout
from optdsl.model.blocks.bounds import bounds_of, ends, note_layout
from optdsl.model.blocks.disjunctions import conditional
from optdsl.model.blocks.expressions import Expression, Relation, Terms, linear
from optdsl.model.blocks.instruments import scaled
from optdsl.model.blocks.orders import AllOrders, Of, OnDemand, OrderBlock
from optdsl.model.blocks.quotient import Quotient
from optdsl.model.blocks.references import refer
from optdsl.model.blocks.rules import shared_component
from optdsl.util.errors import InputError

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
            self.side_taken["trading"] = self.trading.binary_indicator_var == self.met
            self.side_taken["resting"] = self.resting.binary_indicator_var == 1 - self.met

    trading = OnDemand[BlockData](_add_choice)
    resting = OnDemand[BlockData](_add_choice)
    choice = OnDemand[BlockData](_add_choice)

    @property
    def fill(self) -> Quotient:
        return Quotient("fill", self.traded, self.offered / (self.order.size or 1))

    @property
    def price(self) -> Quotient:
        swap = self.arc.swap
        bought = self._price_of(swap.bought_index)
        sold = self._price_of(swap.sold_index)
        after_fee = 1 - (self.parent_component().book.terms.fee or 0)
        if self.order.side == "buy":
            return Quotient("price", bought, after_fee * sold)
        return Quotient("price", sold, after_fee**-1 * bought)

    def _price_of(self, index: Iterable[tuple[str, float]]) -> Expression:
        units = self.parent_component().layout.units
        return linear(self._levels((name, weight * units[name]) for name, weight in index))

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
        if not note_layout(orders.laid_out):
            orders.promised = True
        if arc.instrument is None:
            return arc.size
        return arc.size * orders.laid_out.high[arc.instrument]

    @property
    def cap(self) -> float:
        return self.arc.most

    def weights(self, of: Of = "instruments") -> Iterable[tuple[str, float]]:
        swap = self.parent_component().laid_out.arcs[self.order.id].swap
        return [*swap.bought, *((name, -share) for name, share in swap.sold)]

    def unit(self, name: str) -> Expression:
        asset = self.parent_block().instruments[name]
        return asset.scale / self.parent_component().value_unit * asset.level

    def unit_range(self, name: str) -> tuple[float, float]:
        asset = self.parent_block().instruments[name]
        low, high = bounds_of(asset.level)
        factor = asset.scale / self.parent_component().value_unit
        return factor * low, factor * high

    def filled(self) -> float:
        value = self.traded.value
        if not value:
            return 0.0
        return self.order.size * value / pyo.value(self.offered)


class ValueOrders(IndexedValueOrderBlocks, AllOrders):
    """A batch's order blocks, by id."""

    by_value = True
    laid_out: Layout
    """The orders' scales and caps. Rows that rest on the caps read `layout`, so that they follow a change."""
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
        old = self.laid_out
        bounds = self._bounds_as_widened()
        is_widened = bounds != old.bounds
        if is_widened or not old.implied <= implied:
            if self.transformed:
                what = "a widened bound" if is_widened else "an edit to balance, limit_or_rest or funds"
                raise InputError(
                    f"hull and bigm cannot follow {what}: change the book or the mechanism, and build again"
                )
            self.laid_out = old.within(bounds, old.implied & implied)
            self._follow_caps(old.arcs)
        self._write_loose_rows(self.parent_block(), Role.LIMITS in implied)

    def _bounds_as_widened(self) -> dict[str, tuple[float, float]]:
        layout = self.laid_out
        bounds = dict(layout.bounds)
        for name, asset in self.parent_block().instruments.items():
            low, high = ends(asset.level)
            if low >= layout.low[name] and high <= layout.high[name]:
                continue
            if low <= 0 or high == math.inf or name == self.book.terms.reference or self.promised:
                raise InputError(
                    f"the bounds of {name} cannot be widened so in a built model: declare them in the book"
                )
            bounds[name] = min(low, layout.low[name]) * asset.scale, max(high, layout.high[name]) * asset.scale
        return bounds

    def merge_limits(self, gap: float) -> None:
        """Give limits within this fraction of each other the strictest among them."""
        before = self.laid_out.arcs
        self.laid_out.merge_limits(gap)
        self._follow_caps(before)

    def _follow_caps(self, before: Mapping[str, Arc]) -> None:
        for id, order in self.items():
            if order.traded.ub == before[id].most:
                order.traded.setub(order.cap)
            if order.component("trades") is not None:
                order.only_if_on.set_value(order.traded <= order.cap * order.trades)

    def _write_loose_rows(self, model: BlockData, limited: bool) -> None:
        """Sizes, if no limit rule holds them, and what a user has put into a disjunction that is already rows."""
        if model.component("order_rows") is not None:
            model.del_component("order_rows")
        if limited and not self.chosen:
            return
        block = pyo.Block()
        model.order_rows = block
        block.generated = True
        block.within_size = pyo.Constraint(pyo.Any, doc="an order trades at most what it offers")
        block.added = pyo.Constraint(pyo.Any, doc="a row that was added to one side of an order's disjunction")
        if not limited:
            for id, order in self.items():
                block.within_size[id] = order.traded <= order.offered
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
