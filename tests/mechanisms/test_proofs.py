"""The searches never cut off an optimum or a tie. Set OPTDSL_SEEDS=from:to to try more books."""

import os
import random
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from books import INSTALLED, near
from oracles import batch_value

import optdsl as od
from optdsl.mechanisms.auction import boxes, price_cells
from optdsl.mechanisms.batch import ratio_cells
from optdsl.mechanisms.batch import searches as batch_search
from optdsl.mechanisms.batch.limit_tree import LimitTree
from optdsl.optimiser.branch_and_bound import Tree
from optdsl.optimiser.hulls import Branching

seeds = pytest.mark.parametrize("seed", range(*map(int, os.environ.get("OPTDSL_SEEDS", "0:2").split(":"))))


@pytest.fixture(autouse=True)
def trees(monkeypatch):
    """Every book goes through a search, from a poor start."""
    made = []
    run = Tree.run

    def recorded(self, say):
        made.append(self)
        return run(self, say)

    for module, name in [
        (price_cells, "FEWEST"),
        (ratio_cells, "FEWEST"),
        (ratio_cells, "DEEP"),
        (batch_search, "_FEW"),
    ]:
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr(boxes, "FIRST_BOX", 2)
    monkeypatch.setattr(boxes.BoxSearch, "climb", lambda *_: None)
    monkeypatch.setattr(batch_search.Race, "anneal", lambda *_: None)
    monkeypatch.setattr(Tree, "run", recorded)
    return made


@pytest.fixture(params=[Branching, LimitTree])
def search(request, monkeypatch):
    """Each of the batch's two searches."""
    if request.param is Branching:
        monkeypatch.setattr(ratio_cells, "MOST_IF_DEEP", 0)
    return request.param


def varied(book, variant, seed):
    rng = random.Random(seed)
    ids = list(book.orders)
    terms = {"tick": 0.1, "lot": 4, "fee": 0.02, "min_fill": 0.1, "max_orders": 5}
    if variant in terms:
        book = book.copy(**{variant: terms[variant]})
    else:
        book = book.copy()
    for id in rng.sample(ids, 3):
        vary_order(book, id, variant, rng)
    if variant == "capped":
        book.declare("F", bounds=(50, 99))
    if variant == "funds":
        give_funds(book, rng)
    return book


def vary_order(book, id, variant, rng):
    if variant == "conditions":
        book.amend(id, conditions=[rng.choice([od.AllOrNone(), od.LeastFill(0.4)])])
    elif variant == "market":
        book.amend(id, limit=None)
    elif variant == "twins":
        order = book.orders[id]
        other_side = "sell" if order.side == "buy" else "buy"
        book.add(replace(order, id=f"{id}'", side=other_side))


def give_funds(book, rng):
    """Share the orders among twelve accounts, each with up to 30 in value of every asset."""
    for id in list(book.orders):
        book.amend(id, account=f"k{rng.randrange(12)}")
    most = {name: 30 / listing.previous for name, listing in book.listings.items()}
    balances = {}
    for k in range(12):
        balances[f"k{k}"] = {name: units * rng.random() for name, units in most.items()}
    book.balances = balances


def cleared(book, formulation, variant):
    model = od.build(book, formulation=formulation)
    if variant == "row":
        every_other = list(model.orders.values())[::2]
        model.cap = pyo.Constraint(expr=sum(order.traded for order in every_other) <= 60)
    try:
        return od.solve(model)
    except od.InfeasibleError:
        return None


def agree(ours, theirs):
    assert (ours is None) == (theirs is None)
    if ours:
        assert ours.status == theirs.status == "optimal" and ours.bound == near(ours.objective, 1e-5)
        assert [stage.value for stage in ours.stages] == near([stage.value for stage in theirs.stages], 2e-5)


@seeds
@pytest.mark.parametrize("variant", ["plain", "tick", "lot", "conditions", "market", "twins", "capped", "row", "calm"])
def test_an_auction_agrees_with_the_documents_model(variant, seed, trees):
    eagerness = -1.5 if variant == "calm" else 0
    book = od.generate.auction_book(2 + seed % 2, 22, eagerness=eagerness, seed=seed)
    book = varied(book, variant, seed)
    ours = cleared(book, "default", variant)
    assert trees or variant == "capped"
    theirs = cleared(book, "paper", variant)
    agree(ours, theirs)
    assert ours.relaxed == theirs.relaxed and ours.prices == near(theirs.prices, 1e-5)


@seeds
@pytest.mark.parametrize(
    "variant", ["plain", "fee", "funds", "conditions", "market", "twins", "min_fill", "max_orders", "row"]
)
def test_a_batch_agrees_with_the_papers_model(variant, seed, trees, search):
    book = varied(od.generate.batch_book(3 + seed % 3, 22, seed=seed), variant, seed)
    ours = cleared(book, "default", variant)
    agree(ours, cleared(book, "paper", variant))
    assert {type(tree) for tree in trees} == {search} or ours is None or variant == "min_fill"


@seeds
@pytest.mark.parametrize("variant", ["plain", "fee", "funds", "conditions", "market", "twins", "max_orders", "row"])
def test_a_sparse_batch_agrees_with_the_papers_model(variant, seed, trees):
    book = varied(od.generate.batch_book(8 + seed % 5, 32, seed=seed), variant, seed)
    ours = cleared(book, "default", variant)
    theirs = cleared(book, "paper", variant)
    agree(ours, theirs)
    assert any(isinstance(tree, LimitTree) for tree in trees) or not theirs.trades


@seeds
def test_a_batchs_search_proves_the_best_of_every_choice(seed, trees, search):
    proved = 0
    for draw in range(4 * seed, 4 * seed + 4):
        trees.clear()
        book = od.generate.batch_book(3 + draw % 2, 9, seed=draw)
        best = batch_value(book)
        assert od.clear(book).objective == near(best)
        for tree in trees:
            assert type(tree) is search and tree.proved
            proved += 1
    assert proved


@pytest.mark.parametrize("solver", [name for name in INSTALLED if name in ("glpk", "scip")])
def test_the_hulls_work_on_other_solvers(solver, trees):
    for book in (od.generate.auction_book(2, 16, eagerness=0), od.generate.batch_book(3, 14)):
        trees.clear()
        agree(od.clear(book, solver=solver), od.clear(book, formulation="paper"))
        assert trees


def test_the_hull_steps_aside_without_its_premises(trees):
    od.clear(od.generate.auction_book(2, 20, eagerness=0), od.StagedAuction().without(od.Priority))
    assert not trees
