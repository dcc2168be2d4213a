"""bilevel: read the problem's structure, run the local methods that fit, and try for a proof."""

from __future__ import annotations

import math

from .._errors import UnsupportedModelError
from ..engines.scip_expressions import Untranslatable
from ..problem import structure
from ..problem.bilevel import Level, Problem
from ..problem.requirements import require_continuous, require_one_objective
from . import gaps, kkt
from .ebsa import method as ebsa
from .method import Method, Option, iteration_limit, nonnegative, whole
from .run import Run
from .sal import method as sal
from .sbp import method as sbp
from .search import method as search
from .search.master import Master
from .starts import Attempt, Descent, run_attempts, start_points

LARGE = 200  # variables; above this a nonlinear model goes to the sparse methods alone
STARTS = 12
PROOF_SECONDS = 4.0
FIRST_ROUNDS, FIRST_NODES = 6, 500


def describe(problem: Problem) -> str:
    def kind(follower: Level) -> str:
        if follower.pareto:
            return "multi-objective"
        if structure.first_integer(problem, follower):
            return "integer"
        if structure.is_linear_program(problem, follower):
            return "linear"
        return "not known to be convex" if structure.first_nonconvex(problem, follower) else "convex"

    kinds = ", ".join(sorted({kind(follower) for follower in problem.followers}))
    chosen = problem.size - len(problem.leader.variables)
    return (
        f"Found {len(problem.leader.variables)} leader and {chosen} follower variables, "
        f"{problem.integer.sum()} integer; {len(problem.followers)} follower(s): {kinds}."
    )


def _takes(method: Method, problem: Problem) -> bool:
    try:
        method.require(problem, method.name)
    except UnsupportedModelError:
        return False
    return True


def _descend_from(run: Run, plan: list[tuple[Method, Descent]], first: int, last: int) -> None:
    """Starts number `first` up to `last`, with the plan's methods in turn."""
    plan = [entry for entry in plan if _takes(entry[0], run.problem)]
    if not plan or first >= last:
        return
    points = start_points(run.problem, last, run.options.seed)
    attempts = []
    for k in range(first, last):
        method, descend = plan[k % len(plan)]
        tags = {"method": method.name.removeprefix("bilevel_"), "start": k}
        attempts.append(Attempt(descend, search.local_options(run, method), points[k], tags))
    names = dict.fromkeys(f"bilevel_{attempt.tags['method']}" for attempt in attempts)
    run.tell(f"Chose {' and '.join(names)} from {len(attempts)} start(s).")
    run_attempts(run, attempts)
    run.settle_local_endings()


def solve(run: Run) -> None:
    problem, options = run.problem, run.options
    run.tell(describe(problem))
    by_kkt, by_ebsa = (kkt.METHOD, kkt.descend), (ebsa.METHOD, ebsa.descend)
    if structure.first_rivalry(problem):
        return _descend_from(run, [by_kkt], 0, options.starts or STARTS)
    if structure.first_nonlinear(problem) is None:
        run.tell("Chose bilevel_global, which runs a linear model to the end.")
        return search.solve(run)
    gaps.apply_gaps(run, is_linear=False)
    if sbp.is_provable(problem):
        run.tell("Chose bilevel_sbp: the model is convex and the leader has no variables.")
        sbp.solve_with(run, search.local_options(run, sbp.METHOD))
        run.settle_local_endings()
        if run.is_proved:
            return
    if problem.size > LARGE and _takes(kkt.METHOD, problem):
        _descend_from(run, [by_ebsa], 0, options.starts or 1)
        if run.found.incumbent is None:
            _descend_from(run, [by_kkt], 0, options.starts or 1)
        if options.proof_time is None:
            return
    else:
        _descend_from(run, [by_kkt, by_ebsa], 0, options.starts or 1)
    _try_for_a_proof(run, [by_kkt, by_ebsa, by_kkt, (sal.METHOD, sal.descend)])


def _try_for_a_proof(run: Run, plan: list[tuple[Method, Descent]]) -> None:
    """A short search, which settles most small models; then more starts; then a longer search."""
    options = run.options
    seconds = options.proof_time
    if seconds is None:
        seconds = max(PROOF_SECONDS, 0.4 * (options.timelimit or 0.0))
    rounds = math.inf if options.max_iter is None else options.max_iter
    master: Master | None = Master(run)
    run.tell("Trying for a proof with bilevel_global.")
    try:
        master.advance(min(rounds, FIRST_ROUNDS), seconds / 4, FIRST_NODES)  # type: ignore[union-attr]
    except Untranslatable as error:
        run.note(f"No proof was tried, because SCIP cannot bound {error}.")
        master = None
    if run.is_proved or run.found.proof:
        return
    if options.starts is None and run.problem.size <= LARGE:
        _descend_from(run, plan, 1, STARTS)
    if master is not None:
        master.advance(rounds, 0.75 * seconds)


def _require(problem: Problem, who: str) -> None:
    if structure.first_rivalry(problem):
        require_continuous(problem, f"In a Nash game, {who}", alternative="No solver here takes both.")
        require_one_objective(problem, f"In a Nash game, {who}", alternative="No solver here takes both.")
    else:
        search.require(problem, who)


METHOD = Method(
    "bilevel",
    "picks and combines the other methods",
    _require,
    solve,
    (
        *gaps.OPTIONS,
        iteration_limit(None, "Most nodes of a linear search, or rounds of cuts."),
        Option("starts", None, whole(1), f"Start points; by default one, and {STARTS} if no quick proof follows."),
        Option(
            "proof_time",
            None,
            nonnegative,
            f"Seconds for the proof of a nonlinear model; {PROOF_SECONDS:g}, or 40% of a longer `timelimit`.",
        ),
    ),
)
