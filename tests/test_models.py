"""Every script in models/ runs, and gives the figures that are known from a paper or by hand."""

import math
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from pytest import approx

import optdsl as od

MODELS = Path(__file__).parents[1] / "models"
DATA = MODELS / "data"


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Runs a script in an empty folder. Gives its globals, and what it printed as `out`."""

    def run(name, *arguments):
        folder = tmp_path / "working"
        folder.mkdir(exist_ok=True)
        monkeypatch.chdir(folder)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        names = runpy.run_path(str(MODELS / f"{name}.py"), run_name="__main__")
        out, errors = capsys.readouterr()
        assert names["__doc__"] and out and not errors
        assert list(folder.iterdir()) == []
        return SimpleNamespace(**names, out=out)

    return run


def test_every_script_has_a_test():
    tests = "".join(Path(__file__).with_name(name).read_text() for name in ("test_models.py", "test_designs.py"))
    assert [path.name for path in MODELS.glob("*.py") if f"def test_{path.stem}" not in tests] == []


def test_example_1(run):
    script = run("example_1")
    assert (script.result.objective, script.result.cash, script.result.offset) == approx((0.80, 40.80, 40))
    assert "Profit 0.8," in script.out


def test_example_2(run):
    script = run("example_2")
    assert (script.result.objective, script.result.offset) == approx((1.42, -80))
    assert "1.82%" in script.out
    assert script.profits == approx({0.01: 80 * math.exp(-0.01 * 359 / 365) - 78.58, 0.025: 0})


def test_baskets(run):
    script = run("baskets")
    assert (script.example_3.objective, script.example_4.objective) == approx((15, 0))
    assert [*script.example_3.fills.values(), *script.example_4.fills.values()] == approx([1] * 8)
    # One call on OIL at 75 and two on GAS at 32.5 pay at least as much as the basket at 140.
    bid, ask = script.quotes[od.Call({"OIL": 1, "GAS": 2}, 140)]
    orders = script.chains.orders
    assert 0 < bid < ask <= orders["OIL:C75:ask"].limit + 2 * orders["GAS:C32.5:ask"].limit + 1e-6


def figure_3_rows(out):
    return [line.split() for line in out.splitlines() if line.endswith("/1")]


def test_figure_3(run):
    rows = figure_3_rows(run("figure_3").out)
    assert [row[3] for row in rows] == ["all"] * 6 + ["restricted"]
    assert all(row[-1] == "1/1" for row in rows)
    quiet, noisy = (float(row[-2]) for row in rows[:2])
    assert 0 <= quiet < noisy


def test_figure_3_from_the_users_chains(run, tmp_path):
    paths = [tmp_path / f"{name}.csv" for name in ("AAA", "BBB")]
    for path in paths:
        path.write_text((DATA / "chain.csv").read_text().replace("XYZ", path.stem))
    sizes = ("--stocks", 2, "--most-stocks", 2, "--orders", 6)
    rows = figure_3_rows(run("figure_3", *sizes, "--expiry", "2030-03-15", "--chains", *paths).out)
    assert [row[:2] for row in rows] == [["2", orders] for orders in ("6", "6", "2", "12", "6")]


def test_new_mechanism(run):
    script = run("new_mechanism")
    assert script.result.fills == approx({"town": 60, "mill": 40, "wind": 60, "turbine": 30, "steam": 10})
    assert script.result.objective == approx(60 * 90 + 40 * 55 - 60 * 10 - 30 * 50 - 10 * 30)
    assert script.result.prices == approx({"noon": 50})
    assert script.faults == ["order steam trades, but order turbine is not full", "order wind has 80% of the market"]


@pytest.mark.parametrize("name", ["orders.csv", "auction.yaml", "ring.json"])
def test_the_new_condition_holds_in_the_built_in_mechanisms(run, name):
    book = od.read_book(DATA / name)
    before = od.clear(book).fills
    follower = next(id for id, fill in before.items() if fill)
    leader = next(id for id, fill in before.items() if id != follower and fill < book.orders[id].size)
    book.require(run("new_mechanism").OnlyWith(follower, leader))
    after = od.clear(book).fills
    assert after[follower] == 0 or after[leader] == approx(book.orders[leader].size)


def test_put_call_parity(run):
    result = run("put_call_parity").result
    assert list(result.fills.values()) == approx([10, 10, 10])
    assert result.prices == approx({"call": 12, "put": 8, "forward": 104})
    assert sum(trade.cash for trade in result.trades) == approx(0, abs=1e-6)


def test_structured_product(run):
    script = run("structured_product")
    assert script.result.fills == approx({"investor": 10, "forward": 10, "high put": 10, "low put": 10, "binary": 300})
    assert script.result.prices[script.certificate.label] == approx(100 + 15 - 2 - 30 * 0.15)


def test_day_of_auctions(run):
    script = run("day_of_auctions")
    fills = [{trade.id: trade.fill for trade in result.trades} for result in script.results]
    assert fills == [{"fund": 20, "dealer": 20}, {"fund": 10, "writer": 10}, {"writer": 15, "closing": 15}]
    assert list(script.results[1].book.orders) == ["fund", "patient", "writer"]
    assert script.book.orders == {}


def test_volume_gain(run):
    script = run("volume_gain")
    assert all(0 < alone < together for alone, together in script.volumes)
    # The last book again, by the textbook rule: the best limit for each market by itself.
    expected = 0
    for legs in {frozenset(order.legs) for order in script.book.orders.values()}:
        orders = [order for order in script.book.orders.values() if frozenset(order.legs) == legs]
        expected += 2 * orders[0].volume * max(crossing(orders, order.limit) for order in orders)
    assert script.volumes[-1][0] == approx(expected)


def crossing(orders, price):
    return min(sum(o.size for o in orders if o.sign == sign and sign * (o.limit - price) >= 0) for sign in (1, -1))


def test_currency_ring(run):
    script = run("currency_ring")
    assert list(script.alone.values()) == [0, 0, 0]
    assert script.result.objective == approx(3 * 1000 * 1.12)
    assert [sorted(ring["assets"]) for ring in script.result.rings] == [["EUR", "GBP", "USD"]]


def test_table_1(run):
    default = run("table_1").out.splitlines()
    assert [line.split() for line in default if "timeouts" in line] == [["timeouts", "0", "0"]] * 2
    paper = run("table_1", "--orders", 15, "--formulation", "paper").out.splitlines()
    assert "value" in paper[1] and paper[1] == default[1]


def test_pictures(run, tmp_path):
    pytest.importorskip("matplotlib")
    script = run("pictures", tmp_path / "images")
    drawn = {path.name for path in (tmp_path / "images").iterdir()}
    assert drawn == {f"{name}.png" for name in script.pictures}
    assert drawn <= {path.name for path in (MODELS.parent / "docs" / "images").iterdir()}


@pytest.mark.parametrize(
    ("name", "objective"),
    [
        ("example_1.json", 0.80),
        ("baskets.json", 15),
        ("auction.yaml", 2 * 10 + 3 * 10),
        ("ring.json", 3 * 1120),
        ("orders.csv", 10 * (2 * 5.60 - 8.00 - 2.90)),
    ],
)
def test_a_sample_input_clears(name, objective):
    assert od.clear(od.read_book(DATA / name)).objective == approx(objective)


def test_only_the_stale_quote_in_the_sample_chain_gives_a_match():
    near, far = od.read(DATA / "chain.csv")
    assert od.clear(near).fills["C100:bid"] == approx(10)
    near.cancel("C100:bid")
    assert od.clear(near).objective == od.clear(far).objective == 0


def test_the_benchmarks_run_at_a_small_size():
    command = [sys.executable, MODELS / "benchmarks" / "run.py", "--quick"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert output.count("\n== ") == 14 and "HIT ITS LIMIT" in output and "proved" in output
