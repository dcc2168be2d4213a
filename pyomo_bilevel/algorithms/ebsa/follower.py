"""The follower's smoothed barrier augmented Lagrangian, its minimizer and that one's sensitivity.

`barrier` is the paper's r, `rho` its rho, `multipliers` its s, `slacks` its z and `forces` its
kappa. The constraints are the follower's rows, then its lower bounds, then its upper bounds.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._libraries import Array, Matrix, ca, dense_linalg, np
from ...engines.clock import Clock
from ...problem import linalg
from ...problem.bilevel import Problem
from ...problem.evaluation import Compiled, compiled_jacobian
from ...problem.symbols import gradient, inner, pick
from ...reformulations.follower import joint_follower

LEAST_RHO = 1e-7
REGULARIZATION = 1e-10


class _Functions:
    def __init__(self, problem: Problem) -> None:
        follower = joint_follower(problem)
        own, leaders = problem.own(follower), pick(problem.variables, problem.others(follower))
        prices = ca.SX.sym("multiplier", len(follower.equality))
        inputs = [*problem.inputs, prices]
        slope = gradient(follower.objectives + inner(prices, follower.rows), own)
        self.values = Compiled(problem.inputs, [follower.functions])
        self.slope = Compiled(inputs, [slope])
        self.hessian = compiled_jacobian(inputs, slope, own)
        self.jacobian = compiled_jacobian(problem.inputs, follower.rows, own)
        # How the smoothed system moves with the leader, as products with a vector either way.
        system = ca.vertcat(slope, follower.rows)
        move, weight = ca.SX.sym("move", leaders.numel()), ca.SX.sym("weight", system.numel())
        forward = ca.jtimes(system, leaders, move) if leaders.numel() else ca.SX.zeros(system.numel())
        self.forward = Compiled([*inputs, move], [forward])
        self.reverse = Compiled([*inputs, weight], [gradient(ca.dot(weight, system), leaders)])


class Smoothed(NamedTuple):
    """The smoothed function at one response."""

    point: Array
    value: float
    misfit: Array  # z + g
    slacks: Array
    multipliers: Array  # kappa / rho: the update (4.2)


class Sensitivity(NamedTuple):
    """Products with dy/dx, each one solve with the same factorization."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]


