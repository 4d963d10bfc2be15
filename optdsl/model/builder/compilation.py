"""From a model, with whatever its user has done to it, to arrays and stages. An edit holds, or is refused here."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from pyomo.core.base.block import BlockData

from optdsl.backends.compiled import Compiled, Unread, require_sound
from optdsl.market.book import Book
from optdsl.model.blocks.edits import building, refresh
from optdsl.model.blocks.orders import Market
from optdsl.model.blocks.reformulation import reformulate
from optdsl.model.blocks.stages import Entry, stages_of
from optdsl.model.blocks.standins import remove_standins
from optdsl.model.builder.recipe import recipe_of
from optdsl.model.words.run import Step
from optdsl.util.errors import InputError
from optdsl.util.tolerances import ROUNDING

_CONTENT = ("orders", "listings", "terms", "conditions", "balances")


class Watched:
    """Books, each with a copy of what it held when the model was built."""

    def __init__(self, books: Iterable[Book]) -> None:
        self.pairs = [(book, book.copy()) for book in books]

    def __deepcopy__(self, memo: object) -> Watched:
        return self

    def require_unchanged(self) -> None:
        for book, was in self.pairs:
            for own in (book, was):
                own.conditions = [condition.resolved(own) for condition in own.conditions]
            part = next((part for part in _CONTENT if getattr(book, part) != getattr(was, part)), None)
            if part:
                raise InputError(
                    f"the book's {part} have changed since this model was built, and the model cannot follow. "
                    "Build it again; or, to keep both, change a `book.copy()`"
                )


def compile_model(model: BlockData) -> tuple[Compiled, list[Step]]:
    stages = {stage.name: stage for stage in recipe_of(model).stages}
    with building():
        watched = getattr(model, "watched", None)
        if isinstance(watched, Watched):
            watched.require_unchanged()
            if not isinstance(model.component("orders"), Market):
                raise InputError("the model has lost its `orders`")
        refresh(model)
        remove_standins(model)
        try:
            compiled = Compiled(model)
        except Unread:
            standins = reformulate(model)
            for member in standins.covered.values():
                require_sound(member.parent_component())
            compiled = Compiled(model, standins.covered)
            compiled.booleans += standins.booleans.values()
        steps = []
        for own in stages_of(model, compiled.objectives):
            if isinstance(own, Entry):
                name, source = (f"{own.name} (edited)", None) if own.edited else (own.name, stages[own.name])
                steps.append(Step(name, own.data, compiled.objective(own.data), source))
            else:
                steps.append(Step(own.local_name, own, compiled.objective(own)))
        late = (own for own in compiled.variables[compiled.walked :] if own.parent_block() is not compiled.lifted)
        stray = [variable for variable in late if variable.model() is not model]
        if stray:
            raise InputError(f"the model uses {stray[0].name}, which was deleted from it, or is of another model")
        if isinstance(model.component("orders"), Market):
            _require_sound_orders(model, compiled)
    return compiled, steps


def _require_sound_orders(model: BlockData, compiled: Compiled) -> None:
    orders = model.orders
    blocks = list(orders.values())
    if len(blocks) != len(orders.book.orders) or not all(own.active for own in blocks):
        id = next(id for id in orders.book.orders if id not in orders or not orders[id].active)
        raise InputError(f"the block of order {id!r} is deactivated: fix its fill at 0, or cancel it in the book")
    columns = compiled.columns(own.traded for own in blocks)
    caps = np.array([own.cap for own in blocks])
    wide = (compiled.form.lower[columns] < 0) | (compiled.form.upper[columns] > caps * (1 + ROUNDING))
    if wide.any():
        id = blocks[wide.argmax()].order.id
        raise InputError(f"order {id!r} cannot trade below 0 or past its size: amend it in the book, and build again")
