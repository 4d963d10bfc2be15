"""What a book says of its instruments, and of itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date

from optdsl.market.data import NO_DATA, Data
from optdsl.market.instruments import Instrument
from optdsl.util.tables import cell


@dataclass(frozen=True)
class Listing:
    """An instrument as a book declares it."""

    instrument: Instrument
    low: float | None = None
    """The least that its price may be."""
    high: float | None = None
    """The most that its price may be."""
    previous: float | None = None
    """Its last price."""
    data: Data = NO_DATA
    """Fields of the user's own, for their rules to read."""


@dataclass(frozen=True)
class Denomination:
    """How an asset is shown: under this name, with so many of the book's units to a whole one."""

    name: str
    units: float = 1.0

    def show(self, amount: float) -> str:
        return f"{cell(amount / self.units)} {self.name}"


NATIVE = Denomination("native tokens", 1e18)
"""A blockchain's own coin, counted in wei."""


@dataclass(frozen=True)
class Origin:
    """Where a book came from, and what its reader wants the user to know."""

    file: str | None = None
    underlying: str | None = None
    expiry: date | None = None
    chain: bool = False
    """The orders are quotes from an option chain, which may be stale."""
    style: str | None = None
    """`american` or `european`, where the file tells."""
    skipped: Mapping[str, int] = field(default_factory=dict)
    """How many of the file's rows or orders are not in the book, by reason."""
    notes: tuple[str, ...] = ()
    document: Mapping[str, object] | None = field(default=None, repr=False, compare=False)
    """A token batch as it was read, from which its solution is written."""
    denominations: Mapping[str, Denomination] = field(default_factory=dict, repr=False)
    warnings: tuple[str, ...] = ()
    """What the file may mean, and the book does not. Every result of the book has them too."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """For a table, the column that gave each field."""
    is_doubtful: bool = False
    """The quotes make no sense, so a report's totals leave the market out."""

    def column_lines(self) -> list[str]:
        """A report's line on the columns, if the book is from a table."""
        if not self.columns:
            return []
        sources = ", ".join(f"{name} from {column}" for name, column in self.columns.items())
        return [f"Columns: {sources}."]

    def denomination(self, asset: str) -> Denomination:
        if asset in self.denominations:
            return self.denominations[asset]
        if self.denominations:  # the others are in whole tokens, so say that this one is not
            return Denomination(f"{asset} (units)")
        return Denomination(asset)


def name_in(listings: Mapping[str, Listing], instrument: Instrument) -> str:
    """The name under which an instrument is listed: its own label, or else that of its equal."""
    namesake = listings.get(instrument.label)
    if namesake is not None and namesake.instrument == instrument:
        return instrument.label
    for name, listing in listings.items():
        if listing.instrument == instrument:
            return name
    raise KeyError(f"{instrument} is not listed")
