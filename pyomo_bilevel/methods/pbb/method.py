"""The steps of bilevel_pbb around its branch and bound."""

from __future__ import annotations

import math

from ..._errors import UnsupportedModelError
from ..._libraries import np
from ...analysis import structure
from ...analysis.convexity import Analysis
from ...analysis.requirements import require_continuous, require_independent, require_no_duals
from ...problem import linalg
from ...problem.bilevel import Problem
from ...running import gaps
from ...running.method import Method, Option, iteration_limit, positive, whole
from ...running.polyhedra import Polyhedra
from ...running.run import Run
from ...tolerances import PRECISION, TINY
from ...verification.efficiency import ratios
from .cones import Cones, Progress
from .fractional import solve_fractional
from .penalized import Penalized
from .pieces import Piece, narrowed, pieces

MOST_ENTRIES = 4e6  # of the dense matrices
MOST_DIMENSIONS = 200
ABOVE = 1e-3  # Proposition 4.1 needs a penalty strictly above its threshold


def _first_penalty(run: Run, polyhedra: Polyhedra) -> Progress:
    """The user's penalty, else that of Proposition 4.1 if it applies, else one to start from."""
    problem, form, given = run.problem, polyhedra.form, run.options.penalty
    if given is not None:
        return Progress(given * problem.penalty_unit(), is_fixed=True)
    follower_cost = linalg.dense(form.objectives)[:, form.chosen].sum(axis=0)
    leader_cost, leader_rows = (
        form.cost[form.chosen],
        linalg.dense(form.matrix[: len(problem.leader.equality)]),
    )
    ratio = leader_cost @ follower_cost / max(follower_cost @ follower_cost, TINY)
    if (
        structure.first_nonlinear(problem) is None
        and not structure.first_pareto(problem)
        and not leader_rows[:, form.chosen].any()
        and np.allclose(leader_cost, ratio * follower_cost, rtol=0, atol=PRECISION)
    ):
        run.note("Proposition 4.1 supplied an exact penalty, so Algorithm 2 ran.")
        return Progress((1 + ABOVE) * max(0.0, -ratio) + ABOVE, is_fixed=False)
    return Progress(0.5, is_fixed=False)


