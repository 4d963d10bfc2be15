"""What the commands share: running the markets, showing progress, and writing what was asked for."""

from __future__ import annotations

import contextlib
import re
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from datetime import date
from pathlib import Path

import optdsl as od
from optdsl.cli.flags import Solving, Spreading, Writing
from optdsl.cli.inputs import Inputs
from optdsl.io.results import result_text, write_csv
from optdsl.market.book import Book
from optdsl.market.instruments import CONTRACTS, Contract, assets_of
from optdsl.report.results import Results
from optdsl.util.errors import InputError, OptdslError
from optdsl.util.output import write_whole
from optdsl.util.tables import printable


def parse_option(text: str, expiry: date | None) -> Contract:
    """`call AAPL+2*MSFT 300` as an instrument."""
    kind, *middle, strike = text.split() if len(text.split()) > 2 else ["", ""]
    terms = [re.fullmatch(r"([+-]?)(?:([\d.]+)\*)?([^*+-]+)", t) for t in re.findall(r"[+-]?[^+-]+", "".join(middle))]
    try:
        weights = {m[3]: float(m[1] + (m[2] or "1")) for m in terms if m}
        if terms and len(weights) == len(terms):
            return CONTRACTS[kind.lower()](weights, float(strike), expiry)
    except (KeyError, ValueError):
        pass
    raise InputError(f"--option takes a type, an underlying and a strike, like 'call AAPL+2*MSFT 300', not {text!r}")


@contextlib.contextmanager
def _executor(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install optdsl with the extra `dask`") from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: cannot connect: {error}") from None
    with client:
        yield client.get_executor(pure=False)


@contextlib.contextmanager
def _bar(inputs: Inputs) -> Iterator[Callable[[object], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Markets", total=None)
        yield lambda _: bar.update(task, advance=1, total=len(list(inputs)))


def reporter() -> Callable[[str], None]:
    """Shows a line of progress every two seconds, so a short run shows none."""
    shown = [time.monotonic()]
    hint = ["Ctrl-C stops the search, and keeps the best so far."]

    def report(line: str) -> None:
        if time.monotonic() - shown[0] > 2:
            shown[0] = time.monotonic()
            print(*hint, printable(line), sep="\n", file=sys.stderr, flush=True)
            hint.clear()

    return report


def run_all(
    inputs: Inputs,
    solving: Solving,
    spreading: Spreading,
    writing: Writing,
    mechanism: od.Mechanism | None = None,
    quote: bool = False,
) -> Results[od.Result]:
    overlapped = len(inputs.files) > 1 and (spreading.jobs > 1 or spreading.scheduler) and solving.left() is None
    markets = inputs if overlapped else list(inputs)
    one = not overlapped and len(list(markets)) == 1
    progress = reporter() if one and not spreading.scheduler else None
    with _executor(spreading.scheduler) as executor, contextlib.nullcontext() if one else _bar(inputs) as advance:
        results = od.clear_all(
            markets,
            mechanism,
            quote=quote,
            progress=progress,
            jobs=spreading.jobs,
            executor=executor,
            lp=writing.lp,
            done=advance,
            **solving.settings(),
        )
    return Results([*results, *inputs.failures], inputs.skipped, inputs.notes)


def quote_together(inputs: Inputs, options: Sequence[str], solving: Solving, writing: Writing) -> Results[od.Result]:
    """Quote these options in each expiry that has all their stocks, from those stocks' books together."""
    stocks = {stock for text in options for stock in assets_of(parse_option(text, None))}
    days: dict[date | None, list[tuple[Book, set[str]]]] = defaultdict(list)
    for book in inputs:
        parts = [part for listing in book.listings.values() for part, _ in listing.instrument.elements()]
        own = stocks & {stock for part in parts for stock in assets_of(part)}
        if own:
            days[next((part.expiry for part in parts if isinstance(part, Contract)), None)].append((book, own))
    whole = {day: [b for b, _ in found] for day, found in days.items() if set().union(*(s for _, s in found)) == stocks}
    if not whole:
        raise InputError(f"no expiry in these files has options on all of {', '.join(sorted(stocks))}")
    books = {day: found[0] if len(found) == 1 else od.combine(*found) for day, found in whole.items()}
    require_one(books.values(), plot=writing.plot, lp=writing.lp)
    quotes = [
        od.quote(book, *(parse_option(text, day) for text in options), lp=writing.lp, **solving.settings())
        for day, book in books.items()
    ]
    unused = len(list(inputs)) - sum(map(len, whole.values()))
    skipped = {**inputs.skipped, **({"markets that cannot price the option": unused} if unused else {})}
    return Results([*quotes, *inputs.failures], skipped, inputs.notes)


def require_one(markets: Iterable[Book], **flags: str | None) -> None:
    for flag, given in flags.items():
        if given and (count := len(list(markets))) != 1:
            raise InputError(f"--{flag} is for one market, and there are {count}: use --underlying and --expiry")


def require_writable(inputs: Inputs, **paths: str | None) -> None:
    """Refuse before a long run what could only fail after it."""
    for flag, path in paths.items():
        if path and path != "-" and flag != "lp" and not Path(path).resolve().parent.is_dir():
            raise InputError(f"--{flag} {path}: cannot write, as there is no such folder")
        if path and flag != "next" and Path(path).resolve() in map(Path.resolve, inputs.files):
            raise InputError(f"--{flag} {path}: this would overwrite the input")


def finish(results: Results[od.Result], writing: Writing) -> None:
    """Write and show the results, then fail if any market did."""
    failures = results.failures
    error = InputError if all(failure.bad_input for failure in failures) else OptdslError
    if failures and len(failures) == len(results):
        book = failures[0].book
        where = "" if not book.origin.file or book.origin.file in failures[0].error else f"{book.origin.file}: "
        raise error(where + failures[0].error + (f"\nAll {len(results)} markets failed." if len(results) > 1 else ""))
    if len(results) > 1:  # such a report leaves out each market's own notes
        notes = (note for result in results.cleared if result.source for note in result.source.config.notes)
        results = replace(results, notes=[*results.notes, *dict.fromkeys(notes)])
    if writing.json == "-":
        sys.stdout.write(result_text(results))
    elif writing.json:
        write_whole(writing.json, result_text(results))
    if writing.csv:
        write_csv(results, writing.csv)
    if writing.json != "-":
        print(results.text(every_row=writing.all_rows))
    if writing.plot:
        od.plot(results.cleared[0], path=writing.plot)
    if failures:
        raise OptdslError(f"{len(failures)} of {len(results)} markets failed; the others' results stand")
