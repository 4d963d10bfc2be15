"""No result leaves unchecked. The audit asks each part in turn, and none of them looks at the model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import pyomo.core as pyo

from optdsl.audit.common import differs, order_faults, relaxations_in, total_faults
from optdsl.audit.coverage import Faults, unchecked_in
from optdsl.market.clearing import Clearing, StageRecord
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock, rule_blocks
from optdsl.model.builder.recipe import Recipe
from optdsl.model.builder.terms import terms_of
from optdsl.model.words.objective import Figure, Objective
from optdsl.model.words.rule import Rule
from optdsl.util.errors import AuditError, EditError, InputError


def faults_of(result: Clearing, recipe: Recipe, is_fresh: bool = False) -> list[str]:
    """A fresh result is one that its parts have just made."""
    result = result.but(replications=recipe.replications)
    faults = list(order_faults(result, recipe.priced))
    if faults:
        return faults
    allowed = [name for rule in recipe.rules for name in rule.relaxations]
    wrong = [name for name in relaxations_in(result) if name not in allowed]
    if wrong:
        if allowed:
            return [f"only {' and '.join(allowed)} can give way, not {wrong[0]!r}"]
        return [f"{wrong[0]!r} cannot give way"]
    faults += (fault for part in recipe.parts for fault in part.faults(result) or ())
    if result.trades or not faults:  # without trades, the payments are judged by fills and prices that are valid
        faults += recipe.pricing._payment_faults(result, is_fresh)
    faults += recipe.mechanism.faults(result)

    first = result.stages[0] if result.stages else None
    lead = _lead(result, recipe)
    sense = lead.sense if lead else first.sense if first else "max"
    faults += total_faults(result, lead.terms(result) if lead else None, 1 if sense == "max" else -1)
    if first and not recipe.headline and differs(result.objective, [first.value]):
        faults.append(f"the objective is {result.objective}, but its stage gives {first.value}")
    for record, terms in _stages_with_terms(result, recipe):
        if differs(record.value, terms):
            faults.append(f"the {record.name} is {math.fsum(terms):.9g}, not {record.value}")
    return list(dict.fromkeys(faults))


def verdict_on(result: Clearing, recipe: Recipe) -> Faults:
    """The faults of a result, and if it has none, the figures in it that could not be checked."""
    faults = faults_of(result, recipe)
    if faults:
        return Faults(faults)
    result = result.but(replications=recipe.replications)
    audited = {key for part in recipe.parts for key in part.audited(result)}
    audited.update(f"stages[{record.name}].value" for record, _ in _stages_with_terms(result, recipe))
    lead = _lead(result, recipe)
    if lead and lead.terms(result) is not None:
        audited.add("objective")
    terms = [f"terms[{term}]" for term in sorted(recipe.unclaimed.terms)]
    return Faults([], [*unchecked_in(result, audited), *terms])


def _lead(result: Clearing, recipe: Recipe) -> Objective | None:
    """The objective whose value is the result's."""
    if recipe.headline:
        return recipe.headline
    if not result.stages:
        return next(iter(recipe.stages), None)
    return next((stage for stage in recipe.stages if stage.name == result.stages[0].name), None)


def _stages_with_terms(result: Clearing, recipe: Recipe) -> Iterator[tuple[StageRecord, list[float]]]:
    """The stages of a user's objectives that can be added up without the model. A `Figure` checks its own."""
    named = {stage.name: stage for stage in recipe.stages if not isinstance(stage, Figure)}
    for record in result.stages:
        if record.name in named and (terms := named[record.name].terms(result)) is not None:
            yield record, list(terms)


def as_edited(model: Model, recipe: Recipe) -> tuple[Recipe, list[str]]:
    """The recipe with the rules that the model has now, and the names of those that a user has switched off."""
    blocks = {block.local_name: block for block in rule_blocks(model) if block.active}
    off = [rule for rule in recipe.rules if rule.name not in blocks and not rule.essential]
    off = off if hasattr(model, "recipe") else []
    for rule in off:
        terms = sorted(terms_of(recipe.book) & set(rule.honoured_in(recipe.book)))
        if terms:
            raise InputError(
                f"the rule {rule.name} is switched off, and the book sets {terms[0]}: take that out of the book"
            )
    own = {id(rule) for rule in recipe.rules}
    fresh = [b.source.named(n) for n, b in blocks.items() if isinstance(b.source, Rule) and id(b.source) not in own]
    kept = [rule for rule in recipe.rules if not any(rule is gone for gone in off)]
    return replace(recipe, rules=(*kept, *fresh), added_rules=(*recipe.added_rules, *fresh)), [r.name for r in off]


def audit(result: Clearing, recipe: Recipe, model: Model) -> None:
    faults = faults_of(result, recipe, is_fresh=True)
    if not faults:
        return
    message = f"{result.book.title}: the result failed its audit, and is withheld:"
    message += "".join(f"\n  {fault}" for fault in faults[:10])
    edited = _edited(recipe, model)
    if edited:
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
