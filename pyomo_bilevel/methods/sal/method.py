"""The loop of Algorithm 3.1 of Xu and Ye.

`rho` is the smoothing parameter, `penalty` the paper's c, `multipliers` its safeguarded lambda,
and `residual` its sigma.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..._errors import UnsupportedModelError
from ..._libraries import Array, np
from ...analysis.requirements import (
    require_continuous,
    require_independent,
    require_no_duals,
    require_one_objective,
)
from ...problem.bilevel import Level, Problem
from ...running.frame import Frame
from ...running.method import Method
from ...running.run import Ending, Run
from ...running.starts import from_starts
from .options import SalOptions
from .steps import GROWTH, Steps
from .tuning import TunedSteps, nonconvex_followers

PROGRESS = 0.5  # gamma
LARGEST_MULTIPLIER = 1e8
LARGEST_PENALTY = 1e12
MOST_VARIABLES = 30


def descend(run: Run[SalOptions], start: Array) -> None:
    options, frame = run.options, Frame(run, run.options)
    problem, start = frame.problem, frame.inward(start)
    steps = (Steps if options.is_paper else TunedSteps)(run, problem, start)
    program = steps.lagrangian.program.following(problem, start)
    point, multipliers = program.start, steps.first_multipliers(program)
    rho, penalty, last_residual = options.rho, options.penalty, math.inf
    ending: Ending | None = None
    for _ in range(options.max_iter):
        program = program.setting("multipliers", multipliers).setting("penalty", penalty)
        previous = point
        program, point = steps.minimize(program.setting("rho", rho), point, rho)  # Step 1

        rows = program.evaluate(point)[1]  # Step 2
        updated = multipliers + penalty * rows
        updated = np.where(program.equality, updated, updated.clip(0))
        multipliers = np.nan_to_num(updated).clip(-LARGEST_MULTIPLIER, LARGEST_MULTIPLIER)
        residual = float(abs(np.where(program.equality, rows, np.minimum(updated, -rows))).max())
        move = (point - previous)[: problem.size]
        step = float(abs(move).max())
        frame.record(
            point, residual=residual, step=step, rho=rho, penalty=penalty, inner=steps.count
        )

        if residual <= options.tol:  # Step 3
            if ending := steps.ending(program, point, move, rho):  # Step 4
                break
        elif not residual <= PROGRESS * last_residual:
            if penalty >= LARGEST_PENALTY or not math.isfinite(residual):
                ending = "stalled"
                break
            penalty *= GROWTH
        rho, last_residual = steps.next_rho(rho), residual
    frame.submit(point, ending or "iterations")


def solve(run: Run[SalOptions]) -> None:
    if run.options.is_paper:
        _require_simple(run.problem, "bilevel_sal with variant='paper'")
    from_starts(descend)(run)


def _require_simple(problem: Problem, who: str) -> None:
    """The paper's followers choose from a fixed box."""
    require_no_duals(problem, who)
    _require_few_variables(problem.followers, who)
    for label in (label for follower in problem.followers for label in follower.labels):
        raise UnsupportedModelError(
            f"{who} takes followers that have only bounds, and '{label.name}' is a constraint. "
            "State it as a bound, or leave the variant out."
        )


def _require_few_variables(followers: Sequence[Level], who: str) -> None:
    for follower in followers:
        if len(follower.variables) > MOST_VARIABLES:
            raise UnsupportedModelError(
                f"The follower '{follower.name}' needs a smoothed value function and has "
                f"{len(follower.variables)} variables; {who} integrates over at most "
                f"{MOST_VARIABLES}. Use the solver bilevel_ebsa or bilevel."
            )


def _require(problem: Problem, who: str) -> None:
    require_continuous(problem, who)
    require_one_objective(problem, who)
    require_independent(problem, who)
    _require_few_variables(nonconvex_followers(problem), who)


METHOD = Method(
    "bilevel_sal", "smoothing augmented Lagrangian method of Xu and Ye", _require, solve, SalOptions
)
