"""Algorithm SBP-LFS. `level` is the paper's alpha, `slack` its eta, and `length` its beta."""

from __future__ import annotations

import math
from collections.abc import Callable
from types import SimpleNamespace

from ..._errors import UnsupportedModelError
from ..._libraries import Array, np
from ...analysis import structure
from ...analysis.requirements import require_plain
from ...engines.solution import Solution
from ...engines.toolbox import restricted
from ...problem.bilevel import Level, Problem
from ...problem.evaluation import Compiled
from ...problem.program import Program
from ...problem.sampling import scatter
from ...problem.symbols import gradient
from ...reformulations.follower import joint_follower
from ...reformulations.high_point import high_point
from ...reformulations.lifting import lifted, lifted_like
from ...running.gaps import set_gaps, spread
from ...running.method import Method, Option, finite_number, iteration_limit, tolerance, whole
from ...running.run import Ending, Run
from ...running.starts import start_points
from ...tolerances import (
    ACCURACY,
    CANCELLATION,
    NONLINEAR_GAP,
    PRECISION,
    SEARCH_ACCURACY,
    STANDSTILL,
)
from ...verification.convex import dual_bound
from .projection import projector

GAP = NONLINEAR_GAP / 10  # a convex bound is sharper than a spatial search's
ARMIJO = 1e-4  # sigma
FIRST_SLACK, SLACK_DECAY = 1e-2, 1e-2
SMALL_SLACK, LEAST_SLACK = 1e-14, 1e-40


def is_provable(problem: Problem) -> bool:
    """Whether the method takes the problem, and every function in it is provably convex."""
    return not (
        len(problem.leader.variables)
        or problem.integer.any()
        or structure.first_pareto(problem)
        or structure.first_rivalry(problem)
        or any(structure.first_nonconvex(problem, level) for level in problem.levels)
    )


class _Descent:
    """Step 2: projected gradient steps on the follower's objective, with Armijo's search."""

    def __init__(self, run: Run, project: Callable[[Array], Array | None]) -> None:
        problem = run.problem
        objective = joint_follower(problem).objectives
        self._function = problem.memo(
            "follower slope",
            lambda: Compiled(problem.inputs, [objective, gradient(objective, problem.variables)]),
        )
        self._values, self._project, self._clock = problem.values, project, run.engines.clock
        self._lower, self._upper, self._length = problem.lower, problem.upper, 1.0

    def _at(self, point: Array) -> tuple[float, Array]:
        value, slope = self._function(point, self._values)
        return float(value[0]), np.nan_to_num(slope, posinf=1e10, neginf=-1e10)

    def level(self, point: Array, steps: int) -> tuple[float, Array, bool]:
        """The value reached, where, and whether no step could lower it further."""
        value, slope = self._at(point)
        for _ in range(steps):
            self._clock.check()
            is_held = np.where(slope > 0, point <= self._lower, point >= self._upper)
            steepest = abs(slope[~is_held]).max(initial=0.0) or 1.0
            length = min(self._length, 1e3 * (1 + abs(point).max()) / steepest)
            target = self._project(point - length * slope)
            if target is None or not (decrease := slope @ (target - point)) < 0:
                return value, point, target is not None
            for halvings in range(60):
                move = 0.5**halvings * (target - point)
                trial_value, trial_slope = self._at(point + move)
                if trial_value < value + ARMIJO * 0.5**halvings * decrease:
                    break
            else:
                return value, point, True
            bend = move @ (trial_slope - slope)
            self._length = (
                min(max(move @ move / bend, STANDSTILL), 1e30) if bend > 0 else 10 * length
            )
            point, value, slope = point + move, trial_value, trial_slope
            if abs(move).max() <= CANCELLATION * (1 + abs(point).max()):
                return value, point, True
        return value, point, False


def _level_program(problem: Problem) -> Program:
    """Step 3. The row is divided by a width, which keeps its slope near one as the set shrinks."""
    program, numbers = high_point(problem).with_parameters("level", 1.0, ("height", "width"))
    return program.with_rows(
        "level_set", (joint_follower(problem).objectives - numbers[0]) / numbers[1]
    )


def _bound_by(run: Run, program: Program, solved: Solution) -> None:
    """Ipopt leans a little past the bounds, which a steep penalty turns into a wider level set.
    Then multipliers with those variables held give a sharper bound on the same program."""
    run.raise_bound(dual_bound(program, solved, run.engines, run.gaps[0] / 10))
    point = solved.point
    is_held = (point <= program.lower) | (point >= program.upper)
    if is_held.any() and program.evaluate(point)[1].max() > SEARCH_ACCURACY:
        lower, upper = (np.where(is_held, point, end) for end in (program.lower, program.upper))
        held = program.at(lower=lower, upper=upper, start=point)
        solved = run.engines.local(held, iterations=200)
        run.raise_bound(dual_bound(program, solved, run.engines, run.gaps[0] / 10))


