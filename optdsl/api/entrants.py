"""The mechanisms of a comparison, each under a label of its own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from optdsl.api.names import mechanism_for
from optdsl.market.book import Book
from optdsl.market.fields import text
from optdsl.mechanisms.auction.mechanism import StagedAuction
from optdsl.mechanisms.welfare.mechanism import Welfare
from optdsl.model.words.mechanism import Mechanism
from optdsl.util.errors import InputError

Choice = Mechanism | str | None
Choices = Mapping[str, Choice] | Iterable[Choice]


class Entrant(NamedTuple):
    label: str
    mechanism: Mechanism
    books: Sequence[Book]


def entrants(books: Sequence[Book], wanted: Choice | Choices) -> list[Entrant]:
    """Two of one name get the labels `auction` and `auction 2`."""
    if isinstance(wanted, Mapping):
        found = [_entrant(books, choice)._replace(label=text(label, "a label")) for label, choice in wanted.items()]
    elif isinstance(wanted, Iterable) and not isinstance(wanted, str):
        found = [_entrant(books, choice) for choice in wanted]
    else:
        found = [_entrant(books, wanted)]
    if not found:
        raise InputError("there are no mechanisms to compare")
    labelled: dict[str, Entrant] = {}
    for entrant in found:
        label = entrant.label
        count = 1
        while label in labelled:
            count += 1
            label = f"{entrant.label} {count}"
        labelled[label] = entrant._replace(label=label)
    return list(labelled.values())


def _entrant(books: Sequence[Book], choice: Choice) -> Entrant:
    if isinstance(choice, str):
        entrant = _from_name(books, choice)
    else:
        mechanism = _one_mechanism(books, choice)
        entrant = Entrant(mechanism.name, mechanism, books)
    mechanism = entrant.mechanism
    if isinstance(mechanism, Welfare) and mechanism.pricing:
        return entrant._replace(label=f"{mechanism.name}:{mechanism.pricing}")
    return entrant


def _from_name(books: Sequence[Book], label: str) -> Entrant:
    """After a name may come a pricing or `no_replication`, each behind a colon."""
    name, *variants = label.split(":")
    mechanism = _one_mechanism(books, name or label)
    for variant in variants:
        if variant != "no_replication":
            books = [book.copy(pricing=variant) for book in books]
        elif isinstance(mechanism, StagedAuction | Welfare):
            mechanism = replace(mechanism, replicate=False)
        else:
            raise InputError(f"{label}: no_replication is only for auction and welfare")
    return Entrant(label, mechanism, books)


def _one_mechanism(books: Sequence[Book], choice: Choice) -> Mechanism:
    mechanism, *others = (mechanism_for(book, choice) for book in books)
    if any(other.name != mechanism.name for other in others):
        raise InputError("the books name different mechanisms: say which to compare")
    return mechanism
