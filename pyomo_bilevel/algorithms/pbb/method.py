"""The steps of bilevel_pbb around its branch and bound."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..._errors import UnsupportedModelError
from ..._libraries import Array, np
from ...problem import linalg, structure
from ...problem.bilevel import Problem
from ...problem.convexity import Analysis
from ...problem.requirements import require_continuous, require_independent, require_no_duals
from ...verification.efficiency import ratios
from .. import gaps
from ..linear.polyhedra import Polyhedra
from ..method import Method, Option, iteration_limit, positive, whole
from ..run import Run
from .cones import Cones, Progress
from .fractional import solve_fractional
from .penalized import Penalized

MOST_ENTRIES = 4e6  # of the dense matrices
MOST_DIMENSIONS = 200


def _first_penalty(run: Run, polyhedra: Polyhedra) -> Progress:
    """The user's penalty, else that of Proposition 4.1 if it applies, else one to start from."""
    problem, form, given = run.problem, polyhedra.form, run.options.penalty
    if given is not None:
        return Progress(given * _penalty_unit(problem), is_fixed=True)
    follower_cost = linalg.dense(form.objectives)[:, form.chosen].sum(axis=0)
    leader_cost, leader_rows = form.cost[form.chosen], linalg.dense(form.matrix[: len(problem.leader.equality)])
    ratio = leader_cost @ follower_cost / max(follower_cost @ follower_cost, 1e-300)
    if (
        structure.first_nonlinear(problem) is None
        and not structure.first_pareto(problem)
        and not leader_rows[:, form.chosen].any()
        and np.allclose(leader_cost, ratio * follower_cost, rtol=0, atol=1e-12)
    ):
        run.note("Proposition 4.1 supplied an exact penalty, so Algorithm 2 ran.")
        return Progress(1.001 * max(0.0, -ratio) + 1e-3, is_fixed=False)
    return Progress(0.5, is_fixed=False)


def _penalty_unit(problem: Problem) -> float:
    return float(problem.weights(problem.leader)[0] / problem.weights(problem.followers[0])[0])


def _pieces(polyhedra: Polyhedra, is_linear: bool) -> Iterator[tuple[Array, Array, float, Array | None]]:
    """Faces of the two polyhedra that cover the problem, with a bound and any ray for each.

    A ray on which the leader gains without end is removed by making tight, in turn, each slack
    that grows along it. What is left has no multiplier on any of them, and so keeps the ray.
    """
    none = np.zeros(polyhedra.pairs, dtype=bool)
    waiting = [(none, none)]
    while waiting:
        tight, unpriced = waiting.pop()
        relaxed = polyhedra.relax(tight)
        if relaxed.status == "infeasible" or polyhedra.price(0.0 * none, unpriced).status == "infeasible":
            continue
        growth = polyhedra.descent_ray(tight) if relaxed.status == "unbounded" else None
        if growth is not None:
            for pair in np.flatnonzero((growth > 0) & ~unpriced):
                is_pair = np.arange(len(none)) == pair
                waiting.append((tight | is_pair, unpriced))
                unpriced = unpriced | is_pair
        yield tight, unpriced, relaxed.objective if relaxed.status == "optimal" and is_linear else -math.inf, growth


