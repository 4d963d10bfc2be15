"""An instrument as a Pyomo block."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import pyomo.core as pyo
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.var import VarData

from optdsl.market.book import Book
from optdsl.market.instruments import Instrument
from optdsl.market.listings import Listing, name_in
from optdsl.market.ranges import Ranges
from optdsl.model.blocks.expressions import Expression
from optdsl.model.blocks.references import refer


def scaled(block: BlockData, name: str, unit: float, bounds: tuple[float | None, float | None], doc: str) -> VarData:
    """`block.<name>` in the book's own units, and the variable behind it. With a unit of 1 they are the same."""
    if unit == 1:
        variable = pyo.Var(bounds=bounds, doc=doc)
        block.add_component(name, variable)
    else:
        variable = pyo.Var(bounds=bounds, doc=f"{doc}, scaled by a power of ten")
        block.add_component(f"scaled_{name}", variable)
        block.add_component(name, pyo.Expression(expr=unit * variable))
    return variable


if TYPE_CHECKING:  # Pyomo's decorator defines it
    from pyomo.core.base.block import IndexedBlock as IndexedInstrumentBlocks


@declare_custom_block(name="InstrumentBlocks")
class InstrumentBlock(BlockData):
    """Owns `price`, in a mechanism that has uniform prices, and any rows that a rule puts on the instrument."""

    listing: Listing
    instrument: Instrument
    price: VarData
    level: VarData
    """The variable behind the price, which is `scale` times it. The scale is 1 except in a batch."""
    scale: float

    def build(self, listing: Listing, scale: float | None) -> None:
        """With no scale, it has no price."""
        self.listing = listing
        self.instrument = listing.instrument
        self.scale = scale or 1.0
        if scale:
            low = None if listing.low is None else listing.low / scale
            high = None if listing.high is None else listing.high / scale
            refer(self, "level", scaled(self, "price", scale, (low, high), "the instrument's uniform price"))

    @property
    def net(self) -> Expression:
        """How much of it traders buy, less how much they sell."""
        flows = []
        for order in self.parent_block().orders.values():
            flows += [flow for name, flow in order.flows() if name == self.index()]
        return pyo.quicksum(flows)


class Instruments(IndexedInstrumentBlocks):
    """The instruments' blocks, by name or by instrument."""

    listings: Mapping[str, Listing]
    priced: bool
    ranges: Ranges | None = None
    """What was assumed of the prices, where the book is silent."""

    def __getitem__(self, key: str | Instrument) -> InstrumentBlock:
        if isinstance(key, Instrument):
            key = name_in(self.listings, key)
        return super().__getitem__(key)

    if TYPE_CHECKING:

        def values(self) -> Iterable[InstrumentBlock]: ...
        def items(self) -> Iterable[tuple[str, InstrumentBlock]]: ...


def instrument_blocks(
    book: Book | Mapping[str, Listing], *, priced: bool = True, scales: Mapping[str, float] | None = None
) -> Instruments:
    """A block for each instrument, by name.

    Args:
        book: A book, or its listings.
        priced: Whether each has a `price`. Without one, a block is made only when somebody asks for it.
        scales: By name, the power of ten by which a price is scaled in the model.

    Returns:
        A component to attach as `model.instruments`.
    """
    listings = dict(book.listings) if isinstance(book, Book) else dict(book)
    blocks = Instruments(list(listings), rule=_build, dense=priced)
    blocks.listings = listings
    blocks.priced = priced
    blocks.scales = scales or {}
    return blocks


def _build(block: InstrumentBlock, name: str) -> None:
    blocks = block.parent_component()
    scale = blocks.scales.get(name, 1.0) if blocks.priced else None
    block.build(blocks.listings[name], scale)


def has_prices(model: BlockData) -> bool:
    """Whether a model has instruments' blocks, with a variable for each price."""
    instruments = model.component("instruments")
    return isinstance(instruments, Instruments) and instruments.priced
