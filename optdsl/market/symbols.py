"""The sympy symbols that stand for prices in a payoff.

A symbol is named `ASSET`, or `ASSET @ EXPIRY`. Any @ in the asset's own name is doubled, so the two can be told apart.
"""

from __future__ import annotations

from datetime import date
from typing import TYPE_CHECKING

from optdsl.market.fields import day

if TYPE_CHECKING:
    from sympy import Expr


def price_of(asset: str, expiry: date | str | None = None) -> Expr:
    """The sympy symbol for an asset's price at an expiry. The name is never parsed.

    Args:
        asset: The name of the asset.
        expiry: A date, or text such as "2026-12-18".

    Returns:
        A symbol for an instrument's `payoff`.

    Raises:
        InputError: The expiry is not a date.

    Example:
        ```python
        capped = sympy.Min(od.price_of("X"), 120)
        ```
    """
    import sympy

    name = asset.replace("@", "@@")
    if expiry:
        name = f"{name} @ {day(expiry)}"
    return sympy.Symbol(name, nonnegative=True)


def asset_and_expiry(symbol: Expr) -> tuple[str, str | None]:
    """The inverse of `price_of`."""
    asset, _, expiry = symbol.name.partition(" @ ")
    return asset.replace("@@", "@"), expiry or None
