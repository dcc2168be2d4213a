"""The gaps within which a bound proves a point."""

from __future__ import annotations

from .._libraries import np
from ..problem.bilevel import Problem
from ..problem.sampling import scatter
from ..tolerances import ACCURACY, CERTIFICATE, LINEAR_GAP, NONLINEAR_GAP
from .options import GapOptions, Options
from .run import Run

SAMPLES = 8


def apply_gaps(run: Run[GapOptions], is_linear: bool) -> None:
    options = run.options
    default = options.tol or (LINEAR_GAP if is_linear else NONLINEAR_GAP)
    absolute = options.absolute_gap
    if absolute is None:
        absolute = default * min(1.0, spread(run.problem))
    set_gaps(run, absolute, default if options.relative_gap is None else options.relative_gap)


def set_gaps(run: Run[Options], absolute: float, relative: float) -> None:
    """In the user's units. Neither can be smaller than what rounding lets a proof reach."""
    problem = run.problem
    absolute = max(absolute, ACCURACY * min(1.0, spread(problem)))
    run.gaps = absolute * problem.weights(problem.leader)[0], max(relative, CERTIFICATE)


def spread(problem: Problem) -> float:
    """How much the leader's objective varies over the box, in the user's units."""
    if "spread" not in problem.facts:
        centre, rng = problem.clip(np.zeros(problem.size)), np.random.default_rng(0)
        points = scatter(problem.lower, problem.upper, centre, SAMPLES, rng)
        values = np.array([problem.objective(point) for point in points])
        values = values[np.isfinite(values)] / problem.weights(problem.leader)[0]
        problem.facts["spread"] = float(np.ptp(values) if len(values) else 0.0) or 1.0
    return problem.facts["spread"]
