"""A column that matters is used, asked about or warned of; and a chain's first screen can be believed."""

import gzip
import re

import pytest

import optdsl as od
from optdsl.util import limits


def sheet(save, text, **choices):
    book = od.read_book(save(text.replace("|", "\n") + "\n"), **choices)
    return book, [(order.side, order.limit, order.quantity) for order in book.orders.values()]


@pytest.mark.parametrize(
    "text",
    [
        "symbol,side,price,vol|A,buy,10,5|A,sell,9,7",
        "symbol,side,price,amount,shares|A,buy,10,50,5|A,sell,9,63,7",
        "Price (EUR/kWh),Energy (kWh),Side|10,5,buy|9,7,sell",
        "side,price_eur_mwh,quantity_mw|buy,10,5|sell,9,7",
        "ClOrdID,Symbol,Side,OrderQty,Price|1,A,1,5,10|2,A,2,7,9",
        "side,size,price|1,5,10|-1,7,9",
        "Buy qty,Price,Sell qty|5,10,|0,9.5,0|,9,7|Total,,",
        "Type,Price,Qty|Buy,10,5|Sell,9,7",
        "Richtung;Menge;Preis|Kauf;5;10|Verkauf;7;9",
        "Sentido;Cantidad;Precio|C;5;10|V;7;9",
        "方向,数量,价格|买入,5,10|卖出,7,9",
        "side,price,qty,status|buy,10,5,Open|sell,1,99,Cancelled|sell,9,7,new",
        "side,price,qty,remark|buy,10,5,open|sell,1,99,filled|sell,9,7,open",
        "Level,Bid Qty,Bid Price,Ask Price,Ask Qty|1,5,10,9,7",
        "side,qty,bid price,ask price|Buy to Open,5,10,|Sell to Close,7,1,9",
        "side,price,qty,leavesqty|buy,10,8,5|sell,9,7,7",
    ],
)
def test_a_sheet_as_people_write_it(save, text):
    book, orders = sheet(save, text)
    assert orders == [("buy", 10, 5), ("sell", 9, 7)]
    assert not book.origin.warnings


@pytest.mark.parametrize(
    ("text", "warning", "sizes"),
    [
        ("symbol,side,price,lot|A,buy,10,5|A,sell,9,7", "'lot' is read as the quantity", [5, 7]),
        ("symbol,side,price,No of Shares|A,buy,10,5|A,sell,9,7", "read as the quantity", [5, 7]),
        ("symbol,side,price,amount,Stk|A,buy,10,50,5|A,sell,9,63,7", "is the price times 'Stk'", [5, 7]),
        ("symbol,side,price,rank|A,buy,10,5|A,sell,9,7", "each order is for 1.*'rank'", [1, 1]),
        ("symbol,side,price,size,volume|A,buy,10,5,900|A,sell,9,7,800", "not from 'volume'", [5, 7]),
        ("symbol,side,price,qty,hour|A,buy,10,5,1|A,sell,9,7,2", "whatever their 'hour'", [5, 7]),
        ("symbol,side,price,qty,filled|A,buy,10,5,2|A,sell,9,7,0", "'filled' is not 0", [5, 7]),
        ("symbol,side,price,qty,order type|A,buy,10,5,STOP|A,sell,9,7,LMT", "type 'STOP'", [5, 7]),
        ("symbol,side,price,qty,status|A,buy,10,5,held|A,sell,9,7,open", "status 'held'", [5, 7]),
        ("symbol,side,price,qty,expiry|A,buy,10,5,2030-06-20|A,sell,9,7,2030-03-20", "whatever their 'expiry'", [5, 7]),
        ("symbol,side,price,qty,start|A,buy,10,5,08:00|A,sell,9,7,02:00", "whatever their 'start'", [5, 7]),
        ("product,side,price,qty,my ticker|CNC,buy,10,5,A|CNC,sell,9,7,B", "whatever their 'my ticker'", [5, 7]),
        ("side,price,qty,type|buy,10,5,LIMIT_MAKER|sell,9,7,LIMIT", "type 'LIMIT_MAKER'", [5, 7]),
        ("symbol,side,price,qty,canceled_at|A,buy,10,5,12:00|A,sell,9,7,", "'canceled_at' may cancel", [5, 7]),
        ("trader,side,price,qty|Ann,buy,10,5|Total,buy,10,5", "may be a total", [5, 5]),
        ("side,price,qty|buy,$10,5|sell,£9,7", "as if in one currency", [5, 7]),
        ("Price,Demand,Supply|1,3,1|2,2,2|3,1,3", "running totals", [3, 1, 2, 2, 1, 3]),
        ("side,price (EUR/MWh),qty (kWh)|buy,10,5|sell,9,7", "different units", [5, 7]),
    ],
)
def test_a_doubt_reaches_the_result_as_a_warning(save, text, warning, sizes):
    book, orders = sheet(save, text)
    assert [size for _, _, size in orders] == sizes
    (found,) = od.clear(book).warnings
    assert re.search(warning, found)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("symbol,side,price,buy size x,my shares|A,buy,10,5,6", "which column is the quantity"),
        ("symbol,side,price,Amount ($)|A,buy,10,50", "seems to be money"),
        ("name,side,price,qty|A,buy,10,5|A,sell,9,5|B,buy,3,1|B,sell,2,1", "'name' could be it"),
        ("id,side,qty,price,status|1,buy,9,5,new|1,buy,9,5,cancelled", "line 3: order '1' is open in one row"),
        ("Basis X,Bid Qty,Bid Price,Ask Price,Ask Qty|90,5,9,10,7", "As a chain it lacks strike"),
        ("side,price,qty|0,10,5|1,9,7", "side must be buy or sell"),
    ],
)
def test_what_cannot_be_told_is_asked(save, text, cause):
    with pytest.raises(od.InputError, match=cause):
        sheet(save, text)


