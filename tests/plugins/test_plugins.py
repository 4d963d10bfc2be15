"""Naming a user's own words in flags, books and results."""

import json
import sys
from dataclasses import dataclass
from importlib.metadata import EntryPoint
from pathlib import Path

import jsonschema
import pytest
from test_cli import markets, optdsl  # noqa: F401

import optdsl as od
from optdsl.io.books.writer import book_document, book_schema
from optdsl.plugins import registry, settings

PLUGIN = """
from __future__ import annotations

from dataclasses import dataclass

import pyomo.environ as pyo
import sympy

import optdsl as od
from optdsl import Priority


@dataclass(frozen=True)
class Cap(od.Rule):
    most: float

    def build(self, block, model):
        for id, order in model.orders.items():
            block.rows[id] = order.traded <= self.most

    def faults(self, result):
        return [f"{id} is over the cap" for id, fill in result.fills.items() if fill > self.most + 1e-6]


@dataclass(frozen=True)
class Share(od.Condition):
    fraction: float = 0.5

    def constrain(self, block, orders):
        block.row = pyo.Constraint(expr=orders[0].traded <= self.fraction * orders[0].offered)

    def faults(self, orders, outcome):
        return iter(())


@dataclass(frozen=True)
class Capped(od.Instrument):
    strike: float

    @property
    def payoff(self):
        return sympy.Min(od.price_of("S"), self.strike)


class Posted(od.PayAsBid):
    name = "posted"


small = od.Welfare().plus(Cap(6), od.Stage("nothing", lambda model: model.orders["b"].fill)).named("small")
"""


def forget():
    registry._defined.clear()
    registry._addresses.clear()
    registry.load_installed.cache_clear()
    sys.modules.pop("mine", None)


@pytest.fixture(autouse=True)
def plugin(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(PLUGIN)
    forget()
    yield
    forget()


def pair(mechanism="welfare", instrument="X", conditions=(), **terms):
    book = od.Book(mechanism, **terms)
    book.buy(instrument, limit=12, quantity=10, id="b", conditions=conditions)
    book.sell(instrument, limit=8, quantity=10, id="s")
    return book


def everything():
    mine = od.load_plugin("mine.py")
    return pair(mine.small, mine.Capped(20), [mine.Share(0.4)], rules=[mine.Cap(5).named("five")], pricing="posted")


@pytest.mark.parametrize("name", ["book.json", "book.yaml"])
def test_a_saved_book_clears_as_its_own_mechanism_does(name):
    book = everything()
    od.write_book(book, name)
    jsonschema.validate(book_document(book), book_schema())
    found = od.read_book(name)
    assert (found.mechanism, found.rules, found.orders) == ("small", book.rules, book.orders)
    result = od.clear(found)
    assert result.fills == od.clear(book).fills == {"b": 4, "s": 4}
    assert result.pricing == "posted" and {"cap", "five"} < set(result.rules)


def test_a_book_is_not_saved_under_a_name_that_means_something_else():
    mine = od.load_plugin("mine.py")

    @dataclass(frozen=True)
    class Cap(od.Rule):
        most: float

    changed = [od.Welfare().plus(mine.Cap(1)), od.Welfare(lot=3), mine.small.without("cap"), mine.small.named("other")]
    for book in (*map(pair, changed), pair(rules=[Cap(1)]), pair(rules=[mine.Cap(len)])):
        with pytest.raises(od.InputError, match="a book file cannot hold"):
            od.write_book(book, "book.json")
    assert book_document(pair(od.Welfare()))["mechanism"] == "welfare"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rules": ["cap"]}, "rule number 1.*'most' is missing"),
        ({"rules": [{"type": "cap", "mots": 1}]}, "unknown key 'mots'"),
        *(({"rules": [{"type": "cap", "most": bad}]}, "'most'") for bad in ("many", True, "nan", None)),
        ({"rules": [{"most": 1}]}, "'type' is missing"),
        ({"conditions": [{"type": "share", "size": 1}]}, "unknown key 'size'"),
        ({"instruments": {"X": {"type": "cal"}}}, "instrument 'X'.*did you mean 'call'"),
    ],
)
def test_settings_are_checked(change, cause):
    od.load_plugin("mine.py")
    with pytest.raises(od.InputError, match=cause):
        od.read_book(book_document(pair()) | change)


@pytest.mark.parametrize("name", ["mine", "mine.py", "mine:small"])
def test_a_file_imports_nothing(optdsl, monkeypatch, tmp_path, name):  # noqa: F811
    monkeypatch.syspath_prepend(tmp_path)
    typed = {"type": name}
    for change in ({"mechanism": name}, {"pricing": name}, {"rules": [name]}, {"conditions": [typed]}):
        Path("book.json").write_text(json.dumps(book_document(pair()) | change))
        code, text = optdsl("clear", "book.json")
        assert code == 2 and "--plugin" in text and "mine" not in sys.modules


