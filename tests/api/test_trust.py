"""Properties of all four mechanisms, and the audit's eye for a result that was tampered with."""

import json
import random
from itertools import pairwise

import pytest
from books import SMALL, example_1, near, parity, rebuilt, ring

import optdsl as od

every = pytest.mark.parametrize("mechanism", SMALL)


def saved(result):
    return json.loads(json.dumps(result.to_dict()))


@every
@pytest.mark.parametrize("seed", range(6))
def test_shuffling_renaming_and_rescaling_change_nothing(mechanism, seed):
    book = SMALL[mechanism](seed)
    prices, sizes = random.Random(seed).choices([1e-3, 1, 1e6], k=2)
    twin = rebuilt(book, seed=seed, prices=prices, sizes=sizes, rename=lambda name: name[::-1] + "'")
    result = od.clear(book)
    other = od.clear(twin)
    assert od.check(book, saved(result)) == od.check(twin, saved(other)) == []
    assert other.objective / sizes / (prices if mechanism.startswith("M.") else 1) == near(result.objective)
    if mechanism == "auction":
        assert {name[-2::-1]: price / prices for name, price in other.prices.items()} == near(result.prices)


@pytest.mark.parametrize("mechanism", ["M.1", "M.2"])
@pytest.mark.parametrize("seed", [0, 1, 3])
def test_adding_an_order_never_lowers_the_profit(mechanism, seed):
    book = od.Book("options")
    profits = []
    for order in SMALL[mechanism](seed).orders.values():
        book.add(order)
        profits.append(od.clear(book).objective)
    assert all(later >= earlier - 1e-7 for earlier, later in pairwise(profits)) and profits[-1] > 0


@every
@pytest.mark.parametrize("seed", range(1, 4))
def test_any_figure_that_is_changed_is_caught(mechanism, seed):
    book = SMALL[mechanism](seed)
    honest = saved(od.clear(book))
    traded = list(honest["fills"])
    places = [("objective",), *((key,) for key in ("offset", "volume", "surplus", "premium") if key in honest)]
    places += [("fills", id) for id in traded] + [("trades", 0, key) for key in ("fill", "price", "cash")]
    places += [("prices", name) for name in book.orders[traded[0]].instruments if "prices" in honest]
    for *path, last in places:
        entry = forged = json.loads(json.dumps(honest))
        for key in path:
            entry = entry[key]
        entry[last] += 0.01 + 0.001 * abs(entry[last])
        assert od.check(book, forged), (path, last)


@pytest.mark.parametrize(
    ("book", "claim", "fault"),
    [
        (example_1, {"fills": {"b1": 1}, "offset": 0, "objective": 7.2}, "grows without end with DIS"),
        (example_1, {"fills": {"b2": 1}, "offset": 100, "objective": -61.25}, "loses 50 beyond its offset at DIS = 0"),
        (example_1, {"fills": {"ghost": 1}, "offset": 0, "objective": 0}, "no order ghost"),
        (example_1, {"fills": {"s1": "1"}, "offset": 0, "objective": 0}, "order s1 is filled"),
        (
            lambda: example_1(offset="zero"),
            {"fills": {}, "offset": 1, "objective": -1, "terms": {"offset": "free"}},
            "at zero",
        ),
        (parity, {"fills": {"call": 1}, "prices": {"F": 104.5, "C": 12, "P": 7.5}, "volume": 1}, "C is out of balance"),
        (parity, {"fills": {}, "prices": {"F": 104, "C": 12, "P": 7}, "volume": 0}, "its replica costs 8"),
        (parity, {"fills": {}, "prices": {"F": 104, "C": 12.005, "P": 8.005}, "volume": 0}, "less than epsilon"),
        (
            ring,
            {"fills": dict.fromkeys("abc", 1), "prices": {"A": 13, "B": 13, "USD": 1}, "objective": 39},
            "a trades past",
        ),
        (ring, {"fills": {"a": 1}, "prices": {"A": 10, "B": 10, "USD": 1}, "objective": 10}, "A is out of balance"),
        (ring, {"fills": {}, "prices": {"A": 30, "B": 10, "USD": 1}, "objective": 0}, "outside its bounds"),
    ],
)
def test_a_consistent_forgery_is_caught_by_the_rules(book, claim, fault):
    assert fault in " ".join(od.check(book(), claim))


def test_priority_and_pro_rata_are_audited():
    book = od.Book("auction", epsilon=0.01)
    for id, limit in (("best", 11), ("a", 10), ("b", 10)):
        book.buy("X", limit=limit, quantity=2, id=id)
    book.sell("X", limit=9, quantity=3, id="s")

    def faults(**fills):
        return od.check(book, {"fills": {**fills, "s": 3}, "prices": {"X": 10}, "volume": 6})

    assert faults(best=2, a=0.5, b=0.5) == []
    assert "pro rata" in faults(best=2, a=1)[0] and "not filled in full" in faults(best=1, a=1, b=1)[0]


def test_users_text_stays_text(tmp_path):
    text = "=1+1 <script>[bold]\x1b[2J$"
    book = rebuilt(example_1(), rename=lambda name: text + name)
    result = od.clear(book)
    for shown in (book, result, od.build(book), result.explain(text + "b1"), od.quote(book)):
        assert "<script>" not in shown._repr_html_() and "\x1b" not in str(shown)
    od.write_result(result, tmp_path / "trades.csv")
    assert (tmp_path / "trades.csv").read_text().splitlines()[1].startswith("'=1+1")
    assert list(result.to_frame()["id"]) == list(book.orders)
