"""A layout reads a file as the same chain or sheet that its plain form is, and a refusal offers one."""

import json
from importlib.resources import files

import jsonschema
import pytest
import yaml

import optdsl as od
from optdsl.io.tables.layouts import layout_schema, load_layout, vendors

QUOTES = [
    ("call", 90, 10.25, 10.5, 10, 12),
    ("call", 100, 4.0, 4.25, 16, 17),
    ("call", 110, 0.5, 0.75, 22, 20),
    ("put", 90, 0.25, 0.5, 11, 13),
    ("put", 100, 4.25, 4.5, 14, 15),
]
FIELDS = ("type", "strike", "bid", "ask", "bid_size", "ask_size")
PLAIN = [{"underlying": "XYZ", "expiry": "2030-03-15", **dict(zip(FIELDS, quote))} for quote in QUOTES]


def orders(markets):
    (book,) = markets
    return {id: (order.limit, order.quantity) for id, order in book.orders.items()}


def table(header, row, separator=","):
    return "\n".join([header, *(separator.join(map(str, row(*quote))) for quote in QUOTES)]) + "\n"


def by_strike(side_of, value_of):
    strikes = {}
    for kind, strike, *prices in QUOTES:
        strikes.setdefault(strike, {"greeks": {"delta": 1}})[side_of[kind]] = value_of(*prices)
    return strikes


def test_the_parts_of_a_symbol_with_words_dates_and_scales(save):
    def row(kind, strike, bid, ask, bid_size, ask_size):
        return f"XYZ/15.03.30/{kind[0] == 'c':d}/{strike}00", 100 * bid, 100 * ask, bid_size, ask_size

    path = save(table("what,b,a,nb,na", row))
    layout = save(
        "columns: {bid: b, ask: 3, bid_size: [missing, nb], ask_size: na}\n"
        "parts: {what: '(?P<root>.+)/(?P<expiry>.+)/(?P<type>.)/(?P<strike>.+)'}\n"
        "words: {call: 1, put: [0]}\ndates: {expiry: '%d.%m.%y'}\nscales: {strike: 100, bid: 100, ask: 100}\n",
        "layout.yaml",
    )
    markets = od.read(path, layout=layout)
    assert orders(markets) == orders(od.read(PLAIN))
    assert markets[0].title == "XYZ 2030-03-15"
    assert "strike from part of 'what'" in str(markets)


def test_json_nested_by_strike_and_side():
    strikes = by_strike({"call": "up", "put": "down"}, lambda bid, ask, b, a: {"book": {"top": [[bid, b], [ask, a]]}})
    document = {"reply": {"name": "XYZ", "chain": {f"{strike}.00": sides for strike, sides in strikes.items()}}}
    layout = {
        "rows": "reply.chain.{strike}.{type}",
        "words": {"call": ["up"], "put": ["down"]},
        "columns": {"underlying": "name", "bid": "book.top.0.0", "bid_size": "book.top.0.1"},
        "constants": {"expiry": "2030-03-15"},
    }
    layout["columns"] |= {"ask": "book.top.1.0", "ask_size": "book.top.1.1"}
    markets = od.read(document, layout=layout)
    assert (orders(markets), markets[0].title) == (orders(od.read(PLAIN)), "XYZ 2030-03-15")


def test_a_table_with_no_header_and_rows_to_leave_out(save):
    text = table("", lambda *quote: (*quote, "day"), ";").lstrip() + "call;90;1;2;3;4;night\n"
    markets = od.read(save(text), layout={"header": [*FIELDS, "session"], "keep": {"session": "day"}})
    assert orders(markets) == orders(od.read(PLAIN))
    assert markets.skipped == {"a row whose session is not day": 1}


def test_a_book_of_bids_and_asks_as_bare_lists():
    depth = {"id": 7, "bids": [["10.5", "3"]], "asks": [["10.25", "2"]], "trades": [["1", "1"]]}
    layout = {"rows": "{side}", "header": ["limit", "quantity"], "ignore": "id", "constants": {"instrument": "ETH"}}
    book = od.read_book(depth, layout=layout)
    assert [(o.side, o.what, o.limit, o.quantity) for o in book.orders.values()] == [
        ("buy", "ETH", 10.5, 3),
        ("sell", "ETH", 10.25, 2),
    ]


def nordic(kind, strike, bid, ask, b, a):
    return f"XYZ0{'C' if kind == 'call' else 'O'}{strike}", "2030-03-15", bid, ask, strike, b, a


def ticker(kind, strike, bid, ask, b, a):
    contract = f"symbol='XYZ', lastTradeDateOrContractMonth='20300315', strike={strike}.0, right='{kind[0].upper()}'"
    return f'"Option(conId=1, {contract})"', bid, b, ask, a


