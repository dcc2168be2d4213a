"""How far a point of a convex program can be from optimal, whoever found it."""

from __future__ import annotations

import math

from .._libraries import Array, np
from ..engines.solution import Solution
from ..problem import linalg
from ..problem.bilevel import Level, Problem
from ..problem.evaluation import compiled_jacobian
from ..problem.program import Program
from ..problem.symbols import column
from ..tolerances import CANCELLATION, LAST_DIGIT
from .stationarity import State, magnitudes

REACH = 10  # a variable without a bound is followed this many times 1 + |value|


def _drop(slope: Array, rounding: Array, point: Array, lower: Array, upper: Array) -> float:
    """How far a tangent plane falls within the box. A convex Lagrangian lies above it."""
    room = np.where(slope > 0, point - lower, upper - point)
    room = np.where(np.isfinite(room), room, REACH * (1 + abs(point)))
    return float((abs(slope) - rounding).clip(0) @ room.clip(0))


def response_gap(problem: Problem, follower: Level, state: State) -> float:
    """By the multipliers that were fitted to a smooth response."""
    if state.residual is None:
        return math.inf
    own, slope = follower.variables, state.residual + state.pressure
    rounding = CANCELLATION * (abs(state.jacobian).T @ abs(state.multipliers))
    rounding += LAST_DIGIT * (magnitudes(state.hessian) @ abs(state.point[own]))
    drop = _drop(slope, rounding, state.point[own], problem.lower[own], problem.upper[own])
    return drop - float(state.multipliers @ state.rows)


def dual_bound(program: Program, found: Solution) -> float:
    """A lower bound on a smooth convex program, from a local solver's point and multipliers."""
    if found.point is None or found.multipliers is None:
        return -math.inf
    jacobian = program.memo(
        "jacobian",
        lambda: compiled_jacobian(
            program.inputs, column([program.objective, program.rows]), program.variables
        ),
    )(found.point, program.values)
    objective, rows = program.evaluate(found.point)
    multipliers = np.where(program.equality, found.multipliers, found.multipliers.clip(0))
    if not linalg.finite(jacobian, rows):
        return -math.inf
    weights = np.append(1.0, multipliers)
    slope, rounding = jacobian.T @ weights, CANCELLATION * (abs(jacobian).T @ abs(weights))
    drop = _drop(slope, rounding, found.point, program.lower, program.upper)
    return objective + float(multipliers @ rows) - drop
