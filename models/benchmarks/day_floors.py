"""The welfare of a generated day with no optdsl in between: no prices, no ties and no audit."""

import time
from collections import defaultdict
from pathlib import Path

import highspy
from measure import Measurement, megabytes

import optdsl as od


def on_highspy(path: Path) -> Measurement:
    """The MILP, with a binary for each block and each plant."""
    book = od.read_book(path)
    started = time.perf_counter()
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("threads", 1)
    solver.setOptionValue("mip_rel_gap", 1e-7)
    _add_orders(solver, book)
    _add_conditions(solver, book)
    solver.run()
    return Measurement({"solve": time.perf_counter() - started}, megabytes(), -solver.getObjectiveValue())


def _add_orders(solver: highspy.Highs, book: od.Book) -> None:
    """A balance row for each instrument, and a column for each order's fill. HiGHS minimises."""
    row_of = {name: row for row, name in enumerate(book.listings)}
    for _ in row_of:
        solver.addRow(0, 0, 0, [], [])
    for order in book.orders.values():
        rows = [row_of[leg.label] for leg, _ in order.legs]
        weights = [order.sign * weight for _, weight in order.legs]
        solver.addCol(-order.sign * order.limit, 0, order.size, len(rows), rows, weights)


def _add_conditions(solver: highspy.Highs, book: od.Book) -> None:
    """An order with a condition fills from its least to its size if its switch is on. A plant's orders share one."""
    switches = {}
    for plant in book.conditions:
        switch = _add_switch(solver, plant.cost)
        switches.update(dict.fromkeys(plant.ids, switch))

    for column, order in enumerate(book.orders.values()):
        if not order.conditions:
            continue
        switch = switches.get(order.id)
        if switch is None:
            switch = _add_switch(solver, 0)
        least = order.conditions[0].fraction * order.size
        solver.addRow(-highspy.kHighsInf, 0, 2, [column, switch], [1, -order.size])
        solver.addRow(0, highspy.kHighsInf, 2, [column, switch], [1, -least])


def _add_switch(solver: highspy.Highs, cost: float) -> int:
    column = solver.getNumCol()
    solver.addCol(cost, 0, 1, 0, [], [])
    solver.changeColIntegrality(column, highspy.HighsVarType.kInteger)
    return column


def in_pyomo(path: Path) -> Measurement:
    """The LP of a day with no conditions, as one would write it by hand."""
    import pyomo.environ as pyo
    from pyomo.contrib.solver.common.factory import SolverFactory

    orders = od.read_book(path).orders
    started = time.perf_counter()
    model = pyo.ConcreteModel()
    model.fill = pyo.Var(list(orders), bounds=lambda _, id: (0, orders[id].size))
    bought = defaultdict(list)
    for id, order in orders.items():
        for leg, weight in order.legs:
            bought[leg.label].append(order.sign * weight * model.fill[id])
    model.balance = pyo.Constraint(list(bought), rule=lambda _, name: sum(bought[name]) == 0)
    gains = (order.sign * order.limit * model.fill[id] for id, order in orders.items())
    model.welfare = pyo.Objective(expr=sum(gains), sense=pyo.maximize)
    SolverFactory("highs").solve(model, threads=1)
    return Measurement({"solve": time.perf_counter() - started}, megabytes(), pyo.value(model.welfare))
