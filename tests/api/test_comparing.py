"""Comparing mechanisms."""

import csv
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from statistics import fmean, stdev

import pytest
from pytest import approx
from test_cli import run

import optdsl as od

DATA = Path(__file__).parents[2] / "models" / "data"


def figures(comparison, label):
    return {name: mean.value for name, mean in comparison.figures[label].items()}


def parity(account=None):
    """A call at 12 against a put at 7 and a forward at 103: each unit gains 2, and 100 is due at expiry."""
    book = od.Book("auction")
    book.buy(od.Call("X", 100), quantity=10, limit=12, id="call", account=account)
    book.sell(od.Put("X", 100), quantity=10, limit=7, id="put", account=account)
    book.sell(od.Forward("X"), quantity=10, limit=103, id="forward")
    return book


def test_gains_are_net_of_the_cash_due_at_expiry():
    comparison = od.compare(parity(), ["welfare:pay_as_bid", "welfare:vcg", "auction", "auction:no_replication"])
    assert figures(comparison, "welfare:pay_as_bid") == approx(
        {"volume": 30, "welfare": 20, "budget": 20, "buyers": 0, "sellers": 0, "exchange": 20}
    )
    assert figures(comparison, "welfare:vcg") == approx(
        {"volume": 30, "welfare": 20, "budget": -40, "buyers": 20, "sellers": 40, "exchange": -40}
    )
    assert [figures(comparison, "auction")[name] for name in ("welfare", "exchange")] == approx([20, 0])
    assert not any(figures(comparison, "auction:no_replication").values())
    assert comparison.agree and "DISAGREE" not in str(comparison)


def test_one_bill_for_both_sides_is_not_split():
    comparison = od.compare(parity("desk"), mechanisms={"vcg": od.Welfare("vcg")})
    assert [figures(comparison, "vcg")[party] for party in ("buyers", "sellers", "both sides")] == approx([0, 20, 20])
    assert comparison.by_account().rows == [("desk", approx(20)), ("forward", approx(20))]


def test_an_uplift_is_the_exchanges_loss():
    book = od.Book("welfare")
    book.buy("X", quantity=6, limit=10)
    book.buy("X", quantity=6, limit=3)
    book.sell("X", quantity=10, limit=5, conditions=[od.AllOrNone()])
    assert figures(od.compare([book]), "welfare") == approx(
        {"volume": 20, "welfare": 22, "budget": -20, "buyers": 42, "sellers": 0, "exchange": -20}
    )


def test_an_options_match_has_its_profit_as_welfare():
    book = od.read_book(DATA / "example_1.json")
    comparison = od.compare(book, ["options", od.OptionsMatch(return_surplus=True)])
    kept, returned = (figures(comparison, label) for label in ("options", "options 2"))
    assert (kept["welfare"], kept["budget"], kept["exchange"]) == approx((0.8, 40.8, 0.8))
    assert (returned["welfare"], returned["exchange"]) == approx((0.8, 0), abs=1e-7)


def test_a_batch_is_valued_in_its_reference_asset():
    book = od.Book("batch", reference="USD")
    book.declare("ETH", bounds=(100, 100))
    book.buy("ETH", against="USD", quantity=2, limit=110)
    book.buy("USD", against="ETH", quantity=200, limit=1 / 80)
    assert figures(od.compare([book]), "batch") == approx(
        {"volume": 400, "welfare": 70, "budget": 0, "buyers": 70, "sellers": 0, "exchange": 0}
    )


def test_many_books_give_means_and_spreads():
    books = [od.generate.auction_book(3, 20, eagerness=0, seed=seed) for seed in range(3)]
    comparison = od.compare(iter(books), ["welfare:no_replication", "welfare"], rules=iter([od.MaxOrders(6)]))
    welfare = [od.clear(book, "welfare", rules=[od.MaxOrders(6)]).welfare for book in books]
    assert comparison.figures["welfare"]["welfare"] == approx((fmean(welfare), stdev(welfare)))
    assert {"welfare sd", "price F"} <= set(comparison.table().columns)


@pytest.mark.parametrize("kind", [od.StagedAuction, od.Welfare])
def test_without_replication_options_are_like_unrelated_assets(kind):
    book = od.generate.auction_book(3, 20, eagerness=0, seed=1)
    plain = od.Book(epsilon=0.001)
    for name, listing in book.listings.items():
        plain.declare(name, bounds=(listing.low or 0, listing.high or 150))
    for order in book.orders.values():
        legs = {leg.label: weight for leg, weight in order.legs}
        plain.place(order.side, legs, quantity=order.quantity, limit=order.limit)
    apart = od.clear(book, kind(replicate=False))
    assert apart.objective == approx(od.clear(plain, kind()).objective)
    assert od.check(book, apart) == []


def test_means_are_over_the_books_that_all_cleared():
    unpriced = parity()
    unpriced.buy(od.Forward("X"), limit=None)
    comparison = od.compare([parity(), unpriced], ["welfare", "welfare:vcg", "batch"])
    assert (comparison.books, figures(comparison, "welfare")["volume"]) == (1, 30)
    for words in ("Left out: 1 of 2", "welfare:vcg failed on 1 of 2", "batch failed on 2 of 2"):
        assert words in str(comparison)


def test_only_runs_of_one_mechanism_can_disagree():
    comparison = od.compare(parity(), ["auction", "auction:no_replication"], formulations=["default", "paper"])
    assert comparison.agree and len(comparison.results) == 4
    assert "DISAGREE" in str(replace(comparison, cases=[("auction", 0)] * 4, runs=comparison.runs[1:3]))


@pytest.mark.parametrize(
    ("book", "how", "message"),
    [
        ([], {}, "no books"),
        ("book.json", {}, "takes a Book"),
        (parity(), {"mechanisms": []}, "no mechanisms"),
        (parity(), {"mechanisms": ["auction", "dutch"]}, "no mechanism"),
        (parity(), {"mechanisms": ["welfare:cheap"]}, "cheap"),
        (parity(), {"mechanisms": ["options:no_replication"]}, "only for auction"),
        (parity(), {"mechanism": "auction", "mechanisms": ["welfare"]}, "not both"),
        ([parity(), od.Book("welfare")], {}, "different mechanisms"),
    ],
)
def test_bad_input_is_refused(book, how, message):
    with pytest.raises(od.InputError, match=message):
        od.compare(book, **how)


def test_labels_are_escaped(tmp_path):
    comparison = od.compare(parity(), {"=<b>": "welfare"})
    comparison.to_csv(tmp_path / "table.csv")
    assert "<b>" not in comparison._repr_html_() and "'=<b>" in (tmp_path / "table.csv").read_text()


def test_the_command(tmp_path):
    table = tmp_path / "table.csv"
    done = run(
        "compare", str(DATA / "auction.yaml"), "--mechanism", "auction,welfare:vcg", "--accounts", "--csv", str(table)
    )
    assert done.returncode == 0 and "Gains by account" in done.stdout
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [(row["pricing"], float(row["welfare"])) for row in rows] == [("uniform", approx(10)), ("vcg", approx(10))]


def test_processes_and_threads_compare_as_one_does():
    books = od.generate.small_books(count=3)
    mechanisms = ["auction", "welfare:vcg"]
    serial = od.compare(books, mechanisms)
    assert str(od.compare(books, mechanisms, jobs=2)) == str(serial)
    with ThreadPoolExecutor(2) as pool:
        assert str(od.compare(books, mechanisms, executor=pool)) == str(serial)
    with pytest.raises(od.InputError, match="cannot send"):
        od.compare(books, [od.Welfare().plus(od.Stage("zero", lambda model: 0))], jobs=2)
