"""A producer chooses how much to offer, knowing that the market price is a multiplier."""

import pyomo.environ as pyo

from pyomo_bilevel import LowerLevel

DEMAND, OWN_COST = 100, 10
RIVALS = {"coal": (20, 50), "gas": (45, 40), "oil": (80, 60)}  # price and capacity

m = pyo.ConcreteModel()
m.offer = pyo.Var(bounds=(0, 60))

m.market = market = LowerLevel()
market.own = pyo.Var(bounds=(0, None))
market.rival = pyo.Var(list(RIVALS), bounds=lambda _, name: (0, RIVALS[name][1]))
market.offered = pyo.Constraint(expr=market.own <= m.offer)
market.balance = pyo.Constraint(expr=market.own + sum(market.rival.values()) == DEMAND)
market.cost = pyo.Objective(
    expr=OWN_COST * market.own + sum(RIVALS[name][0] * market.rival[name] for name in RIVALS)
)

price = market.dual_of(market.balance)
m.profit = pyo.Objective(expr=(price - OWN_COST) * market.own, sense=pyo.maximize)

results = pyo.SolverFactory("bilevel").solve(m)
print(results.solver.termination_condition)
print(f"offer {m.offer.value:.1f} at the price {price.value:.1f}: profit {pyo.value(m.profit):.1f}")
