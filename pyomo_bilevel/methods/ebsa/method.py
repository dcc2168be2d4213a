"""Algorithm 4.1 of Xu, Dai, Liu and Wang.

`merit` is the leader's augmented Lagrangian theta, `penalty` its c, and `residual` its sigma.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._libraries import Array, ca, np
from ...analysis.requirements import require_plain
from ...problem import linalg
from ...problem.bilevel import Problem
from ...problem.evaluation import Compiled
from ...problem.program import Program
from ...problem.symbols import constants, gradient
from ...reformulations.follower import joint_follower
from ...reformulations.high_point import high_point
from ...running.method import Method, Option, iteration_limit, one_of, positive, tolerance
from ...running.run import Ending, Run
from ...running.starts import from_starts
from ...tolerances import ACCURACY, CANCELLATION, CERTIFICATE, PRECISION, SEARCH_ACCURACY
from .directions import QuasiNewton
from .follower import BarrierFollower, Sensitivity, Smoothed

LEAST_BARRIER = 1e-11
STAGE_STEPS = 12
QUICK_BELOW = 2e-3  # from here on the barrier falls a hundredfold a stage
ACCURACY_SHARE, ROUGHEST = 1e-2, 1e-4  # the follower is solved to this share of the barrier
PROGRESS_SHARE = 1e-3  # of the barrier; a step that gains less ends the stage
BACKTRACK, DECREASE = 0.5, 1e-4  # beta and delta_0
LARGEST_MULTIPLIER, LARGEST_PENALTY = 1e8, 1e10


def _merit_functions(problem: Problem) -> tuple[Compiled, Compiled]:
    leader = problem.leader
    multipliers, penalty = ca.SX.sym("multiplier", len(leader.equality)), ca.SX.sym("penalty")
    shifted = ca.fmax(
        multipliers + penalty * leader.rows, constants(np.where(leader.equality, -np.inf, 0.0))
    )
    merit = leader.objectives + (ca.sumsqr(shifted) - ca.sumsqr(multipliers)) / (2 * penalty)
    inputs = [*problem.inputs, multipliers, penalty]
    return Compiled(inputs, [merit]), Compiled(inputs, [gradient(merit, problem.variables)])


class _Iterate(NamedTuple):
    response: Smoothed
    merit: float
    slope: Array  # of the merit as a function of the leader's variables alone
    sensitivity: Sensitivity


class _Search:
    def __init__(self, run: Run) -> None:
        problem, options = run.problem, run.options
        self._problem = problem
        self.follower = BarrierFollower(problem, run.engines.clock, options.rho)
        self._leaders = problem.others(joint_follower(problem))
        self._lower, self._upper = problem.lower[self._leaders], problem.upper[self._leaders]
        self._merit, self._merit_slope = problem.memo("merit", lambda: _merit_functions(problem))
        self.directions = QuasiNewton(8 if options.direction == "quasi_newton" else 0)
        self.barrier, self.penalty = options.barrier, options.penalty
        self.multipliers = np.zeros(len(problem.leader.equality))
        self._radius = math.inf

    def _merit_at(self, point: Array) -> float:
        return float(self._merit(point, self._problem.values, self.multipliers, self.penalty)[0][0])

    def settle(
        self, point: Array, multipliers: Array, ceiling: float = math.inf
    ) -> _Iterate | None:
        """Steps 3 and 4. None if the follower fails, or the merit is not below the ceiling."""
        accuracy = min(max(ACCURACY_SHARE * self.barrier, CERTIFICATE), ROUGHEST)
        response = self.follower.respond(point, multipliers, self.barrier, accuracy)
        if response is None or not (merit := self._merit_at(response.point)) < ceiling:
            return None
        try:
            sensitivity = self.follower.sensitivity(response)
        except linalg.SingularMatrixError:
            return None
        (whole,) = self._merit_slope(
            response.point, self._problem.values, self.multipliers, self.penalty
        )
        slope = whole[self._leaders] + sensitivity.adjoint(whole[self.follower.own])
        return _Iterate(response, merit, slope, sensitivity) if np.isfinite(slope).all() else None

    def stationarity(self, at: _Iterate) -> float:
        leaders = at.response.point[self._leaders]
        return float(
            abs(np.clip(leaders - at.slope, self._lower, self._upper) - leaders).max(initial=0.0)
        )

    def step(self, at: _Iterate) -> _Iterate | None:
        """Step 5: backtrack on the linear prediction of the response, then solve the follower once.

        If the true response undoes the predicted decrease, the search goes on from a shorter step.
        """
        point, slope = at.response.point, at.slope
        leaders = point[self._leaders]
        is_held = ((leaders <= self._lower) & (slope > 0)) | (
            (leaders >= self._upper) & (slope < 0)
        )
        direction = self.directions.direction(slope, ~is_held)
        size, longest = 1 + abs(leaders).max(), abs(direction).max()
        length, solves = min(1.0, min(self._radius, size) / (longest or 1.0)), 0
        while solves < 6 and length * longest > PRECISION * size:
            move = np.clip(leaders + length * direction, self._lower, self._upper) - leaders
            predicted = point.copy()
            predicted[self._leaders] = np.clip(leaders + move, self._lower, self._upper)
            predicted[self.follower.own] += at.sensitivity.forward(move)
            ceiling = at.merit + DECREASE * min(slope @ move, 0.0)
            if self._merit_at(predicted) < ceiling:
                if moved := self.settle(predicted, at.response.multipliers, ceiling):
                    self.directions.learn(move, moved.slope - slope)
                    self._radius = abs(move).max() * (2 if solves else 10)
                    return moved
                solves, length = solves + 1, length * BACKTRACK
            length *= BACKTRACK
        self._radius = 10 * length * longest if solves else math.inf
        return None

    def next_stage(self, at: _Iterate, last_residual: float) -> float:
        """Steps 6 and 7; returns the residual."""
        equality = self._problem.leader.equality
        rows = self._problem.evaluate(self._problem.leader, at.response.point)[1]
        updated = self.multipliers + self.penalty * rows
        updated = np.where(equality, updated, updated.clip(0))
        residual = float(abs(np.where(equality, rows, np.minimum(updated, -rows))).max(initial=0.0))
        self.multipliers = updated.clip(-LARGEST_MULTIPLIER, LARGEST_MULTIPLIER)
        if residual > max(0.25 * last_residual, self.barrier, ACCURACY):
            self.penalty = min(5 * self.penalty, LARGEST_PENALTY)
        self._radius = max(self._radius, self.barrier**0.5)
        self.barrier = max(
            self.barrier * (0.1 if self.barrier > QUICK_BELOW else 0.01), LEAST_BARRIER
        )
        return residual


def descend(run: Run, start: Array) -> None:
    options, search = run.options, _Search(run)
    point, multipliers = start, np.zeros(search.follower.count)
    at = search.settle(point, multipliers)
    if at is None:  # the follower has no response there: move to where both levels are feasible
        point = _feasible_start(run, start)
        at = search.settle(point, multipliers)
    iterations, residual, final_stages = 0, math.inf, 0
    ending: Ending = "stalled"
    while at is not None and final_stages < 8:
        is_final = search.barrier <= LEAST_BARRIER
        first_merit = at.merit
        for _ in range(STAGE_STEPS * (4 if is_final else 1)):
            point, stationarity = at.response.point, search.stationarity(at)
            if iterations >= options.max_iter:
                return run.submit(run.problem.clip(point), "iterations")
            iterations += 1
            run.record(
                point, stationarity=stationarity, barrier=search.barrier, penalty=search.penalty
            )
            if stationarity <= max(options.tol, 0.1 * search.barrier):
                break
            moved = search.step(at) or (search.step(at) if search.directions.forget() else None)
            if moved is None:
                break
            at, gain = moved, at.merit - moved.merit
            point = at.response.point
            if gain <= max(
                PROGRESS_SHARE * search.barrier * min(stationarity, 1.0),
                CANCELLATION * (1 + abs(at.merit)),
            ):
                break
        residual = search.next_stage(at, residual)
        final_stages += is_final
        is_stationary = search.stationarity(at) <= 10 * options.tol
        is_at_rest = first_merit - at.merit <= SEARCH_ACCURACY * (1 + abs(at.merit))
        if is_final and residual <= SEARCH_ACCURACY and (is_stationary or is_at_rest):
            ending = "converged" if is_stationary else "stalled"
            break
        if abs(point).max() > 1e12:
            break
        at = search.settle(point, at.response.multipliers)
    run.submit(run.problem.clip(point), ending)


def _feasible_start(run: Run, start: Array) -> Array:
    """The point nearest to the start at which the follower's constraints hold with some room."""
    problem = run.problem

    def build() -> Program:
        program, target = high_point(problem).with_parameters("target", 0.0, range(problem.size))
        program, room = program.with_variables("room", [None], 0.0, 0.1)
        return program.changed(
            objective=ca.sumsqr(problem.variables - target) / 100 - 100 * room,
            rows=program.rows + room * constants(~program.equality),
        )

    program = (
        problem.memo("feasible start", build).following(problem, start).setting("target", start)
    )
    found = run.engines.local(program)
    return start if found.point is None else found.point[: problem.size]


METHOD = Method(
    "bilevel_ebsa",
    "enhanced barrier-smoothing algorithm of Xu, Dai, Liu and Wang",
    require_plain,
    from_starts(descend),
    (
        tolerance(1e-6, "Largest entry of the leader's projected gradient at the end."),
        iteration_limit(1000, "Most steps of the leader from each start."),
        Option(
            "direction",
            "quasi_newton",
            one_of("quasi_newton", "steepest_descent"),
            "`'quasi_newton'`, or the paper's `'steepest_descent'`.",
        ),
        Option("barrier", 0.1, positive, "First barrier parameter (r)."),
        Option("rho", 0.001, positive, "First reciprocal penalty of the follower (rho)."),
        Option("penalty", 50.0, positive, "First penalty on the leader's constraints (c)."),
    ),
)
