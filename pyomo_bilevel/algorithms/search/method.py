"""The steps of bilevel_global."""

from __future__ import annotations

import math
from types import SimpleNamespace

from ..._errors import UnsupportedModelError
from ...engines.scip_expressions import Untranslatable
from ...problem import structure
from ...problem.bilevel import Problem
from ...problem.requirements import require_independent
from ...verification.efficiency import ratios
from .. import gaps, kkt
from ..linear.branching import Tree
from ..method import Method, iteration_limit
from ..run import Run
from ..starts import Attempt, run_attempts, start_points
from .master import Master

ROUNDS = 200  # for a nonlinear problem, when max_iter is not given
MOST_NODES = 200_000  # in each of its rounds


def local_options(run: Run, method: Method) -> SimpleNamespace:
    """The run's common options, with another method's defaults for the rest."""
    own = {option.name: option.default for option in method.options}
    return SimpleNamespace(**{**vars(run.options), **own, "polish": True})


def has_exact_tree(problem: Problem) -> bool:
    """Linear, with continuous followers whose multipliers the leader does not use."""
    return not (
        structure.first_nonlinear(problem)
        or structure.first_integer(problem, *problem.followers)
        or structure.dual_variables(problem)
    )


def solve_linear(run: Run) -> None:
    """A linear or mixed-integer linear problem, to the end."""
    problem, limit = run.problem, math.inf if run.options.max_iter is None else run.options.max_iter
    has_margins = structure.first_integer(problem, *problem.followers) and not problem.integer.all()
    gaps.apply_gaps(run, is_linear=not has_margins)
    if has_exact_tree(problem) and not problem.integer.any():
        return Tree(run).search(limit)
    master = Master(run)
    master.advance(limit)
    if master.is_unbounded and has_exact_tree(problem):
        return Tree(run).search(limit)  # it proves what SCIP's 'unbounded' only suggests
    run.found.is_cut_short = not master.is_finished and not run.is_proved


def solve(run: Run) -> None:
    problem, options = run.problem, run.options
    try:
        if structure.first_nonlinear(problem) is None:
            return solve_linear(run)
        gaps.apply_gaps(run, is_linear=False)
        if not problem.integer.any() and not structure.first_pareto(problem):
            starts = start_points(problem, options.starts, options.seed)
            local = local_options(run, kkt.METHOD)
            run_attempts(
                run, [Attempt(kkt.descend, local, start, {"method": "kkt"}) for start in starts]
            )
            run.settle_local_endings()
        master = Master(run)
        master.advance(
            ROUNDS if options.max_iter is None else options.max_iter, most_nodes=MOST_NODES
        )
        run.found.is_cut_short = not master.is_finished and not run.is_proved
    except Untranslatable as error:
        raise refusal(problem, error) from None


def refusal(problem: Problem, error: Untranslatable) -> UnsupportedModelError:
    names = (structure.first_rough(problem, level) for level in problem.levels)
    culprit = next((f"'{name}'" for name in names if name), "the model")
    other = "" if problem.integer.any() else ", or use the solver bilevel, which needs no bound"
    return UnsupportedModelError(
        f"The global search cannot bound {culprit}, which uses {error}. Write that part another "
        f"way, such as with binary variables{other}."
    )


def require(problem: Problem, who: str) -> None:
    require_independent(problem, who)
    for follower in problem.followers:
        if follower.pareto:
            ratios(problem, follower)


METHOD = Method(
    "bilevel_global",
    "global search with a valid bound",
    require,
    solve,
    (
        *gaps.OPTIONS,
        iteration_limit(
            None, f"Most nodes of a linear search, or rounds of cuts; {ROUNDS} if nonlinear."
        ),
    ),
)
