"""The manual's code runs, prints what the manual says, and links to things that exist."""

import os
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
GENERATE = runpy.run_path(str(ROOT / "docs" / "generate.py"))
every = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_commands(script, printed):
    """Run each line that calls optdsl. Gives the last one's output, or `printed` if there is none."""
    for line in script.splitlines():
        command = re.search(r"(?:^|/)optdsl (?P<arguments>.*)", line)
        if command:
            done = run(*shlex.split(command["arguments"]))
            assert done.returncode == 0, line
            printed = done.stdout
    return printed


@every
def test_the_code_on_a_page(page, tmp_path, monkeypatch, capsys):
    """A `text` block that follows code must be what that code printed."""
    shutil.copytree(ROOT / "models" / "data", tmp_path / "models" / "data")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    printed = ""
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "sh":
            printed = run_commands(code, printed)
        else:
            if language == "text" and printed:
                assert printed == code
            if language == "yaml" and page.name == "solvers.md":
                assert load_config(yaml.safe_load(code)).use["MILP"] == "careful"
            printed = ""


@every
def test_the_links_on_a_page(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        path, _, anchor = target.partition("#")
        file = page.parent / (path or page.name)
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", GENERATE["MADE"])
def test_a_page_that_is_made_from_the_code_is_fresh(page):
    if page == "properties.md" and "OPTDSL_EXAMPLES" not in os.environ:
        pytest.skip("slow: .ci/run checks it")
    assert GENERATE["fresh"](page) == (ROOT / "docs" / page).read_text(), "run python docs/generate.py"
