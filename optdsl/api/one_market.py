"""Building, clearing and quoting one market."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from optdsl.api.names import mechanism_for
from optdsl.api.plan import plan, priced_recipe
from optdsl.api.quotes import Quotes, quote_model
from optdsl.api.records import recorded
from optdsl.api.result import Given, Result
from optdsl.api.trials import Source
from optdsl.backends.config import ConfigSource, load_config
from optdsl.backends.engine import Engine
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.extent import require_in_range
from optdsl.market.instruments import Instrument
from optdsl.model.blocks.model import Model
from optdsl.model.builder.composition import compose
from optdsl.model.builder.edited_rules import as_edited
from optdsl.model.builder.recipe import Recipe, Stages, has_recipe, recipe_of
from optdsl.model.words.mechanism import Mechanism
from optdsl.model.words.part import Part
from optdsl.optimiser.driver import fallback_note, solve_on
from optdsl.optimiser.session import Progress
from optdsl.optimiser.shortlist import clear_shortlist, leaving_time_to_check
from optdsl.plugins.registry import is_loaded
from optdsl.util.clock import Clock
from optdsl.util.errors import AuditError, InputError, SolverError
from optdsl.util.output import PathLike


def open_engine(config: ConfigSource, solver: str | None, time_limit: float | None) -> Engine:
    settings = load_config(config)
    if time_limit is None:
        time_limit = settings.time_limit
    return Engine(settings, Clock(time_limit), solver)


def build(
    book: Book,
    mechanism: Mechanism | str | None = None,
    *,
    formulation: str | None = None,
    rules: Iterable[Part] = (),
    stages: Stages = None,
) -> Model:
    """Compose a Pyomo model from a book.

    Args:
        book: The market to model. Changing it afterwards is refused.
        mechanism: A mechanism, or its name. By default it is the one that the book names.
        formulation: One of the mechanism's `formulations`, such as "paper".
        rules: Rules, cuts and searches that join the mechanism's own.
        stages: Objectives in place of the mechanism's: the names of those to keep, and your own.

    Returns:
        A Pyomo model, to read, extend or export, and to give to `solve`.

    Raises:
        InputError: The book has an order or a term that the mechanism cannot honour, or the parts do not fit each
            other.

    Example:
        ```python
        model = od.build(book, "auction")
        model.cap = pyo.Constraint(expr=model.orders["b"].fill <= 5)
        result = od.solve(model)
        ```
    """
    recipe = _checked_plan(book, mechanism_for(book, mechanism, formulation), rules, stages)
    return compose(recipe, book)


def _checked_plan(book: Book, mechanism: Mechanism, rules: Iterable[Part], stages: Stages) -> Recipe:
    recipe = plan(book, mechanism, rules, stages)
    if not recipe.by_value:  # a batch's orders are measured in value, once its prices have bounds
        require_in_range(recipe.book)
    return recipe


def clear(
    book: Book,
    mechanism: Mechanism | str | None = None,
    *,
    formulation: str | None = None,
    rules: Iterable[Part] = (),
    stages: Stages = None,
    solver: str | None = None,
    config: ConfigSource = None,
    time_limit: float | None = None,
    lp: PathLike | None = None,
    progress: Progress = None,
) -> Result:
    """Clear a book: `build` and `solve` in one step. The time limit covers both.

    Args:
        book: The market to clear. It is not changed.
        mechanism: A mechanism, or its name. By default it is the one that the book names.
        formulation: One of the mechanism's `formulations`, such as "paper".
        rules: Rules, cuts and searches that join the mechanism's own.
        stages: Objectives in place of the mechanism's: the names of those to keep, and your own.
        solver: The name of an entry of solvers.yaml.
        config: Another solvers.yaml, or a mapping with its content.
        time_limit: Seconds. At the limit, or on Ctrl-C, the result is the best valid one so far.
        lp: A file for the first stage as an LP, or a folder for every stage.
        progress: A function that is given a line of text now and then.

    Returns:
        The audited result. Its `status` is "optimal" only if every stage was proved.

    Raises:
        InputError: The book has an order or a term that the mechanism cannot honour, or the parts do not fit each
            other.
        InfeasibleError: No clearing meets every rule.
        SolverError: The solver failed, or time ran out before any valid clearing.
        AuditError: The result broke a rule, and is withheld.

    Example:
        ```python
        book = od.Book("welfare")
        book.buy("X", limit=12, quantity=10)
        book.sell("X", limit=8, quantity=15)
        od.clear(book).prices  # {'X': 8.0}
        ```
    """
    engine = open_engine(config, solver, time_limit)
    recipe = _checked_plan(book, mechanism_for(book, mechanism, formulation), rules, stages)
    notes = []
    if lp is None:  # an LP file has every order
        try:
            result = clear_shortlist(recipe, engine, progress)
            if result:
                return _as_result(result, recipe, engine)
        except (SolverError, AuditError) as error:
            notes.append(fallback_note(error))
    model = compose(recipe)
    with leaving_time_to_check(engine, recipe.book):
        whole = solve_on(engine, model, lp, progress)
    return _as_result(whole.adding(notes=notes), recipe, engine)


def _as_result(result: Clearing, recipe: Recipe, engine: Engine, model: Model | None = None) -> Result:
    """The clearing as a `Result`, which records its parts and can be cleared again."""
    source = Source(
        recipe.mechanism, recipe.added_rules, recipe.asked_stages, engine.config, engine.solver_for_run, model
    )
    fields = dict(vars(result.adding(notes=engine.config.notes)))
    fields.update(recorded(recipe), known={}, plugin=is_loaded("mechanism", result.mechanism))
    return Result(**fields, source=source, given=_as_given(recipe))


def _as_given(recipe: Recipe) -> Given | None:
    """What the parts changed in the book, as it was before. The next book must not inherit that."""
    given = recipe.given
    book = recipe.book
    if given is None:
        return None
    listings = {name: listing for name, listing in given.listings.items() if book.listings.get(name) is not listing}
    return Given(given.terms, listings)


def solve(
    model: Model,
    *,
    solver: str | None = None,
    config: ConfigSource = None,
    time_limit: float | None = None,
    lp: PathLike | None = None,
    progress: Progress = None,
) -> Result:
    """Solve each stage in turn, load the solution into the model, and audit it.

    Args:
        model: A model from `build`, with any edits, or one that you composed from the blocks.
        solver: The name of an entry of solvers.yaml.
        config: Another solvers.yaml, or a mapping with its content.
        time_limit: Seconds. At the limit, or on Ctrl-C, the result is the best valid one so far.
        lp: A file for the first stage as an LP, or a folder for every stage.
        progress: A function that is given a line of text now and then.

    Returns:
        The audited result.

    Raises:
        InputError: The model has an edit that cannot hold.
        InfeasibleError: No clearing meets every rule.
        SolverError: The solver failed, or time ran out before any valid clearing.
        AuditError: The result broke a rule, and is withheld.
    """
    return _solved(open_engine(config, solver, time_limit), model, lp, progress)


def _solved(engine: Engine, model: Model, lp: PathLike | None, progress: Progress) -> Result:
    recipe = priced_recipe(model)
    result = solve_on(engine, model, lp, progress, recipe=recipe)
    return _as_result(result, _as_solved(model, recipe), engine, model)


def _as_solved(model: Model, recipe: Recipe) -> Recipe:
    """A recipe whose mechanism and added rules would build this model's rules again."""
    recipe, switched_off = as_edited(model, recipe)
    if not has_recipe(model):
        return replace(recipe, mechanism=Mechanism("custom", pricing=recipe.pricing), added_rules=recipe.rules)

    for rule in recipe.book.rules:
        if rule.name in switched_off:
            raise InputError(
                f"the rule {rule.name} is switched off, and the book asks for it: take it out of `book.rules`"
            )
    added = tuple(rule for rule in recipe.added_rules if rule.name not in switched_off)
    mechanism = recipe.mechanism
    gone = set(switched_off) - {rule.name for rule in recipe.added_rules}
    if gone:
        mechanism = mechanism.without(*gone)
    return replace(recipe, mechanism=mechanism, added_rules=added)


