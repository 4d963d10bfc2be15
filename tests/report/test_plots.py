"""The pictures draw the right numbers, for any result and any text."""

import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from pytest import approx

import optdsl as od

matplotlib = pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

DATA = Path(__file__).parents[2] / "models" / "data"
PNG = b"\x89PNG"


def cleared(name):
    return od.clear(od.read_book(DATA / name))


def line(figure, label):
    for axes in figure.axes:
        for drawn in axes.lines:
            if drawn.get_label() == label:
                return drawn.get_xydata().T
    raise AssertionError(f"no line is labelled {label!r}")


def steps(figure, label):
    values, edges, _ = next(patch for patch in figure.axes[0].patches if patch.get_label() == label).get_data()
    return lambda price: values[np.searchsorted(edges, price) - 1]


def words(figure):
    return [text.get_text() for text in figure.findobj(matplotlib.text.Text)]


def test_the_payoff_of_example_1_nets_to_its_offset():
    figure = od.plot(cleared("example_1.json"))
    x, sold = line(figure, "sold")
    assert sold == approx(np.maximum(x - 110, 0) + np.maximum(150 - x, 0))
    assert line(figure, "bought")[1] == approx(sold - 40)
    assert line(figure, "sold − bought")[1] == approx(40)
    assert line(figure, "L = 40")[1] == approx(40)


def test_a_binary_jumps_at_its_strike():
    book = od.Book("options")
    book.buy(od.BinaryCall("X", 100), limit=0.6, quantity=10)
    book.sell(od.products.call_spread("X", 90, 100), limit=5)
    x, sold = line(od.plot(od.clear(book)), "sold")
    assert sold == approx(10.0 * (x > 100))
    assert sorted(sold[abs(x - 100) < 1e-9]) == [0, 0, 10]


def test_two_stocks_get_a_heat_map_of_the_surplus():
    image = od.plot(cleared("baskets.json")).axes[1].images[0]
    surplus = image.get_array()
    _, width, _, height = image.get_extent()
    a, m = np.meshgrid(np.linspace(0, width, surplus.shape[1]), np.linspace(0, height, surplus.shape[0]))
    held = (a + 3 * m - 300).clip(0) + (a - 250).clip(0)
    owed = (a + 2 * m - 300).clip(0) + (a + m - 300).clip(0)
    assert np.allclose(surplus, held - owed) and surplus.max() > 0


def test_many_stocks_get_a_slice_and_their_rounds():
    result = od.clear(od.generate.basket_book(4, 40, noise=1 / 8, seed=1))
    assert od.plot(result).axes[1].images[0].get_array().min() > -1e-4
    figure = od.plot(result, "rounds")
    assert list(line(figure, "upper bound")[1]) == [entry["bound"] for entry in result.rounds]
    assert line(figure, "the result")[1] == approx(result.objective)


def test_spreads_are_drawn_from_the_listed_mid():
    book = od.Book("options")
    book.buy(od.Call("X", 100), limit=4)
    book.sell(od.Call("X", 100), limit=8)
    book.buy(od.Call("X", 110), limit=5)
    figure = od.plot(od.quote(book, od.Call("X", 100), od.Put("X", 10), od.Call("Y", 10)))
    listed, best = (bars.get_segments()[0][:, 1] for bars in figure.axes[0].collections)
    assert (*listed, *best) == approx((-2, 2, -1, 2))
    assert "C(Y,10)\n0 to none" in words(figure)


def test_depth_counts_market_orders_and_multiples():
    book = od.Book("auction", epsilon=0.01)
    call = od.Call("X", 100)
    book.declare(call, "C", previous=5)
    book.buy(call, quantity=3, limit=None)
    book.buy(call, quantity=10, limit=6)
    book.sell(2 * call, quantity=4, limit=8)
    book.buy(-call, quantity=5, limit=-5)
    result = od.clear(book)
    for wanted in (None, "C", call):
        figure = od.plot(result, instrument=wanted)
        assert [steps(figure, "demand")(price) for price in (5.9, 6.1)] == [13, 3]
        assert [steps(figure, "supply")(price) for price in (3.9, 4.1, 5.1)] == [0, 8, 13]
        assert line(figure, "bought 13").ravel() == approx([result.prices["C"], 13])


def test_depth_of_a_package_and_of_an_instrument_without_orders():
    result = cleared("auction.yaml")
    assert "clears at 4" in words(od.plot(result, instrument=od.Call("XYZ", 100) - od.Call("XYZ", 110)))
    book = result.book.copy()
    book.cancel("low")
    figure = od.plot(od.clear(book), instrument="C100")
    assert {"bought 10", "sold 10"} <= set(words(figure))
    assert steps(figure, "outright demand")(7.95) == 0


