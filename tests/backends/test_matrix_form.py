"""Reading a model into arrays: the two walks, what cannot be read, and the sparse matrix."""

import pickle
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from books import SMALL
from pyomo.gdp import Disjunction

import optdsl as od
from optdsl.backends import compiled as compiling
from optdsl.backends import model_walk as walking
from optdsl.backends.compiled import Compiled, Unread
from optdsl.backends.matrix_form import MatrixForm


def nested():
    model = pyo.ConcreteModel()
    model.gone = pyo.Var()
    model.x = pyo.Var([3, 1, 2], bounds=(0, 4))
    model.parts = pyo.Block(["b", "off", "a"])
    for weight, part in enumerate(model.parts.values(), 1):
        part.inner = pyo.Block()
        part.inner.y = pyo.Var(domain=pyo.Binary)
        part.row = pyo.Constraint(expr=weight * part.inner.y + model.x[weight] <= 4)
    model.every_y = pyo.Reference(model.parts["a"].inner.y)
    model.parts["off"].deactivate()
    model.del_component("gone")
    return model


def read_by(walk, model, monkeypatch):
    """Each bound and row by name, so that the order does not count."""
    monkeypatch.setattr(compiling, "WALK", walk)
    compiled = Compiled(model)
    form = compiled.form
    rows = compiled.constraints
    columns = compiled.variables
    return (
        {v.name: rest for v, *rest in zip(columns, form.lower, form.upper, form.integer)},
        {row.name: sides for row, *sides in zip(rows, form.row_lower, form.row_upper)},
        {(rows[i].name, columns[j].name): entry for i, j, entry in zip(form.row, form.col, form.entry)},
    )


class TestWalks:
    def test_this_pyomo_gets_the_quick_one(self):
        assert type(walking.WALK) is walking.QuickWalk

    @pytest.mark.parametrize("walk", [walking.QuickWalk(), walking.PublicWalk()])
    def test_inactive_blocks_and_deleted_components_are_left_out(self, walk, monkeypatch):
        columns, rows, _ = read_by(walk, nested(), monkeypatch)
        assert list(columns) == ["x[3]", "x[1]", "x[2]", "parts[b].inner.y", "parts[a].inner.y"]
        assert list(rows) == ["parts[b].row", "parts[a].row"]

    @pytest.mark.parametrize("mechanism", SMALL)
    def test_both_read_the_same_and_clear_alike(self, mechanism, monkeypatch):
        book = SMALL[mechanism](1)
        model = od.build(book)
        result = od.solve(model)
        quick = read_by(walking.QuickWalk(), model, monkeypatch)
        assert all(quick) and read_by(walking.PublicWalk(), model, monkeypatch) == quick
        assert od.clear(book).objective == pytest.approx(result.objective)

    @pytest.mark.parametrize("method", ["components", "members"])
    @pytest.mark.parametrize("changed", [lambda self, part: part._renamed, lambda self, part: []])
    def test_the_public_one_takes_over_if_a_private_member_goes_or_changes(self, method, changed, monkeypatch):
        monkeypatch.setattr(walking.QuickWalk, method, changed)
        assert type(walking.choose_walk()) is walking.PublicWalk


def test_a_component_that_cannot_be_read_is_named():
    model = nested()
    model.either = Disjunction(rule=lambda m: [[m.x[1] <= 1], [m.x[1] >= 2]])
    with pytest.raises(Unread, match="either is an active Disjunction, which a solver would ignore") as error:
        Compiled(model)
    assert error.value.component is model.either
    sent = pickle.loads(pickle.dumps(error.value))
    assert isinstance(sent, od.InputError) and str(sent) == str(error.value)


def test_the_matrix_is_kept_until_the_program_changes():
    form = MatrixForm()
    assert form.matrix.shape == (0, 0)
    form.add_columns([0, 0], 1)
    form.add_rows([0, 0, 0], [1, 0, 1], [1, 2, 3], [0, 0], 9)
    assert form.matrix.toarray().tolist() == form.dense().tolist() == [[2, 4], [0, 0]]
    assert form.fixing(np.array([0]), 1).matrix is form.matrix
    assert form.but(entry=-form.entry).matrix.toarray().tolist() == [[-2, -4], [0, 0]]
    assert form.part(np.array([True, False]), np.array([False, True])).matrix.toarray().tolist() == [[4]]
    form.add_columns(0, 1)
    assert form.matrix.shape == (2, 3)
    form.add_row([2], [5])
    assert form.matrix.toarray().tolist() == [[2, 4, 0], [0, 0, 0], [0, 0, 5]]
    assert not np.shares_memory(form.matrix.data, form.entry)


def test_scipy_loads_late_and_only_in_part():
    script = """
import sys, optdsl as od
from optdsl.backends.matrix_form import MatrixForm
od.clear(od.generate.option_chain())
print("scipy" in sys.modules)
hooks = list(sys.meta_path)
MatrixForm().matrix
print("scipy.sparse" in sys.modules, "scipy.stats" in sys.modules, hooks == sys.meta_path)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["False", "True", "False", "True"]
