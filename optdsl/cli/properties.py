"""`optdsl properties`: from its arguments to the books to try, and from the report to files."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import optdsl as od
from optdsl.cli.flags import Reading, Searching, Spreading, TermFlags
from optdsl.cli.inputs import Inputs
from optdsl.cli.plugins import Plugins
from optdsl.cli.session import cluster
from optdsl.counterexamples.report import Report
from optdsl.counterexamples.search import DEFAULT_COUNT, default_books
from optdsl.util.errors import InputError


def test_mechanism(
    words: list[str], searching: Searching, spreading: Spreading, terms: TermFlags, reading: Reading, plugins: Plugins
) -> None:
    """The first word is the mechanism, unless it is a file or `--mechanism` is given."""
    mechanism = reading.mechanism
    files = words
    if mechanism is None and words and not Path(words[0]).exists():
        mechanism, *files = words

    books: Iterable[od.Book]
    if files:
        if mechanism:
            reading.mechanism, _, _ = mechanism.partition(":")
        books = _books_in(Inputs(files, reading, terms, plugins.rules))
    elif mechanism:
        books = default_books(mechanism, searching.seed, plugins.rules, **terms.given())
        if searching.count is None:
            searching.count = DEFAULT_COUNT
    else:
        raise InputError("name a mechanism, as in `optdsl properties welfare:vcg`, or give books that name one")
    if searching.save:
        _make_folder(Path(searching.save))

    with cluster(spreading.scheduler) as executor:
        report = od.properties(
            mechanism,
            books,
            seed=searching.seed,
            time_limit=searching.time_limit,
            count=searching.count,
            only=searching.only,
            honest=searching.honest or (),
            jobs=spreading.jobs,
            executor=executor,
            solver=searching.solver,
            config=searching.config,
        )
    print(report)
    if searching.csv:
        report.to_csv(searching.csv)
    if searching.save:
        _save(report, Path(searching.save))


def _books_in(inputs: Inputs) -> list[od.Book]:
    books = list(inputs)
    if inputs.failures:
        raise InputError(inputs.failures[0].error)
    return books


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--save {folder}: cannot write: {error.strerror}") from None


def _save(report: Report, folder: Path) -> None:
    for name, finding in report.items():
        if finding.counterexample is not None:
            od.write_book(finding.counterexample, folder / f"{name}.yaml")
