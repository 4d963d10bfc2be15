"""M.2: options on baskets."""

import itertools
import os
import random
import re
import signal

import pyomo.environ as pyo
import pytest
from books import example_3, near, random_options, rebuilt
from oracles import options_profit

import optdsl as od
from optdsl.audit import basket_search
from optdsl.parts.rules.no_loss import baskets, searches

both = pytest.mark.parametrize("formulation", ["default", "paper"])


@pytest.fixture(params=["hull", "clusters", "big-M"])
def exact_search_alone(request, monkeypatch):
    """No proposals, so every row must come from the exact search, in each of its forms."""
    monkeypatch.setattr(baskets.Baskets, "propose", lambda self, run: [])
    if request.param != "hull":
        monkeypatch.setattr(searches, "_MOST_POINTS", 20 if request.param == "clusters" else 0)
        monkeypatch.setattr(basket_search, "_MOST_VERTICES", 1)


@both
def test_the_papers_examples(formulation):
    assert od.clear(example_3(), formulation=formulation).objective == 15
    a, b, c = map(od.Asset, "ABC")
    book = od.Book("options")
    book.buy(od.Call(a + b, 10), limit=6)
    book.buy(od.Call(b + c, 7), limit=6)
    book.sell(od.Call(a + b + c, 7), limit=10)
    book.sell(od.Call(b, 3), limit=2)
    result = od.clear(book, formulation=formulation)
    assert (result.objective, list(result.fills.values())) == (0, [1, 1, 1, 1])
    assert result.binding_states and result.rounds[-1]["exact"]


@both
@pytest.mark.parametrize(("stocks", "seed"), [*itertools.product([2, 3], range(5))])
def test_agrees_with_every_vertex(stocks, seed, formulation):
    book = random_options(seed, stocks, 12)
    free = seed % 2 == 0
    result = od.clear(book, od.OptionsMatch(formulation, offset="free" if free else "zero"))
    assert result.objective == near(options_profit(book, free))
    bounds = [entry["bound"] for entry in result.details.get("rounds", [])]
    assert bounds == sorted(bounds, reverse=True)


@pytest.mark.parametrize("seed", range(3))
def test_the_exact_search_needs_no_help(seed, exact_search_alone):
    book = random_options(seed, 4, 12)
    assert od.clear(book).objective == near(options_profit(book))


@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_one_stock(seed):
    plain = random_options(seed)
    linked = od.Book("options")
    for order in plain.orders.values():
        option = order.legs[0][0]
        linked.place(
            order.side, type(option)({"X": 1, "Y": 2}, option.strike), limit=order.limit, quantity=order.quantity
        )
    assert od.clear(linked).objective == near(od.clear(plain).objective)


def test_lp_climbs_agree_with_the_walk(monkeypatch):
    book = random_options(1, 5, 40)
    walked = od.clear(book).objective
    monkeypatch.setattr(baskets.Baskets, "_climbs_by_lp", lambda self, run: True)
    monkeypatch.setattr(baskets.vertices, "all_vertices", lambda loss: None)
    assert od.clear(book).objective == near(walked)


def smallest_cover(vertices, edges):
    """The fewest vertices that touch every edge."""
    for size in range(len(vertices)):
        for chosen in itertools.combinations(vertices, size):
            if all(set(edge) & set(chosen) for edge in edges):
                return size
    return len(vertices)


def cover_book(vertices, edges, k):
    k1 = 10 * len(edges)
    k2 = 100 * len(edges)
    book = od.Book("options", offset="zero")
    for vertex in vertices:
        # −min(S, 1) for the vertex, and a penalty that keeps its price at most 1.
        book.buy(od.Call({vertex: 2 * k1}, k1), limit=0)
        for option in (od.Call({vertex: k1}, 0), od.Call({vertex: k2}, k2), od.Call(vertex, 0)):
            book.sell(option, limit=0)
    for edge in edges:
        book.buy(od.Call(dict.fromkeys(edge, 1), 0), limit=0)
        book.sell(od.Call(dict.fromkeys(edge, 1), 1), limit=0)
    book.sell((len(edges) - k - 0.5) * od.Cash(), limit=0)
    return book


@pytest.mark.parametrize("seed", range(4))
def test_the_vertex_cover_construction(seed):
    """Theorem 2: filling every order can lose just when the graph has a cover of k vertices."""
    vertices = "ABCD"
    edges = random.Random(seed).sample(list(itertools.combinations(vertices, 2)), 3 + seed % 3)
    smallest = smallest_cover(vertices, edges)
    for k in (smallest - 1, smallest):
        book = cover_book(vertices, edges, k)
        claim = {"fills": dict.fromkeys(book.orders, 1), "offset": 0, "objective": 0}
        assert bool(od.check(book, claim)) == (k == smallest)
        assert (min(od.clear(book).fills.values()) < 1 - 1e-6) == (k == smallest)


