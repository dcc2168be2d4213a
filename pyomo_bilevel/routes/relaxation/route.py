"""The routes that alternate between the relaxation and cuts."""

from __future__ import annotations

import math

from ..._errors import UnsupportedModelError
from ...analysis import structure
from ...engines.scip_expressions import Untranslatable
from ...methods import kkt
from ...problem.bilevel import Problem
from ...running import gaps
from ...running.options import inner_options
from ...running.starts import Attempt, run_attempts, start_points
from ..clauses.branching import Tree, has_exact_tree
from ..points.sampling import LeaderSearch
from ..route import Route, RouteRun
from .master import Master

ROUNDS = 200  # for a nonlinear problem, without max_iter and timelimit
MOST_NODES = 200_000  # in each of its rounds
FIRST_SECONDS = 2.0


def _solve_linear(run: RouteRun) -> bool:
    """A mixed-integer linear problem, to the end."""
    problem, limit = run.problem, run.options.most_iterations
    has_margins = structure.first_integer(problem, *problem.followers) and not problem.integer.all()
    gaps.apply_gaps(run, is_linear=not has_margins)
    master = Master(run)
    try:
        _advance_with_sampling(run, master, limit)
    except Untranslatable as error:
        raise refusal(problem, error) from None
    if master.is_unbounded and has_exact_tree(problem):
        Tree(run).search(limit)  # it proves what SCIP's 'unbounded' only suggests
        return True
    if not (master.is_finished or run.is_proved):
        run.cut_short()
    return True


def _solve_nonlinear(run: RouteRun) -> bool:
    problem, options = run.problem, run.options
    gaps.apply_gaps(run, is_linear=False)
    if not problem.integer.any() and not structure.first_pareto(problem):
        starts = start_points(problem, options.starts or 1, options.seed)
        local = inner_options(options, kkt.KktOptions)
        run_attempts(
            run, [Attempt(kkt.descend, local, start, {"method": "kkt"}) for start in starts]
        )
        run.settle_local_endings()
    master = Master(run)
    try:
        if options.max_iter is None and options.timelimit is not None:
            _advance_with_sampling(run, master, math.inf)
        else:
            rounds = ROUNDS if options.max_iter is None else options.max_iter
            _advance_with_sampling(run, master, rounds, MOST_NODES)
    except Untranslatable as error:
        raise refusal(problem, error, advises_bilevel=True) from None
    if not (master.is_finished or run.is_proved):
        run.cut_short()
    return True


def _advance_with_sampling(
    run: RouteRun, master: Master, rounds: float, most_nodes: float = math.inf
) -> None:
    """With integers, a search that does not end quickly pauses to look for better points."""
    if run.problem.integer.any():
        master.advance(rounds, min(FIRST_SECONDS, run.engines.clock.remaining / 5), most_nodes)
        if not (run.is_settled or master.is_finished or master.rounds >= rounds):
            LeaderSearch(run).search()
    master.advance(rounds, most_nodes=most_nodes)


def refusal(
    problem: Problem, error: Untranslatable, advises_bilevel: bool = False
) -> UnsupportedModelError:
    names = (structure.first_rough(problem, level) for level in problem.levels)
    culprit = next((f"'{name}'" for name in names if name), "the model")
    is_local = advises_bilevel and not (problem.integer.any() or structure.first_pareto(problem))
    other = ", or use the solver bilevel, which needs no bound" if is_local else ""
    return UnsupportedModelError(
        f"The global search cannot bound {culprit}, which uses {error}. Write that part another "
        f"way, such as with binary variables{other}."
    )


def _is_linear(problem: Problem) -> bool:
    return structure.first_nonlinear(problem) is None


def everything(problem: Problem) -> bool:
    return True


LINEAR = Route(_is_linear, _solve_linear)
NONLINEAR = Route(everything, _solve_nonlinear)