def test_order_types_and_times_in_force(save):
    text = "side,OrdType,price,qty,TimeInForce|buy,1,0,5,0|buy,1,,5,1|sell,2,9,7,4"
    for spelling in (text, "side,type,price,qty,tif|buy,MARKET,0,5,day|buy,mkt,,5,GTC|sell,LIMIT,9,7,FOK"):
        book, orders = sheet(save, spelling)
        assert orders == [("buy", None, 5), ("buy", None, 5), ("sell", 9, 7)]
        *_, last = book.orders.values()
        assert (last.conditions, last.duration) == ((od.AllOrNone(),), "one_auction")


def test_periods_are_markets_of_their_own_and_stay_in_the_data(save):
    book, _ = sheet(save, "hour,side,price,vol|1,buy,10,5|2,sell,9,7")
    assert [(order.what, dict(order.data)) for order in book.orders.values()] == [
        ("X 1", {"hour": 1, "vol": 5}),
        ("X 2", {"hour": 2, "vol": 7}),
    ]


@pytest.mark.parametrize("top", ["A market;of 2030;day ahead;x||a;b;c;d|", "a;b;c;d|", ""])
def test_columns_by_number_under_a_title_or_none(save, top):
    columns = {"instrument": "1", "side": "2", "quantity": "3", "limit": "4"}
    _, orders = sheet(save, f"{top}H1;buy;5;10|H1;sell;7;9", columns=columns)
    assert orders == [("buy", 10, 5), ("sell", 9, 7)]


def test_what_parts_the_markets_is_read_under_other_headers_too(save):
    book, _ = sheet(
        save,
        "Side,Symbol,Exp,Strike,Type,Price|BUY,A,18 DEC 30,6,CALL,3|SELL,A,16 JAN 30,6,CALL,1",
        expiry="2030-01-16",
    )
    assert len(book.orders) == 1
    book, _ = sheet(save, "tradingsymbol,side,quantity,price,product|A,BUY,1,15,CNC|B,SELL,1,8,CNC")
    assert list(book.listings) == ["A", "B"]
    book, _ = sheet(save, "eventSymbol,bidPrice,askPrice,bidSize,askSize|.XYZ300315C90,9,10,5,7")
    assert book.title == "XYZ 2030-03-15"
    markets = od.read(calls(my_symbol="A") + [{**row, "strike": row["strike"] + 1} for row in calls(my_symbol="B")])
    assert any("looks like a ticker: 'my_symbol'" in note for note in markets.notes)


def test_a_layout_names_tags_and_keeps_flags(save):
    text = "54,38,44,live|1,5,10,true|2,7,9,TRUE|2,1,1,false"
    layout = {"columns": {"side": "54", "quantity": "38", "limit": "44"}, "keep": {"live": True}}
    assert sheet(save, text, layout=layout)[1] == [("buy", 10, 5), ("sell", 9, 7)]
    with pytest.raises(od.InputError, match="keeps no row"):
        sheet(save, text, layout={**layout, "keep": {"live": "yes"}})


def calls(times=1, **more):
    asks = {90: 10.5, 95: 6.5, 100: 4.25, 105: 1.5, 110: 0.5}
    return [
        {"type": "C", "strike": k, "bid": times * (ask - 0.25), "ask": times * ask, **more} for k, ask in asks.items()
    ]


@pytest.mark.parametrize("times", [100, 1e9])
def test_premiums_far_above_the_strikes_are_a_misread(times):
    with pytest.raises(od.InputError, match="different units"):
        od.read(calls(times))


