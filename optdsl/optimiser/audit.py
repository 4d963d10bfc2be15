"""No result leaves unchecked. The audit asks each part in turn, and none of them looks at the model."""

from __future__ import annotations

import math
from collections.abc import Iterator

from optdsl.audit.common import differs, order_faults, relaxations_in, total_faults
from optdsl.audit.coverage import Faults, unchecked_in
from optdsl.market.clearing import Clearing, StageRecord
from optdsl.model.blocks.model import Model
from optdsl.model.builder.edited_rules import edited_blocks
from optdsl.model.builder.recipe import Recipe
from optdsl.model.words.objective import Figure, Objective
from optdsl.util.errors import AuditError, EditError

_SHOWN_FAULTS = 10


def audit(result: Clearing, recipe: Recipe, model: Model) -> None:
    """Withhold a result that its parts have just made, if it has any fault."""
    faults = faults_of(result, recipe, is_fresh=True)
    if not faults:
        return
    message = f"{result.book.title}: the result failed its audit, and is withheld:"
    message += "".join(f"\n  {fault}" for fault in faults[:_SHOWN_FAULTS])
    edited = edited_blocks(model, recipe)
    if edited:
        advice = "A rule is audited as it was declared: to change one, use the mechanism's `without` and `plus`"
        raise EditError(f"{message}\n{edited[0]} was edited in the model. {advice}.", faults)
    raise AuditError(message, faults)


def verdict_on(result: Clearing, recipe: Recipe) -> Faults:
    """The faults of a result, and if it has none, the figures in it that could not be checked."""
    faults = faults_of(result, recipe)
    if faults:
        return Faults(faults)

    result = result.but(replications=recipe.replications)
    audited: set[str] = set()
    for part in recipe.parts:
        audited.update(part.audited(result))
    for record, _ in _stages_with_terms(result, recipe):
        audited.add(f"stages[{record.name}].value")
    reported = _reported_objective(result, recipe)
    if reported and reported.terms(result) is not None:
        audited.add("objective")
    unclaimed = [f"terms[{term}]" for term in sorted(recipe.unclaimed.terms)]
    return Faults([], [*unchecked_in(result, audited), *unclaimed])


def faults_of(result: Clearing, recipe: Recipe, is_fresh: bool = False) -> list[str]:
    """A sentence for each fault. A fresh result is one that its parts have just made."""
    result = result.but(replications=recipe.replications)
    # The parts take it for granted that the fills and prices are numbers, and that the relaxations are theirs.
    faults = list(order_faults(result, recipe.priced)) or _relaxation_faults(result, recipe)
    if faults:
        return faults

    for part in recipe.parts:
        faults += part.faults(result) or ()
    if result.trades or not faults:  # without trades, the payments are judged by fills and prices that are valid
        faults += recipe.pricing._payment_faults(result, is_fresh)
    faults += recipe.mechanism.faults(result)
    faults += _objective_faults(result, recipe)
    return list(dict.fromkeys(faults))


def _relaxation_faults(result: Clearing, recipe: Recipe) -> list[str]:
    allowed: list[str] = []
    for rule in recipe.rules:
        allowed += rule.relaxations
    wrong = [name for name in relaxations_in(result) if name not in allowed]
    if not wrong:
        return []
    if allowed:
        return [f"only {' and '.join(allowed)} can give way, not {wrong[0]!r}"]
    return [f"{wrong[0]!r} cannot give way"]


def _objective_faults(result: Clearing, recipe: Recipe) -> Iterator[str]:
    reported = _reported_objective(result, recipe)
    sense = "max"
    terms = None
    if reported:
        sense = reported.sense
        terms = reported.terms(result)
    elif result.stages:
        sense = result.stages[0].sense
    yield from total_faults(result, terms, 1 if sense == "max" else -1)

    if result.stages and not recipe.headline:
        value = result.stages[0].value
        if differs(result.objective, [value]):
            yield f"the objective is {result.objective}, but its stage gives {value}"
    for record, stage_terms in _stages_with_terms(result, recipe):
        if differs(record.value, stage_terms):
            yield f"the {record.name} is {math.fsum(stage_terms):.9g}, not {record.value}"


def _reported_objective(result: Clearing, recipe: Recipe) -> Objective | None:
    """The objective whose value is the result's."""
    if recipe.headline:
        return recipe.headline
    for stage in recipe.stages:
        if not result.stages or stage.name == result.stages[0].name:
            return stage
    return None


def _stages_with_terms(result: Clearing, recipe: Recipe) -> Iterator[tuple[StageRecord, list[float]]]:
    """The stages of a user's objectives that can be added up without the model. A `Figure` checks its own."""
    objectives = {stage.name: stage for stage in recipe.stages if not isinstance(stage, Figure)}
    for record in result.stages:
        if record.name not in objectives:
            continue
        terms = objectives[record.name].terms(result)
        if terms is not None:
            yield record, list(terms)
