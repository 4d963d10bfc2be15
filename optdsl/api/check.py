"""Auditing a result that was saved, or that came from elsewhere."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Literal

from optdsl.api.names import is_known, mechanism_for, part_named
from optdsl.api.plan import parts_of, plan, pricing_of
from optdsl.api.records import records_in
from optdsl.api.result import Result
from optdsl.audit.coverage import Faults
from optdsl.io.results import MarketEntry, clearing_of, entries_of
from optdsl.market.book import Book, Named
from optdsl.market.clearing import Clearing
from optdsl.market.terms import TERMS
from optdsl.mechanisms.batch.protocols.audit import solution_faults
from optdsl.mechanisms.batch.protocols.solutions import is_solution, read_solution
from optdsl.model.builder.recipe import Recipe
from optdsl.model.words.mechanism import Mechanism, named_apart
from optdsl.model.words.objective import Objective, Stage
from optdsl.model.words.part import Part
from optdsl.model.words.pricing import Pricing
from optdsl.model.words.rule import Rule
from optdsl.optimiser.audit import verdict_on
from optdsl.parts.rules.balance import Balance
from optdsl.plugins.kinds import MECHANISMS, Kind, built_in
from optdsl.plugins.registry import HOW, find, is_loaded
from optdsl.plugins.settings import settings_of
from optdsl.report.clearing import ReportedClearing
from optdsl.report.results import Results
from optdsl.util.documents import read_document
from optdsl.util.errors import InputError
from optdsl.util.output import PathLike
from optdsl.util.promises import overrides


def check(
    markets: Book | Iterable[Book],
    result: Clearing | Results[ReportedClearing] | Mapping[str, object] | PathLike,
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
        own = result.source
        book = _under(books[0], result.book.terms.given())
        chosen = mechanism_for(book, mechanism or own.mechanism)
        recipe = plan(book, chosen, own.rules, None if mechanism else own.stages)
        fills = {**dict.fromkeys(book.orders, 0.0), **result.fills}
        return verdict_on(result.but(book=recipe.book, fills=fills), recipe)
    source = "the result"
    document: object = result
    if isinstance(result, Clearing | Results):
        document = {"markets": [market.to_dict() for market in (result if isinstance(result, Results) else [result])]}
    elif not isinstance(result, Mapping):
        source = str(result)
        document = read_document(result)
    if is_solution(document):
        if len(books) != 1 or not books[0].terms.protocol:
            raise InputError(f"{source}: this is a protocol's solution, so the file to check it against is its batch")
        return Faults(solution_faults(books[0], read_solution(document, books[0], source)))
    unchecked: list[str] = []
    faults = list(_entry_faults(books, entries_of(document, source), mechanism, unchecked))
    return Faults(faults, unchecked)


def _under(book: Book, terms: Mapping[str, object]) -> Book:
    """A run may set terms that its book leaves open. Those that the book states hold."""
    given = book.terms.given()
    try:
        return book.copy(**{key: value for key, value in terms.items() if key in TERMS and key not in given})
    except InputError as error:
        raise InputError(f"the result's terms: {error}") from None


def _entry_faults(
    books: list[Book], entries: list[MarketEntry], mechanism: Mechanism | str | None, unchecked: list[str]
) -> Iterator[str]:
    """The faults of each market. What could not be checked is added to `unchecked`."""
    unmatched = list(books)
    if books and not entries:
        yield "the result has no markets"
    for number, entry in enumerate(entries, 1):
        book = next((book for book in unmatched if _is_about(entry, book, books)), None)
        if book is None:
            yield f"market {number} of the result ({entry.get('underlying')} {entry.get('expiry')}) is not in the file"
            continue
        unmatched.remove(book)
        title = f"{book.title}: " if len(books) > 1 else ""
        if entry.get("status") == "error":
            yield f"{title}it was not cleared: {entry.get('error')}"
            continue
        if mechanism is None and entry.get("plugin"):
            find("mechanism", str(entry.get("mechanism")))
        recipe = _recipe(_under(book, entry.get("terms") or {}), entry, mechanism or book.mechanism)
        claim = clearing_of(entry, recipe.book, recipe.mechanism.name)
        verdict = verdict_on(claim, recipe)
        unchecked += verdict.unchecked
        yield from (title + fault for fault in verdict)
    if entries and unmatched:
        missing = f"{len(unmatched)} of the file's markets, such as {unmatched[0].title}"
        yield f"the result leaves out {missing}; if its run used --underlying or --expiry, give them here too"


def _recipe(book: Book, entry: MarketEntry, stated: Named | str | None) -> Recipe:
    """The mechanism that the caller or the book states, and any other rules that the result names.

    If neither states one, the result's own word is taken for which rules there are, and for their settings.
    """
    names = entry.get("rules")
    is_open = stated is None and names is not None
    if is_open and not _is_named(book, entry):
        stated = _spelt_out(entry)
    chosen = mechanism_for(book, stated or entry.get("mechanism"))
    if stated is None and names is not None:
        gone = [rule.name for rule in chosen.rules(book) if rule.name not in names and not rule.essential]
        chosen = chosen.without(*gone)
    if entry.get("measure") == "score" and [stage.name for stage in chosen.stages(book)] == ["value", "score"]:
        chosen = chosen.without("value")

    wanted: list[tuple[Kind, str]] = [("rule", str(name)) for name in names or ()]
    if entry.get("pricing"):
        wanted.append(("pricing", str(entry["pricing"])))
    known = _parts_by_name(chosen, book)
    missing = []
    for kind, name in wanted:
        if name in known and not _is_another(known[name], kind, entry, is_open):
            continue
        part = _part(kind, name, entry)
        if part is None:
            missing.append(name)
            continue
        if kind == "rule" and any(rule.name == name for rule in chosen.rules(book)):
            chosen = chosen.without(name)
        # A rule with no audit has no part in a check, and an earlier release kept no settings for it.
        if kind == "pricing" or (kind, name) in records_in(entry) or overrides(type(part), Rule, ["faults"]):
            chosen = chosen.plus(part)

    recipe = plan(book, chosen)
    for name in missing:
        brought_by_the_pricing = any(rule.name == name for rule in recipe.rules)
        if name in (entry.get("custom") or ()) or not brought_by_the_pricing:
            raise _not_loaded(name, entry)
    return recipe


def _is_another(part: Part, kind: Kind, entry: MarketEntry, is_open: bool) -> bool:
    """Whether the result says that this name stood for another part than the mechanism's own."""
    is_built_in = type(part) in built_in(kind).values()
    if part.name in (entry.get("custom") or ()):
        return is_built_in
    record = records_in(entry).get((kind, part.name))
    if not is_open or not is_built_in or record is None:
        return False
    return built_in(kind).get(record.type) is not type(part) or record.settings != settings_of(part)


