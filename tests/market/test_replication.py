"""Instruments, products and replication."""

import random
import re
from dataclasses import dataclass

import pytest
import sympy
from books import near

import optdsl as od
from optdsl.market.replication import BUILT_IN, Replicator

P = od.products
PRODUCTS = [
    (P.call_spread("X", 90, 110), lambda s: min(max(s - 90, 0), 20)),
    (P.put_spread("X", 90, 110), lambda s: min(max(110 - s, 0), 20)),
    (P.straddle("X", 100), lambda s: abs(s - 100)),
    (P.strangle("X", 90, 110), lambda s: max(abs(s - 100) - 10, 0)),
    (P.risk_reversal("X", 90, 110), lambda s: s - min(max(s, 90), 110)),
    (P.butterfly("X", 90, 100, 110), lambda s: max(10 - abs(s - 100), 0)),
    (P.condor("X", 80, 90, 110, 120), lambda s: min(max(20 - abs(s - 100), 0), 10)),
    (P.call_ladder("X", 90, 100, 110), lambda s: min(max(s - 90, 0), 10, 120 - s)),
    (P.put_ladder("X", 90, 100, 110), lambda s: min(max(110 - s, 0), 10, s - 80)),
    (P.box("X", 90, 110), lambda s: 20),
    (P.inside_range("X", 90, 110), lambda s: 90 < s <= 110),
    (P.outside_range("X", 90, 110), lambda s: not 90 < s <= 110),
    (P.up_and_in_call("X", 100, 120), lambda s: (s - 100) * (s > 120)),
    (P.up_and_out_call("X", 100, 120), lambda s: (s - 100) * (100 < s <= 120)),
    (P.down_and_in_put("X", 100, 80), lambda s: (100 - s) * (s <= 80)),
    (P.down_and_out_put("X", 100, 80), lambda s: (100 - s) * (80 < s < 100)),
    (P.bonus_certificate("X", 100, 80), lambda s: max(s, 100) if s > 80 else s),
    (P.twin_win("X", 100, 80), lambda s: 100 + abs(s - 100) if s > 80 else s),
    (P.discount_certificate("X", 100), lambda s: min(s, 100)),
    (
        od.PiecewiseLinear("X", [(80, 5), (100, 25), (100, 0)], slope=2),
        lambda s: max(s - 75, 5) if s <= 100 else 2 * (s - 100),
    ),
]
GRID = [price / 2 for price in range(0, 300, 5)] + [80.01, 100.01, 120.01]


@dataclass(frozen=True)
class Formula(od.Instrument):
    expression: object

    @property
    def payoff(self):
        return self.expression


def test_every_product_is_listed_here():
    assert {instrument.label.split("(")[0] for instrument, _ in PRODUCTS} >= set(P.__all__)


@pytest.mark.parametrize(("product", "payoff"), PRODUCTS, ids=lambda x: getattr(x, "label", "")[:18])
def test_a_product_and_its_replica_pay_as_described(product, payoff):
    replica = od.Package(Replicator().replica(product.as_legs()))
    assert not any(isinstance(atom, od.Put | od.BinaryPut | od.Package) for atom, _ in replica.legs)
    symbolic = product.payoff
    for price in GRID:
        at = float(symbolic.subs(od.price_of("X"), price))
        assert [product.pays({"X": price}), replica.pays({"X": price}), at] == near([float(payoff(price))] * 3)


@pytest.mark.parametrize("underlying", ["X", {"X": 2}, {"X": -1}, {"X": 2, "Y": 1}, {"X": -1, "Y": 2}])
def test_sympy_proves_the_built_in_rules(underlying):
    proved = 0
    for kind in (od.Call, od.Put, od.Forward, od.BinaryCall, od.BinaryPut):
        for strike in (-10, 0, 10):
            for rule in BUILT_IN:
                instrument = kind(underlying, strike)
                if rule.step(instrument) is not None:
                    rule.prove(instrument)
                    proved += 1
    assert proved >= 9


