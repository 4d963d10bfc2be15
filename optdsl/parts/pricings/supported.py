"""The most welfare at which supporting prices exist and no family loses.

The problem. A block is an order, or a commitment of orders, that a binary switches on or off. A step is any other
order. A choice u is a set of blocks that are on. With u fixed the welfare is an LP, whose optimum is W(u). Say that u
has prices if, at some optimal duals p of that LP's balance, no family trades at a loss. We want the greatest W(u) of
any u that has prices.

The method. The model has a binary for each block and none for a step, and maximises W with no thought of prices. Its
best choice u is tested by the small LP of `support.py`. If u has prices, it is the answer. If not, a cut removes it,
and the model is solved again. No cut removes a choice that has prices, so the model's optimum is always an upper bound.
Each cut removes u, so the rounds end. Markets that no row joins are tested apart, and cut off apart.

`block_cuts.py` derives the two cuts. Both take the fills of a choice to be optimal for its LP. Where they need not be,
as when a user's row ties fills to prices, the model first gets the rows of `complementarity.py`, and only the plain cut
is used.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from optdsl.audit.support import loss_faults, support_faults
from optdsl.backends.matrix_form import Array, Solution
from optdsl.market.clearing import Clearing, StageRecord
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.expressions import Relation, Rows
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.objective import Objective
from optdsl.model.words.rule import Rule, active_rules
from optdsl.model.words.run import Attempt, Found, Infeasible, Run
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.parts.pricings.block_cuts import choice_cuts, markets_without_prices
from optdsl.parts.pricings.complementarity import complementary_rows
from optdsl.parts.pricings.costs import with_costs
from optdsl.parts.pricings.first_stage import is_linear_welfare, require_linear_costs
from optdsl.parts.pricings.nearest import Priced, nearest_prices
from optdsl.parts.pricings.order_facts import OrderFacts
from optdsl.parts.pricings.support import Requirements, Support
from optdsl.parts.pricings.tied_choices import nearest_tied_choice
from optdsl.parts.pricings.tied_fills import SecondTries, no_loss_relations
from optdsl.util.errors import InfeasibleError, InputError

_MOST_OFF_TICK = 20
"""After so many choices whose prices are only off the tick, the tick is relaxed."""


@dataclass
class _State:
    """What one solve has found out. It stays in the model, so it must not hold the run or its solver."""

    has_complementarity: bool = False
    """Whether the model has rows that tie each order to the prices."""
    is_plain: bool = False
    """Whether the model is known to need no such rows."""
    passed: bytes = b""
    """The last solution that had prices."""
    off_tick: int = 0
    """How many choices have had prices, but none on the tick."""
    priced: Priced | None = None
    facts: OrderFacts | None = None
    second_tries: SecondTries = field(default_factory=SecondTries)

    def anatomy(self, run: Run) -> Anatomy:
        """That of the run's rows as they are now. What it knows of the orders is found only once."""
        anatomy = Anatomy(run, facts=self.facts)
        self.facts = anatomy.facts
        return anatomy


