"""The seeded files that the benchmarks read."""

import csv
from datetime import date, timedelta
from pathlib import Path

import optdsl as od


def chain_file(
    path: Path, markets: int, strikes: int, matching: int, seed: int = 0, share: float | None = None
) -> Path:
    """A chain with this many expiries. The first `matching` of them have stale quotes, and so a match."""
    with path.open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["symbol", "expiry", "type", "strike", "bid", "ask"])
        for k in range(markets):
            stale = (share or 6 / strikes) if k < matching else 0
            book = od.generate.option_chain("X", strikes, spot=2500, stale=stale, seed=1000 * seed + k)
            for name, listing in book.listings.items():
                bid, ask = (getattr(book.orders.get(f"{name}:{side}"), "limit", 0) for side in ("bid", "ask"))
                option = listing.instrument
                rows.writerow(["X", date(2030, 1, 4) + timedelta(weeks=k), option.kind, option.strike, bid, ask])
    return path


def book_file(folder: Path, book: od.Book) -> Path:
    od.write_book(book, path := folder / f"book-{len(list(folder.iterdir()))}.json")
    return path
