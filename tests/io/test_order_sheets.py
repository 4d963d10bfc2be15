import pandas
import pytest

from optdsl.io.reader import read, read_book
from optdsl.market.book import Book
from optdsl.market.conditions import AllOrNone, LeastFill, WholeLots
from optdsl.market.instruments import Call, Put
from optdsl.util.errors import InputError

CLEAN = (
    "id,side,type,underlying,strike,expiry,quantity,limit,account,all_or_none\n"
    "a,buy,call,XYZ,95,2030-01-18,1500,7.25,Zoë,true\n"
    "b,sell,put,XYZ,95.5,2030-01-18,2,market,,false\n"
)
TYPED = (
    "Orders: December\n\nOrder ID;Buy/Sell;Call/Put;Underlying;Strike;Expiry;Qty;Limit Price (€);Trader;AON;Comment\n"
    "a;BUY;C;XYZ;95;18.01.2030;1.500;7,25;Zoë;Yes;urgent\n;;;;\n"
    "b; S ;Put;xyz;95,5;18 Jan 2030;2;MKT;-;no;\nTotal;;;;;;1.502\n"
)


@pytest.mark.parametrize(("text", "encoding"), [(CLEAN, "utf-8"), (TYPED, "cp1252"), (TYPED, "utf-16")])
def test_a_sheet_is_the_book_that_it_spells(save, text, encoding):
    book = Book("options")
    book.buy(Call("XYZ", 95, "2030-01-18"), limit=7.25, quantity=1500, id="a", account="Zoë", conditions=[AllOrNone()])
    book.sell(Put("XYZ", 95.5, "2030-01-18"), limit=None, quantity=2, id="b")
    found = read_book(save(text, encoding=encoding))
    book.amend("a", data={"Comment": "urgent"} if "Comment" in text else None)
    assert (found.mechanism, found.orders, found.listings) == (book.mechanism, book.orders, book.listings)


def test_what_is_left_out_is_reported(save):
    markets = read(save(TYPED))
    assert list(markets.skipped.values()) == [1]
    assert all(any(word in note for note in markets.notes) for word in ("'Comment'", "'xyz' is read as 'XYZ'"))


def test_a_books_own_table_reads_back():
    book = Book("options")
    book.buy(Call("XYZ", 95) - 2 * Call("XYZ", 100.5), limit=-1, conditions=[AllOrNone()])
    book.sell(Put({"A": 1, "B": 2}, 50), limit=3, quantity=4)
    assert read_book(book.to_frame()).orders == book.orders


def test_rows_with_legs_conditions_and_a_paying_asset():
    rows = [
        {"side": "buy", "instrument": "A", "against": "USD", "limit": None, "min_fill": "50%", "lot": 2},
        {"side": "sell", "legs": {"A": 1, "B": 2}, "against": "USD", "limit": 3},
    ]
    book = read_book(rows, reference="USD")
    first, second = book.orders.values()
    assert (book.mechanism, book.terms.reference, second.what) == ("batch", "USD", "A+2*B for USD")
    assert (first.limit, first.conditions) == (None, (LeastFill(0.5), WholeLots(2)))


def test_the_mechanism_can_be_chosen(save):
    assert read_book([{"side": "buy", "instrument": "X", "price": 1}]).mechanism == "auction"
    assert read_book(save(CLEAN), mechanism="Auction").mechanism == "auction"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("7.25", "", "line 2: order 'a': the limit is empty"),
        ("7.25", "7,25", "line 2: the row has more cells"),
        ("1500", "", "quantity is empty"),
        ("1500", "-1", "line 2: order 'a': the quantity is negative"),
        ("1500", "inf", "finite number"),
        ("b,sell", "a,sell", "line 3.*duplicate"),
        ("sell", "hold", "side must be buy or sell"),
        ("call", "", "no type"),
        ("quantity", "quantiy", "unknown column 'quantiy'"),
        ("2030-01-18,2", "soon,2", "'soon' is not a date"),
    ],
)
def test_a_faulty_order_is_an_error(save, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(save(CLEAN.replace(old, new)))


def test_a_gap_in_a_frame_is_not_a_market_order():
    frame = pandas.DataFrame({"side": ["buy", "sell"], "instrument": "X", "limit": [1, None]})
    with pytest.raises(InputError, match="row 2: the limit is empty"):
        read(frame)


@pytest.mark.parametrize("field", ["side", "limit"])
def test_a_needed_column_that_is_named_as_another_is_missed(save, field):
    with pytest.raises(InputError, match=f"no {field} column"):
        read(save("side,instrument,limit\nbuy,X,1\n"), columns={"account": field})
