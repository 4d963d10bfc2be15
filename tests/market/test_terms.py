"""A book file, the command line and the manual each word and order the terms their own way. None may fall behind."""

import re
from dataclasses import fields
from pathlib import Path
from typing import get_args

import pytest

from optdsl.cli.flags import TermFlags
from optdsl.io.books.models import BookFile
from optdsl.market.terms import TERMS, Terms

DOCS = Path(__file__).parents[2] / "docs"
NOT_TERMS = {"schema_address", "version", "mechanism", "rules", "instruments", "orders", "conditions", "balances"}
SET_BY_READING = {"quote_date", "reference"}
WITHOUT_A_FLAG = {"fee", "min_price", "protocol"}
FLAGS = {flag.name: get_args(flag.type)[1] for flag in fields(TermFlags)}


def table_row(page, start):
    (row,) = [line for line in (DOCS / page).read_text().splitlines() if line.startswith(start)]
    return row


def test_a_book_file_has_a_key_for_each_term():
    assert set(BookFile.model_fields) - NOT_TERMS == set(TERMS)


def test_the_command_line_has_a_flag_for_each_term():
    assert set(FLAGS) == set(TERMS) - SET_BY_READING - WITHOUT_A_FLAG


@pytest.mark.parametrize("term", fields(Terms), ids=lambda term: term.name)
def test_a_flag_and_the_schema_offer_a_terms_choices(term):
    choices = term.metadata.get("choices", ())
    schema = BookFile.model_json_schema()["properties"][term.name]
    assert tuple(schema["anyOf"][0].get("enum", ())) == choices
    if choices and term.name in FLAGS:
        assert FLAGS[term.name].metavar == "|".join(choices)


def test_the_manual_lists_each_term_and_its_flag():
    first_cells = re.findall(r"^\|([^|]*)\|", (DOCS / "files.md").read_text(), re.M)
    assert set(TERMS) <= set(re.findall(r"`(\w+)`", " ".join(first_cells)))
    flags = re.findall(r"`--([\w-]+)`", table_row("commands.md", "| `--offset`"))
    assert {flag.replace("-", "_") for flag in flags} == set(FLAGS)
