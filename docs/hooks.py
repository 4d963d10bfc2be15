"""What MkDocs needs to make a site of pages that are written for a code host."""

import html
import inspect
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

import optdsl as od

DOCS = Path(__file__).parent
ROOT = DOCS.parent
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"(?<=\]\()(?!\w+:|#)[^)#\s]+")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)
KINDS = {"Errors": Exception, "Instruments": od.Instrument, "Conditions": od.Condition, "Mechanisms": od.Mechanism}


def on_files(files, config):
    """Add the two pages at the root, and the files outside docs/ that pages link to."""
    linked = set()
    for page in (*DOCS.glob("*.md"), *(ROOT / name for name in OUTSIDE)):
        linked |= {(page.parent / target).resolve() for target in LINK.findall(page.read_text("utf-8"))}
    for path in sorted(linked | {ROOT / name for name in OUTSIDE}):
        if path.is_file() and path.is_relative_to(ROOT) and not path.is_relative_to(DOCS):
            files.append(File.generated(config, _place(path.relative_to(ROOT).as_posix()), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    folder = "" if page.file.src_uri in OUTSIDE.values() else "docs"
    markdown = LINK.sub(lambda link: _place(posixpath.normpath(posixpath.join(folder, link[0]))), markdown)
    if page.file.src_uri == "api.md":
        markdown = markdown.replace("<!-- made by hooks.py -->", "\n\n".join(_reference()))
    return markdown


def on_page_content(content, page, **_):
    """Formulas become MathML, so the site loads no script from elsewhere."""

    def rendered(found):
        latex = html.unescape(found[2]).replace("{aligned}", "{align*}")
        mathml = convert(latex, display="block" if found[1] == "div" else "inline")
        if unknown := re.search(r">(\\[A-Za-z]+)<", mathml):
            raise PluginError(f"{page.file.src_uri}: cannot render {unknown[1]} in {latex}")
        return f'<div style="overflow-x:auto">{mathml}</div>' if found[1] == "div" else mathml

    return FORMULA.sub(rendered, content)


def _place(path: str) -> str:
    """Where a file of the repository is in the site."""
    return OUTSIDE.get(path) or path.removeprefix("docs/")


def _section(name: str) -> str:
    value = getattr(od, name)
    if not inspect.isclass(value):
        return "Modules" if inspect.ismodule(value) else "Functions"
    if name in od._VOCABULARY:
        return "Words"
    return next((title for title, kind in KINDS.items() if issubclass(value, kind)), "Classes")


def _reference() -> Iterator[str]:
    manual = "\n".join(page.read_text("utf-8") for page in DOCS.glob("*.md"))
    named = set(re.findall(r"(?<=[`.])[a-z]\w*|(?<=def )[a-z]\w*", manual))
    for title in ("Functions", "Classes", *reversed(KINDS), "Words", "Modules"):
        yield f"## {title}"
        for name in (name for name in od.__all__ if _section(name) == title):
            value = getattr(od, name)
            if title == "Modules":
                yield f"### {name}"
                own = (f for key, f in inspect.getmembers(value, inspect.isfunction) if key in named)
                yield from (_entry(f, [], 4) for f in own if f.__module__.startswith(value.__name__))
            else:
                base = title == "Classes" or value in KINDS.values()
                owners = [kind for kind in value.__mro__ if kind.__module__.startswith("optdsl.")] if base else []
                members = {key for kind in owners for key in (*vars(kind), *inspect.get_annotations(kind))}
                yield _entry(value, sorted(named & members), 3)


def _entry(value, members: list[str], level: int) -> str:
    options = f"{{members: {members or 'false'}, inherited_members: {members}, heading_level: {level}}}"
    return f"::: {value.__module__}.{value.__qualname__}\n    options: {options}"
