"""The command line."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from books import example_1, example_3, parity, ring
from test_protocols import gnosis

import optdsl as od
from optdsl.cli import main

CHAIN = Path(__file__).parents[2] / "models" / "data" / "chain.csv"


def run(*arguments):
    return subprocess.run([sys.executable, "-m", "optdsl", *map(str, arguments)], capture_output=True, text=True)


@pytest.fixture
def optdsl(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in a folder that has the small books. Gives its exit code and output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gc.freeze", lambda: None)
    for book in (example_1, example_3, parity, ring):
        od.write_book(book(), f"{book.__name__}.json")

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["optdsl", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code or 0, "".join(capsys.readouterr())

    return command


def markets(path="out.json"):
    return json.loads(Path(path).read_text())["markets"]


def test_the_installed_command():
    assert "clear" in run("--help").stdout
    refused = run("clear", "missing.json")
    assert (refused.returncode, refused.stdout) == (2, "") and "missing.json" in refused.stderr


@pytest.mark.parametrize(("book", "objective"), [("example_1", 0.8), ("example_3", 15), ("parity", 30), ("ring", 360)])
def test_clear_then_check(optdsl, book, objective):
    assert optdsl("clear", f"{book}.json", "--json", "out.json", "--lp", "out.lp", "--csv", "out.csv")[0] == 0
    assert markets()[0]["objective"] == objective and Path("out.lp").read_text().endswith("End\n")
    assert optdsl("check", f"{book}.json", "out.json")[0] == 0
    Path("forged.json").write_text(json.dumps({"markets": [{**markets()[0], "objective": objective + 1}]}))
    code, output = optdsl("check", f"{book}.json", "forged.json")
    assert code == 1 and "NOT valid" in output


def test_a_report_of_quotes_shows_them(optdsl):
    code, output = optdsl("quote", "example_1.json", "--option", "call DIS 123")
    assert code == 0 and "best ask" in output and "C(DIS,123)" in output


@pytest.mark.parametrize(
    "command", [("clear", "parity.json"), ("quote", "example_1.json"), ("clear", CHAIN), ("clear", CHAIN, "--jobs", 2)]
)
def test_a_report_names_settings_from_the_working_folder(optdsl, command):
    note = "The solver settings are from solvers.yaml in the working folder."
    Path("solvers.yaml").write_text("gap: 1.0e-8")
    code, output = optdsl(*command, "--json", "out.json")
    assert code == 0 and output.count(note) == 1
    assert all(market["notes"].count(note) == 1 for market in markets())


def test_a_report_is_silent_on_settings_that_are_named_or_the_default(optdsl, monkeypatch):
    def noted(*flags):
        code, output = optdsl("clear", "example_1.json", *flags)
        assert code == 0
        return "working folder" in output

    assert not noted()
    Path("solvers.yaml").write_text((CHAIN.parents[2] / "solvers.yaml").read_text())
    assert not noted()
    Path("solvers.yaml").write_text("gap: 1.0e-8")
    assert noted() and not noted("--config", "solvers.yaml")
    monkeypatch.setenv("OPTDSL_SOLVERS", "solvers.yaml")
    assert not noted()


def test_a_chain_is_many_markets(optdsl):
    code, output = optdsl("clear", CHAIN, "--json", "out.json", "--lp", "stages/", "--rate", "0.02")
    assert code == 0 and "Markets" in output and "stale" in output
    assert len(markets()) == len(list(Path("stages").glob("*/1-profit.lp"))) == 2
    assert optdsl("check", CHAIN, "out.json")[0] == 0
    expiry = markets()[1]["expiry"]
    assert optdsl("quote", CHAIN, "--expiry", expiry, "--json", "out.json")[0] == 0
    assert {"type", "strike", "bid", "ask", "best_bid", "best_ask"} <= markets()[0]["quotes"][0].keys()
    assert (optdsl("check", CHAIN, "out.json")[0], optdsl("check", CHAIN, "out.json", "--expiry", expiry)[0]) == (1, 0)


def test_all_rows_prints_the_whole_of_a_long_table(optdsl):
    book = od.Book("options")
    for strike in range(1, 41):
        book.buy(od.Call("X", strike), limit=2)
        book.sell(od.Call("X", strike), limit=1)
    od.write_book(book, "long.json")
    assert "more rows" in optdsl("clear", "long.json")[1]
    code, output = optdsl("clear", "long.json", "--all-rows")
    assert code == 0 and "more rows" not in output
    assert optdsl("quote", "example_1.json", "--all-rows")[0] == 0


def test_a_basket_is_quoted_from_two_files(optdsl):
    for stock, limit in (("A", 3), ("B", 4)):
        Path(f"{stock}.csv").write_text(
            f"symbol,expiry,type,strike,bid,ask,ask size\n{stock},2030-01-18,call,50,0,{limit},5\n"
        )
    assert optdsl("quote", "A.csv", "B.csv", "--option", "call A+2*B 150", "--json", "out.json")[0] == 0
    assert markets()[0]["quotes"][0]["best_ask"] == 11


def test_a_folder_with_a_bad_file_keeps_the_other_results(optdsl):
    Path("broken.json").write_text("{")
    code, output = optdsl("clear", ".", "--json", "../out.json")
    assert code == 1 and "broken.json" in output
    assert sorted(market["status"] for market in markets("../out.json")) == ["error"] + ["optimal"] * 4


def test_the_next_book_may_replace_this_one_and_is_written_whole(optdsl, monkeypatch):
    before = Path("parity.json").read_text()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError(28, "No space left on device")))
        assert optdsl("clear", "parity.json", "--next", "parity.json")[0] == 2
    assert Path("parity.json").read_text() == before and not list(Path().glob(".*"))
    assert optdsl("clear", "parity.json", "--next", "parity.json")[0] == 0
    assert (od.read_book("parity.json").orders, od.read_book("parity.json").listings["F"].previous) == ({}, 104.5)


def test_a_token_batch_gets_a_solution_that_check_accepts(optdsl):
    Path("batch.json").write_text(json.dumps(gnosis(1)))
    assert optdsl("clear", "batch.json", "--solution", "solution.json", "--max-orders", "3")[0] == 0
    assert optdsl("check", "batch.json", "solution.json", "--max-orders", "3")[0] == 0
    assert optdsl("check", "batch.json", "solution.json", "--max-orders", "1")[0] == 1


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ("explain parity.json put", "filled in full"),
        ("inspect ring.json", "limit_met"),
        ("inspect example_1.json --name no_loss(S_110)", "rule no_loss"),
        ("inspect parity.json --latex", "\\begin{aligned}"),
        ("compare example_1.json --solver highs", "agree"),
        ("solvers", "osqp"),
        ("clear example_1.json --return-surplus", "goes back"),
        ("clear example_1.json --json -", '"offset": 40'),
    ],
)
def test_commands_answer(optdsl, arguments, text):
    code, output = optdsl(*arguments.split())
    assert code == 0 and text in output


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ("clear ring.json --solver nonesuch", "unknown solver"),
        ("clear ring.json --config nothing.yaml", "nothing.yaml"),
        ("clear ring.json --formulation best", "no formulation 'best'"),
        ("clear ring.json --time-limit -1", "time limit"),
        ("clear ring.json --tick 1", "ring.json: the batch mechanism has no use for tick"),
        ("clear ring.json --json ring.json", "overwrite"),
        ("clear ring.json --json nowhere/out.json", "no such folder"),
        ("quote ring.json", "options book"),
        ("explain ring.json nobody", "no order"),
        ("check ring.json parity.json", "not a result"),
    ],
)
def test_bad_input_exits_with_2(optdsl, arguments, text):
    code, output = optdsl(*arguments.split())
    assert code == 2 and text in output


def test_properties_saves_books_that_show_the_flaw(optdsl):
    code, out = optdsl("properties", "welfare:vcg", "--count", 5, "--save", "found", "--csv", "table.csv")
    assert code == 0 and "none found in 5 books" in out and "not a proof" in out
    assert [path.name for path in Path("found").iterdir()] == ["no_deficit.yaml"]
    assert "The exchange is short of 1." in optdsl("clear", "found/no_deficit.yaml")[1]
    assert "no_deficit,broken" in Path("table.csv").read_text()
    assert "broken" in optdsl("properties", "found/no_deficit.yaml", "--only", "no_deficit")[1]
    flags = ["--mechanism", "welfare", "--pricing", "vcg", "--only", "no_deficit"]
    assert "broken" in optdsl("properties", *flags)[1]
    for bad in ([], ["nothing"], ["welfare", "--only", "fair"], ["welfare", "--count", 0]):
        assert optdsl("properties", *bad)[0] == 2


def test_notes_on_reading_come_before_the_solving_and_only_once(tmp_path):
    path = tmp_path / "orders.csv"
    path.write_text("what,way,each,n,hour\nA,1,10,5,1\nA,0,9,7,2\n")
    layout = tmp_path / "layout.yaml"
    layout.write_text("columns: {instrument: what, side: way, limit: each, quantity: 4}\nwords: {buy: 1, sell: 0}\n")
    command = [sys.executable, "-m", "optdsl", "clear", path, "--layout", layout]
    screen = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout
    columns = "Columns: instrument from 'what', side from 'way', limit from 'each', quantity from 'n'."
    assert screen.startswith(columns) and "volume 10" in screen
    assert screen.count(columns) == screen.count("whatever their 'hour'") == 1
    apart = run(*command[3:])
    assert columns in apart.stderr and columns in apart.stdout and "whatever their 'hour'" in apart.stdout
