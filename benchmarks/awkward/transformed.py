"""The optimum of a transformed model that is a MILP.

An outside solver would add its own trouble with awkward numbers, so the package's certified tree
solves it. That shares nothing with the transformations under test but the LP engine.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pyomo_bilevel.engines import tree
from pyomo_bilevel.engines.clock import Clock
from pyomo_bilevel.engines.effort import Effort
from pyomo_bilevel.engines.toolbox import Engines
from pyomo_bilevel.problem.mixed import Milp


def _ends(components):
    ends = np.array([(c.lb, c.ub) for c in components], dtype=float).reshape(-1, 2)
    return np.nan_to_num(ends[:, 0], nan=-np.inf), np.nan_to_num(ends[:, 1], nan=np.inf)


def solve_milp(model):
    """Loads the solution. Returns 'optimal', 'infeasible' or another status."""
    variables = list(model.component_data_objects(pyo.Var))
    places = pyo.ComponentMap((variable, k) for k, variable in enumerate(variables))
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    matrix = np.zeros((len(rows) + 1, len(variables) + 1))
    for line, body in zip(matrix, [int(objective.sense) * objective.expr, *(r.body for r in rows)]):
        form = generate_standard_repn(body, quadratic=False)
        if form.nonlinear_expr is not None:
            return "nonlinear"
        line[[places[v] for v in form.linear_vars]], line[-1] = form.linear_coefs, form.constant
    sides = [end - matrix[1:, -1] for end in _ends(rows)]
    parts = sparse.csr_array(matrix[1:, :-1]), *sides, *_ends(variables)
    integer = np.array([variable.is_integer() for variable in variables])
    milp = Milp(matrix[0, :-1], 0.0, *parts, integer, np.zeros((0, 2), int), np.zeros((0, 3), int))
    with np.errstate(all="ignore"):
        found = tree.solve(
            milp, Engines(Clock()).linear(*parts), Effort(absolute_gap=0, nodes=5000)
        )
    for variable, value in zip(variables, () if found.point is None else found.point.tolist()):
        variable.set_value(value, skip_validation=True)
    return found.status if found.bound > -np.inf else "failed"
