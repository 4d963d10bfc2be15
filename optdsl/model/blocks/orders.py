"""An order as a Pyomo block."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Set
from typing import TYPE_CHECKING, Generic, Literal, TypeVar, cast

import pyomo.core as pyo
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.var import VarData

from optdsl.market.book import Book
from optdsl.market.groups import Basis
from optdsl.market.orders import Order
from optdsl.market.roles import Role
from optdsl.model.blocks.expressions import Expression, linear
from optdsl.model.blocks.references import refer
from optdsl.util.errors import InputError

Of = Literal["instruments", "atoms"]
_T = TypeVar("_T")


class OnDemand(Generic[_T]):
    """A component that its block adds when somebody first asks for it."""

    def __init__(self, add: Callable[..., None]) -> None:
        self.add = add

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, block: BlockData, owner: type) -> _T:
        if block is None:  # asked of the class, as `help` does
            return cast(_T, self)
        self.add(block)
        return block.component(self.name)


if TYPE_CHECKING:  # Pyomo's decorator defines it
    from pyomo.core.base.block import IndexedBlock as IndexedOrderBlocks


@declare_custom_block(name="OrderBlocks")
class OrderBlock(BlockData):
    """Owns `fill`, the units traded.

    A rule that speaks only of `traded`, `offered`, `flows`, `price` and `trades` holds under every mechanism, also
    one whose variable is not a number of units.
    """

    order: Order
    fill: VarData

    def build(self, order: Order) -> None:
        """Give the block its order and its fill. `order_blocks` calls it."""
        refer(self, "order", order)  # quicker than Pyomo's own way to set an attribute
        self.add_component("fill", pyo.Var(bounds=(0, order.size), doc="units of the order that trade"))

    @property
    def traded(self) -> VarData:
        """How much trades, in the mechanism's own measure."""
        return self.fill

    @property
    def offered(self) -> Expression:
        """What `traded` is when the order fills in full: a number, or a linear expression."""
        return self.order.size

    @property
    def most(self) -> float:
        """A number that `offered` never exceeds."""
        return self.order.size

    @property
    def cap(self) -> float:
        """A number that `traded` never exceeds."""
        return self.order.size

    @property
    def price(self) -> Expression:
        """The net price of one unit: that of its legs where prices are uniform, and otherwise its own limit."""
        instruments = self.parent_block().component("instruments")
        if instruments is not None and instruments.priced:
            return linear((float(weight), instruments[leg.label].price) for leg, weight in self.order.legs)
        pricing = self.parent_component().priced_later_by
        if pricing:
            raise InputError(
                f"`order.price` is not known while the model is solved: the pricing {pricing} sets it afterwards. "
                "For a rule on prices choose the pricing uniform, and for an order's limit use `order.order.limit`"
            )
        if self.order.limit is None:
            raise InputError(f"order {self.order.id!r} has no price: it has no limit, and prices are not uniform")
        return float(self.order.limit)

    def _add_switch(self) -> None:
        self.add_component("trades", pyo.Var(domain=pyo.Binary, doc="1 if the order may trade"))
        meaning = "an order that is switched off does not trade"
        self.only_if_on = pyo.Constraint(expr=self.traded <= self.cap * self.trades, doc=meaning)

    trades = OnDemand[VarData](_add_switch)
    """A binary that must be 1 for the order to trade."""

    def switch(self) -> VarData:
        """The same as `trades`."""
        return self.trades

    def weights(self, of: Of = "instruments") -> Iterable[tuple[str, float]]:
        """What the owner gets of each instrument, or atom, for each unit of `traded`."""
        if of == "atoms":
            return self.parent_component().basis.reduce(self.order).amounts
        return [(leg.label, self.order.sign * float(weight)) for leg, weight in self.order.legs]

    def flows(self, of: Of = "instruments") -> Iterator[tuple[str, Expression]]:
        """What the owner gets.

        Args:
            of: "instruments" as the order names them, or "atoms" after replication.

        Returns:
            Each name, with an expression for how much of it, in the measure of `unit`.
        """
        return ((name, weight * self.traded) for name, weight in self.weights(of))

    def unit(self, name: str) -> Expression:
        """The flow that stands for one unit of an instrument."""
        return 1.0

    def unit_range(self, name: str) -> tuple[float, float]:
        """The least and the most that `unit` can be."""
        return 1.0, 1.0

    def filled(self) -> float:
        """The units traded in the solution that is loaded."""
        return self.fill.value or 0.0


class AllOrders:
    """What the orders' blocks know together: the `book` that they are from, and what they are weights on."""

    book: Book
    by_value = False
    """Whether each order's variable is a value, as in a batch."""
    value_unit = 1.0
    """What one unit of `traded` is in the book's own units."""
    known_basis: Basis | None = None
    priced_later_by: str | None = None
    """The name of the pricing, if it does not charge the orders' own limits."""

    @property
    def basis(self) -> Basis:
        if self.known_basis is None:
            self.known_basis = Basis(self.book)
        return self.known_basis

    def catch_up(self, implied: Set[Role]) -> None:
        """Follow edits to the model. `implied` has what the rules that still stand are sure to enforce."""


class Orders(IndexedOrderBlocks, AllOrders):
    """The orders' blocks, by id."""

    if TYPE_CHECKING:

        def __getitem__(self, id: str) -> OrderBlock: ...
        def values(self) -> Iterable[OrderBlock]: ...
        def items(self) -> Iterable[tuple[str, OrderBlock]]: ...


def order_blocks(book: Book, basis: Basis | None = None) -> Orders:
    """A block for each order, by id.

    Args:
        book: The book of the orders.
        basis: Its atoms and groups, if they are already known.

    Returns:
        A component to attach as `model.orders`.
    """
    blocks = Orders(list(book.orders), rule=_build)
    blocks.book = basis.book if basis else book.copy()
    blocks.known_basis = basis
    return blocks


def _build(block: OrderBlock, id: str) -> None:
    block.build(block.parent_component().book.orders[id])


def orders_in(model: BlockData) -> AllOrders | None:
    """A model's order blocks. One that a search has made, or a user composed, need not have any."""
    orders = model.component("orders")
    if isinstance(orders, AllOrders):
        return orders
    return None
