"""A mechanism: a value made of parts."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self, TypeVar

from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.fields import text
from optdsl.market.replication import Replication
from optdsl.model.blocks.model import Model
from optdsl.model.words.objective import Objective
from optdsl.model.words.part import Part, snake_case
from optdsl.model.words.pricing import Pricing
from optdsl.model.words.rule import Cut, Rule
from optdsl.model.words.search import Search
from optdsl.util.errors import InputError
from optdsl.util.promises import overrides, withdraw

_P = TypeVar("_P", bound=Part)
Which = Part | type[Part] | str
"""A part, by itself, its class or its name."""


class Mechanism:
    """Rules, objectives in order, and a pricing, with the cuts and searches that speed them up.

    Make one from its parts, or from another with `plus` and `without`. A subclass may instead define `definition()`,
    or `rules(book)` and `stages(book)`.

    Args:
        name: What results call it.
        rules: What a clearing must satisfy.
        stages: What is best. Each keeps the optima before it.
        pricing: Who pays what. By default it is uniform if a part needs prices, and otherwise each order pays its
            limit.
        cuts: Rows that only shorten a proof.
        searches: Ways to a good solution.
        replications: If it is given, even empty, instruments are rewritten into atoms, by these rules first.

    Raises:
        InputError: A part is not of the kind of its list.

    Example:
        ```python
        od.Mechanism("mine", rules=[od.Balance()], stages=[od.MostWelfare()], pricing=od.Marginal())
        ```
    """

    formulation = "default"
    formulations: tuple[str, ...] = ("default",)
    uniform_prices = False
    """For a subclass that names no pricing: whether each instrument has one price, or orders trade at their limits."""
    replications: Sequence[Replication] | None = None
    declares_terms = True
    """Whether only its parts give effect to a book's terms. A subclass with methods of its own must say so again."""
    _parts: tuple[Part, ...] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        methods = ("definition", "rules", "stages", "parts", "prepare", "blocks", "faults")
        withdraw(cls, Mechanism, {"declares_terms": False}, methods)

    def __init__(
        self,
        name: str | None = None,
        *,
        rules: Iterable[Rule] = (),
        stages: Iterable[Objective] = (),
        pricing: Pricing | None = None,
        cuts: Iterable[Cut] = (),
        searches: Iterable[Search] = (),
        replications: Sequence[Replication] | None = None,
    ) -> None:
        if name is not None:
            self._set(name=text(name, "a mechanism's name"))
        if replications is not None:
            self._set(replications=replications)
        parts: list[Part] = [*checked(rules, Rule), *checked(stages, Objective)]
        if pricing:
            parts += checked([pricing], Pricing)
        parts += checked(cuts, Cut)
        parts += checked(searches, Search)
        self._set(_parts=tuple(parts))

    def _set(self, **values: object) -> None:
        """A subclass may be a frozen dataclass."""
        for attribute, value in values.items():
            object.__setattr__(self, attribute, value)

    @cached_property
    def name(self) -> str:
        """What results call it. By default it is the name of its class, in snake case."""
        return snake_case(type(self))

    def __repr__(self) -> str:
        return f"<Mechanism {self.name}: {', '.join(part.name for part in self.declared())}>"

    def definition(self) -> Mechanism:
        """The mechanism as a value. A subclass with settings of its own makes it from them."""
        return self

    def declared(self) -> Sequence[Part]:
        """The parts that it has whatever the book."""
        return self.definition()._parts

    def rules(self, book: Book) -> Sequence[Rule]:
        """What a clearing of this book must satisfy."""
        return of_kind(self.declared(), Rule, book)

    def stages(self, book: Book) -> Sequence[Objective]:
        """What is best for this book, in order."""
        return of_kind(self.declared(), Objective, book)

    def parts(self, book: Book) -> Sequence[Part]:
        """Every part, for this book."""
        rules = checked(self.rules(book), Rule)
        stages = checked(self.stages(book), Objective)
        others = [part for part in self.declared() if not isinstance(part, Rule | Objective)]
        return [part for part in (*rules, *stages, *others) if part.applies_to(book)]

    def plus(self, *parts: Part, before: Which | None = None) -> Mechanism:
        """This mechanism with more parts.

        Args:
            *parts: Parts of any kind. A pricing replaces the one there.
            before: The objective that new ones go before, by its class, its name or itself. By default they go last.

        Returns:
            A new mechanism, with the same name.
        """
        if parts:
            return _Changed(self, checked(parts, Part), (), before)
        return self

    def without(self, *parts: Which) -> Mechanism:
        """This mechanism less some parts.

        Args:
            *parts: Each by its class, by its name, or itself.

        Returns:
            A new mechanism, with the same name.

        Raises:
            InputError: It has no such part.
        """
        return _Changed(self, (), parts)

    def named(self, name: str) -> Self:
        """The same mechanism under another name."""
        return self._but(name=text(name, "a mechanism's name"))

    def formulated(self, formulation: str) -> Self:
        """The same mechanism in another of its `formulations`."""
        return self._but(formulation=formulation)

    def _but(self, **changes: object) -> Self:
        twin = copy.copy(self)
        twin._set(**changes)
        return twin

    def prepare(self, book: Book) -> Book:
        """Refuse what the mechanism cannot honour, and give the book to clear."""
        return book

    def blocks(self, model: Model, book: Book) -> None:
        """Attach `model.instruments` and `model.orders`, as the parts need them. Extend it to attach others."""
        model.recipe.attach(model, book)

    def faults(self, result: Clearing) -> Iterable[str]:
        """A sentence for each way in which a result breaks the mechanism, beyond what its parts report."""
        return ()


