"""The solvers bilevel and bilevel_global, each a table of routes. The first that accepts runs."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from ..analysis import structure
from ..analysis.requirements import require_clear_ties, require_continuous, require_one_objective
from ..engines.clock import OutOfTime
from ..problem.bilevel import Level, Problem
from ..reformulations.cones import in_convex_form
from ..running.declaration import nonnegative, option, whole
from ..running.method import Method
from ..verification.efficiency import ratios
from . import cells, local, parts, pessimistic, smoothed
from .clauses import branching
from .convex import route as convex
from .convex import sweep
from .duality import route as duality
from .integer import route as integer
from .relaxation import route as relaxation
from .route import Route, RouteOptions, RouteRun, follow

_LINEAR = (
    duality.LINEAR_MIN_MAX,
    cells.ROUTE,
    duality.LINEAR_NETWORK,
    branching.ROUTE,
    duality.ROUTE,
    integer.ROUTE,
    relaxation.LINEAR,
)
_CONVEX = (sweep.ROUTE, convex.ROUTE)


def _table(*last: Route) -> tuple[Route, ...]:
    """The first three routes make other problems, which follow the rest of the table."""
    whole = (*_LINEAR, *last)
    smooth = (parts.route(whole), *whole)
    optimistic = (smoothed.route(smooth), *smooth)
    return (pessimistic.route(optimistic), *optimistic)


AUTOMATIC = _table(local.SIMPLE, *_CONVEX, local.ROUTE)
GLOBAL = _table(*_CONVEX, relaxation.NONLINEAR)


def describe(problem: Problem) -> str:
    def kind(follower: Level) -> str:
        if follower.pareto:
            return "multi-objective"
        if structure.first_integer(problem, follower):
            return "integer"
        if structure.is_linear_program(problem, follower):
            return "linear"
        return "convex" if in_convex_form(problem, follower) else "not known to be convex"

    kinds = ", ".join(sorted({kind(follower) for follower in problem.followers}))
    chosen = problem.size - len(problem.leader.variables)
    return (
        f"Found {len(problem.leader.variables)} leader and {chosen} follower variables, "
        f"{problem.integer.sum()} integer; {len(problem.followers)} follower(s): {kinds}."
    )


def _solve(routes: Sequence[Route], run: RouteRun) -> None:
    run.step(describe(run.problem))
    try:
        follow(run, routes)
    finally:
        with suppress(OutOfTime), run.engines.clock.despite_stop():
            run.make_exact()


def _require(problem: Problem, who: str) -> None:
    if structure.pessimists(problem):
        require_clear_ties(problem, "ties='pessimistic'")
    if structure.first_rivalry(problem):
        who, alternative = f"In a Nash game, {who}", "No solver here takes both."
        require_continuous(problem, who, *problem.followers, alternative=alternative)
        require_one_objective(problem, who, alternative=alternative)
    for follower in problem.followers:
        if follower.pareto:
            ratios(problem, follower)


@dataclass(frozen=True)
class AutomaticOptions(RouteOptions):
    max_iter: int | None = option(
        None, whole(0), "Most nodes of a linear search, or rounds of cuts."
    )
    starts: int | None = option(
        None,
        whole(1),
        f"Start points; by default one, and {local.STARTS} if no quick proof follows.",
    )
    proof_time: float | None = option(
        None,
        nonnegative,
        "Seconds for the proof of a nonlinear model. By default all of `timelimit`; without "
        f"that {duality.SECONDS:g} for linear followers, else {local.PROOF_SECONDS:g}.",
    )


@dataclass(frozen=True)
class GlobalOptions(RouteOptions):
    max_iter: int | None = option(
        None,
        whole(0),
        "Most nodes of a linear search, or rounds of cuts; "
        f"{relaxation.ROUNDS} if nonlinear and without `timelimit`.",
    )


BILEVEL = Method(
    "bilevel",
    "picks and combines the other methods",
    _require,
    partial(_solve, AUTOMATIC),
    AutomaticOptions,
    takes_pessimism=True,
)

BILEVEL_GLOBAL = Method(
    "bilevel_global",
    "global search with a valid bound",
    _require,
    partial(_solve, GLOBAL),
    GlobalOptions,
    takes_pessimism=True,
)
