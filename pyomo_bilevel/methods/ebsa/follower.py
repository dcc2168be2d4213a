"""Steps 3 and 4: the minimizer of the follower's smoothed function, and its sensitivity."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._libraries import Array, Matrix, dense_linalg, np
from ...analysis.hessians import mixed_hessian
from ...engines.clock import Clock
from ...problem import linalg
from ...problem.bilevel import Problem
from ...problem.scaling import slopes
from ...reformulations.follower import joint_follower
from ...tolerances import CANCELLATION, LAST_DIGIT, NOISE, TINY
from .smoothing import bounded_variables, smoothed_function

ARMIJO = 1e-4
LEAST_RHO = 1e-7
REGULARIZATION = 1e-10  # on the Hessian's diagonal, for a follower that is linear or degenerate
_SHIFTS = (0.0, *(1e-4 * 10.0**power for power in range(14)))


class Smoothed(NamedTuple):
    """The smoothed function at one response."""

    point: Array
    slope: Array
    multipliers: Array  # kappa / rho: the update (4.2)
    slacks: Array
    value: float
    steepness: float  # the left side of (4.1)
    misfit: float  # the left side of (4.3)
    size: float  # of the response
    slope_sum: float  # NaN if any slope is

    @property
    def softness(self) -> Array:
        """How far each constraint gives way for a unit of its multiplier."""
        return self.slacks / np.maximum(self.multipliers, TINY)


class Sensitivity(NamedTuple):
    """Products with dy/dx, each one solve with the same factorization."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]


class BarrierFollower:
    def __init__(self, problem: Problem, clock: Clock, rho: float) -> None:
        self._problem, self._follower, self._clock = problem, joint_follower(problem), clock
        self.own, self.rho, self._rows = self._follower.variables, rho, len(self._follower.equality)
        self._function = problem.memo("smoothed function", lambda: smoothed_function(problem))
        self._mixed_hessian = mixed_hessian(problem, self._follower, self.own)
        self._bounded = np.concatenate(bounded_variables(problem))
        self.count = self._rows + len(self._bounded)
        limits = np.append(-problem.lower[self.own], problem.upper[self.own])
        self._limits = limits[np.isfinite(limits)]

    def at(self, point: Array, multipliers: Array, barrier: float) -> Smoothed:
        sizes, slope, updated, slacks = self._function(
            point, self._problem.values, multipliers, self._limits, barrier, self.rho
        )
        return Smoothed(point, slope, updated, slacks, *sizes.tolist())

    def constraints(self, point: Array) -> Array:
        """The values g of the rows, the lower bounds and the upper bounds."""
        low, high = (self.own[side] for side in bounded_variables(self._problem))
        rows = self._problem.evaluate(self._follower, point)[1]
        return np.concatenate([rows, np.append(-point[low], point[high]) - self._limits])

    def _matrices(self, at: Smoothed, softness: Array) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """In the follower's variables, the Hessian with the bounds' stiffness added and the rows'
        Jacobian; then both derivatives in all variables."""
        problem, rows = self._problem, self._rows
        mixed = self._mixed_hessian(at.point, problem.values, at.multipliers[:rows])
        whole = (
            slopes(problem, self._follower, at.point)[1:] if rows else np.zeros((0, problem.size))
        )
        stiffness = np.bincount(self._bounded, 1 / softness[rows:], len(self.own)) + REGULARIZATION
        return linalg.add_diagonal(mixed[:, self.own], stiffness), whole[:, self.own], mixed, whole

    def _newton_step(self, at: Smoothed) -> Array:
        """Newton's step, with the Hessian shifted until it is a descent direction."""
        softness, downhill = self.rho + at.softness, -at.slope
        hessian, jacobian, _, _ = self._matrices(at, softness)
        if (is_small := linalg.is_dense(hessian) and linalg.is_dense(jacobian)) and self._rows:
            hessian += (jacobian.T / softness[: self._rows]) @ jacobian
        for shift in _SHIFTS:
            shifted = linalg.add_diagonal(hessian, shift) if shift else hessian
            if is_small:
                _, step, failed = dense_linalg.lapack.dposv(shifted, downhill)
            else:
                try:
                    solve = linalg.factorize(
                        linalg.saddle(shifted, jacobian, softness[: self._rows])
                    )
                except linalg.SingularMatrixError:
                    continue
                step, failed = (
                    solve(np.append(downhill, np.zeros(self._rows)))[: len(downhill)],
                    False,
                )
            if not failed and 0 < downhill @ step < math.inf:
                return step
        return downhill

    def minimize(
        self, point: Array, multipliers: Array, barrier: float, accuracy: float
    ) -> Smoothed | None:
        """Step 3. None when the function is undefined there, or falls without end."""
        at = self.at(point, multipliers, barrier)
        reach = 1 + at.size
        allowed = 10 * max(at.misfit, reach)
        for _ in range(60):
            self._clock.check()
            if (
                not math.isfinite(at.value + at.slope_sum)
                or at.misfit > allowed
                or at.size > 1e8 * reach
            ):
                return None
            if at.steepness <= accuracy:
                break
            step = self._newton_step(at)
            if (longest := abs(step).max()) <= 10 * LAST_DIGIT * (1 + at.size):
                break
            length, decrease = min(1.0, 2 * (1 + at.size) / longest), ARMIJO * at.slope @ step
            for _ in range(40):
                trial = at.point.copy()
                trial[self.own] += length * step
                moved = self.at(trial, multipliers, barrier)
                if moved.value <= at.value + length * decrease + 10 * LAST_DIGIT * (
                    1 + abs(at.value)
                ):
                    break
                length /= 2
            else:
                break
            at = moved
        return at

    def respond(
        self, point: Array, multipliers: Array, barrier: float, accuracy: float
    ) -> Smoothed | None:
        """Tuning: steps 3 and 4 at one barrier, with rho falling quickly until (4.3) holds.

        None when the follower has no solution.
        """
        first_rho, last = self.rho, math.inf
        for _ in range(25):
            at = self.minimize(point, multipliers, barrier, max(accuracy, LAST_DIGIT / self.rho))
            misfit = math.inf if at is None else at.misfit
            if misfit <= accuracy:
                return at
            if at is not None:
                point, multipliers = at.point, at.multipliers
            if at is None or not misfit < 0.02 * last:
                if self.rho <= LEAST_RHO and not misfit < 0.9 * last:
                    break
                self.rho = max(0.1 * self.rho, LEAST_RHO)
            last = misfit
        if misfit <= NOISE:
            return at
        self.rho = first_rho
        return None

    def sensitivity(self, at: Smoothed) -> Sensitivity:
        """From the derivative of the smoothed system. Raises SingularMatrixError."""
        softness = at.softness + CANCELLATION
        hessian, jacobian, mixed, whole = self._matrices(at, softness)
        solve = linalg.factorize(linalg.saddle(hessian, jacobian, softness[: self._rows]))
        leaders, size = self._problem.others(self._follower), len(self.own)
        pull, push = mixed[:, leaders], whole[:, leaders]

        def forward(move: Array) -> Array:
            return -solve(np.concatenate([pull @ move, push @ move]))[:size]

        def adjoint(slope: Array) -> Array:
            weights = solve(np.concatenate([slope, np.zeros(self._rows)]))
            return -(pull.T @ weights[:size] + push.T @ weights[size:])

        return Sensitivity(forward, adjoint)
