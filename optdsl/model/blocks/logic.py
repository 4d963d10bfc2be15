"""Logical constraints as rows. Every connective is a count: at least so many of its arguments are true."""

from __future__ import annotations

import itertools
import math

import pyomo.core as pyo
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.base.logical_constraint import LogicalConstraintData
from pyomo.core.expr import logical_expr as logic
from pyomo.core.expr.boolean_value import BooleanValue
from pyomo.core.expr.numvalue import is_fixed

from optdsl.model.blocks.expressions import Expression
from optdsl.model.blocks.standins import StandIns
from optdsl.util.errors import InputError

_CONNECTIVES = (
    logic.NotExpression,
    logic.ImplicationExpression,
    logic.OrExpression,
    logic.AndExpression,
    logic.XorExpression,
    logic.EquivalenceExpression,
)
_COUNTS = (logic.AtLeastExpression, logic.AtMostExpression, logic.ExactlyExpression)


def write_logic(out: StandIns, constraint: LogicalConstraintData, on: Expression) -> None:
    # Pyomo's own walkers would tie the user's Booleans for good to binaries that last only for one solve.
    out.row(constraint, _Walk(out, constraint).truth(constraint.expr) >= on)


class _Walk:
    def __init__(self, out: StandIns, owner: LogicalConstraintData) -> None:
        self.out = out
        self.owner = owner
        self.numbers = itertools.count(1)

    def truth(self, node: BooleanValue | bool) -> Expression:
        """An expression that is 1 if the node is true, and 0 if not."""
        if isinstance(node, BooleanVarData):
            return self._binary(node)
        if isinstance(node, bool | int) or not node.is_potentially_variable():
            return int(bool(pyo.value(node)))
        if node.is_named_expression_type():
            return self.truth(node.expr)
        if isinstance(node, _COUNTS) and is_fixed(node.args[0]):
            return self._count(node)
        if isinstance(node, _CONNECTIVES):
            return self._connective(node)
        raise InputError(
            f"{self.owner.name} holds {node!s:.60}, but logic takes only Booleans and fixed counts: "
            "put a relation in a Disjunct, and use its indicator_var"
        )

    def _connective(self, node: BooleanValue) -> Expression:
        parts = list(map(self.truth, node.args))
        if isinstance(node, logic.NotExpression):
            return 1 - parts[0]
        if isinstance(node, logic.ImplicationExpression):
            premise, conclusion = parts
            return self._at_least(1, [1 - premise, conclusion])
        if isinstance(node, logic.OrExpression):
            return self._at_least(1, parts)
        if isinstance(node, logic.AndExpression):
            return self._at_least(len(parts), parts)
        just_one = self._at_least(1, parts) - self._at_least(2, parts)
        if isinstance(node, logic.XorExpression):
            return just_one
        return 1 - just_one

    def _count(self, node: BooleanValue) -> Expression:
        count = pyo.value(node.args[0])
        parts = list(map(self.truth, node.args[1:]))
        enough: Expression = 1
        too_many: Expression = 0
        if not isinstance(node, logic.AtMostExpression):
            enough = self._at_least(math.ceil(count), parts)
        if not isinstance(node, logic.AtLeastExpression):
            too_many = self._at_least(math.floor(count) + 1, parts)
        return enough - too_many

    def _at_least(self, count: int, parts: list[Expression]) -> Expression:
        """A new binary that is 1 just if so many of the parts are."""
        step = f"step{next(self.numbers)}"
        holds = self.out.binary(self.owner, step)
        total = sum(parts)
        self.out.row(self.owner, total >= count * holds, step, "low")
        self.out.row(self.owner, total <= count - 1 + (len(parts) - count + 1) * holds, step, "high")
        return holds

    def _binary(self, boolean: BooleanVarData) -> Expression:
        if id(boolean) not in self.out.booleans:
            if boolean.model() is not self.owner.model():
                raise InputError(f"the model uses {boolean.name}, which was deleted from it, or is of another model")
            binary = boolean.get_associated_binary()
            if binary is None:
                binary = self.out.binary(boolean)
            if boolean.fixed:
                if boolean.value is None:
                    raise InputError(f"{boolean.name} is fixed, but has no value")
                self.out.row(boolean, binary == int(boolean.value), "fixed")
            self.out.booleans[id(boolean)] = boolean, binary
        _, binary = self.out.booleans[id(boolean)]
        return binary
