"""From a recipe to a Pyomo model."""

from __future__ import annotations

import html
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Real

from pyomo.core.expr.relational_expr import RelationalExpression

from optdsl.market.book import Book
from optdsl.market.roles import Role
from optdsl.model.blocks.conditions import condition_blocks
from optdsl.model.blocks.edits import building
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import Premise, RuleBlock, block_of
from optdsl.model.blocks.stages import Leading, add_stage
from optdsl.model.builder.compilation import Watched
from optdsl.model.builder.inspection import inspect
from optdsl.model.builder.recipe import Recipe
from optdsl.model.words.mechanism import has_own_blocks
from optdsl.model.words.objective import Objective
from optdsl.model.words.part import writes_like
from optdsl.model.words.rule import Cut, Rule, rule_block, standing
from optdsl.util.errors import InputError


class _Shown(Model):
    """A model that a notebook can show."""

    def _repr_html_(self) -> str:
        try:
            return inspect(self)._repr_html_()
        except InputError as error:
            return f"<p>{html.escape(str(error))}</p>"


def compose(recipe: Recipe, given: Book | None = None) -> Model:
    """`given` is the user's own book, if they keep the model and so may change the book meanwhile."""
    started = time.perf_counter()
    if not recipe.stages:
        raise InputError(f"the mechanism {recipe.mechanism.name} needs at least one stage")
    with building():
        model = _with_orders(recipe, given)
        model.conditions = condition_blocks(recipe.book)
        for rule in recipe.rules:
            _add_rule(model, recipe, rule)
        with _limits_as_prices(model):
            for stage in recipe.stages:
                _add_stage(model, recipe, stage)
        recipe.unclaimed.require_read(recipe.mechanism.name)
        for part in recipe.speedups:
            if isinstance(part, Cut) and recipe.suits(part):
                _add_cut(model, part)
    model.seconds = time.perf_counter() - started
    return model


def _with_orders(recipe: Recipe, given: Book | None) -> Model:
    """A new model, with its instruments and orders."""
    mechanism = recipe.mechanism
    model = _Shown(name=mechanism.name)
    model.recipe = recipe
    model.book = recipe.book
    model.watched = Watched([given, recipe.book] if given else [])
    if has_own_blocks(mechanism):
        with recipe.unclaimed.noting(mechanism):
            mechanism.blocks(model, recipe.book)
    else:
        mechanism.blocks(model, recipe.book)
    if Role.OWN_LIMITS not in recipe.pricing.provides:
        model.orders.priced_later_by = recipe.pricing.name
    return model


@contextmanager
def _limits_as_prices(model: Model) -> Iterator[None]:
    """A stage may use `order.price` for the limit. A row may not: it would not hold for the price that is charged."""
    pricing = model.orders.priced_later_by
    model.orders.priced_later_by = None
    yield
    model.orders.priced_later_by = pricing


def _add_rule(model: Model, recipe: Recipe, rule: Rule) -> None:
    block = rule_block(rule)
    _attach(model, rule.name, block)
    if not rule.declares_terms:
        recipe.unclaimed.read_by[rule.name] |= block.record.terms


def _add_stage(model: Model, recipe: Recipe, stage: Objective) -> None:
    with recipe.unclaimed.noting(stage):
        expression = stage.objective(model)
    if not isinstance(expression, Real) and not _is_sum(expression):
        raise InputError(f"the stage {stage.name} must give an expression to optimise, not {expression!r:.60}")
    add_stage(model, stage.name, expression, stage.sense == "max")


def _is_sum(expression: object) -> bool:
    if isinstance(expression, RelationalExpression) or not hasattr(expression, "is_numeric_type"):
        return False
    return expression.is_numeric_type()


def _add_cut(model: Model, cut: Cut) -> None:
    """A cut with a premise that this model lacks is left out."""
    premises: list[Premise] = []
    for kind in cut.premises:
        found = _premises_of_kind(model, kind)
        if not found:
            return
        premises += found
    block = block_of(cut)
    _attach(model, cut.name, block)
    block.record.premises = premises


def _premises_of_kind(model: Model, kind: type) -> Sequence[Premise]:
    if not issubclass(kind, Objective):
        return standing(model, kind)
    if writes_like(model.recipe.stages[0], kind):
        return [Leading(model.stage_entries[0])]
    return []


def _attach(model: Model, name: str, block: RuleBlock) -> None:
    if hasattr(model, name):
        raise InputError(f"the rule {name!r} needs another name: the model already has one such")
    model.add_component(name, block)