def _part(kind: Kind, name: str, entry: MarketEntry) -> Part | None:
    """A rule or a pricing that only the result names, if it can be made."""
    record = records_in(entry).get((kind, name))
    if record is not None and record.settings is not None:
        return record.part()
    part = None if name in (entry.get("custom") or ()) else part_named(name)
    if isinstance(part, Rule | Pricing):
        return part
    return None


def _not_loaded(name: str, entry: MarketEntry) -> InputError:
    has_settings = name in (entry.get("settings") or {})
    advice = f"{HOW}, or " if has_settings or not is_loaded("rule", name) else ""
    return InputError(f"the result was cleared under {name!r}, which is not loaded: {advice}give `check` its mechanism")


def _is_named(book: Book, entry: MarketEntry) -> bool:
    """Whether a result is of a built-in mechanism and has its objective, or is of a plugin's."""
    name = entry.get("mechanism")
    if not is_known(name):
        return False
    return name not in MECHANISMS or entry.get("measure") in (
        None,
        *(own.name for own in mechanism_for(book, name).stages(book)[: 1 + (name == "welfare")]),
    )


def _parts_by_name(mechanism: Mechanism, book: Book) -> dict[str, Part]:
    parts = parts_of(mechanism, book)
    return {part.name: part for part in (*named_apart(parts), pricing_of(mechanism, parts))}


def _spelt_out(entry: MarketEntry) -> Mechanism:
    """A user's mechanism, as far as its result shows it. `_recipe` adds the other rules."""
    stated = [stage for stage in entry.get("stages") or () if isinstance(stage, Mapping)]
    stages = [_stage(str(stage.get("name")), stage.get("sense", "max"), entry) for stage in stated]
    atoms = [Balance(of="atoms")] if "atoms" in entry and "balance" in (entry.get("rules") or ()) else []
    return Mechanism(str(entry.get("mechanism")), rules=atoms, stages=stages)


class _Unknown(Stage):
    """Stands in for a user's objective, and excuses no term of the book."""

    declares_terms = True


def _stage(name: str, sense: Literal["max", "min"], entry: MarketEntry) -> Objective:
    """The objective of this name, or else one that stands in for it, and whose value is left unchecked."""
    record = records_in(entry).get(("objective", name))
    part = None
    if record is not None:
        part = record.part()
    elif name in entry:
        part = part_named(name)
    if isinstance(part, Objective):
        return part
    return _Unknown(name, float, sense, money=None if record is None else record.money)


def _is_about(entry: MarketEntry, book: Book, books: list[Book]) -> bool:
    origin = book.origin
    files = {other.origin.file for other in books}
    stated = {**entry, **(entry.get("terms") or {})}
    facts = {"underlying": origin.underlying, "expiry": origin.expiry, "quote_date": book.terms.quote_date}
    if len(files) > 1 and Path(str(entry.get("file"))).name != Path(str(origin.file)).name:
        return False
    return all(stated.get(key) is None or value is None or stated[key] == str(value) for key, value in facts.items())


def taken_on_trust(markets: Iterable[Book], path: PathLike) -> list[str]:
    """What a result file says of its own rules, which its book does not."""
    document = read_document(path)
    if is_solution(document):
        return []
    markets = list(markets)
    stated = {key for book in markets for key in book.terms.given()}
    ruled = {rule.name for book in markets for rule in book.rules}
    claims = []
    for entry in entries_of(document, str(path)):
        claims += [
            f"{key} = {x}" for key, x in (entry.get("terms") or {}).items() if key in TERMS and key not in stated
        ]
        for name, own in (entry.get("settings") or {}).items():
            if name not in ruled and isinstance(own, Mapping):
                claims += [f"{name} has {key} = {x}" for key, x in own.items() if key != "type"]
        claims += [f"other rows hold order {id}" for id in entry.get("constrained") or ()][:5]
        claims += [f"{name} had to give way" for name in entry.get("relaxed") or ()]
    return list(dict.fromkeys(claims))
