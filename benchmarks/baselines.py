"""What users do without this package. None of these checks its answer.

Each takes a problem and a time limit, and returns (model, seconds, whether it claims success).
The imports stand inside, because PAO runs in an environment with little else in it.
"""

import time

import pyomo.environ as pyo
from problems import build


def _plain(problem):
    return build(problem, lambda _: pyo.Block())


def _inequalities(block, variables):
    """(body, is_equality) with body <= 0 or == 0, for a block's rows and some variables' bounds."""
    rows = []
    for body, lower, upper in [
        *((r.body, r.lb, r.ub) for r in block.rows.values()),
        *((v, v.lb, v.ub) for v in variables),
    ]:
        if lower is not None and lower == upper:
            rows.append((body - lower, True))
        else:
            rows += [(lower - body, False)] if lower is not None else []
            rows += [(body - upper, False)] if upper is not None else []
    return rows


def kkt_ipopt(problem, limit):
    """The KKT conditions in CasADi, with products relaxed from 1 to 1e-8, around Ipopt."""
    import casadi as ca
    from pyomo.core.expr import StreamBasedExpressionVisitor

    m = _plain(problem)
    started = time.perf_counter()
    variables = [*m.x.values(), *m.lower.y.values()]
    z = ca.SX.sym("z", len(variables))
    symbols = {id(v): z[k] for k, v in enumerate(variables)}

    def convert(node, parts):
        if not getattr(node, "is_expression_type", lambda: False)():
            return symbols.get(id(node), node)
        if isinstance(node, pyo.expr.UnaryFunctionExpression):
            return getattr(ca, node.getname().replace("abs", "fabs"))(*parts)
        return node._apply_operation(parts)

    translate = StreamBasedExpressionVisitor(exitNode=convert).walk_expression
    upper = [(translate(body), eq) for body, eq in _inequalities(m, m.x.values())]
    lower = [(translate(body), eq) for body, eq in _inequalities(m.lower, m.lower.y.values())]
    prices, slack = ca.SX.sym("price", len(lower)), ca.SX.sym("slack")
    lagrangian = int(m.lower.cost.sense) * translate(m.lower.cost.expr) + sum(
        prices[k] * row for k, (row, _) in enumerate(lower)
    )
    rows = [
        *upper,
        *lower,
        *((row, True) for row in ca.gradient(lagrangian, z[len(m.x) :]).elements()),
    ]
    rows += [(-prices[k] * row - slack, False) for k, (row, eq) in enumerate(lower) if not eq]
    nlp = {
        "x": ca.vertcat(z, prices),
        "p": slack,
        "f": int(m.cost.sense) * translate(m.cost.expr),
        "g": ca.vcat([row for row, _ in rows]),
    }
    quiet = {"print_level": 0, "sb": "yes", "max_wall_time": limit / 5}
    solver = ca.nlpsol(
        "kkt",
        "ipopt",
        nlp,
        {"ipopt": quiet, "print_time": False, "show_eval_warnings": False, "inputs_check": False},
    )
    point = [v.value or 0.0 for v in variables] + [0.0] * len(lower)
    floors = [-ca.inf] * len(variables) + [-ca.inf if eq else 0 for _, eq in lower]
    for relaxation in (1, 1e-2, 1e-4, 1e-6, 1e-8):
        point = solver(
            x0=point, p=relaxation, lbx=floors, lbg=[0 if eq else -ca.inf for _, eq in rows], ubg=0
        )["x"]
    for variable, value in zip(variables, point.nonzeros()):
        variable.set_value(value, skip_validation=True)
    return m, time.perf_counter() - started, solver.stats()["success"]


def kkt_scip(problem, limit):
    """A linear problem's KKT conditions with SOS1 pairs, handed to SCIP with its defaults."""
    import pyscipopt
    from pyomo.repn import generate_standard_repn

    m = _plain(problem)
    started = time.perf_counter()
    scip, variables = pyscipopt.Model(), [*m.x.values(), *m.lower.y.values()]
    scip.hideOutput()
    scip.setParam("limits/time", limit)
    columns = {
        id(v): scip.addVar(lb=v.lb, ub=v.ub, vtype="C" if v.is_continuous() else "I")
        for v in variables
    }
    stationarity = {id(v): pyscipopt.Expr() for v in m.lower.y.values()}

    def linear(expression, price=None):
        """The expression for SCIP; with a price, its gradient also joins the Lagrangian's."""
        form = generate_standard_repn(expression, quadratic=False)
        if not form.is_linear():
            raise ValueError("not linear")
        terms = [(id(v), c) for v, c in zip(form.linear_vars, form.linear_coefs)]
        for key, coefficient in terms:
            if price is not None and key in stationarity:
                stationarity[key] += coefficient * price
        return pyscipopt.quicksum(c * columns[key] for key, c in terms) + form.constant

    linear(m.lower.cost.expr, int(m.lower.cost.sense))
    for body, is_equality in _inequalities(m, ()):
        scip.addCons(linear(body) == 0 if is_equality else linear(body) <= 0)
    for body, is_equality in _inequalities(m.lower, m.lower.y.values()):
        price, slack = (
            scip.addVar(lb=None if is_equality else 0),
            scip.addVar(ub=0 if is_equality else None),
        )
        scip.addCons(linear(body, price) + slack == 0)
        scip.addConsSOS1([price, slack])
    for row in stationarity.values():
        scip.addCons(row == 0)
    scip.setObjective(int(m.cost.sense) * linear(m.cost.expr))
    scip.optimize()
    for variable in variables if scip.getNSols() else ():
        variable.set_value(scip.getVal(columns[id(variable)]), skip_validation=True)
    return m, time.perf_counter() - started, scip.getStatus() == "optimal"


def pao_fa(problem, limit):
    """PAO's big-M reformulation on GLPK."""
    from pao.pyomo import Solver, SubModel

    m = build(problem, lambda m: SubModel(fixed=m.x))
    started = time.perf_counter()
    results = Solver("pao.pyomo.FA", mip_solver=Solver("glpk", tmlim=int(limit))).solve(m)
    seconds = time.perf_counter() - started
    return m, seconds, results.check_optimal_termination() and seconds < limit
