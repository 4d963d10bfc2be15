"""What a command writes: checked before the run, and written after it."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import optdsl as od
from optdsl.cli.flags import Writing
from optdsl.cli.inputs import Inputs
from optdsl.io.results import result_text, write_csv
from optdsl.market.book import Book
from optdsl.market.clearing import Failure
from optdsl.report.results import Results
from optdsl.util.errors import InputError, OptdslError
from optdsl.util.output import write_whole

_STANDARD_OUTPUT = "-"


def require_one_market(markets: Iterable[Book], **flags: str | None) -> None:
    """The markets are counted, and so read, only if one of the flags is given."""
    for flag, given in flags.items():
        if not given:
            continue
        count = len(list(markets))
        if count != 1:
            raise InputError(f"--{flag} is for one market, and there are {count}: use --underlying and --expiry")


def require_writable(inputs: Inputs, **paths: str | None) -> None:
    """Refuse before a long run what could only fail after it."""
    for flag, path in paths.items():
        if not path:
            continue
        target = Path(path).resolve()
        # --lp makes its own folders, and --next may replace the input.
        if path != _STANDARD_OUTPUT and flag != "lp" and not target.parent.is_dir():
            raise InputError(f"--{flag} {path}: cannot write, as there is no such folder")
        if flag != "next" and target in map(Path.resolve, inputs.files):
            raise InputError(f"--{flag} {path}: this would overwrite the input")


def is_one_screen() -> bool:
    """Whether standard output and standard error go to the same place."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False


def finish(results: Results[od.Result], writing: Writing, inputs: Inputs) -> None:
    """Write and show the results, then fail if any market did."""
    failures = results.failures
    if failures and len(failures) == len(results):
        raise _all_failed(failures)
    if len(results) > 1:
        results = _with_configuration_notes(results)

    if writing.json == _STANDARD_OUTPUT:
        sys.stdout.write(result_text(results))
    elif writing.json:
        write_whole(writing.json, result_text(results))
    if writing.csv:
        write_csv(results, writing.csv)
    if writing.json != _STANDARD_OUTPUT:
        seen = inputs.shown if is_one_screen() else set()
        lines = results.text(every_row=writing.all_rows).split("\n")
        print("\n".join(line for line in lines if line not in seen))
    if writing.plot:
        od.plot(results.cleared[0], path=writing.plot)
    if failures:
        raise OptdslError(f"{len(failures)} of {len(results)} markets failed; the others' results stand")


def _all_failed(failures: Sequence[Failure]) -> OptdslError:
    message = failures[0].error
    file = failures[0].book.origin.file
    if file and file not in message:
        message = f"{file}: {message}"
    if len(failures) > 1:
        message += f"\nAll {len(failures)} markets failed."
    if all(failure.bad_input for failure in failures):
        return InputError(message)
    return OptdslError(message)


def _with_configuration_notes(results: Results[od.Result]) -> Results[od.Result]:
    """A report on many markets leaves out each one's own notes, so those on the solver's settings are added once."""
    notes: list[str] = []
    for result in results.cleared:
        if result.source:
            notes += result.source.config.notes
    return replace(results, notes=[*results.notes, *dict.fromkeys(notes)])
