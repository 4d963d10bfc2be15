"""Instruments from the text that names them: `C(DIS,110)-C(DIS,120)`, or an exchange's symbol."""

import re

from optdsl.io.chains.symbols import parse_symbol
from optdsl.market.instruments import CONTRACTS, Instrument, Package
from optdsl.util.errors import InputError

_LETTERS = {"C": "call", "P": "put", "F": "forward", "BC": "binary_call", "BP": "binary_put"}
_NUMBER = r"\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_START = re.compile(rf"[-+]? *(?:{_NUMBER} *\* *)?(?:B?[CP]|F)\(", re.I)
_TERM = re.compile(
    rf" *([-+]?) *(?:({_NUMBER}) *\* *)?(B?[CP]|F)\(([^,()]+), *(-?{_NUMBER}) *(?:, *(\d{{4}}-\d\d-\d\d) *)?\) *", re.I
)
_SHARE = re.compile(rf"([-+]?) *(?:({_NUMBER}) *\* *)?([^-+*]+)")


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
        term = _TERM.match(text, position)
        if not term or (position and not term[1]):
            raise InputError(
                f"cannot read the instrument {text!r:.80}; an example is C(DIS,110)-2*P(DIS,100,2030-01-18)"
            )
        contract = CONTRACTS[_LETTERS[term[3].upper()]](_underlying(term[4].strip()), float(term[5]), term[6])
        legs.append((contract, float(term[1] + (term[2] or "1"))))
        position = term.end()
    if len(legs) == 1 and legs[0][1] == 1:
        return legs[0][0]
    return Package(legs)


def _underlying(text: str) -> str | dict[str, float]:
    # A hyphen alone is part of a name, as in BRK-B.
    if "+" not in text and "*" not in text:
        return text
    return {name.strip(): float(sign + (weight or "1")) for sign, weight, name in _SHARE.findall(text)}
