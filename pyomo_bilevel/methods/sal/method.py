"""Algorithm 3.1 of Xu and Ye.

`rho` is the smoothing parameter, `penalty` the paper's c, `multipliers` its safeguarded lambda,
and `residual` its sigma.
"""

from __future__ import annotations

import math

from ..._errors import UnsupportedModelError
from ..._libraries import Array, np
from ...analysis import structure
from ...analysis.requirements import require_continuous, require_independent, require_one_objective
from ...problem.bilevel import Level, Problem
from ...problem.program import Program
from ...running.method import Method, Option, iteration_limit, one_of, positive, tolerance
from ...running.run import Ending, Run
from ...running.starts import from_starts
from ...tolerances import ACCURACY, LEANING
from ...verification.stationarity import State, all_multipliers
from .entropy import shares
from .lagrangian import AugmentedLagrangian, well_parameters
from .wells import WellFinder

GROWTH = 10.0  # sigma and sigma'
PROGRESS = 0.5  # gamma
LARGEST_MULTIPLIER = 1e8
LARGEST_RHO = 1e10
LARGEST_PENALTY = 1e12
MOST_VARIABLES = 30


def _smoothed(problem: Problem) -> tuple[Level, ...]:
    """For a convex follower the first-order conditions already imply f <= V."""
    return tuple(f for f in problem.followers if structure.first_nonconvex(problem, f))


class _Subproblem:
    """Step 1: minimizes the augmented Lagrangian, finding the wells again as the leader moves."""

    def __init__(self, run: Run, start: Array) -> None:
        problem, clock = run.problem, run.engines.clock
        self._run, self._followers = run, _smoothed(problem)
        self.lagrangian = problem.memo(
            ("augmented lagrangian", self._followers),
            lambda: AugmentedLagrangian(problem, self._followers),
        )
        self._finders = [
            WellFinder(problem, f, start, run.options.seed, clock) for f in self._followers
        ]
        self._last: tuple[Array, list[list[State]]] = (None, [])

    def _wells(self, point: Array) -> list[list[State]]:
        if point is not self._last[0]:
            size = self._run.problem.size
            self._last = point, [finder.wells(point[:size]) for finder in self._finders]
        return self._last[1]

    def _centred(self, program: Program, point: Array, rho: float) -> Program:
        problem = self._run.problem
        for k, (follower, wells) in enumerate(zip(self._followers, self._wells(point))):
            parts = shares(problem, follower, wells, rho)
            program = program.setting(
                f"wells {k}", well_parameters(problem, follower, point, parts)
            )
        return program

    def _minimize(self, program: Program, point: Array, rho: float) -> Array:
        engines = self._run.engines
        if self._run.options.inner == "ipopt":
            return self.lagrangian.minimize_by_ipopt(
                program, point, engines, bool(self._run.found.history)
            )
        return self.lagrangian.minimize_by_projected_gradient(
            program, point, engines, max(1 / rho, ACCURACY)
        )

    def solve(self, program: Program, point: Array, rho: float) -> tuple[Program, Array]:
        """Returns the minimizer, and the program with the wells found there."""
        program = self._centred(program.setting("rho", rho), point, rho)
        positions = program.positions("value_function")
        for attempt in range(5):
            starts = self._starts(
                program, point, everywhere=not (attempt or self._run.found.history)
            )
            candidates = [*(self._minimize(program, start, rho) for start in starts), point]
            values = [self.lagrangian.value_and_gradient(program, z)[0] for z in candidates]
            point = candidates[int(np.nan_to_num(values, nan=np.inf).argmin())]
            predicted = program.evaluate(point)[1][positions]
            program = self._centred(program, point, rho)
            actual = program.evaluate(point)[1][positions]
            if (abs(actual.clip(0) - predicted.clip(0)) <= 0.1 * abs(predicted) + ACCURACY).all():
                break
        return program, point

    def _starts(self, program: Program, point: Array, everywhere: bool) -> list[Array]:
        """No descent leads from well to well, so the wells that promise more are starts too."""
        problem, starts = self._run.problem, [point]
        here = self.lagrangian.value_and_gradient(program, point)[0]
        counts = [len(problem.constraints(follower)[1]) for follower in problem.followers]
        for follower, wells in zip(self._followers, self._wells(point)):
            own, k = follower.variables, problem.followers.index(follower)
            first = problem.size + sum(counts[:k])
            for well in wells:
                moved = point.copy()
                moved[own] = well.point[own]
                moved[first : first + counts[k]] = all_multipliers(problem, follower, well)
                if not np.allclose(
                    moved[own], point[own], rtol=10 * LEANING, atol=10 * LEANING
                ) and (everywhere or self.lagrangian.value_and_gradient(program, moved)[0] < here):
                    starts.append(moved)
        return starts


