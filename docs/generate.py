"""Write the parts of the manual that are made from the code. A test fails when one is stale."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path

import optdsl as od
from optdsl.api.names import vocabulary
from optdsl.io.chains.vendors import VENDORS
from optdsl.model.words.symbols import symbols_in

HERE = Path(__file__).parent
KINDS = {od.Rule: "Rules", od.Objective: "Objectives", od.Pricing: "Pricings", od.Cut: "Cuts", od.Search: "Searches"}


def words() -> Iterator[str]:
    parts = vocabulary()
    for kind, title in KINDS.items():
        yield f"## {title}"
        for part in (part for part in parts if isinstance(part, kind)):
            given = [p for p in inspect.signature(type(part)).parameters.values() if p.kind is not p.KEYWORD_ONLY]
            call = f"od.{type(part).__name__}({', '.join(f'{p.name}={p.default!r}' for p in given)})"
            yield f"### {type(part).__name__}"
            facts = {
                "honours": [f"`{term}`" for term in part.honours],
                "premises": [own.__name__ for own in getattr(part, "premises", ())],
            }
            listed = "".join(f"; {key}: {', '.join(names)}" for key, names in facts.items() if names)
            yield f"`{call}`, named `{part.name}`{listed}."
            yield "\n\n".join(" ".join(block.split()) for block in (inspect.getdoc(part) or "").split("\n\n"))
            if part.formula:
                lines = " \\\\\n".join("& " + line.strip().replace("&", "&&") for line in part.formula.split("\\\\"))
                yield f"$$\n\\begin{{aligned}}\n{lines}\n\\end{{aligned}}\n$$"
    rows = (f"| ${symbol}$ | {meaning} |" for symbol, meaning in symbols_in(part.formula for part in parts).items())
    yield "## Symbols"
    yield "\n".join(["| symbol | is |", "|---|---|", *rows])


def layouts() -> Iterator[str]:
    rows = ["| layout | premiums | strikes | particulars |", "|---|---|---|---|"]
    for vendor in VENDORS:
        units = f"{'in coin' if vendor.coin else ''} | {'times 1,000' if vendor.thousandths else ''}"
        rows.append(f"| {vendor.name} | {units} | {vendor.remark} |")
    yield "\n".join(rows)


MADE = {"vocabulary.md": words, "chains.md": layouts}


def fresh(page: str) -> str:
    """The page, with what stands between its two marks made again."""
    marks = r"(?<=<!-- made by generate.py -->\n).*(?=<!-- end -->)"
    return re.sub(marks, lambda _: "\n" + "\n\n".join(MADE[page]()) + "\n\n", (HERE / page).read_text(), flags=re.S)


if __name__ == "__main__":
    for name in MADE:
        (HERE / name).write_text(fresh(name))
