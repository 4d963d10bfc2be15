"""Choosing the parts by which a book is cleared, with the built-in ones that stand in for any that are missing."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from pyomo.core.base.block import BlockData

from optdsl.market.book import Book
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.instruments import has_prices
from optdsl.model.builder.fit import require_fit
from optdsl.model.builder.recipe import Recipe, Stages, recipe_of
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
from optdsl.plugins.settings import make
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
    book = _prepared(book, [*parts, *_objectives_in(asked)], unclaimed)

    # The parts may differ for the book as it is now.
    parts = [part for part in parts_of(mechanism, book, added, asked) if part.applies_to(book)]
    chosen = _chosen(of_kind(parts, Objective, book), asked)
    if chosen:
        needed_first = chosen[0].completed([*parts, *chosen])
        chosen = (*of_kind(needed_first, Objective, book), *chosen)
    figures, headline = _figures(mechanism, parts, book)
    essential_first = sorted(of_kind(parts, Rule, book), key=lambda rule: not rule.essential)
    recipe = Recipe(
        book,
        mechanism,
        rules=tuple(named_apart(essential_first)),
        stages=_without_repeats(chosen),
        pricing=pricing_of(mechanism, [*parts, *chosen]),
        speedups=(*named_apart(of_kind(parts, Cut, book)), *of_kind(parts, Search, book)),
        figures=figures,
        headline=headline,
        added_rules=added,
        asked_stages=asked,
        given=given,
        unclaimed=unclaimed,
    )
    require_fit(recipe)
    return recipe


def _prepared(book: Book, parts: Sequence[Part], unclaimed: UnclaimedTerms) -> Book:
    for part in parts:
        if isinstance(part, Cut | Search):  # to change the book would change the answer
            continue
        with unclaimed.noting(part):
            if part.applies_to(book):
                book = part.prepared(book)
    return book


def _objectives_in(asked: Stages) -> list[Objective]:
    return [stage for stage in asked or () if isinstance(stage, Objective)]


def _figures(mechanism: Mechanism, parts: Sequence[Part], book: Book) -> tuple[tuple[Figure, ...], Figure | None]:
    """The mechanism's own objectives that a result reports, and the one whose value is the result's."""
    objectives = of_kind(mechanism.declared(), Objective, book) or of_kind(parts, Objective, book)
    objectives.sort(key=lambda objective: Role.PRELIMINARY in objective.provides)
    figures = tuple(objective for objective in objectives if isinstance(objective, Figure))
    if figures and figures[0] is objectives[0]:
        return figures, figures[0]
    return figures, None


def parts_of(mechanism: Mechanism, book: Book, added: Sequence[Part] = (), asked: Stages = None) -> list[Part]:
    """The mechanism's own, and those that a book asks for under any mechanism."""
    parts = [*mechanism.parts(book), *checked(book.rules, Rule), *added]
    name = book.terms.pricing
    if name is not None and name != pricing_of(mechanism, parts).name:
        parts = [part for part in parts if not isinstance(part, Pricing)]
        parts.append(make(Pricing, name))

    # The mechanism's own last stage stays last, since that is the one which a pricing may replace.
    seen = [*_objectives_in(asked), *parts]
    parts = _joined(parts, pricing_of(mechanism, seen).completed(seen))
    if not any(isinstance(part, CoveredAccounts) for part in parts):
        parts.append(CoveredAccounts())
    return parts


def _joined(parts: Sequence[Part], more: Sequence[Part]) -> list[Part]:
    """An objective among `more` replaces one of the same name."""
    replaced = {part.name for part in more if isinstance(part, Objective)}
    kept = [part for part in parts if not (isinstance(part, Objective) and part.name in replaced)]
    return [*kept, *more]


def pricing_of(mechanism: Mechanism, parts: Sequence[Part]) -> Pricing:
    """The last pricing among the parts, or else the one that the others imply."""
    pricings = [part for part in parts if isinstance(part, Pricing)]
    if pricings:
        return pricings[-1]
    if mechanism.uniform_prices:
        return Uniform(assume_bounds=False)
    for part in parts:
        if isinstance(part, Rule | Objective) and {Need.PRICES, Need.LIMITS, Need.VALUES} & set(part.needs):
            return Uniform()
    return OwnLimit()


def priced_recipe(model: BlockData) -> Recipe:
    """A model's recipe. One that a user composed by hand is priced by its own prices if it has any."""
    if isinstance(model, BlockData) and has_prices(model):
        return recipe_of(model, Uniform(assume_bounds=False))
    return recipe_of(model, OwnLimit())


def _chosen(objectives: Sequence[Objective], asked: Stages) -> tuple[Objective, ...]:
    """The stages that were asked for, or else the mechanism's own objectives."""
    stages = list(objectives)
    if asked is not None:
        by_name = {stage.name: stage for stage in objectives}
        stages = [_objective(stage, by_name) for stage in asked]
    is_empty = asked is not None and not stages
    if is_empty or len({stage.name for stage in stages}) < len(stages):
        raise InputError("a model needs at least one stage, and each with a name of its own")
    return tuple(stages)


def _objective(stage: Objective | str, by_name: Mapping[str, Objective]) -> Objective:
    if isinstance(stage, Objective):
        return stage
    if stage in by_name:
        return by_name[stage]
    if isinstance(stage, type):
        checked([stage], Objective)  # its error suggests the brackets
    raise InputError(f"there is no stage {stage!r}; the stages are {', '.join(by_name)}")


def _without_repeats(stages: Sequence[Objective]) -> tuple[Objective, ...]:
    """A stage that the first one needs before it does not come again later."""
    by_name: dict[str, Objective] = {}
    for stage in stages:
        by_name.setdefault(stage.name, stage)
    return tuple(by_name.values())
