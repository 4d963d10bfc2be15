import gzip
import io
import math
import sys
import zipfile
from datetime import date

import pytest

from optdsl.io.reader import read, read_book
from optdsl.util import limits
from optdsl.util.errors import InputError

DAY = "2030-01-18"


def chain(spot=200.0, width=12.0, **extra):
    """Sound quotes: smooth, convex and at parity."""
    rows = []
    for strike in range(150, 255, 5):
        call = width * math.log1p(math.exp((spot - strike) / width))
        for kind, value in (("C", call), ("P", call - spot + strike)):
            prices = {"bid": round(value - 0.05, 2), "ask": round(value + 0.05, 2)}
            rows.append({"type": kind, "strike": strike, **prices, **extra})
    return rows


def scaled(rows, factor, *fields):
    return [row | {field: row[field] * factor for field in fields} for row in rows]


def named(rows, form):
    return [{"symbol": form.format(**row), **row} for row in rows]


def text(rows):
    return "\n".join(",".join(map(str, row)) for row in [rows[0], *(row.values() for row in rows)])


def limits_of(source, **choices):
    return {order.id: round(order.limit, 6) for order in read_book(source, **choices).orders.values()}


SOUND = chain()
COIN = scaled(SOUND, 1 / 200, "bid", "ask")
THOUSANDTHS = scaled(SOUND, 1000, "strike")


@pytest.mark.parametrize(
    ("rows", "flag", "choice"),
    [
        (COIN, "about 200.*--coin-price", {"coin_price": 200}),
        (THOUSANDTHS, "--strike-scale", {"strike_scale": 1000}),
        (scaled(SOUND, 100, "bid", "ask"), "different units", None),
        (
            [r | {"bid": r["ask"], "ask": r["bid"]} for r in SOUND],
            "--column",
            {"columns": {"bid": "ask", "ask": "bid"}},
        ),
        ([r | {"type": "P" if r["type"] == "C" else "C"} for r in SOUND], "swapped", None),
        (
            chain(term=DAY) + chain(width=20, term="2030-06-21"),
            "expiry=",
            {"columns": {"expiry": "term"}, "expiry": DAY},
        ),
        (chain(on=DAY) + chain(203, on="2030-01-17"), "--quote-date", {"columns": {"date": "on"}, "quote_date": DAY}),
    ],
)
def test_nonsense_is_refused_with_the_flag_that_settles_it(rows, flag, choice):
    with pytest.raises(InputError, match=flag):
        read(rows)
    assert any("on trust" in note for note in read(rows, trust_quotes=True).notes)
    assert choice is None or limits_of(rows, **choice) == limits_of(SOUND)


@pytest.mark.parametrize(
    "rows",
    [
        [row | {"underlying_price": 200} for row in COIN],
        [row | {"underlying_price": 200} for row in THOUSANDTHS],
        [row | {"underlying_price": 200, "underlying_index": "X"} for row in named(SOUND, "X-18JAN30-{strike}-{type}")],
        named(THOUSANDTHS, "X300118{type}{strike:08}"),
        [row | {"ms_of_day": 1} for row in THOUSANDTHS],
        [{"Тикер": f"X300118{r['type']}{r['strike']}", "Покупка": r["bid"], "Продажа": r["ask"]} for r in SOUND],
        [{"Art": r["type"], "Basispreis": r["strike"], "Geld": r["bid"], "Brief": r["ask"]} for r in SOUND],
    ],
)
def test_what_the_file_explains_is_mended(rows):
    assert limits_of(rows) == limits_of(SOUND)


def test_units_without_boxes():
    assert not read(SOUND[::2]).notes
    assert all("hardly change" in read(rows[::2]).notes[0] for rows in (COIN, THOUSANDTHS))
    assert limits_of([row | {"underlying_price": 200} for row in COIN[::2]]) == limits_of(SOUND[::2])


def test_a_wrong_coin_price_is_refused():
    for rows, price in ((SOUND, 200), (COIN, 20), (COIN, 0)):
        with pytest.raises(InputError, match="--coin-price"):
            read(rows, coin_price=price)


def test_stale_quotes_and_small_crossed_books_pass():
    stale = [row | {"bid": row["bid"] + 9, "ask": row["ask"] + 9} if n % 9 == 0 else row for n, row in enumerate(SOUND)]
    assert not read(stale).notes
    assert not read([row | {"bid": 3, "ask": 2} for row in SOUND[:6]]).notes


