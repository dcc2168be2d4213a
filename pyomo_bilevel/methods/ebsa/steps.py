"""The steps of Algorithm 4.1, as published.

`merit` is the leader's augmented Lagrangian theta, `penalty` its c, `multipliers` its lambda and
mu, `residual` its sigma, and `prices` are the follower's multipliers s.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._libraries import SX, Array, ca, np
from ...engines.toolbox import Engines
from ...problem import linalg
from ...problem.bilevel import Problem
from ...problem.evaluation import Compiled
from ...problem.symbols import constants, gradient
from ...reformulations.follower import joint_follower
from ...running.run import Ending
from ...tolerances import LAST_DIGIT, PRECISION
from .follower import LEAST_RHO, BarrierFollower, Sensitivity, Smoothed
from .options import EbsaOptions

BACKTRACK, DECREASE = 0.7, 0.05  # beta and delta_0
AFTER_SUCCESS, AFTER_FAILURE = 0.8, 0.95  # delta_1 and delta_2
FIRST_ACCURACY, FIRST_STATIONARITY, FIRST_FEASIBILITY = 0.1, 0.8, 0.01  # gamma, tau and epsilon_1
INSIDE = 1e-9  # epsilon: a constraint with more slack gets the barrier's multiplier
LARGEST_MULTIPLIER = 1e8
# The experiments' rules 3 to 6: after so many iterations, a limit on Res or on its change.
FROZEN, DIVERGED, STEADY, ROUGH = (200, 1e-18), (300, 1e3), (300, 1e-9), (800, 1e-2)


class Iterate(NamedTuple):
    response: Smoothed
    merit: float
    slope: Array  # of the merit as a function of the leader's variables alone
    sensitivity: Sensitivity


def _compiled(problem: Problem, rows: SX, equality: Array) -> tuple[Compiled, Compiled, Compiled]:
    """The leader's rows, its merit, and the merit's gradient."""
    multipliers, penalty = ca.SX.sym("multiplier", len(equality)), ca.SX.sym("penalty")
    shifted = ca.fmax(multipliers + penalty * rows, constants(np.where(equality, -np.inf, 0.0)))
    merit = problem.leader.objectives + (ca.sumsqr(shifted) - ca.sumsqr(multipliers)) / (
        2 * penalty
    )
    inputs = [*problem.inputs, multipliers, penalty]
    slope = gradient(merit, problem.variables)
    return Compiled(problem.inputs, [rows]), Compiled(inputs, [merit]), Compiled(inputs, [slope])


class Steps:
    def __init__(
        self, problem: Problem, engines: Engines, options: EbsaOptions, start: Array
    ) -> None:
        self._problem, self._engines, self._options = problem, engines, options
        self._follower = BarrierFollower(problem, engines.clock, options.rho)
        self._leaders = problem.others(joint_follower(problem))
        rows, self._equality = self._constraints()
        self._rows, self._merit, self._merit_slope = problem.memo(
            ("merit", options.variant), lambda: _compiled(problem, rows, self._equality)
        )
        self.point, self._prices = start, np.zeros(self._follower.count)
        self.barrier, self.penalty, self.iterations = options.barrier, options.penalty, 0
        self._multipliers = np.zeros(len(self._equality))
        self._residual = math.inf
        self._accuracy, self._stationarity = FIRST_ACCURACY, FIRST_STATIONARITY
        self._feasibility, self._last_error = FIRST_FEASIBILITY, math.inf

    def _constraints(self) -> tuple[SX, Array]:
        """The paper knows no bounds on the leader's variables, so they are rows."""
        return self._problem.constraints(self._problem.leader)[:2]

    def _merit_at(self, point: Array) -> float:
        (merit,) = self._merit(point, self._problem.values, self._multipliers, self.penalty)
        return float(merit[0])

    def _iterate(self, response: Smoothed, merit: float) -> Iterate | None:
        """With the gradient through the response; None where there is none."""
        try:
            sensitivity = self._follower.sensitivity(response)
        except linalg.SingularMatrixError:
            return None
        (whole,) = self._merit_slope(
            response.point, self._problem.values, self._multipliers, self.penalty
        )
        slope = whole[self._leaders] + sensitivity.adjoint(whole[self._follower.own])
        return Iterate(response, merit, slope, sensitivity) if np.isfinite(slope).all() else None

    def _updated(self, point: Array) -> tuple[Array, Array]:
        """The leader's rows, and its multipliers after (4.6) and (4.7)."""
        (rows,) = self._rows(point, self._problem.values)
        updated = self._multipliers + self.penalty * rows
        return rows, np.where(self._equality, updated, updated.clip(0))

    def _residual_of(self, rows: Array, multipliers: Array) -> float:
        misfits = np.where(self._equality, rows, np.minimum(multipliers, -rows))
        return float(abs(misfits).max(initial=0.0))

    def _update_multipliers(self, point: Array) -> None:
        rows, updated = self._updated(point)
        self._residual = self._residual_of(rows, updated)
        self._multipliers = updated.clip(-LARGEST_MULTIPLIER, LARGEST_MULTIPLIER)

    def begin(self) -> Iterate | None:
        """Step 1, and the first response."""
        self._update_multipliers(self.point)
        return self.respond()

    def respond(self) -> Iterate | None:
        """Steps 3 and 4, until the test (4.3) holds. Each failure counts as an iteration."""
        follower = self._follower
        while self.iterations < self._options.max_iter:
            accuracy = max(self._accuracy, PRECISION)
            found = follower.minimize(self.point, self._prices, self.barrier, accuracy)
            if found is not None:
                self.point, self._prices = found.point, found.multipliers  # (4.2)
                if found.misfit <= accuracy:
                    found = follower.at(self.point, self._prices, self.barrier)
                    self._accuracy *= AFTER_SUCCESS
                    self.barrier *= AFTER_SUCCESS
                    return self._iterate(found, self._merit_at(self.point))
                rows = follower.constraints(self.point)
                is_inside = (rows < -INSIDE) & (found.slacks > 0)  # an equality has no slack
                self._prices = np.where(is_inside, -self.barrier / rows, self._prices)
            follower.rho = max(LEAST_RHO, AFTER_FAILURE * follower.rho)
            self.barrier *= AFTER_FAILURE
            self.iterations += 1
        return None

    def stationarity(self, at: Iterate) -> float:
        return float(np.linalg.norm(at.slope))

    def advance(self, at: Iterate) -> bool:
        """Step 5, on the linear prediction of the response. Returns the test (4.5)."""
        direction = np.zeros(len(self.point))
        direction[self._leaders] = -at.slope
        direction[self._follower.own] = at.sensitivity.forward(-at.slope)
        length, promise = 1.0, DECREASE * (at.slope @ at.slope)
        while length * abs(direction).max() > LAST_DIGIT * (1 + abs(self.point).max()):
            if self._merit_at(self.point + length * direction) - at.merit <= -length * promise:
                self.point = self.point + length * direction
                break
            length *= BACKTRACK
        return self.stationarity(at) < self._stationarity

    def end_stage(self, at: Iterate) -> None:
        """Steps 6 and 7."""
        self._update_multipliers(at.response.point)
        self._stationarity *= AFTER_SUCCESS
        if self._residual < self._feasibility:
            self._feasibility *= AFTER_SUCCESS
        else:
            self.penalty /= AFTER_SUCCESS

    def ending(self, at: Iterate) -> Ending | None:
        """Step 2, with the rules of the paper's experiments."""
        rows = self._updated(at.response.point)[0]
        error = max(self.stationarity(at), self._residual_of(rows, self._multipliers))
        change, self._last_error = abs(error - self._last_error), error
        is_over = (
            self.iterations > FROZEN[0] and change < FROZEN[1],
            self.iterations > DIVERGED[0] and error > DIVERGED[1],
            self.iterations > STEADY[0] and change < STEADY[1],
            self.iterations > ROUGH[0] and error < ROUGH[1],
        )
        if error >= self._options.tol and not any(is_over):
            return None
        self.point = at.response.point
        return "converged" if error < self._options.tol else "stalled"
