"""The follower's smoothed barrier augmented Lagrangian, compiled.

`barrier` is the paper's r, `rho` its rho, `multipliers` its s, `slacks` its z and `forces` its
kappa. The constraints are the follower's rows, then its lower bounds, then its upper bounds.
"""

from __future__ import annotations

from ..._libraries import Array, ca, np, sparse
from ...problem.bilevel import Problem
from ...problem.evaluation import Compiled
from ...problem.symbols import gradient, inner, matrix_of
from ...reformulations.follower import joint_follower


def bounded_variables(problem: Problem) -> tuple[Array, Array]:
    """Among the follower's variables, those with a lower bound and those with an upper bound."""
    own = joint_follower(problem).variables
    return np.flatnonzero(np.isfinite(problem.lower[own])), np.flatnonzero(
        np.isfinite(problem.upper[own])
    )


def smoothed_function(problem: Problem) -> Compiled:
    """Takes the point, the parameters, the multipliers, the bounds' limits, barrier and rho.

    It is built from whole-vector operations, so its size does not grow with the follower's.
    """
    follower, (low, high) = joint_follower(problem), bounded_variables(problem)
    prices = ca.SX.sym("price", len(follower.equality))
    slope = gradient(follower.objectives + inner(prices, follower.rows), problem.own(follower))
    row_slope = ca.Function("slope", [*problem.inputs, prices], [slope])
    rows, size = len(follower.equality), len(follower.variables)
    bounded, signs = np.concatenate([low, high]), np.repeat([-1.0, 1.0], [len(low), len(high)])
    point, values = ca.MX.sym("point", problem.size), ca.MX.sym("values", len(problem.values))
    multipliers, limits = (
        ca.MX.sym("multipliers", rows + len(bounded)),
        ca.MX.sym("limits", len(bounded)),
    )
    barrier, rho = ca.MX.sym("barrier"), ca.MX.sym("rho")
    objective, constraints = ca.Function(
        "values", problem.inputs, [follower.objectives, follower.rows]
    )(point, values)
    own = point[follower.variables.tolist()]
    outward = matrix_of(
        sparse.coo_array((signs, (np.arange(len(bounded)), bounded)), (len(bounded), size))
    )
    shifted = rho * multipliers + ca.vertcat(constraints, ca.mtimes(outward, own) - limits)
    # Slack and force have the product r rho. The smaller comes from that, so nothing cancels.
    larger = ca.sqrt(shifted**2 / 4 + barrier * rho) + ca.fabs(shifted) / 2
    slacks = ca.fmax(larger * (shifted <= 0), barrier * rho / larger)
    is_equality = ca.DM(
        np.append(follower.equality, np.zeros(len(bounded))).tolist() or np.zeros((0, 1))
    )
    forces = is_equality * shifted + (1 - is_equality) * barrier * rho / slacks
    misfit, updated = forces - rho * multipliers, forces / rho
    value = (
        objective
        - barrier * ca.dot(1 - is_equality, ca.log(slacks))
        + ca.dot(misfit, multipliers + misfit / (2 * rho))
    )
    on_rows, on_bounds = ca.vertsplit(updated, [0, rows, rows + len(bounded)])
    slope = row_slope(point, values, on_rows) + ca.mtimes(outward.T, on_bounds)
    sizes = ca.vertcat(
        value, ca.norm_inf(slope), ca.norm_inf(misfit), ca.norm_inf(own), ca.sum1(slope)
    )
    inputs = [point, values, multipliers, limits, barrier, rho]
    return Compiled(inputs, [sizes, slope, updated, (1 - is_equality) * slacks])
