import re
import zipfile
from datetime import datetime

import pytest

from optdsl.io.reader import read, read_book
from optdsl.util import limits
from optdsl.util.errors import InputError

QUOTES = [["Type", "Strike", "Expiry", "Bid", "Ask"], ["Call", 95, datetime(2030, 1, 18), 6.5, None]]


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            archive.writestr(name, change(data))
    return path


def test_wrds_labels_with_wrong_dimensions(workbook, summary):
    header = [
        *("The Date of this Price", "Expiration Date of the Option", "C=Call, P=Put"),
        *("Strike Price of the Option Times 1000", "Highest Closing Bid Across All Exchanges"),
        *("Lowest  Closing Ask Across All Exchanges", "Ticker Symbol", "Ticker Symbol", "(A)merican, (E)uropean, or ?"),
    ]
    path = workbook({"WRDS": [header, [20291203.0, 20300118.0, "P", 97500.0, 1.5, 1.75, "XYZ", "XYZ", "A"]]})
    markets = read(rewrite(path, lambda data: re.sub(rb'<dimension ref="[^"]*"', b'<dimension ref="A1"', data)))
    assert summary(markets) == {("XYZ", "2030-01-18"): {"P97.5:bid": (1.5, 1), "P97.5:ask": (1.75, 1)}}
    assert (markets[0].origin.style, str(markets[0].terms.quote_date)) == ("american", "2029-12-03")


def test_the_sheet_with_data_is_found(workbook, summary):
    path = workbook({"Notes": [["Read me"]], "Empty": [], "Data": [["Quotes"], [], *QUOTES]})
    assert summary(read(path)) == {(None, "2030-01-18"): {"C95:bid": (6.5, 1)}}


def test_several_sheets_need_a_choice(workbook):
    path = workbook({"Quotes": QUOTES, "Orders": [[], ["side", "instrument", "limit"], ["hold", "X", 1]]})
    assert len(read_book(path, sheet="quotes").orders) == 1
    for sheet, cause in [
        (None, "'Quotes', 'Orders'.*--sheet"),
        (2, "'Orders', row 3: the side"),
        ("Z", "no sheet 'Z'"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(path, sheet=sheet)


def test_a_far_cell_is_refused_before_the_sheet_is_filled(workbook):
    path = rewrite(workbook({"Data": QUOTES}), lambda data: data.replace(b'r="D2"', b'r="XFD1048576"'))
    with pytest.raises(InputError, match="1,048,576 rows by 16,384 columns"):
        read(path)


def test_unpacked_size_counts_each_use_of_shared_text(workbook, monkeypatch):
    path = workbook({"Data": [*QUOTES, *[["x" * 30_000]] * 20]})
    for limit in (200_000, 1000):
        monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", limit)
        with pytest.raises(InputError, match="unpacks to more than"):
            read(path)


def test_damage(workbook, save):
    for data in (workbook({"Data": QUOTES}).read_bytes()[:500], b"\xd0\xcf\x11\xe0 and no more"):
        with pytest.raises(InputError, match="damaged"):
            read(save(data, "cut.xlsx"))