def test_every_command_takes_a_plugin(optdsl):  # noqa: F811
    od.write_book(everything(), "book.json")
    for command in (
        ("clear", "book.json", "--json", "out.json"),
        ("check", "book.json", "out.json"),
        ("explain", "book.json", "b"),
        ("inspect", "book.json"),
        ("compare", "book.json", "--solver", "highs"),
        ("quote", "example_1.json", "--rule", "cap:most=1"),
    ):
        forget()
        assert optdsl(*command)[0] == 2
        answer = optdsl(*command, "--plugin", "mine.py")
        assert answer[0] == 0, answer


def test_a_result_names_what_its_flags_added(optdsl):  # noqa: F811
    od.write_book(pair(), "book.json")
    flags = ("--plugin", "mine.py", "--rule", "cap:most=3", "--pricing", "posted")
    assert optdsl("clear", "book.json", *flags, "--json", "out.json")[0] == 0
    assert markets()[0]["fills"] == {"b": 3, "s": 3}
    assert "cap has most = 3" in optdsl("check", "book.json", "out.json")[1]
    assert "over the cap" in optdsl("check", "book.json", "out.json", "--rule", "cap:most=2")[1]
    forget()
    code, text = optdsl("check", "book.json", "out.json")
    assert code == 2 and "--plugin" in text


def test_workers_load_the_plugins():
    od.write_book(everything(), "book.json")
    results = od.clear_all([od.read_book("book.json")] * 2, jobs=2)
    assert not results.failures and [result.fills["b"] for result in results] == [4, 4]


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("1 / 0", "failed to import: ZeroDivisionError"),
        ("raise SystemExit(0)", "failed to import"),
        ("import optdsl as od\nclass Balance(od.Rule): pass", "rule 'balance' clashes with a built-in"),
        ("import optdsl as od\nm = od.Welfare(lot=2)", "mechanism 'welfare' clashes with a built-in"),
        ("import optdsl as od\na, b = od.Mechanism('m'), od.Mechanism('m')", "clashes with another"),
    ],
)
def test_a_bad_plugin_is_bad_input(optdsl, code, cause):  # noqa: F811
    Path("mine.py").write_text(code)
    status, text = optdsl("clear", "parity.json", "--plugin", "mine.py")
    assert status == 2 and cause in text and not registry._defined


def test_an_installed_plugin_needs_no_flag(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("importlib.metadata.entry_points", lambda group: [EntryPoint("mine", "mine", group)])
    assert od.clear(pair("small")).fills["b"] == 6


def test_a_result_of_a_plugins_mechanism_is_not_checked_without_it():
    od.load_plugin("mine.py")
    saved = od.clear(pair(None), "small").to_dict()
    assert od.check(pair(None), saved) == []
    forget()
    with pytest.raises(od.InputError, match=r"no mechanism 'small'.*--plugin"):
        od.check(pair(None), saved)


def test_a_plugin_keeps_a_name_that_was_built_in_later():
    Path("mine.py").write_text(PLUGIN.replace("Share", "Linked"))
    mine = od.load_plugin("mine.py")
    od.write_book(pair(conditions=[mine.Linked(0.4)]), "book.json")
    assert '"linked"' in Path("book.json").read_text()
    assert od.clear(od.read_book("book.json")).fills == {"b": 4, "s": 4}


@pytest.mark.parametrize(
    ("declared", "held"),
    [("float", "None"), ("float", "'5'"), ("int", "True"), ("str", "True"), ("sympy.Expr | None", "None")],
)
def test_a_setting_that_would_not_read_back_is_not_saved(declared, held):
    Path("mine.py").write_text(
        PLUGIN.replace("    most: float\n", f"    note: {declared} = {held}\n    most = 6\n").replace("Cap(6)", "Cap()")
    )
    book = pair(rules=[od.load_plugin("mine.py").Cap()])
    saved = od.clear(book).to_dict()
    assert [part["settings"] for part in saved["parts"] if part["name"] == "cap"] == [None]
    assert od.check(book, saved) == []
    with pytest.raises(od.InputError, match="would not read back the same"):
        od.write_book(book, "book.json")


def test_plain_settings_of_their_declared_types_are_saved_without_pydantic(monkeypatch):
    monkeypatch.setattr(settings, "_adapter", None)
    assert settings.settings_of(od.Balance()) == {"of": "instruments"}
    assert settings.settings_of(od.LimitPrice()) == {"formulation": "default", "merge": None}
    assert settings.settings_of(od.HeldPrices()) == {"prices": None}
    assert settings.settings_of(od.Uniform()) == {"assume_bounds": True}
