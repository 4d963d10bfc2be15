"""A batch order's fill, or its price: a ratio that a rule may compare with a number."""

from __future__ import annotations

from typing import NoReturn

from pyomo.core.base.var import VarData
from pyomo.core.expr.relational_expr import RelationalExpression

from optdsl.model.blocks.expressions import Expression, Relation
from optdsl.util.errors import InputError


class Quotient:
    """One linear expression over another that is above 0. It is not linear, but its comparison with a number is."""

    def __init__(self, name: str, above: Expression, below: Expression) -> None:
        self._name = name
        self._above = above
        self._below = below

    def _times(self, number: object) -> Expression:
        if isinstance(number, int | float):
            return number * self._below
        return self._refuse()

    def _refuse(self, *_: object) -> NoReturn:
        problem = f"in a batch, `{self._name}` can only be compared with a number"
        if self._name == "fill":
            raise InputError(f"{problem} or fixed at 0: use the order's `value`")
        raise InputError(f"{problem}: use the assets' prices")

    def __le__(self, number: float) -> Relation:
        return self._above <= self._times(number)

    def __ge__(self, number: float) -> Relation:
        return self._above >= self._times(number)

    def __eq__(self, number: object) -> RelationalExpression:
        return self._above == self._times(number)

    def fix(self, number: float) -> None:
        if number != 0 or not isinstance(self._above, VarData):
            self._refuse()
        self._above.fix(0)

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("value", "setub", "setlb", "unfix", "bounds"):
            self._refuse()
        raise AttributeError(name)

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __neg__ = _refuse
