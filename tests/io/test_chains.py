import json
from datetime import date

import pandas
import pytest

from optdsl.io.reader import read, read_book
from optdsl.market.instruments import Call, Put
from optdsl.market.orders import Order
from optdsl.util.errors import InputError

DAY = "2030-01-18"
CALL = "XYZ300118C00095000"
PUT = "XYZ300118P00095000"
UNSIZED = {"C95:bid": (6.5, 1), "C95:ask": (7, 1), "P95:ask": (1.25, 1)}
SIZED = {"C95:bid": (6.5, 1200), "C95:ask": (7, 20), "P95:ask": (1.25, 40)}
PLAIN = f"underlying,expiry,type,strike,bid,ask\nXYZ,{DAY},call,95,6.5,7\nXYZ,{DAY},put,95,0,1.25\n"

LAYOUTS = {
    "plain": PLAIN,
    "cboe with descriptions": (
        "XYZ (XYZ INDEX),100.5,+1,\nDec 03 2029 @ 14:03 ET,\nCalls,Net,Bid,Ask,Vol,Puts,Net,Bid,Ask,Vol,\n"
        "30 Jan 95.00 (XYZ3018A95-E),0,6.5,7,9,30 Jan 95.00 (XYZ3018M95-E),0,0.0,1.25,9,\n"
    ),
    "cboe with symbols": (
        "\nXYZ,100.5\nDec 03 2029 @ 10:55 ET,Bid,100.1,Ask,100.9,Size,2x1\n"
        f"Expiration Date,Calls,Bid,Ask,Strike,Puts,Bid,Ask\nFri Jan 18 2030,{CALL},6.5,7,95.000,{PUT},0,1.25\n"
    ),
    "yfinance": f",contractSymbol,lastTradeDate,strike,bid,ask,volume\n0,{CALL},2029-11-01,95.0,6.5,7,5\n"
    f"1,{PUT},2029-12-03,95.0,,1.25,8\n",
    "optionmetrics": "date,exdate,cp_flag,strike_price,best_bid,best_offer,ticker\n"
    "20291203,20300118,C,95000,6.5,7,XYZ\n20291203,20300118,P,95000,0,1.25,XYZ\n",
    "optionmetrics, divided": "exdate,cp_flag,strike_price,best_bid,best_offer,ticker\n"
    "18JAN2030,C,95,6.5,7,XYZ\n18JAN2030,P,95,0,1.25,XYZ\n",
    "barchart": "Symbol,Exp Date,Strike,Bid,Ask\nXYZ,01/18/30,95.00C,6.5,7\nXYZ,01/18/30,95.00P,N/A,1.25\nThe end\n",
    "historical": "UnderlyingSymbol,OptionRoot,Type,Expiration, DataDate,Strike,Bid,Ask\n"
    f"XYZ,{CALL},call,01/18/2030,12/03/2029,95,6.5,7\nXYZ,{PUT},put,01/18/2030,12/03/2029,95,0,1.25\n",
    "ask first": f"symbol,expiration,strike,call/put, ASK , BID \nxyz,{DAY},95,c,7,6.5\nXYZ,{DAY},95,P,1.25,-\n",
    "prefixed": f"ticker,expiry,put_bid,put_ask,Strike ($),Bid (call),[C_ASK]\nXYZ,{DAY},0,1.25,95,6.5,7\n",
    "puts on the left": f",,Puts,,,Calls\nticker,expiry,bid,ask,strike,bid,ask\nXYZ,{DAY},0,1.25,95,6.5,7\n",
    "side and price": f"symbol,side,price,volume,bid,ask\n{CALL},call,6,3,6.5,7\n{PUT},put,1,3,0,1.25\n",
    "european": "Kurse, Stand heute\n\nUNDERLYING;EXPIRY;TYPE;STRIKE;BID;ASK\n;;;;;\n"
    "XYZ;18.01.2030;CALL;95;6,5;7\n\nXYZ;18.01.2030;Put;95;0;1,250\n",
    "tabs": PLAIN.replace(",", "\t"),
    "declared separator": "sep=:\n" + PLAIN.replace(",", ":"),
    "json lines": "\n".join(
        json.dumps({"symbol": s, "bid": b, "ask": a}) for s, b, a in [(CALL, 6.5, 7), (PUT, 0, 1.25)]
    ),
    "json columns": json.dumps({"symbol": [CALL, PUT], "bid": [6.5, None], "ask": [7, 1.25]}),
    "json by side": json.dumps(
        {
            "symbol": "XYZ",
            "quote": {"bid": 100, "ask": 101},
            DAY: {"calls": [{"strike": 95, "bid": 6.5, "ask": 7}], "puts": [{"strike": 95, "ask": 1.25}]},
        }
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(save, summary, name):
    assert summary(read(save(LAYOUTS[name]))) == {("XYZ", DAY): UNSIZED}


def test_a_chain_is_an_ordinary_book(save):
    path = save(LAYOUTS["cboe with symbols"] + "Fri Jan 18 2030,XYZ300118C00200000,0,0,200,XYZ300118P00200000,0,0\n")
    book = read_book(path)
    assert (book.mechanism, book.terms.quote_date) == ("options", date(2029, 12, 3))
    assert (book.origin.chain, book.origin.file) == (True, str(path))
    assert book.instrument("P200") == Put("XYZ", 200, DAY)
    assert book.buy(Put("XYZ", 200, DAY), limit=1).what == "P200"
    assert book.orders["C95:bid"] == Order("C95:bid", "buy", ((Call("XYZ", 95, DAY), 1),), 1, 6.5)


def test_nse_csv_takes_its_expiry_from_the_name(save, summary):
    text = "CALLS,,PUTS\n,OI,BID QTY,BID,ASK,ASK QTY,STRIKE,BID QTY,BID,ASK,ASK QTY,OI,\n"
    text += ',"1,07,458","1,200",6.50,7.00,20,95.00,-,-,1.25,40,-,\n'
    assert summary(read(save(text, "option-chain-ED-XYZ-18-Jan-2030.csv"))) == {("XYZ", DAY): SIZED}
    assert summary(read(save(text), underlying="XYZ", expiry=DAY)) == {("XYZ", DAY): SIZED}
    assert summary(read(save(text))) == {(None, "None"): SIZED}


def test_nse_json_is_not_read_twice(save, summary):
    common = {"strikePrice": 95, "expiryDate": "18-Jan-2030"}
    call = {**common, "underlying": "XYZ", "bidprice": 6.5, "bidQty": 1200, "askPrice": 7, "askQty": 20}
    data = [{**common, "CE": call, "PE": call | {"bidprice": 0, "bidQty": 0, "askPrice": 1.25, "askQty": 40}}]
    markets = read(save(json.dumps({"records": {"data": data}, "filtered": {"data": data}})))
    assert (summary(markets), markets.skipped) == ({("XYZ", DAY): SIZED}, {})


def test_schwab_expiry_is_the_local_day(summary):
    call = {"symbol": "XYZ_011830C95", "bid": 6.5, "bidSize": 1200, "ask": 7, "askSize": 20, "strikePrice": 95}
    call["expirationDate"] = 1895018400000  # 02:00 UTC on the 19th
    put = call | {"symbol": "XYZ_011830P95", "bid": 0, "ask": 1.25, "askSize": 40}
    document = {"callExpDateMap": {f"{DAY}:46": {"95.0": [call]}}, "putExpDateMap": {f"{DAY}:46": {"95.0": [put]}}}
    assert summary(read(document)) == {("XYZ", DAY): SIZED}


def test_deribit_prices_in_coin_become_dollars(summary):
    row = {"instrument_name": "ETH-18JAN30-2000-C", "bid_price": 0.125, "ask_price": None, "underlying_price": 2200}
    linear = row | {"instrument_name": "SOL_USDC-18JAN30-90-C", "bid_price": 12}
    expected = {("ETH", DAY): {"C2000:bid": (275, 1)}, ("SOL_USDC", DAY): {"C90:bid": (12, 1)}}
    assert summary(read({"jsonrpc": "2.0", "result": [row, linear]})) == expected
    with pytest.raises(InputError, match="underlying_price"):
        read([{name: value for name, value in row.items() if name != "underlying_price"}])


def test_datashop_snapshots(save, summary):
    path = save(
        "underlying_symbol,root,expiration,strike,option_type,bid_size_1545,bid_1545,ask_1545,underlying_bid_1545,"
        f"bid_size_eod,bid_eod,ask_eod\n^XYZ,XYZW,{DAY},95,C,3,6.5,0,100,4,6.75,0\n"
    )
    assert summary(read(path)) == {("XYZW", DAY): {"C95:bid": (6.5, 3)}}
    assert "--snapshot eod" in read(path).notes[0]
    assert summary(read(path, snapshot="EOD", underlying="XYZ")) == {("XYZW", DAY): {"C95:bid": (6.75, 4)}}
    with pytest.raises(InputError, match="1545 and eod"):
        read(path, snapshot="noon")


def test_roots_quote_dates_and_contract_sizes_are_different_markets():
    row = {"symbol": CALL, "date": "2029-12-03", "multiplier": 100, "bid": 0, "ask": 0}
    markets = read(
        [row, row | {"symbol": "XYZ7300118C00095000"}, row | {"date": "2029-12-04"}, row | {"multiplier": 10}]
    )
    assert [book.title for book in markets] == [
        f"XYZ (size 10) {DAY} on 2029-12-03",
        f"XYZ (size 100) {DAY} on 2029-12-03",
        f"XYZ {DAY} on 2029-12-04",
        f"XYZ7 {DAY} on 2029-12-03",
    ]


def test_filters(save):
    path = save(PLAIN + f"XYZ,2030-02-15,call,95,8,9\nABC,{DAY},call,5,1,2\n")
    markets = read(path, underlying="xyz", expiry="18 Jan 2030")
    assert [book.title for book in markets] == [f"XYZ {DAY}"]
    assert markets.skipped == {"options on another underlying": 1, "options with another expiry": 1}
    assert len(read(path, underlying=["ABC", "XYZ"], expiry=[date(2030, 1, 18)])) == 2
    for choices, cause in [
        ({"underlying": "Q"}, "it has ABC, XYZ"),
        ({"expiry": "2031-01-01"}, DAY),
        ({}, "3 markets"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_book(path, **choices)


def test_every_row_left_out_is_counted(save, summary):
    bad = ["call,95,6.5,7", "call,96,#REF!,7", "future,97,1,2", "call,about 98,1,2", "call,99,1,2,5", "put,90,-1,0"]
    text = PLAIN + "".join(f"XYZ,{DAY},{row}\n" for row in bad) + "XYZ,soon,call,95,1,2\n" + PLAIN.partition("\n")[0]
    markets = read(save(text))
    assert summary(markets) == {("XYZ", DAY): UNSIZED}
    assert list(markets.skipped.values()) == [1] * 8
    assert any("line 5, '#REF!'" in note for note in markets.notes)


def test_an_option_listed_twice(summary):
    row = {"symbol": CALL, "bid": 1, "ask": 0}
    both = read([row, row | {"bid": 2}])
    assert summary(both)["XYZ", DAY] == {"C95:bid": (1, 1), "C95:bid#2": (2, 1)}
    assert "more than once" in both.notes[0]
    timed = read([row | {"datetime": "2029-12-03 1:00 PM"}, row | {"bid": 2, "datetime": "2029-12-03 9:30 AM"}])
    assert summary(timed)["XYZ", DAY] == {"C95:bid": (1, 1)}


def test_a_composite_quote_stands_for_each_exchanges(summary):
    markets = read([{"symbol": f"XYZ3018A95{venue}", "bid": bid, "ask": 0} for venue, bid in [("-E", 1), ("", 2)]])
    assert (summary(markets)["XYZ", DAY], list(markets.skipped.values())) == ({"C95:bid": (2, 1)}, [1])


def test_columns_can_be_named(save, summary):
    path = save(PLAIN.replace("type,strike,bid,ask", "Art,Basis,Geld,Brief"))
    with pytest.raises(InputError, match=r"lacks strike.*'Geld'.*--column"):
        read(path)
    columns = {"type": "art", "strike": "Basis", "bid": "Geld", "ask": "6"}
    assert summary(read(path, columns=columns)) == {("XYZ", DAY): UNSIZED}
    with pytest.raises(InputError, match="no column 'Gold'"):
        read(path, columns=columns | {"bid": "Gold"})


@pytest.mark.parametrize(
    ("text", "cause", "choice", "expected"),
    [
        ("type;strike;bid;ask\nC;1.250;1;0", r"line 2.*--decimal", {"decimal": "comma"}, (None, "None", "C1250:bid")),
        ('type,strike,bid,ask\nC,"1,250",1,0', r"line 2.*--decimal", {"decimal": ","}, (None, "None", "C1.25:bid")),
        (
            "expiry,strike,bid,ask\n01/02/2030,5C,1,0",
            "--date-order",
            {"date_order": "dmy"},
            (None, "2030-02-01", "C5:bid"),
        ),
        ("type,strike,bid,ask,bid\nC,5,1,0,0", "--column bid=3", {"columns": {"bid": "3"}}, (None, "None", "C5:bid")),
        ("art,strike,bid,ask\nC,5,1,0", "--column type", {"columns": {"type": "art"}}, (None, "None", "C5:bid")),
    ],
)
def test_an_ambiguous_file_names_the_choice_that_settles_it(save, summary, text, cause, choice, expected):
    with pytest.raises(InputError, match=cause):
        read(save(text))
    assert summary(read(save(text), **choice)) == {expected[:2]: {expected[2]: (1, 1)}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" \n", "empty"),
        ("type,strike,bid,ask\n", "no options"),
        ("type;strike;bid;ask\nC;5;1.5;2,5", "decimal comma, but"),
        (PLAIN.replace("call", '"call'), "line 2: .*never closed"),
        ("<!DOCTYPE html><p>Sign in", "web page"),
        ('{"error": "no such symbol"}', "keys are 'error'"),
    ],
)
def test_what_is_not_a_chain(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read(save(text))


def test_data_frames(save, summary):
    frame = pandas.read_csv(save(PLAIN), parse_dates=["expiry"]).replace(0, float("nan"))
    side_by_side = pandas.read_csv(save(LAYOUTS["cboe with symbols"]), skiprows=3)
    for source in (frame, frame.set_index("strike"), frame.to_dict("records"), frame.to_dict(), side_by_side):
        assert summary(read(source)) == {("XYZ", DAY): UNSIZED}
