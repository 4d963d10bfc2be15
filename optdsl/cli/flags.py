"""The groups of flags that several commands share."""

import functools
import inspect
import time
from collections.abc import Callable
from dataclasses import dataclass, field, is_dataclass
from typing import TYPE_CHECKING, Annotated, TypedDict

from typer import Option
from typer.models import OptionInfo

import optdsl as od
from optdsl.util.clock import Clock
from optdsl.util.errors import InputError

if TYPE_CHECKING:
    from optdsl.market.markets import Markets


Text = str | None
Texts = list[str] | None
Real = float | None


def flag(help: str, metavar: str | None = None, name: str | None = None) -> OptionInfo:
    """A flag is named after its parameter, unless it has a `name`. A switch needs one, or it gains a `--no-` twin."""
    names = [name] if name else []
    return Option(*names, help=help, metavar=metavar, show_default=False)


Config = Annotated[Text, flag("The solver configuration.", "FILE")]
Formulation = Annotated[Text, flag("default or paper; for a batch also hull or bigm.", "NAME")]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of flags as one parameter.

    Typer is shown a function that has a parameter for each field, and that gathers them again for the command.
    """
    groups: dict[str, type] = {}
    members: dict[str, list[str]] = {}
    flags: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            fields = inspect.signature(parameter.annotation).parameters
            groups[name] = parameter.annotation
            members[name] = list(fields)
            flags += fields.values()
        else:
            flags.append(parameter)

    @functools.wraps(command)
    def wrapper(**values: object) -> None:
        gathered = {}
        for name, group in groups.items():
            gathered[name] = group(**{member: values.pop(member) for member in members[name]})
        command(**values, **gathered)

    # As keywords, those without defaults may follow those with them.
    keywords = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in flags]
    vars(wrapper)["__signature__"] = inspect.Signature(keywords)
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in flags}
    return wrapper


@dataclass
class Reading:
    """The arguments of `read`, under the same names but for `column`."""

    underlying: Annotated[Texts, flag("Keep only this underlying of a chain. May be repeated.", "NAME")] = None
    expiry: Annotated[Texts, flag("Keep only this expiry. May be repeated.", "DATE")] = None
    column: Annotated[Texts, flag("Name a column that is not recognised. May be repeated.", "FIELD=HEADER")] = None
    layout: Annotated[Text, flag("A layout file that describes a chain or an order sheet.", "FILE")] = None
    encoding: Annotated[Text, flag("The file's encoding, such as cp1252.", "NAME")] = None
    decimal: Annotated[Text, flag("The decimal mark.", "point|comma")] = None
    date_order: Annotated[Text, flag("How to read a date like 01/02/2025.", "dmy|mdy|ymd")] = None
    sheet: Annotated[Text, flag("The sheet of a spreadsheet.", "NAME")] = None
    snapshot: Annotated[Text, flag("The snapshot of a chain that has several.", "NAME")] = None
    mechanism: Annotated[Text, flag("The mechanism, in place of the file's.", "options|auction|batch|welfare")] = None
    reference: Annotated[Text, flag("Batch: the asset whose price is 1.", "ASSET")] = None
    quote_date: Annotated[Text, flag("The day of the quotes: keeps only that day, or supplies it.", "DATE")] = None
    coin_price: Annotated[Real, flag("A chain's premiums are in coin, which costs this much.", "PRICE")] = None
    strike_scale: Annotated[Real, flag("Divide a chain's strikes by this.", "FACTOR")] = None
    trust_quotes: Annotated[bool, flag("Read a chain whose quotes make no sense.", name="--trust-quotes")] = False

    def reader(self) -> Callable[[str], "Markets"]:
        """`read`, with these choices."""
        choices = dict(vars(self))
        columns = {}
        for entry in choices.pop("column") or ():
            name, equals, header = entry.partition("=")
            if entry and not equals:
                raise InputError(f"--column takes FIELD=HEADER, not {entry!r}")
            columns[name] = header
        return functools.partial(od.read, **choices, columns=columns)


@dataclass
class TermFlags:
    """The terms of a book that a flag may set, each under its name in `Terms`."""

    offset: Annotated[Text, flag("Options: whether the exchange may owe a fixed L at expiry.", "free|zero")] = None
    rate: Annotated[Real, flag("Options: the continuous yearly rate at which L is discounted.", "RATE")] = None
    years: Annotated[Real, flag("Options: the time to expiry, if the file has no dates.", "YEARS")] = None
    exercise: Annotated[
        Text, flag("Options: american matches calls and puts apart, at L = 0.", "european|american")
    ] = None
    pricing: Annotated[Text, flag("Who pays what.", "marginal|uniform|pay_as_bid|vcg")] = None
    lot: Annotated[Real, flag("Fill only whole lots of this size.", "SIZE")] = None
    tick: Annotated[Real, flag("The step of prices.", "SIZE")] = None
    epsilon: Annotated[Real, flag("Auction: how far out of the money an excluded order must be.", "GAP")] = None
    arbitrage_free: Annotated[
        bool | None,
        flag("Auction: no arbitrage across strikes.", name="--arbitrage-free"),
    ] = None
    min_fill: Annotated[Real, flag("Batch: the least fill of an order in the money.", "FRACTION")] = None
    fluctuation: Annotated[
        Real,
        flag("Batch: the factor by which a price may leave its previous one.", "FACTOR"),
    ] = None
    max_orders: Annotated[int | None, flag("Batch: the most orders that may trade.", "COUNT")] = None
    min_amount: Annotated[int | None, flag("Batch: the fewest units that an order may trade.", "UNITS")] = None

    def given(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if value is not None}


class Settings(TypedDict):
    """The arguments that `clear`, `clear_all` and `quote` share."""

    solver: Text
    config: Text
    time_limit: Real
    formulation: Text


@dataclass
class Solving:
    solver: Annotated[Text, flag("An entry of solvers.yaml, or any name that Pyomo knows.", "NAME")] = None
    config: Config = None
    time_limit: Annotated[Real, flag("For the whole run. The result is then the best so far.", "SECONDS")] = None
    formulation: Formulation = None
    started: float = field(default_factory=time.monotonic, init=False)

    def seconds_left(self) -> float | None:
        """The time limit, less what reading has taken."""
        from optdsl.backends.config import load_config  # slow: it loads pydantic

        limit = self.time_limit
        if limit is None:
            limit = load_config(self.config).time_limit
        if limit is None:
            return None
        clock = Clock(limit)  # refuses a limit that makes no sense
        spent = time.monotonic() - self.started
        return max(clock.left - spent, 0)

    def settings(self) -> Settings:
        return Settings(
            solver=self.solver, config=self.config, time_limit=self.seconds_left(), formulation=self.formulation
        )


@dataclass
class Spreading:
    jobs: Annotated[int, flag("Clear markets on this many processes.", "COUNT")] = 1
    scheduler: Annotated[Text, flag("Clear markets on the Dask cluster at this address.", "ADDRESS")] = None


@dataclass
class Searching:
    only: Annotated[Texts, flag("Test only this property. May be repeated.", "NAME")] = None
    honest: Annotated[Texts, flag("An account that never lies. May be repeated.", "ACCOUNT")] = None
    seed: Annotated[int, flag("The same seed gives the same books.", "NUMBER")] = 0
    count: Annotated[int | None, flag("How many books to try; 200 by default, or all of yours.", "COUNT")] = None
    time_limit: Annotated[float, flag("For the whole search; 25 by default.", "SECONDS")] = 25
    solver: Annotated[Text, flag("An entry of solvers.yaml, or any name that Pyomo knows.", "NAME")] = None
    config: Config = None
    save: Annotated[Text, flag("Write each counterexample into this folder, as a book.", "FOLDER")] = None
    csv: Annotated[Text, flag("Write the table as CSV.", "OUT")] = None


@dataclass
class Writing:
    json: Annotated[Text, flag("Write the result as JSON; - for standard output.", "OUT")] = None
    csv: Annotated[Text, flag("Write the trades, or the quotes, as CSV.", "OUT")] = None
    lp: Annotated[Text, flag("Write the first stage to an .lp or .mps file, or every stage to a folder.", "OUT")] = None
    plot: Annotated[Text, flag("Draw the result of one market, as .png, .svg or .pdf.", "OUT")] = None
    all_rows: Annotated[bool, flag("Print every row of a long table.", name="--all-rows")] = False

    def paths(self) -> dict[str, Text]:
        """Where each flag asks for a file to be written."""
        return {"json": self.json, "csv": self.csv, "lp": self.lp, "plot": self.plot}
