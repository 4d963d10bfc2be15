"""Instruments from the text that names them: `C(DIS,110)-C(DIS,120)`, or an exchange's symbol."""

import re

from optdsl.io.chains.symbols import parse_symbol
from optdsl.market.instruments import CONTRACTS, Instrument, Package
from optdsl.util.errors import InputError

_KINDS = {"C": "call", "P": "put", "F": "forward", "BC": "binary_call", "BP": "binary_put"}
_NUMBER = r"\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_FACTOR = rf"(?P<sign>[-+]?) *(?:(?P<weight>{_NUMBER}) *\* *)?"
_LETTERS = r"(?P<letters>B?[CP]|F)"
_START = re.compile(rf"{_FACTOR}{_LETTERS}\(", re.I)
_LEG = re.compile(
    rf" *{_FACTOR}{_LETTERS}"
    rf"\((?P<underlying>[^,()]+), *(?P<strike>-?{_NUMBER}) *(?:, *(?P<expiry>\d{{4}}-\d\d-\d\d) *)?\) *",
    re.I,
)
_SHARE = re.compile(rf"{_FACTOR}(?P<name>[^-+*]+)")


def parse_label(text: str) -> Instrument | None:
    """The contracts that a text spells, or `None` for a plain name."""
    symbol = parse_symbol(text)
    if symbol:
        return CONTRACTS[symbol.kind](symbol.root, symbol.strike, symbol.expiry)
    if not _START.match(text):
        return None

    legs = []
    position = 0
    while position < len(text):
        leg = _LEG.match(text, position)
        # Only the first leg may go without a sign.
        if not leg or (position > 0 and not leg["sign"]):
            raise InputError(
                f"cannot read the instrument {text!r:.80}; an example is C(DIS,110)-2*P(DIS,100,2030-01-18)"
            )
        kind = _KINDS[leg["letters"].upper()]
        contract = CONTRACTS[kind](_underlying(leg["underlying"].strip()), float(leg["strike"]), leg["expiry"])
        legs.append((contract, _signed_weight(leg)))
        position = leg.end()

    first, weight = legs[0]
    if len(legs) == 1 and weight == 1:
        return first
    return Package(legs)


def _underlying(text: str) -> str | dict[str, float]:
    # A hyphen alone is part of a name, as in BRK-B.
    if "+" not in text and "*" not in text:
        return text
    return {share["name"].strip(): _signed_weight(share) for share in _SHARE.finditer(text)}


def _signed_weight(parts: re.Match[str]) -> float:
    return float(parts["sign"] + (parts["weight"] or "1"))