def test_a_put_and_a_forward_imply_supply_of_a_call():
    book = od.Book("welfare")
    call = book.declare(od.Call("X", 100), "C", previous=11)
    book.declare(od.Forward("X"), "F", bounds=(103, 103))
    book.buy(call, quantity=10, limit=12)
    book.sell(od.Put("X", 100), quantity=15, limit=7)
    book.sell("F", quantity=20, limit=103)
    figure = od.plot(od.clear(book), instrument="C")
    assert [steps(figure, "supply")(price) for price in (9.9, 10.1)] == [0, 15]  # 7 + 103 − 100
    assert line(figure, "sold 10").ravel() == approx([10, 10])


@pytest.mark.parametrize("mechanism", ["auction", "welfare"])
def test_with_implied_orders_bought_equals_sold(mechanism):
    result = od.clear(od.generate.auction_book(3, 24, eagerness=0, seed=3), mechanism)
    for name in (*result.book.listings, od.Call("X", 100) - od.Call("X", 105)):
        figure = od.plot(result, instrument=name)
        (price, bought), (_, sold) = (dot.get_xydata()[0] for dot in figure.axes[0].lines[:2])
        assert bought == approx(sold)
        demand, supply = (steps(figure, curve) for curve in ("demand", "supply"))
        assert min(demand(price - 1e-5), supply(price + 1e-5)) >= bought - 1e-6
        if mechanism == "welfare":  # the auction may leave some of an order in the money unfilled
            assert max(demand(price + 1e-5), supply(price - 1e-5)) <= bought + 1e-6


@pytest.mark.parametrize("pricing", ["vcg", "pay_as_bid"])
def test_payments_without_prices_get_supply_and_demand(pricing):
    book = od.Book("welfare", pricing=pricing)
    book.buy("X", quantity=3, limit=9)
    book.sell("X", quantity=5, limit=4)
    assert {"Supply and demand for X", "bought 3", "sold 3"} <= set(words(od.plot(od.clear(book))))


def test_a_comparison_draws_its_figures_and_escapes_its_labels(tmp_path):
    book = od.read_book(DATA / "auction.yaml")
    label = r"$\oops_<$"
    comparison = od.compare(book, {label: "welfare", "vcg": "welfare:vcg", "refused": "options"})
    figure = od.plot(comparison, path=tmp_path / "picture.svg")
    assert {label, "refused (failed)", "Who gains"} <= set(words(figure))
    assert [bar.get_width() for bar in figure.axes[1].patches] == approx([10, 10])
    with pytest.raises(od.InputError, match="one picture"):
        od.plot(comparison, "depth")


def test_depth_of_a_pair_turns_the_opposite_orders_round():
    book = od.Book("batch", reference="USD")
    book.declare("ETH", bounds=(100, 100))
    book.buy("ETH", against="USD", quantity=3, limit=110)
    book.buy("USD", against="ETH", quantity=200, limit=1 / 80)
    book.sell("USD", against="ETH", quantity=100, limit=None)
    result = od.clear(book)
    figure = od.plot(result, "depth")
    assert [steps(figure, "supply")(price) for price in (79, 81)] == approx([0, 2])
    assert [steps(figure, "demand")(price) for price in (109, 111)] == approx([4, 1])
    for wanted in (("USD", "ETH"), "USD"):
        assert {"clears at 0.01", "bought 200"} <= set(words(od.plot(result, instrument=wanted)))


def test_depth_stops_at_an_accounts_funds():
    book = od.Book("batch", reference="USD")
    book.declare("ETH", bounds=(100, 100))
    book.buy("ETH", against="USD", quantity=1000, limit=110, account="buyer")
    book.sell("ETH", against="USD", quantity=1000, limit=90, account="seller")
    book.balances = {"buyer": {"USD": 500}, "seller": {"ETH": 7}}
    figure = od.plot(od.clear(book), "depth")
    assert [steps(figure, curve)(100) for curve in ("demand", "supply")] == approx([5, 7])


def test_a_ring_has_an_arrow_for_each_trade():
    figure = od.plot(cleared("ring.json"))
    assert len(figure.axes[0].patches) == 3
    assert sorted(text.get_text() for text in figure.axes[0].texts) == ["1120"] * 3 + ["EUR", "GBP", "USD"]


