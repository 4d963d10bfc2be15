"""What all five kinds of part have in common."""

from __future__ import annotations

import copy
import re
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Literal, Self

from optdsl.base.errors import InputError
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.instruments import text
from optdsl.words.run import Found, Run

Need = Literal["prices", "ranges", "limits", "epsilon", "atoms", "units", "values", "one_expiry", "welfare"]


def snake_case(cls: type) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__.lstrip("_")).lower()


class Part:
    """One word of a mechanism: a rule, an objective, a pricing, a cut or a search."""

    formula = ""
    """LaTeX, with its index sets. A double backslash starts another line."""
    poolable = False
    """Whether it treats two orders that differ only in size as it would their sum. A subclass does not inherit this."""
    symbols: Mapping[str, str] = MappingProxyType({})
    """What each symbol of its own in the formula means."""

    if TYPE_CHECKING:  # read-only, so that a subclass may give either a class attribute or a property

        @property
        def honours(self) -> Collection[str]:
            """The terms of a book that this part gives effect to. A term that no part honours is refused."""

        @property
        def needs(self) -> tuple[Need, ...]:
            """What the model must have for this part."""

    else:
        honours = needs = ()

    @cached_property
    def name(self) -> str:
        return snake_case(type(self))

    @property
    def meaning(self) -> str:
        """The first line of the docstring, which `inspect` and LP files show."""
        kinds = (cls for cls in type(self).__mro__[:-1] if not cls.__module__.startswith("optdsl.words"))
        # A dataclass without a docstring is given its signature as one.
        own = (doc for cls in kinds if (doc := vars(cls).get("__doc__")) and not doc.startswith(f"{cls.__name__}("))
        line = next(own, self.name).strip().splitlines()[0].rstrip(".")
        return line[:1].lower() + line[1:]

    def named(self, name: str) -> Self:
        """The same part under another name."""
        twin = copy.copy(self)
        twin.__dict__["name"] = text(name, "a part's name")
        return twin

    def require_whole(self) -> None:
        """Refuse a part that is not well formed."""
        premises = getattr(self, "premises", ())
        if not isinstance(premises, list | tuple) or not all(
            isinstance(k, type) and issubclass(k, Part) for k in premises
        ):
            raise InputError(f"the premises of {self.name} must be a tuple of classes, such as (od.Balance,)")

    def applies_to(self, book: Book) -> bool:
        """Whether it has anything to say of this book. If not, it is left out."""
        return True

    def honoured_in(self, book: Book) -> Collection[str]:
        return self.honours

    def prepared(self, book: Book) -> Book:
        """Refuse a book that this part cannot honour, and give the book to clear."""
        return book

    def allocate(self, run: Run, found: Found) -> Found:
        """Another solution that is as good, where this part prefers one."""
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
