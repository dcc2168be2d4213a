"""bilevel_gn: Algorithms 3.2 and 4.1 of Fliege, Tin and Zemkoho.

`penalty` is the paper's lambda, `smoothing` its mu, and `residuals` its Upsilon.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from .._libraries import Array, Matrix, dense_linalg, np, sparse
from ..analysis.requirements import require_plain
from ..problem import linalg
from ..problem.bilevel import Problem
from ..problem.evaluation import Compiled, compiled_jacobian
from ..reformulations.optimality_system import optimality_system
from ..running.method import Method, Option, iteration_limit, one_of, positive, tolerance
from ..running.run import Ending, Run
from ..running.starts import from_starts
from ..tolerances import ACCURACY, FEASIBILITY, LAST_DIGIT, NOISE, STANDSTILL

PENALTIES = (100.0, 10.0, 1.0, 0.1, 0.01)
_FIRST_SMOOTHING = {"off": 1e-200, "constant": 1e-11, "decreasing": 0.1}  # 1e-200 defines sqrt'(0)
FIRST_CAUTION, LEAST_CAUTION, MOST_CAUTION = 1e-2, 1e-4, 1e3  # scales the damping
PATIENCE = 10  # iterations without a smaller residual before a run is given up


class _System:
    """The residuals and their Jacobian, as functions of the unknowns, penalty and smoothing."""

    def __init__(self, problem: Problem) -> None:
        system = optimality_system(problem, 1.0, 0.0)
        inputs = system.program.inputs
        self.residuals = Compiled(inputs, [system.residuals])
        self.jacobian = compiled_jacobian(inputs, system.residuals, system.program.variables)
        self._priced = Compiled(problem.inputs, [system.priced])
        self._is_free = system.is_free

    def first_unknowns(self, problem: Problem, start: Array) -> Array:
        (rows,) = self._priced(start, problem.values)
        return np.concatenate([start, np.where(self._is_free, 0.0, np.fmax(0.01, -rows))])


def _direction(step: str, jacobian: Matrix, residuals: Array, damping: float) -> Array:
    scale = linalg.largest(jacobian) or 1.0
    if step == "levenberg_marquardt":
        return linalg.least_squares(jacobian, -residuals, max(damping, STANDSTILL * scale))
    if not linalg.finite(jacobian):
        raise linalg.SingularMatrixError
    if linalg.is_dense(jacobian):  # the solution of least norm, which for full rank is the only one
        direction, _, rank, _ = dense_linalg.lstsq(
            jacobian, -residuals, 10 * LAST_DIGIT, check_finite=False, lapack_driver="gelsy"
        )
        if step == "gauss_newton" and rank < jacobian.shape[1]:
            raise linalg.SingularMatrixError
        return direction
    if step == "pseudo_newton":
        return linalg.least_squares(jacobian, -residuals, STANDSTILL * scale)
    augmented = linalg.saddle(sparse.eye_array(len(residuals)), jacobian.T)
    right = np.concatenate([-residuals, np.zeros(jacobian.shape[1])])
    return linalg.factorize(augmented)(right)[len(residuals) :]


def _iterate(
    run: Run, system: _System, start: Array, penalty: float
) -> tuple[Array, Ending, float]:
    """One run at one penalty: its last point, how it ended, and its residual."""
    problem, options = run.problem, run.options
    exact = np.concatenate([problem.values, [penalty, 0.0]])

    def measure(unknowns: Array) -> tuple[Array, float]:
        (residuals,) = system.residuals(unknowns, exact)
        return residuals, math.sqrt(residuals @ residuals)

    unknowns, smoothing = system.first_unknowns(problem, start), _FIRST_SMOOTHING[options.smoothing]
    residuals, norm = measure(unknowns)
    least, idle, caution = norm, 0, FIRST_CAUTION
    for iteration in range(options.max_iter):
        if norm < options.tol:
            return unknowns, "converged", norm
        jacobian = system.jacobian(unknowns, np.append(exact[:-1], smoothing))
        try:
            direction = _direction(options.step, jacobian, residuals, caution * math.sqrt(norm))
        except linalg.SingularMatrixError:
            run.note(
                "The system's Jacobian was singular or undefined; "
                "step='levenberg_marquardt' avoids the first."
            )
            return unknowns, "stalled", norm
        ceiling = norm if options.step == "levenberg_marquardt" else math.inf
        length, unknowns, residuals, norm = _advance(measure, unknowns, direction, ceiling)
        caution = max(caution / 3, LEAST_CAUTION) if length == 1 else min(caution * 3, MOST_CAUTION)
        run.record(unknowns, penalty=penalty, residual=norm, step=length)
        least, idle = (norm, 0) if norm < 0.99 * least else (least, idle + 1)
        if (
            idle >= PATIENCE
            or not length * abs(direction).max() > ACCURACY
            or abs(unknowns).max() > 1e12
        ):
            return unknowns, "converged" if norm < options.tol else "stalled", norm
        if options.smoothing == "decreasing":
            smoothing = max(smoothing ** (iteration + 1), _FIRST_SMOOTHING["off"])
    return unknowns, "converged" if norm < options.tol else "iterations", norm


def _advance(
    measure: Callable[[Array], tuple[Array, float]],
    unknowns: Array,
    direction: Array,
    ceiling: float,
) -> tuple[float, Array, Array, float]:
    """The full step, halved until the residual is defined and below the ceiling."""
    for halvings in range(30):
        trial = unknowns + 0.5**halvings * direction
        residuals, norm = measure(trial)
        if norm < ceiling:
            return 0.5**halvings, trial, residuals, norm
    return 0.0, unknowns, *measure(unknowns)


def descend(run: Run, start: Array) -> None:
    problem, given = run.problem, run.options.penalty
    system = problem.memo("optimality system", lambda: _System(problem))
    penalties: tuple[float, ...] = PENALTIES
    if given is not None:  # it multiplies the follower's objective, in the user's units
        penalties = (given * problem.penalty_unit(),)
    elif not any(len(problem.constraints(follower)[1]) for follower in problem.followers):
        penalties = (1.0,)  # without the follower's constraints, the system does not hold it
    ends: list[tuple[Array, Ending, float]] = []
    for penalty in penalties:
        unknowns, ending, norm = _iterate(run, system, start, penalty)
        point = problem.clip(unknowns[: problem.size])
        if not any(np.allclose(point, end[0], rtol=NOISE, atol=NOISE) for end in ends):
            ends.append((point, ending, norm))
    # The runs that solved their system best may be repaired; the others count only as they stand.
    ends.sort(key=lambda end: (max(end[2], FEASIBILITY), problem.objective(end[0])))
    for rank, (point, ending, _) in enumerate(ends):
        is_promising = problem.objective(point) < run.to_beat
        if rank == 0 or (is_promising and (rank < 3 or run.found.incumbent is None)):
            run.submit(point, ending)
        elif is_promising:
            run.keep(run.checker.check(point), ending)


METHOD = Method(
    "bilevel_gn",
    "Gauss-Newton method of Fliege, Tin and Zemkoho",
    require_plain,
    from_starts(descend),
    (
        tolerance(1e-9, "Norm of the system's residual at which a run has converged."),
        iteration_limit(200, "Most steps for each penalty value."),
        Option(
            "step",
            "pseudo_newton",
            one_of("gauss_newton", "pseudo_newton", "levenberg_marquardt"),
            "`'gauss_newton'`, `'pseudo_newton'` or `'levenberg_marquardt'`.",
        ),
        Option(
            "smoothing",
            "constant",
            one_of(*_FIRST_SMOOTHING),
            "`'off'`, `'constant'` (1e-11) or `'decreasing'` (from 0.1).",
        ),
        Option("penalty", None, positive, "One value of lambda, in place of the sweep over five."),
    ),
)
