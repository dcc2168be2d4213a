"""A follower's optimality as a zero gap between its objective and its dual's."""

from __future__ import annotations

from .._libraries import SX, ca, np
from ..analysis.structure import is_linear_program
from ..problem.bilevel import Level, Problem
from ..problem.program import Program
from ..problem.symbols import column, gradient
from .high_point import high_point
from .kkt import lagrangian


def with_dual(program: Program, problem: Problem, follower: Level) -> tuple[Program, SX]:
    """Add a follower's dual feasibility, and return the gap too.

    A linear follower has the usual dual. Any other gets Wolfe's, over a copy of its variables.
    """
    parts, own = lagrangian(program, problem, follower), problem.own(follower)
    program, names = parts.program, [problem.names[k] for k in follower.variables]
    if is_linear_program(problem, follower):
        copy = ca.SX.zeros(len(names))
    else:
        lower, upper = (
            np.array(
                [
                    none if (k, side) in problem.moving_bounds else bounds[k]
                    for k in follower.variables.tolist()
                ]
            )
            for side, bounds, none in (
                ("lower", problem.lower, -np.inf),
                ("upper", problem.upper, np.inf),
            )
        )
        start = problem.start[follower.variables]
        program, copy = program.with_variables("dual_point", names, lower, upper, start)
    value, slope = ca.substitute([parts.value, gradient(parts.value, own)], [own], [copy])
    program = program.with_rows("dual_feasibility", slope, names, equality=True)
    return program, parts.objective - value


def duality_gap(problem: Problem, penalty: float | None = None) -> Program:
    """The dual form of Quy and Muu: each gap is at most zero, or is priced at `penalty`."""
    program, gaps = high_point(problem), []
    for follower in problem.followers:
        program, gap = with_dual(program, problem, follower)
        gaps.append(gap)
    if penalty is None:
        return program.with_rows("gap", column(gaps), [f.name for f in problem.followers])
    program, price = program.with_parameters("penalty", penalty)
    return program.changed(objective=program.objective + price * ca.sum1(column(gaps)))
