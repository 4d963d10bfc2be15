"""Refusing parts that do not fit each other, or the book."""

from __future__ import annotations

from optdsl.market.book import Book
from optdsl.market.instruments import Asset
from optdsl.market.roles import Need, Role
from optdsl.model.builder.recipe import Recipe
from optdsl.util.errors import InputError

_TERMS_OF_VALUE_ORDERS = {"reference", "fluctuation", "min_price"}


def require_fit(recipe: Recipe) -> None:
    for part in (*recipe.parts, *recipe.speedups):
        part._require_well_formed()
    _require_needs_met(recipe)

    needing_no_part = {"pricing"}
    if recipe.by_value:
        needing_no_part |= _TERMS_OF_VALUE_ORDERS
    recipe.unclaimed.find(recipe.book, recipe.parts, needing_no_part)
    recipe.unclaimed.require_readable(recipe.mechanism.name)

    if recipe.by_value:
        _require_batch(recipe.book)
    else:
        _require_no_swaps(recipe.book)


def _require_needs_met(recipe: Recipe) -> None:
    lacking = _lacking(recipe)
    for part in recipe.parts:
        if part is not recipe.pricing and set(part.honours) & set(recipe.pricing.honours):
            continue  # the pricing gives it what it needs
        for need in part.needs:
            if need in lacking:
                raise InputError(f"{recipe.mechanism.name}: {part.name} needs {lacking[need]}")


def _lacking(recipe: Recipe) -> dict[Need, str]:
    """What no part can have, as an error says it."""
    lacking = {}
    stages = [stage for stage in recipe.stages if Role.PRELIMINARY not in stage.provides] or recipe.stages
    if stages and stages[0].money is False:
        lacking[Need.MONEY] = f"a first stage that is the welfare, not the {stages[0].name}"
    if recipe.by_value:
        lacking[Need.UNITS] = "orders in units, and those of a batch are in value"
    if not recipe.priced:
        lacking[Need.PRICES] = f"uniform prices, which {recipe.pricing.name} does not give"
    if recipe.limit_rule is None:
        lacking[Need.LIMITS] = "the rule LimitPrice"
    return lacking


def _require_batch(book: Book) -> None:
    reference = book.terms.reference
    if book.listings and reference not in book.listings:
        problem = "no reference" if reference is None else f"the reference {reference!r}, which it does not list"
        raise InputError(f"a batch needs a reference asset, whose price is 1, and this book has {problem}")
    for name, listing in book.listings.items():
        if not isinstance(listing.instrument, Asset):
            raise InputError(f"a batch trades only assets, and {name} is not one")


def _require_no_swaps(book: Book) -> None:
    for order in book.orders.values():
        if order.against or order.by_value:
            raise InputError(f"order {order.id!r}: `against` and `value` are only for a batch auction")
