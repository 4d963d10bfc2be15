"""A model as maths: each part's formula, or failing that one of its rows."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from optdsl.backends.matrix_form import MatrixForm, ObjectiveFunction
from optdsl.model.words.symbols import symbols_in

_MOST_TERMS = 5
_Term = tuple[float, str]
"""A weight, and the LaTeX that it multiplies."""


class Line(NamedTuple):
    formula: str
    index_sets: str
    name: str


def formula_lines(formula: str, name: str) -> Iterator[Line]:
    """A part's formula, if it has one. Only its first line has the name."""
    if not formula:
        return
    for line in formula.split(r"\\"):
        body, _, index_sets = line.partition("&")
        yield Line(body.strip(), index_sets.strip(), name)
        name = ""


def objective_line(objective: ObjectiveFunction, columns: Sequence[str], name: str) -> Line:
    terms = []
    if objective.square:
        for i, j, weight in zip(*objective.square):
            if i == j:
                terms.append((weight, f"{_symbol(columns[i])}^2"))
            else:
                terms.append((weight, rf"{_symbol(columns[i])}\,{_symbol(columns[j])}"))
    for j, weight in enumerate(objective.cost.tolist()):
        if weight:
            terms.append((weight, _symbol(columns[j])))
    sense = r"\max" if objective.maximise else r"\min"
    return Line(f"{sense} {_sum(terms)}", "", name)


def row_line(form: MatrixForm, row: int, columns: Sequence[str], name: str) -> Line:
    in_row = form.row == row
    terms = [(weight, _symbol(columns[j])) for weight, j in zip(form.entry[in_row].tolist(), form.col[in_row])]
    return Line(_between(form.row_lower[row], _sum(terms), form.row_upper[row]), "", name)


def aligned(lines: Sequence[Line]) -> str:
    rows = []
    for line in lines:
        label = _text(f"({line.name})") if line.name else ""
        rows.append(f"& {line.formula} && {line.index_sets} && {label}")
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def symbol_table(lines: Sequence[Line], declared: Mapping[str, str]) -> str:
    """`declared` has the symbols that parts explain themselves."""
    symbols = symbols_in(f"{line.formula} {line.index_sets}" for line in lines)
    symbols.update(declared)
    rows = [r"\begin{tabular}{lp{0.8\linewidth}}", r"symbol & meaning \\", r"\hline"]
    rows += [rf"${symbol}$ & {_plain(meaning)} \\" for symbol, meaning in symbols.items()]
    rows.append(r"\end{tabular}")
    return "\n".join(rows)


def _symbol(label: str) -> str:
    """`fill(b)` as the word fill, with b below it."""
    family, _, index = label.partition("(")
    if not index:
        return _text(family)
    return _text(family) + "_{" + _text(index.replace(")", "")) + "}"


def _plain(words: str) -> str:
    """Only letters, digits and plain punctuation reach LaTeX."""
    return re.sub(r"[^A-Za-z0-9,.:;'()-]", " ", words)


def _text(words: str) -> str:
    return r"\text{" + _plain(words) + "}"


def _sum(terms: list[_Term]) -> str:
    """A long sum shows its first terms and its last."""
    parts = [_signed(weight, symbol) for weight, symbol in terms]
    if len(parts) > _MOST_TERMS:
        parts[_MOST_TERMS - 2 : -1] = [r"+ \dots"]
    return " ".join(parts).removeprefix("+ ") or "0"


def _signed(weight: float, symbol: str) -> str:
    sign = "-" if weight < 0 else "+"
    if abs(weight) == 1:
        return f"{sign} {symbol}"
    return rf"{sign} {_number(abs(weight))}\,{symbol}"


def _number(value: float) -> str:
    mantissa, _, power = f"{value + 0.0:.6g}".partition("e")
    if power:
        return rf"{mantissa}\cdot 10^{{{int(power)}}}"
    return mantissa


def _between(low: float, body: str, high: float) -> str:
    if low == high:
        return f"{body} = {_number(low)}"
    if low == -math.inf and high == math.inf:
        return rf"{body} \in \mathbb{{R}}"
    if high == math.inf:
        return rf"{body} \ge {_number(low)}"
    if low == -math.inf:
        return rf"{body} \le {_number(high)}"
    return rf"{_number(low)} \le {body} \le {_number(high)}"
