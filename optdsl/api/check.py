"""Auditing a result that was saved, or that came from elsewhere."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path

from optdsl.api.names import mechanism_for
from optdsl.api.plan import plan
from optdsl.api.result import Result
from optdsl.api.saved_design import SavedDesign
from optdsl.api.trials import Source
from optdsl.audit.coverage import Faults
from optdsl.io.results import MarketEntry, clearing_of, entries_of
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.terms import TERMS
from optdsl.mechanisms.batch.protocols.audit import solution_faults
from optdsl.mechanisms.batch.protocols.solutions import is_solution, read_solution
from optdsl.model.words.mechanism import Mechanism
from optdsl.optimiser.audit import verdict_on
from optdsl.plugins.registry import find
from optdsl.report.clearing import ReportedClearing
from optdsl.report.results import Results
from optdsl.util.documents import read_document
from optdsl.util.errors import InputError
from optdsl.util.output import PathLike

_Checkable = Clearing | Results[ReportedClearing] | Mapping[str, object] | PathLike
_SHOWN_ORDERS = 5


def check(
    markets: Book | Iterable[Book],
    result: _Checkable,
    mechanism: Mechanism | str | None = None,
) -> Faults:
    """Check a result against its book, without the model.

    It shows that a result is valid and that its figures are true, not that it is the best.

    Args:
        markets: The book, or the books of a file.
        result: A result, a result file or its content, or a solution in a protocol's layout.
        mechanism: The mechanism to hold it to. By default it is the book's, or else the one that the result records.

    Returns:
        A sentence for each way in which the result breaks its rules. The list is empty if the result is valid, and its
        `unchecked` names each figure that could not be confirmed.

    Raises:
        InputError: It is not a result, or it was cleared under a user's rule or pricing that is not at hand.

    Example:
        ```python
        for fault in od.check(book, "result.json"):
            print(fault)
        ```
    """
    books = [markets] if isinstance(markets, Book) else list(markets)
    if isinstance(result, Result) and len(books) == 1 and result.source:
        return _check_in_memory(books[0], result, result.source, mechanism)

    document, source = _document_of(result)
    if not is_solution(document):
        return _check_entries(books, entries_of(document, source), mechanism)
    if len(books) != 1 or not books[0].terms.protocol:
        raise InputError(f"{source}: this is a protocol's solution, so the file to check it against is its batch")
    return Faults(solution_faults(books[0], read_solution(document, books[0], source)))


def _check_in_memory(book: Book, result: Result, source: Source, mechanism: Mechanism | str | None) -> Faults:
    """Such a result still has its very parts."""
    book = _with_terms(book, result.book.terms.given())
    stages = None if mechanism else source.stages
    recipe = plan(book, mechanism_for(book, mechanism or source.mechanism), source.rules, stages)
    fills = {**dict.fromkeys(book.orders, 0.0), **result.fills}
    return verdict_on(result.but(book=recipe.book, fills=fills), recipe)


def _document_of(result: _Checkable) -> tuple[object, str]:
    """A result as its file would have it, and what an error is to call it."""
    if isinstance(result, Results):
        return {"markets": [market.to_dict() for market in result]}, "the result"
    if isinstance(result, Clearing):
        return {"markets": [result.to_dict()]}, "the result"
    if isinstance(result, Mapping):
        return result, "the result"
    return read_document(result), str(result)


def _with_terms(book: Book, terms: Mapping[str, object]) -> Book:
    """A run may set terms that its book leaves open. Those that the book states hold."""
    given = book.terms.given()
    try:
        return book.copy(**{key: value for key, value in terms.items() if key in TERMS and key not in given})
    except InputError as error:
        raise InputError(f"the result's terms: {error}") from None


def _check_entries(books: list[Book], entries: list[MarketEntry], mechanism: Mechanism | str | None) -> Faults:
    if books and not entries:
        return Faults(["the result has no markets"])
    faults = []
    unchecked: list[str] = []
    unmatched = list(books)
    has_several_files = len({book.origin.file for book in books}) > 1
    for number, entry in enumerate(entries, 1):
        book = _book_of(entry, unmatched, has_several_files)
        if book is None:
            market = f"{entry.get('underlying')} {entry.get('expiry')}"
            faults.append(f"market {number} of the result ({market}) is not in the file")
            continue
        unmatched.remove(book)
        verdict = _check_entry(book, entry, mechanism)
        title = f"{book.title}: " if len(books) > 1 else ""
        faults += [title + fault for fault in verdict]
        unchecked += verdict.unchecked
    if unmatched:
        missing = f"{len(unmatched)} of the file's markets, such as {unmatched[0].title}"
        faults.append(f"the result leaves out {missing}; if its run used --underlying or --expiry, give them here too")
    return Faults(faults, unchecked)


def _check_entry(book: Book, entry: MarketEntry, mechanism: Mechanism | str | None) -> Faults:
    if entry.get("status") == "error":
        return Faults([f"it was not cleared: {entry.get('error')}"])
    if mechanism is None and entry.get("plugin"):
        find("mechanism", str(entry.get("mechanism")))  # its error says how to load one
    book = _with_terms(book, entry.get("terms") or {})
    recipe = SavedDesign(entry).recipe(book, mechanism or book.mechanism)
    return verdict_on(clearing_of(entry, recipe.book, recipe.mechanism.name), recipe)


def _book_of(entry: MarketEntry, books: list[Book], has_several_files: bool) -> Book | None:
    """The first book that a result's market may be about."""
    file = Path(str(entry.get("file"))).name
    stated = {**entry, **(entry.get("terms") or {})}
    for book in books:
        origin = book.origin
        if has_several_files and file != Path(str(origin.file)).name:
            continue
        facts = {"underlying": origin.underlying, "expiry": origin.expiry, "quote_date": book.terms.quote_date}
        if all(fact is None or stated.get(key) in (None, str(fact)) for key, fact in facts.items()):
            return book
    return None


def taken_on_trust(markets: Iterable[Book], path: PathLike) -> list[str]:
    """What a result file says of its own rules, which its book does not."""
    document = read_document(path)
    if is_solution(document):
        return []
    terms_in_books: set[str] = set()
    rules_in_books: set[str] = set()
    for book in markets:
        terms_in_books.update(book.terms.given())
        rules_in_books.update(rule.name for rule in book.rules)

    claims: list[str] = []
    for entry in entries_of(document, str(path)):
        claims += _claimed_terms(entry, terms_in_books)
        claims += _claimed_settings(entry, rules_in_books)
        claims += [f"other rows hold order {id}" for id in entry.get("constrained") or ()][:_SHOWN_ORDERS]
        claims += [f"{name} had to give way" for name in entry.get("relaxed") or ()]
    return list(dict.fromkeys(claims))


def _claimed_terms(entry: MarketEntry, known: set[str]) -> list[str]:
    terms = entry.get("terms") or {}
    return [f"{term} = {value}" for term, value in terms.items() if term in TERMS and term not in known]


def _claimed_settings(entry: MarketEntry, known: set[str]) -> list[str]:
    claims = []
    for name, settings in (entry.get("settings") or {}).items():
        if name not in known and isinstance(settings, Mapping):
            claims += [f"{name} has {key} = {value}" for key, value in settings.items() if key != "type"]
    return claims
