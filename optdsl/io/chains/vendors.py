"""What is particular to each vendor's files. The manual's table of layouts is made from these rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from optdsl.io.tables.cells import Cell
from optdsl.io.tables.headers import key


@dataclass(frozen=True)
class Vendor:
    """The layout of one source of chains."""

    name: str
    remark: str = ""
    """What the manual says of it."""
    marks: str = ""
    """Headers that, all together, tell this vendor's table. Commas part the alternatives."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """Its own headers for each field, the best first. They outrank the common ones."""
    thousandths: bool = False
    """Strikes are written times 1000, unless a user has divided them."""
    coin: bool | None = None
    """Whether small premiums are in coin, where the quotes leave it open."""
    label: str = ""
    """A pattern for the `root`, `expiry` or `date` in a title or the file's name. It needs no marks."""


_DAY = r"\d{1,2}-[A-Za-z]{3}-\d{4}"
VENDORS = (
    Vendor(
        "Alpaca",
        remark="Snapshots keyed by symbol",
        marks="latestQuote.bp latestQuote.ap",
        columns={
            "bid": "latestQuote.bp",
            "ask": "latestQuote.ap",
            "bid_size": "latestQuote.bs",
            "ask_size": "latestQuote.as",
            "updated": "latestQuote.t",
        },
    ),
    Vendor(
        "Barchart",
        remark="A strike may be `19.50C`. The file's name may give the underlying.",
        label=r"^\$?(?P<root>[a-z]+)-options-",
    ),
    Vendor("Bybit", remark="Tickers", marks="bid1Price ask1Price", coin=False),
    Vendor("Cboe DataShop", remark="Two snapshots; `--snapshot` picks one"),
    Vendor(
        "Cboe quote tables",
        remark="The title gives the quote date. A composite quote replaces those of single exchanges.",
        label=r"(?i)(?P<date>[a-z]{3,9} \d\d?,? +\d{4}) (?:@|at) \d",
    ),
    Vendor(
        "Databento",
        remark="Export with symbols, and with prices as decimals",
        marks="bid_px_00 ask_px_00",
        columns={
            "bid": "bid_px_00",
            "ask": "ask_px_00",
            "bid_size": "bid_sz_00",
            "ask_size": "ask_sz_00",
            "date": "ts_recv ts_event",
        },
    ),
    Vendor(
        "Deribit API", remark="Each row's `underlying_price` converts the premiums", marks="instrument_name", coin=True
    ),
    Vendor("Deribit web export", remark="Needs `--coin-price`", marks="Instrument IVBid IVAsk", coin=True),
    Vendor(
        "ib_insync",
        remark="Contracts with their tickers",
        marks="lastTradeDateOrContractMonth",
        columns={"expiry": "lastTradeDateOrContractMonth"},
    ),
    Vendor(
        "Nasdaq",
        remark="Each row's link gives the root and the expiry",
        marks="drillDownURL",
        columns={"symbol": "drillDownURL"},
    ),
    Vendor(
        "NSE",
        remark="CSV or JSON. The CSV's name gives the underlying and the expiry.",
        label=rf"option-chain-[A-Za-z]+-(?P<root>[A-Z][\w&-]*?)-{_DAY}",
    ),
    Vendor(
        "OKX",
        remark="Tickers. Needs `--coin-price`.",
        marks="instId",
        columns={"symbol": "instId", "date": "ts"},
        coin=True,
    ),
    Vendor(
        "OptionMetrics",
        remark="Also with WRDS labels",
        marks="cp_flag strike_price, exdate strike_price, StrikePriceOfTheOptionTimes1000, CCallPPut strike_price",
        columns={"underlying": "ticker TickerSymbol underlying secid SecurityID", "settlement": "am_set_flag"},
        thousandths=True,
    ),
    Vendor(
        "Polygon",
        remark="Chain snapshots",
        marks="details.strike_price",
        columns={"updated": "last_quote.last_updated", "underlying_price": "underlying_asset.price"},
    ),
    Vendor(
        "Schwab, TD Ameritrade",
        remark="Nested by expiry and strike, or with symbols like `MSFT_060421P215`",
        marks="quoteTimeInLong",
        columns={"updated": "quoteTimeInLong"},
    ),
    Vendor(
        "Tardis", remark="Premiums in coin or in dollars, as the quotes show", marks="local_timestamp underlying_index"
    ),
    Vendor("ThetaData", remark="Version 2", marks="ms_of_day", columns={"time": "ms_of_day"}, thousandths=True),
    Vendor(
        "thinkorswim",
        remark="The title gives the underlying and the quote date",
        marks="Exp Strike BS AS, Exp Strike BX AX",
        columns={"bid_size": "BS", "ask_size": "AS"},
        label=r"option quote for (?P<root>\S+) on (?P<date>\d\d?/\d\d?/\d{2,4})",
    ),
    Vendor("Yahoo, yfinance", remark="Plain or formatted. `contractSymbol` gives the type and the expiry."),
    Vendor(
        "Your own",
        remark="One option a row, or columns such as `call_bid` and `put_ask`. The file's name may give the expiry.",
        label=rf"(?P<expiry>{_DAY}|(?:(?<=exp[-_ ])|(?<=expiry[-_ ])|(?<=expiration[-_ ]))\d{{4}}-\d\d-\d\d)",
    ),
)


@lru_cache(maxsize=256)
def vendor_of(header: tuple[Cell, ...]) -> Vendor:
    """The vendor whose marks are in this header, or else the last, which stands for anybody's own table."""
    keys = set(map(key, header))
    for vendor in VENDORS:
        if not vendor.marks:
            continue
        for marks in vendor.marks.split(","):
            if keys.issuperset(map(key, marks.split())):
                return vendor
    return VENDORS[-1]
