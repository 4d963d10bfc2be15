"""The parts that one book is cleared by, once they are known to fit it and each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from pyomo.core.base.block import BlockData

from optdsl.market.book import Book
from optdsl.market.groups import Basis
from optdsl.market.replication import Replication
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.orders import orders_in
from optdsl.model.builder.first_blocks import attach_in_units, attach_in_value
from optdsl.model.builder.terms import UnclaimedTerms
from optdsl.model.words.mechanism import Mechanism
from optdsl.model.words.objective import Objective
from optdsl.model.words.part import Part, guaranteed_roles
from optdsl.model.words.pricing import NoPayments, Pricing
from optdsl.model.words.rule import Cut, Rule, active_rules
from optdsl.model.words.search import Search
from optdsl.util.errors import InputError

Stages = Sequence[Objective | str] | None
"""Objectives in place of a mechanism's own: the names of those to keep, and others."""


@dataclass(frozen=True)
class Recipe:
    """A book and its parts. A model keeps its own as `model.recipe`."""

    book: Book
    mechanism: Mechanism
    rules: tuple[Rule, ...]
    stages: tuple[Objective, ...]
    pricing: Pricing
    speedups: tuple[Cut | Search, ...] = ()
    figures: tuple[Objective, ...] = ()
    """The mechanism's own objectives, which a result reports even if they are not the stages."""
    headline: Objective | None = None
    """The objective whose value is the result's, whatever the stages. Without one it is the first stage's."""
    added_rules: tuple[Part, ...] = ()
    """What the caller gave as `rules`."""
    asked_stages: Stages = None
    """What the caller gave as `stages`."""
    given: Book | None = None
    """The book before its parts prepared it."""
    unclaimed: UnclaimedTerms = field(default_factory=UnclaimedTerms)
    stands_for: Basis | None = None
    """If the book is a shortlist, the basis of the whole."""

    def __deepcopy__(self, memo: object) -> Recipe:
        return self

    @property
    def parts(self) -> list[Part]:
        """Those that can change the answer, in the order in which they conclude a result."""
        stage_names = {stage.name for stage in self.stages}
        others = [figure for figure in self.figures if figure.name not in stage_names]
        return [*self.rules, self.pricing, *others, *self.stages]

    @cached_property
    def needs(self) -> set[Need]:
        needs: set[Need] = set()
        for part in self.parts:
            needs.update(part.needs)
        if self.priced and Need.PRICES not in self.pricing.needs:
            needs.add(Need.RANGES)
        return needs

    @cached_property
    def by_value(self) -> bool:
        """Whether each order's variable is a value, as in a batch."""
        swaps = any(order.against or order.by_value for order in self.book.orders.values())
        return Need.VALUES in self.needs or (swaps and Need.UNITS not in self.needs)

    @property
    def priced(self) -> bool:
        """Whether the model has a variable for each price."""
        return Need.PRICES in self.pricing.needs or any(Role.LIMITS in rule.provides for rule in self.rules)

    @property
    def limit_rule(self) -> Rule | None:
        """The rule that ties the intervals, or a batch's choices, to the prices."""
        for rule in self.rules:
            if Role.LIMITS in rule.provides and Need.INTERVALS in rule.needs:
                return rule
        return None

    @property
    def replications(self) -> tuple[Replication, ...] | None:
        """The mechanism's own replication rules, or `None` if instruments are not rewritten into atoms."""
        rules = self.mechanism.replications
        if rules is None and Need.ATOMS not in self.needs:
            return None
        return tuple(rules or ())

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.book, self.replications, self.stands_for)

    def suits(self, part: Part) -> bool:
        """Whether a cut or a search is for this kind of order."""
        if self.by_value:
            return Need.UNITS not in part.needs
        return Need.VALUES not in part.needs

    def attach(self, model: Model, book: Book) -> None:
        """Give the model its instruments and orders, in the form that the parts need."""
        if self.by_value:
            attach_in_value(model, book, self.needs, guaranteed_roles(self.rules))
            return
        basis = self.basis if book is self.book else Basis(book, self.replications)
        attach_in_units(model, basis, self.needs, priced=self.priced, has_intervals=self.limit_rule is not None)


def has_recipe(model: BlockData) -> bool:
    """Whether a model is from `build`, and was not composed by hand."""
    return isinstance(getattr(model, "recipe", None), Recipe)


def recipe_of(model: BlockData, pricing: Pricing | None = None) -> Recipe:
    """The model's recipe. A model that a user composed by hand gets one from its blocks, with this `pricing`."""
    if not isinstance(model, BlockData):
        raise InputError(f"this takes a model, not a {type(model).__name__}: use build(book) first, or clear(book)")
    if has_recipe(model):
        return model.recipe

    orders = orders_in(model)
    book = Book() if orders is None else orders.book
    rules = tuple(rule for rule, _ in active_rules(model))
    recipe = Recipe(book, Mechanism("custom"), rules, (), pricing or NoPayments())
    for rule, block in active_rules(model):
        if not rule.declares_terms:
            recipe.unclaimed.read_by[rule.name] = set(block.record.terms)
    recipe.unclaimed.find(book, rules, set())
    recipe.unclaimed.require_read(recipe.mechanism.name)
    return recipe