class _Changed(Mechanism):
    """What `plus` and `without` give. The change is made for each book, since a base's parts may depend on it."""

    def __init__(
        self, base: Mechanism, added: Sequence[Part], gone: Sequence[Which], before: Which | None = None
    ) -> None:
        self.base = base
        self.added = added
        self.gone = gone
        self.before = before
        self.name = base.name
        self.formulation = base.formulation
        self.formulations = base.formulations
        self.uniform_prices = base.uniform_prices
        self.replications = base.replications
        self.declares_terms = base.declares_terms
        if not overrides(type(root_of(base)), Mechanism, ("rules", "stages")):
            self._require(base.declared())

    def _require(self, parts: Sequence[Part]) -> None:
        """Refuse a change that names a part which is not there."""
        named = list(self.gone)
        if self.before:
            named.append(self.before)
        present = _with_rules_named_apart(parts)
        for which in named:
            if which in (Cut, Search):  # a formulation may have none, and is then already without them
                continue
            if not any(_matches(part, which) for part in present):
                wanted = which.__name__ if isinstance(which, type) else which
                names = ", ".join(dict.fromkeys(part.name for part in parts))
                raise InputError(f"{self.name} has no part {wanted!r}; it has {names}")

    def _changed(self, parts: Sequence[Part]) -> list[Part]:
        gone = list(self.gone)
        if any(isinstance(part, Pricing) for part in self.added):
            gone.append(Pricing)
        kept = [part for part in _with_rules_named_apart(parts) if not any(_matches(part, which) for which in gone)]
        for place, part in enumerate(kept):
            if self.before and _matches(part, self.before):
                return [*kept[:place], *self.added, *kept[place:]]
        return [*kept, *self.added]

    def declared(self) -> Sequence[Part]:
        return self._changed(self.base.declared())

    def parts(self, book: Book) -> Sequence[Part]:
        parts = self.base.parts(book)
        if self.formulation == "default":
            self._require([*parts, *self.base.declared()])
        return [part for part in self._changed(parts) if part.applies_to(book)]

    def rules(self, book: Book) -> Sequence[Rule]:
        return of_kind(self.parts(book), Rule, book)

    def stages(self, book: Book) -> Sequence[Objective]:
        return of_kind(self.parts(book), Objective, book)

    def formulated(self, formulation: str) -> Self:
        return self._but(base=self.base.formulated(formulation), formulation=formulation)

    def prepare(self, book: Book) -> Book:
        book = self.base.prepare(book)
        pricings = [part.name for part in self.added if isinstance(part, Pricing)]
        if pricings and book.terms.pricing not in (None, pricings[0]):
            note = f"The term pricing = {book.terms.pricing} takes the place of this mechanism's {pricings[0]}."
            if note not in book.origin.notes:
                book = book.copy()
                book.origin = replace(book.origin, notes=(*book.origin.notes, note))
        return book

    def blocks(self, model: Model, book: Book) -> None:
        self.base.blocks(model, book)

    def faults(self, result: Clearing) -> Iterable[str]:
        return self.base.faults(result)


def _with_rules_named_apart(parts: Sequence[Part]) -> list[Part]:
    rules = iter(named_apart(part for part in parts if isinstance(part, Rule)))
    return [next(rules) if isinstance(part, Rule) else part for part in parts]


def root_of(mechanism: Mechanism) -> Mechanism:
    """The mechanism from which this one was made by `plus` and `without`."""
    if isinstance(mechanism, _Changed):
        return root_of(mechanism.base)
    return mechanism


def has_own_blocks(mechanism: Mechanism) -> bool:
    """Whether it attaches more than the instruments and orders that its parts need."""
    return overrides(type(root_of(mechanism)), Mechanism, ["blocks"])


def _matches(part: Part, which: Which) -> bool:
    if isinstance(which, type):
        return isinstance(part, which)
    return which in (part.name, part)


def of_kind(parts: Iterable[Part], kind: type[_P], book: Book) -> list[_P]:
    """The parts of this kind that apply to the book."""
    return [part for part in parts if isinstance(part, kind) and part.applies_to(book)]


def checked(parts: Iterable[object], kind: type[_P]) -> list[_P]:
    """The parts as a list. Anything that is not of this kind is refused."""
    if not isinstance(parts, Iterable):
        raise InputError(f"give a list of parts, not {parts!r}")
    found = []
    for part in parts:
        if not isinstance(part, kind):
            article = "an" if kind is Objective else "a"
            problem = f"{part!r} is not {article} {kind.__name__}"
            if isinstance(part, type) and issubclass(part, kind):
                problem += f": did you mean {part.__name__}()?"
            raise InputError(problem)
        found.append(part)
    return found


def named_apart(parts: Iterable[_P]) -> list[_P]:
    """Two instances of one rule get the names `cap` and `cap_2`."""
    named: dict[str, _P] = {}
    for part in parts:
        name = part.name
        count = 1
        while name in named:
            count += 1
            name = f"{part.name}_{count}"
        named[name] = part if count == 1 else part.named(name)
    return list(named.values())
