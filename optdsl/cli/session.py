"""Running every market of a command: here, on other processes, or on a cluster."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager

import optdsl as od
from optdsl.cli.flags import Solving, Spreading, Writing
from optdsl.cli.inputs import Inputs
from optdsl.cli.progress import ProgressLines
from optdsl.market.book import Book
from optdsl.report.progress_bar import progress_bar
from optdsl.report.results import Results
from optdsl.util.errors import InputError

_SECONDS_TO_CONNECT = 10


def run_all(
    inputs: Inputs,
    solving: Solving,
    spreading: Spreading,
    writing: Writing,
    mechanism: od.Mechanism | None = None,
    quote: bool = False,
) -> Results[od.Result]:
    """Clear or quote each market. A file that could not be read is among the failures."""
    markets: Iterable[Book] = inputs
    is_one_market = False
    if not _reads_while_clearing(inputs, solving, spreading):
        markets = list(inputs)
        is_one_market = len(markets) == 1

    with ExitStack() as stack:
        executor = stack.enter_context(cluster(spreading.scheduler))
        show_line = None
        advance_bar = None
        if not is_one_market:
            advance_bar = stack.enter_context(progress_bar("Markets", lambda: len(list(inputs))))
        elif not spreading.scheduler:
            show_line = ProgressLines()
        results = od.clear_all(
            markets,
            mechanism,
            quote=quote,
            progress=show_line,
            jobs=spreading.jobs,
            executor=executor,
            lp=writing.lp,
            done=advance_bar,
            **solving.settings(),
        )
    return Results([*results, *inputs.failures], inputs.skipped, inputs.notes)


def _reads_while_clearing(inputs: Inputs, solving: Solving, spreading: Spreading) -> bool:
    """Other processes can clear one file while the next is read, unless a time limit must be shared out first."""
    is_spread = spreading.jobs > 1 or bool(spreading.scheduler)
    return len(inputs.files) > 1 and is_spread and solving.seconds_left() is None


@contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
    """The executor of the Dask cluster at this address, if one is given."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install optdsl with the extra `dask`") from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: cannot connect: {error}") from None
    with client:
        yield client.get_executor(pure=False)
