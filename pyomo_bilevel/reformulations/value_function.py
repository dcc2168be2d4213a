"""The constraint f(x, y) <= V(x) + epsilon, for three descriptions of the value function V."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from .._errors import UnsupportedModelError
from .._libraries import SX, Array, ca, np
from ..problem.bilevel import Level, Problem, violations
from ..problem.program import Program
from ..problem.symbols import column, constants
from ..tolerances import PRECISION
from .duality_gap import with_dual

MOST_NODES = 20_000
LEAST_EXPONENT = -40.0  # a node's share of the integral below exp(-40) is lost in rounding


def with_dual_value(program: Program, problem: Problem, epsilon: SX) -> Program:
    for follower in problem.followers:
        program, gap = with_dual(program, problem, follower)
        program = program.with_rows("value_function", gap - epsilon, [follower.name])
    return program


def excess_over(problem: Problem, follower: Level, responses: Sequence[SX]) -> SX:
    """The follower's objective minus its objective at each of some other responses."""
    own = problem.own(follower)
    rivals = column(ca.substitute(follower.objectives, own, response) for response in responses)
    return follower.objectives - rivals


def with_entropy(
    program: Program, problem: Problem, epsilon: SX, rho: float, nodes: int | None
) -> Program:
    """V is -log(mean of exp(-rho f) over a grid) / rho, which is never below the true V.

    The constraint says that the terms exp(rho (f(x, y) - f(x, node) - epsilon)) have a mean of
    at most one. Each exponent is a variable bounded by zero, so nothing can overflow.
    """
    program, sharpness = program.with_parameters("rho", rho)
    for follower in problem.followers:
        points, weights = _grid(problem, follower, nodes)
        labels = [(follower.name, k) for k in range(len(points))]
        logs = np.log(weights)
        program, exponents = program.with_variables(
            "log_share", labels, LEAST_EXPONENT, 0.0, logs - 1
        )
        excess = excess_over(problem, follower, points) - epsilon
        program = program.with_rows(
            "share", excess + (constants(logs) - exponents) / sharpness, labels
        )
        program = program.with_rows(
            "value_function", ca.sum1(ca.exp(exponents)) - 1, [follower.name]
        )
    return program


def _grid(problem: Problem, follower: Level, nodes: int | None) -> tuple[list[SX], Array]:
    """The feasible nodes of a regular grid over the follower's box, and trapezoid weights."""
    own = follower.variables
    for k in own[~np.isfinite(problem.upper[own] - problem.lower[own])]:
        raise UnsupportedModelError(
            f"method='entropy' integrates over a box, but '{problem.names[k]}' lacks a bound. "
            "Bound it, use method='samples' or 'dual', or use the solver bilevel_sal."
        )
    nodes = nodes or max(3, round(401 ** (1 / len(own))))
    if nodes ** len(own) > MOST_NODES:
        raise UnsupportedModelError(
            f"method='entropy' would need {nodes}^{len(own)} nodes for '{follower.name}', and the "
            f"limit is {MOST_NODES}. Lower nodes=, use method='samples', or use the "
            "solver bilevel_sal."
        )
    edge = np.ones(nodes)
    edge[[0, -1]] = 0.5
    ends = [constants(problem.lower[own]), constants(problem.upper[own])]
    for end, side in zip(ends, ("lower", "upper")):
        for place, k in enumerate(own.tolist()):
            end[place] = problem.moving_bounds.get((k, side), end[place])
    points, weights, point = [], [], problem.start.copy()
    for steps in itertools.product(range(nodes), repeat=len(own)):
        fractions = np.array(steps) / (nodes - 1)
        point[own] = problem.lower[own] + fractions * (problem.upper[own] - problem.lower[own])
        objective, rows = problem.evaluate(follower, point)
        if (
            np.isfinite(objective[0])
            and violations(rows, follower.equality).max(initial=0) <= PRECISION
        ):
            points.append(ends[0] + constants(fractions) * (ends[1] - ends[0]))
            weights.append(edge[list(steps)].prod())
    if not points:
        raise UnsupportedModelError(
            f"No node of the grid satisfies the constraints of '{follower.name}'. "
            "Raise nodes=, use method='samples', or use the solver bilevel_sal."
        )
    return points, np.array(weights) / sum(weights)