def quote(
    market: Book | Model,
    *instruments: Instrument | str,
    formulation: str | None = None,
    solver: str | None = None,
    config: ConfigSource = None,
    time_limit: float | None = None,
    lp: PathLike | None = None,
    progress: Progress = None,
) -> Quotes:
    """The best bid and ask for these payoffs, listed or not, or else for all that the book lists.

    Args:
        market: An options book, or a model of one with constraints of your own.
        *instruments: Instruments, or names in the book.
        formulation: One of the mechanism's `formulations`, such as "paper".
        solver: The name of an entry of solvers.yaml.
        config: Another solvers.yaml, or a mapping with its content.
        time_limit: Seconds. At the limit, or on Ctrl-C, the result is the best valid one so far.
        lp: A file for the first stage as an LP, or a folder for every stage.
        progress: A function that is given a line of text now and then.

    Returns:
        The book's own match, with its quotes. `quotes[instrument]` is a best bid and a best ask, each `None` if nothing
        can cover it.

    Raises:
        InputError: It is not an options match, or a payoff does not expire with the book.

    Example:
        ```python
        bid, ask = od.quote(book, od.Call("X", 105))[od.Call("X", 105)]
        ```
    """
    engine = open_engine(config, solver, time_limit)
    if isinstance(market, Book) and market.mechanism not in (None, "options"):
        raise InputError(f"quotes are for an options book, and the mechanism of this one is {market.mechanism}")
    if isinstance(market, Book):
        model = build(market, "options", formulation=formulation)
    else:
        model = market
    book = recipe_of(model).book
    payoffs = [_payoff(wanted, book) for wanted in instruments]
    match = _solved(engine, model, lp, progress)
    quotes = quote_model(model, engine, match, payoffs or None, progress).adding(notes=engine.config.notes)
    if quotes.source and model is not market:  # nobody else holds the model
        return quotes.but(source=replace(quotes.source, model=None))
    return quotes


def _payoff(wanted: object, book: Book) -> Instrument:
    if isinstance(wanted, Instrument):
        return wanted
    if isinstance(wanted, str) and wanted in book.listings:
        return book.instrument(wanted)
    raise InputError(f"cannot quote {wanted!r}: each argument is an instrument, or a name in the book")
