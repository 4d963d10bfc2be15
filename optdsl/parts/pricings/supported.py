"""The most welfare at which supporting prices exist and no family loses.

The model has a binary for each block and none for a step. Its best choice of blocks is tested for such prices by a
small LP. If there are none, that choice is cut off, and the model is solved again.

Often the cut can drop every choice that has all of these blocks on. Suppose that one such, u, had prices p. At p its
welfare is what the steps gain plus what its blocks gain, and each further block gains 0 or more. So it is at least what
p offers the steps and our blocks alone, which by weak duality is at least our welfare. Ours is the most, so all three
are equal, and p would support our choice too. That needs our choice to be proved the best, and blocks that do not
change each other's bounds. See Madani and Van Vyve, "Revisiting minimum profit conditions in uniform price day-ahead
electricity auctions".
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from optdsl.audit.support import loss_faults, support_faults
from optdsl.backends.components import label_components
from optdsl.backends.matrix_form import Array, MatrixForm, ObjectiveFunction, Solution
from optdsl.market.clearing import Clearing
from optdsl.market.conditions import LeastFill, OneCancelsOther
from optdsl.market.links import Commitment, Linked, least_fill
from optdsl.market.roles import Need, Role
from optdsl.model.blocks.expressions import Relation, Rows, linear
from optdsl.model.blocks.model import Model
from optdsl.model.blocks.rules import RuleBlock
from optdsl.model.words.objective import Objective
from optdsl.model.words.rule import Rule
from optdsl.model.words.run import Attempt, Found, Infeasible, Run
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.parts.pricings.complementarity import complementary_rows
from optdsl.parts.pricings.costs import with_costs
from optdsl.parts.pricings.nearest import Priced, nearest_prices
from optdsl.parts.pricings.support import Support, Wishes, is_welfare_first, require_linear_costs
from optdsl.util.clock import OutOfTime
from optdsl.util.errors import InfeasibleError, InputError, SolverError
from optdsl.util.tolerances import DUST, NOISE, TIE

_TIES = 16
"""So many choices that tie on every stage are compared by their prices."""
_OFF_TICK = 20
"""After so many choices whose prices are only off the tick, the tick gives way."""


@dataclass
class _State:
    """What one solve has found out."""

    explicit: bool = False
    """Whether the model has rows that tie each order to the prices."""
    is_plain: bool = False
    """Whether the model is known to need no such rows."""
    passed: bytes = b""
    """The last solution that had prices."""
    off_tick: int = 0
    priced: Priced | None = None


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
        anatomy = Anatomy(run)
        require_linear_costs(anatomy)
        if not state.explicit and _prices_decide_fills(anatomy):
            return self._explicit(block, run)
        support = Support(anatomy, x, no_loss=True)
        if support.overreached:
            return [((anatomy.orders[k].id, "off"), anatomy.blocks[k].fill <= 0) for k in anatomy.out_of_reach]
        may_ration = _may_ration(anatomy)
        if may_ration and not state.explicit and not _is_supported_within_bounds(anatomy, x):
            return self._explicit(block, run)  # with the same blocks, a shorter fill may have prices
        state.is_plain = not (state.explicit or may_ration or anatomy.out_of_reach)
        cuts = self._cuts(block, support)
        if not cuts:
            state.passed = x.tobytes()
        return cuts

    def _explicit(self, block: RuleBlock, run: Run) -> Rows:
        block.state.explicit = True
        return complementary_rows(block, run.model)

    def _cuts(self, block: RuleBlock, support: Support) -> Rows:
        anatomy = support.anatomy
        if not len(anatomy.switches) and not anatomy.lots.any():
            return []
        wishes = replace(ways_to_hold(anatomy, block.state.explicit)[-1], payoffs=True)
        failing = _markets_without_prices(support, wishes)
        if failing and anatomy.lots.any() and not block.state.explicit:
            return self._explicit(block, anatomy.run)  # there are too many choices of lots to cut off one by one
        if not failing and block.on_tick:
            failing = _markets_without_prices(support, replace(wishes, tick=True))
            block.state.off_tick += any(len(switches) for switches in failing)
            if block.state.off_tick > _OFF_TICK:
                raise Infeasible

        is_regular = not block.state.explicit and not _may_ration(anatomy)
        drops_supersets = is_regular and _is_proved_best(anatomy, support.x) and _stand_alone(anatomy)
        cuts: list[tuple[int, Relation]] = []
        for switches in filter(len, failing):
            on = switches[support.x[switches] > 0.5]
            off = [] if drops_supersets and len(on) else np.setdiff1d(switches, on).tolist()
            variables = anatomy.run.compiled.variables
            terms = [*((1.0, variables[j]) for j in on), *((-1.0, variables[j]) for j in off)]
            cuts.append((len(block.rows) + len(cuts) + 1, linear(terms) <= len(on) - 1))
        return cuts

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        priced = run.model.component(self.name).state.priced
        result = priced.added_to(result)
        anatomy = Anatomy(run)
        if is_welfare_first(anatomy):
            return with_costs(result, anatomy, found.x)
        return result

    def faults(self, result: Clearing) -> Iterator[str]:
        yield from support_faults(result)
        yield from loss_faults(result)

    def allocate(self, run: Run, found: Found) -> Found:
        """Of the choices that tie on every stage, the one whose prices are nearest."""
        if run.form.nonlinear_terms:
            raise InputError(f"{run.form.nonlinear_terms[0].what} is not linear, so there are no supporting prices")
        state = run.model.component(self.name).state
        if found.is_only_choice or not run.form.is_discrete or not all(record.proved for record in found.records):
            return found
        kept = run.optimal_face(found)
        anatomy = Anatomy(run)
        best = None
        for tie in _ties(anatomy, kept, found.x):
            best = best or nearest_prices(Support(anatomy, found.x, True, kept), ways_to_hold(anatomy, state.explicit))
            other = nearest_prices(Support(anatomy, tie, True, kept), ways_to_hold(anatomy, state.explicit))
            if best and other and _is_nearer(other, best):
                best = other
                found = replace(found, x=tie)
        state.passed = found.x.tobytes()
        return found

    def with_prices(self, run: Run, found: Found) -> Found:
        """The solution with its prices, once the other rules have shared out its ties."""
        block = run.model.component(self.name)
        kept = run.optimal_face(found) if block.state.explicit else None
        anatomy = Anatomy(run)
        held = ways_to_hold(anatomy, block.state.explicit)
        x = found.x
        best = nearest_prices(Support(anatomy, x, True, kept), held)
        if best is None and block.state.passed not in (b"", x.tobytes()):
            x = np.frombuffer(block.state.passed)  # the sharing switched on an order that the prices cannot bear
            best = nearest_prices(Support(anatomy, x, True, kept), held)
        if best is None:
            raise InfeasibleError(
                "no clearing exists: no prices that the declared bounds and the rules allow give every order what it "
                "asks for"
            )

        block.state.priced = best
        x = x.copy()
        x[list(best.values)] = list(best.values.values())
        records = []
        for record, step in zip(found.records, run.steps):
            if isinstance(step.source, NearestSupport):
                record = replace(record, value=best.distance, bound=best.distance if record.proved else None)
            records.append(record)
        return replace(found, x=x, records=records)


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


def ways_to_hold(anatomy: Anatomy, explicit: bool) -> list[Wishes]:
    ways = [Wishes()]
    if anatomy.lots.any():
        ways.append(Wishes("lots"))
    if explicit:
        ways.append(Wishes("conditions"))
    return ways


def _prices_decide_fills(anatomy: Anatomy) -> bool:
    """Whether the best fills for a choice of blocks depend on the prices, or on more than the welfare."""
    form = anatomy.form
    if not is_welfare_first(anatomy) or anatomy.pulled:
        return True
    for step in anatomy.run.steps:
        if step.objective.costs(form.column_count)[anatomy.beside_prices].any():
            return True
        if step.objective.square and anatomy.beside_prices[step.objective.square[0]].any():
            return True
    amounts = ~form.integer & ~anatomy.beside_prices & (form.lower < form.upper)
    return bool(form.by_row(amounts[form.col])[anatomy.price_rows].any())


def _may_ration(anatomy: Anatomy) -> bool:
    """Whether some order may be left short at prices that beat its limit, with no switch to say so."""
    return bool(anatomy.eager) or any(order.limit is None for order in anatomy.orders)


def _is_supported_within_bounds(anatomy: Anatomy, x: Array) -> bool:
    """Whether the fills have prices, if blocks may lose."""
    support = Support(anatomy, x, no_loss=False)
    wishes = Wishes("lots", held_may_lose=True) if anatomy.lots.any() else Wishes()
    return support.solve(support.rows(wishes).form).found


def _markets_without_prices(support: Support, wishes: Wishes) -> list[Array]:
    """The switches of each separate market that has no such prices."""
    rows = support.rows(wishes)
    if support.solve(rows.form).found:
        return []
    anatomy = support.anatomy
    labels = _markets(anatomy)
    failing = []
    for label in np.unique(labels[rows.askers]):
        alone = rows.form.without(labels[rows.askers] != label)
        if not support.solve(alone).found:
            failing.append(anatomy.switches[labels[anatomy.switches] == label])
    return failing or [anatomy.switches]


def _markets(anatomy: Anatomy) -> Array:
    """A label for each column. Two have the same if rows join them, or join the prices that they trade at."""
    form = anatomy.form
    rows = anatomy.side_rows.copy()
    rows[list(anatomy.balance.values())] = True
    entries = rows[form.row]
    row = np.append(form.row[entries], list(anatomy.balance.values())).astype(int)
    column = np.append(form.col[entries], [anatomy.prices[name] for name in anatomy.balance]).astype(int)
    return label_components(row, column, form.row_count, form.column_count)[1]


def _is_proved_best(anatomy: Anatomy, x: Array) -> bool:
    run = anatomy.run
    objective = anatomy.step.objective
    if anatomy.step is not run.steps[0] or run.log.bound is None:
        return False
    return objective.sign * (run.log.bound - objective.value(x)) <= NOISE * objective.magnitude(x)


def _stand_alone(anatomy: Anatomy) -> bool:
    """Whether switching one block on leaves the bounds of every other order as they are."""
    blocks = []
    for block in anatomy.conditions:
        condition = block.condition
        orders = [anatomy.basis.book.orders[id] for id in block.covers]
        whole = all(least_fill(order) == order.size for order in orders)
        if isinstance(condition, LeastFill | OneCancelsOther | Commitment) or (isinstance(condition, Linked) and whole):
            blocks.append(block)
    others = anatomy.side_rows & ~anatomy.switch_rows & ~anatomy.rows_of(blocks) | anatomy.users_rows
    labels = anatomy.linked_by(anatomy.side_rows)
    in_others = anatomy.form.col[others[anatomy.form.row]]
    return not np.isin(labels[in_others], labels[anatomy.switches]).any()


def _ties(anatomy: Anatomy, kept: MatrixForm, best: Array) -> Iterator[Array]:
    """Solutions with other choices that are as good on every stage."""
    run = anatomy.run
    switches = anatomy.switches
    x = best
    for _ in range(_TIES if len(switches) else 0):
        kept = kept.excluding(switches, x[switches].round())
        try:
            other = run.engine.apart().solve(kept, ObjectiveFunction(np.zeros(kept.column_count)))
            if not other.found:
                return
            x = other.x
            exact = run.stages_within(run.form.fixing(switches, x[switches]))
        except (SolverError, OutOfTime, Infeasible):
            return
        if all(step.objective.gain(Solution("feasible", exact), Solution("feasible", best)) >= 0 for step in run.steps):
            yield exact


def _is_nearer(priced: Priced, best: Priced) -> bool:
    """Prices on the tick come first. Of those that are as near, the lowest win, so that every solver agrees."""
    if priced.rounded != best.rounded:
        return best.rounded
    if abs(priced.distance - best.distance) > TIE * max(priced.distance, best.distance) + DUST:
        return priced.distance < best.distance
    for name in sorted(best.prices):
        if abs(priced.prices[name] - best.prices[name]) > TIE * abs(best.prices[name]):
            return priced.prices[name] < best.prices[name]
    return False
