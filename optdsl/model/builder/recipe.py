"""The parts that one book is cleared by, once they are known to fit it and each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from pyomo.core.base.block import BlockData

from optdsl.market.book import Book
from optdsl.market.extent import require_sizes_in_range
from optdsl.market.groups import Basis
from optdsl.market.ranges import Ranges
from optdsl.market.replication import Replication
from optdsl.market.roles import Need, Role
from optdsl.market.swaps.layout import Layout
from optdsl.model.blocks.instruments import instrument_blocks
from optdsl.model.blocks.intervals import interval_block
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.orders import Market, order_blocks
from optdsl.model.blocks.replications import replication_blocks
from optdsl.model.blocks.value_orders import choice_block, value_order_blocks
from optdsl.model.builder.terms import UnclaimedTerms, require_batch
from optdsl.model.words.mechanism import Mechanism
from optdsl.model.words.objective import Objective
from optdsl.model.words.part import Part
from optdsl.model.words.pricing import NoPayments, Pricing
from optdsl.model.words.rule import Cut, Rule, active_rules
from optdsl.model.words.search import Search
from optdsl.util.errors import InputError

Stages = Sequence[Objective | str] | None

_TERMS_OF_VALUE_ORDERS = {"reference", "fluctuation", "min_price"}


@dataclass(frozen=True)
class Recipe:
    """It is kept as `model.recipe`."""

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
    asked_stages: Stages = None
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
        others = [figure for figure in self.figures if all(figure.name != stage.name for stage in self.stages)]
        return [*self.rules, self.pricing, *others, *self.stages]

    @cached_property
    def needs(self) -> set[Need]:
        needs = {need for part in self.parts for need in part.needs}
        if self.priced and Need.PRICES not in self.pricing.needs:
            needs.add(Need.RANGES)
        return needs

    @cached_property
    def by_value(self) -> bool:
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
        own = self.mechanism.replications
        if own is None and Need.ATOMS not in self.needs:
            return None
        return tuple(own or ())

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.book, self.replications, self.stands_for)

    def suits(self, part: Part) -> bool:
        """Whether a cut or a search is for this kind of order."""
        return (Need.UNITS if self.by_value else Need.VALUES) not in part.needs

    def attach(self, model: Model, book: Book) -> None:
        """Give the model its instruments and orders, in the form that the parts need."""
        if self.by_value:
            self._attach_in_value(model, book)
        else:
            self._attach_in_units(model, self.basis if book is self.book else Basis(book, self.replications))

    def _attach_in_value(self, model: Model, book: Book) -> None:
        guaranteed = {role for rule in self.rules for role in rule._guarantees()}
        layout = Layout(book, guaranteed)
        if book.terms.protocol is None:  # a token batch leaves its dust out when it settles
            values = {id: arc.most * layout.value_unit for id, arc in layout.arcs.items() if arc.possible}
            require_sizes_in_range(values, "value")
        listings = {}
        for name, listing in book.listings.items():
            low, high = layout.bounds[name]
            listings[name] = replace(listing, low=low, high=high)
        model.instruments = instrument_blocks(listings, scales=layout.units)
        model.orders = value_order_blocks(layout)
        if Need.DISJUNCTIONS not in self.needs:
            model.choices = choice_block(book.orders)

    def _attach_in_units(self, model: Model, basis: Basis) -> None:
        book = basis.book
        has_intervals = self.limit_rule is not None
        all_bounded = all(own.low is not None and own.high is not None for own in basis.listings.values())
        assumes_bounds = Need.RANGES in self.needs and (has_intervals or not all_bounded)
        assumes_epsilon = Need.EPSILON in self.needs and has_intervals
        ranges = Ranges(basis) if assumes_bounds or assumes_epsilon else None

        bounded = ranges if assumes_bounds else None
        model.instruments = instrument_blocks((bounded or basis).listings, priced=self.priced)
        model.instruments.ranges = bounded
        if basis.atoms and self.priced:
            model.replications = replication_blocks(basis.atoms)
        model.orders = order_blocks(book, basis)
        if not has_intervals:
            return

        epsilons = {group.name: float(book.terms.epsilon or 0) for group in basis.groups if group.weights}
        if ranges and assumes_epsilon and not book.terms.epsilon:
            epsilons = ranges.epsilons
        model.intervals = interval_block(epsilons, Need.TOTALS in self.needs)


def require_fit(recipe: Recipe) -> None:
    """Refuse parts that do not fit each other, or the book."""
    book = recipe.book
    for part in (*recipe.parts, *recipe.speedups):
        part._require_whole()
    lacking = _lacking(recipe)
    for part in recipe.parts:
        if part is not recipe.pricing and set(part.honours) & set(recipe.pricing.honours):
            continue  # the pricing gives it what it needs
        for need in part.needs:
            if need in lacking:
                raise InputError(f"{recipe.mechanism.name}: {part.name} needs {lacking[need]}")

    recipe.unclaimed.find(book, recipe.parts, {"pricing", *(_TERMS_OF_VALUE_ORDERS if recipe.by_value else ())})
    recipe.unclaimed.require_readable(recipe.mechanism.name)
    if recipe.by_value:
        require_batch(book)
        return
    for order in book.orders.values():
        if order.against or order.by_value:
            raise InputError(f"order {order.id!r}: `against` and `value` are only for a batch auction")


def _lacking(recipe: Recipe) -> dict[Need, str]:
    """What no part can have, as an error says it."""
    lacking = {}
    first = next((stage for stage in recipe.stages if Role.PRELIMINARY not in stage.provides), None)
    if first is not None and first.money is False:
        lacking[Need.MONEY] = f"a first stage that is the welfare, not the {first.name}"
    if recipe.by_value:
        lacking[Need.UNITS] = "orders in units, and those of a batch are in value"
    if not recipe.priced:
        lacking[Need.PRICES] = f"uniform prices, which {recipe.pricing.name} does not give"
    if recipe.limit_rule is None:
        lacking[Need.LIMITS] = "the rule LimitPrice"
    return lacking


def recipe_of(model: BlockData, pricing: Pricing | None = None) -> Recipe:
    """The model's recipe. A model that a user composed by hand gets one from its blocks, with this `pricing`."""
    if not isinstance(model, BlockData):
        raise InputError(f"this takes a model, not a {type(model).__name__}: use build(book) first, or clear(book)")
    recipe = getattr(model, "recipe", None)
    if isinstance(recipe, Recipe):
        return recipe

    orders = model.component("orders")
    book = orders.book if isinstance(orders, Market) else Book()
    rules = tuple(rule for rule, _ in active_rules(model))
    recipe = Recipe(book, Mechanism("custom"), rules, (), pricing or NoPayments())
    for rule, block in active_rules(model):
        if not rule.declares_terms:
            recipe.unclaimed.read_by[rule.name] = set(block.record.terms)
    recipe.unclaimed.find(book, rules, set())
    recipe.unclaimed.require_read(recipe.mechanism.name)
    return recipe
