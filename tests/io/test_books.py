import json
from dataclasses import dataclass
from fractions import Fraction
from importlib.resources import files

import jsonschema
import pytest

from optdsl.io.books.models import BookFile
from optdsl.io.books.writer import book_document, book_schema, write_book
from optdsl.io.reader import read, read_book
from optdsl.market.book import Book
from optdsl.market.conditions import AllOrNone, Condition, LeastFill, OneCancelsOther, PositionLimit, WholeLots
from optdsl.market.instruments import Asset, BinaryPut, Call, Cash, Forward, Instrument, Put
from optdsl.market.piecewise import PiecewiseLinear
from optdsl.market.terms import TERMS
from optdsl.util.errors import InputError

ORDER = {"id": "a", "side": "buy", "instrument": "X", "limit": 5}
CALL = {"type": "call", "underlying": "X", "strike": 1}


def document(order=None, instruments=None, **top):
    entry = {key: value for key, value in (ORDER | (order or {})).items() if value is not ...}
    return {"instruments": {"X": {"type": "asset"}, **(instruments or {})}, "orders": [entry], **top}


def product(*legs):
    return {"type": "product", "legs": dict.fromkeys(legs, 1)}


def full_book():
    book = Book("auction", epsilon=1e-7, tick=Fraction(1, 3), arbitrage_free=False, quote_date="2029-12-03")
    book.declare(Forward("X", 0, "2030-01-18"), "1e5", bounds=(None, 150), previous=104.5)
    book.declare(Asset("USD"), "null")
    spread = book.declare(Call("X", 100) - Call("X", 110) / 3, "spread")
    book.buy(2 * spread + Cash(), limit=None, id="010", account="Zoë", duration="one_auction")
    book.sell(Put({"A": 1, "B": 0.1}, 7.5) - 0.1 * BinaryPut("X", 3), limit=-0.1, quantity=2**128 - 1, id="a: b")
    book.buy(PiecewiseLinear("X", [(0, 0), (1, 0.1), (1, 2)], 0.5), limit=Fraction(1, 10), conditions=[AllOrNone()])
    book.buy("A", against="null", limit=1, conditions=[LeastFill(0.25), WholeLots(2)])
    book.buy({"A": 0.5, "B": 0.5}, against={"null": 0.7, "C": 0.3}, value=9, limit=1)
    book.sell("A", limit=1, quantity=0, conditions=[WholeLots(2), WholeLots(3)])
    book.ladder("buy", "A", {10: 1, 9: 3})
    book.require(OneCancelsOther("010", "a: b"))
    book.require(PositionLimit("Zoë", 0, "spread", {"spread": -2}))
    book.require(WholeLots(1))
    book.balances = {"Zoë": {"A": 10**30 + 1}}
    return book


@pytest.mark.parametrize("name", ["book.json", "book.yaml"])
def test_round_trip(tmp_path, name):
    book = full_book()
    write_book(book, tmp_path / name)
    found = read_book(tmp_path / name)
    for part in ("mechanism", "terms", "listings", "orders", "conditions", "balances"):
        assert getattr(found, part) == getattr(book, part)
    assert book_document(found) == book_document(book)
    assert found.origin.file == str(tmp_path / name)


def test_the_shipped_schema_is_current_and_fits_real_books():
    schema = json.loads((files("optdsl") / "schemas" / "book.schema.json").read_text(encoding="utf-8"))
    assert schema == book_schema(), "run python docs/generate.py"
    assert set(TERMS) <= set(BookFile.model_fields)
    validator = jsonschema.Draft202012Validator(schema)
    validator.validate(book_document(full_book()) | {"$schema": "book.schema.json"})
    assert not any(validator.is_valid(document(order)) for order in ({"quantiy": 1}, {"limit": ...}, {"legs": {}}))


def test_yaml_as_people_type_it(save):
    text = "Mechanism: Auction\n$schema: x\ninstruments:\n  X: {Type: ASSET}\norders:\n"
    book = read_book(save(text + "- {id: 7, Side: Buy, instrument: X, limit: '5', All-or-none: yes}", "book.txt"))
    assert (book.mechanism, book.orders["7"].limit, book.orders["7"].conditions) == ("auction", 5, (AllOrNone(),))
    with pytest.raises(InputError, match="order 'a': 'limit' is missing or empty"):
        read(save(text + "- id: a\n  side: buy\n  instrument: X\n  limit:\n"))


