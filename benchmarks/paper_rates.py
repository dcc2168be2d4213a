"""bilevel_ebsa and bilevel_gn without repair, each by its own paper's measure."""

import pyomo.environ as pyo
from problems import build

from pyomo_bilevel import LowerLevel, verify


def _history(problem, name):
    m = build(problem, lambda _: LowerLevel())
    results = pyo.SolverFactory(name).solve(m, polish=False, timelimit=10, load_solutions=False)
    return m, results.solver.history


def _infeasibility(problem):
    """The paper adds three largest violations, so three times the largest is no less."""
    m, history = _history(problem, "bilevel_ebsa")
    for name, value in history[-1]["point"].items() if history else ():
        m.find_component(name).set_value(value, skip_validation=True)
    check = verify(m)
    return 3 * check.violation + check.follower_gap


def _errors(problem):
    """(F - F*) / (1 + |F*|) at the last iterate for each penalty value."""
    m, history = _history(problem, "bilevel_gn")
    ends = {record["penalty"]: record["objective"] for record in history} or {0: pyo.value(m.cost)}
    known = problem["F_best"] if problem.get("F_published") is None else problem["F_published"]
    return [int(m.cost.sense) * (value - known) / (1 + abs(known)) for value in ends.values()]


def report(problems):
    feasible = sum(_infeasibility(problem) < 0.1 for problem in problems)
    print(f"bilevel_ebsa, infeasibility below 0.1: {feasible} of {len(problems)}")
    errors = [_errors(problem) for problem in problems if problem.get("F_best") is not None]
    signed = sum(min(found) < 0.05 for found in errors)
    close = sum(min(map(abs, found)) < 0.05 for found in errors)
    print(f"bilevel_gn, error below 5%: {signed} of {len(errors)}; in magnitude: {close}")