@pytest.mark.parametrize("column", ["symbol", "date"])
def test_markets_of_one_option_are_a_misread(column):
    rows = [row | {column: f"2030-01-{day + 1:02}"} for day, row in enumerate(calls())]
    with pytest.raises(od.InputError, match=f"5 of 5 markets have only one or two options.*'{column}'"):
        od.read(rows)
    assert len(od.read(rows, layout={"ignore": column})) == 1


def test_an_effective_date_is_the_quote_date():
    markets = od.read([*calls(**{"Effective Date": "2030-01-02"}), *calls(2, **{"Effective Date": "2030-01-03"})])
    assert [book.terms.quote_date.day for book in markets] == [2, 3]


def test_the_headline_counts_only_profits_that_can_be_relied_on():
    rows = [row for day in range(1, 11) for row in calls(expiry=f"2030-02-{day:02}")]
    rows[0]["bid"] = rows[0]["ask"]
    rows[5]["bid"] = rows[5]["ask"] + 0.5
    report = str(od.clear_all(od.read([*rows, *calls(100, expiry="2030-03-01")])))
    assert re.match(r"\d+ of 10 markets", report) and "leave out 1 more" in report
    sound = [row for row in rows if row["strike"] < 100]
    report = str(od.clear_all(od.read(sound, trust_quotes=True)))
    assert report.startswith("1 of 10 markets has a match, with a profit of 0.5 in all")
    assert "In 1 of the others, orders can trade at no profit" in report


def test_a_chain_with_no_quotes_says_so():
    assert "no quotes" in od.clear(od.read_book(calls(0))).warnings[0]


def test_symbols_that_end_in_ce_are_european():
    rows = [row | {"symbol": "NIFTY", "code": f"NIFTY30MAR{row['strike']}CE"} for row in calls()]
    assert od.read_book(rows).origin.style == "european"


def test_a_rate_that_no_loan_has_is_not_printed():
    book = od.Book("options", years=0.01)
    book.buy(od.Call("X", 100), limit=50)
    book.buy(od.Put("X", 110), limit=50)
    book.sell(od.Call("X", 110), limit=1)
    book.sell(od.Put("X", 100), limit=1)
    result = od.clear(book)
    assert result.implied_rate < -100 and "implied rate" not in str(result)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"strike,bid,ask\n" + b"1,1,2\n" * 30, "limit of 20 rows"),
        (b"strike,bid,ask\n" + b"1,1,2\n" * 3000, "limit of 100 cells"),
        (b"strike,bid,ask" + b"," * 1000 + b"\n", "limit of 100 cells"),
        (b'{"a": [' + b"{}," * 100 + b"1]}", "limit of 100 values"),
        (b"strike,call_bid,call_ask,put_bid,put_ask\n" + b"1,1,2,1,2\n" * 15, "limit of 20 options"),
    ],
)
def test_an_oversized_file_is_refused_by_counting(save, monkeypatch, content, cause):
    monkeypatch.setattr(limits, "MAX_ROWS", 20)
    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    with pytest.raises(od.InputError, match=cause):
        od.read(save(gzip.compress(content), "big.gz"))


def test_a_long_list_in_a_parquet_cell_is_counted(tmp_path, monkeypatch):
    import pyarrow
    from pyarrow import parquet

    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    parquet.write_table(pyarrow.table({"bid": [1.0], "deep": [list(range(200))]}), tmp_path / "list.parquet")
    with pytest.raises(od.InputError, match="201 values"):
        od.read(tmp_path / "list.parquet")


def driver_order(uid, sells, buys, **more):
    amounts = {"sellAmount": str(100 * 10**18), "buyAmount": str(90 * 10**18)}
    return (
        {"uid": uid, "sellToken": sells, "buyToken": buys, "kind": "sell", "partiallyFillable": True} | amounts | more
    )


def test_a_cow_drivers_batch_has_what_is_left_of_each_order():
    tokens = [{"address": token, "price": str(10**18), "trusted": True} for token in ("0xaa", "0xbb")]
    orders = [
        driver_order("part", "0xaa", "0xbb", executed=str(60 * 10**18), protocolFees=[]),
        driver_order("buy", "0xbb", "0xaa", kind="buy", executed=str(9 * 10**18), protocolFees=[{"volume": {}}]),
        driver_order("done", "0xbb", "0xaa", executed=str(100 * 10**18)),
    ]
    book = od.read_book({"tokens": tokens, "orders": orders})
    assert {id: order.quantity for id, order in book.orders.items()} == {"part": 40 * 10**18, "buy": 81 * 10**18}
    result = od.clear(book)
    assert 0 < result.fills["part"] <= 40e18 and result.score > 0
    assert any("`protocolFees` is set on 1 of the 2 orders" in warning for warning in result.warnings)
