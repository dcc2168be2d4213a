"""Routes for nonlinear models that begin with the local methods."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._errors import UnsupportedModelError
from .._libraries import Array
from ..analysis import structure
from ..engines.clock import OutOfTime
from ..engines.scip_expressions import Untranslatable
from ..methods import kkt
from ..methods.ebsa import method as ebsa
from ..methods.sal import method as sal
from ..methods.sbp import method as sbp
from ..problem.bilevel import Problem
from ..running import gaps
from ..running.method import Method
from ..running.options import Options, inner_options
from ..running.run import Run
from ..running.starts import Attempt, Descent, run_attempts, start_points
from ..tolerances import NOISE
from ..verification.check import Verdict
from ..verification.repair import has_ties
from .convex import route as convex
from .convex.high_point import bound_cheaply
from .points.sampling import LeaderSearch
from .relaxation import route as search
from .relaxation.master import Master
from .route import Route, RouteRun

DENSE_VARIABLES = 200  # for more, only the sparse local methods run, and from one start
MOST_BRANCHINGS = 500
STARTS = 16
PROOF_SECONDS = 3.0
FIRST_ROUNDS, FIRST_NODES = 6, 500


class _Local(NamedTuple):
    name: str
    method: Method[Any]  # whose options and requirements apply
    descend: Descent[Any]


def _is_convex(problem: Problem) -> bool:
    return not any(structure.first_nonconvex(problem, follower) for follower in problem.followers)


def _takes(method: Method[Any], problem: Problem) -> bool:
    try:
        method.require(problem, method.name)
    except UnsupportedModelError:
        return False
    return True


def _by_pieces(run: Run[Options], start: Array) -> None:
    """The follower's true response at the start, and a descent along that piece of its solutions.

    Unlike a relaxation, which draws every start to the same place, this stays near its start.
    """
    run.record(start)
    run.mend(Verdict(start, math.inf, objections=["it is only a start"]), "stalled")


_KKT = _Local("kkt", kkt.METHOD, kkt.descend)
_EBSA = _Local("ebsa", ebsa.METHOD, ebsa.descend)
_SAL = _Local("sal", sal.METHOD, sal.descend)
_PIECES = _Local("pieces", kkt.METHOD, _by_pieces)
_PLAN = (
    _KKT,
    _EBSA,
    _PIECES,
    _PIECES,
    _KKT,
    _PIECES,
    _SAL,
    _PIECES,
    _PIECES,
    _EBSA,
    *[_PIECES] * 6,
)


def _descend_from(
    run: RouteRun, plan: Sequence[_Local], first: int, last: int, must_improve: bool = True
) -> None:
    """Starts number `first` up to `last`, with the plan's methods in turn."""
    takers = [local for local in set(plan) if _takes(local.method, run.problem)]
    if _is_convex(run.problem):  # sal would then repeat kkt, more slowly
        takers = [local for local in takers if local is not _SAL]
    plan = [local for local in plan if local in takers]
    if not plan or first >= last:
        return
    points = start_points(run.problem, last, run.options.seed)
    ceiling = run.best - run.margin(NOISE) if must_improve and run.best < math.inf else math.inf
    attempts = []
    for k in range(first, last):
        local = plan[k % len(plan)]
        options, tags = (
            inner_options(run.options, local.method.options),
            {"method": local.name, "start": k},
        )
        attempts.append(Attempt(local.descend, options, points[k], tags, ceiling))
    names = ", ".join(dict.fromkeys(attempt.tags["method"] for attempt in attempts))
    run.step(f"Ran the local method(s) {names}, from {len(attempts)} start(s).")
    run_attempts(run, attempts)
    run.settle_local_endings()


def _solve_simple(run: RouteRun) -> bool:
    gaps.apply_gaps(run, is_linear=False)
    run.step("Ran bilevel_sbp: the model is convex and the leader has no variables.")
    sbp.solve_with(run, inner_options(run.options, sbp.SbpOptions))
    run.settle_local_endings()
    return False