@pytest.mark.parametrize("ladder", [[[9, 5], [10, 2]], {"10": 2, "9": 5}])
def test_ladder(ladder):
    book = read_book(document({"limit": ..., "ladder": ladder}))
    assert [(o.id, o.limit, o.quantity) for o in book.orders.values()] == [("a#1", 10, 2), ("a#2", 9, 3)]


def test_options_on_several_expiries_are_several_markets():
    book = Book("options")
    for expiry in ("2030-02-15", "2030-01-18"):
        book.buy(Call("X", 1, expiry), limit=1)
    assert [list(part.orders) for part in read(book_document(book))] == [["b2"], ["b1"]]
    assert read(book_document(book), expiry="2030-01-18").skipped == {"orders with another expiry": 1}
    assert len(read(book_document(book), mechanism="auction")) == 1


@pytest.mark.parametrize(
    ("faulty", "cause"),
    [
        (document(version=2, novelty=1), "version 2.*upgrade"),
        (document(ofset="zero"), "unknown key 'ofset'; did you mean 'offset'"),
        (document(epsilon=-1), "epsilon must be above 0"),
        (document(reference="USD"), "reference: .*'USD' is not declared"),
        (document(orders=[ORDER, ORDER]), "duplicate order id 'a'"),
        (document(orders=[3]), "order number 1: it must be a mapping"),
        (document(orders={"a": ORDER}), "'orders' must be a list"),
        (document(balances={"z": {"X": -1}}), "'z': X is negative"),
        (document(conditions=[{"type": "one_cancels_other", "orders": ["a", "z"]}]), "condition number 1.*'z'"),
        (document(conditions=[{"type": "position_limit", "limit": 1}]), "'account' is missing"),
        (document({"quantiy": 1}), "order 'a': unknown key 'quantiy'"),
        (document({"id": ...}), "order number 1: 'id' is missing"),
        (document({"limit": ...}), "order 'a': 'limit' is missing"),
        (document({"limit": float("nan")}), "order 'a': 'limit' must be a finite number"),
        (document({"limit": True}), "finite number"),
        (document({"limit": 10**400}), "too large"),
        (document({"limit": "1,5"}), "decimal point"),
        (document({"Limit": 6}), "repeated"),
        (document({"quantity": -1}), "order 'a': the quantity is negative"),
        (document({"side": "hold"}), "'buy' or 'sell', not 'hold'"),
        (document({"instrument": "Z"}), "order 'a': the instrument 'Z' is not declared"),
        (document({"legs": {"X": 1}}), "either"),
        (document({"against": "X"}), "order 'a': it trades X against itself"),
        (document({"ladder": [[1, 1]]}), "leave out 'limit'"),
        (document(None, {"C": CALL | {"strike": None}}), "instrument 'C': 'strike' is missing"),
        (document(None, {"C": CALL | {"slope": 1}}), "no use for 'slope'"),
        (document(None, {"C": CALL | {"expiry": "2030-02-30"}}), "instrument 'C': .*not a date"),
        (document(None, {"C": CALL | {"expiry": "01/02/2030"}}), "--date-order"),
        (document(None, {"C": CALL | {"bounds": [2, 1]}}), "wrong way round"),
        (document(None, {"C": CALL | {"bounds": [1, 2, 3]}}), "'bounds' must be a pair"),
        (document(None, {"P": product("Q"), "Q": product("P")}), "P -> Q -> P"),
        (document(None, {"P": product("Z")}), "its leg 'Z'"),
        (document(None, {f"P{n}": product(f"P{n + 1}" if n < 2000 else "X") for n in range(2001)}), "limit of 100"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_names_the_file_the_place_and_the_cause(save, faulty, cause):
    with pytest.raises(InputError, match=rf"book\.json: .*{cause}"):
        read(save(json.dumps(faulty), "book.json"))


def test_what_a_file_cannot_hold_is_refused(tmp_path):
    @dataclass(frozen=True)
    class Novel(Instrument):
        pass

    novel = Book()
    conditioned = Book()
    novel.buy(Novel(), limit=1)
    conditioned.buy("X", limit=1, conditions=[Condition()])
    for book, name, cause in [
        (novel, "a.json", "Novel"),
        (conditioned, "a.json", "Condition"),
        (Book(), "a.csv", "yaml"),
    ]:
        with pytest.raises(InputError, match=cause):
            write_book(book, tmp_path / name)
    assert not list(tmp_path.iterdir())
