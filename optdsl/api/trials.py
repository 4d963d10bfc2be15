"""Clearing a result's market again, with one thing changed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from optdsl.api.plan import plan
from optdsl.backends.config import Config
from optdsl.backends.engine import Engine
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.listings import Listing
from optdsl.market.orders import Condition, Order
from optdsl.market.roles import Role
from optdsl.model.blocks.edits import inside_optdsl
from optdsl.model.blocks.model import Model
from optdsl.model.builder.composition import compose
from optdsl.model.builder.recipe import Stages, has_recipe
from optdsl.model.builder.terms import terms_honoured_by
from optdsl.model.builder.user_edits import Edits
from optdsl.model.words.mechanism import Mechanism
from optdsl.model.words.part import Part
from optdsl.model.words.pricing import NoPayments
from optdsl.model.words.rule import Rule
from optdsl.optimiser.driver import solve_on
from optdsl.util.clock import Clock, OutOfTime
from optdsl.util.errors import InfeasibleError, InputError
from optdsl.util.tolerances import TIE

PRICE_BOUNDS = "price bounds"
"""What the declared bounds are called, as a restriction."""


@dataclass(frozen=True)
class Source:
    """What is needed to solve the market again. `model` is kept only if the user holds it too."""

    mechanism: Mechanism
    rules: tuple[Part, ...]
    stages: Stages
    config: Config
    solver: str | None
    model: Model | None = None


class Trials:
    """Clears variants of a result's market, with whatever the user added to its model."""

    def __init__(self, result: Clearing, source: Source | None, id: str, clock: Clock) -> None:
        if source is None:
            raise InputError("this result no longer knows how it was reached: clear its book again to explain it")
        if source.model is not None and not has_recipe(source.model):
            raise InputError("only a model from `build` can be explained")
        self.result = result
        self.source = source
        self.id = id
        self.clock = clock
        self.recipe = plan(result.book, source.mechanism, source.rules, source.stages)
        self.exact = result.status == "optimal"
        self.edits = Edits()
        if source.model is not None:
            with inside_optdsl():
                self.edits = Edits.between(source.model, compose(self.recipe))

    def restrictions(self) -> list[str]:
        """Everything that could be taken away, what concerns the order itself first.

        A rule that gives effect to a term goes by the term's name. Priority and pro rata are a cause of their own.
        """
        book = self.result.book
        names = self.edits.names()
        for rule in self.recipe.rules:
            if not rule.essential and not {Role.PRIORITY, Role.PRO_RATA} & set(rule.provides):
                names += terms_honoured_by(rule, book) or [rule.name]
        on_others = []
        for name, _, orders in book.all_conditions():
            if any(order.id == self.id for order in orders):
                names.append(name)
            else:
                on_others.append(name)
        return names + on_others

    def gains(self, limit: float | None = None, without: Sequence[str] = ()) -> bool:
        """Whether the order fills more at this limit, or without these restrictions."""
        variant = self.clear(limit, without)
        if variant is None:
            return False
        noise = TIE * self.result.book.orders[self.id].size
        return variant.fills[self.id] > self.result.fills[self.id] + noise

    def require_same_market(self) -> None:
        """The trials rebuild the user's model, so first see that this gives the result again."""
        if self.source.model is None or self.result.status != "optimal":
            return
        again = self.clear(None, ())
        if again is None or (again.status == "optimal" and not _has_same_stages(again, self.result)):
            raise InputError("the model has changed since this result, or has an objective that is not a stage")

    def clear(self, limit: float | None, without: Sequence[str]) -> Clearing | None:
        """The market with the order at this limit, and without these restrictions; `None` if it has no clearing."""
        if self.clock.expired:
            raise OutOfTime
        book = _less(self.result.book, without)
        if PRICE_BOUNDS in without and any(order.by_value for order in book.orders.values()):
            return None  # a basket's limit rests on the previous prices
        if limit is not None:
            book.amend(self.id, limit=limit)
        model = self._composed(book, self._rules_without(without))
        self.edits.repeat_in(model, without)
        try:
            result = self._solve(model)
        except InfeasibleError:
            return None
        self.exact = self.exact and result.status == "optimal"
        return result

    def _rules_without(self, names: Sequence[str]) -> list[Rule]:
        kept = []
        for rule in self.recipe.rules:
            goes_by = {rule.name, *terms_honoured_by(rule, self.result.book)}
            if goes_by.isdisjoint(names):
                kept.append(rule)
        return kept

    def _composed(self, book: Book, kept: Sequence[Rule]) -> Model:
        """If another part uses the variables of a rule that is to go, they stay, and only its rows go."""
        try:
            return compose(replace(self.recipe, book=book, rules=tuple(kept)))
        except AttributeError:
            if len(kept) == len(self.recipe.rules):
                raise
        rules = tuple(rule for rule in self.recipe.rules if rule.applies_to(book))
        model = compose(replace(self.recipe, book=book, rules=rules))
        for rule in rules:
            if not any(rule is other for other in kept):
                model.component(rule.name).deactivate()
        return model

    def _solve(self, model: Model) -> Clearing:
        """Only the fills matter, so a variant that the pricing refuses is solved without it."""
        engine = Engine(self.source.config, Clock(self.clock.left / 4), self.source.solver)
        try:
            return solve_on(engine, model)
        except InfeasibleError:
            raise
        except InputError:
            model.recipe = replace(model.recipe, pricing=NoPayments(model.recipe.pricing.needs))
            return solve_on(engine, model, shortlist_details={})


def _has_same_stages(again: Clearing, result: Clearing) -> bool:
    for new, old in zip(again.stages, result.stages):
        if new.name != old.name or abs(new.value - old.value) > 10 * TIE * (1 + abs(old.value)):
            return False
    return True


def _less(book: Book, names: Sequence[str]) -> Book:
    """A copy of the book without the terms, bounds, balances and conditions of these names."""
    rest = book.copy()
    rest.terms = replace(book.terms, **{name: None for name in names if name in book.terms.given()})
    if PRICE_BOUNDS in names:
        for name, listing in book.listings.items():
            rest.listings[name] = Listing(listing.instrument, data=listing.data)
    if "balances" in names:
        rest.balances = None
    for name, condition, orders in book.all_conditions():
        if name in names:
            _take_out(rest, condition, orders)
    return rest


def _take_out(book: Book, condition: Condition, orders: Sequence[Order]) -> None:
    """A condition is either the book's, or its one order's."""
    if any(other is condition for other in book.conditions):
        book.conditions = [other for other in book.conditions if other is not condition]
    else:
        order = book.orders[orders[0].id]
        book.amend(order.id, conditions=[other for other in order.conditions if other is not condition])
