"""The high-point relaxation: every constraint of both levels, without the followers' optimality."""

from __future__ import annotations

from .._libraries import np
from ..problem.bilevel import Problem
from ..problem.program import Program
from ..problem.symbols import column


def high_point(problem: Problem) -> Program:
    return Program(
        variables=problem.variables,
        lower=problem.lower,
        upper=problem.upper,
        integer=problem.integer,
        start=problem.start,
        parameters=problem.parameters,
        values=problem.values,
        objective=problem.leader.objectives,
        rows=column(level.rows for level in problem.levels),
        equality=np.concatenate([level.equality for level in problem.levels]),
        has_jumps=problem.has_jumps,
        long_sums=problem.long_sums,
    )
