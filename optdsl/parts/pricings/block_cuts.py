"""The cuts that remove a choice of blocks which has no prices. The notation is that of `supported.py`.

The plain cut, with z_b the binary of block b, is

    Σ (b in u) z_b − Σ (b not in u) z_b ≤ |u| − 1.

Only u itself makes the left side |u|, so it removes nothing else. And the test has tried every p for u, since all the
optima of an LP are complementary to the same duals. But a family's gain may differ between those optima,
and where it can, `tied_fills.py` first gives u a second try.

The strong cut removes every choice that has all of u's blocks on:

    Σ (b in u) z_b ≤ |u| − 1.

It needs three things. The choice u is proved the model's best. The blocks stand alone: switching one on moves no other
order's bounds. And the families are nested: two that share a block are one within the other.

Relax balance at prices p, and the LP of any choice v falls apart into the steps and the single blocks:

    L(v, p) = S(p) + Σ (b in v) G_b(p),

where S(p) is the most that the steps can gain at p, and G_b(p) the most that b can gain when on, less its cost. By LP
duality L(v, p) ≥ W(v), with equality just when p supports v. Now suppose that some v that contains u has prices p. Then

    W(u) ≥ W(v)          no earlier cut has removed v, and u is the best that is left
         = L(v, p)       p supports v
         ≥ L(u, p)       the blocks that v adds are whole families, and none of those loses at p
         ≥ W(u)          weak duality

A child is on only with its parent, so the added blocks are whole families. Those are nested, so the largest of them
count no block's gain twice. Hence all four are equal: p supports u, and each of those families gains just 0. A family's
gain under u is then its gain under v, which is no loss. So u has prices, which the test has ruled out, and there is no
such v. The same holds if the prices must also lie within bounds or on a tick. For cuts of this kind, see Madani and Van
Vyve, "Revisiting minimum profit conditions in uniform price day-ahead electricity auctions".
"""

from __future__ import annotations

import numpy as np

from optdsl.backends.components import label_components
from optdsl.backends.matrix_form import Array
from optdsl.market.book import Book
from optdsl.market.conditions import LeastFill, OneCancelsOther
from optdsl.market.links import Commitment, Linked, families_in, least_fill
from optdsl.model.blocks.expressions import Relation, linear
from optdsl.model.blocks.rules import RuleBlock
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.parts.pricings.support import Requirements, Support
from optdsl.util.tolerances import NOISE


def markets_without_prices(support: Support, required: Requirements) -> list[Array]:
    """The switches of each separate market that has no such prices."""
    rows = support.rows(required)
    if support.solve(rows.form).found:
        return []
    switches = support.anatomy.switches
    labels = market_labels(support.anatomy)
    row_labels = labels[rows.origins]
    failing = []
    for label in np.unique(row_labels):
        if not support.solve(rows.only(row_labels == label).form).found:
            failing.append(switches[labels[switches] == label])
    return failing or [switches]


def market_labels(anatomy: Anatomy) -> Array:
    """A label for each column. Two have the same if rows join them, or join the prices that they trade at."""
    form = anatomy.form
    balance_rows = list(anatomy.balance.values())
    joining = anatomy.side_rows.copy()
    joining[balance_rows] = True
    entries = joining[form.row]
    # Each price counts as an entry in its row of balance.
    row = np.append(form.row[entries], balance_rows).astype(int)
    column = np.append(form.col[entries], [anatomy.prices[name] for name in anatomy.balance]).astype(int)
    _, labels = label_components(row, column, form.row_count, form.column_count)
    return labels


def choice_cuts(support: Support, markets: list[Array], may_be_strong: bool) -> list[Relation]:
    """The cut on each of these sets of switches: the strong one where it is valid, and otherwise the plain one."""
    if not markets:
        return []
    anatomy = support.anatomy
    variables = anatomy.run.compiled.variables
    is_strong = may_be_strong and _strong_cut_is_valid(support)
    cuts = []
    for switches in markets:
        if not len(switches):
            continue
        on = switches[support.x[switches] > 0.5]
        terms = [(1.0, variables[column]) for column in on]
        if not is_strong or not len(on):
            terms += [(-1.0, variables[column]) for column in np.setdiff1d(switches, on).tolist()]
        cuts.append(linear(terms) <= len(on) - 1)
    return cuts


def _strong_cut_is_valid(support: Support) -> bool:
    anatomy = support.anatomy
    return _is_proved_best(anatomy, support.x) and stand_alone(anatomy) and _families_are_nested(anatomy.basis.book)


def _is_proved_best(anatomy: Anatomy, x: Array) -> bool:
    run = anatomy.run
    objective = anatomy.step.objective
    if anatomy.step is not run.steps[0] or run.log.bound is None:
        return False
    return objective.sign * (run.log.bound - objective.value(x)) <= NOISE * objective.magnitude(x)


def stand_alone(anatomy: Anatomy) -> bool:
    """Whether switching one block on leaves the bounds of every other order as they are."""
    harmless = anatomy.rows_of(block for block in anatomy.conditions if _only_switches(anatomy, block))
    coupling = (anatomy.side_rows & ~anatomy.switch_rows & ~harmless) | anatomy.users_rows
    coupled = anatomy.form.col[coupling[anatomy.form.row]]
    labels = anatomy.linked_by(anatomy.side_rows)
    return not np.isin(labels[coupled], labels[anatomy.switches]).any()


def _families_are_nested(book: Book) -> bool:
    """They are not if a child has two parents, since its one gain may then save them both."""
    largest: dict[str, list[str]] = {}
    for family in families_in(book):  # the smallest first
        members = set(family)
        for id in family:
            if not members.issuperset(largest.get(id, ())):
                return False
            largest[id] = family
    return True


def _only_switches(anatomy: Anatomy, block: RuleBlock) -> bool:
    """Whether a condition says only which blocks may be on together, and what each may fill when it is."""
    if isinstance(block.condition, LeastFill | OneCancelsOther | Commitment):
        return True
    if not isinstance(block.condition, Linked):
        return False
    orders = [anatomy.basis.book.orders[id] for id in block.covers]
    return all(least_fill(order) == order.size for order in orders)
