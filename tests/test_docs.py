"""The manual's code runs, prints what the manual says, and links to things that exist."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
import yaml
from test_cli import run

from optdsl.backends.config import load_config

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
every = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@every
def test_the_code_on_a_page(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "models" / "data", tmp_path / "models" / "data")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    printed = ""
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "text" and printed:
            assert printed == code
        elif language == "yaml" and page.name == "solvers.md":
            assert load_config(yaml.safe_load(code)).use["MILP"] == "careful"
        for line in code.splitlines() if language == "sh" else ():
            command = re.search(r"(?:^|/)optdsl (.*)", line)
            if command:
                done = run(*shlex.split(command[1]))
                assert done.returncode == 0, line
                printed = done.stdout
        printed = printed if language in ("python", "sh") else ""


@every
def test_the_links_on_a_page(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        path, _, anchor = target.partition("#")
        assert (file := page.parent / (path or page.name)).exists(), target
        if anchor:
            assert anchor in [h.lower().replace(" ", "-") for h in re.findall(r"^#+ (.*)", file.read_text(), re.M)]


def test_the_pages_that_are_made_from_the_code_are_fresh():
    made = runpy.run_path(str(ROOT / "docs" / "generate.py"))
    for page in made["MADE"]:
        assert made["fresh"](page) == (ROOT / "docs" / page).read_text(), "run python docs/generate.py"
