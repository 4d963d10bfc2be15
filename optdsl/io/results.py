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
_OWN = {"mechanism", "formulation", "file", "underlying", "expiry", "terms", "status", "objective", "bound", "fills"}
_OWN |= {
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
_KINDS: dict[str, type] = dict.fromkeys(("fills", "prices", "terms", "settings"), Mapping)
_KINDS |= dict.fromkeys(("trades", "stages", "rules", "custom", "parts"), list)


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
    results = result if isinstance(result, Results) else Results([result], result.book.origin.skipped)
    markets = [market.to_dict() for market in results]
    document = {"version": VERSION, "markets": markets, "skipped": dict(results.skipped), "notes": list(results.notes)}
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def write_result(result: ReportedClearing | Results[ReportedClearing], path: PathLike) -> None:
    """Save one result, or many. The file is written whole, or not at all.

    Args:
        result: What `clear`, `quote` or `clear_all` gave.
        path: A file. If the name ends in .csv it gets the trades or quotes, and otherwise all of it as JSON.
    """
    if Path(path).suffix.lower() == ".csv":
        write_csv(result, path)
    else:
        write_whole(path, result_text(result))


def write_csv(result: ReportedClearing | Results[ReportedClearing], path: PathLike) -> None:
    (result.stacked() if isinstance(result, Results) else result.table()).to_csv(path)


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
        for key, kind in _KINDS.items():
            if entry.get(key) is not None and not isinstance(entry[key], kind):
                raise InputError(
                    f"{source}: market {number}: {key!r} must be {'a list' if kind is list else 'an object'}"
                )
    return entries


def clearing_of(entry: MarketEntry, book: Book, mechanism: str) -> Clearing:
    """What an entry claims about this book. Only the audit can say whether it is true."""
    rows = [row if isinstance(row, Mapping) else {} for row in entry.get("trades") or ()]
    claimed: Callable[..., Trade] = Trade  # the audit checks what each field holds
    return ReportedClearing(
        book,
        mechanism,
        cast(Literal["optimal", "feasible"], entry.get("status", "feasible")),
        cast(float, entry.get("objective", entry.get("volume"))),  # the audit reports a missing one
        entry.get("bound"),
        {**dict.fromkeys(book.orders, 0.0), **(entry.get("fills") or {})},
        entry.get("prices") or {},
        {key: value for key, value in entry.items() if key not in _OWN},
        [claimed(*(row.get(name) for name in TRADE_COLUMNS), data=row.get("data")) for row in rows],
        [_stage_of(stage) for stage in entry.get("stages") or () if isinstance(stage, Mapping) and "value" in stage],
    )


def _stage_of(stage: Mapping[str, object]) -> StageRecord:
    claimed: Callable[..., StageRecord] = StageRecord  # the audit checks what each field holds
    sense = "min" if stage.get("sense") == "min" else "max"
    return claimed(
        str(stage.get("name")), stage["value"], stage.get("bound"), bool(stage.get("proved")), "", 0.0, sense
    )
