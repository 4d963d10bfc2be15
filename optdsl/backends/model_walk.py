"""Walking a model quickly. Only this file reads a model through Pyomo's private members.

The public walk is several times slower on a model of many small blocks. It takes over if the quick one stops working.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.indexed_component import IndexedComponent


class PublicWalk:
    """Finds a model's components, and their members, by Pyomo's public methods alone."""

    def components(self, block: BlockData) -> Iterable[Component]:
        return block.component_objects(descend_into=False)

    def members(self, component: IndexedComponent) -> Iterable[ComponentData]:
        return component.values()

    def active_components(self, block: BlockData) -> Iterator[Component]:
        """The components of a block and of the active blocks within it, in the order declared."""
        for component in self.components(block):
            if component.ctype is pyo.Block:
                for child in self.members(component):
                    if child.active:
                        yield from self.active_components(child)
            else:
                yield component


class QuickWalk(PublicWalk):
    """Finds the same members, but in the order in which they were made rather than that of their index set."""

    def components(self, block: BlockData) -> Iterable[Component]:
        return [component for component, _ in block._decl_order if component is not None]

    def members(self, component: IndexedComponent) -> Iterable[ComponentData]:
        return component._data.values()


def choose_walk() -> PublicWalk:
    """The quick walk if, with this Pyomo, it finds in a small model what the public one finds."""
    model = pyo.ConcreteModel()
    model.gone = pyo.Var()
    model.single = pyo.Var()
    model.parts = pyo.Block([1, 2])
    model.parts[2].several = pyo.Var([1, 2])
    model.del_component("gone")

    def members_found(walk: PublicWalk) -> list[int]:
        ids: list[int] = []
        for component in walk.active_components(model):
            ids += map(id, walk.members(component))
        return ids

    try:
        if members_found(QuickWalk()) == members_found(PublicWalk()):
            return QuickWalk()
        return PublicWalk()
    except (AttributeError, TypeError, ValueError):
        return PublicWalk()


WALK = choose_walk()