def descend(run: Run, start: Array) -> None:
    problem, options = run.problem, run.options
    subproblem = _Subproblem(run, start)
    equality = subproblem.lagrangian.equality
    program = subproblem.lagrangian.program.following(problem, start)
    point, multipliers = program.start, np.zeros(len(equality))
    multipliers[program.positions("complementarity")] = 1.0
    rho, penalty, last_residual = options.rho, options.penalty, math.inf
    ending: Ending = "iterations"
    for _ in range(options.max_iter):
        program = program.setting("multipliers", multipliers).setting("penalty", penalty)
        previous = point
        program, point = subproblem.solve(program, point, rho)

        rows = program.evaluate(point)[1]  # Step 2
        updated = multipliers + penalty * rows
        updated = np.where(equality, updated, updated.clip(0))
        multipliers = np.nan_to_num(updated).clip(-LARGEST_MULTIPLIER, LARGEST_MULTIPLIER)
        residual = float(abs(np.where(equality, rows, np.minimum(updated, -rows))).max())
        step = float(abs(point - previous)[: problem.size].max())
        run.record(point, residual=residual, step=step, rho=rho, penalty=penalty)

        is_sharp = rho >= min(LARGEST_RHO, 10 / options.tol) or not _smoothed(problem)
        if residual <= options.tol:  # Steps 3 and 4
            slope = subproblem.lagrangian.value_and_gradient(program, point)[1]
            projected = abs(np.clip(point - slope, program.lower, program.upper) - point).max()
            if is_sharp and min(projected, step / (1 + abs(point).max())) <= 100 * options.tol:
                ending = "converged"
                break
        elif not residual <= PROGRESS * last_residual:
            if penalty >= LARGEST_PENALTY or not math.isfinite(residual):
                ending = "stalled"
                break
            penalty *= GROWTH
        rho, last_residual = min(GROWTH * rho, LARGEST_RHO), residual
    run.submit(point, ending)


def _require(problem: Problem, who: str) -> None:
    require_continuous(problem, who)
    require_one_objective(problem, who)
    require_independent(problem, who)
    for follower in _smoothed(problem):
        if len(follower.variables) > MOST_VARIABLES:
            raise UnsupportedModelError(
                f"The follower '{follower.name}' is not known to be convex and has "
                f"{len(follower.variables)} variables; {who} integrates over at most "
                f"{MOST_VARIABLES}. Use the solver bilevel_ebsa or bilevel."
            )


METHOD = Method(
    "bilevel_sal",
    "smoothing augmented Lagrangian method of Xu and Ye",
    _require,
    from_starts(descend),
    (
        tolerance(1e-8, "Residual (epsilon) at which the constraints count as met."),
        iteration_limit(60, "Most outer iterations from each start."),
        Option("rho", 100.0, positive, "First smoothing parameter (rho_0)."),
        Option("penalty", 100.0, positive, "First penalty parameter (c_0)."),
        Option(
            "inner",
            "ipopt",
            one_of("ipopt", "projected_gradient"),
            "`'ipopt'` or `'projected_gradient'`, for the subproblems.",
        ),
    ),
)
