"""A block's references to what it does not own."""

from __future__ import annotations

from pyomo.core.base.block import BlockData


def refer(block: BlockData, name: str, value: object) -> None:
    """Set an attribute without Pyomo, which would adopt a component, or refuse one that has another owner."""
    object.__setattr__(block, name, value)
