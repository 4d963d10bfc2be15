"""What all five kinds of part have in common."""

from __future__ import annotations

import copy
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Self

from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.fields import text
from optdsl.market.roles import Need, Role
from optdsl.model.words.run import Found, Run
from optdsl.util.errors import InputError
from optdsl.util.promises import declarer_of, overrides, withdraw

MATHS = ("build", "search", "propose", "objective", "sense", "prices", "price", "payments", "uplift")
"""The members that say what a part's formula does."""
WHILE_SOLVING = ("search", "propose", "refresh", "relax", "solve", "allocate", "conclude")
"""The methods that run after the model is built, beside those of a pricing."""
BEHAVIOUR = (*MATHS, *WHILE_SOLVING, "applies_to", "prepared", "completed", "guess")
"""Every method that can change an answer."""


def snake_case(cls: type) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__.lstrip("_")).lower()


class Part:
    """One word of a mechanism: a rule, an objective, a pricing, a cut or a search.

    A part declares what it is for, and optdsl goes by that alone. `formula`, `poolable` and `declares_terms` are
    promises, which a subclass must make again if it changes what they are about. For `formula`, that is the rows, the
    objective or the prices. For the other two, it is any method but `faults`, `audited`, `terms` and `unit`.

    Attributes:
        provides: What it is for, as members of `Role`.
        formula: LaTeX, with its index sets. A double backslash starts another line.
        symbols: What each symbol of its own in the formula means.
        poolable: Whether it treats orders that differ only in size as it would their sum, and names none by its id.
        declares_terms: Whether `honours` is the whole list. If not, a term that the part reads is let through, with a
            warning.
        honours: The terms of a book that it gives effect to. A term that no part honours is refused.
        needs: What the model must have for it, as members of `Need`.
    """

    provides: Collection[Role] = ()
    formula = ""
    symbols: Mapping[str, str] = MappingProxyType({})
    poolable = False
    declares_terms = False

    if TYPE_CHECKING:  # read-only, so that a subclass may give either a class attribute or a property

        @property
        def honours(self) -> Collection[str]:
            """The terms of a book that this part gives effect to. A term that no part honours is refused."""

        @property
        def needs(self) -> tuple[Need, ...]:
            """What the model must have for this part."""

    else:
        honours = needs = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        withdraw(cls, Part, {"formula": "", "symbols": Part.symbols}, MATHS)
        withdraw(cls, Part, {"poolable": False, "declares_terms": False}, BEHAVIOUR)

    @cached_property
    def name(self) -> str:
        """What results, and the model, call it. By default it is the name of its class, in snake case."""
        return snake_case(type(self))

    @property
    def meaning(self) -> str:
        """The first line of the docstring, which `inspect` and LP files show."""
        docstring = _own_docstring(type(self)) or self.name
        line = docstring.strip().splitlines()[0].rstrip(".")
        return line[:1].lower() + line[1:]

    def named(self, name: str) -> Self:
        """The same part under another name, which its block in the model and results then have."""
        twin = copy.copy(self)
        object.__setattr__(twin, "name", text(name, "a part's name"))  # it may be frozen
        return twin

    def applies_to(self, book: Book) -> bool:
        """Whether it has anything to say of this book. If not, it is left out."""
        return True

    def honoured_in(self, book: Book) -> Collection[str]:
        """Those of `honours` that it gives effect to in this book."""
        return self.honours

    def prepared(self, book: Book) -> Book:
        """The book to clear. Raise `InputError` for one that this part cannot honour, and change only a copy."""
        return book

    def completed(self, parts: Sequence[Part]) -> Sequence[Part]:
        """The parts that a pricing, or a first stage, needs beside these. A stage replaces one of the same name."""
        return ()

    def allocate(self, run: Run, found: Found) -> Found:
        """Another solution that is as good in every stage, where this part prefers one."""
        return found

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        """The result with what this part adds to it. The solution is loaded in `run.model`."""
        return result

    def faults(self, result: Clearing) -> Iterable[str]:
        """A sentence for each way in which a result breaks this part, found without the model."""
        return ()

    def audited(self, result: Clearing) -> Iterable[str]:
        """The keys of the figures that `faults` works out again. `check` names every other figure as unchecked."""
        return ()

    def _require_well_formed(self) -> None:
        """Refuse a part that is not well formed."""
        for attribute, kind in (("provides", Role), ("needs", Need)):
            declared = getattr(self, attribute)
            if isinstance(declared, str) or not set(declared) <= set(kind):
                raise InputError(f"`{attribute}` of {self.name} must be a tuple of members of od.{kind.__name__}")


def guarantees(part: Part, role: Role) -> bool:
    """Whether a part provides this, by the very methods of the class that said so."""
    cls = type(part)
    if role not in part.provides:
        return False
    declarer = declarer_of(cls, "provides")
    if declarer is Part or not issubclass(declarer, Part):  # the instance said so itself, or a mixin did
        return True
    return not overrides(cls, declarer, MATHS)


def guaranteed_roles(parts: Iterable[Part]) -> set[Role]:
    """All that these parts are sure to provide."""
    roles = set()
    for part in parts:
        roles |= {role for role in part.provides if guarantees(part, role)}
    return roles


def kind_of(part: Part) -> type:
    """The nearest of its classes that only says what kind of part it is, such as `Rule`."""
    return next(cls for cls in type(part).__mro__ if _is_a_kind(cls))


def _is_a_kind(cls: type) -> bool:
    """The mark is not inherited."""
    return bool(vars(cls).get("_is_a_kind"))


def is_like(part: object, *kinds: type) -> bool:
    """Whether a part is of one of these classes, or of a subclass that behaves as the class does."""
    return any(isinstance(part, kind) and not overrides(type(part), kind, BEHAVIOUR) for kind in kinds)


def writes_like(part: object, kind: type) -> bool:
    """Whether a part is of this class, and has its rows or its objective."""
    return isinstance(part, kind) and not overrides(type(part), kind, MATHS)


def _own_docstring(cls: type) -> str | None:
    """That of the class, or of the nearest ancestor that says more than what kind of part it is."""
    for ancestor in cls.__mro__:
        if ancestor in (Part, object) or _is_a_kind(ancestor):
            continue
        docstring = vars(ancestor).get("__doc__")
        # A dataclass without a docstring is given its signature as one.
        if docstring and not docstring.startswith(f"{ancestor.__name__}("):
            return docstring
    return None
