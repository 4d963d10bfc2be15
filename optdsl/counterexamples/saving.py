"""A counterexample as a book that can be saved, and cleared by itself."""

from __future__ import annotations

from dataclasses import fields, is_dataclass, replace

from optdsl.market.book import Book
from optdsl.market.terms import TERMS
from optdsl.model.words.mechanism import Mechanism
from optdsl.plugins.settings import mechanism_entry
from optdsl.util.errors import InputError


def as_counterexample(book: Book, mechanism: Mechanism) -> Book:
    """The book names the mechanism if a file can. `Welfare("vcg")` becomes `welfare`, with the term `pricing`."""
    plain, terms = _without_terms(mechanism, book)
    try:
        name = mechanism_entry(plain)
    except InputError:
        name = None
        terms = {}
    named = book.copy(**terms)
    named.mechanism = name
    return named


def _without_terms(mechanism: Mechanism, book: Book) -> tuple[Mechanism, dict[str, object]]:
    """The mechanism less those of its settings that only replace a book's terms, and those terms."""
    if not is_dataclass(mechanism):
        return mechanism, {}
    prepared = mechanism.prepare(book.copy()).terms
    terms = {}
    for setting in fields(mechanism):
        is_a_term = setting.name in TERMS and setting.default is None
        if is_a_term and getattr(mechanism, setting.name) == getattr(prepared, setting.name):
            terms[setting.name] = getattr(prepared, setting.name)
    return replace(mechanism, **dict.fromkeys(terms)), terms
