"""A settlement in whole units, checked in integer arithmetic with no tolerance."""

from __future__ import annotations

from collections.abc import Iterator

from optdsl.market.book import Book
from optdsl.mechanisms.batch.protocols.contract import Contract
from optdsl.mechanisms.batch.protocols.cow import Cow
from optdsl.mechanisms.batch.protocols.gnosis import Gnosis
from optdsl.mechanisms.batch.protocols.settlement import Settlement


def contract_of(book: Book) -> Contract:
    if book.terms.protocol == "gnosis":
        return Gnosis(book)
    return Cow(book)


def solution_faults(book: Book, settlement: Settlement) -> Iterator[str]:
    """A sentence for each reason why the protocol would refuse a settlement."""
    return (breach.sentence for breach in contract_of(book).breaches(settlement) if breach.rule != "buffer")
