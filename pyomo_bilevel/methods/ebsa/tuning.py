"""The tuned steps: stages at one barrier, quasi-Newton directions, and bounds by projection."""

from __future__ import annotations

import math

from ..._libraries import SX, Array, ca, np
from ...engines.toolbox import Engines
from ...problem.bilevel import Problem
from ...problem.program import Program
from ...problem.symbols import constants
from ...reformulations.high_point import high_point
from ...running.run import Ending
from ...tolerances import ACCURACY, CANCELLATION, CERTIFICATE, PRECISION, SEARCH_ACCURACY
from .directions import QuasiNewton
from .options import EbsaOptions
from .steps import Iterate, Steps

LEAST_BARRIER = 1e-11
STAGE_STEPS, FINAL_STAGE_STEPS, FINAL_STAGES = 12, 48, 8
QUICK_BELOW = 2e-3  # from here on the barrier falls a hundredfold a stage
ACCURACY_SHARE, ROUGHEST = 1e-2, 1e-4  # the follower is solved to this share of the barrier
PROGRESS_SHARE = 1e-3  # of the barrier; a step that gains less ends the stage
BACKTRACK, DECREASE = 0.5, 1e-4  # beta and delta_0
MEMORY, MOST_SOLVES = 8, 6
PENALTY_GROWTH, LARGEST_PENALTY, RUNAWAY = 5, 1e10, 1e12


class TunedSteps(Steps):
    def __init__(
        self, problem: Problem, engines: Engines, options: EbsaOptions, start: Array
    ) -> None:
        super().__init__(problem, engines, options, start)
        self._lower, self._upper = problem.lower[self._leaders], problem.upper[self._leaders]
        self._directions = QuasiNewton(MEMORY if options.direction == "quasi_newton" else 0)
        self._radius = math.inf
        self._at: Iterate | None = None  # the last step has solved the follower already
        self._first_merit, self._steps, self._final_stages = math.inf, 0, 0
        self._ending: Ending | None = None

    def _constraints(self) -> tuple[SX, Array]:
        return self._problem.leader.rows, self._problem.leader.equality

    def _settle(self, point: Array, ceiling: float = math.inf) -> Iterate | None:
        """None if the follower fails, or the merit is not below the ceiling."""
        accuracy = min(max(ACCURACY_SHARE * self.barrier, CERTIFICATE), ROUGHEST)
        response = self._follower.respond(point, self._prices, self.barrier, accuracy)
        if response is None or not (merit := self._merit_at(response.point)) < ceiling:
            return None
        return self._iterate(response, merit)

    def _take(self, at: Iterate) -> None:
        self._at, self.point, self._prices = at, at.response.point, at.response.multipliers

    def begin(self) -> Iterate | None:
        if (at := self.respond()) is not None:
            return at
        self.point = _feasible_start(self._problem, self._engines, self.point)
        return self.respond()

    def respond(self) -> Iterate | None:
        if self._at is None and (at := self._settle(self.point)) is not None:
            self._take(at)
            self._first_merit, self._steps = at.merit, 0
        return self._at

    def stationarity(self, at: Iterate) -> float:
        leaders = at.response.point[self._leaders]
        projected = np.clip(leaders - at.slope, self._lower, self._upper) - leaders
        return float(abs(projected).max(initial=0.0))

    def advance(self, at: Iterate) -> bool:
        """A stage ends when it is stationary, gains too little, or has had its steps."""
        stationarity, self._steps = self.stationarity(at), self._steps + 1
        if stationarity <= max(self._options.tol, 0.1 * self.barrier):
            return True
        moved = self._search(at)
        if moved is None and self._directions.forget():
            moved = self._search(at)
        if moved is None:
            return True
        self._take(moved)
        least_gain = max(
            PROGRESS_SHARE * self.barrier * min(stationarity, 1.0),
            CANCELLATION * (1 + abs(moved.merit)),
        )
        most_steps = FINAL_STAGE_STEPS if self.barrier <= LEAST_BARRIER else STAGE_STEPS
        return at.merit - moved.merit <= least_gain or self._steps >= most_steps

    def _search(self, at: Iterate) -> Iterate | None:
        """Backtrack on the linear prediction of the response, then solve the follower once.

        If the true response undoes the predicted decrease, the search goes on from a shorter step.
        """
        point, slope, lower, upper = at.response.point, at.slope, self._lower, self._upper
        leaders = point[self._leaders]
        is_held = ((leaders <= lower) & (slope > 0)) | ((leaders >= upper) & (slope < 0))
        direction = self._directions.direction(slope, ~is_held)
        size, longest = 1 + abs(leaders).max(), abs(direction).max()
        length, solves = min(1.0, min(self._radius, size) / (longest or 1.0)), 0
        while solves < MOST_SOLVES and length * longest > PRECISION * size:
            move = np.clip(leaders + length * direction, lower, upper) - leaders
            predicted = point.copy()
            predicted[self._leaders] = np.clip(leaders + move, lower, upper)
            predicted[self._follower.own] += at.sensitivity.forward(move)
            ceiling = at.merit + DECREASE * min(float(slope @ move), 0.0)
            if self._merit_at(predicted) < ceiling:
                if moved := self._settle(predicted, ceiling):
                    self._directions.learn(move, moved.slope - slope)
                    self._radius = abs(move).max() * (2 if solves else 10)
                    return moved
                solves, length = solves + 1, length * BACKTRACK
            length *= BACKTRACK
        self._radius = 10 * length * longest if solves else math.inf
        return None

    def end_stage(self, at: Iterate) -> None:
        at, self._at, last_residual = self._at or at, None, self._residual
        self._update_multipliers(self.point)
        if self._residual > max(0.25 * last_residual, self.barrier, ACCURACY):
            self.penalty = min(PENALTY_GROWTH * self.penalty, LARGEST_PENALTY)
        self._ending = self._ending_of_stage(at)
        self._radius = max(self._radius, self.barrier**0.5)
        shrink = 0.1 if self.barrier > QUICK_BELOW else 0.01
        self.barrier = max(self.barrier * shrink, LEAST_BARRIER)

    def _ending_of_stage(self, at: Iterate) -> Ending | None:
        if self.barrier <= LEAST_BARRIER:
            self._final_stages += 1
            is_feasible = self._residual <= SEARCH_ACCURACY
            is_at_rest = self._first_merit - at.merit <= SEARCH_ACCURACY * (1 + abs(at.merit))
            if is_feasible and self.stationarity(at) <= 10 * self._options.tol:
                return "converged"
            if (is_feasible and is_at_rest) or self._final_stages >= FINAL_STAGES:
                return "stalled"
        return "stalled" if abs(self.point).max() > RUNAWAY else None

    def ending(self, at: Iterate) -> Ending | None:
        return self._ending


def _feasible_start(problem: Problem, engines: Engines, start: Array) -> Array:
    """The point nearest to the start at which the follower's constraints hold with some room."""

    def build() -> Program:
        program, target = high_point(problem).with_parameters("target", 0.0, range(problem.size))
        program, room = program.with_variables("room", [None], lower=0.0, upper=0.1)
        return program.changed(
            objective=ca.sumsqr(problem.variables - target) / 100 - 100 * room,
            rows=program.rows + room * constants(~program.equality),
        )

    program = problem.memo("feasible start", build).following(problem, start)
    found = engines.local(program.setting("target", start))
    return start if found.point is None else found.point[: problem.size]
