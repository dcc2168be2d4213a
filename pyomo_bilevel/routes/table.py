"""The solvers bilevel and bilevel_global, each a table of routes. The first that accepts runs."""

from __future__ import annotations

from ..analysis import structure
from ..analysis.requirements import require_continuous, require_independent, require_one_objective
from ..problem.bilevel import Level, Problem
from ..running import gaps
from ..running.method import Method, Option, iteration_limit, nonnegative, whole
from ..running.run import Run
from ..verification.efficiency import ratios
from . import local
from .clauses import branching
from .relaxation import route as relaxation
from .route import follow

_LINEAR = (branching.ROUTE, relaxation.LINEAR)
AUTOMATIC = (local.NASH, *_LINEAR, local.SIMPLE, local.LARGE, local.WITH_PROOF)
GLOBAL = (*_LINEAR, relaxation.NONLINEAR)


def describe(problem: Problem) -> str:
    def kind(follower: Level) -> str:
        if follower.pareto:
            return "multi-objective"
        if structure.first_integer(problem, follower):
            return "integer"
        if structure.is_linear_program(problem, follower):
            return "linear"
        return (
            "not known to be convex" if structure.first_nonconvex(problem, follower) else "convex"
        )

    kinds = ", ".join(sorted({kind(follower) for follower in problem.followers}))
    chosen = problem.size - len(problem.leader.variables)
    return (
        f"Found {len(problem.leader.variables)} leader and {chosen} follower variables, "
        f"{problem.integer.sum()} integer; {len(problem.followers)} follower(s): {kinds}."
    )


def _solve_automatically(run: Run) -> None:
    run.tell(describe(run.problem))
    follow(run, AUTOMATIC)


def _solve_globally(run: Run) -> None:
    follow(run, GLOBAL)


def _require_global(problem: Problem, who: str) -> None:
    require_independent(problem, who)
    for follower in problem.followers:
        if follower.pareto:
            ratios(problem, follower)


def _require(problem: Problem, who: str) -> None:
    if structure.first_rivalry(problem):
        require_continuous(
            problem, f"In a Nash game, {who}", alternative="No solver here takes both."
        )
        require_one_objective(
            problem, f"In a Nash game, {who}", alternative="No solver here takes both."
        )
    else:
        _require_global(problem, who)


BILEVEL = Method(
    "bilevel",
    "picks and combines the other methods",
    _require,
    _solve_automatically,
    (
        *gaps.OPTIONS,
        iteration_limit(None, "Most nodes of a linear search, or rounds of cuts."),
        Option(
            "starts",
            None,
            whole(1),
            f"Start points; by default one, and {local.STARTS} if no quick proof follows.",
        ),
        Option(
            "proof_time",
            None,
            nonnegative,
            f"Seconds for the proof of a nonlinear model; {local.PROOF_SECONDS:g}, or 30% of a "
            "longer `timelimit`.",
        ),
    ),
)

BILEVEL_GLOBAL = Method(
    "bilevel_global",
    "global search with a valid bound",
    _require_global,
    _solve_globally,
    (
        *gaps.OPTIONS,
        iteration_limit(
            None,
            f"Most nodes of a linear search, or rounds of cuts; {relaxation.ROUNDS} if nonlinear.",
        ),
    ),
)
