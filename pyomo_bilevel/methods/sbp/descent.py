"""Step 2: projected gradient steps on the follower's objective. `length` is the paper's beta."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..._libraries import Array, np
from ...engines.clock import Clock
from ...problem.bilevel import Problem
from ...problem.evaluation import Compiled
from ...problem.symbols import gradient
from ...reformulations.follower import joint_follower
from ...tolerances import CANCELLATION, STANDSTILL

ARMIJO, HALVINGS = 1e-4, 60  # sigma
STEEPEST = 1e10  # stands in for an infinite slope
REACH, LONGEST = 1e3, 1e30  # of a move, relative to the point; and of a length


class Reached(NamedTuple):
    level: float  # alpha
    point: Array
    is_stationary: bool  # no step could lower it further


class Descent:
    """As published, with one length throughout."""

    def __init__(
        self,
        problem: Problem,
        project: Callable[[Array], Array | None],
        clock: Clock,
        length: float,
    ) -> None:
        objective = joint_follower(problem).objectives
        self._function = problem.memo(
            "follower slope",
            lambda: Compiled(problem.inputs, [objective, gradient(objective, problem.variables)]),
        )
        self._problem, self._project, self._clock, self._length = problem, project, clock, length

    def _at(self, point: Array) -> tuple[float, Array]:
        value, slope = self._function(point, self._problem.values)
        return float(value[0]), np.nan_to_num(slope, posinf=STEEPEST, neginf=-STEEPEST)

    def _length_at(self, point: Array, slope: Array) -> float:
        return self._length

    def _learn(self, move: Array, change: Array, length: float) -> None:
        """Hear of a step, and of how it changed the slope."""

    def descend(self, point: Array, steps: int) -> Reached:
        value, slope = self._at(point)
        for _ in range(steps):
            self._clock.check()
            length = self._length_at(point, slope)
            target = self._project(point - length * slope)
            if target is None or not (decrease := slope @ (target - point)) < 0:  # 2a
                return Reached(value, point, is_stationary=target is not None)
            for halvings in range(HALVINGS):  # 2b
                move = 0.5**halvings * (target - point)
                trial_value, trial_slope = self._at(point + move)
                if trial_value < value + ARMIJO * 0.5**halvings * decrease:
                    break
            else:
                return Reached(value, point, is_stationary=True)
            self._learn(move, trial_slope - slope, length)
            point, value, slope = point + move, trial_value, trial_slope
            if abs(move).max() <= CANCELLATION * (1 + abs(point).max()):
                return Reached(value, point, is_stationary=True)
        return Reached(value, point, is_stationary=False)


class SpectralDescent(Descent):
    """Tuning: Barzilai and Borwein's length, which is the inverse of the last step's curvature."""

    def _length_at(self, point: Array, slope: Array) -> float:
        is_held = np.where(slope > 0, point <= self._problem.lower, point >= self._problem.upper)
        steepest = abs(slope[~is_held]).max(initial=0.0) or 1.0
        return min(self._length, REACH * (1 + abs(point).max()) / steepest)

    def _learn(self, move: Array, change: Array, length: float) -> None:
        if (bend := move @ change) > 0:
            self._length = min(max(move @ move / bend, STANDSTILL), LONGEST)
        else:
            self._length = 10 * length
