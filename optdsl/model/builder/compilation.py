"""From a model, with whatever its user has done to it, to arrays and stages. An edit holds, or is refused here."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData

from optdsl.backends.compiled import Compiled, Unread, require_sound
from optdsl.market.book import Book
from optdsl.model.blocks.edits import building, refresh
from optdsl.model.blocks.orders import orders_in
from optdsl.model.blocks.reformulation import reformulate
from optdsl.model.blocks.stages import Entry, stages_of
from optdsl.model.blocks.standins import remove_standins
from optdsl.model.builder.recipe import recipe_of
from optdsl.model.words.objective import Objective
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
        for book, as_built in self.pairs:
            _resolve_conditions(book)
            _resolve_conditions(as_built)
            for content in _CONTENT:
                if getattr(book, content) != getattr(as_built, content):
                    raise InputError(
                        f"the book's {content} have changed since this model was built, and the model cannot follow. "
                        "Build it again; or, to keep both, change a `book.copy()`"
                    )


def _resolve_conditions(book: Book) -> None:
    """A book resolves the names in its conditions when it is first cleared, and that is no change."""
    book.conditions = [condition.resolved(book) for condition in book.conditions]


def compile_model(model: BlockData) -> tuple[Compiled, list[Step]]:
    """The model as arrays, and its stages in the order in which they are solved."""
    objectives = {stage.name: stage for stage in recipe_of(model).stages}
    with building():
        _require_same_book(model)
        refresh(model)
        compiled = _as_arrays(model)
        steps = [_step(stage, compiled, objectives) for stage in stages_of(model, compiled.objectives)]
        _require_own_variables(model, compiled)
        if orders_in(model) is not None:
            _require_sound_orders(model, compiled)
    return compiled, steps


def _require_same_book(model: BlockData) -> None:
    watched = getattr(model, "watched", None)
    if isinstance(watched, Watched):
        watched.require_unchanged()
        if orders_in(model) is None:
            raise InputError("the model has lost its `orders`")


def _as_arrays(model: BlockData) -> Compiled:
    """Disjunctions, logic and special ordered sets are written as rows only if the model turns out to have any."""
    remove_standins(model)
    try:
        return Compiled(model)
    except Unread:
        standins = reformulate(model)
        for member in standins.covered.values():
            require_sound(member.parent_component())
        compiled = Compiled(model, standins.covered)
        compiled.booleans += standins.booleans.values()
        return compiled


def _step(stage: Entry | ObjectiveData, compiled: Compiled, objectives: Mapping[str, Objective]) -> Step:
    if not isinstance(stage, Entry):
        return Step(stage.local_name, stage, compiled.objective(stage))
    function = compiled.objective(stage.data)
    if stage.edited:
        return Step(f"{stage.name} (edited)", stage.data, function)
    return Step(stage.name, stage.data, function, objectives[stage.name])


def _require_own_variables(model: BlockData, compiled: Compiled) -> None:
    """A variable that was met only in a row, and not on the walk through the blocks, may be a stranger."""
    for variable in compiled.variables[compiled.walked :]:
        if variable.parent_block() is not compiled.lifted and variable.model() is not model:
            raise InputError(f"the model uses {variable.name}, which was deleted from it, or is of another model")


def _require_sound_orders(model: BlockData, compiled: Compiled) -> None:
    orders = model.orders
    blocks = list(orders.values())
    if len(blocks) != len(orders.book.orders) or not all(block.active for block in blocks):
        lost = [id for id in orders.book.orders if id not in orders or not orders[id].active]
        raise InputError(f"the block of order {lost[0]!r} is deactivated: fix its fill at 0, or cancel it in the book")

    columns = compiled.columns(block.traded for block in blocks)
    caps = np.array([block.cap for block in blocks])
    is_too_wide = (compiled.form.lower[columns] < 0) | (compiled.form.upper[columns] > caps * (1 + ROUNDING))
    if is_too_wide.any():
        id = blocks[is_too_wide.argmax()].order.id
        raise InputError(f"order {id!r} cannot trade below 0 or past its size: amend it in the book, and build again")