class Supported(Rule):
    """Not this choice of blocks, at which no prices support the fills with no family at a loss."""

    poolable = True
    essential = True
    provides = (Role.SUPPORT,)
    declares_terms = True
    ties_orders = False
    formula = r"p \in \operatorname{duals}(\text{balance}),\quad \text{gain}_F \ge 0 & \forall F \text{ a family}"
    needs = (Need.UNITS,)
    relaxations = ("tick",)

    def build(self, block: RuleBlock, model: Model) -> None:
        block.state = _State()
        block.on_tick = bool(model.orders.book.terms.tick)

    def refresh(self, block: RuleBlock, model: Model) -> None:
        """A cut holds only for the model as it was."""
        block.excuse(block.rows, True)
        block.del_component("choices")
        block.state = _State()

    def relax(self, block: RuleBlock, model: Model) -> Generator[str, None, None]:
        if block.on_tick:
            block.on_tick = False
            try:
                yield "tick"
            finally:
                block.on_tick = True

    def propose(self, block: RuleBlock, run: Run) -> Rows:
        return self.search(block, run)

    def search(self, block: RuleBlock, run: Run) -> Rows:
        state = block.state
        if not run.form.is_discrete and state.is_plain:
            return []
        x = np.array([variable.value or 0.0 for variable in run.compiled.variables])
        if x.tobytes() == state.passed:
            return []

        anatomy = state.anatomy(run)
        require_linear_costs(anatomy)
        support = Support(anatomy, x, no_loss=True)
        rows = _rows_before_cuts(block, support)
        if rows is not None:
            return rows

        state.is_plain = not (state.has_complementarity or _may_ration(anatomy) or anatomy.out_of_reach)
        cuts = self._cuts(block, support)
        if not cuts:
            state.passed = x.tobytes()
        return cuts

    def _cuts(self, block: RuleBlock, support: Support) -> Rows:
        """A cut for each market that has no prices."""
        anatomy = support.anatomy
        state = block.state
        if not len(anatomy.switches) and not anatomy.lots.any():
            return []

        weakest = _ways_to_hold(anatomy, state)[-1]
        required = replace(weakest, payoffs=True)
        failing = markets_without_prices(support, required)
        if failing and anatomy.lots.any() and not state.has_complementarity:
            return _add_complementarity(block, anatomy.run)  # the choices of lots are too many to cut off one by one
        relations = state.second_tries.rows(support, required, failing)
        if relations:
            return _numbered(block, relations)
        if not failing and block.on_tick:
            failing = _markets_off_tick(support, required, state)
        are_fills_the_lps = not state.has_complementarity and not _may_ration(anatomy)
        return _numbered(block, choice_cuts(support, failing, may_be_strong=are_fills_the_lps))

    def allocate(self, run: Run, found: Found) -> Found:
        """Of the choices that tie on every stage, the one whose prices are nearest."""
        if run.form.nonlinear_terms:
            raise InputError(f"{run.form.nonlinear_terms[0].what} is not linear, so there are no supporting prices")
        state = run.model.component(self.name).state
        if found.is_only_choice or not run.form.is_discrete or not all(record.proved for record in found.records):
            return found

        face = run.optimal_face(found)
        anatomy = state.anatomy(run)
        x = nearest_tied_choice(anatomy, face, found.x, _ways_to_hold(anatomy, state))
        state.passed = x.tobytes()
        return replace(found, x=x)

    def with_prices(self, run: Run, found: Found) -> Found:
        """The solution with its prices, once the other rules have shared out its ties."""
        state = run.model.component(self.name).state
        face = run.optimal_face(found) if state.has_complementarity else None
        anatomy = state.anatomy(run)
        ways = _ways_to_hold(anatomy, state)
        x = found.x
        priced = nearest_prices(Support(anatomy, x, no_loss=True, form=face), ways)
        if priced is None and state.passed not in (b"", x.tobytes()):
            # The sharing has left a family with a loss, or switched on an order that the prices cannot bear.
            x = np.frombuffer(state.passed).copy()
            priced = nearest_prices(Support(anatomy, x, no_loss=True, form=face), ways)
            if priced is not None and face is None:
                x, priced = self._shared_without_loss(run, replace(found, x=x), priced)
        if priced is None:
            raise InfeasibleError(
                "no clearing exists: no prices that the declared bounds and the rules allow give every order what it "
                "asks for"
            )

        state.priced = priced
        x = x.copy()
        x[list(priced.values)] = list(priced.values.values())
        found = state.second_tries.with_doubts(run, replace(found, x=x))
        return replace(found, records=_records_with_distance(run, found, priced.distance))

    def _shared_without_loss(self, run: Run, found: Found, priced: Priced) -> tuple[Array, Priced]:
        """Share the ties again, as far as no family loses at these prices. It gives the fills, and their prices."""
        block = run.model.component(self.name)
        rows = []
        for index, relation in _numbered(block, no_loss_relations(block.state.anatomy(run), found.x, priced.prices)):
            block.rows[index] = relation
            rows.append(block.rows[index])
        block.adopt(rows)
        run.compiled.add(rows)

        shared = found
        for rule, _ in active_rules(run.model):
            if Role.PRO_RATA in rule.provides:
                shared = rule.allocate(run, shared)
        anatomy = block.state.anatomy(run)
        shared_priced = nearest_prices(Support(anatomy, shared.x, no_loss=True), _ways_to_hold(anatomy, block.state))
        if shared_priced is None:
            return found.x, priced
        return shared.x, shared_priced

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        state = run.model.component(self.name).state
        result = state.priced.added_to(result)
        anatomy = state.anatomy(run)
        if is_linear_welfare(anatomy):
            return with_costs(result, anatomy, found.x)
        return result

    def faults(self, result: Clearing) -> Iterator[str]:
        yield from support_faults(result)
        yield from loss_faults(result)


