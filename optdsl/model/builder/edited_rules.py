"""The rules of a model whose user has added some, switched some off, or edited their rows."""

from __future__ import annotations

from dataclasses import replace

import pyomo.core as pyo

from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.builder.recipe import Recipe, has_recipe
from optdsl.model.builder.terms import terms_honoured_by
from optdsl.model.words.rule import Rule, active_rules
from optdsl.util.errors import InputError


def as_edited(model: Model, recipe: Recipe) -> tuple[Recipe, list[str]]:
    """The recipe with the rules that the model has now, and the names of those that a user has switched off."""
    switched_off = _switched_off(model, recipe)
    kept = [rule for rule in recipe.rules if rule.name not in switched_off]
    known = {id(rule) for rule in recipe.rules}
    attached = [rule.named(block.local_name) for rule, block in active_rules(model) if id(rule) not in known]
    edited = replace(recipe, rules=(*kept, *attached), added_rules=(*recipe.added_rules, *attached))
    return edited, switched_off


def _switched_off(model: Model, recipe: Recipe) -> list[str]:
    """An essential rule does not count, since it is audited even so."""
    if not has_recipe(model):
        return []
    names = []
    for rule in recipe.rules:
        if rule.essential or _is_on(model, rule):
            continue
        terms = terms_honoured_by(rule, recipe.book)
        if terms:
            raise InputError(
                f"the rule {rule.name} is switched off, and the book sets {terms[0]}: take that out of the book"
            )
        names.append(rule.name)
    return names


def _is_on(model: Model, rule: Rule) -> bool:
    block = model.component(rule.name)
    return isinstance(block, RuleBlock) and block.active


def edited_blocks(model: Model, recipe: Recipe) -> list[str]:
    """The names of the rules and replications that were deleted, or some of whose rows no longer bind."""
    names = []
    if has_recipe(model):
        names += [rule.name for rule in recipe.rules if model.component(rule.name) is None]
    for block in model.component_data_objects(pyo.Block):
        if isinstance(block, RuleBlock):
            is_edited = not block.is_cut and not block.stands
        else:
            replica = block.component("replica")
            is_edited = replica is not None and not (block.active and replica.active)
        if is_edited:
            names.append(block.name)
    return names
