"""The commands. Each imports what it needs when it runs, so that `--help` is instant."""

from typing import Annotated

import typer
from typer import Argument

import optdsl as od
from optdsl.cli.flags import Reading, Real, Solving, Spreading, Terms, Text, Texts, Writing, flag, with_groups
from optdsl.cli.inputs import Inputs
from optdsl.cli.plugins import Plugins
from optdsl.util.errors import InputError, OptdslError, naming
from optdsl.util.tables import Table, printable

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

File = Annotated[str, Argument(metavar="FILE", help="A book, an option chain, an order sheet or a token batch.")]
Files = Annotated[
    list[str], Argument(metavar="FILE...", help="Books, chains, order sheets, token batches, or folders.")
]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"optdsl {od.__version__}")
        raise typer.Exit


@app.callback()
def optdsl(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Clear markets: options across strikes and on baskets, staged auctions, and batch auctions."""


@app.command()
@with_groups
def clear(
    files: Files,
    writing: Writing,
    solving: Solving,
    spreading: Spreading,
    terms: Terms,
    reading: Reading,
    plugins: Plugins,
    next_: Annotated[Text, flag("Write the next auction's book.", "BOOK", "--next")] = None,
    solution: Annotated[Text, flag("Token batch: write the solution in the protocol's layout.", "OUT")] = None,
    return_surplus: Annotated[bool, flag("Options: give the certain profit back.", None, "--return-surplus")] = False,
    merge: Annotated[Real, flag("Batch: merge limits that are this close, relatively.", "GAP")] = None,
    objective: Annotated[Text, flag("Token batch: what to make the most of first.", "value|score")] = None,
) -> None:
    """Clear each market in the files, and report the trades."""
    from optdsl.cli import session

    markets = Inputs(files, reading, terms, plugins.rules)
    session.require_writable(markets, **writing.paths(), next=next_, solution=solution)
    session.require_one(markets, plot=writing.plot, next=next_, solution=solution)
    if next_ and not next_.lower().endswith((".json", ".yaml", ".yml")):
        raise InputError(f"--next {next_}: a book's name ends in .json, .yaml or .yml")
    if solution and not markets.only().terms.protocol:
        raise InputError("--solution is for a Gnosis or CoW batch")
    for name, kind, given in (
        ("return-surplus", "options", return_surplus),
        ("merge", "batch", merge),
        ("objective", "batch", objective),
    ):
        if given and any(book.mechanism != kind for book in markets):
            raise InputError(f"--{name} is only for the {kind} mechanism")
    mechanism: od.Mechanism | None = od.OptionsMatch(return_surplus=True) if return_surplus else None
    if merge or objective:
        mechanism = od.BatchAuction(merge=merge, objective=objective or "value")
    results = session.run_all(markets, solving, spreading, writing, mechanism=mechanism)
    if solution and not results.failures:
        od.write_solution(results.cleared[0], solution)
    session.finish(results, writing)
    if next_:  # last, as it may replace the input
        od.write_book(results.cleared[0].next_book(), next_)


@app.command()
@with_groups
def quote(
    files: Files,
    writing: Writing,
    solving: Solving,
    spreading: Spreading,
    terms: Terms,
    reading: Reading,
    plugins: Plugins,
    option: Annotated[Texts, flag("Quote only this, from all the files: 'call AAPL+2*MSFT 300'.", "OPTION")] = None,
) -> None:
    """Find the best bid and ask that each options market supports."""
    from optdsl.cli import session

    markets = Inputs(files, reading, terms, plugins.rules)
    session.require_writable(markets, **writing.paths())
    if option:
        results = session.quote_together(markets, option, solving, writing)
    else:
        session.require_one(markets, plot=writing.plot)
        results = session.run_all(markets, solving, spreading, writing, quote=True)
    session.finish(results, writing)


@app.command()
@with_groups
def check(
    file: File,
    result: Annotated[str, Argument(metavar="RESULT", help="A result file, or a solution in a protocol's layout.")],
    terms: Terms,
    reading: Reading,
    plugins: Plugins,
) -> None:
    """Check a result against its file, without the model."""
    from optdsl.api.check import taken_on_trust

    markets = list(Inputs([file], reading, terms, plugins.rules))
    faults = od.check(markets, result)
    if faults:
        more = f"\n  ... and {len(faults) - 50} more" if len(faults) > 50 else ""
        raise OptdslError(f"{result} is NOT valid:" + "".join(f"\n  {fault}" for fault in faults[:50]) + more)
    print(f"The result is valid: every rule holds in {len(markets)} market{'s' * (len(markets) != 1)}.")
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
    terms: Terms,
    reading: Reading,
    plugins: Plugins,
) -> None:
    """Say why an order filled or did not, and the limit at which it would trade."""
    book = Inputs([file], reading, terms, plugins.rules).only(order)
    settings = solving.settings()
    seconds = 60 if settings["time_limit"] is None else settings["time_limit"]
    settings["time_limit"] = seconds / 3
    with naming(file):
        result = od.clear(book, **settings)
    print(result.explain(order, time_limit=max(seconds - sum(result.seconds.values()), 0)))


@app.command()
@with_groups
def inspect(
    file: File,
    terms: Terms,
    reading: Reading,
    plugins: Plugins,
    formulation: Annotated[Text, flag("default or paper; for a batch also hull or bigm.", "NAME")] = None,
    latex: Annotated[bool, flag("Print each rule's formula, and the symbols, as LaTeX.", None, "--latex")] = False,
    name: Annotated[Text, flag("Trace a name in the LP file to its order or rule.", "NAME")] = None,
) -> None:
    """Show a market's model, block by block."""
    book = Inputs([file], reading, terms, plugins.rules).only()
    with naming(file):
        model = od.build(book, formulation=formulation)
    if name and book.mechanism == "options":
        od.solve(model)  # the rows on baskets exist only once they are generated
    inspection = od.inspect(model)
    print(inspection.trace(name) if name else inspection.paper() if latex else inspection)


@app.command()
@with_groups
def compare(
    files: Files,
    terms: Terms,
    reading: Reading,
    plugins: Plugins,
    solver: Annotated[Texts, flag("A solver to run; by default, all that are installed.", "NAME")] = None,
    formulation: Annotated[Texts, flag("A formulation to run; by default, all.", "NAME")] = None,
    config: Annotated[Text, flag("The solver configuration.", "FILE")] = None,
    time_limit: Annotated[float, flag("For each run; 60 by default.", "SECONDS")] = 60,
    accounts: Annotated[bool, flag("Show what each account gains.", None, "--accounts")] = False,
    csv: Annotated[Text, flag("Write the table as CSV.", "OUT")] = None,
    plot: Annotated[Text, flag("Draw the comparison, as .png, .svg or .pdf.", "OUT")] = None,
) -> None:
    """Compare solvers and formulations, or mechanisms: --mechanism auction,welfare,welfare:vcg."""
    from optdsl.cli import session

    names = [name.strip() for name in reading.mechanism.split(",")] if reading.mechanism else []
    reading.mechanism = names[0].partition(":")[0] if names else None  # the files are read as for the first
    markets = Inputs(files, reading, terms, plugins.rules)
    session.require_writable(markets, csv=csv, plot=plot)
    books = list(markets)
    if markets.failures:
        raise InputError(markets.failures[0].error)
    table = od.compare(
        books if names[1:] or len(markets.files) > 1 else markets.only(),
        names if names[1:] else next(iter(names), None),
        solvers=solver or (),
        formulations=formulation or (),
        config=config,
        time_limit=time_limit,
    )
    print(f"{table}\n\n{table.by_account()}" if accounts else table)
    if csv:
        table.to_csv(csv)
    if plot:
        od.plot(table, path=plot)
    if not table.agree:
        raise typer.Exit(1)


@app.command()
def solvers(config: Annotated[Text, flag("The solver configuration.", "FILE")] = None) -> None:
    """Show which solvers are installed, and how to install the rest."""
    from optdsl.backends.config import describe_source

    rows = [
        (
            s.name,
            s.version or ("yes" if s.installed else "no"),
            " ".join(s.solves),
            " ".join(s.used_for) or None,
            None if s.installed else s.install or None,
        )
        for s in od.installed_solvers(config)
    ]
    print(Table("Solvers", ("name", "installed", "solves", "used for", "to install"), rows))
    print(f"\nConfiguration: {printable(describe_source(config))}")
