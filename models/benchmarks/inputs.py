"""The seeded files that the benchmarks read."""

import csv
from datetime import date, timedelta
from pathlib import Path

import optdsl as od


def chain_file(
    path: Path, markets: int, strikes: int, matching: int, seed: int = 0, share: float | None = None
) -> Path:
    """A chain with this many expiries. The first `matching` of them have stale quotes, and so a match.

    `share` is the share of their options that are stale: by default, about six strikes' worth.
    """
    stale_share = share or 6 / strikes
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["symbol", "expiry", "type", "strike", "bid", "ask"])
        for week in range(markets):
            expiry = date(2030, 1, 4) + timedelta(weeks=week)
            stale = stale_share if week < matching else 0
            book = od.generate.option_chain("X", strikes, spot=2500, stale=stale, seed=1000 * seed + week)
            for name, listing in book.listings.items():
                option = listing.instrument
                bid = _limit(book, f"{name}:bid")
                ask = _limit(book, f"{name}:ask")
                writer.writerow(["X", expiry, option.kind, option.strike, bid, ask])
    return path


def _limit(book: od.Book, id: str) -> float | None:
    """A chain has 0 where there is no quote."""
    if id not in book.orders:
        return 0
    return book.orders[id].limit


def book_file(folder: Path, book: od.Book) -> Path:
    """Write the book under a name that is new to the folder."""
    file_count = len(list(folder.iterdir()))
    path = folder / f"book-{file_count}.json"
    od.write_book(book, path)
    return path
