"""Whether a model's first stage is one that prices can support."""

from __future__ import annotations

import numpy as np

from optdsl.market.roles import Role
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.util.errors import InputError
from optdsl.util.tolerances import NOISE


def is_linear_welfare(anatomy: Anatomy) -> bool:
    """Whether the first stage is a linear welfare, so that its fills are best for the LP."""
    return not anatomy.step.objective.square and is_welfare(anatomy)


def is_welfare(anatomy: Anatomy) -> bool:
    """Whether the first stage is the welfare, less any costs, and not some other aim such as the volume."""
    step = anatomy.step
    if step.source is not None and step.source.money is not None:
        return step.source.money and (step.objective.maximise or not step.provides(Role.WELFARE))

    # The stage does not say, so its weights on the fills are compared with the orders' gains.
    gains = anatomy.facts.gains
    weights = anatomy.stage_gains()[anatomy.fills]
    costs = gains - weights
    noise = NOISE * np.abs(gains)
    some_are_equal = (np.abs(costs) < noise).any()
    none_gains_more = (costs >= -noise).all()  # under another aim, a seller's ask would not count against it
    all_are_near = np.abs(costs).sum() <= np.abs(gains).sum() / 2
    return bool(some_are_equal or none_gains_more or all_are_near)


def require_linear(anatomy: Anatomy) -> None:
    step = anatomy.step
    if step.objective.square or not step.objective.maximise:
        raise InputError(f"marginal prices need a linear stage to maximise, which {step.name} is not")


def require_linear_costs(anatomy: Anatomy) -> None:
    square = anatomy.step.objective.square
    if not square or not is_welfare(anatomy):
        return
    squared_columns, _, _ = square
    if not anatomy.price_columns[squared_columns].all():
        raise InputError(
            f"the stage {anatomy.step.name} has costs that are not linear, which uniform prices cannot count: "
            "offer the curve as steps, or choose pay_as_bid or vcg"
        )
