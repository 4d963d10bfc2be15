"""What a batch says of its tokens."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from fractions import Fraction
from typing import SupportsFloat

from optdsl.market.listings import Denomination
from optdsl.mechanisms.batch.protocols.settlement import whole_number
from optdsl.util.errors import InputError

Document = Mapping[str, object]


def token_name(token: object) -> str:
    """Addresses compare without case."""
    if isinstance(token, bool) or not isinstance(token, str | int) or token == "":
        raise InputError(f"{token!r} is not a token")
    if str(token)[:2].lower() == "0x":
        return str(token).lower()
    return str(token)


def hint_of(value: object) -> float | None:
    if not isinstance(value, str | SupportsFloat):
        return None
    try:
        if 0 < (number := float(value)) < math.inf:
            return number
        return None
    except (TypeError, ValueError, OverflowError):
        return None


def stated(document: Document, *keys: str) -> dict[str, object]:
    """What each token has under the first of these keys that it gives."""
    tokens = listed if isinstance(listed := document["tokens"], Mapping) else {}
    entries = ((token, entry) for token, entry in tokens.items() if isinstance(entry, Mapping))
    return {token_name(t): entry[key] for t, entry in entries for key in keys[::-1] if entry.get(key) is not None}


def native_prices(document: Document) -> dict[str, Fraction]:
    """CoW: the wei that one unit of each token is worth."""
    prices = {t: Fraction(hint) for t, x in stated(document, "external_price").items() if (hint := hint_of(x))}
    for token, price in stated(document, "referencePrice").items():
        if str(price).startswith("0x"):
            price = whole_number(price, f"the reference price of {token}")
        if hint_of(price):
            prices[token] = Fraction(str(price)) / 10**18
    return {token: price for token, price in prices.items() if price}


def buffers(document: Document) -> dict[str, int]:
    """CoW: what the contract holds of each token."""
    held = stated(document, "availableBalance", "internal_buffer")
    return {token: whole_number(units, f"what the contract holds of {token}") for token, units in held.items()}


def denominations(document: Document) -> dict[str, Denomination]:
    """An alias is used only with decimals, and only if it cannot be taken for another token."""
    aliases = {token: str(alias) for token, alias in stated(document, "alias", "symbol").items() if alias}
    uses = Counter([*aliases.values(), *(t for t in stated(document, "decimals") if aliases.get(t) != t)])
    found = {}
    for token, decimals in stated(document, "decimals").items():
        if type(decimals) is int and 0 <= decimals <= 77:
            alias = aliases.get(token, token)
            found[token] = Denomination(alias if uses[alias] == 1 else f"{alias} ({token})", 10.0**decimals)
    return found
