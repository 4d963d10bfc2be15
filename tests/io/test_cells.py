from datetime import date

import pytest

from optdsl.io.chains.symbols import parse_symbol
from optdsl.io.tables.cells import number
from optdsl.io.tables.dates import find_order, lone_date
from optdsl.util.errors import InputError


@pytest.mark.parametrize(
    ("text", "mark", "value"),
    [
        ("1,07,458", ".", 107458),
        (" $1,200.50 ", ".", 1200.5),
        ("1.200,5 €", ",", 1200.5),
        ("1\u202f200,5", ",", 1200.5),
        ("1'200.5", ".", 1200.5),
        ("(0.5)", ".", -0.5),
        ("−2", ".", -2),
        ("1E-3", ".", 0.001),
        (".5", ".", 0.5),
        (str(2**100), ".", 2**100),
        *((text, ".", None) for text in ("1,5", "1.2.3", "inf", "1e999", "1_0", "5%", "--5", "1 2", "0,125", ".")),
    ],
)
def test_numbers(text, mark, value):
    assert number(text, mark) == value


@pytest.mark.parametrize(
    "cell",
    [
        *("2030-01-18", "2030/1/18", "1/18/2030", "18.01.30", "18-Jan-2030", "18JAN30", "Fri Jan 18 2030"),
        *("January 18th, 2030", "18. Januar 2030", "2030-01-18T16:00:00-05:00", "1/18/30 4:00 PM", "2030年1月18日"),
        *(20300118, 20300118.0, "20300118.0", 47501, 1894968000, 1894968000000, date(2030, 1, 18)),
    ],
)
def test_dates(cell):
    assert lone_date(cell, None, "here") == date(2030, 1, 18)


def test_the_order_of_day_and_month_comes_from_the_whole_column():
    assert find_order(["01/02/2030", "18/01/2030"], str) == "dmy"
    assert find_order(["01/02/2030"], str, [("01/02/2030", date(2030, 1, 2))]) == "mdy"
    with pytest.raises(InputError, match="--date-order"):
        find_order(["01/02/2030"], str)
    with pytest.raises(InputError, match="different orders"):
        find_order(["18/01/2030", "01/18/2030"], str)


@pytest.mark.parametrize(
    "symbol",
    [
        *("XYZ300118P00019500", "XYZ   300118P00019500", "o:xyz300118p00019500", ".XYZ300118P19.5", "XYZ_011830P19.5"),
        *("XYZ-18JAN30-19d5-P", "30 Jan 19.50 (XYZ3018M19.5-E)", "OPTSTKXYZ18-01-2030PE19.50", "XYZ|20300118|19.50P"),
        *("XYZ Jan 18 2030 19.5 Put", "XYZ 01/18/2030 19.50 P"),
    ],
)
def test_symbols(symbol):
    assert parse_symbol(symbol)[:4] == ("XYZ", date(2030, 1, 18), "put", 19.5)
