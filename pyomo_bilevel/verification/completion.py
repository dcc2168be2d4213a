"""Give some variables of a point the values that suit the others."""

from __future__ import annotations

from contextlib import suppress

from .._libraries import Array, ca, np
from ..analysis.convexity import depends_mask
from ..engines.effort import Effort
from ..engines.scip_expressions import Untranslatable
from ..engines.toolbox import Engines
from ..problem.bilevel import Problem
from ..problem.symbols import pick
from ..reformulations.high_point import high_point
from ..tolerances import FEASIBILITY, NOISE

_QUICK = Effort(relative_gap=NOISE, nodes=50, seconds=1.0)


def _holding(problem: Problem, point: Array, free: Array) -> dict[str, Array]:
    lower, upper = point.copy(), point.copy()
    lower[free], upper[free] = problem.lower[free], problem.upper[free]
    return {"lower": lower, "upper": upper}


def _taken(problem: Problem, found: Array, point: Array, free: Array) -> Array:
    point = point.copy()
    point[free] = problem.clip(np.where(problem.integer, found.round(), found))[free]
    return point


def best_for_leader(problem: Problem, engines: Engines, point: Array, free: Array) -> Array:
    """The point as it was, if no values are found quickly."""
    if len(free):
        program = problem.memo("high point", lambda: high_point(problem)).following(problem)
        with suppress(Untranslatable):
            found = engines.spatial(program.at(**_holding(problem, point, free)), _QUICK)
            if found.point is not None:
                return _taken(problem, found.point, point, free)
    return point


def consistent(problem: Problem, engines: Engines, point: Array, free: Array) -> Array | None:
    """Any values that satisfy the rows in which they stand, within the check's tolerance."""
    program = high_point(problem)
    is_used = depends_mask(program.rows, pick(problem.variables, free))
    rows, equality = pick(program.rows, is_used), program.equality[is_used]
    both = ca.vertcat(rows, -pick(rows, equality))
    program, miss = program.at(
        **_holding(problem, point, free),
        integer=np.isin(np.arange(problem.size), free) & problem.integer,
    ).with_variables("miss", [None], 0.0, 1.0)
    program = program.changed(
        objective=miss, rows=both - FEASIBILITY * miss, equality=np.zeros(both.numel(), dtype=bool)
    )
    with suppress(Untranslatable):
        if (found := engines.spatial(program, Effort(absolute_gap=0.1)).point) is not None:
            return _taken(problem, found[: problem.size], point, free)
    return None
