"""A model as maths: each part's formula, or failing that one of its rows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

from optdsl.backends.matrix_form import MatrixForm, ObjectiveFunction
from optdsl.model.words.symbols import symbols_in

_TERMS = 5
Line = tuple[str, str, str]
"""A formula, its index sets, and what it is called."""


def formula_lines(formula: str, name: str) -> Iterator[Line]:
    for k, line in enumerate(formula.split("\\\\")):
        body, _, indices = line.partition("&")
        yield body.strip(), indices.strip(), "" if k else name


def objective_line(objective: ObjectiveFunction, columns: Sequence[str], name: str) -> Line:
    terms = [(weight, _symbol(columns[j])) for j, weight in enumerate(objective.cost.tolist()) if weight]
    for i, j, weight in reversed(list(zip(*objective.square))) if objective.square else ():
        first = _symbol(columns[i])
        second = _symbol(columns[j])
        terms.insert(0, (weight, f"{first}^2" if i == j else f"{first}\\,{second}"))
    return f"\\{'max' if objective.maximise else 'min'} {_sum(terms)}", "", name


def row_line(form: MatrixForm, row: int, columns: Sequence[str], name: str) -> Line:
    own = form.row == row
    body = _sum([(weight, _symbol(columns[j])) for weight, j in zip(form.entry[own].tolist(), form.col[own])])
    return _between(form.row_lower[row], body, form.row_upper[row]), "", name


def aligned(lines: Sequence[Line]) -> str:
    rows = (f"& {body} && {indices} && {_text(f'({name})') if name else ''}" for body, indices, name in lines)
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def symbol_table(lines: Sequence[Line], own: Mapping[str, str]) -> str:
    """`own` has the symbols of users' formulas."""
    symbols = {**symbols_in(f"{body} {indices}" for body, indices, _ in lines), **own}
    rows = (f"${symbol}$ & {_plain(meaning)} \\\\" for symbol, meaning in symbols.items())
    return "\n".join(
        ["\\begin{tabular}{lp{0.8\\linewidth}}", "symbol & meaning \\\\", "\\hline", *rows, "\\end{tabular}"]
    )


def _symbol(label: str) -> str:
    family, _, index = label.partition("(")
    return _text(family) + (f"_{{{_text(index.replace(')', ''))}}}" if index else "")


def _plain(words: str) -> str:
    """Only letters, digits and plain punctuation reach LaTeX."""
    return "".join(c if c.isascii() and (c.isalnum() or c in ",.:;'()-") else " " for c in words)


def _text(words: str) -> str:
    return f"\\text{{{_plain(words)}}}"


def _sum(terms: list[tuple[float, str]]) -> str:
    parts = [f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else _number(abs(w)) + chr(92) + ','}{x}" for w, x in terms]
    if len(parts) > _TERMS:
        parts[_TERMS - 2 : -1] = ["+ \\dots"]
    return " ".join(parts).removeprefix("+ ") or "0"


def _number(value: float) -> str:
    mantissa, _, power = f"{value + 0.0:.6g}".partition("e")
    if power:
        return f"{mantissa}\\cdot 10^{{{int(power)}}}"
    return mantissa


def _between(low: float, body: str, high: float) -> str:
    if low == high:
        return f"{body} = {_number(low)}"
    if high == math.inf:
        if low > -math.inf:
            return f"{body} \\ge {_number(low)}"
        return f"{body} \\in \\mathbb{{R}}"
    return (f"{_number(low)} \\le " if low > -math.inf else "") + f"{body} \\le {_number(high)}"