@both
@pytest.mark.parametrize(
    ("sold", "held"),
    [
        (od.Call({"A": 1, "B": 1}, 5e6), od.Put({"A": 1, "B": 2}, 10)),
        (od.Call({"A": 1, "B": 1}, 100), od.Call({"A": 1, "B": 0.99999}, 10)),
        (od.Call({"A": 1, "B": -1}, 10), od.Call({"A": 1, "B": -1.00001}, 0)),
    ],
)
def test_a_far_or_narrow_loss_is_found(sold, held, formulation):
    book = od.Book("options")
    book.buy(sold, limit=20, id="b")
    book.sell(held, limit=1, id="s")
    faults = od.check(book, {"fills": {"b": 1, "s": 1}, "offset": 0, "objective": 19})
    prices = {stock: float(price) for stock, price in re.findall(r"(\w) = ([^,]+)", faults[0])}
    assert sold.pays(prices) > held.pays(prices)
    assert od.clear(book, formulation=formulation).objective == near(options_profit(book), 1e-5)


@pytest.mark.parametrize("factor", [1e-3, 1e6])
def test_prices_in_other_units(factor):
    assert od.clear(rebuilt(example_3(), prices=factor)).objective == pytest.approx(15 * factor)


def test_stocks_that_nothing_links_add_up():
    book = example_3()
    book.buy(od.BinaryCall("Z", 10), limit=0.6)
    book.buy(od.BinaryPut("Z", 10), limit=0.6)
    assert od.clear(book).objective == near(15.2)


def test_lots_conditions_and_constraints_hold():
    model = od.build(example_3())
    model.cap = pyo.Constraint(expr=model.orders["s1"].fill <= 0.5)
    halved = example_3()
    halved.amend("s1", quantity=0.5)
    assert od.solve(model).objective == near(options_profit(halved))
    model = od.build(example_3(), od.OptionsMatch(lot=1))
    model.cap = pyo.Constraint(expr=model.orders["s1"].fill <= 0.5)
    assert od.solve(model).objective == 0
    book = example_3()
    book.require(od.OneCancelsOther("b1", "b2"))
    alone = [example_3(), example_3()]
    alone[0].cancel("b1")
    alone[1].cancel("b2")
    assert od.clear(book).objective == near(max(map(options_profit, alone)))


def test_a_basket_is_quoted_from_two_books():
    books = [od.Book("options"), od.Book("options")]
    for book, stock, limit in zip(books, "AB", (3, 4)):
        book.sell(od.Call(stock, 50), limit=limit, quantity=5)
    option = od.Call({"A": 1, "B": 2}, 150)
    assert od.quote(od.combine(*books), option)[option] == (0, 11)


def test_each_round_is_written(tmp_path):
    result = od.clear(example_3(), lp=tmp_path)
    names = {path.name for path in tmp_path.iterdir()}
    last = len(result.rounds)
    assert {"1-profit.lp", "2-volume.lp", "round-001-master.lp", f"round-{last:03}-search-AAPL.lp"} <= names


@pytest.mark.parametrize("stop", ["time", "ctrl-c"])
def test_a_run_that_is_stopped_is_still_safe(stop):
    book = random_options(3, 5, 60)
    if stop == "time":
        result = od.clear(book, time_limit=0)
    else:
        lines = []
        result = od.clear(
            book, progress=lambda line: lines.append(line) or lines[1:] or os.kill(os.getpid(), signal.SIGINT)
        )
        assert result.objective > 0 and result.bound >= od.clear(book).objective - 1e-6
    assert result.status == "feasible"
    assert od.check(book, result.to_dict()) == []


def test_a_binary_among_baskets_is_refused():
    book = example_3()
    book.buy(od.BinaryCall("AAPL", 200), limit=0.5)
    with pytest.raises(od.InputError, match="binary"):
        od.build(book)


def test_generated_books_are_seeded_and_match_only_by_their_noise():
    first, again = (od.generate.basket_book(3, 12, noise=0, restricted=True, seed=5) for _ in range(2))
    assert first.orders == again.orders and len(first.orders) == 12
    assert od.clear(first).objective == 0
    chains = [od.generate.option_chain(name, 6, stale=0.3) for name in "PQ"]
    assert od.clear(od.generate.basket_book(2, 30, noise=0.5, chains=chains)).objective > 0
