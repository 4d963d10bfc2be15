"""What release 0.1.0 wrote still opens, and the programs in its manual still print the same.

The books and results in `released/` are that release's output. Add to them, but never write them again.
"""

import json
import runpy
from pathlib import Path

import pytest
import yaml

import optdsl as od
from optdsl.backends.config import load_config

RELEASED = Path(__file__).with_name("released")
BOOKS = ["options.json", "baskets.json", "auction.yaml", "batch.json", "conditions.yaml"]
BATCHES = ["gnosis.json", "cow.json"]
every_input = pytest.mark.parametrize("name", [*BOOKS, *BATCHES, "chain.csv"])


def saved(name, kind):
    return (RELEASED / name).with_suffix(f".{kind}.json")


@pytest.mark.parametrize("name", BOOKS)
def test_a_book_opens_whole(name, tmp_path):
    od.write_book(od.read_book(RELEASED / name), tmp_path / name)
    assert yaml.safe_load((tmp_path / name).read_text()) == yaml.safe_load((RELEASED / name).read_text())


@every_input
def test_a_result_passes_the_check(name):
    assert od.check(od.read(RELEASED / name), saved(name, "result")) == []


@every_input
def test_a_result_with_a_false_objective_does_not(name):
    result = json.loads(saved(name, "result").read_text())
    result["markets"][0]["objective"] = result["markets"][0]["bound"] = 2 * result["markets"][0]["objective"] + 1
    assert od.check(od.read(RELEASED / name), result)


@every_input
def test_clearing_again_gives_the_same_objective_and_keeps_every_key(name):
    before = json.loads(saved(name, "result").read_text())["markets"]
    after = [result.to_dict() for result in od.clear_all(od.read(RELEASED / name))]
    assert [new["objective"] for new in after] == pytest.approx([old["objective"] for old in before], rel=1e-5)
    assert [old.keys() - new.keys() for old, new in zip(before, after)] == [set()] * len(before)


@pytest.mark.parametrize("name", BATCHES)
def test_a_protocol_solution_passes_the_check(name):
    assert od.check(od.read(RELEASED / name), saved(name, "solution")) == []


def test_the_solver_configuration_opens_whole():
    written = yaml.safe_load((RELEASED / "solvers.yaml").read_text())
    loaded = load_config(RELEASED / "solvers.yaml").model_dump(mode="json")
    for name, entry in written.pop("solvers").items():
        assert {key: loaded["solvers"][name][key] for key in entry} == entry
    assert {key: loaded[key] for key in written} == written


@pytest.mark.parametrize("name", ["language", "extending", "new_mechanism"])
def test_a_program_prints_what_it_did(name, tmp_path, monkeypatch, capsys):
    """A report's tables may come in another order, and have more columns."""
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(RELEASED / f"{name}.py"), run_name="__main__")
    now = sorted(capsys.readouterr().out.splitlines())
    then = sorted((RELEASED / f"{name}.txt").read_text().splitlines())
    assert [line for line, old in zip(now, then, strict=True) if not f"{line}  ".startswith(f"{old}  ")] == []
