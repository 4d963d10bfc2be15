"""Many markets, on any executor."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from books import SMALL, example_1

import optdsl as od

DEADLY = """
import os
import optdsl as od

class Deadly(od.Rule):
    def build(self, block, model):
        if "fatal" in model.orders:
            os._exit(1)
"""


def markets():
    books = [make(seed) for make in SMALL.values() for seed in (1, 2)]
    bad = example_1()
    books.insert(3, bad)
    bad.buy(od.Call("DIS", 1), limit=None, id="no limit")
    return books


def outcome(results):
    return [
        {key: value for key, value in r.to_dict().items() if key in ("status", "fills", "prices", "error")}
        for r in results
    ]


@pytest.fixture(scope="module")
def serial():
    return od.clear_all(markets())


@pytest.fixture
def deadly(tmp_path, monkeypatch):
    (tmp_path / "deadly_rule.py").write_text(DEADLY)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), str(Path(od.__file__).parent.parent)]))
    books = [example_1() for _ in range(4)]
    books[1].buy(od.Call("DIS", 1), limit=0, id="fatal")
    yield books, [__import__("deadly_rule").Deadly()]
    del sys.modules["deadly_rule"]


def test_one_bad_market_costs_no_other(serial):
    assert [result.status for result in serial] == ["optimal"] * 3 + ["error"] + ["optimal"] * 5
    assert "'no limit' needs a limit" in serial.failures[0].error and "Failed" in str(serial)


def test_threads_and_processes_equal_a_serial_run(serial):
    with ThreadPoolExecutor(2) as pool:
        assert outcome(od.clear_all(markets(), executor=pool)) == outcome(serial)
    spread = od.clear_all(markets(), jobs=2)
    assert outcome(spread) == outcome(serial)
    assert spread[0].explain(spread[0].trades[0].id).fill == spread[0].trades[0].fill


def test_a_process_that_dies_costs_only_its_market(deadly):
    books, rules = deadly
    results = od.clear_all(books, jobs=2, rules=rules)
    assert [result.status for result in results] == ["optimal", "error", "optimal", "optimal"]
    assert "worker" in results[1].error


def test_a_dask_cluster(serial, deadly, tmp_path):
    distributed = pytest.importorskip("distributed")
    from test_cli import run

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.LocalCluster(**settings, scheduler_kwargs={"allowed_failures": 0}, silence_logs=50)
    with cluster, distributed.Client(cluster) as client:
        assert outcome(od.clear_all(markets(), executor=client.get_executor(pure=False))) == outcome(serial)
        by_lambda = od.Welfare().plus(od.Stage("none", lambda model: 0 * model.orders["o1"].fill))
        study = {"books": od.generate.small_books(count=4), "only": ["no_deficit"], "time_limit": None}
        report = od.properties(by_lambda, executor=client.get_executor(pure=False), **study)
        assert (report["no_deficit"].books, report.failed) == (4, [])
        path = tmp_path / "book.json"
        od.write_book(example_1(), path)
        assert "profit 0.8" in run("clear", path, "--scheduler", cluster.scheduler_address).stdout
        results = od.clear_all(deadly[0], executor=client.get_executor(pure=False), rules=deadly[1])
        assert [result.status for result in results] == ["optimal", "error", "optimal", "optimal"]
