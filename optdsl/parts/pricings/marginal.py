"""Prices from the duals of balance, with uplifts.

See O'Neill et al., "Efficient market-clearing prices in markets with nonconvexities".
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from optdsl.audit.gains import account_losses
from optdsl.audit.prices import bound_faults, replica_faults, trade_faults
from optdsl.audit.support import rests_on_trust, support_faults
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Need, Role
from optdsl.model.words.part import Part
from optdsl.model.words.pricing import Pricing, totals
from optdsl.model.words.rule import providing
from optdsl.model.words.run import Found, Run
from optdsl.parts.pricings.anatomy import Anatomy
from optdsl.parts.pricings.book_checks import require_owners
from optdsl.parts.pricings.costs import with_costs
from optdsl.parts.pricings.fewer_blocks import NoBlocks
from optdsl.parts.pricings.first_stage import require_linear
from optdsl.parts.pricings.nearest import nearest_prices
from optdsl.parts.pricings.support import Requirements, Support
from optdsl.parts.rules.satisfied import with_left_out
from optdsl.util.errors import InputError


@dataclass(frozen=True)
class Marginal(Pricing):
    """Prices at which every order gets just what it asks for, with the on/off choices as they are.

    They are duals of the balance. Of all such prices it takes those that `NearestPrices` would, so every solver
    agrees. An account that trades at a loss, after its fixed costs, is made whole by an uplift.

    Args:
        rule: The name of the rule whose duals are the prices. Its `rows` must be by instrument or atom.

    Raises:
        InputError: On clearing, if the model has no such rule, its first stage is not a linear one to maximise, or no
            such prices lie within the declared bounds.
    """

    rule: str = "balance"

    poolable = True
    declares_terms = True
    formula = (
        r"p \in \operatorname{duals}(\text{balance}),\quad \text{uplift}_k = \max(-\text{gain}_k,\ 0) & \forall k \in K"
    )
    honours = ("tick",)
    provides = (Role.NO_OVERPAYING,)
    needs = (Need.UNITS, Need.MONEY, Need.LINEAR_FIRST_STAGE)

    def prepared(self, book: Book) -> Book:
        require_owners(book)
        return book

    def completed(self, parts: Sequence[Part]) -> Sequence[Part]:
        return [NoBlocks()]

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        anatomy = Anatomy(run, self.rule)
        require_linear(anatomy)
        priced = nearest_prices(Support(anatomy, found.x, no_loss=False), _ways_to_price(anatomy))
        if priced is None:
            raise InputError(
                "no prices within the declared bounds give every order what it asks for: widen the bounds, "
                "or clear the book as an auction"
            )

        result = with_costs(priced.added_to(result), anatomy, found.x)
        result = with_left_out(super().conclude(run, found, result))
        if result.basis.atoms:
            return result.adding(atoms=list(result.basis.names))
        return result

    def uplift(self, result: Clearing) -> Mapping[str, float]:
        return totals(account_losses(result))

    def faults(self, result: Clearing) -> Iterator[str]:
        missing = [name for name in result.book.listings if name not in result.prices]
        if missing:
            yield f"{missing[0]} has no price"
            return
        yield from bound_faults(result)
        if result.basis.atoms:
            yield from replica_faults(result, result.basis.atoms, ranges=False)
        yield from trade_faults(result)
        yield from support_faults(result)

    def audited(self, result: Clearing) -> Iterator[str]:
        yield from super().audited(result)
        if not rests_on_trust(result):
            yield "prices"


def _ways_to_price(anatomy: Anatomy) -> list[Requirements]:
    """What to ask of the prices, the most first."""
    # Fixed lots would leave every price free. So they count as divisible if they can, or else should lose nothing.
    ways_to_hold = [Requirements()]
    if anatomy.lots.any():
        ways_to_hold += [Requirements(held="lots"), Requirements(held="lots", held_may_lose=True)]
    if not anatomy.price_choices.any() and not providing(anatomy.run.model, Role.PRIORITY):
        return ways_to_hold

    # The fills may leave the binaries of rationing open, and what a solver left in them must not set a price.
    ways = []
    for way in ways_to_hold:
        ways += [replace(way, choose_again=True), way]
    return ways
