"""Seeded books for experiments, tests and benchmarks. The same arguments always give the same book."""

from optdsl.generators.auctions import auction_book
from optdsl.generators.batches import batch_book
from optdsl.generators.days import power_day
from optdsl.generators.options import basket_book, option_chain
from optdsl.generators.small import small_books

__all__ = ["auction_book", "basket_book", "batch_book", "option_chain", "power_day", "small_books"]
