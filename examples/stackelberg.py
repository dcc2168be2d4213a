"""One firm commits to its output first; three others then play a Cournot game."""

import pyomo.environ as pyo

from pyomo_bilevel import LowerLevel

CHOKE_PRICE, COST = 100, 20

m = pyo.ConcreteModel()
m.output = pyo.Var(bounds=(0, 100))
m.firm = LowerLevel([1, 2, 3])
for firm in m.firm.values():
    firm.output = pyo.Var(bounds=(0, 100))
m.price = pyo.Expression(expr=CHOKE_PRICE - m.output - sum(f.output for f in m.firm.values()))
for firm in [m, *m.firm.values()]:
    firm.profit = pyo.Objective(expr=(m.price - COST) * firm.output, sense=pyo.maximize)

results = pyo.SolverFactory("bilevel_kkt").solve(m)
print(results.solver.termination_condition, f"at the price {pyo.value(m.price):.2f}")
print(f"leader {m.output.value:.2f}, each follower {m.firm[1].output.value:.2f}")