@dataclass(frozen=True)
class NearestSupport(Objective):
    """Of the supporting prices, those nearest to the previous ones. They are found once the fills are known."""

    poolable = True
    declares_terms = True
    formula = r"\min \sum_{a \in A} (p_a - \bar p_a)^2"
    name = "prices"
    sense = "min"
    money = False
    separable = True

    def objective(self, model: Model) -> float:
        return 0.0

    def solve(self, attempt: Attempt) -> Solution | None:
        if attempt.start is None:
            return None
        return Solution("optimal", attempt.start, 0.0, 0.0)


def _numbered(block: RuleBlock, relations: list[Relation]) -> Rows:
    return list(enumerate(relations, len(block.rows) + 1))


def _records_with_distance(run: Run, found: Found, distance: float) -> list[StageRecord]:
    """The stages' records, with the value of `NearestSupport`, which is known only once there are prices."""
    records = []
    for record, step in zip(found.records, run.steps):
        if isinstance(step.source, NearestSupport):
            bound = distance if record.proved else None
            record = replace(record, value=distance, bound=bound)
        records.append(record)
    return records


def _ways_to_hold(anatomy: Anatomy, state: _State) -> list[Requirements]:
    """The ways to treat the orders that are not divisible, from the one that asks most of the prices."""
    ways = [Requirements()]
    if anatomy.lots.any():
        ways.append(Requirements(held="lots"))
    if state.has_complementarity:
        ways.append(Requirements(held="conditions"))
    return ways


def _rows_before_cuts(block: RuleBlock, support: Support) -> Rows | None:
    """The rows that the model needs before a cut would be valid, or `None` if it needs none."""
    anatomy = support.anatomy
    has_complementarity = block.state.has_complementarity
    if not has_complementarity and _prices_decide_fills(anatomy):
        return _add_complementarity(block, anatomy.run)
    if support.overreached:
        blocks = [anatomy.blocks[place] for place in anatomy.out_of_reach]
        return [((order_block.order.id, "off"), order_block.fill <= 0) for order_block in blocks]
    if not has_complementarity and _may_ration(anatomy) and not _has_prices_if_blocks_may_lose(anatomy, support.x):
        return _add_complementarity(block, anatomy.run)  # with the same blocks, a shorter fill may have prices
    return None


def _add_complementarity(block: RuleBlock, run: Run) -> Rows:
    block.state.has_complementarity = True
    return complementary_rows(block, run.model)


def _prices_decide_fills(anatomy: Anatomy) -> bool:
    """Whether the best fills for a choice of blocks depend on the prices, or on more than the welfare."""
    form = anatomy.form
    if not is_linear_welfare(anatomy) or anatomy.room_makers:
        return True
    for step in anatomy.run.steps:
        if step.objective.costs(form.column_count)[anatomy.price_columns].any():
            return True
        if step.objective.square:
            squared_columns, _, _ = step.objective.square
            if anatomy.price_columns[squared_columns].any():
                return True
    amounts = ~form.integer & ~anatomy.price_columns & (form.lower < form.upper)
    return bool((anatomy.price_rows & anatomy.rows_using(amounts)).any())


def _may_ration(anatomy: Anatomy) -> bool:
    """Whether some order may be left short at prices that beat its limit, with no switch to say so."""
    return bool(anatomy.facts.price_takers or anatomy.facts.market_orders)


def _has_prices_if_blocks_may_lose(anatomy: Anatomy, x: Array) -> bool:
    support = Support(anatomy, x, no_loss=False)
    required = Requirements()
    if anatomy.lots.any():
        required = Requirements(held="lots", held_may_lose=True)
    return support.solve(support.rows(required).form).found


def _markets_off_tick(support: Support, required: Requirements, state: _State) -> list[Array]:
    """The switches of each market whose prices are all off the tick. After too many, the model counts as infeasible."""
    failing = markets_without_prices(support, replace(required, tick=True))
    if any(len(switches) for switches in failing):
        state.off_tick += 1
    if state.off_tick > _MOST_OFF_TICK:
        raise Infeasible
    return failing
