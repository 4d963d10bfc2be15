"""What MkDocs needs to make a site of pages that are written for a code host."""

import html
import inspect
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

import optdsl as od

DOCS = Path(__file__).parent
ROOT = DOCS.parent
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"(?<=\]\()(?!\w+:|#)[^)#\s]+")
FORMULA = re.compile(r'<(?P<tag>span|div) class="arithmatex">\s*\\[(\[](?P<latex>.*?)\\[)\]]\s*</\1>', re.S)
KINDS = {"Errors": Exception, "Instruments": od.Instrument, "Conditions": od.Condition, "Mechanisms": od.Mechanism}


def on_files(files, config):
    """Add the two pages at the root, and the files outside docs/ that pages link to."""
    root_pages = [ROOT / name for name in OUTSIDE]
    paths = set(root_pages)
    for page in (*DOCS.glob("*.md"), *root_pages):
        for target in LINK.findall(page.read_text("utf-8")):
            paths.add((page.parent / target).resolve())

    for path in sorted(paths):
        if path.is_file() and path.is_relative_to(ROOT) and not path.is_relative_to(DOCS):
            address = _site_path(path.relative_to(ROOT).as_posix())
            files.append(File.generated(config, address, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    """Point each link at its file's place in the site, and fill in the API reference."""
    folder = "" if page.file.src_uri in OUTSIDE.values() else "docs"

    def relinked(link):
        path = posixpath.normpath(posixpath.join(folder, link.group()))
        return _site_path(path)

    markdown = LINK.sub(relinked, markdown)
    if page.file.src_uri == "api.md":
        markdown = markdown.replace("<!-- made by hooks.py -->", "\n\n".join(_reference()))
    return markdown


def on_page_content(content, page, **_):
    """Formulas become MathML, so the site loads no script from elsewhere."""

    def rendered(formula):
        latex = html.unescape(formula["latex"]).replace("{aligned}", "{align*}")
        display = "block" if formula["tag"] == "div" else "inline"
        mathml = convert(latex, display=display)
        unknown = re.search(r">(?P<command>\\[A-Za-z]+)<", mathml)
        if unknown:
            raise PluginError(f"{page.file.src_uri}: cannot render {unknown['command']} in {latex}")
        if display == "block":
            return f'<div style="overflow-x:auto">{mathml}</div>'
        return mathml

    return FORMULA.sub(rendered, content)


def _site_path(path: str) -> str:
    """Where a file of the repository is in the site."""
    return OUTSIDE.get(path) or path.removeprefix("docs/")


def _reference() -> Iterator[str]:
    """Every public name, under its heading. Of the members of classes and modules, only those that the manual names."""
    manual = "\n".join(page.read_text("utf-8") for page in DOCS.glob("*.md"))
    named = set(re.findall(r"(?<=[`.])[a-z]\w*|(?<=def )[a-z]\w*", manual))
    for title in ("Functions", "Classes", *reversed(KINDS), "Words", "Modules"):
        yield f"## {title}"
        for name in od.__all__:
            if _section(name) != title:
                continue
            value = getattr(od, name)
            if title == "Modules":
                yield f"### {name}"
                yield from _function_entries(value, named)
            elif title == "Classes" or value in KINDS.values():
                yield _entry(value, sorted(named & _members(value)), level=3)
            else:
                yield _entry(value, [], level=3)


def _section(name: str) -> str:
    value = getattr(od, name)
    if inspect.ismodule(value):
        return "Modules"
    if not inspect.isclass(value):
        return "Functions"
    if name in od._VOCABULARY:
        return "Words"
    for title, kind in KINDS.items():
        if issubclass(value, kind):
            return title
    return "Classes"


def _function_entries(module: ModuleType, named: set[str]) -> Iterator[str]:
    for name, function in inspect.getmembers(module, inspect.isfunction):
        if name in named and function.__module__.startswith(module.__name__):
            yield _entry(function, [], level=4)


def _members(cls: type) -> set[str]:
    """The attributes and fields of a class, but not those that it inherits from outside optdsl."""
    members = set()
    for base in cls.__mro__:
        if base.__module__.startswith("optdsl."):
            members.update(vars(base))
            members.update(inspect.get_annotations(base))
    return members


def _entry(value, members: list[str], level: int) -> str:
    options = f"{{members: {members or 'false'}, inherited_members: {members}, heading_level: {level}}}"
    return f"::: {value.__module__}.{value.__qualname__}\n    options: {options}"