class BarrierFollower:
    def __init__(self, problem: Problem, clock: Clock) -> None:
        follower = joint_follower(problem)
        self._functions = problem.memo("barrier functions", lambda: _Functions(problem))
        self._values, self._clock, self.own = problem.values, clock, follower.variables
        lower, upper = problem.lower[self.own], problem.upper[self.own]
        low, high = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
        self._bounded = np.concatenate([low, high])
        self._signs = np.concatenate([-np.ones(len(low)), np.ones(len(high))])
        self._limits = np.concatenate([lower[low], upper[high]])
        self._bounded_in_point = self.own[self._bounded]
        self._rows = len(follower.equality)
        # A variable between equal bounds has no interior, so its bounds are held as equalities.
        self._equality = np.concatenate([follower.equality, (lower == upper)[self._bounded]])
        self.count = len(self._equality)
        self.rho = 1.0

    def _at(self, point: Array, multipliers: Array, barrier: float) -> Smoothed:
        (values,) = self._functions.values(point, self._values)
        rho = self.rho
        constraints = np.concatenate([values[1:], self._signs * (point[self._bounded_in_point] - self._limits)])
        shifted = rho * multipliers + constraints
        larger = (np.sqrt(shifted * shifted + 4 * barrier * rho) + abs(shifted)) / 2
        slacks = np.where(shifted > 0, barrier * rho / larger, larger)  # z kappa = r rho
        forces = np.where(self._equality, shifted, barrier * rho / slacks)
        misfit = forces - rho * multipliers
        logs = np.log(np.where(self._equality, 1.0, slacks)).sum()
        value = values[0] - barrier * logs + (misfit * (multipliers + misfit / (2 * rho))).sum()
        return Smoothed(point, value, misfit, np.where(self._equality, 0.0, slacks), forces / rho)

    def _on_variables(self, bound_values: Array) -> Array:
        return np.bincount(self._bounded, bound_values, len(self.own))

    def _slope(self, at: Smoothed) -> Array:
        (slope,) = self._functions.slope(at.point, self._values, at.multipliers[: self._rows])
        return slope + self._on_variables(self._signs * at.multipliers[self._rows :])

    def _matrices(self, at: Smoothed, softness: Array) -> tuple[Matrix, Matrix]:
        """The Hessian with the bounds' stiffness, 1 / softness, added; and the rows' Jacobian."""
        hessian = self._functions.hessian(at.point, self._values, at.multipliers[: self._rows])
        stiffness = self._on_variables(1 / softness[self._rows :]) + REGULARIZATION
        return linalg.add_diagonal(hessian, stiffness), self._functions.jacobian(at.point, self._values)

    def _softness(self, at: Smoothed) -> Array:
        return at.slacks / np.where(self._equality, 1.0, at.multipliers)

    def _newton_step(self, at: Smoothed, slope: Array) -> Array:
        """Newton's step, with the Hessian shifted until it is a descent direction."""
        softness = self.rho + self._softness(at)
        hessian, jacobian = self._matrices(at, softness)
        if not linalg.finite(hessian, jacobian):
            return -slope
        if is_small := linalg.is_dense(hessian) and linalg.is_dense(jacobian):
            hessian = hessian + (jacobian.T / softness[: self._rows]) @ jacobian
        for shift in (0.0, *(1e-4 * 10.0**power for power in range(14))):
            shifted = linalg.add_diagonal(hessian, shift) if shift else hessian
            if is_small:
                _, step, failed = dense_linalg.lapack.dposv(shifted, -slope)
                if not failed:
                    return step
                continue
            try:
                solve = linalg.factorize(linalg.saddle(shifted, jacobian, softness[: self._rows]))
            except linalg.SingularMatrixError:
                continue
            step = solve(np.concatenate([-slope, np.zeros(self._rows)]))[: len(slope)]
            if slope @ step < 0:
                return step
        return -slope

    def _minimize(self, point: Array, multipliers: Array, barrier: float, accuracy: float) -> Smoothed | None:
        """Step 3. None when the function is undefined there, or falls without end."""
        at = self._at(point, multipliers, barrier)
        reach = 1 + abs(point[self.own]).max()
        allowed = max(10 * abs(at.misfit).max(initial=0.0), 10 * reach)
        for _ in range(60):
            self._clock.check()
            slope = self._slope(at)
            steepness = abs(slope).max()
            if not (math.isfinite(steepness) and math.isfinite(at.value)):
                return None
            if steepness <= accuracy:
                break
            step = self._newton_step(at, slope)
            size, longest = 1 + abs(at.point[self.own]).max(), abs(step).max()
            if longest <= 1e-14 * size:
                break
            step *= min(1.0, 2 * size / longest)
            decrease, noise = 1e-4 * slope @ step, 1e-14 * (1 + abs(at.value))
            for halvings in range(40):
                trial = at.point.copy()
                trial[self.own] += 0.5**halvings * step
                moved = self._at(trial, multipliers, barrier)
                if moved.value <= at.value + 0.5**halvings * decrease + noise:
                    break
            else:
                break
            at = moved
            if abs(at.misfit).max(initial=0.0) > allowed or size > 1e8 * reach:
                return None
        return at

    def respond(self, point: Array, multipliers: Array, barrier: float, accuracy: float) -> Smoothed | None:
        """Steps 3 and 4, until the test (4.3) holds. None when the follower has no solution."""
        first_rho, last = self.rho, math.inf
        for _ in range(25):
            at = self._minimize(point, multipliers, barrier, max(accuracy, 1e-15 / self.rho))
            misfit = math.inf if at is None else abs(at.misfit).max(initial=0.0)
            if misfit <= accuracy:
                return at
            if at is not None:
                point, multipliers = at.point, at.multipliers
            if not misfit < 0.02 * last or at is None:
                if self.rho <= LEAST_RHO and not misfit < 0.9 * last:
                    break
                self.rho = max(0.1 * self.rho, LEAST_RHO)
            last = misfit
        if misfit <= 1e-7:
            return at
        self.rho = first_rho
        return None

    def sensitivity(self, at: Smoothed) -> Sensitivity:
        """From the derivative of the smoothed system. Raises SingularMatrixError."""
        softness = self._softness(at) + 1e-13
        hessian, jacobian = self._matrices(at, softness)
        solve = linalg.factorize(linalg.saddle(hessian, jacobian, softness[: self._rows]))
        where, size = (at.point, self._values, at.multipliers[: self._rows]), len(self.own)

        def forward(move: Array) -> Array:
            return -solve(self._functions.forward(*where, move)[0])[:size]

        def adjoint(slope: Array) -> Array:
            weights = solve(np.concatenate([slope, np.zeros(self._rows)]))
            return -self._functions.reverse(*where, weights)[0]

        return Sensitivity(forward, adjoint)