def solve_with(run: Run, options: SimpleNamespace) -> None:
    problem, engines, follower = run.problem, run.engines, joint_follower(run.problem)
    is_convex = is_provable(problem)
    has_kinks = is_convex and any(structure.first_rough(problem, level) for level in problem.levels)
    feasible = high_point(problem).changed(
        rows=follower.rows, equality=follower.equality, objective=0 * problem.variables[0]
    )
    project = projector(feasible, engines, has_kinks)
    descent = _Descent(run, project)
    program = problem.memo("level set", lambda: _level_program(problem)).following(problem)
    smooth = lifted(program, kinks=True) if has_kinks else program
    known, constant = options.follower_optimum, sum(map(problem.constant, problem.followers))
    if known is not None:
        first = problem.followers[0]
        known = (known * first.senses[0] - constant) * problem.weights(first)[0]

    point = project(start_points(problem, 1, options.seed)[0])
    last_level, last_objective, slack = math.inf, math.inf, FIRST_SLACK
    ending: Ending = "iterations"
    may_leap = True  # straight to a small slack, once the level is as low as it goes
    if point is None:
        run.found.objection = "no point of the follower's feasible set was found"
        return
    for _ in range(options.max_iter):
        level, lowest, is_stationary = descent.level(point, options.gradient_steps)
        slack = min(slack, SMALL_SLACK) if is_stationary and may_leap else slack
        slack = max(slack, 2 * math.ulp(level), LEAST_SLACK)
        current = program.setting(
            "level", np.array([level + slack, max(slack**0.5, PRECISION)])
        ).at(start=lowest)
        solved = engines.local(whole := lifted_like(smooth, current), iterations=200)
        found = restricted(solved, current)
        if found.status != "optimal" and may_leap and last_objective == math.inf:
            may_leap, slack, point = False, FIRST_SLACK, lowest
            continue
        if found.status != "optimal":
            ending, point = "stalled", point if math.isfinite(last_objective) else lowest
            break
        if is_convex:  # the level set holds every optimal response
            _bound_by(run, whole, solved)
        point = found.point
        run.record(point, level=level / problem.weights(follower)[0] + constant, slack=slack)
        # Rule (A) if the follower's optimum is known, else rule (B). A level that barely moves may
        # only mean slow steps, so rule (B) also waits until the steps have come to rest.
        is_level = (
            abs(level - known) <= options.tol
            if known is not None
            else is_stationary and abs(level - last_level) <= options.tol
        )
        is_steady = abs(found.objective - last_objective) <= options.tol * (
            1 + abs(found.objective)
        )
        if is_level and is_steady:
            ending = "converged"
            break
        last_level, last_objective = level, found.objective
        slack *= SLACK_DECAY if is_stationary else 0.5
        point = point if (projected := project(point)) is None else projected
    run.submit(point, ending)


def solve(run: Run) -> None:
    set_gaps(run, GAP * min(1.0, spread(run.problem)), GAP)
    solve_with(run, run.options)


def _require(problem: Problem, who: str) -> None:
    require_plain(problem, who)
    if len(problem.leader.variables):
        raise UnsupportedModelError(
            f"{who} takes no variables of the leader, but "
            f"'{problem.names[problem.leader.variables[0]]}' "
            "is one. Fix it, or use the solver bilevel."
        )
    for level in problem.levels:
        if structure.first_nonconvex(problem, level) and (name := _seen_nonconvex(problem, level)):
            raise UnsupportedModelError(
                f"{who} needs a convex model, and '{name}' is not convex. Use the solver bilevel."
            )


def _seen_nonconvex(problem: Problem, level: Level) -> str | None:
    """A function that lies above one of its chords. Finding none proves nothing."""
    ends = scatter(problem.lower, problem.upper, problem.start, 200, np.random.default_rng(0))
    for a, b in zip(ends[::2], ends[1::2]):
        left, middle, right = (
            np.concatenate(problem.evaluate(level, z)) for z in (a, (a + b) / 2, b)
        )
        bulge = middle - (left + right) / 2
        bulge = np.where(level.function_equality, abs(bulge), bulge)
        if (is_bulging := bulge > ACCURACY * (1 + abs(left) + abs(right))).any():
            return level.function_name(int(is_bulging.argmax()))
    return None


METHOD = Method(
    "bilevel_sbp",
    "level-set scheme of Dempe, Dutta, Pandit and Rao for simple bilevel programs",
    _require,
    solve,
    (
        tolerance(1e-6, "Epsilon of the stopping rules."),
        iteration_limit(100, "Most level-set subproblems."),
        Option(
            "gradient_steps",
            500,
            whole(1),
            "Most projected gradient steps before each; the paper takes 1.",
        ),
        Option(
            "follower_optimum",
            None,
            finite_number,
            "The follower's optimal value, if known: selects rule (A).",
        ),
    ),
)
