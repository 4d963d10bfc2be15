"""Rules, and the cuts that follow from them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import contextmanager

import pyomo.core as pyo

from optdsl.base.errors import InputError
from optdsl.blocks.effects import with_effect
from optdsl.blocks.expressions import Rows
from optdsl.blocks.model import Model
from optdsl.blocks.rules import RuleBlock, block_of, rule_blocks
from optdsl.words.part import Part
from optdsl.words.run import Run


class _Writer(Part):
    def build(self, block: RuleBlock, model: Model) -> None:
        """Add variables and rows to `block`."""

    def refresh(self, block: RuleBlock, model: Model) -> None:
        """Catch up with what a user has changed in the model. It runs before each solve or export."""

    def write(self, block: RuleBlock, model: Model) -> None:
        block.family("rows", self.meaning)
        if is_built_in(type(self).build):
            self.build(block, model)
        else:
            with_effect(f"{type(self).__name__}.build", lambda: self.build(block, model), [model])


class Rule(_Writer):
    """Something that must hold of a clearing. Its block is `model.<name>`, and comes with an empty `block.rows`.

    Give it `build` to state its rows at once, or `search` if they are too many to list, and `faults` for the audit.
    """

    implies = ""
    """`balance`, `limit` or `funds`: what a batch's order blocks may count on while these rows stand."""
    essential = False
    """Whether it is part of what trading means, so that `explain` never offers to do without it."""
    relaxations: Collection[str] = ()
    """The names under which it may give way."""

    def search(self, block: RuleBlock, run: Run) -> Rows:
        """The rows that the solution loaded in `run.model` breaks. Finding none must prove that there are none."""
        return ()

    def propose(self, block: RuleBlock, run: Run) -> Rows:
        """Like `search`, but quick, and free to miss some. `search` runs only when this finds nothing."""
        return ()

    def generates(self, block: RuleBlock) -> bool:
        return type(self).search is not Rule.search or type(self).propose is not Rule.propose

    def give_way(self, block: RuleBlock, model: Model) -> Generator[str, None, None]:
        """When no clearing exists: loosen the rule, and yield a name for that. Once closed, it has undone it all."""
        yield from ()

    @property
    def implied(self) -> str:
        """A subclass that writes other rows does not inherit the promise."""
        return vars(next(cls for cls in type(self).__mro__ if "build" in vars(cls))).get("implies", "")


class Cut(_Writer):
    """Rows that follow from its `premises`, and so only shorten a proof. It steps aside when one no longer holds."""

    premises: Sequence[type[Part]] = ()
    """The kinds of rule that must stand as they were built, and perhaps the objective that must be the first."""

    def follows_from(self, rule: Rule) -> bool:
        """Whether a rule of the right kind is strict enough."""
        return True


def is_built_in(defined: Callable[..., object]) -> bool:
    """Whether a class or a function is optdsl's own."""
    return defined.__module__.startswith("optdsl.")


def is_plain(part: object, kind: type) -> bool:
    """Whether a part is of this kind, and writes what that kind does."""
    methods = (name for name in ("build", "objective", "search") if hasattr(kind, name))
    return isinstance(part, kind) and all(getattr(type(part), name) is getattr(kind, name) for name in methods)


def active_rules(model: Model) -> list[tuple[Rule, RuleBlock]]:
    """Each rule that is switched on, with its block."""
    return [(block.source, block) for block in rule_blocks(model) if block.active and isinstance(block.source, Rule)]


def standing(model: Model, kind: type) -> list[RuleBlock]:
    """The blocks of the rules of this kind whose rows all still bind."""
    return [block for block in rule_blocks(model) if is_plain(block.source, kind) and block.stands]


def rule_block(rule: Rule) -> RuleBlock:
    """The block of a rule. Attach it to a model that has `orders`, and `instruments` if the rule needs prices."""
    if not isinstance(rule, Rule):
        raise InputError(f"{rule!r} is not a Rule")
    methods = ("build", "search", "propose", "refresh")
    own = any(getattr(type(rule), name) is not getattr(Rule, name) for name in methods)
    audited = type(rule).faults is not Rule.faults and not hasattr(rule, "constrain")
    if not own and not audited and not is_built_in(type(rule)):
        raise InputError(f"the rule {type(rule).__name__} adds nothing: give it `build(block, model)`, or `search`")
    return block_of(rule)


@contextmanager
def replacing(block: RuleBlock, rule: Rule) -> Iterator[RuleBlock]:
    """Set a rule aside for a while, with another in its place. What a user added to it stays."""
    model, name, added = block.parent_block(), f"{block.local_name}_instead", block.added_rows()
    block.deactivate()
    try:
        model.add_component(name, stand_in := rule_block(rule))
        stand_in.__dict__["stands_for"] = block
        stand_in.added = pyo.Constraint(range(len(added)), rule=lambda _, k: added[k].expr)
        yield stand_in
    finally:
        model.del_component(name)
        block.activate()
