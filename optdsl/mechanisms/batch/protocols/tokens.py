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

_MOST_DECIMALS = 77
"""With more, one whole token would not fit in 256 bits."""


def token_name(token: object) -> str:
    """Addresses compare without case."""
    if isinstance(token, bool) or not isinstance(token, str | int) or token == "":
        raise InputError(f"{token!r} is not a token")
    name = str(token)
    if name.startswith(("0x", "0X")):
        return name.lower()
    return name


def hint_of(value: object) -> float | None:
    """The value as a finite number above 0, if it is one."""
    if not isinstance(value, str | SupportsFloat):
        return None
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    if 0 < number < math.inf:
        return number
    return None


def hints_in(prices: Mapping[str, object]) -> dict[str, float]:
    """The usable ones among some tokens' prices."""
    hints = {}
    for token, price in prices.items():
        hint = hint_of(price)
        if hint:
            hints[token_name(token)] = hint
    return hints


def stated(document: Document, *keys: str) -> dict[str, object]:
    """What each token has under the first of these keys that it gives."""
    tokens = document["tokens"]
    if isinstance(tokens, list):
        tokens = _by_address(tokens)
    if not isinstance(tokens, Mapping):
        return {}
    found = {}
    for token, entry in tokens.items():
        if not isinstance(entry, Mapping):
            continue
        for key in keys:
            if entry.get(key) is not None:
                found[token_name(token)] = entry[key]
                break
    return found


def _by_address(tokens: list[object]) -> dict[object, object]:
    """CoW's driver lists its tokens, and calls the reference price `price`. Gnosis may list bare names."""
    entries: dict[object, object] = {}
    for token in tokens:
        if isinstance(token, Mapping):
            if "address" not in token:
                raise InputError("each token in the list needs an 'address'")
            entries[token_name(token["address"])] = {"referencePrice": token.get("price"), **token}
    return entries


def native_prices(document: Document) -> dict[str, Fraction]:
    """CoW: the wei that one unit of each token is worth."""
    prices = {token: Fraction(hint) for token, hint in hints_in(stated(document, "external_price")).items()}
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
    """An alias is used only with decimals, and stands alone only if it cannot be taken for another token."""
    aliases = {token: str(alias) for token, alias in stated(document, "alias", "symbol").items() if alias}
    decimals = stated(document, "decimals")
    uses = Counter(aliases.values())
    uses.update(token for token in decimals if aliases.get(token) != token)

    found = {}
    for token, places in decimals.items():
        if type(places) is int and 0 <= places <= _MOST_DECIMALS:
            name = aliases.get(token, token)
            if uses[name] != 1:
                name = f"{name} ({token})"
            found[token] = Denomination(name, 10.0**places)
    return found
