"""Fields of a user's own, on orders and instruments."""

import csv
import json
import pickle
from datetime import date

import pytest

import optdsl as od
from optdsl.io.results import result_text
from optdsl.market.clearing import Trade

DATA = {"hour": 3, "Zone": "=north", "path": [1, {"a": None}], "code": "007", "firm": True, "day": "2030-01-18"}


def power():
    book = od.Book("auction")
    book.declare("X", bounds=(0, 20), data={"unit": "MWh"})
    book.buy("X", limit=12, quantity=10, id="b", data=DATA)
    book.sell("X", limit=8, quantity=4, id="s")
    return book


def test_an_order_with_data_is_still_a_value():
    order = power().orders["b"]
    assert order.data == DATA and order.data["hour"] == 3 and order.data.get("absent") is None
    assert len({order, pickle.loads(pickle.dumps(order))}) == 1
    with pytest.raises(od.InputError, match="no 'absent' in its data"):
        order.data["absent"]
    assert Trade("a", None, "buy", "X", 1, 2, 3, -3, 0).data == {}


@pytest.mark.parametrize("data", [3, {1: 2}, {"a": float("nan")}, {"a": date(2030, 1, 1)}, {"a": [{1}]}])
def test_what_a_file_cannot_hold_is_refused(data):
    with pytest.raises(od.InputError, match="order 'a': data"):
        od.Book().buy("X", limit=1, id="a", data=data)


@pytest.mark.parametrize("name", ["book.json", "book.yaml"])
def test_data_lasts_through_files_and_auctions(tmp_path, name):
    book = power()
    book.ladder("buy", "X", {2: 1, 1: 2}, id="l", data={"hour": 4})
    book.amend("l#1", data={"hour": 5})
    od.write_book(od.clear(book).next_book(), tmp_path / name)
    found = od.read_book(tmp_path / name)
    assert [order.data for order in found.orders.values()] == [DATA, {"hour": 5}, {"hour": 4}]
    assert found.listings["X"].data == {"unit": "MWh"}


def test_trades_carry_data(tmp_path):
    other = power()
    other.amend("b", data={"desk": "a"})
    od.write_result(od.clear_all([power(), other]), tmp_path / "out.csv")
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [(row["data.Zone"], row["data.desk"]) for row in rows] == [("'=north", ""), ("", ""), ("", "a"), ("", "")]
    result = od.clear(power())
    assert "data.hour" in str(result)
    saved = json.loads(result_text(result))
    assert saved["markets"][0]["trades"][0]["data"] == DATA and not od.check(power(), saved)
    saved["markets"][0]["trades"][0]["data"]["hour"] = 4
    assert od.check(power(), saved)


def test_a_sheet_keeps_its_other_columns(tmp_path):
    head = "side;instrument;limit;hour;zone;code;data.limit"
    sheet = tmp_path / "orders.csv"
    sheet.write_text(f"{head}\nbuy;X;5,5;3;NA;007;1,5\nsell;X;4;;EU;8;2\nTotal;;;all\n")
    book = od.read_book(sheet)
    first, second = (order.data for order in book.orders.values())
    assert first == {"hour": 3, "zone": "NA", "code": "007", "limit": 1.5}
    assert second == {"zone": "EU", "code": "8", "limit": 2}
    assert "'code' is read as text" in book.origin.notes[0]
    assert "reads: 'hour', 'zone', 'code'." in book.origin.notes[1]
    row = {"side": "buy", "instrument": "X", "limit": 1}
    assert od.read_book([row | {"data": DATA}]).orders["b1"].data == DATA
    assert od.read_book([row | {"firm": "FALSE"}]).orders["b1"].data["firm"] is False
    with pytest.raises(od.InputError, match="unknown column 'quantiy'"):
        od.read_book([row | {"quantiy": 2}])
