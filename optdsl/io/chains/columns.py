"""Which column of an option chain holds what, for calls and for puts.

Each column is a candidate for the fields that its header may mean and its cells fit. Each field takes the candidate
of the best rank. A table with two bids and two asks that rank alike has calls on one side and puts on the other.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping

from optdsl.io.chains.headings import (
    EITHER_QUOTE,
    FIELDS,
    GUESSED_RANK,
    QUOTED_FIELDS,
    SIDE_WORDS,
    SIZE_WORDS,
    USER_RANK,
    Candidate,
    Heading,
    candidates_in,
    missing,
    split_kind,
)
from optdsl.io.chains.symbols import KINDS, kind_in, parse_symbol
from optdsl.io.tables.cells import Cell, is_number, number, trim
from optdsl.io.tables.dates import readings
from optdsl.io.tables.derived import in_usual_words
from optdsl.io.tables.headers import describe_columns, key, words
from optdsl.io.tables.layouts import Unclear
from optdsl.io.tables.sheets import Sheet
from optdsl.util.errors import InputError

Columns = dict[str, int]
"""The column of each field."""

_CELL_TESTS: Mapping[str, Callable[[Cell], object]] = {
    "symbol": parse_symbol,
    "type": lambda cell: trim(cell).lower() in KINDS,
    "root": lambda cell: not parse_symbol(cell),
    "underlying": lambda cell: not parse_symbol(cell),
    "date": readings,
    "sizes": lambda cell: re.fullmatch(r"\d+ ?[xX*] ?\d+", trim(cell)),
}
_BESIDE = 3
"""How many columns may part a size from its price."""


class _BestColumns:
    """The columns that share the best rank, for each field and kind of option."""

    def __init__(self, candidates: list[Candidate]) -> None:
        rivals: dict[tuple[str, str | None], list[Candidate]] = defaultdict(list)
        for candidate in candidates:
            rivals[candidate.heading.field, candidate.heading.kind].append(candidate)
        self._columns: dict[tuple[str, str | None], list[int]] = {}
        for field_and_kind, group in rivals.items():
            best_rank = min(heading.rank for _, heading in group)
            self._columns[field_and_kind] = [column for column, heading in group if heading.rank == best_rank]

    def of(self, field: str, kind: str | None = None) -> list[int]:
        return self._columns.get((field, kind), [])

    def has_two_sides(self) -> bool:
        """Whether calls and puts stand side by side under the same headers."""
        if len(self.of("bid")) != 2 or len(self.of("ask")) != 2:
            return False
        # A row that states one type holds one option, however many bids it has.
        return len(self.of("type")) != 1 and len(self.of("symbol")) != 1


def columns_by_side(sheet: Sheet) -> dict[str | None, Columns]:
    """One set of columns under `None` where a row is one option; one for calls and one for puts where it has both."""
    known = _named_by_user(sheet)
    known += _recognised(sheet, taken={column for column, _ in known} | sheet.ignored)
    known += _quotes_by_their_cells(sheet, known)
    best = _BestColumns([*known, *_inferred(sheet, known)])
    if best.has_two_sides():
        return {
            kind: _columns_of_side(sheet, best, kind, side) for side, kind in enumerate(_left_and_right(sheet, best))
        }
    kinds = [kind for kind in ("call", "put") if best.of("bid", kind) or best.of("ask", kind)]
    if kinds:
        return {kind: _columns_of_side(sheet, best, kind) for kind in kinds}
    return {None: _columns_of_side(sheet, best, None)}


def _columns_of_side(sheet: Sheet, best: _BestColumns, kind: str | None, side: int | None = None) -> Columns:
    """In a table with two sides, `side` is 0 for the left and 1 for the right."""
    places = {}
    for field in FIELDS:
        columns = best.of(field, kind) or best.of(field)
        if not columns:
            continue
        if side is not None and len(columns) == 2:
            places[field] = columns[side]
        elif field != "type" or best.of(field, kind):  # calls and puts cannot share one type
            places[field] = _one_of(sheet, field, columns)

    absent = missing(set(places))
    if absent and sheet.rows:
        raise Unclear(
            f"{sheet.source}: the option chain has no {absent[0]} column; {describe_columns(sheet.written_header)}. "
            f"Name it with --column {absent[0]}=HEADER"
        )
    return places


def _one_of(sheet: Sheet, field: str, columns: list[int]) -> int:
    """The first of these columns, unless the choice would change a quote."""
    if field in (*QUOTED_FIELDS, "strike") and len({sheet.columns[column] for column in columns}) > 1:
        numbers = " and ".join(str(column + 1) for column in columns)
        raise Unclear(
            f"{sheet.source}: columns {numbers} could each be the {field}. "
            f"Choose one, as in --column {field}={columns[0] + 1}"
        )
    return columns[0]


def _left_and_right(sheet: Sheet, best: _BestColumns) -> list[str]:
    """The kinds of option on the two sides, as the header or the two rows above it label them."""
    for row in (sheet.header, *reversed(sheet.titles[-2:])):
        first_words = [label[0] for label in map(words, row) if label]
        kinds = list(dict.fromkeys(KINDS[word] for word in first_words if word in SIDE_WORDS))
        if len(kinds) == 2:
            return kinds
    if len(best.of("type")) < 2 and len(best.of("symbol")) < 2:
        sheet.notes.append("The file does not label its two sides: the left is read as calls, and the right as puts.")
    return ["call", "put"]


def _named_by_user(sheet: Sheet) -> list[Candidate]:
    candidates = []
    for name, columns in sheet.named.items():
        field, kind = split_kind(name)
        candidates += [Candidate(column, Heading(field, USER_RANK, kind)) for column in columns]
    return candidates


def _recognised(sheet: Sheet, taken: set[int]) -> Iterator[Candidate]:
    """The other columns whose headers are known, and whose cells bear them out."""
    candidates = [
        candidate for candidate in candidates_in(tuple(sheet.written_header)) if candidate.column not in taken
    ]
    snapshots = dict.fromkeys(heading.snapshot for _, heading in candidates if heading.snapshot)
    snapshot = _chosen_snapshot(sheet, list(snapshots))
    for column, heading in candidates:
        if heading.snapshot not in (None, snapshot) or not _cells_fit(sheet, column, heading.field):
            continue
        if heading.field in ("root", "underlying") and _is_a_code_of_each_option(sheet, column):
            heading = heading._replace(rank=heading.rank + GUESSED_RANK)
        yield Candidate(column, heading)


def _is_a_code_of_each_option(sheet: Sheet, column: int) -> bool:
    return 2 * len(set(sheet.columns[column])) > len(sheet.rows) > 2


def _quotes_by_their_cells(sheet: Sheet, known: list[Candidate]) -> list[Candidate]:
    """Where the headers name two quotes, but not which is which, the lower is the bid."""
    quotes = [column for column, heading in known if heading.field in ("bid", "ask")]
    either = [column for column, name in enumerate(sheet.written_header) if key(name) in EITHER_QUOTE]
    either = [column for column in either if column not in quotes and column not in sheet.ignored]
    if not either or len(quotes) + len(either) != 2:
        return []

    first, second = quotes + either
    is_lower = []
    for cells in zip(sheet.columns[first], sheet.columns[second]):
        one, other = (number(cell, "," if "," in trim(cell) else ".") for cell in cells)
        if one and other and one != other:
            is_lower.append(one < other)
    if not is_lower:
        return []
    bid, ask = (first, second) if 2 * sum(is_lower) > len(is_lower) else (second, first)
    sheet.notes.append(f"{sheet.name_of(bid)} is read as the bid, as it lies below {sheet.name_of(ask)}.")
    found = [Candidate(bid, Heading("bid", GUESSED_RANK)), Candidate(ask, Heading("ask", GUESSED_RANK))]
    return [candidate for candidate in found if candidate.column in either]


def _chosen_snapshot(sheet: Sheet, offered: list[str]) -> str | None:
    chosen = sheet.choices.snapshot
    if chosen is not None:
        if key(chosen) in offered:
            return key(chosen)
        what_it_has = "it has one set of quotes"
        if offered:
            what_it_has = f"its snapshots are {' and '.join(offered)}"
        raise InputError(f"{sheet.source}: there is no snapshot {chosen!r}; {what_it_has}")
    if not offered:
        return None
    if len(offered) > 1:
        sheet.notes.append(f"The quotes are the {offered[0]} snapshot. --snapshot {offered[1]} reads the other.")
    return offered[0]


def _cells_fit(sheet: Sheet, column: int, field: str) -> bool:
    """Names like `Symbol`, `Type` and `Underlying` mean different things to different vendors, so the cells decide."""
    if field in ("expiry", "time"):
        return bool(sheet.sample(column))
    if field not in _CELL_TESTS:
        return True
    sample = in_usual_words(sheet, field, sheet.sample(column))
    if field == "underlying" and key(sheet.header[column]) in ("underlying", "stock"):
        # Some vendors put the underlying's price here.
        sample = [cell for cell in sample if not is_number(cell) or trim(cell).isdecimal()]
    fitting = list(filter(_CELL_TESTS[field], sample))
    if field in ("root", "underlying"):
        return len(fitting) > len(sample) / 2
    return bool(fitting)


def _inferred(sheet: Sheet, known: list[Candidate]) -> Iterator[Candidate]:
    """The columns that their cells or their place make plain, whatever their headers say."""
    fields = {heading.field for _, heading in known}
    taken = {column for column, _ in known}
    free = [column for column in range(len(sheet.header)) if column not in taken | sheet.ignored]
    prices = {column: heading for column, heading in known if heading.field in ("bid", "ask")}
    if fields.isdisjoint({"bid_size", "ask_size"}):
        yield from _sizes_beside_prices(sheet, free, prices)
    if "symbol" not in fields and not fields >= {"type", "strike", "expiry"}:
        yield from _symbols_and_types(sheet, free, _lacks_type(fields, prices))


def _sizes_beside_prices(sheet: Sheet, free: list[int], prices: Mapping[int, Heading]) -> Iterator[Candidate]:
    """Columns that are called only `Size` or the like, where each bid and ask has one near it."""
    sizes = [column for column in free if key(sheet.header[column]) in SIZE_WORDS]
    if len(sizes) != len(prices) or len(prices) < 2:
        return
    pairs = list(zip(sizes, sorted(prices)))
    if any(abs(size_column - price_column) > _BESIDE for size_column, price_column in pairs):
        return
    sheet.notes.append("Each size is read as that of the bid or ask beside it.")
    for size_column, price_column in pairs:
        price = prices[price_column]
        yield Candidate(size_column, Heading(f"{price.field}_size", GUESSED_RANK, price.kind))


def _lacks_type(fields: set[str], prices: Mapping[int, Heading]) -> bool:
    """Whether a row is one option, and no header tells a call from a put."""
    return "type" not in fields and len(prices) == 2 and not any(price.kind for price in prices.values())


def _symbols_and_types(sheet: Sheet, free: list[int], lacks_type: bool) -> Iterator[Candidate]:
    for column in free:
        sample = sheet.sample(column)
        symbols = list(filter(parse_symbol, sample))
        if len(symbols) > len(sample) / 2:
            yield Candidate(column, Heading("symbol", GUESSED_RANK))
        elif lacks_type and set(map(kind_in, in_usual_words(sheet, "type", sample))) == {"call", "put"}:
            sheet.notes.append(f"Column {column + 1}, {sheet.header[column]!r}, is read as telling calls from puts.")
            yield Candidate(column, Heading("type", GUESSED_RANK))
