"""Mirrlees' problem, whose follower has two optimal responses at the solution."""

import pyomo.environ as pyo

from pyomo_bilevel import LowerLevel, verify

m = pyo.ConcreteModel("Mirrlees")
m.x = pyo.Var(initialize=0.5)
m.lower = LowerLevel()
m.lower.y = y = pyo.Var(bounds=(-2, 2), initialize=0.5)
m.lower.cost = pyo.Objective(expr=-m.x * pyo.exp(-((y + 1) ** 2)) - pyo.exp(-((y - 1) ** 2)))
m.cost = pyo.Objective(expr=(m.x - 2) ** 2 + (y - 1) ** 2)

results = pyo.SolverFactory("bilevel_sal").solve(m, tee=True)
print(f"x = {m.x.value:.6f}, y = {y.value:.6f}")
print(verify(m))
