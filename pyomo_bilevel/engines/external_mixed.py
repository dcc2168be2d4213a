"""Mixed-integer linear programs through any Pyomo solver, named by mip_solver=."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.core as pyo

from .._errors import UnsupportedModelError
from .._libraries import np
from ..problem.mixed import Milp
from .clock import Clock
from .effort import Effort
from .external import call, name_of
from .solution import Solution

# What the solvers call their relative gap. Their defaults are too wide for a proof.
_GAP_OPTIONS = {
    "highs": "mip_rel_gap",
    "gurobi": "MIPGap",
    "cplex": "mip_tolerances_mipgap",
    "xpress": "miprelstop",
}
_WITH_SOS1 = ("gurobi", "cplex", "xpress", "scip")  # some interfaces to these do not declare it


def takes_pairs(solver: Any) -> bool:
    if any(name in name_of(solver).lower() for name in _WITH_SOS1):
        return True
    return hasattr(solver, "has_capability") and bool(solver.has_capability("sos1"))


def refusal(name: str | None, unbounded: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"mip_solver='{name}' takes no SOS1 constraints, and no valid M can be derived for "
        f"{unbounded}. Name a solver with SOS1, or leave mip_solver out."
    )


@contextmanager
def _with_gap(solver: Any, gap: float) -> Iterator[None]:
    """Set the solver's gap for one solve, unless the user has."""
    option = next((o for name, o in _GAP_OPTIONS.items() if name in name_of(solver).lower()), None)
    options = getattr(solver, "options", None)
    is_ours = option and options is not None and option.lower() not in map(str.lower, options)
    try:
        if is_ours:
            solver.options[option] = gap
        yield
    finally:
        if is_ours:
            solver.options.pop(option, None)


def _side(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _written(milp: Milp, has_sos1: bool) -> Any:
    model, matrix = pyo.ConcreteModel(), milp.matrix
    model.z = pyo.Var(range(len(milp.cost)))
    z = list(model.z.values())
    for variable, low, high, is_integer in zip(
        z, milp.lower.tolist(), milp.upper.tolist(), milp.integer
    ):
        variable.domain = pyo.Integers if is_integer else pyo.Reals
        variable.bounds = _side(low), _side(high)
    model.anchor = pyo.Var(bounds=(0, 0))  # so that no row and no objective is a constant
    model.rows = pyo.ConstraintList()
    ends = matrix.indptr.tolist()
    for a, b, low, high in zip(ends, ends[1:], milp.row_lower.tolist(), milp.row_upper.tolist()):
        terms = zip(matrix.data[a:b].tolist(), matrix.indices[a:b].tolist())
        body = sum(c * z[k] for c, k in terms) if b > a else model.anchor
        model.rows.add(body == high if low == high else body <= high)
    model.pairs = pyo.Block()
    model.is_first = pyo.Var(range(0 if has_sos1 else len(milp.pairs)), domain=pyo.Binary)
    for is_first, (a, b) in zip(model.is_first.values(), milp.pairs.tolist()):
        model.rows.add(z[a] <= z[a].ub * is_first)
        model.rows.add(z[b] <= z[b].ub * (1 - is_first))
    for k, pair in enumerate(milp.pairs.tolist() if has_sos1 else ()):
        members = {position: weight for weight, position in enumerate(pair, 1)}
        model.pairs.add_component(
            f"pair{k}", pyo.SOSConstraint(var=model.z, index=pair, weights=members, sos=1)
        )
    cost = sum(c * variable for c, variable in zip(milp.cost.tolist(), z) if c)
    model.objective = pyo.Objective(expr=cost + model.anchor)
    return model


def solve(solver: Any, milp: Milp, clock: Clock, effort: Effort) -> Solution:
    """The bound is the one that the solver reports, so that no proof hides its own gap."""
    if not (has_sos1 := takes_pairs(solver)) and np.isinf(milp.upper[milp.pairs]).any():
        raise refusal(name_of(solver), "a multiplier or a slack of the followers")
    model = _written(milp, has_sos1)
    with _with_gap(solver, effort.relative_gap):
        seconds = min(effort.seconds, clock.remaining)
        status, results = call("mip_solver", solver, model, seconds, clock)
    if status == "infeasible":
        return Solution(status, bound=math.inf)
    reported = results.problem.lower_bound
    has_bound = status in ("optimal", "limit") and isinstance(reported, int | float)
    bound = reported + milp.constant if has_bound and math.isfinite(reported) else -math.inf
    if not len(results.solution):
        return Solution("failed" if status == "optimal" else status, bound=bound)
    point = np.clip([v.value or 0.0 for v in model.z.values()], milp.lower, milp.upper)
    objective = float(milp.cost @ point) + milp.constant
    return Solution(status, point, objective, bound=min(bound, objective))
