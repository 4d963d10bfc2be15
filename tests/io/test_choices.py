"""The arguments of `read` are also the keywords of `read_book`, and flags. None may fall behind."""

import inspect
from dataclasses import fields

from optdsl.cli.flags import Reading
from optdsl.io.reader import read
from optdsl.io.tables.choices import Choices, GivenChoices

ARGUMENTS = {name: argument for name, argument in inspect.signature(read).parameters.items() if name != "source"}


def test_read_book_takes_the_same_keywords():
    assert GivenChoices.__annotations__ == {name: argument.annotation for name, argument in ARGUMENTS.items()}


def test_the_readers_are_given_each_argument():
    plurals = {"underlying": "underlyings", "expiry": "expiries"}
    assert set(vars(Choices())) - {"mapped"} == {plurals.get(name, name) for name in ARGUMENTS}


def test_each_argument_has_a_flag_with_the_same_default():
    flags = {flag.name: flag.default for flag in fields(Reading)}
    flags["columns"] = flags.pop("column")
    assert flags == {name: argument.default for name, argument in ARGUMENTS.items()}
