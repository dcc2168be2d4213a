"""bilevel_pbb: what it takes, and which search it runs."""

from __future__ import annotations

from ..._errors import UnsupportedModelError
from ..._libraries import np
from ...analysis import structure
from ...analysis.convexity import Analysis
from ...analysis.requirements import (
    require_continuous,
    require_independent,
    require_no_duals,
    require_one_follower,
)
from ...problem.bilevel import Problem
from ...problem.linalg import unit_vector
from ...running import gaps
from ...running.method import Method
from ...running.polyhedra import Polyhedra
from ...running.run import Run
from ...verification.efficiency import ratios
from .fractional import solve_fractional
from .options import PbbOptions
from .search import Search, TunedSearch

MOST_ENTRIES = 4e6  # of the dense matrices


def solve(run: Run[PbbOptions]) -> None:
    problem, is_paper = run.problem, run.options.is_paper
    is_linear = structure.first_nonlinear(problem) is None
    is_fractional = not all(structure.is_linear_program(problem, f) for f in problem.followers)
    if is_paper:
        require_one_follower(problem, "bilevel_pbb with variant='paper'")
    if is_paper and is_fractional:
        raise UnsupportedModelError(
            f"The paper gives no algorithm for the fractional objectives of "
            f"'{problem.followers[0].name}'. Leave out variant='paper'."
        )
    gaps.apply_gaps(run, is_linear)
    if is_fractional:
        return solve_fractional(run)
    polyhedra = Polyhedra(problem, run.engines)
    if not is_linear:
        _require_bounded(problem, polyhedra)
    search = (Search if is_paper else TunedSearch)(run, polyhedra, is_linear)
    search.finish()
    if search.progress.is_fixed and not (run.is_settled or run.found.is_cut_short):
        run.note("The given penalty may be too small to be exact. Raise it, or leave it out.")


def _require_bounded(problem: Problem, polyhedra: Polyhedra) -> None:
    program = polyhedra.primal_program()
    for k in np.flatnonzero(~np.isfinite(problem.upper - problem.lower)).tolist():
        if any(
            program.solve(sign * unit_vector(problem.size, k)).status == "unbounded"
            for sign in (1, -1)
        ):
            raise UnsupportedModelError(
                f"With a concave objective, bilevel_pbb needs a bounded feasible set, and "
                f"'{problem.names[k]}' is unbounded. Bound it, or use the solver bilevel."
            )


def _require(problem: Problem, who: str) -> None:
    require_continuous(problem, who)
    require_independent(problem, who)
    require_no_duals(problem, who)

    def refuse(name: str, why: str) -> UnsupportedModelError:
        return UnsupportedModelError(
            f"{who} does not take '{name}', which {why}. Use the solver bilevel_global or bilevel."
        )

    is_fractional = False
    for level in problem.levels:
        if level.pareto:
            ratios(problem, level)
        for k in np.flatnonzero(~structure.jointly_affine(problem, level)).tolist():
            name = level.function_name(k)
            if (
                level.pareto
                and k < len(level.senses)
                and not structure.is_linear_program(problem, level)
            ):
                is_fractional = True
            elif level is not problem.leader or k:
                raise refuse(name, "is not linear")
            elif not _is_concave(problem):
                raise refuse(
                    name, "is neither linear nor known to be concave (convex, if maximized)"
                )
    is_simple = not len(problem.leader.variables) and len(problem.followers) == 1
    if is_fractional and not (is_simple and structure.jointly_affine(problem, problem.leader)[0]):
        raise refuse(
            problem.followers[0].name,
            "has fractional objectives together with leader variables, other followers "
            "or a nonlinear leader",
        )
    rows = sum(len(level.equality) + 2 * len(level.variables) for level in problem.levels)
    if rows * problem.size > MOST_ENTRIES:
        raise refuse(
            problem.followers[0].name,
            f"would need a dense matrix of over {MOST_ENTRIES:.0e} entries",
        )


def _is_concave(problem: Problem) -> bool:
    negated = Analysis(-problem.leader.objectives, problem, np.arange(problem.size))
    return (
        negated.first_nonconvex(problem.lower, problem.upper, problem.values, np.zeros(1, bool))
        is None
    )


METHOD = Method(
    "bilevel_pbb",
    "exact-penalty branch and bound of Quy and Muu",
    _require,
    solve,
    PbbOptions,
)
