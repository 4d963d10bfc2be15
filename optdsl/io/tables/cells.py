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
_UNSEEN = "".join(map(chr, range(33))) + "\x85\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u2060\ufeff"
_PLAIN = re.compile(r"-?[0-9]{1,15}(\.[0-9]+)?")
_CURRENCY = r"(?:US\$|[$€£¥₹]|Rs\.?|USD|EUR|GBP|INR|CHF|JPY)"
_DRESSED = re.compile(
    rf"([-+]?)\s?{_CURRENCY}?\s?([-+]?)([\d.,](?:[\d.,'’ ]*[\d.])?(?:[eE][-+]?\d+)?)\s?{_CURRENCY}?(-?)"
)
_SPELLINGS = {
    mark: re.compile(
        # Groups are of three digits, or of two before the last three as in India.
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group}'’ ]\d{{3}})+|[1-9]\d?(?:{re.escape(group)}\d\d)+{re.escape(group)}\d{{3}})"
        rf"(?:{re.escape(mark)}\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, group in ((".", ","), (",", "."))
}
_SIGNS = str.maketrans("−–\xa0\u202f\u2009，．", "--   ,.")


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
    if mark == "." and (plain := _PLAIN.fullmatch(cell)):
        if plain[1]:
            return float(cell)
        return int(cell)
    text = trim(cell).translate(_SIGNS).removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    parts = _DRESSED.fullmatch(text) if len(text) < 200 else None
    if not parts or not _SPELLINGS[mark].fullmatch(parts[3]) or len(sign := parts[1] + parts[2] + parts[4]) > 1:
        return None
    digits = sign + re.sub(r"[,'’ ]" if mark == "." else r"[.'’ ]", "", parts[3]).replace(",", ".")
    try:
        value = int(digits) if digits.lstrip("+-").isdigit() else float(digits)
    except ValueError:
        return None
    if math.isfinite(value):
        return value
    return None


def is_number(cell: Cell) -> bool:
    return number(cell) is not None or number(cell, ",") is not None


def find_mark(cells: Iterable[Cell], others: Iterable[Cell], locate: Locate, point_is_usual: bool) -> str:
    """The decimal mark that the used `cells`, or failing them the table's `others`, leave no doubt about."""
    proof, doubtful = _evidence(cells)
    if len(proof) == 2:
        raise InputError(
            f"{locate(proof[','])}: {proof[',']!r} has a decimal comma, but {proof['.']!r} has a decimal point. "
            "Write all numbers one way"
        )
    if doubtful and not proof:
        proof = _evidence(others)[0]
    if len(proof) == 1:
        return next(iter(proof))
    for cell in doubtful:
        if "," in cell or not point_is_usual:
            raise InputError(
                f"{locate(cell)}: {cell!r} is ambiguous: it is {number(cell)} with a decimal point, and "
                f"{number(cell, ',')} with a decimal comma. Give --decimal point or --decimal comma"
            )
    return "."


def _evidence(cells: Iterable[Cell]) -> tuple[dict[str, str], list[str]]:
    """A cell that needs each mark, and the cells that have a different value under each."""
    proof: dict[str, str] = {}
    doubtful = []
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in proof)):
            point = number(cell)
            comma = number(cell, ",")
            if (point is None) != (comma is None):
                proof.setdefault("." if comma is None else ",", cell)
            elif point != comma:
                doubtful.append(cell)
    return proof, doubtful