def ring_of(names):
    book = od.Book("batch", reference=names[0])
    for name, following in zip(names, [*names[1:], names[0]]):
        book.declare(name, bounds=(1, 1))
        book.buy(name, against=following, limit=2, quantity=10)
    return od.clear(book)


def test_fifty_addresses_fit_and_stay_apart():
    figure = od.plot(ring_of([f"0x{k:040x}" for k in range(50)]))
    figure.draw_without_rendering()
    labels = figure.axes[0].texts
    assert len({label.get_text() for label in labels}) == 50
    for label in labels:
        assert all(figure.bbox.contains(*corner) for corner in label.get_window_extent().corners())


@pytest.mark.parametrize("name", [r"$\oops_<$", "_a\x1b&"])
def test_users_text_is_never_markup(name, tmp_path):
    options = od.Book("options")
    options.buy(od.Call(name, 10), limit=3)
    options.sell(od.Call(name, 9), limit=2)
    baskets = options.copy()
    baskets.buy(od.Call({name: 1, "z": 1}, 30), limit=9)
    baskets.sell(od.Call("z", 20), limit=1)
    batch = ring_of([name, "b", "c"])
    cases = [(od.clear(options), {}), (od.clear(baskets), {}), (od.quote(options), {}), (batch, {})]
    for result, how in [*cases, (batch, {"instrument": name})]:
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            od.plot(result, path=tmp_path / "picture.svg", **how)
        assert name.replace("\x1b", r"\x1b") in "".join(
            ElementTree.parse(tmp_path / "picture.svg").getroot().itertext()
        )


@pytest.mark.parametrize(
    ("make", "kind", "says"),
    [
        (lambda: od.clear(od.Book("options")), None, "No orders match"),
        (lambda: od.quote(od.Book("options")), None, "no quotes"),
        (lambda: od.clear(od.Book("auction")), None, "no orders"),
        (lambda: od.clear(od.Book("batch")), None, "No rings"),
        (lambda: od.clear(od.Book("batch")), "depth", "no orders"),
        (lambda: cleared("baskets.json").but(details={"rounds": []}), "rounds", "No round"),
    ],
)
def test_an_empty_result_says_so(make, kind, says):
    figure = od.plot(make(), kind)
    assert says in figure.get_suptitle() and figure._repr_png_().startswith(PNG)


@pytest.mark.parametrize(("name", "start"), [("a.PNG", PNG), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")])
def test_the_name_picks_the_format(name, start, tmp_path):
    od.plot(cleared("ring.json"), path=tmp_path / name)
    assert [path.read_bytes()[: len(start)] for path in tmp_path.iterdir()] == [start]


@pytest.mark.parametrize(
    ("name", "how", "message"),
    [
        ("ring.json", {"kind": "pie"}, "choose payoff, spreads"),
        ("ring.json", {"kind": "payoff"}, "it has rings and depth"),
        ("example_1.json", {"kind": "rounds"}, "it has payoff"),
        ("ring.json", {"kind": "rings", "instrument": "EUR"}, "only for the depth"),
        ("ring.json", {"instrument": "JPY"}, "no asset 'JPY'"),
        ("ring.json", {"instrument": ("EUR", "EUR")}, "two different assets"),
        ("auction.yaml", {"instrument": "C999"}, "no instrument 'C999'"),
        ("ring.json", {"path": "ring.txt"}, "must end in .png"),
        ("ring.json", {"path": "missing/ring.png"}, "cannot write"),
    ],
)
def test_a_picture_that_cannot_be_drawn_is_refused(name, how, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(od.InputError, match=message):
        od.plot(cleared(name), **how)
    assert list(tmp_path.iterdir()) == []


def test_only_a_result_is_drawn():
    with pytest.raises(od.InputError, match="not of a Book"):
        od.plot(od.Book("options"))


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "optdsl.report.pictures.canvas", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(od.InputError, match="needs matplotlib, the extra `plot`"):
        od.plot(cleared("ring.json"))


def test_matplotlib_loads_late_and_pyplot_is_left_alone():
    script = """
import sys, optdsl as od
plot, result = od.plot, od.clear(od.read_book(sys.argv[1]))
print("matplotlib" in sys.modules)
plot(result)._repr_png_()
import matplotlib.pyplot
print(matplotlib.pyplot.get_fignums())
"""
    done = subprocess.run([sys.executable, "-c", script, DATA / "ring.json"], capture_output=True, text=True)
    assert done.stdout.split() == ["False", "[]"], done.stderr
