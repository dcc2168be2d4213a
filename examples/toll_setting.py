"""A road operator sets tolls; each group of drivers then takes its cheapest route."""

import pyomo.environ as pyo

from pyomo_bilevel import LowerLevel

TIMES = {("A", "B"): 2, ("B", "C"): 2, ("C", "D"): 2, ("A", "C"): 9, ("B", "D"): 7, ("A", "D"): 14}
TOLLED = [("A", "B"), ("C", "D")]
TRIPS = {("A", "D"): 10, ("B", "D"): 4}

m = pyo.ConcreteModel()
m.toll = pyo.Var(TOLLED, bounds=(0, 20))


def drivers(group, origin, destination):
    group.share = pyo.Var(list(TIMES), bounds=(0, 1))

    @group.Constraint(["A", "B", "C", "D"])
    def balance(group, town):
        leaving = sum(group.share[road] for road in TIMES if road[0] == town)
        arriving = sum(group.share[road] for road in TIMES if road[1] == town)
        return leaving - arriving == (town == origin) - (town == destination)

    group.tolls = pyo.Expression(expr=sum(m.toll[road] * group.share[road] for road in TOLLED))
    group.cost = pyo.Objective(expr=group.tolls + sum(TIMES[r] * group.share[r] for r in TIMES))


m.drivers = LowerLevel(list(TRIPS), rule=drivers)
m.revenue = pyo.Objective(
    expr=sum(n * m.drivers[trip].tolls for trip, n in TRIPS.items()), sense=pyo.maximize
)

results = pyo.SolverFactory("bilevel").solve(m)
print(results.solver.termination_condition, f"revenue {pyo.value(m.revenue):.2f}")
for road in TOLLED:
    print(f"toll on {road}: {m.toll[road].value:.2f}")
