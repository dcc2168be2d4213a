"""Store what users store. Run with a release of the package, it adds that release's file:

python tests/package/pickles/write.py RELEASE
"""

import pickle
import sys
from pathlib import Path

import pyomo.environ as pyo
from pyomo.version import version_info

from pyomo_bilevel import LowerLevel, UpperLevel
from pyomo_bilevel.pao import SubModel


def wedge():
    """The optimum is (6, 8), worth -10."""
    m = pyo.ConcreteModel()
    m.slope = pyo.Param(initialize=2, mutable=True)
    m.upper = UpperLevel()
    m.upper.x = x = pyo.Var(bounds=(0, 6))
    m.y = y = pyo.Var(bounds=(0, 20))
    m.lower = LowerLevel(variables=[y])
    m.lower.left = pyo.Constraint(expr=y >= 3 - x)
    m.lower.right = pyo.Constraint(expr=y >= m.slope * x - 4)
    m.lower.cost = pyo.Objective(expr=y)
    m.cost = pyo.Objective(expr=x - 2 * y)
    return m


def priced():
    """Each follower's multiplier is 2x. The optimum is x = 2, worth 2."""
    m = pyo.ConcreteModel()
    m.x, m.lower = pyo.Var(bounds=(0, 4)), LowerLevel([1, 2])
    for block in m.lower.values():
        block.y = pyo.Var(bounds=(0, None))
        block.demand = pyo.Constraint(expr=block.y - m.x >= 0)
        block.cost = pyo.Objective(expr=block.y**2)
    m.cap = pyo.Constraint(expr=m.lower[1].dual_of(m.lower[1].demand) <= 4)
    m.cost = pyo.Objective(expr=sum((block.y - 3) ** 2 for block in m.lower.values()))
    return m


def efficient():
    """The optimum is (1, 3), worth 5."""
    m = pyo.ConcreteModel()
    m.plan = plan = LowerLevel(pareto="efficient")
    plan.a, plan.b = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, 3))
    plan.budget = pyo.Constraint(expr=plan.a + plan.b <= 4)
    plan.first, plan.second = pyo.Objective(expr=-plan.a), pyo.Objective(expr=-plan.b)
    m.cost = pyo.Objective(expr=2 * plan.a + plan.b)
    return m


def from_pao():
    """The optimum is (6, 8), worth -10."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 6), initialize=5), pyo.Var(bounds=(0, None))
    m.sub = SubModel(fixed=m.x)
    m.sub.floor, m.sub.cost = pyo.Constraint(expr=m.y >= 2 * m.x - 4), pyo.Objective(expr=m.y)
    m.cost = pyo.Objective(expr=m.x - 2 * m.y)
    return m


def transformed(name, **options):
    return pyo.TransformationFactory(f"bilevel.{name}").create_using(wedge(), **options)


stored = {model.__name__: model() for model in (wedge, priced, efficient, from_pao)}
stored["big_m"] = transformed("kkt", complementarity="big_m", big_m=100)
stored["mpec"] = transformed("kkt")
stored["value_function"] = transformed("value_function")
stored["solver"] = pyo.SolverFactory("bilevel_kkt", max_iter=20)
stored["solved"] = wedge()
stored["results"] = pyo.SolverFactory("bilevel_pbb").solve(stored["solved"])
stored["unloaded"] = stored["solver"].solve(from_pao(), load_solutions=False)
name = f"{sys.argv[1]}-pyomo-{version_info[0]}.{version_info[1]}.pickle"
Path(__file__).with_name(name).write_bytes(pickle.dumps(stored, protocol=4))
