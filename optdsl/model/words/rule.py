"""Rules, and the cuts that follow from them."""

from __future__ import annotations

from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import contextmanager

import pyomo.core as pyo

from optdsl.market.roles import Role
from optdsl.model.blocks.effects import with_effect
from optdsl.model.blocks.expressions import Rows
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.orders import orders_in
from optdsl.model.blocks.references import refer
from optdsl.model.blocks.rules import RuleBlock, block_of, rule_blocks
from optdsl.model.words.part import MATHS, WHILE_SOLVING, Part, guaranteed_roles, writes_like
from optdsl.model.words.run import Run
from optdsl.util.errors import InputError
from optdsl.util.promises import overrides, withdraw


class _Writer(Part):
    """A part that has a block of rows in the model."""

    _is_a_kind = True

    def build(self, block: RuleBlock, model: Model) -> None:
        """Add variables and rows to `block`, as in `block.rows[name] = relation`."""

    def refresh(self, block: RuleBlock, model: Model) -> None:
        """Catch up with what a user has changed in the model. It runs before each solve or export."""

    def _write(self, block: RuleBlock, model: Model) -> None:
        orders = orders_in(model)
        if orders is not None and not hasattr(model, "book"):  # it was composed by hand
            model.book = orders.book
        block.family("rows", self.meaning)
        with_effect(f"{type(self).__name__}.build", lambda: self.build(block, model), block, self._watched_in(model))

    def _watched_in(self, model: Model) -> list[Model]:
        """Where `build` must have some effect, since nothing else would notice that it had lost a row."""
        return []

    def _guarantees(self) -> set[Role]:
        return guaranteed_roles([self])


class Rule(_Writer):
    """Something that must hold of a clearing. Its block is `model.<name>`, and comes with an empty `block.rows`.

    Give it `build` to state its rows at once, or `search` if they are too many to list, and `faults` for the audit.

    Attributes:
        essential: Whether it is part of what trading means, so that `explain` never offers to do without it.
        relaxations: The names that `relax` may yield.
        ties_orders: Whether orders that share one of its rows gain or lose together, as a plant's hours do under a
            ramp.

    Example:
        ```python
        class AtMostFive(od.Rule):
            def build(self, block, model):
                for id, order in model.orders.items():
                    block.rows[id] = order.fill <= 5

        od.clear(book, rules=[AtMostFive()])
        ```
    """

    _is_a_kind = True

    essential = False
    relaxations: Collection[str] = ()
    ties_orders = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        withdraw(cls, Part, {"ties_orders": True}, MATHS)

    def search(self, block: RuleBlock, run: Run) -> Rows:
        """Yield `(index, relation)` for each row that the solution in `run.model` breaks. None must mean none."""
        return ()

    def propose(self, block: RuleBlock, run: Run) -> Rows:
        """Like `search`, but quick, and free to miss some. `search` runs only when this finds nothing."""
        return ()

    def relax(self, block: RuleBlock, model: Model) -> Generator[str, None, None]:
        """When no clearing exists: loosen the rule, and yield a name for that. Once closed, it has undone it all."""
        yield from ()

    def _write(self, block: RuleBlock, model: Model) -> None:
        block.record.generates = overrides(type(self), Rule, ("search", "propose"))
        super()._write(block, model)

    def _watched_in(self, model: Model) -> list[Model]:
        cls = type(self)
        if overrides(cls, Rule, ["build"]) and not overrides(cls, Rule, ["faults"]):
            return [model]
        return []


class Cut(_Writer):
    """Rows that follow from its `premises`, and so only shorten a proof. It steps aside when one no longer holds.

    A cut is believed. One that does not follow can lose the optimum, and no audit can see that.

    Attributes:
        premises: The kinds of rule that must stand as they were built, and perhaps the objective that must be the
            first.

    Example:
        ```python
        class NoMoreThanIsOffered(od.Cut):
            premises = (od.Balance,)

            def build(self, block, model):
                block.rows["b"] = model.orders["b"].fill <= model.orders["s"].order.size
        ```
    """

    _is_a_kind = True

    premises: Sequence[type[Part]] = ()

    def _require_well_formed(self) -> None:
        super()._require_well_formed()
        require_premises(self.name, self.premises)


def require_premises(name: str, premises: object) -> None:
    if not isinstance(premises, list | tuple) or not all(map(_is_part_class, premises)):
        raise InputError(f"the premises of {name} must be a tuple of classes, such as (od.Balance,)")


def _is_part_class(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Part)


def active_rules(model: Model) -> list[tuple[Rule, RuleBlock]]:
    """Each rule that is switched on, with its block."""
    return [(block.source, block) for block in rule_blocks(model) if block.active and isinstance(block.source, Rule)]


def providing(model: Model, role: Role) -> list[RuleBlock]:
    """The blocks of the rules that are switched on, and provide this."""
    return [block for rule, block in active_rules(model) if role in rule.provides]


def standing(model: Model, kind: type) -> list[RuleBlock]:
    """The blocks of the rules of this kind whose rows all still bind."""
    return [block for block in rule_blocks(model) if writes_like(block.source, kind) and block.stands]


def rule_block(rule: Rule) -> RuleBlock:
    """The block of a rule, for a Pyomo model of your own.

    Args:
        rule: Any rule. Its rows are written when the block is attached.

    Returns:
        A block to attach to a model that has `orders`, and `instruments` if the rule needs prices.

    Raises:
        InputError: It is not a rule, or has no method that could have an effect.

    Example:
        ```python
        model.balance = od.rule_block(od.Balance())
        ```
    """
    if not isinstance(rule, Rule):
        raise InputError(f"{rule!r} is not a Rule")
    acts = overrides(type(rule), Rule, ("build", "prepared", *WHILE_SOLVING))
    only_audits = overrides(type(rule), Rule, ["faults"])
    is_written_as_a_condition = hasattr(rule, "constrain") and not overrides(type(rule), Rule, MATHS)
    if is_written_as_a_condition or not (acts or only_audits):
        raise InputError(f"the rule {type(rule).__name__} adds nothing: give it `build(block, model)`, or `search`")
    return block_of(rule)


@contextmanager
def replacing(block: RuleBlock, rule: Rule) -> Iterator[RuleBlock]:
    """Set a rule aside for a while, with another in its place. What a user added to it stays."""
    model = block.parent_block()
    name = f"{block.local_name}_instead"
    added = block.added_rows()
    block.deactivate()
    try:
        stand_in = rule_block(rule)
        model.add_component(name, stand_in)
        refer(stand_in, "stands_for", block)
        stand_in.added = pyo.Constraint(range(len(added)), rule=lambda _, k: added[k].expr)
        yield stand_in
    finally:
        model.del_component(name)
        block.activate()