def _is_searchable(problem: Problem) -> bool:
    """Whether a global search has few enough things to branch on to be worth trying unasked."""
    is_linear = all(structure.has_linear_conditions(problem, f) for f in problem.followers)
    return structure.count_pairs(problem) + problem.size * (not is_linear) <= MOST_BRANCHINGS


def _solve(run: RouteRun) -> bool:
    gaps.apply_gaps(run, is_linear=False)
    problem, options = run.problem, run.options
    has_descended = convex.accepts(problem) and run.found.incumbent is not None
    if problem.size <= DENSE_VARIABLES or not _takes(kkt.METHOD, problem):
        # With convex followers the first relaxation is exact, and as a rule the quickest way.
        before = options.starts or (0 if _is_convex(problem) or has_descended else 1)
        _descend_from(run, _PLAN, 0, before)
        is_sampled = has_descended and len(structure.linking_variables(problem)) <= convex.FEW
        _try_for_a_proof(run, before, options.starts or (2 if is_sampled else STARTS))
        return True
    incumbent = run.found.incumbent
    # A descent stalls at a kink of the responses. Where they are unique, smoothing gets past it.
    has_stalled = run.found.ending != "converged"
    if incumbent is None or (has_stalled and not has_ties(run.checker, incumbent)):
        _descend_from(run, [_EBSA], 0, options.starts or 1, must_improve=False)
    if run.found.incumbent is None:
        _descend_from(run, [_KKT], 0, options.starts or 1)
    is_asked = options.proof_time is not None or options.timelimit is not None
    _try_for_a_proof(run, 0, 0, searches=is_asked or _is_searchable(problem))
    return True


def _try_for_a_proof(run: RouteRun, first: int, last: int, searches: bool = True) -> None:
    """A local optimum stays one, even if the proof takes all of the time that is left."""
    try:
        if run.problem.size > convex.SMALL and not convex.accepts(run.problem):
            bound_cheaply(run)
        if searches and not run.is_proved:
            _search(run, first, last)
    except OutOfTime:
        if run.found.incumbent is None or run.found.ending != "converged":
            raise
        run.note("The time ran out before a proof was found.")


def _search(run: RouteRun, first: int, last: int) -> None:
    """A short search, which settles most small models; then more starts; then a longer search."""
    options, master = run.options, Master(run)
    seconds = options.proof_time
    if seconds is None:  # without a local method the search is the only source of points
        is_alone = not _takes(kkt.METHOD, run.problem)
        seconds = PROOF_SECONDS * (10 if is_alone else 1)
    rounds = options.most_iterations
    try:
        master.advance(
            min(rounds, FIRST_ROUNDS), min(seconds / 4, search.FIRST_SECONDS), FIRST_NODES
        )
    except Untranslatable as error:
        if not _takes(kkt.METHOD, run.problem):
            raise search.refusal(run.problem, error) from None
        run.note(f"No proof was tried, because SCIP cannot bound {error}.")
        master.is_finished = True
    if not (run.is_proved or run.found.proof):
        if run.problem.integer.any():
            LeaderSearch(run).search()
        if first == 0:  # on its own, so that the others need only check points that beat it
            first = min(1, last)
            _descend_from(run, _PLAN, 0, first)
        _descend_from(run, _PLAN, first, last)
        has_time = options.proof_time is None and options.timelimit is not None
        master.advance(rounds, math.inf if has_time else 0.75 * seconds)
        if has_time and master.is_finished and last:
            _double_the_starts(run, last)


def _double_the_starts(run: RouteRun, count: int) -> None:
    """The bound is stuck, so only more starts can gain anything. They go on while they do."""
    while not run.is_settled:
        cutoff = run.cutoff
        _descend_from(run, _PLAN, count, 2 * count)
        if not run.best < cutoff:
            return
        count *= 2


SIMPLE = Route(sbp.is_provable, _solve_simple)
ROUTE = Route(search.everything, _solve)
