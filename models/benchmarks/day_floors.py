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
    rows = {name: k for k, name in enumerate(book.listings)}
    for _ in rows:
        solver.addRow(0, 0, 0, [], [])
    for order in book.orders.values():
        places = [rows[leg.label] for leg, _ in order.legs]
        weights = [order.sign * weight for _, weight in order.legs]
        solver.addCol(-order.sign * order.limit, 0, order.size, len(places), places, weights)

    def new_switch(cost: float) -> int:
        solver.addCol(cost, 0, 1, 0, [], [])
        solver.changeColIntegrality(solver.getNumCol() - 1, highspy.HighsVarType.kInteger)
        return solver.getNumCol() - 1

    switches = {}
    for plant in book.conditions:
        switches.update(dict.fromkeys(plant.ids, new_switch(plant.cost)))
    for column, order in enumerate(book.orders.values()):
        if order.conditions:
            switch = switches[order.id] if order.id in switches else new_switch(0)
            least = order.conditions[0].fraction * order.size
            solver.addRow(-highspy.kHighsInf, 0, 2, [column, switch], [1, -order.size])
            solver.addRow(0, highspy.kHighsInf, 2, [column, switch], [1, -least])
    solver.run()
    return Measurement({"solve": time.perf_counter() - started}, megabytes(), -solver.getObjectiveValue())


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
