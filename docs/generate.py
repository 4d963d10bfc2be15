"""Write the parts of the manual, and the JSON Schemas, that are made from the code. A test fails when one is stale."""

import inspect
import json
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path

import optdsl as od
from optdsl.api.names import vocabulary
from optdsl.backends.config import config_schema
from optdsl.counterexamples.search import BUILT_IN
from optdsl.io.books.writer import book_schema
from optdsl.io.tables.layouts import layout_schema, vendors
from optdsl.model.words.part import Part
from optdsl.model.words.symbols import symbols_in

PRICINGS = ("marginal", "uniform", "pay_as_bid", "vcg")
HERE = Path(__file__).parent
KINDS = {od.Rule: "Rules", od.Objective: "Objectives", od.Pricing: "Pricings", od.Cut: "Cuts", od.Search: "Searches"}


def vocabulary_page() -> Iterator[str]:
    parts = vocabulary()
    for kind, title in KINDS.items():
        yield f"## {title}"
        for part in parts:
            if isinstance(part, kind):
                yield from entry(part)

    symbols = symbols_in(part.formula for part in parts)
    rows = [f"| ${symbol}$ | {meaning} |" for symbol, meaning in symbols.items()]
    yield "## Symbols"
    yield "\n".join(["| symbol | is |", "|---|---|", *rows])


def entry(part: Part) -> Iterator[str]:
    """The paragraphs on one part."""
    yield f"### {type(part).__name__}"
    yield summary(part)

    prose, sections = parsed(inspect.getdoc(part) or "")
    for paragraph in prose.split("\n\n"):
        yield " ".join(paragraph.split())
    if part.formula:
        yield displayed(part.formula)
    if "Args" in sections:
        yield table(("argument", "is"), sections["Args"])
    if "Raises" in sections:
        yield table(("raises", "when"), sections["Raises"])


def summary(part: Part) -> str:
    """How a part is made and named, the terms that it honours, and its premises."""
    facts = [f"`{call_of(type(part))}`, named `{part.name}`"]
    if part.honours:
        facts.append("honours: " + ", ".join(f"`{term}`" for term in part.honours))
    premises = getattr(part, "premises", ())
    if premises:
        facts.append("premises: " + ", ".join(premise.__name__ for premise in premises))
    return "; ".join(facts) + "."


def displayed(formula: str) -> str:
    """A formula as display maths, with each of its columns aligned on the left."""
    lines = ["& " + line.strip().replace("&", "&&") for line in formula.split(r"\\")]
    body = " \\\\\n".join(lines)
    return "\n".join(["$$", r"\begin{aligned}", body, r"\end{aligned}", "$$"])


def call_of(cls: type) -> str:
    """The call that makes a part, with its defaults."""
    signature = inspect.signature(cls)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return f"od.{cls.__name__}{inspect.Signature(bare)}"


def parsed(docstring: str) -> tuple[str, dict[str, str]]:
    """The prose of a Google-style docstring, and the indented text of each section by its heading."""
    prose, *rest = re.split(r"^(Args|Returns|Raises|Examples?):\n", docstring, flags=re.M)
    headings = rest[::2]
    texts = rest[1::2]
    return prose.strip(), dict(zip(headings, texts))


def table(headings: tuple[str, str], section: str) -> str:
    """A section's `name: text` items, whose further lines are indented more."""
    rows = [f"| {' | '.join(headings)} |", "|---|---|"]
    for item in re.split(r"\n(?=\S)", textwrap.dedent(section).strip()):
        name, _, text = item.partition(":")
        cell = " ".join(text.split()).replace("|", r"\|")
        rows.append(f"| `{name}` | {cell} |")
    return "\n".join(rows)


def layout_table() -> Iterator[str]:
    rows = ["| layout | premiums | strikes | particulars |", "|---|---|---|---|"]
    for vendor in vendors():
        premiums = "in coin" if vendor.coin else ""
        strikes = "times 1,000" if "strike" in vendor.scales else ""
        rows.append(f"| {vendor.name} | {premiums} | {strikes} | {vendor.about} |")
    yield "\n".join(rows)


def property_table() -> Iterator[str]:
    """This takes a minute or two."""
    mechanisms = ["options", "auction", "batch", *(f"welfare:{pricing}" for pricing in PRICINGS)]
    rows = [f"| mechanism | {' | '.join(f'`{name}`' for name in BUILT_IN)} |", "|---" * (len(BUILT_IN) + 1) + "|"]
    for mechanism in mechanisms:
        report = od.properties(mechanism, time_limit=None)
        if report.failed:
            raise SystemExit(f"{mechanism} fails on a small book: {report.failed[0].error}")
        cells = [finding.status.replace("broken", "**broken**") for finding in report.values()]
        rows.append(f"| `{mechanism}` | {' | '.join(cells)} |")
    yield "\n".join(rows)


MADE = {"vocabulary.md": vocabulary_page, "chains.md": layout_table, "properties.md": property_table}


def fresh(page: str) -> str:
    """The page, with what stands between its two marks made again."""
    between_marks = r"(?<=<!-- made by generate.py -->\n).*(?=<!-- end -->)"
    paragraphs = "\n\n".join(MADE[page]())
    text = (HERE / page).read_text()
    # Given as a string, the replacement would have its backslashes read as escapes.
    return re.sub(between_marks, lambda _: f"\n{paragraphs}\n\n", text, flags=re.S)


if __name__ == "__main__":
    for name in sys.argv[1:] or MADE:
        (HERE / name).write_text(fresh(name))
    for name, schema in (("book", book_schema()), ("solvers", config_schema()), ("layout", layout_schema())):
        path = HERE.parent / "optdsl" / "schemas" / f"{name}.schema.json"
        path.write_text(json.dumps(schema, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
