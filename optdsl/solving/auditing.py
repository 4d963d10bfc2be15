"""No result leaves unchecked. The audit asks each part in turn, and none of them looks at the model."""

from __future__ import annotations

import math
from dataclasses import replace

import pyomo.core as pyo

from optdsl.audit.common import differs, order_faults, relaxations_in, total_faults
from optdsl.base.errors import AuditError, EditError, InputError
from optdsl.blocks.model import Model
from optdsl.blocks.rules import RuleBlock, rule_blocks
from optdsl.builder.fitting import terms_of
from optdsl.builder.recipe import Recipe, recipe_of
from optdsl.market.clearing import Clearing
from optdsl.words.objective import Figure
from optdsl.words.rule import Rule


def faults_of(result: Clearing, recipe: Recipe) -> list[str]:
    result = result.but(replications=recipe.replications)
    if faults := list(order_faults(result, recipe.priced)):
        return faults
    allowed = [name for rule in recipe.rules for name in rule.relaxations]
    if wrong := [name for name in relaxations_in(result) if name not in allowed]:
        if allowed:
            return [f"only {' and '.join(allowed)} can give way, not {wrong[0]!r}"]
        return [f"{wrong[0]!r} cannot give way"]
    faults += (fault for part in recipe.parts for fault in part.faults(result) or ())
    faults += (*recipe.pricing.payment_faults(result), *recipe.mechanism.faults(result))
    named = {stage.name: stage for stage in recipe.stages}
    first = result.stages[0] if result.stages else None
    lead = recipe.headline or (named.get(first.name) if first else next(iter(recipe.stages), None))
    sense = lead.sense if lead else first.sense if first else "max"
    faults += total_faults(result, lead.terms(result) if lead else None, 1 if sense == "max" else -1)
    if first and not recipe.headline and differs(result.objective, [first.value]):
        faults.append(f"the objective is {result.objective}, but its stage gives {first.value}")
    for record in result.stages[1:]:
        own = named.get(record.name)
        if own and not isinstance(own, Figure) and (terms := own.terms(result)) is not None:
            parts = list(terms)
            if differs(record.value, parts):
                faults.append(f"the {own.name} is {math.fsum(parts):.9g}, not {record.value}")
    return list(dict.fromkeys(faults))


def as_edited(model: Model) -> tuple[Recipe, list[str]]:
    """The recipe with the rules that the model has now, and the names of those that a user has switched off."""
    recipe = recipe_of(model)
    blocks = {block.local_name: block for block in rule_blocks(model) if block.active}
    off = [rule for rule in recipe.rules if rule.name not in blocks and not rule.essential]
    off = off if hasattr(model, "recipe") else []
    for rule in off:
        if terms := sorted(terms_of(recipe.book) & set(rule.honoured_in(recipe.book))):
            raise InputError(
                f"the rule {rule.name} is switched off, and the book sets {terms[0]}: take that out of the book"
            )
    own = {id(rule) for rule in recipe.rules}
    fresh = [b.source.named(n) for n, b in blocks.items() if isinstance(b.source, Rule) and id(b.source) not in own]
    kept = [rule for rule in recipe.rules if not any(rule is gone for gone in off)]
    return replace(recipe, rules=(*kept, *fresh), added_rules=(*recipe.added_rules, *fresh)), [r.name for r in off]


def audit(result: Clearing, recipe: Recipe, model: Model) -> None:
    if not (faults := faults_of(result, recipe)):
        return
    message = f"{result.book.title}: the result failed its audit, and is withheld:"
    message += "".join(f"\n  {fault}" for fault in faults[:10])
    if edited := _edited(recipe, model):
        advice = "A rule is audited as it was declared: to change one, use the mechanism's `without` and `plus`"
        raise EditError(f"{message}\n{edited[0]} was edited in the model. {advice}.", faults)
    raise AuditError(message, faults)


def _edited(recipe: Recipe, model: Model) -> list[str]:
    names = [rule.name for rule in recipe.rules if hasattr(model, "recipe") and model.component(rule.name) is None]
    for block in model.component_data_objects(pyo.Block):
        if isinstance(block, RuleBlock):
            if block.record.premises is None and not block.stands:
                names.append(block.name)
        elif (replica := block.component("replica")) is not None and not (block.active and replica.active):
            names.append(block.name)
    return names