class _Search:
    def __init__(self, run: Run, is_linear: bool) -> None:
        self._run, self._is_linear = run, is_linear
        self._polyhedra = Polyhedra(run.problem, run.engines)
        if not is_linear:
            _require_bounded(run.problem, self._polyhedra)
        self.progress = _first_penalty(run, self._polyhedra)
        self._waiting = list(pieces(self._polyhedra, is_linear))
        self._settled = math.inf  # the least bound of the finished pieces

    def finish(self) -> None:
        run = self._run
        while self._waiting and not (run.found.proof or run.found.is_cut_short):
            self.progress.tried.clear()
            self._waiting.sort(key=lambda piece: -piece.bound)
            piece = self._waiting.pop()
            bound = self._search(piece)
            self._settled = min(self._settled, bound)
        run.raise_bound(min([self._settled, *(piece.bound for piece in self._waiting)]))
        if run.found.bound == math.inf:
            run.found.proof = "infeasible"
        run.record_bounds()

    def _function(self, piece: Piece) -> Penalized:
        weight = 1.0 if piece.growth is None else 0.0
        return Penalized(self._polyhedra, piece.tight, piece.unpriced, weight)

    def _cones(self, piece: Piece) -> Cones:
        function = self._function(piece)
        if len(function.directions) > MOST_DIMENSIONS:
            raise UnsupportedModelError(
                f"bilevel_pbb would branch on {len(function.directions) - 1} multipliers of "
                f"'{self._run.problem.followers[0].name}', and its limit is {MOST_DIMENSIONS}. "
                "Use the solver bilevel."
            )
        return Cones(
            self._run,
            self._polyhedra,
            function,
            self.progress,
            (lambda: self._run.cutoff) if piece.growth is None else lambda: math.inf,
        )

    def _search(self, piece: Piece) -> float:
        """The bound on what is finished of a piece. A piece that resists is split, and waits.

        Any feasible point of a piece with a ray makes the problem unbounded.
        """
        run, has_ray = self._run, piece.growth is not None
        if not self._polyhedra.is_plain:
            run.note(
                "The numbers span too many digits for the simplices' bounds, so the search only "
                "split on constraints."
            )
            run.engines.clock.check()
            return (
                piece.bound
                if piece.bound >= run.cutoff
                else self._split(piece, self._function(piece))
            )
        cutoff, cones = math.inf, None
        while piece.bound < run.cutoff:
            if self._is_linear and not has_ray and (run.cutoff < cutoff or cones is None):
                before, piece = piece, narrowed(self._polyhedra, piece, cutoff := run.cutoff)
                if piece.fixed > before.fixed:  # so the search starts again, in fewer dimensions
                    cones, self._settled = None, min(self._settled, cutoff)
                if piece.bound >= cutoff:
                    break
            cones = cones or self._cones(piece)
            run.raise_bound(
                min([self._settled, piece.bound, *(other.bound for other in self._waiting)])
            )
            is_going = cones.step()
            if not has_ray or cones.bound == math.inf:
                piece = piece._replace(bound=max(piece.bound, cones.bound))
            if has_ray and cones.point is not None:
                run.found.proof = (
                    "unbounded" if self._polyhedra.holds_along(cones.point, piece.growth) else None
                )
                return -math.inf
            if is_going:
                run.record_bounds(
                    penalty=self.progress.penalty / run.problem.penalty_unit(), **cones.summary()
                )
            if run.found.is_cut_short or (not is_going and self.progress.is_fixed):
                break
            if piece.bound < run.cutoff and (
                not is_going or cones.examined >= run.options.split_after
            ):
                return self._split(piece, cones.function)
        return piece.bound

    def _split(self, piece: Piece, function: Penalized) -> float:
        """Split on the pair that adds most to the gap of the piece's best point."""
        run, polyhedra = self._run, self._polyhedra
        found = function.best_on(piece.tight)
        if found.point is None:
            return math.inf if found.status == "infeasible" else piece.bound
        slacks = polyhedra.slacks(found.point) * ~piece.tight
        priced = polyhedra.price(slacks, piece.unpriced)
        if priced.status != "optimal":
            return math.inf if priced.status == "infeasible" else piece.bound
        bound = max(piece.bound, found.objective if self._is_linear else found.bound)
        if bound >= run.cutoff:
            return bound
        products = priced.point.clip(0) * slacks
        if not products.any():
            if run.offer(found.point, mend=False).ok and piece.growth is not None:
                run.found.proof = (
                    "unbounded" if polyhedra.holds_along(found.point, piece.growth) else None
                )
            return bound
        if polyhedra.is_plain:
            run.note("Where the simplices converged slowly, the search was split on a constraint.")
        is_pair = np.arange(len(slacks)) == products.argmax()
        self._waiting.append(piece._replace(unpriced=piece.unpriced | is_pair, bound=bound))
        self._waiting.append(piece._replace(tight=piece.tight | is_pair, bound=bound))
        return math.inf


def solve(run: Run) -> None:
    problem = run.problem
    is_linear = structure.first_nonlinear(problem) is None
    gaps.apply_gaps(run, is_linear)
    if not all(structure.is_linear_program(problem, follower) for follower in problem.followers):
        return solve_fractional(run)
    search = _Search(run, is_linear)
    search.finish()
    if search.progress.is_fixed and not (
        run.is_proved or run.found.proof or run.found.is_cut_short
    ):
        run.note("The given penalty is too small to be exact. Raise it, or leave it out.")


def _require_bounded(problem: Problem, polyhedra: Polyhedra) -> None:
    program = polyhedra.primal_program()
    for k in np.flatnonzero(~np.isfinite(problem.upper - problem.lower)).tolist():
        if any(
            program.solve(sign * np.eye(1, problem.size, k)[0]).status == "unbounded"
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
    if is_fractional and (
        len(problem.leader.variables)
        or len(problem.followers) > 1
        or not structure.jointly_affine(problem, problem.leader)[0]
    ):
        raise refuse(
            problem.followers[0].name,
            "has fractional objectives together with leader variables, other followers "
            "or a nonlinear leader",
        )
    if (
        sum(len(level.equality) + 2 * len(level.variables) for level in problem.levels)
        * problem.size
        > MOST_ENTRIES
    ):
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
    (
        *gaps.OPTIONS,
        iteration_limit(None, "Most simplices to examine."),
        Option("penalty", None, positive, "An exact penalty t, which selects Algorithm 2."),
        Option("bisect_every", 20, whole(1), "N: every Nth level of subdivision is a bisection."),
        Option(
            "split_after",
            30,
            whole(1),
            "Simplices after which a search is split on one constraint.",
        ),
    ),
)