@pytest.mark.parametrize(
    ("instrument", "replica"),
    [
        (od.Put("X", 100), od.Call("X", 100) - od.Forward("X") + 99),
        (od.Call("X", 100), od.Call("X", 100.001)),
        (od.BinaryCall("X", 100), od.BinaryPut({"X": -1}, -100)),
        (od.Call({"X": 1, "Y": 1}, 20), od.Call("X", 10) + od.Call("Y", 10)),
    ],
)
def test_a_false_rule_is_refused_with_a_price(instrument, replica):
    with pytest.raises(od.InputError, match="is false") as refusal:
        od.Replication(instrument, replica)
    prices = {name: float(price) for name, price in re.findall(r"\b([XY]) = ([\d.]+)", str(refusal.value))}
    assert instrument.pays(prices) != replica.pays(prices)


def test_a_cycle_is_an_error_unless_an_atom_ends_it():
    call = od.Call("X", 100)
    put = od.Put("X", 100)
    book = od.Book("auction")
    book.buy(call, limit=5)
    reverse = od.Replication(call, put + od.Forward("X") - 100)
    with pytest.raises(od.InputError, match="cycle"):
        od.build(book, od.StagedAuction(replications=[reverse]))
    result = od.clear(book, od.StagedAuction(replications=[reverse, od.Replication(put, put)]))
    assert sorted(result.atoms) == ["F(X,0)", "P(X,100)"]


def test_atoms_must_be_independent():
    put = od.Put("X", 100)
    book = od.Book("auction")
    book.buy(put + od.Call("X", 100) + od.Forward("X"), limit=5)
    with pytest.raises(od.InputError, match="not independent"):
        od.build(book, od.StagedAuction(replications=[od.Replication(put, put)]))


def test_an_endless_replication_is_stopped():
    class Onward(od.Replication):
        def step(self, instrument):
            if isinstance(instrument, od.Package):
                return instrument.named(instrument.label + "+")
            return None

    book = od.Book("auction")
    book.buy((2 * od.Cash()).named("p"), limit=1)
    with pytest.raises(od.InputError, match="100 steps deep"):
        od.build(book, od.StagedAuction(replications=[Onward()]))


@pytest.mark.parametrize("seed", range(6))
def test_any_piecewise_linear_formula_is_derived(seed):
    draw = random.Random(seed)
    s = od.price_of("X")
    a, b, c = (draw.randrange(10, 130, 10) for _ in range(3))
    payoff = sympy.Min(sympy.Abs(s - a), sympy.Max(b - s / 2, 7)) + sympy.Piecewise((0.1 * s, s >= c), (3, True))
    for price in GRID:
        assert Formula(payoff).pays({"X": price}) == near(float(payoff.subs(s, price)))


def test_a_curved_payoff_is_refused():
    with pytest.raises(od.InputError, match="not piecewise linear"):
        Formula(od.price_of("X") ** 2).elements()


def test_a_users_instrument_trades_in_both_mechanisms():
    capped = Formula(sympy.Min(od.price_of("X"), 100), name="capped")
    book = od.Book()
    book.buy(capped, limit=92)
    book.sell(od.Forward("X"), limit=100)
    book.buy(od.Call("X", 100), limit=9)
    assert od.clear(book, "auction").volume == 3
    assert od.clear(book, "options").objective == 1


def test_expiries_are_separate_atoms():
    book = od.Book("auction")
    book.buy(od.Call("X", 100, "2030-01-18"), limit=9)
    book.sell(od.Call("X", 100, "2029-01-19"), limit=5)
    assert od.clear(book).volume == 0


def test_a_name_is_never_parsed(tmp_path):
    name = f"__import__('pathlib').Path({str(tmp_path / 'ran')!r}).touch()"
    assert od.Call(name, 1).payoff.free_symbols == {od.price_of(name)}
    assert not list(tmp_path.iterdir())


def test_none_is_not_a_replication():
    with pytest.raises(od.InputError, match="None is not a Replication"):
        od.replication_blocks(od.Book(), [None])
