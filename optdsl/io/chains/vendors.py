"""What is particular to each vendor's files. The manual's table of layouts is made from these rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from optdsl.io.tables.cells import Cell
from optdsl.io.tables.sheets import key


@dataclass(frozen=True)
class Vendor:
    name: str
    remark: str = ""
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
        "Snapshots keyed by symbol",
        "latestQuote.bp latestQuote.ap",
        {
            "bid": "latestQuote.bp",
            "ask": "latestQuote.ap",
            "bid_size": "latestQuote.bs",
            "ask_size": "latestQuote.as",
            "updated": "latestQuote.t",
        },
    ),
    Vendor(
        "Barchart",
        "A strike may be `19.50C`. The file's name may give the underlying.",
        label=r"^\$?(?P<root>[a-z]+)-options-",
    ),
    Vendor("Bybit", "Tickers", "bid1Price ask1Price", coin=False),
    Vendor("Cboe DataShop", "Two snapshots; `--snapshot` picks one"),
    Vendor(
        "Cboe quote tables",
        "The title gives the quote date. A composite quote replaces those of single exchanges.",
        label=r"(?i)(?P<date>[a-z]{3,9} \d\d?,? +\d{4}) (?:@|at) \d",
    ),
    Vendor(
        "Databento",
        "Export with symbols, and with prices as decimals",
        "bid_px_00 ask_px_00",
        {
            "bid": "bid_px_00",
            "ask": "ask_px_00",
            "bid_size": "bid_sz_00",
            "ask_size": "ask_sz_00",
            "date": "ts_recv ts_event",
        },
    ),
    Vendor("Deribit API", "Each row's `underlying_price` converts the premiums", "instrument_name", coin=True),
    Vendor("Deribit web export", "Needs `--coin-price`", "Instrument IVBid IVAsk", coin=True),
    Vendor(
        "ib_insync",
        "Contracts with their tickers",
        "lastTradeDateOrContractMonth",
        {"expiry": "lastTradeDateOrContractMonth"},
    ),
    Vendor("Nasdaq", "Each row's link gives the root and the expiry", "drillDownURL", {"symbol": "drillDownURL"}),
    Vendor(
        "NSE",
        "CSV or JSON. The CSV's name gives the underlying and the expiry.",
        label=rf"option-chain-[A-Za-z]+-(?P<root>[A-Z][\w&-]*?)-{_DAY}",
    ),
    Vendor("OKX", "Tickers. Needs `--coin-price`.", "instId", {"symbol": "instId", "date": "ts"}, coin=True),
    Vendor(
        "OptionMetrics",
        "Also with WRDS labels",
        "cp_flag strike_price, exdate strike_price, StrikePriceOfTheOptionTimes1000, CCallPPut strike_price",
        {"underlying": "ticker TickerSymbol underlying secid SecurityID", "settlement": "am_set_flag"},
        thousandths=True,
    ),
    Vendor(
        "Polygon",
        "Chain snapshots",
        "details.strike_price",
        {"updated": "last_quote.last_updated", "underlying_price": "underlying_asset.price"},
    ),
    Vendor(
        "Schwab, TD Ameritrade",
        "Nested by expiry and strike, or with symbols like `MSFT_060421P215`",
        "quoteTimeInLong",
        {"updated": "quoteTimeInLong"},
    ),
    Vendor("Tardis", "Premiums in coin or in dollars, as the quotes show", "local_timestamp underlying_index"),
    Vendor("ThetaData", "Version 2", "ms_of_day", {"time": "ms_of_day"}, thousandths=True),
    Vendor(
        "thinkorswim",
        "The title gives the underlying and the quote date",
        "Exp Strike BS AS, Exp Strike BX AX",
        {"bid_size": "BS", "ask_size": "AS"},
        label=r"option quote for (?P<root>\S+) on (?P<date>\d\d?/\d\d?/\d{2,4})",
    ),
    Vendor("Yahoo, yfinance", "Plain or formatted. `contractSymbol` gives the type and the expiry."),
    Vendor(
        "Your own",
        "One option a row, or columns such as `call_bid` and `put_ask`. The file's name may give the expiry.",
        label=rf"(?P<expiry>{_DAY}|(?:(?<=exp[-_ ])|(?<=expiry[-_ ])|(?<=expiration[-_ ]))\d{{4}}-\d\d-\d\d)",
    ),
)


@lru_cache(maxsize=256)
def vendor_of(header: tuple[Cell, ...]) -> Vendor:
    keys = set(map(key, header))
    for vendor in VENDORS:
        if vendor.marks and any(keys.issuperset(map(key, marks.split())) for marks in vendor.marks.split(",")):
            return vendor
    return VENDORS[-1]
