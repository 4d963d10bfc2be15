"""The result file: `{"version": 1, "markets": [...]}`."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Literal, TypedDict, cast

from optdsl.market.book import Book
from optdsl.market.clearing import TRADE_COLUMNS, Clearing, StageRecord, Trade
from optdsl.report.clearing import ReportedClearing
from optdsl.report.results import Results
from optdsl.util.errors import InputError
from optdsl.util.output import PathLike, write_whole

VERSION = 1
_COMMON_KEYS = {
    "mechanism",
    "formulation",
    "file",
    "underlying",
    "expiry",
    "terms",
    "status",
    "objective",
    "bound",
    "fills",
    "prices",
    "trades",
    "stages",
    "skipped",
    "notes",
    "warnings",
    "seconds",
    "rules",
    "pricing",
    "custom",
    "measure",
    "settings",
    "parts",
    "plugin",
}
"""The keys of a market that are not its mechanism's details."""
_OBJECT_KEYS = ("fills", "prices", "terms", "settings")
_LIST_KEYS = ("trades", "stages", "rules", "custom", "parts")


class MarketEntry(TypedDict, total=False):
    """What a result file claims of one market. Other keys are its mechanism's details."""

    mechanism: str
    file: str | None
    underlying: str | None
    expiry: str | None
    error: str
    terms: Mapping[str, object] | None
    status: Literal["optimal", "feasible", "error"]
    objective: float
    volume: float
    bound: float | None
    fills: Mapping[str, float] | None
    prices: Mapping[str, float] | None
    trades: list[object] | None
    relaxed: list[str] | None
    rules: list[str] | None
    measure: str
    constrained: list[str] | None
    pricing: str | None
    custom: list[str] | None
    plugin: bool
    settings: Mapping[str, object] | None
    stages: list[object] | None
    parts: list[object] | None


def result_text(result: ReportedClearing | Results[ReportedClearing]) -> str:
    """The JSON of a result file."""
    if not isinstance(result, Results):
        result = Results([result], result.book.origin.skipped)
    document = {
        "version": VERSION,
        "markets": [market.to_dict() for market in result],
        "skipped": dict(result.skipped),
        "notes": list(result.notes),
    }
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def write_result(result: ReportedClearing | Results[ReportedClearing], path: PathLike) -> None:
    """Save one result, or many. The file is written whole, or not at all.

    Args:
        result: What `clear`, `quote` or `clear_all` gave.
        path: A file. If the name ends in .csv it gets the trades or quotes, and otherwise all of it as JSON.

    Raises:
        InputError: The file cannot be written.

    Example:
        ```python
        od.write_result(od.clear(book), "result.json")
        ```
    """
    if Path(path).suffix.lower() == ".csv":
        write_csv(result, path)
    else:
        write_whole(path, result_text(result))


def write_csv(result: ReportedClearing | Results[ReportedClearing], path: PathLike) -> None:
    table = result.stacked() if isinstance(result, Results) else result.table()
    table.to_csv(path)


def entries_of(document: object, source: str) -> list[MarketEntry]:
    """The markets of a result file, or the one market that it is."""
    if not isinstance(document, Mapping) or not ("markets" in document or "fills" in document):
        raise InputError(f"{source}: this is not a result: it has no 'markets'")
    if document.get("version", VERSION) != VERSION:
        raise InputError(f"{source}: this release reads version {VERSION} of a result, not {document['version']!r}")
    entries = document.get("markets", [document])
    if not isinstance(entries, list) or not all(isinstance(entry, Mapping) for entry in entries):
        raise InputError(f"{source}: 'markets' must be a list with an object for each market")
    for number, entry in enumerate(entries, 1):
        _check_containers(entry, f"{source}: market {number}")
    return entries


def _check_containers(entry: Mapping[str, object], place: str) -> None:
    for key in _OBJECT_KEYS:
        if not isinstance(entry.get(key), Mapping | None):
            raise InputError(f"{place}: {key!r} must be an object")
    for key in _LIST_KEYS:
        if not isinstance(entry.get(key), list | None):
            raise InputError(f"{place}: {key!r} must be a list")


def clearing_of(entry: MarketEntry, book: Book, mechanism: str) -> Clearing:
    """What an entry claims about this book. Only the audit can say whether it is true."""
    fills = dict.fromkeys(book.orders, 0.0)
    fills.update(entry.get("fills") or {})
    return ReportedClearing(
        book,
        mechanism,
        status=cast(Literal["optimal", "feasible"], entry.get("status", "feasible")),
        objective=cast(float, entry.get("objective", entry.get("volume"))),  # the audit reports a missing one
        bound=entry.get("bound"),
        fills=fills,
        prices=entry.get("prices") or {},
        details={key: value for key, value in entry.items() if key not in _COMMON_KEYS},
        trades=_claimed_trades(entry),
        stages=_claimed_stages(entry),
    )


def _claimed_trades(entry: MarketEntry) -> list[Trade]:
    unchecked: Callable[..., Trade] = Trade  # the audit checks what each field holds
    trades = []
    for row in entry.get("trades") or ():
        if not isinstance(row, Mapping):
            row = {}
        trades.append(unchecked(*map(row.get, TRADE_COLUMNS), data=row.get("data")))
    return trades


def _claimed_stages(entry: MarketEntry) -> list[StageRecord]:
    unchecked: Callable[..., StageRecord] = StageRecord  # the audit checks what each field holds
    stages = []
    for stage in entry.get("stages") or ():
        if not isinstance(stage, Mapping) or "value" not in stage:
            continue
        sense = "min" if stage.get("sense") == "min" else "max"
        record = unchecked(
            name=str(stage.get("name")),
            value=stage["value"],
            bound=stage.get("bound"),
            proved=bool(stage.get("proved")),
            solver="",
            seconds=0.0,
            sense=sense,
        )
        stages.append(record)
    return stages