VENDOR_TABLES = {
    "nordic": table("Name;Exp.;Bid;Ask;Strike;Bid Volume;Ask Volume", nordic, ";"),
    "ib_insync": table("contract,bid,bidSize,ask,askSize", ticker),
    "databento": table(
        "bid_px_00,ask_px_00,bid_sz_00,ask_sz_00,symbol",
        lambda k, s, bid, ask, b, a: (int(bid * 1e9), int(ask * 1e9), b, a, f"XYZ   300315{k[0].upper()}{s:05}000"),
    ),
    "taifex": table(
        "契約,到期月份(週別),買賣權,履約價,最後最佳買價,最後最佳賣價,買量,賣量",
        lambda kind, *rest: ("TXO", "203001W4", "買權" if kind == "call" else "賣權", *rest),
    ),
    "on a future": table("symbol,bid,ask,bid_size,ask_size", lambda k, s, *r: (f"cu3003{k[0].upper()}{s:03}", *r)),
    "codes beside the underlying": table(
        "symbol,ativo_alvo,type,strike,bid,ask,bid_size,ask_size", lambda k, s, *r: (f"X{k[0]}{s}", "XYZ3", k, s, *r)
    ),
    "days to expiry": table("expiry,type,strike,bid,ask,bid_size,ask_size", lambda *quote: (59, *quote)),
    "spanish": table(
        "Instrumento,Tamaño,IV Oferta,Oferta,Marca,Demanda,IV Demanda,Tamaño",
        lambda k, s, bid, ask, b, a: (f"XYZ-15MAR30-{s}-{k[0].upper()}", b, 30, bid, 1, ask, 31, a),
    ),
    "spanish, the other way": table(
        "tipo,strike,Demanda,Oferta,bid_size,ask_size",
        lambda *quote: quote,
    ),
    "listing dates": table(
        "instrument_name,expiration_timestamp,creation_timestamp,bid,ask,bid_size,ask_size",
        lambda k, s, *r: (f"XYZ-15MAR30-{s}-{k[0].upper()}", 1899792000000, 1880000000000 + s * 10**8, *r),
    ),
}


@pytest.mark.parametrize("vendor", VENDOR_TABLES)
def test_a_vendors_table(save, vendor):
    assert orders(od.read(save(VENDOR_TABLES[vendor]))) == orders(od.read(PLAIN))


def test_vendors_documents():
    def top(bid, ask, b, a):
        return {"top_bid_price": bid, "top_ask_price": ask, "top_bid_quantity": b, "top_ask_quantity": a}

    def market_data(*prices):
        return {"market_data": dict(zip(("bid_price", "ask_price", "bid_qty", "ask_qty"), prices))}

    dhan = {"data": {"oc": {f"{strike}.000": s for strike, s in by_strike({"call": "ce", "put": "pe"}, top).items()}}}
    sides = by_strike({"call": "call_options", "put": "put_options"}, market_data)
    upstox = {"data": [{"strike_price": strike, "underlying_key": "NSE|XYZ", **s} for strike, s in sides.items()]}
    theta = {
        "header": {"format": ["ms_of_day", *FIELDS[2:]]},
        "response": [
            {"ticks": [[0, *prices]], "contract": {"root": "XYZ", "strike": 1000 * strike, "right": kind[0]}}
            for kind, strike, *prices in QUOTES
        ],
    }
    for document in (dhan, upstox, theta):
        assert orders(od.read(document)) == orders(od.read(PLAIN))


def test_the_built_in_layouts_are_in_the_users_format():
    paths = sorted(path for path in (files("optdsl.io") / "vendors").iterdir())
    assert [load_layout(path) for path in paths] == vendors()
    schema = json.loads((files("optdsl") / "schemas" / "layout.schema.json").read_text())
    assert schema == layout_schema()
    for path in paths:
        jsonschema.validate(yaml.safe_load(path.read_text(encoding="utf-8")), schema)


def draft_for(source):
    with pytest.raises(od.InputError, match="--layout FILE") as refusal:
        od.read(source)
    return yaml.safe_load(str(refusal.value).partition("--layout FILE:")[2])


def test_a_refusal_gives_a_layout_that_needs_only_the_rest(save):
    path = save(table('type,strike,"we: pay\nx",we get,bid_size,ask_size', lambda *quote: quote))
    layout = draft_for(path)
    assert layout == {"columns": {field: field for field in ("type", "strike", "bid_size", "ask_size")}}
    layout["columns"] |= {"bid": 3, "ask": "we get"}
    assert orders(od.read(path, layout=layout)) == orders(od.read(PLAIN))


def test_a_refused_document_gets_the_path_to_its_rows():
    strikes = by_strike({"call": "CE", "put": "PE"}, lambda *prices: dict(zip("wxyz", prices)))
    document = {"reply": {str(strike): sides for strike, sides in strikes.items()}}
    layout = draft_for(document)
    assert layout["rows"] == "reply.{strike}.{type}"
    layout["columns"] |= dict(zip(FIELDS[2:], "wxyz"))
    assert orders(od.read(document, layout=layout)) == orders(od.read(PLAIN))


@pytest.mark.parametrize(
    ("layout", "cause"),
    [
        ({"colums": {}}, "did you mean 'columns'"),
        ({"version": 2}, "version"),
        ({"columns": {"bit": "bid"}}, "no field 'bit'"),
        ({"columns": {"bid": "offer"}}, "no column 'offer'"),
        ({"parts": {"underlying": "(unclosed"}}, "not a regular expression"),
        ({"parts": {"underlying": "[A-Z]+"}}, "names no field"),
        ({"parts": {"underlying": r"(?P<root>\d+)"}}, "fits no cell"),
        ({"scales": {"strike": 0}}, "above 0"),
        ({"words": {"call": ["x"], "put": ["x"]}}, "both call and put"),
        ({"dates": {"expiry": "%d.%m.%Y"}}, "not spelt as"),
        ({"rows": "data"}, "no rows at"),
    ],
)
def test_a_layout_that_is_wrong_or_does_not_fit_is_refused(layout, cause):
    with pytest.raises(od.InputError, match=cause):
        od.read(PLAIN, layout=layout)


def test_a_layout_runs_no_code(save):
    with pytest.raises(od.InputError):
        od.read(PLAIN, layout=save("name: !!python/object/apply:os.getcwd []\n", "layout.yaml"))