def solve(run: Run) -> None:
    problem = run.problem
    is_linear = structure.first_nonlinear(problem) is None
    gaps.apply_gaps(run, is_linear)
    if not all(structure.is_linear_program(problem, follower) for follower in problem.followers):
        return solve_fractional(run)
    polyhedra = Polyhedra(problem, run.engines)
    if not is_linear:
        _require_bounded(problem, polyhedra)
    progress, pieces = _first_penalty(run, polyhedra), list(_pieces(polyhedra, is_linear))
    bounds = [piece[2] for piece in pieces]
    for k, (tight, unpriced, least, growth) in enumerate(pieces):
        function = Penalized(polyhedra, tight, unpriced, 1.0 if growth is None else 0.0)
        if len(function.directions) > MOST_DIMENSIONS:
            raise UnsupportedModelError(
                f"bilevel_pbb would branch on {len(function.directions) - 1} multipliers of "
                f"'{problem.followers[0].name}', and its limit is {MOST_DIMENSIONS}. Use the solver bilevel."
            )
        progress.tried.clear()
        cones = Cones(run, polyhedra, function, progress)

        def report(cones: Cones, k: int = k, least: float = least, has_ray: bool = growth is not None) -> None:
            bounds[k] = least if has_ray and cones.bound < math.inf else max(least, cones.bound)
            run.raise_bound(min(bounds))
            lower, upper = run.reported_bounds()
            fields = {"lower_bound": lower, "upper_bound": upper, "gap": upper - lower}
            run.add_record({**fields, "penalty": progress.penalty / _penalty_unit(problem), **cones.summary(), "point": None})

        if growth is None:
            cones.search(lambda: run.cutoff, report)
        else:  # any feasible point of this piece makes the problem unbounded
            cones.search(lambda c=cones: math.inf if c.point is None else -math.inf, report)  # type: ignore[misc]
            if cones.point is not None and polyhedra.holds_along(cones.point, growth):
                run.found.proof = "unbounded"
        if run.found.proof or run.found.is_cut_short:
            return
    run.raise_bound(min(bounds, default=math.inf))
    run.found.proof = "infeasible" if run.found.bound == math.inf else None
    if progress.is_fixed and not run.is_proved and not run.found.proof:
        run.note("The given penalty is too small to be exact. Raise it, or leave it out.")


def _require_bounded(problem: Problem, polyhedra: Polyhedra) -> None:
    program = polyhedra.primal_program()
    for k in np.flatnonzero(~np.isfinite(problem.upper - problem.lower)):
        if any(program.solve(sign * np.eye(1, problem.size, k)[0]).status == "unbounded" for sign in (1, -1)):
            raise UnsupportedModelError(
                f"With a concave objective, bilevel_pbb needs a bounded feasible set, and "
                f"'{problem.names[k]}' is unbounded. Bound it, or use the solver bilevel."
            )


def _require(problem: Problem, who: str) -> None:
    require_continuous(problem, who)
    require_independent(problem, who)
    require_no_duals(problem, who)

    def refuse(name: str, why: str) -> UnsupportedModelError:
        return UnsupportedModelError(f"{who} does not take '{name}', which {why}. Use the solver bilevel_global or bilevel.")

    is_fractional = False
    for level in problem.levels:
        if level.pareto:
            ratios(problem, level)
        for k in np.flatnonzero(~structure.jointly_affine(problem, level)).tolist():
            name = level.function_name(k)
            if level.pareto and k < len(level.senses) and not structure.is_linear_program(problem, level):
                is_fractional = True
            elif level is not problem.leader or k:
                raise refuse(name, "is not linear")
            elif not _is_concave(problem):
                raise refuse(name, "is neither linear nor known to be concave (convex, if maximized)")
    if is_fractional and (
        len(problem.leader.variables) or len(problem.followers) > 1 or not structure.jointly_affine(problem, problem.leader)[0]
    ):
        raise refuse(
            problem.followers[0].name,
            "has fractional objectives together with leader variables, other followers or a nonlinear leader",
        )
    if sum(len(level.equality) + 2 * len(level.variables) for level in problem.levels) * problem.size > MOST_ENTRIES:
        raise refuse(problem.followers[0].name, f"would need a dense matrix of over {MOST_ENTRIES:.0e} entries")


def _is_concave(problem: Problem) -> bool:
    negated = Analysis(-problem.leader.objectives, *problem.inputs, np.arange(problem.size), problem.has_jumps)
    return negated.first_nonconvex(problem.lower, problem.upper, problem.values, np.zeros(1, bool)) is None


METHOD = Method(
    "bilevel_pbb",
    "exact-penalty branch and bound of Quy and Muu",
    _require,
    solve,
    (
        *gaps.OPTIONS,
        iteration_limit(None, "Most simplices to examine."),
        Option("penalty", None, positive, "An exact penalty t, which selects Algorithm 2."),
        Option("bisect_every", 20, whole(1), "N: every Nth level of subdivision is a bisection."),
    ),
)
