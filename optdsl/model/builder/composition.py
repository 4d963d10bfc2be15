"""From a recipe to a Pyomo model."""

from __future__ import annotations

import html
import time
from collections.abc import Sequence
from contextlib import nullcontext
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
    book = recipe.book
    if not recipe.stages:
        raise InputError(f"the mechanism {recipe.mechanism.name} needs at least one stage")
    with building():
        model = _Shown(name=recipe.mechanism.name)
        model.recipe = recipe
        model.book = book
        model.watched = Watched([given, book] if given else [])
        with recipe.unclaimed.noting(recipe.mechanism) if has_own_blocks(recipe.mechanism) else nullcontext():
            recipe.mechanism.blocks(model, book)
        # A stage may use `order.price` for the limit. A row on it would not hold for the price that is charged.
        priced_later_by = None if Role.OWN_LIMITS in recipe.pricing.provides else recipe.pricing.name
        model.orders.priced_later_by = priced_later_by
        model.conditions = condition_blocks(book)
        for rule in recipe.rules:
            _add_rule(model, recipe, rule)
        model.orders.priced_later_by = None
        for stage in recipe.stages:
            _add_stage(model, recipe, stage)
        model.orders.priced_later_by = priced_later_by
        recipe.unclaimed.require_read(recipe.mechanism.name)
        for cut in recipe.speedups:
            if isinstance(cut, Cut) and recipe.suits(cut) and (premises := _premises(cut, model)) is not None:
                _attach(model, cut.name, block := block_of(cut))
                block.record.premises = premises
    model.seconds = time.perf_counter() - started
    return model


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
    return getattr(expression, "is_numeric_type", bool)() and not isinstance(expression, RelationalExpression)


def _attach(model: Model, name: str, block: RuleBlock) -> None:
    if hasattr(model, name):
        raise InputError(f"the rule {name!r} needs another name: the model already has one such")
    model.add_component(name, block)


def _premises(cut: Cut, model: Model) -> Sequence[Premise] | None:
    """What a cut rests on in this model; `None` if something is missing."""
    found: list[Premise] = []
    for kind in cut.premises:
        if issubclass(kind, Objective):
            own: list[Premise] = [Leading(model.stage_entries[0])] if writes_like(model.recipe.stages[0], kind) else []
        else:
            own = list(standing(model, kind))
        if not own:
            return None
        found += own
    return found