def test_one_senseless_market_among_many_is_noted():
    rows = [row for n in range(1, 12) for row in chain(expiry=f"2030-01-{n:02}")]
    markets = read(rows + scaled(chain(expiry=DAY), 9, "bid", "ask"))
    assert "Do not rely" in markets.notes[0] and markets[-1].origin.notes == (markets.notes[0],)


@pytest.mark.parametrize(("before", "after"), [(",", ""), ("7,", ""), ("", ",")])
def test_rows_longer_than_the_header(save, before, after):
    header, *lines = text(SOUND).split("\n")
    assert limits_of(save("\n".join([header, *(before + line + after for line in lines)]))) == limits_of(SOUND)


def test_roots_before_2010_are_joined():
    rows = [row | {"root": f"X{row['strike'] // 50}"} for row in chain(ticker="X", date="2008-01-15")]
    assert read_book(rows).origin.underlying == "X"
    assert len(read([row | {"date": "2012-01-16"} for row in rows])) == 3


@pytest.mark.parametrize(
    ("symbol", "stamp", "day"),
    [
        ("X300118C95", "2030-01-16T01:00:00Z", 15),
        ("X300118C95", 1894755600000, 15),
        ("X300118C95", "2030-01-16T00:00:00Z", 16),
        ("X300118C95", "2030-01-16 01:00", 16),
        ("X-18JAN30-95-C", 1894755600000, 16),
    ],
)
def test_the_quote_date_is_the_exchanges(symbol, stamp, day):
    book = read_book([{"symbol": symbol, "bid": 6, "ask": 7, "timestamp": stamp}])
    assert book.terms.quote_date == date(2030, 1, day)


def test_the_evening_replaces_the_afternoon():
    stamps = {1: "2030-01-16T01:00:00Z", 2: "2030-01-15T20:00:00Z"}
    rows = [{"symbol": "X300118C95", "bid": bid, "ask": 0, "timestamp": at} for bid, at in stamps.items()]
    assert limits_of(rows) == {"C95:bid": 1}


def test_a_quote_date_is_supplied_but_not_invented():
    for source in (SOUND, {"mechanism": "options", "instruments": {}, "orders": []}):
        assert str(read_book(source, quote_date=DAY).terms.quote_date) == DAY
    with pytest.raises(InputError, match="it has 2030-01-02"):
        read(chain(date="2030-01-02"), quote_date=DAY)


def test_unused_columns_are_named():
    notes = read(chain(TopQty=5, Term=DAY)).notes
    assert "a size: 'TopQty'" in notes[0] and "an expiry: 'Term'" in notes[1]


def test_nested_json(summary):
    terms = {"ticker": "O:X300118C00095000", "strike_price": 95, "exercise_style": "american"}
    record = {"details": terms, "last_quote": {"bid": 6, "ask": 7, "bid_size": 2}, "underlying_asset": {"bid": 99}}
    keyed = {"X300118C00095000": {"latestQuote": {"bp": 6, "ap": 7, "bs": 2}}, "X300118P00095000": {}}
    custom = [{"symbol": "X_011830C95", "top": {"buy": 6, "sell": 7, "n": 2}}]
    paths = {"bid": "top.buy", "ask": "top.sell", "bid_size": "top.n"}
    found = read({"results": [record, {"error": "late"}]}), read({"snapshots": keyed}), read(custom, columns=paths)
    for markets in found:
        assert summary(markets) == {("X", DAY): {"C95:bid": (6, 2), "C95:ask": (7, 1)}}
    assert (found[0][0].origin.style, sum(found[0].skipped.values()), len(found[1][0].listings)) == ("american", 1, 2)


def zipped(*names):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, text(SOUND))
    return packed.getvalue()


def test_archives(save, monkeypatch):
    for data in (gzip.compress(text(SOUND).encode()), zipped("a.csv", "__MACOSX/._a.csv")):
        assert limits_of(save(data)) == limits_of(SOUND)
        with pytest.raises(InputError, match="damaged"):
            read(save(data[:90]))
        with monkeypatch.context() as patch, pytest.raises(InputError, match="unpacks to more"):
            patch.setattr(limits, "MAX_BYTES", len(text(SOUND)) - 1)
            read(save(gzip.compress(text(SOUND * 2).encode())))
    with pytest.raises(InputError, match="2 files"):
        read(save(zipped("a.csv", "b.csv")))


def test_parquet(tmp_path, monkeypatch):
    import pyarrow.parquet

    path = tmp_path / "chain.parquet"
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(SOUND), path)
    assert limits_of(path) == limits_of(SOUND)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"optdsl\[parquet\]"):
        read(path)
