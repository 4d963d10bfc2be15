"""The commands. Each imports what it needs when it runs, so that `--help` is instant. Its docstring is its help."""

from typing import Annotated

import typer
from typer import Argument

import optdsl as od
from optdsl.cli.flags import (
    Config,
    Formulation,
    Reading,
    Real,
    Searching,
    Solving,
    Spreading,
    TermFlags,
    Text,
    Texts,
    Writing,
    flag,
    with_groups,
)
from optdsl.cli.inputs import Inputs
from optdsl.cli.plugins import Plugins
from optdsl.util.errors import InputError, OptdslError, naming
from optdsl.util.tables import Table, printable

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

File = Annotated[str, Argument(metavar="FILE", help="A book, an option chain, an order sheet or a token batch.")]
Files = Annotated[
    list[str], Argument(metavar="FILE...", help="Books, chains, order sheets, token batches, or folders.")
]

_SHOWN_FAULTS = 50
_SECONDS_TO_EXPLAIN = 60


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"optdsl {od.__version__}")
        raise typer.Exit


@app.callback()
def optdsl(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Clear markets: options across strikes and on baskets, staged auctions, and batch auctions."""


@app.command()
@with_groups
def clear(
    files: Files,
    writing: Writing,
    solving: Solving,
    spreading: Spreading,
    terms: TermFlags,
    reading: Reading,
    plugins: Plugins,
    next_: Annotated[Text, flag("Write the next auction's book.", "BOOK", name="--next")] = None,
    solution: Annotated[Text, flag("Token batch: write the solution in the protocol's layout.", "OUT")] = None,
    return_surplus: Annotated[bool, flag("Options: give the certain profit back.", name="--return-surplus")] = False,
    merge: Annotated[Real, flag("Batch: merge limits that are this close, relatively.", "GAP")] = None,
    objective: Annotated[Text, flag("Token batch: what to make the most of first.", "value|score")] = None,
) -> None:
    """Clear each market in the files, and report the trades."""
    from optdsl.cli import outputs, session

    markets = Inputs(files, reading, terms, plugins.rules)
    markets.shows_warnings = outputs.is_one_screen()
    outputs.require_writable(markets, **writing.paths(), next=next_, solution=solution)
    outputs.require_one_market(markets, plot=writing.plot, next=next_, solution=solution)
    if next_ and not next_.lower().endswith((".json", ".yaml", ".yml")):
        raise InputError(f"--next {next_}: a book's name ends in .json, .yaml or .yml")
    if solution and not markets.only().terms.protocol:
        raise InputError("--solution is for a Gnosis or CoW batch")
    mechanism = _mechanism_for(markets, return_surplus, merge, objective)

    results = session.run_all(markets, solving, spreading, writing, mechanism=mechanism)
    if solution and not results.failures:
        od.write_solution(results.cleared[0], solution)
    outputs.finish(results, writing, markets)
    if next_:  # last, as it may replace the input
        od.write_book(results.cleared[0].next_book(), next_)


def _mechanism_for(markets: Inputs, return_surplus: bool, merge: Real, objective: Text) -> "od.Mechanism | None":
    """The mechanism that these flags set up, or `None` to leave each book its own."""
    if return_surplus:
        _require_mechanism(markets, "options", "--return-surplus")
    if merge:
        _require_mechanism(markets, "batch", "--merge")
    if objective:
        _require_mechanism(markets, "batch", "--objective")
    if merge or objective:
        return od.BatchAuction(merge=merge, objective=objective or "value")
    if return_surplus:
        return od.OptionsMatch(return_surplus=True)
    return None


def _require_mechanism(markets: Inputs, name: str, flag_name: str) -> None:
    if any(book.mechanism != name for book in markets):
        raise InputError(f"{flag_name} is only for the {name} mechanism")


@app.command()
@with_groups
def quote(
    files: Files,
    writing: Writing,
    solving: Solving,
    spreading: Spreading,
    terms: TermFlags,
    reading: Reading,
    plugins: Plugins,
    option: Annotated[Texts, flag("Quote only this, from all the files: 'call AAPL+2*MSFT 300'.", "OPTION")] = None,
) -> None:
    """Find the best bid and ask that each options market supports."""
    from optdsl.cli import outputs, session

    markets = Inputs(files, reading, terms, plugins.rules)
    markets.shows_warnings = outputs.is_one_screen()
    outputs.require_writable(markets, **writing.paths())
    if option:
        from optdsl.cli import quotes

        results = quotes.quote_together(markets, option, solving, writing)
    else:
        outputs.require_one_market(markets, plot=writing.plot)
        results = session.run_all(markets, solving, spreading, writing, quote=True)
    outputs.finish(results, writing, markets)


@app.command()
@with_groups
def check(
    file: File,
    result: Annotated[str, Argument(metavar="RESULT", help="A result file, or a solution in a protocol's layout.")],
    terms: TermFlags,
    reading: Reading,
    plugins: Plugins,
) -> None:
    """Check a result against its file, without the model."""
    from optdsl.api.check import taken_on_trust

    markets = list(Inputs([file], reading, terms, plugins.rules))
    faults = od.check(markets, result)
    if faults:
        lines = [f"{result} is NOT valid:", *faults[:_SHOWN_FAULTS]]
        if len(faults) > _SHOWN_FAULTS:
            lines.append(f"... and {len(faults) - _SHOWN_FAULTS} more")
        raise OptdslError("\n  ".join(lines))
    noun = "market" if len(markets) == 1 else "markets"
    print(f"The result is valid: every rule holds in {len(markets)} {noun}.")
    if faults.unchecked:
        print(printable(f"Not checked, as the fills and prices do not settle them: {', '.join(faults.unchecked)}."))
    claims = taken_on_trust(markets, result)
    if claims:
        print(printable(f"Taken on trust from the result, as the file does not state it: {'; '.join(claims)}."))


@app.command()
@with_groups
def explain(
    file: File,
    order: Annotated[str, Argument(metavar="ORDER_ID")],
    solving: Solving,
    terms: TermFlags,
    reading: Reading,
    plugins: Plugins,
) -> None:
    """Say why an order filled or did not, and the limit at which it would trade."""
    book = Inputs([file], reading, terms, plugins.rules).only(order)
    settings = solving.settings()
    seconds = settings["time_limit"]
    if seconds is None:
        seconds = _SECONDS_TO_EXPLAIN
    # The explanation clears the market again several times, so it keeps most of the time.
    settings["time_limit"] = seconds / 3
    with naming(file):
        result = od.clear(book, **settings)
    seconds_left = max(seconds - sum(result.seconds.values()), 0)
    print(result.explain(order, time_limit=seconds_left))


@app.command()
@with_groups
def inspect(
    file: File,
    terms: TermFlags,
    reading: Reading,
    plugins: Plugins,
    formulation: Formulation = None,
    latex: Annotated[bool, flag("Print each rule's formula, and the symbols, as LaTeX.", name="--latex")] = False,
    name: Annotated[Text, flag("Trace a name in the LP file to its order or rule.", "NAME")] = None,
) -> None:
    """Show a market's model, block by block."""
    book = Inputs([file], reading, terms, plugins.rules).only()
    with naming(file):
        model = od.build(book, formulation=formulation)
    if name and book.mechanism == "options":
        od.solve(model)  # the rows on baskets exist only once they are generated
    inspection = od.inspect(model)
    if name:
        print(inspection.trace(name))
    elif latex:
        print(inspection.paper())
    else:
        print(inspection)


@app.command()
@with_groups
def compare(
    files: Files,
    terms: TermFlags,
    reading: Reading,
    plugins: Plugins,
    spreading: Spreading,
    solver: Annotated[Texts, flag("A solver to run; by default, all that are installed.", "NAME")] = None,
    formulation: Annotated[Texts, flag("A formulation to run; by default, all.", "NAME")] = None,
    config: Config = None,
    time_limit: Annotated[float, flag("For each run; 60 by default.", "SECONDS")] = 60,
    accounts: Annotated[bool, flag("Show what each account gains.", name="--accounts")] = False,
    csv: Annotated[Text, flag("Write the table as CSV.", "OUT")] = None,
    plot: Annotated[Text, flag("Draw the comparison, as .png, .svg or .pdf.", "OUT")] = None,
) -> None:
    """Compare solvers and formulations, or mechanisms: --mechanism auction,welfare,welfare:vcg."""
    from optdsl.cli import outputs, session

    mechanisms = _mechanism_names(reading.mechanism)
    reading.mechanism = None
    if mechanisms:
        # The files are read as for the first, without its pricing.
        reading.mechanism, _, _ = mechanisms[0].partition(":")
    markets = Inputs(files, reading, terms, plugins.rules)
    outputs.require_writable(markets, csv=csv, plot=plot)
    books = _books_to_compare(markets, mechanisms)
    with session.cluster(spreading.scheduler) as executor:
        table = od.compare(
            books,
            _one_or_many(mechanisms),
            solvers=solver or (),
            formulations=formulation or (),
            config=config,
            time_limit=time_limit,
            jobs=spreading.jobs,
            executor=executor,
        )
    text = str(table)
    if accounts:
        text += f"\n\n{table.by_account()}"
    print(text)
    if csv:
        table.to_csv(csv)
    if plot:
        od.plot(table, path=plot)
    if not table.agree:
        raise typer.Exit(1)


def _mechanism_names(text: Text) -> list[str]:
    if not text:
        return []
    return [name.strip() for name in text.split(",")]


def _books_to_compare(markets: Inputs, mechanisms: list[str]) -> "od.Book | list[od.Book]":
    """One file must hold one market, unless it is mechanisms that are compared."""
    books = list(markets)
    if markets.failures:
        raise InputError(markets.failures[0].error)
    if len(mechanisms) > 1 or len(markets.files) > 1:
        return books
    return markets.only()


def _one_or_many(mechanisms: list[str]) -> list[str] | str | None:
    """`compare` takes a list of mechanisms to compare them, and one alone to compare the solvers on it."""
    if len(mechanisms) > 1:
        return mechanisms
    return mechanisms[0] if mechanisms else None


@app.command()
@with_groups
def properties(
    searching: Searching,
    spreading: Spreading,
    terms: TermFlags,
    reading: Reading,
    plugins: Plugins,
    words: Annotated[
        Texts, Argument(metavar="[MECHANISM] [FILE...]", help="Such as welfare:vcg; and books of your own to try.")
    ] = None,
) -> None:
    """Search for the smallest books on which a mechanism can be gamed, loses money or is unfair."""
    from optdsl.cli.properties import test_mechanism

    test_mechanism(words or [], searching, spreading, terms, reading, plugins)


@app.command()
def solvers(config: Config = None) -> None:
    """Show which solvers are installed, and how to install the rest."""
    from optdsl.backends.config import describe_source

    rows = []
    for solver in od.installed_solvers(config):
        if solver.installed:
            installed = solver.version or "yes"
            to_install = None
        else:
            installed = solver.version or "no"
            to_install = solver.install or None
        rows.append((solver.name, installed, " ".join(solver.solves), " ".join(solver.used_for) or None, to_install))
    print(Table("Solvers", ("name", "installed", "solves", "used for", "to install"), rows))
    print(f"\nConfiguration: {printable(describe_source(config))}")
