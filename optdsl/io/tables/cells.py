"""Cells as people type them: blanks, and numbers with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from datetime import date

from optdsl.util.errors import InputError

Cell = str | int | float | date | None
Locate = Callable[[Cell], str]
"""Names the file and the line where a cell first appears."""

_BLANKS = {"", "-", "--", "---", "–", "—", "−", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none"}
_BLANKS |= {"nil", "<empty>", "\\n"}
# Control characters, and spaces and marks that show as nothing.
_UNSEEN = "".join(map(chr, range(33))) + "\x85\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u2060\ufeff"
_TO_ASCII = str.maketrans("−–\xa0\u202f\u2009，．", "--   ,.")
_PLAIN = re.compile(r"-?[0-9]{1,15}(\.[0-9]+)?")
_CURRENCY = r"(?:US\$|[$€£¥₹]|Rs\.?|USD|EUR|GBP|INR|CHF|JPY)"
# The sign may stand before the currency, after it, or at the end.
_FORMATTED = re.compile(
    rf"(?P<leading>[-+]?)\s?{_CURRENCY}?\s?(?P<inner>[-+]?)"
    r"(?P<digits>[\d.,](?:[\d.,'’ ]*[\d.])?(?:[eE][-+]?\d+)?)"
    rf"\s?{_CURRENCY}?(?P<trailing>-?)"
)
_TOO_LONG = 200
"""No number has this many characters."""


def _digits_pattern(mark: str, separator: str) -> re.Pattern[str]:
    """Digits with this decimal mark, and perhaps this separator between their groups."""
    escaped = re.escape(separator)
    in_threes = rf"[1-9]\d{{0,2}}(?:[{separator}'’ ]\d{{3}})+"
    as_in_india = rf"[1-9]\d?(?:{escaped}\d\d)+{escaped}\d{{3}}"
    fraction = rf"(?:{re.escape(mark)}\d*)?"
    exponent = r"(?:[eE][-+]?\d+)?"
    return re.compile(rf"(?:\d*|{in_threes}|{as_in_india}){fraction}{exponent}")


# Both are by decimal mark.
_DIGITS = {".": _digits_pattern(".", ","), ",": _digits_pattern(",", ".")}
_GROUP_SEPARATORS = {".": re.compile(r"[,'’ ]"), ",": re.compile(r"[.'’ ]")}


def trim(cell: Cell) -> str:
    """A cell as text, without padding or the marks that keep a spreadsheet from converting it."""
    if isinstance(cell, str):
        text = cell.strip(_UNSEEN)
        if text.startswith('="') and text.endswith('"'):
            return text[2:-1]
        return text
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if cell is None:
        return ""
    return str(cell)


def plain_text(cell: Cell) -> str:
    """A name without the differences that nobody can see, or that a keyboard's mode makes."""
    return " ".join(unicodedata.normalize("NFKC", trim(cell)).split())


def is_blank(cell: Cell) -> bool:
    return trim(cell).lower() in _BLANKS


def number(cell: Cell, mark: str = ".") -> int | float | None:
    """The finite number in a cell that has this decimal mark, if there is one."""
    if not isinstance(cell, str):
        if isinstance(cell, int) or (isinstance(cell, float) and math.isfinite(cell)):
            return cell
        return None
    if mark == ".":
        plain = _PLAIN.fullmatch(cell)
        if plain:
            return float(cell) if plain[1] else int(cell)
    return _formatted_number(cell, mark)


def _formatted_number(cell: str, mark: str) -> int | float | None:
    """A number with a currency, groups of digits, an exponent, or an accountant's brackets for its sign."""
    text = trim(cell).translate(_TO_ASCII).removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    if len(text) >= _TOO_LONG:
        return None
    parts = _FORMATTED.fullmatch(text)
    if not parts:
        return None
    sign = parts["leading"] + parts["inner"] + parts["trailing"]
    if len(sign) > 1 or not _DIGITS[mark].fullmatch(parts["digits"]):
        return None

    digits = _GROUP_SEPARATORS[mark].sub("", parts["digits"]).replace(",", ".")
    try:
        if digits.isdigit():
            return int(sign + digits)
        value = float(sign + digits)
    except ValueError:
        return None
    if math.isfinite(value):
        return value
    return None


def is_number(cell: Cell) -> bool:
    return number(cell) is not None or number(cell, ",") is not None


def find_mark(cells: Iterable[Cell], others: Iterable[Cell], locate: Locate, point_is_usual: bool) -> str:
    """The decimal mark that the used `cells`, or failing them the table's `others`, leave no doubt about."""
    proof, ambiguous = _evidence(cells)
    if len(proof) == 2:
        raise InputError(
            f"{locate(proof[','])}: {proof[',']!r} has a decimal comma, but {proof['.']!r} has a decimal point. "
            "Write all numbers one way"
        )
    if ambiguous and not proof:
        proof, _ = _evidence(others)
    if len(proof) == 1:
        (mark,) = proof
        return mark
    for cell in ambiguous:
        if "," in cell or not point_is_usual:
            raise InputError(
                f"{locate(cell)}: {cell!r} is ambiguous: it is {number(cell)} with a decimal point, and "
                f"{number(cell, ',')} with a decimal comma. Give --decimal point or --decimal comma"
            )
    return "."


def _evidence(cells: Iterable[Cell]) -> tuple[dict[str, str], list[str]]:
    """For each mark, a cell that is a number only with it; and the cells that have another value with each mark."""
    proof: dict[str, str] = {}
    ambiguous = []
    for cell in cells:
        # Once the point is proved, only a comma can tell anything new.
        if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in proof)):
            with_point = number(cell)
            with_comma = number(cell, ",")
            if with_point == with_comma:
                continue
            if with_comma is None:
                proof.setdefault(".", cell)
            elif with_point is None:
                proof.setdefault(",", cell)
            else:
                ambiguous.append(cell)
    return proof, ambiguous
