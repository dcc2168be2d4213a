"""Every solver on one model with two local optima. Local methods may stop at either."""

import pyomo.environ as pyo

from pyomo_bilevel import LowerLevel, UnsupportedModelError

m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(0, 8), initialize=4)
m.lower = LowerLevel()
m.lower.y = y = pyo.Var(initialize=4)
m.lower.ceiling = pyo.Constraint(expr=y <= 2 * m.x + 1)
m.lower.cost = pyo.Objective(expr=(y - 5) ** 2)
m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + (y - 2) ** 2)

found = {}
for suffix in ("_sal", "_ebsa", "_gn", "_kkt", "_sbp", "_pbb", "_global", ""):
    name, copy = f"bilevel{suffix}", m.clone()
    try:
        solver = pyo.SolverFactory(name).solve(copy).solver
    except UnsupportedModelError as error:
        print(f"{name:15} refused: {error}")
        continue
    found[name] = pyo.value(copy.cost)
    print(f"{name:15} {solver.termination_condition!s:15} {found[name]:8.4f} {solver.time:6.2f} s")
