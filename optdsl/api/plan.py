"""Choosing the parts by which a book is cleared, with the built-in ones that stand in for any that are missing."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import nullcontext

from pyomo.core.base.block import BlockData

from optdsl.market.book import Book
from optdsl.market.roles import Need, Role
from optdsl.model.builder.recipe import Recipe, Stages, recipe_of, require_fit
from optdsl.model.builder.terms import UnclaimedTerms
from optdsl.model.words.mechanism import Mechanism, checked, named_apart, of_kind
from optdsl.model.words.objective import Figure, Objective
from optdsl.model.words.part import Part
from optdsl.model.words.pricing import Pricing
from optdsl.model.words.rule import Cut, Rule
from optdsl.model.words.search import Search
from optdsl.parts.pricings.own_limit import OwnLimit
from optdsl.parts.pricings.uniform import Uniform
from optdsl.parts.rules.no_loss.accounts import CoveredAccounts
from optdsl.plugins.settings import made
from optdsl.util.errors import InputError


def plan(book: Book, mechanism: Mechanism, rules: Iterable[Part] = (), stages: Stages = None) -> Recipe:
    """`rules` join the mechanism's own parts, and `stages` replace its objectives."""
    if mechanism.formulation not in mechanism.formulations:
        choices = ", ".join(mechanism.formulations)
        raise InputError(f"{mechanism.name} has no formulation {mechanism.formulation!r}; it has {choices}")
    added = tuple(rules)
    asked = None if stages is None else tuple(stages)
    checked((part for part in added if not isinstance(part, Cut | Search)), Rule)

    unclaimed = UnclaimedTerms()
    with unclaimed.noting(mechanism):
        given = mechanism.prepare(book.copy())
        book = given.copy()  # a part may write into it
        parts = parts_of(mechanism, book, added, asked)
    for part in (*parts, *(stage for stage in asked or () if isinstance(stage, Part))):
        with nullcontext() if isinstance(part, Cut | Search) else unclaimed.noting(part):
            if part.applies_to(book):
                book = part.prepared(book)

    parts = [part for part in parts_of(mechanism, book, added, asked) if part.applies_to(book)]
    chosen = _chosen(of_kind(parts, Objective, book), asked)
    if chosen:
        chosen = (*of_kind(chosen[0].completed([*parts, *chosen]), Objective, book), *chosen)
    figures = of_kind(mechanism.declared(), Objective, book) or of_kind(parts, Objective, book)
    figures.sort(key=lambda figure: Role.PRELIMINARY in figure.provides)
    recipe = Recipe(
        book,
        mechanism,
        rules=tuple(named_apart(sorted(of_kind(parts, Rule, book), key=lambda rule: not rule.essential))),
        stages=_without_repeats(chosen),
        pricing=pricing_of(mechanism, [*parts, *chosen]),
        speedups=(*named_apart(of_kind(parts, Cut, book)), *of_kind(parts, Search, book)),
        figures=tuple(figure for figure in figures if isinstance(figure, Figure)),
        headline=figures[0] if figures and isinstance(figures[0], Figure) else None,
        added_rules=added,
        asked_stages=asked,
        given=given,
        unclaimed=unclaimed,
    )
    require_fit(recipe)
    return recipe


def parts_of(mechanism: Mechanism, book: Book, added: Sequence[Part] = (), asked: Stages = None) -> list[Part]:
    """The mechanism's own, and those that a book asks for under any mechanism."""
    parts = [*mechanism.parts(book), *checked(book.rules, Rule), *added]
    name = book.terms.pricing
    if name is not None and name != pricing_of(mechanism, parts).name:
        parts = [part for part in parts if not isinstance(part, Pricing)]
        parts.append(made(Pricing, name))

    # The mechanism's own last stage stays last, since that is the one which a pricing may replace.
    given_stages = [stage for stage in asked or () if isinstance(stage, Objective)]
    more = pricing_of(mechanism, parts).completed([*given_stages, *parts])
    replaced = {part.name for part in more if isinstance(part, Objective)}
    parts = [part for part in parts if not (isinstance(part, Objective) and part.name in replaced)]
    parts += more
    if not any(isinstance(part, CoveredAccounts) for part in parts):
        parts.append(CoveredAccounts())
    return parts


def pricing_of(mechanism: Mechanism, parts: Sequence[Part]) -> Pricing:
    """The last pricing among the parts, or else the one that the others imply."""
    pricings = [part for part in parts if isinstance(part, Pricing)]
    if pricings:
        return pricings[-1]
    if mechanism.uniform_prices:
        return Uniform(assume_bounds=False)
    needs = {need for part in parts if isinstance(part, Rule | Objective) for need in part.needs}
    if needs & {Need.PRICES, Need.LIMITS, Need.VALUES}:
        return Uniform()
    return OwnLimit()


def priced_recipe(model: BlockData) -> Recipe:
    """A model's recipe. One that a user composed by hand is priced by its own prices if it has any."""
    has_prices = isinstance(model, BlockData) and getattr(model.component("instruments"), "priced", False)
    return recipe_of(model, Uniform(assume_bounds=False) if has_prices else OwnLimit())


def _chosen(own: Sequence[Objective], wanted: Stages) -> tuple[Objective, ...]:
    by_name = {stage.name: stage for stage in own}
    stages = list(own) if wanted is None else []
    for stage in wanted or ():
        if isinstance(stage, Objective):
            stages.append(stage)
        elif stage in by_name:
            stages.append(by_name[stage])
        else:
            checked([stage] if isinstance(stage, type) else [], Objective)
            raise InputError(f"there is no stage {stage!r}; the stages are {', '.join(by_name)}")

    is_empty = not stages and wanted is not None
    if is_empty or len({stage.name for stage in stages}) < len(stages):
        raise InputError("a model needs at least one stage, and each with a name of its own")
    return tuple(stages)


def _without_repeats(stages: Sequence[Objective]) -> tuple[Objective, ...]:
    """A stage that the first one needs before it does not come again later."""
    by_name: dict[str, Objective] = {}
    for stage in stages:
        by_name.setdefault(stage.name, stage)
    return tuple(by_name.values())
