"""The parts that one book is cleared by, once they are known to fit it and each other."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from pyomo.core.base.block import BlockData

from optdsl.base.errors import InputError
from optdsl.blocks.instruments import instrument_blocks
from optdsl.blocks.intervals import interval_block
from optdsl.blocks.model import Model
from optdsl.blocks.orders import Market, order_blocks
from optdsl.blocks.replications import replication_blocks
from optdsl.blocks.rules import rule_blocks
from optdsl.blocks.value_orders import choice_block, value_order_blocks
from optdsl.builder.fitting import require_batch, require_honoured
from optdsl.market.arcs import Layout
from optdsl.market.book import Book
from optdsl.market.extent import require_sizes_in_range
from optdsl.market.groups import Basis
from optdsl.market.ranges import Ranges
from optdsl.market.replication import Replication
from optdsl.objectives.profit import MostProfit
from optdsl.objectives.welfare import MostWelfare
from optdsl.plugins.settings import made
from optdsl.pricing.own_limit import OwnLimit
from optdsl.pricing.uniform import Uniform
from optdsl.rules.limit_price.rule import LimitPrice
from optdsl.rules.no_loss.accounts import CoveredAccounts
from optdsl.words.mechanism import Mechanism, checked, named_apart, of_kind
from optdsl.words.objective import Figure, Objective
from optdsl.words.part import Part
from optdsl.words.pricing import Pricing
from optdsl.words.rule import Cut, Rule
from optdsl.words.search import Search

Stages = Sequence[Objective | str] | None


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
    def needs(self) -> set[str]:
        own: set[str] = {need for part in self.parts for need in part.needs}
        return own | {"ranges"} if self.priced and "prices" not in self.pricing.needs else own

    @cached_property
    def by_value(self) -> bool:
        swaps = any(order.against or order.by_value for order in self.book.orders.values())
        return "values" in self.needs or (swaps and "units" not in self.needs)

    @property
    def priced(self) -> bool:
        return "prices" in self.pricing.needs or any(isinstance(rule, LimitPrice) for rule in self.rules)

    @property
    def replications(self) -> tuple[Replication, ...] | None:
        own = self.mechanism.replications
        return tuple(own or ()) if own is not None or "atoms" in self.needs else None

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.book, self.replications, self.stands_for)

    def suits(self, part: Part) -> bool:
        """Whether a cut or a search is for this kind of order."""
        return ("units" if self.by_value else "values") not in part.needs

    def attach(self, model: Model, book: Book) -> None:
        """Give the model its instruments and orders, in the form that the parts need."""
        limits = next((rule for rule in self.rules if isinstance(rule, LimitPrice)), LimitPrice())
        if self.by_value:
            layout = Layout(book, {rule.implied for rule in self.rules} - {""}, limits.merge)
            if book.terms.protocol is None:  # a token batch leaves its dust out when it settles
                values = {id: arc.most * layout.value_unit for id, arc in layout.arcs.items() if arc.possible}
                require_sizes_in_range(values, "value")
            listings = {
                n: replace(x, low=layout.bounds[n][0], high=layout.bounds[n][1]) for n, x in book.listings.items()
            }
            model.instruments = instrument_blocks(listings, scales=layout.units)
            model.orders = value_order_blocks(layout)
            if limits.formulation in ("default", "paper"):
                model.choices = choice_block(book.orders)
            return
        basis = self.basis if book is self.book else Basis(book, self.replications)
        limited = any(rule is limits for rule in self.rules)
        all_bounded = all(own.low is not None and own.high is not None for own in basis.listings.values())
        wanted = ("ranges" in self.needs and (limited or not all_bounded)) or (limited and "epsilon" in self.needs)
        ranges = Ranges(basis) if wanted else None
        bounded = ranges if "ranges" in self.needs else None
        model.instruments = instrument_blocks((bounded or basis).listings, priced=self.priced)
        model.instruments.ranges = bounded
        if basis.atoms and self.priced:
            model.replications = replication_blocks(basis.atoms)
        model.orders = order_blocks(book, basis)
        if limited:
            epsilons = ranges.epsilons if ranges and "epsilon" in self.needs and not book.terms.epsilon else {}
            given = {group.name: float(book.terms.epsilon or 0) for group in basis.groups if group.weights}
            model.intervals = interval_block(epsilons or given, limits.formulation == "paper")


def plan(book: Book, mechanism: Mechanism, rules: Iterable[Part] = (), stages: Stages = None) -> Recipe:
    """`rules` join the mechanism's own parts, and `stages` replace its objectives."""
    if mechanism.formulation not in mechanism.formulations:
        choices = ", ".join(mechanism.formulations)
        raise InputError(f"{mechanism.name} has no formulation {mechanism.formulation!r}; it has {choices}")
    added, asked = tuple(rules), None if stages is None else tuple(stages)
    checked((part for part in added if not isinstance(part, Cut | Search)), Rule)
    book = mechanism.prepare(book.copy())
    for part in (*parts_of(mechanism, book, added), *(stage for stage in asked or () if isinstance(stage, Part))):
        book = part.prepared(book) if part.applies_to(book) else book
    parts = parts_of(mechanism, book, added)
    chosen = _chosen(of_kind(parts, Objective, book), asked)
    figures = of_kind(mechanism.declared(), Objective, book) or of_kind(parts, Objective, book)
    figures.sort(key=lambda figure: figure.preliminary)
    recipe = Recipe(
        book,
        mechanism,
        tuple(named_apart(sorted(of_kind(parts, Rule, book), key=lambda rule: not rule.essential))),
        chosen,
        pricing_of(mechanism, [*(part for part in parts if part.applies_to(book)), *chosen]),
        (*named_apart(of_kind(parts, Cut, book)), *of_kind(parts, Search, book)),
        tuple(figure for figure in figures if isinstance(figure, Figure)),
        next((figure for figure in figures[:1] if isinstance(figure, Figure)), None),
        added,
        asked,
    )
    for part in (*recipe.parts, *recipe.speedups):
        part.require_whole()
    _require_fit(recipe)
    return recipe


