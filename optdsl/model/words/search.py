"""Searches."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from pyomo.core.base.var import VarData

from optdsl.backends.engine import Engine
from optdsl.backends.matrix_form import MatrixForm, Solution
from optdsl.market.groups import Basis
from optdsl.market.listings import Listing
from optdsl.market.orders import Order
from optdsl.model.blocks.model import Model
from optdsl.model.words.part import Part
from optdsl.model.words.rule import require_premises
from optdsl.model.words.run import Attempt
from optdsl.util.numbers import Number
from optdsl.util.output import Json
from optdsl.util.promises import overrides


class Shortlist(NamedTuple):
    """The only orders that can trade in any best clearing, and the details of the result that prove it."""

    ids: Sequence[str]
    details: Mapping[str, Json]
    pools: Mapping[str, Sequence[Order]] = MappingProxyType({})
    """For an order that stands for several, those among which its fill is shared."""
    sizes: Mapping[str, Number] = MappingProxyType({})
    """For an order that stands for several, their total size."""
    bound: float | None = None
    """On the first stage, for the whole book. For the proof to hold, these orders must reach it."""
    proved: bool = True
    """If not, it is only as many orders as there is time for."""
    listings: Mapping[str, Listing] | None = None
    """Those of the smaller book, if not the book's own."""
    limits: Mapping[str, float] = MappingProxyType({})
    """For a pool whose orders have different limits, the one that stands for them."""
    void_without: Sequence[str] = ()
    """The proof does not hold if one of these is relaxed."""


class Search(Part):
    """A way to a good solution or a proof. It proposes, and the model decides, on the configured solver.

    Give it `premises` and `guess`. No guess can change the answer.

    Attributes:
        premises: The kinds of rule that must stand as they were built, and perhaps the objective that it is for.

    Example:
        ```python
        class NothingTrades(od.Search):
            def guess(self, model):
                return [(order.traded, 0.0) for order in model.orders.values()]
        ```
    """

    _is_a_kind = True

    premises: Sequence[type[Part]] = ()

    def guess(self, model: Model) -> Iterable[tuple[VarData, float]]:
        """Pairs of a variable and its value. The solver completes them, if it can, and starts from there."""
        return ()

    def _require_well_formed(self) -> None:
        super()._require_well_formed()
        require_premises(self.name, self.premises)

    # The three methods below only change speed. They are believed, and so are private. The first two must work on a
    # run that has only one of the model's markets.

    def _solve(self, attempt: Attempt) -> Solution | None:
        """A stage's solution, from `attempt.engine` on narrower forms. `None` leaves it to the solver."""
        return None

    def _fallbacks(self, attempt: Attempt) -> Iterable[MatrixForm]:
        """At a time limit with no valid answer: narrower forms that are quick to solve. The best is kept."""
        return ()

    def _shortlist(self, basis: Basis, parts: Sequence[Part], engine: Engine) -> Shortlist | None:
        """Asked by `clear`, which hands out no model and so need not build one of the other orders."""
        return None

    @property
    def _has_own_method(self) -> bool:
        return overrides(type(self), Search, ["_solve"])