def parts_of(mechanism: Mechanism, book: Book, added: Sequence[Part] = ()) -> list[Part]:
    """The mechanism's own, and those that a book asks for under any mechanism."""
    parts, name = [*mechanism.parts(book), *checked(book.rules, Rule), *added], book.terms.pricing
    if name is not None and name != pricing_of(mechanism, parts).name:
        parts = [*(part for part in parts if not isinstance(part, Pricing)), made(Pricing, name)]
    parts += pricing_of(mechanism, parts).completed(parts)
    return parts if any(isinstance(part, CoveredAccounts) for part in parts) else [*parts, CoveredAccounts()]


def _chosen(own: Sequence[Objective], wanted: Stages) -> tuple[Objective, ...]:
    by_name = {stage.name: stage for stage in own}
    for stage in wanted or ():
        if not isinstance(stage, Objective) and stage not in by_name:
            checked([stage] if isinstance(stage, type) else [], Objective)
            raise InputError(f"there is no stage {stage!r}; the stages are {', '.join(by_name)}")
    stages = tuple(own if wanted is None else (by_name[s] if isinstance(s, str) else s for s in wanted))
    if (not stages and (own or wanted is not None)) or len({stage.name for stage in stages}) < len(stages):
        raise InputError("a model needs at least one stage, and each with a name of its own")
    return stages


def pricing_of(mechanism: Mechanism, parts: Sequence[Part]) -> Pricing:
    if own := [part for part in parts if isinstance(part, Pricing)]:
        return own[-1]
    if mechanism.uniform_prices:
        return Uniform(assume_bounds=False)
    others = (part for part in parts if isinstance(part, Rule | Objective))
    return Uniform() if any({"prices", "limits", "values"} & set(part.needs) for part in others) else OwnLimit()


def _require_fit(recipe: Recipe) -> None:
    book, name = recipe.book, recipe.mechanism.name
    first = next((stage for stage in recipe.stages if not stage.preliminary), None)
    lacking = {
        "welfare": isinstance(first, Figure)
        and not isinstance(first, MostWelfare | MostProfit)
        and f"a first stage that is the welfare, not the {first.name}",
        "units": recipe.by_value and "orders in units, and those of a batch are in value",
        "prices": not recipe.priced and f"uniform prices, which {recipe.pricing.name} does not give",
        "limits": not any(isinstance(rule, LimitPrice) or rule.name == "in_the_money" for rule in recipe.rules)
        and "the rule LimitPrice",
    }
    for part in recipe.parts:
        if part is not recipe.pricing and set(part.honours) & set(recipe.pricing.honours):
            continue  # the pricing gives it what it needs
        if what := next((lacking[need] for need in part.needs if lacking.get(need)), None):
            raise InputError(f"{name}: {part.name} needs {what}")
    require_honoured(
        book,
        recipe.mechanism,
        recipe.parts,
        {"pricing", *(("reference", "fluctuation", "min_price") if recipe.by_value else ())},
    )
    if recipe.by_value:
        require_batch(book)
    elif order := next((order for order in book.orders.values() if order.against or order.by_value), None):
        raise InputError(f"order {order.id!r}: `against` and `value` are only for a batch auction")


def recipe_of(model: BlockData) -> Recipe:
    """The model's recipe. A model that a user composed by hand gets one from the blocks that it has."""
    if not isinstance(model, BlockData):
        raise InputError(f"this takes a model, not a {type(model).__name__}: use build(book) first, or clear(book)")
    if isinstance(recipe := getattr(model, "recipe", None), Recipe):
        return recipe
    orders, priced = model.component("orders"), getattr(model.component("instruments"), "priced", False)
    book = orders.book if isinstance(orders, Market) else Book()
    rules = tuple(block.source for block in rule_blocks(model) if isinstance(block.source, Rule) and block.active)
    recipe = Recipe(book, Mechanism("custom"), rules, (), Uniform(assume_bounds=False) if priced else OwnLimit())
    require_honoured(book, recipe.mechanism, rules, set())
    return recipe
